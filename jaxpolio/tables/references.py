"""A value that names a table: ages.csv, states.csv:population, inputs.xlsx:Sheet:population or un.csv:Chad:2020."""

import contextlib
import contextvars
import os
import re
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

from jaxpolio.support.files import user_path

TABLE_COPIES = "model-tables"  # the folder in which a result keeps those that its model read
REFERENCE = re.compile(r"(.+?\.(?:csv|tsv|txt|xlsx|xlsm))((?::[^:/\\]+)*)", re.IGNORECASE | re.DOTALL)


class TableReference(NamedTuple):
    path: Path
    choices: tuple[str, ...]  # a workbook's sheet, and then a column, values that choose rows, or a scale

    def __str__(self) -> str:
        """With the file's name alone, for a text that will travel."""
        return ":".join([self.path.name, *self.choices])


class _Reading(NamedTuple):
    folder: Path
    found: dict[str, Path]


_reading: contextvars.ContextVar[_Reading | None] = contextvars.ContextVar("reading", default=None)


@contextlib.contextmanager
def tables_beside(folder: Path) -> Iterator[dict[str, Path]]:
    """While a model's file runs, its tables lie in its folder. Gives those that it named, by their paths from there."""
    token = _reading.set(reading := _Reading(folder, {}))
    try:
        yield reading.found
    finally:
        _reading.reset(token)


def table_reference(value: object, folder: Path | None = None) -> TableReference | None:
    """A relative path starts at `folder`, or at that of the model's file, if the table is there."""
    if isinstance(value, TableReference):
        return value
    if not isinstance(value, str | os.PathLike) or not (match := REFERENCE.fullmatch(os.fspath(value).strip())):
        return None
    path, reading = user_path(match[1]), _reading.get()
    folder = folder or (reading.folder if reading else Path())
    places = [folder / TABLE_COPIES / path, folder / path] if reading else [folder / path]
    found = next(filter(os.path.isfile, places), path)
    if reading and not path.is_absolute() and ".." not in path.parts:
        reading.found[path.as_posix()] = found.resolve()
    return TableReference(found, tuple(part.strip() for part in match[2].split(":")[1:]))
