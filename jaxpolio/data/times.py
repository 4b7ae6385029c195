"""Parse the columns of time, giving each row a span of days, a lone date or a plain time (one with no calendar)."""

import re
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from jaxpolio.data.diagnostics import (
    CALENDARS,
    century_assumed,
    ranges_without_unit,
    times_not_converted,
    times_resemble_short_years,
    times_without_unit,
    unknown_time_unit,
    utc_evenings,
    week_calendar_assumed,
)
from jaxpolio.data.periods import months_of
from jaxpolio.data.sources import SHORT_YEAR, example_cells, has_short_years, mostly, stated_week_start
from jaxpolio.data.time_codes import (
    AS_WRITTEN,
    YEAR_AND_NUMBER,
    Coding,
    are_split_years,
    detect_coding,
    plain_time_diagnostics,
    widen_months,
)
from jaxpolio.options.groups import CaseFileSettings
from jaxpolio.support.diagnostics import Diagnostic
from jaxpolio.support.errors import InputError, listing
from jaxpolio.tables.cells import Distinct, fold_text, match_cells
from jaxpolio.tables.column_names import has_unknown_unit, side_of, time_unit_of, week_start_of, words
from jaxpolio.tables.dates import (
    CLOCK_TIME,
    DAYS,
    EPOCH,
    INTERVAL,
    MONDAY,
    MONTHS,
    SUNDAY,
    Calendar,
    Span,
    full_year,
    is_time,
    parse_span,
)
from jaxpolio.tables.number_columns import read_numbers
from jaxpolio.tables.numbers import is_number, plain_number
from jaxpolio.tables.table import Table

YEAR = re.compile(r"(?<!\d)(?:18|19|20)\d\d(?!\d)")
UNIT_COLUMN, MODEL_TIME = "unit", "time"  # beside plain starts and ends; and its value if they are in the model's unit
HALF_WORDS = {"half", "halfmonth", "semimonth", "fortnight", "quinzaine", "quincena"}
YEAR_AND_PARTS = {"year", "quarter", "month", "week", "day"}
DAY_OR_MONTH_FIRST = re.compile(r"\D*\d\d?\W+\d\d?\W+\d")
UTC_EVENING = r"(?i)[ T](1[2-9]|2[0-3]):[03]0(:00(\.0+)?)? ?(Z|UTC|GMT|\+00(:?00)?)$"
# Units that no model counts in, and abbreviations that could mean several things.
OTHER_UNITS = {
    *("hour", "hours", "hr", "hrs", "minute", "minutes", "fortnight", "fortnights", "biweek", "biweeks", "period"),
    *("quarter", "quarters", "qtr", "decade", "decades", "h", "d", "w", "m", "mo", "y"),
}


class Times(NamedTuple):
    """A time for each row: a span of days since 1970, one date that starts or ends a period, or plain model time."""

    kind: str  # span, date or plain
    starts: np.ndarray
    ends: np.ndarray
    diagnostics: list[Diagnostic]
    unit: str | None = "day"
    week_start: int | None = None  # the weekday, if the file numbers its weeks
    day_first: bool | None = None  # if it is told, or some date shows it
    rewrite: Callable[[str], str] = AS_WRITTEN.rewrite  # the column's coding


class TimeColumn(NamedTuple):
    """The times that one or more columns give together, each rewritten so that `parse_span` reads it."""

    names: list[str]
    texts: list[str]
    codes: np.ndarray  # each row's place among the texts
    coding: Coding

    def first_row(self, place: int) -> int:
        return int((self.codes == place).argmax())


def read_times(table: Table, names: list[str], reading: CaseFileSettings) -> tuple[Table, Times]:
    """Parse the columns `names`: one column, a start and an end, or a year and its parts.

    Returns the table, less any rows with an impossible date in a year outside --from and --to, and its rows' times.
    """
    units, dates = list(map(time_unit_of, names)), reading.dates
    if is_plain_range(table, names, dates):
        return table, _read_plain_range(table, names, reading)
    composed = len(names) > 1 and "year" in units and not all(holds_dates(table, each, dates) for each in names)
    if len(names) > 2 and not (composed and len(set(units) & YEAR_AND_PARTS) == len(names)):
        raise InputError(
            f"--time names the columns {listing(names)}. Give one column, a start and an end, or a year and its "
            "parts, as in year,week or year,month,day."
        )
    if composed:
        columns = [_join_year_and_parts(table, names)]
    elif len(names) == 1 and holds_plain_times(table, names[0], dates) and _may_be_plain(table, names[0], dates):
        return table, _read_plain_times(table, names[0], reading)
    else:
        columns = [_time_column(table, name, reading, len(names) == 1) for name in dict.fromkeys((names[0], names[-1]))]
    day_first = _infer_day_first(table, columns, dates)
    week_start, diagnostics = _infer_week_start(columns[0], reading)
    diagnostics += columns[0].coding.diagnostics
    # Midnight east of Greenwich is the evening before in UTC.
    if match_cells(table.array(names[0])[:1000], UTC_EVENING).all():
        diagnostics.append(utc_evenings(names[0], table.cell(0, names[0])))
    days = [_parse_days(table, column, day_first, week_start or MONDAY, reading) for column in columns]
    possible = np.all([starts < ends for starts, ends in days], axis=0)
    if not possible.all():
        return read_times(table.take(np.flatnonzero(possible)), names, reading)
    starts, ends = days[0]
    if len(columns[0].names) > 1 and "week" in units:
        _check_weeks_of_year(table, names[units.index("week")], names if reading.time else table.columns, starts)
    if len(columns) > 1:
        ends = _exclusive_ends(table, names[-1], starts, days[1][1])
    kind = "date" if len(columns) == 1 and (ends - starts == 1).all() else "span"
    return table, Times(kind, starts, ends, diagnostics, "day", week_start, day_first, columns[0].coding.rewrite)


def check_short_dates(table: Table, name: str, times: Times) -> None:
    """Refuse cells like Jan-22, a month in a spreadsheet but a day in a diary, if as months they leave many gaps."""
    short = re.fullmatch(r"\d\d\W*[^\W\d]+\.?|[^\W\d]+\W*\d\d", table.cell(0, name))
    if short and times.kind != "plain" and np.ptp(times.starts) > 62 * len(np.unique(times.starts)):
        raise InputError(f"{table.place(0, name)}: {short[0]!r} may be a day or a month. Write the year in full.")


# What kind of time a column holds


def _parse_ordinal(cell: str) -> int | None:
    """The number in a cell such as 5, W05, week 5 or May, or else None."""
    numbered = re.fullmatch(r"(?:[wmq]|wk|week|day|month)? ?(\d+)(\.0)?", plain_number(cell).lower())
    return int(numbered[1]) if numbered else MONTHS.get(cell.lower().rstrip("."))


def parse_plain_interval(cell: str) -> tuple[float, float] | None:
    """The ends of pandas' (0, 7]."""
    found = INTERVAL.fullmatch(cell)
    if not found or not all(re.fullmatch(r"-?\d+(\.\d+)?", end) for end in found.group(2, 3)):
        return None
    return float(found[2]), float(found[3])


def example_spans(table: Table, name: str, dates: str | None, cells: list[str]) -> list[Span | None]:
    """The cells' times, before the order of day and month and the calendar of weeks are settled."""
    own = example_cells(table, name)
    coding = detect_coding(name, own, CaseFileSettings(dates=dates), table.epoch) if own else None
    if not coding:
        return [None] * len(cells)
    return [parse_span(text, True) or parse_span(text, False, SUNDAY) for text in map(coding.rewrite, cells)]


def holds_dates(table: Table, name: str, dates: str | None) -> bool:
    """Whether a column can be read as times on a calendar."""
    spans = example_spans(table, name, dates, example_cells(table, name))
    return bool(spans) and 2 * spans.count(None) <= len(spans)


def holds_plain_times(table: Table, name: str, dates: str | None) -> bool:
    """Whether a column holds numbers, ordinals or intervals that cannot be read as dates."""
    cells = example_cells(table, name)
    numbers = mostly(lambda cell: is_number(cell) or _parse_ordinal(cell) or parse_plain_interval(cell), cells)
    return numbers and not holds_dates(table, name, dates)


def stated_unit(table: Table) -> str | None:
    """The unit of plain times that a column named `unit` gives, as in the file of `data --out`."""
    names = [name for name in table.columns if re.fullmatch(rf"(time ?)?{UNIT_COLUMN}s?", fold_text(name))]
    cells = table.distinct(names[0]).values if len(names) == 1 else []
    units = {cell.lower().removesuffix(".").removesuffix("s") for cell in cells}
    unit = units.pop() if len(units) == 1 else None
    return unit if unit in (*DAYS, MODEL_TIME) else None


def is_plain_range(table: Table, names: list[str], dates: str | None) -> bool:
    """Whether these columns are a start and an end in plain time."""
    if list(map(side_of, names)) != ["start", "end"]:
        return False
    if not all(mostly(is_number, example_cells(table, name)) for name in names):
        return False
    # With a unit, even 1900 is no year.
    if dates is None and stated_unit(table) and not any(map(time_unit_of, names)):
        return True
    return not any(holds_dates(table, name, dates) for name in names)


def names_halves(name: str) -> bool:
    return bool(words(name) & HALF_WORDS) and words(name) <= HALF_WORDS | {"of", "month", "year", "no", "number"}


def _may_be_plain(table: Table, name: str, dates: str | None) -> bool:
    return time_unit_of(name) != "date" or dates == "plain" or bool(parse_plain_interval(table.cell(0, name)))


# Times on a calendar


def _time_column(table: Table, name: str, reading: CaseFileSettings, alone: bool) -> TimeColumn:
    # Without their times of day, a line list's million moments are a few thousand dates.
    encoded = table.array(name).dictionary_encode()
    cells, codes = Distinct.of(pc.replace_substring_regex(encoded.dictionary, CLOCK_TIME.pattern, ""))
    if are_split_years(name, cells, reading.weeks):
        raise InputError(
            f"{table.place(0, name)}: {table.cell(0, name)!r} may be a year that runs into the next. Give columns for "
            "its start and end or, if it is a month or a week, name the column so."
        )
    coding = detect_coding(name, cells, reading, table.epoch) or AS_WRITTEN
    if alone:
        coding = widen_months(name, cells, coding, reading.date_marks)
    return TimeColumn([name], list(map(coding.rewrite, cells)), codes[np.asarray(encoded.indices)], coding)


def _join_year_and_parts(table: Table, names: list[str]) -> TimeColumn:
    """Join the column of years with that of quarters, months or weeks, or with those of months and days."""
    units = list(map(time_unit_of, names))
    forms = {"day": "{year}-{month}-{day}", "week": "{year}-W{week}", "month": "{year}-{month}"}
    form = next((form for unit, form in forms.items() if unit in units), "{year}-Q{quarter}")
    years, diagnostics = _full_years(table, names[units.index("year")])

    def rewrite(joined: str) -> str:
        cells = dict(zip(units, joined.split("\n"), strict=True))
        parts = {str(unit): _parse_ordinal(cell) or 0 for unit, cell in cells.items()}
        parts["year"] = years.get(cells["year"], parts["year"])
        return form.format_map(dict.fromkeys(("quarter", "month"), 0) | parts)

    separator = pa.scalar("\n", pa.large_string())
    cells, codes = Distinct.of(pc.binary_join_element_wise(*map(table.array, names), separator))
    coding = Coding(AS_WRITTEN.rewrite, diagnostics, bare_weeks="week" in units)
    return TimeColumn(names, list(map(rewrite, cells)), codes, coding)


def _full_years(table: Table, name: str) -> tuple[dict[str, int], list[Diagnostic]]:
    """The year that each cell of two digits stands for, and a warning that says so."""
    if not has_short_years(table, name):
        return {}, []
    found = filter(None, map(SHORT_YEAR.fullmatch, table.distinct(name).values))
    years = {each[0]: full_year(each[1].zfill(2)) for each in found}
    # 48 to 52 are five years in a row, and not the two ends of a century.
    earlier = {cell: 1900 + year % 100 for cell, year in years.items()}
    years = min(years, earlier, key=lambda each: max(each.values()) - min(each.values()))
    cell, year = next(iter(years.items()))
    return years, [century_assumed(name, cell, year)]


def _check_weeks_of_year(table: Table, week: str, names: list[str], starts: np.ndarray) -> None:
    """Refuse weeks that are numbered within the month that another of these columns gives."""
    month = next((name for name in names if time_unit_of(name) == "month"), None)
    if month is None or any((_parse_ordinal(cell) or 0) > 6 for cell in table.distinct(week).values):
        return
    cells, codes = table.distinct(month)
    months = np.array([_parse_ordinal(cell) or 0 for cell in cells])[codes]
    # A week may lie in two months, and calendars of weeks differ by up to 6 days.
    near = [months_of(starts + days) % 12 + 1 == months for days in (-6, 12)]
    if (apart := (months >= 1) & (months <= 12) & ~near[0] & ~near[1]).any():
        row = int(apart.argmax())
        raise InputError(
            f"{table.place(row, week)}: week {table.cell(row, week)} of the year is not in month "
            f"{table.cell(row, month)}. For weeks of a month, give their dates. For weeks of the year, name only "
            "the columns of years and weeks with --time."
        )


def _infer_day_first(table: Table, columns: list[TimeColumn], dates: str | None) -> bool | None:
    """Whether days come before months: as --dates says, or as some date shows. None if no date depends on it."""
    if dates in ("day-first", "month-first"):
        return dates == "day-first"
    ambiguous = None
    for column in columns:
        for place, text in enumerate(column.texts):
            if not DAY_OR_MONTH_FIRST.match(text):
                continue
            day_first, month_first = parse_span(text, True), parse_span(text, False)
            if bool(day_first) != bool(month_first):
                return bool(day_first)
            if day_first != month_first and not ambiguous:
                ambiguous = f"{table.place(column.first_row(place), column.names[0])}: {text!r}"
    if ambiguous:
        raise InputError(f"{ambiguous} may start with its day or its month. Add --dates day-first or month-first.")
    return None


def _infer_week_start(column: TimeColumn, reading: CaseFileSettings) -> tuple[int | None, list[Diagnostic]]:
    """The first weekday of numbered weeks: as told, as named, as a week 53 shows, or else with a warning."""
    weeks = [text for text in column.texts if "w" in text or "W" in text]
    weeks = [text for text in weeks if parse_span(text, None, MONDAY) != parse_span(text, None, SUNDAY)]
    if not weeks:
        return None, []
    for stated in (stated_week_start(reading), *map(week_start_of, reversed(column.names))):
        if stated is not None:
            return stated, []
    epidemiological = any(word.startswith("epi") for name in column.names for word in words(name))
    if not (column.coding.bare_weeks or epidemiological or re.search("(?i)we*k", weeks[0])):
        return MONDAY, []  # 2021-W09 is ISO's own notation
    # `epiweek` is the MMWR week in lubridate and at the CDC. Much of the world starts its `epi_week` on Monday.
    likelier, other = (SUNDAY, MONDAY) if "epiweek" in column.names[-1].lower() else (MONDAY, SUNDAY)
    possible = [day for day in (likelier, other) if all(parse_span(text, None, day) for text in weeks)]
    if possible == [likelier]:
        return likelier, []
    by_week_53 = possible == [other]
    week_start = other if by_week_53 else likelier
    return week_start, [week_calendar_assumed(column.names[-1], week_start, by_week_53)]


def _parse_days(
    table: Table, column: TimeColumn, day_first: bool | None, week_start: int, reading: CaseFileSettings
) -> tuple[np.ndarray, np.ndarray]:
    """Each row's first day, and the day after its last. They are equal for an impossible date that is not asked for."""
    starts, ends = [], []
    for place, text in enumerate(column.texts):
        alike = day_first is None and DAY_OR_MONTH_FIRST.match(text)  # as 01/01/2021 is, in either order
        span = parse_span(text, True if alike else day_first, week_start)
        starts.append(span.first.toordinal() if span else 0)
        ends.append(span.last.toordinal() + 1 if span else 0)
        if not span and not _is_in_other_year(text, reading):
            raise _invalid_time_error(table, column, place, week_start)
    if not any(ends):
        raise _invalid_time_error(table, column, 0, week_start)
    return np.array(starts)[column.codes] - EPOCH.toordinal(), np.array(ends)[column.codes] - EPOCH.toordinal()


def _is_in_other_year(text: str, reading: CaseFileSettings) -> bool:
    """Whether the text names only years before that of --from, or only years after that of --to."""
    years, first, last = (YEAR.findall(str(each)) for each in (text, reading.from_, reading.to))
    return bool(years and ((first and max(years) < min(first)) or (last and min(years) > max(last))))


def _invalid_time_error(table: Table, column: TimeColumn, place: int, week_start: int) -> InputError:
    row, text = column.first_row(place), column.texts[place]
    cell = f"{table.place(row, column.names[-1])}: {' '.join(table.cell(row, name) for name in column.names)!r}"
    other = MONDAY if week_start == SUNDAY else SUNDAY
    if parse_span(text, None, other):
        return InputError(
            f"{cell} is none of the {CALENDARS[week_start][0]}. Correct it or, for "
            f"{', add --weeks '.join(CALENDARS[other])}."
        )
    code = YEAR_AND_NUMBER.fullmatch(text)
    if code and 12 < int(code["number"]) <= 53 and len(column.names) == 1 and time_unit_of(column.names[0]) != "month":
        return InputError(f"{cell} is no month. Correct it or, if the times are weeks, add --weeks iso or mmwr.")
    return InputError(
        f"{cell} is no year, month, week or date{' in the order of day and month in use' if is_time(text) else ''}. "
        "Write it like 2021-03-31, 2021-03 or 2021-W09, say with --dates how it is written, or choose another column "
        "with --time."
    )


def _exclusive_ends(table: Table, name: str, starts: np.ndarray, ends: np.ndarray) -> np.ndarray:
    # Where each period ends on the day that the next one starts, that day is the next one's.
    """The day after each period's last, from `ends`, the day after each date in the column of ends."""
    shared = np.isin(ends - 1, starts) & (ends - 1 > starts)
    ends = ends - (shared.sum() > np.isin(ends, starts).sum() and (ends - 1 > starts).all())
    if (ends <= starts).any():
        raise InputError(f"{table.place(int((ends <= starts).argmax()), name)}: it ends before it starts.")
    return ends


# Plain times


def _read_plain_times(table: Table, name: str, reading: CaseFileSettings) -> Times:
    """Read one column of plain times, or of pandas' intervals, in the unit that its name gives."""
    cells, codes = table.distinct(name)
    if all(map(parse_plain_interval, cells)):
        starts, ends = np.array(list(map(parse_plain_interval, cells)))[codes].T
        starts = np.maximum(starts, 0)  # pandas.cut lowers the first edge a little, to hold it
    else:
        ordinals = list(map(_parse_ordinal, cells))
        starts = ends = (
            read_numbers(table, name, reading.decimal) if None in ordinals else np.array(ordinals, float)[codes]
        )
    _check_plain(table, name, starts, ends)
    cycle = {"week": 52, "month": 12}.get(time_unit_of(name) or "", 0)
    falls = np.flatnonzero(np.diff(ends) < 0)
    if cycle and len(falls) == 1 and len(set(ends)) == len(ends) > 2 and ends[falls[0]] >= cycle > ends[0] - 2:
        row = int(falls[0]) + 1
        if ends[row] == 1 and ends[-1] < ends[0] - 1:
            raise InputError(f"{table.place(row, name)}: the times start again at 1. Add a column of years.")
    unit = time_unit_of(name) if time_unit_of(name) in DAYS and not names_halves(name) else None
    diagnostics = plain_time_diagnostics(name, cells)
    if not diagnostics and unit is None and starts is ends:
        # A column such as `biweek` or `period` counts something, which need not be the model's unit.
        names_time = words(name) & {"t", "time", "times"} and not has_unknown_unit(name)
        diagnostics = [] if names_time or words(name) <= {"column", "index"} else [times_without_unit(name)]
    elif not diagnostics and has_short_years(table, name) and ends.min() >= 10 and 1 in np.diff(np.unique(ends)):
        # Years in a row that start at 21 are more likely a calendar's than a model's.
        diagnostics = [times_resemble_short_years(name, ends[0])]
    return Times("plain", starts, ends, diagnostics if reading.dates != "plain" else [], unit)


def _check_plain(table: Table, name: str, starts: np.ndarray, ends: np.ndarray) -> None:
    if (wrong := np.flatnonzero(~(ends >= starts) | (ends < 0) | (ends > 1e15))).size:
        row = int(wrong[0])
        raise InputError(f"{table.place(row, name)}: the time is {table.cell(row, name)}. Count time from 0 up.")


def _read_plain_range(table: Table, names: list[str], reading: CaseFileSettings) -> Times:
    """Periods from a column of starts and one of ends, in the unit that their names or a column `unit` give."""
    starts, ends = (read_numbers(table, name, reading.decimal) for name in names)
    _check_plain(table, names[0], starts, starts)
    _check_plain(table, names[1], ends, ends)
    # Days 1 to 7 and 8 to 14 would each lose one.
    inclusive = np.isin(starts - 1, ends) & (not np.isin(starts, ends).any())
    if (wrong := inclusive | ((ends <= starts) & (starts > 0))).any():
        row = int(wrong.argmax())
        raise InputError(
            f"{table.place(row, names[0])}: the period runs from {starts[row]:g} to {ends[row]:g}. Plain times are "
            "moments, so start each period where the one before ends, as in 0 to 7 and 7 to 14."
        )
    units = {time_unit_of(name) for name in names} - {None} or {stated_unit(table)}
    if len(units) > 1:
        raise InputError(f"{table.path}: the columns {listing(names)} have different units. Give both in one.")
    unit = units.pop()
    diagnostics = [ranges_without_unit(names)] if unit is None and reading.dates != "plain" else []
    return Times("plain", starts, ends, diagnostics, unit if unit in DAYS else None)


def to_model_time(
    times: np.ndarray, path: Path, column: str, calendar: Calendar, stated: str | None = None
) -> tuple[np.ndarray, list[Diagnostic]]:
    """The times in the model's unit, and a warning if the column names a unit that could not be converted.

    As in case files, week 4 is 28 days after time 0, and a model that states no unit is taken to count days.
    `stated` is a unit that the table gives in some other way.
    """
    unit = stated or (None if names_halves(column) else time_unit_of(column)) or ""
    if unit not in DAYS:
        names_other_unit = words(column) & OTHER_UNITS or names_halves(column) or has_unknown_unit(column)
        return times, [unknown_time_unit(path, column)] if names_other_unit else []
    if unit == (calendar.unit or "day"):
        return times, []
    if calendar.unit not in DAYS:
        return times, [times_not_converted(path, column, unit, calendar.model, calendar.unit)]
    return times * DAYS[unit] / DAYS[calendar.unit], []
