"""Find a table's columns of time and of counts, and read its rows as records that each have a time."""

import dataclasses
import datetime
import re
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from jaxpolio.data.diagnostics import (
    cases_without_time,
    count_column_beside_formulas,
    count_column_beside_identifiers,
    hidden_rows,
    line_list_assumed,
    merged_rows,
    two_week_calendars,
)
from jaxpolio.data.periods import HALF_MONTHS, RegularPeriods, months_of
from jaxpolio.data.sources import (
    TOTAL,
    blank_label_diagnostics,
    example_cells,
    example_rows,
    has_short_years,
    mostly,
    select_rows,
    source_table,
    stated_week_start,
    wide_to_long,
)
from jaxpolio.data.time_codes import DECIMAL_YEAR
from jaxpolio.data.times import (
    Times,
    check_short_dates,
    example_spans,
    holds_dates,
    holds_plain_times,
    is_plain_range,
    names_halves,
    parse_plain_interval,
    read_times,
)
from jaxpolio.options.groups import CaseFileSettings
from jaxpolio.support.diagnostics import Diagnostic
from jaxpolio.support.errors import InputError, listing
from jaxpolio.tables.cells import UNCOMPUTED, fold_text, match_cells, text_array
from jaxpolio.tables.column_names import COUNT_WORDS, has_only_time_words, side_of, time_unit_of, week_start_of, words
from jaxpolio.tables.dates import MONDAY, SUNDAY
from jaxpolio.tables.numbers import MISSING, is_failed_formula, is_number, plain_number
from jaxpolio.tables.table import Table

BOOKKEEPING_WORDS = {"updated", "lastupdated", "created"}  # as in DHIS2's exports
HALVES = {"first": 1, "second": 2, "i": 1, "ii": 2, "a": 1, "b": 2}
FILLER_WORDS = {"new", "number", "of", "n", "no", "case", "reported", "polio", "daily", "weekly", "monthly"}
CUMULATIVE_WORDS = {"cumulative", "cum", "cumul", "ytd", "running"}
SUM_WORDS = {"total", "totals"}
ATTRIBUTE_WORDS = {"id", "epid", "code", "index", "unnamed", "age", "lat", "latitude", "lon", "longitude", "population"}
ROWS = "rows"  # as a count: each row is one case


class Records(NamedTuple):
    """The rows in use, each with its time. `name` is the column of values, or None for a line list."""

    table: Table
    columns: list[str]  # of the time
    times: Times
    name: str | None
    diagnostics: list[Diagnostic]
    sampled: bool = False  # whether each date is a sample's own day, which stands for no period
    file_dates: tuple[float, float] | None = None  # a line list's first and last, if `where` left out other rows

    def time(self, row: int) -> str:
        return " ".join(self.table.cell(row, name) for name in self.columns)

    def with_diagnostics(self, *more: Diagnostic) -> "Records":
        return self._replace(diagnostics=[*self.diagnostics, *more])


def read_records(source: object, reading: CaseFileSettings, counts: bool, group_by: Sequence[str] = ()) -> Records:
    """Read a source's rows that `reading.where` chooses, and find and parse their columns of time.

    `counts` says that the values are cases, and not some other quantity. The columns `group_by` hold labels, so they
    are taken for neither times nor values.
    """
    whole, source_diagnostics = source_table(source, reading)
    rows_are_cases = reading.count == ROWS and ROWS not in whole.columns
    table = select_rows(whole, reading.where or {})
    by = set(map(table.spelling, group_by))
    if not (reading.time and reading.count) and (wide := wide_to_long(table, whole)):
        if reading.count is not None:
            raise InputError(f"{table.path} has a column for each time. Drop --count, and choose a row with --where.")
        if reading.time not in (None, wide[1]):
            raise InputError(f"{table.path} has a column for each time. Drop --time.")
        table, reading = wide[0], dataclasses.replace(reading, time=wide[1], count="count")
    del whole  # a large file is held in one form at a time
    name = None if rows_are_cases or reading.count is None else table.spelling(reading.count)
    taken = by | ({name} if name else set())
    half = _find_half_column(table, taken, reading)
    taken |= {half} if half else set()
    named, diagnostics = _find_time_columns(table, taken, reading)
    columns = [each for each in named if each != half]
    if reading.count is None:
        name = _find_count_column(table, {*taken, *columns}, reading, counts)
        diagnostics += _count_diagnostics(table, name, counts)
    for each in (*columns, *by):
        table.check_computed(each)
    table, undated = _drop_untimed_rows(table, columns, name)
    if undated:
        diagnostics.append(cases_without_time(undated))
    for each in by:
        diagnostics += blank_label_diagnostics(table, each, left_out=False)
    if name is None:
        diagnostics += _merged_cell_diagnostics(table, columns[-1])
    if hidden := list(dict.fromkeys(table.lines[np.isin(table.lines, table.hidden)].tolist())):
        diagnostics.append(hidden_rows(table.path, hidden))
    table, times = read_times(table, columns, reading)
    check_short_dates(table, columns[0], times)
    if half and times.kind == "span" and (halves := _halve(table, half, times.starts, times.ends)):
        columns, times = [*columns, half], times._replace(starts=halves[0], ends=halves[1])
    elif half in named:
        raise InputError(f"--time names {half!r}, but {listing(columns)} gives no months or years to halve.")
    if counts and name is None and not rows_are_cases:
        _check_line_list(table, times)
    diagnostics = [*source_diagnostics, *table.diagnostics, *diagnostics, *times.diagnostics]
    return Records(table, columns, times, name, diagnostics)


def _count_diagnostics(table: Table, name: str | None, counts: bool) -> list[Diagnostic]:
    if name is None:
        return [line_list_assumed(table.path)]
    if words(name) & COUNT_WORDS:
        return []
    if failed := [each for each in _failed_formula_columns(table) if each != name]:
        return [count_column_beside_formulas(name, failed)]
    return [count_column_beside_identifiers(name)] if counts and any(map(_is_identifier, table.columns)) else []


def _is_identifier(name: str) -> bool:
    return bool(words(name) & {"id", "epid"}) and not time_unit_of(name)


def _merged_cell_diagnostics(table: Table, time: str) -> list[Diagnostic]:
    """A warning if rows of a line list share a merged time or identifier, as one case's specimens would."""
    ranges = {line: cells for (line, name), cells in table.merged.items() if name == time or _is_identifier(name)}
    if not ranges:
        return []
    tops = {line: int(re.findall(r"\d+", cells)[0]) for line, cells in ranges.items()}
    seen = set()
    for line in table.lines.tolist():
        if (top := tops.get(line, line)) in seen and line in ranges:
            return [merged_rows(table.path, ranges[line])]
        seen.add(top)
    return []


def _check_line_list(table: Table, times: Times) -> None:
    """Refuse a supposed line list with evenly spaced rows, which is more likely a table that lacks its counts."""
    gaps = np.diff(np.sort(times.starts))
    if len(gaps) > 1 and gaps.min() > 0.9 * gaps.max():
        raise InputError(
            f"{table.path} has a row for each period, but no counts among {listing(table.columns)}. "
            f"Name their column with --count or, if each row is one case, add --count {ROWS}."
        )


def _is_missing(table: Table, name: str) -> np.ndarray:
    return np.asarray(pc.is_in(pc.utf8_lower(table.array(name)), text_array(MISSING)))


def _drop_untimed_rows(table: Table, columns: list[str], count: str | None) -> tuple[Table, list[int]]:
    """The table less its totals and its rows with no time, and the lines of a line list that have none."""
    totals = np.any([match_cells(table.array(name), TOTAL.pattern) for name in columns], axis=0)
    blank = np.any([_is_missing(table, name) for name in columns], axis=0)
    if not (totals | blank).any():
        return table, []
    undated = table.take(np.flatnonzero(blank & ~totals))
    summed = np.any([match_cells(cells, r"(?i)(^|\PL)total(\PL|$)") for cells in undated.arrays], axis=0)
    undated = undated.take(np.flatnonzero(~summed))
    # A formula with no time beside it is the column's sum.
    if count and (counted := ~_is_missing(undated, count) & ~match_cells(undated.array(count), f"^{UNCOMPUTED}")).any():
        row = int(counted.argmax())
        empty = next(name for name in columns if _is_missing(undated, name)[row])
        raise InputError(
            f"{undated.place(row, empty)}: the count {undated.cell(row, count)} has no time. Add it, or remove the row."
        )
    if (totals | blank).all():
        raise InputError(f"{table.path} has no times in {listing(columns)}. Choose another column with --time.")
    return table.take(np.flatnonzero(~totals & ~blank)), [] if count else undated.lines.tolist()


def check_no_overlap(records: Records, rows: np.ndarray) -> None:
    """Refuse rows, in rising time, whose periods repeat or overlap. Only a line list may repeat one."""
    table, starts, ends = records.table, records.times.starts[rows], records.times.ends[rows]
    repeated, overlapping = (np.diff(starts) == 0) & (np.diff(ends) == 0), starts[1:] < ends[:-1]
    clashes = overlapping & ~repeated if records.name is None else overlapping | repeated
    if not clashes.any():
        return
    earlier, later = map(int, rows[clashes.argmax() :][:2])
    cells = zip(table.columns, table.row(earlier), table.row(later), strict=True)
    differing = [(name, a) for name, a, b in cells if a != b and name not in (records.name, *records.columns)]
    remedy = f"Keep one row a period or, if each row is one case, add --count {ROWS}."
    shared = zip(table.columns, table.row(earlier), table.row(later), table.row(0), strict=True)
    unlabelled = [name for name, a, b, first in shared if not a and not b and first and name != records.name]
    if unlabelled and not differing:
        remedy = f"Neither has a {unlabelled[0]}: if each belongs to the label above it, repeat that label in each row."
    if differing:
        name, value = min(differing, key=lambda pair: is_number(pair[1]))
        option = f"{name}={value}" if f"{name}{value}".replace("_", "").isalnum() else f'"{name}={value}"'
        remedy = f"They differ in {name}: choose one, as with --where {option} (or fit each with --by)."
    repeats = "repeats" if records.time(earlier) == records.time(later) else f"overlaps {records.time(earlier)!r} in"
    raise InputError(
        f"{table.path}, row {table.lines[later]}: the period {records.time(later)!r} {repeats} "
        f"row {table.lines[earlier]}. {remedy}"
    )


# Finding the columns of time


def _is_date_column(table: Table, name: str, dates: str | None) -> bool:
    """Whether a column holds dates. Numbers are taken for dates only under a name that speaks of time."""
    named = time_unit_of(name) or side_of(name)
    return bool(named or not mostly(is_number, example_cells(table, name))) and holds_dates(table, name, dates)


def _is_time_column(table: Table, name: str, dates: str | None) -> bool:
    """Whether a column tells the time, as epi_week does and infections_this_week does not."""
    return bool(time_unit_of(name)) and (has_only_time_words(name) or _is_date_column(table, name, dates))


def _year_with_parts(table: Table, year: str, free: list[str], dates: str | None) -> list[str]:
    """The year's column, and those that divide it."""
    parts = {
        time_unit_of(name): name
        for name in reversed(free)
        if time_unit_of(name) and holds_plain_times(table, name, dates)
    }
    for units in (("month", "day"), ("week",), ("month",), ("quarter",)):
        if all(unit in parts for unit in units):
            return [year, *(parts[unit] for unit in units)]
    return [year]


def _has_decimal_years(table: Table, name: str) -> bool:
    years = [DECIMAL_YEAR.fullmatch(plain_number(cell)) for cell in example_cells(table, name)]
    return all(years) and any(year and int(year[2] or 0) for year in years)


def _year_columns(table: Table, dated: list[str]) -> list[str]:
    """The columns of whole years."""
    numeric = [name for name in dated if time_unit_of(name) == "year" and mostly(is_number, example_cells(table, name))]
    return [name for name in numeric if not _has_decimal_years(table, name)]


def _find_time_columns(table: Table, taken: set[str], reading: CaseFileSettings) -> tuple[list[str], list[Diagnostic]]:
    """The columns of time (one, a start and an end, or a year and its parts), and any warning.

    They are those that --time names, or else are guessed among the columns that are not `taken`.
    """
    free, dates = [name for name in table.columns if name not in taken], reading.dates
    if reading.time is not None:
        parts = [reading.time] if reading.time in table.columns else reading.time.split(",")
        names = list(map(table.spelling, parts))
        halves = [name for name in names if name in taken and names_halves(name)]
        names = [name for name in names if name not in halves] or names
        dated = [name for name in free if time_unit_of(name) == "year" and _is_date_column(table, name, dates)]
        years = _year_columns(table, dated)
        years = [name for name in names if name in years or has_short_years(table, name)] or years
        together = _year_with_parts(table, years[0], names, dates) if len(years) == 1 else []
        return [*(together if len(together) > 1 and set(names) <= set(together) else names), *halves], []
    if not {MONDAY, SUNDAY} <= set(map(week_start_of, free)):
        return _guess_time_columns(table, free, dates), []
    # FluNet gives each row's week in both calendars.
    wanted = stated_week_start(reading) or MONDAY
    names = _guess_time_columns(table, [name for name in free if week_start_of(name) in (wanted, None)], dates)
    assumed = reading.weeks is None and any(week_start_of(name) == MONDAY for name in names)
    return names, [two_week_calendars(table.path)] if assumed else []


def _guess_time_columns(table: Table, free: list[str], dates: str | None) -> list[str]:
    """Choose the columns of time among the `free` ones, by their names and cells. Raise if that is not clear."""
    dated = [name for name in free if _is_date_column(table, name, dates)]
    dated = [name for name in dated if not words(name) & BOOKKEEPING_WORDS] or dated
    years = _year_columns(table, dated)
    finer = [name for name in dated if name not in years]
    short = [name for name in free if has_short_years(table, name)]
    if not dated and len(short) == 1 and len(parts := _year_with_parts(table, short[0], free, dates)) > 1:
        return parts
    parts = _year_with_parts(table, years[0], free, dates) if len(years) == 1 else []
    # Decimal years are made from other columns, which say the same more exactly.
    exact = [name for name in finer if not _has_decimal_years(table, name)]
    finer = exact if exact or len(parts) > 1 else finer
    starts, ends = ([name for name in finer if side_of(name) == side] for side in ("start", "end"))
    if len(starts) == len(ends) == 1:
        return starts + ends
    if parts and not finer:
        return parts
    found = finer or years or [name for name in free if time_unit_of(name) and holds_plain_times(table, name, dates)]
    first = [name for name in free[:2] if name != "column1" or holds_dates(table, name, dates)][:1]
    found = found or [name for name in first if _looks_like_times(table, name, dates)]
    found = found or [name for name in free if time_unit_of(name) and example_cells(table, name)]
    sides = [name for side in ("start", "end") for name in free if side_of(name) == side]
    if (not found or set(found) == set(sides)) and is_plain_range(table, sides, dates):
        return sides
    if found and all(table.array(name).equals(table.array(found[0])) for name in found):
        return found[:1]
    if len(finer) > 1 and (clearest := _least_ambiguous_column(table, finer, dates)):
        return [clearest]
    for name in free if not found else ():
        table.check_computed(name)
    problem = f"has times in the columns {listing(found)}" if found else f"has no clear times among {listing(free)}"
    raise InputError(f"{table.path} {problem}. Choose one with --time.")


def _looks_like_times(table: Table, name: str, dates: str | None) -> bool:
    return holds_dates(table, name, dates) or mostly(parse_plain_interval, example_cells(table, name))


def _least_ambiguous_column(table: Table, names: list[str], dates: str | None) -> str | None:
    """Choose among columns that give the same periods in several ways, such as a code and a name. None if not so."""
    rows = example_rows(table)
    spans = {name: example_spans(table, name, dates, table.array(name).take(rows).to_pylist()) for name in names}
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


# A column that says which half of its month or its year each row is for


def _parse_half(cell: str) -> int:
    """The number that 2, H2, 2nd or `second half` gives, or else 0."""
    word = re.sub(r"^h(?=\d)| half$|(?<=\d)(st|nd|\.0)\b", "", cell.lower())
    return int(word) if re.fullmatch(r"[0-9]{1,2}", word) else HALVES.get(word, 0)


def _find_half_column(table: Table, taken: set[str], reading: CaseFileSettings) -> str | None:
    """The first free column that is named for halves and numbers them, if another column gives the time to halve."""
    free = [name for name in table.columns if name not in taken]
    for half in filter(names_halves, free):
        if (cells := example_cells(table, half)) and all(map(_parse_half, cells)):
            if reading.time is not None:
                return half if fold_text(reading.time) != fold_text(half) else None
            return half if any(time_unit_of(name) for name in free if name != half) else None
    return None


def _halve(table: Table, name: str, starts: np.ndarray, ends: np.ndarray) -> tuple[np.ndarray, np.ndarray] | None:
    """Each row's part of its period, or None if the periods are neither months nor years.

    Beside years, a column named for half-months numbers them from 1 to 24.
    """
    months, years = RegularPeriods(0, 1, 0), RegularPeriods(0, 12, 0)
    cells, codes = table.distinct(name)
    numbers = np.array(list(map(_parse_half, cells)))[codes]
    if months.has_periods(starts, ends):
        if "month" not in words(name) and (numbers == months_of(starts) % 12 // 6 + 1).all():
            return None  # each month's half of the year
        regular, most = HALF_MONTHS, 2
    elif years.has_periods(starts, ends) and "fortnight" not in words(name):
        regular, most = (RegularPeriods(0, 6, 0), 2) if words(name) <= {"half", "of", "year"} else (HALF_MONTHS, 24)
    else:
        return None
    if (wrong := (numbers < 1) | (numbers > most)).any():
        row = int(wrong.argmax())
        raise InputError(
            f"{table.place(row, name)}: the half is {table.cell(row, name)!r}. Number the halves from 1 to {most}, "
            "or give columns for start and end."
        )
    places = regular.places(starts) + numbers
    return regular.edges(places - 1), regular.edges(places)


# Finding the column of counts


def _find_count_column(table: Table, taken: set[str], reading: CaseFileSettings, counts: bool) -> str | None:
    """The one column outside `taken` that can hold the counts or the running totals, or None if there is none."""
    taken = taken | {table.spelling(name) for name in reading.where or {}}
    free = [name for name in table.columns if name not in taken]
    free = [name for name in free if not _is_time_column(table, name, reading.dates) or is_year_to_date(name)]
    named = [name for name in free if words(name) & COUNT_WORDS and words(name) <= COUNT_WORDS | FILLER_WORDS]
    numeric = rivals = [name for name in free if name in named or _holds_values(table, name, is_number)]
    totals = [name for name in numeric if words(name) & (CUMULATIVE_WORDS | SUM_WORDS) or is_year_to_date(name)]
    if reading.cumulative and totals:
        named, rivals = list(filter(_names_only_totals, totals)), totals
    if len(named) == 1 and not any(words(name) & (COUNT_WORDS | {"case"}) for name in rivals if name not in named):
        return named[0]
    if len(numeric) > 1:
        option = "--count" if counts else "its name"
        raise InputError(f"{table.path} has numbers in the columns {listing(numeric)}. Choose one with {option}.")
    return next((name for name in (*numeric, *_failed_formula_columns(table)) if name in free), None)


def _holds_values(table: Table, name: str, test: Callable[[str], object]) -> bool:
    """Whether a column's cells mostly pass the test, and are neither row numbers nor facts about a case or a place."""
    if not mostly(test, example_cells(table, name)):
        return False
    if words(name) & ATTRIBUTE_WORDS:
        return bool(words(name) & COUNT_WORDS)
    # pandas calls a Series with no name 0.
    if name == "0" or (name != "column1" and not words(name) <= {"case", "no", "nr", "number", "row", "patient", "x"}):
        return True
    cells = table.array(name)
    return not (match_cells(cells, r"^\d{1,18}$").all() and (np.diff(np.asarray(cells.cast(pa.int64()))) > 0).all())


def _failed_formula_columns(table: Table) -> list[str]:
    """The columns of a spreadsheet whose formulas gave no numbers."""
    return [name for name in table.columns if _holds_values(table, name, is_failed_formula)]


def is_year_to_date(name: str) -> bool:
    """Whether a column's totals start again each January."""
    return ("ytd" in words(name) or {"year", "to", "date"} <= words(name)) and not words(name) & {"fiscal", "fy"}


def _names_only_totals(name: str) -> bool:
    """True of cum_ytd and total_cases. A bare `total` may be a sum of other columns."""
    running = words(name) & (CUMULATIVE_WORDS | COUNT_WORDS) or is_year_to_date(name)
    allowed = CUMULATIVE_WORDS | SUM_WORDS | COUNT_WORDS | FILLER_WORDS | {"year", "to", "date"}
    return bool(running) and words(name) <= allowed
