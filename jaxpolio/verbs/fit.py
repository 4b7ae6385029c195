"""`fit`: from a model, a case file and the options to estimates."""

import datetime
from collections.abc import Mapping, Sequence
from typing import Any, Unpack

import numpy as np

from jaxpolio.core.model import Model
from jaxpolio.data.cases import read_periods
from jaxpolio.data.periods import Periods
from jaxpolio.data.reading import Reading
from jaxpolio.engine.methods import method_of
from jaxpolio.inference.estimation import estimate
from jaxpolio.inference.likelihoods import likelihood_name, observed_name
from jaxpolio.inference.objective import Objective
from jaxpolio.inference.search import search
from jaxpolio.inference.space import OBSERVATION, make_space
from jaxpolio.models.loading import load_model
from jaxpolio.results.base import Result
from jaxpolio.results.estimates import Fit, Fits
from jaxpolio.studies.configuring import ConfiguredModel, Source, prepare
from jaxpolio.support.errors import InputError, whole
from jaxpolio.tables.dates import days_in, parse_date
from jaxpolio.verbs.calling import Common, verb

FEWEST_CASES, FEWEST_PERIODS = 10, 3  # in a group worth fitting: cases in all, and periods that have some
MOST_STARTS, BATCH = 512, 2**22  # a batch is counted in starts × periods × free values


@verb
def fit(
    model: Source,
    file: Any = None,
    *,
    observe: str | None = None,
    free: Sequence[str] | None = None,
    likelihood: str = "negative-binomial",
    profile: bool = False,
    by: str | None = None,
    starts: int = 32,
    seed: int = 0,
    time: str | None = None,
    count: str | None = None,
    where: Mapping[str, Any] | None = None,
    from_: Any = None,
    to: Any = None,
    cumulative: bool = False,
    dates: str | None = None,
    weeks: str | None = None,
    date_marks: str | None = None,
    sheet: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    dt: float | None = None,
    scheme: str = "rk4",
    tolerance: float | None = None,
    **common: Unpack[Common],
) -> Any:
    """Fit a model to a case file or a DataFrame by maximum likelihood. The keywords are those of `jaxpolio fit`.

    The result is one fit or, with `by`, a fit for each group. `set` may also hold "reporting" and "dispersion".
    """
    if file is None:
        raise InputError("No case file was given. Name one after the model, as in `jaxpolio fit outbreak cases.csv`.")
    if common.get("fit") is not None or isinstance(model, Result):
        raise InputError("A fit cannot start from a saved fit. Give the model, and starting values with --set.")
    likelihood, starts = likelihood_name(likelihood), whole("starts", starts, 1, MOST_STARTS)
    reading = Reading(
        time=time,
        count=count,
        where=where,
        from_=from_,
        to=to,
        cumulative=cumulative,
        by=by,
        dates=dates,
        weeks=weeks,
        date_marks=date_marks,
        sheet=sheet,
        decimal=decimal,
        encoding=encoding,
    )
    groups = read_periods(file, reading)
    values = dict(common.get("set") or {})
    given = {name: values.pop(name) for name in OBSERVATION if name in values}
    fits, skipped = {}, {}
    for names in _batches(groups):
        first = groups[names[0]]
        start = first.first_day if common.get("start") is None else parse_date("start", common["start"])
        configured = _dated(model, {**common, "set": values}, start, first)
        observed, counts = observed_name(configured.model, observe), np.array([groups[name].counts for name in names])
        space = make_space(configured.model, free, given, likelihood, np.nansum(counts) / counts.size or 1.0)
        for name in names:
            if reason := _unfit(groups[name], len(space.names), likelihood, grouped=by is not None):
                skipped[name] = reason
        periods = _model_times(configured, first, observed, counted=~np.isnan(counts).all(axis=0))
        names = [name for name in names if name not in skipped]
        method = method_of(configured.model, periods.max(), scheme, dt, tolerance)
        about = {"observe": observed, "likelihood": likelihood, "starts": starts, "until": float(periods.max())}
        size = max(BATCH // (starts * len(first.counts) * len(space.names)), 1)
        for batch in (names[index : index + size] for index in range(0, len(names), size)):
            counts = np.array([groups[name].counts for name in batch], float)
            objective = Objective(configured.model, space, periods, counts, observed, likelihood, method)
            for row, (name, found) in enumerate(zip(batch, search(objective, starts, seed), strict=True)):
                estimated = estimate(objective, row, found, profile, seed)
                fits[name] = Fit(estimated, space, groups[name], configured, about, reading)
                if likelihood != "normal" and (np.nan_to_num(counts[row]) % 1).any():
                    fits[name].warnings.append(
                        "Some counts are not whole numbers. For rates or shares, use --likelihood normal."
                    )
    return fits[""] if by is None else Fits({name: fits[name] for name in groups if name in fits}, groups, skipped, by)


def _dated(model: Source, options: dict[str, Any], start: Any, periods: Periods) -> ConfiguredModel:
    """A model that states no time unit counts dates in days, and the result says so."""
    model = model if isinstance(model, Model) else load_model(model)
    if periods.first_day and not model.time_unit and not options.get("time_unit"):
        options = options | {"time_unit": "day"}
        if (periods.ends - periods.starts).max() > 1:
            periods.warnings.append(
                f"{model.name} states no time unit, so its rates are taken per day. See --time-unit."
            )
    return prepare(model, options, start)


def _batches(groups: dict[str, Periods]) -> list[list[str]]:
    """The groups that share their periods."""
    batches: dict[Any, list[str]] = {}
    for name, each in groups.items():
        batches.setdefault((each.first_day, each.starts.tobytes(), each.ends.tobytes()), []).append(name)
    return list(batches.values())


def _unfit(periods: Periods, free: int, likelihood: str, grouped: bool) -> str | None:
    counts = periods.counts[~np.isnan(periods.counts)]
    few = np.count_nonzero(counts) < FEWEST_PERIODS or (likelihood != "normal" and counts.sum() < FEWEST_CASES)
    reason = "no cases" if not counts.any() else "too few cases" if len(counts) < free or (grouped and few) else None
    if reason and not grouped:
        raise InputError(
            f"There are {reason} to fit: {counts.sum():g} in {len(counts)} periods, for {free} free values. "
            "Choose other rows or a longer span, or free fewer values."
        )
    return reason


def _model_times(configured: ConfiguredModel, periods: Periods, observed: str, counted: np.ndarray) -> np.ndarray:
    """The periods' starts and ends in model time. Only one with no count, as before a first total, may precede 0."""
    times, (start, unit, name) = np.array([periods.starts, periods.ends], float), configured.calendar
    if periods.first_day and start:
        first_counted = periods.first_day + datetime.timedelta(periods.starts[counted.argmax()])
        if start > first_counted:
            raise InputError(f"start is {start}, after the first period's {first_counted}. Cut the data with --from.")
        times = np.maximum(times + (periods.first_day - start).days, 0)
    if periods.unit and unit and periods.unit != unit:
        times *= days_in(periods.unit, name) / days_in(unit, name)
    if observed in configured.model.flows and times[1, 0] == 0 and periods.counts[0] > 0:
        raise InputError(
            f"The first period ends at time 0, so no {observed} can fall in it. "
            "Number the periods from 1, leave it out with --from, or observe a compartment."
        )
    return times
