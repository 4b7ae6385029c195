"""Running chunks on this machine: on the CPU's threads, or on its accelerators.

An accelerator samples, solves and summarises many blocks in one call of `device_blocks`. `Accelerators` makes calls of
a size that fits in memory, and runs again the members that are not valid, which means that their status is not OK.
"""

import contextlib
import functools
import itertools
import queue
from collections.abc import Callable, Generator, Iterator, Sequence
from typing import Any, NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np

from jaxpolio.engine.batches import with_functions
from jaxpolio.engine.error_control import Solver
from jaxpolio.engine.kernel import OUTCOMES, STATUS, Batch, Common, DeviceKernel, batch_of, centred_sums
from jaxpolio.engine.kernel_choice import devices_of
from jaxpolio.ensembles.plan import (
    BLOCKS_IN_CHUNK,
    BlockResult,
    Plan,
    band_sketch,
    merge_blocks,
    run_block,
    summarise_batch,
    with_random_keys,
)
from jaxpolio.ensembles.summaries import (
    BAND_CAPACITY,
    OUTCOME_CAPACITY,
    Sketch,
    Summary,
    compaction_offset,
    compaction_stride,
)
from jaxpolio.numerics.arrays import Array
from jaxpolio.sampling.sources import SampledSource, TableSource
from jaxpolio.schemes.step import OK
from jaxpolio.support.errors import ComputationError
from jaxpolio.support.progress import Stopwatch
from jaxpolio.support.threads import thread_map

MAX_BLOCKS = 128  # in one call
ASSUMED_MEMORY = 1e9  # bytes, of a device that does not say


def run_local_chunks(
    plan: Plan, solver: Solver, chunks: Sequence[int], rows: bool, threads: int | None, stopwatch: Stopwatch
) -> Generator[BlockResult, None, None]:
    """Yield the results of these chunks in order, with their members' rows if `rows`."""
    indices = (index for chunk in chunks for index in plan.blocks_of(chunk))
    if plan.platform:
        accelerators = Accelerators(plan, solver, list(indices))
        with stopwatch.compiling():
            accelerators.compile()
        run = functools.partial(accelerators.run, rows=rows)
        results = thread_map(run, accelerators.calls, solver.cancelled, len(accelerators.devices))
    else:
        results = thread_map(lambda index: [run_block(plan, solver, index, rows)], indices, solver.cancelled, threads)
    with contextlib.closing(results):
        blocks = itertools.chain.from_iterable(results)
        for chunk in chunks:
            yield merge_blocks(itertools.islice(blocks, len(plan.blocks_of(chunk))), chunk)


class BlockStatistics(NamedTuple):
    """The outcomes or the bands of each block in a call."""

    sums: Array  # [kind of sum, row, block]
    sketch: Array | None  # [row, block, item]


class DeviceSummaries(NamedTuple):
    """What is small enough to leave the device after every call."""

    valid: Array  # [block]: the number of valid members
    outcomes: BlockStatistics
    bands: BlockStatistics


class DeviceMembers(NamedTuple):
    """The kernel's inputs and outputs, each [row, block, member]."""

    varied: Array
    outputs: Array


class DeviceArguments(NamedTuple):
    indices: Array  # of the blocks
    offsets: Array  # [(outcomes, bands), block]: the first item that each sketch keeps
    table: Array | None  # the blocks' values, where they are listed and not drawn


def _sketch_strides(plan: Plan) -> tuple[int, int]:
    """Return the stride at which a device thins a block's sorted outcomes, and that for its sorted paths."""
    chunk, block = (min(plan.members, size) for size in (BLOCKS_IN_CHUNK * plan.block, plan.block))
    return compaction_stride(chunk, OUTCOME_CAPACITY), compaction_stride(block, BAND_CAPACITY)


def device_blocks(
    plan: Plan, kernel: DeviceKernel[Common], banded: bool, arguments: DeviceArguments, common: Common
) -> tuple[DeviceSummaries, DeviceMembers]:
    """Sample, solve and summarise some blocks, as one function for `jax.jit`.

    The paths are sketched for the bands' quantiles only if `banded`. `common` has the kernel's grid and fixed values.
    """
    spec, times = plan.spec, len(plan.tuning.grid.saved)
    firsts = arguments.indices * plan.block
    varied = _kernel_inputs(plan, firsts, arguments.table)
    flat = varied.reshape(len(varied), firsts.size * plan.block)
    outputs, paths = kernel.traced(times, flat.astype(spec.dtype), common)
    outputs = with_functions(spec, plan.tuning.fixed, flat, outputs) if spec.strata else outputs
    outputs, paths = (each.reshape(-1, *varied.shape[1:]) for each in (outputs, paths))
    exists = firsts[:, None] + jnp.arange(plan.block) < plan.members
    valid = (outputs[STATUS] == OK) & exists

    def sums(rows: jax.Array, counted: jax.Array, centre: np.ndarray) -> jax.Array:
        return jax.vmap(functools.partial(centred_sums, jnp), (1, 1, None), 2)(rows, counted, centre)

    def sketch(rows: jax.Array, stride: int, offsets: Array) -> jax.Array:
        places = offsets[None, :, None] + stride * jnp.arange(plan.block // stride)
        return jnp.take_along_axis(jnp.sort(jnp.where(valid, rows, jnp.nan), stable=False), places, axis=2)

    outcomes, (outcome_stride, band_stride) = outputs[OUTCOMES], _sketch_strides(plan)
    counted = valid & jnp.isfinite(outcomes)
    counts = jnp.stack([counted.sum(axis=2), (valid & (outcomes > 1)).sum(axis=2)])
    summaries = DeviceSummaries(
        valid=valid.sum(axis=1),
        outcomes=BlockStatistics(
            jnp.concatenate([sums(outcomes, counted, plan.outcome_centre), counts]),
            sketch(outcomes, outcome_stride, arguments.offsets[0]),
        ),
        bands=BlockStatistics(
            sums(paths, valid[None], plan.band_centre),
            sketch(paths, band_stride, arguments.offsets[1]) if banded else None,
        ),
    )
    return summaries, DeviceMembers(varied, outputs)


def _kernel_inputs(plan: Plan, firsts: Array, table: Array | None) -> jax.Array:
    """Return the inputs [input, block, member] of the blocks that begin with the members `firsts`."""
    varied = table
    if isinstance(source := plan.source, SampledSource):
        varied = jax.vmap(lambda first: source.draw(jnp, first, plan.block), out_axes=1)(firsts)
    with_keys = functools.partial(with_random_keys, jnp, plan.spec, plan.seed)
    return jax.vmap(with_keys, (0, 1), 1)(firsts, jnp.asarray(varied))


def device_arguments(plan: Plan, indices: Sequence[int]) -> DeviceArguments:
    """Build on the host the arguments of `device_blocks` for the blocks with these numbers."""
    offsets = np.array([[compaction_offset(stride, index) for index in indices] for stride in _sketch_strides(plan)])
    table = None
    if isinstance(plan.source, TableSource):
        members = np.array(indices)[:, None] * plan.block + np.arange(plan.block)
        table = plan.source.values.take(members, 1, mode="clip")
    return DeviceArguments(np.array(indices), offsets, table)


class _FetchedBlock(NamedTuple):
    """A block whose members were copied from the device, before any has run again."""

    number: int
    summary: Summary  # of the members that were valid
    varied: np.ndarray
    outputs: np.ndarray

    @property
    def invalid(self) -> np.ndarray:
        return np.flatnonzero(self.outputs[STATUS] != OK)


def _compile(plan: Plan, kernel: DeviceKernel[Any], device: jax.Device, size: int, banded: bool) -> jax.stages.Compiled:
    arguments = device_arguments(plan, range(size)), kernel.common(plan.tuning.fixed, plan.tuning.grid)
    with jax.enable_x64(True):
        program = jax.jit(functools.partial(device_blocks, plan, kernel, banded))
        return program.lower(*jax.device_put(arguments, device)).compile()


@functools.lru_cache(maxsize=2)
def _program_cache(plan: Plan, kernel: DeviceKernel[Any]) -> Callable[[jax.Device, int, bool], jax.stages.Compiled]:
    """Return a cached compiler of the plan's programs, since a cluster's worker runs a plan chunk by chunk."""
    return functools.cache(functools.partial(_compile, plan, kernel))


def _is_out_of_memory(error: Exception) -> bool:
    """JAX raises its own error in a function's first call, and a ValueError in later ones."""
    return isinstance(error, jax.errors.JaxRuntimeError | ValueError) and "RESOURCE_EXHAUSTED" in str(error)


def _summary_of(plan: Plan, summaries: DeviceSummaries, index: int, place: int) -> Summary:
    """Extract the summary of the valid members of block `index`, which had this `place` in the call."""
    valid = int(summaries.valid[place])

    def sketch(items: Array | None, stride: int) -> Sketch:
        count = len(range(compaction_offset(stride, index), valid, stride))
        return {} if items is None else {stride: np.asarray(items)[:, place, :count]}

    outcome_stride, band_stride = _sketch_strides(plan)
    return Summary(
        statuses=np.array([valid, 0, 0, 0]),
        outcome_sums=np.asarray(summaries.outcomes.sums)[..., place],
        band_sums=np.asarray(summaries.bands.sums)[..., place],
        outcomes=sketch(summaries.outcomes.sketch, outcome_stride),
        bands=sketch(summaries.bands.sketch, band_stride) if _in_band_sample(plan, index) else {},
    )


def _in_band_sample(plan: Plan, index: int) -> bool:
    return index * plan.block < plan.band_sample


class Accelerators:
    """Every local device of the plan's platform, each running as many of the `blocks` at once as its memory holds."""

    def __init__(self, plan: Plan, solver: Solver, blocks: Sequence[int]) -> None:
        self._plan, self._solver = plan, solver
        kernel = cast(DeviceKernel[Any], solver.kernel)
        self._program, common = _program_cache(plan, kernel), kernel.common(plan.tuning.fixed, plan.tuning.grid)
        self._common_on = functools.cache(lambda device: jax.device_put(common, device))
        self.devices = devices_of(plan.platform)
        self._idle: queue.SimpleQueue[jax.Device] = queue.SimpleQueue()
        for device in self.devices:
            self._idle.put(device)
        memory = min((device.memory_stats() or {}).get("bytes_limit", ASSUMED_MEMORY) for device in self.devices)
        # The paths, their masked copy and the sort's own, with room to spare.
        block_bytes = 8 * plan.block * (6 * plan.band_centre.size + 6 * plan.outcome_centre.size + 200)
        most = min(memory // block_bytes, MAX_BLOCKS, -(-len(blocks) // len(self.devices)))
        self.size = max(int(most), 1)
        self.calls = [blocks[first : first + self.size] for first in range(0, len(blocks), self.size)]

    def compile(self) -> None:
        """Compile ahead of the calls, so that compiling is not counted in their time."""
        for device, banded in itertools.product(
            self.devices, {_in_band_sample(self._plan, call[0]) for call in self.calls}
        ):
            try:
                self._program(device, self.size, banded)
            except Exception as error:
                if not _is_out_of_memory(error):  # which `run` meets again, and cures
                    raise

    def run(self, indices: Sequence[int], rows: bool) -> list[BlockResult]:
        """Run these blocks on the next idle device, and halve the size of calls whenever memory runs out."""
        device = self._idle.get()
        try:
            results: list[BlockResult] = []
            while len(results) < len(indices):
                size = self.size
                try:
                    results += self._call(device, indices[len(results) :][:size], size, rows)
                except Exception as error:
                    if not _is_out_of_memory(error):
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
            program = self._program(device, size, _in_band_sample(plan, indices[0]))
            summaries, on_device = program(arguments, self._common_on(device))
            summaries = jax.device_get(summaries)
        # Members leave the device only if they are wanted, or if some must run again.
        members = functools.cache(lambda: jax.device_get(on_device))
        results, fetched = {}, []
        for place, index in enumerate(indices):
            count, summary = len(plan.members_of(index)), _summary_of(plan, summaries, index, place)
            if plan.members_of(index).start < plan.keep:
                results[index] = run_block(plan, self._solver, index, rows)
            elif summary.statuses[OK] == count and not rows:
                results[index] = BlockResult(summary, [], [])
            else:
                fetched.append(_FetchedBlock(index, summary, *(each[:, place, :count] for each in members())))
        for group in _group_for_rerun(fetched, plan.block):
            for block, again in zip(group, self._rerun_invalid(group), strict=True):
                results[block.number] = _merge_rerun(plan, block, again, rows)
        return [results[index] for index in indices]

    def _rerun_invalid(self, group: list[_FetchedBlock]) -> list[Batch | None]:
        """Solve each block's invalid members again, with error control. A block that has none gives None.

        They run together, since a call of a few takes as long as one of thousands.
        """
        parts = [block.varied[:, block.invalid] for block in group]
        ends = np.cumsum([part.shape[1] for part in parts])
        if not ends[-1]:
            return [None] * len(group)
        whole = self._solver(np.hstack(parts), keep=True)
        outputs, paths = (np.split(each, ends[:-1], axis=-1) for each in (whole.outputs, whole.paths))
        pairs, centre = zip(outputs, paths, strict=True), self._plan.band_centre
        return [batch_of(own, path, True, centre) if own.size else None for own, path in pairs]


def _group_for_rerun(blocks: list[_FetchedBlock], most: int) -> Iterator[list[_FetchedBlock]]:
    """Split the blocks, in order, into groups with at most `most` invalid members."""
    group: list[_FetchedBlock] = []
    invalid = 0
    for block in blocks:
        if invalid + block.invalid.size > most:
            yield group
            group, invalid = [], 0
        group.append(block)
        invalid += block.invalid.size
    if group:
        yield group


def _merge_rerun(plan: Plan, block: _FetchedBlock, again: Batch | None, rows: bool) -> BlockResult:
    """Complete a block's summary and rows with the members that ran `again`."""
    summary, outputs = block.summary, block.outputs.copy()
    if again is not None:
        outputs[:, block.invalid] = again.outputs
        bands = band_sketch(again, block.number) if _in_band_sample(plan, block.number) else {}
        summary = summary.merge(summarise_batch(plan, block.varied, again, bands, rows=False).summary, block.number)
    values = block.varied[: len(plan.source.names)]
    return BlockResult(summary, [np.vstack([values, outputs[OUTCOMES], outputs[STATUS]])] if rows else [], [])
