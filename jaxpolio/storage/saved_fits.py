"""A saved fit: the JSON document of `fit --out`, from which the other verbs go on."""

import dataclasses
import json
import math
import statistics
from pathlib import Path
from typing import NamedTuple

from jaxpolio.options.signatures import OPTIONS
from jaxpolio.storage.codec import (
    FORMAT_VERSION,
    WITH_NOTES,
    FieldError,
    check_version,
    decode_record,
    require,
    require_finite,
    require_keys,
    require_periods,
)
from jaxpolio.storage.study_files import Study
from jaxpolio.support.diagnostics import Diagnostic
from jaxpolio.support.documents import Document, Json
from jaxpolio.support.errors import InputError, listing
from jaxpolio.support.files import PathLike, read_bytes
from jaxpolio.tables.dates import DAYS

RESULT_FILE = "result.json"  # where any result's document lies, if it was saved as a folder


@dataclasses.dataclass(frozen=True)
class EstimateRecord:
    value: float
    method: str = ""  # of the interval
    interval: list[float] = dataclasses.field(default_factory=list)
    mean: float | None = None  # these four are a posterior's, whose value is its median
    sd: float | None = None
    prior: str | None = None
    fixed_by: str | None = None


@dataclasses.dataclass(frozen=True)
class PeriodRecord:
    start: float | str
    end: float | str
    observed: float
    expected: float
    interval: list[float]
    series: str | None = None  # where there are several


@dataclasses.dataclass(frozen=True)
class NormalRecord:
    """Laplace's normal approximation, for the model's free values on the real line."""

    names: list[str]
    mean: list[float]
    covariance: list[list[float]]


@dataclasses.dataclass(frozen=True)
class StochasticFitRecord:
    """What a posterior of the stochastic model adds: the particle MCMC's settings and statistics, and the states."""

    dt: float
    steps: int
    bias: float  # of those steps, as a share of a compartment's largest value
    particles: int  # in each filter
    effective_draws: float  # for the value that has the fewest
    accepted: float  # the share of the chains' moves
    states: dict[str, list[float]]  # for each compartment or cell: every draw's hidden state, after the last count
    ode: list[float]  # what the ODE expects of each period, by which a change of the model's file is noticed


@dataclasses.dataclass(frozen=True, kw_only=True)
class FitRecord:
    """A fit by maximum likelihood, which has Laplace's approximation as `posterior`, or a sampled one with `draws`.

    A file may lack the fields that have defaults.
    """

    format_version: int = FORMAT_VERSION
    observe: str  # the first series
    series: dict[str, str] = dataclasses.field(default_factory=dict)  # what was observed, each with its column
    joint: dict[str, str] | None = None  # for each label's series, its name with the stratum
    likelihood: str = ""
    starts: int | None = None
    until: float = math.nan
    estimates: dict[str, EstimateRecord]
    free: list[str] = dataclasses.field(default_factory=list)
    log_likelihood: float | None = None
    aic: float | None = None
    log_evidence: float | None = None
    log_evidence_error: float | None = None
    converged: bool = False
    extinct: float | None = None  # with `stochastic`: the chance that the infection is gone after the last count
    reporting: float = 1.0  # of the first series. For a schedule, it is the mean over the periods.
    # Each reporting that is a schedule, as it was given. Its levels, as reporting.0, are in `estimates` or `fixed`.
    schedules: dict[str, str] | None = None
    fixed: dict[str, float] = dataclasses.field(default_factory=dict)  # each reporting and dispersion that is not free
    starts_at_best: int | None = None
    periods: list[PeriodRecord] = dataclasses.field(default_factory=list)
    sampled_at: str | None = None  # "start" or "end" of each period, if the compartments' counts are dated samples
    study: Document  # the model with its estimates, and how the case file was read
    posterior: NormalRecord | None = None
    central_draw: int | None = None  # the one whose values the study has
    draws: dict[str, list[float]] | None = None
    draw_order: list[int] | None = None  # each draw's place among those of the independent runs, one run after another
    stochastic: StochasticFitRecord | None = None
    diagnostics: list[Diagnostic] = dataclasses.field(metadata=WITH_NOTES)

    @property
    def families(self) -> list[str]:
        """For each series, its name with the stratum in place of a label.

        The series of one such family share their reporting and their dispersion.
        """
        return [(self.joint or {}).get(name, name) for name in self.series or [self.observe]]

    @property
    def columns(self) -> dict[str, str]:
        """The case file's column for each family. It needs `series`, which release 0.1.0 did not save."""
        return dict(zip(self.families, self.series.values(), strict=True))


class SavedFit(NamedTuple):
    """A checked fit, with the documents that it was read from."""

    record: FitRecord
    document: Document  # whole, for a result folder's copy
    forecast: Document | None = None  # the one that it came in

    @property
    def study(self) -> Study:
        return Study.of_document(self.record.study)


def is_fit_path(path: PathLike) -> bool:
    """Whether a path is that of a JSON file, or of a folder that holds a result's document."""
    return Path(path).suffix.lower() == ".json" or (Path(path) / RESULT_FILE).is_file()


def read_fit(path: Path) -> SavedFit:
    """Read and check a saved fit or forecast, from its file or its folder."""
    path = path / RESULT_FILE if path.is_dir() else path
    content = read_bytes(path)
    try:
        document = json.loads(content)
    except (ValueError, RecursionError) as error:
        raise InputError(f"{path} is not JSON ({error}). Give the file of `jaxpolio fit --out fit.json`.") from error
    return fit_of_document(document, path)


def fit_of_document(document: Json, path: Path) -> SavedFit:
    """Check and decode a fit's document, or the fit within a forecast's. `path` names it in an error."""
    is_forecast = isinstance(document, dict) and len({"fit", "total", "totals", "targets"} & set(document)) > 1
    if not (is_forecast or (isinstance(document, dict) and len({"estimates", "study", "observe"} & set(document)) > 1)):
        raise InputError(f"{path} is no single fit. Give the file of `jaxpolio fit --out fit.json`, made without --by.")
    try:
        require_keys("", document, ["fit"] if is_forecast else [])
        own = document["fit"] if is_forecast else document
        require(own and isinstance(own, dict), "fit", "holds no fit")
        check_version(path, own.get("format_version"))
        record = _checked_record(own)
    except FieldError as error:
        raise damaged_fit_error(path, error) from error
    return SavedFit(record, own, document if is_forecast else None)


def damaged_fit_error(name: object, fault: object) -> InputError:
    return InputError(f"{name} is damaged: {fault}. Restore it from a copy, or fit again.")


def _checked_record(document: Document) -> FitRecord:
    # A fit of release 0.1.0 is a maximum with none of these keys. Its lists only informed, and may have been edited.
    is_old = not {"series", "fixed", "draws", "log_evidence"} & set(document)
    edited = {key for key in ("notes", "periods", "free") if is_old and not isinstance(document.get(key), list)}
    record = decode_record(FitRecord, {key: each for key, each in document.items() if key not in edited}, strict=True)
    _check_study(record.study)
    for name, each in record.estimates.items():
        require(len(each.interval) == 2, f"estimates.{name}.interval", "has not two ends")
        require_finite(f"estimates.{name}.value", [each.value] * (name != "r0"))
    if not is_old:
        _check_problem(record, document)
    if record.periods or not is_old:
        _check_periods(record)
    if is_old or "aic" in document or record.posterior:
        _check_maximum(record, document)
    else:
        _check_draws(record, document)
    return record


def _check_study(study: Document) -> None:
    if not isinstance(study.get("set"), dict):
        raise FieldError("", "its study lacks `set`, which has the fitted values")
    for key in ("model", "preset", "start", "time_unit"):
        require(isinstance(study.get(key), str | None), f"study.{key}", "is no text")
    require(study.get("time_unit") in (None, *DAYS), "study.time_unit", "is no unit of time")
    for key, value in study.items():
        try:
            if key in OPTIONS and value is not None:
                OPTIONS[key].checked(value)
        except InputError as error:
            raise FieldError(f"study.{key}", f"cannot be used ({error})") from error


def _check_problem(record: FitRecord, document: Document) -> None:
    """Check the fields from which the fitting problem is built again."""
    require_keys("", document, ["series", "likelihood", "until", "free", "fixed", "converged", "periods"])
    require(next(iter(record.series), None) == record.observe, "series", "does not begin with `observe`")
    require(record.free and len(set(record.free)) == len(record.free), "free", "is empty, or has a name twice")
    unmatched = listing(({*record.estimates} ^ {*record.free}) - {"r0"})
    require(not unmatched, "free", f"and `estimates` differ in {unmatched}")
    require_keys("study", record.study, ["campaign", "start", "time_unit"])
    require(record.sampled_at in (None, "start", "end"), "sampled_at", "is neither start nor end")
    require_finite("reporting", [record.reporting])
    for name, text in (record.schedules or {}).items():
        require(text.startswith(("steps(", "linear(", "seasonal(")), f"schedules.{name}", "is no schedule")
    for name, value in record.fixed.items():
        require_finite(f"fixed.{name}", [value])


def _check_periods(record: FitRecord) -> None:
    require(record.until > 0, "until", "is no time above 0")
    spans: dict[str, list[tuple[float | str, float | str]]] = {name: [] for name in record.series or [record.observe]}
    for place, row in enumerate(record.periods):
        name = row.series or record.observe
        require(name in spans and (row.series or len(spans) == 1), f"periods[{place}].series", "is none of `series`")
        require(len(row.interval) == 2, f"periods[{place}].interval", "has not two ends")
        require(record.likelihood == "normal" or not row.observed < 0, f"periods[{place}].observed", "is negative")
        spans[name].append((row.start, row.end))
    require_periods("periods", spans[record.observe])
    require(all(own == spans[record.observe] for own in spans.values()), "periods", "differ between the `series`")
    require(any(not math.isnan(row.observed) for row in record.periods), "periods", "has no count")
    is_dated = isinstance(record.periods[0].end, str)
    require(record.study.get("start") or not is_dated, "study.start", "is missing")


def _check_maximum(record: FitRecord, document: Document) -> None:
    require_keys("", document, ["posterior", "log_likelihood", "aic"])
    assert record.posterior is not None
    normal = record.posterior
    require({*normal.names} <= {*record.estimates}, "posterior.names", "has a name that `estimates` lacks")
    size = len(normal.names)
    require_finite("posterior.mean", normal.mean, size)
    require(len(normal.covariance) == size, "posterior.covariance", "has not a row for each of `posterior.names`")
    for row in normal.covariance:
        require_finite("posterior.covariance", row, size)


def _check_draws(record: FitRecord, document: Document) -> None:
    require_keys("", document, ["draws", "central_draw", "log_evidence", "log_evidence_error"])
    require_finite("log_evidence", [record.log_evidence])
    draws = record.draws or {}
    require_keys("draws", draws, record.estimates)
    require_keys("estimates", record.estimates, draws)
    # The commonest length is taken as right, so that the error names the column that was edited.
    size = statistics.mode([*map(len, draws.values()), len(record.draw_order or [])])
    require(size > 1, "draws", "has too few values")
    for name, values in draws.items():
        require_finite(f"draws.{name}", values if name in record.free else [0] * len(values), size)
    for name in record.free:
        each = record.estimates[name]
        require_finite(f"estimates.{name}.mean", [each.mean])
        require_finite(f"estimates.{name}.interval", each.interval)
        require(each.prior, f"estimates.{name}.prior", "is missing")
    require(record.central_draw in range(size), "central_draw", f"is none of the {size:,} `draws`")
    if record.draw_order is not None:
        require(sorted(record.draw_order) == list(range(size)), "draw_order", f"is no order of the {size:,} `draws`")
    require("extinct" not in document or record.stochastic, "stochastic", "is missing")
    if stochastic := record.stochastic:
        require(stochastic.dt > 0, "stochastic.dt", "is not above 0")
        require(0 < stochastic.particles < 2**31, "stochastic.particles", "is no number of particles")
        require(stochastic.states, "stochastic.states", "is empty")
        require_finite("stochastic.ode", stochastic.ode)
        require_finite("stochastic.effective_draws", [stochastic.effective_draws])
        require(0 <= (record.extinct or 0) <= 1, "extinct", "is no chance")
        for name, values in stochastic.states.items():
            require_finite(f"stochastic.states.{name}", values, size)
            require(min(values) >= 0, f"stochastic.states.{name}", "has a negative value")
