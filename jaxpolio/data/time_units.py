"""Plain times in a calendar or a schedule, converted from the unit that their column's name gives."""

from pathlib import Path

import numpy as np

from jaxpolio.data.diagnostics import times_not_converted, unknown_time_unit
from jaxpolio.data.halves import names_halves
from jaxpolio.support.diagnostics import Diagnostic
from jaxpolio.tables.dates import DAYS, Calendar
from jaxpolio.tables.names import has_unknown_unit, unit_of, words

# Units that no model counts in, and abbreviations that could mean several things.
OTHER_UNITS = {
    *("hour", "hours", "hr", "hrs", "minute", "minutes", "fortnight", "fortnights", "biweek", "biweeks", "period"),
    *("quarter", "quarters", "qtr", "decade", "decades", "h", "d", "w", "m", "mo", "y"),
}


def in_model_time(
    times: np.ndarray, path: Path, column: str, calendar: Calendar, stated: str | None = None
) -> tuple[np.ndarray, list[Diagnostic]]:
    """The times in the model's unit, and a warning if the column names a unit that could not be converted.

    As in case files, week 4 is 28 days after time 0, and a model that states no unit is taken to count days.
    `stated` is a unit that the table gives in some other way.
    """
    unit = stated or (None if names_halves(column) else unit_of(column)) or ""
    if unit not in DAYS:
        names_other_unit = words(column) & OTHER_UNITS or names_halves(column) or has_unknown_unit(column)
        return times, [unknown_time_unit(path, column)] if names_other_unit else []
    if unit == (calendar.unit or "day"):
        return times, []
    if calendar.unit not in DAYS:
        return times, [times_not_converted(path, column, unit, calendar.model, calendar.unit)]
    return times * DAYS[unit] / DAYS[calendar.unit], []
