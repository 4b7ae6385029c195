"""A printed figure beside ours. Its verdict is always computed, never stated."""

import dataclasses
import decimal
from typing import TYPE_CHECKING, Protocol

from jaxpolio.results.display import show

if TYPE_CHECKING:
    from matplotlib.figure import Figure

REPRODUCED, ERRATUM, UNCHECKABLE, MISMATCH = "reproduced", "erratum", "not checkable", "mismatch"


@dataclasses.dataclass(frozen=True)
class Printed:
    """A number or a statement in a paper."""

    where: str
    what: str
    printed: str | float
    computed: str | float | None
    verdict: str
    reason: str = ""


class Paper(Protocol):
    """What each paper's module offers."""

    CITATION: str

    def figures(self) -> list[Printed]:
        """Its printed numbers and statements, each beside ours."""

    def drawings(self) -> dict[str, "Figure"]:
        """Its plots, drawn again, by a name for their files. The main one is first."""


def agrees(printed: str, computed: float, digits: int = 99, cut: bool = False) -> bool:
    """Whether `computed` gives the printed text, rounded (or `cut` short) at its last place or at so many digits."""
    number = decimal.Decimal(printed)
    unit = 10.0 ** max(int(number.as_tuple().exponent), number.adjusted() + 1 - digits)
    excess = computed - float(number)
    if cut:
        return bool(0 <= excess < unit)
    return bool(abs(excess) <= unit * 0.5000001)


def number(where: str, what: str, printed: str, computed: float, digits: int = 99, cut: bool = False) -> Printed:
    """Judge a printed number that should match ours."""
    verdict = REPRODUCED if agrees(printed, computed, digits, cut) else MISMATCH
    return Printed(where, what, float(printed), float(computed), verdict)


def misprint(where: str, what: str, printed: str, computed: float, reason: str, shown: bool = True) -> Printed:
    """Judge a printed number that should differ from ours, for a reason that a computation has `shown`."""
    verdict = ERRATUM if shown and not agrees(printed, computed) else MISMATCH
    return Printed(where, what, float(printed), float(computed), verdict, reason)


def claim(where: str, what: str, printed: str, computed: str | float, holds: bool) -> Printed:
    """Judge a statement that should hold."""
    return Printed(where, what, printed, computed, REPRODUCED if holds else MISMATCH)


def erratum(where: str, what: str, printed: str, computed: str | float, reason: str, shown: bool) -> Printed:
    """Judge a statement that a computation has `shown` not to hold."""
    return Printed(where, what, printed, computed, ERRATUM if shown else MISMATCH, reason)


def uncheckable(where: str, what: str, printed: str, reason: str, computed: str | float | None = None) -> Printed:
    return Printed(where, what, printed, computed, UNCHECKABLE, reason)


def five_digits(value: float) -> str:
    return show(float(value), 5)
