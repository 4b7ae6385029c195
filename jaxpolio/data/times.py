"""Which columns tell the time, and what they say."""

import datetime
import re
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from jaxpolio.core.errors import InputError, listing
from jaxpolio.data.columns import COUNT_WORDS, mostly, sample, words
from jaxpolio.data.dates import MONTHS, Span, is_time, month_span, parse_span, week_span
from jaxpolio.data.numbers import is_number, read_numbers
from jaxpolio.data.periods import day_number
from jaxpolio.data.tables import Table

UNITS = {
    "date": {"date", "dates", "datum", "fecha", "onset", "timestamp"},
    "day": {"day", "days", "jour", "dia", "tag"},
    "week": {"week", "weeks", "wk", "epiweek", "isoweek", "yearweek", "semaine", "semana", "woche"},
    "month": {"month", "months", "yearmonth", "mois", "mes", "monat"},
    "quarter": {"quarter"},
    "year": {"year", "years", "yr", "epiyear", "isoyear", "annee", "ano", "jahr"},
    "time": {"time", "times", "t", "period"},
}
STARTS = {"start", "starting", "begin", "beginning", "commencing", "from"}
ENDS = {"end", "ending", "ended", "to", "until"}
SPREADSHEET_EPOCH = datetime.date(1899, 12, 30)


class Times(NamedTuple):
    """A time for each row: a span of days since 1970, one date that starts or ends a period, or plain model time."""

    kind: str  # span, start, end or plain
    starts: np.ndarray
    ends: np.ndarray
    unit: str | None = "day"


def unit_of(name: str) -> str | None:
    """What a column's name says of it. Cases a week are no weeks, and nor is an age in months."""
    if words(name) & (COUNT_WORDS | {"age", "per", "olds", "rate"}):
        return None
    return next((unit for unit, names in UNITS.items() if words(name) & names), None)


def _is_serial(name: str, cell: str) -> bool:
    """A spreadsheet's day number, from 1927 on, under a name that no plain time of that size would have."""
    dated = unit_of(name) in ("date", "week", "month") or words(name) & (STARTS | ENDS)
    return bool(dated and re.fullmatch(r"[1-6]\d{4}(\.0+)?", cell))


def _span(name: str, cell: str, day_first: bool | None) -> Span | None:
    if _is_serial(name, cell):
        return parse_span(str(SPREADSHEET_EPOCH + datetime.timedelta(float(cell))))
    cell = re.sub(r"^(\d{4}|\d{6}|\d{8})\.0$", r"\1", cell)
    # 2021-05 is a week where the name says so.
    if unit_of(name) == "week" and (pair := re.fullmatch(r"(\d{4})(?:[-/_ ](\d\d?)|\.?(\d\d))", cell)):
        return parse_span(f"{pair[1]}-W{pair[2] or pair[3]}")
    if unit_of(name) == "week" and re.fullmatch(r"\d\d?[-/ ]\d{4}", cell):
        return parse_span(f"W{cell}")
    if unit_of(name) in ("month", "date") and re.fullmatch(r"\d{4}\.\d\d", cell):
        cell = cell.replace(".", "-")
    if pair := re.fullmatch(r"(\d{4}-\d\d-\d\d)(?:/| to | [-–] )(\d{4}-\d\d-\d\d)", cell):
        first, last = parse_span(pair[1]), parse_span(pair[2])
        return Span(first.first, last.last) if first and last and first <= last else None
    return None if is_number(cell) and not cell.isdecimal() else parse_span(cell, day_first)


def _is_dated(table: Table, name: str) -> bool:
    unit, cells = unit_of(name), sample(table, name)
    if mostly(is_number, cells) and not mostly(lambda cell: _is_serial(name, cell) or len(cell) == 8, cells):
        # A bare 2021 is a year only under a name that allows it, and among its like.
        short = [cell for cell in cells if len(cell) < 6]
        if unit in (None, "day") or name == "t" or (unit != "year" and short and not _are_years(short)):
            return False
    elif unit is None and mostly(is_number, cells) and not words(name) & (STARTS | ENDS):
        return False
    return mostly(lambda cell: _span(name, cell, True) or _span(name, cell, False), cells)


def is_clock(table: Table, name: str) -> bool:
    """Whether a column tells the time, as epi_week does and infections_this_week does not."""
    vocabulary = {"epi", "iso", "mmwr", "calendar", "number", "no", "of"}.union(STARTS, ENDS, *UNITS.values())
    return bool(unit_of(name)) and (words(name) <= vocabulary - {"onset"} or _is_dated(table, name))


def _is_numbered(table: Table, name: str) -> bool:
    cells = sample(table, name)
    return mostly(lambda cell: is_number(cell) or _ordinal(cell), cells) and not _is_dated(table, name)


def _ordinal(cell: str) -> int | None:
    """5, W05, week 5 or May."""
    numbered = re.fullmatch(r"(?:[wmq]|wk|week|day|month)? ?(\d+)(\.0)?", cell.lower())
    return int(numbered[1]) if numbered else MONTHS.get(cell.lower().rstrip("."))


def _with_parts(table: Table, year: str, free: list[str]) -> list[str]:
    """The year's column, and those that divide it."""
    parts = {unit_of(name): name for name in reversed(free) if unit_of(name) and _is_numbered(table, name)}
    for units in (("month", "day"), ("week",), ("month",), ("quarter",)):
        if all(unit in parts for unit in units):
            return [year, *(parts[unit] for unit in units)]
    return [year]


def find_time(table: Table, time: str | None, taken: set[str]) -> list[str]:
    """The columns that tell the time: one, a start and an end, or a year and its parts."""
    free = [name for name in table.columns if name not in taken]
    dated = [name for name in free if _is_dated(table, name)]
    years = [name for name in dated if unit_of(name) == "year" and mostly(is_number, sample(table, name))]
    if time is not None:
        parts = [time] if time in table.columns else time.split(",")
        names = [table.columns[table.index(part)] for part in parts]
        together = _with_parts(table, years[0], names) if len(years) == 1 else []
        return together if len(together) > 1 and set(names) <= set(together) else names
    finer = [name for name in dated if name not in years]
    pair = [[name for name in finer if words(name) & side] for side in (STARTS, ENDS)]
    if len(pair[0]) == len(pair[1]) == 1 and pair[0] != pair[1]:
        return pair[0] + pair[1]
    if not finer and len(years) == 1:
        return _with_parts(table, years[0], free)
    found = finer or years or [name for name in free if unit_of(name) and _is_numbered(table, name)]
    found = found or [name for name in free[:1] if _are_years(sample(table, name))]
    found = found or [name for name in free if unit_of(name) and sample(table, name)]
    if len({tuple(table.cells(name)) for name in found}) == 1:
        return found[:1]
    problem = f"has times in the columns {listing(found)}" if found else f"has no clear times among {listing(free)}"
    raise InputError(f"{table.path} {problem}. Choose one with --time.")


def _are_years(cells: list[str]) -> bool:
    return bool(cells) and all(re.fullmatch(r"(18|19|20)\d\d", cell) for cell in cells)


def _day_first(table: Table, names: list[str], dates: str | None) -> bool:
    """The order of day and month: as told, or as some date shows it."""
    if dates is not None:
        return dates == "day-first"
    doubtful = None
    for name in names:
        cells = table.cells(name)
        for cell in dict.fromkeys(cells):
            day_first, month_first = _span(name, cell, True), _span(name, cell, False)
            if bool(day_first) != bool(month_first):
                return bool(day_first)
            if day_first != month_first and not doubtful:
                doubtful = f"{table.place(cells.index(cell), name)}: {cell!r}"
    if doubtful:
        raise InputError(f"{doubtful} may start with its day or its month. Add --dates day-first or month-first.")
    return True


def _days(table: Table, names: list[str], parse: Callable[..., Span | None]) -> tuple[np.ndarray, np.ndarray]:
    """Each row's first day, and the day after its last."""
    keys, days = list(zip(*map(table.cells, names), strict=True)), {}
    for key in dict.fromkeys(keys):
        if not (span := parse(*key)):
            raise InputError(
                f"{table.place(keys.index(key), names[-1])}: {' '.join(key)!r} is no year, month, ISO week or date"
                f"{' in the order of day and month in use' if is_time(key[-1]) else ''}. Write it like 2021-03-31, "
                "2021-03 or 2021-W09, or choose another column with --time."
            )
        days[key] = day_number(span.first), day_number(span.last) + 1
    starts, ends = np.array([days[key] for key in keys]).T
    return starts, ends


def _composed(units: list[str | None], cells: tuple[str, ...]) -> Span | None:
    parts = {unit: _ordinal(cell) or 0 for unit, cell in zip(units, cells, strict=True)}
    try:
        if "day" in parts:
            return parse_span(f"{parts['year']}-{parts['month']}-{parts['day']}")
        if "week" in parts:
            return week_span(parts["year"], parts["week"])
        if "month" in parts:
            return month_span(parts["year"], parts["month"])
        return month_span(parts["year"], 3 * parts["quarter"] - 2, 3)
    except (KeyError, ValueError, OverflowError):
        return None


def _plain(table: Table, name: str, decimal: str | None) -> Times:
    ordinals = [_ordinal(cell) for cell in table.cells(name)]
    ends = read_numbers(table, name, decimal) if None in ordinals else np.array(ordinals, float)
    if (wrong := np.flatnonzero(~(ends >= 0) | (ends > 1e15))).size:
        row = int(wrong[0])
        raise InputError(f"{table.place(row, name)}: the time is {table.cells(name)[row]}. Count time from 0 up.")
    cycle = {"week": 52, "month": 12}.get(unit_of(name) or "", 0)
    falls = np.flatnonzero(np.diff(ends) < 0)
    if cycle and len(falls) == 1 and len(set(ends)) == len(ends) > 2 and ends[falls[0]] >= cycle > ends[0] - 2:
        row = int(falls[0]) + 1
        if ends[row] == 1 and ends[-1] < ends[0] - 1:
            raise InputError(f"{table.place(row, name)}: the times start again at 1. Add a column of years.")
    return Times("plain", ends, ends, unit if (unit := unit_of(name)) in ("day", "week", "month", "year") else None)


def read_times(table: Table, names: list[str], dates: str | None, decimal: str | None) -> Times:
    units, name = list(map(unit_of, names)), names[0]
    if len(names) > 1 and "year" in units and not all(_is_dated(table, each) for each in names):
        return Times("span", *_days(table, names, lambda *cells: _composed(units, cells)))
    years = units == [None] and _are_years(table.cells(name))
    if len(names) == 1 and units != ["date"] and not years and _is_numbered(table, name):
        return _plain(table, name, decimal)
    day_first = _day_first(table, names, dates)
    starts, ends = _days(table, names[:1], lambda cell: _span(name, cell, day_first))
    if len(names) > 1:
        ends = _days(table, names[-1:], lambda cell: _span(names[-1], cell, day_first))[1]
        # Where each period ends on the day that the next one starts, that day is the next one's.
        shared = np.isin(ends - 1, starts) & (ends - 1 > starts)
        ends = ends - (shared.sum() > np.isin(ends, starts).sum() and (ends - 1 > starts).all())
        if (ends <= starts).any():
            raise InputError(f"{table.place(int((ends <= starts).argmax()), names[-1])}: it ends before it starts.")
    elif (ends - starts == 1).all():
        return Times("end" if words(name) & ENDS else "start", starts, ends)
    # Jan-22 is a month of 2022 in a spreadsheet, and a day in a diary.
    short = re.fullmatch(r"\d\d\W*[^\W\d]+\.?|[^\W\d]+\W*\d\d", table.cells(name)[0])
    if short and np.ptp(starts) > 62 * len(set(starts)):
        raise InputError(f"{table.place(0, name)}: {short[0]!r} may be a day or a month. Write the year in full.")
    return Times("span", starts, ends)
