"""The rows of a text file, whichever separator it has."""

import collections
import csv
import io
import itertools
import operator
import re
from collections.abc import Iterable, Iterator
from pathlib import Path

from jaxpolio.support.errors import InputError
from jaxpolio.tables.cells import Row, Rows, tidy
from jaxpolio.tables.headers import REMARK, SAMPLED_ROWS, empty_file, holds_data

SEPARATORS = ("\t", ";", "|", ",", " ")  # where two fit equally well, the first is the one
COMMENT = re.compile(rf'\n[^\S\n]*"?(?:{REMARK}|//|```|sep=|[-=+|: ]{{4,}}$).*', re.MULTILINE)
REMARK_LINE = re.compile(rf'\n[^\S\n]*("?{REMARK}.*)')
BLOCK = 1_000_000  # characters


def text_rows(path: Path, text: str) -> tuple[str, Rows, Iterable[Row]]:
    """The separator, the rows, and the comments that start with #, each split as if it were a row."""
    start = list(itertools.islice(_lines(text), SAMPLED_ROWS))
    if not any(re.search(r"\w", line) for line in start):
        raise empty_file(path)
    try:
        declared = re.match(r'"?sep=(.)', text)
        separator = declared[1] if declared else _separator(start)
        remarks = ((_remark_cells(remark, separator), line) for remark, line in _remarks(text))
        return separator, Rows.of(_split(_lines(text), separator)), remarks
    except csv.Error as error:
        raise InputError(f"{path} cannot be read as a table ({error}). Check its quotation marks.") from error


def _remarks(text: str) -> list[tuple[str, int]]:
    """Each comment below the first line, and its line."""
    remarks = []
    line = 1
    counted = 0  # characters
    for found in REMARK_LINE.finditer(text) if "#" in text else ():
        line += text.count("\n", counted, found.end())
        counted = found.end()
        remarks.append((found[1], line))
    return remarks


def _remark_cells(remark: str, separator: str) -> list[str]:
    try:
        return [tidy(cell) for cells, _ in _split([remark.lstrip("# ")], separator) for cell in cells]
    except csv.Error:
        return []


def _lines(text: str) -> Iterator[str]:
    """The lines, with an empty one in place of each comment."""
    blocks = (io.StringIO(COMMENT.sub("\n", "\n" + block)[1:]) for block in _blocks(text))
    return itertools.chain.from_iterable(blocks)


def _blocks(text: str) -> Iterator[str]:
    """Whole lines, so many at a time that a large text is never copied whole."""
    start = 0
    while start < len(text):
        end = text.find("\n", start + BLOCK) + 1 or len(text)
        yield text[start:end]
        start = end


def _split(lines: Iterable[str], separator: str) -> Iterator[Row]:
    if separator == " ":
        lines = (line.replace("\t", " ").strip() + "\n" for line in lines)
    reader = csv.reader(lines, delimiter=separator, skipinitialspace=True)
    line_numbers = map(operator.attrgetter("line_num"), itertools.repeat(reader))
    return zip(reader, line_numbers, strict=False)


def _separator(lines: list[str]) -> str:
    fits = {separator: _fit(lines, separator) for separator in SEPARATORS}
    best = max(fits, key=fits.__getitem__)
    return best if fits[best][0] else "\t"


def _fit(lines: list[str], separator: str) -> tuple[bool, int]:
    """Whether the separator gives a table, and how many rows of one width."""
    rows = [cells for row, _ in _split(lines, separator) if any(cells := list(map(tidy, row)))]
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
