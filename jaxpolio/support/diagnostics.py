"""Warnings and notes as records. Each package words its own in a `diagnostics` module, and the manual lists them."""

import dataclasses
import inspect
import warnings
from collections.abc import Iterable
from pathlib import Path
from typing import Literal

from jaxpolio.support.documents import Document, plain
from jaxpolio.support.errors import JaxpolioWarning


@dataclasses.dataclass(frozen=True)
class Diagnostic:
    """Something that a result's reader should know. A warning needs care before a figure is quoted; a note informs.

    `code` names the condition and does not change, whereas `message` may be reworded. `data` has the names and numbers
    that the message is about, as JSON values.
    """

    code: str
    severity: Literal["warning", "note"]
    message: str
    data: Document = dataclasses.field(default_factory=dict, compare=False)

    def __str__(self) -> str:
        return self.message

    def reworded(self, message: str, /, **data: object) -> "Diagnostic":
        """The same condition with another message, and any more data."""
        return dataclasses.replace(self, message=message, data=self.data | plain(data))


def warning(code: str, message: str, /, **data: object) -> Diagnostic:
    return Diagnostic(code, "warning", message, plain(data))


def note(code: str, message: str, /, **data: object) -> Diagnostic:
    return Diagnostic(code, "note", message, plain(data))


def warnings_in(diagnostics: Iterable[Diagnostic]) -> list[Diagnostic]:
    return [each for each in diagnostics if each.severity == "warning"]


def notes_in(diagnostics: Iterable[Diagnostic]) -> list[Diagnostic]:
    return [each for each in diagnostics if each.severity == "note"]


def with_code(diagnostics: Iterable[Diagnostic], *codes: str) -> list[Diagnostic]:
    return [each for each in diagnostics if each.code in codes]


def without_code(diagnostics: Iterable[Diagnostic], *codes: str) -> list[Diagnostic]:
    return [each for each in diagnostics if each.code not in codes]


def messages(diagnostics: Iterable[Diagnostic]) -> list[str]:
    return [each.message for each in diagnostics]


def warn(*diagnostics: Diagnostic) -> None:
    """Issue each as a `JaxpolioWarning`, whose `diagnostic` is the record."""
    # Point at the user's own line, however deep in the package the warning arises.
    package, frame, level = str(Path(__file__).parents[1]), inspect.currentframe(), 1
    while frame and frame.f_code.co_filename.startswith(package):
        frame, level = frame.f_back, level + 1
    for diagnostic in diagnostics:
        issued = JaxpolioWarning(diagnostic.message)
        issued.diagnostic = diagnostic
        warnings.warn(issued, stacklevel=level)
