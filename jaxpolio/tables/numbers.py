"""Recognising the number in one cell, as spreadsheets and people write it, with either decimal mark."""

import re
from decimal import Decimal

from jaxpolio.support.errors import InputError
from jaxpolio.tables.cells import UNCOMPUTED

MISSING = {"", "na", "n/a", "n.a.", "#n/a", "<na>", "nan", "null", "none", "nd", "missing", "\\n", "?"}
MISSING |= {"-", "--", "–", "—", ".", "..", "..."}
ERRORS = {"#DIV/0!", "#NAME?", "#NULL!", "#NUM!", "#REF!", "#VALUE!", "#SPILL!", "#CALC!"}


def _pattern(decimal: str, group: str) -> re.Pattern[str]:
    grouped = rf"[1-9]\d{{0,2}}(?:[{group} '’]\d{{3}})+|[1-9]\d?(?:[{group}]\d\d)+[{group}]\d{{3}}"
    fraction, exponent = rf"(?:[{decimal}]\d*)?", r"(?:[eE][-+−]?\d+)?"
    return re.compile(rf"[-+−]?(?=[{decimal}]?\d)(?:\d*{fraction}{exponent}|(?:{grouped}){fraction})", re.ASCII)


PATTERNS = {".": _pattern(".", ","), ",": _pattern(",", ".")}
SPELLINGS = {
    mark: str.maketrans({"−": "-", mark: "."} | dict.fromkeys(" '’" + group))
    for mark, group in ((".", ","), (",", "."))
}


def is_missing(cell: str) -> bool:
    return cell.lower() in MISSING


def is_number(cell: str) -> bool:
    return bool(PATTERNS["."].fullmatch(cell) or PATTERNS[","].fullmatch(cell))


def plain_number(cell: str) -> str:
    """Rewrite a number with a decimal point, and no exponent or thousands marks. An ambiguous cell is unchanged."""
    marks = [mark for mark, pattern in PATTERNS.items() if pattern.fullmatch(cell)]
    if not marks or (len(marks) > 1 and ("." in cell or "," in cell)):
        return cell
    text = cell.translate(SPELLINGS[marks[0]])
    return f"{Decimal(text):f}" if re.search(r"[eE][-+]?\d\d?$", text) else text


def is_failed_formula(cell: str) -> bool:
    """Whether the cell is a formula that gave an error or has no stored value, where a number was meant."""
    return cell.startswith(UNCOMPUTED) or cell in ERRORS


def uncomputed_error(place: str, cell: str) -> InputError:
    return InputError(
        f"{place}: the formula in cell {cell.removeprefix(UNCOMPUTED)} has no stored value. "
        "Open the workbook in a spreadsheet and save it, or put the value in the formula's place."
    )


def merged_count_error(place: str, cells: str) -> InputError:
    return InputError(f"{place}: the cells {cells} are merged, and share one number. Give each cell its own.")
