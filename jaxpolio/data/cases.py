"""A case file in any of its usual shapes, as periods with counts."""

import contextlib
import dataclasses
from collections.abc import Collection, Sequence

import numpy as np

from jaxpolio.data.columns import ROWS
from jaxpolio.data.counts import listed_counts, own_counts, read_counts, rises, row_values, running_total_diagnostics
from jaxpolio.data.part_periods import cut_to_limits, unfinished_diagnostics
from jaxpolio.data.periods import Limits, Periods
from jaxpolio.data.reading import check_choices
from jaxpolio.data.records import Records, read_records
from jaxpolio.data.samples import as_samples, sample_periods
from jaxpolio.data.series import Series, placed, read_limits
from jaxpolio.data.unused_options import unused_option_diagnostics
from jaxpolio.options.groups import Reading
from jaxpolio.support.errors import InputError
from jaxpolio.tables.dates import day_date
from jaxpolio.tables.table import Table

MOST_GROUPS = 1_000


def read_periods(source: object, reading: Reading, by: str | None = None, samples: bool = False) -> dict[str, Periods]:
    """The periods for each value of the column `by`, in the file's order. Without `by`, the only key is "".

    `samples` says that the values are readings of a compartment, so that a lone date is the day of one.
    """
    records = case_records(source, reading, [by] if by else [], samples)
    name, limits = records.name, read_limits(records, reading)
    groups = {key: placed(records, rows, reading, limits) for key, rows in _groups(records.table, by).items()}
    asked = np.concatenate([series.rows[series.asked] for series in groups.values()])
    values = read_counts(records, name, asked, reading.decimal) if name else np.array([])
    kept = {
        key: found for key, series in groups.items() if (found := periods_in(records, series, values, reading, limits))
    }
    check_counted(records, reading, kept.values())
    return kept


def case_records(source: object, reading: Reading, group_by: Sequence[str], samples: bool = False) -> Records:
    check_choices(reading)
    records = read_records(source, reading, counts=True, group_by=group_by)
    if records.name is None and reading.cumulative:
        raise InputError(
            f"{records.table.path} has a row a case, so no running totals. Drop --cumulative, or add --count."
        )
    if records.name is None and reading.where and (reading.from_, reading.to) != (None, None):
        # The other rows show how far the list reaches. A fault in them blocks nothing.
        with contextlib.suppress(InputError):
            everyone = dataclasses.replace(reading, where=None, time=",".join(records.columns), count=ROWS)
            dates = read_records(source, everyone, counts=True).times.starts
            records = records._replace(file_dates=(dates.min(), dates.max()))
    if samples:
        records = as_samples(source, reading, group_by, records)
    return records._replace(diagnostics=records.diagnostics + unused_option_diagnostics(records, reading))


def check_counted(records: Records, reading: Reading, found: Collection[Periods]) -> None:
    """Refuse a file that gave no periods, or none with a count."""
    if not found:
        raise _nothing_within(records, reading)
    if all(np.isnan(periods.counts).all() for periods in found):
        raise InputError(
            f"{records.table.path}: every count in {records.name!r} is missing. Choose other rows, or --count."
        )


def _groups(table: Table, by: str | None) -> dict[str, np.ndarray]:
    """The rows of each value."""
    if not by:
        return {"": np.arange(len(table))}
    values, codes = table.distinct(by)
    if len(values) > MOST_GROUPS:
        raise InputError(f"{by} has {len(values):,} values, more than the limit of {MOST_GROUPS:,}. Add --where.")
    rows = np.split(np.argsort(codes, kind="stable"), np.bincount(codes).cumsum()[:-1])
    return {value or "(blank)": own for value, own in zip(values, rows, strict=True)}


def periods_in(
    records: Records, series: Series, values: np.ndarray, reading: Reading, limits: Limits
) -> Periods | None:
    if records.sampled:
        return sample_periods(records, series, values)
    edges, diagnostics = series.edges, records.diagnostics + series.diagnostics
    if reading.cumulative:
        edges, counts = rises(records, series, row_values(series, values), limits)
    elif len(edges) < 2:
        return None
    elif records.name is None:
        counts = listed_counts(series, limits)
    else:
        own = row_values(series, values)
        counts, gaps = own_counts(series, own, limits)
        diagnostics += gaps + running_total_diagnostics(records.name, series, own)
    kept = limits.admit(edges[:-1], edges[1:])
    if not kept.any():
        return None
    edges, counts = np.append(edges[:-1][kept], edges[1:][kept][-1]).astype(float), counts[kept]
    if not limits.plain:
        edges, parts = cut_to_limits(records, edges, counts, limits)
        diagnostics += parts + unfinished_diagnostics(records, edges, counts, limits)
    origin, first_day = (0, None) if limits.plain else (edges[0], day_date(edges[0]))
    unit, name = records.times.unit, records.name or "cases"
    return Periods(edges[:-1] - origin, edges[1:] - origin, counts, first_day, unit, name, diagnostics)


def _nothing_within(records: Records, reading: Reading) -> InputError:
    given = (("from", reading.from_), ("to", reading.to))
    limits = " ".join(f"--{name} {value}" for name, value in given if value is not None)
    first, last = records.times.starts.min(), records.times.ends.max()
    extent = f"{first:g} to {last:g}" if records.times.kind == "plain" else f"{day_date(first)} to {day_date(last - 1)}"
    return InputError(f"No period is within {limits}. The times of {records.table.path} run from {extent}.")
