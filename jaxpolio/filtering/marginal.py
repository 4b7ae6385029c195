"""The stochastic model's likelihood for many sets of values, by a filter for each."""

import functools
import threading
from collections.abc import Callable, Mapping
from typing import NamedTuple, TypeVar

import numpy as np

from jaxpolio.core.model import Model
from jaxpolio.core.values import network_of
from jaxpolio.engine.batches import on_cpu_in_float64
from jaxpolio.filtering.legs import legs_of
from jaxpolio.filtering.propagation import LOG_WEIGHT, Propagator
from jaxpolio.filtering.swarm import Swarm
from jaxpolio.inference.prediction import by_series, distinct_counts, highest_total
from jaxpolio.inference.problems import Problem
from jaxpolio.support.threads import threaded

Found = TypeVar("Found")
CHUNK = 8192  # particles in a swarm of several filters, which then stay in cache
SIZE_OF_CALLS = 64  # sets of values, so that the highest likelihood compiles once


class Estimates(NamedTuple):
    """A likelihood here has no bias, though its logarithm has. That is why a sampler can stay exact."""

    log_likelihoods: np.ndarray  # NaN if a filter ended because its particles failed
    states: np.ndarray  # [cell, filter], at the end of the last period with a count


class Ending(NamedTuple):
    period: int  # whose count no particle could give
    died_out: bool  # whether the infection was gone in all of them


def has_died_out(model: Model, states: np.ndarray) -> bool:
    """Whether the model has an infection, and none of the particles [cell, particle] carries it."""
    by_compartment = states.reshape(len(model.compartments), -1)
    return bool(model.infected) and not by_compartment[list(network_of(model).infected)].any()


def highest_log_likelihood(problem: Problem, values: Mapping[str, np.ndarray]) -> np.ndarray:
    """For each set of values, if the model expected just the counts. Weights are relative to it."""
    dispersions = by_series(problem.space, "dispersion", values)
    distinct, places = np.unique(dispersions, axis=2, return_inverse=True)
    highest = functools.partial(highest_total, problem.likelihood, *distinct_counts(problem.counts))
    with on_cpu_in_float64():
        parts = [
            highest(distinct.take(range(first, first + SIZE_OF_CALLS), 2, mode="clip"))
            for first in range(0, distinct.shape[2], SIZE_OF_CALLS)
        ]
        return np.concatenate([np.broadcast_to(part, SIZE_OF_CALLS) for part in parts])[places.ravel()]


class Filters:
    """For a problem's free values, on steps of at most `dt`."""

    def __init__(self, problem: Problem, dt: float) -> None:
        self.problem, self.dt = problem, dt
        self.propagator, legs = (
            Propagator(problem, problem.model, problem.space.names),
            legs_of(problem, problem.model, dt),
        )
        self._legs = list(zip(legs, self.propagator.through(legs), strict=True))
        self._counted = 1 + max(place for place, leg in enumerate(legs) if not np.isnan(leg.counts).all())
        self.steps = sum(leg.grid.size for leg in legs[: self._counted])

    def estimates(self, values: Mapping[str, np.ndarray], keys: np.ndarray, particles: int) -> Estimates:
        def run(swarm: Swarm, filters: int, cancelled: threading.Event) -> Estimates:
            logs = np.zeros(filters)
            for _, kernel in self._legs[: self._counted]:
                gains = swarm.advance(kernel).log_means
                if (ended := np.isinf(gains) & np.isfinite(logs)).any():
                    failed = np.isnan(swarm.outputs[LOG_WEIGHT].reshape(filters, -1)).any(axis=1)
                    gains[ended & failed] = np.nan
                logs += gains
                if cancelled.is_set() or not np.isfinite(logs).any():
                    break
            return Estimates(logs, swarm.one_state_each())

        logs, states = map(np.hstack, zip(*self._in_swarms(run, values, keys, particles), strict=True))
        return Estimates(logs + highest_log_likelihood(self.problem, values), states)

    def expected(self, values: Mapping[str, np.ndarray], keys: np.ndarray, particles: int, each: int) -> np.ndarray:
        """[series, period, filter, sample]: what `each` particles expect of a period, given the counts before it.

        It is NaN once a filter has ended.
        """

        def run(swarm: Swarm, filters: int, _: threading.Event) -> np.ndarray:
            periods, alive = [], np.ones(filters, bool)
            chosen = (particles * (np.arange(each) + 0.5) / each).astype(int)
            for leg, kernel in self._legs:
                possible = np.isfinite(swarm.advance(kernel).log_means)
                rows = swarm.outputs[self.propagator.expected].reshape(-1, filters, particles)[..., chosen]
                periods += [np.where(alive[:, None], rows, np.nan)] if leg.period is not None else []
                alive &= possible
            return np.stack(periods, axis=1)

        return np.concatenate(self._in_swarms(run, values, keys, particles), axis=2)

    def last_ending(self, values: Mapping[str, np.ndarray], keys: np.ndarray, particles: int) -> Ending | None:
        """The latest period whose count ended one of these filters. None if no count did."""

        def run(swarm: Swarm, filters: int, _: threading.Event) -> list[Ending]:
            endings, alive = [], np.ones(filters, bool)
            for leg, kernel in self._legs[: self._counted]:
                possible = np.isfinite(swarm.advance(kernel).log_means)
                sound = ~np.isnan(swarm.outputs[LOG_WEIGHT]).reshape(filters, -1).all(axis=1)
                if leg.period is not None and (ended := alive & sound & ~possible).any():
                    states = swarm.outputs[self.propagator.state][:, ended.repeat(particles)]
                    endings.append(Ending(leg.period, has_died_out(self.problem.model, states)))
                alive &= possible
            return endings

        return max((each for part in self._in_swarms(run, values, keys, particles) for each in part), default=None)

    def _in_swarms(
        self,
        work: Callable[[Swarm, int, threading.Event], Found],
        values: Mapping[str, np.ndarray],
        keys: np.ndarray,
        particles: int,
    ) -> list[Found]:
        """On all cores. A filter's result is the same in any company."""
        rows, cancelled = np.array([values[name] for name in self.propagator.free]), threading.Event()
        size = max(CHUNK // particles, 1)

        def run(first: int) -> Found:
            own = keys[first : first + size]
            return work(Swarm(self.propagator, rows[:, first : first + size], own, particles), len(own), cancelled)

        return list(threaded(run, range(0, len(keys), size), cancelled, None))
