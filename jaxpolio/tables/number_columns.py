"""Reading a table's column as numbers or as shares.

Where 1.234 could mean two things, nothing is guessed. Shares may be in per cent, and may be above 100% where they are
administrative coverage.
"""

import re
from collections.abc import Callable, Iterable

import numpy as np

from jaxpolio.support.diagnostics import Diagnostic
from jaxpolio.support.errors import InputError, choose
from jaxpolio.tables.cells import MERGED, UNCOMPUTED
from jaxpolio.tables.diagnostics import percentages_scaled_twice, share_capped
from jaxpolio.tables.numbers import PATTERNS, SPELLINGS, is_missing, is_number, merged_count_error, uncomputed_error
from jaxpolio.tables.table import Table

# The largest shares that are capped. A larger bare number is probably in per cent, and a larger percentage a mistake.
MOST_AS_FRACTION, MOST_AS_PERCENTAGE = 2, 5


def not_a_number_error(table: Table, row: int, name: str) -> InputError:
    place, cell = table.place(row, name), table.cell(row, name)
    if cell.startswith(UNCOMPUTED):
        return uncomputed_error(place, cell)
    if cell.startswith(MERGED):
        return merged_count_error(place, cell.removeprefix(MERGED))
    return InputError(f"{place}: {cell!r} is not a number. Correct it, or remove its row.")


def _marks_shown(cells: Iterable[str]) -> set[str]:
    """The decimal marks of those cells that only one mark explains."""
    marked = (cell for cell in cells if "." in cell or "," in cell)
    fits = ([mark for mark, pattern in PATTERNS.items() if pattern.fullmatch(cell)] for cell in marked)
    return {marks[0] for marks in fits if len(marks) == 1}


def decimal_mark(table: Table, name: str, decimal: str | None, counts: bool) -> str:
    """A column's decimal mark: `decimal` if it is given, and otherwise the one that the table's cells show.

    If the column holds `counts`, the comma of 1,234 marks thousands. A column that stays ambiguous is refused.
    """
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
    """Parse a column with the decimal mark `mark`.

    Returns its numbers [row], with NaN for any other cell, and whether each row is mistyped rather than missing.
    """
    cells, codes = table.distinct(name)
    spelling = SPELLINGS[mark]
    values = np.array([float(cell.translate(spelling)) if PATTERNS[mark].fullmatch(cell) else np.nan for cell in cells])
    mistyped = ~np.isfinite(values)
    values[mistyped] = np.nan
    mistyped[mistyped] = [not is_missing(cells[place]) for place in np.flatnonzero(mistyped)]
    return values[codes], mistyped[codes]


def read_numbers(table: Table, name: str, decimal: str | None = None, counts: bool = False) -> np.ndarray:
    """A column's numbers [row], with NaN where one is missing. A mistyped cell is refused."""
    values, mistyped = parse_numbers(table, name, decimal_mark(table, name, decimal, counts))
    if mistyped.any():
        raise not_a_number_error(table, int(mistyped.argmax()), name)
    return values


def names_per_cent(name: str) -> bool:
    return bool(re.search(r"(?i)%|per[ _]?cent|pour[ _]?cent|pct", name))


def read_percentages(table: Table, name: str) -> tuple[np.ndarray, np.ndarray]:
    """A column's numbers as they are written, and whether each has a % after it."""
    cells = table.cells(name)
    bare = table.with_cells(name, [cell.removesuffix("%").strip() for cell in cells])
    return read_numbers(bare, name), np.array([cell.endswith("%") for cell in cells])


def twice_scaled_warnings(table: Table, written: np.ndarray, scale: float | None) -> list[Diagnostic]:
    """Warn if scale=0.01 is applied to a workbook's shares. A cell that shows 80% holds 0.8, and needs no scale."""
    largest = np.nanmax(written, initial=0)
    is_scaled_twice = scale == 0.01 and not table.separator and 0 < largest <= 1
    return [percentages_scaled_twice(table.path, largest)] if is_scaled_twice else []


def cap_shares(
    shares: np.ndarray, from_per_cent: np.ndarray | bool, describe: Callable[[int], str], remedy: str
) -> tuple[np.ndarray, list[Diagnostic]]:
    """The shares with none above 1, and a warning if any was.

    `from_per_cent` says which of them were converted from percentages. `describe` words the share with a given
    index, and `remedy` says how to give percentages. A share too large to be coverage is refused.
    """
    converted = np.broadcast_to(from_per_cent, shares.shape)
    for row in np.flatnonzero(shares > np.where(converted, MOST_AS_PERCENTAGE, MOST_AS_FRACTION))[:1]:
        correction = f"That is {shares[row]:.0%}. Correct it." if converted[row] else remedy
        raise InputError(f"{describe(int(row))}. {correction}")
    above = np.flatnonzero(shares > 1 + 1e-12)
    if not above.size:
        return np.minimum(shares, 1), []
    first = int(above[0])
    capped = share_capped(describe(first), shares[first], above.size, None if converted[above].all() else remedy)
    return np.minimum(shares, 1), [capped]
