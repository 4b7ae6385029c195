"""Times as people write them, and the calendar that turns dates into model time."""

import calendar
import datetime
import re
from typing import Any, NamedTuple

from jaxpolio.core.errors import InputError, number

DAYS = {"day": 1.0, "week": 7.0, "month": 365.25 / 12, "year": 365.25}
ONE_DAY = datetime.timedelta(1)
MONTH_NAMES = (
    "january janvier janv,february février févr,march mars,april avril,may mai,june juin,july juillet juil,"
    "august août,september sept septembre,october octobre,november novembre,december décembre déc"
)
MONTHS = {name: i + 1 for i, names in enumerate(MONTH_NAMES.split(",")) for name in (*names.split(), names[:3])}
CLOCK_TIME = re.compile(r"(,? |t)\d{1,2}:\d\d(:\d\d([.,]\d+)?)? ?([ap]m)? ?(z|utc|gmt|[+-]\d\d(:?\d\d)?)?$")
WEEKDAY = re.compile(r"^(mon|tue|wed|thu|fri|sat|sun)[a-z]*\.?,? ")


class Span(NamedTuple):
    """The days from `first` to `last`, inclusive."""

    first: datetime.date
    last: datetime.date


def month_span(year: int, month: int, months: int = 1) -> Span:
    end = month + months - 1
    return Span(datetime.date(year, month, 1), datetime.date(year, end, calendar.monthrange(year, end)[1]))


def week_span(year: int, week: int) -> Span:
    return Span(datetime.date.fromisocalendar(year, week, 1), datetime.date.fromisocalendar(year, week, 7))


def _full_year(text: str) -> int:
    if len(text) not in (2, 4):
        raise ValueError(text)
    year = int(text)
    return year if len(text) == 4 else year + (2000 if year < 50 else 1900)


def parse_span(text: str, day_first: bool | None = None) -> Span | None:
    """A year, quarter, month, ISO week or date. Without `day_first`, 01/02/2021 is none of them."""
    text = WEEKDAY.sub("", CLOCK_TIME.sub("", text.strip().lower()))
    text = re.sub(r"(?<=\d)(st|nd|rd|th)\b", "", text)
    if not re.fullmatch(r"\w[\w\s,./-]{3,30}", text):
        return None
    parts = [part for part in re.findall(r"\d+|[^\W\d_]+", text) if part not in ("m", "年", "月", "日")]
    words, numbers = [part for part in parts if not part.isdigit()], [part for part in parts if part.isdigit()]
    try:
        if not words:
            return _numeric(numbers, day_first, "." in text)
        if len(words) == 1 and words[0] in MONTHS:
            return _named(MONTHS[words[0]], numbers)
        if len(words) == 1 and len(numbers) == 2 and words[0] in ("w", "wk", "week", "q"):
            place, year = map(int, sorted(numbers, key=len))
            return (
                None
                if year < 1000
                else month_span(year, 3 * place - 2, 3)
                if words == ["q"]
                else week_span(year, place)
            )
    except (ValueError, OverflowError):
        pass
    return None


def _day(year: int, month: int, day: int) -> Span:
    return Span(datetime.date(year, month, day), datetime.date(year, month, day))


def _numeric(numbers: list[str], day_first: bool | None, dotted: bool) -> Span | None:
    sizes, values = [len(part) for part in numbers], [int(part) for part in numbers]
    if sizes in ([4], [6], [8]) and 1800 <= int(numbers[0][:4]) <= 2200:
        year, month, day = int(numbers[0][:4]), numbers[0][4:6], numbers[0][6:]
        return _day(year, int(month), int(day)) if day else month_span(year, int(month or 1), 1 if month else 12)
    if len(sizes) == 2 and 4 in sizes and min(sizes) <= 2 and max(values) >= 1800 and not (dotted and sizes[0] == 4):
        return month_span(max(values), min(values))
    if len(sizes) == 3 and sizes[0] == 4:
        return _day(*values)
    if len(sizes) == 3 and day_first is not None and max(sizes[:2]) <= 2:
        return _day(_full_year(numbers[2]), *(values[1::-1] if day_first else values[:2]))
    return None


def _named(month: int, numbers: list[str]) -> Span | None:
    if len(numbers) == 1:
        return month_span(_full_year(numbers[0]), month)
    if len(numbers) == 2:
        day, year = numbers[::-1] if len(numbers[0]) == 4 else numbers
        return _day(_full_year(year), month, int(day))
    return None


def is_time(text: str) -> bool:
    return any(parse_span(text, order) for order in (True, False))


def parse_date(name: str, value: Any) -> datetime.date:
    if span := parse_span(str(value)):
        return span.first
    raise InputError(f"{name} is {str(value)!r}. Give a date such as 2021-03-01.")


def days_in(unit: str, model: str) -> float:
    if unit not in DAYS:
        raise InputError(
            f"Dates need a time unit, and that of {model} is {unit or 'not stated'}. "
            f"Give one with --time-unit or the model's time_unit: {', '.join(DAYS)}."
        )
    return DAYS[unit]


class Calendar(NamedTuple):
    """Model time 0 is the morning of `start`. A plain number is always model time."""

    start: datetime.date | None
    unit: str
    model: str

    def time(self, name: str, value: Any) -> float:
        try:
            return number(name, value)
        except InputError:
            if not is_time(str(value)):
                raise InputError(f"{name} is {value!r}. Give a number, or a date such as 2021-03-01.") from None
        if self.start is None:
            raise InputError(f"{name} is the date {value}, but time 0 has no date. Give one with --start.")
        return (parse_date(name, value) - self.start).days / days_in(self.unit, self.model)
