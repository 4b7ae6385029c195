"""Matching users' arrays, pandas tables and files to a model's cells, by their labels wherever they have some."""

import dataclasses
import os
import re
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, cast

import numpy as np

from jaxpolio.core.diagnostics import matrix_row_order_assumed, matrix_sides_assumed, matrix_transposed_on_reading
from jaxpolio.core.domains import Parameter
from jaxpolio.core.schedules import Schedule, parse_value
from jaxpolio.core.strata import CellArray, Strata
from jaxpolio.support.diagnostics import Diagnostic, warn
from jaxpolio.support.errors import InputError, listing, unknown_name
from jaxpolio.tables.column_names import corner_names, matrix_side
from jaxpolio.tables.references import TableReference, table_reference

if TYPE_CHECKING:
    import pandas as pd


MOST_ENTRIES = 25_000_000
Along = str | Sequence[str] | None


def is_array(value: object) -> bool:
    """Whether a value is an array, a table or a table's file, as opposed to one number or a schedule."""
    if isinstance(value, str | os.PathLike):
        return table_reference(value) is not None
    return isinstance(value, list | tuple | Mapping) or len(getattr(value, "shape", ())) > 0


def cell_array(
    strata: Strata, name: str, value: object, along: Along = None, is_count: bool = False, is_share: bool = False
) -> CellArray:
    """Match an array, a dict, a pandas table or a table's file to the model's strata. `name` is for messages.

    An array stays in its own shape, unless `along` or its labels say where it lies. Then it broadcasts. In a file, the
    narrow age bands of a value that `is_count` are summed, and one that `is_share` is capped at 1. Any warnings are
    given at once, and the array keeps them for the results of later runs.
    """
    axes = None if along is None else tuple(map(strata.axis, [along] if isinstance(along, str) else along))
    warnings: list[Diagnostic] = []
    if reference := table_reference(value):
        value, warnings = _read_frame(strata, name, reference, is_count)
        name = f"{name} ({reference.path.name})"
    if has_labels(strata, value):
        series, is_wide = _long_form(strata, name, value)
        numbers, found = _by_label(strata, name, series)
        if axes is not None and sorted(axes) != sorted(found):
            raise InputError(
                f"{name} is declared along {along}, but has labels of {_axes_text(strata, found)}. Mend one of them."
            )
        numbers, turned = _orient_matrix(name, numbers, found, list(series.index.names), is_wide)
        array, warnings = (
            _align_to_strata(strata, numbers, found),
            warnings + turned + _row_order_warnings(strata, name, value),
        )
    elif reference and is_count:
        raise InputError(f"{name} has no labels. Add a header, and a first column of labels.")
    else:
        array = _by_position(strata, name, _numbers_of(name, value), axes)
    if reference and is_share:
        array, capped = _cap_shares(strata, name, array, reference)
        warnings += capped
    warn(*warnings)
    return dataclasses.replace(array, diagnostics=tuple(warnings))


def _read_frame(
    strata: Strata, name: str, reference: TableReference, is_count: bool
) -> tuple["pd.DataFrame", list[Diagnostic]]:
    """Read a file as a labelled table, with its warnings. A count's narrow age bands are summed into the model's."""
    from jaxpolio.tables.labelled_files import enclosing_band, read_labelled_frame, sum_age_bands

    labels = [label for own in strata.labels for label in own] if is_count else []

    def word(text: str) -> str | None:
        return strata.word(text) or enclosing_band(text, labels)

    def summed(rows: "pd.DataFrame") -> "pd.DataFrame":
        for level in range(rows.index.nlevels):
            texts = map(str, rows.index.unique(level))
            if bands := {text: band for text in texts if not strata.word(text) and (band := word(text))}:
                rows = sum_age_bands(rows, level, bands, f"{name} ({reference.path.name})")
        return rows

    frame, warnings = read_labelled_frame(reference, name, word, is_count)
    frame = summed(summed(frame).T).T
    return frame.set_axis(frame.columns.get_level_values(0), axis=1), warnings


def _cap_shares(
    strata: Strata, name: str, array: CellArray, reference: TableReference
) -> tuple[CellArray, list[Diagnostic]]:
    from jaxpolio.tables.number_columns import cap_shares

    def describe(place: int) -> str:
        cell = array.cell_text(strata, tuple(map(int, np.unravel_index(place, array.numbers.shape))))
        return f"{name} is {array.numbers.flat[place]:g} at {cell}"

    remedy = f"If the values are in per cent, write '{reference}:scale=0.01'."
    scaled = any(re.match(r"scale\s*=", choice) for choice in reference.choices)
    shares, warnings = cap_shares(array.numbers.ravel(), scaled, describe, remedy)
    return CellArray(shares.reshape(array.numbers.shape), array.axes), warnings


def _orient_matrix(
    name: str, numbers: np.ndarray, axes: tuple[int, ...], headers: list[object], is_wide: bool
) -> tuple[np.ndarray, list[Diagnostic]]:
    """A matrix with the rows that its headers name, such as `from` or `participant`, and any warning.

    `axes` and `headers` give the stratum and the header of each dimension of `numbers`.
    """
    pair = [place for place, axis in enumerate(axes) if axes.count(axis) == 2]
    if len(pair) != 2 or np.array_equal(numbers, turned := numbers.swapaxes(*pair)):
        return numbers, []
    first, second = (str(headers[place] or "") for place in pair)
    if is_wide:
        first, from_corner = corner_names(first)
        second = second or from_corner
    sides = matrix_side(first), matrix_side(second)
    if sides in ((0, 0), (1, 1)):
        raise InputError(f"{name} has labels under {first!r} and {second!r}. Name one `from` and the other `to`.")
    if sides[0] == 1 or sides[1] == 0:
        # Someone may have turned a wide table on purpose, so turning it back must not go unnoticed.
        side, header = ("rows", first) if sides[0] == 1 else ("columns", second)
        return turned, [matrix_transposed_on_reading(name, side, header)] if is_wide else []
    numbered_in_order = re.sub(r"[\W\d_]", "", first) == re.sub(r"[\W\d_]", "", second) and first <= second
    if is_wide or sides != (None, None) or numbered_in_order:
        return numbers, []
    return numbers, [matrix_sides_assumed(name, first, second)]


def _row_order_warnings(strata: Strata, name: str, value: object) -> list[Diagnostic]:
    """A warning if a matrix's rows have no labels, and its columns are in another order than the model's."""
    index, *columns = getattr(value, "axes", [None])
    if not (columns and len(index) > 1 and _is_numbered(index)) or all(strata.place(str(row)) for row in index):
        return []
    places = [strata.place(str(column)) for column in columns[0]]
    if None in places or places == sorted(filter(None, places)):
        return []
    return [matrix_row_order_assumed(name, columns[0])]


def _axes_text(strata: Strata, axes: Sequence[int]) -> str:
    return " × ".join(strata.axes[axis] for axis in axes)


def has_labels(strata: Strata, value: object) -> bool:
    """Whether a value is matched by labels. pandas' own row numbers are none, so a bare column is taken in order."""
    if isinstance(value, Mapping) or table_reference(value):
        return True
    if not hasattr(value, "iloc"):
        return False
    index, *columns = value.axes  # type: ignore[attr-defined]
    numbered = _is_numbered(index) and all(_is_numbered(each) or _has_default_names(strata, each) for each in columns)
    return not numbered or all(strata.place(str(label)) for label in index)


def _is_numbered(labels: "pd.Index") -> bool:
    return labels.name is None and list(labels) == list(range(len(labels)))


def _has_default_names(strata: Strata, columns: "pd.Index") -> bool:
    """Whether the columns are X1, X2, … as in Prem et al. (2017), or the like from R or a file with no header."""
    names = list(map(str, columns))
    counted = any(names == [f"{prefix}{place + 1}" for place in range(len(names))] for prefix in ("X", "V", "column"))
    return counted and len(names) > 1 and not any(map(strata.place, names))


def _numbers_of(name: str, value: object) -> np.ndarray:
    try:
        return np.array(value, float)
    except (TypeError, ValueError) as error:
        raise InputError(f"{name} is no array of numbers ({error}). Give rows of one length, with no text.") from error


def _by_position(strata: Strata, name: str, numbers: np.ndarray, axes: tuple[int, ...] | None) -> CellArray:
    """An array with no labels, along the given `axes` or else along the strata whose sizes match its own."""
    if axes is not None:
        wanted = tuple(strata.shape[axis] for axis in axes)
        if numbers.shape == wanted:
            return _align_to_strata(strata, numbers, axes)
        placed = _align_to_strata(strata, np.zeros(wanted), axes)
        if numbers.shape == placed.numbers.shape:
            return CellArray(numbers, placed.axes)
        hint = " Transpose it." if numbers.shape == wanted[::-1] else " Give a number for each label."
        raise InputError(f"{name} has the shape {numbers.shape}, but {_axes_text(strata, axes)} needs {wanted}.{hint}")
    owners = [[axis for axis, own in enumerate(strata.shape) if own == size] for size in numbers.shape]
    if any(not own and size != 1 for own, size in zip(owners, numbers.shape, strict=True)):
        raise InputError(
            f"{name} has the shape {numbers.shape}, but the strata have {strata.shape_text}. Give a number for each "
            "label of a stratum, or a row and a column for each."
        )
    return CellArray(numbers, tuple(own[0] if len(own) == 1 else None for own in owners))


def _align_to_strata(strata: Strata, numbers: np.ndarray, axes: Sequence[int]) -> CellArray:
    """Arrange numbers along `axes` in the strata's order, so that they broadcast. A matrix stays as it is."""
    if len(set(axes)) < len(axes):
        return CellArray(numbers, tuple(axes))
    own = tuple(axis if axis in axes else None for axis in range(min(axes), len(strata.axes)))
    shape = [1 if axis is None else strata.shape[axis] for axis in own]
    return CellArray(numbers.transpose(np.argsort(axes)).reshape(shape).copy(), own)


def _long_form(strata: Strata, name: str, value: object) -> tuple["pd.Series", bool]:
    """A table in long form, with a level of the index for each kind of label; and whether the table was wide."""
    import pandas as pd

    if isinstance(value, Mapping):
        nested = any(isinstance(each, Mapping) for each in value.values())
        value = pd.DataFrame.from_dict(dict(value), orient="index") if nested else pd.Series(value)
    if isinstance(value, pd.Series):
        return value, False
    table = cast(pd.DataFrame, value)
    if keys := [column for column in table if _holds_labels(strata, table[column])]:
        table = table.set_index(keys, append=any(strata.place(str(label)) for label in table.index[:50]))
    if any(strata.place(str(column)) for column in table):
        if (
            table.index.name is None
            and table.index.dtype.kind == "i"
            and not all(map(strata.place, map(str, table.index)))
        ):
            if len(table) == 1:
                return table.iloc[0], True
            if not _is_numbered(table.index) or len(table) != table.shape[1]:
                raise InputError(
                    f"{name} has labels for its columns, but not for its {len(table):,} rows. Choose or label them."
                )
            table = table.set_axis(list(table.columns))  # a matrix, whose rows are in the order of its columns
        rows = table.index.repeat(table.shape[1])
        levels = [*map(rows.get_level_values, range(rows.nlevels)), np.tile(table.columns, len(table))]
        index = pd.MultiIndex.from_arrays(levels, names=[*table.index.names, table.columns.name])
        return pd.Series(table.to_numpy().ravel(), index), True
    columns = [column for column in table if column == name.split()[0]] or list(table)
    if len(columns) != 1:
        raise InputError(
            f"{name} has the columns {listing(columns, 8)}, and none is a label of the model. Give one column of "
            "numbers, as in table['population'] or 'file.csv:population', or name each column by its label."
        )
    return table[columns[0]], False


def _holds_labels(strata: Strata, column: "pd.Series") -> bool:
    if strata.word(str(column.name)) in strata.axes:
        return True
    if column.dtype.kind in "iu" and matrix_side(column.name) is not None:
        return all(strata.place(str(cell)) for cell in column.unique())
    return column.dtype.kind not in "fiub" and any(strata.place(str(cell)) for cell in column.unique())


def _by_label(strata: Strata, name: str, values: "pd.Series") -> tuple[np.ndarray, tuple[int, ...]]:
    """An array in the model's order of labels, from a table in long form; and the stratum of each dimension."""
    levels = [_match_level(strata, name, values.index.get_level_values(level)) for level in range(values.index.nlevels)]
    axes, places = tuple(axis for axis, _ in levels), tuple(indices for _, indices in levels)
    shape = tuple(strata.shape[axis] for axis in axes)
    if np.prod(shape, dtype=float) > MOST_ENTRIES:
        raise InputError(f"{name} lies along {_axes_text(strata, axes)}, past the limit of {MOST_ENTRIES:,} numbers.")
    counts, numbers = np.zeros(shape, int), np.full(shape, np.nan)
    np.add.at(counts, places, 1)
    numbers[places] = _numbers_of(name, values.astype(object).where(values.notna(), np.nan))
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


def _match_level(strata: Strata, name: str, labels: "pd.Index") -> tuple[int, np.ndarray]:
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
            error = unknown_name(f"label of {strata.axes[axis]}", str(label), strata.labels[axis])
            raise InputError(f"In {name}: {error} Correct it, or leave it out.")
    indices = np.array([place[1] for place in places if place])
    if lacking := [repr(strata.labels[axis][index]) for index in np.setdiff1d(range(strata.shape[axis]), indices)]:
        raise InputError(f"{name} lacks {listing(lacking, 5)}, of the stratum {strata.axes[axis]}. Give every label.")
    return axis, indices[codes]


def parse_declared_value(
    strata: Strata, name: str, value: object, declared: Parameter, is_compartment: bool, before: CellArray | None = None
) -> float | Schedule | CellArray:
    """A value as a modeller gives it, as the number, the schedule or the array that a model holds.

    `before` is the array that it replaces, if any. One number then fills every cell, so that the flows still see the
    same shape.
    """
    if isinstance(value, CellArray):
        return value
    if not (strata and is_array(value)):
        parsed = parse_value(name, value)
        if before is None or is_compartment:
            return parsed
        if isinstance(parsed, Schedule):
            raise InputError(
                f"{name} is an array, so it cannot follow {parsed}. Multiply it in the flows by a parameter that does."
            )
        return CellArray(np.full(before.numbers.shape, parsed), before.axes)
    along = declared.along or (None if is_compartment else _inherited_axes(strata, name, value, before))
    array = cell_array(strata, name, value, along, is_count=is_compartment, is_share=declared.domain == "fraction")
    if is_compartment:
        return _fit_to_compartment(strata, name, array, spreads=declared.along is not None)
    if before is None:
        return array
    if before.is_matrix and array.axes != before.axes and has_labels(strata, value):
        axis = strata.axes[before.axes[0] or 0]
        raise InputError(f"{name} is a matrix along {axis}, but this table has other labels. Give it those of {axis}.")
    return _match_shape(array, before) if not array.is_matrix and before.numbers.size == array.numbers.size else array


def _inherited_axes(strata: Strata, name: str, value: object, before: CellArray | None) -> list[str] | None:
    """The strata of the array `before`, if `value` is a bare array with a number for each of their labels."""
    axes = [axis for axis in before.axes if axis is not None] if before else []
    if (
        not axes
        or has_labels(strata, value)
        or _numbers_of(name, value).shape != tuple(strata.shape[axis] for axis in axes)
    ):
        return None
    return [strata.axes[axis] for axis in axes]


def _fit_to_compartment(strata: Strata, name: str, array: CellArray, spreads: bool) -> CellArray:
    """Check that an array fits a compartment, and return it with its axes.

    A population that lacks a stratum would be counted once for each of its labels, so `spreads` has to allow that.
    """
    if array.numbers.shape == strata.shape and not array.is_matrix:
        return dataclasses.replace(array, axes=tuple(range(len(strata.axes))))
    if array.broadcasts(strata) and (spreads or array.numbers.size == strata.size):
        return array
    lacking = [axis for place, axis in enumerate(strata.axes) if place not in array.axes]
    remedy = "Give a number for each cell."
    if array.numbers.shape == strata.shape[::-1] and not array.is_matrix:
        remedy = "Transpose it."
    elif array.broadcasts(strata) and len(lacking) < len(strata.axes):
        remedy = f"Share it out by {listing(lacking)}. Or, to repeat each number in every one, declare it with `along`."
    raise InputError(f"{name} has the shape {array.numbers.shape}, but a compartment has {strata.shape_text}. {remedy}")


def _match_shape(array: CellArray, before: CellArray) -> CellArray:
    """`array` in the shape of the one that it replaces, if both lie along the same strata."""
    ours, theirs = ([axis for axis in each.axes if axis is not None] for each in (array, before))
    alike = ours == theirs if ours else array.numbers.shape == before.numbers.shape
    return CellArray(array.numbers.reshape(before.numbers.shape), before.axes, array.diagnostics) if alike else array
