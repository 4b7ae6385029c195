"""The posterior predictive distribution of the counts ahead.

The ODE runs each draw from time 0. In the stochastic model each draw goes on from its own hidden state, so that none
contradicts what was seen. The observation model then adds its noise.
"""

import functools
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from jaxpolio.core.model import Model
from jaxpolio.filtering.filters import FilteredState
from jaxpolio.filtering.futures import Futures, simulate_futures
from jaxpolio.fitting.posterior import MOST_ARRAY_ELEMENTS
from jaxpolio.observation.prediction import Predictor
from jaxpolio.observation.problem import Problem
from jaxpolio.support.errors import ComputationError, InputError
from jaxpolio.support.progress import progress

# The forecast hubs' 23 levels.
LEVELS = (0.01, 0.025, *(round(0.05 * step, 2) for step in range(1, 20)), 0.975, 0.99)
FORECAST_DRAWS = 40_000  # each draw is used several times, since noise is cheap
MOST_FORECASTS = 25_000  # series × periods ahead × scenarios, which leaves each at least 400 draws


class Predictive(NamedTuple):
    """The quantiles of the counts ahead, at `LEVELS`."""

    quantiles: np.ndarray  # [series, period ahead, level]
    sums: dict[str, np.ndarray]  # [level], of the periods ahead together: for each family, and then each of its labels
    together: dict[str, np.ndarray]  # [period ahead, level], of all the labels of each family that has some
    means: dict[str, float]  # of those sums, without the noise
    failed: float  # the share of the draws whose trajectory fails in those periods, and which are left out


def check_forecast_size(problem: Problem, ahead: int, scenarios: int) -> None:
    if (size := len(problem.series) * ahead * max(scenarios, 1)) > MOST_FORECASTS:
        each = f" × {scenarios} scenarios" if scenarios else ""
        raise InputError(
            f"{len(problem.series):,} series × {ahead:,} periods ahead{each} make {size:,} forecasts, and the limit is "
            f"{MOST_FORECASTS:,}. Give a smaller --ahead, or forecast fewer of them at a time."
        )


def most_draws(problem: Problem, ahead: int) -> int:
    """The most draws whose counts ahead are held at once. Draws are shuffled, so the first are a fair sample."""
    return max(MOST_ARRAY_ELEMENTS // (len(problem.series) * ahead), 1)


def forecast_ode(problem: Problem, values: Mapping[str, np.ndarray], ahead: int) -> Predictive:
    """Forecast the problem's last `ahead` periods with the ODE, from the first `most_draws` of these draws."""
    values = {name: each[: most_draws(problem, ahead)] for name, each in values.items()}
    predictor, count = Predictor(problem, values), len(next(iter(values.values())))
    size, blocks = max(MOST_ARRAY_ELEMENTS // (8 * problem.counts.size), 64), []
    with progress(count, "draws") as advance:
        for first in range(0, count, size):
            block = predictor.expected({name: each[first : first + size] for name, each in values.items()})
            blocks.append(block[:, -ahead:].copy())
            advance(min(first + size, count))
    expected = np.concatenate(blocks, axis=-1)
    sound = np.flatnonzero(np.isfinite(expected).all(axis=(0, 1)))
    if not sound.size:
        raise ComputationError("Every draw's trajectory fails in the periods ahead. Look at one with `simulate`.")
    repeats = max(min(FORECAST_DRAWS, most_draws(problem, ahead)) // len(sound), 1)
    chosen = np.tile(sound, repeats)
    return _predictive(problem, values, expected[..., chosen], chosen, 1 - len(sound) / expected.shape[-1])


def forecast_stochastic(problem: Problem, model: Model, state: FilteredState, ahead: int) -> tuple[Futures, Predictive]:
    """Forecast the problem's last `ahead` periods with the stochastic `model`, which goes on from `state`."""
    futures = simulate_futures(problem, model, state, ahead)
    return futures, _predictive(problem, state.values, futures.expected, futures.draws, futures.failed)


def _predictive(
    problem: Problem, values: Mapping[str, np.ndarray], expected: np.ndarray, draws: np.ndarray, failed: float
) -> Predictive:
    """Add noise to expected counts [series, period ahead, future]. Each future has the values of one of the `draws`."""
    random = np.random.default_rng([problem.options.seed, 1, 2])
    observation = problem.observation
    quantiles = functools.partial(observation.quantiles, levels=LEVELS)
    counts = observation.simulate({name: each[draws] for name, each in values.items()}, expected, random)
    sums = {name: quantiles(counts[own].sum(axis=(0, 1))) for name, own in problem.summands.items()}
    labels = {
        each.joint: [other.joint == each.joint for other in problem.series] for each in problem.series if each.joint
    }
    together = {name: quantiles(counts[own].sum(axis=0)) for name, own in labels.items()}
    means = {name: float(expected[own].sum(axis=(0, 1)).mean()) for name, own in problem.summands.items()}
    return Predictive(quantiles(counts), sums, together, means, failed)
