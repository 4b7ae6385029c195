"""The `native` kernel: a program, compiled to one loop of vector instructions, and the arrays that it runs on."""

import functools
import math
from collections.abc import Callable, Sequence
from typing import TypeAlias

import numpy as np
from numpy.typing import DTypeLike

from jaxpolio.compiler import machine
from jaxpolio.compiler.cpu_loop import Buffers, CpuLoop, Sizes
from jaxpolio.compiler.graph import NamedCalls
from jaxpolio.compiler.program import Carry, Interface, Program
from jaxpolio.compiler.time_loop import Shared
from jaxpolio.compiler.tracing import Expressions, trace
from jaxpolio.core.flows import Network
from jaxpolio.engine.kernel import Batch, BoundKernel, KernelSpec, slots_of, stop_marks
from jaxpolio.schemes.grid import Grid
from jaxpolio.schemes.registry import ADAPTIVE

# `model_rates` calls a model's own flows function, and a stochastic step makes dozens of draws.
CALLS = NamedCalls(strict=("model_rates",), shared=("shared_binomial", "shared_excess"), tangents=("as_tangents",))
CACHE_LINE = 64  # bytes
GROUP_MULTIPLE = 32  # members, on any processor
MOST_UNOPTIMISED_STEPS = 2**15  # both compiling and running grow with the model, so this suits any
MOST_TABLE_BYTES = 2**25  # of time's terms for all steps. Past that, the loop computes them as it goes.
# Reads the varied values and writes the outputs, with no copy. They are the same columns, a multiple of
# `GROUP_MULTIPLE`, of two arrays of one width.
InPlace: TypeAlias = Callable[[np.ndarray, np.ndarray], None]


def scheme_obstacle(network: Network, scheme: str) -> str:
    """Why the kernel cannot take this scheme's steps, if it cannot."""
    if scheme in ADAPTIVE:
        return f"{scheme} is adaptive"
    if network.transports and scheme in ("nsfd", "nsfd2"):
        return f"{scheme} solves for all the cells between which people move"
    return ""


def trace_program(spec: KernelSpec, program: Program[Carry]) -> Expressions:
    """Trace a program to the compiler's expressions. Each member is an instance of the compiler's loop."""
    return trace(program, Interface(spec.names, spec.varied, spec.mark_count, spec.dtype), CALLS)


def shared_arrays(expressions: Expressions, fixed: np.ndarray, grid: Grid, probe: bool) -> Shared[np.ndarray]:
    """What all members read: the fixed inputs, the grid, and tables of the terms that depend only on time."""
    fixed = fixed.astype(expressions.dtype)
    step_table = np.zeros(0, np.uint8)
    if expressions.step.columns:
        clock = grid.steps() if expressions.row_for_each_step else grid.first_steps()
        step_table = expressions.table(expressions.step, fixed, clock)
    stop_table = expressions.table(expressions.stop, fixed, list(stop_marks(grid, probe).T))
    return Shared(fixed, np.append(0, np.cumsum(grid.counts)), slots_of(grid), step_table, stop_table)


def aligned_empty(shape: tuple[int, ...], dtype: DTypeLike) -> np.ndarray:
    """An empty array that starts on a cache line, so that no vector straddles two."""
    size = math.prod(shape) * np.dtype(dtype).itemsize
    raw = np.empty(size + CACHE_LINE, np.uint8)
    start = -raw.ctypes.data % CACHE_LINE
    return raw[start : start + size].view(dtype).reshape(shape)


def _pad_members(varied: np.ndarray, width: int, dtype: DTypeLike) -> np.ndarray:
    """The members in whole groups of `width`, filled up with copies of the last."""
    members = varied.shape[1]
    # An odd number of groups, so that rows do not all fall on the same lines of the cache.
    groups = math.ceil(members / width) | 1
    padded = aligned_empty((len(varied), groups * width), dtype)
    padded[:, :members] = varied
    padded[:, members:] = varied[:, -1:]
    return padded


class NativeKernel:
    """A program compiled by LLVM for this CPU, with a member in each lane of a vector."""

    name = "native"

    def __init__(self, spec: KernelSpec, program: Program[Carry], tile: int) -> None:
        self.expressions, self._tile = trace_program(spec, program), tile
        # One member, or a function with no scheme, is usually done before LLVM could have optimised it.
        self._first = CpuLoop(self.expressions, machine.host(), tile, unoptimised=tile == 1 or not spec.scheme)

    @functools.cached_property
    def _optimised(self) -> CpuLoop:
        return CpuLoop(self.expressions, machine.host(), self._tile) if self._first.unoptimised else self._first

    @functools.cached_property
    def _without_table(self) -> CpuLoop:
        return CpuLoop(self.expressions.without_step_table(), machine.host(), self._tile)

    def bind(self, fixed: np.ndarray, grid: Grid, probe: bool = False) -> BoundKernel:
        expressions, dtype = self.expressions, self.expressions.dtype
        if grid.size * expressions.step.row.itemsize > MOST_TABLE_BYTES:
            loop, expressions = self._without_table, expressions.without_step_table()
        else:
            loop = self._optimised if grid.size > MOST_UNOPTIMISED_STEPS else self._first
        times, shared = len(grid.saved), shared_arrays(expressions, fixed, grid, probe)

        def run(varied: np.ndarray, keep: bool = False, centre: np.ndarray | None = None) -> Batch:
            padded = _pad_members(varied, loop.group.width, dtype)
            members, stride = varied.shape[1], padded.shape[1]
            kept = members if keep else 0
            path_stride = stride if keep else loop.group.width
            rows = 0 if centre is None else centre.size

            paths = aligned_empty((times + 1, expressions.saved_count, path_stride), dtype)
            outputs = aligned_empty((len(expressions.outputs), stride), dtype)
            sums = aligned_empty((rows, 2, loop.group.lanes), np.float64)
            sums[:] = 0
            centre = np.ascontiguousarray(centre, np.float64)
            loop(
                Sizes(members, stride, len(grid.stops), rows, path_stride, kept),
                Buffers(padded, *shared, paths, outputs, centre, sums),
            )
            return Batch(outputs[:, :members], paths[:times, :, :kept], sums.sum(axis=2).T)

        return run

    def bind_in_place(self, inputs: Sequence[np.ndarray], grids: Sequence[Grid]) -> list[InPlace]:
        """Bind the kernel to several grids that save nothing, each with its fixed inputs.

        Those inputs may differ only in what time does not touch. The tables of time's terms are filled for all grids at
        once, which for short grids takes as long as for one.
        """
        expressions, first = self.expressions, inputs[0].astype(self.expressions.dtype)
        clocks = [grid.steps() for grid in grids], [tuple(stop_marks(grid, probe=False).T) for grid in grids]
        tables = []
        for stage, parts in zip((expressions.step, expressions.stop), clocks, strict=True):
            table = expressions.table(stage, first, [np.concatenate(each) for each in zip(*parts, strict=True)])
            tables.append(
                np.split(table, stage.row.itemsize * np.cumsum([len(part[0]) for part in parts[:-1]], dtype=int))
            )
        return [
            functools.partial(
                self._in_place,
                Shared(fixed.astype(first.dtype), np.append(0, grid.counts.cumsum()), slots_of(grid), steps, stops),
            )
            for fixed, grid, steps, stops in zip(inputs, grids, *tables, strict=True)
        ]

    def _in_place(self, shared: Shared[np.ndarray], varied: np.ndarray, outputs: np.ndarray) -> None:
        loop, width, nothing = self._first, self._first.group.width, np.zeros(0)
        # On a cache line of its own, or else the threads would take it from each other at every stop.
        spare = aligned_empty((self.expressions.saved_count, width), self.expressions.dtype)
        sizes = Sizes(varied.shape[1], varied.strides[0] // varied.itemsize, len(shared.slots), 0, width, 0)
        loop(sizes, Buffers(varied, *shared, spare, outputs, nothing, nothing))
