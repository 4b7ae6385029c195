"""Read a case file, in any of its usual shapes, as periods with counts.

The steps are `sources` (a long table), `records` (a time for each row), `series` (a period for each row) and then,
here, a count for each period. A line list is a file with a row for each case.
"""

import contextlib
import dataclasses
import itertools
import math
import os
from collections.abc import Collection, Sequence
from typing import TYPE_CHECKING

import numpy as np

from jaxpolio.data.diagnostics import (
    counts_named_year_to_date,
    counts_never_fall,
    labels_without_rows,
    last_period_may_be_incomplete,
    level_at_end_of_day,
    level_at_end_of_period,
    limit_inside_period,
    periods_without_rows,
    rises_compared_with_level,
    unused_reading_option,
)
from jaxpolio.data.periods import Limits, Periods, first_days, months_of
from jaxpolio.data.records import CUMULATIVE_WORDS, ROWS, Records, check_no_overlap, is_year_to_date, read_records
from jaxpolio.data.series import Series, assign_periods, read_limits, shared_weekday
from jaxpolio.data.sources import check_choices, example_cells, stated_week_start
from jaxpolio.data.time_codes import DECIMAL_YEAR, EPOCHS
from jaxpolio.data.times import DAY_OR_MONTH_FIRST
from jaxpolio.options.groups import CaseFileSettings
from jaxpolio.support.diagnostics import Diagnostic
from jaxpolio.support.errors import InputError, unknown_name
from jaxpolio.tables.column_names import named_side, period_unit_of, week_start_of, words
from jaxpolio.tables.dates import day_date, is_time
from jaxpolio.tables.number_columns import decimal_mark, not_a_number_error, parse_numbers
from jaxpolio.tables.numbers import is_number, merged_count_error, plain_number
from jaxpolio.tables.table import Table

if TYPE_CHECKING:
    from jaxpolio.core.strata import Strata

MOST_GROUPS = 1_000
LONG_SERIES = 6  # counts that, if they never fall, look like running totals
FEWEST_BEFORE_FALL = 5  # cases in a period, for a fall after it to mean anything
SAMPLE_WORDS = {"sample", "samples", "sampled", "sampling", "specimen", "collected", "collection"}


def read_periods(
    source: object, reading: CaseFileSettings, by: str | None = None, samples: bool = False
) -> dict[str, Periods]:
    """Read a path or a table as periods with counts, for each value of the column `by`, in the file's order.

    Without `by`, the only key is "". `samples` says that the values are readings of a compartment, so that a lone date
    is the day of one.
    """
    records = read_case_records(source, reading, [by] if by else [], samples)
    limits = read_limits(records, reading)
    rows_by_group = _rows_by_group(records.table, by)
    groups = {key: assign_periods(records, rows, reading, limits) for key, rows in rows_by_group.items()}
    in_range = np.concatenate([series.rows[series.in_range] for series in groups.values()])
    values = _read_counts(records, in_range, reading.decimal)
    found = {key: _count_periods(records, series, values, reading, limits) for key, series in groups.items()}
    kept = {key: periods for key, periods in found.items() if periods}
    _check_has_counts(records, reading, kept.values())
    return kept


def read_stratified_periods(
    source: object, reading: CaseFileSettings, strata: "Strata", axes: Sequence[int], samples: bool = False
) -> dict[tuple[str, ...], Periods]:
    """Read a series for each combination of labels of the strata `axes`, from the columns named after them.

    All series have the same periods. Those with no count are left out.
    """
    records = read_case_records(source, reading, [strata.axes[axis] for axis in axes], samples)
    limits, labels = read_limits(records, reading), [_label_indices(records.table, strata, axis) for axis in axes]
    whole = assign_periods(records, np.arange(len(records.table)), reading, limits, shared=True)
    values = _read_counts(records, whole.rows[whole.in_range], reading.decimal)
    found, absent = {}, []
    owners = np.ravel_multi_index(labels, [strata.shape[axis] for axis in axes])[whole.rows]
    for place, names in enumerate(itertools.product(*(strata.labels[axis] for axis in axes))):
        own = whole.subset(owners == place)
        check_no_overlap(records, own.rows[own.in_range])
        # In a line list, a place with no row had no case.
        if own.in_range.any() or records.name is None:
            found[names] = _count_periods(records, own, values, reading, limits)
        else:
            absent.append(" × ".join(names))
    _check_has_counts(records, reading, [each for each in found.values() if each])
    kept = {names: each for names, each in found.items() if each and not np.isnan(each.counts).all()}
    if len(kept) > MOST_GROUPS:
        raise InputError(f"The counts make {len(kept):,} series, and the limit is {MOST_GROUPS:,}. Sum over a stratum.")
    if absent:
        next(iter(kept.values())).diagnostics.append(labels_without_rows(records.table.path, absent))
    return kept


def _label_indices(table: Table, strata: "Strata", axis: int) -> np.ndarray:
    """The index of each row's label in the stratum `axis`."""
    name = strata.axes[axis]
    column = table.distinct(name)
    places = [strata.place(value) for value in column.values]
    for value, place in zip(column.values, places, strict=True):
        if place is None or place[0] != axis:
            error = unknown_name("label", value, strata.labels[axis])
            raise InputError(f"{table.place(column.first_row(value), name)}: {error} Correct or remove it.")
    return np.array([place[1] for place in places if place])[column.codes]


def read_case_records(
    source: object, reading: CaseFileSettings, group_by: Sequence[str], samples: bool = False
) -> Records:
    """Check the options and read a case file's records. `samples` is as for `read_periods`."""
    check_choices(reading)
    records = read_records(source, reading, counts=True, group_by=group_by)
    if records.name is None and reading.cumulative:
        raise InputError(
            f"{records.table.path} has a row a case, so no running totals. Drop --cumulative, or add --count."
        )
    if records.name is None and reading.where and (reading.from_, reading.to) != (None, None):
        # The other rows show how far the list reaches. A fault in them blocks nothing.
        with contextlib.suppress(InputError):
            everyone = dataclasses.replace(reading, where=None, time=",".join(records.columns), count=ROWS)
            dates = read_records(source, everyone, counts=True).times.starts
            records = records._replace(file_dates=(dates.min(), dates.max()))
    if samples:
        records = _mark_samples(source, reading, group_by, records)
    return records.with_diagnostics(*_unused_option_diagnostics(records, reading))


def _check_has_counts(records: Records, reading: CaseFileSettings, found: Collection[Periods]) -> None:
    """Refuse a file that gave no periods, or none with a count."""
    if not found:
        given = (("from", reading.from_), ("to", reading.to))
        limits = " ".join(f"--{name} {value}" for name, value in given if value is not None)
        first, last, plain = records.times.starts.min(), records.times.ends.max(), records.times.kind == "plain"
        extent = f"{first:g} to {last:g}" if plain else f"{day_date(first)} to {day_date(last - 1)}"
        raise InputError(f"No period is within {limits}. The times of {records.table.path} run from {extent}.")
    if all(np.isnan(periods.counts).all() for periods in found):
        raise InputError(
            f"{records.table.path}: every count in {records.name!r} is missing. Choose other rows, or --count."
        )


def _rows_by_group(table: Table, by: str | None) -> dict[str, np.ndarray]:
    """The rows of each value."""
    if not by:
        return {"": np.arange(len(table))}
    values, codes = table.distinct(by)
    if len(values) > MOST_GROUPS:
        raise InputError(f"{by} has {len(values):,} values, more than the limit of {MOST_GROUPS:,}. Add --where.")
    rows = np.split(np.argsort(codes, kind="stable"), np.bincount(codes).cumsum()[:-1])
    return {value or "(blank)": own for value, own in zip(values, rows, strict=True)}


def _count_periods(
    records: Records, series: Series, values: np.ndarray, reading: CaseFileSettings, limits: Limits
) -> Periods | None:
    """The periods of a series with their counts, or None if none is within the limits.

    `values` has the count in each row of the records' table.
    """
    if records.sampled:
        return _sample_periods(records, series, values)
    edges, diagnostics = series.edges, records.diagnostics + series.diagnostics
    if reading.cumulative:
        edges, counts = _difference_totals(records, series, _row_values(series, values), limits)
    elif len(edges) < 2:
        return None
    elif records.name is None:
        counts = np.bincount(_period_indices(series, limits)[1], minlength=len(edges) - 1).astype(float)
    else:
        own = _row_values(series, values)
        counts, gaps = _reported_counts(series, own, limits)
        diagnostics += gaps + _running_total_diagnostics(records.name, series, own)
    kept = limits.includes(edges[:-1], edges[1:])
    if not kept.any():
        return None
    edges, counts = np.append(edges[:-1][kept], edges[1:][kept][-1]).astype(float), counts[kept]
    if not limits.plain:
        edges, parts = _cut_to_limits(records, edges, counts, limits)
        diagnostics += parts + _last_period_diagnostics(records, edges, counts, limits)
    origin, first_day = (0, None) if limits.plain else (edges[0], day_date(edges[0]))
    unit, name = records.times.unit, records.name or "cases"
    return Periods(edges[:-1] - origin, edges[1:] - origin, counts, first_day, unit, name, diagnostics)


# The count of each period: from its row, from its number of rows, or from the rise of a running total


def _read_counts(records: Records, in_range: np.ndarray, decimal: str | None) -> np.ndarray:
    """Parse each row's count. A line list has none.

    A value that cannot be a count is an error in the rows `in_range`, and is missing in the others.
    """
    table, name = records.table, records.name
    if not name:
        return np.array([])
    try:
        mark = decimal_mark(table, name, decimal, counts=True)
    except InputError:
        mark = decimal_mark(table.take(in_range), name, decimal, counts=True)
    values, mistyped = parse_numbers(table, name, mark)
    ranges = {line: cells for (line, column), cells in table.merged.items() if column == name}
    shared = np.isin(table.lines, list(ranges)) & ~np.isnan(values)
    faulty = mistyped | shared | (values < 0)
    if faulty[in_range].any():
        row = int(in_range[faulty[in_range]].min())
        if mistyped[row]:
            raise not_a_number_error(table, row, name)
        if shared[row]:
            raise merged_count_error(table.place(row, name), ranges[table.lines[row]])
        raise InputError(
            f"{table.place(row, name)}: the count {values[row]:g} is negative. "
            "Correct it, leave it empty if it is missing, or choose another column with --count."
        )
    return np.where(faulty, np.nan, values)


def _row_values(series: Series, values: np.ndarray) -> np.ndarray:
    """The values of a series' rows. Rows beyond the limits that repeat a time and disagree are missing."""
    own = values[series.rows]
    disagreeing = (np.diff(series.ends) == 0) & (np.diff(series.starts) == 0) & (own[1:] != own[:-1])
    return np.where(np.isin(series.ends, series.ends[1:][disagreeing]) & ~series.in_range, np.nan, own)


def _period_indices(series: Series, limits: Limits) -> tuple[np.ndarray, np.ndarray]:
    """Which rows have a period within the limits, and the index of each such period."""
    inside = limits.includes(series.starts, series.ends) & (limits.plain | (series.ends > series.starts))
    return inside, np.searchsorted(series.edges[1:], series.ends[inside])


def _reported_counts(series: Series, values: np.ndarray, limits: Limits) -> tuple[np.ndarray, list[Diagnostic]]:
    """The count of each period, and a warning if some have no row."""
    inside, places = _period_indices(series, limits)
    counts = np.full(len(series.edges) - 1, np.nan)
    counts[places] = values[inside]
    periods = int(limits.includes(series.edges[:-1], series.edges[1:]).sum())
    absent = periods - int(np.count_nonzero(np.bincount(places)))
    return counts, [periods_without_rows(absent, periods)] if absent > 0 else []


def _running_total_diagnostics(name: str, series: Series, values: np.ndarray) -> list[Diagnostic]:
    """A warning if counts look like running totals, in the whole file or within the limits."""
    if is_year_to_date(name):
        return [counts_named_year_to_date(name)]
    named = words(name) & CUMULATIVE_WORDS
    for counts in (values, values[series.in_range]):
        rises = np.diff(counts := counts[~np.isnan(counts)])
        climbing = len(counts) >= LONG_SERIES and (rises > 0).sum() >= 3 and np.median(counts) > 0
        if (rises >= 0).all() and (named or climbing):
            return [counts_never_fall(name)]
    return []


def _year_starts(records: Records, series: Series) -> np.ndarray:
    """The first day of each row's year. A week is in the year of its fourth day, and that year starts with week 1."""
    of_weeks = records.times.kind == "span" or period_unit_of(records.columns[0]) == "week"
    weekly = of_weeks & (series.ends - series.starts == 7)
    new_year = first_days(months_of(series.ends - np.where(weekly, 4, 1)) // 12 * 12)
    return np.where(weekly, new_year + (series.ends - new_year + 3) % 7 - 3, new_year)


def _difference_yearly_totals(
    ends: np.ndarray, totals: np.ndarray, year_starts: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Edges and rises of totals that start again each year. What follows a year's last known total is missing."""
    steps = np.where(year_starts[1:] >= ends[:-1], totals[1:], np.diff(totals))
    gaps = np.flatnonzero(year_starts[1:] > ends[:-1])
    return np.insert(ends, gaps + 1, year_starts[gaps + 1]), np.insert(steps, gaps, np.nan)


def _difference_totals(
    records: Records, series: Series, totals: np.ndarray, limits: Limits
) -> tuple[np.ndarray, np.ndarray]:
    """Turn running totals into the edges of periods and their counts.

    Each period reaches from one known total to the next, so that no case is lost.
    """
    known = np.flatnonzero(~np.isnan(totals))
    known = known[np.argsort(series.ends[known], kind="stable")]
    ends = series.ends[known]
    # The totals within the limits, the last before them, and the first that reaches the end of them.
    low = np.searchsorted(ends, limits.first, "left" if limits.plain else "right")
    high = np.searchsorted(ends, limits.last) + (not limits.plain or limits.last in ends)
    known = known[max(low - 1, 0) : high]
    known = known[np.diff(series.ends[known], prepend=-np.inf) > 0]
    ends, steps = series.ends[known], np.diff(totals[known])
    year_starts = np.full(len(known), -np.inf) if limits.plain else _year_starts(records, series)[known]
    new_year, yearly = year_starts[1:] >= ends[:-1], is_year_to_date(records.name or "")
    if (falls := (steps < 0) & series.in_range[known[1:]] & ~(new_year & yearly)).any():
        before, after = known[falls.argmax() :][:2]
        restart = " If the totals start again each year, add _ytd to the column's name."
        raise InputError(
            f"{records.table.place(series.rows[after], records.name or '')}: the running total falls from "
            f"{totals[before]:.15g} to {totals[after]:.15g}. Correct it, or drop --cumulative for new cases."
            + (restart if new_year[falls.argmax()] else "")
        )
    if yearly and len(known):
        ends, steps = _difference_yearly_totals(ends, totals[known], year_starts)
        if series.starts[known[0]] == year_starts[0]:  # the first total of a year is a count too
            ends, steps = np.append(year_starts[0], ends), np.append(totals[known[0]], steps)
    if not len(steps):
        return series.edges, np.full(max(len(series.edges) - 1, 0), np.nan)
    # The first total has a period of its own, with no count, as has each missing one at either end.
    leading = series.edges[: max(np.searchsorted(series.edges, ends[0], "right") - 1, 0)]
    trailing = series.edges[series.edges > ends[-1]]
    counts = [np.full(len(leading), np.nan), np.where(steps < 0, np.nan, steps), np.full(len(trailing), np.nan)]
    return np.concatenate([leading, ends, trailing]), np.concatenate(counts)


# Incomplete first and last periods


def _cut_to_limits(
    records: Records, edges: np.ndarray, counts: np.ndarray, limits: Limits
) -> tuple[np.ndarray, list[Diagnostic]]:
    """The edges of dated periods, with the outer ones moved to the limits where the counts allow it, and warnings.

    A count belongs to all of its period, which therefore stays whole. But a line list with no case beyond the period
    is taken to stop at the limit, and a period with no case can be cut anywhere.
    """
    cut, diagnostics = edges.copy(), []
    dates = records.times.starts
    earliest, latest = records.file_dates or (dates.min(), dates.max())
    sides = (
        ("--from", 0, edges[:2], limits.first, limits.first, earliest < edges[0]),
        ("--to", -1, edges[-2:], limits.last, limits.last - 1, latest >= edges[-1]),
    )
    for option, side, (start, end), limit, day, beyond in sides:
        if not start < limit < end or np.isnan(counts[side]):
            continue
        # As in --to 2023-05-01, where the file writes May so.
        names_period = records.times.kind == "date" and limits.lengths[side] == 1 and day in dates
        if records.name is None and not ((start <= dates) & (dates < end)).any():
            cut[side] = limit
        elif records.name is None and not beyond and not names_period:
            cut[side] = limit
            diagnostics.append(limit_inside_period(option, start, end, cut_at=day))
        elif limits.lengths[side] < end - start and (records.name is None or not names_period):
            diagnostics.append(limit_inside_period(option, start, end, cut_at=None))
    return cut, diagnostics


def _last_period_diagnostics(
    records: Records, edges: np.ndarray, counts: np.ndarray, limits: Limits
) -> list[Diagnostic]:
    """A warning if a line list's counts fall in a last period of several days, since it may stop within it."""
    if records.name is not None or math.isfinite(limits.last) or len(counts) < 2 or edges[-1] - edges[-2] == 1:
        return []
    if records.times.starts.max() >= edges[-1] or counts[-1] >= counts[-2] or counts[-2] < FEWEST_BEFORE_FALL:
        return []
    return [last_period_may_be_incomplete(counts[-2], counts[-1], edges[-1] - 1)]


# Readings of a compartment, for which a lone date is the day of a sample and stands for no period


def _mark_samples(source: object, reading: CaseFileSettings, group_by: Sequence[str], records: Records) -> Records:
    """The `records` of a compartment, marked as samples unless something says that their dates stand for periods."""
    column = records.columns[0]
    if reading.cumulative:
        return records.with_diagnostics(rises_compared_with_level(records.name))
    if records.name is None or reading.date_marks or named_side(column):
        return records
    if records.times.kind == "date" and len(records.columns) == 1 and (length := period_unit_of(column)):
        return records.with_diagnostics(level_at_end_of_period(records.name, column, length))
    dated = records
    if records.times.kind == "span" and not isinstance(source, str | os.PathLike) and not period_unit_of(column):
        # The frequency of a pandas index turns its dates into periods, unless date_marks is given.
        dated = read_records(source, dataclasses.replace(reading, date_marks="start"), True, group_by)
    if dated.times.kind != "date":
        return records
    # A series with a row for most days is read at the end of each day, as one numbered 1, 2, 3 is.
    days = np.unique(dated.times.starts)
    is_daily = len(days) > 1 and 2 * len(days) > days[-1] - days[0] + 1
    if is_daily and not names_samples(column):
        return records.with_diagnostics(level_at_end_of_day(records.name, column))
    return dated._replace(sampled=True)


def names_samples(column: str) -> bool:
    return bool(words(column) & SAMPLE_WORDS)


def _sample_periods(records: Records, series: Series, values: np.ndarray) -> Periods | None:
    """A period for each sample within the limits, which ends on the morning of its day. The first has no length."""
    days = series.edges
    if not len(days):
        return None
    counts = np.full(len(days), np.nan)
    counts[np.searchsorted(days, series.starts[series.in_range])] = values[series.rows[series.in_range]]
    ends, name = (days - days[0]).astype(float), records.name or "cases"
    return Periods(np.append(0, ends[:-1]), ends, counts, day_date(days[0]), "day", name, [*records.diagnostics], "end")


# Options that have nothing to act on


def _unused_option_diagnostics(records: Records, reading: CaseFileSettings) -> list[Diagnostic]:
    """A warning for each option with no effect. An option that only confirms what the file shows gets none."""
    unused = {
        "weeks": reading.weeks and not _uses_weeks(records, reading),
        "date_marks": reading.date_marks and not _uses_date_marks(records, reading),
        "dates": reading.dates and not _uses_dates(records, reading),
        "decimal": reading.decimal and records.name is None and records.times.kind != "plain",
    }
    return [unused_reading_option(name, getattr(reading, name), records.columns) for name in unused if unused[name]]


def _limit_texts(reading: CaseFileSettings) -> list[str]:
    return [str(limit) for limit in (reading.from_, reading.to) if limit is not None]


def _uses_weeks(records: Records, reading: CaseFileSettings) -> bool:
    times, first_day = records.times, stated_week_start(reading) or 0
    if times.week_start is not None or any("w" in text.lower() for text in _limit_texts(reading)):
        return True
    if any(week_start_of(name) == first_day for name in records.columns):
        return True  # it may have chosen them
    if times.kind == "date" and not records.sampled:
        return shared_weekday(times.starts) in (first_day, (first_day - 1) % 7)
    return times.kind == "span" and shared_weekday(np.append(times.starts, times.ends)) == first_day


def _uses_date_marks(records: Records, reading: CaseFileSettings) -> bool:
    if records.times.kind != "span":
        return records.times.kind == "date" or reading.date_marks == "end"
    if len(records.columns) > 1:
        return False
    # It also says which quarter or year a month stands for, and which period a decimal year does.
    cells = example_cells(records.table, records.columns[0])
    if period_unit_of(records.columns[0]) in ("quarter", "year") and any(
        "/" in records.times.rewrite(c) for c in cells
    ):
        return True
    return any((year := DECIMAL_YEAR.fullmatch(plain_number(cell))) and year[2] for cell in cells)


def _uses_dates(records: Records, reading: CaseFileSettings) -> bool:
    times = records.times
    if reading.dates == "plain" or times.kind == "plain":
        return reading.dates == times.kind
    cells = [cell for name in records.columns for cell in records.table.distinct(name).values]
    if reading.dates == "years":
        return any(DECIMAL_YEAR.fullmatch(plain_number(cell)) for cell in cells)
    if reading.dates in EPOCHS:
        return any(is_number(cell) and is_time(text := times.rewrite(cell)) and "-" in text for cell in cells)
    return any(map(DAY_OR_MONTH_FIRST.match, cells + _limit_texts(reading)))
