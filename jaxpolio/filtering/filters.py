"""Running particle filters: one for its hidden states, or many for their likelihoods at different values."""

import threading
from collections.abc import Callable, Mapping
from typing import NamedTuple, TypeVar

import numpy as np

from jaxpolio.core.model import Model, definition_of
from jaxpolio.core.values import network_of
from jaxpolio.filtering.particles import Ancestry, ParticleFilterBatch, effective_sample_size, new_keys
from jaxpolio.filtering.propagation import LOG_WEIGHT, Propagator, observation_intervals
from jaxpolio.observation.problem import Problem
from jaxpolio.support.diagnostics import Diagnostic
from jaxpolio.support.progress import progress
from jaxpolio.support.threads import thread_map, worker_pool

SAMPLED, SAMPLED_ONE_IN = 2048, 64  # particles behind the means and quantiles of each period: so many, or that share
MOST_SAMPLED_NUMBERS = 2**24

Found = TypeVar("Found")
CHUNK = 8192  # particles in a batch of several filters, which then stay in cache


class PeriodSummary(NamedTuple):
    """What a filter knows of one period. All but `expected` are given the counts up to its end."""

    effective: float  # particles
    failed: float  # the share of them
    expected: np.ndarray  # [series, sample], given the counts before it
    totals: np.ndarray  # [compartment, sample]
    means: np.ndarray  # [cell], of that sample
    gone: float  # the share of the particles in which the infection is extinct
    died_out: bool  # whether no particle was possible, and the infection was gone in all


class FilterResult(NamedTuple):
    log_likelihood: float
    standard_error: float
    summaries: list[PeriodSummary]  # up to the first period that no particle could give
    steps: int
    kernel: str
    diagnostics: list[Diagnostic]  # of the kernel


def is_extinct(model: Model, states: np.ndarray) -> np.ndarray:
    """For each particle of [cell, particle]: whether nobody carries the infection."""
    cells = len(states) // len(model.compartments)
    rows = [row for index in definition_of(model).eliminate for row in states[index * cells : (index + 1) * cells]]
    return np.asarray(sum(rows[1:], rows[0]) == 0)


def share_extinct(model: Model, states: np.ndarray, parents: np.ndarray) -> float:
    """The share of the resampled particles that carry no infection. It is NaN for a model that names none."""
    if not definition_of(model).eliminate:
        return np.nan
    gone = is_extinct(model, states)
    return np.count_nonzero(gone.take(parents)) / len(parents) if gone.any() else 0.0


def run_filter(problem: Problem, dt: float, particles: int, threads: int | None) -> FilterResult:
    """Run one filter at the model's own values, for the log-likelihood, its standard error and the hidden states."""
    model, random = problem.model, np.random.default_rng([problem.options.seed, 2, 0])
    propagator, intervals = Propagator(problem, model, ()), observation_intervals(problem, model, dt)
    batch, ancestry = (
        ParticleFilterBatch(propagator, np.zeros((0, 1)), new_keys(random, 1), particles),
        Ancestry(particles),
    )
    affordable = MOST_SAMPLED_NUMBERS // (len(intervals) * (len(model.compartments) + len(problem.series)))
    sample = slice(
        None, None, -(-particles // int(np.clip(affordable, 256, max(SAMPLED, particles // SAMPLED_ONE_IN))))
    )
    total, summaries = float(problem.observation.saturated_log_likelihood(problem.counts, {})[0]), []
    with worker_pool(threads) as team, progress(len(intervals), "periods") as advance:
        for done, (interval, propagate) in enumerate(zip(intervals, propagator.through(intervals), strict=True), 1):
            (gain,), (weights,) = batch.advance(propagate, team)
            total += gain
            ancestry.descend(batch.parents)
            if interval.period is not None or np.isinf(gain):
                summaries.append(
                    _summarise_period(model, propagator, batch, weights if np.isfinite(gain) else None, sample)
                )
            if np.isinf(gain):
                break
            advance(done)
    error, steps = (
        ancestry.standard_error if np.isfinite(total) else np.nan,
        sum(interval.grid.size for interval in intervals),
    )
    return FilterResult(total, error, summaries, steps, propagator.kernel.name, propagator.diagnostics)


def _summarise_period(
    model: Model, propagator: Propagator, batch: ParticleFilterBatch, weights: np.ndarray | None, sample: slice
) -> PeriodSummary:
    """With no `weights`, no particle was possible."""
    outputs, cells = batch.outputs, batch.states(sample) + (np.nan if weights is None else 0)
    return PeriodSummary(
        effective=0 if weights is None else effective_sample_size(weights),
        failed=np.count_nonzero(np.isnan(outputs[LOG_WEIGHT])) / outputs.shape[1],
        expected=outputs[propagator.expected, sample].copy(),
        totals=cells.reshape(len(model.compartments), -1, cells.shape[1]).sum(axis=1),
        means=cells.mean(axis=1),
        gone=np.nan if weights is None else share_extinct(model, outputs[propagator.state], batch.parents),
        died_out=weights is None and _has_died_out(model, outputs[propagator.state]),
    )


class LikelihoodEstimates(NamedTuple):
    """Unbiased estimates of likelihoods, as logarithms. That they have no bias is what keeps PMMH exact."""

    log_likelihoods: np.ndarray  # NaN if a filter ended because its particles failed
    states: np.ndarray  # [cell, filter], at the end of the last period with a count


class FilterFailure(NamedTuple):
    period: int  # whose count no particle could give
    died_out: bool  # whether the infection was gone in all of them


def _has_died_out(model: Model, states: np.ndarray) -> bool:
    """Whether the model has an infection, and none of the particles [cell, particle] carries it."""
    by_compartment = states.reshape(len(model.compartments), -1)
    return bool(model.infected) and not by_compartment[list(network_of(model).infected)].any()


class LikelihoodEstimator:
    """Estimates the likelihood at many sets of free values, by a filter on steps of at most `dt` for each."""

    def __init__(self, problem: Problem, dt: float) -> None:
        self.problem, self.dt = problem, dt
        self.propagator = Propagator(problem, problem.model, problem.space.names)
        intervals = observation_intervals(problem, problem.model, dt)
        self._intervals = list(zip(intervals, self.propagator.through(intervals), strict=True))
        self._counted = 1 + max(
            place for place, interval in enumerate(intervals) if not np.isnan(interval.counts).all()
        )
        self.steps = sum(interval.grid.size for interval in intervals[: self._counted])

    def estimates(self, values: Mapping[str, np.ndarray], keys: np.ndarray, particles: int) -> LikelihoodEstimates:
        """Run a filter for each set of `values` and each key, up to the last count."""

        def run(batch: ParticleFilterBatch, filters: int, cancelled: threading.Event) -> LikelihoodEstimates:
            logs = np.zeros(filters)
            for _, kernel in self._intervals[: self._counted]:
                gains = batch.advance(kernel).log_means
                if (ended := np.isinf(gains) & np.isfinite(logs)).any():
                    failed = np.isnan(batch.outputs[LOG_WEIGHT].reshape(filters, -1)).any(axis=1)
                    gains[ended & failed] = np.nan
                logs += gains
                if cancelled.is_set() or not np.isfinite(logs).any():
                    break
            return LikelihoodEstimates(logs, batch.one_state_each())

        logs, states = map(np.hstack, zip(*self._in_batches(run, values, keys, particles), strict=True))
        return LikelihoodEstimates(
            logs + self.problem.observation.saturated_log_likelihood(self.problem.counts, values), states
        )

    def expected(self, values: Mapping[str, np.ndarray], keys: np.ndarray, particles: int, each: int) -> np.ndarray:
        """[series, period, filter, sample]: what `each` particles expect of a period, given the counts before it.

        It is NaN once a filter has ended.
        """

        def run(batch: ParticleFilterBatch, filters: int, _: threading.Event) -> np.ndarray:
            periods, alive = [], np.ones(filters, bool)
            chosen = (particles * (np.arange(each) + 0.5) / each).astype(int)
            for interval, kernel in self._intervals:
                possible = np.isfinite(batch.advance(kernel).log_means)
                rows = batch.outputs[self.propagator.expected].reshape(-1, filters, particles)[..., chosen]
                periods += [np.where(alive[:, None], rows, np.nan)] if interval.period is not None else []
                alive &= possible
            return np.stack(periods, axis=1)

        return np.concatenate(self._in_batches(run, values, keys, particles), axis=2)

    def last_failure(self, values: Mapping[str, np.ndarray], keys: np.ndarray, particles: int) -> FilterFailure | None:
        """The latest period whose count ended one of these filters. None if no count did."""

        def run(batch: ParticleFilterBatch, filters: int, _: threading.Event) -> list[FilterFailure]:
            failures, alive = [], np.ones(filters, bool)
            for interval, kernel in self._intervals[: self._counted]:
                possible = np.isfinite(batch.advance(kernel).log_means)
                sound = ~np.isnan(batch.outputs[LOG_WEIGHT]).reshape(filters, -1).all(axis=1)
                if interval.period is not None and (ended := alive & sound & ~possible).any():
                    states = batch.outputs[self.propagator.state][:, ended.repeat(particles)]
                    failures.append(FilterFailure(interval.period, _has_died_out(self.problem.model, states)))
                alive &= possible
            return failures

        return max((each for part in self._in_batches(run, values, keys, particles) for each in part), default=None)

    def _in_batches(
        self,
        work: Callable[[ParticleFilterBatch, int, threading.Event], Found],
        values: Mapping[str, np.ndarray],
        keys: np.ndarray,
        particles: int,
    ) -> list[Found]:
        """Do the work on batches of the filters, on all cores. A filter's result does not depend on its batch."""
        rows, cancelled = np.array([values[name] for name in self.propagator.free]), threading.Event()
        size = max(CHUNK // particles, 1)

        def run(first: int) -> Found:
            own = keys[first : first + size]
            return work(
                ParticleFilterBatch(self.propagator, rows[:, first : first + size], own, particles), len(own), cancelled
            )

        return list(thread_map(run, range(0, len(keys), size), cancelled, None))


class FilteredState(NamedTuple):
    """The joint posterior of the values and the hidden state, after the last count."""

    values: Mapping[str, np.ndarray]  # by name, for each draw
    states: np.ndarray  # [cell, draw]
    dt: float
