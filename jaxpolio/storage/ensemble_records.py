"""What is known of a finished ensemble: the documents that `--json` prints and that its folder holds."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import NamedTuple

import pandas as pd

from jaxpolio.storage.codec import INLINE, WITH_NOTES, WITH_WARNINGS
from jaxpolio.storage.format_version import FORMAT_VERSION
from jaxpolio.support.diagnostics import Diagnostic

QUANTILES = (0.025, 0.25, 0.5, 0.75, 0.975)


@dataclasses.dataclass(frozen=True)
class CheckRecord:
    members: int
    error: float


@dataclasses.dataclass(frozen=True)
class Account:
    """How the numbers were made."""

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
    mean: float
    sd: float
    quantiles: dict[str, float]
    count: int  # the members in which it is finite
    share_above_1: float | None = None  # of r0
    interval: list[float] | None = None  # of the chance of extinction


@dataclasses.dataclass(frozen=True)
class Labels:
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
    account: Account = dataclasses.field(metadata=INLINE)
    members: int
    failed: int
    failures: dict[str, int]  # by status
    outcomes: dict[str, OutcomeRecord]
    seconds: Seconds
    diagnostics: list[Diagnostic] = dataclasses.field(metadata=WITH_NOTES)
    labels: Labels
    versions: dict[str, str] = dataclasses.field(default_factory=dict)


class FinishedEnsemble(NamedTuple):
    """In memory, or in a folder."""

    record: EnsembleRecord
    bands: pd.DataFrame
    trajectories: pd.DataFrame | None
    read_members: Callable[[], pd.DataFrame]

    def with_diagnostics(self, more: Sequence[Diagnostic]) -> "FinishedEnsemble":
        return self._replace(record=dataclasses.replace(self.record, diagnostics=[*self.record.diagnostics, *more]))


@dataclasses.dataclass(frozen=True)
class DifferenceRecord:
    """An outcome less the baseline's, member by member."""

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
