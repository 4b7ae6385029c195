"""A file of populations, rates or a matrix, as a DataFrame whose labels are text and whose values are numbers."""

import dataclasses
import itertools
import re
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxpolio.support.diagnostics import Diagnostic
from jaxpolio.support.errors import InputError, listing, number, unknown
from jaxpolio.tables.cells import folded
from jaxpolio.tables.column_roles import AGES, is_note, is_unnamed, names_side
from jaxpolio.tables.diagnostics import scale_not_given, unused_label_column
from jaxpolio.tables.names import unit_of, words
from jaxpolio.tables.number_columns import read_numbers
from jaxpolio.tables.numbers import is_number
from jaxpolio.tables.percentages import names_per_cent, twice_scaled_warnings
from jaxpolio.tables.references import TableReference
from jaxpolio.tables.table import Table, read_table

Word = Callable[[str], str | None]  # the label or the stratum that a text is, if it is one
# The UN's population tables are in thousands, and only their titles say so. Their own columns give them away.
MULTIPLES: dict[tuple[str, float], re.Pattern[str]] = {
    ("millions", 10**6): re.compile(r"(?i)millions"),
    ("thousands", 1000): re.compile(
        r"(?i)thousands|[('’]000|\b1,?000s|[x×] ?1,?000\b|\bPop(Total|Male|Female)\b|subregion, country or area"
    ),
}
MEASURES = {"population", "pop", "people", "persons", "total", "count", "rate", "share", "coverage", "value"}


class Selection(NamedTuple):
    """What the choices after a file's name leave of it."""

    table: Table  # with the chosen rows
    column: str | None  # of values, if one was named
    fixed: list[str]  # the columns by which the rows were chosen
    scale: float | None


def select(reference: TableReference) -> Selection:
    """Each choice is a workbook's sheet (the first), a column, a value in the wanted rows, COLUMN=VALUE or scale=N."""
    choices = list(reference.choices)
    has_sheet = choices and "=" not in choices[0] and reference.path.suffix.lower().startswith(".xls")
    try:
        table = read_table(reference.path, choices.pop(0) if has_sheet else None)
    except InputError as error:
        raise InputError(str(error).replace("with --sheet", f"as in '{reference.path.name}:SHEET'")) from error
    known, columns, scales = set(map(folded, table.columns)), [], []
    wanted: dict[str, list[str]] = {}
    for choice in choices:
        key, equals, value = (part.strip() for part in choice.partition("="))
        if folded(choice) in known:
            columns.append(table.spelling(choice))
        elif equals and key == "scale":
            scales.append(number("scale", value))
        else:
            wanted.setdefault(table.spelling(key) if equals else _column_with(table, key), []).append(value or key)
    if len(columns) > 1 or len(scales) > 1:
        raise InputError(f"{reference} names two {'columns' if len(columns) > 1 else 'scales'}. Give one.")
    for name, values in wanted.items():
        column, kept = table.distinct(name), set(map(folded, values))
        for value in (value for value in values if folded(value) not in map(folded, column.values)):
            raise InputError(f"{table.path}: {unknown(name, value, filter(None, column.values))}")
        table = table.take(np.flatnonzero(column.where(lambda cell, kept=kept: folded(cell) in kept)))  # type: ignore[misc]
    return Selection(table, next(iter(columns), None), list(wanted), next(iter(scales), None))


def _column_with(table: Table, value: str) -> str:
    """The column in which a value stands. A year may also be a code or a count, so one of times comes first."""
    cells = {name: each.unique().to_pylist() for name, each in zip(table.columns, table.arrays, strict=True)}
    found = [name for name in cells if value in cells[name]]
    found = found or [name for name in cells if not is_number(value) and folded(value) in map(folded, cells[name])]
    found = [name for name in found if unit_of(name)] or found
    if not found:
        texts = [cell for own in cells.values() if own and not is_number(own[-1]) for cell in own if cell]
        raise InputError(f"{table.path}: {unknown('column or value', value, [*table.columns, *texts])}")
    if len(found) > 1:
        raise InputError(
            f"{table.path} has {value} in the columns {listing(found, 5)}. Choose one, as in {found[0]}={value}."
        )
    return found[0]


def labelled_frame(
    reference: TableReference, name: str, word: Word, is_count: bool
) -> tuple[pd.DataFrame, list[Diagnostic]]:
    """The numbers for the value `name`, and any warnings. If it `is_count`, 280.500 may be a number of people.

    The index has a named level for each column of labels. With no such column, it has pandas' row numbers.
    """
    table, column, fixed, scale = select(reference)
    table = _with_header_of_labels(table, word)
    columns = [each for each in table.columns if not _is_row_numbers(table, each, word)]
    keys = _label_columns(table, columns, word)
    rest = [each for each in columns if each not in keys and each not in fixed]
    wide = any(map(word, rest))
    numeric = [each for each in rest if word(each) or (_has_numbers(table, each) and not _describes(table, each))]
    numeric = numeric or [each for each in rest if _has_numbers(table, each)]
    values = [column] if column else numeric if wide or not keys else [each for each in rest if each == name] or numeric
    if not keys:
        _check_unlabelled_rows(reference, table, name, values, [each for each in columns if each not in values], word)
    elif not wide and len(values) != 1:
        measures = [each for each in values if not unit_of(each) and not words(each) & AGES]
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
    """For a table that was given no scale. `captions` has its text, and `columns` the names of its values."""
    found = [multiple for multiple, pattern in MULTIPLES.items() if pattern.search(captions)]
    found += [("per cent", 0.01)] if any(map(names_per_cent, columns)) else []
    return [scale_not_given(reference, name, unit, scale) for unit, scale in found[:1]]


def _numbers(table: Table, column: str, is_count: bool) -> np.ndarray:
    # In a column of populations, 1,234 is a thousand and more.
    try:
        return read_numbers(table, column, counts=_looks_counted(table, column, is_count))
    except InputError as error:
        remedy = "Write it with no mark for thousands, and other than three decimals."
        raise InputError(re.sub("Name the decimal mark.*", remedy, str(error))) from error


def _with_header_of_labels(table: Table, word: Word) -> Table:
    """A header of labels that are numbers, as in age,0,5,10, was read as a row of data."""
    first = table.row(0)
    numbered = len(first) > 2 and len(set(first)) == len(first) and all(map(word, first[1:]))
    if not (numbered and len(table) > 1 and all(map(is_unnamed, table.columns)) and not is_number(first[0])):
        return table
    return dataclasses.replace(table.take(np.arange(1, len(table))), columns=[first[0] or "column1", *first[1:]])


def _check_unlabelled_rows(
    reference: TableReference, table: Table, name: str, values: list[str], others: list[str], word: Word
) -> None:
    """Rows need no labels if there is only one, or if they are a square matrix's and no other column parts them."""
    labelled = any(map(word, values))
    differing = [each for each in others if not is_note(each) and len(table.distinct(each).values) > 1]
    if (labelled and len(table) == 1) or (len(table) == len(values) > 1 and not differing):
        return
    if labelled and (example := _choice_of_first_row(table, [each for each in table.columns if not word(each)])):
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
    """Labels repeat in a long table of several countries or years."""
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
    for column in sorted(columns, key=lambda each: _has_numbers(table, each) and not unit_of(each)):
        cells = table.distinct(column)
        if len(cells.values) > 1 and cells.values[0]:
            chosen.append(f"{column}={cells.values[0]}")
            table = table.take(np.flatnonzero(cells.codes == 0))
    return ":".join(chosen)


def _describes(table: Table, column: str) -> bool:
    """Whether a column of numbers only identifies the rows, as the UN's Index, Country code and Year do."""
    constant = len(table.distinct(column).values) == 1
    bare = re.sub(r"\(.*\)", "", column)  # as in `births (see notes)`
    identifies = words(bare) & {"id", "code", "iso", "name"} or words(bare) == {"index"} or is_note(bare)
    is_date = constant and unit_of(column) in ("year", "date", "time")
    return is_date or bool(identifies and not words(bare) & MEASURES)


def _unused_column_warnings(table: Table, unused: list[str], name: str) -> list[Diagnostic]:
    named = [each for each in unused if any(table.distinct(each).values) and not _describes(table, each)]
    return [unused_label_column(table.path, each, table.distinct(each).values, name) for each in named]


def _is_row_numbers(table: Table, column: str, word: Word) -> bool:
    """As R and pandas write them, in a first column with no name. The labels of a matrix may look the same."""
    if column != table.columns[0] or not re.fullmatch(r"column1|Unnamed: 0|X|id|index", column):
        return False
    counting = table.cells(column) in ([str(row + first) for row in range(len(table))] for first in (0, 1))
    rest = table.columns[1:]
    if not counting or len(rest) < 2 or rest[0] == "column2":
        return False
    return (
        not word(rest[0]) or all(map(word, table.distinct(rest[0]).values)) or not any(map(word, table.cells(column)))
    )


def _label_columns(table: Table, columns: list[str], word: Word) -> list[str]:
    """They come before the numbers. With labels such as 1, 2 and 3, a column of numbers could pass for one."""
    keys: list[str] = []
    for place, column in enumerate(columns):
        values = table.distinct(column).values
        known = sum(word(value) is not None for value in values)
        worded = any(word(value) and not value.isdecimal() for value in values)
        if worded or (known > max(len(values) / 2, 1) and len(keys) == place < len(columns) - 1):
            keys.append(column)
    return keys


def _has_numbers(table: Table, column: str) -> bool:
    return any(map(is_number, table.distinct(column).values))


def _looks_counted(table: Table, column: str, is_count: bool) -> bool:
    cells = table.distinct(column).values
    beside_whole = is_count and table.separator == "\t" and any(map(str.isdecimal, cells))
    return table.separator == "," or beside_whole or any(cell.count(",") > 1 for cell in cells)
