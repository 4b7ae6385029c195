"""Which columns tell the time."""

import datetime
import re

from jaxpolio.data.codings import DECIMAL_YEAR, coding_of
from jaxpolio.data.columns import has_short_years, mostly, sample, sampled_rows
from jaxpolio.data.diagnostics import two_week_calendars
from jaxpolio.data.halves import names_halves
from jaxpolio.data.reading import stated_week_start
from jaxpolio.options.groups import Reading
from jaxpolio.support.diagnostics import Diagnostic
from jaxpolio.support.errors import InputError, listing
from jaxpolio.tables.cells import folded
from jaxpolio.tables.dates import DAYS, INTERVAL, MONDAY, MONTHS, SUNDAY, Span, parse_span
from jaxpolio.tables.names import only_tells_time, side_of, unit_of, week_start_of, words
from jaxpolio.tables.numbers import is_number, plain_number
from jaxpolio.tables.table import Table

BOOKKEEPING = {"updated", "lastupdated", "created"}  # as in DHIS2's exports
UNIT_COLUMN, MODEL_TIME = "unit", "time"  # beside plain starts and ends; and its value if they are in the model's unit


def ordinal(cell: str) -> int | None:
    """5, W05, week 5 or May."""
    numbered = re.fullmatch(r"(?:[wmq]|wk|week|day|month)? ?(\d+)(\.0)?", plain_number(cell).lower())
    return int(numbered[1]) if numbered else MONTHS.get(cell.lower().rstrip("."))


def plain_interval(cell: str) -> tuple[float, float] | None:
    """The ends of pandas' (0, 7]."""
    found = INTERVAL.fullmatch(cell)
    if not found or not all(re.fullmatch(r"-?\d+(\.\d+)?", end) for end in found.group(2, 3)):
        return None
    return float(found[2]), float(found[3])


def _any_span(text: str) -> Span | None:
    return parse_span(text, True) or parse_span(text, False, SUNDAY)


def _sampled_spans(table: Table, name: str, dates: str | None, cells: list[str]) -> list[Span | None]:
    """The cells' times, before the order of day and month and the calendar of weeks are settled."""
    own = sample(table, name)
    coding = coding_of(name, own, Reading(dates=dates), table.epoch) if own else None
    return [_any_span(coding.rewrite(cell)) if coding else None for cell in cells]


def holds_dates(table: Table, name: str, dates: str | None) -> bool:
    """Whether a column can be read as times on a calendar."""
    spans = _sampled_spans(table, name, dates, sample(table, name))
    return bool(spans) and 2 * spans.count(None) <= len(spans)


def _is_dated(table: Table, name: str, dates: str | None) -> bool:
    """Numbers are taken for dates only under a name that speaks of time."""
    named = unit_of(name) or side_of(name)
    return bool(named or not mostly(is_number, sample(table, name))) and holds_dates(table, name, dates)


def is_clock(table: Table, name: str, dates: str | None) -> bool:
    """Whether a column tells the time, as epi_week does and infections_this_week does not."""
    return bool(unit_of(name)) and (only_tells_time(name) or _is_dated(table, name, dates))


def is_numbered(table: Table, name: str, dates: str | None) -> bool:
    cells = sample(table, name)
    numbers = mostly(lambda cell: is_number(cell) or ordinal(cell) or plain_interval(cell), cells)
    return numbers and not holds_dates(table, name, dates)


def stated_unit(table: Table) -> str | None:
    """The unit of plain times that a column named `unit` gives, as in the file of `data --out`."""
    names = [name for name in table.columns if re.fullmatch(rf"(time ?)?{UNIT_COLUMN}s?", folded(name))]
    cells = table.distinct(names[0]).values if len(names) == 1 else []
    units = {cell.lower().removesuffix(".").removesuffix("s") for cell in cells}
    unit = units.pop() if len(units) == 1 else None
    return unit if unit in (*DAYS, MODEL_TIME) else None


def is_plain_range(table: Table, names: list[str], dates: str | None) -> bool:
    """Whether these columns are a start and an end in plain time."""
    if list(map(side_of, names)) != ["start", "end"]:
        return False
    if not all(mostly(is_number, sample(table, name)) for name in names):
        return False
    # With a unit, even 1900 is no year.
    if dates is None and stated_unit(table) and not any(map(unit_of, names)):
        return True
    return not any(holds_dates(table, name, dates) for name in names)


def _with_parts(table: Table, year: str, free: list[str], dates: str | None) -> list[str]:
    """The year's column, and those that divide it."""
    parts = {unit_of(name): name for name in reversed(free) if unit_of(name) and is_numbered(table, name, dates)}
    for units in (("month", "day"), ("week",), ("month",), ("quarter",)):
        if all(unit in parts for unit in units):
            return [year, *(parts[unit] for unit in units)]
    return [year]


def _has_decimal_years(table: Table, name: str) -> bool:
    years = [DECIMAL_YEAR.fullmatch(plain_number(cell)) for cell in sample(table, name)]
    return all(years) and any(year and int(year[2] or 0) for year in years)


def _years(table: Table, dated: list[str]) -> list[str]:
    """The columns of whole years."""
    numeric = [name for name in dated if unit_of(name) == "year" and mostly(is_number, sample(table, name))]
    return [name for name in numeric if not _has_decimal_years(table, name)]


def find_time(table: Table, taken: set[str], reading: Reading) -> tuple[list[str], list[Diagnostic]]:
    """The columns that tell the time (one, a start and an end, or a year and its parts), and any warning."""
    free, dates = [name for name in table.columns if name not in taken], reading.dates
    if reading.time is not None:
        parts = [reading.time] if reading.time in table.columns else reading.time.split(",")
        names = list(map(table.spelling, parts))
        halves = [name for name in names if name in taken and names_halves(name)]
        names = [name for name in names if name not in halves] or names
        years = _years(table, [name for name in free if unit_of(name) == "year" and _is_dated(table, name, dates)])
        years = [name for name in names if name in years or has_short_years(table, name)] or years
        together = _with_parts(table, years[0], names, dates) if len(years) == 1 else []
        return [*(together if len(together) > 1 and set(names) <= set(together) else names), *halves], []
    if not {MONDAY, SUNDAY} <= set(map(week_start_of, free)):
        return _found(table, free, dates), []
    # FluNet gives each row's week in both calendars.
    wanted = stated_week_start(reading) or MONDAY
    names = _found(table, [name for name in free if week_start_of(name) in (wanted, None)], dates)
    assumed = reading.weeks is None and any(week_start_of(name) == MONDAY for name in names)
    return names, [two_week_calendars(table.path)] if assumed else []


def _found(table: Table, free: list[str], dates: str | None) -> list[str]:
    dated = [name for name in free if _is_dated(table, name, dates)]
    dated = [name for name in dated if not words(name) & BOOKKEEPING] or dated
    years = _years(table, dated)
    finer = [name for name in dated if name not in years]
    short = [name for name in free if has_short_years(table, name)]
    if not dated and len(short) == 1 and len(parts := _with_parts(table, short[0], free, dates)) > 1:
        return parts
    parts = _with_parts(table, years[0], free, dates) if len(years) == 1 else []
    # Decimal years are made from other columns, which say the same more exactly.
    exact = [name for name in finer if not _has_decimal_years(table, name)]
    finer = exact if exact or len(parts) > 1 else finer
    starts, ends = ([name for name in finer if side_of(name) == side] for side in ("start", "end"))
    if len(starts) == len(ends) == 1:
        return starts + ends
    if parts and not finer:
        return parts
    found = finer or years or [name for name in free if unit_of(name) and is_numbered(table, name, dates)]
    first = [name for name in free[:2] if name != "column1" or holds_dates(table, name, dates)][:1]
    found = found or [name for name in first if _tells_time_unnamed(table, name, dates)]
    found = found or [name for name in free if unit_of(name) and sample(table, name)]
    sides = [name for side in ("start", "end") for name in free if side_of(name) == side]
    if (not found or set(found) == set(sides)) and is_plain_range(table, sides, dates):
        return sides
    if found and all(table.array(name).equals(table.array(found[0])) for name in found):
        return found[:1]
    if len(finer) > 1 and (clearest := _clearest(table, finer, dates)):
        return [clearest]
    for name in free if not found else ():
        table.check_computed(name)
    problem = f"has times in the columns {listing(found)}" if found else f"has no clear times among {listing(free)}"
    raise InputError(f"{table.path} {problem}. Choose one with --time.")


def _tells_time_unnamed(table: Table, name: str, dates: str | None) -> bool:
    return holds_dates(table, name, dates) or mostly(plain_interval, sample(table, name))


def _clearest(table: Table, names: list[str], dates: str | None) -> str | None:
    """If the columns give the same periods in several ways, such as a code and a name, the least doubtful."""
    rows, spans = sampled_rows(table), {}
    for name in names:
        spans[name] = _sampled_spans(table, name, dates, table.array(name).take(rows).to_pylist())
    periods = [name for name in names if any(span and span.first != span.last for span in spans[name])]
    if all(each == spans[names[0]] for each in spans.values()):
        return names[0]
    if not periods or len(names) - len(periods) > 1 or len({len(set(each)) for each in spans.values()}) > 1:
        return None
    if any(spans[name] != spans[periods[0]] for name in periods):
        return None
    # One column of dates is left. Each should lie in its period, but calendars of weeks differ by up to 6 days.
    days, slack = next(name for name in names if name not in periods), datetime.timedelta(6)
    for period, day in zip(spans[periods[0]], spans[days], strict=True):
        if period and day and not period.first - slack <= day.first <= period.last + slack:
            return None
    return days if side_of(days) else periods[0]
