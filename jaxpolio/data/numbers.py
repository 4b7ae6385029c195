"""Numbers as spreadsheets and people write them. Where 1.234 could mean two things, nothing is guessed."""

import math
import re
from collections.abc import Iterable
from typing import TYPE_CHECKING

import numpy as np

from jaxpolio.core.errors import InputError, choose

if TYPE_CHECKING:
    from jaxpolio.data.tables import Table

MISSING = {"", "na", "n/a", "n.a.", "#n/a", "<na>", "nan", "null", "none", "nd", "missing", "\\n", "?"}
MISSING |= {"-", "--", "–", "—", ".", "..", "..."}


def _pattern(decimal: str, group: str) -> re.Pattern[str]:
    grouped = rf"[1-9]\d{{0,2}}(?:[{group} '’]\d{{3}})+|[1-9]\d?(?:[{group}]\d\d)+[{group}]\d{{3}}"
    return re.compile(rf"[-+−]?(?=[{decimal}]?\d)(?:{grouped}|\d*)(?:[{decimal}]\d*)?(?:[eE][-+−]?\d+)?", re.ASCII)


PATTERNS = {".": _pattern(".", ","), ",": _pattern(",", ".")}


def is_missing(cell: str) -> bool:
    return cell.lower() in MISSING


def is_number(cell: str) -> bool:
    return any(pattern.fullmatch(cell) for pattern in PATTERNS.values())


def _marks_shown(cells: Iterable[str]) -> set[str]:
    """The decimal marks of those cells that only one mark explains."""
    fits = ([mark for mark, pattern in PATTERNS.items() if pattern.fullmatch(cell)] for cell in set(cells))
    return {marks[0] for marks in fits if len(marks) == 1}


def _decimal_mark(table: "Table", name: str, counts: bool) -> str:
    cells = table.cells(name)
    shown = _marks_shown(cells)
    if len(shown) > 1:
        other = next(row for row, cell in enumerate(cells) if _marks_shown([cell]) == {","})
        raise InputError(
            f"{table.place(other, name)}: {cells[other]!r} has a decimal comma, where other rows have a point. "
            "Use one mark throughout."
        )
    doubtful = [row for row, cell in enumerate(cells) if is_number(cell) and ("." in cell or "," in cell)]
    if shown or not doubtful:
        return shown.pop() if shown else "."
    elsewhere = _marks_shown(cell for _, row in table.rows[:1000] for cell in row)
    mark = "." if "." in cells[doubtful[0]] else ","
    everywhere = len(doubtful) == sum(map(is_number, cells))
    if len(elsewhere) == 1 and not (counts and mark in elsewhere and not everywhere):
        return elsewhere.pop()
    if counts and mark == "," and not (everywhere and table.separator == ";"):
        return "."
    if mark == "." and table.separator != ";" and not counts:
        return "."
    raise InputError(
        f"{table.place(doubtful[0], name)}: in {cells[doubtful[0]]!r}, the {mark!r} may mark decimals or thousands. "
        "Name the decimal mark with --decimal . or --decimal ,"
    )


def read_numbers(table: "Table", name: str, decimal: str | None = None, counts: bool = False) -> np.ndarray:
    """A column's numbers, with NaN where one is missing. Among `counts`, 1,234 is a thousand and more."""
    mark = _decimal_mark(table, name, counts) if decimal is None else choose("decimal mark", decimal, PATTERNS)
    spelling = str.maketrans({"−": "-", mark: "."} | dict.fromkeys(" '’" + ".,".replace(mark, "")))
    values = []
    for row, cell in enumerate(table.cells(name)):
        value = float(cell.translate(spelling)) if PATTERNS[mark].fullmatch(cell) else math.nan
        if not math.isfinite(value) and not is_missing(cell):
            raise InputError(
                f"{table.place(row, name)}: {cell!r} is not a number. Correct it, or leave it empty if it is missing."
            )
        values.append(value)
    return np.array(values)
