"""The wording of all warnings about case files, calendars of campaigns and schedule files.

The readers decide when each applies, and call these functions with plain names and numbers.
"""

import datetime
from pathlib import Path

from jaxpolio.support.diagnostics import Diagnostic, warning
from jaxpolio.support.errors import listing
from jaxpolio.tables.dates import MONDAY, SUNDAY, day_date
from jaxpolio.tables.diagnostics import rows_named

# Each calendar of weeks by its first weekday, with its description and its value for --weeks.
CALENDARS = {MONDAY: ("ISO weeks, Monday to Sunday", "iso"), SUNDAY: ("MMWR weeks, Sunday to Saturday", "mmwr")}
# By whether a date ends its period: the side that it is taken for, and the other.
SIDES = {True: ("end", "start"), False: ("start", "end")}


# Options


def unused_reading_option(option: str, value: str, time_columns: list[str]) -> Diagnostic:
    times = f"the times in {listing(time_columns)}"
    reason = {
        "weeks": f"{times} are not weeks of that calendar",
        "date_marks": f"{times} already give whole periods",
        "dates": f"{times} are not written in that way",
        "decimal": "each row is one case, and no number is read",
    }[option]
    message = f"--{option.replace('_', '-')} {value} has no effect, since {reason}. Leave it out."
    return warning("unused_option", message, options=[option])


def unused_file_option(option: str) -> Diagnostic:
    message = f"{option} has no effect, since the table is no file. Leave it out."
    return warning("unused_option", message, options=[option])


# Rows and counts


def rows_without_label(path: Path, lines: list[int], column: str, left_out: bool) -> Diagnostic:
    fate = "is left out" if left_out else "is put in the group (blank)"
    finding = f"{path}, {rows_named(lines)}: a row with no {column} {fate}."
    remedy = "If it belongs to the label above it, repeat that label in each row."
    return warning("rows_without_label", f"{finding} {remedy}", file=path.name, label_column=column, left_out=left_out)


def cases_without_time(lines: list[int]) -> Diagnostic:
    cases = "1 case has no time and is" if len(lines) == 1 else f"{len(lines):,} cases have no time and are"
    return warning("cases_without_time", f"{cases} left out: {rows_named(lines)}.", cases=len(lines))


def hidden_rows(path: Path, lines: list[int]) -> Diagnostic:
    finding = f"{path} hides or filters out rows {listing(lines, 5)}, and they are read too."
    remedy = "To leave them out, delete them or choose rows with --where."
    return warning("hidden_rows", f"{finding} {remedy}", file=path.name, count=len(lines))


def merged_rows(path: Path, cells: str) -> Diagnostic:
    finding = f"{path} has merged cells, such as {cells}, and each of their rows counts as a case."
    remedy = "If they are one case, keep one row for it, or choose one with --where."
    return warning("merged_rows", f"{finding} {remedy}", file=path.name, cells=cells)


def line_list_assumed(path: Path) -> Diagnostic:
    finding = f"{path} has no column of counts, so each row counts as one case."
    remedy = "Confirm that with --count rows, or name the column."
    return warning("line_list_assumed", f"{finding} {remedy}", file=path.name)


def count_column_beside_formulas(column: str, formula_columns: list[str]) -> Diagnostic:
    finding = f"The counts are taken from {column!r}, since the formulas in {listing(formula_columns)} have no values."
    remedy = "Confirm that with --count."
    return warning("count_column_assumed", f"{finding} {remedy}", column=column)


def count_column_beside_identifiers(column: str) -> Diagnostic:
    message = f"The counts are taken from {column!r}. If each row is one case, add --count rows."
    return warning("count_column_assumed", message, column=column)


def counts_named_year_to_date(column: str) -> Diagnostic:
    message = f"The counts in {column!r} are read as new cases. If they are totals for the year, add --cumulative."
    return warning("counts_may_be_cumulative", message, column=column)


def counts_never_fall(column: str) -> Diagnostic:
    message = f"The counts in {column!r} never fall. If they are running totals, add --cumulative."
    return warning("counts_may_be_cumulative", message, column=column)


def periods_without_rows(absent: int, periods: int) -> Diagnostic:
    message = f"{absent:,} of the {periods:,} periods have no row, and count as missing, not as zero."
    return warning("periods_without_rows", message, absent=absent, periods=periods)


def labels_without_rows(path: Path, labels: list[str]) -> Diagnostic:
    message = f"{path} has no row for {listing(labels, 5)}, whose counts are missing, not zero."
    return warning("labels_without_rows", message, file=path.name, absent=len(labels))


# How times are written


def two_week_calendars(path: Path) -> Diagnostic:
    message = f"{path} has both ISO and MMWR weeks. ISO's are taken; for the others, add --weeks mmwr."
    return warning("week_calendar_assumed", message, file=path.name, weeks="iso")


def week_calendar_assumed(column: str, week_start: int, by_week_53: bool) -> Diagnostic:
    described, option = CALENDARS[week_start]
    taken = f"The weeks in {column!r} are taken as {described}"
    if by_week_53:
        message = f"{taken}, since only these have its week 53. Confirm that with --weeks {option}."
    else:
        message = f"{taken}. For {', add --weeks '.join(CALENDARS[SUNDAY if week_start == MONDAY else MONDAY])}."
    return warning("week_calendar_assumed", message, column=column, weeks=option)


def short_code_assumed(column: str, cell: str, taken: str) -> Diagnostic:
    message = f"In {column!r}, {cell} is taken as {taken}. If it is model time, add --dates plain."
    return warning("calendar_time_assumed", message, column=column, example=cell, taken_as=taken)


def century_assumed(column: str, cell: str, year: int) -> Diagnostic:
    message = f"In {column!r}, {cell} is taken as {year}. For other years, write them in full."
    return warning("century_assumed", message, column=column, example=cell, taken_as=year)


def months_not_weeks(column: str, cell: str) -> Diagnostic:
    message = f"The times in {column!r}, such as {cell}, are taken as months. If they are weeks, add --weeks."
    return warning("months_assumed", message, column=column, example=cell)


def months_out_of_step(column: str, length: str | None) -> Diagnostic:
    message = f"The times in {column!r} are not a {length} apart, and are taken as months."
    return warning("months_assumed", message, column=column)


def financial_year_assumed(column: str, cell: str, first_day: str) -> Diagnostic:
    finding = f"{cell!r} is taken as the year from {first_day}."
    remedy = "If it is another period, give columns for start and end."
    return warning("financial_year_assumed", f"{finding} {remedy}", column=column, example=cell, first_day=first_day)


def middle_month_assumed(column: str, cell: str, taken: str) -> Diagnostic:
    message = f"In {column!r}, {cell} is taken as {taken}. Otherwise add --date-marks start or end."
    return warning("date_marks_assumed", message, column=column, example=cell, taken_as=taken)


def day_numbers_assumed(column: str, day: float, as_excel: datetime.date, as_r: datetime.date) -> Diagnostic:
    message = (
        f"In {column!r}, {day:g} is taken as a spreadsheet's day number, {as_excel}. If it counts days since 1970, "
        f"as R does, it is {as_r}: add --dates r. Confirm the first with --dates excel."
    )
    return warning("day_numbers_assumed", message, column=column, example=f"{day:g}", taken_as=str(as_excel))


def utc_timestamps(column: str) -> Diagnostic:
    message = f"The times in {column!r} are taken as moments since 1970 in UTC. For local days, give dates."
    return warning("utc_dates", message, column=column)


def utc_evenings(column: str, cell: str) -> Diagnostic:
    finding = f"The times in {column!r}, such as {cell}, are in UTC, and their dates are taken as written."
    remedy = "If they are local midnights, each is a day early: give local dates."
    return warning("utc_dates", f"{finding} {remedy}", column=column, example=cell)


def decimal_years_assumed(column: str, cell: str, taken: str, exact: bool) -> Diagnostic:
    """Years that are not `exact` fix no days. Those that are could also be model time."""
    read = f"The times in {column!r} are taken as decimal years: {cell} is {taken}."
    data = {"column": column, "example": cell, "taken_as": taken}
    if exact:
        return warning("calendar_time_assumed", f"{read} If they are model time, add --dates plain.", **data)
    return warning("decimal_years_inexact", f"{read} Such years fix no exact days; for those, give dates.", **data)


def times_resemble_dates(column: str, cell: str, resembled: str) -> Diagnostic:
    remedy = {
        "years": "If they are years, add --dates years.",
        "day numbers": "If they are day numbers, add --dates excel or --dates r.",
        "codes": "If they are codes, write them like 2021-03-31, 2021-03 or 2021-W09.",
    }[resembled]
    finding = f"The times in {column!r}, such as {cell}, are taken as model time."
    message = f"{finding} {remedy} Confirm model time with --dates plain."
    return warning("model_time_assumed", message, column=column, example=cell)


def times_resemble_short_years(column: str, time: float) -> Diagnostic:
    finding = f"The times in {column!r}, such as {time:g}, are taken as years since time 0."
    remedy = "If they are calendar years, write them in full. If not, add --dates plain."
    return warning("model_time_assumed", f"{finding} {remedy}", column=column, example=f"{time:g}")


def times_without_unit(column: str) -> Diagnostic:
    finding = f"The numbers in {column!r} are taken as the model's own time, since that name gives no unit."
    remedy = "If they count other periods, turn them into days and name the column `day`. If not, add --dates plain."
    return warning("times_without_unit", f"{finding} {remedy}", column=column)


def ranges_without_unit(columns: list[str]) -> Diagnostic:
    finding = f"The numbers in {listing(columns)} are taken as the model's own time."
    remedy = "If they count days, weeks, months or years, add a column `unit` that says so. If not, add --dates plain."
    return warning("times_without_unit", f"{finding} {remedy}", columns=columns)


# Periods


def date_marks_assumed(column: str, day: float, ending: bool) -> Diagnostic:
    taken, other = SIDES[ending]
    finding = f"Each date in {column!r}, such as {day_date(day):%A %Y-%m-%d}, is taken to {taken} its period."
    remedy = f"If it {other}s it, add --date-marks {other}."
    return warning("date_marks_assumed", f"{finding} {remedy}", column=column, date_marks=taken)


def date_marks_from_frequency(frequency: str, ending: bool) -> Diagnostic:
    taken, other = SIDES[ending]
    finding = f"The index has the frequency {frequency}, so each date is taken to {taken} its period, as in resample."
    remedy = f'If it {other}s it, add date_marks="{other}".'
    return warning("date_marks_assumed", f"{finding} {remedy}", frequency=frequency, date_marks=taken)


def uneven_times(ending: bool, side_assumed: bool) -> Diagnostic:
    taken, other = SIDES[ending]
    message = f"The times are unevenly spaced. Each {taken}s a period that reaches to its neighbour."
    remedy = f" If it {other}s one, add --date-marks {other}." if side_assumed else ""
    return warning("uneven_times", message + remedy, date_marks=taken)


def periods_longer_than_named(column: str, multiple: int, length: str | None) -> Diagnostic:
    finding = f"The dates in {column!r} are {multiple} {length}s apart, and each period is taken to be that long."
    remedy = f"If each is one {length}, give columns for start and end."
    return warning("period_length_assumed", f"{finding} {remedy}", column=column, length=multiple, unit=length)


def only_date_taken_as_day(column: str, day: float) -> Diagnostic:
    finding = f"The only date in {column!r}, {day_date(day)}, is taken as one day. If its period is longer,"
    remedy = "name the column for it, such as week_start or month, or give columns for start and end."
    return warning("period_length_assumed", f"{finding} {remedy}", column=column, length=1, unit="day")


def limit_inside_period(option: str, start: float, end: float, cut_at: float | None) -> Diagnostic:
    """--from or --to falls inside the days [start, end). The period is cut at the day `cut_at`, or else kept whole."""
    is_last, first, last = option == "--to", day_date(start), day_date(end - 1)
    inside = f"{option} falls inside the period {first} to {last}"
    data = {"option": option.removeprefix("--"), "start": str(first), "end": str(last)}
    if cut_at is None:
        message = (
            f"{inside}, whose count cannot be split, so it is kept whole. To leave it out, give {option} "
            f"{day_date(start - 1 if is_last else end)}. If the count covers only part of it, give columns for "
            "start and end."
        )
        return warning("period_kept_whole", message, **data)
    message = (
        f"{inside}, and the list has no {'later' if is_last else 'earlier'} case. So that period is taken to "
        f"{'end' if is_last else 'start'} on {day_date(cut_at)}, with all its cases. If they cover the whole "
        f"period, give {option} {last if is_last else first}."
    )
    return warning("period_cut_at_limit", message, **data)


def last_period_may_be_incomplete(before: float, last: float, last_day: float) -> Diagnostic:
    message = (
        f"The cases fall from {before:g} to {last:g} in the list's last period, which is taken to be "
        f"complete up to {day_date(last_day)}. Give the last day that the list covers with --to."
    )
    return warning("last_period_may_be_incomplete", message, counts=[before, last], end=str(day_date(last_day)))


# Readings of a compartment


def rises_compared_with_level(column: str | None) -> Diagnostic:
    finding = f"With --cumulative, the rises of {column!r} are compared with the level of a compartment."
    remedy = "To compare the totals themselves, leave it out. To fit the rises, observe a flow."
    return warning("rises_compared_with_level", f"{finding} {remedy}", column=column)


def level_at_end_of_period(column: str, time_column: str, length: str) -> Diagnostic:
    message = (
        f"Each date in {time_column!r} stands for a {length}, so {column!r} is compared with the model at that "
        f"{length}'s end. If the dates are the days of samples, name the column sample_date. If not, add "
        "--date-marks start or end."
    )
    return warning("level_at_end_of_period", message, column=column, unit=length)


def level_at_end_of_day(column: str, time_column: str) -> Diagnostic:
    message = (
        f"{column!r} has a value for most days, so each is compared with the model at the end of its day, "
        "and the first a day after time 0. If they are samples, of which the first is at time 0, name the column "
        f"{time_column!r} sample_date. If not, add --date-marks end."
    )
    return warning("level_at_end_of_period", message, column=column, unit="day")


# Plain times in a calendar of campaigns or a schedule


def unknown_time_unit(path: Path, column: str) -> Diagnostic:
    remedy = "If they are in another unit, name the column `day`, `week`, `month` or `year`. If not, name it `time`."
    message = f"{path.name}: the numbers in {column!r} are taken as the model's own time. {remedy}"
    return warning("times_without_unit", message, file=path.name, column=column)


def times_not_converted(path: Path, column: str, unit: str, model: str, model_unit: str | None) -> Diagnostic:
    taken = f"{path.name}: the numbers in {column!r} are taken as the model's own time"
    if model_unit:
        message = f"{taken}, since {unit}s cannot be converted to its unit, {model_unit}. Name the column `time`."
    else:
        remedy = f"State it with --time-unit or the model's time_unit, and the {unit}s will be converted."
        message = f"{taken}, since {model} states no time unit. {remedy}"
    return warning("times_not_converted", message, file=path.name, column=column, unit=unit)


# Calendars of campaigns


def column_chooses_cells(path: Path, column: str) -> Diagnostic:
    finding = f"the column {column!r} has labels of the model, so it chooses the cells that each campaign reaches."
    remedy = "Name it after its stratum if that is meant, and remove it if not."
    return warning("column_chooses_cells", f"{path.name}: {finding} {remedy}", file=path.name, column=column)


def unused_calendar_column(path: Path, column: str, values: list[str], aimed: bool) -> Diagnostic:
    message = (
        f"{path.name}: the column {column!r}, with {listing(values, 3)}, is not used. Each "
        f"row is a campaign of the same kind, which reaches its share of {'its' if aimed else 'all'} cells at one "
        "time. If that is right, remove the column or call it `note`."
    )
    return warning("unused_calendar_column", message, file=path.name, column=column)


def shares_below_one_per_cent(path: Path, column: str, largest: float) -> Diagnostic:
    finding = f"{path.name}: the column {column!r} is in per cent by its name, so its largest share is {largest:g}%."
    remedy = f"If that means {100 * largest:g}%, name the column `share`."
    return warning("shares_below_one_per_cent", f"{finding} {remedy}", file=path.name, column=column, largest=largest)


# Schedule files


def month_name_as_number(path: Path, column: str, month: str, months: float) -> Diagnostic:
    message = f"{path.name}: {month} is taken as {months:g} months after time 0. Give dates."
    return warning("model_time_assumed", message, file=path.name, column=column, example=month)


def calendar_years_assumed(path: Path, column: str, cell: str) -> Diagnostic:
    finding = f"{path.name}: the times in {column!r}, such as {cell}, are taken as years of the calendar."
    remedy = "If they are, name the column `year`. If they count days since time 0, name it `day`."
    return warning("calendar_time_assumed", f"{finding} {remedy}", file=path.name, column=column, example=cell)


def knots_at_period_starts(path: Path, column: str, written: float, knot: float) -> Diagnostic:
    message = (
        f"{path.name}: each date in {column!r} is taken to end a period, so the value at {day_date(written)} "
        f"has its knot at {day_date(knot)}. If the dates are the knots, name the column `start`."
    )
    return warning("date_marks_assumed", message, file=path.name, column=column, date_marks="end")


def schedule_ends_unused(path: Path, column: str) -> Diagnostic:
    finding = f"the column {column!r} is not used, so each value goes on past its end, until the next row starts."
    remedy = "To stop one, add a row with the value that follows it, such as 0."
    return warning("schedule_ends_unused", f"{path.name}: {finding} {remedy}", file=path.name, column=column)


def schedule_values_missing(path: Path, times: list[str]) -> Diagnostic:
    message = f"{path.name} has no value at {listing(times, 5)}, so the neighbouring knots apply there."
    return warning("schedule_values_missing", message, file=path.name, missing=len(times))


def schedule_rows_differ(path: Path, value_column: str | None, columns: list[str]) -> Diagnostic:
    message = (
        f"{path.name}: all rows make one schedule, of the values in {value_column!r}, although they differ in "
        f"{listing(map(repr, columns), 5)}. If that is wrong, choose rows with COLUMN=VALUE, or other values with "
        "value=COLUMN."
    )
    return warning("schedule_rows_differ", message, file=path.name, columns=columns)
