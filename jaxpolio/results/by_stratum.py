"""Tidy tables, with a column for each stratum."""

from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd

from jaxpolio.core.strata import Strata
from jaxpolio.results.display import Section, largest_rows

EVERY_LABEL = "all"


def cells_table(strata: Strata, key: pd.Index, columns: Mapping[str, np.ndarray]) -> pd.DataFrame:
    """Turn arrays [key, *strata] into a table with a row for each value of the key and each cell."""
    index = pd.MultiIndex.from_product([key, *strata.labels], names=[key.name, *strata.axes])
    return pd.DataFrame({name: cells.ravel() for name, cells in columns.items()}, index).reset_index()


def sum_by_label(table: pd.DataFrame, axis: str, name: str) -> pd.DataFrame:
    """Sum one column of a table of cells over the other strata, into a row a time and a column a label of `axis`."""
    sums = table.groupby(["time", axis], sort=False)[name].sum(min_count=1)
    return sums.unstack(sort=False)


def split_labels(table: pd.DataFrame, column: str, strata: Mapping[str, Sequence[str]]) -> pd.DataFrame:
    """Move the labels of names such as `I@Kano` out of this column, into a column for each stratum."""
    owners = {label: axis for axis, labels in strata.items() for label in labels}
    parts = {}
    for name in table[column].unique():
        head, *labels = [name] if "/d_" in name else name.split("@")
        parts[name] = [
            head,
            *("@".join(each for each in labels if owners[each] == axis) or EVERY_LABEL for axis in strata),
        ]
    split = pd.DataFrame([parts[name] for name in table[column]], table.index, [column, *strata])
    before = list(table.columns).index(column)
    return pd.concat([table.iloc[:, :before], split, table.iloc[:, before + 1 :]], axis=1)


def sections_by_stratum(table: pd.DataFrame, column: str, stratified: bool) -> list[Section]:
    """Split a table whose last index has names: first the totals, and then a table for each name with labels."""
    names = table.index.get_level_values(-1)
    heads = np.array([name.partition("@")[0] if stratified and "@" in name else "" for name in names])
    parts = {head: table[heads == head] for head in sorted(dict.fromkeys(heads), key=bool)}
    few = [head for head, rows in parts.items() if not head or len(rows) < 3]
    sections: list[Section] = [pd.concat([parts.pop(head) for head in few])] if few else []
    return sections + [section for rows in parts.values() for section in largest_rows(rows, column)]
