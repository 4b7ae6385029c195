"""The rows of a case table, each with its time and its value."""

import dataclasses
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from jaxpolio.core.errors import InputError, listing
from jaxpolio.data.columns import COUNT_WORDS, ROWS, TOTAL, find_count, lengthened, selected, words
from jaxpolio.data.numbers import is_missing, is_number, read_numbers
from jaxpolio.data.tables import Table
from jaxpolio.data.times import Times, find_time, is_clock, read_times


class Records(NamedTuple):
    """The rows in use, each with its time and its value. A line list has no `name`."""

    table: Table
    columns: list[str]  # of the time
    times: Times
    name: str | None
    values: np.ndarray
    warnings: list[str]

    def time(self, row: int) -> str:
        return " ".join(self.table.rows[row][1][self.table.index(name)] for name in self.columns)


def read_records(
    table: Table,
    time: str | None,
    count: str | None,
    where: Mapping[str, Any],
    by: str | None,
    dates: str | None,
    decimal: str | None,
    counts: bool,
) -> Records:
    table, warnings = selected(table, where), []
    if not (time and count) and (wide := lengthened(table)):
        if count is not None:
            raise InputError(f"{table.path} has a column for each time. Drop --count, and choose a row with --where.")
        if time not in (None, wide[1]):
            raise InputError(f"{table.path} has a column for each time. Drop --time.")
        (table, time), count = wide, "count"
    listed = count == ROWS and ROWS not in table.columns
    name = None if listed or count is None else table.columns[table.index(count)]
    taken = {table.columns[table.index(each)] for each in (name, by) if each}
    columns = find_time(table, time, taken)
    if count is None:
        fixed = {table.columns[table.index(each)] for each in where}
        clocks = {each for each in table.columns if is_clock(table, each)}
        name = find_count(table, {*taken, *fixed, *clocks, *columns}, "--count" if counts else "its name")
        if name is None:
            warnings.append(
                f"{table.path} has no column of counts, so each row counts as one case. "
                f"Confirm that with --count {ROWS}, or name the column."
            )
        elif counts and not words(name) & COUNT_WORDS and any(words(each) & {"id", "epid"} for each in table.columns):
            warnings.append(f"The counts are taken from {name!r}. If each row is one case, add --count {ROWS}.")
    table, undated = _timed(table, columns, name)
    if undated:
        warnings.append(f"{len(undated)} cases have no time and are left out: rows {listing(undated, 5)}.")
    times = read_times(table, columns, dates, decimal)
    gaps = np.diff(np.sort(times.starts))
    if counts and name is None and not listed and len(gaps) > 1 and gaps.min() > 0.9 * gaps.max():
        raise InputError(
            f"{table.path} has a row for each period, but no counts among {listing(table.columns)}. "
            f"Name their column with --count or, if each row is one case, add --count {ROWS}."
        )
    values = read_numbers(table, name, decimal, counts) if name else np.ones(len(table.rows))
    return Records(table, columns, times, name, values, warnings)


def _timed(table: Table, columns: list[str], count: str | None) -> tuple[Table, list[int]]:
    """The table less its totals and its rows with no time, and the lines of a line list that have none."""
    places, rows, undated = list(map(table.index, columns)), [], []
    for row, (line, cells) in enumerate(table.rows):
        if not any(is_missing(cells[place]) or TOTAL.match(cells[place]) for place in places):
            rows.append((line, cells))
        elif any(TOTAL.match(cells[place]) for place in places) or "total" in words(" ".join(cells)):
            continue
        elif count is None:
            undated.append(line)
        elif not is_missing(value := cells[table.index(count)]):
            empty = next(name for name in columns if is_missing(cells[table.index(name)]))
            raise InputError(f"{table.place(row, empty)}: the count {value} has no time. Add it, or remove the row.")
    if not rows:
        raise InputError(f"{table.path} has no times in {listing(columns)}. Choose another column with --time.")
    return dataclasses.replace(table, rows=rows), undated


def ordered(records: Records, rows: np.ndarray) -> np.ndarray:
    """One row for each period, in rising time. Only a line list may repeat a period."""
    table, (_, starts, ends, _) = records.table, records.times
    rows = rows[np.argsort(starts[rows], kind="stable")]
    if records.name is None:
        rows = rows[np.append(True, (np.diff(starts[rows]) != 0) | (np.diff(ends[rows]) != 0))]
    clashes = (np.diff(starts[rows]) == 0) | (starts[rows[1:]] < ends[rows[:-1]])
    if not clashes.any():
        return rows
    earlier, later = map(int, rows[clashes.argmax() :][:2])
    cells = zip(table.columns, table.rows[earlier][1], table.rows[later][1], strict=True)
    differing = [(name, a) for name, a, b in cells if a != b and name not in (records.name, *records.columns)]
    remedy = f"Keep one row a period or, if each row is one case, add --count {ROWS}."
    if differing:
        name, value = min(differing, key=lambda pair: is_number(pair[1]))
        option = f"{name}={value}" if f"{name}{value}".replace("_", "").isalnum() else f'"{name}={value}"'
        remedy = f"They differ in {name}: choose one, as with --where {option} (or fit each with --by)."
    repeats = "repeats" if records.time(earlier) == records.time(later) else f"overlaps {records.time(earlier)!r} in"
    raise InputError(
        f"{table.path}, row {table.rows[later][0]}: the period {records.time(later)!r} {repeats} "
        f"row {table.rows[earlier][0]}. {remedy}"
    )
