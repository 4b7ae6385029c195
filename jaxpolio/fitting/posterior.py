"""A fit by its posterior, from a problem to a record: by tempered SMC for the ODE, or else by particle MCMC."""

import dataclasses
from collections.abc import Mapping

import numpy as np

from jaxpolio.analysis.reproduction import has_r0
from jaxpolio.core.model import Model, definition_of
from jaxpolio.core.values import strata_of
from jaxpolio.engine.diagnostics import error_warnings
from jaxpolio.engine.stochastic_setup import LARGE_BIAS
from jaxpolio.filtering.diagnostics import bias_warnings, counting_warnings
from jaxpolio.filtering.filters import is_extinct
from jaxpolio.fitting.diagnostics import posterior_warnings
from jaxpolio.fitting.draws import Draws, central_draw, draw_posterior, fixed_by, r0_draws
from jaxpolio.fitting.pmmh import PMMHResult, one_step_ahead_bands, run_pmmh
from jaxpolio.fitting.priors import priors_of
from jaxpolio.fitting.records import model_at, shared_record
from jaxpolio.observation.diagnostics import count_warnings
from jaxpolio.observation.impossible_counts import given_step_warnings, unlikely_count_warnings
from jaxpolio.observation.prediction import Predictor
from jaxpolio.observation.problem import Problem
from jaxpolio.observation.saved_fit_checks import ode_expectation
from jaxpolio.storage.saved_fits import EstimateRecord, FitRecord, StochasticFitRecord
from jaxpolio.support.diagnostics import Diagnostic

MOST_ARRAY_ELEMENTS = 10_000_000  # numbers in one array of series × periods × draws


def fit_posterior(problem: Problem, by: str | None) -> tuple[FitRecord, Model]:
    """Draw the posterior, and return its record, with its warnings, and the model at its central draw."""
    if problem.options.stochastic:
        return _stochastic_posterior(problem, by)
    draws, predictor = draw_posterior(problem, priors_of(problem))
    bands = posterior_predictive_bands(problem, predictor, draws.values)
    warnings = posterior_warnings(draws)
    warnings += error_warnings(predictor.solver) or given_step_warnings(predictor, draws.values)
    warnings += unlikely_count_warnings(problem, bands[0].reshape(problem.counts.shape))
    warnings += count_warnings(problem.counts.ravel(), bands[0], bands[1:], problem.likelihood)
    record, model = _posterior_record(problem, draws, bands, by, warnings)
    return dataclasses.replace(record, diagnostics=record.diagnostics + predictor.diagnostics), model


def _stochastic_posterior(problem: Problem, by: str | None) -> tuple[FitRecord, Model]:
    pmmh = run_pmmh(problem, priors_of(problem))
    bands = one_step_ahead_bands(pmmh)
    warnings = posterior_warnings(pmmh.draws) + counting_warnings(problem.model)
    warnings += bias_warnings(pmmh.filters.dt, pmmh.bias, True, problem.options.tolerance or LARGE_BIAS)
    warnings += count_warnings(problem.counts.ravel(), bands[0], bands[1:], problem.likelihood)
    record, model = _posterior_record(problem, pmmh.draws, bands, by, warnings)
    record = _with_hidden_states(record, problem, pmmh)
    return dataclasses.replace(record, diagnostics=record.diagnostics + pmmh.filters.propagator.diagnostics), model


def posterior_predictive_bands(problem: Problem, predictor: Predictor, values: Mapping[str, np.ndarray]) -> np.ndarray:
    """[(expected, low, high), series × period]: the median expectation, and the 95% band of a new count."""
    expected = predictor.expected(values)
    random, blocks = np.random.default_rng([problem.options.seed, 1, 1]), []
    observation = problem.observation
    for block in np.array_split(expected, min(-(-expected.size // MOST_ARRAY_ELEMENTS), expected.shape[1]), axis=1):
        band = observation.quantiles(observation.simulate(values, block, random), (0.025, 0.975))
        blocks.append(np.dstack([np.median(block, axis=-1), band]))
    return np.hstack(blocks).reshape(-1, 3).T


def _posterior_record(
    problem: Problem, draws: Draws, bands: np.ndarray, by: str | None, diagnostics: list[Diagnostic]
) -> tuple[FitRecord, Model]:
    verdicts, values = fixed_by(draws), dict(draws.values)
    if has_r0(problem.model):
        values["r0"] = r0_draws(problem.model, draws.values)
    priors = {name: prior.text for name, prior in draws.priors.items()}
    estimates = {name: _summary(each, priors.get(name), verdicts.get(name)) for name, each in values.items()}
    central = central_draw(draws)
    model = model_at(problem, {name: float(each[central]) for name, each in values.items()})
    record = dataclasses.replace(
        shared_record(problem, model, estimates, bands, by, diagnostics),
        log_evidence=draws.log_evidence,
        log_evidence_error=draws.log_evidence_error,
        converged=draws.converged,
        central_draw=central,
        draws={name: each.tolist() for name, each in values.items()},
        draw_order=draws.order.tolist(),
    )
    return record, model


def _with_hidden_states(record: FitRecord, problem: Problem, pmmh: PMMHResult) -> FitRecord:
    """A posterior's record, with what the stochastic model adds."""
    model, filters, states = problem.model, pmmh.filters, pmmh.filtered_state.states
    chance = StochasticFitRecord(
        dt=filters.dt,
        steps=filters.steps,
        bias=pmmh.bias,
        particles=pmmh.particles,
        effective_draws=pmmh.effective,
        accepted=pmmh.accepted,
        states=dict(zip(cell_names(model), states.tolist(), strict=True)),
        ode=ode_expectation(problem, pmmh.draws.values).ravel().tolist(),
    )
    extinct = float(is_extinct(model, states).mean()) if definition_of(model).eliminate else None
    return dataclasses.replace(record, stochastic=chance, extinct=extinct)


def cell_names(model: Model) -> list[str]:
    strata = strata_of(model)
    return [cell for name in model.compartments for cell in strata.expanded(name + strata.every)]


def _summary(draws: np.ndarray, prior: str | None, verdict: str | None) -> EstimateRecord:
    """An R0 that some draws lack has no summary, since the others would not stand for the posterior."""
    with np.errstate(all="ignore"):
        low, median, high = np.quantile(draws, [0.025, 0.5, 0.975]).tolist()
        return EstimateRecord(
            median, "posterior", [low, high], float(draws.mean()), float(draws.std(ddof=1)), prior, verdict
        )
