"""The report's last chapters: the study, with its seed, and any model file."""

import importlib.util
import os
from collections.abc import Mapping
from pathlib import Path

from jaxpolio.core.model import Model, definition_of
from jaxpolio.core.schedules import Schedule
from jaxpolio.data.schedule_files import file_schedule
from jaxpolio.options.kinds import parse_campaigns
from jaxpolio.options.signatures import ReportOptions, StudyOptions
from jaxpolio.report.page import Chapter
from jaxpolio.storage.study_files import FOLDER, Study
from jaxpolio.support.files import model_file
from jaxpolio.support.versions import recorded_versions
from jaxpolio.tables.references import TableReference

FROM_PYTHON = "(given in Python)"


def repeating_chapters(options: ReportOptions) -> list[Chapter]:
    source = _source_text(options.model)
    keywords = options.keywords(StudyOptions) | ({} if options.file is None else {"file": options.file})
    keywords = {**keywords, "ahead": options.ahead or None}  # a report's own default is to have no forecast
    study = Study(Path(source).name, _written_table(keywords)).with_keywords(seed=options.seed).without("cluster")
    made = ", ".join(f"{library} {version}" for library, version in recorded_versions().items())
    words = (
        f"Made with {made}. Save this as study.toml, beside the files that it names, and give it to jaxpolio report."
    )
    if isinstance(options.file, Path) and options.file.parent == FOLDER:
        words += " Its files come with the package, in jaxpolio/storage/built_in."
    chapters = [Chapter("How to repeat this", [words], code=study.text(), folded=False)]
    if file := model_file(source):
        path, _ = file
        # As Python reads it: UTF-8, unless a mark or a coding line says otherwise.
        chapters.append(Chapter("The model's file", [path.name], code=importlib.util.decode_source(path.read_bytes())))
    return chapters


def _source_text(source: object) -> str:
    if isinstance(source, str | os.PathLike):
        return str(os.fspath(source))
    return (isinstance(source, Model) and definition_of(source).source) or FROM_PYTHON


def _written_table(table: Mapping[str, object]) -> dict[str, object]:
    return {key: _campaigns(value) if key == "campaign" else _written(value) for key, value in table.items()}


def _campaigns(value: object) -> list[str]:
    return [f"{when}:{share}" for when, share in parse_campaigns(value)]


def _written(value: object) -> object:
    """As a study has it. Paths are cut to file names, since the page will travel."""
    if isinstance(value, dict):
        return _written_table(value)
    if isinstance(value, Path):
        return value.name
    if schedule := file_schedule(value):
        return str(schedule)
    if isinstance(value, Schedule | TableReference):
        return str(value)
    return value if isinstance(value, str | int | float | list | None) else FROM_PYTHON
