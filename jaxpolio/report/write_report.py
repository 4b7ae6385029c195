"""`write_report`, which is `report` on the command line: run all that a study asks for, and put it on one page."""

import dataclasses
import warnings
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING

import pandas as pd

from jaxpolio.inference.misfit import misfit_first
from jaxpolio.options.signatures import ReportOptions
from jaxpolio.report.appendix import repeating_chapters
from jaxpolio.report.chapters import chapters_of
from jaxpolio.report.contents import contents_of
from jaxpolio.report.page import Answer, Doubt, page
from jaxpolio.report.questions import answers_of
from jaxpolio.report.unused_in_reports import unused_in_report
from jaxpolio.results.base import Result
from jaxpolio.results.display import Section
from jaxpolio.support.diagnostics import Diagnostic, JaxpolioWarning, notes_in, warnings_in
from jaxpolio.support.documents import Document
from jaxpolio.support.errors import InputError
from jaxpolio.support.files import check_free, write_atomically
from jaxpolio.verbs.calling import verb

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclasses.dataclass(repr=False, eq=False)
class Report(Result):
    """`results` has the result behind each part of the page, and `html` the page itself."""

    findings: list[str]
    diagnostics: list[Diagnostic]
    results: dict[str, Result]
    html: str
    path: Path | None

    def _sections(self) -> list[Section]:
        return [*self.findings, *([f"The report is in {self.path}."] if self.path else [])]

    def _document(self) -> Document:
        parts = {name: result.to_dict() for name, result in self.results.items()}
        return {"findings": self.findings, "path": self.path and str(self.path)} | parts

    def _tables(self) -> dict[str, pd.DataFrame]:
        return {
            f"{part}-{name}": table for part, result in self.results.items() for name, table in result._tables().items()
        }

    def _figure(self) -> "Figure":
        return next(iter(self.results.values()))._figure()

    def _failure(self) -> str | None:
        return next(filter(None, (result._failure() for result in self.results.values())), None)


@verb(ReportOptions, saves_itself=True, unused=lambda options, report: unused_in_report(options, report.results))
def write_report(options: ReportOptions) -> Report:
    """Make one self-contained HTML page from a study, or from a model. Keywords override the study.

    It leads with what the study asks: its `scenarios`, a forecast if it has `ahead`, its fit, or the range of outcomes.

    Returns:
        The `findings` as sentences, the `results` behind them by name, and the page as `html`.

    Example:
        >>> list(jp.write_report("sir", until=30).results)
        ['analysis', 'simulation']
    """
    out = None if options.out is None else _page_path(Path(options.out), options.overwrite)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", JaxpolioWarning)
        contents = contents_of(options)
    answers, chapters = answers_of(contents, options), [*chapters_of(contents), *repeating_chapters(options)]
    title = options.title or f"Report on {contents.configured.model.name}"
    text = page(title, options.description or "", answers, chapters)
    findings = [part for answer in answers for part in answer.parts if isinstance(part, str)]
    if out is not None:
        write_atomically(out, text.encode(errors="replace"))  # a file's name may have bytes that are no text
    diagnostics = misfit_first([*contents.diagnostics, *_diagnostics(contents.results, answers)])
    return Report(findings, diagnostics, contents.results, text, out)


def _page_path(out: Path, overwrite: bool) -> Path:
    if out.suffix.lower() not in (".html", ".htm"):
        raise InputError(f"out is {str(out)!r}. Give a file that ends in .html.")
    check_free(out, overwrite)
    return out


def _diagnostics(results: Mapping[str, Result], answers: Sequence[Answer]) -> list[Diagnostic]:
    """The results' warnings and then their notes, each once. Some warnings are kept only if an answer shows them."""
    shown = {part for answer in answers for part in answer.parts if isinstance(part, Doubt)}
    found = dict.fromkeys(each for result in results.values() for each in result.diagnostics)
    kept = [
        each
        for each in warnings_in(found)
        if not ("fit" in results and _repeats_fit(each))
        and (Doubt.of(each) in shown or each.code not in ("still_rising", "r0_at_time_0"))
    ]
    return kept + notes_in(found)


def _repeats_fit(diagnostic: Diagnostic) -> bool:
    """Whether an ensemble passed it on from its fit, and no scenario's name was put before it."""
    return bool(diagnostic.data.get("from_fit")) and not {"group", "scenario"} & diagnostic.data.keys()
