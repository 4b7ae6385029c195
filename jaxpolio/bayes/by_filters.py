"""The posterior of the stochastic model: its steps, its filters' size, and draws that each have a hidden state."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from jaxpolio.bayes.chains import run_chains
from jaxpolio.bayes.draws import IMPOSSIBLE, NO_VALUES, POPULATIONS, Draws, pooled, population_size
from jaxpolio.bayes.predictive import banded
from jaxpolio.bayes.priors import Prior, values_at
from jaxpolio.bayes.scouting import Scouted, scout
from jaxpolio.core.values import network_of
from jaxpolio.engine.methods import Method, modest_step
from jaxpolio.engine.whole_people import check_people, stochastic_method
from jaxpolio.filtering.diagnostics import ending_text
from jaxpolio.filtering.futures import Present
from jaxpolio.filtering.marginal import Estimates, Filters
from jaxpolio.filtering.swarm import check_particles, most_particles, new_keys
from jaxpolio.inference.problems import Problem
from jaxpolio.options.groups import Stepping
from jaxpolio.sampling.sources import PILOT
from jaxpolio.support.errors import ComputationError, InputError

FEWEST_STEPS = 100
# Steps of particles in one filter. Up to the first, steps are refined; at the second, particles stop being added.
AFFORDABLE_WORK, MOST_WORK = 100_000, 5_000_000
MOST_STATES = 10_000_000  # draws × cells
BANDED_FILTERS, BANDED_SAMPLES = 256, 16


class Chanced(NamedTuple):
    draws: Draws
    filters: Filters
    bias: float  # of their steps
    particles: int
    effective: float  # draws
    accepted: float

    @property
    def present(self) -> Present:
        assert self.draws.states is not None
        return Present(self.draws.values, self.draws.states, self.filters.dt)


def draw_by_filters(problem: Problem, priors: dict[str, Prior]) -> Chanced:
    """The result depends on the seed, and not on the number of threads."""
    draws, random = POPULATIONS * population_size(problem), np.random.default_rng([problem.options.seed, 2, 2])
    _check(problem, draws)
    filters = Filters(problem, problem.options.dt or modest_step(problem.model, problem.until, FEWEST_STEPS))
    found = _scouted(filters, priors, random)
    if dt := _finer_step(filters, found, priors):
        filters = Filters(problem, dt)
        found = _scouted(filters, priors, random)

    def estimator(points: np.ndarray) -> Estimates:
        return _estimates(filters, priors, random, points, found.particles)

    if not (sampled := run_chains(estimator, random, found.points, draws, POPULATIONS)):
        raise _impossible(filters, values_at(priors, found.points.T), random, found.particles)
    whole = pooled(priors, sampled.populations, random)
    bias = _method(problem, whole.values, Stepping(dt=filters.dt)).bias or 0.0
    return Chanced(whole, filters, bias, found.particles, sampled.effective, sampled.accepted)


def _check(problem: Problem, draws: int) -> None:
    cells, options = network_of(problem.model).cells, problem.options
    check_people(problem.model, {})
    if options.scheme != Stepping().scheme:
        raise InputError(f"scheme is {options.scheme!r}, but a stochastic run has its own. Leave the option out.")
    if options.particles:
        check_particles(options.particles, cells)
    if draws * cells > MOST_STATES:
        raise InputError(
            f"{draws:,} draws, each with the state of {cells:,} cells, pass the limit of {MOST_STATES:,}. Give fewer "
            "--draws, or fewer labels."
        )


def _estimates(
    filters: Filters, priors: Mapping[str, Prior], random: np.random.Generator, points: np.ndarray, particles: int
) -> Estimates:
    with np.errstate(over="ignore"):
        return filters.estimates(values_at(priors, points), new_keys(random, len(points)), particles)


def _scouted(filters: Filters, priors: Mapping[str, Prior], random: np.random.Generator) -> Scouted:
    def noisy(points: np.ndarray, particles: int) -> np.ndarray:
        return _estimates(filters, priors, random, points, particles).log_likelihoods

    most = min(max(MOST_WORK // max(filters.steps, 1), 1000), most_particles(filters.propagator.cells), 100_000)
    if not (found := scout(noisy, random, len(priors), filters.problem.options.particles, most)):
        from_priors = values_at(priors, random.standard_normal((PILOT, len(priors))))
        raise _impossible(filters, from_priors, random, filters.problem.options.particles or min(most, 1000))
    return found


def _impossible(
    filters: Filters, values: Mapping[str, np.ndarray], random: np.random.Generator, particles: int
) -> ComputationError:
    """The error that names the count at which the filters end, from more filters at these values."""
    ending = filters.last_ending(values, new_keys(random, len(next(iter(values.values())))), particles)
    return ComputationError(f"{NO_VALUES} {ending_text(filters.problem, ending, particles)}" if ending else IMPOSSIBLE)


def _method(problem: Problem, values: Mapping[str, np.ndarray], stepping: Stepping) -> Method:
    """Its bias is the largest among a few draws."""
    sample = {key: values[key][:: max(len(values[key]) // 16, 1)] for key in problem.space.keys}
    return stochastic_method(problem.model, problem.edges, sample, stepping)


def _finer_step(filters: Filters, found: Scouted, priors: Mapping[str, Prior]) -> float | None:
    """The step of a stochastic run at these values, as far as is affordable, if that is worth scouting again."""
    problem, options = filters.problem, filters.problem.options
    if options.dt:
        return None
    dt = _method(problem, values_at(priors, found.points.T), Stepping(tolerance=options.tolerance)).dt or filters.dt
    if not options.tolerance:
        dt = max(dt, problem.until * found.particles / AFFORDABLE_WORK)
    return dt if dt < filters.dt / (1 if options.tolerance else 1.5) else None


def foreseen(chanced: Chanced) -> np.ndarray:
    """As `replicated`, for each period given the counts before it."""
    problem = chanced.filters.problem
    values = {name: each[:BANDED_FILTERS] for name, each in chanced.draws.values.items()}
    random = np.random.default_rng([problem.options.seed, 2, 3])
    expected = chanced.filters.expected(values, new_keys(random, BANDED_FILTERS), chanced.particles, BANDED_SAMPLES)
    values = {name: each.repeat(BANDED_SAMPLES) for name, each in values.items()}
    return banded(problem, values, expected.reshape(*expected.shape[:2], -1), random)
