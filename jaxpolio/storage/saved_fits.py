"""A saved fit: the JSON document of `fit --out`, from which the other verbs go on."""

import dataclasses
import json
import math
from pathlib import Path
from typing import NamedTuple

from jaxpolio.storage.codec import decoded
from jaxpolio.storage.format_version import FORMAT_VERSION, check_version
from jaxpolio.storage.study_files import Study
from jaxpolio.support.documents import Document, Json
from jaxpolio.support.errors import InputError
from jaxpolio.support.files import PathLike, read_bytes

IN_FOLDER = "result.json"  # where any result's document lies, if it was saved as a folder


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
class ChanceRecord:
    """What a posterior of the stochastic model adds."""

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
    """A maximum has `posterior`, and a true posterior has `draws`. A file may lack the fields that have defaults."""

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
    notes: list[str] = dataclasses.field(default_factory=list)
    reporting: float = 1.0
    fixed: dict[str, float] = dataclasses.field(default_factory=dict)  # each reporting and dispersion that is not free
    starts_at_best: int | None = None
    periods: list[PeriodRecord] = dataclasses.field(default_factory=list)
    sampled_at: str | None = None  # "start" or "end" of each period, if the compartments' counts are dated samples
    study: Document  # the model with its estimates, and how the case file was read
    posterior: NormalRecord | None = None
    central_draw: int | None = None  # the one whose values the study has
    draws: dict[str, list[float]] | None = None
    stochastic: ChanceRecord | None = None
    warnings: list[str]

    @property
    def families(self) -> list[str]:
        """Of each series. Those of one family share their reporting and their dispersion."""
        return [(self.joint or {}).get(name, name) for name in self.series or [self.observe]]

    @property
    def columns(self) -> dict[str, str]:
        """The case file's, by family. It needs `series`, which release 0.1.0 did not save."""
        return dict(zip(self.families, self.series.values(), strict=True))


class SavedFit(NamedTuple):
    record: FitRecord
    document: Document  # whole, for a result folder's copy
    forecast: Document | None = None  # the one that it came in

    @property
    def study(self) -> Study:
        return Study.of_document(self.record.study)


def names_fit(path: PathLike) -> bool:
    return Path(path).suffix.lower() == ".json" or (Path(path) / IN_FOLDER).is_file()


def read_fit(path: Path) -> SavedFit:
    path = path / IN_FOLDER if path.is_dir() else path
    try:
        document = json.loads(read_bytes(path))
    except (json.JSONDecodeError, UnicodeError) as error:
        raise InputError(f"{path} is not JSON ({error}). Give the file of `jaxpolio fit --out fit.json`.") from error
    return fit_of_document(document, path)


def fit_of_document(document: Json, path: Path) -> SavedFit:
    """`path` names it in an error."""
    if isinstance(document, dict) and "total" in document and "fit" in document:
        return fit_of_document(document["fit"], path)._replace(forecast=document)  # a forecast holds its posterior
    needed = {"estimates", "study", "observe", "warnings"}
    if not isinstance(document, dict) or not needed <= set(document):
        raise InputError(f"{path} is no single fit. Give the file of `jaxpolio fit --out fit.json`, made without --by.")
    check_version(path, document.get("format_version"))
    remedy = "Restore it from a copy, or fit again."
    try:
        record = decoded(FitRecord, document)
    except TypeError as error:
        raise InputError(f"{path} is damaged ({error}). {remedy}") from error
    if not isinstance(record.study, dict) or not isinstance(record.study.get("set"), dict):
        raise InputError(f"{path} is damaged: its study lacks `set`, which has the fitted values. {remedy}")
    if not (record.posterior or _has_whole_draws(record)):
        raise InputError(f"{path} is damaged: it lacks its `posterior`, or some of its `draws`. {remedy}")
    if "stochastic" in document and not _has_whole_states(record):
        raise InputError(f"{path} is damaged: it lacks some of the hidden `states` under `stochastic`. {remedy}")
    return SavedFit(record, document)


def _has_whole_draws(record: FitRecord) -> bool:
    return _are_whole([(record.draws or {}).get(name, []) for name in record.free])


def _has_whole_states(record: FitRecord) -> bool:
    if not (record.stochastic and record.stochastic.states and record.draws):
        return False
    return _are_whole([*record.stochastic.states.values(), record.draws[record.free[0]]])


def _are_whole(columns: list[list[float]]) -> bool:
    numbers = all(isinstance(value, int | float) and math.isfinite(value) for column in columns for value in column)
    return numbers and len({len(column) for column in columns}) == 1 and bool(columns[0])
