"""Many blocks at once on each accelerator, which samples, steps and summarises them."""

import functools
import queue
from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxpolio.core.numeric import Array
from jaxpolio.core.status import OK
from jaxpolio.engine.build import program_of
from jaxpolio.engine.error_control import Solver
from jaxpolio.engine.kernel import OUTCOMES, STATUS, centred_sums
from jaxpolio.engine.xla import GPU_UNROLL, GridArrays, grid_arrays, integrate
from jaxpolio.ensembles.plan import BLOCKS_IN_CHUNK, BlockResult, Plan, band_sketch, block_result, keyed, run_block
from jaxpolio.ensembles.platforms import devices_of
from jaxpolio.ensembles.summaries import BAND_CAPACITY, OUTCOME_CAPACITY, Sketch, Summary, offset_for, stride_for
from jaxpolio.sampling.sources import Listed, Sampled
from jaxpolio.support.errors import ComputationError

MOST_BLOCKS = 128  # in one call
ASSUMED_MEMORY = 1e9  # bytes, of a device that does not say


class Summarised(NamedTuple):
    """The outcomes or the bands of each block in a call."""

    sums: Array  # [kind of sum, row, block]
    sketch: Array | None  # [row, block, item]


class DeviceSummaries(NamedTuple):
    """What is small enough to leave the device after every call."""

    sound: Array  # [block]: the number of sound members
    outcomes: Summarised
    bands: Summarised


class DeviceMembers(NamedTuple):
    """Each is [row, block, member]."""

    varied: Array
    outputs: Array


class DeviceArguments(NamedTuple):
    indices: Array  # of the blocks
    offsets: Array  # [(outcomes, bands), block]: the first item that each sketch keeps
    table: Array | None  # the blocks' values, where they are listed and not drawn
    fixed: Array
    grid: GridArrays


def _strides(plan: Plan) -> tuple[int, int]:
    chunk, block = (min(plan.members, size) for size in (BLOCKS_IN_CHUNK * plan.block, plan.block))
    return stride_for(chunk, OUTCOME_CAPACITY), stride_for(block, BAND_CAPACITY)


def device_blocks(
    plan: Plan, unroll: int, banded: bool, arguments: DeviceArguments
) -> tuple[DeviceSummaries, DeviceMembers]:
    """Sample, step and summarise these blocks."""
    spec, times = plan.spec, len(plan.tuning.grid.saved)
    firsts = arguments.indices * plan.block
    varied = _inputs(plan, firsts, arguments.table)
    flat = varied.reshape(len(varied), -1).astype(spec.dtype)
    outputs, paths = integrate(spec, program_of(spec), unroll, times + 1, flat, arguments.fixed, arguments.grid)
    outputs, paths = (each.reshape(-1, *varied.shape[1:]) for each in (outputs, paths[:times]))
    exists = firsts[:, None] + jnp.arange(plan.block) < plan.members
    sound = (outputs[STATUS] == OK) & exists

    def summarise(rows: jax.Array, centre: np.ndarray, stride: int, offsets: Array, sketched: bool) -> Summarised:
        counted = sound & jnp.isfinite(rows)
        sums = jax.vmap(functools.partial(centred_sums, jnp), (1, 1, None), 2)(rows, counted, centre)
        counts = jnp.stack([counted.sum(axis=2), (sound & (rows > 1)).sum(axis=2)])
        places = offsets[None, :, None] + stride * jnp.arange(plan.block // stride)
        kept = jnp.take_along_axis(jnp.sort(jnp.where(sound, rows, jnp.nan)), places, axis=2) if sketched else None
        return Summarised(jnp.concatenate([sums, counts]), kept)

    outcome_stride, band_stride = _strides(plan)
    summaries = DeviceSummaries(
        sound=sound.sum(axis=1),
        outcomes=summarise(outputs[OUTCOMES], plan.outcome_centre, outcome_stride, arguments.offsets[0], True),
        bands=summarise(paths, plan.band_centre, band_stride, arguments.offsets[1], banded),
    )
    return summaries, DeviceMembers(varied, outputs)


def _inputs(plan: Plan, firsts: Array, table: Array | None) -> jax.Array:
    """[input, block, member], for the blocks that begin with these members."""
    varied = table
    if isinstance(source := plan.source, Sampled):
        varied = jax.vmap(lambda first: source.draw(jnp, first, plan.block), out_axes=1)(firsts)
    with_keys = functools.partial(keyed, jnp, plan.spec, plan.seed)
    return jax.vmap(with_keys, (0, 1), 1)(firsts, jnp.asarray(varied))


@functools.lru_cache(maxsize=2)
def _compiled(plan: Plan) -> Callable[[bool, DeviceArguments], tuple[DeviceSummaries, DeviceMembers]]:
    unroll = GPU_UNROLL if plan.platform == "gpu" else 1
    return jax.jit(functools.partial(device_blocks, plan, unroll), static_argnums=0)


def device_arguments(plan: Plan, indices: Sequence[int]) -> DeviceArguments:
    offsets = np.array([[offset_for(stride, index) for index in indices] for stride in _strides(plan)])
    table, dtype = None, plan.spec.dtype
    if isinstance(plan.source, Listed):
        members = np.array(indices)[:, None] * plan.block + np.arange(plan.block)
        table = plan.source.values.take(members, 1, mode="clip")
    fixed, grid = plan.tuning.fixed.astype(dtype), grid_arrays(plan.tuning.grid, dtype)
    return DeviceArguments(np.array(indices), offsets, table, fixed, grid)


def _summary_of(plan: Plan, summaries: DeviceSummaries, index: int, place: int) -> Summary:
    """Of the members that the device found sound, in block `index`, which had this place in the call."""
    sound = int(summaries.sound[place])

    def sketch(items: Array | None, stride: int) -> Sketch:
        count = len(range(offset_for(stride, index), sound, stride))
        return {} if items is None else {stride: np.asarray(items)[:, place, :count]}

    outcome_stride, band_stride = _strides(plan)
    return Summary(
        statuses=np.array([sound, 0, 0, 0]),
        outcome_sums=np.asarray(summaries.outcomes.sums)[..., place],
        band_sums=np.asarray(summaries.bands.sums)[:2, :, place],
        outcomes=sketch(summaries.outcomes.sketch, outcome_stride),
        bands=sketch(summaries.bands.sketch, band_stride) if _is_banded(plan, index) else {},
    )


def _is_banded(plan: Plan, index: int) -> bool:
    return index * plan.block < plan.band_sample


class Accelerators:
    """Every local device of the plan's platform, each running as many blocks at once as its memory holds."""

    def __init__(self, plan: Plan, solver: Solver) -> None:
        self._plan, self._solver = plan, solver
        self.devices = devices_of(plan.platform)
        self._idle: queue.SimpleQueue[jax.Device] = queue.SimpleQueue()
        for device in self.devices:
            self._idle.put(device)
        memory = min((device.memory_stats() or {}).get("bytes_limit", ASSUMED_MEMORY) for device in self.devices)
        # The paths, their masked copy and the sort's own, with room to spare.
        block_bytes = 8 * plan.block * (6 * plan.band_centre.size + 6 * plan.outcome_centre.size + 200)
        most = min(memory // block_bytes, MOST_BLOCKS, -(-plan.blocks // len(self.devices)))
        self.size = max(int(most), 1)

    def run(self, indices: Sequence[int], rows: bool) -> list[BlockResult]:
        device = self._idle.get()
        try:
            results: list[BlockResult] = []
            while len(results) < len(indices):
                size = self.size
                try:
                    results += self._call(device, indices[len(results) :][:size], size, rows)
                except jax.errors.JaxRuntimeError as error:
                    if "RESOURCE_EXHAUSTED" not in str(error):
                        raise
                    if size == 1:
                        raise ComputationError(
                            f"{device} has too little memory for one block. Give a larger --every."
                        ) from error
                    self.size = min(self.size, size // 2)
            return results
        finally:
            self._idle.put(device)

    def _call(self, device: jax.Device, indices: Sequence[int], size: int, rows: bool) -> list[BlockResult]:
        plan = self._plan
        padded = np.resize(indices, size).tolist()  # so that one shape compiles
        with jax.enable_x64(True):
            arguments = jax.device_put(device_arguments(plan, padded), device)
            summaries, on_device = _compiled(plan)(_is_banded(plan, indices[0]), arguments)
            summaries = jax.device_get(summaries)
        # Members leave the device only if they are wanted, or if some must run again.
        members = functools.cache(lambda: jax.device_get(on_device))
        return [self._result(index, place, summaries, members, rows) for place, index in enumerate(indices)]

    def _result(
        self, index: int, place: int, summaries: DeviceSummaries, members: Callable[[], DeviceMembers], rows: bool
    ) -> BlockResult:
        plan = self._plan
        if plan.members_of(index).start < plan.keep:
            return run_block(plan, self._solver, index, rows)
        count, summary = len(plan.members_of(index)), _summary_of(plan, summaries, index, place)
        if summary.statuses[OK] == count and not rows:
            return BlockResult(summary, [], [])
        varied, outputs = (np.array(each[:, place, :count]) for each in members())
        if (again := np.flatnonzero(outputs[STATUS] != OK)).size:
            banded = _is_banded(plan, index)
            batch = self._solver(varied[:, again], banded, plan.band_centre)
            outputs[:, again] = batch.outputs
            bands = band_sketch(batch, index) if banded else {}
            summary = summary.plus(block_result(plan, varied, batch, bands, rows=False).summary, index)
        values = varied[: len(plan.source.names)]
        return BlockResult(summary, [np.vstack([values, outputs[OUTCOMES], outputs[STATUS]])] if rows else [], [])
