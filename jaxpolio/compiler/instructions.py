"""What each instruction computes, in NumPy. This folds constants and tabulates time's terms.

As in LLVM, three things are undefined: a shift by a type's width or more, an integer division by 0 or with overflow,
and a float that its new integer type cannot hold. `scalars.py` keeps them from any result.
"""

import math
from collections.abc import Callable, Sequence

import numpy as np

COMPARISONS = {
    "eq": np.equal,
    "ne": np.not_equal,
    "lt": np.less,
    "le": np.less_equal,
    "gt": np.greater,
    "ge": np.greater_equal,
}
# By their names in the C library, which the compiled code calls.
LIBRARY: dict[str, Callable[..., np.ndarray]] = {
    **{name: getattr(np, name) for name in ("sinh", "cosh", "tanh", "tan", "exp2", "log2", "cbrt")},
    **{name: getattr(np, name) for name in ("asin", "acos", "atan", "atan2", "asinh", "acosh", "atanh")},
    **{name: np.vectorize(getattr(math, name), otypes=[float]) for name in ("erf", "erfc")},
}


def _maximum(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    """The maximum, in which 0 is above −0."""
    return np.where(a == b, np.where(np.signbit(a), b, a), np.maximum(a, b))


def _minimum(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    return np.where(a == b, np.where(np.signbit(a), a, b), np.minimum(a, b))


def _quotient(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    """Divide integers, rounding towards 0."""
    return (a - np.fmod(a, b)) // b


ARITHMETIC: dict[str, Callable[..., np.ndarray]] = {
    **COMPARISONS,
    **LIBRARY,
    **{name: getattr(np, name) for name in ("sqrt", "floor", "ceil", "exp", "log", "log1p", "expm1", "sin", "cos")},
    **{"add": np.add, "sub": np.subtract, "mul": np.multiply, "div": np.divide, "quotient": _quotient, "rem": np.fmod},
    **{"max": _maximum, "min": _minimum, "pow": np.float_power, "round": np.rint, "convert": np.asarray},
}
# These only move bits about.
BITWISE: dict[str, Callable[..., np.ndarray]] = {
    **{"select": np.where, "rare_select": np.where, "neg": np.negative, "abs": np.abs},
    **{"and": np.bitwise_and, "or": np.bitwise_or, "xor": np.bitwise_xor, "not": np.invert},
    **{"shift_left": np.left_shift, "shift_right": np.right_shift},
}


def compute(instruction: str, arguments: Sequence[np.ndarray | np.generic], dtype: np.dtype) -> np.ndarray:
    """Apply an instruction to NumPy values, and return a result of `dtype`."""
    arrays = [np.asarray(argument) for argument in arguments]
    if instruction == "bitcast":
        return arrays[0].view(dtype)
    with np.errstate(all="ignore"):
        if instruction in BITWISE:
            return np.asarray(BITWISE[instruction](*arrays), dtype)
        return np.asarray(ARITHMETIC[instruction](*map(_flush_denormals, arrays))).astype(dtype, copy=False)


def _flush_denormals(array: np.ndarray) -> np.ndarray:
    """The compiled code reads a denormal number as 0, as XLA does."""
    if array.dtype.kind != "f":
        return array
    return np.where(np.abs(array) < np.finfo(array.dtype).tiny, array * 0, array)
