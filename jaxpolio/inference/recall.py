"""From a saved fit back to its problem. A fit of any release holds its counts, and what they were counts of."""

import math
from collections.abc import Sequence

import numpy as np

from jaxpolio.core.schedules import parse_value
from jaxpolio.data.periods import Periods
from jaxpolio.data.samples import restored_samples
from jaxpolio.inference.likelihoods import likelihood_name
from jaxpolio.inference.observation import Observed, observed_of
from jaxpolio.inference.problems import Problem
from jaxpolio.inference.space import OBSERVATION, make_space, role
from jaxpolio.options.own import Fitting
from jaxpolio.storage.saved_fits import FitRecord, PeriodRecord, damaged_fit
from jaxpolio.studies.configuring import ConfiguredModel
from jaxpolio.support.errors import InputError, listing
from jaxpolio.tables.dates import DAYS, parse_date


def periods_of(record: FitRecord, series: str) -> list[PeriodRecord]:
    return [row for row in record.periods if row.series in (None, series)]


def saved_data(record: FitRecord, configured: ConfiguredModel) -> tuple[tuple[Observed, ...], tuple[Periods, ...]]:
    columns = record.series or {record.observe: "cases"}
    rows = [periods_of(record, name) for name in columns]
    if not all(rows):
        raise InputError("The saved fit lacks its `periods`, which hold the counts. Give the case file after it.")
    data = [_periods(each, name, record.until, configured) for each, name in zip(rows, columns.values(), strict=True)]
    series = tuple(observed_of(configured.model, name, (record.joint or {}).get(name, "")) for name in columns)
    pairs = zip(series, data, strict=True)
    return series, tuple(own if each.summed else restored_samples(own, record.sampled_at) for each, own in pairs)


def saved_observation(record: FitRecord) -> dict[str, float]:
    """Each reporting and dispersion, at its estimate if it was free."""
    estimates = {name: each.value for name, each in record.estimates.items() if role(name) in OBSERVATION}
    return saved_fixed(record) | estimates


def saved_fixed(record: FitRecord) -> dict[str, float]:
    """Each reporting and dispersion that was not free. Release 0.1.0 saved no dispersion that was set."""
    return record.fixed if record.series else {"reporting": record.reporting}


def saved_problem(record: FitRecord, configured: ConfiguredModel) -> Problem:
    """For the model as it was fitted."""
    series, data = saved_data(record, configured)
    options = Fitting(likelihood=likelihood_name(record.likelihood or Fitting().likelihood))
    sizes = [(each.family, float(np.nanmean(periods.counts))) for each, periods in zip(series, data, strict=True)]
    free = [name for name in record.estimates if name != "r0"]
    schedules = {name: parse_value(name, text) for name, text in (record.schedules or {}).items()}
    space = make_space(configured.model, free, schedules | saved_observation(record), options.likelihood, sizes)
    problem = Problem(configured, series, data, space, options)
    _check_values(record, problem)
    return problem


def _check_values(record: FitRecord, problem: Problem) -> None:
    """Refuse draws that the model cannot take, and values that the fit lacks, as after an edit of its file."""
    if not record.series:
        return
    space = problem.space
    for name in problem.fixed.keys() - record.fixed.keys():
        raise damaged_fit("The saved fit", f"`fixed.{name}` is missing")
    if set(space.names) != set(record.free):
        raise damaged_fit("The saved fit", f"`free` has {listing(record.free)} in place of {listing(space.names)}")
    for name, domain in zip(space.names, space.domains, strict=True) if record.draws else ():
        if not domain.holds(np.array((record.draws or {})[name])).all():
            raise damaged_fit("The saved fit", f"`draws.{name}` has a value that {name} cannot take")


def _periods(rows: Sequence[PeriodRecord], name: str, until: float, configured: ConfiguredModel) -> Periods:
    counts = np.array([row.observed for row in rows], float)
    if isinstance(rows[0].start, str):
        first_day = parse_date("A period's start", rows[0].start)
        starts = np.array([(parse_date("A period's start", row.start) - first_day).days for row in rows], float)
        ends = np.array([(parse_date("A period's end", row.end) - first_day).days + 1 for row in rows], float)
        return Periods(starts, ends, counts, first_day, "day", name, [])
    starts, ends = np.array([[row.start, row.end] for row in rows], float).T
    return Periods(starts, ends, counts, None, _unit(until / ends[-1], configured.calendar.unit), name, [])


def _unit(ratio: float, model_unit: str) -> str | None:
    """The unit of the file's plain times, of which one was `ratio` of the model's."""
    units = [unit for unit in DAYS if model_unit in DAYS and math.isclose(DAYS[unit], ratio * DAYS[model_unit])]
    return next(iter(units), None)
