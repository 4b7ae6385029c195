"""Saltelli's experiment, streamed a block of base samples at a time."""

import contextlib
import dataclasses
import math
from typing import Any, NamedTuple

import numpy as np

from jaxpolio.analysis import indices
from jaxpolio.analysis.outcomes import rising_warning
from jaxpolio.core.status import OK
from jaxpolio.engine.error_control import Solver
from jaxpolio.engine.program import OUTCOMES, RISING, STATUS
from jaxpolio.sampling.points import LARGEST_BLOCK
from jaxpolio.sampling.sources import Sampled
from jaxpolio.support.errors import ComputationError
from jaxpolio.support.progress import progress
from jaxpolio.support.threads import threaded

RANKED, RANKED_CELLS = 2**17, 2**22  # base samples that PRCC ranks, and their responses in all
DIFFERENTIATED = 2**13  # base samples behind the bound


class Tally(NamedTuple):
    """What blocks add up to."""

    sums: Any
    whole: int  # base samples none of whose runs failed
    failed: int  # runs
    rising: int  # runs
    slopes: Any  # the sum of the weighted derivatives' squares
    sloped: int


@dataclasses.dataclass(frozen=True)
class Experiment:
    source: Sampled
    solver: Solver
    tangent: Solver
    compartment: int | None  # whose time course is the response; with none, it is the one outcome

    def _responses(self, varied: np.ndarray) -> tuple[np.ndarray, np.ndarray, int]:
        """The responses, which runs are sound, and how many of those end before the peak that is the outcome."""
        batch = self.solver(varied, keep=self.compartment is not None)
        outcome, ending = np.split(batch.outputs[OUTCOMES], [1])
        responses = outcome if self.compartment is None else batch.paths[:, self.compartment]
        sound = (batch.outputs[STATUS] == OK) & np.isfinite(responses).all(axis=0)
        return responses, sound, int((sound & (ending == RISING)).sum())

    def _slopes(self, units: np.ndarray) -> tuple[np.ndarray, int]:
        batch = self.tangent(self.source.at(np, units), keep=self.compartment is not None)
        slopes = batch.outputs[None, OUTCOMES.start + 1 :] if self.compartment is None else batch.paths[:, 1:]
        pairs = zip(self.source.distributions.values(), units, strict=True)
        return ((slopes * [indices.poincare_weight(*pair) for pair in pairs]) ** 2).sum(axis=2), units.shape[1]

    def _block(self, first: int, count: int, centre: np.ndarray) -> tuple[Tally, np.ndarray, np.ndarray]:
        """The tally; the points and responses of A, for PRCC; and the extremes of the points that failed."""
        size = len(self.source.names)
        units = self.source.points(np, first, count)
        # The design is laid out on values, so that each quantile is computed once.
        responses, sound, rising = self._responses(
            indices.saltelli_design(*(self.source.at(np, half) for half in np.split(units, 2)))
        )
        whole, responses = sound.reshape(size + 2, count).all(axis=0), responses.reshape(-1, size + 2, count)
        extremes = np.tile([[1.0], [0.0]], size)
        if not whole.all():
            failing = indices.saltelli_design(*np.split(units, 2))[:, ~sound]
            extremes, responses, units = (
                np.array([failing.min(axis=1), failing.max(axis=1)]),
                responses[..., whole],
                units[:, whole],
            )
        with np.errstate(all="ignore"):
            slopes = self._slopes(units[:size]) if first < DIFFERENTIATED and whole.any() else (0, 0)
            sums = indices.sobol_sums(responses - centre[:, None, None])
            tally = Tally(sums, int(whole.sum()), int((~sound).sum()), rising, *slopes)
        return tally, np.vstack([units[:size], responses[:, 0]]), extremes

    def run(self, members: int, threads: int | None) -> tuple[dict[str, np.ndarray], int, list[str]]:
        """Every index as [response, input], the number of runs that failed, and a warning that says where."""
        size, (responses, sound, _) = len(self.source.names), self._responses(self.source.pilot())
        centre = responses[:, sound].mean(axis=1) if sound.any() else np.zeros(len(responses))
        block = int(
            np.clip(
                2 ** math.floor(math.log2(3 * self.solver.block_size(LARGEST_BLOCK) / (size + 2))), 16, LARGEST_BLOCK
            )
        )
        total, ranked, low, high = Tally(0, 0, 0, 0, 0, 0), [], np.ones(size), np.zeros(size)
        firsts = range(0, members, block)
        results = threaded(
            lambda first: self._block(first, min(block, members - first), centre),
            firsts,
            self.solver.cancelled,
            threads,
        )
        with contextlib.closing(results), progress(members) as advance:
            for first, (tally, rows, extremes) in zip(firsts, results, strict=True):
                total = Tally(*(mine + theirs for mine, theirs in zip(total, tally, strict=True)))
                ranked += [rows] * (first < min(RANKED, RANKED_CELLS // len(centre)))
                low, high = np.minimum(low, extremes[0]), np.maximum(high, extremes[1])
                advance(min(first + block, members))
        runs, where = members * (size + 2), self._where(low, high)
        failures = f"{total.failed:,} of {runs:,} runs failed or gave no finite value, {where}."
        if total.whole < size + 3:
            raise ComputationError(f"{failures} Too few base samples are left. Narrow the ranges.")
        sample = np.hstack(ranked)
        with np.errstate(all="ignore"):
            found = indices.sobol_indices(total.sums, total.whole)
            found["prcc"] = indices.prcc(sample[:size], sample[size:])
            found["bound"] = total.slopes / np.float64(total.sloped) / found["variance"]
        found["mean"] = found["mean"] + centre[:, None]
        warning = (
            f"{failures} The indices leave out the {members - total.whole:,} base samples that hold them, so "
            "they do not "
            "describe the ranges that were asked for. Narrow those before you quote them."
        )
        rising = {ending.name: total.rising for ending in self.solver.spec.outcomes[1:]}
        early = rising_warning(rising, runs, "runs", self.solver.tuning.grid.stops[-1])
        return found, total.failed, ([warning] if total.failed else []) + early

    def _where(self, low: np.ndarray, high: np.ndarray) -> str:
        """The values whose range the failures fill least."""
        ends, names = self.source.at(np, np.clip(np.column_stack([low, high]), 1e-10, 1 - 1e-10)), self.source.names
        narrow = [index for index in np.argsort(high - low)[:3] if high[index] - low[index] < 0.9]
        places = [f"{names[index]} from {ends[index, 0]:.4g} to {ends[index, 1]:.4g}" for index in narrow]
        return f"all with {' and '.join(places)}" if places else "across the whole range of every value"
