"""The first step of reading: a file or a DataFrame becomes a table of text, in long form, with the chosen rows."""

import dataclasses
import os
import re
from collections.abc import Callable, Mapping
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
from pandas import offsets

from jaxpolio.data.diagnostics import date_marks_from_frequency, rows_without_label, unused_file_option
from jaxpolio.options.groups import CaseFileSettings
from jaxpolio.support.diagnostics import Diagnostic
from jaxpolio.support.errors import InputError, choose, unknown_name
from jaxpolio.tables.cells import cell_text, fold_text, match_cells, text_array
from jaxpolio.tables.column_names import WEEK_STARTS, has_only_time_words, named_side, time_unit_of, words
from jaxpolio.tables.dates import MONTHS, is_time, is_week_code
from jaxpolio.tables.headers import YEAR, check_one_year, part_number
from jaxpolio.tables.numbers import is_missing
from jaxpolio.tables.table import Table, read_table

CHOICES = {
    "dates": ("way to write dates", ("day-first", "month-first", "excel", "excel-1904", "r", "years", "plain")),
    "weeks": ("calendar of weeks", tuple(WEEK_STARTS)),
    "date_marks": ("end of a period", ("start", "end")),
    "decimal": ("decimal mark", (".", ",")),
}
DAY = pd.Timedelta(days=1)
TIME_TYPES = ("datetime64", "datetime", "date", "period", "interval")
# The months in each period of a frequency, by the start of its code. B is for business days.
MONTHS_ENDED = {"ME": 1, "BME": 1, "QE": 3, "BQE": 3, "YE": 12, "BYE": 12}
MONTHS_STARTED = {"MS": 1, "BMS": 1, "QS": 3, "BQS": 3, "YS": 12, "BYS": 12}
MOST_CELLS = 2_000_000  # of a wide table
EXAMPLE_CELLS = 500
TOTAL = re.compile(r"(?i)^(grand |sub ?)?(totals?|sum|all|overall|gesamt|summe)\b")
SHORT_YEAR = re.compile(r"['’]?([0-9]{1,2})(?:\.0)?")


# The options of reading


def check_choices(reading: CaseFileSettings) -> None:
    for name, (kind, choices) in CHOICES.items():
        if (value := getattr(reading, name)) is not None:
            choose(kind, value, choices)


def stated_week_start(reading: CaseFileSettings) -> int | None:
    return WEEK_STARTS[reading.weeks] if reading.weeks else None


def without_flags(message: str) -> str:
    """A message about a case file, less the sentences about flags, which a calendar and a schedule do not have."""
    return " ".join(each for each in re.split(r"(?<=\.) ", message) if " --" not in each)


def reading_keywords(reading: CaseFileSettings) -> dict[str, object]:
    """The options that were given, in a form that a study can hold."""
    keywords = reading.keywords(CaseFileSettings)
    keywords |= {name: str(keywords[name]) for name in ("from_", "to") if name in keywords}
    if reading.where:
        keywords["where"] = {name: cell_text(value) for name, value in reading.where.items()}
    return keywords


def source_table(source: object, reading: CaseFileSettings) -> tuple[Table, list[Diagnostic]]:
    """Read a path, a DataFrame, a Series or a dict of columns as a table of text, with any warnings."""
    if isinstance(source, str | os.PathLike):
        return read_table(Path(source), reading.sheet, reading.encoding), []
    table, diagnostics = _frame_table(source, reading)
    unused = [option for option in ("sheet", "encoding") if getattr(reading, option) is not None]
    return table, diagnostics + list(map(unused_file_option, unused))


# Tables from pandas


def _frame_table(source: object, reading: CaseFileSettings) -> tuple[Table, list[Diagnostic]]:
    """Convert anything that `pd.DataFrame` takes to a table of text, with any warnings.

    Levels of the index that are named or hold times become columns. Dates with a frequency are written as periods.
    """
    try:
        frame = pd.DataFrame(source)
    except (TypeError, ValueError) as error:
        raise InputError(f"That is no table ({error}). Give a path, a DataFrame or a dict of columns.") from error
    if frame.empty:
        raise InputError("The table is empty. Give a row for each period or campaign.")
    names = list(map(cell_text, frame.columns))
    # With --weeks, 2023-01 is a week, so pandas' months are spelled out. `where` seeks them as pandas writes them.
    spelled = [bool(reading.weeks) and name not in (reading.where or {}) for name in names]
    arrays = [_text_column(frame.iloc[:, place], spelled[place]) for place in range(len(names))]
    diagnostics = []
    for level in reversed(range(frame.index.nlevels)):
        labels = frame.index.get_level_values(level)
        timed = getattr(labels, "categories", labels).inferred_type in TIME_TYPES
        if labels.name is None and not timed:
            continue
        name = "date" if labels.name is None else cell_text(labels.name)
        if name in names:
            twin = frame.iloc[:, names.index(name) - len(names)]
            if not timed or not pd.api.types.is_numeric_dtype(twin):
                continue
            names[names.index(name)] = "count"  # as from resample("W")["onset"].count()
        own = frame.index.levels[level] if isinstance(frame.index, pd.MultiIndex) else labels
        frequency = own.freq if isinstance(own, pd.DatetimeIndex) and not reading.date_marks else None
        periods = _resampled_periods(labels, frequency, named_side(name)) if frequency else None
        weekly = isinstance(frequency, offsets.Week)
        # An index does not record `resample`'s label, nor whether totals were summed or picked from daily ones.
        ambiguous = weekly or (reading.cumulative and frequency and frequency.rule_code == "D")
        if frequency and ambiguous and periods is not None and not named_side(name):
            diagnostics.append(date_marks_from_frequency(frequency.freqstr, ending=weekly))
        names.insert(0, name)
        arrays.insert(0, _text_column(labels, bool(reading.weeks)) if periods is None else periods)
    return Table(Path("The table"), names, arrays, np.arange(1, len(frame) + 1)), diagnostics


def _value_text(value: object) -> str:
    """As `cell_text`, but a fiscal quarter or year, or a multiple such as 2M, is written as its days."""
    if isinstance(value, pd.Period) and re.match(r"\d|[QY]-(?!DEC)", value.freqstr):
        return f"{value.start_time.date()}/{value.end_time.date()}"
    return cell_text(value)


def _text_column(values: pd.Series | pd.Index, spell_months: bool) -> pa.Array:
    try:
        codes, distinct = pd.factorize(values)
    except TypeError:  # cells such as lists
        codes, distinct = pd.factorize(values.map(str))
    if spell_months and distinct.dtype == "period[M]":
        distinct = pd.PeriodIndex(distinct).strftime("%YM%m")
    return text_array(["", *map(_value_text, distinct.tolist())]).take(codes + 1)


def _resampled_periods(labels: pd.Index, frequency: offsets.BaseOffset, side: str | None) -> pa.Array | None:
    """The days that `resample` puts under each label, as 2021-01-04/2021-01-10."""
    days = pd.DatetimeIndex(labels).tz_localize(None).normalize()
    size = abs(frequency.n)
    code = frequency.rule_code.partition("-")[0]
    if code in MONTHS_ENDED:
        months = days.to_period("M")
        first = (months + 1 - size * MONTHS_ENDED[code]).start_time
        last = months.end_time
    elif code in MONTHS_STARTED:
        months = days.to_period("M")
        first = months.start_time
        last = (months - 1 + size * MONTHS_STARTED[code]).end_time
    elif code == "W" and side != "start":
        first, last = days - (7 * size - 1) * DAY, days
    elif code == "D" and size > 1 and side != "end":
        first, last = days, days + (size - 1) * DAY
    else:
        return None
    return text_array("" if pd.isna(a) else f"{a}/{b}" for a, b in zip(first.date, last.date, strict=True))


# What a column holds


def example_rows(table: Table) -> np.ndarray:
    return np.arange(0, len(table), 1 + len(table) // EXAMPLE_CELLS)


def example_cells(table: Table, name: str) -> list[str]:
    """Up to `EXAMPLE_CELLS` evenly spaced cells of a column, less missing ones and totals, to tell what it holds."""
    cells = table.arrays[table.columns.index(name)].take(example_rows(table)).to_pylist()
    return [cell for cell in cells if not is_missing(cell) and not TOTAL.match(cell)]


def mostly(test: Callable[[str], object], cells: list[str]) -> bool:
    """Whether at least half of the cells pass. One mistyped cell should get its own error, not hide its column."""
    return bool(cells) and 2 * sum(map(bool, map(test, cells))) >= len(cells)


def has_short_years(table: Table, name: str) -> bool:
    """Whether a column has years such as 22 or '22. A spreadsheet drops the zero of 09, so not all need two digits."""
    cells = example_cells(table, name) if time_unit_of(name) == "year" and has_only_time_words(name) else []
    return all(map(SHORT_YEAR.fullmatch, cells)) and any(len(cell) > 1 for cell in cells)


# Choosing rows


def select_rows(table: Table, where: Mapping[str, object]) -> Table:
    """The rows whose columns have the values in `where`.

    The table gains a warning if rows under them have no label, as in a pivot table.
    """
    chosen = table
    for name, value in where.items():
        chosen.check_computed(name)
        column, wanted = chosen.distinct(name), _value_text(value)
        matches = {wanted} & {*column.values} or {
            cell for cell in column.values if fold_text(cell) == fold_text(wanted)
        }
        if not matches:
            raise InputError(f"{table.path}: {unknown_name(name, wanted, filter(None, column.values))}")
        chosen = chosen.take(np.flatnonzero(column.where(matches.__contains__)))
    if not (blank := [table.spelling(name) for name in where if _is_blank(table, name).any()]):
        return chosen
    under = np.all([_has_label_if_filled_down(table, name, chosen.cell(0, name)) for name in where], axis=0)
    left_out = table.take(np.flatnonzero(under & ~np.isin(table.lines, chosen.lines)))
    unlabelled = [each for name in blank for each in blank_label_diagnostics(left_out, name, left_out=True)]
    return dataclasses.replace(chosen, diagnostics=(*chosen.diagnostics, *unlabelled))


def _is_blank(table: Table, name: str) -> np.ndarray:
    return np.asarray(pc.equal(table.array(name), ""))


def _has_label_if_filled_down(table: Table, name: str, label: str) -> np.ndarray:
    """Whether each row would have the label, if empty cells were filled from above."""
    labelled = np.maximum.accumulate(np.arange(len(table)) * ~_is_blank(table, name))
    return np.asarray(table.distinct(name).where(lambda cell: fold_text(cell) == fold_text(label))[labelled])


def blank_label_diagnostics(table: Table, name: str, left_out: bool) -> list[Diagnostic]:
    """A warning about the rows that have nothing in a column of labels. A total needs none."""
    blank = table.take(np.flatnonzero(_is_blank(table, name)))
    totals = np.any([match_cells(cells, TOTAL.pattern) for cells in blank.arrays], axis=0)
    if not (lines := np.unique(blank.lines[~totals]).tolist()):
        return []
    return [rows_without_label(table.path, lines, name, left_out)]


# Wide tables


def _time_heading(name: str) -> tuple[str, str] | None:
    """The kind of time that heads a wide table's column, and that time. R writes 2018 as X2018."""
    if numbered := re.fullmatch(r"(?i)(w|wk|week|day|month)[ _.]?(\d{1,3})", name):
        return "week" if name[0] in "wW" else numbered[1].lower(), numbered[2]
    name = re.sub(r"^(?:[XY]|YR)(?=\d)| \[YR\d{4}\]$", "", name)
    if name.lower() in MONTHS:
        return "month", name
    return ("period", name) if is_time(name) or is_week_code(name) else None


def wide_to_long(table: Table, whole: Table) -> tuple[Table, str] | None:
    """Reshape a table with a column for each time to one with a row for each cell, or return None if it is not wide.

    Returns the long table, whose counts are in `count`, and its columns of time as --time would name them. `whole` is
    the table before --where, which shows that MAR is Morocco and not March.
    """
    headings = {place: heading for place, name in enumerate(table.columns) if (heading := _time_heading(name))}
    if len(headings) < 2:
        return None
    for name in table.columns[min(headings) : max(headings)]:
        if not _time_heading(name) and re.search(r"\d", name) and not TOTAL.match(name):
            raise InputError(f"{table.path}: the column {name!r} stands among times, but is none. Correct its name.")
    if len(headings) * len(table) > MOST_CELLS:
        raise InputError(f"{table.path} has more than the limit of {MOST_CELLS:,} counts. Choose rows with --where.")
    others = [place for place in range(len(table.columns)) if place not in headings]
    summed = len(table) > 1 and any(TOTAL.match(table.row(len(table) - 1)[place]) for place in others[:2])
    rows, times = np.divmod(np.arange((len(table) - summed) * len(headings)), len(headings))
    counts = pa.concat_arrays([table.arrays[place] for place in headings]).take(times * len(table) + rows)
    labels = text_array(label for _, label in headings.values()).take(times)
    arrays = [*(table.arrays[place].take(rows) for place in others), labels, counts]
    time = headings[min(headings)][0]
    names = [table.columns[place] for place in others]
    parts = _year_part_columns(whole, names) if all(YEAR.fullmatch(label) for _, label in headings.values()) else {}
    if parts:
        time, names = "year", [parts.get(name, name) for name in names]
    names = [f"{name} (column)" if fold_text(name) in (time, "count") else name for name in names]
    merged = {(line, "count"): cells for (line, name), cells in table.merged.items() if _time_heading(name)}
    columns = [*names, time, "count"]
    long = dataclasses.replace(table, columns=columns, arrays=arrays, lines=table.lines[rows], merged=merged)
    for name in parts.values():
        # Not every year has a week 53 or a 29 February.
        absent = match_cells(long.array(name), "53|29") & long.distinct("count").where(is_missing)
        long = long.take(np.flatnonzero(~absent))
    years = [name for name in names if time in ("month", "week") and has_short_years(long, name)]
    return long, ",".join([*years, time, *parts.values()])


def _year_part_columns(table: Table, names: list[str]) -> dict[str, str]:
    """The columns that divide the years of a wide table, as `month` does, each with a name that says its unit."""
    parts = {}
    for name in names:
        cells = sorted(set(example_cells(table, name)))
        # Under another name, W1 may be a ward and Q1 a quintile.
        unnamed = time_unit_of(name) == "time" or words(name) <= {"column", "row", "labels"}
        if time_unit_of(name) in ("quarter", "month", "week", "day") and has_only_time_words(name):
            parts[name] = name
        elif len(cells) > 1 and all(cell.lower() in MONTHS for cell in cells):
            parts[name] = "month"
        elif unnamed and len(cells) > 1 and all(map(part_number, cells)):
            parts[name] = "quarter" if cells[0][0] in "qQ" else "week"
    units = {time_unit_of(name) for name in parts.values()}
    if "day" in units and "month" not in units:
        raise InputError(f"{table.path} has days down and years across. Add a column of months, or write whole dates.")
    if len(parts) == 1:
        cells = table.distinct(next(iter(parts))).values
        numbers = [int(cell) if cell.isdecimal() else part_number(cell) for cell in cells]
        check_one_year(table.path, list(filter(None, numbers)))
    return parts
