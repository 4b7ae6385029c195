"""Assign the records of one series to periods, within --from and --to.

The period that a lone date stands for is inferred from its column's name and from the spacing of the dates.
"""

import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jaxpolio.data.diagnostics import (
    date_marks_assumed,
    only_date_taken_as_day,
    periods_longer_than_named,
    uneven_times,
)
from jaxpolio.data.periods import (
    HALF_MONTHS,
    HALF_MONTHS_FROM_15TH,
    Limits,
    RegularPeriods,
    check_period_count,
    days_into_month,
    even_step,
    first_days,
    months_of,
    plain_edges,
    shared_day_of_month,
    span_edges,
)
from jaxpolio.data.records import Records, check_no_overlap
from jaxpolio.data.sources import stated_week_start
from jaxpolio.options.groups import CaseFileSettings
from jaxpolio.support.diagnostics import Diagnostic
from jaxpolio.support.errors import InputError, number
from jaxpolio.tables.column_names import named_side, period_unit_of, week_start_of
from jaxpolio.tables.dates import EPOCH, MONDAY, SUNDAY, day_number, is_time, parse_span
from jaxpolio.tables.numbers import is_missing

MONTHS_IN = {"month": 1, "quarter": 3, "year": 12}
FEWEST_TO_SHOW_SPACING = 5  # times that show a spacing of their own, whatever lies outside the limits


class Series(NamedTuple):
    """The records of one series in rising time, and the `edges` of the periods to fill.

    `rows` indexes the records' table. It, `starts`, `ends` and `in_range` have the shape [row].
    """

    rows: np.ndarray
    starts: np.ndarray
    ends: np.ndarray
    in_range: np.ndarray  # whether the row's time or period is within the limits. A fault in another blocks nothing.
    edges: np.ndarray  # for samples: their days
    diagnostics: list[Diagnostic]

    def subset(self, chosen: np.ndarray) -> "Series":
        """The chosen rows, with the same edges."""
        return self._replace(
            rows=self.rows[chosen], starts=self.starts[chosen], ends=self.ends[chosen], in_range=self.in_range[chosen]
        )


class DateHints(NamedTuple):
    """What the options and a column's name say of its dates."""

    name: str
    date_marks: str | None
    side: str | None  # "start" or "end", from the name
    length: str | None  # "week", "month", "quarter" or "year", from the name
    week_start: int | None
    cumulative: bool
    is_line_list: bool


class Spacing(NamedTuple):
    """Which end of its period each date marks, and the regular periods that the dates follow, if any."""

    ending: bool  # a date is its period's last day
    regular: RegularPeriods | None
    diagnostics: Sequence[Diagnostic] = ()  # if `ending` is a guess


def _date_hints(records: Records, reading: CaseFileSettings) -> DateHints:
    name = records.columns[0] if len(records.columns) == 1 else ""
    named = {week_start_of(each) for each in ([name] if week_start_of(name) is not None else records.table.columns)}
    calendars = {stated_week_start(reading)} if reading.weeks else named - {None}
    week_start = calendars.pop() if len(calendars) == 1 else None
    label, side, length = name or ",".join(records.columns), named_side(name), period_unit_of(name)
    return DateHints(label, reading.date_marks, side, length, week_start, reading.cumulative, records.name is None)


def _limit_week_start(records: Records, reading: CaseFileSettings) -> int:
    """The weekday on which a week given to --from or --to starts: that of the file's own weeks."""
    times, hints = records.times, _date_hints(records, reading)
    if times.week_start is not None:
        return times.week_start
    starts, ends = times.starts, times.ends
    if times.kind == "date":
        days = np.unique(starts)
        starts, ends = _date_spans(days, _date_spacing(days, hints, Limits()))
    weekday = shared_weekday(starts) if (ends - starts == 7).all() else None
    if reading.weeks is None and weekday is not None and (times.kind == "span" or weekday in (MONDAY, SUNDAY)):
        return weekday
    return hints.week_start or MONDAY


def read_limits(records: Records, reading: CaseFileSettings) -> Limits:
    """Parse --from and --to, in the same calendar and coding as the records' own times."""
    times = records.times

    def edges(option: str, value: object) -> tuple[float, float]:
        if value is None:
            return -np.inf, np.inf
        if times.kind == "plain":
            return (number(f"{option} (the file has plain times)", value),) * 2
        text = str(value).strip()
        same_form = re.sub(r"\d", "0", text) == re.sub(r"\d", "0", records.table.cell(0, records.columns[0]))
        if same_form or re.fullmatch(r"\d{4}\.\d+", text):
            text = times.rewrite(text) or text  # a code means what it means in the file
        elif re.fullmatch(r"\d{6}", text) and times.week_start is not None:
            text = f"{text[:4]}-W{text[4:]}"
        week_start = _limit_week_start(records, reading) if "w" in text.lower() else MONDAY
        if not (span := parse_span(text, times.day_first, week_start)):
            order = ", or give the order of day and month with --dates" if is_time(text) else ""
            raise InputError(
                f"{option} is {value!r}. Give a time such as 2021, 2021-03, 2021-W09 or 2021-03-31{order}."
            )
        return day_number(span.first), day_number(span.last) + 1

    first, last = edges("--from", reading.from_), edges("--to", reading.to)
    return Limits(first[0], last[1], times.kind == "plain", (first[1] - first[0], last[1] - last[0]))


def assign_periods(
    records: Records, rows: np.ndarray, reading: CaseFileSettings, limits: Limits, shared: bool = False
) -> Series:
    """Sort these `rows` by time, give each its period, and find the edges of all periods within the limits.

    Periods that repeat or overlap are refused. With `shared`, several series lie in the rows, so a period may repeat.
    """
    times, is_line_list = records.times, records.name is None
    rows = rows[np.lexsort((times.ends[rows], times.starts[rows]))]
    starts, ends = times.starts[rows], times.ends[rows]
    diagnostics: list[Diagnostic] = []
    in_range = limits.includes(starts, ends)
    if times.kind == "date" and not records.sampled:
        starts, ends, diagnostics = _date_periods(records, starts, _date_hints(records, reading), limits)
        in_range |= limits.includes(starts, ends)
    if reading.cumulative and not limits.plain:
        in_range |= _closing_totals(records, rows, ends, limits)
    # One row of each time is enough to show an overlap.
    distinct = _differs_from_previous(times.starts[rows], times.ends[rows])
    check_no_overlap(records, rows[in_range & distinct] if shared else rows[in_range])
    if records.sampled:
        return Series(rows, starts, ends, in_range, np.unique(starts[in_range]), diagnostics)
    if times.kind == "plain" and (starts == ends).all():
        starts, edges, diagnostics = _plain_periods(ends, reading, limits, is_line_list)
        return Series(rows, starts, ends, in_range, edges, diagnostics)
    # A line list has many rows for each period, and a date that is out of step has no period.
    new = _differs_from_previous(starts, ends) & (ends > starts)
    edges = span_edges(starts[new], ends[new], limits, padded=is_line_list) if new.any() else np.array([])
    if times.kind == "plain" and (in_range & (ends == 0)).any():
        edges = np.append(0, np.union1d(0, edges))  # a reading at time 0 has a period of no length
    return Series(rows, starts, ends, in_range, edges, diagnostics)


def _differs_from_previous(starts: np.ndarray, ends: np.ndarray) -> np.ndarray:
    return np.append(True, (np.diff(starts) != 0) | (np.diff(ends) != 0))


def _closing_totals(records: Records, rows: np.ndarray, ends: np.ndarray, limits: Limits) -> np.ndarray:
    """The rows of the first total to reach --to. However late it comes, it ends the last period that is kept."""
    given = ends[~records.table.take(rows).distinct(records.name or "").where(is_missing)]
    late = given[given >= limits.last]
    return ends == (late.min() if 0 < len(late) < len(given) else np.nan)


def _plain_periods(
    ends: np.ndarray, reading: CaseFileSettings, limits: Limits, is_line_list: bool
) -> tuple[np.ndarray, np.ndarray, list[Diagnostic]]:
    """The start of the period that each plain time ends, the edges of all periods, and any warning."""
    if reading.date_marks == "start":
        raise InputError("date_marks is 'start', but the file has plain times, which end their periods. Leave it out.")
    times, places = np.unique(ends, return_inverse=True)
    if step := 1 if is_line_list and not (times % 1).any() else _plain_step(times, limits):
        return ends - step, plain_edges(times, step, limits, padded=is_line_list), []
    edges, inside = np.append(0.0, times), np.flatnonzero(limits.includes(times, times))
    check_period_count(len(inside))
    # Among times one apart, a longer gap may well be a lost row.
    has_gap = (np.diff(times[inside]) == 1).any() and not reading.cumulative
    kept = edges[inside[0] : inside[-1] + 2] if len(inside) else edges[:0]
    if is_line_list and len(inside) and kept[-1] < limits.last < np.inf:
        kept = np.append(kept, limits.last)
    return edges[places], kept, [uneven_times(ending=True, side_assumed=False)] if has_gap else []


def _date_periods(
    records: Records, dates: np.ndarray, hints: DateHints, limits: Limits
) -> tuple[np.ndarray, np.ndarray, list[Diagnostic]]:
    """The start and the end of the period that each lone date stands for, and any warnings."""
    days, places = np.unique(dates, return_inverse=True)
    # One date shows no spacing, nor do a few cases. The other groups of the file may.
    shared = (hints.is_line_list and hints.length) or (len(days) == 1 and not hints.is_line_list)
    evidence = np.unique(records.times.starts) if shared else days
    if not np.array_equal(months := _floor_to_months(evidence, hints), evidence):
        days, evidence = months[np.searchsorted(evidence, days)], months
    spacing = _date_spacing(evidence, hints, limits)
    starts, ends = _date_spans(days, spacing)
    diagnostics = [*spacing.diagnostics, *_length_diagnostics(evidence, spacing, hints)]
    if spacing.regular is None and not hints.cumulative:
        diagnostics = [uneven_times(spacing.ending, side_assumed=bool(spacing.diagnostics))]
    return starts[places], ends[places], diagnostics


# The period that a lone date or a plain time stands for


def shared_weekday(days: np.ndarray) -> int | None:
    return None if ((days - days[0]) % 7).any() else int(days[0] + EPOCH.weekday()) % 7


def _half_months(edges: np.ndarray) -> RegularPeriods | None:
    """The half-months that have these rising edges, if two are neighbours and they are not whole weeks apart."""
    for regular in (HALF_MONTHS, HALF_MONTHS_FROM_15TH):
        if regular.has_edges(edges).all() and 1 in np.diff(regular.places(edges)) and shared_weekday(edges) is None:
            return regular
    return None


def _dates_end_periods(days: np.ndarray, hints: DateHints) -> tuple[bool, bool]:
    """Whether the dates end their periods, and whether that is clear."""
    if hints.date_marks:
        return hints.date_marks == "end", True
    by_month = hints.length in MONTHS_IN or (len(days) > 1 and not (hints.length and shared_weekday(days) is not None))
    if by_month and not days_into_month(days + 1).any():
        return True, True
    firsts = by_month and not days_into_month(days).any()
    # The first of a month names that month, whatever the column is called. But a total is that of its day.
    if firsts and (hints.length in MONTHS_IN or not hints.cumulative):
        return False, True
    if hints.side:
        return hints.side == "end", True
    if _half_months(days + 1) == HALF_MONTHS:
        return True, True
    if _half_months(days) == HALF_MONTHS and not hints.cumulative:
        return False, True
    weekday = shared_weekday(days)
    in_calendar = hints.week_start is not None and weekday in (hints.week_start, (hints.week_start - 1) % 7)
    if in_calendar and (hints.length == "week" or not hints.cumulative):
        return weekday != hints.week_start, True
    if hints.cumulative:
        starts_week = in_calendar and weekday == hints.week_start
        return True, not firsts and not starts_week and hints.length is None
    return False, weekday == MONDAY


def _regular_periods_by_name(edges: np.ndarray, length: str | None) -> RegularPeriods | None:
    """Periods of the length that the column's name gives, if these rising edges fit them."""
    if length == "week" and shared_weekday(edges) is not None:
        return RegularPeriods(int(edges[0]), 7)
    months, day_of_month = months_of(edges), shared_day_of_month(edges)
    if length in MONTHS_IN and day_of_month is not None and not (np.diff(months) % MONTHS_IN[length]).any():
        return RegularPeriods(int(months[0]), MONTHS_IN[length], day_of_month)
    return None


def _infer_regular_periods(edges: np.ndarray, hints: DateHints) -> RegularPeriods | None:
    """The regular periods that have these rising edges, or None if the edges are uneven."""
    if named := _regular_periods_by_name(edges, hints.length):
        # Only a long run of equal gaps outweighs the name, and none does in a line list, whose periods may be empty.
        gaps = np.diff(named.places(edges))
        even = len(edges) >= FEWEST_TO_SHOW_SPACING and np.ptp(gaps) == 0 and not hints.is_line_list
        return named._replace(step=named.step * int(gaps[0])) if even else named
    if (halves := _half_months(edges)) and (hints.length == "month" or not hints.is_line_list):
        return halves
    if hints.is_line_list or len(edges) == 1:
        return RegularPeriods(int(edges[0]), 1)
    months, day_of_month = months_of(edges), shared_day_of_month(edges)
    weekly = shared_weekday(edges) is not None
    # Months and weeks stay what they are, however many of them the file lacks.
    if day_of_month is not None:
        return RegularPeriods(int(months[0]), int(even_step(months) or 1), day_of_month)
    days = even_step(edges) or (7 if weekly and np.diff(edges).min() == 7 else None)
    return RegularPeriods(int(edges[0]), int(days)) if days else None


def _infer_spacing(days: np.ndarray, hints: DateHints) -> Spacing:
    ending, clear = _dates_end_periods(days, hints)
    regular = _infer_regular_periods(days + ending, hints)
    if clear or (regular and regular.step == 1 and regular.day_of_month is None):
        return Spacing(ending, regular)
    return Spacing(ending, regular, [date_marks_assumed(hints.name, days[0], ending)])


def _date_spacing(days: np.ndarray, hints: DateHints, limits: Limits) -> Spacing:
    """The spacing of rising dates. Those within the limits decide it, if they are enough to tell."""
    whole, inside = _infer_spacing(days, hints), days[limits.includes(days, days + 1)]
    if hints.is_line_list or not 1 < len(inside) < len(days):
        return whole
    own = _infer_spacing(inside, hints)
    if own.regular is None:
        return whole if len(inside) < FEWEST_TO_SHOW_SPACING or whole.regular else own
    usual = own.regular.step == 1 or (own.regular.step == 7 and own.regular.day_of_month is None)
    decisive = len(inside) >= FEWEST_TO_SHOW_SPACING or (usual and (len(inside) > 2 or whole.regular is None))
    return own if decisive else whole


def _length_diagnostics(days: np.ndarray, spacing: Spacing, hints: DateHints) -> list[Diagnostic]:
    """A warning if the periods' length is a guess: that of a lone date, or a multiple of what the name says."""
    edges, regular = days + spacing.ending, spacing.regular
    if not regular or hints.is_line_list:
        return []
    named = _regular_periods_by_name(edges[regular.has_edges(edges)], hints.length)
    if named and regular.step > named.step:
        return [periods_longer_than_named(hints.name, regular.step // named.step, hints.length)]
    if len(days) == 1 and not named:
        return [only_date_taken_as_day(hints.name, days[0])]
    return []


def _date_spans(days: np.ndarray, spacing: Spacing) -> tuple[np.ndarray, np.ndarray]:
    """Each rising date's period. A date that is out of step, beyond the limits, gets an empty one."""
    edges, regular = days + spacing.ending, spacing.regular
    if regular:
        others = regular.edges(regular.places(edges) + (-1 if spacing.ending else 1))
        others = np.where(regular.has_edges(edges), others, edges)
    elif len(days) == 1:
        others = days + (not spacing.ending)
    elif spacing.ending:
        others = np.append(2 * edges[0] - edges[1], edges[:-1])
    else:
        others = np.append(edges[1:], 2 * edges[-1] - edges[-2])
    return (others, edges) if spacing.ending else (edges, others)


def _floor_to_months(days: np.ndarray, hints: DateHints) -> np.ndarray:
    """In a column of months, move dates such as each 15th to the first, since they stand for whole months."""
    if hints.length != "month" or hints.side or hints.date_marks or not shared_day_of_month(days):
        return days
    return first_days(months_of(days))


def _plain_step(times: np.ndarray, limits: Limits) -> float | None:
    """The length of the periods that end at these rising times, if it is the same for all."""
    inside = times[limits.includes(times, times)]
    own, whole = even_step(inside), even_step(times)
    return own or whole if len(inside) >= FEWEST_TO_SHOW_SPACING else whole
