"""The rows of a case table, each with its time."""

import dataclasses
import os
import re
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pyarrow.compute as pc

from jaxpolio.data.clocks import find_time, is_clock
from jaxpolio.data.columns import (
    ROWS,
    TOTAL,
    blank_label_diagnostics,
    find_count,
    is_yearly,
    lengthened,
    selected,
    unsolved_columns,
)
from jaxpolio.data.diagnostics import (
    cases_without_time,
    count_column_beside_formulas,
    count_column_beside_identifiers,
    hidden_rows,
    line_list_assumed,
    merged_rows,
    unused_file_option,
)
from jaxpolio.data.frames import frame_table
from jaxpolio.data.halves import half_column, halved
from jaxpolio.data.times import Times, check_short_dates, read_times
from jaxpolio.options.groups import Reading
from jaxpolio.support.diagnostics import Diagnostic
from jaxpolio.support.errors import InputError, listing
from jaxpolio.tables.cells import UNCOMPUTED, folded, matching, text_array
from jaxpolio.tables.names import COUNT_WORDS, unit_of, words
from jaxpolio.tables.numbers import MISSING, is_number
from jaxpolio.tables.table import Table, read_table


class Records(NamedTuple):
    """The rows in use, each with its time. A line list has no `name` of a column of values."""

    table: Table
    columns: list[str]  # of the time
    times: Times
    name: str | None
    diagnostics: list[Diagnostic]
    sampled: bool = False  # whether each date is a sample's own day, which stands for no period
    file_dates: tuple[float, float] | None = None  # a line list's first and last, if `where` left out other rows

    def time(self, row: int) -> str:
        return " ".join(self.table.cell(row, name) for name in self.columns)


def source_table(source: object, reading: Reading) -> tuple[Table, list[Diagnostic]]:
    """From a path or from columns, with any warnings."""
    if isinstance(source, str | os.PathLike):
        return read_table(Path(source), reading.sheet, reading.encoding), []
    table, diagnostics = frame_table(source, reading)
    unused = [option for option in ("sheet", "encoding") if getattr(reading, option) is not None]
    return table, diagnostics + list(map(unused_file_option, unused))


def read_records(source: object, reading: Reading, counts: bool, group_by: Sequence[str] = ()) -> Records:
    """`counts` says that the values are cases, and not some other quantity."""
    whole, of_source = source_table(source, reading)
    listed = reading.count == ROWS and ROWS not in whole.columns
    table = selected(whole, reading.where or {})
    by = set(map(table.spelling, group_by))
    if not (reading.time and reading.count) and (wide := lengthened(table, whole)):
        _check_wide(table, reading, wide[1])
        table, reading = wide[0], dataclasses.replace(reading, time=wide[1], count="count")
    del whole  # a large file is held in one form at a time
    name = None if listed or reading.count is None else table.spelling(reading.count)
    taken = by | ({name} if name else set())
    half = _half_beside_time(table, taken, reading)
    taken |= {half} if half else set()
    named, diagnostics = find_time(table, taken, reading)
    columns = [each for each in named if each != half]
    if reading.count is None:
        name = _count_column(table, {*taken, *columns}, reading, counts)
        diagnostics += _count_diagnostics(table, name, counts)
    for each in (*columns, *by):
        table.check_computed(each)
    table, undated = _timed(table, columns, name)
    if undated:
        diagnostics.append(cases_without_time(undated))
    for each in by:
        diagnostics += blank_label_diagnostics(table, each, left_out=False)
    if name is None:
        diagnostics += _merged_diagnostics(table, columns[-1])
    if hidden := list(dict.fromkeys(table.lines[np.isin(table.lines, table.hidden)].tolist())):
        diagnostics.append(hidden_rows(table.path, hidden))
    table, times = read_times(table, columns, reading)
    check_short_dates(table, columns[0], times)
    if half and times.kind == "span" and (halves := halved(table, half, times.starts, times.ends)):
        columns, times = [*columns, half], times._replace(starts=halves[0], ends=halves[1])
    elif half in named:
        raise InputError(f"--time names {half!r}, but {listing(columns)} gives no months or years to halve.")
    if counts and name is None and not listed:
        _check_line_list(table, times)
    return Records(table, columns, times, name, [*of_source, *table.diagnostics, *diagnostics, *times.diagnostics])


def _half_beside_time(table: Table, taken: set[str], reading: Reading) -> str | None:
    """A column that may halve the months or the years of the other columns of time."""
    free = [name for name in table.columns if name not in taken]
    half = half_column(table, free)
    if half is None or reading.time is not None:
        return half if half and folded(reading.time or "") != folded(half) else None
    return half if any(unit_of(name) for name in free if name != half) else None


def _check_wide(table: Table, reading: Reading, time: str) -> None:
    if reading.count is not None:
        raise InputError(f"{table.path} has a column for each time. Drop --count, and choose a row with --where.")
    if reading.time not in (None, time):
        raise InputError(f"{table.path} has a column for each time. Drop --time.")


def _count_column(table: Table, taken: set[str], reading: Reading, counts: bool) -> str | None:
    fixed = {table.spelling(name) for name in reading.where or {}}
    clocks = {name for name in table.columns if name not in taken and is_clock(table, name, reading.dates)}
    clocks = {name for name in clocks if not is_yearly(name)}
    return find_count(table, taken | fixed | clocks, "--count" if counts else "its name", reading.cumulative)


def _count_diagnostics(table: Table, name: str | None, counts: bool) -> list[Diagnostic]:
    if name is None:
        return [line_list_assumed(table.path)]
    if not words(name) & COUNT_WORDS and (unsolved := [each for each in unsolved_columns(table) if each != name]):
        return [count_column_beside_formulas(name, unsolved)]
    if counts and any(map(_is_identifier, table.columns)) and not words(name) & COUNT_WORDS:
        return [count_column_beside_identifiers(name)]
    return []


def _is_identifier(name: str) -> bool:
    return bool(words(name) & {"id", "epid"}) and not unit_of(name)


def _merged_diagnostics(table: Table, time: str) -> list[Diagnostic]:
    """Rows of a line list that share a merged time or identifier may be one case, with a row for each specimen."""
    ranges = {line: cells for (line, name), cells in table.merged.items() if name == time or _is_identifier(name)}
    if not ranges:
        return []
    tops = {line: int(re.findall(r"\d+", cells)[0]) for line, cells in ranges.items()}
    seen = set()
    for line in table.lines.tolist():
        if (top := tops.get(line, line)) in seen and line in ranges:
            return [merged_rows(table.path, ranges[line])]
        seen.add(top)
    return []


def _check_line_list(table: Table, times: Times) -> None:
    gaps = np.diff(np.sort(times.starts))
    if len(gaps) > 1 and gaps.min() > 0.9 * gaps.max():
        raise InputError(
            f"{table.path} has a row for each period, but no counts among {listing(table.columns)}. "
            f"Name their column with --count or, if each row is one case, add --count {ROWS}."
        )


def _missing(table: Table, name: str) -> np.ndarray:
    return np.asarray(pc.is_in(pc.utf8_lower(table.array(name)), text_array(MISSING)))


def _timed(table: Table, columns: list[str], count: str | None) -> tuple[Table, list[int]]:
    """The table less its totals and its rows with no time, and the lines of a line list that have none."""
    totals = np.any([matching(table.array(name), TOTAL.pattern) for name in columns], axis=0)
    blank = np.any([_missing(table, name) for name in columns], axis=0)
    if not (totals | blank).any():
        return table, []
    undated = table.take(np.flatnonzero(blank & ~totals))
    summed = np.any([matching(cells, r"(?i)(^|\PL)total(\PL|$)") for cells in undated.arrays], axis=0)
    undated = undated.take(np.flatnonzero(~summed))
    # A formula with no time beside it is the column's sum.
    if count and (counted := ~_missing(undated, count) & ~matching(undated.array(count), f"^{UNCOMPUTED}")).any():
        row = int(counted.argmax())
        empty = next(name for name in columns if _missing(undated, name)[row])
        raise InputError(
            f"{undated.place(row, empty)}: the count {undated.cell(row, count)} has no time. Add it, or remove the row."
        )
    if (totals | blank).all():
        raise InputError(f"{table.path} has no times in {listing(columns)}. Choose another column with --time.")
    return table.take(np.flatnonzero(~totals & ~blank)), [] if count else undated.lines.tolist()


def check_apart(records: Records, rows: np.ndarray) -> None:
    """Refuse rows, in rising time, whose periods repeat or overlap. Only a line list may repeat one."""
    table, starts, ends = records.table, records.times.starts[rows], records.times.ends[rows]
    clashes = ((np.diff(starts) == 0) & (np.diff(ends) == 0)) | (starts[1:] < ends[:-1])
    if records.name is None:
        clashes &= (np.diff(starts) != 0) | (np.diff(ends) != 0)
    if not clashes.any():
        return
    earlier, later = map(int, rows[clashes.argmax() :][:2])
    cells = zip(table.columns, table.row(earlier), table.row(later), strict=True)
    differing = [(name, a) for name, a, b in cells if a != b and name not in (records.name, *records.columns)]
    remedy = f"Keep one row a period or, if each row is one case, add --count {ROWS}."
    shared = zip(table.columns, table.row(earlier), table.row(later), table.row(0), strict=True)
    unlabelled = [name for name, a, b, first in shared if not a and not b and first and name != records.name]
    if unlabelled and not differing:
        remedy = f"Neither has a {unlabelled[0]}: if each belongs to the label above it, repeat that label in each row."
    if differing:
        name, value = min(differing, key=lambda pair: is_number(pair[1]))
        option = f"{name}={value}" if f"{name}{value}".replace("_", "").isalnum() else f'"{name}={value}"'
        remedy = f"They differ in {name}: choose one, as with --where {option} (or fit each with --by)."
    repeats = "repeats" if records.time(earlier) == records.time(later) else f"overlaps {records.time(earlier)!r} in"
    raise InputError(
        f"{table.path}, row {table.lines[later]}: the period {records.time(later)!r} {repeats} "
        f"row {table.lines[earlier]}. {remedy}"
    )
