"""Tuning particle MCMC: where its chains start, and how many particles its filters need there.

This only prepares the chains, so it need not be exact. A low power of the likelihood has little noise, so the early
stages of tempering do with small filters.
"""

from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import numpy as np

from jaxpolio.fitting.smc import MOST_STAGES, SMCState, next_increment
from jaxpolio.support.progress import waiting

# From points [point, coordinate] and a number of particles to log-likelihoods, by a new filter for each.
NoisyLogLikelihood: TypeAlias = Callable[[np.ndarray, int], np.ndarray]
FIRST_PARTICLES, FEWEST_CHOSEN = 64, 32
TARGET_VARIANCE = 1.0  # the variance of the log-likelihood at which chains do most for their work (Pitt et al. 2012)
PROBES = 96
TUNING_CORRELATION, MOST_SWEEPS = 0.5, 8
SLOW_ADVICE = "Counts that the model can hardly give take many particles. A fit of the ODE shows such a misfit sooner."


class Tuning(NamedTuple):
    points: np.ndarray  # [coordinate, point]
    particles: int


def log_likelihood_variance(
    log_likelihood: NoisyLogLikelihood, points: np.ndarray, particles: int, power: float = 1
) -> float:
    """Estimate the variance of a filter's log-likelihood, times `power`, near `points` [coordinate, point].

    It runs two independent filters at a sample of the points, and averages half their squared differences. Each term is
    capped, so that one collapsed filter cannot dominate.
    """
    probes = points[:, np.linspace(0, points.shape[1] - 1, PROBES).astype(int)].T
    first, second = np.split(log_likelihood(np.vstack([probes, probes]), particles), 2)
    with np.errstate(invalid="ignore"):
        squares = (power * (first - second)) ** 2
    return float(np.mean(np.where(np.isfinite(squares), np.minimum(squares, 25), 4)) / 2)


def _scale_particles(particles: int, factor: float, most: int) -> int:
    """Multiply the number of particles by at most 4, and round it to whole vectors of 8."""
    return min(max(8 * round(particles * min(factor, 4) / 8), FEWEST_CHOSEN), most)


def tune_pmmh(
    log_likelihood: NoisyLogLikelihood, random: np.random.Generator, size: int, given: int | None, most: int
) -> Tuning | None:
    """Find the chains' starting points in `size` coordinates by tempering, and the number of particles.

    That is the `given` number, or else at `most` so many. It is None if too few of the prior's draws are possible.
    """
    count, most = 64 * max(size, 4), given or most
    particles = min(FIRST_PARTICLES, most)
    with waiting("looking for the posterior", SLOW_ADVICE):
        for attempt in range(4):
            found = SMCState(lambda points: log_likelihood(points, particles), random, count * 2**attempt, size)  # noqa: B023
            if np.isfinite(found.logs).sum() >= 4 * (size + 1):
                break
            particles = _scale_particles(particles, 4, most)
        else:
            return None
        power = 0.0
        for _ in range(MOST_STAGES):
            increment = next_increment(found.logs, 1 - power)
            last, power = increment == 1 - power, power + increment
            found.resample(np.exp(increment * (found.logs - found.logs.max())), count)
            if (
                particles < most
                and (noise := log_likelihood_variance(log_likelihood, found.points, particles, power))
                > 1.5 * TARGET_VARIANCE
            ):
                particles = _scale_particles(particles, noise / TARGET_VARIANCE, most)
                found.renew()
            found.move(power, TUNING_CORRELATION, MOST_SWEEPS)
            if last:
                break
        return Tuning(found.points, given or _particles_for_target(log_likelihood, found.points, particles, most))


def _particles_for_target(log_likelihood: NoisyLogLikelihood, points: np.ndarray, particles: int, most: int) -> int:
    """The particles that give `TARGET_VARIANCE`. The variance falls as 1 over their number, but for the smallest
    filters.
    """
    for _ in range(5):
        before, particles = (
            particles,
            _scale_particles(
                particles, log_likelihood_variance(log_likelihood, points, particles) / TARGET_VARIANCE, most
            ),
        )
        if 0.6 < particles / before < 1.5:
            break
    return particles
