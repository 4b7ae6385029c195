"""Options as plain values, in the form that a study has them, for a report or a description to show."""

from collections.abc import Mapping
from pathlib import Path

from jaxpolio.core.schedules import Schedule
from jaxpolio.data.schedule_files import file_schedule
from jaxpolio.options.kinds import parse_campaigns
from jaxpolio.tables.references import TableReference

FROM_PYTHON = "(given in Python)"


def written_keywords(table: Mapping[str, object]) -> dict[str, object]:
    return {key: _campaigns(value) if key == "campaign" else _written(value) for key, value in table.items()}


def _campaigns(value: object) -> list[str]:
    return [f"{when}:{share}" for when, share in parse_campaigns(value)]


def _written(value: object) -> object:
    """As a study has it. Paths are cut to file names, since a report will travel."""
    if isinstance(value, dict):
        return written_keywords(value)
    if isinstance(value, Path):
        return value.name
    if schedule := file_schedule(value):
        return str(schedule)
    if isinstance(value, Schedule | TableReference):
        return str(value)
    return value if isinstance(value, str | int | float | list | None) else FROM_PYTHON
