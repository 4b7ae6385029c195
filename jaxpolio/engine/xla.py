"""The `xla` kernel: the program under `vmap`, in XLA's own loops. It runs any model on any device."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from numpy.typing import DTypeLike

from jaxpolio.compiler.last_axis import map_last
from jaxpolio.compiler.program import Carry, Program
from jaxpolio.engine.kernel import Batch, BoundKernel, KernelSpec, batch_of, slots_of, stop_marks
from jaxpolio.numerics.arrays import Array
from jaxpolio.schemes.grid import Grid, time_zero_grid

# On a GPU, steps that are unrolled together fuse into one kernel, and the state stays out of memory between them.
GPU_UNROLL = 10


class GridArrays(NamedTuple):
    """A grid as arrays for the device, a row a stop. Only the first `stops` rows count."""

    stops: np.int64 | jax.Array
    starts: Array  # of the first step that leads to the stop
    lengths: Array  # of each of those steps
    counts: Array
    marks: Array
    slots: Array


def grid_arrays(grid: Grid, dtype: DTypeLike, probe: bool = False, rows: int = 0) -> GridArrays:
    """The grid as arrays, padded to at least `rows` rows."""

    def padded(column: np.ndarray) -> np.ndarray:
        return np.resize(column, (max(rows, len(column)), *column.shape[1:]))

    starts, lengths = grid.first_steps()
    return GridArrays(
        stops=np.int64(len(grid.stops)),
        starts=padded(starts.astype(dtype)),
        lengths=padded(lengths.astype(dtype)),
        counts=padded(grid.counts),
        marks=padded(stop_marks(grid, probe).astype(dtype)),
        slots=padded(slots_of(grid)),
    )


def integrate(
    spec: KernelSpec, program: Program[Carry], unroll: int, slots: int, varied: Array, fixed: Array, grid: GridArrays
) -> tuple[jax.Array, jax.Array]:
    """Outputs [output, member] and paths [slot, saved value, member]. The carry is an array a compartment."""
    members = varied.shape[1]
    values = dict(zip(spec.varied, varied, strict=True)) | dict(zip(spec.fixed, fixed, strict=True))
    values |= spec.system.finished(values, moving=(*spec.varied, *spec.by))
    own = {name: name in spec.varied for name in values}
    mapped = functools.partial(map_last if spec.strata and not spec.adaptive else _map, size=members)
    step = jax.jit(mapped(program.step, (own, True, False, False)))
    stop = mapped(program.stop, (own, True, False))

    def steps(carry: Carry, start: Array, length: Array, first: Array | int, rounds: Array, size: int) -> Carry:
        """Rounds of `size` steps, from the step `first` of a stretch."""

        def one_round(index: jax.Array, carry: Carry) -> Carry:
            for offset in range(size):
                taken = first + index * size + offset
                carry = step(values, carry, start + taken.astype(start.dtype) * length, length)
            return carry

        return jax.lax.fori_loop(0, rounds, one_round, carry)

    def to_stop(index: jax.Array, so_far: tuple[Carry, jax.Array]) -> tuple[Carry, jax.Array]:
        carry, paths = so_far
        start, length, count = grid.starts[index], grid.lengths[index], grid.counts[index]
        carry = steps(carry, start, length, first=0, rounds=count // unroll, size=unroll)
        if unroll > 1:
            carry = steps(carry, start, length, first=count - count % unroll, rounds=count % unroll, size=1)
        carry, saved = stop(values, carry, grid.marks[index])
        paths = jax.lax.dynamic_update_index_in_dim(paths, _rows(saved, members), grid.slots[index], 0)
        return carry, paths

    carry = mapped(program.start, (own,))(values)
    paths = jnp.zeros((slots, spec.saved_count, members), spec.dtype)
    carry, paths = jax.lax.fori_loop(0, grid.stops, to_stop, (carry, paths))
    outputs = mapped(program.finish, (own, True))(values, carry)
    return _rows(outputs, members), paths


def _map(function: Callable[..., Any], mapped: tuple[object, ...], size: int) -> Callable[..., Any]:
    """As `map_last`, by JAX's own rules."""
    return jax.vmap(function, jax.tree.map(lambda flag: -1 if flag else None, mapped), -1, axis_size=size)


def _rows(values: list[jax.Array], members: int) -> jax.Array:
    return jnp.concatenate([value.reshape(-1, members) for value in jax.tree.leaves(values)])


def _join_batches(batches: list[Batch]) -> Batch:
    outputs, paths, sums = zip(*batches, strict=True)
    return Batch(np.concatenate(outputs, -1), np.concatenate(paths, -1), np.sum(sums, axis=0))


class XlaKernel:
    """Runs tiles of `width` members, so that one compilation serves any number of them.

    A grid is padded to a power of two of rows, and to `fewest_rows`, so that one compilation serves many grids too.
    """

    name = "xla"

    def __init__(
        self, spec: KernelSpec, program: Program[Carry], width: int, device: jax.Device, fewest_rows: int
    ) -> None:
        self.width = width
        self._spec = spec
        self._device = device
        self._fewest_rows = fewest_rows
        on_cpu = device.platform == "cpu"
        self._integrate = functools.partial(integrate, spec, program, 1 if on_cpu else GPU_UNROLL)
        options = {"xla_cpu_prefer_vector_width": 512} if on_cpu else None
        self._function = jax.jit(self._integrate, static_argnums=0, compiler_options=options)
        self._compiled = functools.cache(self._compile)

    def _compile(self, rows: int) -> jax.stages.Compiled:
        spec = self._spec
        varied = np.zeros((len(spec.varied), self.width), spec.dtype)
        fixed = np.zeros(len(spec.fixed), spec.dtype)
        grid = grid_arrays(time_zero_grid(spec.event_count), spec.dtype, rows=rows)
        with jax.enable_x64(True):
            arguments = jax.device_put((varied, fixed, grid), self._device)
            return self._function.lower(rows, *arguments).compile()

    def common(self, fixed: np.ndarray, grid: Grid) -> tuple[np.ndarray, GridArrays]:
        return fixed.astype(self._spec.dtype), grid_arrays(grid, self._spec.dtype)

    def traced(self, times: int, varied: jax.Array, common: tuple[Array, GridArrays]) -> tuple[jax.Array, jax.Array]:
        outputs, paths = self._integrate(times + 1, varied, *common)
        return outputs, paths[:times]

    def bind(self, fixed: np.ndarray, grid: Grid, probe: bool = False) -> BoundKernel:
        dtype = self._spec.dtype
        times = len(grid.saved)
        rows = max(self._fewest_rows, 1 << len(grid.stops).bit_length())
        function = self._compiled(rows)
        with jax.enable_x64(True):
            shared = jax.device_put((fixed.astype(dtype), grid_arrays(grid, dtype, probe, rows)), self._device)

        def run_tile(varied: np.ndarray, keep: bool, centre: np.ndarray | None) -> Batch:
            members = varied.shape[1]
            filled_with_last = np.minimum(np.arange(self.width), members - 1)
            tile = varied[:, filled_with_last].astype(dtype)
            with jax.enable_x64(True):
                outputs, paths = (np.asarray(array)[..., :members] for array in function(tile, *shared))
            return batch_of(outputs, paths[:times], keep, centre)

        def run(varied: np.ndarray, keep: bool = False, centre: np.ndarray | None = None) -> Batch:
            firsts = range(0, varied.shape[1], self.width)
            return _join_batches([run_tile(varied[:, first : first + self.width], keep, centre) for first in firsts])

        return run
