"""From the arrays, pandas tables and files that people have to a model's cells. Labels are matched, never places."""

import os
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, cast

import numpy as np

from jaxpolio.core.cell_arrays import CellArray
from jaxpolio.core.strata import Strata
from jaxpolio.support.errors import InputError, listing, unknown
from jaxpolio.tables.references import table_reference

if TYPE_CHECKING:
    import pandas as pd

MOST_ENTRIES = 25_000_000
Along = str | Sequence[str] | None


def is_array(value: object) -> bool:
    """Whether it is more than one number or a schedule."""
    if isinstance(value, str | os.PathLike):
        return table_reference(value) is not None
    return isinstance(value, list | tuple | Mapping) or len(getattr(value, "shape", ())) > 0


def cell_array(strata: Strata, name: str, value: object, along: Along = None) -> CellArray:
    """An array stays in its own shape, unless `along` or its labels say where it lies. Then it broadcasts."""
    axes = None if along is None else tuple(map(strata.axis, [along] if isinstance(along, str) else along))
    if reference := table_reference(value):
        from jaxpolio.tables.labelled_files import labelled_frame

        value = labelled_frame(reference, name, strata.word)
        name = f"{name} ({reference.path.name})"
    if not has_labels(strata, value):
        return _by_position(strata, name, numbers_of(name, value), axes)
    numbers, found = _by_label(strata, name, _long(strata, name, value))
    if axes is not None and sorted(axes) != sorted(found):
        raise InputError(
            f"{name} is declared along {along}, but has labels of {_named(strata, found)}. Mend one of them."
        )
    return _placed(strata, numbers, found)


def _named(strata: Strata, axes: Sequence[int]) -> str:
    return " × ".join(strata.axes[axis] for axis in axes)


def has_labels(strata: Strata, value: object) -> bool:
    """pandas' own row numbers are none, so a bare column of a table is taken in its order."""
    if isinstance(value, Mapping) or table_reference(value):
        return True
    if not hasattr(value, "iloc"):
        return False
    index, *columns = value.axes  # type: ignore[attr-defined]
    numbered = [each.name is None and list(each) == list(range(len(each))) for each in (index, *columns)]
    return not all(numbered) or all(strata.place(str(label)) for label in index)


def numbers_of(name: str, value: object) -> np.ndarray:
    try:
        return np.array(value, float)
    except (TypeError, ValueError) as error:
        raise InputError(f"{name} is no array of numbers ({error}). Give rows of one length, with no text.") from error


def _by_position(strata: Strata, name: str, numbers: np.ndarray, axes: tuple[int, ...] | None) -> CellArray:
    if axes is not None:
        wanted = tuple(strata.shape[axis] for axis in axes)
        if numbers.shape == wanted:
            return _placed(strata, numbers, axes)
        placed = _placed(strata, np.zeros(wanted), axes)
        if numbers.shape == placed.numbers.shape:
            return CellArray(numbers, placed.axes)
        hint = " Transpose it." if numbers.shape == wanted[::-1] else " Give a number for each label."
        raise InputError(f"{name} has the shape {numbers.shape}, but {_named(strata, axes)} needs {wanted}.{hint}")
    owners = [[axis for axis, own in enumerate(strata.shape) if own == size] for size in numbers.shape]
    if any(not own and size != 1 for own, size in zip(owners, numbers.shape, strict=True)):
        raise InputError(
            f"{name} has the shape {numbers.shape}, but the strata have {strata.shape_text}. Give a number for each "
            "label of a stratum, or a row and a column for each."
        )
    return CellArray(numbers, tuple(own[0] if len(own) == 1 else None for own in owners))


def _placed(strata: Strata, numbers: np.ndarray, axes: Sequence[int]) -> CellArray:
    """In the strata's order, with a dimension of 1 for each later one that it lacks. A matrix stays as it is."""
    if len(set(axes)) < len(axes):
        return CellArray(numbers, tuple(axes))
    own = tuple(axis if axis in axes else None for axis in range(min(axes), len(strata.axes)))
    shape = [1 if axis is None else strata.shape[axis] for axis in own]
    return CellArray(numbers.transpose(np.argsort(axes)).reshape(shape).copy(), own)


def _long(strata: Strata, name: str, value: object) -> "pd.Series":
    """One number for each combination of labels, which are the levels of its index."""
    import pandas as pd

    if isinstance(value, Mapping):
        nested = any(isinstance(each, Mapping) for each in value.values())
        value = pd.DataFrame.from_dict(dict(value), orient="index") if nested else pd.Series(value)
    if isinstance(value, pd.Series):
        return value
    table = cast(pd.DataFrame, value)
    if keys := [column for column in table if _holds_labels(strata, table[column])]:
        table = table.set_index(keys, append=any(strata.place(str(label)) for label in table.index[:50]))
    if any(strata.place(str(column)) for column in table):
        rows = table.index.to_frame().to_numpy().repeat(table.shape[1], axis=0)
        index = pd.MultiIndex.from_arrays([*rows.T, np.tile(table.columns, len(table))])
        return pd.Series(table.to_numpy().ravel(), index)
    columns = [column for column in table if column == name.split()[0]] or list(table)
    if len(columns) != 1:
        raise InputError(
            f"{name} has the columns {listing(columns, 8)}, and none is a label of the model. Give one column of "
            "numbers, as in table['population'] or 'file.csv:population', or name each column by its label."
        )
    return table[columns[0]]


def _holds_labels(strata: Strata, column: "pd.Series") -> bool:
    if strata.word(str(column.name)) in strata.axes:
        return True
    return column.dtype.kind not in "fiub" and any(strata.place(str(cell)) for cell in column.unique())


def _by_label(strata: Strata, name: str, values: "pd.Series") -> tuple[np.ndarray, tuple[int, ...]]:
    levels = [_level(strata, name, values.index.get_level_values(level)) for level in range(values.index.nlevels)]
    axes, places = tuple(axis for axis, _ in levels), tuple(indices for _, indices in levels)
    shape = tuple(strata.shape[axis] for axis in axes)
    if np.prod(shape, dtype=float) > MOST_ENTRIES:
        raise InputError(f"{name} lies along {_named(strata, axes)}, past the limit of {MOST_ENTRIES:,} numbers.")
    counts, numbers = np.zeros(shape, int), np.full(shape, np.nan)
    np.add.at(counts, places, 1)
    numbers[places] = numbers_of(name, values.astype(object).where(values.notna(), np.nan))
    for wrong, fault, remedy in (
        (counts > 1, "several numbers", "Keep one row for each, or sum them."),
        (np.isnan(numbers), "no number", "Give one for each, with 0 where there are none."),
    ):
        if wrong.any():
            labels = (
                " × ".join(strata.labels[a][i] for a, i in zip(axes, at, strict=True)) for at in np.argwhere(wrong)[:5]
            )
            more = f" and {wrong.sum() - 5:,} more" if wrong.sum() > 5 else ""
            raise InputError(f"{name} has {fault} for {listing(labels)}{more}. {remedy}")
    return numbers, axes


def _level(strata: Strata, name: str, labels: "pd.Index") -> tuple[int, np.ndarray]:
    """The stratum that most of these labels belong to, and each one's index in it."""
    codes, distinct = labels.factorize(use_na_sentinel=False)
    places = [strata.place(str(label)) for label in distinct]
    owners = [place[0] for place in places if place]
    if not owners:
        raise InputError(
            f"{name} has the labels {listing(distinct, 5)}, and the model has none of them. Its own are "
            f"{'; '.join(listing(own, 5) for own in strata.labels)}."
        )
    axis = max(set(owners), key=owners.count)
    for label, place in zip(distinct, places, strict=True):
        if place is None or place[0] != axis:
            error = unknown(f"label of {strata.axes[axis]}", str(label), strata.labels[axis])
            raise InputError(f"In {name}: {error} Correct it, or leave it out.")
    indices = np.array([place[1] for place in places if place])
    if lacking := [repr(strata.labels[axis][index]) for index in np.setdiff1d(range(strata.shape[axis]), indices)]:
        raise InputError(f"{name} lacks {listing(lacking, 5)}, of the stratum {strata.axes[axis]}. Give every label.")
    return axis, indices[codes]
