"""A schedule whose knots come from a file: steps(file=doses.csv, Country=Chad, scale=0.01)."""

import dataclasses
import os
import re
from pathlib import Path
from typing import TYPE_CHECKING

from jaxpolio.options.kinds import parse_pairs
from jaxpolio.support.files import user_path

if TYPE_CHECKING:
    from jaxpolio.core.schedules import Schedule
    from jaxpolio.support.diagnostics import Diagnostic
    from jaxpolio.tables.dates import Calendar

CALL = re.compile(r"\s*(steps|linear)\s*\(\s*file\s*=(.*)\)\s*", re.DOTALL | re.IGNORECASE)


@dataclasses.dataclass(frozen=True)
class FileSchedule:
    """The path is held apart from the text, since a folder's name may have any character."""

    kind: str
    path: Path
    settings: tuple[str, ...]  # each as KEY=VALUE

    def __str__(self) -> str:
        """With the file's name alone, for a text that will travel."""
        name = f'"{self.path.name}"' if "," in self.path.name else self.path.name
        return f"{self.kind}({', '.join([f'file={name}', *self.settings])})"

    def read(self, calendar: "Calendar", is_share: bool) -> tuple["Schedule", list["Diagnostic"]]:
        """The schedule in model time, and any warnings. If it `is_share`, coverage above 100% is capped."""
        # Imported late, since reading a study needs neither JAX nor pandas.
        from jaxpolio.core.schedules import from_knots
        from jaxpolio.data.schedule_tables import read_knots

        pairs = parse_pairs("where", self.settings, "COL=VALUE").items()
        settings = {_unquoted(key): _unquoted(str(value)) for key, value in pairs}
        knots, diagnostics = read_knots(self.path, settings, calendar, is_share)
        return from_knots(self.kind, knots, calendar.time), diagnostics


def file_schedule(value: object, folder: Path = Path()) -> FileSchedule | None:
    """The schedule that `value` is or describes, if it names a file. A relative path starts at `folder`."""
    if isinstance(value, FileSchedule):
        return value
    if not isinstance(value, str) or not (call := CALL.fullmatch(value)):
        return None
    # A comma ends a part only where KEY= follows. Even that may lie within a path: the file that exists decides.
    parts = re.split(r",(?=[^,=]*=)", call[2])
    paths = [folder / user_path(_unquoted(",".join(parts[: last + 1]))) for last in range(len(parts))]
    last = next((place for place, path in enumerate(paths) if os.path.isfile(path)), 0)  # noqa: PTH113 (never raises)
    return FileSchedule(call[1].lower(), paths[last], tuple(part.strip() for part in parts[last + 1 :]))


def _unquoted(text: str) -> str:
    quoted = re.fullmatch(r"""\s*(["'])(.*)\1\s*""", text, re.DOTALL)
    return quoted[2] if quoted else text.strip()
