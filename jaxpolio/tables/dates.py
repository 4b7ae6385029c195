"""Dates and periods as people write them, and their conversion to and from model time.

`parse_span` reads a text as a span of days. `Calendar` turns a date into model time, and `Timeline` turns model time
into a date or a phrase. Nothing heavy is imported here.
"""

import datetime
import re
from typing import NamedTuple

from jaxpolio.support.errors import InputError, number

DAYS = {"day": 1.0, "week": 7.0, "month": 365.25 / 12, "year": 365.25}
ONE_DAY = datetime.timedelta(1)
MONTH_NAMES = (
    "january janvier janv,february février févr,march mars,april avril,may mai,june juin,july juillet juil,"
    "august août,september sept septembre,october octobre,november novembre,december décembre déc"
)
MONTHS = {name: i + 1 for i, names in enumerate(MONTH_NAMES.split(",")) for name in (*names.split(), names[:3])}
MONDAY, SUNDAY = 0, 6
WEEKDAYS = ("mon", "tue", "wed", "thu", "fri", "sat", "sun")
EPOCH, EXCEL_EPOCH = datetime.date(1970, 1, 1), datetime.date(1899, 12, 30)

CLOCK_TIME = re.compile(
    r"(?i)(,? |t)\d{1,2}:\d\d(:\d\d([.,]\d+)?)? ?([ap]m)? ?(z|utc|[a-z]{2,3}t)? ?([+-]\d\d(:?\d\d)?)?$"
)
WEEKDAY = re.compile(rf"^({'|'.join(WEEKDAYS)})[a-z]*\.?,? ")
ORDINAL = re.compile(r"(?<=\d)(st|nd|rd|th)\b")
THREE_NUMBERS = re.compile(r"(\d{1,4})[-/.](\d\d?)[-/.](\d{1,4})")
INTERVAL = re.compile(r"([(\[])([^,]+), ?([^,]+)([)\]])")
RANGE = re.compile(
    r"(?:(?:bi-?)?w(?:eek)? ?\d\d?[ :-]+)?(\d{4}-\d\d-\d\d[^/]*?)(?:/| to | [-–] )(\d{4}-\d\d-\d\d.*)"
    r"|([^\W\d]{3,}(?: \d{4})?)(?: to | ?[-–] ?)([^\W\d]{3,} \d{4})"
)
NUMERIC_DATE = r"\d\d?[/.-]\d\d?[/.-]\d{4}"
DASH = r"(?: to | ?[-–] ?)"
# Each form of a range of days, with its first and its last day written out.
DAY_RANGES = {
    re.compile(rf"(\d\d?){DASH}(\d\d?) ([^\W\d]+\.?,? \d{{4}})"): (r"\1 \3", r"\2 \3"),
    re.compile(rf"([^\W\d]+\.?) (\d\d?){DASH}(\d\d?),? (\d{{4}})"): (r"\2 \1 \4", r"\3 \1 \4"),
    re.compile(rf"(\d\d? [^\W\d]+){DASH}(\d\d? [^\W\d]+) (\d{{4}})"): (r"\1 \3", r"\2 \3"),
    re.compile(rf"(\d\d? [^\W\d]+ \d{{4}}){DASH}(\d\d? [^\W\d]+ \d{{4}})"): (r"\1", r"\2"),
    re.compile(rf"({NUMERIC_DATE}){DASH}({NUMERIC_DATE})"): (r"\1", r"\2"),
    re.compile(r"(\d{4}-\d\d-)(\d\d)/(\d\d)"): (r"\1\2", r"\1\3"),
}
HALF_MONTH_FORMS = (
    re.compile(r"(?P<month>.+?)[-_ ]?h(?P<half>[12])"),
    re.compile(r"h(?P<half>[12]) (?P<month>.+)"),
    re.compile(r"(?P<half>[12]|first|second) half(?: of)? (?P<month>.+)"),
    re.compile(r"(?P<month>.+?),? \(?(?P<half>[12]|first|second) half\)?"),
)
FIRST_HALF = 15  # days of a month
PARTS_OF_YEAR = {"q": 3, "s": 6, "h": 6}  # in months


class Span(NamedTuple):
    """The days from `first` to `last`, inclusive."""

    first: datetime.date
    last: datetime.date


def day_number(date: datetime.date) -> int:
    """The number of days since 1 January 1970."""
    return (date - EPOCH).days


def day_date(number: float) -> datetime.date:
    """The inverse of `day_number`."""
    return EPOCH + datetime.timedelta(int(number))


def month_span(year: int, month: int, months: int = 1) -> Span:
    years, next_month = divmod(month - 1 + months, 12)
    return Span(datetime.date(year, month, 1), datetime.date(year + years, next_month + 1, 1) - ONE_DAY)


def week_span(year: int, week: int, week_start: int = MONDAY) -> Span:
    """The days of a numbered week, or ValueError if the year has no such week.

    Week 1 is the one that holds 4 January, in ISO 8601, in the MMWR's calendar and in all of DHIS2's.
    """
    fourth = datetime.date(year, 1, 4)
    first = fourth + datetime.timedelta(7 * (week - 1) - (fourth.weekday() - week_start) % 7)
    if (first + 3 * ONE_DAY).year != year:
        raise ValueError(f"{year} has no week {week}")
    return Span(first, first + 6 * ONE_DAY)


def full_year(text: str) -> int:
    """Read a year of four digits, or of two digits as one from 1950 to 2049."""
    if len(text) not in (2, 4):
        raise ValueError(text)
    year = int(text)
    return year if len(text) == 4 else year + (2000 if year < 50 else 1900)


def parse_span(text: str, day_first: bool | None = None, week_start: int = MONDAY) -> Span | None:
    """Read a date, a week, a month, a longer part of a year or a range, as its first and last days.

    Returns None for any other text, and for a date such as 01/02/2021 unless `day_first` gives its order. Numbered
    weeks begin on the weekday `week_start`.
    """
    try:
        if numbers := THREE_NUMBERS.fullmatch(text):
            return _date(numbers[1], numbers[2], numbers[3], day_first)
        text = text.strip().lower()
        return (
            _range(text)
            or _single_period(text, day_first, week_start)
            or _day_range(text, day_first)
            or _half_month(text)
        )
    except (ValueError, OverflowError):
        return None


def _range(text: str) -> Span | None:
    """Read a range as pandas writes a week or an interval, or as DHIS2 names its periods."""
    if interval := INTERVAL.fullmatch(text):
        opening, left, right, closing = interval.groups()
        # pandas' edges are moments. A day's cases are stamped with its midnight.
        skipped = opening == "(", closing == ")"
    elif found := RANGE.fullmatch(text):
        left, right = filter(None, found.groups())
        skipped = False, False
    else:
        return None
    last = _single_period(right, None, MONDAY)
    if last and left in MONTHS:
        left += f" {last.first.year - (MONTHS[left] > last.first.month)}"
    first = _single_period(left, None, MONDAY)
    if not first or not last or (interval and first.first != first.last):
        return None
    span = Span(first.first + skipped[0] * ONE_DAY, last.last - skipped[1] * ONE_DAY)
    return span if span.first <= span.last else None


def _day_range(text: str, day_first: bool | None) -> Span | None:
    """Read a range of days, such as 1-15 Jan 2023."""
    text = ORDINAL.sub("", text)
    for pattern, ends in DAY_RANGES.items():
        if found := pattern.fullmatch(text):
            first, last = (_single_period(found.expand(each), day_first, MONDAY) for each in ends)
            return Span(first.first, last.last) if first and last and first.first <= last.last else None
    return None


def _half_month(text: str) -> Span | None:
    """Read half a month, such as 2023-01-H1 or `second half of January 2023`."""
    found = next(filter(None, (form.fullmatch(ORDINAL.sub("", text)) for form in HALF_MONTH_FORMS)), None)
    month = found and _single_period(found["month"], None, MONDAY)
    if not found or not month or month != month_span(month.first.year, month.first.month):
        return None
    middle = month.first.replace(day=FIRST_HALF)
    return Span(month.first, middle) if found["half"] in ("1", "first") else Span(middle + ONE_DAY, month.last)


def _single_period(text: str, day_first: bool | None, week_start: int) -> Span | None:
    """Read one day, week, month, part of a year or year, ignoring any weekday and time of day."""
    text = ORDINAL.sub("", WEEKDAY.sub("", CLOCK_TIME.sub("", text)))
    if not re.fullmatch(r"\w[\w\s,./-]{3,30}", text):
        return None
    numbers = re.findall(r"\d+", text)
    words = [word for word in re.findall(r"[^\W\d_]+", text) if word not in ("m", "年", "月", "日")]
    if not words:
        return _all_numeric(numbers, day_first, "." in text)
    if len(words) > 1:
        return None
    return (
        _with_month_name(MONTHS[words[0]], numbers)
        if words[0] in MONTHS
        else _period_code(words[0], numbers, week_start)
    )


def _period_code(letters: str, numbers: list[str], week_start: int) -> Span | None:
    """Read 2021-W09, 2021 Q1, or one of DHIS2's codes, such as 2021SunW9, 2021BiW5, 202103B and 2021AprilS1."""
    sizes = [len(part) for part in numbers]
    if letters == "b" and sizes == [6]:
        return month_span(int(numbers[0][:4]), 2 * int(numbers[0][4:]) - 1, 2)
    if letters == "w" and sizes == [4, 2, 1]:
        date = datetime.date.fromisocalendar(*map(int, numbers))
        return Span(date, date)
    if len(sizes) != 2 or max(sizes) != 4:
        return None
    place, year = map(int, sorted(numbers, key=len))
    if year < 1000:
        return None
    if letters in ("w", "wk", "week"):
        return week_span(year, place, week_start)
    if letters[:-1] in WEEKDAYS and letters[-1] == "w":
        return week_span(year, place, WEEKDAYS.index(letters[:-1]))
    if letters == "biw":
        # Week 53 has no second week.
        return Span(week_span(year, 2 * place - 1).first, week_span(year, min(2 * place, 53)).last)
    if letters == "aprils":
        return month_span(year, 6 * place - 2, 6)
    months = PARTS_OF_YEAR.get(letters)
    return month_span(year, months * (place - 1) + 1, months) if months else None


def _day(year: int, month: int, day: int) -> Span:
    date = datetime.date(year, month, day)
    return Span(date, date)


def _date(first: str, second: str, third: str, day_first: bool | None) -> Span | None:
    if len(first) == 4:
        return _day(int(first), int(second), int(third))
    if day_first is None or max(len(first), len(second)) > 2:
        return None
    day, month = (first, second) if day_first else (second, first)
    return _day(full_year(third), int(month), int(day))


def _all_numeric(numbers: list[str], day_first: bool | None, dotted: bool) -> Span | None:
    """Read a year, a month or a day that is written in digits alone, such as 2021, 202103 or 03/2021."""
    sizes = [len(part) for part in numbers]
    values = [int(part) for part in numbers]
    if sizes in ([4], [6], [8]) and 1800 <= int(numbers[0][:4]) <= 2200:
        year, month, day = int(numbers[0][:4]), numbers[0][4:6], numbers[0][6:]
        if day:
            return _day(year, int(month), int(day))
        return month_span(year, int(month)) if month else month_span(year, 1, months=12)
    if len(sizes) == 2 and 4 in sizes and min(sizes) <= 2 and max(values) >= 1800 and not (dotted and sizes[0] == 4):
        return month_span(max(values), min(values))
    return _date(numbers[0], numbers[1], numbers[2], day_first) if len(sizes) == 3 else None


def _with_month_name(month: int, numbers: list[str]) -> Span | None:
    if len(numbers) == 1:
        return month_span(full_year(numbers[0]), month)
    if len(numbers) == 2:
        day, year = numbers[::-1] if len(numbers[0]) == 4 else numbers
        return _day(full_year(year), month, int(day))
    return None


def is_time(text: str) -> bool:
    """Whether the text is a date or a period, with the day either before or after the month."""
    return any(parse_span(text, order) for order in (True, False))


def is_week_code(text: str) -> bool:
    """Whether the text is a year and a week that cannot be a month, such as 202313 or 2023-13."""
    return bool(re.fullmatch(r"(19|20)\d\d[-_]?(1[3-9]|[2-4]\d|5[0-3])", text))


def parse_date(name: str, value: object) -> datetime.date:
    """The first day of the period that `value` names. `name` is the option's, for the error."""
    if span := parse_span(str(value)):
        return span.first
    raise InputError(f"{name} is {str(value)!r}. Give a date such as 2021-03-01.")


def days_in(unit: str, model: str) -> float:
    """The length of a time unit in days. `model` is the model's name, for the error."""
    if unit not in DAYS:
        raise InputError(
            f"Dates need a time unit, and that of {model} is {unit or 'not stated'}. "
            f"Give one with --time-unit or the model's time_unit: {', '.join(DAYS)}."
        )
    return DAYS[unit]


class Calendar(NamedTuple):
    """Converts a user's times to model time, in which 0 is the morning of `start`."""

    start: datetime.date | None
    unit: str
    model: str

    def time(self, name: str, value: object) -> float:
        """The model time of a date or a plain number. A number is always model time already."""
        try:
            return number(name, value)
        except InputError:
            if not is_time(str(value)):
                raise InputError(f"{name} is {value!r}. Give a number, or a date such as 2021-03-01.") from None
        if self.start is None:
            raise InputError(f"{name} is the date {value}, but time 0 has no date. Give one with --start.")
        return (parse_date(name, value) - self.start).days / days_in(self.unit, self.model)


class Timeline(NamedTuple):
    """Expresses model time for a reader: as a date where there is a calendar, and otherwise with its unit."""

    start: datetime.date | None  # of time 0
    unit: str  # "" if the model states none

    @property
    def label(self) -> str:
        unit = f"{self.unit}s" if self.unit else "model units"
        return f"Time ({unit} from {self.start})" if self.start else f"Time ({unit})"

    @classmethod
    def of_label(cls, label: str) -> "Timeline":
        """Recover the timeline from its `label`, which is all that a stored result has of its calendar."""
        found = re.fullmatch(r"Time \((.*?)s(?: from (\d{4}-\d\d-\d\d))?\)", label)
        if not found:
            return cls(None, "")
        return cls(datetime.date.fromisoformat(found[2]) if found[2] else None, found[1].removeprefix("model unit"))

    def date(self, time: float) -> datetime.date | None:
        """The date whose morning is nearest to `time`. None if there is no calendar, or the time lies outside it."""
        if not (self.start and self.unit in DAYS):
            return None
        try:
            return self.start + datetime.timedelta(round(time * DAYS[self.unit]))
        except (OverflowError, ValueError):
            return None

    def when(self, time: float) -> str:
        """The date, or without a calendar a phrase such as "day 30"."""
        return str(self.date(time) or f"{self.unit or 'time'} {time:g}")

    def stamp(self, time: float) -> str:
        """The model time and any date, as in "time 30 (2021-01-31)", since a warning's remedy may take either."""
        return f"time {time:g}" + (f" ({date})" if (date := self.date(time)) else "")

    def until(self, end: float) -> str:
        """A phrase such as "before 2021-01-31" or "by day 30"."""
        return f"{'before' if self.date(end) else 'by'} {self.when(end)}"
