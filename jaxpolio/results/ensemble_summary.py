"""An ensemble's result, whether fresh or read from its folder."""

import collections
import dataclasses
import functools
from typing import TYPE_CHECKING

import pandas as pd

from jaxpolio.core.schemes import MULTINOMIAL
from jaxpolio.results.base import Result
from jaxpolio.results.by_stratum import totals_first, with_strata
from jaxpolio.results.diagnostics import (
    note_texts,
)
from jaxpolio.results.display import Section, chance_text
from jaxpolio.results.rounding import known
from jaxpolio.storage.codec import encoded
from jaxpolio.storage.ensemble_records import EnsembleRecord, FinishedEnsemble
from jaxpolio.studies.accounts import account_text
from jaxpolio.support.diagnostics import with_code
from jaxpolio.support.documents import Document
from jaxpolio.tables.timeline import Timeline

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class Ensemble(Result):
    """`summary` has a row an outcome, `members` a row a member, and `bands` a row a time and compartment.

    `trajectories` holds the members that `keep` asked for. Failed members are in `members` and in no summary.
    With strata, `by_stratum` is the summary with a column for each stratum.
    """

    def __init__(self, finished: FinishedEnsemble) -> None:
        self.bands = finished.bands
        self.trajectories = finished.trajectories
        self.diagnostics = list(finished.record.diagnostics)
        self._record = finished.record
        self._read_members = finished.read_members

    @functools.cached_property
    def members(self) -> pd.DataFrame:
        return self._read_members()

    @property
    def summary(self) -> pd.DataFrame:
        rows = {
            name: {"mean": each.mean, "sd": each.sd} | {f"q{level}": value for level, value in each.quantiles.items()}
            for name, each in self._record.outcomes.items()
        }
        return pd.DataFrame.from_dict(rows, orient="index").astype(float).rename_axis("outcome")

    @property
    def by_stratum(self) -> pd.DataFrame | None:
        strata = self._record.labels.strata
        return with_strata(self.summary.reset_index(), "outcome", strata) if strata else None

    @property
    def failed(self) -> int:
        return self._record.failed

    @property
    def kernel(self) -> str:
        return self._record.account.kernel

    @property
    def seconds(self) -> dict[str, float]:
        return dataclasses.asdict(self._record.seconds)

    @property
    def _timeline(self) -> Timeline:
        return Timeline.of_label(self._record.labels.time)

    @property
    def _by_chance(self) -> bool:
        return self._record.account.scheme == MULTINOMIAL

    def _known(self, outcome: str) -> tuple[str, str, str]:
        """Its median, and the range of 95% of the members."""
        median, low, high = self.summary.loc[outcome, ["q0.5", "q0.025", "q0.975"]]
        of_people = outcome.startswith("total_") or (self._by_chance and outcome != "r0" and "time" not in outcome)
        return known(median, low, high, counted=of_people and high >= 1)

    def _sections(self) -> list[Section]:
        record = self._record
        heading = (
            f"{record.title}: {record.members:,} members in {record.seconds.run:.2f} s, after "
            f"{record.seconds.compile:.2f} s to compile. {self.failed:,} failed. {account_text(record.account)}"
        )
        columns = {"q0.025": "2.5%", "q0.5": "median", "q0.975": "97.5%"}
        table = self.summary[["mean", "sd", *columns]].rename(columns=columns)
        return [
            heading,
            *totals_first(table, "mean", bool(record.labels.strata)),
            *_r0_findings(record),
            *_extinction_findings(record),
            *note_texts(record.diagnostics),
        ]

    def _document(self) -> Document:
        return encoded(self._record)

    def _tables(self) -> dict[str, pd.DataFrame]:
        tables = {"summary": self.summary, "bands": self.bands}
        return tables if self.by_stratum is None else tables | {"by_stratum": self.by_stratum}

    def _figure(self) -> "Figure":
        from jaxpolio.plots.courses import fans

        record, labels = self._record, self._record.labels
        title = f"{record.title}: {record.members - self.failed:,} members"
        if labels.strata and any("@" in name for name in labels.variables):
            return self._strata_figure(title)
        return fans(self.bands, labels.variables, self._timeline, labels.unit, title)

    def _strata_figure(self, title: str) -> "Figure":
        from jaxpolio.plots.by_group import Courses, strata_figure

        labels = self._record.labels
        totals, groups = {}, collections.defaultdict[str, dict[str, pd.DataFrame]](dict)
        for name, rows in self.bands.groupby("variable", sort=False):
            head, _, aim = str(name).partition("@")
            if aim:
                groups[labels.variables[head]][aim.replace("@", ", ")] = rows
            else:
                totals[labels.variables[head]] = rows
        unit = labels.unit.capitalize()
        parts = [Courses(f"{heading}, by group", rows, unit) for heading, rows in groups.items()]
        return strata_figure(Courses("Totals", totals, unit), parts, self._timeline, title)

    def _failure(self) -> str | None:
        return "Every member failed." if self.failed == self._record.members else None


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
