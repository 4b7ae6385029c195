"""Running the stochastic model beyond the data from its filtered states: freely, or as if nothing were counted."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from jaxpolio.core.model import Model, definition_of
from jaxpolio.core.values import strata_of
from jaxpolio.filtering.filters import FilteredState, share_extinct
from jaxpolio.filtering.particles import ParticleFilterBatch, effective_sample_size, most_particles, new_keys
from jaxpolio.filtering.propagation import LOG_WEIGHT, Propagator, observation_intervals
from jaxpolio.observation.problem import Problem
from jaxpolio.support.errors import ComputationError
from jaxpolio.support.progress import waiting
from jaxpolio.support.threads import worker_pool

FUTURES, MOST_EXPECTED = 40_000, 10_000_000  # each draw has several futures
FEWEST_SILENT = 50  # effective draws, below which a silence is too unlikely to say what it would mean


class Futures(NamedTuple):
    """Runs of the stochastic model beyond the data, several from each draw."""

    expected: np.ndarray  # [series, period ahead, future], after reporting
    draws: np.ndarray  # [future]: the draw that it comes from
    gone: list[float]  # the share of them in which the infection is extinct, at each period's end
    failed: float  # the share that failed, and were replaced by others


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
