"""A forecast as one round of a forecast hub, in the hubverse's format for quantiles.

A hub accepts a file with one reference date, in which each target ends a whole number of periods, its horizon, after
that date. Each target, location and horizon has its quantiles once, and those of counts are whole and not negative.
"""

import itertools
from collections.abc import Mapping
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxpolio.core.values import strata_of
from jaxpolio.data.periods import RegularPeriods, months_of, shared_day_of_month
from jaxpolio.data.sources import select_rows, source_table
from jaxpolio.forecasting.diagnostics import (
    HUB_VALUES_CHANGED,
    hub_groups_end_early,
    hub_location_warnings,
    hub_uses_later_counts,
)
from jaxpolio.observation.problem import Problem
from jaxpolio.observation.series import Observed
from jaxpolio.options.groups import MOST_AHEAD
from jaxpolio.options.signatures import ForecastOptions
from jaxpolio.storage.forecast_records import ForecastRecord
from jaxpolio.support.diagnostics import Diagnostic
from jaxpolio.support.documents import csv_text
from jaxpolio.support.errors import InputError, listing
from jaxpolio.support.files import write_atomically
from jaxpolio.tables.column_names import words
from jaxpolio.tables.dates import day_date, day_number, parse_date

COLUMNS = ["reference_date", "target", "horizon", "target_end_date", "location", "output_type", "output_type_id"]
NO_PLACE = "all"
# The words by which a column or a stratum is known to hold places.
PLACE_WORDS = {
    *("location", "place", "area", "site", "geo", "entity", "jurisdiction", "territory", "iso", "fips", "adm", "admin"),
    *("country", "nation", "region", "state", "province", "zone", "district", "county", "lga", "city", "town", "ward"),
    *("municipality", "department", "governorate", "village", "pays", "pais", "estado", "provincia", "land"),
}
PROBED_PERIODS = 14  # enough to tell months from periods of 28 to 31 days


class HubRound(NamedTuple):
    reference_date: str
    horizons: dict[str, int]  # by the last day of each period that the file has
    ahead: dict[str, int]  # by group: the periods from the end of its counts to the last of those
    locations: dict[str, dict[str, str]]  # by group and series
    diagnostics: list[Diagnostic]


def target_of(observed: Observed, column: str) -> str:
    return f"inc {column}" if observed.summed else column


def hub_round(problems: Mapping[str, Problem], options: ForecastOptions) -> HubRound:
    """The round for these groups' problems, which end with their last counts. It refuses what no hub would accept.

    Its periods are the `ahead` that follow the latest count of any group.
    """
    edges = {name: _edges_ahead(problem) for name, problem in problems.items()}
    latest = max(edges, key=lambda name: edges[name][0])
    lattice = _lattice_of(edges[latest])
    for name, own in edges.items():
        if not (lattice.has_edges(own).all() and (np.diff(lattice.places(own)) == 1).all()):
            raise InputError(
                f"A hub's horizons count equal periods, but the counts{name and f' of {name}'} end on {_day(own[0])}, "
                f"and the periods after that on {listing(map(_day, own[1:4]))}. Use --to to end the counts with a "
                "whole period or a sample that is on time, give every group the same periods, or leave out --hub."
            )
    now = int(lattice.places(edges[latest][:1])[0])
    ahead = {name: options.ahead + now - int(lattice.places(own[:1])[0]) for name, own in edges.items()}
    if too_early := [name for name, periods in ahead.items() if periods > MOST_AHEAD]:
        raise InputError(
            f"The counts of {listing(too_early)} end over {MOST_AHEAD:,} periods before the hub's last target. Leave "
            "out those groups, or end all earlier with --to."
        )
    targets = now + np.arange(1, options.ahead + 1)
    reference = now if options.reference_date is None else _reference(options.reference_date, lattice, targets[-1])
    date = _day(lattice.edges(np.array(reference)))
    locations, warnings = _locations(problems, options)
    if early := [name for name, periods in ahead.items() if periods > options.ahead]:
        warnings.append(hub_groups_end_early(early, _day(edges[latest][0])))
    if reference < now:
        warnings.append(hub_uses_later_counts(_day(edges[latest][0]), date))
    horizons = dict(zip(map(_day, lattice.edges(targets)), (targets - reference).tolist(), strict=True))
    return HubRound(date, horizons, ahead, locations, warnings)


def _day(edge: np.ndarray) -> str:
    """The last day of the period that ends at this edge."""
    return str(day_date(int(edge) - 1))


def _edges_ahead(problem: Problem) -> np.ndarray:
    """The day numbers of the mornings after the last count's period, and after each of some more."""
    if problem.data[0].first_day is None:
        raise InputError(
            f"A hub file needs dates, but the counts end at {problem.when(float(problem.data[0].ends[-1]))}. Give a "
            "case file with dates, or save the forecast with --out in place of --hub."
        )
    if early := [each.name for each, at_start in zip(problem.series, problem.read_at_start, strict=True) if at_start]:
        raise InputError(
            f"A hub's targets are at the ends of periods, but {listing(early)} is sampled on the days that start them. "
            "Forecast that series by itself, or save the forecast with --out in place of --hub."
        )
    ends = problem.data[0].continued(PROBED_PERIODS).table()["end"].iloc[-PROBED_PERIODS - 1 :]
    return np.array([day_number(parse_date("A period's end", end)) + 1 for end in ends])


def _lattice_of(edges: np.ndarray) -> RegularPeriods:
    """The equal periods that the later ones of these edges begin."""
    day_of_month = shared_day_of_month(edges[1:])
    first, second = edges[1:3] if day_of_month is None else months_of(edges[1:3])
    return RegularPeriods(int(first), int(second - first), day_of_month)


def _reference(given: object, lattice: RegularPeriods, last_target: int) -> int:
    """The place, among the lattice's edges, of the morning after the reference date."""
    date = parse_date("reference_date", given)
    morning = np.array([day_number(date) + 1])
    (place,) = lattice.places(morning)
    if not lattice.has_edges(morning)[0]:
        before, after = map(_day, lattice.edges(place + np.arange(2)))
        raise InputError(
            f"reference_date is {date}, but a hub's targets end whole periods after it. Give the last day of a "
            f"period, such as {before} or {after}."
        )
    if place > last_target:
        raise InputError(
            f"reference_date is {date}, but the forecast ends on {_day(lattice.edges(np.array(last_target)))}. Give a "
            "larger --ahead, or newer counts."
        )
    return int(place)


def _names_places(column: str) -> bool:
    return bool(words(column) & PLACE_WORDS)


def _place_of_counts(problem: Problem, options: ForecastOptions) -> str:
    """The one place that `where` chose, or else that the case file has. It is "" if there is none."""
    where = problem.options.where or {}
    places = [str(value) for column, value in where.items() if _names_places(column)]
    if not places and options.file is not None:
        table = select_rows(source_table(options.file, problem.options)[0], where)
        columns = (table.distinct(column).values for column in table.columns if _names_places(column))
        places = [values[0] for values in columns if len(values) == 1 and values[0]][:1]
    return ", ".join(places)


def _labels_of(problem: Problem, observed: Observed) -> dict[str, str]:
    """The label of each stratum in which the series has just one."""
    strata = strata_of(problem.model)
    mask = strata.mask(strata.cells(observed.terms[0])) if strata else np.ones(())
    chosen = [np.unique(places) for places in np.argwhere(np.broadcast_to(mask, strata.shape)).T]
    axes = zip(strata.axes, strata.labels, chosen, strict=True)
    return {axis: labels[own[0]] for axis, labels, own in axes if len(own) == 1 < len(labels)}


def _locations(
    problems: Mapping[str, Problem], options: ForecastOptions
) -> tuple[dict[str, dict[str, str]], list[Diagnostic]]:
    """Each group's and series' location, and a warning if they may be no places."""
    place = "" if options.by else _place_of_counts(next(iter(problems.values())), options)
    locations: dict[str, dict[str, str]] = {}
    sources, tasks = [options.by] if options.by else [], []
    for group, problem in problems.items():
        for observed, data in zip(problem.series, problem.data, strict=True):
            labels = {
                axis: label
                for axis, label in _labels_of(problem, observed).items()
                if observed.joint or (_names_places(axis) and not group)
            }
            location = group or " ".join(labels.values()) or place or NO_PLACE
            locations.setdefault(group, {})[observed.name] = location
            sources += labels
            tasks.append((target_of(observed, data.name), location))
    for task, again in itertools.pairwise(sorted(tasks)):
        if task == again:
            raise InputError(
                f"Two series would have the target {task[0]!r} at the location {task[1]!r} in the hub file. Give each "
                "series a column of its own."
            )
    unknown = [name for name in dict.fromkeys(sources) if not _names_places(name)]
    named = [target for target, location in tasks if target.removeprefix("inc ") == location]
    return locations, hub_location_warnings(unknown, named, any(place in (NO_PLACE, "(blank)") for _, place in tasks))


def write_hub_file(path: Path, hub: HubRound, forecasts: Mapping[str, ForecastRecord]) -> list[Diagnostic]:
    """Write these groups' forecasts as the round, and return the warnings about the file."""
    table, changed = _hub_table(hub, forecasts)
    write_atomically(path, csv_text(table))
    return hub.diagnostics + [HUB_VALUES_CHANGED] * changed


def _hub_table(hub: HubRound, forecasts: Mapping[str, ForecastRecord]) -> tuple[pd.DataFrame, bool]:
    """The file's rows for these groups' forecasts, and whether their quantiles had to be rounded or cut at 0."""
    rows, values, changed = [], [], False
    for group, record in forecasts.items():
        seen: dict[str | None, list[float]] = {}
        for past in record.fit.periods:
            seen.setdefault(past.series, []).append(past.observed)
        for period in (each for each in record.periods if each.end in hub.horizons):
            series, end = period.series or record.fit.observe, str(period.end)
            task = hub.reference_date, record.targets[series], hub.horizons[end], end, hub.locations[group][series]
            quantiles = list(period.quantiles.values())
            written = _like_counts(np.array(quantiles), np.array(seen[period.series]))
            rows += [(*task, "quantile", level) for level in period.quantiles]
            values += written
            changed |= written != quantiles
    return pd.DataFrame(rows, columns=COLUMNS).assign(value=pd.Series(values, dtype=object)), changed


def _like_counts(quantiles: np.ndarray, seen: np.ndarray) -> list[float]:
    """Not negative if nothing that was seen is, and integers if all of that is whole, or they are."""
    seen = seen[~np.isnan(seen)]
    values = np.maximum(quantiles, 0) if (seen >= 0).all() else quantiles
    whole = not ((seen % 1).any() and (values % 1).any())
    return [round(value) if whole else value for value in values.tolist()]
