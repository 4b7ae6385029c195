"""The shape that all results share: sections to read, a JSON document, tables to save and a figure."""

import html
import math
import os
import textwrap
from pathlib import Path
from typing import Any, TypeAlias

import pandas as pd

from jaxpolio.support.documents import csv_text, json_text, plain
from jaxpolio.support.errors import InputError
from jaxpolio.support.files import check_free, user_path, write_atomically

Section: TypeAlias = str | pd.DataFrame
FIGURE_FORMATS = (".png", ".svg", ".pdf")


def show(value: Any, digits: int = 6) -> str:
    """A value for a reader: six significant digits, and whole numbers of people written out."""
    if value is None or (isinstance(value, float) and math.isnan(value)):
        return "–"
    if not isinstance(value, float):
        return {True: "yes", False: "no"}[value] if isinstance(value, bool) else str(value)
    rounded = float(f"{value:.{digits}g}")
    return (
        f"{value if digits > 5 else rounded:,.0f}"
        if 10**digits <= abs(rounded) < 1e11
        else f"{value + 0.0:,.{digits}g}"
    )


def _shown(table: pd.DataFrame) -> pd.DataFrame:
    table = table.reset_index(drop=table.index.names == [None])
    return table.astype(object).map(lambda cell: show(cell.item() if hasattr(cell, "item") else cell))


def _is_text(table: pd.DataFrame) -> list[bool]:
    table = table.reset_index(drop=table.index.names == [None])
    return [not pd.api.types.is_numeric_dtype(kind) or pd.api.types.is_bool_dtype(kind) for kind in table.dtypes]


def table_text(table: pd.DataFrame) -> str:
    """Aligned columns, with text to the left and numbers to the right."""
    shown, columns = _shown(table), []
    for name, text in zip(shown, _is_text(table), strict=True):
        cells = ["".join(c if c.isprintable() else " " for c in str(cell)) for cell in (name, *shown[name])]
        width = max(map(len, cells))
        cells.insert(1, "-" * width)
        columns.append([cell.ljust(width) if text else cell.rjust(width) for cell in cells])
    return "\n".join("  ".join(row).rstrip() for row in zip(*columns, strict=True))


def section_html(section: Section) -> str:
    if isinstance(section, str):
        return f"<p>{html.escape(section)}</p>"
    shown, sides = _shown(section), ["left" if text else "right" for text in _is_text(section)]

    def row(tag: str, cells: Any) -> str:
        pairs = zip(sides, cells, strict=True)
        return (
            "<tr>" + "".join(f'<{tag} style="text-align:{s}">{html.escape(str(c))}</{tag}>' for s, c in pairs) + "</tr>"
        )

    body = "".join(row("td", cells) for cells in shown.itertuples(index=False))
    return f'<div class="table"><table><thead>{row("th", shown.columns)}</thead><tbody>{body}</tbody></table></div>'


def thinned(table: pd.DataFrame, most: int = 31) -> list[Section]:
    """Evenly spaced rows, with the last, and a line that says if some are left out."""
    shown = table.iloc[sorted({*range(0, len(table), math.ceil(len(table) / most)), len(table) - 1})]
    return [
        shown,
        *[f"{len(shown)} of {len(table)} rows are shown; --out or --json gives them all."] * (len(shown) < len(table)),
    ]


def check_figure(path: Path) -> None:
    if not isinstance(path, Path) or path.suffix.lower() not in FIGURE_FORMATS:
        raise InputError(f"plot is {str(path)!r}. Give a file that ends in {', '.join(FIGURE_FORMATS)}.")


def _names_folder(path: Path) -> bool:
    """A dot in run.v2 or beta-0.3 starts no kind of file, as the one in out.xlsx does."""
    return path.suffix.lower() not in (".json", ".csv") and (path.is_dir() or not path.suffix[1:].isalpha())


def check_out(path: Path, overwrite: bool) -> None:
    folder = _names_folder(path)
    if path.is_file() if folder else path.suffix.lower() not in (".json", ".csv"):
        raise InputError(f"out is {str(path)!r}. Give a .json file, a .csv file, or a folder.")
    check_free(path, overwrite, folder)


class Result:
    """What a verb returns. `warnings` lists whatever needs care before a figure is quoted."""

    warnings: list[str]

    def _sections(self) -> list[Section]:
        raise NotImplementedError

    def _document(self) -> dict[str, Any]:
        raise NotImplementedError

    def _tables(self) -> dict[str, pd.DataFrame]:
        """The tables to save, with the main one first."""
        raise NotImplementedError

    def _figure(self) -> Any:
        raise NotImplementedError

    def _failure(self) -> str | None:
        """Why the command line should exit with 1, if it should."""
        return None

    def to_dict(self) -> dict[str, Any]:
        """The document that `--json` prints."""
        return dict(plain(self._document() | {"warnings": self.warnings}))

    def plot(self, path: str | os.PathLike[str] | None = None, *, overwrite: bool = False) -> Any:
        """The Matplotlib figure, which is also saved if there is a path."""
        from jaxpolio.plots.style import figure_bytes

        figure = self._figure()
        if path is not None:
            check_figure(path := user_path(path))
            check_free(path, overwrite)
            write_atomically(path, figure_bytes(figure, path.suffix[1:].lower()))
        return figure

    def save(self, path: str | os.PathLike[str], *, overwrite: bool = False) -> None:
        """Write the document to a .json file, the main table to a .csv file, or all of them to a folder."""
        check_out(path := user_path(path), overwrite)
        if _names_folder(path):
            for name, table in self._tables().items():
                write_atomically(path / f"{name}.csv", csv_text(table))
            write_atomically(path / "result.json", json_text(self.to_dict()))
        elif path.suffix.lower() == ".csv":
            write_atomically(path, csv_text(next(iter(self._tables().values()))))
        else:
            write_atomically(path, json_text(self.to_dict()))

    def _text(self, warnings: bool = True) -> str:
        sections = self._sections() + [f"Warning: {message}" for message in self.warnings if warnings]
        wrap = textwrap.TextWrapper(110, break_on_hyphens=False, break_long_words=False)
        return "\n\n".join(wrap.fill(each) if isinstance(each, str) else table_text(each) for each in sections)

    def __repr__(self) -> str:
        return self._text()

    def _repr_html_(self) -> str:
        return "\n".join(map(section_html, self._sections() + [f"Warning: {message}" for message in self.warnings]))
