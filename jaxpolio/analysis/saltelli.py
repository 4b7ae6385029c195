"""Saltelli's experiment, streamed a block of base samples at a time."""

import contextlib
import dataclasses
import functools
import math
import operator
from typing import NamedTuple

import numpy as np

from jaxpolio.analysis import indices
from jaxpolio.core.status import OK
from jaxpolio.engine.error_control import Solver
from jaxpolio.engine.kernel import OUTCOMES, RISING, STATUS
from jaxpolio.engine.sizing import pilot_of
from jaxpolio.sampling.points import LARGEST_BLOCK
from jaxpolio.sampling.sources import Sampled
from jaxpolio.support.progress import progress
from jaxpolio.support.threads import threaded

RANKED, RANKED_CELLS = 2**17, 2**22  # base samples that PRCC ranks, and their responses in all
DIFFERENTIATED = 2**13  # base samples behind the bound


class Totals(NamedTuple):
    """What blocks add up to."""

    sums: np.ndarray
    whole: int  # base samples none of whose runs failed
    failed: int  # runs
    rising: int  # runs
    slopes: np.ndarray  # the sum of the weighted derivatives' squares
    sloped: int  # base samples in that sum


class Block(NamedTuple):
    totals: Totals
    ranked: np.ndarray  # the points and the responses of A, for PRCC
    failing: np.ndarray  # [(least, greatest), input] among the points that failed


class Findings(NamedTuple):
    indices: dict[str, np.ndarray]  # each is [response, input]
    mean: np.ndarray  # [response]
    variance: np.ndarray


@dataclasses.dataclass(frozen=True)
class Experiment:
    source: Sampled
    solver: Solver
    tangent: Solver
    compartment: int | None  # the row of the paths whose time course is the response; with none, it is the one outcome

    def _responses(self, varied: np.ndarray) -> tuple[np.ndarray, np.ndarray, int]:
        """The responses, which runs are sound, and how many of those end before the peak that is the outcome."""
        batch = self.solver(varied, keep=self.compartment is not None)
        outcome, ending = np.split(batch.outputs[OUTCOMES], [1])
        responses = outcome if self.compartment is None else batch.paths[:, self.compartment]
        sound = (batch.outputs[STATUS] == OK) & np.isfinite(responses).all(axis=0)
        return responses, sound, int((sound & (ending == RISING)).sum())

    def _slopes(self, units: np.ndarray) -> tuple[np.ndarray, int]:
        batch = self.tangent(np.asarray(self.source.at(np, units)), keep=self.compartment is not None)
        slopes = batch.outputs[None, OUTCOMES.start + 1 :] if self.compartment is None else batch.paths[:, 1:]
        pairs = zip(self.source.distributions.values(), units, strict=True)
        return ((slopes * [indices.poincare_weight(*pair) for pair in pairs]) ** 2).sum(axis=2), units.shape[1]

    def _block(self, first: int, count: int, centre: np.ndarray) -> Block:
        size = len(self.source.names)
        units = self.source.points(np, first, count)
        halves = np.split(np.asarray(units), 2)
        # The design is laid out on values, so that each quantile is computed once.
        design = indices.saltelli_design(*(np.asarray(self.source.at(np, half)) for half in halves))
        responses, sound, rising = self._responses(design)
        responses = responses.reshape(-1, size + 2, count)
        whole = sound.reshape(size + 2, count).all(axis=0)
        points, extremes = halves[0], np.tile([[1.0], [0.0]], size)
        if not whole.all():
            failing = indices.saltelli_design(*halves)[:, ~sound]
            extremes = np.array([failing.min(axis=1), failing.max(axis=1)])
            responses, points = responses[..., whole], points[:, whole]
        with np.errstate(all="ignore"):
            slopes, sloped = self._slopes(points) if first < DIFFERENTIATED and whole.any() else (np.zeros(()), 0)
            sums = indices.sobol_sums(responses - centre[:, None, None])
        totals = Totals(sums, int(whole.sum()), int((~sound).sum()), rising, slopes, sloped)
        return Block(totals, np.vstack([points, responses[:, 0]]), extremes)

    @functools.cached_property
    def _centre(self) -> np.ndarray:
        responses, sound, _ = self._responses(pilot_of(self.solver.spec.system, self.source.pilot()))
        return responses[:, sound].mean(axis=1) if sound.any() else np.zeros(len(responses))

    def run(self, members: int, threads: int | None) -> Block:
        """All blocks of so many base samples, merged in their order."""
        size, centre = len(self.source.names), self._centre
        affordable = 3 * self.solver.block_size(LARGEST_BLOCK) / (size + 2)
        length = int(np.clip(2 ** math.floor(math.log2(affordable)), 16, LARGEST_BLOCK))
        firsts, most_ranked = range(0, members, length), min(RANKED, RANKED_CELLS // len(centre))
        total = Totals(np.zeros(()), 0, 0, 0, np.zeros(()), 0)
        ranked, low, high = [], np.ones(size), np.zeros(size)
        blocks = threaded(
            lambda first: self._block(first, min(length, members - first), centre),
            firsts,
            self.solver.cancelled,
            threads,
        )
        with contextlib.closing(blocks), progress(members) as advance:
            for first, block in zip(firsts, blocks, strict=True):
                total = Totals(*map(operator.add, total, block.totals))
                ranked += [block.ranked] if first < most_ranked else []
                low, high = np.minimum(low, block.failing[0]), np.maximum(high, block.failing[1])
                advance(min(first + length, members))
        return Block(total, np.hstack(ranked), np.array([low, high]))

    def findings(self, whole: Block) -> Findings:
        size, totals = len(self.source.names), whole.totals
        with np.errstate(all="ignore"):
            found = indices.sobol_indices(totals.sums, totals.whole)
            mean, variance = found.pop("mean"), found.pop("variance")
            found["prcc"] = indices.prcc(whole.ranked[:size], whole.ranked[size:])
            found["bound"] = totals.slopes / np.float64(totals.sloped) / variance
        return Findings(found, mean[:, 0] + self._centre, variance[:, 0])

    def failing_ranges(self, whole: Block) -> dict[str, np.ndarray]:
        """The ends of the failures, for up to three values whose range they fill least."""
        ends = np.asarray(self.source.at(np, np.clip(whole.failing.T, 1e-10, 1 - 1e-10)))
        widths = whole.failing[1] - whole.failing[0]
        return {self.source.names[index]: ends[index] for index in np.argsort(widths)[:3] if widths[index] < 0.9}
