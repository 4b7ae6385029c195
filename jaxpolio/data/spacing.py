"""The period that a lone date or a plain time stands for, as its column's name and its neighbours show."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jaxpolio.data.diagnostics import date_marks_assumed, only_date_taken_as_day, periods_longer_than_named
from jaxpolio.data.periods import (
    HALF_MONTHS,
    HALF_MONTHS_FROM_15TH,
    Lattice,
    Limits,
    even_step,
    first_days,
    into_month,
    months_of,
    shared_day_of_month,
)
from jaxpolio.support.diagnostics import Diagnostic
from jaxpolio.tables.dates import EPOCH, MONDAY

MONTHS_IN = {"month": 1, "quarter": 3, "year": 12}
FEWEST_TELLING = 5  # times that show a spacing of their own, whatever lies outside the limits


class Clues(NamedTuple):
    """What is known of a column of dates, apart from the dates."""

    name: str
    told: str | None  # --date-marks
    side: str | None  # "start" or "end", from the name
    length: str | None  # "week", "month", "quarter" or "year", from the name
    week_start: int | None
    totals: bool
    listed: bool  # each row is one case


class Spacing(NamedTuple):
    ending: bool  # a date is its period's last day
    lattice: Lattice | None
    diagnostics: Sequence[Diagnostic] = ()  # if `ending` is a guess


def shared_weekday(days: np.ndarray) -> int | None:
    return None if ((days - days[0]) % 7).any() else int(days[0] + EPOCH.weekday()) % 7


def _half_months(edges: np.ndarray) -> Lattice | None:
    """The half-months that have these rising edges, if two are neighbours and they are not whole weeks apart."""
    for lattice in (HALF_MONTHS, HALF_MONTHS_FROM_15TH):
        if lattice.has_edges(edges).all() and 1 in np.diff(lattice.places(edges)) and shared_weekday(edges) is None:
            return lattice
    return None


def _ending(days: np.ndarray, clues: Clues) -> tuple[bool, bool]:
    """Whether the dates end their periods, and whether that is clear."""
    if clues.told:
        return clues.told == "end", True
    by_month = clues.length in MONTHS_IN or (len(days) > 1 and not (clues.length and shared_weekday(days) is not None))
    if by_month and not into_month(days + 1).any():
        return True, True
    firsts = by_month and not into_month(days).any()
    # The first of a month names that month, whatever the column is called. But a total is that of its day.
    if firsts and (clues.length in MONTHS_IN or not clues.totals):
        return False, True
    if clues.side:
        return clues.side == "end", True
    if _half_months(days + 1) == HALF_MONTHS:
        return True, True
    if _half_months(days) == HALF_MONTHS and not clues.totals:
        return False, True
    weekday = shared_weekday(days)
    in_calendar = clues.week_start is not None and weekday in (clues.week_start, (clues.week_start - 1) % 7)
    if in_calendar and (clues.length == "week" or not clues.totals):
        return weekday != clues.week_start, True
    if clues.totals:
        starts_week = in_calendar and weekday == clues.week_start
        return True, not firsts and not starts_week and clues.length is None
    return False, weekday == MONDAY


def _named_lattice(edges: np.ndarray, length: str | None) -> Lattice | None:
    """Periods of the length that the column's name gives, if these rising edges fit them."""
    if length == "week" and shared_weekday(edges) is not None:
        return Lattice(int(edges[0]), 7)
    months, day_of_month = months_of(edges), shared_day_of_month(edges)
    if length in MONTHS_IN and day_of_month is not None and not (np.diff(months) % MONTHS_IN[length]).any():
        return Lattice(int(months[0]), MONTHS_IN[length], day_of_month)
    return None


def _lattice(edges: np.ndarray, clues: Clues) -> Lattice | None:
    """Equal periods with these rising edges."""
    if named := _named_lattice(edges, clues.length):
        # Only a long run of equal gaps outweighs the name, and none does in a line list, whose periods may be empty.
        gaps = np.diff(named.places(edges))
        even = len(edges) >= FEWEST_TELLING and np.ptp(gaps) == 0 and not clues.listed
        return named._replace(step=named.step * int(gaps[0])) if even else named
    if (halves := _half_months(edges)) and (clues.length == "month" or not clues.listed):
        return halves
    if clues.listed or len(edges) == 1:
        return Lattice(int(edges[0]), 1)
    months, day_of_month = months_of(edges), shared_day_of_month(edges)
    weekly = shared_weekday(edges) is not None
    # Months and weeks stay what they are, however many of them the file lacks.
    if day_of_month is not None:
        return Lattice(int(months[0]), int(even_step(months) or 1), day_of_month)
    days = even_step(edges) or (7 if weekly and np.diff(edges).min() == 7 else None)
    return Lattice(int(edges[0]), int(days)) if days else None


def _spacing(days: np.ndarray, clues: Clues) -> Spacing:
    ending, clear = _ending(days, clues)
    lattice = _lattice(days + ending, clues)
    if clear or (lattice and lattice.step == 1 and lattice.day_of_month is None):
        return Spacing(ending, lattice)
    return Spacing(ending, lattice, [date_marks_assumed(clues.name, days[0], ending)])


def date_spacing(days: np.ndarray, clues: Clues, limits: Limits) -> Spacing:
    """The spacing of rising dates. Those within the limits decide it, if they are enough to tell."""
    whole, inside = _spacing(days, clues), days[limits.admit(days, days + 1)]
    if clues.listed or not 1 < len(inside) < len(days):
        return whole
    own = _spacing(inside, clues)
    if own.lattice is None:
        return whole if len(inside) < FEWEST_TELLING or whole.lattice else own
    usual = own.lattice.step == 1 or (own.lattice.step == 7 and own.lattice.day_of_month is None)
    telling = len(inside) >= FEWEST_TELLING or (usual and (len(inside) > 2 or whole.lattice is None))
    return own if telling else whole


def length_diagnostics(days: np.ndarray, spacing: Spacing, clues: Clues) -> list[Diagnostic]:
    """A warning if the periods' length is a guess: that of a lone date, or a multiple of what the name says."""
    edges, lattice = days + spacing.ending, spacing.lattice
    if not lattice or clues.listed:
        return []
    named = _named_lattice(edges[lattice.has_edges(edges)], clues.length)
    if named and lattice.step > named.step:
        return [periods_longer_than_named(clues.name, lattice.step // named.step, clues.length)]
    if len(days) == 1 and not named:
        return [only_date_taken_as_day(clues.name, days[0])]
    return []


def date_spans(days: np.ndarray, spacing: Spacing) -> tuple[np.ndarray, np.ndarray]:
    """Each rising date's period. A date that is out of step, beyond the limits, gets an empty one."""
    edges, lattice = days + spacing.ending, spacing.lattice
    if lattice:
        others = lattice.edges(lattice.places(edges) + (-1 if spacing.ending else 1))
        others = np.where(lattice.has_edges(edges), others, edges)
    elif len(days) == 1:
        others = days + (not spacing.ending)
    elif spacing.ending:
        others = np.append(2 * edges[0] - edges[1], edges[:-1])
    else:
        others = np.append(edges[1:], 2 * edges[-1] - edges[-2])
    return (others, edges) if spacing.ending else (edges, others)


def named_months(days: np.ndarray, clues: Clues) -> np.ndarray:
    """In a column of months, a date such as the 15th stands for its whole month."""
    if clues.length != "month" or clues.side or clues.told or not shared_day_of_month(days):
        return days
    return first_days(months_of(days))


def plain_step(times: np.ndarray, limits: Limits) -> float | None:
    """The length of the periods that end at these rising times, if it is the same for all."""
    inside = times[limits.admit(times, times)]
    own, whole = even_step(inside), even_step(times)
    return own or whole if len(inside) >= FEWEST_TELLING else whole
