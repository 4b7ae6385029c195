"""Expressions over scalars: the form in which the native kernel sees a model."""

import itertools
import math
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import numpy as np

# What a node's value depends on, as bits.
MEMBER, TIME, FIXED = 1, 2, 4

BOOL, FLOAT, BITS = np.dtype(bool), np.dtype(np.float64), np.dtype(np.int64)
COMPARISONS = {
    "eq": "equal",
    "ne": "not_equal",
    "lt": "less",
    "le": "less_equal",
    "gt": "greater",
    "ge": "greater_equal",
}
_UFUNCS = COMPARISONS | {
    **{name: name for name in ("abs", "sqrt", "floor", "ceil", "exp", "log", "log1p", "expm1", "sin", "cos", "tan")},
    **{"add": "add", "sub": "subtract", "mul": "multiply", "div": "divide", "rem": "fmod", "neg": "negative"},
    **{"max": "maximum", "min": "minimum", "pow": "power", "tanh": "tanh", "round": "rint", "not": "invert"},
    **{"and": "bitwise_and", "or": "bitwise_or", "xor": "bitwise_xor"},
    **{"shift_left": "left_shift", "shift_right": "right_shift"},
}
# Each operation in NumPy, which folds constants and tabulates the terms that depend on time alone.
NUMPY: dict[str, Callable[..., Any]] = {name: getattr(np, ufunc) for name, ufunc in _UFUNCS.items()}
NUMPY |= {"select": np.where, "rare_select": np.where, "convert": np.asarray}


class Unsupported(Exception):
    """The native kernel cannot run this model, or on this machine."""


class Node:
    """One value. `detail` is a constant's number, a loop's inputs, an item's index, or a called function."""

    __slots__ = ("arguments", "depends", "depth", "detail", "dtype", "graph", "operation", "order")

    def __init__(self, graph: "Graph", operation: str, arguments: tuple["Node", ...], dtype: np.dtype) -> None:
        self.graph, self.operation, self.arguments, self.dtype = graph, operation, arguments, dtype
        self.order = next(graph.counter)  # arguments come first, so this is a topological order
        self.detail: Any = None
        self.depth: int = 1 + max((argument.depth for argument in arguments), default=0)
        self.depends = 0
        for argument in arguments:
            self.depends |= argument.depends

    def to(self, dtype: Any, operation: str = "convert") -> "Node":
        return self if dtype == self.dtype else self.graph.apply(operation, self, dtype=np.dtype(dtype))

    def __call__(self, operation: str, *others: Any) -> "Node":
        return self.graph.apply(operation, self, *others)

    def __add__(self, other: Any) -> "Node":
        return self("add", other)

    def __sub__(self, other: Any) -> "Node":
        return self("sub", other)

    def __mul__(self, other: Any) -> "Node":
        return self("mul", other)

    def __truediv__(self, other: Any) -> "Node":
        return self("div", other)

    def equals(self, number: float) -> bool:
        return self.operation == "constant" and self.detail == number


class Graph:
    """Makes nodes. Equal expressions are one node, and zeros and ones fold, so sparse algebra comes out sparse."""

    def __init__(self) -> None:
        self.counter = itertools.count()
        self._known: dict[Any, Node] = {}
        self._functions: dict[str, tuple[str, list[Node], Node]] = {}

    def input(self, dtype: Any, depends: int) -> Node:
        node = Node(self, "input", (), np.dtype(dtype))
        node.depends = depends
        return node

    def constant(self, value: Any, dtype: Any) -> Node:
        number = np.dtype(dtype).type(value)
        key = (number.dtype, number.tobytes())
        if key not in self._known:
            self._known[key] = Node(self, "constant", (), number.dtype)
            self._known[key].detail = number
        return self._known[key]

    def apply(self, operation: str, *operands: Any, dtype: np.dtype | None = None) -> Node:
        """The node for an operation. Plain numbers among the operands take the type of the last node."""
        like = next(operand.dtype for operand in reversed(operands) if isinstance(operand, Node))
        arguments = tuple(each if isinstance(each, Node) else self.constant(each, like) for each in operands)
        dtype = dtype or (BOOL if operation in COMPARISONS else like)
        key = (operation, arguments, dtype)
        if key not in self._known:
            self._known[key] = _simplified(operation, arguments) or self._make(operation, arguments, dtype)
        return self._known[key]

    def _make(self, operation: str, arguments: tuple[Node, ...], dtype: np.dtype) -> Node:
        node = Node(self, operation, arguments, dtype)
        if not node.depends:
            return self.constant(_compute(node, [argument.detail for argument in arguments]), dtype)
        if dtype.kind in "iu" and dtype.itemsize == 8:
            node.depends |= MEMBER  # the table of time's terms holds floats, which would lose its low bits
        if operation in _EXPANDED and not time_only(node):
            return _EXPANDED[operation](arguments[0].to(FLOAT)).to(dtype)
        return node

    def call(self, name: str, arguments: Sequence[Node], body: Callable[[list[Node]], Node]) -> Node:
        """A call to a function that is written once, however often it is used. `body` makes it from its inputs."""
        if name not in self._functions:
            inputs = [self.input(argument.dtype, MEMBER) for argument in arguments]
            self._functions[name] = name, inputs, body(inputs)
        node = Node(self, "call", tuple(arguments), self._functions[name][2].dtype)
        node.detail, node.depends = self._functions[name], node.depends | MEMBER
        return node

    def loop(self, carried: Sequence[Node], initial: Sequence[Node], condition: Node, body: Sequence[Node]) -> Any:
        """The last values of `carried`, which are inputs that `body` updates while `condition` holds."""
        loop = Node(self, "loop", (*initial, condition, *body), BOOL)
        loop.detail, loop.depends = tuple(carried), loop.depends | MEMBER
        items = [Node(self, "item", (loop,), node.dtype) for node in carried]
        for index, item in enumerate(items):
            item.detail = index
        return items


def _simplified(operation: str, arguments: tuple[Node, ...]) -> Node | None:
    first, last = arguments[0], arguments[-1]
    if operation in ("select", "rare_select"):
        if first.operation == "constant":
            return arguments[1] if first.detail else last
        return last if arguments[1] is last else None
    if operation in ("mul", "div") and (first.equals(0) or last.equals(1)):
        return first
    if operation == "mul" and (last.equals(0) or first.equals(1)):
        return last
    if operation in ("add", "sub") and last.equals(0):
        return first
    if operation == "add" and first.equals(0):
        return last
    if operation == "ne" and first.operation == "convert" and first.arguments[0].dtype == BOOL and last.equals(0):
        return first.arguments[0]
    return None


def time_only(node: Node) -> bool:
    return node.depends & (MEMBER | TIME) == TIME


def reachable(roots: Iterable[Node], follow: Callable[[Node], Iterable[Node]] = lambda n: n.arguments) -> list[Node]:
    """The roots and all that they need, each after its arguments."""
    seen, waiting = set(), list(roots)
    while waiting:
        if (node := waiting.pop()) not in seen:
            seen.add(node)
            waiting.extend(follow(node))
    return sorted(seen, key=lambda node: node.order)


def evaluate(roots: Sequence[Node], inputs: dict[Node, Any]) -> list[Any]:
    """The roots' values in NumPy."""
    known = dict(inputs)
    for node in reachable(roots):
        if node not in known:
            arguments = [known[argument] for argument in node.arguments]
            known[node] = node.detail if node.operation == "constant" else _compute(node, arguments)
    return [known[root] for root in roots]


def _compute(node: Node, arguments: list[Any]) -> Any:
    if node.operation == "bitcast":
        return np.asarray(arguments[0]).view(node.dtype)
    with np.errstate(all="ignore"):
        return np.asarray(NUMPY[node.operation](*arguments)).astype(node.dtype)


# LLVM would call the C library once for each lane. These stay in vector registers, and are good to 2 ulp.

LOG_2_HIGH, LOG_2_LOW = 6.93147180369123816490e-01, 1.90821492927058770002e-10


def _polynomial(x: Node, coefficients: Sequence[float]) -> Node:
    result = x.graph.constant(coefficients[-1], x.dtype)
    for coefficient in reversed(coefficients[:-1]):
        result = result * x + coefficient
    return result


def _exp(x: Node) -> Node:
    """2^k · e^r with |r| ≤ log(2)/2."""
    shifter = 1.5 * 2**52  # adding it rounds to a whole number, which then sits in the low bits
    shifted = x * (1 / math.log(2)) + shifter
    k = shifted - shifter
    series = _polynomial(x - k * LOG_2_HIGH - k * LOG_2_LOW, [1 / math.factorial(n) for n in range(14)])
    half_power = (shifted.to(BITS, "bitcast") + 1022)("shift_left", 52).to(FLOAT, "bitcast")
    result = x("gt", 709.782712893384)("select", math.inf, series * 2 * half_power)
    return x("lt", -707.7)("select", 0, result)


def _log(x: Node) -> Node:
    """k·log(2) + 2·atanh((m − 1)/(m + 1)), where x = 2^k · m with √½ ≤ m < √2."""
    bits = x.to(BITS, "bitcast")
    k = (bits - int(np.float64(math.sqrt(0.5)).view(BITS)))("shift_right", 52)
    m = (bits - k("shift_left", 52)).to(FLOAT, "bitcast")
    ratio, power = (m - 1) / (m + 1), k.to(np.int32).to(FLOAT)
    series = ratio * _polynomial(ratio * ratio, [2 / (2 * n + 1) for n in range(11)])
    result = x("lt", math.inf)("select", power * LOG_2_HIGH + (series + power * LOG_2_LOW), x)
    return x("lt", 0)("select", math.nan, x("eq", 0)("select", -math.inf, result))


def _log1p(x: Node) -> Node:
    """Kahan's form, in which the rounding of 1 + x cancels."""
    rounded = x + 1
    return rounded("eq", 1)("or", x("eq", math.inf))("select", x, _log(rounded) * (x / (rounded - 1)))


def _expm1(x: Node) -> Node:
    series = x * _polynomial(x, [1 / math.factorial(n + 1) for n in range(15)])
    return x("abs")("lt", 0.5)("select", series, _exp(x) - 1)


_EXPANDED = {"exp": _exp, "log": _log, "log1p": _log1p, "expm1": _expm1}
