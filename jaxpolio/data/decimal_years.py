"""Years with a fraction, as R writes the times of a ts, a yearmon, a yearqtr and lubridate's decimal_date."""

import calendar
import datetime
import math

import numpy as np

from jaxpolio.data.periods import HALF_MONTHS
from jaxpolio.tables.dates import day_date, day_number, month_span

KINDS = {1: "months", 2: "pairs of months", 3: "quarters", 4: "thirds", 6: "halves", 12: "years"}


def decimal_years(
    years: list[float], digits: int, unit: str | None, ending: bool = False
) -> tuple[dict[float, str], str]:
    """The time that each of the rising `years` stands for, and their kind. If `ending`, each ends its period."""
    whole, fractions = np.divmod(years, 1)
    whole, rounding = whole.astype(int), 0.5 * 10.0 ** -max(digits, 2) + 1e-7
    lengths = np.array([365 + calendar.isleap(year) for year in whole])
    new_years = np.array([day_number(datetime.date(year, 1, 1)) for year in whole])
    if (months := _parts(fractions, 12, rounding, ending)) is not None:
        texts, kind = _months(12 * whole + months, unit, ending)
    elif digits > 2 and (days := _parts(fractions, lengths, rounding)) is not None:
        texts, kind = [str(day_date(day)) for day in new_years + days], "days"
    elif (parts := _parts(fractions, 26, rounding, ending)) is not None and _are_in_a_row(26 * whole + parts, unit):
        texts, kind = list(map(_fortnight, (26 * whole + parts).tolist())), "fortnights"
    elif (weeks := _parts(fractions, 52, rounding, ending)) is not None and digits > 2:
        texts, kind = [f"{week // 52}-W{week % 52 + 1:02}" for week in 52 * whole + weeks], "weeks"
    elif (halves := _parts(fractions, 24, rounding, ending)) is not None and _are_in_a_row(24 * whole + halves, unit):
        texts, kind = list(map(_half_month, 24 * (whole - 1970) + halves)), "half-months"
    else:
        days = _nearest_days(new_years + fractions * lengths, 366 * rounding)
        texts, kind = [str(day_date(day)) for day in days], "nearest days"
    return dict(zip(years, texts, strict=True)), kind


def _parts(fractions: np.ndarray, parts: int | np.ndarray, rounding: float, ending: bool = False) -> np.ndarray | None:
    """The part of the year that each fraction falls in, if all start theirs or all are in its middle."""
    for offset in (0, 0.5):
        places = fractions * parts - offset
        if (np.abs(places - np.round(places)) <= rounding * parts).all():
            return np.round(places).astype(int) - (ending and not offset)
    return None


def _are_in_a_row(parts: np.ndarray, unit: str | None) -> bool:
    return unit != "week" and bool((np.diff(parts) == 1).any()) and bool(np.diff(parts).all())


def _fortnight(since_year_0: int) -> str:
    """One of a year's 26 equal parts, to the nearest day."""
    year, place = divmod(since_year_0, 26)
    new_year, length = day_number(datetime.date(year, 1, 1)), (365 + calendar.isleap(year)) / 26
    return f"{day_date(new_year + round(place * length))}/{day_date(new_year + round((place + 1) * length) - 1)}"


def _half_month(since_1970: int) -> str:
    start, end = HALF_MONTHS.edges(np.array([since_1970, since_1970 + 1]))
    return f"{day_date(start)}/{day_date(end - 1)}"


def _months(months: np.ndarray, unit: str | None, ending: bool) -> tuple[list[str], str]:
    """Months since the year 0, as the longest equal parts of a year that their spacing allows."""
    spacing = math.gcd(12, *np.diff(months)) if len(months) > 1 else 1
    length = {"month": 1, "quarter": math.gcd(3, spacing) if len(months) > 1 else 3}.get(unit or "", spacing)
    firsts = months + 1 - length if ending else months - months % length
    spans = [month_span(first // 12, first % 12 + 1, length) for first in firsts.tolist()]
    return [f"{span.first:%Y-%m}" if length == 1 else f"{span.first}/{span.last}" for span in spans], KINDS[length]


def _nearest_days(moments: np.ndarray, rounding: float) -> np.ndarray:
    """Weeks of 7/365.25 years, and days of 1/365.25, stay evenly spaced through leap years."""
    for step in (7, 1):
        even = np.round(moments[0]) + step * np.append(0, np.round(np.diff(moments) / step).cumsum())
        if np.abs(even - moments).max() <= 1.5 + rounding and np.diff(even).all():
            return even
    return np.round(moments)
