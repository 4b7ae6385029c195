"""Times become periods that follow each other with no hole: one that the file lacks is there, and missing."""

import datetime
import math
from typing import Literal, NamedTuple

import numpy as np
import pandas as pd

from jaxpolio.support.diagnostics import Diagnostic
from jaxpolio.support.errors import InputError
from jaxpolio.tables.dates import FIRST_HALF, day_number

MOST_PERIODS = 100_000


class Periods(NamedTuple):
    """With a calendar, times are days since `first_day`, and January is 0 to 31. Without, they are the file's own.

    Dated samples are taken on the morning of their day. Alone, each ends a period that reaches back to the one before.
    Beside the counts of a flow, they share its periods, and may then be at their starts.
    """

    starts: np.ndarray
    ends: np.ndarray
    counts: np.ndarray  # NaN where missing
    first_day: datetime.date | None
    unit: str | None
    name: str
    diagnostics: list[Diagnostic]
    sampled_at: Literal["start", "end"] | None = None  # of each period, if the counts are dated samples

    @property
    def key(self) -> tuple[object, ...]:
        """Equal for two series that have the same periods."""
        return self.first_day, self.starts.tobytes(), self.ends.tobytes()

    def first(self, count: int) -> "Periods":
        return self._replace(starts=self.starts[:count], ends=self.ends[:count], counts=self.counts[:count])

    def continued(self, count: int) -> "Periods":
        """With so many more periods, whose counts are missing. They are as long as most of the last five."""
        # A reading at time 0 ends a period of no length, which says nothing of the others.
        lasting = self.ends > self.starts
        starts, ends = (self.starts[lasting], self.ends[lasting]) if lasting.any() else (self.ends - 1, self.ends)
        if self.first_day:
            origin = day_number(self.first_day)
            # Samples on the last day of each month are a month apart, as the days after them show.
            origin += self.sampled_at == "end" and not into_month(origin + self.ends + 1).any()
            lattice = _recent_lattice(origin + starts.astype(int), origin + ends.astype(int))
            # After a period that was cut short, the first one ahead is the rest of it.
            later = lattice.edges(lattice.places(origin + self.ends[-1:].astype(int)) + np.arange(count + 2)) - origin
            edges = np.append(self.ends[-1], later[later > self.ends[-1]][:count])
        else:
            edges = self.ends[-1] + (ends - starts)[_last_usual(ends - starts)] * np.arange(count + 1)
        return self._replace(
            starts=np.append(self.starts, edges[:-1]),
            ends=np.append(self.ends, edges[1:]),
            counts=np.append(self.counts, np.full(count, np.nan)),
        )

    def table(self) -> pd.DataFrame:
        """start, end and count. Dates are inclusive, and a sample that ends its period has its own day for both."""
        starts, ends = (self.ends, self.ends + 1) if self.sampled_at == "end" else (self.starts, self.ends)
        if self.first_day:
            origin = np.datetime64(self.first_day)
            starts, ends = ((origin + days.astype(int)).astype(str) for days in (starts, ends - 1))
        return pd.DataFrame({"start": starts, "end": ends, "count": self.counts})


class Limits(NamedTuple):
    """--from and --to: the morning of the first day and of the day after the last, or two plain times."""

    first: float = -math.inf
    last: float = math.inf
    plain: bool = False
    lengths: tuple[float, float] = (math.inf, math.inf)  # in days, of the two times as given: 1 for a date

    def admit(self, starts: np.ndarray, ends: np.ndarray) -> np.ndarray:
        """The periods with a day within the limits, or those whose plain time is."""
        if self.plain:
            return (ends >= self.first) & (ends <= self.last)
        return (ends > self.first) & (starts < self.last) & (self.first < self.last)

    def extent(self, first: float, last: float, padded: bool) -> tuple[float, float]:
        """The part of a series within the limits. If `padded`, it reaches out to each limit that was given."""
        return (
            self.first if padded and math.isfinite(self.first) else max(first, self.first),
            self.last if padded and math.isfinite(self.last) else min(last, self.last),
        )


def months_of(days: np.ndarray) -> np.ndarray:
    return np.asarray(days).astype(int).astype("datetime64[D]").astype("datetime64[M]").astype(int)


def first_days(months: np.ndarray) -> np.ndarray:
    return np.asarray(months).astype(int).astype("datetime64[M]").astype("datetime64[D]").astype(int)


def into_month(days: np.ndarray) -> np.ndarray:
    """0 on the first of a month."""
    return days - first_days(months_of(days))


def shared_day_of_month(days: np.ndarray) -> int | None:
    """How far into its month every day is, if that is the same for all, and every month has such a day."""
    offsets = into_month(days)
    return int(offsets[0]) if np.ptp(offsets) == 0 and offsets[0] < 28 else None


class Lattice(NamedTuple):
    """Equal periods without end, of `step` days or, if they start on a set day of the month, of `step` months."""

    origin: int  # the day or the month since 1970 in which period 0 starts
    step: int
    day_of_month: int | None = None  # from 0
    second_half: int | None = None  # for half-months: the day of the month, from 0, on which the second starts

    def edges(self, places: np.ndarray) -> np.ndarray:
        """The first day of each of these periods."""
        if self.second_half:
            return np.asarray(first_days(places // 2) + self.second_half * (places % 2))
        units = self.origin + self.step * places
        return units if self.day_of_month is None else first_days(units) + self.day_of_month

    def places(self, days: np.ndarray) -> np.ndarray:
        """The period that each day falls in."""
        if self.second_half:
            return np.asarray(2 * months_of(days) + (into_month(days) >= self.second_half))
        units = days if self.day_of_month is None else months_of(days - self.day_of_month)
        return (units.astype(int) - self.origin) // self.step

    def has_edges(self, days: np.ndarray) -> np.ndarray:
        return np.asarray(self.edges(self.places(days)) == days)

    def has_periods(self, starts: np.ndarray, ends: np.ndarray) -> bool:
        """Whether each of these spans is exactly one period."""
        return bool(self.has_edges(starts).all() and (self.edges(self.places(starts) + 1) == ends).all())


HALF_MONTHS = Lattice(0, 1, 0, FIRST_HALF)
HALF_MONTHS_FROM_15TH = Lattice(0, 1, 0, 14)  # pandas' SMS


def check_size(periods: float) -> None:
    if periods > MOST_PERIODS:
        raise InputError(
            f"The times make {periods:,.0f} periods, more than the limit of {MOST_PERIODS:,}. Check the first and the "
            "last time, choose a part with --from and --to, or sum the counts over longer periods."
        )


def even_step(times: np.ndarray) -> float | None:
    """The smallest gap between rising times, if it is also the commonest and all others are multiples of it."""
    if len(times) < 2:
        return None
    gaps = np.diff(times)
    multiples = np.round(gaps / gaps.min())
    # Times such as 0.0833 and 0.1667 are even but for their rounding.
    slack = 0 if (times == np.round(times)).all() else 2e-3
    lengths, often = np.unique(multiples, return_counts=True)
    if often.argmax() or (np.abs(gaps / gaps.min() - multiples) > slack * multiples).any():
        return None
    return float(gaps.min()) if lengths[-1] < 1e15 else None


def plain_edges(times: np.ndarray, step: float, limits: Limits, padded: bool) -> np.ndarray:
    """The edges of equal periods within the limits, each of which ends at a time or in a gap between the times."""
    inside = times[limits.admit(times, times)]
    known = inside if len(inside) else times[:1]
    first, last = limits.extent(times[0], times[-1], padded)
    first = max(first, min(step, known[0]))  # a period that is added ends after time 0
    places = np.append(0, np.round(np.diff(known) / step).cumsum())
    low = math.ceil((first - known[0]) / step - 1e-2)
    high = places[-1] + math.floor((last - known[-1]) / step + 1e-2)
    check_size(high - low + 1)
    wanted = np.arange(low - 1, high + 1)
    beyond = wanted - np.clip(wanted, 0, places[-1])
    edges = np.interp(wanted, places, known) + step * beyond
    return np.maximum(np.where(beyond, edges.round(12), edges), 0)


def _span_lattice(starts: np.ndarray, ends: np.ndarray) -> Lattice | None:
    if HALF_MONTHS.has_periods(starts, ends):
        return HALF_MONTHS
    day_of_month = shared_day_of_month(np.append(starts, ends))
    firsts, lasts = (starts, ends) if day_of_month is None else (months_of(starts), months_of(ends))
    step = lasts[0] - firsts[0]
    even = (lasts - firsts == step).all() and not (np.diff(firsts) % step).any()
    if even:
        return Lattice(int(firsts[0]), int(step), day_of_month)
    return HALF_MONTHS_FROM_15TH if HALF_MONTHS_FROM_15TH.has_periods(starts, ends) else None


def _last_usual(lengths: np.ndarray) -> int:
    """The place of the last period that is about as long as most of the last five."""
    alike = np.isclose(lengths[-5:], np.quantile(lengths[-5:], 0.5, method="lower"), rtol=0.11)
    return len(lengths) - 1 - int(alike[::-1].argmax())


def _recent_lattice(starts: np.ndarray, ends: np.ndarray) -> Lattice:
    """The equal periods that the last five of these follow, allowing for a first and a last that were cut short."""
    starts, ends = starts[-5:], ends[-5:]
    alone = [_span_lattice(starts[place:][:1], ends[place:][:1]) for place in range(len(starts))]
    # The first 28 days of a month are more likely part of it than four weeks.
    by_months_first = sorted(filter(None, alone[::-1]), key=lambda each: each.day_of_month is None)
    for lattice in (*by_months_first, HALF_MONTHS_FROM_15TH):
        if lattice.has_edges(starts[1:]).all() and (lattice.places(starts) == lattice.places(ends - 1)).all():
            return lattice
    usual = _last_usual(ends - starts)
    uneven = _span_lattice(starts[: usual + 1][-2:], ends[: usual + 1][-2:]) or alone[usual]
    assert uneven is not None
    return uneven


def span_edges(starts: np.ndarray, ends: np.ndarray, limits: Limits, padded: bool) -> np.ndarray:
    """The edges of the periods within the limits: those of the spans, and of what lies between them."""
    inside = limits.admit(starts, ends)
    telling = inside if inside.any() else ~inside
    lattice = None if limits.plain else _span_lattice(starts[telling], ends[telling])
    if lattice:
        fitting = lattice.has_edges(starts) & lattice.has_edges(ends)
        first, last = limits.extent(starts[fitting].min(), ends[fitting].max(), padded)
        if first >= last:
            return np.array([])
        low, high = lattice.places(np.array([first, last - 1]))
        check_size(high - low + 1)
        return lattice.edges(np.arange(low, high + 2))
    edges = np.union1d(starts[inside], ends[inside])
    if not len(edges):
        return edges
    check_size(len(edges) - 1)
    # A limit may fall in a gap, which then is a period too.
    before, after = np.sort(ends[ends <= edges[0]])[-1:], np.sort(starts[starts >= edges[-1]])[:1]
    if padded and not limits.plain:
        first, last = limits.extent(edges[0], edges[-1], padded)
        before, after = np.array([min(first, edges[0])]), np.array([max(last, edges[-1])])
    return np.union1d(edges, np.append(before, after))


def whole_or_not(value: float | str) -> float | str | None:
    """3.0 as 3, and NaN as None. A date's text stays as it is."""
    if not isinstance(value, float):
        return value
    return None if math.isnan(value) else int(value) if value.is_integer() and abs(value) < 1e15 else value
