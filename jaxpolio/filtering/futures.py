"""Beyond the data: each draw goes on from its own hidden state, so that none contradicts what was seen."""

from collections.abc import Iterator, Mapping
from typing import NamedTuple

import numpy as np

from jaxpolio.core.model import Model, definition_of
from jaxpolio.core.values import strata_of
from jaxpolio.filtering.legs import legs_of
from jaxpolio.filtering.propagation import LOG_WEIGHT, Propagator
from jaxpolio.filtering.resampling import effective_size
from jaxpolio.filtering.swarm import Swarm, most_particles, new_keys
from jaxpolio.filtering.tracking import share_gone
from jaxpolio.inference.likelihoods import LIKELIHOODS
from jaxpolio.inference.problems import Problem
from jaxpolio.support.errors import ComputationError
from jaxpolio.support.threads import team_of
from jaxpolio.support.waiting import waiting

FUTURES, MOST_EXPECTED = 40_000, 10_000_000  # each draw has several futures
FEWEST_SILENT = 50  # effective draws, below which a silence is too unlikely to say what it would mean


class Present(NamedTuple):
    """The posterior after the last count."""

    values: Mapping[str, np.ndarray]  # by name, for each draw
    states: np.ndarray  # [cell, draw]
    dt: float


class Futures(NamedTuple):
    expected: np.ndarray  # [series, period ahead, future], after reporting
    draws: np.ndarray  # that each future comes from
    gone: list[float]  # the share of them in which the infection is, at each period's end
    failed: float  # the share that failed, and were replaced by others


class Silence(NamedTuple):
    """For each period ahead."""

    chances: list[float]  # that nothing is counted until its end
    gone: list[float]  # the chance of that, if so. It is NaN where too few draws stay silent.


class _Turn(NamedTuple):
    gain: float  # of the log-likelihood
    expected: np.ndarray  # [series, future]
    has_failures: bool
    parents: np.ndarray
    gone: float


def _turns(problem: Problem, model: Model, present: Present, ahead: int, counts: np.ndarray) -> Iterator[_Turn]:
    """Through the problem's last periods, as if each had these counts. Every scenario has the same random numbers."""
    legs = [leg._replace(counts=counts) for leg in legs_of(problem, model, present.dt, problem.counts.shape[1] - ahead)]
    draws, propagator = _draws(problem, present, ahead), Propagator(problem, model, tuple(present.values))
    values = np.reshape([each[draws] for each in present.values.values()], (len(present.values), len(draws)))
    swarm = Swarm(propagator, values, new_keys(np.random.default_rng([problem.options.seed, 2, 1]), 1), len(draws))
    swarm.start_from(present.states[:, draws])
    with team_of(None) as team, waiting("running the futures"):
        for mover in propagator.through(legs):
            (gain,), outputs, parents = swarm.advance(mover, team).log_means, swarm.outputs, swarm.parents
            gone = share_gone(model, outputs[propagator.state], parents)
            yield _Turn(gain, outputs[propagator.expected], bool(np.isnan(outputs[LOG_WEIGHT]).any()), parents, gone)


def _draws(problem: Problem, present: Present, ahead: int) -> np.ndarray:
    cells, count = present.states.shape
    futures = min(FUTURES, MOST_EXPECTED // (ahead * len(problem.series)), most_particles(cells))
    return np.tile(np.arange(count), max(futures // count, 1))[:futures]


def futures_of(problem: Problem, model: Model, present: Present, ahead: int) -> Futures:
    """Through the problem's last periods, whose counts are not looked at. `model` acts from their start."""
    draws, unseen = _draws(problem, present, ahead), np.full(len(problem.series), np.nan)
    expected, gone, sound = np.empty((len(problem.series), ahead, len(draws))), [], 1.0
    for period, turn in enumerate(_turns(problem, model, present, ahead, unseen)):
        if np.isinf(turn.gain):
            raise ComputationError("Every future has a negative or an infinite rate. Look at one with `simulate`.")
        expected[:, period] = turn.expected
        if turn.has_failures:
            expected, draws, sound = expected[..., turn.parents], draws[turn.parents], sound * np.exp(turn.gain)
        gone.append(turn.gone)
    return Futures(expected, draws, gone, 1 - sound)


def silent_series(problem: Problem) -> list[bool]:
    """Those whose 0 means that the infection was not found: counts of flows, or of the infected."""
    model, whole = problem.model, LIKELIHOODS[problem.likelihood].whole
    heads = [{strata_of(model).cut(term)[0] for term in each.terms} for each in problem.series]
    return [
        whole and (each.summed or own <= set(model.infected)) for each, own in zip(problem.series, heads, strict=True)
    ]


def silence_of(problem: Problem, present: Present, ahead: int) -> Silence | None:
    """The filter goes on, as if each period ahead had counted nothing. That weighs the values anew too."""
    model, silent = problem.model, silent_series(problem)
    if not (any(silent) and definition_of(model).eliminate):
        return None
    draws = _draws(problem, present, ahead)
    chances, gone, chance, known = [], [], 1.0, True
    for turn in _turns(problem, model, present, ahead, np.where(silent, 0, np.nan)):
        draws, chance = draws[turn.parents], chance * float(np.exp(turn.gain))
        known = known and chance > 0 and effective_size(np.bincount(draws)) >= FEWEST_SILENT
        chances.append(chance)
        gone.append(turn.gone if known else np.nan)
    return Silence(chances, gone)
