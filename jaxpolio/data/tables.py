"""A user's CSV, TSV, whitespace-separated or xlsx file as a table of text, less its titles, comments and notes."""

import collections
import csv
import dataclasses
import datetime
import gzip
import io
import itertools
import re
import unicodedata
import zipfile
from pathlib import Path
from typing import Any

from jaxpolio.core.errors import InputError, listing, unknown
from jaxpolio.data.dates import MONTHS, is_time, parse_span
from jaxpolio.data.files import MOST_BYTES, decode, read_bytes
from jaxpolio.data.numbers import is_missing, is_number

SEPARATORS = ("\t", ";", "|", ",", " ")  # where two fit equally well, the first is the one
INVISIBLE = re.compile("[\u200b-\u200f\u2060\u202a-\u202e]")
# A spreadsheet's error, such as #DIV/0!, starts a row of data and no comment.
REMARK = r'#(?!N/A|[A-Z/0]+[!?]|[,;\t"]|$)'
Row = tuple[int, list[str]]  # a line's number and its cells


@dataclasses.dataclass(frozen=True)
class Table:
    path: Path
    columns: list[str]
    rows: list[Row]
    separator: str  # "" for a workbook

    def index(self, name: str) -> int:
        """A column's place. Case, spaces and underscores need not match."""
        for key in (str, folded):
            places = [place for place, column in enumerate(self.columns) if key(column) == key(name)]
            if len(places) > 1:
                raise InputError(f"{self.path} has {len(places)} columns named {name!r}. Rename all but one.")
            if places:
                return places[0]
        raise InputError(f"{self.path}: {unknown('column', name, self.columns)}")

    def cells(self, name: str) -> list[str]:
        place = self.index(name)
        return [cells[place] for _, cells in self.rows]

    def place(self, row: int, name: str) -> str:
        return f"{self.path}, row {self.rows[row][0]}, column {name!r}"


def folded(text: str) -> str:
    return re.sub(r"[\s_]+", " ", tidy(text)).casefold()


def tidy(cell: str) -> str:
    if not cell.isascii():
        cell = INVISIBLE.sub("", unicodedata.normalize("NFKC", cell))
    cell = " ".join(cell.split())
    # Spreadsheets mark text as ="123" or '123.
    return re.sub(r"""^(?:="(.*)"|'(.*)'|'([\d+-].*))$""", r"\1\2\3", cell) if cell.startswith(("=", "'")) else cell


def cell_text(value: Any) -> str:
    """A workbook's or a DataFrame's value as a file would hold it."""
    if isinstance(value, datetime.datetime):
        return value.date().isoformat()
    if isinstance(value, float):
        # With an exponent, 1.234 cannot be taken for a thousand and more.
        return str(int(value)) if value.is_integer() else f"{value}{'' if 'e' in str(value) else 'e0'}"
    return "" if value is None else tidy(str(value))


def read_table(path: Path, sheet: str | None = None, encoding: str | None = None) -> Table:
    content = read_bytes(path)
    if content.startswith(b"\x1f\x8b"):
        content = _unzipped(path, content)
    if content.startswith((b"\xd0\xcf\x11\xe0", b"%PDF", b"PAR1")):
        raise InputError(f"{path} is no text file and no xlsx workbook. Save it as CSV or xlsx.")
    if content.startswith(b"PK\x03\x04"):
        separator, rows = "", _sheet_rows(path, content, sheet)
    else:
        separator, rows = _text_rows(path, decode(path, content, encoding))
    return _table(path, separator, rows)


def _unzipped(path: Path, content: bytes) -> bytes:
    try:
        content = gzip.GzipFile(fileobj=io.BytesIO(content)).read(MOST_BYTES + 1)
    except Exception as error:
        raise InputError(f"{path} is a damaged gzip file ({error}). Fetch it again.") from error
    if len(content) > MOST_BYTES:
        raise InputError(f"{path} unpacks to more than the limit of {MOST_BYTES / 1e6:g} MB. Give a smaller file.")
    return content


def _sheet_rows(path: Path, content: bytes, sheet: str | None) -> list[Row]:
    import openpyxl

    try:
        if sum(entry.file_size for entry in zipfile.ZipFile(io.BytesIO(content)).infolist()) > MOST_BYTES:
            raise ValueError(f"it unpacks to more than {MOST_BYTES / 1e6:g} MB")
        sheets = {}
        for page in openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=True).worksheets:
            page.reset_dimensions()
            rows = enumerate(page.iter_rows(values_only=True), start=1)
            sheets[page.title] = [(line, [cell_text(value) for value in row]) for line, row in rows]
    except Exception as error:
        raise InputError(f"{path} cannot be read as an xlsx workbook ({error}). Save it as CSV.") from error
    if sheet is not None:
        if sheet not in sheets:
            raise InputError(f"{path}: {unknown('sheet', sheet, sheets)}")
        return sheets[sheet]
    filled = [name for name, rows in sheets.items() if sum(_holds_data(cells) for _, cells in rows[:200]) > 1]
    if len(filled) > 1:
        raise InputError(f"{path} has data on the sheets {listing(filled)}. Choose one with --sheet.")
    return sheets[filled[0]] if filled else max(sheets.values(), key=len)


def _split(lines: list[str], separator: str) -> list[Row]:
    if separator == " ":
        lines = [line.replace("\t", " ").strip() + "\n" for line in lines]
    reader = csv.reader(lines, delimiter=separator, skipinitialspace=True)
    return [(reader.line_num, [tidy(cell) for cell in cells]) for cells in reader]


def _text_rows(path: Path, text: str) -> tuple[str, list[Row]]:
    declared = re.match(r'"?sep=(.)', text)
    comment = re.compile(rf'\s*"?({REMARK}|//|```|sep=|[-=+|: ]{{4,}}$)')
    lines = ["\n" if comment.match(line) else line + "\n" for line in text.split("\n")]

    def fit(separator: str) -> tuple[bool, int]:
        rows = [cells for _, cells in _split(lines[:300], separator) if any(cells)]
        widths = collections.Counter(len(cells) for cells in rows if len(cells) > 1 and _holds_data(cells))
        width, count = widths.most_common(1)[0] if widths else (0, 0)
        # One column of decimal commas also splits evenly, but its header does not.
        headed = any(len(cells) > 1 and not _holds_data(cells) for cells in rows) or _holds_data(rows[0])
        return (headed or separator != ",") and 2 * count >= len(rows) - 8 and count > 0, count + (
            len(rows[0]) == width
        )

    if not any(re.search(r"\w", line) for line in lines[:300]):
        raise InputError(f"{path} is empty. Give a file with a header and a row for each record.")
    try:
        separator = declared[1] if declared else max(SEPARATORS, key=fit)
        separator = separator if declared or fit(separator)[0] else "\t"
        return separator, _split(lines, separator)
    except csv.Error as error:
        raise InputError(f"{path} cannot be read as a table ({error}). Check its quotation marks.") from error


def _holds_data(cells: list[str]) -> bool:
    return any(is_number(cell) or is_time(cell) or cell.lower() in MONTHS for cell in cells if cell)


def _is_header(cells: list[str], below: list[str]) -> bool:
    """Words above data, or the times of a wide table above counts."""
    if not _holds_data(below) and not any(is_missing(cell) for cell in below if cell):
        return False
    if not _holds_data(cells):
        return _holds_data(below)
    if sum(cell.lower() in MONTHS for cell in cells) > 1 and not any(map(is_number, cells)):
        return True
    times = [place for place, cell in enumerate(cells) if is_time(cell)]
    if len(times) < 2 or any(is_number(cell) and not is_time(cell) for cell in cells):
        return False
    spans = [
        parse_span(cells[place]) or parse_span(cells[place], True) or parse_span(cells[place], False) for place in times
    ]
    yearly = [span.first.year for span in spans if span and (span.last - span.first).days > 360]
    if yearly:
        return {abs(a - b) for a, b in itertools.pairwise(yearly)} <= {1, 2, 3, 4, 5} and len(yearly) > 1
    return not all(place < len(below) and is_time(below[place]) and not is_number(below[place]) for place in times)


def _is_units(cells: list[str]) -> bool:
    return any(cells) and all(re.fullmatch(r"-?|[(\[]\D*[)\]]", cell) for cell in cells) and "".join(cells) != "-"


def _true_header(rows: list[Row], first: int) -> int:
    """The last row of words may be one of group names, of units, or of a record that lacks its numbers."""
    if first + 2 < len(rows) and not _holds_data(rows[first][1]) and _is_header(rows[first + 1][1], rows[first + 2][1]):
        below = rows[first + 1][1]
        if sum(map(bool, below)) > len({*rows[first][1]} - {""}) and sum(map(is_time, below)) > 1:
            return first + 1
    for above in range(first - 1, -1, -1):
        cells, upper = rows[above + 1][1], rows[above][1]
        if len(upper) != len(cells) or not (_is_units(cells) or any(map(is_missing, cells[1:]))):
            break
        if not _holds_data(upper) and not any(map(is_missing, upper[1:])):
            return above
    return first


def _table(path: Path, separator: str, rows: list[Row]) -> Table:
    rows = [(line, cells) for line, cells in rows if any(cells) and not re.match(REMARK, cells[0])]
    if not rows:
        raise InputError(f"{path} is empty. Give a file with a header and a row for each record.")
    filled = [sum(map(bool, cells)) for _, cells in rows[:300]]
    typical = sorted(filled)[len(filled) // 2]

    def wide_enough(place: int) -> bool:
        cells = rows[place][1]
        return filled[place] >= min(typical, 2) or not cells[0] or (separator == " " and len(rows[place + 1][1]) == 2)

    starts = (i for i in range(min(len(rows) - 1, 50)) if wide_enough(i) and _is_header(rows[i][1], rows[i + 1][1]))
    first = next(starts, None)
    if first is not None:
        first = _true_header(rows, first)
    if first is None or any(
        _holds_data(cells) and filled[i] >= typical for i, (_, cells) in enumerate(rows[: max(first - 3, 0)])
    ):
        header, body = [""] * len(rows[0][1]), rows
    else:
        header, body = rows[first][1], rows[first + 1 :]
    while body and typical > 1 and not _holds_data(body[-1][1]) and sum(map(bool, body[-1][1])) == 1:
        body = body[:-1]  # a note below the table
    body = [(line, cells) for line, cells in body if cells != header and not _is_units(cells)]
    if not any(_holds_data(cells) for _, cells in body[:300]):
        raise InputError(f"{path} has no rows with numbers or dates. Give a header and a row for each record.")
    if _has_row_names(header, body, separator):
        header = ["", *header]
    for line, cells in body:
        if any(cells[len(header) :]) or (separator == " " and len(cells) < len(header)):
            raise InputError(
                f"{path}, row {line} has {len(cells)} cells, but the header has {len(header)}: {listing(cells, 8)}. "
                "Put quotation marks around any cell that holds the separator, and NA in an empty one."
            )
    body = [(line, cells + [""] * (len(header) - len(cells))) for line, cells in body]
    used = [place for place, name in enumerate(header) if name or any(cells[place] for _, cells in body)]
    columns = [header[place] or f"column{index}" for index, place in enumerate(used, start=1)]
    return Table(path, columns, [(line, [cells[place] for place in used]) for line, cells in body], separator)


def _has_row_names(header: list[str], body: list[Row], separator: str) -> bool:
    """R's write.table gives its row names no header."""
    if not all(len(cells) == len(header) + 1 and cells[-1] for _, cells in body):
        return False
    names = [cells[0] for _, cells in body]
    return names == [str(row + 1) for row in range(len(body))] or (separator in " \t" and len(set(names)) == len(names))
