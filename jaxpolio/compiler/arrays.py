"""JAX's operations on whole arrays. An array is a NumPy array of nodes, so NumPy does the shape work."""

import functools
import itertools
import math
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxpolio.compiler.graph import INSTANCE, Graph, Node, Nodes, Number, Unsupported, constants, each
from jaxpolio.compiler.scalars import convert

MOST_PRODUCTS = 1_000_000
LOOPED_FROM = 12  # rows and columns


class Site(NamedTuple):
    """One use of an operation."""

    graph: Graph
    options: Mapping[str, Any]  # the parameters of its equation, which JAX does not type
    shape: tuple[int, ...]  # of its first result
    dtype: np.dtype
    reached: Node | None = None  # whether an instance comes here, if this is inside a strict call's branch or loop

    def full(self, value: Number) -> Nodes:
        return np.full(self.shape, constants(self.graph, value, self.dtype).item(), object)


def combined(instruction: str, a: Nodes, b: Nodes) -> Nodes:
    return each(lambda x, y: x(instruction, y), a, b)


def broadcast(site: Site, x: Nodes) -> Nodes:
    sizes = dict(zip(site.options["broadcast_dimensions"], x.shape, strict=True))
    ordered = x.transpose(np.argsort(site.options["broadcast_dimensions"]))
    return np.broadcast_to(ordered.reshape([sizes.get(axis, 1) for axis in range(len(site.shape))]), site.shape)


def iota(site: Site) -> Nodes:
    return constants(site.graph, np.indices(site.shape)[site.options["dimension"]], site.dtype)


def sliced(site: Site, x: Nodes) -> Nodes:
    strides = site.options["strides"] or [1] * x.ndim
    return x[tuple(map(slice, site.options["start_indices"], site.options["limit_indices"], strides))]


def pad(site: Site, x: Nodes, filler: Nodes) -> Nodes:
    """Padding may be negative, and may stand between the elements too."""
    result = np.full(site.shape, filler.item(), object)
    for index in np.ndindex(x.shape):
        place = [low + i * (1 + gap) for i, (low, _, gap) in zip(index, site.options["padding_config"], strict=True)]
        if all(0 <= i < size for i, size in zip(place, site.shape, strict=True)):
            result[tuple(place)] = x[index]
    return result


def _identity(instruction: str, dtype: np.dtype) -> Number:
    """The reduction of nothing."""
    if instruction == "and":
        return ~dtype.type(0)
    if instruction not in ("max", "min"):
        return instruction == "mul"
    lowest, highest = _extremes(dtype)
    return lowest if instruction == "max" else highest


def _extremes(dtype: np.dtype) -> tuple[float, float]:
    if dtype.kind == "b":
        return False, True
    if dtype.kind in "iu":
        return np.iinfo(dtype).min, np.iinfo(dtype).max
    return -np.inf, np.inf


def _rows(x: Nodes, axes: Sequence[int], shape: tuple[int, ...]) -> list[Nodes]:
    count = math.prod(x.shape[axis] for axis in axes)
    return [np.asarray(row, object) for row in np.moveaxis(x, axes, range(len(axes))).reshape(count, *shape)]


def _halved_sum(terms: Sequence[Node | None]) -> Node | None:
    if len(terms) == 1:
        return terms[0]
    left, right = _halved_sum(terms[: len(terms) // 2]), _halved_sum(terms[len(terms) // 2 :])
    return left + right if left and right else left or right


def total(terms: Sequence[Node]) -> Node:
    """Strict terms 0 · x count, since x may be NaN. They are summed by halves, which a matrix's rows can share."""
    idle = [term.operation == "mul" and any(factor.equals(0) for factor in term.arguments) for term in terms]
    parts = [term for term, zero in zip(terms, idle, strict=True) if not zero]
    if any(idle) and (rest := _halved_sum([term if zero else None for term, zero in zip(terms, idle, strict=True)])):
        parts.append(rest)
    return functools.reduce(Node.__add__, parts)


def reduce(instruction: str, site: Site, x: Nodes) -> Nodes:
    if not (rows := _rows(x, site.options["axes"], site.shape)):
        return site.full(_identity(instruction, site.dtype))
    if instruction == "add":
        return np.array([total([row.item(index) for row in rows]) for index in np.ndindex(site.shape)], object)
    return functools.reduce(functools.partial(combined, instruction), rows)


def accumulate(instruction: str, site: Site, x: Nodes) -> Nodes:
    axis = site.options["axis"]
    step = -1 if site.options["reverse"] else 1
    rows = list(itertools.accumulate(np.moveaxis(x, axis, 0)[::step], functools.partial(combined, instruction)))
    return np.stack(rows[::step], axis) if rows else x


def place_of_best(comparison: str, site: Site, x: Nodes) -> Nodes:
    """Of the first NaN, or else of the first element that none beats."""

    def search(*row: Node) -> Node:
        best, place = row[0], site.graph.constant(0, site.dtype)
        for number, node in enumerate(row[1:], 1):
            better = node(comparison, best)("or", node("ne", node))("and", best("eq", best))
            best, place = better("select", node, best), better("select", number, place)
        return place

    rows = _rows(x, site.options["axes"], site.shape)
    return np.array([search(*(row.item(index) for row in rows)) for index in np.ndindex(site.shape)], object)


def dot(site: Site, a: Nodes, b: Nodes) -> Nodes:
    """In the type of the result."""
    (left_summed, right_summed), (left_batch, right_batch) = site.options["dimension_numbers"]
    if not a.size or not b.size:
        return site.full(0)
    products = math.prod(site.shape) * math.prod(a.shape[axis] for axis in left_summed)
    if site.graph.strict and products > MOST_PRODUCTS:
        raise Unsupported(f"the model has a matrix product of {products:,} terms, and its limit is {MOST_PRODUCTS:,}")

    def matrices(x: Nodes, batch: Sequence[int], summed: Sequence[int]) -> Nodes:
        """As [batch, summed, free]."""
        if not np.can_cast(x.flat[0].dtype, site.dtype, "same_kind"):
            raise Unsupported(f"the model asks for a product of {x.flat[0].dtype} in {site.dtype}")
        moved = np.moveaxis(x, (*batch, *summed), range(len(batch) + len(summed)))
        sizes = [math.prod(x.shape[axis] for axis in axes) for axes in (batch, summed)]
        return each(lambda node: convert(node, site.dtype), moved.reshape(*sizes, -1))

    pairs = zip(matrices(a, left_batch, left_summed), matrices(b, right_batch, right_summed), strict=True)
    return np.array([_matrix_product(left.T, right) for left, right in pairs], object)


def _matrix_product(left: Nodes, right: Nodes) -> Nodes:
    if (looped := _looped(left, right)) is not None:
        return looped
    if (looped := _looped(right.T, left.T)) is not None:
        return looped.T
    return np.array([[total(list(combined("mul", row, column))) for column in right.T] for row in left], object)


def _looped(matrix: Nodes, columns: Nodes) -> Nodes | None:
    """Written out, a product with a large matrix of constants would outgrow the processor's cache of instructions."""
    if min(matrix.shape) < LOOPED_FROM or not all(node.depends & INSTANCE for node in columns.flat):
        return None
    parts = [_constant_and_factor(node) for node in matrix.flat]
    factors = {factor for number, factor in parts if number != 0}
    numbers = np.array([number for number, _ in parts], matrix.flat[0].dtype).reshape(matrix.shape)
    if len(factors) != 1 or numbers.dtype.kind != "f" or np.count_nonzero(numbers) < numbers.size / 2:
        return None
    graph, factor = matrix.flat[0].graph, factors.pop()
    products = np.array([graph.product(numbers, list(column)) for column in columns.T], object).T
    return products if factor is None else each(lambda node: node * factor, products)


def _constant_and_factor(node: Node) -> tuple[Number, Node | None]:
    if node.operation == "constant":
        return node.detail, None
    if node.operation == "mul":
        for constant, factor in (node.arguments, node.arguments[::-1]):
            if constant.operation == "constant":
                return constant.detail, factor
    return 1, node
