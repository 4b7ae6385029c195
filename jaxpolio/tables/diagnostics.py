"""The wording of all the warnings about reading a table's file."""

from pathlib import Path

from jaxpolio.support.diagnostics import Diagnostic, warning
from jaxpolio.support.errors import listing
from jaxpolio.tables.references import TableReference

MOST_NAMED_ROWS = 5


def rows_named(lines: list[int]) -> str:
    return f"{'row' if len(lines) == 1 else 'rows'} {listing(lines, MOST_NAMED_ROWS)}"


def rows_read_as_comments(path: Path, lines: list[int]) -> Diagnostic:
    """`lines` are only the first of the rows, so any beyond those named are not counted."""
    first = lines[:MOST_NAMED_ROWS]
    named = rows_named(first) + " and more" * (len(lines) > MOST_NAMED_ROWS)
    message = f"{path}, {named}: a row that starts with # is skipped as a comment. If it is data, remove the #."
    return warning("rows_read_as_comments", message, file=path.name, rows=first)


def hidden_rows(path: Path, lines: list[int]) -> Diagnostic:
    message = f"{path.name} hides or filters out {rows_named(lines)}. Hidden rows are read too, unless deleted."
    return warning("hidden_rows", message, file=path.name, rows=lines[:MOST_NAMED_ROWS], count=len(lines))


def unused_file_option(path: Path, option: str, value: str, kind: str) -> Diagnostic:
    message = f"--{option} {value} has no effect, since {path.name} is {kind}. Leave it out."
    return warning("unused_option", message, options=[option], file=path.name)


def hidden_day_dropped(cell: str, date: str, unit: str) -> Diagnostic:
    message = (
        f"Cell {cell} holds {date}, but shows only its {unit}, so "
        f"it is read as the first day of that {unit}. To use the day, show the dates in full."
    )
    return warning("hidden_day_dropped", message, cell=cell, date=date, unit=unit)


def hidden_day_used(cell: str, date: str) -> Diagnostic:
    message = (
        f"Cell {cell} shows only a year, but holds {date}. "
        "Such dates are read in full. For calendar years, type the years as numbers."
    )
    return warning("hidden_day_used", message, cell=cell, date=date)


def unused_label_column(path: Path, column: str, cells: list[str], name: str) -> Diagnostic:
    message = (
        f"{path.name}: the column {column!r}, with {listing(cells, 3)}, has no labels of the "
        f"model, and is not used for {name}. If that is right, remove the column or call it `note`."
    )
    return warning("unused_label_column", message, file=path.name, column=column, name=name)


def scale_not_given(reference: TableReference, name: str, unit: str, scale: float) -> Diagnostic:
    message = (
        f"{reference.path.name} seems to count in {unit}, but its numbers are taken as they are for {name}. "
        f"Write '{reference}:scale={scale}' to multiply them, or scale=1 to keep them."
    )
    return warning("scale_not_given", message, file=reference.path.name, name=name, scale=scale)


def percentages_scaled_twice(path: Path, largest: float) -> Diagnostic:
    message = (
        f"{path.name} holds no number above {largest:g}, which scale=0.01 makes {largest:g}%. If its cells show "
        f"{100 * largest:g}%, leave out the scale."
    )
    return warning("percentages_scaled_twice", message, file=path.name, largest=largest)


def share_capped(description: str, share: float, count: int, remedy: str | None) -> Diagnostic:
    """`description` and `share` are those of the first of `count` shares above 1."""
    more = f", as are {count - 1:,} more" if count > 1 else ""
    message = f"{description}. That is read as {100 * share:g}%, and is capped at 100%{more}."
    return warning("share_capped", message if remedy is None else f"{message} {remedy}", share=share, count=count)
