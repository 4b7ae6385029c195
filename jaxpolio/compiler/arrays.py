"""Rules for JAX's primitives on whole arrays: shapes, reductions, matrix products, gathers and scatters.

An array is a NumPy array of nodes, so NumPy does the shape work. Indexing follows XLA's semantics, and an index that
is no constant becomes a chain of selects among all positions.
"""

import functools
import itertools
import math
from collections.abc import Mapping, Sequence
from types import EllipsisType
from typing import Any, NamedTuple

import numpy as np
from jax.lax import GatherScatterMode

from jaxpolio.compiler.graph import (
    BOOL,
    INSTANCE,
    INT64,
    Graph,
    Node,
    Nodes,
    Number,
    Unsupported,
    constants,
    map_nodes,
    nodes_of,
)
from jaxpolio.compiler.scalars import convert, select_n

MAX_PRODUCT_TERMS = 1_000_000
MIN_LOOPED_MATRIX = 12  # rows and columns, from which a product with a constant matrix is a loop

MAX_SELECTS = 20_000  # beyond which XLA's indexed loads are the better way


class RuleContext(NamedTuple):
    """What a rule knows of the equation that it is applied to."""

    graph: Graph
    options: Mapping[str, Any]  # the parameters of its equation, which JAX does not type
    shape: tuple[int, ...]  # of its first result
    dtype: np.dtype
    reached: Node | None = None  # whether an instance comes here, if this is inside a strict call's branch or loop

    def full(self, value: Number) -> Nodes:
        return np.full(self.shape, constants(self.graph, value, self.dtype).item(), object)


def _combine(instruction: str, a: Nodes, b: Nodes) -> Nodes:
    return map_nodes(lambda x, y: x(instruction, y), a, b)


def broadcast(context: RuleContext, x: Nodes) -> Nodes:
    sizes = dict(zip(context.options["broadcast_dimensions"], x.shape, strict=True))
    ordered = x.transpose(np.argsort(context.options["broadcast_dimensions"]))
    return np.broadcast_to(ordered.reshape([sizes.get(axis, 1) for axis in range(len(context.shape))]), context.shape)


def iota(context: RuleContext) -> Nodes:
    return constants(context.graph, np.indices(context.shape)[context.options["dimension"]], context.dtype)


def static_slice(context: RuleContext, x: Nodes) -> Nodes:
    strides = context.options["strides"] or [1] * x.ndim
    return x[tuple(map(slice, context.options["start_indices"], context.options["limit_indices"], strides))]


def pad(context: RuleContext, x: Nodes, filler: Nodes) -> Nodes:
    """Padding may be negative, and may stand between the elements too."""
    result = np.full(context.shape, filler.item(), object)
    for index in np.ndindex(x.shape):
        place = [low + i * (1 + gap) for i, (low, _, gap) in zip(index, context.options["padding_config"], strict=True)]
        if all(0 <= i < size for i, size in zip(place, context.shape, strict=True)):
            result[tuple(place)] = x[index]
    return result


def _identity(instruction: str, dtype: np.dtype) -> Number:
    """Return the identity element of a reduction."""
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


def _slices_along(x: Nodes, axes: Sequence[int], shape: tuple[int, ...]) -> list[Nodes]:
    count = math.prod(x.shape[axis] for axis in axes)
    return [np.asarray(row, object) for row in np.moveaxis(x, axes, range(len(axes))).reshape(count, *shape)]


def _pairwise_sum(terms: Sequence[Node | None]) -> Node | None:
    if len(terms) == 1:
        return terms[0]
    left, right = _pairwise_sum(terms[: len(terms) // 2]), _pairwise_sum(terms[len(terms) // 2 :])
    return left + right if left and right else left or right


def _sum(terms: Sequence[Node]) -> Node:
    """Add the terms. Strict terms 0 · x count, as x may be NaN, and are summed pairwise so that rows share them."""
    has_zero_factor = [term.operation == "mul" and any(factor.equals(0) for factor in term.arguments) for term in terms]
    parts = [term for term, zero in zip(terms, has_zero_factor, strict=True) if not zero]
    if any(has_zero_factor) and (
        rest := _pairwise_sum([term if zero else None for term, zero in zip(terms, has_zero_factor, strict=True)])
    ):
        parts.append(rest)
    return functools.reduce(Node.__add__, parts)


def reduce(instruction: str, context: RuleContext, x: Nodes) -> Nodes:
    if not (rows := _slices_along(x, context.options["axes"], context.shape)):
        return context.full(_identity(instruction, context.dtype))
    if instruction == "add":
        return np.array([_sum([row.item(index) for row in rows]) for index in np.ndindex(context.shape)], object)
    return functools.reduce(functools.partial(_combine, instruction), rows)


def accumulate(instruction: str, context: RuleContext, x: Nodes) -> Nodes:
    axis = context.options["axis"]
    step = -1 if context.options["reverse"] else 1
    rows = list(itertools.accumulate(np.moveaxis(x, axis, 0)[::step], functools.partial(_combine, instruction)))
    return np.stack(rows[::step], axis) if rows else x


def arg_extremum(comparison: str, context: RuleContext, x: Nodes) -> Nodes:
    """The rule for argmax and argmin: the index of the first NaN, or else of the first extreme element."""

    def search(*row: Node) -> Node:
        best, place = row[0], context.graph.constant(0, context.dtype)
        for number, node in enumerate(row[1:], 1):
            better = node(comparison, best)("or", node("ne", node))("and", best("eq", best))
            best, place = better("select", node, best), better("select", number, place)
        return place

    rows = _slices_along(x, context.options["axes"], context.shape)
    return np.array([search(*(row.item(index) for row in rows)) for index in np.ndindex(context.shape)], object)


def dot(context: RuleContext, a: Nodes, b: Nodes) -> Nodes:
    """The rule for `dot_general`, which computes in the dtype of the result."""
    (left_summed, right_summed), (left_batch, right_batch) = context.options["dimension_numbers"]
    if not a.size or not b.size:
        return context.full(0)
    products = math.prod(context.shape) * math.prod(a.shape[axis] for axis in left_summed)
    if context.graph.strict and products > MAX_PRODUCT_TERMS:
        raise Unsupported(
            f"the model has a matrix product of {products:,} terms, and its limit is {MAX_PRODUCT_TERMS:,}"
        )

    def matrices(x: Nodes, batch: Sequence[int], summed: Sequence[int]) -> Nodes:
        """As [batch, summed, free]."""
        if not np.can_cast(x.flat[0].dtype, context.dtype, "same_kind"):
            raise Unsupported(f"the model asks for a product of {x.flat[0].dtype} in {context.dtype}")
        moved = np.moveaxis(x, (*batch, *summed), range(len(batch) + len(summed)))
        sizes = [math.prod(x.shape[axis] for axis in axes) for axes in (batch, summed)]
        return map_nodes(lambda node: convert(node, context.dtype), moved.reshape(*sizes, -1))

    pairs = zip(matrices(a, left_batch, left_summed), matrices(b, right_batch, right_summed), strict=True)
    return np.array([_matrix_product(left.T, right) for left, right in pairs], object)


def _matrix_product(left: Nodes, right: Nodes) -> Nodes:
    if (looped := _product_as_loop(left, right)) is not None:
        return looped
    if (looped := _product_as_loop(right.T, left.T)) is not None:
        return looped.T
    return np.array([[_sum(list(_combine("mul", row, column))) for column in right.T] for row in left], object)


def _product_as_loop(matrix: Nodes, columns: Nodes) -> Nodes | None:
    """Return the product with a large dense matrix of constants as a loop, or None for any other matrix.

    Unrolled, it would outgrow the processor's instruction cache. The constants may share one variable factor.
    """
    if min(matrix.shape) < MIN_LOOPED_MATRIX or not all(node.depends & INSTANCE for node in columns.flat):
        return None
    parts = [_constant_and_factor(node) for node in matrix.flat]
    factors = {factor for number, factor in parts if number != 0}
    numbers = np.array([number for number, _ in parts], matrix.flat[0].dtype).reshape(matrix.shape)
    if len(factors) != 1 or numbers.dtype.kind != "f" or np.count_nonzero(numbers) < numbers.size / 2:
        return None
    graph, factor = matrix.flat[0].graph, factors.pop()
    products = np.array([graph.product(numbers, list(column)) for column in columns.T], object).T
    return products if factor is None else map_nodes(lambda node: node * factor, products)


def _constant_and_factor(node: Node) -> tuple[Number, Node | None]:
    """Split a node into a constant and the node that it multiplies, which is None for a constant."""
    if node.operation == "constant":
        return node.detail, None
    if node.operation == "mul":
        for constant, factor in (node.arguments, node.arguments[::-1]):
            if constant.operation == "constant":
                return constant.detail, factor
    return 1, node


def _check_indices(x: Nodes, moved: int, indices: Sequence[Node]) -> None:
    if any(node.dtype == np.uint64 for node in indices):
        raise Unsupported("the model indexes with the type uint64")
    if any(node.depends for node in indices) and x.size * moved > MAX_SELECTS:
        raise Unsupported(f"the model indexes an array of {x.size:,} values with an index that varies")


def _in_bounds(x: Nodes, starts: Sequence[Node], sizes: Sequence[int]) -> Node:
    result = x.flat[0].graph.constant(True, BOOL)
    for start, size, length in zip(starts, sizes, x.shape, strict=True):
        result = result("select", start("ge", 0)("and", start("le", length - size)), result)
    return result


def _clamp_starts(x: Nodes, starts: Sequence[Node], sizes: Sequence[int]) -> list[Node]:
    return [start("max", 0)("min", length - size) for start, size, length in zip(starts, sizes, x.shape, strict=True)]


def _read_window(x: Nodes, starts: Sequence[Node], sizes: Sequence[int]) -> Nodes:
    """Read a window of these sizes. Its start is clamped so that it lies within the array."""
    for axis, (start, size) in enumerate(zip(starts, sizes, strict=True)):
        last = x.shape[axis] - size
        firsts = range(last + 1) if start.depends else [min(max(int(start.detail), 0), last)]
        windows = [x.take(range(first, first + size), axis) for first in firsts]
        x = np.empty(windows[0].shape, object)
        for index in np.ndindex(x.shape):
            x[index] = select_n(start, [window.item(index) for window in windows])
    return x


def _write_window(x: Nodes, starts: Sequence[Node], update: Nodes, instruction: str | None) -> None:
    """Set a window in place, or combine it with the update. One that would stick out is dropped."""
    lasts = [length - size for length, size in zip(x.shape, update.shape, strict=True)]
    places = [
        [first for first in range(last + 1) if start.depends or start.equals(first)]
        for start, last in zip(starts, lasts, strict=True)
    ]
    for firsts in itertools.product(*places):
        hit = x.flat[0].graph.constant(True, BOOL)
        for start, first in zip(starts, firsts, strict=True):
            hit = hit("select", start("eq", first), hit)
        spans = [slice(first, first + size) for first, size in zip(firsts, update.shape, strict=True)]
        where: tuple[slice | EllipsisType, ...] = (*spans, ...)  # the ellipsis makes even a scalar's window a view
        window = x[where]
        new = _combine(instruction, window, update) if instruction else update
        window[...] = map_nodes(functools.partial(hit, "select"), new, window)


def dynamic_slice(context: RuleContext, x: Nodes, *indices: Nodes) -> Nodes:
    starts = nodes_of(indices)
    _check_indices(x, math.prod(context.shape), starts)
    return _read_window(x, [start.to(INT64) for start in starts], context.shape)


def dynamic_update_slice(_: RuleContext, x: Nodes, update: Nodes, *indices: Nodes) -> Nodes:
    starts = nodes_of(indices)
    _check_indices(x, update.size, starts)
    result = x.copy()
    if update.size:
        _write_window(result, _clamp_starts(x, [start.to(INT64) for start in starts], update.shape), update, None)
    return result


def _window_starts(
    context: RuleContext, x: Nodes, indices: Nodes, batch: tuple[int, ...], axes: Sequence[Sequence[int]]
) -> list[Node]:
    """Where one window starts. `axes` are those that are indexed, those that are batched, and the indices' own."""
    indexed, batched, batches = axes
    known = {axis: node.to(INT64) for axis, node in zip(indexed, indices[batch], strict=True)}
    known |= {axis: context.graph.constant(batch[own], INT64) for axis, own in zip(batched, batches, strict=True)}
    return [known.get(axis) or context.graph.constant(0, INT64) for axis in range(x.ndim)]


def gather(context: RuleContext, x: Nodes, indices: Nodes) -> Nodes:
    numbers, sizes = context.options["dimension_numbers"], context.options["slice_sizes"]
    axes = numbers.start_index_map, numbers.operand_batching_dims, numbers.start_indices_batching_dims
    result = np.empty(context.shape, object)
    if not result.size:
        return result
    _check_indices(x, result.size, nodes_of([indices]))
    windows = np.moveaxis(result, numbers.offset_dims, range(-len(numbers.offset_dims), 0))
    for batch in np.ndindex(indices.shape[:-1]):
        starts = _window_starts(context, x, indices, batch, axes)
        if context.options["mode"] != GatherScatterMode.FILL_OR_DROP:
            window = _read_window(x, starts, sizes)
        else:
            starts = [start.to(np.int32).to(INT64) for start in starts]  # in this mode JAX keeps the low bits
            filler = constants(context.graph, context.options["fill_value"], context.dtype)
            window = map_nodes(
                functools.partial(_in_bounds(x, starts, sizes), "select"), _read_window(x, starts, sizes), filler
            )
        windows[(*batch, ...)] = window.reshape(windows.shape[len(batch) :])
    return result


def scatter(instruction: str | None, context: RuleContext, x: Nodes, indices: Nodes, updates: Nodes) -> Nodes:
    """The updates take effect in order, so the last of a repeated index is the one that is set."""
    numbers = context.options["dimension_numbers"]
    result = x.copy()
    axes = numbers.scatter_dims_to_operand_dims, numbers.operand_batching_dims, numbers.scatter_indices_batching_dims
    if not x.size or not updates.size:
        return result
    _check_indices(x, updates.size, nodes_of([indices]))
    windows = np.moveaxis(updates, numbers.update_window_dims, range(-len(numbers.update_window_dims), 0))
    for batch in np.ndindex(indices.shape[:-1]):
        update = np.expand_dims(windows[(*batch, ...)], (*numbers.inserted_window_dims, *numbers.operand_batching_dims))
        starts = _window_starts(context, x, indices, batch, axes)
        if context.options["mode"] == GatherScatterMode.CLIP:
            starts = _clamp_starts(x, starts, update.shape)
        _write_window(result, starts, update, instruction)
    return result
