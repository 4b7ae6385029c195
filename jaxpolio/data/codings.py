"""Times written as codes. A column's coding rewrites each cell as a time that means one thing, such as 2023-W01."""

import datetime
import re
from collections.abc import Callable, Sequence
from typing import NamedTuple

from jaxpolio.data.columns import mostly
from jaxpolio.data.decimal_years import decimal_years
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
from jaxpolio.options.groups import Reading
from jaxpolio.support.diagnostics import Diagnostic
from jaxpolio.tables.dates import EPOCH, EXCEL_EPOCH, MONTHS, full_year, month_span, parse_span
from jaxpolio.tables.names import length_of, named_side, side_of, unit_of, words
from jaxpolio.tables.numbers import is_number, plain_number

EPOCHS = {"excel": EXCEL_EPOCH, "excel-1904": datetime.date(1904, 1, 1), "r": EPOCH}
LAST_R_DAY = 25_000  # in 2038. As a spreadsheet's number it is in 1968, when polio was counted too.
SECONDS_A_DAY = 86_400

YEAR = r"(?:18|19|20|21)\d\d"
NUMBER = re.compile(r"(-?\d+(?:\.\d+)?)")
SERIAL = re.compile(r"([1-6]\d{4}(?:\.\d+)?)")  # from 1927 on
DECIMAL_YEAR = re.compile(rf"({YEAR})(?:\.(\d+))?")
# A year and the number of a week or a month in it: 202305, 2023-5, 2023.05 or 05/2023.
NUMBERED = re.compile(rf"(?P<year>{YEAR})(?:[-/_ ]|\.?(?=\d\d))(?P<number>\d\d?)(?:\.0)?")
NUMBER_FIRST = re.compile(rf"(?P<number>\d\d?)[-/. ](?P<year>{YEAR})")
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


class Coding(NamedTuple):
    rewrite: Callable[[str], str]
    diagnostics: Sequence[Diagnostic] = ()  # if the column has another plausible reading
    bare_weeks: bool = False  # week numbers that name no calendar


def _as_written(cell: str) -> str:
    if cell.endswith(".0") and cell[:-2].isdecimal():
        return cell[:-2]
    return "" if ("." in cell or "," in cell) and is_number(cell) else cell


WRITTEN = Coding(_as_written)


def coding_of(name: str, cells: list[str], reading: Reading, epoch: datetime.date) -> Coding | None:
    """How a column of these cells writes its times, or None if they are plain numbers."""
    if not mostly(is_number, cells[:: 1 + len(cells) // 500]):
        coding = _quarters(name, cells) or _numbered(name, cells, reading.weeks) or _financial_years(name, cells)
        return coding or _short_years(name, cells) or _serials(name, cells, reading.dates, epoch) or WRITTEN
    coding = _of_numbers(name, list(map(plain_number, cells)), reading, epoch)
    return coding and coding._replace(rewrite=lambda cell: coding.rewrite(plain_number(cell)))


def _of_numbers(name: str, cells: list[str], reading: Reading, epoch: datetime.date) -> Coding | None:
    dates = reading.dates
    if dates == "plain":
        return None
    if dates == "years":
        return _decimal_years(name, cells, reading) or (WRITTEN if mostly(_is_year, cells) else None)
    coding = None
    if dates not in EPOCHS:
        coding = _quarters(name, cells) or _numbered(name, cells, reading.weeks) or _short_codes(name, cells)
    if mostly(SERIAL.fullmatch, cells) or dates in EPOCHS:
        coding = coding or _serials(name, cells, dates, epoch)
    return coding or _timestamps(name, cells) or _decimal_years(name, cells, reading) or _whole(name, cells)


def plain_time_diagnostics(name: str, cells: list[str]) -> list[Diagnostic]:
    """A warning for plain times that start where no model's time would, and a calendar's might."""
    for resembled, pattern in {"years": DECIMAL_YEAR, "day numbers": SERIAL, "codes": LONG_CODE}.items():
        if all(pattern.fullmatch(plain_number(cell)) for cell in cells):
            return [times_resemble_dates(name, plain_number(cells[0]), resembled)]
    return []


def _is_year(cell: str) -> bool:
    return bool(re.fullmatch(rf"{YEAR}(\.0+)?", cell))


def _whole(name: str, cells: list[str]) -> Coding | None:
    """2021 and 20210301. A bare 2021 is a year only under a name that allows it, and among its like."""
    if unit_of(name) == "year" and mostly(_is_year, cells):
        return WRITTEN
    years = unit_of(name) != "day" and name != "t" and all(map(_is_year, cells))
    return WRITTEN if years or mostly(re.compile(rf"{YEAR}[01]\d[0-3]\d(\.0)?").fullmatch, cells) else None


def _quarters(name: str, cells: list[str]) -> Coding | None:
    """2020-1, 202001 or lubridate's 2020.1, in a column named for quarters."""
    if length_of(name) != "quarter" or not all(map(QUARTER.fullmatch, cells)):
        return None
    return Coding(lambda cell: found.expand(r"\1-Q\2") if (found := QUARTER.fullmatch(cell)) else _as_written(cell))


def _short_codes(name: str, cells: list[str]) -> Coding | None:
    """2211 for November 2022, in a column named for months, and likewise for weeks."""
    unit = unit_of(name)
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

    return Coding(rewrite) if unit_of(name) and mostly(lambda cell: rewrite(cell) != cell, cells) else None


def _numbered_unit(name: str, weeks: str | None) -> str | None:
    """What the number beside a year counts, if the name or --weeks says."""
    if length_of(name) in ("week", "month"):
        return length_of(name)
    # SE is the semana epidemiológica only above such codes. Elsewhere it is a standard error.
    return "week" if words(name) == {"se"} or (weeks and length_of(name) != "quarter") else None


def _numbered(name: str, cells: list[str], weeks: str | None) -> Coding | None:
    """A year with the number of a week or a month, as the name or --weeks says, or else as the numbers show."""
    unit = _numbered_unit(name, weeks)
    start = cells[:: 1 + len(cells) // 5000]
    patterns = [NUMBERED, NUMBER_FIRST]
    if length_of(name) in ("week", "month") and _are_unpadded(start):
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

    if unit_of(name) == "day" or not mostly(parts, start):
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

    unnamed = unit_of(name) is None and is_number(cells[0]) and one_year
    return Coding(rewrite, [months_not_weeks(name, cells[0])] if unnamed and not weekly else [], bare_weeks=weekly)


def _are_unpadded(cells: list[str]) -> bool:
    """20231, 20232, …, 202310. Day numbers of weeks or months would never be one apart."""
    if not all(map(UNPADDED.fullmatch, cells)):
        return False
    values = set(map(int, cells))
    return any(value + 1 in values for value in values) or len(set(map(len, cells))) > 1


def _financial_years(name: str, cells: list[str]) -> Coding | None:
    """DHIS2's 2022April is the year from that April. Among other months it is just the month."""
    pattern = re.compile(rf"({YEAR})(April|July|Sep|Oct|Nov)")
    if unit_of(name) == "month" or not all(map(pattern.fullmatch, cells)) or len({cell[4:] for cell in cells}) > 1:
        return None
    month = cells[0][4:]

    def rewrite(cell: str) -> str:
        found = pattern.fullmatch(cell)
        return "{}/{}".format(*month_span(int(found[1]), MONTHS[found[2].lower()], 12)) if found else cell

    ambiguous = month == "Nov" or (len(set(cells)) == 1 and unit_of(name) != "time")
    return Coding(rewrite, [financial_year_assumed(name, cells[0], rewrite(cells[0])[:10])] if ambiguous else [])


def widened(name: str, cells: list[str], coding: Coding, date_marks: str | None) -> Coding:
    """Under quarter or year_ending, a month such as Mar 2021 stands for the quarter or the year."""
    length, side = length_of(name), date_marks or named_side(name)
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
    """2009-10 and 2010-11, which look like months or weeks."""
    if _numbered_unit(name, weeks) or (len(cells) < 2 and length_of(name) != "year"):
        return False
    codes = map(NUMBERED.fullmatch, cells)
    return all(code and (int(code["year"]) + 1) % 100 == int(code["number"]) for code in codes)


def _serials(name: str, cells: list[str], dates: str | None, epoch: datetime.date) -> Coding | None:
    """Day numbers: where the option says so, or under a name that no plain time of that size would have."""
    told, unit = dates in EPOCHS, unit_of(name)
    if unit == "year" or not (told or unit in ("date", "week", "month") or side_of(name)):
        return None
    pattern, origin = (NUMBER, EPOCHS[str(dates)]) if told else (SERIAL, epoch)
    days = [float(found[1]) for found in map(pattern.fullmatch, cells) if found]
    if not days or (unit in ("day", "week", "month", "quarter") and max(map(abs, days)) <= 366):
        return None

    def rewrite(cell: str) -> str:
        found = pattern.fullmatch(cell)
        if not found or abs(float(found[1])) > 100_000:
            return _as_written(cell)
        return str(origin + datetime.timedelta(float(found[1])))

    if told or max(days) > LAST_R_DAY:
        return Coding(rewrite)
    as_excel, as_r = (each + datetime.timedelta(days[0]) for each in (origin, EPOCH))
    return Coding(rewrite, [day_numbers_assumed(name, days[0], as_excel, as_r)])


def _timestamps(name: str, cells: list[str]) -> Coding | None:
    """Seconds since 1970, or their thousandths, as R's POSIXct and pandas' JSON leave them."""
    stamp = re.compile(r"([1-2]\d{9}|[3-9]\d{8})(\d{3}){0,3}")
    if unit_of(name) is None or not all(map(stamp.fullmatch, cells)):
        return None

    def seconds(cell: str) -> int | None:
        return int(found[1]) if (found := stamp.fullmatch(cell)) else None

    def rewrite(cell: str) -> str:
        since = seconds(cell)
        return str(EPOCH + datetime.timedelta(seconds=since)) if since else cell

    if not any((seconds(cell) or 0) % SECONDS_A_DAY for cell in cells):
        return Coding(rewrite)
    return Coding(rewrite, [utc_timestamps(name)])


def _decimal_years(name: str, cells: list[str], reading: Reading) -> Coding | None:
    matches = {cell: found for cell in cells if (found := DECIMAL_YEAR.fullmatch(cell))}
    years = {cell: float(f"{found[1]}.{found[2] or 0}") for cell, found in matches.items()}
    unit, told = unit_of(name), reading.dates == "years"
    # A count of days that runs on from 1799.5 is no year.
    complete = len(matches) == len(set(cells)) or (unit in ("year", "date") and mostly(matches.get, cells))
    if not complete or not any(year % 1 for year in years.values()) or (unit == "day" and not told):
        return None
    digits = max(len(found[2] or "") for found in matches.values())
    times, kind = decimal_years(sorted(set(years.values())), digits, unit, reading.date_marks == "end")
    named = told or unit not in (None, "time")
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
        return times[nearest] if abs(nearest - year) < 1e-3 else decimal_years([year], 9, None)[0][year]

    example = next(cell for cell, year in years.items() if year % 1)
    exact = kind not in ("weeks", "fortnights", "nearest days")
    if exact and (named or kind == "months"):
        return Coding(rewrite)
    return Coding(rewrite, [decimal_years_assumed(name, example, rewrite(example), exact)], kind == "weeks")
