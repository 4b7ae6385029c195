"""The `native` kernel: a program, compiled to one loop of vector instructions, and the arrays that it runs on."""

import math

import numpy as np
from numpy.typing import DTypeLike

from jaxpolio.compiler import machine
from jaxpolio.compiler.cpu_loop import Buffers, CpuLoop, Sizes
from jaxpolio.compiler.graph import NamedCalls
from jaxpolio.compiler.loop import Carry, Interface, Program
from jaxpolio.compiler.tracing import Expressions, trace
from jaxpolio.core.grid import Grid
from jaxpolio.engine.kernel import Batch, BoundKernel, KernelSpec, slots_of, stop_marks

# `model_rates` calls a model's own flows function, and a stochastic step makes dozens of draws.
CALLS = NamedCalls(strict=("model_rates",), shared=("shared_binomial",))
CACHE_LINE = 64  # bytes


def express(spec: KernelSpec, program: Program[Carry]) -> Expressions:
    """Each member is an instance of the compiler's loop."""
    return trace(program, Interface(spec.names, spec.varied, spec.mark_count, spec.dtype), CALLS)


def _aligned(shape: tuple[int, ...], dtype: DTypeLike) -> np.ndarray:
    """An empty array that starts on a cache line, so that no vector straddles two."""
    size = math.prod(shape) * np.dtype(dtype).itemsize
    raw = np.empty(size + CACHE_LINE, np.uint8)
    start = -raw.ctypes.data % CACHE_LINE
    return raw[start : start + size].view(dtype).reshape(shape)


def _padded(varied: np.ndarray, width: int, dtype: DTypeLike) -> np.ndarray:
    """The members in whole groups of `width`, filled up with copies of the last."""
    members = varied.shape[1]
    # An odd number of groups, so that rows do not all fall on the same lines of the cache.
    groups = math.ceil(members / width) | 1
    padded = _aligned((len(varied), groups * width), dtype)
    padded[:, :members] = varied
    padded[:, members:] = varied[:, -1:]
    return padded


class NativeKernel:
    name = "native"

    def __init__(self, spec: KernelSpec, program: Program[Carry]) -> None:
        processor = machine.host()
        self._expressions = express(spec, program)
        self._loop = CpuLoop(self._expressions, processor)
        self.width = self._loop.width

    def bind(self, fixed: np.ndarray, grid: Grid, probe: bool = False) -> BoundKernel:
        expressions, dtype = self._expressions, self._expressions.dtype
        fixed = fixed.astype(dtype)
        times = len(grid.saved)
        counts = np.append(0, np.cumsum(grid.counts))
        slots = slots_of(grid)
        step_table = expressions.table(expressions.step, fixed, grid.steps())
        stop_table = expressions.table(expressions.stop, fixed, list(stop_marks(grid, probe).T))

        def run(varied: np.ndarray, keep: bool = False, centre: np.ndarray | None = None) -> Batch:
            padded = _padded(varied, self.width, dtype)
            members, stride = varied.shape[1], padded.shape[1]
            kept = members if keep else 0
            path_stride = stride if keep else self.width
            rows = 0 if centre is None else centre.size

            paths = _aligned((times + 1, expressions.saved_count, path_stride), dtype)
            outputs = _aligned((len(expressions.outputs), stride), dtype)
            sums = _aligned((rows, 2, self._loop.lanes), np.float64)
            sums[:] = 0
            centre = np.ascontiguousarray(centre, np.float64)
            self._loop(
                Sizes(members, stride, len(grid.stops), rows, path_stride, kept),
                Buffers(padded, fixed, counts, slots, step_table, stop_table, paths, outputs, centre, sums),
            )
            return Batch(outputs[:, :members], paths[:times, :, :kept], sums.sum(axis=2).T)

        return run
