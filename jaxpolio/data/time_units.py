"""Plain times in a calendar or a schedule, converted from the unit that their column's name gives."""

from pathlib import Path

import numpy as np

from jaxpolio.data.halves import names_halves
from jaxpolio.tables.dates import DAYS, Calendar
from jaxpolio.tables.names import has_unknown_unit, unit_of, words

# Units that no model counts in, and abbreviations that could mean several things.
OTHER_UNITS = {
    *("hour", "hours", "hr", "hrs", "minute", "minutes", "fortnight", "fortnights", "biweek", "biweeks", "period"),
    *("quarter", "quarters", "qtr", "decade", "decades", "h", "d", "w", "m", "mo", "y"),
}


def in_model_time(
    times: np.ndarray, path: Path, column: str, calendar: Calendar, stated: str | None = None
) -> tuple[np.ndarray, list[str]]:
    """The times in the model's unit, and a warning if the column names a unit that could not be converted.

    As in case files, week 4 is 28 days after time 0, and a model that states no unit is taken to count days.
    `stated` is a unit that the table gives in some other way.
    """
    unit = stated or (None if names_halves(column) else unit_of(column)) or ""
    taken = f"{path.name}: the numbers in {column!r} are taken as the model's own time"
    if unit not in DAYS:
        remedy = (
            "If they are in another unit, name the column `day`, `week`, `month` or `year`. If not, name it `time`."
        )
        is_doubtful = words(column) & OTHER_UNITS or names_halves(column) or has_unknown_unit(column)
        return times, [f"{taken}. {remedy}"] if is_doubtful else []
    if not calendar.unit:
        remedy = f"State it with --time-unit or the model's time_unit, and the {unit}s will be converted."
        return times, [f"{taken}, since {calendar.model} states no time unit. {remedy}"] if unit != "day" else []
    if calendar.unit == unit:
        return times, []
    if calendar.unit not in DAYS:
        return times, [
            f"{taken}, since {unit}s cannot be converted to its unit, {calendar.unit}. Name the column `time`."
        ]
    return times * DAYS[unit] / DAYS[calendar.unit], []
