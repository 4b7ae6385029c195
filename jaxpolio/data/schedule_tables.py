"""The knots of a schedule, from a table with a column of times and one of values, or with years across."""

import dataclasses
import re
from collections.abc import Mapping
from pathlib import Path

import numpy as np

from jaxpolio.data.diagnostics import (
    calendar_years_assumed,
    knots_at_period_starts,
    month_name_as_number,
    schedule_ends_unused,
    schedule_rows_differ,
    schedule_values_missing,
)
from jaxpolio.data.periods import Limits
from jaxpolio.data.records import Records, read_records
from jaxpolio.data.series import assign_periods
from jaxpolio.data.sources import without_flags
from jaxpolio.data.times import stated_unit, to_model_time
from jaxpolio.options.groups import CaseFileSettings
from jaxpolio.support.diagnostics import Diagnostic
from jaxpolio.support.errors import InputError, listing, number
from jaxpolio.tables.column_names import AGES, PLACES, is_note, is_unnamed, named_side, side_of, time_unit_of, words
from jaxpolio.tables.dates import MONTHS, Calendar, day_date
from jaxpolio.tables.formats import CHOOSE_SHEET
from jaxpolio.tables.number_columns import cap_shares, names_per_cent, read_percentages, twice_scaled_warnings
from jaxpolio.tables.numbers import is_number

PER_CENT_REMEDY = "If the values are in per cent, add scale=0.01."
# The reader of case files words its remedies as flags. A schedule has keys for three of them.
KEYS_FOR_FLAGS = {
    r"(with )?--where \"?([^=]+=[^\"(]*?)\"? \(or fit each with --by\)": r"\1\2",
    r" or, if each row is one case, add --count rows": "",
    CHOOSE_SHEET: "Save the schedule's sheet in a file of its own.",
    "--where": "COLUMN=VALUE",
    "--count|(?<=with )its name": "value=COLUMN",
    "--time": "time=COLUMN",
    r"Add --dates day-first or month-first": "Write the dates as 2021-03-13",
    r"Name the decimal mark with .*": "Write it with no mark for thousands, and other than three decimals.",
}


def read_knots(
    path: Path, settings: Mapping[str, object], calendar: Calendar, is_share: bool
) -> tuple[list[tuple[object, float]], list[Diagnostic]]:
    """The knots in rising time, each a date or a model time with its value, and any warnings.

    `settings` has `time`, `value` and `scale`, if they are given. Its other keys choose rows. If the schedule
    `is_share`, values a little above 1 are capped.
    """
    where = dict(settings)
    scale = number("scale", where.pop("scale", 1))
    time, value = (str(where.pop(key)) if key in where else None for key in ("time", "value"))
    reading = CaseFileSettings(time=time, count=value, where=where)
    try:
        records = _read_schedule_records(path, reading)
        rows, times, time_diagnostics = _knot_times(records, reading, calendar)
        values, value_diagnostics = _knot_values(records, rows, scale, is_share)
    except InputError as error:
        raise InputError(_flags_to_keys(str(error))) from error
    known = np.flatnonzero(~np.isnan(values))
    reading_diagnostics = [
        each.reworded(text) for each in records.diagnostics if (text := without_flags(_flags_to_keys(each.message)))
    ]
    diagnostics = [*reading_diagnostics, *records.table.hidden_days, *time_diagnostics, *value_diagnostics]
    knots = [(times[place], float(values[place])) for place in known]
    begins_late = calendar.time(f"A time in {path.name}", knots[0][0]) > 0
    diagnostics += _missing_value_diagnostics(records, rows, values, begins_late)
    diagnostics += _unused_end_diagnostics(records, rows)
    return knots, diagnostics + _unused_column_diagnostics(records, value is not None)


def _unused_end_diagnostics(records: Records, rows: np.ndarray) -> list[Diagnostic]:
    """A warning if rows have ends of their own and do not follow each other, since a knot has no end."""
    starts, ends = records.times.starts[rows], records.times.ends[rows]
    if "end" not in map(side_of, records.columns[1:]) or (len(rows) > 1 and (starts[1:] <= ends[:-1]).all()):
        return []
    return [schedule_ends_unused(records.table.path, records.columns[-1])]


def _missing_value_diagnostics(
    records: Records, rows: np.ndarray, values: np.ndarray, begins_late: bool
) -> list[Diagnostic]:
    """A warning for missing values. Those before the first knot matter only if it `begins_late`, after time 0.

    A table with years across has a column for every year, so its empty last ones are no gap.
    """
    known, is_wide = np.flatnonzero(~np.isnan(values)), len(set(records.table.lines.tolist())) < len(rows)
    span = slice(0 if begins_late else known[0], known[-1] if is_wide else None)
    if not (gaps := [records.time(row) for row in rows[span][np.isnan(values[span])]]):
        return []
    return [schedule_values_missing(records.table.path, gaps)]


def _read_schedule_records(path: Path, reading: CaseFileSettings) -> Records:
    """Read the records. The reader of case files takes 85% for no number, so such a column is named to it."""
    records = read_records(path, reading, counts=False)
    table = records.table
    if records.name is None:
        marked = [name for name in table.columns if any(cell.endswith("%") for cell in table.distinct(name).values)]
        if len(marked) == 1:
            return read_records(path, dataclasses.replace(reading, count=marked[0]), counts=False)
    return records


def _flags_to_keys(message: str) -> str:
    for flag, key in KEYS_FOR_FLAGS.items():
        message = re.sub(flag, key, message)
    return message


def _knot_times(
    records: Records, reading: CaseFileSettings, calendar: Calendar
) -> tuple[np.ndarray, list[object], list[Diagnostic]]:
    """The rows in rising time, the time from which each one holds, and any warnings."""
    table, name, plain = records.table, records.columns[0], records.times.kind == "plain"
    series = assign_periods(records, np.arange(len(table)), reading, Limits(plain=plain))
    written = records.times.starts[series.rows]
    if plain:
        # A value that holds until some time has its knot at the time before, as with dates.
        written = np.append(0, written[:-1]) if named_side(name) == "end" else written
        unit = records.times.unit or stated_unit(table)
        times, diagnostics = to_model_time(written, table.path, name, calendar, unit)
        if (month := table.cell(series.rows[0], name)).lower() in MONTHS:
            diagnostics.append(month_name_as_number(table.path, name, month, written[0]))
        # The reader has already warned of a name that it finds no unit in.
        warned = any(each.data.get("column") == name for each in records.diagnostics)
        return series.rows, times.tolist(), [] if warned else diagnostics
    starts = written if named_side(name) == "start" else series.starts
    diagnostics = [
        knots_at_period_starts(table.path, name, written[row], starts[row])
        for row in np.flatnonzero(starts != written)[:1]
        if named_side(name) != "end"
    ]
    if words(name) <= {"time", "times", "t"} and re.fullmatch(r"\d{4}", first := table.cell(series.rows[0], name)):
        diagnostics.append(calendar_years_assumed(table.path, name, first))
    return series.rows, [str(day_date(day)) for day in starts], diagnostics


def _knot_values(
    records: Records, rows: np.ndarray, scale: float, is_share: bool
) -> tuple[np.ndarray, list[Diagnostic]]:
    """The scaled values of these rows, with NaN where one is missing, and any warnings."""
    table, name = records.table.take(rows), records.name
    if name is None:
        raise InputError(f"{table.path} has no values to use. Name a column with value=: {listing(table.columns)}.")
    written, marked = read_percentages(table, name)
    if np.isnan(written).all():
        raise InputError(f"{table.path} has no values to use in these rows. Choose others, or another column.")

    def describe(row: int) -> str:
        return (
            f"{table.path}, row {table.lines[row]}: the value at {records.time(rows[row])} is {table.cell(row, name)}"
        )

    if marked.any() and (scale == 0.01 or not (marked | np.isnan(written)).all()):
        raise InputError(
            f"{describe(int(marked.argmax()))}. Give every value a %, or give none a % and add scale=0.01."
        )
    values = scale * np.where(marked, written / 100, written)
    diagnostics = twice_scaled_warnings(table, written, scale)
    if not is_share:
        return values, diagnostics
    converted = marked | (scale != 1)
    if not converted.any() and np.nanmax(values) > 1 and any(map(names_per_cent, [name, *table.row(0)])):
        raise InputError(f"{describe(int(np.nanargmax(values)))}, but a share is from 0 to 1. {PER_CENT_REMEDY}")
    shares, capped = cap_shares(values, converted, describe, PER_CENT_REMEDY)
    return shares, diagnostics + capped


def _unused_column_diagnostics(records: Records, value_named: bool) -> list[Diagnostic]:
    """A warning for unused columns that differ between rows, which may separate series or hold the values."""
    table, unused = records.table, []
    for name in table.columns:
        if name == records.name or name in records.columns or time_unit_of(name) or is_note(name):
            continue
        values = list(filter(None, table.arrays[table.columns.index(name)].unique().to_pylist()))
        other_values = value_named and all(map(is_number, values)) and not words(name) & (AGES | PLACES)
        row_numbers = is_unnamed(name) and all(map(str.isdecimal, values))
        if len(values) > 1 and not (other_values or row_numbers):
            unused.append(name)
    return [schedule_rows_differ(table.path, records.name, unused)] if unused else []
