"""Sobol's indices, PRCC and a bound from derivatives: their estimators, and the experiment that feeds them.

Responses are rows, so that one outcome and a whole time course are treated alike.
"""

import contextlib
import dataclasses
import functools
import math
import operator
from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxpolio.engine.error_control import Solver
from jaxpolio.engine.kernel import OUTCOMES, RISING, STATUS
from jaxpolio.engine.model_traits import trim_pilot
from jaxpolio.numerics.arrays import Z_95
from jaxpolio.sampling.distributions import Distribution, special_functions
from jaxpolio.sampling.points import LARGEST_BLOCK
from jaxpolio.sampling.sources import SampledSource
from jaxpolio.schemes.step import OK
from jaxpolio.support.progress import progress
from jaxpolio.support.threads import thread_map

MAX_RANKED, MAX_RANKED_RESPONSES = 2**17, 2**22  # base samples that PRCC ranks, and their responses in all
MAX_DIFFERENTIATED = 2**13  # base samples behind the bound


def _saltelli_design(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """Saltelli's design, from the two samples A and B [input, base sample].

    It has A, then B, then A with each input in turn taken from B, as [input, (inputs + 2) × base sample].
    """
    swapped = np.where(np.eye(len(first), dtype=bool)[:, :, None], second[:, None], first[:, None])
    return np.concatenate([first[:, None], second[:, None], swapped], axis=1).reshape(len(first), -1)


def _sobol_sums(responses: np.ndarray) -> np.ndarray:
    """Sums that merge by addition, from centred responses [response, (A, B, swaps), base sample].

    The terms are those of Saltelli et al. (2010) for the first order, and of Jansen (1999) for the total.
    """
    a, b, change = responses[:, :1], responses[:, 1:2], responses[:, 2:] - responses[:, :1]
    spread, sums = (a * a + b * b) / 2, []
    for term in (b * change, change * change / 2):
        sums += [term.sum(axis=2), np.einsum("ris,ris->ri", term, term), np.einsum("ris,rs->ri", term, spread[:, 0])]
    shared = [(a + b).sum(axis=2) / 2, spread.sum(axis=2), (spread * spread).sum(axis=2)]
    return np.array(np.broadcast_arrays(*sums, *shared))


def _sobol_indices(sums: np.ndarray, count: int) -> dict[str, np.ndarray]:
    """First-order and total indices [response, input] from the sums over `count` base samples.

    Their 95% intervals are by the delta method, which treats the points as independent.
    """
    *terms, mean, spread, spread_squared = sums / count
    variance = spread - mean * mean
    result = {"mean": mean, "variance": variance}
    for name, (term, squared, crossed) in (("first", terms[:3]), ("total", terms[3:])):
        index = term / variance
        scatter = squared - 2 * index * crossed + index * index * spread_squared - (term - index * spread) ** 2
        margin = Z_95 * np.sqrt(np.maximum(scatter, 0) / count) / variance
        result |= {name: index, f"{name}_low": index - margin, f"{name}_high": index + margin}
    return result


def prcc(inputs: np.ndarray, responses: np.ndarray) -> np.ndarray:
    """Partial rank correlation coefficients [response, input], from one regression of the ranks."""
    ranks = pd.DataFrame(np.vstack([inputs, responses]).T).rank().to_numpy().T
    scores = (ranks - ranks.mean(axis=1, keepdims=True)) / ranks.std(axis=1, keepdims=True) / np.sqrt(ranks.shape[1])
    inverse = np.linalg.pinv(scores[: len(inputs)] @ scores[: len(inputs)].T)
    correlations = scores[len(inputs) :] @ scores[: len(inputs)].T
    slopes = correlations @ inverse
    residual = np.maximum(1 - (slopes * correlations).sum(axis=1, keepdims=True), 1e-12)
    return np.asarray(slopes / np.sqrt(slopes * slopes + residual * np.diag(inverse)))


def _poincare_weight(distribution: Distribution, units: np.ndarray) -> np.ndarray:
    """w such that the mean of (w · ∂f/∂x)², over f's variance, bounds the total index (Lamboni et al. 2013).

    The input is read as a function of a uniform variable, whose constant is 1/π², or else of a standard normal one.
    """
    step = 1e-3 * np.minimum(units, 1 - units)
    slope = (distribution.quantile(np, units + step) - distribution.quantile(np, units - step)) / (2 * step)
    if distribution.kind in ("uniform", "loguniform"):
        return np.asarray(slope / np.pi)
    return np.asarray(slope * np.exp(-(special_functions(np).ndtri(units) ** 2) / 2) / np.sqrt(2 * np.pi))


# The experiment


class _Totals(NamedTuple):
    """The sums and counts that merge across blocks by addition."""

    sums: np.ndarray
    whole: int  # base samples none of whose runs failed
    failed: int  # runs
    rising: int  # runs
    slopes: np.ndarray  # the sum of the weighted derivatives' squares
    differentiated: int  # base samples in that sum


class SobolBlock(NamedTuple):
    """What one block of base samples gives, or all of them merged."""

    totals: _Totals
    ranked: np.ndarray  # the points and the responses of A, for PRCC
    failing: np.ndarray  # [(least, greatest), input] among the points that failed


class SensitivityIndices(NamedTuple):
    """Sobol's indices with their intervals, PRCC and the bound from derivatives, with each response's moments."""

    indices: dict[str, np.ndarray]  # each is [response, input]
    mean: np.ndarray  # [response]
    variance: np.ndarray


@dataclasses.dataclass(frozen=True)
class SobolExperiment:
    """Runs Saltelli's design over the values of `source`, a block of base samples at a time.

    `solver` gives the responses, and `tangent` their derivatives by the values.
    """

    source: SampledSource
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
        """The sum of the weighted derivatives' squares at the points `units` of the unit cube, and their number."""
        batch = self.tangent(np.asarray(self.source.at(np, units)), keep=self.compartment is not None)
        slopes = batch.outputs[None, OUTCOMES.start + 1 :] if self.compartment is None else batch.paths[:, 1:]
        pairs = zip(self.source.distributions.values(), units, strict=True)
        return ((slopes * [_poincare_weight(*pair) for pair in pairs]) ** 2).sum(axis=2), units.shape[1]

    def _block(self, first: int, count: int, centre: np.ndarray) -> SobolBlock:
        size = len(self.source.names)
        units = self.source.points(np, first, count)
        halves = np.split(np.asarray(units), 2)
        # The design is laid out on values, so that each quantile is computed once.
        design = _saltelli_design(*(np.asarray(self.source.at(np, half)) for half in halves))
        responses, sound, rising = self._responses(design)
        responses = responses.reshape(-1, size + 2, count)
        whole = sound.reshape(size + 2, count).all(axis=0)
        points, extremes = halves[0], np.tile([[1.0], [0.0]], size)
        if not whole.all():
            failing = _saltelli_design(*halves)[:, ~sound]
            extremes = np.array([failing.min(axis=1), failing.max(axis=1)])
            responses, points = responses[..., whole], points[:, whole]
        with np.errstate(all="ignore"):
            slopes, differentiated = (
                self._slopes(points) if first < MAX_DIFFERENTIATED and whole.any() else (np.zeros(()), 0)
            )
            sums = _sobol_sums(responses - centre[:, None, None])
        totals = _Totals(sums, int(whole.sum()), int((~sound).sum()), rising, slopes, differentiated)
        return SobolBlock(totals, np.vstack([points, responses[:, 0]]), extremes)

    @functools.cached_property
    def _centre(self) -> np.ndarray:
        """The pilot's mean responses. Sums are taken about them, so that little cancels."""
        responses, sound, _ = self._responses(trim_pilot(self.solver.spec.system, self.source.pilot()))
        return responses[:, sound].mean(axis=1) if sound.any() else np.zeros(len(responses))

    def run(self, members: int, threads: int | None) -> SobolBlock:
        """Run `members` base samples, and merge their blocks in order."""
        size, centre = len(self.source.names), self._centre
        affordable = 3 * self.solver.block_size(LARGEST_BLOCK) / (size + 2)
        length = int(np.clip(2 ** math.floor(math.log2(affordable)), 16, LARGEST_BLOCK))
        firsts, most_ranked = range(0, members, length), min(MAX_RANKED, MAX_RANKED_RESPONSES // len(centre))
        total = _Totals(np.zeros(()), 0, 0, 0, np.zeros(()), 0)
        ranked, low, high = [], np.ones(size), np.zeros(size)
        blocks = thread_map(
            lambda first: self._block(first, min(length, members - first), centre),
            firsts,
            self.solver.cancelled,
            threads,
        )
        with contextlib.closing(blocks), progress(members) as advance:
            for first, block in zip(firsts, blocks, strict=True):
                total = _Totals(*map(operator.add, total, block.totals))
                ranked += [block.ranked] if first < most_ranked else []
                low, high = np.minimum(low, block.failing[0]), np.maximum(high, block.failing[1])
                advance(min(first + length, members))
        return SobolBlock(total, np.hstack(ranked), np.array([low, high]))

    def findings(self, merged: SobolBlock) -> SensitivityIndices:
        """Estimate the indices from the merged blocks that `run` gave."""
        size, totals = len(self.source.names), merged.totals
        with np.errstate(all="ignore"):
            found = _sobol_indices(totals.sums, totals.whole)
            mean, variance = found.pop("mean"), found.pop("variance")
            found["prcc"] = prcc(merged.ranked[:size], merged.ranked[size:])
            found["bound"] = totals.slopes / np.float64(totals.differentiated) / variance
        return SensitivityIndices(found, mean[:, 0] + self._centre, variance[:, 0])

    def failing_ranges(self, merged: SobolBlock) -> dict[str, np.ndarray]:
        """The least and greatest value among the failed runs, for up to three values whose range they fill least."""
        ends = np.asarray(self.source.at(np, np.clip(merged.failing.T, 1e-10, 1 - 1e-10)))
        widths = merged.failing[1] - merged.failing[0]
        return {self.source.names[index]: ends[index] for index in np.argsort(widths)[:3] if widths[index] < 0.9}
