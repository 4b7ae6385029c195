"""The posterior predictive distribution of the counts ahead.

The ODE runs each draw from time 0. In the stochastic model each draw goes on from its own hidden state, so that none
contradicts what was seen. The observation model then adds its noise.
"""

import functools
from collections.abc import Iterator, Mapping
from typing import NamedTuple

import numpy as np

from jaxpolio.core.model import Model, definition_of
from jaxpolio.core.values import strata_of
from jaxpolio.filtering.filters import FilteredState, share_extinct
from jaxpolio.filtering.particles import ParticleFilterBatch, effective_sample_size, most_particles, new_keys
from jaxpolio.filtering.propagation import LOG_WEIGHT, Propagator, observation_intervals
from jaxpolio.fitting.posterior import MOST_HELD
from jaxpolio.observation.prediction import Predictor
from jaxpolio.observation.problem import Problem
from jaxpolio.support.errors import ComputationError, InputError
from jaxpolio.support.progress import progress, waiting
from jaxpolio.support.threads import worker_pool

# The forecast hubs' 23 levels.
LEVELS = (0.01, 0.025, *(round(0.05 * step, 2) for step in range(1, 20)), 0.975, 0.99)
FORECAST_DRAWS = 40_000  # each draw is used several times, since noise is cheap
MOST_FORECASTS = 25_000  # series × periods ahead × scenarios, which leaves each at least 400 draws

FUTURES, MOST_EXPECTED = 40_000, 10_000_000  # each draw has several futures
FEWEST_SILENT = 50  # effective draws, below which a silence is too unlikely to say what it would mean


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
    return max(MOST_HELD // (len(problem.series) * ahead), 1)


def forecast_ode(problem: Problem, values: Mapping[str, np.ndarray], ahead: int) -> Predictive:
    """Forecast the problem's last `ahead` periods with the ODE, from the first `most_draws` of these draws."""
    values = {name: each[: most_draws(problem, ahead)] for name, each in values.items()}
    predictor, count = Predictor(problem, values), len(next(iter(values.values())))
    size, blocks = max(MOST_HELD // (8 * problem.counts.size), 64), []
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


class Futures(NamedTuple):
    """Runs of the stochastic model beyond the data, several from each draw."""

    expected: np.ndarray  # [series, period ahead, future], after reporting
    draws: np.ndarray  # [future]: the draw that it comes from
    gone: list[float]  # the share of them in which the infection is extinct, at each period's end
    failed: float  # the share that failed, and were replaced by others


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


class Silence(NamedTuple):
    """What it would mean if nothing were counted, for each period ahead."""

    chances: list[float]  # that nothing is counted until its end
    gone: list[float]  # the chance of extinction, if so. It is NaN where too few draws stay silent.


class _Step(NamedTuple):
    gain: float  # of the log-likelihood
    expected: np.ndarray  # [series, future]
    has_failures: bool
    parents: np.ndarray
    gone: float


def _filter_ahead(
    problem: Problem, model: Model, state: FilteredState, ahead: int, counts: np.ndarray
) -> Iterator[_Step]:
    """Filter the problem's last periods as if each had these counts. Every scenario has the same random numbers."""
    intervals = [
        interval._replace(counts=counts)
        for interval in observation_intervals(problem, model, state.dt, problem.counts.shape[1] - ahead)
    ]
    draws, propagator = _draw_of_each_future(problem, state, ahead), Propagator(problem, model, tuple(state.values))
    values = np.reshape([each[draws] for each in state.values.values()], (len(state.values), len(draws)))
    batch = ParticleFilterBatch(
        propagator, values, new_keys(np.random.default_rng([problem.options.seed, 2, 1]), 1), len(draws)
    )
    batch.start_from(state.states[:, draws])
    with worker_pool(None) as team, waiting("running the futures"):
        for propagate in propagator.through(intervals):
            (gain,), outputs, parents = batch.advance(propagate, team).log_means, batch.outputs, batch.parents
            gone = share_extinct(model, outputs[propagator.state], parents)
            yield _Step(gain, outputs[propagator.expected], bool(np.isnan(outputs[LOG_WEIGHT]).any()), parents, gone)


def _draw_of_each_future(problem: Problem, state: FilteredState, ahead: int) -> np.ndarray:
    cells, count = state.states.shape
    futures = min(FUTURES, MOST_EXPECTED // (ahead * len(problem.series)), most_particles(cells))
    return np.tile(np.arange(count), max(futures // count, 1))[:futures]


def simulate_futures(problem: Problem, model: Model, state: FilteredState, ahead: int) -> Futures:
    """Run through the problem's last periods, whose counts are not looked at. `model` acts from their start."""
    draws, unseen = _draw_of_each_future(problem, state, ahead), np.full(len(problem.series), np.nan)
    expected, gone, sound = np.empty((len(problem.series), ahead, len(draws))), [], 1.0
    for period, step in enumerate(_filter_ahead(problem, model, state, ahead, unseen)):
        if np.isinf(step.gain):
            raise ComputationError("Every future has a negative or an infinite rate. Look at one with `simulate`.")
        expected[:, period] = step.expected
        if step.has_failures:
            expected, draws, sound = expected[..., step.parents], draws[step.parents], sound * np.exp(step.gain)
        gone.append(step.gone)
    return Futures(expected, draws, gone, 1 - sound)


def _silent_series(problem: Problem) -> list[bool]:
    """Those whose 0 means that the infection was not found: counts of flows, or of the infected."""
    model, whole = problem.model, problem.observation.likelihood.is_discrete
    heads = [{strata_of(model).cut(term)[0] for term in each.terms} for each in problem.series]
    return [
        whole and (each.summed or own <= set(model.infected)) for each, own in zip(problem.series, heads, strict=True)
    ]


def simulate_silence(problem: Problem, state: FilteredState, ahead: int) -> Silence | None:
    """Go on filtering as if each period ahead had counted nothing, which weights the values anew too."""
    model, silent = problem.model, _silent_series(problem)
    if not (any(silent) and definition_of(model).eliminate):
        return None
    draws = _draw_of_each_future(problem, state, ahead)
    chances, gone, chance, known = [], [], 1.0, True
    for step in _filter_ahead(problem, model, state, ahead, np.where(silent, 0, np.nan)):
        draws, chance = draws[step.parents], chance * float(np.exp(step.gain))
        known = known and chance > 0 and effective_sample_size(np.bincount(draws)) >= FEWEST_SILENT
        chances.append(chance)
        gone.append(step.gone if known else np.nan)
    return Silence(chances, gone)
