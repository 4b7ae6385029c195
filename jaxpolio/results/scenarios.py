"""The result of scenarios: an ensemble for each, on the same sampled values, and their differences from the first."""

import math
from collections.abc import Mapping
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from jaxpolio.core.numeric import Z
from jaxpolio.results.base import Result
from jaxpolio.results.by_stratum import totals_first, with_strata
from jaxpolio.results.display import Section, show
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
        self.differences, unchanged = _differences(finished)
        self.warnings += [
            f"Scenario {name!r} equals its baseline in every member, so it shows nothing. Check that it changes "
            "something before the end. With a fit, a scenario's campaigns are added: keep_campaigns = false leaves "
            "out the fit's."
            for name in unchanged
        ]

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
            findings=self._findings(),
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
        names = sorted(self._baseline.outcomes, key=lambda name: "@" in name)
        chosen = [name for name in names if name in ("total_paralysis", "total_infection", "extinct")]
        whole = [name for name in names if "@" not in name] if len(names) > 6 else names
        return chosen if len(names) > 6 and chosen else (whole or names)[:6]

    @property
    def _counted(self) -> tuple[str, str] | None:
        """The outcome that a programme wants to avert, and what it is a number of."""
        totals = [name for name in self._baseline.outcomes if name.startswith("total_") and "@" not in name]
        observed = [f"total_{name}" for name in self._baseline.labels.variables]
        cases = [name for name in totals if name in (*observed, "total_paralysis") and name != "total_infection"]
        if cases:
            return cases[0], "cases" if cases[0] == "total_paralysis" else f"of {cases[0].replace('_', ' ', 1)}"
        return ("total_infection", "infections") if "total_infection" in totals else None

    def _findings(self) -> list[str]:
        """Whichever of a pair has fewer cases is said to avert them."""
        baseline, *others = self.scenarios
        if self._counted is None:
            return []
        (outcome, noun), sentences = self._counted, []
        span = self._baseline.labels.end or f"by time {self.scenarios[baseline].bands['time'].max():g}"
        for name in others:
            low, median, high = self.differences.loc[(name, outcome), ["q0.025", "q0.5", "q0.975"]]
            if median > 0:
                sentences.append(_averts(baseline, name, (low, median, high), noun, span))
            elif not math.isnan(median):
                sentences.append(_averts(name, baseline, (-high, -median, -low), noun, span))
        return sentences

    def _sections(self) -> list[Section]:
        record, base = self._record, self._baseline
        means = self.summary["mean"].unstack().loc[list(self.scenarios), self._headline]
        table = self.differences[self.differences.index.isin(self._headline, level="outcome")]
        table = table.assign(margin=table["high"] - table["mean"])[["mean", "margin", "q0.025", "q0.975"]]
        chances = [f"{name}: {text}" for name, each in record.scenarios.items() for text in extinction_findings(each)]
        return [
            *record.findings,
            f"{base.title}: means of {base.members:,} members in each scenario. {account_text(base.account)}",
            means,
            f"Differences from {record.baseline!r}, member by member. Below 0, cases are averted. The 95% margin of "
            "the mean is only the simulation's noise; the quantiles show how far members differ.",
            table.rename(columns={"margin": "± mean", "q0.025": "2.5%", "q0.975": "97.5%"}),
            *self._by_label(),
            *chances,
            *base.notes,
        ]

    def _by_label(self) -> list[Section]:
        """The differences in the groups that the first table has no room for."""
        names = self.differences.index.get_level_values("outcome")
        rest = self.differences[names.str.contains("@") & ~names.isin(self._headline)]
        if not self._baseline.labels.strata or rest.empty:
            return []
        table = -rest[["q0.5", "q0.975", "q0.025"]].set_axis(["fall", "2.5%", "97.5%"], axis=1)
        return ["By group, the median fall from the baseline:", *totals_first(table, "fall", True)]

    def _document(self) -> Document:
        return encoded(self._record)

    def _tables(self) -> dict[str, pd.DataFrame]:
        tables, strata = {"differences": self.differences, "summary": self.summary}, self._baseline.labels.strata
        return tables | (
            {"by_stratum": with_strata(self.differences.reset_index(), "outcome", strata)} if strata else {}
        )

    def _figure(self) -> "Figure":
        from jaxpolio.plots.contrasts import Curves, contrast_figure

        base = self._baseline
        flows = [name for name in base.labels.variables if f"total_{name}" in base.outcomes]
        peaked = [name for name in base.labels.variables if f"peak_{name}" in base.outcomes]
        infectious = [name for name in base.labels.variables if name == "I"]
        variable = next(iter([*flows, *reversed(peaked), *infectious]), None)
        curves = None
        if variable:
            bands = {name: each.bands[each.bands["variable"] == variable] for name, each in self.scenarios.items()}
            name = variable if flows else base.labels.variables[variable]
            curves = Curves(bands, name, bool(flows), base.labels.time, base.labels.unit)
        tables = {name: self.differences.xs(name, level="outcome") for name in self._headline}
        title = f"{base.title}: differences between paired members"
        return contrast_figure(curves, tables, f"Difference from “{self._record.baseline}”", title)

    def _failure(self) -> str | None:
        failures = (f"{name}: {failure}" for name, each in self.scenarios.items() if (failure := each._failure()))
        return next(failures, None)


def _averts(better: str, worse: str, quantiles: tuple[float, float, float], noun: str, span: str) -> str:
    low, median, high = (show(float(f"{value:.2g}")) for value in quantiles)
    return f"Against “{worse}”, “{better}” averts {median} {noun} (95% interval {low} to {high}) {span}."


def _differences(finished: Mapping[str, FinishedEnsemble]) -> tuple[pd.DataFrame, list[str]]:
    """With the scenarios that differ in no outcome of any member, beyond the solver's error."""
    (_, baseline), *others = finished.items()
    before, rows, unchanged = baseline.read_members(), {}, []
    for name, other in others:
        after = other.read_members()
        sound = (before["status"] == "ok") & (after["status"] == "ok")
        pairs = [(before[outcome][sound], after[outcome][sound]) for outcome in baseline.record.outcomes]
        if sound.any() and all(np.allclose(*pair, rtol=1e-5, atol=0, equal_nan=True) for pair in pairs):
            unchanged.append(name)
        for outcome in baseline.record.outcomes:
            change = (after[outcome] - before[outcome])[sound].dropna()
            mean, margin = change.mean(), Z * change.sem()
            rows[name, outcome] = (mean, mean - margin, mean + margin, *change.quantile(list(LEVELS)), len(change))
    index = pd.MultiIndex.from_tuples(list(rows), names=["scenario", "outcome"])
    columns = ["mean", "low", "high", *(f"q{level}" for level in LEVELS), "pairs"]
    return pd.DataFrame(list(rows.values()), index, columns), unchanged
