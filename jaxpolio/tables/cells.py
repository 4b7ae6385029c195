"""A file's cells as text, held in Arrow arrays.

For speed, Python looks at each distinct value once, and never at each row.
"""

import array
import datetime
import functools
import itertools
import re
import unicodedata
from collections.abc import Callable, Iterable
from typing import NamedTuple, Self

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

INVISIBLE = re.compile("[\u200b-\u200f\u2060\u202a-\u202e]")
CHUNK = 200  # rows taken at once: too few to set off Python's garbage collector
BATCH = 200_000  # cells held as Python's strings at once
# Where a workbook has no value of a cell's own, its text is one of these, and the cell's address.
UNCOMPUTED, MERGED = "#FORMULA! ", "#MERGED! "

Row = tuple[list[str], int]  # a line's cells, and its number


def tidy(cell: str) -> str:
    """Remove a cell's invisible characters, extra spaces, and the marks by which a spreadsheet protects text."""
    if not cell.isascii():
        cell = INVISIBLE.sub("", unicodedata.normalize("NFKC", cell))
    cell = " ".join(cell.split())
    # Spreadsheets mark text as ="123" or '123.
    return re.sub(r"""^(?:="(.*)"|'(.*)'|'([\d+-].*))$""", r"\1\2\3", cell) if cell.startswith(("=", "'")) else cell


def fold_text(text: str) -> str:
    """The text without case, and with spaces for underscores, for comparing what people have typed."""
    return re.sub(r"[\s_]+", " ", tidy(text)).casefold()


def cell_text(value: object) -> str:
    """Convert a workbook's or a DataFrame's value to the text that a CSV file would hold."""
    if isinstance(value, datetime.datetime):
        # An hour in UTC is kept, since it may be another day where the cases were counted.
        in_utc = value.hour and value.utcoffset() == datetime.timedelta(0)
        return value.isoformat() if in_utc else value.date().isoformat()
    if isinstance(value, float):
        # With an exponent, 1.234 cannot be taken for a thousand and more.
        return str(int(value)) if value.is_integer() else f"{value}{'' if 'e' in str(value) else 'e0'}"
    return "" if value is None else tidy(str(value))


def text_array(cells: Iterable[str]) -> pa.Array:
    return pa.array(list(cells), pa.large_string())


def match_cells(cells: pa.Array, pattern: str) -> np.ndarray:
    """Whether each cell holds the pattern, which is in RE2's syntax."""
    return np.asarray(pc.match_substring_regex(cells, pattern))


class Distinct(NamedTuple):
    """A column's values in the order of their first rows, and each row's place among them."""

    values: list[str]
    codes: np.ndarray

    @classmethod
    def of(cls, cells: pa.Array) -> Self:
        encoded = cells.dictionary_encode()
        return cls(encoded.dictionary.to_pylist(), np.asarray(encoded.indices))

    def where(self, test: Callable[[str], object]) -> np.ndarray:
        """Whether each row passes the test."""
        return np.array([bool(test(value)) for value in self.values], bool)[self.codes]

    def first_row(self, value: str) -> int:
        return int((self.codes == self.values.index(value)).argmax())


def _tidy_array(texts: list[str]) -> pa.Array:
    """Apply `tidy` to many cells, calling it only for those that it could change."""
    cells = text_array(texts)
    # `tidy` changes no other cells than these.
    signs = [pc.invert(pc.ascii_is_printable(cells)), pc.ends_with(cells, " "), pc.match_substring(cells, "  ")]
    signs += [pc.starts_with(cells, mark) for mark in " ='"]
    untidy = functools.reduce(pc.or_, signs)
    if not untidy.true_count:
        return cells
    values, codes = Distinct.of(cells.filter(untidy))
    return pc.replace_with_mask(cells, untidy, text_array(map(tidy, values)).take(codes))


class Rows(NamedTuple):
    """A file's rows before it is known which is the header. They may differ in width."""

    cells: pa.Array  # an empty cell, and then those of all rows, end to end
    starts: np.ndarray  # of each row, in `cells`
    widths: np.ndarray
    filled: np.ndarray  # the number of cells that are not empty
    reach: np.ndarray  # the width without the empty cells at the end
    lines: np.ndarray

    @classmethod
    def of(cls, rows: Iterable[Row]) -> "Rows":
        """Collect the rows that hold anything, and tidy their cells."""
        batch = [""]
        batches = []
        lines = array.array("i")
        sizes = array.array("i")
        remaining = iter(rows)
        while chunk := list(itertools.islice(remaining, CHUNK)):
            own_cells, own_lines = zip(*chunk, strict=True)
            batch += itertools.chain.from_iterable(own_cells)
            lines.extend(own_lines)
            sizes.extend(map(len, own_cells))
            if len(batch) > BATCH:
                batches.append(_tidy_array(batch))
                batch = []
        cells = pa.concat_arrays([*batches, _tidy_array(batch)])
        del batches
        widths = np.asarray(sizes)
        ends = 1 + widths.cumsum(dtype=np.int32)
        starts = ends - widths
        holds_text = np.asarray(pc.not_equal(cells, ""))
        so_far = holds_text.cumsum(dtype=np.int32)
        filled = so_far[ends - 1] - so_far[starts - 1]
        last_filled = np.maximum.accumulate(np.arange(len(cells), dtype=np.int32) * holds_text)[ends - 1]
        reach = last_filled + 1 - starts
        return cls(cells, starts, widths, filled, reach, np.asarray(lines)).take(filled > 0)

    @property
    def size(self) -> int:
        return len(self.lines)

    def take(self, chosen: np.ndarray | slice) -> "Rows":
        return Rows(self.cells, *(each[chosen] for each in self[1:]))

    def row(self, row: int) -> list[str]:
        return list(self.cells.slice(self.starts[row], self.widths[row]).to_pylist())

    def head(self, most: int) -> list[list[str]]:
        return [self.row(row) for row in range(min(most, self.size))]

    def column(self, place: int) -> pa.Array:
        """The cell at index `place` of each row, which is empty where the row is shorter."""
        return self.cells.take(np.where(place < self.widths, self.starts + place, 0))
