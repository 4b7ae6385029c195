"""Reading a CSV, TSV, whitespace-separated or xlsx file as a `Table` of text.

The separator and the header are detected, and titles, comments and notes are set aside.
"""

import collections
import csv
import dataclasses
import datetime
import io
import itertools
import operator
import re
from collections.abc import Iterable, Iterator, Mapping
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from jaxpolio.support.diagnostics import Diagnostic
from jaxpolio.support.errors import InputError, unknown_name
from jaxpolio.support.files import decode, read_bytes
from jaxpolio.tables.cells import UNCOMPUTED, Distinct, Row, Rows, fold_text, text_array, tidy
from jaxpolio.tables.dates import EXCEL_EPOCH
from jaxpolio.tables.diagnostics import hidden_rows, unused_file_option
from jaxpolio.tables.formats import ZIP, check_bytes, check_text, unpack
from jaxpolio.tables.headers import (
    COMMENT_START,
    MOST_TITLE_ROWS,
    SAMPLED_ROWS,
    comment_warnings,
    empty_file_error,
    header_and_body,
    holds_data,
    split_comments,
)
from jaxpolio.tables.numbers import uncomputed_error

SEPARATORS = ("\t", ";", "|", ",", " ")  # where two fit equally well, the first is the one
COMMENT = re.compile(rf'\n[^\S\n]*"?(?:{COMMENT_START}|//|```|sep=|[-=+|: ]{{4,}}$).*', re.MULTILINE)
COMMENT_LINE = re.compile(rf'\n[^\S\n]*("?{COMMENT_START}.*)')
BLOCK = 1_000_000  # characters


@dataclasses.dataclass(frozen=True)
class Table:
    """A file's data as named columns of text, with what is needed to point to a cell in a message."""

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
        """The index of a column. Case, spaces and underscores need not match."""
        for key in (str, fold_text):
            places = [place for place, column in enumerate(self.columns) if key(column) == key(name)]
            if len(places) > 1:
                raise InputError(f"{self.path} has {len(places)} columns named {name!r}. Rename all but one.")
            if places:
                return places[0]
        raise InputError(f"{self.path}: {unknown_name('column', name, self.columns)}")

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
        """A table of the rows with these indices."""
        return dataclasses.replace(self, arrays=[cells.take(rows) for cells in self.arrays], lines=self.lines[rows])

    def with_cells(self, name: str, cells: Iterable[str]) -> "Table":
        arrays = list(self.arrays)
        arrays[self.index(name)] = text_array(cells)
        return dataclasses.replace(self, arrays=arrays)

    def place(self, row: int, name: str) -> str:
        """A cell's file, line and column, for a message."""
        return f"{self.path}, row {self.lines[row]}, column {name!r}"

    def hidden_row_warnings(self) -> list[Diagnostic]:
        lines = np.intersect1d(self.lines, self.hidden).astype(int).tolist()
        return [hidden_rows(self.path, lines)] if lines else []

    def check_computed(self, name: str) -> None:
        """Refuse a column in which a formula has no stored value."""
        lacking = np.asarray(pc.starts_with(self.array(name), UNCOMPUTED))
        if lacking.any():
            row = int(lacking.argmax())
            raise uncomputed_error(self.place(row, name), self.cell(row, name))


def read_table(path: Path, sheet: str | None = None, encoding: str | None = None) -> Table:
    """Read a file, which may be compressed or in an archive. `sheet` names a sheet, or a file in the archive."""
    content, sheet = unpack(path, read_bytes(path), sheet)
    if content.startswith(ZIP):
        return _warn_if_given(_workbook_table(path, content, sheet), "encoding", encoding, "a workbook")
    if encoding is None:
        check_bytes(path, content)
    text = decode(path, content, encoding)
    del content  # a large file is held in one form at a time
    check_text(path, text)
    separator, rows, comments = _text_rows(path, text)
    del text
    return _warn_if_given(_build_table(path, rows, separator, comments)[0], "sheet", sheet, "no workbook")


def _warn_if_given(table: Table, option: str, value: str | None, kind: str) -> Table:
    """Add a warning if an option was given that this `kind` of file does not use.

    It is not an error, since a saved fit passes its options on to new files.
    """
    if value is None:
        return table
    unused = unused_file_option(table.path, option, value, kind)
    return dataclasses.replace(table, diagnostics=(*table.diagnostics, unused))


def _build_table(path: Path, rows: Rows, separator: str, comments: Iterable[Row] = ()) -> tuple[Table, list[int]]:
    """Find the header among the rows. Returns the table, and the index in the rows of each of its columns."""
    rows, other_comments = split_comments(rows)
    header, body = header_and_body(path, rows, separator)
    reach = body.reach.max()
    arrays = {place: body.column(place) for place, name in enumerate(header) if name or place < reach}
    used = [place for place, cells in arrays.items() if header[place] or pc.any(pc.not_equal(cells, "")).as_py()]
    columns = [header[place] or f"column{index}" for index, place in enumerate(used, start=1)]
    header_line = int(rows.lines[rows.lines < body.lines[0]].max(initial=0))
    widths = range(body.reach.min(), len(header) + 1)
    diagnostics = comment_warnings(path, itertools.chain(comments, other_comments), header_line, widths)
    above = tuple(map(tuple, rows.head(int((rows.lines < header_line).sum()))))
    below = tuple(
        cell for cells in rows.take(rows.lines > body.lines[-1]).head(MOST_TITLE_ROWS) for cell in cells if cell
    )
    cells = [arrays[place] for place in used]
    return Table(path, columns, cells, body.lines, separator, tuple(diagnostics), above, below), used


def _workbook_table(path: Path, content: bytes, name: str | None) -> Table:
    from jaxpolio.tables.workbooks import read_sheet

    sheet = read_sheet(path, content, name)
    table, places = _build_table(path, sheet.rows, "")
    names = dict(zip(places, table.columns, strict=True))
    if names[places[0]] == "column1":
        # A header of formulas, such as years that count on from the first, looks like data.
        for cell in filter(lambda cell: cell.startswith(UNCOMPUTED), table.row(0)):
            raise uncomputed_error(str(path), cell)
    merged = {(line, names[place]): cells for (line, place), cells in sheet.merged.items() if place in names}
    return dataclasses.replace(
        table,
        diagnostics=(*table.diagnostics, *sheet.diagnostics),
        epoch=sheet.epoch,
        hidden=sheet.hidden,
        hidden_days=(*sheet.hidden_days,),
        merged=merged,
    )


def _text_rows(path: Path, text: str) -> tuple[str, Rows, Iterable[Row]]:
    """Split a text. Returns its separator, its rows, and the comments that start with #, each split like a row."""
    start = list(itertools.islice(_lines(text), SAMPLED_ROWS))
    if not any(re.search(r"\w", line) for line in start):
        raise empty_file_error(path)
    try:
        declared = re.match(r'"?sep=(.)', text)
        separator = declared[1] if declared else _detect_separator(start)
        comments = ((_comment_cells(comment, separator), line) for comment, line in _comments(text))
        return separator, Rows.of(_split_lines(_lines(text), separator)), comments
    except csv.Error as error:
        raise InputError(f"{path} cannot be read as a table ({error}). Check its quotation marks.") from error


def _comments(text: str) -> list[tuple[str, int]]:
    """Each comment below the first line, with its line number."""
    comments = []
    line = 1
    counted = 0  # characters
    for found in COMMENT_LINE.finditer(text) if "#" in text else ():
        line += text.count("\n", counted, found.end())
        counted = found.end()
        comments.append((found[1], line))
    return comments


def _comment_cells(comment: str, separator: str) -> list[str]:
    try:
        return [tidy(cell) for cells, _ in _split_lines([comment.lstrip("# ")], separator) for cell in cells]
    except csv.Error:
        return []


def _lines(text: str) -> Iterator[str]:
    """The lines, with an empty one in place of each comment."""
    blocks = (io.StringIO(COMMENT.sub("\n", "\n" + block)[1:]) for block in _blocks(text))
    return itertools.chain.from_iterable(blocks)


def _blocks(text: str) -> Iterator[str]:
    """Cut the text into blocks of whole lines, so that a large text is never copied whole."""
    start = 0
    while start < len(text):
        end = text.find("\n", start + BLOCK) + 1 or len(text)
        yield text[start:end]
        start = end


def _split_lines(lines: Iterable[str], separator: str) -> Iterator[Row]:
    if separator == " ":
        lines = (line.replace("\t", " ").strip() + "\n" for line in lines)
    reader = csv.reader(lines, delimiter=separator, skipinitialspace=True)
    line_numbers = map(operator.attrgetter("line_num"), itertools.repeat(reader))
    return zip(reader, line_numbers, strict=False)


def _detect_separator(lines: list[str]) -> str:
    fits = {separator: _separator_score(lines, separator) for separator in SEPARATORS}
    best = max(fits, key=fits.__getitem__)
    return best if fits[best][0] else "\t"


def _separator_score(lines: list[str], separator: str) -> tuple[bool, int]:
    """Whether the separator gives a table, and how many rows then have the commonest width."""
    rows = [cells for row, _ in _split_lines(lines, separator) if any(cells := list(map(tidy, row)))]
    if not rows:
        return False, 0
    widths = collections.Counter(len(cells) for cells in rows if len(cells) > 1 and holds_data(cells))
    width, count = widths.most_common(1)[0] if widths else (0, 0)
    # One column of decimal commas also splits evenly, but its header does not.
    headed = any(len(cells) > 1 and not holds_data(cells) for cells in rows) or holds_data(rows[0])
    # In a table with years across, most rows may have names and no values.
    alike = sum(len(cells) == width and (holds_data(cells) or "" in cells[2:]) for cells in rows)
    tabular = (headed or separator != ",") and count > 0 and 2 * alike >= len(rows) - 8
    return tabular, count + (len(rows[0]) == width)
