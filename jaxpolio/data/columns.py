"""A case table in long form, with only the rows that were asked for, and its column of counts."""

import dataclasses
import os
import re
import unicodedata
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import pandas as pd

from jaxpolio.core.errors import InputError, listing, unknown
from jaxpolio.data.dates import MONTHS, is_time
from jaxpolio.data.numbers import is_missing, is_number
from jaxpolio.data.tables import Table, cell_text, folded, read_table

MOST_CELLS = 2_000_000  # of a wide table
ROWS = "rows"  # as a count: each row is one case
TOTAL = re.compile(r"(grand |sub ?)?(totals?|sum|all|overall|gesamt|summe)\b", re.IGNORECASE)
COUNT_WORDS = {"cases", "count", "counts", "incidence", "cas", "casos", "falle"}
FILLERS = {"new", "number", "of", "n", "no", "case", "reported", "polio", "daily", "weekly", "monthly"}
ATTRIBUTES = {"id", "epid", "code", "index", "unnamed", "age", "lat", "latitude", "lon", "longitude", "population"}


def words(name: str) -> set[str]:
    """The words of week_start, WeekStart or Année, in small plain letters."""
    name = unicodedata.normalize("NFKD", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name))
    return set(re.findall(r"[^\W\d_]+", "".join(c for c in name if not unicodedata.combining(c)).lower()))


def sample(table: Table, name: str) -> list[str]:
    """Enough of a column's cells to tell what it holds."""
    place = table.columns.index(name)
    cells = (row[place] for _, row in table.rows[:: 1 + len(table.rows) // 500])
    return [cell for cell in cells if not is_missing(cell) and not TOTAL.match(cell)]


def mostly(test: Any, cells: list[str]) -> bool:
    """One mistyped cell should get an error of its own, and not hide its column."""
    return bool(cells) and 2 * sum(map(bool, map(test, cells))) >= len(cells)


def load(source: Any, sheet: str | None, encoding: str | None) -> Table:
    if isinstance(source, str | os.PathLike):
        return read_table(Path(source), sheet, encoding)
    try:
        frame = pd.DataFrame(source)
    except (TypeError, ValueError) as error:
        raise InputError(f"The cases are no table ({error}). Give a path, a DataFrame or a dict of columns.") from error
    if frame.empty:
        raise InputError("The table of cases is empty. Give a row for each period.")
    dated = isinstance(frame.index, pd.DatetimeIndex | pd.PeriodIndex)
    if dated and frame.index.name is None:
        frame = frame.rename_axis("date")
    if any(name is not None and name not in frame.columns for name in frame.index.names):
        frame = frame.reset_index()
    rows = [["" if pd.isna(cell) is True else cell_text(cell) for cell in row] for row in frame.itertuples(index=False)]
    return Table(Path("The table"), list(map(cell_text, frame.columns)), list(enumerate(rows, start=1)), "")


def selected(table: Table, where: Mapping[str, Any]) -> Table:
    for name, value in where.items():
        cells, wanted = table.cells(name), cell_text(value)
        values = dict.fromkeys(cells)
        matches = {wanted} if wanted in values else {cell for cell in values if folded(cell) == folded(wanted)}
        if not matches:
            raise InputError(f"{table.path}: {unknown(name, wanted, filter(None, values))}")
        rows = [row for row, cell in zip(table.rows, cells, strict=True) if cell in matches]
        table = dataclasses.replace(table, rows=rows)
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
    if len(headings) * len(table.rows) > MOST_CELLS:
        raise InputError(f"{table.path} has more than the limit of {MOST_CELLS:,} counts. Choose rows with --where.")
    others = [place for place in range(len(table.columns)) if place not in headings]
    body = table.rows
    if len(body) > 1 and any(TOTAL.match(body[-1][1][place]) for place in others[:2]):
        body = body[:-1]
    rows = [
        (line, [*(cells[other] for other in others), time, cells[place]])
        for line, cells in body
        for place, (_, time) in headings.items()
    ]
    time = headings[min(headings)][0]
    names = [table.columns[place] for place in others]
    names = [f"{name} (column)" if folded(name) in (time, "count") else name for name in names]
    return dataclasses.replace(table, columns=[*names, time, "count"], rows=rows), time


def _is_label(table: Table, name: str) -> bool:
    """Row numbers, and numbers that describe a case or a place."""
    if words(name) & ATTRIBUTES:
        return not words(name) & COUNT_WORDS
    if name != "column1" and not words(name) <= {"case", "no", "nr", "number", "row", "patient", "x"}:
        return False
    cells = table.cells(name)
    return all(map(str.isdecimal, cells)) and list(map(int, cells)) == sorted(set(map(int, cells)))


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
    return numeric[0] if numeric else None
