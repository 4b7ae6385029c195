"""Shares in users' tables, which may be in per cent, and may be above 100% where they are administrative coverage."""

import re
from collections.abc import Callable

import numpy as np

from jaxpolio.support.errors import InputError
from jaxpolio.tables.number_columns import read_numbers
from jaxpolio.tables.table import Table

# The largest shares that are capped. A larger bare number is probably in per cent, and a larger percentage a mistake.
MOST_AS_FRACTION, MOST_AS_PERCENTAGE = 2, 5


def names_per_cent(name: str) -> bool:
    return bool(re.search(r"(?i)%|per[ _]?cent|pour[ _]?cent|pct", name))


def read_marked_numbers(table: Table, name: str) -> tuple[np.ndarray, np.ndarray]:
    """A column's numbers as they are written, and whether each has a % after it."""
    cells = table.cells(name)
    bare = table.with_cells(name, [cell.removesuffix("%").strip() for cell in cells])
    return read_numbers(bare, name), np.array([cell.endswith("%") for cell in cells])


def twice_scaled_warnings(table: Table, written: np.ndarray, scale: float | None) -> list[str]:
    """A workbook's cell that shows 80% holds 0.8, so it needs no scale."""
    largest = np.nanmax(written, initial=0)
    message = (
        f"{table.path.name} holds no number above {largest:g}, which scale=0.01 makes {largest:g}%. If its cells show "
        f"{100 * largest:g}%, leave out the scale."
    )
    return [message] if scale == 0.01 and not table.separator and 0 < largest <= 1 else []


def capped_shares(
    shares: np.ndarray, from_per_cent: np.ndarray | bool, describe: Callable[[int], str], remedy: str
) -> tuple[np.ndarray, list[str]]:
    """The shares with none above 1, and a warning if any was.

    `from_per_cent` says which of them were converted from percentages. `describe` words the share with a given
    index, and `remedy` says how to give percentages. A share too large to be coverage is refused.
    """
    converted = np.broadcast_to(from_per_cent, shares.shape)
    for row in np.flatnonzero(shares > np.where(converted, MOST_AS_PERCENTAGE, MOST_AS_FRACTION))[:1]:
        advice = f"That is {shares[row]:.0%}. Correct it." if converted[row] else remedy
        raise InputError(f"{describe(int(row))}. {advice}")
    above = np.flatnonzero(shares > 1 + 1e-12)
    if not above.size:
        return np.minimum(shares, 1), []
    more = f", as are {above.size - 1:,} more" if above.size > 1 else ""
    warning = f"{describe(int(above[0]))}. That is read as {100 * shares[above[0]]:g}%, and is capped at 100%{more}."
    return np.minimum(shares, 1), [warning if converted[above].all() else f"{warning} {remedy}"]
