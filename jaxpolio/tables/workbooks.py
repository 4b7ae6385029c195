"""Reading a sheet of an xlsx workbook as it shows on the screen.

openpyxl streams the values. This module adds merged cells, hidden rows, formulas with no stored value, and dates that
are formatted as months or years.
"""

import calendar
import collections
import datetime
import io
import itertools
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

from jaxpolio.support.diagnostics import Diagnostic
from jaxpolio.support.errors import InputError, listing, unknown_name
from jaxpolio.tables.cells import MERGED, UNCOMPUTED, Rows, cell_text
from jaxpolio.tables.column_names import period_unit_of, side_of
from jaxpolio.tables.dates import is_time
from jaxpolio.tables.diagnostics import hidden_day_dropped, hidden_day_used
from jaxpolio.tables.formats import CHOOSE_SHEET, check_unpacked_size
from jaxpolio.tables.headers import holds_data
from jaxpolio.tables.numbers import is_number

SAMPLED_ROWS = 200
Address = tuple[int, int]  # a line, from 1, and a place in it, from 0
Lines = dict[int, list[str]]
WIDTHS = {"month": len("2021-03"), "year": len("2021")}


class Sheet(NamedTuple):
    """A sheet's rows of text, with what the workbook says about them."""

    rows: Rows
    epoch: datetime.date
    hidden: tuple[int, ...]  # lines
    merged: dict[Address, str]  # the range, for each cell that shows the value of one above it
    diagnostics: list[Diagnostic]
    hidden_days: list[Diagnostic]  # warnings for a reader to whom the very day matters


class _Layout(NamedTuple):
    """What openpyxl leaves out when it streams a sheet."""

    merged: list[str]
    hidden: list[int]
    formulas: dict[Address, str | None]  # each one's stored value


def read_sheet(path: Path, content: bytes, name: str | None) -> Sheet:
    """Read the sheet called `name` from a workbook's bytes, or without a name the only sheet that shows data."""
    try:
        archive = zipfile.ZipFile(io.BytesIO(content))
        check_unpacked_size(path, sum(entry.file_size for entry in archive.infolist()))
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", UserWarning)  # of styles and extensions that openpyxl could not save
            book = openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=True)
            page = _choose_sheet(path, {page.title: page for page in book.worksheets}, name)
            lines, dates = _read_lines(page)
        diagnostics, hidden_days = _shorten_dates(lines, dates)
        layout = _read_layout(archive.read(page._worksheet_path))  # noqa: SLF001
        for line, place in _uncomputed_cells(layout.formulas, archive):
            _put(lines.setdefault(line, []), place, f"{UNCOMPUTED}{get_column_letter(place + 1)}{line}")
        merged = _fill_merged(lines, layout.merged)
    except InputError:
        raise
    except Exception as error:
        raise InputError(f"{path} cannot be read as an xlsx workbook ({error}). Save it as CSV.") from error
    rows = Rows.of((lines[line], line) for line in sorted(lines))
    return Sheet(rows, book.epoch.date(), tuple(layout.hidden), merged, diagnostics, hidden_days)


def _choose_sheet(path: Path, pages: dict[str, ReadOnlyWorksheet], name: str | None) -> ReadOnlyWorksheet:
    if name is not None:
        if name not in pages:
            raise InputError(f"{path}: {unknown_name('sheet', name, pages)}")
        return pages[name]
    starts = {title: list(_read_lines(page, SAMPLED_ROWS)[0].values()) for title, page in pages.items()}
    sizes = {title: sum(map(holds_data, rows)) for title, rows in starts.items()}
    # One row with a number may be a note, unless it has the header of another sheet.
    headers = collections.Counter(tuple(rows[0]) for title, rows in starts.items() if sizes[title])
    filled = [title for title, size in sizes.items() if size > 1 or (size and headers[tuple(starts[title][0])] > 1)]
    filled = [title for title in filled if pages[title].sheet_state == "visible"] or filled
    if len(filled) > 1:
        raise InputError(f"{path} has data on the sheets {listing(filled)}. {CHOOSE_SHEET}")
    return pages[filled[0] if filled else max(starts, key=lambda title: len(starts[title]))]


def _read_lines(page: ReadOnlyWorksheet, most: int | None = None) -> tuple[Lines, dict[str, list[Address]]]:
    """The text of each line that has some, and the addresses of the dates in each number format."""
    page.reset_dimensions()
    lines: Lines = {}
    dates: dict[str, list[Address]] = collections.defaultdict(list)
    for line, row in enumerate(page.iter_rows(max_row=most), start=1):
        if any(cells := [cell_text(cell.value) for cell in row]):
            lines[line] = cells
        for place, cell in enumerate(row):
            if isinstance(cell.value, datetime.date):
                dates[cell.number_format].append((line, place))
    return lines, dates


def _cell(lines: Lines, line: int, place: int) -> str:
    return "".join(lines.get(line, [])[place : place + 1])


def _shorten_dates(lines: Lines, dates: dict[str, list[Address]]) -> tuple[list[Diagnostic], list[Diagnostic]]:
    """Write dates as the months or years that they show as, where that loses nothing for counts by period.

    Returns any warnings, and those about the dates that lost a day other than their period's first.
    """
    diagnostics, hidden_days = [], []
    for number_format, addresses in dates.items():
        top, left = addresses[0]
        unit = _unit_shown(number_format)
        name = _cell(lines, top - 1, left)
        # The name says more than the format: year_ending, or a quarter shown as Jan-21.
        if unit is None or side_of(name) or period_unit_of(name) not in (None, unit):
            continue
        days = sorted({datetime.date.fromisoformat(lines[line][place]) for line, place in addresses})
        cell, date = f"{get_column_letter(left + 1)}{top}", lines[top][left]
        if _are_whole_periods(unit, days, named=period_unit_of(name) == unit):
            if not date.endswith("-01" if unit == "month" else "-01-01"):
                hidden_days.append(hidden_day_dropped(cell, date, unit))
            for line, place in addresses:
                lines[line][place] = lines[line][place][: WIDTHS[unit]]
        elif unit == "year" and len({day.year for day in days}) == len(days) and not _are_year_boundaries(days):
            diagnostics.append(hidden_day_used(cell, date))
    return diagnostics, hidden_days


def _are_year_boundaries(days: list[datetime.date]) -> bool:
    return {(day.month, day.day) for day in days} in ({(1, 1)}, {(12, 31)})


def _are_whole_periods(unit: str, days: list[datetime.date], named: bool) -> bool:
    """Whether rising dates say no more than their months or years do, by their days or by their spacing."""
    if unit == "year":
        alike = _are_year_boundaries(days)
        numbers = [day.year for day in days]
    else:
        month_ends = all(day.day == calendar.monthrange(day.year, day.month)[1] for day in days)
        alike = month_ends or len({day.day for day in days}) == 1
        numbers = [12 * day.year + day.month for day in days]
    least_gap = min((b - a for a, b in itertools.pairwise(numbers)), default=1)
    return alike and (named or least_gap == 1)


def _unit_shown(number_format: str) -> str | None:
    """The period that a format shows, if it hides the day: mmm-yy shows a month."""
    codes = re.sub(r'"[^"]*"|\[[^\]]*\]|\\.', "", number_format.split(";")[0]).lower()
    if "d" in codes or "h" in codes or "y" not in codes:
        return None
    return "month" if "m" in codes else "year"


def _read_layout(xml: bytes) -> _Layout:
    """Read the merged ranges, hidden rows and formulas from a sheet's XML.

    openpyxl gives the first two only if it holds every cell in memory, and gives a cell's formula or its stored value
    but never both. It would need two full loads, each of which took over twice as long as this pass, on 80,000 cells.
    """
    layout = _Layout(merged=[], hidden=[], formulas={})
    line = 0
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


def _uncomputed_cells(formulas: dict[Address, str | None], archive: zipfile.ZipFile) -> list[Address]:
    """The addresses of the formulas that have no real stored value."""
    settings = archive.read("xl/workbook.xml") if "xl/workbook.xml" in archive.namelist() else b""
    # XlsxWriter stores 0 for every formula, and asks the spreadsheet to compute them on opening.
    if re.search(rb'fullCalcOnLoad="(1|true)"', settings) and set(formulas.values()) == {"0"}:
        return list(formulas)
    return [address for address, stored in formulas.items() if stored is None]


def _put(cells: list[str], place: int, text: str) -> None:
    cells += [""] * (place + 1 - len(cells))
    cells[place] = text


def _fill_merged(lines: Lines, ranges: list[str]) -> dict[Address, str]:
    """Repeat each merged value down the lines that it spans. Returns the merged range of each copy, by address."""
    copies = {}
    last = max(lines, default=0)
    for cells in ranges:
        left, top, right, bottom = range_boundaries(cells)
        if not (value := _cell(lines, top, left - 1)):
            continue
        for line in range(top + 1, min(bottom, last) + 1):
            if line in lines:
                _put(lines[line], left - 1, value)
                copies[line, left - 1] = cells
        # Across a row, a title or a label is said once. A count belongs to no one of its columns.
        if is_number(value) and (not is_time(value) or _is_under_header(lines, top, left - 1, right - 1)):
            for place in range(left, right):
                _put(lines[top], place, f"{MERGED}{cells}")
    return copies


def _is_under_header(lines: Lines, line: int, first: int, last: int) -> bool:
    """Whether the columns `first` and `last` both have names above `line`. A merged 2000 is then a count."""
    return 0 < first < last and any(_cell(lines, above, first) and _cell(lines, above, last) for above in range(line))
