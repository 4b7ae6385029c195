"""A DataFrame, a Series or a dict of columns as a table of text. What pandas knows of its periods is written out."""

import re
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
from pandas import offsets

from jaxpolio.data.diagnostics import date_marks_from_frequency
from jaxpolio.options.groups import Reading
from jaxpolio.support.diagnostics import Diagnostic
from jaxpolio.support.errors import InputError
from jaxpolio.tables.cells import cell_text, text_array
from jaxpolio.tables.names import named_side
from jaxpolio.tables.table import Table

DAY = pd.Timedelta(days=1)
TIME_TYPES = ("datetime64", "datetime", "date", "period", "interval")
# The months in each period of a frequency, by the start of its code. B is for business days.
MONTHS_ENDED = {"ME": 1, "BME": 1, "QE": 3, "BQE": 3, "YE": 12, "BYE": 12}
MONTHS_STARTED = {"MS": 1, "BMS": 1, "QS": 3, "BQS": 3, "YS": 12, "BYS": 12}


def frame_table(source: object, reading: Reading) -> tuple[Table, list[Diagnostic]]:
    """The table, and any warning about how its index was read."""
    try:
        frame = pd.DataFrame(source)
    except (TypeError, ValueError) as error:
        raise InputError(f"That is no table ({error}). Give a path, a DataFrame or a dict of columns.") from error
    if frame.empty:
        raise InputError("The table is empty. Give a row for each period or campaign.")
    names = list(map(cell_text, frame.columns))
    # With --weeks, 2023-01 is a week, so pandas' months are spelled out. `where` seeks them as pandas writes them.
    spelled = [bool(reading.weeks) and name not in (reading.where or {}) for name in names]
    arrays = [_texts(frame.iloc[:, place], spelled[place]) for place in range(len(names))]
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
        periods = _periods(labels, frequency, named_side(name)) if frequency else None
        if frequency and periods is not None and not named_side(name):
            diagnostics += _side_diagnostics(frequency, reading.cumulative)
        names.insert(0, name)
        arrays.insert(0, _texts(labels, bool(reading.weeks)) if periods is None else periods)
    return Table(Path("The table"), names, arrays, np.arange(1, len(frame) + 1)), diagnostics


def value_text(value: object) -> str:
    """As `cell_text`, but a fiscal quarter or year, or a multiple such as 2M, is written as its days."""
    if isinstance(value, pd.Period) and re.match(r"\d|[QY]-(?!DEC)", value.freqstr):
        return f"{value.start_time.date()}/{value.end_time.date()}"
    return cell_text(value)


def _texts(values: pd.Series | pd.Index, spell_months: bool) -> pa.Array:
    try:
        codes, distinct = pd.factorize(values)
    except TypeError:  # cells such as lists
        codes, distinct = pd.factorize(values.map(str))
    if spell_months and distinct.dtype == "period[M]":
        distinct = pd.PeriodIndex(distinct).strftime("%YM%m")
    return text_array(["", *map(value_text, distinct.tolist())]).take(codes + 1)


def _side_diagnostics(frequency: offsets.BaseOffset, totals: bool) -> list[Diagnostic]:
    """An index does not record `resample`'s label, nor whether totals were summed or picked from daily ones."""
    weekly = isinstance(frequency, offsets.Week)
    if weekly or (totals and frequency.rule_code == "D"):
        return [date_marks_from_frequency(frequency.freqstr, ending=weekly)]
    return []


def _periods(labels: pd.Index, frequency: offsets.BaseOffset, side: str | None) -> pa.Array | None:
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
