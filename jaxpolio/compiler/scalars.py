"""JAX's elementwise operations in the compiler's instructions, with XLA's answer in each corner."""

from collections.abc import Sequence

import numpy as np

from jaxpolio.compiler.elementary import elementary
from jaxpolio.compiler.graph import BOOL, Node


def convert(x: Node, dtype: np.dtype) -> Node:
    """A float saturates in a whole type, and NaN becomes 0."""
    if dtype == BOOL:
        return x if x.dtype == BOOL else x("ne", 0)
    if x.dtype.kind != "f" or dtype.kind == "f":
        return x.to(dtype)
    limits = np.iinfo(dtype)
    within = x("eq", x)("select", x.to(dtype), 0)
    return x("ge", float(limits.max + 1))("select", limits.max, x("le", limits.min)("select", limits.min, within))


def _divisor(x: Node, y: Node) -> Node:
    """1 in place of a whole number by which the processor cannot divide x."""
    trapped = y("eq", 0)
    if y.dtype.kind == "i":
        trapped = trapped("or", x("eq", np.iinfo(x.dtype).min)("and", y("eq", -1)))
    return trapped("select", 1, y)


def divide(x: Node, y: Node) -> Node:
    """A whole number divided by 0 has every bit set."""
    if x.dtype.kind == "f":
        return x / y
    return y("eq", 0)("select", ~x.dtype.type(0), x("quotient", _divisor(x, y)))


def remainder(x: Node, y: Node) -> Node:
    return x("rem", y) if x.dtype.kind == "f" else y("eq", 0)("select", x, x("rem", _divisor(x, y)))


def power(x: Node, exponent: int) -> Node:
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
    """To the nearest whole number, with halves away from 0."""
    size = x("abs")
    below = size("floor")
    rounded = (size - below)("ge", 0.5)("select", below + 1, below)
    return x("gt", 0)("select", rounded, x("lt", 0)("select", rounded("neg"), x))


def _as(x: Node, kind: str) -> Node:
    return x.to(f"{kind}{x.dtype.itemsize}")


def _is_short(places: Node) -> Node:
    return _as(places, "u")("lt", 8 * places.dtype.itemsize)


def shift_left(x: Node, places: Node) -> Node:
    return _is_short(places)("select", x("shift_left", places), 0)


def shift_right_logical(x: Node, places: Node) -> Node:
    return _is_short(places)("select", _as(x, "u")("shift_right", _as(places, "u")), 0).to(x.dtype)


def shift_right_arithmetic(x: Node, places: Node) -> Node:
    bounded = _is_short(places)("select", places, 8 * x.dtype.itemsize - 1)
    return _as(x, "i")("shift_right", _as(bounded, "i")).to(x.dtype)


def rank(x: Node) -> Node:
    """A whole number that sorts as x does in IEEE's total order, which has a place for −0 and for NaN."""
    if x.dtype.kind != "f":
        return x
    bits = x.to(f"i{x.dtype.itemsize}", "bitcast")
    return bits("lt", 0)("select", bits("xor", np.iinfo(bits.dtype).max), bits)


def choose(which: Node, cases: Sequence[Node]) -> Node:
    """The case with that number, or else the nearest."""
    result = cases[0]
    for number, case in enumerate(cases[1:], 1):
        result = (which if which.dtype == BOOL else which("ge", number))("select", case, result)
    return result
