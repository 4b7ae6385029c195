"""A user's CSV, TSV, whitespace-separated or xlsx file as a table of text, less its titles, comments and notes."""

import dataclasses
import datetime
import itertools
from collections.abc import Iterable, Mapping
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from jaxpolio.support.diagnostics import Diagnostic
from jaxpolio.support.errors import InputError, unknown
from jaxpolio.support.files import decode, read_bytes
from jaxpolio.tables.cells import UNCOMPUTED, Distinct, Row, Rows, folded, text_array
from jaxpolio.tables.dates import EXCEL_EPOCH
from jaxpolio.tables.delimited import text_rows
from jaxpolio.tables.diagnostics import hidden_rows, unused_file_option
from jaxpolio.tables.formats import ZIP, check_bytes, check_text, unpacked
from jaxpolio.tables.headers import MOST_TITLE_ROWS, comment_warnings, header_and_body, without_remarks
from jaxpolio.tables.numbers import uncomputed


@dataclasses.dataclass(frozen=True)
class Table:
    path: Path
    columns: list[str]
    arrays: list[pa.Array]  # each column's text
    lines: np.ndarray  # each row's line in the file
    separator: str = ""  # of a text file
    diagnostics: tuple[Diagnostic, ...] = ()
    above: tuple[tuple[str, ...], ...] = ()  # the rows above the header, such as a title
    below: tuple[str, ...] = ()  # the notes below the data
    # What a workbook knows of itself:
    epoch: datetime.date = EXCEL_EPOCH  # its day number 0
    hidden: tuple[int, ...] = ()  # lines
    hidden_days: tuple[Diagnostic, ...] = ()  # about dates that are read as the months or years that they show as
    merged: Mapping[tuple[int, str], str] = dataclasses.field(default_factory=dict)  # ranges, by line and column

    def __len__(self) -> int:
        return len(self.lines)

    def index(self, name: str) -> int:
        """A column's place. Case, spaces and underscores need not match."""
        for key in (str, folded):
            places = [place for place, column in enumerate(self.columns) if key(column) == key(name)]
            if len(places) > 1:
                raise InputError(f"{self.path} has {len(places)} columns named {name!r}. Rename all but one.")
            if places:
                return places[0]
        raise InputError(f"{self.path}: {unknown('column', name, self.columns)}")

    def spelling(self, name: str) -> str:
        """A column's name as the file has it."""
        return self.columns[self.index(name)]

    def array(self, name: str) -> pa.Array:
        return self.arrays[self.index(name)]

    def cells(self, name: str) -> list[str]:
        return list(self.array(name).to_pylist())

    def distinct(self, name: str) -> Distinct:
        return Distinct.of(self.array(name))

    def cell(self, row: int, name: str) -> str:
        return str(self.array(name)[row].as_py())

    def row(self, row: int) -> list[str]:
        return [cells[row].as_py() for cells in self.arrays]

    def take(self, rows: np.ndarray) -> "Table":
        """The rows with these numbers."""
        return dataclasses.replace(self, arrays=[cells.take(rows) for cells in self.arrays], lines=self.lines[rows])

    def with_cells(self, name: str, cells: Iterable[str]) -> "Table":
        arrays = list(self.arrays)
        arrays[self.index(name)] = text_array(cells)
        return dataclasses.replace(self, arrays=arrays)

    def place(self, row: int, name: str) -> str:
        return f"{self.path}, row {self.lines[row]}, column {name!r}"

    def hidden_row_warnings(self) -> list[Diagnostic]:
        lines = np.intersect1d(self.lines, self.hidden).astype(int).tolist()
        return [hidden_rows(self.path, lines)] if lines else []

    def check_computed(self, name: str) -> None:
        """Refuse a column in which a formula has no stored value."""
        lacking = np.asarray(pc.starts_with(self.array(name), UNCOMPUTED))
        if lacking.any():
            row = int(lacking.argmax())
            raise uncomputed(self.place(row, name), self.cell(row, name))


def read_table(path: Path, sheet: str | None = None, encoding: str | None = None) -> Table:
    content, sheet = unpacked(path, read_bytes(path), sheet)
    if content.startswith(ZIP):
        return _ignoring(_workbook_table(path, content, sheet), "encoding", encoding, "a workbook")
    if encoding is None:
        check_bytes(path, content)
    text = decode(path, content, encoding)
    del content  # a large file is held in one form at a time
    check_text(path, text)
    separator, rows, remarks = text_rows(path, text)
    del text
    return _ignoring(_table(path, rows, separator, remarks)[0], "sheet", sheet, "no workbook")


def _ignoring(table: Table, option: str, value: str | None, kind: str) -> Table:
    """With a warning if the option was given. It is no error, since a saved fit passes options on to new files."""
    if value is None:
        return table
    unused = unused_file_option(table.path, option, value, kind)
    return dataclasses.replace(table, diagnostics=(*table.diagnostics, unused))


def _table(path: Path, rows: Rows, separator: str, remarks: Iterable[Row] = ()) -> tuple[Table, list[int]]:
    """The table, and the places of its columns in the rows."""
    rows, other_remarks = without_remarks(rows)
    header, body = header_and_body(path, rows, separator)
    reach = body.reach.max()
    arrays = {place: body.column(place) for place, name in enumerate(header) if name or place < reach}
    used = [place for place, cells in arrays.items() if header[place] or pc.any(pc.not_equal(cells, "")).as_py()]
    columns = [header[place] or f"column{index}" for index, place in enumerate(used, start=1)]
    header_line = int(rows.lines[rows.lines < body.lines[0]].max(initial=0))
    widths = range(body.reach.min(), len(header) + 1)
    diagnostics = comment_warnings(path, itertools.chain(remarks, other_remarks), header_line, widths)
    above = tuple(map(tuple, rows.head(int((rows.lines < header_line).sum()))))
    below = tuple(
        cell for cells in rows.take(rows.lines > body.lines[-1]).head(MOST_TITLE_ROWS) for cell in cells if cell
    )
    cells = [arrays[place] for place in used]
    return Table(path, columns, cells, body.lines, separator, tuple(diagnostics), above, below), used


def _workbook_table(path: Path, content: bytes, name: str | None) -> Table:
    from jaxpolio.tables.workbooks import read_sheet

    sheet = read_sheet(path, content, name)
    table, places = _table(path, sheet.rows, "")
    names = dict(zip(places, table.columns, strict=True))
    if names[places[0]] == "column1":
        # A header of formulas, such as years that count on from the first, looks like data.
        for cell in filter(lambda cell: cell.startswith(UNCOMPUTED), table.row(0)):
            raise uncomputed(str(path), cell)
    merged = {(line, names[place]): cells for (line, place), cells in sheet.merged.items() if place in names}
    return dataclasses.replace(
        table,
        diagnostics=(*table.diagnostics, *sheet.diagnostics),
        epoch=sheet.epoch,
        hidden=sheet.hidden,
        hidden_days=(*sheet.hidden_days,),
        merged=merged,
    )
