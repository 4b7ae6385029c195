"""A column that says which half of its month or its year each row is for."""

import re

import numpy as np

from jaxpolio.data.columns import sample
from jaxpolio.data.periods import HALF_MONTHS, Lattice, months_of
from jaxpolio.support.errors import InputError
from jaxpolio.tables.names import words
from jaxpolio.tables.table import Table

HALF_WORDS = {"half", "halfmonth", "semimonth", "fortnight", "quinzaine", "quincena"}
HALVES = {"first": 1, "second": 2, "i": 1, "ii": 2, "a": 1, "b": 2}


def names_halves(name: str) -> bool:
    return bool(words(name) & HALF_WORDS) and words(name) <= HALF_WORDS | {"of", "month", "year", "no", "number"}


def _number(cell: str) -> int:
    """The number that 2, H2, 2nd or `second half` gives, or else 0."""
    word = re.sub(r"^h(?=\d)| half$|(?<=\d)(st|nd|\.0)\b", "", cell.lower())
    return int(word) if re.fullmatch(r"[0-9]{1,2}", word) else HALVES.get(word, 0)


def half_column(table: Table, names: list[str]) -> str | None:
    """The first of these columns that is named for halves and numbers them."""
    named = filter(names_halves, names)
    return next((name for name in named if (cells := sample(table, name)) and all(map(_number, cells))), None)


def halved(table: Table, name: str, starts: np.ndarray, ends: np.ndarray) -> tuple[np.ndarray, np.ndarray] | None:
    """Each row's part of its period, or None if the periods are neither months nor years.

    Beside years, a column named for half-months numbers them from 1 to 24.
    """
    months, years = Lattice(0, 1, 0), Lattice(0, 12, 0)
    cells, codes = table.distinct(name)
    numbers = np.array(list(map(_number, cells)))[codes]
    if months.has_periods(starts, ends):
        if "month" not in words(name) and (numbers == months_of(starts) % 12 // 6 + 1).all():
            return None  # each month's half of the year
        lattice, most = HALF_MONTHS, 2
    elif years.has_periods(starts, ends) and "fortnight" not in words(name):
        lattice, most = (Lattice(0, 6, 0), 2) if words(name) <= {"half", "of", "year"} else (HALF_MONTHS, 24)
    else:
        return None
    if (wrong := (numbers < 1) | (numbers > most)).any():
        row = int(wrong.argmax())
        raise InputError(
            f"{table.place(row, name)}: the half is {table.cell(row, name)!r}. Number the halves from 1 to {most}, "
            "or give columns for start and end."
        )
    places = lattice.places(starts) + numbers
    return lattice.edges(places - 1), lattice.edges(places)
