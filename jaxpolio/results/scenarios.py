"""The result of scenarios: an ensemble for each, on the same sampled values, and their differences from the first."""

from collections.abc import Mapping
from typing import TYPE_CHECKING

import pandas as pd

from jaxpolio.core.numeric import Z
from jaxpolio.results.base import Result
from jaxpolio.results.display import Section
from jaxpolio.results.ensemble_summary import Ensemble, extinction_findings
from jaxpolio.storage.codec import encoded
from jaxpolio.storage.ensemble_records import DifferenceRecord, EnsembleRecord, FinishedEnsemble, ScenariosRecord
from jaxpolio.studies.accounts import account_text
from jaxpolio.support.documents import Document

if TYPE_CHECKING:
    from matplotlib.figure import Figure

LEVELS = (0.025, 0.5, 0.975)


class Scenarios(Result):
    """`scenarios` has each one's ensemble. `differences` is each less the first, member by member.

    There, `low` and `high` are the 95% interval of the mean, and the quantiles show the spread between members.
    """

    def __init__(self, finished: Mapping[str, FinishedEnsemble]) -> None:
        self.scenarios = {name: Ensemble(each) for name, each in finished.items()}
        self.warnings = [f"{name}: {message}" for name, each in self.scenarios.items() for message in each.warnings]
        self.differences = _differences(finished)

    @property
    def _record(self) -> ScenariosRecord:
        differences: dict[str, dict[str, DifferenceRecord]] = {}
        for (name, outcome), row in self.differences.iterrows():
            quantiles = {str(level): row[f"q{level}"] for level in LEVELS}
            difference = DifferenceRecord(row["mean"], [row["low"], row["high"]], quantiles, int(row["pairs"]))
            differences.setdefault(name, {})[outcome] = difference
        return ScenariosRecord(
            baseline=next(iter(self.scenarios)),
            scenarios={name: each._record for name, each in self.scenarios.items()},
            differences=differences,
            warnings=self.warnings,
        )

    @property
    def summary(self) -> pd.DataFrame:
        return pd.concat({name: each.summary for name, each in self.scenarios.items()}, names=["scenario"])

    @property
    def _baseline(self) -> EnsembleRecord:
        return next(iter(self.scenarios.values()))._record

    @property
    def _headline(self) -> list[str]:
        """What a programme asks about, where there are too many outcomes to show them all."""
        names = list(self._baseline.outcomes)
        chosen = [name for name in names if name in ("total_paralysis", "total_infection", "extinct")]
        return chosen if len(names) > 6 and chosen else names[:6]

    def _sections(self) -> list[Section]:
        record, base = self._record, self._baseline
        means = self.summary["mean"].unstack().loc[list(self.scenarios), self._headline]
        table = self.differences[self.differences.index.isin(self._headline, level="outcome")]
        table = table.assign(margin=table["high"] - table["mean"])[["mean", "margin", "q0.025", "q0.975"]]
        chances = [f"{name}: {text}" for name, each in record.scenarios.items() for text in extinction_findings(each)]
        return [
            f"{base.title}: means of {base.members:,} members in each scenario. {account_text(base.account)}",
            means,
            f"Differences from {record.baseline!r}, member by member. Below 0, cases are averted. The 95% margin of "
            "the mean is only the simulation's noise; the quantiles show how far members differ.",
            table.rename(columns={"margin": "± mean", "q0.025": "2.5%", "q0.975": "97.5%"}),
            *chances,
        ]

    def _document(self) -> Document:
        return encoded(self._record)

    def _tables(self) -> dict[str, pd.DataFrame]:
        return {"differences": self.differences, "summary": self.summary}

    def _figure(self) -> "Figure":
        from jaxpolio.plots.rankings import forest

        tables = {name: self.differences.xs(name, level="outcome") for name in self._headline}
        title = f"{self._baseline.title}: differences between paired members"
        return forest(tables, f"Difference from “{self._record.baseline}”", title)

    def _failure(self) -> str | None:
        failures = (f"{name}: {failure}" for name, each in self.scenarios.items() if (failure := each._failure()))
        return next(failures, None)


def _differences(finished: Mapping[str, FinishedEnsemble]) -> pd.DataFrame:
    (_, baseline), *others = finished.items()
    before, rows = baseline.read_members(), {}
    for name, other in others:
        after = other.read_members()
        sound = (before["status"] == "ok") & (after["status"] == "ok")
        for outcome in baseline.record.outcomes:
            change = (after[outcome] - before[outcome])[sound].dropna()
            mean, margin = change.mean(), Z * change.sem()
            rows[name, outcome] = (mean, mean - margin, mean + margin, *change.quantile(list(LEVELS)), len(change))
    index = pd.MultiIndex.from_tuples(list(rows), names=["scenario", "outcome"])
    columns = ["mean", "low", "high", *(f"q{level}" for level in LEVELS), "pairs"]
    return pd.DataFrame(list(rows.values()), index, columns)
