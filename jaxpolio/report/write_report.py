"""`report`: run all that a study asks for, and put it on one page."""

import dataclasses
import importlib.util
import inspect
import os
import warnings
from pathlib import Path
from typing import Any

from jaxpolio.analysis.reproduction import has_r0
from jaxpolio.core.model import Model, definition_of
from jaxpolio.core.values import network_of
from jaxpolio.data.schedule_files import file_schedule
from jaxpolio.ensembles.provenance import versions
from jaxpolio.ensembles.run import ensemble
from jaxpolio.report import findings
from jaxpolio.report.page import Chapter, page
from jaxpolio.results.base import Result, Section
from jaxpolio.storage.study_files import ABOUT, study_text
from jaxpolio.studies.configuring import Source, prepare
from jaxpolio.studies.fitted import saved_fit, setup_of
from jaxpolio.studies.options import COMMON, OPTIONS, OUTPUT
from jaxpolio.support.errors import InputError, JaxpolioWarning, warn
from jaxpolio.support.files import check_free, model_file, user_path, write_atomically
from jaxpolio.verbs.analyze import analyze
from jaxpolio.verbs.calling import PathLike, merged_options
from jaxpolio.verbs.describe import describe
from jaxpolio.verbs.sensitivity import sensitivity
from jaxpolio.verbs.simulate import simulate

BASE_SAMPLES = 4096


@dataclasses.dataclass(repr=False, eq=False)
class Report(Result):
    """`results` has the result behind each part of the page, and `html` the page itself."""

    findings: list[str]
    warnings: list[str]
    results: dict[str, Any]
    html: str
    path: Path | None

    def _sections(self) -> list[Section]:
        return [*self.findings, *([f"The report is in {self.path}."] if self.path else [])]

    def _document(self) -> dict[str, Any]:
        return {"findings": self.findings, "path": self.path and str(self.path)} | {
            k: v.to_dict() for k, v in self.results.items()
        }

    def _tables(self) -> dict[str, Any]:
        return {
            f"{part}-{name}": table for part, result in self.results.items() for name, table in result._tables().items()
        }

    def _figure(self) -> Any:
        return next(iter(self.results.values()))._figure()

    def _failure(self) -> str | None:
        return next(filter(None, (result._failure() for result in self.results.values())), None)


def write_report(
    study: Source, file: Any = None, *, out: PathLike | None = None, overwrite: bool = False, **options: Any
) -> Report:
    """Make one HTML page from a study, or from a model. `file` is a case file. Other keywords override the study."""
    if out is not None:
        if Path(out).suffix.lower() not in (".html", ".htm"):
            raise InputError(f"out is {str(out)!r}. Give a file that ends in .html.")
        check_free(out := user_path(out), overwrite)
    known = [*ABOUT, *("from_" if name == "from" else name for name in OPTIONS if name not in OUTPUT)]
    given = merged_options({"model": study, "file": file} | options, known)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", JaxpolioWarning)
        results, model = _results(given)
    about = {
        "fit": ("The fit", findings.of_fit),
        "scenarios": ("Scenarios", findings.of_scenarios),
        "analysis": ("R0, its sensitivities, and stability", findings.of_analysis),
        "ensemble": ("The range of outcomes", findings.of_ensemble),
        "simulation": ("The trajectory", lambda result: findings.of_simulation(result, model.infected)),
        "sensitivity": ("Sensitivity over the whole ranges", findings.of_sensitivity),
    }
    said = [sentence for name, (_, say) in about.items() if name in results for sentence in say(results[name])]
    doubts = [
        message
        for result in results.values()
        for message in result.warnings
        if not message.startswith("From the fit") or "fit" not in results
    ]
    catalogue, doubts = describe(model), list(dict.fromkeys(doubts))
    chapters = [Chapter("The model", catalogue._sections()[:2], catalogue._figure())]
    chapters += [
        Chapter(heading, results[name]._sections(), results[name]._figure())
        for name, (heading, _) in about.items()
        if name in results
    ]
    for name, each in results["scenarios"].scenarios.items() if "scenarios" in results else ():
        chapters.append(Chapter(f"Scenario: {name}", each._sections(), each._figure()))
    text = page(
        given.get("title") or f"Report on {model.name}",
        given.get("description", ""),
        said,
        doubts,
        [*chapters, *_repeating(given)],
    )
    if out is not None:
        write_atomically(out, text.encode(errors="replace"))  # a file's name may have bytes that are no text
    for message in doubts:
        warn(message)
    return Report(said, doubts, results, text, out)


def _call(function: Any, model: Any, options: dict[str, Any], **changes: Any) -> Any:
    taken = {*inspect.signature(function).parameters, *COMMON} - {"model"}
    return function(model, **{name: value for name, value in (options | changes).items() if name in taken})


def _results(options: dict[str, Any]) -> tuple[dict[str, Any], Any]:
    """Each part that the study has, and the model that they describe: the fitted one, if there is a fit."""
    results, source, fitted = {}, options["model"], None
    if options.get("file") is not None:
        from jaxpolio.verbs.fit import fit

        results["fit"] = _call(fit, source, options)
        fitted = None if options.get("by") else results["fit"]
        values = {key: value for key, value in options.get("set", {}).items() if key not in ("reporting", "dispersion")}
        options = options | {"set": values}
        if fitted is None:
            return results, next(iter(results["fit"].fits.values()))._configured.model if results[
                "fit"
            ].fits else prepare(source, {}).model
        source, options = fitted, {key: value for key, value in options.items() if key not in COMMON}
    saved, configured = saved_fit(source, options.get("fit")), setup_of(source, options)
    model, settled = (
        configured.model,
        {key: value for key, value in options.items() if key not in COMMON} | {"start": configured.calendar.start},
    )
    if has_r0(model):
        results["analysis"] = _call(
            analyze, model, settled, **({"dt": None, "tolerance": None} if options.get("stochastic") else {})
        )
    if saved or any(options.get(key) for key in ("vary", "table", "stochastic", "scenarios")):
        results["scenarios" if options.get("scenarios") else "ensemble"] = _call(
            ensemble, source, options, keep_members=False
        )
    else:
        results["simulation"] = _call(simulate, model, settled)
    if options.get("vary") and not options.get("stochastic"):
        outcome = options.get("outcome") or next(
            (f"total_{link.name}" for link in network_of(model).links if link.infection), None
        )
        outcome = outcome or f"final_{model.compartments[0]}"
        results["sensitivity"] = _call(sensitivity, model, settled, members=BASE_SAMPLES, outcome=outcome)
    return results, model


def _repeating(options: dict[str, Any]) -> list[Chapter]:
    """The study, with its seed, and any model file. Paths are cut to file names, since the page will travel."""

    def written(value: Any) -> Any:
        if isinstance(value, dict):
            return {
                key: [f"{a}:{b}" for a, b in each] if key == "campaign" else written(each)
                for key, each in value.items()
            }
        if isinstance(value, Path):
            return value.name
        if schedule := file_schedule(value):
            return str(schedule)
        return (
            value
            if isinstance(value, str | int | float | list)
            else str(value)
            if hasattr(value, "kind")
            else "(given in Python)"
        )

    source = options["model"]
    name = (
        os.fspath(source)
        if isinstance(source, str | os.PathLike)
        else (isinstance(source, Model) and definition_of(source).source) or "(given in Python)"
    )
    study = {key.rstrip("_"): value for key, value in options.items() if key not in ("format_version", "cluster")}
    study = written(study | {"model": Path(name).name, "seed": options.get("seed", 0)})
    made = ", ".join(f"{library} {version}" for library, version in versions().items())
    words = f"Made with {made}. Save this as study.toml, beside the files that it names, and run `jaxpolio report`."
    chapters = [Chapter("How to repeat this", [words], code=study_text(study))]
    if file := model_file(name):
        # As Python reads it: UTF-8, unless a mark or a coding line says otherwise.
        code = importlib.util.decode_source(file[0].read_bytes())
        chapters.append(Chapter("The model's file", [file[0].name], code=code))
    return chapters
