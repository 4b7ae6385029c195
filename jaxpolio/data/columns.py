"""A case table in long form, with only the rows that were asked for, and its column of counts."""

import dataclasses
import re
from collections.abc import Callable, Mapping

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from jaxpolio.data.diagnostics import rows_without_label
from jaxpolio.data.frames import value_text
from jaxpolio.support.diagnostics import Diagnostic
from jaxpolio.support.errors import InputError, listing, unknown
from jaxpolio.tables.cells import folded, matching, text_array
from jaxpolio.tables.dates import MONTHS, is_time, is_week_code
from jaxpolio.tables.headers import YEAR, check_one_year, part_number
from jaxpolio.tables.names import COUNT_WORDS, only_tells_time, unit_of, words
from jaxpolio.tables.numbers import is_missing, is_number, is_unsolved
from jaxpolio.tables.table import Table

MOST_CELLS = 2_000_000  # of a wide table
SAMPLED_CELLS = 500
ROWS = "rows"  # as a count: each row is one case
TOTAL = re.compile(r"(?i)^(grand |sub ?)?(totals?|sum|all|overall|gesamt|summe)\b")
SHORT_YEAR = re.compile(r"['’]?([0-9]{1,2})(?:\.0)?")
FILLERS = {"new", "number", "of", "n", "no", "case", "reported", "polio", "daily", "weekly", "monthly"}
RUNNING = {"cumulative", "cum", "cumul", "ytd", "running"}
SUMS = {"total", "totals"}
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


def has_short_years(table: Table, name: str) -> bool:
    """Whether a column has years such as 22 or '22. A spreadsheet drops the zero of 09, so not all need two digits."""
    cells = sample(table, name) if unit_of(name) == "year" and only_tells_time(name) else []
    return all(map(SHORT_YEAR.fullmatch, cells)) and any(len(cell) > 1 for cell in cells)


def selected(table: Table, where: Mapping[str, object]) -> Table:
    """The rows with these values, with a warning if rows under them have none, as in a pivot table."""
    chosen = table
    for name, value in where.items():
        chosen.check_computed(name)
        column, wanted = chosen.distinct(name), value_text(value)
        matches = {wanted} & {*column.values} or {cell for cell in column.values if folded(cell) == folded(wanted)}
        if not matches:
            raise InputError(f"{table.path}: {unknown(name, wanted, filter(None, column.values))}")
        chosen = chosen.take(np.flatnonzero(column.where(matches.__contains__)))
    if not (blank := [table.spelling(name) for name in where if _blank(table, name).any()]):
        return chosen
    under = np.all([_is_or_is_under(table, name, chosen.cell(0, name)) for name in where], axis=0)
    left_out = table.take(np.flatnonzero(under & ~np.isin(table.lines, chosen.lines)))
    unlabelled = [each for name in blank for each in blank_label_diagnostics(left_out, name, left_out=True)]
    return dataclasses.replace(chosen, diagnostics=(*chosen.diagnostics, *unlabelled))


def _blank(table: Table, name: str) -> np.ndarray:
    return np.asarray(pc.equal(table.array(name), ""))


def _is_or_is_under(table: Table, name: str, label: str) -> np.ndarray:
    """Whether each row would have the label, if empty cells were filled from above."""
    labelled = np.maximum.accumulate(np.arange(len(table)) * ~_blank(table, name))
    return np.asarray(table.distinct(name).where(lambda cell: folded(cell) == folded(label))[labelled])


def blank_label_diagnostics(table: Table, name: str, left_out: bool) -> list[Diagnostic]:
    """A warning about the rows that have nothing in a column of labels. A total needs none."""
    blank = table.take(np.flatnonzero(_blank(table, name)))
    totals = np.any([matching(cells, TOTAL.pattern) for cells in blank.arrays], axis=0)
    if not (lines := np.unique(blank.lines[~totals]).tolist()):
        return []
    return [rows_without_label(table.path, lines, name, left_out)]


def _heading(name: str) -> tuple[str, str] | None:
    """The kind of time that heads a wide table's column, and that time. R writes 2018 as X2018."""
    if numbered := re.fullmatch(r"(?i)(w|wk|week|day|month)[ _.]?(\d{1,3})", name):
        return "week" if name[0] in "wW" else numbered[1].lower(), numbered[2]
    name = re.sub(r"^(?:[XY]|YR)(?=\d)| \[YR\d{4}\]$", "", name)
    if name.lower() in MONTHS:
        return "month", name
    return ("period", name) if is_time(name) or is_week_code(name) else None


def lengthened(table: Table, whole: Table) -> tuple[Table, str] | None:
    """A wide table with a row for each of its cells, and its columns of time, as for --time.

    Its counts are `count`. `whole` is the table before --where, which shows that MAR is Morocco and not March.
    """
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
    parts = _year_parts(whole, names) if all(YEAR.fullmatch(label) for _, label in headings.values()) else {}
    if parts:
        time, names = "year", [parts.get(name, name) for name in names]
    names = [f"{name} (column)" if folded(name) in (time, "count") else name for name in names]
    merged = {(line, "count"): cells for (line, name), cells in table.merged.items() if _heading(name)}
    columns = [*names, time, "count"]
    long = dataclasses.replace(table, columns=columns, arrays=arrays, lines=table.lines[rows], merged=merged)
    for name in parts.values():
        # Not every year has a week 53 or a 29 February.
        absent = matching(long.array(name), "53|29") & long.distinct("count").where(is_missing)
        long = long.take(np.flatnonzero(~absent))
    years = [name for name in names if time in ("month", "week") and has_short_years(long, name)]
    return long, ",".join([*years, time, *parts.values()])


def _year_parts(table: Table, names: list[str]) -> dict[str, str]:
    """The columns that divide the years of a wide table, as `month` does, each with a name that says its unit."""
    parts = {}
    for name in names:
        cells = sorted(set(sample(table, name)))
        # Under another name, W1 may be a ward and Q1 a quintile.
        unnamed = unit_of(name) == "time" or words(name) <= {"column", "row", "labels"}
        if unit_of(name) in ("quarter", "month", "week", "day") and only_tells_time(name):
            parts[name] = name
        elif len(cells) > 1 and all(cell.lower() in MONTHS for cell in cells):
            parts[name] = "month"
        elif unnamed and len(cells) > 1 and all(map(part_number, cells)):
            parts[name] = "quarter" if cells[0][0] in "qQ" else "week"
    units = {unit_of(name) for name in parts.values()}
    if "day" in units and "month" not in units:
        raise InputError(f"{table.path} has days down and years across. Add a column of months, or write whole dates.")
    if len(parts) == 1:
        cells = table.distinct(next(iter(parts))).values
        numbers = [int(cell) if cell.isdecimal() else part_number(cell) for cell in cells]
        check_one_year(table.path, list(filter(None, numbers)))
    return parts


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


def is_yearly(name: str) -> bool:
    """Whether a column's totals start again each January."""
    return ("ytd" in words(name) or {"year", "to", "date"} <= words(name)) and not words(name) & {"fiscal", "fy"}


def _names_only_totals(name: str) -> bool:
    """True of cum_ytd and total_cases. A bare `total` may be a sum of other columns."""
    running = words(name) & (RUNNING | COUNT_WORDS) or is_yearly(name)
    return bool(running) and words(name) <= RUNNING | SUMS | COUNT_WORDS | FILLERS | {"year", "to", "date"}


def find_count(table: Table, taken: set[str], option: str, cumulative: bool) -> str | None:
    """The one column that can hold the counts, or the running totals, or None if there is none."""
    free = [name for name in table.columns if name not in taken]
    named = [name for name in free if words(name) & COUNT_WORDS and words(name) <= COUNT_WORDS | FILLERS]
    numeric = [
        name
        for name in free
        if name in named or (mostly(is_number, sample(table, name)) and not _is_label(table, name))
    ]
    rivals = numeric
    if cumulative and (totals := [name for name in numeric if words(name) & (RUNNING | SUMS) or is_yearly(name)]):
        named, rivals = list(filter(_names_only_totals, totals)), totals
    if len(named) == 1 and not any(words(name) & (COUNT_WORDS | {"case"}) for name in rivals if name not in named):
        return named[0]
    if len(numeric) > 1:
        raise InputError(f"{table.path} has numbers in the columns {listing(numeric)}. Choose one with {option}.")
    return next((name for name in (*numeric, *unsolved_columns(table)) if name in free), None)
