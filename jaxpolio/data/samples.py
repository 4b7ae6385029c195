"""Readings of a compartment on dates. A lone date is then the day of a sample, and stands for no period."""

import dataclasses
import os
from collections.abc import Sequence

import numpy as np

from jaxpolio.data.diagnostics import level_at_end_of_day, level_at_end_of_period, rises_compared_with_level
from jaxpolio.data.periods import Periods
from jaxpolio.data.records import Records, read_records
from jaxpolio.data.series import Series
from jaxpolio.options.groups import Reading
from jaxpolio.tables.dates import day_date
from jaxpolio.tables.names import length_of, named_side, words

SAMPLE_WORDS = {"sample", "samples", "sampled", "sampling", "specimen", "collected", "collection"}


def as_samples(source: object, reading: Reading, group_by: Sequence[str], records: Records) -> Records:
    """The `records` of a compartment, marked as samples unless something says that their dates stand for periods."""
    column = records.columns[0]
    if reading.cumulative:
        return records._replace(diagnostics=[*records.diagnostics, rises_compared_with_level(records.name)])
    if records.name is None or reading.date_marks or named_side(column):
        return records
    if records.times.kind == "date" and len(records.columns) == 1 and (length := length_of(column)):
        return records._replace(
            diagnostics=[*records.diagnostics, level_at_end_of_period(records.name, column, length)]
        )
    dated = records
    if records.times.kind == "span" and not isinstance(source, str | os.PathLike) and not length_of(column):
        # The frequency of a pandas index turns its dates into periods, unless date_marks is given.
        dated = read_records(source, dataclasses.replace(reading, date_marks="start"), True, group_by)
    if dated.times.kind != "date":
        return records
    if _are_daily(dated.times.starts) and not names_samples(column):
        return records._replace(diagnostics=[*records.diagnostics, level_at_end_of_day(records.name, column)])
    return dated._replace(sampled=True)


def names_samples(column: str) -> bool:
    return bool(words(column) & SAMPLE_WORDS)


def _are_daily(dates: np.ndarray) -> bool:
    """Whether most days have a row. Such a series is read at the end of each day, as one numbered 1, 2, 3 is."""
    days = np.unique(dates)
    return len(days) > 1 and 2 * len(days) > days[-1] - days[0] + 1


def sample_periods(records: Records, series: Series, values: np.ndarray) -> Periods | None:
    """A period for each sample within the limits, which ends on the morning of its day. The first has no length."""
    days = series.edges
    if not len(days):
        return None
    counts = np.full(len(days), np.nan)
    counts[np.searchsorted(days, series.starts[series.asked])] = values[series.rows[series.asked]]
    ends, name = (days - days[0]).astype(float), records.name or "cases"
    return Periods(np.append(0, ends[:-1]), ends, counts, day_date(days[0]), "day", name, [*records.diagnostics], "end")


def on_periods_of(flow: Periods, samples: Periods) -> Periods:
    """Samples from the same rows as the counts of a flow, on its periods. Anything else is returned as it is.

    Where the dates start those periods, the samples are at their starts. Otherwise each is on its period's last day.
    """
    if not (samples.sampled_at and samples.first_day and flow.first_day):
        return samples
    days = samples.ends + (samples.first_day - flow.first_day).days
    at_starts = np.isin(days, flow.starts).all()
    if not at_starts and not np.isin(days + 1, flow.ends).all():
        return samples
    counts = np.full(len(flow.counts), np.nan)
    counts[np.searchsorted(flow.ends, days, "right")] = samples.counts
    return flow._replace(
        counts=counts, name=samples.name, diagnostics=samples.diagnostics, sampled_at="start" if at_starts else None
    )


def restored_samples(rows: Periods, sampled_at: str | None) -> Periods:
    """A compartment's periods as they were fitted, from the `rows` of their table and the side that a fit saved."""
    if sampled_at == "end":
        return rows._replace(starts=np.append(0, rows.starts[:-1]), ends=rows.starts, sampled_at="end")
    return rows._replace(sampled_at="start") if sampled_at == "start" else rows
