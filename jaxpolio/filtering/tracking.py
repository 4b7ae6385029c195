"""One filter, with all that it sees on its way: the likelihood and its error, and the hidden states."""

from typing import NamedTuple

import numpy as np

from jaxpolio.core.model import Model, definition_of
from jaxpolio.filtering.legs import legs_of
from jaxpolio.filtering.marginal import has_died_out, highest_log_likelihood
from jaxpolio.filtering.propagation import LOG_WEIGHT, Propagator
from jaxpolio.filtering.resampling import Ancestry, effective_size
from jaxpolio.filtering.swarm import Swarm, new_keys
from jaxpolio.inference.problems import Problem
from jaxpolio.support.diagnostics import Diagnostic
from jaxpolio.support.progress import progress
from jaxpolio.support.threads import team_of

SAMPLED, SAMPLED_ONE_IN = 2048, 64  # particles behind the means and quantiles of each period: so many, or that share
MOST_SAMPLED_NUMBERS = 2**24


class Sighting(NamedTuple):
    """Of one period. All but `expected` are given the counts up to its end."""

    effective: float  # particles
    failed: float  # the share of them
    expected: np.ndarray  # [series, sample], given the counts before it
    totals: np.ndarray  # [compartment, sample]
    means: np.ndarray  # [cell], of that sample
    gone: float
    died_out: bool  # whether no particle was possible, and the infection was gone in all


class Track(NamedTuple):
    log_likelihood: float
    standard_error: float
    sightings: list[Sighting]  # up to the first period that no particle could give
    steps: int
    kernel: str
    diagnostics: list[Diagnostic]  # of the kernel


def is_gone(model: Model, states: np.ndarray) -> np.ndarray:
    """For each particle of [cell, particle]: whether nobody carries the infection."""
    cells = len(states) // len(model.compartments)
    rows = [row for index in definition_of(model).eliminate for row in states[index * cells : (index + 1) * cells]]
    return np.asarray(sum(rows[1:], rows[0]) == 0)


def share_gone(model: Model, states: np.ndarray, parents: np.ndarray) -> float:
    """After resampling. It is NaN for a model that names no infection."""
    if not definition_of(model).eliminate:
        return np.nan
    gone = is_gone(model, states)
    return np.count_nonzero(gone.take(parents)) / len(parents) if gone.any() else 0.0


def track(problem: Problem, dt: float, particles: int, threads: int | None) -> Track:
    """At the model's own values."""
    model, random = problem.model, np.random.default_rng([problem.options.seed, 2, 0])
    propagator, legs = Propagator(problem, model, ()), legs_of(problem, model, dt)
    swarm, ancestry = Swarm(propagator, np.zeros((0, 1)), new_keys(random, 1), particles), Ancestry(particles)
    affordable = MOST_SAMPLED_NUMBERS // (len(legs) * (len(model.compartments) + len(problem.series)))
    sample = slice(
        None, None, -(-particles // int(np.clip(affordable, 256, max(SAMPLED, particles // SAMPLED_ONE_IN))))
    )
    total, sightings = float(highest_log_likelihood(problem, {})[0]), []
    with team_of(threads) as team, progress(len(legs), "periods") as advance:
        for done, (leg, mover) in enumerate(zip(legs, propagator.through(legs), strict=True), 1):
            (gain,), (weights,) = swarm.advance(mover, team)
            total += gain
            ancestry.descend(swarm.parents)
            if leg.period is not None or np.isinf(gain):
                sightings.append(_sighting(model, propagator, swarm, weights if np.isfinite(gain) else None, sample))
            if np.isinf(gain):
                break
            advance(done)
    error, steps = ancestry.standard_error if np.isfinite(total) else np.nan, sum(leg.grid.size for leg in legs)
    return Track(total, error, sightings, steps, propagator.kernel.name, propagator.diagnostics)


def _sighting(
    model: Model, propagator: Propagator, swarm: Swarm, weights: np.ndarray | None, sample: slice
) -> Sighting:
    """With no `weights`, no particle was possible."""
    outputs, cells = swarm.outputs, swarm.states(sample) + (np.nan if weights is None else 0)
    return Sighting(
        effective=0 if weights is None else effective_size(weights),
        failed=np.count_nonzero(np.isnan(outputs[LOG_WEIGHT])) / outputs.shape[1],
        expected=outputs[propagator.expected, sample].copy(),
        totals=cells.reshape(len(model.compartments), -1, cells.shape[1]).sum(axis=1),
        means=cells.mean(axis=1),
        gone=np.nan if weights is None else share_gone(model, outputs[propagator.state], swarm.parents),
        died_out=weights is None and has_died_out(model, outputs[propagator.state]),
    )
