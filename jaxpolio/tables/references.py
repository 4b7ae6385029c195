"""References to tables, such as ages.csv, states.csv:population, inputs.xlsx:Sheet:population or un.csv:Chad:2020.

Nothing heavy is imported here.
"""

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
        """The reference with the file's name and no folder, so that it holds on another machine."""
        return ":".join([self.path.name, *self.choices])


class _ModelFileContext(NamedTuple):
    folder: Path
    found: dict[str, Path]


_context: contextvars.ContextVar[_ModelFileContext | None] = contextvars.ContextVar("reading", default=None)


@contextlib.contextmanager
def tables_beside(folder: Path) -> Iterator[dict[str, Path]]:
    """Look for tables in `folder` while a model's file runs.

    Yields a dict that collects the tables that the file names, from each relative path to the file that was found.
    """
    token = _context.set(reading := _ModelFileContext(folder, {}))
    try:
        yield reading.found
    finally:
        _context.reset(token)


def table_reference(value: object, folder: Path | None = None) -> TableReference | None:
    """Parse a value as a reference to a table, or return None if it is not one.

    A relative path starts at `folder`, or at that of the model's file, if the table is there.
    """
    if isinstance(value, TableReference):
        return value
    if not isinstance(value, str | os.PathLike) or not (match := REFERENCE.fullmatch(os.fspath(value).strip())):
        return None
    path, reading = user_path(match[1]), _context.get()
    folder = folder or (reading.folder if reading else Path())
    places = [folder / TABLE_COPIES / path, folder / path] if reading else [folder / path]
    found = next(filter(os.path.isfile, places), path)
    if reading and not path.is_absolute() and ".." not in path.parts:
        reading.found[path.as_posix()] = found.resolve()
    return TableReference(found, tuple(part.strip() for part in match[2].split(":")[1:]))
