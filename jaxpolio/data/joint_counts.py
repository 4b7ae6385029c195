"""A case file with a column for a stratum, as one series for each of its labels."""

import itertools
from collections.abc import Sequence

import numpy as np

from jaxpolio.core.strata import Strata
from jaxpolio.data.cases import MOST_GROUPS, case_records, check_counted, periods_in
from jaxpolio.data.counts import read_counts
from jaxpolio.data.diagnostics import labels_without_rows
from jaxpolio.data.periods import Periods
from jaxpolio.data.records import check_apart
from jaxpolio.data.series import placed, read_limits
from jaxpolio.options.groups import Reading
from jaxpolio.support.errors import InputError, unknown
from jaxpolio.tables.table import Table


def read_jointly(
    source: object, reading: Reading, strata: Strata, axes: Sequence[int], samples: bool = False
) -> dict[tuple[str, ...], Periods]:
    """The counts of each label of these strata, from the columns of their names. All have the same periods."""
    records = case_records(source, reading, [strata.axes[axis] for axis in axes], samples)
    limits, labels = read_limits(records, reading), [_labels(records.table, strata, axis) for axis in axes]
    whole = placed(records, np.arange(len(records.table)), reading, limits, shared=True)
    values = (
        read_counts(records, records.name, whole.rows[whole.asked], reading.decimal) if records.name else np.array([])
    )
    found, absent = {}, []
    owners = np.ravel_multi_index(labels, [strata.shape[axis] for axis in axes])[whole.rows]
    for place, names in enumerate(itertools.product(*(strata.labels[axis] for axis in axes))):
        own = whole.of_rows(owners == place)
        check_apart(records, own.rows[own.asked])
        # In a line list, a place with no row had no case.
        if own.asked.any() or records.name is None:
            found[names] = periods_in(records, own, values, reading, limits)
        else:
            absent.append(" × ".join(names))
    check_counted(records, reading, [each for each in found.values() if each])
    kept = {names: each for names, each in found.items() if each and not np.isnan(each.counts).all()}
    if len(kept) > MOST_GROUPS:
        raise InputError(f"The counts make {len(kept):,} series, and the limit is {MOST_GROUPS:,}. Sum over a stratum.")
    if absent:
        next(iter(kept.values())).diagnostics.append(labels_without_rows(records.table.path, absent))
    return kept


def _labels(table: Table, strata: Strata, axis: int) -> np.ndarray:
    """Each row's, by its index."""
    column = table.distinct(strata.axes[axis])
    places = [strata.place(value) for value in column.values]
    for value, place in zip(column.values, places, strict=True):
        if place is None or place[0] != axis:
            error = unknown("label", value, strata.labels[axis])
            raise InputError(
                f"{table.place(column.first_row(value), strata.axes[axis])}: {error} Correct or remove it."
            )
    return np.array([place[1] for place in places if place])[column.codes]
