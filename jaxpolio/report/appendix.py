"""The report's last chapters: the study, with its seed, and any model file."""

import importlib.util
import os
from pathlib import Path

from jaxpolio.core.model import Model, definition_of
from jaxpolio.options.signatures import ReportOptions, StudyOptions
from jaxpolio.report.page import Chapter
from jaxpolio.storage.study_files import FOLDER, Study
from jaxpolio.studies.written_options import FROM_PYTHON, written_keywords
from jaxpolio.support.files import model_file
from jaxpolio.support.versions import recorded_versions


def repeating_chapters(options: ReportOptions) -> list[Chapter]:
    source = _source_text(options.model)
    keywords = options.keywords(StudyOptions) | ({} if options.file is None else {"file": options.file})
    keywords = {**keywords, "ahead": options.ahead or None}  # a report's own default is to have no forecast
    study = Study(Path(source).name, written_keywords(keywords)).with_keywords(seed=options.seed).without("cluster")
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
