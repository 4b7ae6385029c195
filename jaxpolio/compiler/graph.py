"""The compiler's intermediate representation: a graph of scalar expressions, with constant folding and traversals."""

import contextlib
import itertools
from collections.abc import Callable, Hashable, Iterable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from numpy.typing import ArrayLike, DTypeLike

from jaxpolio.compiler.instructions import COMPARISONS, compute

# What a node's value depends on, as bits.
INSTANCE, TIME, FIXED = 1, 2, 4

BOOL, FLOAT64, INT64 = np.dtype(bool), np.dtype(np.float64), np.dtype(np.int64)
BOOLEAN_ARITHMETIC = {"add": "or", "max": "or", "mul": "and", "min": "and"}  # what arithmetic means for booleans
NON_SINGULAR = ("add", "sub", "mul", "neg", "abs", "max", "min", "select", "rare_select")  # make no infinity themselves

Nodes: TypeAlias = np.ndarray  # of Node objects
Number: TypeAlias = float | np.generic
Operand: TypeAlias = "Node | Number"
Value: TypeAlias = np.ndarray | np.generic


class Unsupported(Exception):
    """This function cannot be compiled, or not on this machine. The message, which a user reads, follows "because"."""


class NamedCalls(NamedTuple):
    """The names of the jitted functions that `flatten` treats specially. Inside a strict call none is special."""

    strict: tuple[str, ...] = ()  # a user's code: it must compute just what XLA would, and its size is limited
    shared: tuple[str, ...] = ()  # written once and called, since a copy for each use would be slow to compile
    tangents: tuple[str, ...] = ()  # returns its arguments, which are derivatives


class Function(NamedTuple):
    """A function from scalars to one scalar, which is emitted once and called from each use."""

    name: str
    inputs: list["Node"]
    result: "Node"


class Node:
    """One scalar value: an operation on earlier nodes. `node("max", other)` applies an instruction to it.

    `detail` is a constant's number, a loop's inputs, an item's index, a call's function or a product's matrix.
    """

    __slots__ = ("arguments", "depends", "depth", "detail", "dtype", "graph", "operation", "order")

    def __init__(self, graph: "Graph", operation: str, arguments: tuple["Node", ...], dtype: np.dtype) -> None:
        self.graph, self.operation, self.arguments, self.dtype = graph, operation, arguments, dtype
        self.order = next(graph.counter)  # arguments come first, so this is a topological order
        self.detail: Any = None  # its type follows from `operation`
        self.depth, self.depends = 1, 0
        for argument in arguments:
            self.depth = max(self.depth, argument.depth + 1)
            self.depends |= argument.depends

    def to(self, dtype: DTypeLike, operation: str = "convert") -> "Node":
        return self if dtype == self.dtype else self.graph.apply(operation, self, dtype=np.dtype(dtype))

    def __call__(self, operation: str, *others: Operand) -> "Node":
        return self.graph.apply(operation, self, *others)

    def __add__(self, other: Operand) -> "Node":
        return self("add", other)

    def __sub__(self, other: Operand) -> "Node":
        return self("sub", other)

    def __mul__(self, other: Operand) -> "Node":
        return self("mul", other)

    def __truediv__(self, other: Operand) -> "Node":
        return self("div", other)

    def equals(self, number: float) -> bool:
        return self.operation == "constant" and self.detail == number


class Graph:
    """Makes nodes. Equal expressions are one node, and zeros and ones fold, so sparse algebra comes out sparse.

    0 · x is NaN if x is not finite, so it folds only where the zero stands for a term that is absent, as in a unit
    tangent or a sparse matrix. Every zero outside a strict call is taken to be of that kind, and none that such a
    call makes. A derivative that is 0 when the code runs is absent too, so that an infinite slope does not spoil it.
    """

    def __init__(self, calls: NamedCalls) -> None:
        self.calls = calls
        self.counter = itertools.count()
        self.strict = False
        self.tangents: set[Node] = set()
        self._singular: set[Node] = set()  # what the present strict call may have made infinite
        self._known: dict[Hashable, Node] = {}
        self._functions: dict[str, Function] = {}
        self._products: dict[Hashable, list[Node]] = {}

    @property
    def size(self) -> int:
        return len(self._known)

    @contextlib.contextmanager
    def strict_mode(self) -> Iterator[None]:
        """While a strict call is applied, only the zeros from `absent` fold."""
        self.strict = True
        try:
            yield
        finally:
            self.strict = False
            self._singular.clear()

    def absent(self, dtype: np.dtype) -> Node:
        """Return the structural zero, which stands for an absent term and folds even in a strict call."""
        if ("absent", dtype) not in self._known:
            self._known["absent", dtype] = Node(self, "constant", (), dtype)
            self._known["absent", dtype].detail = dtype.type(0)
        return self._known["absent", dtype]

    def is_absent(self, node: Node) -> bool:
        return node.equals(0) and (not self.strict or node is self.absent(node.dtype))

    def input(self, dtype: DTypeLike, depends: int) -> Node:
        node = Node(self, "input", (), np.dtype(dtype))
        node.depends = depends
        return node

    def constant(self, value: Number | Value, dtype: DTypeLike) -> Node:
        kind: np.dtype = np.dtype(dtype)
        number = kind.type(value)
        key = (number.dtype, number.tobytes())
        if key not in self._known:
            self._known[key] = Node(self, "constant", (), number.dtype)
            self._known[key].detail = number
        return self._known[key]

    def apply(self, operation: str, *operands: Operand, dtype: np.dtype | None = None) -> Node:
        """Return the node for an operation. Plain numbers among the operands take the type of the last node."""
        like = next(operand.dtype for operand in reversed(operands) if isinstance(operand, Node))
        arguments = tuple(x if isinstance(x, Node) else self.constant(x, like) for x in operands)
        dtype = dtype or (BOOL if operation in COMPARISONS else like)
        if like == BOOL:
            operation = BOOLEAN_ARITHMETIC.get(operation, operation)
        if simpler := self._simplify(operation, arguments):
            return simpler
        key = (operation, arguments, dtype)
        if key not in self._known:
            self._known[key] = self._make(operation, arguments, dtype)
        node = self._known[key]
        if self.strict and node.equals(0) and any(map(self.is_absent, arguments)):
            return self.absent(dtype)
        return self._guard_zero_tangent(node) if self.tangents and node.dtype.kind == "f" else node

    def _guard_zero_tangent(self, node: Node) -> Node:
        """Track which nodes are tangents and which may be infinite, and make a zero tangent times the latter 0."""
        own = [argument for argument in node.arguments if argument in self.tangents]
        if not own:
            if self.strict and (node.operation not in NON_SINGULAR or not self._singular.isdisjoint(node.arguments)):
                self._singular.add(node)
            return node
        self.tangents.add(node)
        if node.operation == "div":
            needs_guard = own == [node.arguments[0]] and node.arguments[1].depends
        else:
            needs_guard = node.operation == "mul" and not self._singular.isdisjoint(node.arguments)
        return own[0]("eq", 0)("select", own[0], node) if self.strict and needs_guard else node

    def _make(self, operation: str, arguments: tuple[Node, ...], dtype: np.dtype) -> Node:
        node = Node(self, operation, arguments, dtype)
        if node.depends:
            return node
        return self.constant(compute(operation, [argument.detail for argument in arguments], dtype), dtype)

    def _simplify(self, operation: str, arguments: tuple[Node, ...]) -> Node | None:
        """Return an existing node that equals the operation by an identity such as x · 1 = x, or None."""
        first, last = arguments[0], arguments[-1]
        if operation in ("select", "rare_select"):
            return self._fold_select(*arguments)
        if first.depends and last.depends:
            return None
        if operation in ("mul", "div") and (self.is_absent(first) or last.equals(1)):
            return first
        if operation == "mul" and (self.is_absent(last) or first.equals(1)):
            return last
        if not first.depends and not last.depends:
            return None
        # XLA drops these zeros too, though −0 + 0 is 0.
        if operation in ("add", "sub") and last.equals(0):
            return first
        if operation == "add" and first.equals(0):
            return last
        if operation == "ne" and first.operation == "convert" and first.arguments[0].dtype == BOOL and last.equals(0):
            return first.arguments[0]
        return None

    def _fold_select(self, condition: Node, chosen: Node, other: Node) -> Node | None:
        if condition.operation == "constant":
            return chosen if condition.detail else other
        if self.strict and chosen.equals(0) and other.equals(0):
            for zero in (chosen, other):
                if self.is_absent(zero):
                    return zero
        return other if chosen is other else None

    def call(self, name: str, arguments: Sequence[Node], body: Callable[[list[Node]], Node]) -> Node:
        """A call to a function that is written once, however often it is used. `body` makes it from its inputs."""
        if name not in self._functions:
            inputs = [self.input(argument.dtype, INSTANCE) for argument in arguments]
            self._functions[name] = Function(name, inputs, body(inputs))
        function = self._functions[name]
        node = Node(self, "call", tuple(arguments), function.result.dtype)
        node.detail = function
        node.depends |= INSTANCE
        return node

    def loop(
        self, carried: Sequence[Node], initial: Sequence[Node], condition: Node, body: Sequence[Node]
    ) -> list[Node]:
        """The last values of `carried`, which are inputs that `body` updates while `condition` holds."""
        loop = Node(self, "loop", (*initial, condition, *body), BOOL)
        loop.detail = tuple(carried)
        loop.depends |= INSTANCE
        return [self._item(loop, index, node.dtype) for index, node in enumerate(carried)]

    def product(self, matrix: np.ndarray, vector: Sequence[Node]) -> list[Node]:
        """A matrix of constants times a vector that differs between instances, as a loop."""
        key = (matrix.tobytes(), tuple(vector))
        if key not in self._products:
            product = Node(self, "product", tuple(vector), matrix.dtype)
            product.detail = matrix
            self._products[key] = [self._item(product, row, matrix.dtype) for row in range(len(matrix))]
        return self._products[key]

    def _item(self, whole: Node, index: int, dtype: np.dtype) -> Node:
        item = Node(self, "item", (whole,), dtype)
        item.detail = index
        return item


def map_nodes(function: Callable[..., Node], *arrays: np.ndarray) -> Nodes:
    """Apply a function to each element of arrays of nodes, with NumPy's broadcasting."""
    with np.errstate(all="ignore"):  # a constant may be NaN
        return np.asarray(np.frompyfunc(function, len(arrays), 1)(*arrays), object)


def constants(graph: Graph, value: ArrayLike, dtype: DTypeLike) -> Nodes:
    with np.errstate(over="ignore"):
        numbers = np.asarray(value).astype(dtype)
    return np.array([graph.constant(number, dtype) for number in numbers.flat], object).reshape(numbers.shape)


def nodes_of(arrays: Sequence[Nodes]) -> list[Node]:
    return [node for array in arrays for node in array.flat]


def depends_only_on_time(node: Node) -> bool:
    return node.depends & (INSTANCE | TIME) == TIME


def reachable(roots: Iterable[Node], follow: Callable[[Node], Iterable[Node]] = lambda n: n.arguments) -> list[Node]:
    """Return the roots and all nodes that they depend on, in topological order."""
    seen, waiting = set(), list(roots)
    while waiting:
        if (node := waiting.pop()) not in seen:
            seen.add(node)
            waiting.extend(follow(node))
    return sorted(seen, key=lambda node: node.order)


def depth_first(roots: Sequence[Node], follow: Callable[[Node], Iterable[Node]]) -> list[Node]:
    """As `reachable`, with each node just before its first use. Then arrays are worked one element at a time."""
    order, seen = [], set()
    waiting = [(root, False) for root in reversed(roots)]
    while waiting:
        node, is_ready = waiting.pop()
        if is_ready:
            order.append(node)
        elif node not in seen:
            seen.add(node)
            waiting += [(node, True), *((each, False) for each in sorted(follow(node), key=lambda each: each.depth))]
    return order


def evaluate(roots: Sequence[Node], inputs: Mapping[Node, Value]) -> list[Value]:
    """Compute the roots' values with NumPy, from the values of the input nodes."""
    known = dict(inputs)
    for node in reachable(roots):
        if node not in known:
            arguments = [known[argument] for argument in node.arguments]
            known[node] = compute(node.operation, arguments, node.dtype) if arguments else node.detail
    return [known[root] for root in roots]
