"""A case file in any of its usual shapes, as periods with counts."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from jaxpolio.core.errors import InputError, choose, listing, number
from jaxpolio.data.columns import load, words
from jaxpolio.data.dates import parse_span
from jaxpolio.data.periods import Grid, Periods, date_grid, day_date, day_number, plain_grid, span_grid, whole_or_not
from jaxpolio.data.records import Records, ordered, read_records
from jaxpolio.data.times import unit_of

__all__ = ["Periods", "read_groups", "read_series"]

MOST_GROUPS = 1_000
LONG_SERIES = 6


def read_groups(
    source: Any,
    *,
    time: str | None = None,
    count: str | None = None,
    where: Mapping[str, Any] | None = None,
    from_: Any = None,
    to: Any = None,
    cumulative: bool = False,
    by: str | None = None,
    dates: str | None = None,
    sheet: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
) -> dict[str, Periods]:
    """The periods for each value of the column `by`, in the file's order. Without `by`, the only key is ""."""
    if dates is not None:
        choose("order of dates", dates, ("day-first", "month-first"))
    records = read_records(load(source, sheet, encoding), time, count, where or {}, by, dates, decimal, counts=True)
    table, values = records.table, records.values
    if records.name is None and cumulative:
        raise InputError(f"{table.path} has a row a case, so no running totals. Drop --cumulative, or add --count.")
    if records.name and (values < 0).any():
        row = int((values < 0).argmax())
        raise InputError(
            f"{table.place(row, records.name)}: the count {values[row]:g} is negative. "
            "Correct it, leave it empty if it is missing, or choose another column with --count."
        )
    groups: dict[str, list[int]] = {}
    for row, key in enumerate(table.cells(by) if by else [""] * len(values)):
        groups.setdefault(key or ("(blank)" if by else ""), []).append(row)
    if len(groups) > MOST_GROUPS:
        raise InputError(f"{by} has {len(groups):,} values, more than the limit of {MOST_GROUPS:,}. Add --where.")
    whole = {key: _periods(records, np.array(rows), cumulative) for key, rows in groups.items()}
    kept = {key: part for key, periods in whole.items() if (part := _cut(periods, from_, to))}
    if not kept:
        shown = next(iter(whole.values())).table()
        limits = " ".join(f"--{name} {value}" for name, value in (("from", from_), ("to", to)) if value is not None)
        extent = f"from {shown.start.iloc[0]} to {shown.end.iloc[-1]}"
        raise InputError(f"No period is within {limits}. Those of {table.path} run {extent}.")
    if all(np.isnan(periods.counts).all() for periods in kept.values()):
        raise InputError(f"{table.path}: every count in {records.name!r} is missing. Choose other rows, or --count.")
    return kept


def read_series(
    path: Any, time: str | None = None, value: str | None = None, where: Mapping[str, Any] | None = None
) -> list[tuple[str, float]]:
    """A column's values in rising time, each with its period's first day or its plain time."""
    records = read_records(load(path, None, None), time, value, where or {}, None, None, None, counts=False)
    if records.name is None or np.isnan(records.values).all():
        raise InputError(f"{path} has no values to use. Name a column with numbers: {listing(records.table.columns)}.")
    rows, times = ordered(records, np.arange(len(records.values))), records.times
    if times.kind == "plain":
        labels = [str(whole_or_not(float(each))) for each in times.ends[rows]]
    else:
        grid = _grid(records, rows, False)
        labels = [str(day_date(day)) for day in grid.edges[grid.places]]
    return [(at, float(each)) for at, each in zip(labels, records.values[rows], strict=True) if not np.isnan(each)]


def _grid(records: Records, rows: np.ndarray, cumulative: bool) -> Grid:
    kind, starts, ends = records.times.kind, records.times.starts[rows], records.times.ends[rows]
    listed = records.name is None
    if kind == "plain":
        return plain_grid(ends, 1 if listed and not (ends % 1).any() else None)
    # Cases fall on any day, unless the column names their week or month.
    if kind == "span" or (listed and unit_of(records.columns[0]) not in ("week", "month")):
        return span_grid(starts, ends)
    return date_grid(starts, kind == "end", cumulative)


def _periods(records: Records, every_row: np.ndarray, cumulative: bool) -> Periods:
    rows, times, warnings = ordered(records, every_row), records.times, list(records.warnings)
    edges, places, even = _grid(records, rows, cumulative)
    counts = np.full(len(edges) - 1, np.nan if records.name else 0.0)
    counts[places] = records.values[rows] if records.name else np.unique(times.starts[every_row], return_counts=True)[1]
    if records.name and (absent := len(counts) - len(rows)):
        warnings.append(f"{absent:,} of the {len(counts):,} periods have no row, and count as missing, not as zero.")
    if not even:
        side = "ends" if cumulative or times.kind != "start" else "starts"
        warnings.append(f"The times are unevenly spaced. Each {side} a period that reaches to its neighbour.")
    known = rows[~np.isnan(records.values[rows])]
    rises = np.diff(totals := records.values[known])
    if cumulative and (rises < 0).any():
        fall = int((rises < 0).argmax())
        raise InputError(
            f"{records.table.place(known[fall + 1], records.name or '')}: the running total falls from "
            f"{totals[fall]:.15g} to {totals[fall + 1]:.15g}. Correct it, or drop --cumulative for new cases."
        )
    if cumulative:
        counts = np.diff(counts, prepend=np.nan)
    elif records.name and (rises >= 0).all():
        named = words(records.name) & {"cumulative", "cum", "cumul"}
        if named or (len(totals) >= LONG_SERIES and (rises > 0).sum() >= 3 and np.median(totals) > 0):
            warnings.append(f"The counts in {records.name!r} never fall. If they are running totals, add --cumulative.")
    first_day = None if times.kind == "plain" else day_date(edges[0])
    edges = (edges - (edges[0] if first_day else 0)).astype(float)
    return Periods(edges[:-1], edges[1:], counts, first_day, times.unit, records.name or "cases", warnings)


def _limit(periods: Periods, option: str, value: Any) -> tuple[float, float]:
    """The start and the end of --from or --to, in the periods' own time."""
    if periods.first_day is None:
        return (number(f"{option} (the file has plain times)", value),) * 2
    if not (span := parse_span(str(value))):
        raise InputError(f"{option} is {value!r}. Give a time such as 2021, 2021-03, 2021-W09 or 2021-03-31.")
    origin = day_number(periods.first_day)
    return day_number(span.first) - origin, day_number(span.last) + 1 - origin


def _cut(periods: Periods, from_: Any, to: Any) -> Periods | None:
    """The periods with a day within the limits, or those whose plain time is."""
    first = -np.inf if from_ is None else _limit(periods, "--from", from_)[0]
    last = np.inf if to is None else _limit(periods, "--to", to)[1]
    starts, ends, counts, first_day = periods[:4]
    kept = (ends > first) & (starts < last) if first_day else (ends >= first) & (ends <= last)
    if not kept.any() or (first_day and first >= last):
        return None
    shift = starts[kept][0] if first_day else 0
    first_day = day_date(day_number(first_day) + shift) if first_day else None
    return Periods(starts[kept] - shift, ends[kept] - shift, counts[kept], first_day, *periods[4:])
