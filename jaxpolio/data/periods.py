"""Times become periods that follow each other with no hole: one that the file lacks is there, and missing."""

import datetime
import math
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxpolio.core.errors import InputError

MOST_PERIODS = 100_000
EPOCH = datetime.date(1970, 1, 1)


class Periods(NamedTuple):
    """With a calendar, times are days since `first_day`, and January is 0 to 31. Without, they are the file's own."""

    starts: np.ndarray
    ends: np.ndarray
    counts: np.ndarray  # NaN where missing
    first_day: datetime.date | None
    unit: str | None
    name: str
    warnings: list[str]

    def table(self) -> pd.DataFrame:
        """start, end and count. Dates are inclusive."""
        starts, ends = self.starts, self.ends
        if self.first_day:
            origin = np.datetime64(self.first_day)
            starts, ends = ((origin + days.astype(int)).astype(str) for days in (starts, ends - 1))
        return pd.DataFrame({"start": starts, "end": ends, "count": self.counts})


class Grid(NamedTuple):
    """The edges of all periods, and the period of each time that was given."""

    edges: np.ndarray
    places: np.ndarray
    even: bool = True


def day_number(date: datetime.date) -> int:
    return (date - EPOCH).days


def day_date(number: float) -> datetime.date:
    return EPOCH + datetime.timedelta(int(number))


def _months(days: np.ndarray) -> np.ndarray:
    return days.astype(int).astype("datetime64[D]").astype("datetime64[M]").astype(int)


def _first_days(months: np.ndarray) -> np.ndarray:
    return months.astype(int).astype("datetime64[M]").astype("datetime64[D]").astype(int)


def _check_size(periods: float) -> None:
    if periods > MOST_PERIODS:
        raise InputError(
            f"The times make {periods:,.0f} periods, more than the limit of {MOST_PERIODS:,}. "
            "Check the first and the last time, or sum the counts over longer periods."
        )


def _step(times: np.ndarray) -> float | None:
    """The smallest gap, if it is also the commonest and all others are multiples of it."""
    gaps = np.diff(times)
    multiples = np.round(gaps / gaps.min())
    # Times such as 0.0833 and 0.1667 are even but for their rounding.
    slack = 0 if (times == np.round(times)).all() else 2e-3
    lengths, often = np.unique(multiples, return_counts=True)
    if often.argmax() or (np.abs(gaps / gaps.min() - multiples) > slack * multiples).any():
        return None
    return float(gaps.min()) if lengths[-1] < 1e15 else None


def _filled(times: np.ndarray, step: float) -> tuple[np.ndarray, np.ndarray]:
    """The times with their gaps filled, and the places of the given ones."""
    places = np.append(0, np.round(np.diff(times) / step).cumsum())
    _check_size(places[-1] + 1)
    return np.interp(np.arange(places[-1] + 1), places, times), places.astype(int)


def plain_grid(ends: np.ndarray, step: float | None = None) -> Grid:
    """Rising model times, each the end of its period."""
    step = step or (_step(ends) if len(ends) > 1 else None)
    if step is None:
        _check_size(len(ends))
        # Among times one apart, a longer gap may well be a lost row.
        return Grid(np.append(0.0, ends), np.arange(len(ends)), even=not (np.diff(ends) == 1).any())
    filled, places = _filled(ends, step)
    return Grid(np.append(max(0.0, round(ends[0] - step, 12)), filled), places)


def date_grid(days: np.ndarray, ending: bool, running: bool = False) -> Grid:
    """Rising dates, each the first day of its period or, if `ending`, the last."""
    if len(days) == 1:
        return Grid(np.append(days, days + 1), np.arange(1))
    month_ends = bool((_months(days + 1) != _months(days)).all())
    into_month = days - _first_days(_months(days))
    # The first of a month names that month, whatever the column is called.
    ending = month_ends or (ending and bool(into_month.any()))
    marks = days + ending
    into_month = marks - _first_days(_months(marks))
    monthly = np.ptp(into_month) == 0 and into_month[0] < 28
    times = _months(marks) if monthly else marks
    # Months and weeks stay what they are, however many of them the file lacks.
    weekly = np.diff(times).min() == 7 and not (np.diff(times) % 7).any()
    step = _step(times) or (None if running else 1 if monthly else 7 if weekly else None)
    if step is None:
        _check_size(len(days))
        gaps = np.diff(days)
        # A running total is that of its date, so the rise came before it.
        edges = np.append(days[0] - gaps[0], days) + 1 if ending or running else np.append(days, days[-1] + gaps[-1])
        return Grid(edges, np.arange(len(days)), even=False)
    filled, places = _filled(times, step)
    edges = np.round(np.append(filled[0] - step, filled) if ending else np.append(filled, filled[-1] + step))
    return Grid(_first_days(edges) + into_month[0] if monthly else edges, places)


def span_grid(starts: np.ndarray, ends: np.ndarray) -> Grid:
    """Rising periods that do not overlap, each from the morning of one day to that of another."""
    edges = np.union1d(starts, ends)
    monthly = bool((_first_days(_months(edges)) == edges).all())
    firsts, lasts = (_months(starts), _months(ends)) if monthly else (starts, ends)
    step = lasts[0] - firsts[0]
    even = bool((lasts - firsts == step).all() and not (np.diff(firsts) % step).any())
    _check_size((lasts[-1] - firsts[0]) / step if even else len(edges) - 1)
    if even:
        edges = np.arange(firsts[0], lasts[-1] + 1, step)
        edges = _first_days(edges) if monthly else edges
    return Grid(edges, np.searchsorted(edges, starts))


def whole_or_not(value: Any) -> Any:
    """3.0 as 3, and NaN as None."""
    if not isinstance(value, float):
        return value
    return None if math.isnan(value) else int(value) if value.is_integer() and abs(value) < 1e15 else value
