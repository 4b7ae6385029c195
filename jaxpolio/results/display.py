"""Numbers, sentences and tables for a reader: in a terminal, and in HTML."""

import html
import math
import re
import shutil
import sys
from collections.abc import Iterable
from typing import TypeAlias

import pandas as pd

Section: TypeAlias = str | pd.DataFrame
WIDEST, NARROWEST = 110, 60  # characters in a line
MOST_LABELS = 16  # in a table to read
NUMBER = re.compile(r"–|-?infinity|(under |over )?-?[\d,.]+(e[-+]\d+)?%?( more| fewer)?( \(.*\))?")  # as it is shown


def show(value: object, digits: int = 6) -> str:
    """Format a value for a reader, to so many significant digits, with whole numbers of people written out."""
    if value is None or (isinstance(value, float) and math.isnan(value)):
        return "–"
    if isinstance(value, bool):
        return "yes" if value else "no"
    if not isinstance(value, float):
        return str(value)
    rounded = float(f"{value:.{digits}g}")
    if 10**digits <= abs(rounded) < 1e11:
        return f"{value if digits > 5 else rounded:,.0f}"
    return f"{value + 0.0:,.{digits}g}"


def count_text(count: float, column: str) -> str:
    """Word a count with what it is a count of, as far as its column's name says."""
    number = show(float(count))
    return f"{number} cases" if column.lower() in ("cases", "rows") else f"{number} in “{column}”"


def chance_text(chance: float) -> str:
    """Word a probability in per cent. It is never 0% or 100%, which a sample cannot show."""
    if not 0.001 <= chance <= 0.999:
        return "–" if math.isnan(chance) else "under 0.1%" if chance < 0.5 else "over 99.9%"
    return f"{chance:.0%}" if 0.095 <= chance < 0.905 else f"{chance:.1%}"


def _cell_texts(table: pd.DataFrame, digits: int = 6) -> pd.DataFrame:
    """Format every cell. Whole numbers keep six digits, since they are counts or were rounded before."""

    def shown(cell: object) -> str:
        value = cell.item() if hasattr(cell, "item") else cell
        return show(value, 6 if isinstance(value, float) and value.is_integer() else digits)

    return table.reset_index(drop=table.index.names == [None]).astype(object).map(shown)


def _is_text(shown: pd.DataFrame) -> list[bool]:
    return [not all(map(NUMBER.fullmatch, column)) for _, column in shown.items()]


def line_width() -> int:
    """The terminal's width, within limits. A file or a pipe always gets the widest, so that it is the same anywhere."""
    columns = shutil.get_terminal_size().columns if sys.stdout and sys.stdout.isatty() else WIDEST
    return max(min(columns, WIDEST), NARROWEST)


def table_text(table: pd.DataFrame) -> str:
    """Aligned columns, with text to the left and numbers to the right. Those that do not fit go below, in turn."""
    shown = _cell_texts(table)
    columns: list[list[str]] = []
    for name, text in zip(shown, _is_text(shown), strict=True):
        cells = ["".join(c if c.isprintable() else " " for c in str(cell)) for cell in (name, *shown[name])]
        room = line_width() - (len(columns[0][0]) + 2 if columns else line_width() // 2)
        cells = [cell if len(cell) <= room else f"{cell[: room - 1]}…" for cell in cells]
        width = max(map(len, cells))
        cells.insert(1, "-" * width)
        columns.append([cell.ljust(width) if text else cell.rjust(width) for cell in cells])
    parts = [columns[:1]]
    for column in columns[1:]:
        if sum(len(each[0]) + 2 for each in parts[-1]) + len(column[0]) > line_width():
            parts.append(columns[:1])
        parts[-1].append(column)
    return "\n\n".join("\n".join("  ".join(row).rstrip() for row in zip(*part, strict=True)) for part in parts)


def section_html(section: Section, digits: int = 6) -> str:
    if isinstance(section, str):
        return f"<p>{html.escape(section)}</p>"
    shown = _cell_texts(section, digits)
    sides = ["left" if text else "right" for text in _is_text(shown)]

    def row(tag: str, cells: Iterable[object]) -> str:
        texts = [html.escape(str(cell)) for cell in cells]
        tagged = [f'<{tag} style="text-align:{side}">{text}</{tag}>' for side, text in zip(sides, texts, strict=True)]
        return f"<tr>{''.join(tagged)}</tr>"

    body = "".join(row("td", cells) for cells in shown.itertuples(index=False))
    return f'<div class="table"><table><thead>{row("th", shown.columns)}</thead><tbody>{body}</tbody></table></div>'


def thin_rows(table: pd.DataFrame, most: int = 31) -> list[Section]:
    """Keep about `most` evenly spaced rows, with the last, and add a line that says if some are left out."""
    stride = math.ceil(len(table) / most)
    shown = table.iloc[sorted({*range(0, len(table), stride), len(table) - 1})]
    if len(shown) == len(table):
        return [shown]
    return [shown, f"{len(shown)} of {len(table)} rows are shown; --out or --json gives them all."]


def largest_rows(table: pd.DataFrame, column: str) -> list[Section]:
    """Keep a short table whole. Of a long one, keep the rows with the most in this column, and say so."""
    if len(table) <= MOST_LABELS:
        return [table]
    note = (
        f"These are the {MOST_LABELS - 6} of {len(table):,} with the largest {column}; --out or --json gives them all."
    )
    return [table.sort_values(column, ascending=False, kind="stable").head(MOST_LABELS - 6), note]
