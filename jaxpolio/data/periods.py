"""Consecutive periods with their counts, and the arithmetic of regular periods on a calendar.

Periods follow each other with no hole: one that the file lacks is there, with a missing count. Days and months are
numbered from 1 January 1970. The n periods of a series have n + 1 edges. Plain times are numbers with no calendar.
"""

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
    """Consecutive periods, each with its count. `starts`, `ends` and `counts` have the shape [period].

    With a calendar, times are days since `first_day`, and January is 0 to 31. Without, they are the file's own.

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
        """Append `count` periods with missing counts. They are as long as most of the last five."""
        # A reading at time 0 ends a period of no length, which says nothing of the others.
        lasting = self.ends > self.starts
        starts, ends = (self.starts[lasting], self.ends[lasting]) if lasting.any() else (self.ends - 1, self.ends)
        if self.first_day:
            origin = day_number(self.first_day)
            # Samples on the last day of each month are a month apart, as the days after them show.
            origin += self.sampled_at == "end" and not days_into_month(origin + self.ends + 1).any()
            regular = _recent_regular_periods(origin + starts.astype(int), origin + ends.astype(int))
            # After a period that was cut short, the first one ahead is the rest of it.
            later = regular.edges(regular.places(origin + self.ends[-1:].astype(int)) + np.arange(count + 2)) - origin
            edges = np.append(self.ends[-1], later[later > self.ends[-1]][:count])
        else:
            edges = self.ends[-1] + (ends - starts)[_last_typical_index(ends - starts)] * np.arange(count + 1)
        return self._replace(
            starts=np.append(self.starts, edges[:-1]),
            ends=np.append(self.ends, edges[1:]),
            counts=np.append(self.counts, np.full(count, np.nan)),
        )

    def table(self) -> pd.DataFrame:
        """The columns start, end and count. Dates are inclusive. A sample that ends its period has its day for both."""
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

    def includes(self, starts: np.ndarray, ends: np.ndarray) -> np.ndarray:
        """Whether each period has a day within the limits or, for plain times, ends within them."""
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
    """The month that each day falls in, both numbered from 1970."""
    return np.asarray(days).astype(int).astype("datetime64[D]").astype("datetime64[M]").astype(int)


def first_days(months: np.ndarray) -> np.ndarray:
    """The first day of each month, both numbered from 1970."""
    return np.asarray(months).astype(int).astype("datetime64[M]").astype("datetime64[D]").astype(int)


def days_into_month(days: np.ndarray) -> np.ndarray:
    """The days since the start of each day's month, which is 0 on the first."""
    return days - first_days(months_of(days))


def shared_day_of_month(days: np.ndarray) -> int | None:
    """How far into its month every day is, if that is the same for all, and every month has such a day."""
    offsets = days_into_month(days)
    return int(offsets[0]) if np.ptp(offsets) == 0 and offsets[0] < 28 else None


class RegularPeriods(NamedTuple):
    """An endless sequence of equal periods: of `step` days or, given a `day_of_month`, of `step` months."""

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
        """The index of the period that each day falls in."""
        if self.second_half:
            return np.asarray(2 * months_of(days) + (days_into_month(days) >= self.second_half))
        units = days if self.day_of_month is None else months_of(days - self.day_of_month)
        return (units.astype(int) - self.origin) // self.step

    def has_edges(self, days: np.ndarray) -> np.ndarray:
        return np.asarray(self.edges(self.places(days)) == days)

    def has_periods(self, starts: np.ndarray, ends: np.ndarray) -> bool:
        """Whether each of these spans is exactly one period."""
        return bool(self.has_edges(starts).all() and (self.edges(self.places(starts) + 1) == ends).all())


HALF_MONTHS = RegularPeriods(0, 1, 0, FIRST_HALF)
HALF_MONTHS_FROM_15TH = RegularPeriods(0, 1, 0, 14)  # pandas' SMS


def check_period_count(periods: float) -> None:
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
    """The edges of periods of length `step` within the limits, which end at the `times` or in gaps between them.

    If `padded`, as for a line list, the periods reach out to each limit that was given.
    """
    inside = times[limits.includes(times, times)]
    known = inside if len(inside) else times[:1]
    first, last = limits.extent(times[0], times[-1], padded)
    first = max(first, min(step, known[0]))  # a period that is added ends after time 0
    places = np.append(0, np.round(np.diff(known) / step).cumsum())
    low = math.ceil((first - known[0]) / step - 1e-2)
    high = places[-1] + math.floor((last - known[-1]) / step + 1e-2)
    check_period_count(high - low + 1)
    wanted = np.arange(low - 1, high + 1)
    beyond = wanted - np.clip(wanted, 0, places[-1])
    edges = np.interp(wanted, places, known) + step * beyond
    return np.maximum(np.where(beyond, edges.round(12), edges), 0)


def _regular_periods_of(starts: np.ndarray, ends: np.ndarray) -> RegularPeriods | None:
    """The regular periods of which each of these spans of days is one, or None if there are none."""
    if HALF_MONTHS.has_periods(starts, ends):
        return HALF_MONTHS
    day_of_month = shared_day_of_month(np.append(starts, ends))
    firsts, lasts = (starts, ends) if day_of_month is None else (months_of(starts), months_of(ends))
    step = lasts[0] - firsts[0]
    even = (lasts - firsts == step).all() and not (np.diff(firsts) % step).any()
    if even:
        return RegularPeriods(int(firsts[0]), int(step), day_of_month)
    return HALF_MONTHS_FROM_15TH if HALF_MONTHS_FROM_15TH.has_periods(starts, ends) else None


def _last_typical_index(lengths: np.ndarray) -> int:
    """The place of the last period that is about as long as most of the last five."""
    alike = np.isclose(lengths[-5:], np.quantile(lengths[-5:], 0.5, method="lower"), rtol=0.11)
    return len(lengths) - 1 - int(alike[::-1].argmax())


def _recent_regular_periods(starts: np.ndarray, ends: np.ndarray) -> RegularPeriods:
    """The equal periods that the last five of these follow, allowing for a first and a last that were cut short."""
    starts, ends = starts[-5:], ends[-5:]
    alone = [_regular_periods_of(starts[place:][:1], ends[place:][:1]) for place in range(len(starts))]
    # The first 28 days of a month are more likely part of it than four weeks.
    by_months_first = sorted(filter(None, alone[::-1]), key=lambda each: each.day_of_month is None)
    for regular in (*by_months_first, HALF_MONTHS_FROM_15TH):
        if regular.has_edges(starts[1:]).all() and (regular.places(starts) == regular.places(ends - 1)).all():
            return regular
    usual = _last_typical_index(ends - starts)
    uneven = _regular_periods_of(starts[: usual + 1][-2:], ends[: usual + 1][-2:]) or alone[usual]
    assert uneven is not None
    return uneven


def span_edges(starts: np.ndarray, ends: np.ndarray, limits: Limits, padded: bool) -> np.ndarray:
    """The edges of the periods within the limits: those of the rising spans, and of the gaps between them.

    If `padded`, as for a line list, the periods reach out to each limit that was given.
    """
    inside = limits.includes(starts, ends)
    evidence = inside if inside.any() else ~inside
    regular = None if limits.plain else _regular_periods_of(starts[evidence], ends[evidence])
    if regular:
        fitting = regular.has_edges(starts) & regular.has_edges(ends)
        first, last = limits.extent(starts[fitting].min(), ends[fitting].max(), padded)
        if first >= last:
            return np.array([])
        low, high = regular.places(np.array([first, last - 1]))
        check_period_count(high - low + 1)
        return regular.edges(np.arange(low, high + 2))
    edges = np.union1d(starts[inside], ends[inside])
    if not len(edges):
        return edges
    check_period_count(len(edges) - 1)
    # A limit may fall in a gap, which then is a period too.
    before, after = np.sort(ends[ends <= edges[0]])[-1:], np.sort(starts[starts >= edges[-1]])[:1]
    if padded and not limits.plain:
        first, last = limits.extent(edges[0], edges[-1], padded)
        before, after = np.array([min(first, edges[0])]), np.array([max(last, edges[-1])])
    return np.union1d(edges, np.append(before, after))


def int_if_whole(value: float | str) -> float | str | None:
    """A table's cell for JSON: 3.0 becomes 3, and NaN becomes None. A date's text stays as it is."""
    if not isinstance(value, float):
        return value
    return None if math.isnan(value) else int(value) if value.is_integer() and abs(value) < 1e15 else value


def align_samples(flow: Periods, samples: Periods) -> Periods:
    """Put dated samples on the periods of a flow's counts that came from the same rows.

    Where the dates start those periods, the samples are at their starts. Otherwise each is on its period's last day.
    Anything other than such samples is returned as it is.
    """
    if not (samples.sampled_at and samples.first_day and flow.first_day):
        return samples
    days = samples.ends + (samples.first_day - flow.first_day).days
    at_starts = np.isin(days, flow.starts).all()
    if not at_starts and not np.isin(days + 1, flow.ends).all():
        return samples
    counts = np.full(len(flow.counts), np.nan)
    counts[np.searchsorted(flow.ends, days, "right")] = samples.counts
    return flow._replace(
        counts=counts, name=samples.name, diagnostics=samples.diagnostics, sampled_at="start" if at_starts else None
    )


def restore_samples(rows: Periods, sampled_at: str | None) -> Periods:
    """A compartment's periods as they were fitted, from the `rows` of their table and the side that a fit saved."""
    if sampled_at == "end":
        return rows._replace(starts=np.append(0, rows.starts[:-1]), ends=rows.starts, sampled_at="end")
    return rows._replace(sampled_at="start") if sampled_at == "start" else rows
