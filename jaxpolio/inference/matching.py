"""Whether the rows of a case file are of the cells that are observed."""

import dataclasses

from jaxpolio.core.strata import Strata
from jaxpolio.data.records import source_table
from jaxpolio.inference.observation import Observed
from jaxpolio.options.groups import Reading
from jaxpolio.support.errors import InputError, listing


def rows_for(strata: Strata, observed: Observed, file: object, reading: Reading, by: str | None) -> Reading:
    """Where the file has a column of labels: the reading that takes the observed label's rows."""
    if not strata:
        return reading
    table, _ = source_table(file, reading)
    where = {table.spelling(column): value for column, value in (reading.where or {}).items()}
    picks = {pick for term in observed.terms for pick in strata.cells(term).picks}
    for column in table.columns:
        if column not in where and strata.word(column) not in strata.axes and column != (by and table.spelling(by)):
            continue
        values = [str(where[column])] if column in where else table.distinct(column).values
        named = strata.word(column) in strata.axes
        rows = {place: value for value in values if (place := strata.place(value)) and (named or not value.isdecimal())}
        if not rows:
            continue
        axis = next(iter(rows))[0]
        chosen = [pick for pick in picks if pick[0] == axis]
        if len(chosen) == 1 and chosen[0] in rows and column != (by and table.spelling(by)):
            where[column] = rows[chosen[0]]
        elif strata.shape[axis] > 1:
            head = strata.cut(observed.terms[0])[0]
            raise InputError(
                f"The rows are of {listing(rows.values(), 5)} in the column {column!r}, which is not what "
                f"{observed.name} counts. Observe {head}@{strata.axes[axis]} to fit each label to its rows, or one "
                "label. To fit a sum, give a file that has it."
            )
    return dataclasses.replace(reading, where=where or None)
