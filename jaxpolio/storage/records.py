"""The records of ensembles, scenario comparisons and particle filters, which `--json` prints and folders hold."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import NamedTuple

import pandas as pd

from jaxpolio.storage.codec import FORMAT_VERSION, INLINE, WITH_NOTES, WITH_WARNINGS
from jaxpolio.support.diagnostics import Diagnostic
from jaxpolio.support.documents import Document

QUANTILES = (0.025, 0.25, 0.5, 0.75, 0.975)


@dataclasses.dataclass(frozen=True)
class CheckRecord:
    """The largest difference from diffrax's reference solution, and the number of members that were compared."""

    members: int
    error: float


@dataclasses.dataclass(frozen=True)
class SolverRecord:
    """How a model was solved: the scheme, its steps and accuracy, the kernel and the precision."""

    scheme: str
    steps: int
    tolerance: float | None  # to which each member was held
    estimated_error: float | None  # on the pilot, where there was no tolerance
    kernel: str
    precision: str
    device: str | None = None
    check: CheckRecord | None = None


@dataclasses.dataclass(frozen=True)
class Seconds:
    compile: float
    run: float


@dataclasses.dataclass(frozen=True)
class OutcomeRecord:
    """The distribution of one outcome over the members."""

    mean: float
    sd: float
    quantiles: dict[str, float]
    count: int  # the members in which it is finite
    share_above_1: float | None = None  # of r0
    interval: list[float] | None = None  # of the chance of extinction


@dataclasses.dataclass(frozen=True)
class Labels:
    """The texts for the axes and legends of an ensemble's tables and figures."""

    time: str
    unit: str
    variables: dict[str, str]
    end: str | None = None  # the end of the run, in words
    strata: dict[str, list[str]] | None = None


@dataclasses.dataclass(frozen=True, kw_only=True)
class EnsembleRecord:
    format_version: int = FORMAT_VERSION
    title: str
    seed: int
    varied: list[str] = dataclasses.field(default_factory=list)
    account: SolverRecord = dataclasses.field(metadata=INLINE)
    members: int
    failed: int
    failures: dict[str, int]  # by status
    outcomes: dict[str, OutcomeRecord]
    seconds: Seconds
    diagnostics: list[Diagnostic] = dataclasses.field(metadata=WITH_NOTES)
    labels: Labels
    versions: dict[str, str] = dataclasses.field(default_factory=dict)


class FinishedEnsemble(NamedTuple):
    """An ensemble's results, from memory or from a folder. Its members are read only on demand."""

    record: EnsembleRecord
    bands: pd.DataFrame
    trajectories: pd.DataFrame | None
    read_members: Callable[[], pd.DataFrame]

    def with_diagnostics(self, more: Sequence[Diagnostic]) -> "FinishedEnsemble":
        return self._replace(record=dataclasses.replace(self.record, diagnostics=[*self.record.diagnostics, *more]))


@dataclasses.dataclass(frozen=True)
class DifferenceRecord:
    """The distribution of the paired differences in an outcome: a scenario's value less the baseline's."""

    mean: float
    interval: list[float]  # of the mean
    quantiles: dict[str, float]
    pairs: int


@dataclasses.dataclass(frozen=True, kw_only=True)
class ScenariosRecord:
    format_version: int = FORMAT_VERSION
    baseline: str
    scenarios: dict[str, EnsembleRecord]
    differences: dict[str, dict[str, DifferenceRecord]]  # by scenario and outcome
    findings: list[str] = dataclasses.field(default_factory=list)
    diagnostics: list[Diagnostic] = dataclasses.field(metadata=WITH_WARNINGS)


@dataclasses.dataclass(frozen=True, kw_only=True)
class FilterRecord:
    """A particle filter's log-likelihood, with a row for each period and the filtered states."""

    format_version: int = FORMAT_VERSION
    log_likelihood: float
    standard_error: float
    extinct: float  # NaN if the model names no infection, or if no particle could give the counts
    particles: int
    seed: int
    series: dict[str, str]  # what was observed, each with its column
    likelihood: str
    fixed: dict[str, float]  # each reporting and dispersion
    dt: float
    account: SolverRecord
    periods: list[Document]
    states: list[Document]
    diagnostics: list[Diagnostic] = dataclasses.field(metadata=WITH_NOTES)
