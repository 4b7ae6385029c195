"""Sequential Monte Carlo with adaptive tempering (Del Moral, Doucet and Jasra 2006), for any likelihood in batches.

Particles live on normal scores, so the prior is always the standard normal. They start from it, and the likelihood's
power rises from 0 to 1. At each stage they are weighted, resampled, and moved until they forget where they were.
"""

import math
import threading
from collections.abc import Callable, Sequence
from typing import NamedTuple, TypeAlias

import numpy as np

from jaxpolio.bayes.mixtures import Mixture, fit_mixture, log_sum

# From points [particle, coordinate] to their log-likelihoods, which are NaN where they cannot be computed.
LogLikelihood: TypeAlias = Callable[[np.ndarray], np.ndarray]

EFFECTIVE_SHARE = 0.6  # of the particles, after each rise of the power
MOST_STAGES = 500
FORGOTTEN, FORGOTTEN_AT_END = 0.3, 0.08  # correlations with the points before the moves
REFIT = 6  # sweeps, between fits of the mixture
GOOD_ACCEPTANCE = 0.3


class Population(NamedTuple):
    points: np.ndarray  # [particle, coordinate]
    log_likelihoods: np.ndarray
    log_evidence: float
    mixed: bool  # whether the power reached 1, and the last moves did their work
    failed: float  # the share of the last moves whose likelihood could not be computed
    evaluations: int


class Particles:
    """One population on its way. Its arrays are changed in place."""

    def __init__(self, log_likelihood: LogLikelihood, random: np.random.Generator, count: int, size: int) -> None:
        self._log_likelihood, self._random = log_likelihood, random
        self.evaluations, self.failed, self._step = 0, 0.0, 0.5
        self.points = random.standard_normal((count, size))
        self.logs = self._evaluated(self.points)

    def _evaluated(self, points: np.ndarray) -> np.ndarray:
        logs = self._log_likelihood(points)
        self.evaluations += len(points)
        self.failed = float(np.isnan(logs).mean())
        return np.where(np.isnan(logs), -np.inf, logs)

    def resample(self, weights: np.ndarray) -> None:
        """Systematically. Copies stay side by side, so the two halves share at most one parent."""
        places = (self._random.random() + np.arange(len(weights))) / len(weights)
        ladder = np.cumsum(weights)
        parents = np.searchsorted(ladder, places * ladder[-1])
        self.points, self.logs = self.points[parents], self.logs[parents]

    def move(self, power: float, forgotten: float, most_sweeps: int) -> bool:
        """Until no coordinate, nor the likelihood, is correlated with its start by more than `forgotten`."""
        before, leap = np.column_stack([self.points, self.logs]), True
        for sweep in range(most_sweeps):
            if sweep % REFIT == 0:
                # Each half moves by a mixture of the other, since one of its own would favour staying put.
                mixtures = [fit_mixture(self._random, half) for half in np.split(self.points, 2)][::-1]
            accepted = self._sweep(power, mixtures, 0.0 if leap else math.sqrt(1 - self._step**2))
            if not leap:
                self._step = float(np.clip(self._step * math.exp(2 * (accepted - GOOD_ACCEPTANCE)), 1e-3, 0.99))
            # Leaps cross between modes. Where few succeed, steps take every other turn.
            leap = not leap or accepted > GOOD_ACCEPTANCE
            noise = 3 / math.sqrt(len(before))
            if _correlation(before, np.column_stack([self.points, self.logs])) < max(forgotten, noise):
                return True
        return False

    def _sweep(self, power: float, mixtures: Sequence[Mixture], memory: float) -> float:
        """One move of Metropolis and Hastings for each particle. Gives the share accepted."""
        proposals, corrections = [], []
        for mixture, points in zip(mixtures, np.split(self.points, 2), strict=True):
            parts = mixture.log_parts(points)
            proposals.append(mixture.proposal(self._random, points, parts, memory))
            corrections.append(log_sum(parts) - log_sum(mixture.log_parts(proposals[-1])))
        proposed = np.concatenate(proposals)
        logs = self._evaluated(proposed)
        prior = ((self.points**2).sum(axis=1) - (proposed**2).sum(axis=1)) / 2
        gain = power * (logs - self.logs) + prior + np.concatenate(corrections)
        accepted = -self._random.standard_exponential(len(gain)) < gain
        self.points[accepted], self.logs[accepted] = proposed[accepted], logs[accepted]
        return float(accepted.mean())


def _correlation(before: np.ndarray, after: np.ndarray) -> float:
    """The largest of any column, and no single particle can decide it. One that never varies has nothing to forget."""
    centre, spread = before.mean(axis=0), before.std(axis=0) + 1e-9
    before, after = (np.clip((each - centre) / spread, -2, 2) for each in (before, after))
    before, after = before - before.mean(axis=0), after - after.mean(axis=0)
    sizes = np.sqrt((before**2).sum(axis=0) * (after**2).sum(axis=0))
    return float(((before * after).sum(axis=0) / np.maximum(sizes, 1e-6)).max())


def _rise(logs: np.ndarray, room: float) -> float:
    """The largest rise of the power, up to `room`, that leaves enough of the possible particles effective."""
    possible = logs[np.isfinite(logs)] - logs.max()

    def enough(rise: float) -> bool:
        weights = np.exp(rise * possible)
        return bool(weights.sum() ** 2 >= EFFECTIVE_SHARE * len(possible) * (weights @ weights))

    if enough(room):
        return room
    low, high = -690.0, math.log(room)  # the first rise may be of any size
    for _ in range(20):
        middle = (low + high) / 2
        low, high = (middle, high) if enough(math.exp(middle)) else (low, middle)
    return math.exp(low)


def temper(
    log_likelihood: LogLikelihood, random: np.random.Generator, count: int, size: int, cancelled: threading.Event
) -> Population | None:
    """`count`, an even number of particles of `size` coordinates. None if too few of the prior's draws are possible."""
    particles = Particles(log_likelihood, random, count, size)
    if np.isfinite(particles.logs).sum() < 4 * (size + 1):
        return None
    power, log_evidence, mixed = 0.0, 0.0, False
    for _ in range(MOST_STAGES):
        rise = _rise(particles.logs, 1 - power)
        last, top = rise == 1 - power, particles.logs.max()
        weights = np.exp(rise * (particles.logs - top))
        log_evidence += rise * top + math.log(weights.mean())
        power = 1.0 if last else power + rise
        particles.resample(weights)
        if last:
            mixed = particles.move(power, FORGOTTEN_AT_END, 100 + 20 * size)
        if last or cancelled.is_set():
            break
        particles.move(power, FORGOTTEN, 20 + 5 * size)
    return Population(particles.points, particles.logs, log_evidence, mixed, particles.failed, particles.evaluations)
