"""What the records of a maximum and of a posterior share."""

from collections.abc import Mapping

import numpy as np

from jaxpolio.analysis.diagnostics import time_warnings, timing_notes
from jaxpolio.core.model import Model
from jaxpolio.core.values import with_keys
from jaxpolio.data.sources import reading_keywords
from jaxpolio.observation.problem import Problem
from jaxpolio.sampling.diagnostics import factor_notes
from jaxpolio.storage.saved_fits import EstimateRecord, FitRecord, PeriodRecord
from jaxpolio.support.diagnostics import Diagnostic, notes_in, warnings_in


def model_at(problem: Problem, values: Mapping[str, float]) -> Model:
    model = with_keys(problem.model, {key: values[key] for key in problem.space.keys})
    model.until = problem.until
    return model


def shared_record(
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
    shares = problem.reported_shares({name: np.array([each.value]) for name, each in estimates.items()})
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
