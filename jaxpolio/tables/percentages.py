"""Shares in users' tables, which may be in per cent, and may be above 100% where they are administrative coverage."""

import re
from collections.abc import Callable

import numpy as np

from jaxpolio.support.diagnostics import Diagnostic
from jaxpolio.support.errors import InputError
from jaxpolio.tables.diagnostics import percentages_scaled_twice, share_capped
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


def twice_scaled_warnings(table: Table, written: np.ndarray, scale: float | None) -> list[Diagnostic]:
    """A workbook's cell that shows 80% holds 0.8, so it needs no scale."""
    largest = np.nanmax(written, initial=0)
    is_scaled_twice = scale == 0.01 and not table.separator and 0 < largest <= 1
    return [percentages_scaled_twice(table.path, largest)] if is_scaled_twice else []


def capped_shares(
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
