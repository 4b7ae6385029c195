"""JAX's elementwise operations in the compiler's instructions, with XLA's answer in each corner case.

Exponentials and logarithms are built from plain arithmetic, since LLVM would call the C library once for each lane.
These stay in vector registers, and are good to 2 ulp.
"""

import math
from collections.abc import Sequence

import numpy as np

from jaxpolio.compiler.graph import BOOL, FLOAT64, INT64, Node, depends_only_on_time

LOG_2_HIGH, LOG_2_LOW = 6.93147180369123816490e-01, 1.90821492927058770002e-10
LOG_SMALLEST, LOG_LARGEST = -708.3964185322641, 709.782712893384  # of the normal floats


def polynomial(x: Node, coefficients: Sequence[float | Node]) -> Node:
    """Evaluate a polynomial by Horner's rule. The constant term comes first."""
    last = coefficients[-1]
    result = last if isinstance(last, Node) else x.graph.constant(last, x.dtype)
    for coefficient in reversed(coefficients[:-1]):
        result = result * x + coefficient
    return result


def _exp(x: Node) -> Node:
    """2^k · e^r with |r| ≤ log(2)/2."""
    shifter = 1.5 * 2**52  # adding it rounds to a whole number, which then sits in the low bits
    shifted = x * (1 / math.log(2)) + shifter
    k = shifted - shifter
    series = polynomial(x - k * LOG_2_HIGH - k * LOG_2_LOW, [1 / math.factorial(n) for n in range(14)])
    scaled = (series.to(INT64, "bitcast") + shifted.to(INT64, "bitcast")("shift_left", 52)).to(FLOAT64, "bitcast")
    result = x("le", LOG_LARGEST)("select", scaled, x + math.inf)  # which passes a NaN on
    return x("lt", LOG_SMALLEST)("select", 0, result)


def _log(x: Node) -> Node:
    """k·log(2) + 2·atanh((m − 1)/(m + 1)), where x = 2^k · m with √½ ≤ m < √2."""
    bits = x.to(INT64, "bitcast")
    k = (bits - int(np.float64(math.sqrt(0.5)).view(INT64)))("shift_right", 52)
    m = (bits - k("shift_left", 52)).to(FLOAT64, "bitcast")
    ratio, power = (m - 1) / (m + 1), k.to(np.int32).to(FLOAT64)
    series = ratio * polynomial(ratio * ratio, [2 / (2 * n + 1) for n in range(11)])
    result = x("lt", math.inf)("select", power * LOG_2_HIGH + (series + power * LOG_2_LOW), x)
    # Zero goes first: LLVM takes a float32 that was flushed to −0 for negative. A GPU flushes no denormal number.
    return x("abs")("lt", np.finfo(FLOAT64).tiny)("select", -math.inf, x("lt", 0)("select", math.nan, result))


def _log1p(x: Node) -> Node:
    """Kahan's form, in which the rounding of 1 + x cancels."""
    rounded = x + 1
    return rounded("eq", 1)("or", x("eq", math.inf))("select", x, _log(rounded) * (x / (rounded - 1)))


def _expm1(x: Node) -> Node:
    series = x * polynomial(x, [1 / math.factorial(n + 1) for n in range(15)])
    return x("abs")("ge", 0.5)("rare_select", _exp(x) - 1, series)


SERIES = {"exp": _exp, "log": _log, "log1p": _log1p, "expm1": _expm1}


def elementary(name: str, x: Node) -> Node:
    """Apply the function of `SERIES` with this name. NumPy computes a constant, or a term of time alone."""
    if not x.depends or depends_only_on_time(x):
        return x(name)
    return SERIES[name](x.to(FLOAT64)).to(x.dtype)


def convert(x: Node, dtype: np.dtype) -> Node:
    """Convert to a dtype. A float saturates in an integer type, and NaN becomes 0."""
    if dtype == BOOL:
        return x if x.dtype == BOOL else x("ne", 0)
    if x.dtype.kind != "f" or dtype.kind == "f":
        return x.to(dtype)
    limits = np.iinfo(dtype)
    within = x("eq", x)("select", x.to(dtype), 0)
    return x("ge", float(limits.max + 1))("select", limits.max, x("le", limits.min)("select", limits.min, within))


def _safe_divisor(x: Node, y: Node) -> Node:
    """Return the integer y, or 1 where dividing x by it would trap."""
    trapped = y("eq", 0)
    if y.dtype.kind == "i":
        trapped = trapped("or", x("eq", np.iinfo(x.dtype).min)("and", y("eq", -1)))
    return trapped("select", 1, y)


def divide(x: Node, y: Node) -> Node:
    """Return x / y. An integer divided by 0 has every bit set."""
    if x.dtype.kind == "f":
        return x / y
    return y("eq", 0)("select", ~x.dtype.type(0), x("quotient", _safe_divisor(x, y)))


def remainder(x: Node, y: Node) -> Node:
    return x("rem", y) if x.dtype.kind == "f" else y("eq", 0)("select", x, x("rem", _safe_divisor(x, y)))


def power(x: Node, exponent: int) -> Node:
    """Raise x to an integer power by repeated squaring."""
    if exponent <= 0:
        one = x.graph.constant(1, x.dtype)
        return one / power(x, -exponent) if exponent else one
    if exponent == 1:
        return x
    half = power(x * x, exponent // 2)
    return half * x if exponent % 2 else half


def logistic(x: Node) -> Node:
    return power(elementary("exp", x("neg")) + 1, -1)


def sign(x: Node) -> Node:
    return x("gt", 0)("select", 1, x if x.dtype.kind == "u" else x("lt", 0)("select", -1, x))


def round_away(x: Node) -> Node:
    """Round to the nearest integer, with halves away from 0."""
    size = x("abs")
    below = size("floor")
    rounded = (size - below)("ge", 0.5)("select", below + 1, below)
    return x("gt", 0)("select", rounded, x("lt", 0)("select", rounded("neg"), x))


def _as_kind(x: Node, kind: str) -> Node:
    return x.to(f"{kind}{x.dtype.itemsize}")


def _is_valid_shift(amount: Node) -> Node:
    return _as_kind(amount, "u")("lt", 8 * amount.dtype.itemsize)


def shift_left(x: Node, amount: Node) -> Node:
    return _is_valid_shift(amount)("select", x("shift_left", amount), 0)


def shift_right_logical(x: Node, amount: Node) -> Node:
    return _is_valid_shift(amount)("select", _as_kind(x, "u")("shift_right", _as_kind(amount, "u")), 0).to(x.dtype)


def shift_right_arithmetic(x: Node, amount: Node) -> Node:
    bounded = _is_valid_shift(amount)("select", amount, 8 * x.dtype.itemsize - 1)
    return _as_kind(x, "i")("shift_right", _as_kind(bounded, "i")).to(x.dtype)


def total_order_key(x: Node) -> Node:
    """Return an integer that sorts as x does in IEEE's total order, which has a place for −0 and for NaN."""
    if x.dtype.kind != "f":
        return x
    bits = x.to(f"i{x.dtype.itemsize}", "bitcast")
    return bits("lt", 0)("select", bits("xor", np.iinfo(bits.dtype).max), bits)


def select_n(which: Node, cases: Sequence[Node]) -> Node:
    """Select the case with the index `which`, clamped to their range."""
    result = cases[0]
    for number, case in enumerate(cases[1:], 1):
        result = (which if which.dtype == BOOL else which("ge", number))("select", case, result)
    return result
