"""The stochastic model's posterior, by particle marginal Metropolis–Hastings (Andrieu, Doucet and Holenstein 2010).

Many chains run side by side. A chain keeps the estimate of the likelihood with which it came to its point. As that has
no bias, the chain's values and hidden state follow the exact posterior, however noisy the estimates are. Points are
normal scores, as in `smc`.
"""

import math
from collections.abc import Callable, Mapping
from typing import NamedTuple, TypeAlias

import numpy as np

from jaxpolio.core.values import network_of
from jaxpolio.engine.methods import Method, modest_step
from jaxpolio.engine.stochastic_setup import check_whole_people, stochastic_method
from jaxpolio.filtering.diagnostics import failure_text
from jaxpolio.filtering.filters import FilteredState, LikelihoodEstimates, LikelihoodEstimator
from jaxpolio.filtering.particles import check_particles, most_particles, new_keys
from jaxpolio.fitting.draws import IMPOSSIBLE, NO_VALUES, POPULATIONS, Draws, pool_populations, population_size
from jaxpolio.fitting.mixtures import Mixture, fit_mixture, log_sum_exp
from jaxpolio.fitting.pmmh_tuning import Tuning, tune_pmmh
from jaxpolio.fitting.priors import Prior, values_at
from jaxpolio.fitting.smc import Population
from jaxpolio.observation.problem import Problem
from jaxpolio.options.groups import StepSettings
from jaxpolio.sampling.sources import PILOT_SIZE
from jaxpolio.support.errors import ComputationError, InputError
from jaxpolio.support.progress import progress

FEWEST_STEPS = 100
# Steps of particles in one filter. Up to the first, steps are refined; at the second, particles stop being added.
AFFORDABLE_WORK, MOST_WORK = 100_000, 5_000_000
MOST_STATES = 10_000_000  # draws × cells
BANDED_FILTERS, BANDED_SAMPLES = 256, 16

WARM_UPS, WARM_SWEEPS = 3, 3  # the proposal is fitted anew before each warm-up, and then stays
FEWEST_SWEEPS, MOST_DOUBLINGS = 16, 2
MIXED = 3  # effective draws from each chain, by which it has forgotten its start
FEW_LEAPS, GOOD_STEPS = 0.1, 0.2  # shares of the moves that are accepted


class PMMHResult(NamedTuple):
    draws: Draws
    filters: LikelihoodEstimator
    bias: float  # of the steps of the filters
    particles: int
    effective: float  # the effective number of draws
    accepted: float  # the share of the proposals

    @property
    def filtered_state(self) -> FilteredState:
        assert self.draws.states is not None
        return FilteredState(self.draws.values, self.draws.states, self.filters.dt)


def run_pmmh(problem: Problem, priors: dict[str, Prior]) -> PMMHResult:
    """Choose the filters' step and size, and draw values and hidden states from the posterior.

    The result depends on the seed, and not on the number of threads.
    """
    draws, random = POPULATIONS * population_size(problem), np.random.default_rng([problem.options.seed, 2, 2])
    _check_options(problem, draws)
    filters = LikelihoodEstimator(
        problem, problem.options.dt or modest_step(problem.model, problem.until, FEWEST_STEPS)
    )
    found = _tune(filters, priors, random)
    if dt := _finer_step(filters, found, priors):
        filters = LikelihoodEstimator(problem, dt)
        found = _tune(filters, priors, random)

    def estimator(points: np.ndarray) -> LikelihoodEstimates:
        return _estimates(filters, priors, random, points, found.particles)

    if not (sampled := run_chains(estimator, random, found.points, draws, POPULATIONS)):
        raise _impossible_counts_error(filters, values_at(priors, found.points.T), random, found.particles)
    whole = pool_populations(priors, sampled.populations, random)
    bias = _method(problem, whole.values, StepSettings(dt=filters.dt)).bias or 0.0
    return PMMHResult(whole, filters, bias, found.particles, sampled.effective, sampled.accepted)


def _check_options(problem: Problem, draws: int) -> None:
    cells, options = network_of(problem.model).cells, problem.options
    check_whole_people(problem.model, {})
    if options.scheme != StepSettings().scheme:
        raise InputError(f"scheme is {options.scheme!r}, but a stochastic run has its own. Leave the option out.")
    if options.particles:
        check_particles(options.particles, cells)
    if draws * cells > MOST_STATES:
        raise InputError(
            f"{draws:,} draws, each with the state of {cells:,} cells, pass the limit of {MOST_STATES:,}. Give fewer "
            "--draws, or fewer labels."
        )


def _estimates(
    filters: LikelihoodEstimator,
    priors: Mapping[str, Prior],
    random: np.random.Generator,
    points: np.ndarray,
    particles: int,
) -> LikelihoodEstimates:
    with np.errstate(over="ignore"):
        return filters.estimates(values_at(priors, points), new_keys(random, len(points)), particles)


def _tune(filters: LikelihoodEstimator, priors: Mapping[str, Prior], random: np.random.Generator) -> Tuning:
    def log_likelihood(points: np.ndarray, particles: int) -> np.ndarray:
        return _estimates(filters, priors, random, points, particles).log_likelihoods

    most = min(max(MOST_WORK // max(filters.steps, 1), 1000), most_particles(filters.propagator.cells), 100_000)
    if not (found := tune_pmmh(log_likelihood, random, len(priors), filters.problem.options.particles, most)):
        from_priors = values_at(priors, random.standard_normal((PILOT_SIZE, len(priors))))
        raise _impossible_counts_error(
            filters, from_priors, random, filters.problem.options.particles or min(most, 1000)
        )
    return found


def _impossible_counts_error(
    filters: LikelihoodEstimator, values: Mapping[str, np.ndarray], random: np.random.Generator, particles: int
) -> ComputationError:
    """The error that names the count at which the filters end, from more filters at these values."""
    failure = filters.last_failure(values, new_keys(random, len(next(iter(values.values())))), particles)
    return ComputationError(
        f"{NO_VALUES} {failure_text(filters.problem, failure, particles)}" if failure else IMPOSSIBLE
    )


def _method(problem: Problem, values: Mapping[str, np.ndarray], stepping: StepSettings) -> Method:
    """The stochastic method for these values. Its bias is the largest among a few draws."""
    sample = {key: values[key][:: max(len(values[key]) // 16, 1)] for key in problem.space.keys}
    return stochastic_method(problem.model, problem.edges, sample, stepping)


def _finer_step(filters: LikelihoodEstimator, found: Tuning, priors: Mapping[str, Prior]) -> float | None:
    """The step of a stochastic run at these values, as far as is affordable, if that is worth tuning again."""
    problem, options = filters.problem, filters.problem.options
    if options.dt:
        return None
    dt = _method(problem, values_at(priors, found.points.T), StepSettings(tolerance=options.tolerance)).dt or filters.dt
    if not options.tolerance:
        dt = max(dt, problem.until * found.particles / AFFORDABLE_WORK)
    return dt if dt < filters.dt / (1 if options.tolerance else 1.5) else None


def one_step_ahead_bands(pmmh: PMMHResult) -> np.ndarray:
    """Each period's prediction from the counts before it, as [(mean, low, high), series × period]."""
    problem = pmmh.filters.problem
    values = {name: each[:BANDED_FILTERS] for name, each in pmmh.draws.values.items()}
    random = np.random.default_rng([problem.options.seed, 2, 3])
    expected = pmmh.filters.expected(values, new_keys(random, BANDED_FILTERS), pmmh.particles, BANDED_SAMPLES)
    values = {name: each.repeat(BANDED_SAMPLES) for name, each in values.items()}
    return problem.observation.predictive_bands(values, expected.reshape(*expected.shape[:2], -1), random)


Estimator: TypeAlias = Callable[[np.ndarray], LikelihoodEstimates]  # from points [point, coordinate]


class Sweep(NamedTuple):
    """Every chain after one move."""

    points: np.ndarray  # [coordinate, chain]
    logs: np.ndarray
    states: np.ndarray  # [cell, chain]
    accepted: float = 0.0
    failed: float = 0.0
    # If the proposals were fresh draws: their importance weights, as logarithms, whose mean is the evidence.
    weights: np.ndarray | None = None


class ChainsResult(NamedTuple):
    populations: list[Population]  # of chains that share nothing but their proposal
    effective: float
    accepted: float


def _log_prior(points: np.ndarray) -> np.ndarray:
    return np.asarray(-(points**2).sum(axis=0) / 2)


def _pmmh_step(estimator: Estimator, random: np.random.Generator, last: Sweep, mixture: Mixture, step: float) -> Sweep:
    """Move every chain once. With a `step` of 1 the proposal is a leap: a fresh draw from the mixture."""
    proposed, correction = mixture.proposal(random, last.points, math.sqrt(1 - step**2))
    found, states = estimator(proposed.T)
    logs = np.where(np.isnan(found), -np.inf, found)
    gain = logs - last.logs + _log_prior(proposed) - _log_prior(last.points) + correction
    accepted = -random.standard_exponential(len(gain)) < gain
    return Sweep(
        points=np.where(accepted, proposed, last.points),
        logs=np.where(accepted, logs, last.logs),
        states=np.where(accepted, states, last.states),
        accepted=float(accepted.mean()),
        failed=float(np.isnan(found).mean()),
        weights=logs + _log_prior(proposed) - mixture.log_density(proposed) if step == 1 else None,
    )


def _initial_sweep(estimator: Estimator, random: np.random.Generator, points: np.ndarray) -> Sweep | None:
    """Run each chain's first filter. A chain whose filter ends early starts where another does."""
    logs, states = estimator(points.T)
    possible = np.isfinite(logs)
    if not possible.any():
        return None
    chosen = np.where(possible, np.arange(len(logs)), random.choice(np.flatnonzero(possible), len(logs)))
    return Sweep(points[:, chosen], logs[chosen], states[:, chosen])


def _effective_draws(sweeps: list[Sweep]) -> float:
    """The least effective sample size of any coordinate, from how far the chains' own means differ."""
    points = np.array([each.points for each in sweeps])
    ratios = points.var(axis=(0, 2)) / np.maximum(points.mean(axis=0).var(axis=1, ddof=1), 1e-300)
    return float(min(ratios.min(), len(sweeps)) * points.shape[2])


def run_chains(
    estimator: Estimator, random: np.random.Generator, points: np.ndarray, draws: int, groups: int
) -> ChainsResult | None:
    """A chain from each point, until they give so many draws. They go on for longer if they mix slowly."""
    chains, last = points.shape[1], _initial_sweep(estimator, random, points)
    if last is None:
        return None
    wanted, steps = max(-(-draws // chains), FEWEST_SWEEPS), [1.0]
    history, done = [last], 0
    with progress((WARM_UPS * WARM_SWEEPS + wanted) * chains, "filters") as advance:
        for _ in range(WARM_UPS):
            mixture = _fit_proposal(random, history[-2 * WARM_SWEEPS :])
            for _ in range(WARM_SWEEPS):
                history.append(_pmmh_step(estimator, random, history[-1], mixture, steps[len(history) % len(steps)]))
                advance(done := done + chains)
            steps = _adapt_step_sizes(steps, history[-WARM_SWEEPS:])
        mixture, sweeps = _fit_proposal(random, history[-2 * WARM_SWEEPS :]), history[-1:]
        for turn in range(wanted):
            sweeps.append(_pmmh_step(estimator, random, sweeps[-1], mixture, steps[turn % len(steps)]))
            advance(done := done + chains)
    sweeps = sweeps[1:]
    for _ in range(MOST_DOUBLINGS):
        if _effective_draws(sweeps) >= MIXED * chains:
            break
        with progress(len(sweeps) * chains, "further filters") as advance:
            for turn in range(len(sweeps)):
                sweeps.append(_pmmh_step(estimator, random, sweeps[-1], mixture, steps[turn % len(steps)]))
                advance((turn + 1) * chains)
    effective, accepted = _effective_draws(sweeps), float(np.mean([each.accepted for each in sweeps]))
    parts = np.split(np.arange(chains), groups)
    populations = [_population(sweeps, own, -(-draws // groups), effective >= MIXED * chains) for own in parts]
    return ChainsResult(populations, min(effective, draws), accepted)


def _fit_proposal(random: np.random.Generator, sweeps: list[Sweep]) -> Mixture:
    return fit_mixture(random, random.permutation(np.hstack([each.points for each in sweeps]), axis=1))


def _adapt_step_sizes(steps: list[float], sweeps: list[Sweep]) -> list[float]:
    """The step sizes that take turns. Where few leaps succeed, shorter steps join them."""
    leaps, others = ([each.accepted for each in sweeps if (each.weights is None) == side] for side in (False, True))
    if np.mean(leaps) > FEW_LEAPS:
        return [1.0]
    return [1.0, min(steps[1] * math.exp(3 * (np.mean(others) - GOOD_STEPS)), 0.9) if others else 0.5]


def _population(sweeps: list[Sweep], own: np.ndarray, draws: int, mixed: bool) -> Population:
    """The population of the chains `own`, with draws spread evenly over their sweeps."""
    points, states = (
        np.hstack([each.points[:, own] for each in sweeps]),
        np.hstack([each.states[:, own] for each in sweeps]),
    )
    logs = np.concatenate([each.logs[own] for each in sweeps])
    by_chain = np.arange(len(logs)).reshape(len(sweeps), -1).T.ravel()
    chosen = by_chain[((np.arange(draws) + 0.5) * len(logs) / draws).astype(int)]
    weights = np.concatenate([each.weights[own] for each in sweeps if each.weights is not None])
    evidence = float(log_sum_exp(np.maximum(weights, -1e300)) - math.log(len(weights)))
    failed = float(np.mean([each.failed for each in sweeps]))
    return Population(points[:, chosen].T, logs[chosen], evidence, mixed, failed, states[:, chosen])
