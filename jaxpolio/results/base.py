"""The shape that all results share: sections to read, a JSON document, tables to save and a figure."""

import textwrap
from collections.abc import Callable, Collection, Sequence
from pathlib import Path
from typing import TYPE_CHECKING

import pandas as pd

from jaxpolio.results.display import Section, line_width, section_html, table_text
from jaxpolio.storage.codec import encoded_diagnostics
from jaxpolio.storage.diagnostics import restored
from jaxpolio.storage.saved_fits import IN_FOLDER
from jaxpolio.support.diagnostics import Diagnostic, messages, notes_in, warnings_in
from jaxpolio.support.documents import Document, csv_text, json_text, plain
from jaxpolio.support.errors import InputError
from jaxpolio.support.files import PathLike, check_free, user_path, write_atomically, written_together

if TYPE_CHECKING:
    from matplotlib.figure import Figure

FIGURE_FORMATS = (".png", ".svg", ".pdf")


def figure_path(path: object) -> Path:
    if not isinstance(path, Path) or path.suffix.lower() not in FIGURE_FORMATS:
        raise InputError(f"plot is {str(path)!r}. Give a file that ends in {', '.join(FIGURE_FORMATS)}.")
    return path


def _names_folder(path: Path) -> bool:
    """A dot in run.v2 or beta-0.3 starts no kind of file, as the one in out.xlsx does."""
    return path.suffix.lower() not in (".json", ".csv") and (path.is_dir() or not path.suffix[1:].isalpha())


def check_out(path: Path, overwrite: bool, exports: Collection[str] = ()) -> None:
    """`exports` has the suffixes of any further kinds of file that the result can write."""
    if path.suffix.lower() in exports and not path.is_dir():
        check_free(path, overwrite)
        return
    folder = _names_folder(path)
    if path.is_file() if folder else path.suffix.lower() not in (".json", ".csv"):
        raise InputError(f"out is {str(path)!r}. Give a .json file, a .csv file, or a folder.")
    check_free(path, overwrite, folder)


class Result:
    """What a verb returns. `diagnostics` has its warnings and notes as records, each with a `code` and a `message`."""

    diagnostics: list[Diagnostic]

    @property
    def warnings(self) -> list[str]:
        """Whatever needs care before a figure is quoted."""
        return messages(warnings_in(self.diagnostics))

    @warnings.setter
    def warnings(self, texts: Sequence[str]) -> None:
        self.diagnostics = restored("warning", texts, self.diagnostics) + notes_in(self.diagnostics)

    def _sections(self) -> list[Section]:
        raise NotImplementedError

    def _document(self) -> Document:
        raise NotImplementedError

    def _tables(self) -> dict[str, pd.DataFrame]:
        """The tables to save, with the main one first."""
        raise NotImplementedError

    def _figure(self) -> "Figure":
        raise NotImplementedError

    def _exports(self) -> dict[str, Callable[[], bytes]]:
        """Further kinds of file that `save` can write, by suffix."""
        return {}

    def _failure(self) -> str | None:
        """Why the command line should exit with 1, if it should."""
        return None

    def to_dict(self) -> Document:
        """The document that `--json` prints."""
        return dict(plain(self._document() | encoded_diagnostics(self.diagnostics)))

    def plot(self, path: PathLike | None = None, *, overwrite: bool = False) -> "Figure":
        """The Matplotlib figure, which is also saved if there is a path."""
        from jaxpolio.plots.style import figure_bytes

        figure = self._figure()
        if path is not None:
            path = figure_path(user_path(path))
            check_free(path, overwrite)
            write_atomically(path, figure_bytes(figure, path.suffix[1:].lower()))
        return figure

    def save(self, path: PathLike, *, overwrite: bool = False) -> None:
        """Write the document to a .json file, the main table to a .csv file, or all of them to a folder."""
        check_out(path := user_path(path), overwrite, self._exports())
        if (export := self._exports().get(path.suffix.lower())) and not path.is_dir():
            write_atomically(path, export())
        elif _names_folder(path):
            with written_together():
                for name, table in self._tables().items():
                    write_atomically(path / f"{name}.csv", csv_text(table))
                write_atomically(path / IN_FOLDER, json_text(self.to_dict()))
        elif path.suffix.lower() == ".csv":
            write_atomically(path, csv_text(next(iter(self._tables().values()))))
        else:
            write_atomically(path, json_text(self.to_dict()))

    def _text(self, warnings: bool = True) -> str:
        sections = self._sections() + [f"Warning: {message}" for message in self.warnings if warnings]
        wrap = textwrap.TextWrapper(line_width(), break_on_hyphens=False, break_long_words=False)
        return "\n\n".join(wrap.fill(each) if isinstance(each, str) else table_text(each) for each in sections)

    def __repr__(self) -> str:
        return self._text()

    def _repr_html_(self) -> str:
        return "\n".join(map(section_html, self._sections() + [f"Warning: {message}" for message in self.warnings]))
