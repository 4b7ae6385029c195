"""One series of rows, placed in periods within --from and --to."""

import re
from typing import NamedTuple

import numpy as np

from jaxpolio.data.diagnostics import uneven_times
from jaxpolio.data.periods import Limits, check_size, plain_edges, span_edges
from jaxpolio.data.reading import stated_week_start
from jaxpolio.data.records import Records, check_apart
from jaxpolio.data.spacing import (
    Clues,
    date_spacing,
    date_spans,
    length_diagnostics,
    named_months,
    plain_step,
    shared_weekday,
)
from jaxpolio.options.groups import Reading
from jaxpolio.support.diagnostics import Diagnostic
from jaxpolio.support.errors import InputError, number
from jaxpolio.tables.dates import MONDAY, SUNDAY, day_number, is_time, parse_span
from jaxpolio.tables.names import length_of, named_side, week_start_of
from jaxpolio.tables.numbers import is_missing


class Series(NamedTuple):
    """Rows in rising time, each with its period's start and end, and the edges of the periods to fill."""

    rows: np.ndarray
    starts: np.ndarray
    ends: np.ndarray
    asked: np.ndarray  # whether the row's time or its period is within the limits. A fault in any other blocks nothing.
    edges: np.ndarray  # for samples: their days
    diagnostics: list[Diagnostic]

    def of_rows(self, chosen: np.ndarray) -> "Series":
        """On the same periods."""
        return self._replace(
            rows=self.rows[chosen], starts=self.starts[chosen], ends=self.ends[chosen], asked=self.asked[chosen]
        )


def _clues(records: Records, reading: Reading) -> Clues:
    name = records.columns[0] if len(records.columns) == 1 else ""
    named = {week_start_of(each) for each in ([name] if week_start_of(name) is not None else records.table.columns)}
    calendars = {stated_week_start(reading)} if reading.weeks else named - {None}
    week_start = calendars.pop() if len(calendars) == 1 else None
    listed = records.name is None
    label = name or ",".join(records.columns)
    return Clues(label, reading.date_marks, named_side(name), length_of(name), week_start, reading.cumulative, listed)


def _week_start(records: Records, reading: Reading) -> int:
    """The weekday on which a week given to --from or --to starts: that of the file's own weeks."""
    times, clues = records.times, _clues(records, reading)
    if times.week_start is not None:
        return times.week_start
    starts, ends = times.starts, times.ends
    if times.kind == "date":
        days = np.unique(starts)
        starts, ends = date_spans(days, date_spacing(days, clues, Limits()))
    weekday = shared_weekday(starts) if (ends - starts == 7).all() else None
    if reading.weeks is None and weekday is not None and (times.kind == "span" or weekday in (MONDAY, SUNDAY)):
        return weekday
    return clues.week_start or MONDAY


def read_limits(records: Records, reading: Reading) -> Limits:
    times = records.times

    def edges(option: str, value: object) -> tuple[float, float]:
        if value is None:
            return -np.inf, np.inf
        if times.kind == "plain":
            return (number(f"{option} (the file has plain times)", value),) * 2
        text = str(value).strip()
        if _shape(text) == _shape(records.table.cell(0, records.columns[0])) or re.fullmatch(r"\d{4}\.\d+", text):
            text = times.rewrite(text) or text  # a code means what it means in the file
        elif re.fullmatch(r"\d{6}", text) and times.week_start is not None:
            text = f"{text[:4]}-W{text[4:]}"
        week_start = _week_start(records, reading) if "w" in text.lower() else MONDAY
        if not (span := parse_span(text, times.day_first, week_start)):
            order = ", or give the order of day and month with --dates" if is_time(text) else ""
            raise InputError(
                f"{option} is {value!r}. Give a time such as 2021, 2021-03, 2021-W09 or 2021-03-31{order}."
            )
        return day_number(span.first), day_number(span.last) + 1

    first, last = edges("--from", reading.from_), edges("--to", reading.to)
    return Limits(first[0], last[1], times.kind == "plain", (first[1] - first[0], last[1] - last[0]))


def _shape(text: str) -> str:
    return re.sub(r"\d", "0", text)


def placed(records: Records, rows: np.ndarray, reading: Reading, limits: Limits, shared: bool = False) -> Series:
    """With `shared`, several series lie in these rows, so a period may come more than once."""
    times, listed = records.times, records.name is None
    rows = rows[np.lexsort((times.ends[rows], times.starts[rows]))]
    starts, ends = times.starts[rows], times.ends[rows]
    diagnostics: list[Diagnostic] = []
    asked = limits.admit(starts, ends)
    if times.kind == "date" and not records.sampled:
        starts, ends, diagnostics = _date_periods(records, starts, _clues(records, reading), limits)
        asked |= limits.admit(starts, ends)
    if reading.cumulative and not limits.plain:
        asked |= _closing_totals(records, rows, ends, limits)
    # One row of each time is enough to show an overlap.
    distinct = np.append(True, (np.diff(times.starts[rows]) != 0) | (np.diff(times.ends[rows]) != 0))
    check_apart(records, rows[asked & distinct] if shared else rows[asked])
    if records.sampled:
        return Series(rows, starts, ends, asked, np.unique(starts[asked]), diagnostics)
    if times.kind == "plain" and (starts == ends).all():
        starts, edges, diagnostics = _plain_periods(ends, reading, limits, listed)
        return Series(rows, starts, ends, asked, edges, diagnostics)
    # A line list has many rows for each period, and a date that is out of step has no period.
    new = np.append(True, (np.diff(starts) != 0) | (np.diff(ends) != 0)) & (ends > starts)
    edges = span_edges(starts[new], ends[new], limits, padded=listed) if new.any() else np.array([])
    if times.kind == "plain" and (asked & (ends == 0)).any():
        edges = np.append(0, np.union1d(0, edges))  # a reading at time 0 has a period of no length
    return Series(rows, starts, ends, asked, edges, diagnostics)


def _closing_totals(records: Records, rows: np.ndarray, ends: np.ndarray, limits: Limits) -> np.ndarray:
    """The rows of the first total to reach --to. However late it comes, it ends the last period that is kept."""
    given = ends[~records.table.take(rows).distinct(records.name or "").where(is_missing)]
    late = given[given >= limits.last]
    return ends == (late.min() if 0 < len(late) < len(given) else np.nan)


def _plain_periods(
    ends: np.ndarray, reading: Reading, limits: Limits, listed: bool
) -> tuple[np.ndarray, np.ndarray, list[Diagnostic]]:
    """Each row's start, the edges, and any warning."""
    if reading.date_marks == "start":
        raise InputError("date_marks is 'start', but the file has plain times, which end their periods. Leave it out.")
    times, places = np.unique(ends, return_inverse=True)
    if step := 1 if listed and not (times % 1).any() else plain_step(times, limits):
        return ends - step, plain_edges(times, step, limits, padded=listed), []
    edges, inside = np.append(0.0, times), np.flatnonzero(limits.admit(times, times))
    check_size(len(inside))
    # Among times one apart, a longer gap may well be a lost row.
    has_gap = (np.diff(times[inside]) == 1).any() and not reading.cumulative
    kept = edges[inside[0] : inside[-1] + 2] if len(inside) else edges[:0]
    if listed and len(inside) and kept[-1] < limits.last < np.inf:
        kept = np.append(kept, limits.last)
    return edges[places], kept, [uneven_times(ending=True, side_assumed=False)] if has_gap else []


def _date_periods(
    records: Records, dates: np.ndarray, clues: Clues, limits: Limits
) -> tuple[np.ndarray, np.ndarray, list[Diagnostic]]:
    """Each row's start and end, and any warning."""
    days, places = np.unique(dates, return_inverse=True)
    # One date shows no spacing, nor do a few cases. The other groups of the file may.
    shared = (clues.listed and clues.length) or (len(days) == 1 and not clues.listed)
    telling = np.unique(records.times.starts) if shared else days
    if not np.array_equal(months := named_months(telling, clues), telling):
        days, telling = months[np.searchsorted(telling, days)], months
    spacing = date_spacing(telling, clues, limits)
    starts, ends = date_spans(days, spacing)
    diagnostics = [*spacing.diagnostics, *length_diagnostics(telling, spacing, clues)]
    if spacing.lattice is None and not clues.totals:
        diagnostics = [uneven_times(spacing.ending, side_assumed=bool(spacing.diagnostics))]
    return starts[places], ends[places], diagnostics
