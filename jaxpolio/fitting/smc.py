"""Sequential Monte Carlo with adaptive tempering (Del Moral, Doucet and Jasra 2006), for any likelihood in batches.

Particles live on normal scores, so the prior is always the standard normal. They start from it, and the likelihood's
power rises from 0 to 1. At each stage they are weighted, resampled, and moved until they forget where they were.
"""

import math
import threading
from collections.abc import Callable, Sequence
from typing import NamedTuple, TypeAlias

import numpy as np

from jaxpolio.fitting.mixtures import Mixture, fit_mixture, log_sum_exp

# From points [particle, coordinate] to their log-likelihoods, which are NaN where they cannot be computed.
LogLikelihood: TypeAlias = Callable[[np.ndarray], np.ndarray]
TARGET_ESS = 0.6  # of the particles, effective after each increment of the power
MOST_STAGES = 500
EARLY_PARTICLES = 2000  # particles, up to which every stage has them all
TARGET_CORRELATION, FINAL_CORRELATION = 0.3, 0.08  # correlations with the points before the moves
LARGEST_SHIFT = 0.2  # standard deviations, by which a mean moves only if the particles were not from their target
REFIT = 6  # sweeps, between fits of the mixture
GOOD_ACCEPTANCE, POOR_ACCEPTANCE = 0.3, 0.15


class Population(NamedTuple):
    points: np.ndarray  # [particle, coordinate]
    log_likelihoods: np.ndarray
    log_evidence: float
    mixed: bool  # whether the power reached 1, and the last moves did their work
    failed: float  # the share of the last moves whose likelihood could not be computed
    states: np.ndarray | None = None  # [cell, particle], if the model has hidden ones
    stalled: bool = False  # whether the moves of an earlier stage gave up, which makes the evidence too low


class SMCState:
    """The particles of one population, with their log-likelihoods and the adapted step size of their moves."""

    def __init__(self, log_likelihood: LogLikelihood, random: np.random.Generator, count: int, size: int) -> None:
        self._log_likelihood, self._random = log_likelihood, random
        self.failed, self._step = 0.0, 0.5
        self.points = random.standard_normal((size, count))  # [coordinate, particle], which is faster to work on
        self.logs = self._evaluated(self.points)

    def _evaluated(self, points: np.ndarray) -> np.ndarray:
        logs = self._log_likelihood(points.T)
        self.failed = float(np.isnan(logs).mean())
        return np.where(np.isnan(logs), -np.inf, logs)

    def renew(self) -> None:
        """Evaluate the particles again after a change of the likelihood, and replace those that it rules out."""
        logs = self._evaluated(self.points)
        if np.isfinite(logs).any():
            self.logs = logs
            self.resample(np.isfinite(logs).astype(float), len(logs))

    def resample(self, weights: np.ndarray, count: int) -> None:
        """Resample systematically. Copies stay side by side, so the two halves share at most one parent."""
        places = (self._random.random() + np.arange(count)) / count
        ladder = np.cumsum(weights)
        parents = np.searchsorted(ladder, places * ladder[-1])
        self.points, self.logs = self.points.take(parents, axis=1), self.logs[parents]

    def move(self, power: float, forgotten: float, most_sweeps: int) -> bool:
        """Until no coordinate, nor the likelihood, is correlated with its start by more than `forgotten`.

        If their means have shifted by then, the particles were not yet from their target, and the moves start again.
        """
        before, leap, nested, age = np.vstack([self.points, self.logs]), True, False, 0
        # The share of the last leaps that succeeded, without and with nested components.
        leaps = {False: 1.0, True: 1.0}
        noise = 3 / math.sqrt(len(self.logs))
        for _ in range(most_sweeps):
            if age % REFIT == 0:
                nested = leaps[False] < min(POOR_ACCEPTANCE, leaps[True])
                mixtures = self._mixtures(nested)
            accepted = self._sweep(power, mixtures, 0.0 if leap else math.sqrt(1 - self._step**2))
            age += 1
            if leap:
                leaps[nested] = accepted
            else:
                self._step = float(np.clip(self._step * math.exp(2 * (accepted - GOOD_ACCEPTANCE)), 1e-3, 0.99))
            # Leaps cross between modes. Where few succeed, steps take every other turn, or all but one for each fit.
            leap = age % REFIT == 0 if leaps[nested] < POOR_ACCEPTANCE / 3 else not leap or accepted > GOOD_ACCEPTANCE
            after = np.vstack([self.points, self.logs])
            if _correlation(before, after) < max(forgotten, noise):
                if _shift(before, after) < max(LARGEST_SHIFT, 2 * noise):
                    return True
                before, age = after, 0
        return False

    def _mixtures(self, nested: bool) -> list[Mixture]:
        """Each half moves by a mixture of the other, since one of its own would favour staying put."""
        halves = zip(np.hsplit(self.points, 2), np.split(self.logs, 2), strict=True)
        return [fit_mixture(self._random, points, logs if nested else None) for points, logs in halves][::-1]

    def _sweep(self, power: float, mixtures: Sequence[Mixture], memory: float) -> float:
        """One move of Metropolis and Hastings for each particle. Gives the share accepted."""
        halves = zip(mixtures, np.hsplit(self.points, 2), strict=True)
        moves = [mixture.proposal(self._random, points, memory) for mixture, points in halves]
        proposed, correction = map(np.hstack, zip(*moves, strict=True))
        logs = self._evaluated(proposed)
        prior = (self.points**2 - proposed**2).sum(axis=0) / 2
        gain = power * (logs - self.logs) + prior + correction
        accepted = -self._random.standard_exponential(len(gain)) < gain
        self.points, self.logs = np.where(accepted, proposed, self.points), np.where(accepted, logs, self.logs)
        return float(accepted.mean())


def _shift(before: np.ndarray, after: np.ndarray) -> float:
    """The largest change in any row's mean, in its standard deviations."""
    return float((np.abs(after.mean(axis=1) - before.mean(axis=1)) / (before.std(axis=1) + 1e-9)).max())


def _correlation(before: np.ndarray, after: np.ndarray) -> float:
    """The largest of any row, and no single particle can decide it. One that never varies has nothing to forget."""
    centre, spread = before.mean(axis=1, keepdims=True), before.std(axis=1, keepdims=True) + 1e-9
    before, after = (np.clip((each - centre) / spread, -2, 2) for each in (before, after))
    before, after = before - before.mean(axis=1, keepdims=True), after - after.mean(axis=1, keepdims=True)
    sizes = np.sqrt((before**2).sum(axis=1) * (after**2).sum(axis=1))
    return float(((before * after).sum(axis=1) / np.maximum(sizes, 1e-6)).max())


def next_increment(logs: np.ndarray, room: float) -> float:
    """The largest increment of the power, up to `room`, that keeps the effective sample size at `TARGET_ESS`."""
    possible = logs[np.isfinite(logs)] - logs.max()

    def enough(increment: float) -> bool:
        weights = np.exp(increment * possible)
        return bool(weights.sum() ** 2 >= TARGET_ESS * len(possible) * (weights @ weights))

    if enough(room):
        return room
    low, high = -690.0, math.log(room)  # the first increment may be of any size
    for _ in range(20):
        middle = (low + high) / 2
        low, high = (middle, high) if enough(math.exp(middle)) else (low, middle)
    return math.exp(low)


def tempered_smc(
    log_likelihood: LogLikelihood,
    random: np.random.Generator,
    count: int,
    size: int,
    cancelled: threading.Event,
    effort: int = 1,
    on_stage: Callable[[np.ndarray, float], None] = lambda points, power: None,
) -> Population | None:
    """Draw an even `count` of particles with `size` coordinates. It is None if too few of the prior's are possible.

    Only the last stage gives draws. Those before it have fewer particles where `count` is large, times `effort`.
    `on_stage` is shown the points [particle, coordinate] and the power after each resampling.
    """
    early_count = effort * min(count, 2 * round(math.sqrt(count * EARLY_PARTICLES) / 2))
    particles = SMCState(log_likelihood, random, early_count, size)
    if np.isfinite(particles.logs).sum() < 4 * (size + 1):
        return None
    power, log_evidence, mixed, stalled = 0.0, 0.0, False, False
    for _ in range(MOST_STAGES):
        increment = next_increment(particles.logs, 1 - power)
        last, top = increment == 1 - power, particles.logs.max()
        weights = np.exp(increment * (particles.logs - top))
        log_evidence += increment * top + math.log(weights.mean())
        power = 1.0 if last else power + increment
        particles.resample(weights, count if last else early_count)
        on_stage(particles.points.T, power)
        if last:
            mixed = particles.move(power, FINAL_CORRELATION, 100 + 20 * size)
        if last or cancelled.is_set():
            break
        stalled |= not particles.move(power, TARGET_CORRELATION, 20 + 5 * size)
    return Population(particles.points.T, particles.logs, log_evidence, mixed, particles.failed, stalled=stalled)


def with_sampled_evidence(
    population: Population, log_likelihood: LogLikelihood, random: np.random.Generator
) -> Population:
    """The population with the evidence of the region that it reached, by importance sampling from its own mixture.

    Tempering's own estimate is noisy where the particles had to pass through a narrow neck on their way.
    """
    points = population.points.T
    mixture = fit_mixture(random, points)
    fresh, _ = mixture.proposal(random, points, memory=0.0)
    logs = np.nan_to_num(log_likelihood(fresh.T), nan=-np.inf, neginf=-np.inf)
    weights = logs - (fresh**2).sum(axis=0) / 2 - mixture.log_density(fresh)
    return population._replace(log_evidence=float(log_sum_exp(weights)) - math.log(len(weights)))
