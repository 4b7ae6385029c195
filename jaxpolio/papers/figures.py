"""A printed figure beside ours. Its verdict is always computed, never stated."""

import dataclasses
import decimal
from typing import Any

from jaxpolio.results.base import show

REPRODUCED, ERRATUM, UNCHECKABLE, MISMATCH = "reproduced", "erratum", "not checkable", "mismatch"


@dataclasses.dataclass(frozen=True)
class Figure:
    where: str
    what: str
    printed: str | float
    computed: str | float | None
    verdict: str
    reason: str = ""


def agrees(printed: str, computed: float, digits: int = 99, cut: bool = False) -> bool:
    """Whether `computed` gives the printed text, rounded (or `cut` short) at its last place or at so many digits."""
    number = decimal.Decimal(printed)
    unit = 10.0 ** max(int(number.as_tuple().exponent), number.adjusted() + 1 - digits)
    return bool(0 <= computed - float(number) < unit if cut else abs(computed - float(number)) <= unit * 0.5000001)


def number(where: str, what: str, printed: str, computed: float, **rounding: Any) -> Figure:
    """A figure that should match."""
    verdict = REPRODUCED if agrees(printed, computed, **rounding) else MISMATCH
    return Figure(where, what, float(printed), float(computed), verdict)


def misprint(where: str, what: str, printed: str, computed: float, reason: str, shown: bool = True) -> Figure:
    """A figure that should differ from ours, for a reason that a computation has `shown`."""
    verdict = ERRATUM if shown and not agrees(printed, computed) else MISMATCH
    return Figure(where, what, float(printed), float(computed), verdict, reason)


def claim(where: str, what: str, printed: str, computed: Any, holds: bool) -> Figure:
    """A statement that should hold."""
    return Figure(where, what, printed, computed, REPRODUCED if holds else MISMATCH)


def erratum(where: str, what: str, printed: str, computed: Any, reason: str, shown: bool) -> Figure:
    """A statement that a computation has `shown` not to hold."""
    return Figure(where, what, printed, computed, ERRATUM if shown else MISMATCH, reason)


def uncheckable(where: str, what: str, printed: str, reason: str, computed: Any = None) -> Figure:
    return Figure(where, what, printed, computed, UNCHECKABLE, reason)


def brief(value: Any) -> str:
    return show(float(value), 5)
