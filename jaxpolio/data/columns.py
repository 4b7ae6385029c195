"""A case table in long form, with only the rows that were asked for, and its column of counts."""

import dataclasses
import re
from collections.abc import Callable, Mapping

import numpy as np
import pyarrow as pa

from jaxpolio.core.errors import InputError, listing, unknown
from jaxpolio.data.cells import folded, matching, text_array
from jaxpolio.data.dates import MONTHS, is_time
from jaxpolio.data.frames import value_text
from jaxpolio.data.names import COUNT_WORDS, words
from jaxpolio.data.numbers import is_missing, is_number, is_unsolved
from jaxpolio.data.tables import Table

MOST_CELLS = 2_000_000  # of a wide table
SAMPLED_CELLS = 500
ROWS = "rows"  # as a count: each row is one case
TOTAL = re.compile(r"(?i)^(grand |sub ?)?(totals?|sum|all|overall|gesamt|summe)\b")
FILLERS = {"new", "number", "of", "n", "no", "case", "reported", "polio", "daily", "weekly", "monthly"}
ATTRIBUTES = {"id", "epid", "code", "index", "unnamed", "age", "lat", "latitude", "lon", "longitude", "population"}


def sampled_rows(table: Table) -> np.ndarray:
    return np.arange(0, len(table), 1 + len(table) // SAMPLED_CELLS)


def sample(table: Table, name: str) -> list[str]:
    """Enough of a column's cells to tell what it holds."""
    cells = table.arrays[table.columns.index(name)].take(sampled_rows(table)).to_pylist()
    return [cell for cell in cells if not is_missing(cell) and not TOTAL.match(cell)]


def mostly(test: Callable[[str], object], cells: list[str]) -> bool:
    """One mistyped cell should get an error of its own, and not hide its column."""
    return bool(cells) and 2 * sum(map(bool, map(test, cells))) >= len(cells)


def selected(table: Table, where: Mapping[str, object]) -> Table:
    for name, value in where.items():
        table.check_computed(name)
        column, wanted = table.distinct(name), value_text(value)
        matches = {wanted} & {*column.values} or {cell for cell in column.values if folded(cell) == folded(wanted)}
        if not matches:
            raise InputError(f"{table.path}: {unknown(name, wanted, filter(None, column.values))}")
        table = table.take(np.flatnonzero(column.where(matches.__contains__)))
    return table


def _heading(name: str) -> tuple[str, str] | None:
    """The kind of time that heads a wide table's column, and that time. R writes 2018 as X2018."""
    if numbered := re.fullmatch(r"(?i)(w|wk|week|day|month)[ _.]?(\d{1,3})", name):
        return "week" if name[0] in "wW" else numbered[1].lower(), numbered[2]
    name = re.sub(r"^(?:[XY]|YR)(?=\d)| \[YR\d{4}\]$", "", name)
    if name.lower() in MONTHS:
        return "month", name
    return ("period", name) if is_time(name) else None


def lengthened(table: Table) -> tuple[Table, str] | None:
    """A wide table with a row for each of its cells, and its new column of times. Its counts are `count`."""
    headings = {place: heading for place, name in enumerate(table.columns) if (heading := _heading(name))}
    if len(headings) < 2:
        return None
    for name in table.columns[min(headings) : max(headings)]:
        if not _heading(name) and re.search(r"\d", name) and not TOTAL.match(name):
            raise InputError(f"{table.path}: the column {name!r} stands among times, but is none. Correct its name.")
    if len(headings) * len(table) > MOST_CELLS:
        raise InputError(f"{table.path} has more than the limit of {MOST_CELLS:,} counts. Choose rows with --where.")
    others = [place for place in range(len(table.columns)) if place not in headings]
    summed = len(table) > 1 and any(TOTAL.match(table.row(len(table) - 1)[place]) for place in others[:2])
    rows, times = np.divmod(np.arange((len(table) - summed) * len(headings)), len(headings))
    counts = pa.concat_arrays([table.arrays[place] for place in headings]).take(times * len(table) + rows)
    labels = text_array(label for _, label in headings.values()).take(times)
    arrays = [*(table.arrays[place].take(rows) for place in others), labels, counts]
    time = headings[min(headings)][0]
    names = [table.columns[place] for place in others]
    names = [f"{name} (column)" if folded(name) in (time, "count") else name for name in names]
    merged = {(line, "count"): cells for (line, name), cells in table.merged.items() if _heading(name)}
    columns = [*names, time, "count"]
    return dataclasses.replace(table, columns=columns, arrays=arrays, lines=table.lines[rows], merged=merged), time


def _is_label(table: Table, name: str) -> bool:
    """Row numbers, and numbers that describe a case or a place."""
    if words(name) & ATTRIBUTES:
        return not words(name) & COUNT_WORDS
    # pandas calls a Series with no name 0.
    if name == "0" or (name != "column1" and not words(name) <= {"case", "no", "nr", "number", "row", "patient", "x"}):
        return False
    cells = table.array(name)
    return bool(matching(cells, r"^\d{1,18}$").all() and (np.diff(np.asarray(cells.cast(pa.int64()))) > 0).all())


def unsolved_columns(table: Table) -> list[str]:
    """Those whose formulas gave no numbers."""
    return [name for name in table.columns if mostly(is_unsolved, sample(table, name)) and not _is_label(table, name)]


def find_count(table: Table, taken: set[str], option: str = "--count") -> str | None:
    """The one column that can hold the counts, or None if there is none."""
    free = [name for name in table.columns if name not in taken]
    named = [name for name in free if words(name) & COUNT_WORDS and words(name) <= COUNT_WORDS | FILLERS]
    numeric = [
        name
        for name in free
        if name in named or (mostly(is_number, sample(table, name)) and not _is_label(table, name))
    ]
    if len(named) == 1 and not any(words(name) & (COUNT_WORDS | {"case"}) for name in numeric if name not in named):
        return named[0]
    if len(numeric) > 1:
        raise InputError(f"{table.path} has numbers in the columns {listing(numeric)}. Choose one with {option}.")
    return next((name for name in (*numeric, *unsolved_columns(table)) if name in free), None)
