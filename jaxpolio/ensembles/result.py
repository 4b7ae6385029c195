"""An ensemble's result, whether fresh or read from its folder."""

import collections
import dataclasses
import functools
from collections.abc import Callable
from typing import TYPE_CHECKING

import pandas as pd

from jaxpolio.results.base import Attribute, Presentation, Result, ResultData
from jaxpolio.results.by_stratum import sections_by_stratum, split_labels
from jaxpolio.results.diagnostics import note_texts
from jaxpolio.results.display import Section, chance_text
from jaxpolio.results.rounding import round_to_interval
from jaxpolio.schemes.registry import MULTINOMIAL
from jaxpolio.storage.codec import encode_record
from jaxpolio.storage.records import EnsembleRecord, FinishedEnsemble
from jaxpolio.studies.solver_records import describe_solver
from jaxpolio.support.diagnostics import with_code
from jaxpolio.support.documents import Document
from jaxpolio.tables.dates import Timeline

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclasses.dataclass(frozen=True, eq=False)
class EnsembleData(ResultData):
    """The record behind `Ensemble`."""

    record: EnsembleRecord  # as its folder stores it
    bands: pd.DataFrame
    trajectories: pd.DataFrame | None
    read_members: Callable[[], pd.DataFrame]

    @property
    def summary(self) -> pd.DataFrame:
        rows = {
            name: {"mean": each.mean, "sd": each.sd} | {f"q{level}": value for level, value in each.quantiles.items()}
            for name, each in self.record.outcomes.items()
        }
        return pd.DataFrame.from_dict(rows, orient="index").astype(float).rename_axis("outcome")

    @property
    def by_stratum(self) -> pd.DataFrame | None:
        strata = self.record.labels.strata
        return split_labels(self.summary.reset_index(), "outcome", strata) if strata else None

    @property
    def failed(self) -> int:
        return self.record.failed

    @property
    def kernel(self) -> str:
        return self.record.account.kernel

    @property
    def seconds(self) -> dict[str, float]:
        return dataclasses.asdict(self.record.seconds)

    @property
    def timeline(self) -> Timeline:
        return Timeline.of_label(self.record.labels.time)

    @property
    def is_stochastic(self) -> bool:
        return self.record.account.scheme == MULTINOMIAL


def outcome_texts(data: EnsembleData, outcome: str) -> tuple[str, str, str]:
    """An outcome's median and the range of 95% of the members, rounded for a reader."""
    median, low, high = data.summary.loc[outcome, ["q0.5", "q0.025", "q0.975"]]
    of_people = outcome.startswith("total_") or (data.is_stochastic and outcome != "r0" and "time" not in outcome)
    return round_to_interval(median, low, high, counted=of_people and high >= 1)


def _sections(data: EnsembleData) -> list[Section]:
    record = data.record
    heading = (
        f"{record.title}: {record.members:,} members in {record.seconds.run:.2f} s, after "
        f"{record.seconds.compile:.2f} s to compile. {data.failed:,} failed. {describe_solver(record.account)}"
    )
    columns = {"q0.025": "2.5%", "q0.5": "median", "q0.975": "97.5%"}
    table = data.summary[["mean", "sd", *columns]].rename(columns=columns)
    return [
        heading,
        *sections_by_stratum(table, "mean", bool(record.labels.strata)),
        *_r0_findings(record),
        *_extinction_findings(record),
        *note_texts(record.diagnostics),
    ]


def _document(data: EnsembleData) -> Document:
    return encode_record(data.record)


def _tables(data: EnsembleData) -> dict[str, pd.DataFrame]:
    tables = {"summary": data.summary, "bands": data.bands}
    return tables if data.by_stratum is None else tables | {"by_stratum": data.by_stratum}


def _figure(data: EnsembleData) -> "Figure":
    from jaxpolio.ensembles.plots import bands_figure

    record, labels = data.record, data.record.labels
    title = f"{record.title}: {record.members - data.failed:,} members"
    if labels.strata and any("@" in name for name in labels.variables):
        return _strata_figure(data, title)
    return bands_figure(data.bands, labels.variables, data.timeline, labels.unit, title)


def _strata_figure(data: EnsembleData, title: str) -> "Figure":
    from jaxpolio.plots.strata import GroupTrajectories, strata_figure

    labels = data.record.labels
    totals, groups = {}, collections.defaultdict[str, dict[str, pd.DataFrame]](dict)
    for name, rows in data.bands.groupby("variable", sort=False):
        head, _, aim = str(name).partition("@")
        if aim:
            groups[labels.variables[head]][aim.replace("@", ", ")] = rows
        else:
            totals[labels.variables[head]] = rows
    unit = labels.unit.capitalize()
    parts = [GroupTrajectories(f"{heading}, by group", rows, unit) for heading, rows in groups.items()]
    return strata_figure(GroupTrajectories("Totals", totals, unit), parts, data.timeline, title)


def _failure(data: EnsembleData) -> str | None:
    return "Every member failed." if data.failed == data.record.members else None


def _r0_findings(record: EnsembleRecord) -> list[str]:
    r0 = record.outcomes.get("r0")
    if r0 is None or r0.share_above_1 is None or not r0.count:
        return []
    is_held = bool(with_code(record.diagnostics, "r0_at_seasons_mean", "r0_at_time_0"))
    return [f"{'With the rates held still, ' * is_held}R0 is above 1 in {chance_text(r0.share_above_1)} of members."]


def _extinction_findings(record: EnsembleRecord) -> list[str]:
    extinct = record.outcomes.get("extinct")
    if extinct is None or extinct.interval is None:
        return []
    low, high = extinct.interval
    chance = f"{extinct.mean:.2%} (95% interval {low:.2%} to {high:.2%})"
    return [f"The chance that the infection is gone at the end is {chance}."]


class Ensemble(Result):
    """`summary` has a row an outcome, `members` a row a member, and `bands` a row a time and compartment.

    `trajectories` holds the members that `keep` asked for. Failed members are in `members` and in no summary.
    With strata, `by_stratum` is the summary with a column for each stratum.
    """

    bands = Attribute[pd.DataFrame]()
    trajectories = Attribute[pd.DataFrame | None]()
    summary = Attribute[pd.DataFrame]()
    by_stratum = Attribute[pd.DataFrame | None]()
    failed = Attribute[int]()
    kernel = Attribute[str]()
    seconds = Attribute[dict[str, float]]()

    _data: EnsembleData
    _presentation = Presentation(_sections, _document, _tables, _figure, failure=_failure)

    def __init__(self, finished: FinishedEnsemble) -> None:
        record = finished.record
        self._data = EnsembleData(
            record, finished.bands, finished.trajectories, finished.read_members, diagnostics=list(record.diagnostics)
        )

    @functools.cached_property
    def members(self) -> pd.DataFrame:
        return self._data.read_members()
