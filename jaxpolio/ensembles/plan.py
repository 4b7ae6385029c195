"""A plan says what member i is and how it runs. Blocks and chunks of members follow from it alone."""

import dataclasses
import math
import secrets
import warnings
from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np

from jaxpolio.core.status import OK, STATUSES
from jaxpolio.engine.error_control import Solver, Tuning
from jaxpolio.engine.program import OUTCOMES, STATUS, Batch, KernelSpec, centred_sums
from jaxpolio.engine.whole_people import member_keys
from jaxpolio.ensembles.summaries import (
    BAND_CAPACITY,
    OUTCOME_CAPACITY,
    Sketch,
    Summary,
    compacted,
    joined,
    offset_for,
    stride_for,
)
from jaxpolio.sampling.points import LARGEST_BLOCK
from jaxpolio.sampling.sources import Listed, Sampled

BLOCKS_IN_CHUNK = 16
# Sampled members come in no order, so the first so many of them fix a quantile to 0.1 percentile points (one
# standard error for random points; Sobol points do better). Sorting more would take longer than solving them.
BAND_SAMPLE = 2**18


@dataclasses.dataclass(frozen=True, eq=False)
class Plan:
    spec: KernelSpec
    kernel: str
    platform: str | None  # of the devices that sample, step and summarise; None where the host does
    tuning: Tuning
    source: Sampled | Listed
    members: int
    seed: int
    keep: int
    block: int
    band_sample: int
    band_centre: np.ndarray
    outcome_centre: np.ndarray
    token: str = dataclasses.field(default_factory=lambda: secrets.token_hex(8))

    @property
    def blocks(self) -> int:
        return -(-self.members // self.block)

    @property
    def chunks(self) -> int:
        return -(-self.blocks // BLOCKS_IN_CHUNK)

    def blocks_of(self, chunk: int) -> range:
        return range(chunk * BLOCKS_IN_CHUNK, min((chunk + 1) * BLOCKS_IN_CHUNK, self.blocks))


def keyed(xp: Any, spec: KernelSpec, seed: int, first: Any, varied: Any) -> Any:
    """The kernel's input for the members from `first`: their values and, if they are stochastic, their keys."""
    return xp.vstack([varied, member_keys(xp, seed, first + xp.arange(varied.shape[1]))]) if spec.stochastic else varied


def make_plan(
    solver: Solver, pilot: Batch, source: Sampled | Listed, members: int, seed: int, keep: int, platform: str | None
) -> Plan:
    sound = pilot.outputs[STATUS] == OK

    def centre(values: np.ndarray) -> np.ndarray:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", RuntimeWarning)  # rows with no number at all
            median = np.nanmedian if np.isnan(values[:, sound]).any() else np.median
            return np.nan_to_num(median(values[:, sound].astype(float), axis=1), posinf=0, neginf=0)

    sample = members if isinstance(source, Listed) else math.ceil(BAND_SAMPLE / max(sound.mean(), 1e-6))
    centres = centre(pilot.paths.reshape(-1, len(sound))), centre(pilot.outputs[OUTCOMES])
    spec, kernel, tuning = solver.spec, solver.kernel.name, solver.tuning
    return Plan(
        spec, kernel, platform, tuning, source, members, seed, keep, solver.block_size(LARGEST_BLOCK), sample, *centres
    )


class Members(NamedTuple):
    """A block or a chunk of members."""

    summary: Summary
    rows: list[np.ndarray]  # for each block, [(varied values, outcomes, status), member]
    paths: list[np.ndarray]  # for each block with members to keep, [time, compartment, member]


def run_block(plan: Plan, solver: Solver, index: int, rows: bool) -> Members:
    first = index * plan.block
    varied = plan.source.draw(np, first, min(plan.block, plan.members - first))
    batch = solver(
        keyed(np, plan.spec, plan.seed, first, varied), first < max(plan.band_sample, plan.keep), plan.band_centre
    )
    paths = [batch.paths[..., : plan.keep - first].copy()] if first < plan.keep else []
    bands = band_sketch(batch, index) if first < plan.band_sample else {}
    return block_part(plan, varied, batch, bands, rows)._replace(paths=paths)


def band_sketch(batch: Batch, salt: int) -> Sketch:
    """The paths are sorted in place, with the failed members last."""
    failed, paths = batch.outputs[STATUS] != OK, batch.paths
    count = len(failed) - int(failed.sum())
    paths[..., failed] = np.inf
    paths.sort(axis=-1)
    stride = stride_for(count, BAND_CAPACITY)
    kept = paths[..., offset_for(stride, salt) : count : stride]
    return {stride: kept.reshape(paths.shape[0] * paths.shape[1], kept.shape[-1]).copy()}


def block_part(plan: Plan, varied: np.ndarray, batch: Batch, bands: Sketch, rows: bool) -> Members:
    status, outcomes = batch.outputs[STATUS], batch.outputs[OUTCOMES]
    sound = outcomes if not status.any() else outcomes[:, status == OK]
    finite = np.isfinite(sound)
    counts = np.count_nonzero(finite, axis=1), np.count_nonzero(sound > 1, axis=1)
    sums = np.vstack([centred_sums(np, sound, finite, plan.outcome_centre), *counts])
    statuses = np.array([np.count_nonzero(status == code) for code in range(len(STATUSES))])
    table = [np.vstack([varied, outcomes, status])] if rows else []
    return Members(Summary(statuses, sums, batch.sums, {1: sound}, bands), table, [])


def chunk_part(blocks: Iterable[Members], chunk: int) -> Members:
    """Blocks merge in their order, so that the result is the same however they were run."""
    total: Any = None
    outcomes: list[Sketch] = []
    rows: list[np.ndarray] = []
    paths: list[np.ndarray] = []
    for place, part in enumerate(blocks):
        bare = part.summary._replace(outcomes={})
        total = bare if total is None else total.plus(bare, chunk * BLOCKS_IN_CHUNK + place)
        outcomes, rows, paths = [*outcomes, part.summary.outcomes], rows + part.rows, paths + part.paths
    # One large sort loses less, and costs less, than one for each block.
    return Members(total._replace(outcomes=compacted(joined(outcomes), OUTCOME_CAPACITY, chunk)), rows, paths)
