"""A table's column as numbers. Where 1.234 could mean two things, nothing is guessed."""

from collections.abc import Iterable

import numpy as np

from jaxpolio.support.errors import InputError, choose
from jaxpolio.tables.cells import MERGED, UNCOMPUTED
from jaxpolio.tables.numbers import PATTERNS, SPELLINGS, is_missing, is_number, merged_count, uncomputed
from jaxpolio.tables.table import Table


def not_a_number(table: Table, row: int, name: str) -> InputError:
    place, cell = table.place(row, name), table.cell(row, name)
    if cell.startswith(UNCOMPUTED):
        return uncomputed(place, cell)
    if cell.startswith(MERGED):
        return merged_count(place, cell.removeprefix(MERGED))
    return InputError(f"{place}: {cell!r} is not a number. Correct it, or remove its row.")


def _marks_shown(cells: Iterable[str]) -> set[str]:
    """The decimal marks of those cells that only one mark explains."""
    marked = (cell for cell in cells if "." in cell or "," in cell)
    fits = ([mark for mark, pattern in PATTERNS.items() if pattern.fullmatch(cell)] for cell in marked)
    return {marks[0] for marks in fits if len(marks) == 1}


def decimal_mark(table: Table, name: str, decimal: str | None, counts: bool) -> str:
    """As told, or as the column shows it. Among `counts`, 1,234 is a thousand and more."""
    if decimal is not None:
        return choose("decimal mark", decimal, PATTERNS)
    column = table.distinct(name)
    shown = _marks_shown(column.values)
    if len(shown) > 1:
        other = next(cell for cell in column.values if _marks_shown([cell]) == {","})
        raise InputError(
            f"{table.place(column.first_row(other), name)}: {other!r} has a decimal comma, where other rows have a "
            "point. Use one mark throughout."
        )
    if shown:
        return shown.pop()
    doubtful = [cell for cell in column.values if ("." in cell or "," in cell) and is_number(cell)]
    if not doubtful:
        return "."
    elsewhere = _marks_shown(cell for cells in table.arrays for cell in cells[:1000].to_pylist())
    mark = "." if "." in doubtful[0] else ","
    everywhere = len(doubtful) == sum(map(is_number, column.values))
    if len(elsewhere) == 1 and not (counts and mark in elsewhere and not everywhere):
        return elsewhere.pop()
    if counts and mark == "," and not (everywhere and table.separator == ";"):
        return "."
    if mark == "." and table.separator != ";" and not counts:
        return "."
    raise InputError(
        f"{table.place(column.first_row(doubtful[0]), name)}: in {doubtful[0]!r}, the {mark!r} may mark decimals or "
        "thousands. Name the decimal mark with --decimal . or --decimal ,"
    )


def parse_numbers(table: Table, name: str, mark: str) -> tuple[np.ndarray, np.ndarray]:
    """A column's numbers with NaN for all else, and whether each row is mistyped rather than missing."""
    cells, codes = table.distinct(name)
    spelling = SPELLINGS[mark]
    values = np.array([float(cell.translate(spelling)) if PATTERNS[mark].fullmatch(cell) else np.nan for cell in cells])
    mistyped = ~np.isfinite(values)
    values[mistyped] = np.nan
    mistyped[mistyped] = [not is_missing(cells[place]) for place in np.flatnonzero(mistyped)]
    return values[codes], mistyped[codes]


def read_numbers(table: Table, name: str, decimal: str | None = None, counts: bool = False) -> np.ndarray:
    """A column's numbers, with NaN where one is missing."""
    values, mistyped = parse_numbers(table, name, decimal_mark(table, name, decimal, counts))
    if mistyped.any():
        raise not_a_number(table, int(mistyped.argmax()), name)
    return values
