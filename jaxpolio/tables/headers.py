"""Finding the header and the data among a file's rows, which may also hold titles, units, comments and notes."""

import itertools
import re
from collections.abc import Iterable
from pathlib import Path

import numpy as np
import pyarrow.compute as pc

from jaxpolio.support.diagnostics import Diagnostic
from jaxpolio.support.errors import InputError, listing
from jaxpolio.tables.cells import Distinct, Row, Rows, text_array
from jaxpolio.tables.dates import MONTHS, is_time, is_week_code, parse_span
from jaxpolio.tables.diagnostics import MOST_NAMED_ROWS, rows_read_as_comments
from jaxpolio.tables.numbers import is_failed_formula, is_missing, is_number

SAMPLED_ROWS = 300
MOST_TITLE_ROWS = 50
# A spreadsheet's error, such as #DIV/0!, starts a row of data and no comment.
COMMENT_START = r'#(?!N/A|[A-Z/0]+[!?]|[,;\t"]|$)'
UNIT = re.compile(r"-?|[(\[]\D*[)\]]")
YEAR = re.compile(r"(18|19|20)\d\d")
NUMBERED_PART = re.compile(r"(?i)(w|wk|week|q)[ _.]?(\d\d?)")


def empty_file_error(path: Path) -> InputError:
    return InputError(f"{path} is empty. Give a file with a header and a row for each record.")


def holds_data(cells: list[str]) -> bool:
    """Whether any cell is a number, a time, a month's name or a failed formula."""
    return any(
        is_number(cell) or is_time(cell) or cell.lower() in MONTHS or is_failed_formula(cell) for cell in cells if cell
    )


def header_and_body(path: Path, rows: Rows, separator: str) -> tuple[list[str], Rows]:
    """Split a file's rows into the names of its columns and the rows of data.

    A column with no name gets "". A row that is wider than the header is refused. `separator` is "" for a workbook.
    """
    if not rows.size:
        raise empty_file_error(path)
    head = rows.head(MOST_TITLE_ROWS + 3)
    filled = rows.filled[:SAMPLED_ROWS]
    typical = int(np.sort(filled)[len(filled) // 2])
    if (first := _row_under_years(head)) is not None:
        head[first] = _with_years(path, head[first - 1], head[first])
    else:
        first = _header_row(head, typical, separator)
    header = [""] * len(head[0]) if first is None else head[first]
    body = rows if first is None else rows.take(slice(first + 1, None))
    body = _without_headings(_without_notes(body, typical), header)
    if not any(holds_data(body.row(row)) for row in range(min(body.size, SAMPLED_ROWS))):
        remedy = "Give a header and a row for each record, with no # before it."
        if any(re.search(r"\d ?%", cell) for cells in head for cell in cells):
            remedy = "Write each percentage as a share, such as 0.8 for 80%."
        raise InputError(f"{path} has no rows with numbers or dates. {remedy}")
    if _has_row_names(header, body, separator):
        header = ["", *header]
    misfits = (body.reach > len(header)) | ((body.widths < len(header)) & (separator == " "))
    if misfits.any():
        raise _ragged_row_error(path, body, int(misfits.argmax()), header, separator)
    return header, body


def _without_notes(body: Rows, typical: int) -> Rows:
    """Drop the footnotes, which are the last rows with one cell of words. A `typical` row fills so many cells."""
    end = body.size
    while end and typical > 1 and body.filled[end - 1] == 1 and not holds_data(body.row(end - 1)):
        end -= 1
    return body.take(slice(end))


def _ragged_row_error(path: Path, body: Rows, row: int, header: list[str], separator: str) -> InputError:
    remedy = "Put quotation marks around any cell that holds the separator, and NA in an empty one."
    if not separator:  # a workbook
        remedy = "Name every column in one row, just above the data."
    return InputError(
        f"{path}, row {body.lines[row]} has {body.widths[row]} cells, but the header has {len(header)}: "
        f"{listing(body.row(row), 8)}. {remedy}"
    )


def split_comments(rows: Rows) -> tuple[Rows, Iterable[Row]]:
    """Split the rows into those that are not comments, and those that are."""
    firsts = rows.column(0)
    is_comment = np.array(pc.starts_with(firsts, "#"))
    is_comment[is_comment] = Distinct.of(firsts.filter(is_comment)).where(re.compile(COMMENT_START).match)
    skipped = rows.take(is_comment)
    comments = ((skipped.row(row), int(line)) for row, line in enumerate(skipped.lines))
    return rows.take(~is_comment) if skipped.size else rows, comments


def comment_warnings(path: Path, comments: Iterable[Row], header_line: int, widths: range) -> list[Diagnostic]:
    """Warn if comments below the header look like rows of data, as when a case's number is #1.

    `widths` is the range of widths that a row of data can have.
    """
    alike = (
        line
        for cells, line in comments
        if line > header_line
        and max((place + 1 for place, cell in enumerate(cells) if cell), default=0) in widths
        and holds_data([cells[0].lstrip("# "), *cells[1:]])
    )
    lines = list(itertools.islice(alike, MOST_NAMED_ROWS + 1))
    return [rows_read_as_comments(path, lines)] if lines else []


def part_number(cell: str) -> int | None:
    """The number within its year of a month, week or quarter such as Mar, W09 or Q1, or None."""
    numbered = NUMBERED_PART.fullmatch(cell)
    return int(numbered[2]) if numbered else MONTHS.get(cell.lower())


def check_one_year(path: Path, numbers: list[int]) -> None:
    """Refuse the months or weeks of a season, such as July to June, under one year: some are another year's."""
    if numbers and numbers[0] > 1 and (max(numbers), 1) in itertools.pairwise(numbers):
        raise InputError(
            f"{path} has times that run into a new year under the heading of one year. "
            "Write each with its own year, as in 2022-12 and 2023-01."
        )


def _row_under_years(rows: list[list[str]]) -> int | None:
    """The row of months, weeks or quarters in a header of two rows, whose upper row gives their years."""
    for row, (upper, lower) in enumerate(itertools.pairwise(rows[:-1]), start=1):
        places = [place for place, cell in enumerate(lower) if part_number(cell)]
        if len(places) > 1 and not any(map(is_number, lower)) and YEAR.fullmatch("".join(upper[places[0] :][:1])):
            return row
        if any(is_number(cell) and not YEAR.fullmatch(cell) for cell in upper):
            break  # the data have begun
    return None


def _with_years(path: Path, upper: list[str], lower: list[str]) -> list[str]:
    """Join a row of years and a row of their parts into one header. A year holds for the columns to its right."""
    header = []
    year = ""
    numbers: dict[str, list[int]] = {}
    for above, cell in itertools.zip_longest(upper, lower, fillvalue=""):
        if above:
            year = above if YEAR.fullmatch(above) else ""
        if year and (number := part_number(cell)):
            numbers.setdefault(year, []).append(number)
            header.append(f"{year} {_part_name(cell, number)}")
        else:
            header.append(cell or ("Total" if "total" in above.lower() else above))
    for own in numbers.values():
        check_one_year(path, own)
    return header


def _part_name(cell: str, number: int) -> str:
    """The name of a month, quarter or week. A week is spelled out, so that it gets the warning about its calendar."""
    if cell.lower() in MONTHS:
        return cell
    return f"Q{number}" if cell[0] in "qQ" else f"week {number}"


def _without_headings(body: Rows, header: list[str]) -> Rows:
    """Drop the rows of units, and the header wherever a new page repeats it."""
    suspects = np.arange(body.size)
    for place, name in enumerate(header):
        cells = body.take(suspects).column(place)
        bracketed = pc.or_(pc.starts_with(cells, "("), pc.starts_with(cells, "["))
        suspects = suspects[np.asarray(pc.or_(bracketed, pc.is_in(cells, text_array([name, "", "-"]))))]
    kept = np.ones(body.size, bool)
    kept[[row for row in suspects.tolist() if body.row(row) == header or _is_units(body.row(row))]] = False
    return body if kept.all() else body.take(kept)


def _header_row(rows: list[list[str]], typical: int, separator: str) -> int | None:
    """The index of the header among a file's first rows, or None if there is no header."""
    filled = [sum(map(bool, cells)) for cells in rows]

    def wide_enough(row: int) -> bool:
        return filled[row] >= min(typical, 2) or not rows[row][0] or (separator == " " and len(rows[row + 1]) == 2)

    searched = range(min(len(rows) - 1, MOST_TITLE_ROWS))
    found = (
        row
        for row in searched
        if (wide_enough(row) and _is_header(rows[row], rows[row + 1])) or _heads_years(rows, row)
    )
    if (row := next(found, None)) is None:
        return None
    if _is_pair(rows[row]) and not holds_data(rows[row + 1][:1]):
        # Titles may be pairs, as in the World Bank's "Last Updated Date","2024-06-28". A wider header follows them.
        wider = next((below for below in searched[row:] if not _is_pair(rows[below])), row)
        if filled[wider] > 2 and wider in found:
            return _adjust_header_row(rows, wider)
    first = _adjust_header_row(rows, row)
    data_above = any(holds_data(rows[above]) and filled[above] >= typical for above in range(first - 3))
    return None if data_above else first


def _is_pair(cells: list[str]) -> bool:
    return not any(cells[2:])


def _heads_years(rows: list[list[str]], row: int) -> bool:
    """Whether it is a wide table's header above a row with no values, such as Aruba's in the World Bank's files."""
    if holds_data(rows[row + 1]) or sum(bool(YEAR.fullmatch(cell)) for cell in rows[row]) < 2:
        return False
    return _is_header(rows[row], ["0"])  # as if a row of data followed


def _is_header(cells: list[str], below: list[str]) -> bool:
    """Whether a row is a header, given the row below: words above data, or a wide table's times above counts."""
    if not holds_data(below) and not any(is_missing(cell) for cell in below if cell):
        return False
    if not holds_data(cells):
        return holds_data(below)
    if cells[1:] == ["0"] and not holds_data(cells[:1]) and is_time(below[0]):
        return True  # pandas calls a Series with no name 0
    if sum(cell.lower() in MONTHS for cell in cells) > 1 and not any(map(is_number, cells)):
        return True
    if any(map(is_week_code, cells)) and _has_consecutive_codes(cells):
        return True
    times = [place for place, cell in enumerate(cells) if is_time(cell)]
    if len(times) < 2 or any(is_number(cell) and not is_time(cell) for cell in cells):
        return False
    spans = [parse_span(cells[place], True) or parse_span(cells[place], False) for place in times]
    yearly = [span.first.year for span in spans if span and (span.last - span.first).days > 360]
    if yearly:
        return {abs(a - b) for a, b in itertools.pairwise(yearly)} <= {1, 2, 3, 4, 5} and len(yearly) > 1
    if len(set(spans)) == 1:
        return False  # a code beside its name, as in 202211 and November 2022
    return not all(place < len(below) and is_time(below[place]) and not is_number(below[place]) for place in times)


def _has_consecutive_codes(cells: list[str]) -> bool:
    """Whether three codes follow each other, as weeks do and counts hardly ever."""
    codes = {int(cell) for cell in cells if re.fullmatch(r"\d{6}", cell)}
    return any({code + 1, code + 2} <= codes for code in codes)


def _is_units(cells: list[str]) -> bool:
    return any(cells) and all(map(UNIT.fullmatch, cells)) and "".join(cells) != "-"


def _adjust_header_row(rows: list[list[str]], first: int) -> int:
    """The index of the real header, given the last row of words above the data.

    That row may instead hold the names of groups of columns, or units, or a record that lacks its numbers.
    """
    if first + 2 < len(rows) and not holds_data(rows[first]) and _is_header(rows[first + 1], rows[first + 2]):
        below = rows[first + 1]
        if sum(map(bool, below)) > len({*rows[first]} - {""}) and sum(map(is_time, below)) > 1:
            return first + 1
    for above in range(first - 1, -1, -1):
        cells, upper = rows[above + 1], rows[above]
        lacks_numbers = any(map(is_missing, cells[1:])) or (all(upper) and _label_recurs(cells, rows[above + 2 :]))
        if len(upper) != len(cells) or not (_is_units(cells) or lacks_numbers):
            break
        if not holds_data(upper) and not any(map(is_missing, upper[1:])):
            return above
    return first


def _label_recurs(cells: list[str], below: list[list[str]]) -> bool:
    """Whether a row's first cell also starts a row of data, as a label does and a column's name does not."""
    return bool(cells[0]) and any(row[0] == cells[0] and row != cells and holds_data(row) for row in below)


def _has_row_names(header: list[str], body: Rows, separator: str) -> bool:
    """Whether each row starts with a name that has no header, as in the output of R's write.table."""
    if not ((body.widths == len(header) + 1) & (body.reach == body.widths)).all():
        return False
    names = body.column(0)
    numbered = names.equals(text_array(map(str, range(1, body.size + 1))))
    return bool(numbered or (separator in " \t" and len(names.unique()) == body.size))
