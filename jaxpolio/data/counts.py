"""The count of each period: from its row, from its number of rows, or from the rise of a running total."""

import numpy as np

from jaxpolio.data.columns import RUNNING, is_yearly
from jaxpolio.data.diagnostics import counts_named_year_to_date, counts_never_fall, periods_without_rows
from jaxpolio.data.periods import Limits, first_days, months_of
from jaxpolio.data.records import Records
from jaxpolio.data.series import Series
from jaxpolio.support.diagnostics import Diagnostic
from jaxpolio.support.errors import InputError
from jaxpolio.tables.names import length_of, words
from jaxpolio.tables.number_columns import decimal_mark, not_a_number, parse_numbers
from jaxpolio.tables.numbers import merged_count

LONG_SERIES = 6


def read_counts(records: Records, name: str, asked: np.ndarray, decimal: str | None) -> np.ndarray:
    """Each row's count. One that cannot be a count is an error in the rows `asked` for, and missing in the others."""
    table = records.table
    try:
        mark = decimal_mark(table, name, decimal, counts=True)
    except InputError:
        mark = decimal_mark(table.take(asked), name, decimal, counts=True)
    values, mistyped = parse_numbers(table, name, mark)
    ranges = {line: cells for (line, column), cells in table.merged.items() if column == name}
    shared = np.isin(table.lines, list(ranges)) & ~np.isnan(values)
    faulty = mistyped | shared | (values < 0)
    if faulty[asked].any():
        row = int(asked[faulty[asked]].min())
        if mistyped[row]:
            raise not_a_number(table, row, name)
        if shared[row]:
            raise merged_count(table.place(row, name), ranges[table.lines[row]])
        raise InputError(
            f"{table.place(row, name)}: the count {values[row]:g} is negative. "
            "Correct it, leave it empty if it is missing, or choose another column with --count."
        )
    return np.where(faulty, np.nan, values)


def row_values(series: Series, values: np.ndarray) -> np.ndarray:
    """The values of a series' rows. Rows beyond the limits that repeat a time and disagree are missing."""
    own = values[series.rows]
    disagreeing = (np.diff(series.ends) == 0) & (np.diff(series.starts) == 0) & (own[1:] != own[:-1])
    return np.where(np.isin(series.ends, series.ends[1:][disagreeing]) & ~series.asked, np.nan, own)


def _places(series: Series, limits: Limits) -> tuple[np.ndarray, np.ndarray]:
    """Which rows have a period within the limits, and that period's place."""
    inside = limits.admit(series.starts, series.ends) & (limits.plain | (series.ends > series.starts))
    return inside, np.searchsorted(series.edges[1:], series.ends[inside])


def listed_counts(series: Series, limits: Limits) -> np.ndarray:
    return np.bincount(_places(series, limits)[1], minlength=len(series.edges) - 1).astype(float)


def own_counts(series: Series, values: np.ndarray, limits: Limits) -> tuple[np.ndarray, list[Diagnostic]]:
    """The count of each period, and a warning if some have no row."""
    inside, places = _places(series, limits)
    counts = np.full(len(series.edges) - 1, np.nan)
    counts[places] = values[inside]
    periods = int(limits.admit(series.edges[:-1], series.edges[1:]).sum())
    absent = periods - int(np.count_nonzero(np.bincount(places)))
    return counts, [periods_without_rows(absent, periods)] if absent > 0 else []


def running_total_diagnostics(name: str, series: Series, values: np.ndarray) -> list[Diagnostic]:
    """A warning if counts look like running totals, in the whole file or within the limits."""
    if is_yearly(name):
        return [counts_named_year_to_date(name)]
    named = words(name) & RUNNING
    for counts in (values, values[series.asked]):
        rises = np.diff(counts := counts[~np.isnan(counts)])
        climbing = len(counts) >= LONG_SERIES and (rises > 0).sum() >= 3 and np.median(counts) > 0
        if (rises >= 0).all() and (named or climbing):
            return [counts_never_fall(name)]
    return []


def _year_starts(records: Records, series: Series) -> np.ndarray:
    """The first day of each row's year. A week is in the year of its fourth day, and that year starts with week 1."""
    of_weeks = records.times.kind == "span" or length_of(records.columns[0]) == "week"
    weekly = of_weeks & (series.ends - series.starts == 7)
    new_year = first_days(months_of(series.ends - np.where(weekly, 4, 1)) // 12 * 12)
    return np.where(weekly, new_year + (series.ends - new_year + 3) % 7 - 3, new_year)


def _from_new_year(ends: np.ndarray, totals: np.ndarray, year_starts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Edges and rises of totals that start again each year. What follows a year's last known total is missing."""
    steps = np.where(year_starts[1:] >= ends[:-1], totals[1:], np.diff(totals))
    gaps = np.flatnonzero(year_starts[1:] > ends[:-1])
    return np.insert(ends, gaps + 1, year_starts[gaps + 1]), np.insert(steps, gaps, np.nan)


def rises(records: Records, series: Series, totals: np.ndarray, limits: Limits) -> tuple[np.ndarray, np.ndarray]:
    """The edges and the counts of periods that each reach from one known total to the next, so that no case is lost."""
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
    new_year, yearly = year_starts[1:] >= ends[:-1], is_yearly(records.name or "")
    if (falls := (steps < 0) & series.asked[known[1:]] & ~(new_year & yearly)).any():
        before, after = known[falls.argmax() :][:2]
        restart = " If the totals start again each year, add _ytd to the column's name."
        raise InputError(
            f"{records.table.place(series.rows[after], records.name or '')}: the running total falls from "
            f"{totals[before]:.15g} to {totals[after]:.15g}. Correct it, or drop --cumulative for new cases."
            + (restart if new_year[falls.argmax()] else "")
        )
    if yearly and len(known):
        ends, steps = _from_new_year(ends, totals[known], year_starts)
        if series.starts[known[0]] == year_starts[0]:  # the first total of a year is a count too
            ends, steps = np.append(year_starts[0], ends), np.append(totals[known[0]], steps)
    if not len(steps):
        return series.edges, np.full(max(len(series.edges) - 1, 0), np.nan)
    # The first total has a period of its own, with no count, as has each missing one at either end.
    leading = series.edges[: max(np.searchsorted(series.edges, ends[0], "right") - 1, 0)]
    trailing = series.edges[series.edges > ends[-1]]
    counts = [np.full(len(leading), np.nan), np.where(steps < 0, np.nan, steps), np.full(len(trailing), np.nan)]
    return np.concatenate([leading, ends, trailing]), np.concatenate(counts)
