"""Where blocks run: on the host's threads, or many at once on each accelerator, with sampling and summaries."""

import contextlib
import functools
import itertools
import queue
from collections.abc import Generator, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxpolio.core.status import OK
from jaxpolio.engine.build import CPU_TILE, build_kernel, program_of
from jaxpolio.engine.error_control import Solver
from jaxpolio.engine.program import OUTCOMES, STATUS, Kernel, KernelSpec, centred_sums
from jaxpolio.engine.xla import GPU_UNROLL, grid_arrays, integrate
from jaxpolio.ensembles.plan import (
    BLOCKS_IN_CHUNK,
    Members,
    Plan,
    band_sketch,
    block_part,
    chunk_part,
    keyed,
    run_block,
)
from jaxpolio.ensembles.summaries import BAND_CAPACITY, OUTCOME_CAPACITY, Summary, offset_for, stride_for
from jaxpolio.sampling.sources import Listed
from jaxpolio.support.errors import ComputationError, InputError, choose
from jaxpolio.support.threads import threaded

MOST_BLOCKS, ASSUMED_MEMORY, GPU_TILE = 128, 1e9, 1024  # blocks in one call; bytes of a device that does not say


def choose_platform(device: str, kernel: str, remote: bool = False) -> str | None:
    """The platform whose devices do all the work, or None for the host's threads. `remote` ones are not looked for."""
    if choose("device", device, ("auto", "cpu", "gpu")) == "auto":
        device = "gpu" if kernel != "native" and not remote and jax.default_backend() == "gpu" else "cpu"
    if device == "cpu":
        return "cpu" if kernel == "xla" and not remote and jax.local_device_count("cpu") > 1 else None
    if kernel == "native":
        raise InputError("The native kernel runs on the CPU alone. Leave out --kernel, or --device gpu.")
    if not remote:
        _devices("gpu")
    return "gpu"


def _devices(platform: str | None) -> list[Any]:
    try:
        return list(jax.local_devices(backend=platform))
    except RuntimeError as error:
        raise InputError(
            "device is gpu, but JAX finds no GPU. On a machine with an NVIDIA card, install the `cuda` extra: "
            "pip install '.[cuda]'. Otherwise use --device cpu."
        ) from error


def kernel_for(spec: KernelSpec, kernel: str, platform: str | None) -> tuple[Kernel, str]:
    """On an accelerator, this kernel runs only the pilot and the members that need finer steps."""
    device = _devices(platform)[0] if platform else None
    return build_kernel(spec, kernel, device, GPU_TILE if platform == "gpu" else CPU_TILE)


def _strides(plan: Plan) -> tuple[int, int]:
    chunk, block = (min(plan.members, size) for size in (BLOCKS_IN_CHUNK * plan.block, plan.block))
    return stride_for(chunk, OUTCOME_CAPACITY), stride_for(block, BAND_CAPACITY)


def device_blocks(
    plan: Plan, unroll: int, banded: bool, indices: Any, offsets: Any, table: Any, fixed: Any, grid: Any
) -> Any:
    """Sample, step and summarise these blocks. Every result has an axis for the block, before that of the members."""
    spec, firsts, times = plan.spec, indices * plan.block, len(plan.tuning.grid.saved)
    varied = (
        jax.vmap(lambda first: plan.source.draw(jnp, first, plan.block), out_axes=1)(firsts) if table is None else table
    )
    varied = jax.vmap(functools.partial(keyed, jnp, spec, plan.seed), (0, 1), 1)(firsts, varied)
    flat = varied.reshape(len(varied), -1).astype(spec.dtype)
    outputs, paths = integrate(spec, program_of(spec), unroll, times + 1, flat, fixed, grid)
    outputs, paths = (each.reshape(-1, *varied.shape[1:]) for each in (outputs, paths[:times]))
    sound = (outputs[STATUS] == OK) & (firsts[:, None] + jnp.arange(plan.block) < plan.members)

    def summarise(rows: Any, centre: np.ndarray, stride: int, offsets: Any, sketched: bool) -> Any:
        counted = sound & jnp.isfinite(rows)
        sums = jax.vmap(functools.partial(centred_sums, jnp), (1, 1, None), 2)(rows, counted, centre)
        counts = jnp.stack([counted.sum(axis=2), (sound & (rows > 1)).sum(axis=2)])
        places = offsets[None, :, None] + stride * jnp.arange(plan.block // stride)
        kept = jnp.take_along_axis(jnp.sort(jnp.where(sound, rows, jnp.nan)), places, axis=2) if sketched else None
        return jnp.concatenate([sums, counts]), kept

    outcome_stride, band_stride = _strides(plan)
    return {
        "sound": sound.sum(axis=1),
        "outcomes": summarise(outputs[OUTCOMES], plan.outcome_centre, outcome_stride, offsets[0], True),
        "bands": summarise(paths, plan.band_centre, band_stride, offsets[1], banded),
    }, (varied, outputs)


@functools.lru_cache(maxsize=2)
def _compiled(plan: Plan) -> Any:
    return jax.jit(
        functools.partial(device_blocks, plan, GPU_UNROLL if plan.platform == "gpu" else 1), static_argnums=0
    )


def device_arguments(plan: Plan, indices: Sequence[int]) -> tuple[Any, ...]:
    offsets = np.array([[offset_for(stride, index) for index in indices] for stride in _strides(plan)])
    table, dtype = None, plan.spec.dtype
    if isinstance(plan.source, Listed):
        table = plan.source.values.take(np.array(indices)[:, None] * plan.block + np.arange(plan.block), 1, mode="clip")
    return np.array(indices), offsets, table, plan.tuning.fixed.astype(dtype), grid_arrays(plan.tuning.grid, dtype)


class Accelerators:
    """Every local device of the plan's platform, each running as many blocks at once as its memory holds."""

    def __init__(self, plan: Plan, solver: Solver) -> None:
        self._plan, self._solver, self.devices = plan, solver, _devices(plan.platform)
        self._idle: queue.SimpleQueue[Any] = queue.SimpleQueue()
        for device in self.devices:
            self._idle.put(device)
        memory = min((device.memory_stats() or {}).get("bytes_limit", ASSUMED_MEMORY) for device in self.devices)
        # The paths, their masked copy and the sort's own, with room to spare.
        block_bytes = 8 * plan.block * (6 * plan.band_centre.size + 6 * plan.outcome_centre.size + 200)
        most = min(memory // block_bytes, MOST_BLOCKS, -(-plan.blocks // len(self.devices)))
        self.size = max(int(most), 1)

    def run(self, indices: Sequence[int], rows: bool) -> list[Members]:
        device = self._idle.get()
        try:
            parts: list[Members] = []
            while len(parts) < len(indices):
                size = self.size
                try:
                    parts += self._call(device, indices[len(parts) :][:size], size, rows)
                except jax.errors.JaxRuntimeError as error:
                    if "RESOURCE_EXHAUSTED" not in str(error):
                        raise
                    if size == 1:
                        raise ComputationError(
                            f"{device} has too little memory for one block. Give a larger --every."
                        ) from error
                    self.size = min(self.size, size // 2)
            return parts
        finally:
            self._idle.put(device)

    def _call(self, device: Any, indices: Sequence[int], size: int, rows: bool) -> list[Members]:
        plan = self._plan
        with jax.enable_x64(True):
            arguments = jax.device_put(device_arguments(plan, list(np.resize(indices, size).tolist())), device)
            small, large = _compiled(plan)(indices[0] * plan.block < plan.band_sample, *arguments)
            small = jax.device_get(small)
        # Members leave the device only if they are wanted, or if some must run again.
        members = functools.cache(lambda: jax.device_get(large))
        return [self._part(index, place, small, members, rows) for place, index in enumerate(indices)]

    def _part(self, index: int, place: int, small: Any, members: Any, rows: bool) -> Members:
        plan, sound = self._plan, int(small["sound"][place])
        first, count = index * plan.block, min(plan.block, plan.members - index * plan.block)
        if first < plan.keep:
            return run_block(plan, self._solver, index, rows)
        banded, names = first < plan.band_sample, ("outcomes", "bands")
        sketches = [
            {stride: small[name][1][:, place, : len(range(offset_for(stride, index), sound, stride))]} if wanted else {}
            for name, stride, wanted in zip(names, _strides(plan), (True, banded), strict=True)
        ]
        sums = small["outcomes"][0][..., place], small["bands"][0][:2, :, place]
        summary = Summary(np.array([sound, 0, 0, 0]), *sums, *sketches)
        if sound == count and not rows:
            return Members(summary, [], [])
        varied, outputs = (np.array(each[:, place, :count]) for each in members())
        if (again := np.flatnonzero(outputs[STATUS] != OK)).size:
            batch = self._solver(varied[:, again], banded, plan.band_centre)
            outputs[:, again] = batch.outputs
            summary = summary.plus(
                block_part(plan, varied, batch, band_sketch(batch, index) if banded else {}, False).summary, index
            )
        return Members(
            summary,
            [np.vstack([varied[: len(plan.source.names)], outputs[OUTCOMES], outputs[STATUS]])] if rows else [],
            [],
        )


def local_chunks(
    plan: Plan, solver: Solver, chunks: Sequence[int], rows: bool, threads: int | None
) -> Generator[Members, None, None]:
    """These chunks, in order, from this machine."""
    indices = (index for chunk in chunks for index in plan.blocks_of(chunk))
    if plan.platform:
        devices = Accelerators(plan, solver)
        groups = iter(lambda: list(itertools.islice(indices, devices.size)), [])
        results = threaded(lambda group: devices.run(group, rows), groups, solver.cancelled, len(devices.devices))
    else:
        results = threaded(lambda index: [run_block(plan, solver, index, rows)], indices, solver.cancelled, threads)
    with contextlib.closing(results):
        blocks = itertools.chain.from_iterable(results)
        for chunk in chunks:
            yield chunk_part(itertools.islice(blocks, len(plan.blocks_of(chunk))), chunk)
