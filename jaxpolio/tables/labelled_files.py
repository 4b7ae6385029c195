"""Reading populations, rates or a matrix from a file, as a DataFrame of numbers indexed by the model's labels.

Narrow age bands, such as 5-9 and 75+, can then be summed into a model's wider ones.
"""

import dataclasses
import itertools
import math
import re
from collections.abc import Callable, Iterable
from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxpolio.support.diagnostics import Diagnostic
from jaxpolio.support.errors import InputError, listing, number, unknown_name
from jaxpolio.tables.cells import fold_text
from jaxpolio.tables.column_names import AGES, is_note, is_unnamed, names_side, time_unit_of, words
from jaxpolio.tables.diagnostics import scale_not_given, unused_label_column
from jaxpolio.tables.number_columns import names_per_cent, read_numbers, twice_scaled_warnings
from jaxpolio.tables.numbers import is_number
from jaxpolio.tables.references import TableReference
from jaxpolio.tables.table import Table, read_table

LabelMatcher = Callable[[str], str | None]  # the label or the stratum that a text is, if it is one
# The UN's population tables are in thousands, and only their titles say so. Their own columns give them away.
MULTIPLES: dict[tuple[str, float], re.Pattern[str]] = {
    ("millions", 10**6): re.compile(r"(?i)millions"),
    ("thousands", 1000): re.compile(
        r"(?i)thousands|[('’]000|\b1,?000s|[x×] ?1,?000\b|\bPop(Total|Male|Female)\b|subregion, country or area"
    ),
}
MEASURES = {"population", "pop", "people", "persons", "total", "count", "rate", "share", "coverage", "value"}

BAND = re.compile(r"(\d{1,3}) ?(?:(?:[-–]|to) ?(\d{1,3})|\+)")


class _Selection(NamedTuple):
    """The part of a table that the choices after its file's name select."""

    table: Table  # with the chosen rows
    column: str | None  # of values, if one was named
    fixed: list[str]  # the columns by which the rows were chosen
    scale: float | None


def _select(reference: TableReference) -> _Selection:
    """Read the table of a reference, and apply its choices.

    A choice is a workbook's sheet (only the first choice), a column, a value in the wanted rows, COLUMN=VALUE or
    scale=N.
    """
    choices = list(reference.choices)
    has_sheet = choices and "=" not in choices[0] and reference.path.suffix.lower().startswith(".xls")
    try:
        table = read_table(reference.path, choices.pop(0) if has_sheet else None)
    except InputError as error:
        raise InputError(str(error).replace("with --sheet", f"as in '{reference.path.name}:SHEET'")) from error
    known, columns, scales = set(map(fold_text, table.columns)), [], []
    wanted: dict[str, list[str]] = {}
    for choice in choices:
        key, equals, value = (part.strip() for part in choice.partition("="))
        if fold_text(choice) in known:
            columns.append(table.spelling(choice))
        elif equals and key == "scale":
            scales.append(number("scale", value))
        else:
            wanted.setdefault(table.spelling(key) if equals else _column_with(table, key), []).append(value or key)
    if len(columns) > 1 or len(scales) > 1:
        raise InputError(f"{reference} names two {'columns' if len(columns) > 1 else 'scales'}. Give one.")
    for name, values in wanted.items():
        column, kept = table.distinct(name), set(map(fold_text, values))
        for value in (value for value in values if fold_text(value) not in map(fold_text, column.values)):
            raise InputError(f"{table.path}: {unknown_name(name, value, filter(None, column.values))}")
        table = table.take(np.flatnonzero(column.where(lambda cell, kept=kept: fold_text(cell) in kept)))  # type: ignore[misc]
    return _Selection(table, next(iter(columns), None), list(wanted), next(iter(scales), None))


def _column_with(table: Table, value: str) -> str:
    """The column that holds a value. A year may also be a code or a count, so a column of times is preferred."""
    cells = {name: each.unique().to_pylist() for name, each in zip(table.columns, table.arrays, strict=True)}
    found = [name for name in cells if value in cells[name]]
    found = found or [
        name for name in cells if not is_number(value) and fold_text(value) in map(fold_text, cells[name])
    ]
    found = [name for name in found if time_unit_of(name)] or found
    if not found:
        texts = [cell for own in cells.values() if own and not is_number(own[-1]) for cell in own if cell]
        raise InputError(f"{table.path}: {unknown_name('column or value', value, [*table.columns, *texts])}")
    if len(found) > 1:
        raise InputError(
            f"{table.path} has {value} in the columns {listing(found, 5)}. Choose one, as in {found[0]}={value}."
        )
    return found[0]


def read_labelled_frame(
    reference: TableReference, name: str, match_label: LabelMatcher, is_count: bool
) -> tuple[pd.DataFrame, list[Diagnostic]]:
    """Read the numbers for the model's value `name` from a table, and return them with any warnings.

    `match_label` gives the label or stratum that a text stands for, or None. If the value `is_count`, 280.500 may be a
    number of people. The index has a named level for each column of labels, or pandas' row numbers if there is none.
    """
    table, column, fixed, scale = _select(reference)
    table = _with_header_of_labels(table, match_label)
    columns = [each for each in table.columns if not _is_row_numbers(table, each, match_label)]
    keys = _label_columns(table, columns, match_label)
    rest = [each for each in columns if each not in keys and each not in fixed]
    wide = any(map(match_label, rest))
    numeric = [
        each for each in rest if match_label(each) or (_has_numbers(table, each) and not _is_identifier(table, each))
    ]
    numeric = numeric or [each for each in rest if _has_numbers(table, each)]
    values = [column] if column else numeric if wide or not keys else [each for each in rest if each == name] or numeric
    if not keys:
        _check_unlabelled_rows(
            reference, table, name, values, [each for each in columns if each not in values], match_label
        )
    elif not wide and len(values) != 1:
        measures = [each for each in values if not time_unit_of(each) and not words(each) & AGES]
        likeliest = max(measures, key=lambda each: "total" in words(each), default="population")
        raise InputError(
            f"{table.path} has the columns {listing(values or table.columns, 8)}. Say which has {name}, as in "
            f"'{reference}:{likeliest}', or name each column by its label."
        )
    _check_one_row_each(reference, table, keys, [each for each in rest if each not in values])
    frame = pd.DataFrame({each: _numbers(table, each, is_count) for each in values})
    # In a pivot table, the row above the header says what the columns are.
    frame.columns.name = next(filter(names_side, table.above[-1][1:]), None) if wide and table.above else None
    if keys:
        frame.index = pd.MultiIndex.from_arrays([table.cells(key) for key in keys], names=keys)
    unused = [each for each in rest if each not in numeric]
    captions = [*(values if keys and not wide else table.columns), *itertools.chain(*table.above), *table.below]
    captions += [cell for each in unused if len(cells := table.distinct(each).values) == 1 for cell in cells]
    if column or fixed:
        # Choices are made in larger tables, whose other columns matter only if they part the people in use.
        unused = [each for each in unused if words(each) & AGES and len(table.distinct(each).values) > 1]
    warnings = [*table.diagnostics, *table.hidden_row_warnings(), *_unused_column_warnings(table, unused, name)]
    if scale is None:
        return frame, warnings + _scale_warnings(reference, name, values, " ".join(captions))
    return frame * scale, warnings + twice_scaled_warnings(table, frame.to_numpy(), scale)


def _scale_warnings(reference: TableReference, name: str, columns: list[str], captions: str) -> list[Diagnostic]:
    """Warn if a table with no scale seems to be in thousands, millions or per cent.

    `captions` has its text, and `columns` the names of its columns of values.
    """
    found = [multiple for multiple, pattern in MULTIPLES.items() if pattern.search(captions)]
    found += [("per cent", 0.01)] if any(map(names_per_cent, columns)) else []
    return [scale_not_given(reference, name, unit, scale) for unit, scale in found[:1]]


def _numbers(table: Table, column: str, is_count: bool) -> np.ndarray:
    # In a column of populations, 1,234 is a thousand and more.
    try:
        return read_numbers(table, column, counts=_has_thousands_commas(table, column, is_count))
    except InputError as error:
        remedy = "Write it with no mark for thousands, and other than three decimals."
        raise InputError(re.sub("Name the decimal mark.*", remedy, str(error))) from error


def _with_header_of_labels(table: Table, match_label: LabelMatcher) -> Table:
    """Make the first row the header if it holds numeric labels, as in age,0,5,10, and so was read as data."""
    first = table.row(0)
    numbered = len(first) > 2 and len(set(first)) == len(first) and all(map(match_label, first[1:]))
    if not (numbered and len(table) > 1 and all(map(is_unnamed, table.columns)) and not is_number(first[0])):
        return table
    return dataclasses.replace(table.take(np.arange(1, len(table))), columns=[first[0] or "column1", *first[1:]])


def _check_unlabelled_rows(
    reference: TableReference, table: Table, name: str, values: list[str], others: list[str], match_label: LabelMatcher
) -> None:
    """Refuse rows without labels, unless there is one, or they form a square matrix that no other column divides."""
    labelled = any(map(match_label, values))
    differing = [each for each in others if not is_note(each) and len(table.distinct(each).values) > 1]
    if (labelled and len(table) == 1) or (len(table) == len(values) > 1 and not differing):
        return
    if labelled and (example := _choice_of_first_row(table, [each for each in table.columns if not match_label(each)])):
        raise InputError(
            f"{table.path} has {len(table):,} rows, and {name} needs one. Choose it, as in '{reference}:{example}'."
        )
    if labelled:
        raise InputError(
            f"{table.path} has {len(values):,} columns of numbers, and {len(table):,} rows with no labels. Give {name} "
            "one row, a square matrix, or a first column of labels."
        )
    raise InputError(
        f"{table.path} has no column with the model's labels, so {name} cannot be matched to them. Its first "
        f"column has {listing(table.cells(table.columns[0]), 5)}. Add a header, and a first column of labels."
    )


def _check_one_row_each(reference: TableReference, table: Table, keys: list[str], others: list[str]) -> None:
    """Refuse a table in which the first labels repeat, as in a long table of several countries or years."""
    labels = list(zip(*map(table.cells, keys), strict=True))
    alike = table.take(np.flatnonzero([each == labels[0] for each in labels]))
    if example := _choice_of_first_row(alike, others):
        raise InputError(
            f"{table.path} has {len(alike):,} rows for {' × '.join(labels[0])}. Keep one, or choose it as in "
            f"'{reference}:{example}'."
        )


def _choice_of_first_row(table: Table, columns: list[str]) -> str:
    """Choices that tell the first row from the others, with names and years before codes. "" if there are none."""
    chosen = []
    for column in sorted(columns, key=lambda each: _has_numbers(table, each) and not time_unit_of(each)):
        cells = table.distinct(column)
        if len(cells.values) > 1 and cells.values[0]:
            chosen.append(f"{column}={cells.values[0]}")
            table = table.take(np.flatnonzero(cells.codes == 0))
    return ":".join(chosen)


def _is_identifier(table: Table, column: str) -> bool:
    """Whether a column of numbers only identifies the rows, as the UN's Index, Country code and Year do."""
    constant = len(table.distinct(column).values) == 1
    bare = re.sub(r"\(.*\)", "", column)  # as in `births (see notes)`
    identifies = words(bare) & {"id", "code", "iso", "name"} or words(bare) == {"index"} or is_note(bare)
    is_date = constant and time_unit_of(column) in ("year", "date", "time")
    return is_date or bool(identifies and not words(bare) & MEASURES)


def _unused_column_warnings(table: Table, unused: list[str], name: str) -> list[Diagnostic]:
    named = [each for each in unused if any(table.distinct(each).values) and not _is_identifier(table, each)]
    return [unused_label_column(table.path, each, table.distinct(each).values, name) for each in named]


def _is_row_numbers(table: Table, column: str, match_label: LabelMatcher) -> bool:
    """Whether this is the unnamed first column in which R and pandas number the rows.

    The numeric labels of a matrix may look the same, and do not count.
    """
    if column != table.columns[0] or not re.fullmatch(r"column1|Unnamed: 0|X|id|index", column):
        return False
    counting = table.cells(column) in ([str(row + first) for row in range(len(table))] for first in (0, 1))
    rest = table.columns[1:]
    if not counting or len(rest) < 2 or rest[0] == "column2":
        return False
    return (
        not match_label(rest[0])
        or all(map(match_label, table.distinct(rest[0]).values))
        or not any(map(match_label, table.cells(column)))
    )


def _label_columns(table: Table, columns: list[str], match_label: LabelMatcher) -> list[str]:
    """The columns that hold the model's labels.

    Labels such as 1, 2 and 3 count only in the leading columns, since a column of values could pass for them.
    """
    keys: list[str] = []
    for place, column in enumerate(columns):
        values = table.distinct(column).values
        known = sum(match_label(value) is not None for value in values)
        worded = any(match_label(value) and not value.isdecimal() for value in values)
        if worded or (known > max(len(values) / 2, 1) and len(keys) == place < len(columns) - 1):
            keys.append(column)
    return keys


def _has_numbers(table: Table, column: str) -> bool:
    return any(map(is_number, table.distinct(column).values))


def _has_thousands_commas(table: Table, column: str, is_count: bool) -> bool:
    """Whether a comma in this column, as in 1,234, should be read as a mark of thousands."""
    cells = table.distinct(column).values
    beside_whole = is_count and table.separator == "\t" and any(map(str.isdecimal, cells))
    return table.separator == "," or beside_whole or any(cell.count(",") > 1 for cell in cells)


def _age_range(label: str) -> tuple[float, float] | None:
    """A band's first year of age, and the first year after it."""
    found = BAND.fullmatch(label)
    return (int(found[1]), int(found[2]) + 1 if found[2] else math.inf) if found else None


def enclosing_band(label: str, bands: Iterable[str]) -> str | None:
    """The first of `bands` that holds every age of `label`, if that is a band."""
    if not (own := _age_range(label)):
        return None
    return next((band for band in bands if (span := _age_range(band)) and span[0] <= own[0] < own[1] <= span[1]), None)


def sum_age_bands(frame: pd.DataFrame, level: int, bands: dict[str, str], name: str) -> pd.DataFrame:
    """Sum the rows whose labels, in one level of the index, `bands` maps to the same wider band.

    The rows of each sum must cover its ages exactly once. A missing number makes its sum missing.
    """
    keys = frame.index.to_frame(index=False).to_numpy()
    parts: dict[tuple[str, ...], list[int]] = {}
    for row, labels in enumerate(keys):
        parts.setdefault((*labels[:level], bands.get(labels[level], labels[level]), *labels[level + 1 :]), []).append(
            row
        )
    for labels, rows in parts.items():
        own, whole = keys[rows, level].tolist(), _age_range(labels[level])
        starts, ends = zip(*sorted(_age_range(each) or (0, 0) for each in own), strict=True)
        if own != [labels[level]] and not (whole and (*starts, whole[1]) == (whole[0], *ends)):
            raise InputError(
                f"{name} has {listing(own, 8)} for {' × '.join(labels)}. Give that one number, or age bands that "
                "cover it with no gap and no overlap."
            )
    sums = [frame.to_numpy()[rows].sum(axis=0) for rows in parts.values()]
    return pd.DataFrame(sums, pd.MultiIndex.from_tuples(list(parts), names=frame.index.names), frame.columns)
