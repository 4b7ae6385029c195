"""Reading and writing at indices, as XLA does. An index that is no constant chooses among all the places."""

import functools
import itertools
import math
from collections.abc import Sequence
from types import EllipsisType

import numpy as np
from jax.lax import GatherScatterMode

from jaxpolio.compiler.arrays import Site, combined
from jaxpolio.compiler.graph import BITS, BOOL, Node, Nodes, Unsupported, constants, each, nodes_of
from jaxpolio.compiler.scalars import choose

MOST_CHOICES = 20_000  # beyond which XLA's indexed loads are the better way


def _check(x: Nodes, moved: int, indices: Sequence[Node]) -> None:
    if any(node.dtype == np.uint64 for node in indices):
        raise Unsupported("the model indexes with the type uint64")
    if any(node.depends for node in indices) and x.size * moved > MOST_CHOICES:
        raise Unsupported(f"the model indexes an array of {x.size:,} values with an index that varies")


def _inside(x: Nodes, starts: Sequence[Node], sizes: Sequence[int]) -> Node:
    result = x.flat[0].graph.constant(True, BOOL)
    for start, size, length in zip(starts, sizes, x.shape, strict=True):
        result = result("select", start("ge", 0)("and", start("le", length - size)), result)
    return result


def _clamped(x: Nodes, starts: Sequence[Node], sizes: Sequence[int]) -> list[Node]:
    return [start("max", 0)("min", length - size) for start, size, length in zip(starts, sizes, x.shape, strict=True)]


def _read(x: Nodes, starts: Sequence[Node], sizes: Sequence[int]) -> Nodes:
    """A window, which moves inside the array if it would stick out."""
    for axis, (start, size) in enumerate(zip(starts, sizes, strict=True)):
        last = x.shape[axis] - size
        firsts = range(last + 1) if start.depends else [min(max(int(start.detail), 0), last)]
        windows = [x.take(range(first, first + size), axis) for first in firsts]
        x = np.empty(windows[0].shape, object)
        for index in np.ndindex(x.shape):
            x[index] = choose(start, [window.item(index) for window in windows])
    return x


def _write(x: Nodes, starts: Sequence[Node], update: Nodes, instruction: str | None) -> None:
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
        new = combined(instruction, window, update) if instruction else update
        window[...] = each(functools.partial(hit, "select"), new, window)


def dynamic_slice(site: Site, x: Nodes, *indices: Nodes) -> Nodes:
    starts = nodes_of(indices)
    _check(x, math.prod(site.shape), starts)
    return _read(x, [start.to(BITS) for start in starts], site.shape)


def dynamic_update_slice(_: Site, x: Nodes, update: Nodes, *indices: Nodes) -> Nodes:
    starts = nodes_of(indices)
    _check(x, update.size, starts)
    result = x.copy()
    if update.size:
        _write(result, _clamped(x, [start.to(BITS) for start in starts], update.shape), update, None)
    return result


def _starts(site: Site, x: Nodes, indices: Nodes, batch: tuple[int, ...], axes: Sequence[Sequence[int]]) -> list[Node]:
    """Where one window starts. `axes` are those that are indexed, those that are batched, and the indices' own."""
    indexed, batched, batches = axes
    known = {axis: node.to(BITS) for axis, node in zip(indexed, indices[batch], strict=True)}
    known |= {axis: site.graph.constant(batch[own], BITS) for axis, own in zip(batched, batches, strict=True)}
    return [known.get(axis) or site.graph.constant(0, BITS) for axis in range(x.ndim)]


def gather(site: Site, x: Nodes, indices: Nodes) -> Nodes:
    numbers, sizes = site.options["dimension_numbers"], site.options["slice_sizes"]
    axes = numbers.start_index_map, numbers.operand_batching_dims, numbers.start_indices_batching_dims
    result = np.empty(site.shape, object)
    if not result.size:
        return result
    _check(x, result.size, nodes_of([indices]))
    windows = np.moveaxis(result, numbers.offset_dims, range(-len(numbers.offset_dims), 0))
    for batch in np.ndindex(indices.shape[:-1]):
        starts = _starts(site, x, indices, batch, axes)
        if site.options["mode"] != GatherScatterMode.FILL_OR_DROP:
            window = _read(x, starts, sizes)
        else:
            starts = [start.to(np.int32).to(BITS) for start in starts]  # in this mode JAX keeps the low bits
            filler = constants(site.graph, site.options["fill_value"], site.dtype)
            window = each(functools.partial(_inside(x, starts, sizes), "select"), _read(x, starts, sizes), filler)
        windows[(*batch, ...)] = window.reshape(windows.shape[len(batch) :])
    return result


def scatter(instruction: str | None, site: Site, x: Nodes, indices: Nodes, updates: Nodes) -> Nodes:
    """The updates take effect in order, so the last of a repeated index is the one that is set."""
    numbers = site.options["dimension_numbers"]
    result = x.copy()
    axes = numbers.scatter_dims_to_operand_dims, numbers.operand_batching_dims, numbers.scatter_indices_batching_dims
    if not x.size or not updates.size:
        return result
    _check(x, updates.size, nodes_of([indices]))
    windows = np.moveaxis(updates, numbers.update_window_dims, range(-len(numbers.update_window_dims), 0))
    for batch in np.ndindex(indices.shape[:-1]):
        update = np.expand_dims(windows[(*batch, ...)], (*numbers.inserted_window_dims, *numbers.operand_batching_dims))
        starts = _starts(site, x, indices, batch, axes)
        if site.options["mode"] == GatherScatterMode.CLIP:
            starts = _clamped(x, starts, update.shape)
        _write(result, starts, update, instruction)
    return result
