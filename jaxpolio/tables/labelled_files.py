"""A file of populations, rates or a matrix, as a DataFrame whose labels are text and whose values are numbers."""

import re
from collections.abc import Callable

import pandas as pd

from jaxpolio.support.errors import InputError, listing
from jaxpolio.tables.number_columns import read_numbers
from jaxpolio.tables.numbers import is_number
from jaxpolio.tables.references import TableReference
from jaxpolio.tables.table import Table, read_table


def referenced_table(reference: TableReference) -> tuple[Table, str | None]:
    """The table, and the column that is named after it, if any."""
    choices = list(reference.choices)
    sheet = choices.pop(0) if choices and reference.path.suffix.lower().startswith(".xls") else None
    if len(choices) > 1:
        raise InputError(f"{reference} names two columns. Give one, as in {reference.path.name}:{choices[0]}.")
    table = read_table(reference.path, sheet)
    return table, table.spelling(choices[0]) if choices else None


def labelled_frame(reference: TableReference, name: str, word: Callable[[str], str | None]) -> pd.DataFrame:
    """`word` gives the label or the stratum that a text is, if it is one."""
    table, column = referenced_table(reference)
    columns = [each for each in table.columns if not _is_row_numbers(table, each, word)]
    keys = _label_columns(table, columns, word)
    if not keys:
        raise InputError(
            f"{table.path} has no column with the model's labels, so {name} cannot be matched to them. Its first "
            f"column has {listing(table.cells(table.columns[0]), 5)}. Add a header, and a first column of labels."
        )
    others = [each for each in columns if each not in keys and (word(each) or _has_numbers(table, each))]
    wide = any(map(word, others))
    values = [column] if column else others if wide else [each for each in others if each == name] or others
    if not wide and len(values) != 1:
        raise InputError(
            f"{table.path} has the columns {listing(values or table.columns, 8)}. Say which has {name}, as in "
            f"'{reference}:{next(iter(values), 'population')}', or name each column by its label."
        )
    # In a column of populations, 1,234 is a thousand and more.
    try:
        numbers = {each: read_numbers(table, each, counts=_looks_counted(table, each)) for each in values}
    except InputError as error:
        advice = "Write it with no mark for thousands, and other than three decimals."
        raise InputError(re.sub("Name the decimal mark.*", advice, str(error))) from error
    return pd.DataFrame(numbers, pd.MultiIndex.from_arrays([table.cells(key) for key in keys]))


def _is_row_numbers(table: Table, column: str, word: Callable[[str], str | None]) -> bool:
    """As R and pandas write them, in a first column with no name. The labels of a matrix may look the same."""
    if column != table.columns[0] or not re.fullmatch(r"column1|Unnamed: 0|X|id|index", column):
        return False
    counting = table.cells(column) in ([str(row + first) for row in range(len(table))] for first in (0, 1))
    rest = table.columns[1:]
    return counting and len(rest) > 1 and (not word(rest[0]) or all(map(word, table.distinct(rest[0]).values)))


def _label_columns(table: Table, columns: list[str], word: Callable[[str], str | None]) -> list[str]:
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


def _looks_counted(table: Table, column: str) -> bool:
    return any(cell.count(",") > 1 for cell in table.distinct(column).values) or table.separator == ","
