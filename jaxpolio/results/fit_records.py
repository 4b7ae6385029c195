"""From a maximum or a posterior to the record that is saved of it, and the model that stands for it."""

import dataclasses
from collections.abc import Mapping
from typing import TYPE_CHECKING

import numpy as np

from jaxpolio.analysis.diagnostics import time_warnings, timing_notes
from jaxpolio.analysis.reproduction import has_r0
from jaxpolio.bayes.by_filters import Chanced
from jaxpolio.bayes.draws import Draws, central_draw, r0_draws
from jaxpolio.bayes.verdicts import fixed_by
from jaxpolio.core.model import Model, definition_of
from jaxpolio.core.values import strata_of, with_keys
from jaxpolio.data.reading import reading_keywords
from jaxpolio.filtering.tracking import is_gone
from jaxpolio.inference.hindsight import ode_expectation
from jaxpolio.inference.prediction import reporting_of
from jaxpolio.inference.problems import Problem
from jaxpolio.sampling.diagnostics import factor_notes
from jaxpolio.storage.saved_fits import ChanceRecord, EstimateRecord, FitRecord, NormalRecord, PeriodRecord
from jaxpolio.support.diagnostics import Diagnostic, notes_in, warnings_in

if TYPE_CHECKING:
    from jaxpolio.inference.estimation import Estimate  # or else every forecast would wait for optax


def maximum_record(
    problem: Problem, estimate: "Estimate", by: str | None, diagnostics: list[Diagnostic]
) -> tuple[FitRecord, Model]:
    space, point, size = problem.space, estimate.optimum.point, len(problem.space.keys)
    rows = estimate.table.itertuples()
    estimates = {row.Index: EstimateRecord(row.value, row.method, [row.low, row.high]) for row in rows}
    model = _model_at(problem, {name: each.value for name, each in estimates.items()})
    record = dataclasses.replace(
        _shared_record(problem, model, estimates, estimate.bands, by, diagnostics),
        starts=problem.options.starts,
        log_likelihood=estimate.log_likelihood,
        aic=2 * len(space.names) - 2 * estimate.log_likelihood,
        converged=estimate.converged,
        starts_at_best=estimate.starts_at_best,
        posterior=NormalRecord(list(space.keys), point[:size].tolist(), estimate.covariance[:size, :size].tolist()),
    )
    return record, model


def posterior_record(
    problem: Problem, draws: Draws, bands: np.ndarray, by: str | None, diagnostics: list[Diagnostic]
) -> tuple[FitRecord, Model]:
    verdicts, values = fixed_by(draws), dict(draws.values)
    if has_r0(problem.model):
        values["r0"] = r0_draws(problem.model, draws.values)
    priors = {name: prior.text for name, prior in draws.priors.items()}
    estimates = {name: _summary(each, priors.get(name), verdicts.get(name)) for name, each in values.items()}
    central = central_draw(draws)
    model = _model_at(problem, {name: float(each[central]) for name, each in values.items()})
    record = dataclasses.replace(
        _shared_record(problem, model, estimates, bands, by, diagnostics),
        log_evidence=draws.log_evidence,
        log_evidence_error=draws.log_evidence_error,
        converged=draws.converged,
        central_draw=central,
        draws={name: each.tolist() for name, each in values.items()},
        draw_order=draws.order.tolist(),
    )
    return record, model


def with_chance(record: FitRecord, problem: Problem, chanced: Chanced) -> FitRecord:
    """A posterior's record, with what the stochastic model adds."""
    model, filters, states = problem.model, chanced.filters, chanced.present.states
    chance = ChanceRecord(
        dt=filters.dt,
        steps=filters.steps,
        bias=chanced.bias,
        particles=chanced.particles,
        effective_draws=chanced.effective,
        accepted=chanced.accepted,
        states=dict(zip(cell_names(model), states.tolist(), strict=True)),
        ode=ode_expectation(problem, chanced.draws.values).ravel().tolist(),
    )
    extinct = float(is_gone(model, states).mean()) if definition_of(model).eliminate else None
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


def _model_at(problem: Problem, values: Mapping[str, float]) -> Model:
    model = with_keys(problem.model, {key: values[key] for key in problem.space.keys})
    model.until = problem.until
    return model


def _shared_record(
    problem: Problem,
    model: Model,
    estimates: dict[str, EstimateRecord],
    bands: np.ndarray,
    by: str | None,
    diagnostics: list[Diagnostic],
) -> FitRecord:
    space, start = problem.space, problem.configured.calendar.start
    reading = reading_keywords(problem.options) | ({"by": by} if by else {})
    study = problem.configured._replace(model=model).study()
    shares = reporting_of(problem, {name: np.array([each.value]) for name, each in estimates.items()})
    rows = problem.table().astype({"observed": float}).itertuples()
    of_r0 = time_warnings(model) + timing_notes(model, "R0") if "r0" in estimates else []
    return FitRecord(
        observe=problem.series[0].name,
        series={observed.name: periods.name for observed, periods in zip(problem.series, problem.data, strict=True)},
        joint={each.name: each.joint for each in problem.series if each.joint} or None,
        likelihood=problem.likelihood,
        until=problem.until,
        estimates=estimates,
        free=list(space.names),
        reporting=float(shares[0].mean()),
        schedules=problem.schedules or None,
        fixed=problem.fixed,
        periods=[
            PeriodRecord(row.start, row.end, row.observed, expected, [low, high], getattr(row, "series", None))
            for row, (expected, low, high) in zip(rows, bands.T, strict=True)
        ],
        sampled_at=next((each.sampled_at for each in problem.data if each.sampled_at), None),
        study=study.with_keywords(start=start and start.isoformat(), until=problem.until, **reading).document(),
        diagnostics=[
            *problem.diagnostics,
            *warnings_in(diagnostics),
            *of_r0,
            *factor_notes(space.keys),
            *notes_in(diagnostics),
        ],
    )
