"""A user's own members, from a file, a DataFrame or a dict of arrays. A column is a value of the model, or text."""

import re
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
import pyarrow.csv
import pyarrow.parquet
from numpy.typing import ArrayLike

from jaxpolio.core.keys import check_varied_keys, symbol_owner
from jaxpolio.core.model import Model, definition_of
from jaxpolio.core.patches import Key
from jaxpolio.core.values import domain_of, own_name, resolve_key, values_of
from jaxpolio.options.groups import FileFormat
from jaxpolio.sampling.diagnostics import (
    PAIRED_BY_ORDER,
    reading_notes,
    skipped_column_notes,
    skipped_index_notes,
    unnamed_column_skipped,
)
from jaxpolio.sampling.sources import TableSource
from jaxpolio.support.diagnostics import Diagnostic
from jaxpolio.support.errors import InputError, listing
from jaxpolio.tables.number_columns import read_numbers
from jaxpolio.tables.numbers import is_missing, is_number
from jaxpolio.tables.table import read_table

MAX_TABLE_BYTES = 4_000_000_000
LARGE_BYTES = 1_000_000
CELLS_INSPECTED = 1000  # cells, by which a column is text or numbers
ROW_NUMBERS = re.compile(r"Unnamed: 0(\.\d+)?")  # pandas' index, written to a file and read back


class Columns(NamedTuple):
    """A table's columns as they were read, before they are matched to the model's values."""

    cells: list[tuple[str, ArrayLike]]  # with each one's header, which may repeat
    lines: Sequence[int] | None = None  # each row's line in the file
    diagnostics: Sequence[Diagnostic] = ()


def read_member_table(model: Model, table: object, file_format: FileFormat) -> tuple[TableSource, list[Diagnostic]]:
    """Check a table of members against the model. Returns them, with notes on any skipped rows or columns."""
    where = str(table) if isinstance(table, Path) else "table"
    columns = _read_file(model, table, file_format) if isinstance(table, Path) else _columns_of(model, table)
    arrays: dict[str, np.ndarray] = {}
    skipped = []
    for header, cells in columns.cells:
        if ROW_NUMBERS.fullmatch(header):
            continue
        if _is_text_column(model, header, cells):
            skipped.append(header)
            continue
        try:
            name, values = resolve_key(model, own_name(model, header)), np.asarray(cells, float)
        except (TypeError, ValueError) as error:
            remedy = "" if _names_model_value(model, header) else " Rename the column, or remove it."
            raise InputError(f"{where}, column {header!r}: {error}{remedy}") from error
        if name in arrays:
            raise InputError(f"{where} has two columns for {name}. Remove {header!r}, or the other.")
        arrays[name] = values
        if values.ndim != 1 or not values.size or values.shape != next(iter(arrays.values())).shape:
            raise InputError(
                f"{where}: column {header!r} has shape {values.shape}. Give each name one column, all of one length."
            )
        _check_domain(model, name, values, where, columns.lines)
    if not arrays:
        raise InputError(
            f"{where} has no columns of numbers. Give a file, a DataFrame or a dict of arrays, with a column for "
            f"some of: {listing(values_of(model))}."
        )
    check_varied_keys(definition_of(model), arrays)
    names = tuple(name for name in values_of(model, arrays) if name in arrays)
    notes = [*columns.diagnostics, *skipped_column_notes(skipped)]
    return TableSource(names, np.stack([arrays[name] for name in names])), notes


def _check_domain(model: Model, name: str, values: np.ndarray, where: str, lines: Sequence[int] | None) -> None:
    domain = domain_of(model, name)
    for row in np.flatnonzero(~(np.isfinite(values) & domain.holds(values)))[:1]:
        value = "missing" if np.isnan(values[row]) else f"{values[row]:g}"
        line = row + 1 if lines is None else lines[row]
        raise InputError(f"{where}, row {line}: {name} is {value}. Give a value that is {domain.words}.")


def _names_model_value(model: Model, header: str) -> bool:
    name = own_name(model, header)
    return name in values_of(model) or Key.of(name).name in definition_of(model).declared


def _is_text_column(model: Model, header: str, cells: ArrayLike) -> bool:
    """Whether a column may be skipped. Numbers never are, nor what a header says is a value: either may be a slip."""
    if _names_model_value(model, header) or symbol_owner(definition_of(model), header):
        return False
    filled = pd.Series(np.asarray(cells, object).ravel()).dropna()
    texts = [text for text in (str(cell).strip() for cell in filled.iloc[:CELLS_INSPECTED]) if not is_missing(text)]
    numbers = sum(is_number(text.removesuffix("%").strip()) for text in texts)
    return not texts or 2 * numbers < len(texts)


def _columns_of(model: Model, table: object) -> Columns:
    """Return the columns of a DataFrame or a mapping.

    A level of a DataFrame's index is a column too, if it is named after a value of the model.
    """
    pairs = list(table.items()) if isinstance(table, Mapping | pd.DataFrame) else []
    cells: list[tuple[str, ArrayLike]] = [(str(header), own) for header, own in pairs]
    if isinstance(table, pd.DataFrame):
        names = [name for name in table.index.names if name is not None and name not in table]
        used = [name for name in names if _names_model_value(model, str(name))]
        cells += [(str(name), table.index.get_level_values(name)) for name in used]
        return Columns(cells, diagnostics=skipped_index_notes([name for name in names if name not in used]))
    indexes = [own.index for _, own in pairs if isinstance(own, pd.Series)]
    if any(not index.equals(indexes[0]) for index in indexes):
        return Columns(cells, diagnostics=[PAIRED_BY_ORDER])
    return Columns(cells)


def _read_file(model: Model, path: Path, file_format: FileFormat) -> Columns:
    decimal, encoding = file_format.decimal, file_format.encoding
    size = path.stat().st_size if path.is_file() else 0
    if size > MAX_TABLE_BYTES:
        raise InputError(f"{path} is larger than the limit of {MAX_TABLE_BYTES / 1e9:g} GB. Split it.")
    if path.suffix.lower() == ".parquet":
        return _read_parquet(model, path)
    if size > LARGE_BYTES and not (decimal or encoding) and (clean := _read_csv_with_arrow(model, path)):
        return clean
    table = read_table(path, file_format.sheet, encoding)
    numbered = table.columns[0] == "column1" and table.columns[1:2] != ["column2"]
    headers = table.columns[1:] if numbered else table.columns
    if not headers or headers[0] == "column1":
        raise InputError(f"{path} has no header. Add a first row that names each column's parameter.")
    cells: list[tuple[str, ArrayLike]] = [
        (header, read_numbers(table, header, decimal) if _names_model_value(model, header) else table.cells(header))
        for header in headers
    ]
    notes = reading_notes([*table.diagnostics, *table.hidden_row_warnings()])
    if numbered and not all(map(str.isdecimal, table.distinct("column1").values)):
        notes.append(unnamed_column_skipped(path))
    return Columns(cells, table.lines.tolist(), notes)


def _read_parquet(model: Model, path: Path) -> Columns:
    try:
        if path.is_dir():  # of parts
            return _columns_of(model, pd.read_parquet(path.absolute()))
        # Opened here, since Arrow takes some names for addresses, and refuses those that are not UTF-8.
        with path.open("rb") as file:
            return _columns_of(model, pyarrow.parquet.ParquetFile(file).read().to_pandas())
    except (OSError, ValueError) as error:
        raise InputError(f"Cannot read {path} as Parquet: {error}") from error


def _read_csv_with_arrow(model: Model, path: Path) -> Columns | None:
    """Read a plain CSV file quickly, or return None if it needs `read_table`.

    That takes a second for each 5 MB, and a large file from a program is usually clean.
    """
    try:
        table = pyarrow.csv.read_csv(path.absolute()).to_pandas().rename(columns=str.strip)
    except ValueError:
        return None
    first = table.iloc[:, 0]
    if first.dtype.kind not in "if" and first.astype(str).str.match(r"\s*(#|//)").any():
        return None  # rows that are commented out
    table = table.iloc[:, 1:] if table.columns[0] == "" else table  # row names
    kinds = [cells.dtype.kind for header, cells in table.items() if _names_model_value(model, header)]
    if not kinds or set(kinds) - {"i", "f"} or not all(re.match(r"[^\W\d]", header) for header in table):
        return None
    return _columns_of(model, table)._replace(lines=range(2, len(table) + 2))
