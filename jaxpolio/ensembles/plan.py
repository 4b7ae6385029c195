"""An ensemble's plan, and the running and merging of its blocks.

A block is the members of one call of the kernel. A chunk is 16 blocks, and is one file and one task on a cluster.
"""

import dataclasses
import math
import secrets
import warnings
from collections.abc import Iterable
from typing import NamedTuple, TypeVar

import jax
import numpy as np

from jaxpolio.engine.error_control import Solver, Tuning
from jaxpolio.engine.kernel import OUTCOMES, STATUS, Batch, KernelSpec, centred_sums
from jaxpolio.engine.stochastic import member_keys
from jaxpolio.ensembles.summaries import (
    BAND_CAPACITY,
    OUTCOME_CAPACITY,
    Sketch,
    Summary,
    compaction_offset,
    compaction_stride,
    merge_sketches,
    sketch_size,
)
from jaxpolio.numerics.arrays import Array, Namespace
from jaxpolio.sampling.points import LARGEST_BLOCK
from jaxpolio.sampling.sources import MemberSource, TableSource
from jaxpolio.schemes.step import OK, STATUSES

BLOCKS_IN_CHUNK = 16
# Sampled members come in no order, so the first so many of them fix a quantile to 0.1 percentile points (one
# standard error for random points; Sobol points do better). Sorting more would take longer than solving them.
BAND_SAMPLE = 2**18
MAX_UNMERGED = 2**22  # values in the bands' sketches
ArrayT = TypeVar("ArrayT", np.ndarray, jax.Array)


@dataclasses.dataclass(frozen=True, eq=False)
class Plan:
    """All that decides what member i is and how it is solved. It is sent to a cluster's workers."""

    spec: KernelSpec
    kernel: str
    platform: str | None  # of the devices that sample, step and summarise; None where the host does
    tuning: Tuning
    source: MemberSource
    members: int
    seed: int
    keep: int  # the first so many members keep their trajectories
    block: int  # the number of members in each
    band_sample: int  # the first so many members give the bands' quantiles
    band_centre: np.ndarray  # sums are taken about these two, the pilot's medians, so that they lose no digits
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

    def members_of(self, block: int) -> range:
        return range(block * self.block, min((block + 1) * self.block, self.members))


def with_random_keys(xp: Namespace, spec: KernelSpec, seed: int, first: int | Array, varied: ArrayT) -> ArrayT:
    """Return the kernel's input for the members from `first`.

    That is their values [name, member], followed in a stochastic run by the rows of their random keys.
    """
    if not spec.stochastic:
        return varied
    keys = member_keys(xp, seed, first + xp.arange(varied.shape[1]))
    return xp.vstack([varied, keys])


def make_plan(
    solver: Solver, pilot: Batch, source: MemberSource, members: int, seed: int, keep: int, platform: str | None
) -> Plan:
    """Build the plan from a tuned solver and the results of the pilot."""
    valid = pilot.outputs[STATUS] == OK
    return Plan(
        spec=solver.spec,
        kernel=solver.kernel.name,
        platform=platform,
        tuning=solver.tuning,
        source=source,
        members=members,
        seed=seed,
        keep=keep,
        block=solver.block_size(LARGEST_BLOCK),
        band_sample=members if isinstance(source, TableSource) else math.ceil(BAND_SAMPLE / max(valid.mean(), 1e-6)),
        band_centre=_row_medians(pilot.paths.reshape(-1, len(valid))[:, valid]),
        outcome_centre=_row_medians(pilot.outputs[OUTCOMES][:, valid]),
    )


def _row_medians(values: np.ndarray) -> np.ndarray:
    """Each row's median, or 0 where it has none."""
    median = np.nanmedian if np.isnan(values).any() else np.median
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", RuntimeWarning)  # rows with no number at all
        return np.nan_to_num(median(values.astype(float), axis=1), posinf=0, neginf=0)


class BlockResult(NamedTuple):
    """The result of one block of members, or of several merged in their order."""

    summary: Summary
    rows: list[np.ndarray]  # for each block, [(varied values, outcomes, status), member]
    paths: list[np.ndarray]  # for each block with members to keep, [time, compartment, member]


def run_block(plan: Plan, solver: Solver, index: int, rows: bool) -> BlockResult:
    """Draw, solve and summarise one block, on the host. Each member's values and outcomes are kept if `rows`."""
    members = plan.members_of(index)
    first = members.start
    varied = plan.source.take(first, len(members))
    banded, kept = first < plan.band_sample, first < plan.keep
    batch = solver(with_random_keys(np, plan.spec, plan.seed, first, varied), banded or kept, plan.band_centre)
    paths = [batch.paths[..., : plan.keep - first].copy()] if kept else []
    bands = band_sketch(batch, index) if banded else {}
    return summarise_batch(plan, varied, batch, bands, rows)._replace(paths=paths)


def band_sketch(batch: Batch, salt: int) -> Sketch:
    """Return a quantile sketch of the valid members' paths. This sorts the paths in place, with the failed last."""
    failed, paths = batch.outputs[STATUS] != OK, batch.paths
    count = len(failed) - int(failed.sum())
    paths[..., failed] = np.inf
    paths.sort(axis=-1)
    stride = compaction_stride(count, BAND_CAPACITY)
    kept = paths[..., compaction_offset(stride, salt) : count : stride]
    return {stride: kept.reshape(paths.shape[0] * paths.shape[1], kept.shape[-1]).copy()}


def summarise_batch(plan: Plan, varied: np.ndarray, batch: Batch, bands: Sketch, rows: bool) -> BlockResult:
    """Summarise a batch's outcomes, and join them to the sketch `bands`. `varied` is [name, member]."""
    status, outcomes = batch.outputs[STATUS], batch.outputs[OUTCOMES]
    valid = outcomes if not status.any() else outcomes[:, status == OK]
    finite = np.isfinite(valid)
    counts = np.count_nonzero(finite, axis=1), np.count_nonzero(valid > 1, axis=1)
    sums = np.vstack([centred_sums(np, valid, finite, plan.outcome_centre), *counts])
    statuses = np.array([np.count_nonzero(status == code) for code in range(len(STATUSES))])
    table = [np.vstack([varied, outcomes, status])] if rows else []
    return BlockResult(Summary(statuses, sums, batch.sums, {1: valid}, bands), table, [])


def merge_blocks(blocks: Iterable[BlockResult], chunk: int) -> BlockResult:
    """Merge a chunk's blocks in their order, so that the result is the same however they were run."""
    total: Summary | None = None
    outcomes: list[Sketch] = []
    bands: list[Sketch] = []
    rows: list[np.ndarray] = []
    paths: list[np.ndarray] = []
    for index, block in enumerate(blocks, start=chunk * BLOCKS_IN_CHUNK):
        sums = block.summary._replace(outcomes={}, bands={})
        total = sums if total is None else total.merge(sums, index)
        outcomes.append(block.summary.outcomes)
        bands.append(block.summary.bands)
        if sketch_size(bands) > MAX_UNMERGED:
            bands = [merge_sketches(bands, BAND_CAPACITY, index)]
        rows += block.rows
        paths += block.paths
    assert total is not None
    total = total._replace(
        outcomes=merge_sketches(outcomes, OUTCOME_CAPACITY, chunk), bands=merge_sketches(bands, BAND_CAPACITY, chunk)
    )
    return BlockResult(total, rows, paths)
