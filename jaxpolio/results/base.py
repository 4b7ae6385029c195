"""What all results share.

Each result is a thin `Result` over one frozen record, such as `Simulation` over `SimulationData`. The class has only
the names that are promised to users. The package reads the record, through `data_of`. A result's text, JSON, tables and
figure are functions of the record, which its `Presentation` lists.
"""

import dataclasses
import textwrap
from collections.abc import Callable, Collection, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any, ClassVar, Generic, NamedTuple, Protocol, TypeVar, cast

import pandas as pd

from jaxpolio.results.display import Section, line_width, section_html, table_text
from jaxpolio.storage.codec import encode_diagnostics
from jaxpolio.storage.diagnostics import restore_diagnostics
from jaxpolio.storage.saved_fits import RESULT_FILE
from jaxpolio.support.diagnostics import Diagnostic, messages, notes_in, warnings_in
from jaxpolio.support.documents import Document, csv_text, json_text, plain
from jaxpolio.support.errors import InputError
from jaxpolio.support.files import PathLike, atomic_writes, check_writable, user_path, write_atomically

if TYPE_CHECKING:
    from matplotlib.figure import Figure

FIGURE_FORMATS = (".png", ".svg", ".pdf")

Value = TypeVar("Value")
Data = TypeVar("Data", covariant=True)


def figure_path(path: object) -> Path:
    if not isinstance(path, Path) or path.suffix.lower() not in FIGURE_FORMATS:
        raise InputError(f"plot is {str(path)!r}. Give a file that ends in {', '.join(FIGURE_FORMATS)}.")
    return path


def _names_folder(path: Path) -> bool:
    """Whether a path stands for a folder. The dot in run.v2 or beta-0.3 starts no suffix, as that in out.xlsx does."""
    return path.suffix.lower() not in (".json", ".csv") and (path.is_dir() or not path.suffix[1:].isalpha())


def check_out(path: Path, overwrite: bool, exports: Collection[str] = ()) -> None:
    """Refuse a path that `save` could not write. `exports` has the suffixes of a result's further kinds of file."""
    if path.suffix.lower() in exports and not path.is_dir():
        check_writable(path, overwrite)
        return
    folder = _names_folder(path)
    if path.is_file() if folder else path.suffix.lower() not in (".json", ".csv"):
        raise InputError(f"out is {str(path)!r}. Give a .json file, a .csv file, or a folder.")
    check_writable(path, overwrite, folder)


@dataclasses.dataclass(frozen=True, eq=False)
class ResultData:
    """The base of every result's record."""

    diagnostics: list[Diagnostic] = dataclasses.field(default_factory=list, kw_only=True)


class Presentation(NamedTuple):
    """The functions that show one kind of record. Each takes the record."""

    sections: Callable[[Any], list[Section]]  # sentences and tables to read
    document: Callable[[Any], Document]
    tables: Callable[[Any], dict[str, pd.DataFrame]]  # to save, with the main one first
    figure: Callable[[Any], "Figure"]
    failure: Callable[[Any], str | None] = lambda _: None  # why the command line should exit with 1, if it should
    exports: Callable[[Any], dict[str, Callable[[], bytes]]] = lambda _: {}  # further kinds of file, by suffix


class Attribute(Generic[Value]):
    """Shows users the record's field or property of the same name. Assigning to a field replaces the record."""

    def __set_name__(self, owner: type, name: str) -> None:
        self.name = name

    def __get__(self, result: "Result | None", owner: type | None = None) -> Value:
        return cast(Value, self if result is None else getattr(data_of(result), self.name))

    def __set__(self, result: "Result", value: Value) -> None:
        if self.name not in vars(data := data_of(result)):
            raise AttributeError(f"property {self.name!r} of {type(result).__name__!r} object has no setter")
        changes: dict[str, Any] = {self.name: value}
        result._data = dataclasses.replace(data, **changes)  # noqa: SLF001


class Result:
    """What a verb returns. `diagnostics` has its warnings and notes as records, each with a `code` and a `message`."""

    diagnostics = Attribute[list[Diagnostic]]()

    _presentation: ClassVar[Presentation]
    _warnings: tuple[list[str], list[str]] | None = None  # the list that users hold, and what it held when last read

    def __init__(self, data: ResultData) -> None:
        self._data: ResultData = data

    @property
    def warnings(self) -> list[str]:
        """Whatever needs care before a figure is quoted. Changes to this list reach `diagnostics` and what is saved."""
        current = messages(warnings_in(self.diagnostics))
        texts = self._warnings[0] if self._warnings else []
        texts[:] = current
        self._warnings = texts, current
        return texts

    @warnings.setter
    def warnings(self, texts: Sequence[str]) -> None:
        own = texts if isinstance(texts, list) else list(texts or ())
        self._warnings = own, messages(warnings_in(self._data.diagnostics))

    def _apply_edited_warnings(self) -> None:
        if self._warnings and self._warnings[0] != self._warnings[1]:
            texts, before = self._warnings[0], self._data.diagnostics
            self._warnings = texts, list(texts)
            diagnostics = restore_diagnostics("warning", list(map(str, texts)), before) + notes_in(before)
            self._data = dataclasses.replace(self._data, diagnostics=diagnostics)

    def to_dict(self) -> Document:
        """The document that `--json` prints."""
        return dict(plain(self._presentation.document(data_of(self)) | encode_diagnostics(self.diagnostics)))

    def plot(self, path: PathLike | None = None, *, overwrite: bool = False) -> "Figure":
        """The Matplotlib figure, which is also saved if there is a path."""
        from jaxpolio.plots.style import figure_bytes

        figure = figure_of(self)
        if path is not None:
            path = figure_path(user_path(path))
            check_writable(path, overwrite)
            write_atomically(path, figure_bytes(figure, path.suffix[1:].lower()))
        return figure

    def save(self, path: PathLike, *, overwrite: bool = False) -> None:
        """Write the document to a .json file, the main table to a .csv file, or all of them to a folder."""
        exports = self._presentation.exports(data_of(self))
        check_out(path := user_path(path), overwrite, exports)
        if (export := exports.get(path.suffix.lower())) and not path.is_dir():
            write_atomically(path, export())
        elif _names_folder(path):
            with atomic_writes():
                for name, table in tables_of(self).items():
                    write_atomically(path / f"{name}.csv", csv_text(table))
                write_atomically(path / RESULT_FILE, json_text(self.to_dict()))
        elif path.suffix.lower() == ".csv":
            write_atomically(path, csv_text(next(iter(tables_of(self).values()))))
        else:
            write_atomically(path, json_text(self.to_dict()))

    def __repr__(self) -> str:
        return text_of(self)

    def _repr_html_(self) -> str:
        return "\n".join(map(section_html, sections_of(self) + [f"Warning: {message}" for message in self.warnings]))


class _HasData(Protocol[Data]):
    @property
    def _data(self) -> Data: ...

    def _apply_edited_warnings(self) -> None: ...


def data_of(result: _HasData[Data]) -> Data:
    """The record behind a result, as it now stands. It is the package's one way to what users are not promised."""
    result._apply_edited_warnings()  # noqa: SLF001
    return result._data  # noqa: SLF001


def _presentation_of(result: Result) -> Presentation:
    return result._presentation  # noqa: SLF001


def sections_of(result: Result) -> list[Section]:
    return _presentation_of(result).sections(data_of(result))


def tables_of(result: Result) -> dict[str, pd.DataFrame]:
    return _presentation_of(result).tables(data_of(result))


def figure_of(result: Result) -> "Figure":
    return _presentation_of(result).figure(data_of(result))


def failure_of(result: Result) -> str | None:
    return _presentation_of(result).failure(data_of(result))


def text_of(result: Result, warnings: bool = True) -> str:
    """The result's sections, and its warnings if wanted, wrapped to the terminal's width."""
    sections = sections_of(result) + [f"Warning: {message}" for message in result.warnings if warnings]
    wrap = textwrap.TextWrapper(line_width(), break_on_hyphens=False, break_long_words=False)
    return "\n\n".join(wrap.fill(each) if isinstance(each, str) else table_text(each) for each in sections)
