"""Find the options of reading that have nothing to act on in a case file."""

import numpy as np

from jaxpolio.data.codings import DECIMAL_YEAR, EPOCHS
from jaxpolio.data.columns import sample
from jaxpolio.data.diagnostics import unused_reading_option
from jaxpolio.data.reading import stated_week_start
from jaxpolio.data.records import Records
from jaxpolio.data.spacing import shared_weekday
from jaxpolio.data.times import EITHER_ORDER
from jaxpolio.options.groups import Reading
from jaxpolio.support.diagnostics import Diagnostic
from jaxpolio.tables.dates import is_time
from jaxpolio.tables.names import length_of, week_start_of
from jaxpolio.tables.numbers import is_number, plain_number


def unused_option_diagnostics(records: Records, reading: Reading) -> list[Diagnostic]:
    """A warning for each such option. An option that only confirms what the file shows gets none."""
    unused = {
        "weeks": reading.weeks and not _uses_weeks(records, reading),
        "date_marks": reading.date_marks and not _uses_date_marks(records, reading),
        "dates": reading.dates and not _uses_dates(records, reading),
        "decimal": reading.decimal and records.name is None and records.times.kind != "plain",
    }
    return [unused_reading_option(name, getattr(reading, name), records.columns) for name in unused if unused[name]]


def _limit_texts(reading: Reading) -> list[str]:
    return [str(limit) for limit in (reading.from_, reading.to) if limit is not None]


def _uses_weeks(records: Records, reading: Reading) -> bool:
    times, first_day = records.times, stated_week_start(reading) or 0
    if times.week_start is not None or any("w" in text.lower() for text in _limit_texts(reading)):
        return True
    if any(week_start_of(name) == first_day for name in records.columns):
        return True  # it may have chosen them
    if times.kind == "date" and not records.sampled:
        return shared_weekday(times.starts) in (first_day, (first_day - 1) % 7)
    return times.kind == "span" and shared_weekday(np.append(times.starts, times.ends)) == first_day


def _uses_date_marks(records: Records, reading: Reading) -> bool:
    if records.times.kind != "span":
        return records.times.kind == "date" or reading.date_marks == "end"
    if len(records.columns) > 1:
        return False
    # It also says which quarter or year a month stands for, and which period a decimal year does.
    cells = sample(records.table, records.columns[0])
    if length_of(records.columns[0]) in ("quarter", "year") and any("/" in records.times.rewrite(c) for c in cells):
        return True
    return any((year := DECIMAL_YEAR.fullmatch(plain_number(cell))) and year[2] for cell in cells)


def _uses_dates(records: Records, reading: Reading) -> bool:
    times = records.times
    if reading.dates == "plain" or times.kind == "plain":
        return reading.dates == times.kind
    cells = [cell for name in records.columns for cell in records.table.distinct(name).values]
    if reading.dates == "years":
        return any(DECIMAL_YEAR.fullmatch(plain_number(cell)) for cell in cells)
    if reading.dates in EPOCHS:
        return any(is_number(cell) and is_time(text := times.rewrite(cell)) and "-" in text for cell in cells)
    return any(map(EITHER_ORDER.match, cells + _limit_texts(reading)))
