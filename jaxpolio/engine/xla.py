"""The `xla` kernel: the program under `vmap`, in XLA's own loops. It runs any model on any device."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxpolio.core.grid import Grid, still_grid
from jaxpolio.core.schemes import ADAPTIVE
from jaxpolio.engine.program import Batch, BoundKernel, KernelSpec, Program, centred_sums, slots_of, stop_marks

# On a GPU, steps that are unrolled together fuse into one kernel, and the state stays out of memory between them.
GPU_UNROLL = 10


class GridArrays(NamedTuple):
    """A grid as arrays for the device, a row a stop. Only the first `stops` rows count."""

    stops: Any
    starts: Any
    lengths: Any
    counts: Any
    marks: Any
    slots: Any


def grid_arrays(grid: Grid, dtype: Any, probe: bool = False, rows: int = 0) -> GridArrays:
    columns = (
        np.append(0.0, grid.stops[:-1]).astype(dtype),
        (grid.lengths / np.maximum(grid.counts, 1)).astype(dtype),
        grid.counts,
        stop_marks(grid, probe).astype(dtype),
        slots_of(grid),
    )
    padded = (np.resize(column, (max(rows, len(column)), *column.shape[1:])) for column in columns)
    return GridArrays(np.int64(len(grid.stops)), *padded)


def integrate(
    spec: KernelSpec, program: Program, unroll: int, slots: int, varied: Any, fixed: Any, grid: GridArrays
) -> tuple[Any, Any]:
    """Outputs [output, member] and paths [slot, saved value, member]. The carry is an array a compartment."""
    values = dict(zip(spec.varied, varied, strict=True)) | dict(zip(spec.fixed, fixed, strict=True))
    axes, members = {name: 0 if name in spec.varied else None for name in values}, varied.shape[1]
    step = jax.jit(jax.vmap(program.step, (axes, 0, None, None)))
    stop = jax.vmap(program.stop, (axes, 0, None))

    def steps(carry: Any, start: Any, length: Any, first: Any, rounds: Any, size: int) -> Any:
        def several(index: Any, carry: Any) -> Any:
            for offset in range(size):
                carry = step(
                    values, carry, start + (first + index * size + offset).astype(start.dtype) * length, length
                )
            return carry

        return jax.lax.fori_loop(0, rounds, several, carry)

    def to_stop(index: Any, both: Any) -> Any:
        (carry, paths), start, length, count = both, grid.starts[index], grid.lengths[index], grid.counts[index]
        carry = steps(carry, start, length, 0, count // unroll, unroll)
        if unroll > 1:
            carry = steps(carry, start, length, count - count % unroll, count % unroll, 1)
        carry, saved = stop(values, carry, grid.marks[index])
        return carry, jax.lax.dynamic_update_index_in_dim(paths, _rows(saved, members), grid.slots[index], 0)

    carry = jax.vmap(program.start, (axes,), axis_size=members)(values)
    paths = jnp.zeros((slots, spec.saved_count, members), spec.dtype)
    carry, paths = jax.lax.fori_loop(0, grid.stops, to_stop, (carry, paths))
    return _rows(jax.vmap(program.finish, (axes, 0))(values, carry), members), paths


def _rows(values: Any, members: int) -> Any:
    return jnp.concatenate([value.reshape(members, -1).T for value in jax.tree.leaves(values)])


class XlaKernel:
    """Runs tiles of `width` members, so that one compilation serves any number of them on any grid."""

    name = "xla"

    def __init__(self, spec: KernelSpec, program: Program, width: int, device: Any) -> None:
        self.width, self._spec, self._device = width, spec, device
        on_cpu = device.platform == "cpu"
        function = functools.partial(integrate, spec, program, 1 if on_cpu else GPU_UNROLL)
        options = {"xla_cpu_prefer_vector_width": 512} if on_cpu else None
        self._function = jax.jit(function, static_argnums=0, compiler_options=options)
        self._compiled = functools.cache(self._compile)

    def _compile(self, rows: int) -> Any:
        spec = self._spec
        grid = still_grid(len(spec.system.shares))
        inputs = np.zeros((len(spec.varied), self.width), spec.dtype), np.zeros(len(spec.fixed), spec.dtype)
        with jax.enable_x64(True):
            arguments = jax.device_put((*inputs, grid_arrays(grid, spec.dtype, rows=rows)), self._device)
            return self._function.lower(rows, *arguments).compile()

    def bind(self, fixed: np.ndarray, grid: Grid, probe: bool = False) -> BoundKernel:
        dtype, times, width = self._spec.dtype, len(grid.saved), self.width
        # Each size compiles anew, which takes seconds for an adaptive scheme.
        rows = max(2048 if self._spec.scheme in ADAPTIVE else 128, 1 << len(grid.stops).bit_length())
        function = self._compiled(rows)
        with jax.enable_x64(True):
            shared = jax.device_put((fixed.astype(dtype), grid_arrays(grid, dtype, probe, rows)), self._device)

        def run(varied: np.ndarray, keep: bool = False, centre: np.ndarray | None = None) -> Batch:
            batches = []
            for first in range(0, varied.shape[1], width):
                count = min(width, varied.shape[1] - first)
                tile = varied[:, np.minimum(first + np.arange(width), first + count - 1)].astype(dtype)
                with jax.enable_x64(True):
                    outputs, paths = (np.asarray(array)[..., :count] for array in function(tile, *shared))
                sums = np.zeros((2, 0))
                if centre is not None:
                    sums = centred_sums(np, paths[:times].reshape(-1, count), outputs[0] == 0, centre.ravel())
                batches.append(Batch(outputs, paths[:times, :, : count if keep else 0].copy(), sums))
            outputs, paths, sums = zip(*batches, strict=True)
            return Batch(np.concatenate(outputs, -1), np.concatenate(paths, -1), np.sum(sums, axis=0))

        return run
