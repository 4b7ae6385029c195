"""Times written as codes, such as 202305, a spreadsheet's day number or a decimal year.

A column's `Coding` rewrites each cell as a time that means one thing, such as 2023-W01, for `parse_span` to read.
"""

import calendar
import datetime
import math
import re
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from jaxpolio.data.diagnostics import (
    day_numbers_assumed,
    decimal_years_assumed,
    financial_year_assumed,
    middle_month_assumed,
    months_not_weeks,
    months_out_of_step,
    short_code_assumed,
    times_resemble_dates,
    utc_timestamps,
)
from jaxpolio.data.periods import HALF_MONTHS
from jaxpolio.data.sources import mostly
from jaxpolio.options.groups import CaseFileSettings
from jaxpolio.support.diagnostics import Diagnostic
from jaxpolio.tables.column_names import named_side, period_unit_of, side_of, time_unit_of, words
from jaxpolio.tables.dates import EPOCH, EXCEL_EPOCH, MONTHS, day_date, day_number, full_year, month_span, parse_span
from jaxpolio.tables.numbers import is_number, plain_number

EPOCHS = {"excel": EXCEL_EPOCH, "excel-1904": datetime.date(1904, 1, 1), "r": EPOCH}
LAST_R_DAY = 25_000  # in 2038. As a spreadsheet's number it is in 1968, when polio was counted too.
SECONDS_A_DAY = 86_400
YEAR = r"(?:18|19|20|21)\d\d"
NUMBER = re.compile(r"(-?\d+(?:\.\d+)?)")
DAY_NUMBER = re.compile(r"([1-6]\d{4}(?:\.\d+)?)")  # from 1927 on
DECIMAL_YEAR = re.compile(rf"({YEAR})(?:\.(\d+))?")
# A year and the number of a week or a month in it: 202305, 2023-5, 2023.05 or 05/2023.
YEAR_AND_NUMBER = re.compile(rf"(?P<year>{YEAR})(?:[-/_ ]|\.?(?=\d\d))(?P<number>\d\d?)(?:\.0)?")
NUMBER_AND_YEAR = re.compile(rf"(?P<number>\d\d?)[-/. ](?P<year>{YEAR})")
UNPADDED = re.compile(rf"(?P<year>{YEAR})(?P<number>\d\d?)")
LONG_CODE = re.compile(rf"{YEAR}\d{{2,}}")
FRENCH_WEEK = re.compile(rf"(?i)(?P<year>{YEAR})[-_ ]?se?(?P<number>\d\d?)")
QUARTER = re.compile(rf"({YEAR})[-/_ .]?0?([1-4])(?:\.0)?")
SHORT_CODE = re.compile(r"(\d\d)(\d\d)(?:\.0)?")
# 23-W05, 23Q1 and Q1 23.
SHORT_YEAR_FORMS = (
    re.compile(r"(?i)(?P<year>\d\d)[-_ ]?(?P<part>W\d\d?|Q[1-4])"),
    re.compile(r"(?i)(?P<part>Q[1-4])[-/ '’]+(?P<year>\d\d)"),
)
KIND_BY_MONTHS = {1: "months", 2: "pairs of months", 3: "quarters", 4: "thirds", 6: "halves", 12: "years"}


class Coding(NamedTuple):
    """How a column writes its times. `rewrite` turns one of its cells into a text that `parse_span` reads."""

    rewrite: Callable[[str], str]
    diagnostics: Sequence[Diagnostic] = ()  # if the column has another plausible reading
    bare_weeks: bool = False  # week numbers that name no calendar


def _as_written(cell: str) -> str:
    if cell.endswith(".0") and cell[:-2].isdecimal():
        return cell[:-2]
    return "" if ("." in cell or "," in cell) and is_number(cell) else cell


AS_WRITTEN = Coding(_as_written)


def detect_coding(name: str, cells: list[str], reading: CaseFileSettings, epoch: datetime.date) -> Coding | None:
    """The coding of the column `name` with these cells, or None if they are plain numbers.

    `epoch` is day 0 of the spreadsheet's day numbers.
    """
    if not mostly(is_number, cells[:: 1 + len(cells) // 500]):
        coding = _quarters(name, cells) or _weeks_or_months(name, cells, reading.weeks) or _fiscal_years(name, cells)
        return coding or _short_years(name, cells) or _day_numbers(name, cells, reading.dates, epoch) or AS_WRITTEN
    coding = _numeric_coding(name, list(map(plain_number, cells)), reading, epoch)
    return coding and coding._replace(rewrite=lambda cell: coding.rewrite(plain_number(cell)))


def _numeric_coding(name: str, cells: list[str], reading: CaseFileSettings, epoch: datetime.date) -> Coding | None:
    dates = reading.dates
    if dates == "plain":
        return None
    if dates == "years":
        return _decimal_years(name, cells, reading) or (AS_WRITTEN if mostly(_is_year, cells) else None)
    coding = None
    if dates not in EPOCHS:
        coding = _quarters(name, cells) or _weeks_or_months(name, cells, reading.weeks) or _short_codes(name, cells)
    if mostly(DAY_NUMBER.fullmatch, cells) or dates in EPOCHS:
        coding = coding or _day_numbers(name, cells, dates, epoch)
    return coding or _timestamps(name, cells) or _decimal_years(name, cells, reading) or _years_or_dates(name, cells)


def plain_time_diagnostics(name: str, cells: list[str]) -> list[Diagnostic]:
    """A warning for plain times that start where no model's time would, and a calendar's might."""
    for resembled, pattern in {"years": DECIMAL_YEAR, "day numbers": DAY_NUMBER, "codes": LONG_CODE}.items():
        if all(pattern.fullmatch(plain_number(cell)) for cell in cells):
            return [times_resemble_dates(name, plain_number(cells[0]), resembled)]
    return []


# Each function that is named for a form of time returns its coding, or None if the cells are not in that form.


def _is_year(cell: str) -> bool:
    return bool(re.fullmatch(rf"{YEAR}(\.0+)?", cell))


def _years_or_dates(name: str, cells: list[str]) -> Coding | None:
    """Reads 2021 and 20210301. A bare 2021 is a year only under a name that allows it, and among other years."""
    if time_unit_of(name) == "year" and mostly(_is_year, cells):
        return AS_WRITTEN
    years = time_unit_of(name) != "day" and name != "t" and all(map(_is_year, cells))
    return AS_WRITTEN if years or mostly(re.compile(rf"{YEAR}[01]\d[0-3]\d(\.0)?").fullmatch, cells) else None


def _quarters(name: str, cells: list[str]) -> Coding | None:
    """Reads 2020-1, 202001 or lubridate's 2020.1, in a column named for quarters."""
    if period_unit_of(name) != "quarter" or not all(map(QUARTER.fullmatch, cells)):
        return None
    return Coding(lambda cell: found.expand(r"\1-Q\2") if (found := QUARTER.fullmatch(cell)) else _as_written(cell))


def _short_codes(name: str, cells: list[str]) -> Coding | None:
    """Reads 2211 as November 2022 in a column named for months, and likewise for weeks."""
    unit = time_unit_of(name)
    most = {"month": 12, "week": 53}.get(unit or "", 0)
    if not all((found := SHORT_CODE.fullmatch(cell)) and 1 <= int(found[2]) <= most for cell in cells):
        return None

    def rewrite(cell: str) -> str:
        found = SHORT_CODE.fullmatch(cell)
        return f"{full_year(found[1])}-{'W' * (unit == 'week')}{found[2]}" if found else _as_written(cell)

    return Coding(rewrite, [short_code_assumed(name, cells[0], rewrite(cells[0]))], bare_weeks=unit == "week")


def _short_years(name: str, cells: list[str]) -> Coding | None:
    """A week or a quarter with a year of two digits, in a column named for times."""

    def rewrite(cell: str) -> str:
        found = next(filter(None, (form.fullmatch(cell) for form in SHORT_YEAR_FORMS)), None)
        return f"{full_year(found['year'])}-{found['part']}" if found else cell

    return Coding(rewrite) if time_unit_of(name) and mostly(lambda cell: rewrite(cell) != cell, cells) else None


def _numbered_unit(name: str, weeks: str | None) -> str | None:
    """What the number beside a year counts, if the name or --weeks says."""
    if period_unit_of(name) in ("week", "month"):
        return period_unit_of(name)
    # SE is the semana epidemiológica only above such codes. Elsewhere it is a standard error.
    return "week" if words(name) == {"se"} or (weeks and period_unit_of(name) != "quarter") else None


def _weeks_or_months(name: str, cells: list[str], weeks: str | None) -> Coding | None:
    """A year with the number of a week or a month, as the name or --weeks says, or else as the numbers show."""
    unit = _numbered_unit(name, weeks)
    start = cells[:: 1 + len(cells) // 5000]
    patterns = [YEAR_AND_NUMBER, NUMBER_AND_YEAR]
    if period_unit_of(name) in ("week", "month") and _are_unpadded(start):
        patterns.append(UNPADDED)
    # S is a semester in DHIS2, and a semaine or a semana elsewhere.
    if unit == "week" or any((found := FRENCH_WEEK.fullmatch(cell)) and found["number"] not in "12" for cell in start):
        patterns, unit = [*patterns, FRENCH_WEEK], "week"
    # As a number, 2021.10 has lost its last digit.
    padded = any(re.fullmatch(r"\d{4}\.0[1-9]", cell) for cell in start)

    def parts(cell: str) -> tuple[str, int] | None:
        cell += "0" * bool(padded and re.fullmatch(r"\d{4}\.[1-5]", cell))
        found = next(filter(None, (pattern.fullmatch(cell) for pattern in patterns)), None)
        return (found["year"], int(found["number"])) if found else None

    if time_unit_of(name) == "day" or not mostly(parts, start):
        return None
    codes = {each for cell in start if (each := parts(cell))}
    numbers = {number for _, number in codes}
    if any(re.match(r"\d{4}\.(?!0$)", cell) for cell in start):
        # 1952.08 and 1952.17 are decimal years.
        most = 53 if _numbered_unit(name, None) == "week" else 12
        if not all(map(parts, start)) or min(numbers) < 1 or max(numbers) > most:
            return None
    elif not mostly(lambda cell: (each := parts(cell)) and 1 <= each[1] <= 53, start):
        return None
    one_year = len({year for year, _ in codes}) == 1
    # One number past 12 may be a mistyped month, unless the year has all twelve besides.
    past_months = sum(number > 12 for number in numbers) > 1 or (one_year and len(numbers) > 12)
    weekly = unit == "week" or (unit is None and past_months)

    def rewrite(cell: str) -> str:
        code = parts(cell)
        return f"{code[0]}-{'W' * weekly}{code[1]:02}" if code else _as_written(cell)

    unnamed = time_unit_of(name) is None and is_number(cells[0]) and one_year
    return Coding(rewrite, [months_not_weeks(name, cells[0])] if unnamed and not weekly else [], bare_weeks=weekly)


def _are_unpadded(cells: list[str]) -> bool:
    """Whether the codes run like 20231, 20232, …, 202310. Day numbers of weeks or months are never one apart."""
    if not all(map(UNPADDED.fullmatch, cells)):
        return False
    values = set(map(int, cells))
    return any(value + 1 in values for value in values) or len(set(map(len, cells))) > 1


def _fiscal_years(name: str, cells: list[str]) -> Coding | None:
    """DHIS2's 2022April is the year from that April. Among other months it is just the month."""
    pattern = re.compile(rf"({YEAR})(April|July|Sep|Oct|Nov)")
    if time_unit_of(name) == "month" or not all(map(pattern.fullmatch, cells)) or len({cell[4:] for cell in cells}) > 1:
        return None
    month = cells[0][4:]

    def rewrite(cell: str) -> str:
        found = pattern.fullmatch(cell)
        return "{}/{}".format(*month_span(int(found[1]), MONTHS[found[2].lower()], 12)) if found else cell

    ambiguous = month == "Nov" or (len(set(cells)) == 1 and time_unit_of(name) != "time")
    return Coding(rewrite, [financial_year_assumed(name, cells[0], rewrite(cells[0])[:10])] if ambiguous else [])


def widen_months(name: str, cells: list[str], coding: Coding, date_marks: str | None) -> Coding:
    """Amend a coding so that under `quarter` or `year_ending`, a month such as Mar 2021 is the quarter or year."""
    length, side = period_unit_of(name), date_marks or named_side(name)
    size = 3 if length == "quarter" else 12 if length == "year" and side else 0

    def month_of(cell: str) -> int | None:
        span = parse_span(coding.rewrite(cell))
        whole = span and span == month_span(span.first.year, span.first.month)
        return 12 * span.first.year + span.first.month - 1 if span and whole else None

    if not size or not mostly(month_of, cells):
        return coding
    places = {month % size for month in map(month_of, cells) if month}
    if len(places) > 1:
        return coding._replace(diagnostics=[months_out_of_step(name, length)])
    before = {"start": 0, "end": size - 1}.get(side or "", min(places))

    def rewrite(cell: str) -> str:
        if (month := month_of(cell)) is None:
            return coding.rewrite(cell)
        year, first = divmod(month - before, 12)
        return "{}/{}".format(*month_span(year, first + 1, size))

    # A quarter's middle month may as well start or end a fiscal one.
    if before == 1:
        return Coding(rewrite, [middle_month_assumed(name, cells[0], rewrite(cells[0]))])
    return Coding(rewrite, coding.diagnostics)


def are_split_years(name: str, cells: list[str], weeks: str | None) -> bool:
    """Whether the cells are years like 2009-10 and 2010-11, which look like months or weeks."""
    if _numbered_unit(name, weeks) or (len(cells) < 2 and period_unit_of(name) != "year"):
        return False
    codes = map(YEAR_AND_NUMBER.fullmatch, cells)
    return all(code and (int(code["year"]) + 1) % 100 == int(code["number"]) for code in codes)


def _day_numbers(name: str, cells: list[str], dates: str | None, epoch: datetime.date) -> Coding | None:
    """Day numbers: where the option says so, or under a name that no plain time of that size would have."""
    stated, unit = dates in EPOCHS, time_unit_of(name)
    if unit == "year" or not (stated or unit in ("date", "week", "month") or side_of(name)):
        return None
    pattern, origin = (NUMBER, EPOCHS[str(dates)]) if stated else (DAY_NUMBER, epoch)
    days = [float(found[1]) for found in map(pattern.fullmatch, cells) if found]
    if not days or (unit in ("day", "week", "month", "quarter") and max(map(abs, days)) <= 366):
        return None

    def rewrite(cell: str) -> str:
        found = pattern.fullmatch(cell)
        if not found or abs(float(found[1])) > 100_000:
            return _as_written(cell)
        return str(origin + datetime.timedelta(float(found[1])))

    if stated or max(days) > LAST_R_DAY:
        return Coding(rewrite)
    as_excel, as_r = (each + datetime.timedelta(days[0]) for each in (origin, EPOCH))
    return Coding(rewrite, [day_numbers_assumed(name, days[0], as_excel, as_r)])


def _timestamps(name: str, cells: list[str]) -> Coding | None:
    """Seconds since 1970, or their thousandths, as R's POSIXct and pandas' JSON leave them."""
    stamp = re.compile(r"([1-2]\d{9}|[3-9]\d{8})(\d{3}){0,3}")
    if time_unit_of(name) is None or not all(map(stamp.fullmatch, cells)):
        return None

    def seconds(cell: str) -> int | None:
        return int(found[1]) if (found := stamp.fullmatch(cell)) else None

    def rewrite(cell: str) -> str:
        since = seconds(cell)
        return str(EPOCH + datetime.timedelta(seconds=since)) if since else cell

    if not any((seconds(cell) or 0) % SECONDS_A_DAY for cell in cells):
        return Coding(rewrite)
    return Coding(rewrite, [utc_timestamps(name)])


# Decimal years, as R writes the times of a ts, a yearmon, a yearqtr and lubridate's decimal_date


def _decimal_years(name: str, cells: list[str], reading: CaseFileSettings) -> Coding | None:
    """Reads years with a fraction, such as 1952.25, as the periods or the days that they stand for."""
    matches = {cell: found for cell in cells if (found := DECIMAL_YEAR.fullmatch(cell))}
    years = {cell: float(f"{found[1]}.{found[2] or 0}") for cell, found in matches.items()}
    unit, stated = time_unit_of(name), reading.dates == "years"
    # A count of days that runs on from 1799.5 is no year.
    complete = len(matches) == len(set(cells)) or (unit in ("year", "date") and mostly(matches.get, cells))
    if not complete or not any(year % 1 for year in years.values()) or (unit == "day" and not stated):
        return None
    digits = max(len(found[2] or "") for found in matches.values())
    times, kind = _decode_decimal_years(sorted(set(years.values())), digits, unit, reading.date_marks == "end")
    named = stated or unit not in (None, "time")
    if not named and kind in ("halves", "years", "nearest days") and all(10 * year % 1 == 0 for year in years.values()):
        return None

    def rewrite(cell: str) -> str:
        if cell in years:
            return times[years[cell]]
        found = DECIMAL_YEAR.fullmatch(cell)  # as given to --from or --to
        if not found or not found[2]:
            return _as_written(cell)
        year = float(f"{found[1]}.{found[2]}")
        nearest = min(times, key=lambda each: abs(each - year))
        return times[nearest] if abs(nearest - year) < 1e-3 else _decode_decimal_years([year], 9, None)[0][year]

    example = next(cell for cell, year in years.items() if year % 1)
    exact = kind not in ("weeks", "fortnights", "nearest days")
    if exact and (named or kind == "months"):
        return Coding(rewrite)
    return Coding(rewrite, [decimal_years_assumed(name, example, rewrite(example), exact)], kind == "weeks")


def _decode_decimal_years(
    years: list[float], digits: int, unit: str | None, ending: bool = False
) -> tuple[dict[float, str], str]:
    """Map each of the rising `years` to the text of its time, and name their kind, such as "months".

    The years were rounded to `digits` decimals, and `unit` is from their column's name. If `ending`, each year marks
    the end of its period.
    """
    whole, fractions = np.divmod(years, 1)
    whole, rounding = whole.astype(int), 0.5 * 10.0 ** -max(digits, 2) + 1e-7
    lengths = np.array([365 + calendar.isleap(year) for year in whole])
    new_years = np.array([day_number(datetime.date(year, 1, 1)) for year in whole])
    if (months := _year_parts(fractions, 12, rounding, ending)) is not None:
        texts, kind = _month_spans(12 * whole + months, unit, ending)
    elif digits > 2 and (days := _year_parts(fractions, lengths, rounding)) is not None:
        texts, kind = [str(day_date(day)) for day in new_years + days], "days"
    elif (parts := _year_parts(fractions, 26, rounding, ending)) is not None and _any_adjacent(
        26 * whole + parts, unit
    ):
        texts, kind = list(map(_fortnight_span, (26 * whole + parts).tolist())), "fortnights"
    elif (weeks := _year_parts(fractions, 52, rounding, ending)) is not None and digits > 2:
        texts, kind = [f"{week // 52}-W{week % 52 + 1:02}" for week in 52 * whole + weeks], "weeks"
    elif (halves := _year_parts(fractions, 24, rounding, ending)) is not None and _any_adjacent(
        24 * whole + halves, unit
    ):
        texts, kind = list(map(_half_month_span, 24 * (whole - 1970) + halves)), "half-months"
    else:
        days = _nearest_days(new_years + fractions * lengths, 366 * rounding)
        texts, kind = [str(day_date(day)) for day in days], "nearest days"
    return dict(zip(years, texts, strict=True)), kind


def _year_parts(
    fractions: np.ndarray, parts: int | np.ndarray, rounding: float, ending: bool = False
) -> np.ndarray | None:
    """The part of the year that each fraction falls in, if all start theirs or all are in its middle."""
    for offset in (0, 0.5):
        places = fractions * parts - offset
        if (np.abs(places - np.round(places)) <= rounding * parts).all():
            return np.round(places).astype(int) - (ending and not offset)
    return None


def _any_adjacent(parts: np.ndarray, unit: str | None) -> bool:
    return unit != "week" and bool((np.diff(parts) == 1).any()) and bool(np.diff(parts).all())


def _fortnight_span(since_year_0: int) -> str:
    """One of a year's 26 equal parts, to the nearest day."""
    year, place = divmod(since_year_0, 26)
    new_year, length = day_number(datetime.date(year, 1, 1)), (365 + calendar.isleap(year)) / 26
    return f"{day_date(new_year + round(place * length))}/{day_date(new_year + round((place + 1) * length) - 1)}"


def _half_month_span(since_1970: int) -> str:
    start, end = HALF_MONTHS.edges(np.array([since_1970, since_1970 + 1]))
    return f"{day_date(start)}/{day_date(end - 1)}"


def _month_spans(months: np.ndarray, unit: str | None, ending: bool) -> tuple[list[str], str]:
    """Months since the year 0, as the longest equal parts of a year that their spacing allows."""
    spacing = math.gcd(12, *np.diff(months)) if len(months) > 1 else 1
    length = {"month": 1, "quarter": math.gcd(3, spacing) if len(months) > 1 else 3}.get(unit or "", spacing)
    firsts = months + 1 - length if ending else months - months % length
    spans = [month_span(first // 12, first % 12 + 1, length) for first in firsts.tolist()]
    texts = [f"{span.first:%Y-%m}" if length == 1 else f"{span.first}/{span.last}" for span in spans]
    return texts, KIND_BY_MONTHS[length]


def _nearest_days(moments: np.ndarray, rounding: float) -> np.ndarray:
    """Round to days, such that weeks of 7/365.25 years and days of 1/365.25 stay evenly spaced in leap years."""
    for step in (7, 1):
        even = np.round(moments[0]) + step * np.append(0, np.round(np.diff(moments) / step).cumsum())
        if np.abs(even - moments).max() <= 1.5 + rounding and np.diff(even).all():
            return even
    return np.round(moments)
