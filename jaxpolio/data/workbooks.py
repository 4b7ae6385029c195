"""A sheet of an xlsx workbook, as it shows on the screen."""

import collections
import datetime
import io
import re
import warnings
import zipfile
from collections.abc import Iterable
from pathlib import Path
from typing import NamedTuple
from xml.etree import ElementTree

import openpyxl
from openpyxl.utils.cell import coordinate_to_tuple, get_column_letter, range_boundaries
from openpyxl.worksheet._read_only import ReadOnlyWorksheet

from jaxpolio.core.errors import InputError, listing, unknown
from jaxpolio.data.cells import MERGED, UNCOMPUTED, Rows, cell_text
from jaxpolio.data.dates import is_time
from jaxpolio.data.formats import check_unpacked_size
from jaxpolio.data.headers import holds_data
from jaxpolio.data.numbers import is_number

SAMPLED_ROWS = 200
Address = tuple[int, int]  # a line, from 1, and a place in it, from 0
Lines = dict[int, list[str]]


class Sheet(NamedTuple):
    rows: Rows
    epoch: datetime.date
    hidden: tuple[int, ...]  # lines
    merged: dict[Address, str]  # the range, for each cell that shows the value of one above it


class Layout(NamedTuple):
    """What openpyxl leaves out when it streams a sheet."""

    merged: list[str]
    hidden: list[int]
    formulas: dict[Address, str | None]  # each one's stored value


def read_sheet(path: Path, content: bytes, name: str | None) -> Sheet:
    """The sheet of that name, or else the only one that shows data."""
    try:
        archive = zipfile.ZipFile(io.BytesIO(content))
        check_unpacked_size(path, sum(entry.file_size for entry in archive.infolist()))
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", UserWarning)  # of styles and extensions that openpyxl could not save
            book = openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=True)
            page = _chosen(path, {page.title: page for page in book.worksheets}, name)
            lines = _shown(page)
        layout = _layout(archive.read(page._worksheet_path))
        for line, place in _uncomputed(layout.formulas, archive):
            _put(lines.setdefault(line, []), place, f"{UNCOMPUTED}{get_column_letter(place + 1)}{line}")
        merged = _spread(lines, layout.merged)
    except InputError:
        raise
    except Exception as error:
        raise InputError(f"{path} cannot be read as an xlsx workbook ({error}). Save it as CSV.") from error
    rows = Rows.of((lines[line], line) for line in sorted(lines))
    return Sheet(rows, book.epoch.date(), tuple(layout.hidden), merged)


def _chosen(path: Path, pages: dict[str, ReadOnlyWorksheet], name: str | None) -> ReadOnlyWorksheet:
    if name is not None:
        if name not in pages:
            raise InputError(f"{path}: {unknown('sheet', name, pages)}")
        return pages[name]
    starts = {title: list(_shown(page, SAMPLED_ROWS).values()) for title, page in pages.items()}
    filled = [title for title, rows in starts.items() if sum(map(holds_data, rows)) > 1]
    filled = [title for title in filled if pages[title].sheet_state == "visible"] or filled
    if len(filled) > 1:
        raise InputError(f"{path} has data on the sheets {listing(filled)}. Choose one with --sheet.")
    return pages[filled[0] if filled else max(starts, key=lambda title: len(starts[title]))]


def _shown(page: ReadOnlyWorksheet, most: int | None = None) -> Lines:
    """The text of each line that has some."""
    page.reset_dimensions()
    lines: Lines = {}
    dates: dict[str, list[Address]] = collections.defaultdict(list)
    for line, row in enumerate(page.iter_rows(max_row=most), start=1):
        if any(cells := [cell_text(cell.value) for cell in row]):
            lines[line] = cells
        for place, cell in enumerate(row):
            if isinstance(cell.value, datetime.date):
                dates[cell.number_format].append((line, place))
    for number_format, addresses in dates.items():
        length, days = _length_shown(number_format), {lines[line][place] for line, place in addresses}
        # A format that makes two dates look alike hides their days. It does not make them months.
        if len({day[:length] for day in days}) == len(days):
            for line, place in addresses:
                lines[line][place] = lines[line][place][:length]
    return lines


def _length_shown(number_format: str) -> int:
    """How much of 2021-03-01 a format shows: mmm-yy shows 2021-03."""
    codes = re.sub(r'"[^"]*"|\[[^\]]*\]|\\.', "", number_format.split(";")[0]).lower()
    if "d" in codes or "h" in codes or "y" not in codes:
        return len("2021-03-01")
    return len("2021-03" if "m" in codes else "2021")


def _layout(xml: bytes) -> Layout:
    layout, line = Layout([], [], {}), 0
    for _, element in ElementTree.iterparse(io.BytesIO(xml)):
        tag = element.tag.rpartition("}")[2]
        if tag == "mergeCell":
            layout.merged.append(element.attrib["ref"])
        elif tag == "row":
            line = int(element.get("r", line + 1))
            if element.get("hidden") in ("1", "true"):
                layout.hidden.append(line)
            layout.formulas.update(_formulas(element, line))
            element.clear()
    return layout


def _formulas(row: ElementTree.Element, line: int) -> Iterable[tuple[Address, str | None]]:
    namespace = row.tag.removesuffix("row")
    for place, cell in enumerate(row):
        if cell.find(f"{namespace}f") is not None:
            stored = cell.findtext(f"{namespace}v")
            column = coordinate_to_tuple(cell.attrib["r"])[1] - 1 if "r" in cell.attrib else place
            # Only a formula that gives text can have an empty value.
            yield (line, column), stored if cell.get("t") == "str" else stored or None


def _uncomputed(formulas: dict[Address, str | None], archive: zipfile.ZipFile) -> list[Address]:
    settings = archive.read("xl/workbook.xml") if "xl/workbook.xml" in archive.namelist() else b""
    # XlsxWriter stores 0 for every formula, and asks the spreadsheet to compute them on opening.
    if re.search(rb'fullCalcOnLoad="(1|true)"', settings) and set(formulas.values()) == {"0"}:
        return list(formulas)
    return [address for address, stored in formulas.items() if stored is None]


def _put(cells: list[str], place: int, text: str) -> None:
    cells += [""] * (place + 1 - len(cells))
    cells[place] = text


def _spread(lines: Lines, ranges: list[str]) -> dict[Address, str]:
    """Repeat each merged value down the lines that it spans, and return where."""
    copies, last = {}, max(lines, default=0)
    for cells in ranges:
        left, top, right, bottom = range_boundaries(cells)
        if not (value := "".join(lines.get(top, [])[left - 1 : left])):
            continue
        for line in range(top + 1, min(bottom, last) + 1):
            if line in lines:
                _put(lines[line], left - 1, value)
                copies[line, left - 1] = cells
        # Across a row, a title or a label is said once. A count belongs to no one of its columns.
        if is_number(value) and not is_time(value):
            for place in range(left, right):
                _put(lines[top], place, f"{MERGED}{cells}")
    return copies
