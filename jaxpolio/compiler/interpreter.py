"""An interpreter of jaxprs in NumPy, for code that would take longer to compile than to run.

Every array has one more axis than the jaxpr sees, the last. It is for the instances, and has size 1 if they agree.
"""

import functools
import math
from collections.abc import Callable, Hashable, Sequence
from typing import Any

import jax
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, Literal, Primitive, Var, subjaxprs

from jaxpolio.compiler.graph import Unsupported
from jaxpolio.compiler.instructions import COMPARISONS
from jaxpolio.compiler.operations import CALLS, callee

Arrays = Sequence[np.ndarray]
Rule = Callable[..., Any]  # of an equation and its operands


def interpret(closed: ClosedJaxpr | Jaxpr, arguments: Arrays) -> list[np.ndarray]:
    """Evaluate a jaxpr on arrays [..., instance], and return its results in the same form.

    Raises `Unsupported` at 0 · ∞, since only the compiler knows whether that zero is an absent term.
    """
    with np.errstate(all="ignore"):
        return _eval_jaxpr(closed, arguments)


def largest_array(closed: ClosedJaxpr | Jaxpr) -> int:
    """The most elements that one instance has in any array."""
    jaxpr = getattr(closed, "jaxpr", closed)
    own = (getattr(variable.aval, "size", 1) for equation in jaxpr.eqns for variable in equation.outvars)
    return max([1, *own, *map(largest_array, set(subjaxprs(jaxpr)))])


def _eval_jaxpr(closed: ClosedJaxpr | Jaxpr, arguments: Arrays) -> list[np.ndarray]:
    jaxpr = getattr(closed, "jaxpr", closed)
    known = dict(zip(jaxpr.invars, arguments, strict=True))
    for variable, value in zip(jaxpr.constvars, getattr(closed, "consts", ()), strict=True):
        known[variable] = _constant(variable, value)

    def read(atom: Var | Literal) -> np.ndarray:
        return _constant(atom, atom.val) if isinstance(atom, Literal) else known[atom]

    for equation in jaxpr.eqns:
        rule: Rule = RULES.get(equation.primitive.name) or _eval_with_jax
        results: Any = rule(equation, *map(read, equation.invars))
        if equation.primitive.multiple_results:
            known.update(zip(equation.outvars, results, strict=True))
        else:
            known[equation.outvars[0]] = results
    return [read(atom) for atom in jaxpr.outvars]


def _dtype_of(atom: Var | Literal) -> np.dtype:
    if not isinstance(dtype := getattr(atom.aval, "dtype", None), np.dtype):
        raise Unsupported(f"the model uses the type {dtype}")
    return dtype


def _constant(atom: Var | Literal, value: object) -> np.ndarray:
    dtype = _dtype_of(atom)
    return np.asarray(value, dtype)[..., None]


def _shape_of(equation: JaxprEqn) -> tuple[int, ...]:
    return tuple(getattr(equation.outvars[0].aval, "shape", ()))


def _broadcast_instances(arrays: Arrays) -> list[np.ndarray]:
    count = max(array.shape[-1] for array in arrays)
    return [each if each.shape[-1] == count else each.repeat(count, axis=-1) for each in arrays]


def _has_nan(array: np.ndarray) -> bool:
    return array.dtype.kind == "f" and bool(np.isnan(array).any())


def _refuse_zero_times_inf(results: Arrays, operands: Arrays) -> None:
    if any(map(_has_nan, results)) and not all(each.all() for each in operands):
        raise Unsupported("a zero meets a number that is not finite")


@functools.lru_cache(maxsize=1024)
def _jit_primitive(primitive: Primitive, options: tuple[tuple[str, Hashable], ...]) -> Callable[..., list[jax.Array]]:
    def bound(*arrays: jax.Array) -> list[jax.Array]:
        results = primitive.bind(*arrays, **dict(options))
        return list(results) if primitive.multiple_results else [results]

    return jax.jit(jax.vmap(bound, -1, -1))


def _eval_with_jax(equation: JaxprEqn, *operands: np.ndarray) -> np.ndarray | list[np.ndarray]:
    """Evaluate a primitive that has no rule here, by having XLA compile it alone."""
    for variable in equation.outvars:
        _dtype_of(variable)
    try:
        function = _jit_primitive(equation.primitive, tuple(equation.params.items()))
    except TypeError:  # an option cannot be hashed
        function = None
    if function is None or equation.effects or not operands:
        raise Unsupported(f"the model uses the operation {equation.primitive.name!r}")
    results = [np.asarray(each) for each in function(*_broadcast_instances(operands))]
    _refuse_zero_times_inf(results, operands)
    return results if equation.primitive.multiple_results else results[0]


def _numpy_rule(function: Callable[..., np.ndarray]) -> Rule:
    return lambda _, *operands: function(*operands)


def _multiply(equation: JaxprEqn, a: np.ndarray, b: np.ndarray) -> np.ndarray:
    result: np.ndarray = np.multiply(a, b, dtype=_dtype_of(equation.outvars[0]))
    if _has_nan(result):
        _refuse_zero_times_inf([np.where((a == 0) | (b == 0), result, 0)], [a, b])
    return result


def _divide(equation: JaxprEqn, a: np.ndarray, b: np.ndarray) -> np.ndarray:
    if a.dtype.kind != "f":
        return np.asarray(_eval_with_jax(equation, a, b))
    result: np.ndarray = a / b
    if _has_nan(result):
        _refuse_zero_times_inf([np.where(a == 0, result, 0)], [a])
    return result


def _convert(equation: JaxprEqn, x: np.ndarray) -> np.ndarray:
    """NumPy and JAX differ on a float that is out of an integer's range."""
    dtype = _dtype_of(equation.outvars[0])
    return np.asarray(_eval_with_jax(equation, x)) if x.dtype.kind == "f" and dtype.kind in "iu" else x.astype(dtype)


def _select_n(which: np.ndarray, *cases: np.ndarray) -> np.ndarray:
    result = cases[0]
    for number, case in enumerate(cases[1:], 1):
        result = np.where(which if which.dtype == bool else which >= number, case, result)
    return result


def _broadcast(equation: JaxprEqn, x: np.ndarray) -> np.ndarray:
    shape, places = _shape_of(equation), equation.params["broadcast_dimensions"]
    sizes = dict(zip(places, x.shape, strict=False))
    ordered = x.transpose(*np.argsort(places), -1) if len(places) > 1 else x
    spaced = ordered.reshape(*(sizes.get(axis, 1) for axis in range(len(shape))), x.shape[-1])
    return spaced if spaced.shape[:-1] == shape else np.broadcast_to(spaced, (*shape, x.shape[-1]))


def _reshape(equation: JaxprEqn, x: np.ndarray) -> np.ndarray:
    order = equation.params["dimensions"] if equation.primitive.name == "reshape" else None
    return (x if order is None else x.transpose(*order, -1)).reshape(*_shape_of(equation), x.shape[-1])


def _slice(equation: JaxprEqn, x: np.ndarray) -> np.ndarray:
    options = equation.params
    strides = options["strides"] or [1] * (x.ndim - 1)
    return x[tuple(map(slice, options["start_indices"], options["limit_indices"], strides))]


def _iota(equation: JaxprEqn) -> np.ndarray:
    return _constant(equation.outvars[0], np.indices(_shape_of(equation))[equation.params["dimension"]])


def _reduction(function: np.ufunc) -> Rule:
    def rule(equation: JaxprEqn, x: np.ndarray) -> np.ndarray:
        return np.asarray(
            function.reduce(x, tuple(equation.params["axes"]), x.dtype) if x.size else _eval_with_jax(equation, x)
        )

    return rule


def _dot(equation: JaxprEqn, a: np.ndarray, b: np.ndarray) -> np.ndarray:
    def matrices(x: np.ndarray, summed: Sequence[int], batch: Sequence[int]) -> np.ndarray:
        """As [instance, batch, summed, free]."""
        free = [axis for axis in range(x.ndim - 1) if axis not in (*batch, *summed)]
        sizes = [math.prod(x.shape[axis] for axis in axes) for axes in (batch, summed, free)]
        return x.transpose(-1, *batch, *summed, *free).reshape(x.shape[-1], *sizes).astype(dtype)

    dtype = _dtype_of(equation.outvars[0])
    left, right = map(matrices, (a, b), *equation.params["dimension_numbers"])
    result = left.swapaxes(2, 3) @ right
    _refuse_zero_times_inf([result], [a, b])
    return np.moveaxis(result.reshape(len(result), *_shape_of(equation)), 0, -1)


def _call(equation: JaxprEqn, *operands: np.ndarray) -> list[np.ndarray]:
    return _eval_jaxpr(callee(equation.params), operands)


def _while(equation: JaxprEqn, *operands: np.ndarray) -> Arrays:
    """Under `vmap` the condition is an array, and each of its elements governs its own part of the carry."""
    options = equation.params
    body_from = options["cond_nconsts"]
    carry_from = body_from + options["body_nconsts"]
    carry: Arrays = operands[carry_from:]
    while (going := _eval_jaxpr(options["cond_jaxpr"], [*operands[:body_from], *carry])[0]).any():
        pairs = zip(_eval_jaxpr(options["body_jaxpr"], [*operands[body_from:carry_from], *carry]), carry, strict=True)
        carry = [new if going.all() else np.where(_expand_to_rank(going, new.ndim), new, old) for new, old in pairs]
    return carry


def _expand_to_rank(x: np.ndarray, rank: int) -> np.ndarray:
    return x.reshape(*x.shape[:-1], *[1] * (rank - x.ndim), x.shape[-1])


def _cond(equation: JaxprEqn, index: np.ndarray, *operands: np.ndarray) -> list[np.ndarray]:
    """Each branch sees only its own instances, since a loop in it might never end for the others."""
    branches = equation.params["branches"]
    if equation.params.get("branches_platforms"):
        raise Unsupported("the model chooses by the platform")
    index, *wide = _broadcast_instances(
        [np.where(index < 0, len(branches), index).clip(max=len(branches) - 1), *operands]
    )
    taken = np.unique(index)
    parts = [_eval_jaxpr(branches[number], [each[..., index == number] for each in wide]) for number in taken]
    results = [np.empty((*each.shape[:-1], len(index)), each.dtype) for each in parts[0]]
    for number, part in zip(taken, parts, strict=True):
        for result, values in zip(results, part, strict=True):
            result[..., index == number] = values
    return results


SAME_NAME = ("abs", "ceil", "cos", "exp", "expm1", "floor", "log", "log1p", "sin", "sqrt", "square", "tanh")
FUNCTIONS: dict[str, Callable[..., np.ndarray]] = {
    **{name: getattr(np, name) for name in SAME_NAME},
    **dict.fromkeys(("add", "add_any"), np.add),
    **dict.fromkeys(("copy", "stop_gradient"), np.asarray),
    **{"sub": np.subtract, "neg": np.negative, "max": np.maximum, "min": np.minimum, "is_finite": np.isfinite},
    **COMPARISONS,
    **{"and": np.bitwise_and, "or": np.bitwise_or, "not": np.invert, "select_n": _select_n},
}
REDUCTIONS = {"sum": np.add, "max": np.maximum, "min": np.minimum, "and": np.bitwise_and, "or": np.bitwise_or}
RULES: dict[str, Rule] = {
    **{name: _numpy_rule(function) for name, function in FUNCTIONS.items()},
    **{f"reduce_{name}": _reduction(function) for name, function in REDUCTIONS.items()},
    **dict.fromkeys(CALLS, _call),
    **dict.fromkeys(("reshape", "squeeze"), _reshape),
    "broadcast_in_dim": _broadcast,
    "concatenate": lambda equation, *arrays: np.concatenate(_broadcast_instances(arrays), equation.params["dimension"]),
    "cond": _cond,
    "convert_element_type": _convert,
    "div": _divide,
    "dot_general": _dot,
    "integer_pow": lambda equation, x: x ** equation.params["y"],
    "iota": _iota,
    "mul": _multiply,
    "rev": lambda equation, x: np.flip(x, equation.params["dimensions"]),
    "slice": _slice,
    "split": lambda equation, x: np.split(x, np.cumsum(equation.params["sizes"])[:-1], equation.params["axis"]),
    "stack": lambda equation, *arrays: np.stack(_broadcast_instances(arrays), equation.params["axis"]),
    "transpose": lambda equation, x: x.transpose(*equation.params["permutation"], -1),
    "unstack": lambda equation, x: list(np.moveaxis(x, equation.params["axis"], 0)),
    "while": _while,
}
