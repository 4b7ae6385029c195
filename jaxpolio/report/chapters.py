"""The details below the answers: each result whole, the model, and the study that repeats the report."""

import importlib.util
import os
from collections.abc import Sequence
from pathlib import Path

from jaxpolio.catalogue.result import Catalogue, CatalogueData, flows_table
from jaxpolio.core.model import Model, definition_of
from jaxpolio.ensembles.scenarios_result import Scenarios, ScenariosData
from jaxpolio.fitting.grouped_result import Fits
from jaxpolio.options.signatures import ReportOptions, StudyOptions
from jaxpolio.report.contents import Contents
from jaxpolio.report.page import Caution, Chapter
from jaxpolio.results.base import Result, figure_of, sections_of
from jaxpolio.storage.study_files import BUILT_IN_FOLDER, Study
from jaxpolio.studies.layers import FROM_PYTHON, displayed_keywords
from jaxpolio.support.diagnostics import warnings_in
from jaxpolio.support.files import model_file
from jaxpolio.support.versions import recorded_versions

HEADINGS = {
    "forecast": "The forecast",
    "fit": "The fit",
    "scenarios": "The scenarios",
    "ensemble": "The range of every outcome",
    "simulation": "The trajectory",
    "analysis": "R0, its sensitivities, and stability",
    "sensitivity": "Sensitivity over the whole ranges",
}
EXACT = ("analysis", "simulation")  # which have no sampling error


def _chapter(heading: str, result: Result, digits: int = 3, lead: Sequence[str] = ()) -> Chapter:
    figure = None if isinstance(result, Fits) and not result.fits else figure_of(result)
    cautions = map(Caution.of, warnings_in(result.diagnostics))
    return Chapter(heading, [*lead, *sections_of(result), *cautions], figure, digits=digits)


def _leads(contents: Contents, name: str) -> list[str]:
    """Say what a result is of, where that is less than the whole study."""
    leads = []
    if name in ("analysis", "sensitivity") and isinstance(contents.runs, ScenariosData):
        leads.append("This is of the first scenario.")
    if name == "analysis" and (contents.free or contents.varied):
        leads.append("It is for one set of values, the fit's central one or else those stated, and has no uncertainty.")
    return [" ".join(leads)] if leads else []


def chapters_of(contents: Contents) -> list[Chapter]:
    model, results = contents.configured.model, contents.results
    chapters = []
    for name in (name for name in HEADINGS if name in results):
        digits = 4 if name in EXACT else 3
        chapters.append(_chapter(HEADINGS[name], results[name], digits, _leads(contents, name)))
        if isinstance(scenarios := results[name], Scenarios):
            chapters += [_chapter(f"Scenario: {label}", each) for label, each in scenarios.scenarios.items()]
    catalogue = Catalogue(CatalogueData({model.name: model}))
    return [*chapters, Chapter("The model", [sections_of(catalogue)[0], flows_table(model)], figure_of(catalogue))]


def repeating_chapters(options: ReportOptions) -> list[Chapter]:
    """The study that repeats the report, with its seed, and any model file."""
    source = _source_text(options.model)
    keywords = options.keywords(StudyOptions) | ({} if options.file is None else {"file": options.file})
    keywords = {**keywords, "ahead": options.ahead or None}  # a report's own default is to have no forecast
    study = Study(Path(source).name, displayed_keywords(keywords)).with_keywords(seed=options.seed).without("cluster")
    made = ", ".join(f"{library} {version}" for library, version in recorded_versions().items())
    words = (
        f"Made with {made}. Save this as study.toml, beside the files that it names, and give it to jaxpolio report."
    )
    if isinstance(options.file, Path) and options.file.parent == BUILT_IN_FOLDER:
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
