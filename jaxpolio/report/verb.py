"""`write_report`, which is `report` on the command line: run all that a study asks for, and put it on one page."""

import dataclasses
import warnings
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, cast

import pandas as pd

from jaxpolio.ensembles.result import Ensemble
from jaxpolio.ensembles.scenarios_result import Scenarios
from jaxpolio.ensembles.unused_options import unused_by_members, unused_table_format
from jaxpolio.ensembles.verb import varied_in
from jaxpolio.fitting.verb import STARTS_UNUSED
from jaxpolio.observation.misfit import misfit_first
from jaxpolio.options.declaring import Unused, declared_options
from jaxpolio.options.groups import CaseFileSettings, FileFormat, ModelSettings
from jaxpolio.options.signatures import EnsembleOptions, ReportOptions, Source
from jaxpolio.report.chapters import chapters_of, repeating_chapters
from jaxpolio.report.contents import contents_of
from jaxpolio.report.page import Answer, Caution, page_html
from jaxpolio.report.questions import answers_of
from jaxpolio.results.base import Attribute, Presentation, Result, ResultData, failure_of, figure_of, tables_of
from jaxpolio.results.display import Section
from jaxpolio.studies.configuration import saved_fit
from jaxpolio.support.diagnostics import Diagnostic, notes_in, warnings_in
from jaxpolio.support.documents import Document
from jaxpolio.support.errors import InputError, JaxpolioWarning
from jaxpolio.support.files import check_writable, write_atomically
from jaxpolio.verbs.calling import verb

if TYPE_CHECKING:
    from matplotlib.figure import Figure


OF_A_FIT = ("observe", "likelihood", "free", "profile", "starts", "draws", "particles", "by")
OF_AN_ENSEMBLE = (
    "table", "members", "sampler", "outcomes", "derivatives", "keep", "kernel", "precision", "threads", "cluster",
)  # fmt: skip


@dataclasses.dataclass(frozen=True, eq=False)
class ReportData(ResultData):
    """The record behind `Report`."""

    findings: list[str]
    results: dict[str, Result]
    html: str
    path: Path | None


def _sections(data: ReportData) -> list[Section]:
    return [*data.findings, *([f"The report is in {data.path}."] if data.path else [])]


def _document(data: ReportData) -> Document:
    parts = {name: result.to_dict() for name, result in data.results.items()}
    return {"findings": data.findings, "path": data.path and str(data.path)} | parts


def _tables(data: ReportData) -> dict[str, pd.DataFrame]:
    return {
        f"{part}-{name}": table for part, result in data.results.items() for name, table in tables_of(result).items()
    }


def _figure(data: ReportData) -> "Figure":
    return figure_of(next(iter(data.results.values())))


def _failure(data: ReportData) -> str | None:
    return next(filter(None, (failure_of(result) for result in data.results.values())), None)


class Report(Result):
    """`results` has the result behind each part of the page, and `html` the page itself."""

    findings = Attribute[list[str]]()
    results = Attribute[dict[str, Result]]()
    html = Attribute[str]()
    path = Attribute[Path | None]()

    _data: ReportData
    _presentation = Presentation(_sections, _document, _tables, _figure, failure=_failure)


@verb(ReportOptions, saves_itself=True, unused=lambda options, report: _unused_in_report(options, report.results))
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
    text = page_html(title, options.description or "", answers, chapters)
    findings = [part for answer in answers for part in answer.parts if isinstance(part, str)]
    if out is not None:
        write_atomically(out, text.encode(errors="replace"))  # a file's name may have bytes that are no text
    diagnostics = misfit_first([*contents.diagnostics, *_diagnostics(contents.results, answers)])
    return Report(ReportData(findings, contents.results, text, out, diagnostics=diagnostics))


def _page_path(out: Path, overwrite: bool) -> Path:
    if out.suffix.lower() not in (".html", ".htm"):
        raise InputError(f"out is {str(out)!r}. Give a file that ends in .html.")
    check_writable(out, overwrite)
    return out


def _diagnostics(results: Mapping[str, Result], answers: Sequence[Answer]) -> list[Diagnostic]:
    """The results' warnings and then their notes, each once. Some warnings are kept only if an answer shows them."""
    shown = {part for answer in answers for part in answer.parts if isinstance(part, Caution)}
    found = dict.fromkeys(each for result in results.values() for each in result.diagnostics)
    kept = [
        each
        for each in warnings_in(found)
        if not ("fit" in results and _repeats_fit(each))
        and (Caution.of(each) in shown or each.code not in ("still_rising", "r0_at_time_0"))
    ]
    return kept + notes_in(found)


def _repeats_fit(diagnostic: Diagnostic) -> bool:
    """Whether an ensemble passed it on from its fit, and no scenario's name was put before it."""
    return bool(diagnostic.data.get("from_fit")) and not {"group", "scenario"} & diagnostic.data.keys()


def _unused_in_report(options: ReportOptions, results: Mapping[str, Result]) -> Iterator[Unused]:
    """The options that have no effect, because the page lacks their part. `results` has each part's result."""
    yield Unused(["steps"], "a report compares no schemes. Run `jaxpolio compare`.")
    yield Unused(["hub", "reference_date"], "a report writes no hub file. Run `jaxpolio forecast` with --hub.")
    is_fitted = options.file is not None or ("forecast" in results and not _only_shows_forecast(options))
    is_posterior = is_fitted and (options.wants_posterior or "forecast" in results)
    if not is_fitted:
        reading = [name for name in declared_options(CaseFileSettings) if name not in declared_options(FileFormat)]
        yield Unused([*reading, *OF_A_FIT], "the report fits nothing. Name a case file after the model.")
        yield from unused_table_format(options.narrowed(EnsembleOptions))
    elif is_posterior:
        yield STARTS_UNUSED

    if runs := cast(Ensemble | Scenarios | None, results.get("ensemble") or results.get("scenarios")):
        for each in unused_by_members(options.narrowed(EnsembleOptions), varied_in(runs)):
            yield each._replace(keywords=[name for name in each.keywords if name != "seed" or not is_fitted])
    else:
        names = [*OF_AN_ENSEMBLE, *["seed"] * (not is_fitted), *["device"] * (not is_posterior)]
        names += [] if "simulation" in results else ["check"]
        names += ["stochastic"] if is_fitted and not is_posterior else []
        yield Unused(names, "this report runs no ensemble. Add --vary, or run `jaxpolio ensemble`.")
    if "simulation" not in results:
        yield Unused(["sensitivity"], "this report has no single trajectory. Run `jaxpolio simulate` with it.")
    if "sensitivity" not in results:
        yield Unused(["outcome"], "values are ranked only with --vary, and with no --stochastic or --by.")
    if options.by is not None and is_fitted:  # the page itself names the other questions that it leaves out
        yield Unused(["every", "period"], "a report with --by has only each group's fit. Choose one with --where.")
    elif "analysis" not in results:
        yield Unused(["threshold", "sweep", "period"], "the model has no R0. Give it `infected` and a jp.Infection.")


def _only_shows_forecast(options: ReportOptions) -> bool:
    """Whether a saved forecast goes on the page as it is."""
    if options.ahead or options.backtest or options.scenarios or options.keywords(ModelSettings).keys() - {"fit"}:
        return False
    saved = saved_fit(cast(Source, options.model), options)
    return saved is not None and saved.forecast is not None
