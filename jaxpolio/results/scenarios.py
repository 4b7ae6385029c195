"""The result of scenarios: an ensemble for each, on the same sampled values, and their differences from the first."""

import math
from collections.abc import Mapping
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from jaxpolio.results.base import Result
from jaxpolio.results.by_stratum import totals_first, with_strata
from jaxpolio.results.diagnostics import (
    by_group,
    cases_delayed,
    note_texts,
    scenario_without_effect,
)
from jaxpolio.results.differences import LEVELS, difference_text, is_catching_up, paired_differences
from jaxpolio.results.display import Section, chance_text
from jaxpolio.results.ensemble_summary import Ensemble
from jaxpolio.results.rounding import known, with_interval
from jaxpolio.storage.codec import encoded
from jaxpolio.storage.ensemble_records import (
    DifferenceRecord,
    EnsembleRecord,
    FinishedEnsemble,
    ScenariosRecord,
)
from jaxpolio.studies.accounts import account_text
from jaxpolio.support.diagnostics import Diagnostic, with_code
from jaxpolio.support.documents import Document
from jaxpolio.tables.timeline import Timeline

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from jaxpolio.plots.contrasts import Curves

FEWEST_TIMES = 4  # that show a trend


class Scenarios(Result):
    """`scenarios` has each one's ensemble. `differences` is each less the first, member by member.

    There, `low` and `high` are the 95% interval of the mean, and the quantiles show the spread between members.
    """

    def __init__(self, finished: Mapping[str, FinishedEnsemble]) -> None:
        self.scenarios = {name: Ensemble(each) for name, each in finished.items()}
        self.differences, unchanged = paired_differences(finished)
        self.diagnostics = [
            *by_group(self.scenarios),
            *map(scenario_without_effect, unchanged),
            *self._delay_warnings(),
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
            diagnostics=self.diagnostics,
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
        counted = self._counted[:1] if self._counted else ()
        chosen = [name for name in names if name in ("total_paralysis", "total_infection", "extinct", *counted)]
        whole = [name for name in names if "@" not in name] if len(names) > 6 else names
        return chosen if len(names) > 6 and chosen else (whole or names)[:6]

    @property
    def _counted(self) -> tuple[str, str] | None:
        """The outcome that a programme wants to avert, and what it is a number of."""
        totals = [name for name in self._baseline.outcomes if name.startswith("total_") and "@" not in name]
        observed = [f"total_{name}" for name in self._baseline.labels.variables]
        cases = [name for name in totals if name in (*observed, "total_paralysis") and name != "total_infection"]
        if cases:
            flow = cases[0].removeprefix("total_")
            return cases[0], "cases" if flow == "paralysis" else f"cases of “{flow}”"
        return ("total_infection", "infections") if "total_infection" in totals else None

    def _change(self, name: str, outcome: str) -> tuple[float, tuple[str, str, str]]:
        """From the baseline: its sign, and its size with its interval.

        Paired stochastic runs soon part ways, so that only the mean of their differences says what a scenario does.
        """
        row, by_chance = self.differences.loc[(name, outcome)], self.scenarios[name]._by_chance
        middle, low, high = row[["mean", "low", "high"] if by_chance else ["q0.5", "q0.025", "q0.975"]]
        sign = float(np.sign(middle) or np.sign(low + high))
        counted = self.scenarios[name].summary.loc[outcome, "q0.975"] >= 1  # and not shares of a population
        texts = known(-middle, -high, -low, counted) if sign < 0 else known(middle, low, high, counted)
        return sign, (texts[0], texts[0], texts[0]) if by_chance and sign * (low if sign > 0 else high) > 0 else texts

    def _findings(self) -> list[str]:
        baseline, *others = self.scenarios
        if self._counted is None:
            return []
        (outcome, noun), sentences = self._counted, []
        noun += " on average" * self.scenarios[baseline]._by_chance
        span = self._baseline.labels.end or f"by time {self.scenarios[baseline].bands['time'].max():g}"
        span += ", counted or not" * bool(with_code(self._baseline.diagnostics, "all_cases"))
        for name in others:
            sign, size = self._change(name, outcome)
            if not math.isnan(sign):
                amount = f"{with_interval(size, noun=noun)} {span}"
                sentences.append(difference_text(name, baseline, sign, amount, alone=len(others) == 1))
                sentences[-1] += " It may also do the opposite." * size[1].startswith("-")
        return sentences

    def _delay_warnings(self) -> list[Diagnostic]:
        flow = self._counted[0].removeprefix("total_") if self._counted else None
        totals = {name: each.bands["mean"][each.bands["variable"] == flow] for name, each in self.scenarios.items()}
        (baseline, first), *others = totals.items()
        if len(first) < FEWEST_TIMES:
            return []
        # Where chance acts, a few late cases in all members together are no trend.
        least = 50 / self._baseline.members if self.scenarios[baseline]._by_chance else 0
        behind = [
            baseline if first.iloc[-1] < own.iloc[-1] else name
            for name, own in others
            if is_catching_up(first.to_numpy(), own.to_numpy(), least)
        ]
        return [cases_delayed(list(dict.fromkeys(behind)))] if behind else []

    def _overview(self) -> pd.DataFrame:
        """A row a scenario: what it comes to, and how far that is from the baseline."""
        outcome, noun = self._counted or (self._headline[0], self._headline[0])
        baseline, rows = next(iter(self.scenarios)), {}
        for name, each in self.scenarios.items():
            rows[name] = {noun: with_interval(each._known(outcome), ""), "difference": "–"}
            if name != baseline and self._counted:
                sign, size = self._change(name, outcome)
                rows[name]["difference"] = with_interval(size, "", "more" if sign > 0 else "fewer" if sign else "")
            if "extinct" in each._record.outcomes:
                rows[name]["gone at the end"] = chance_text(each._record.outcomes["extinct"].mean)
        table = pd.DataFrame.from_dict(rows, orient="index").rename_axis("scenario")
        if not self._counted:
            return table.drop(columns="difference")
        return table.rename(columns={"difference": "mean difference"}) if self.scenarios[baseline]._by_chance else table

    def _sections(self) -> list[Section]:
        base = self._baseline
        table = self.differences[self.differences.index.isin(self._headline, level="outcome")]
        shown = [
            [*known(row["q0.5"], row["q0.025"], row["q0.975"]), with_interval(known(*row[["mean", "low", "high"]]), "")]
            for _, row in table.iterrows()
        ]
        return [
            *self._findings(),
            self._overview(),
            f"{base.title}: {base.members:,} members in each scenario. {account_text(base.account)}",
            f"Differences from {next(iter(self.scenarios))!r}, member by member. The quantiles show how far members "
            "differ, and the mean's 95% interval only the simulation's noise:",
            pd.DataFrame(shown, table.index, ["median", "2.5%", "97.5%", "mean"]),
            *self._by_label(),
            *note_texts(base.diagnostics),
        ]

    def _by_label(self) -> list[Section]:
        """The differences in the groups that the first table has no room for."""
        names = self.differences.index.get_level_values("outcome")
        rest = self.differences[names.str.contains("@") & ~names.isin(self._headline)]
        if not self._baseline.labels.strata or rest.empty:
            return []
        table = -rest[["q0.5", "q0.975", "q0.025"]].set_axis(["fall", "2.5%", "97.5%"], axis=1)
        table = table.map(lambda value: float(f"{value:.3g}"))
        return ["By group, the median fall from the baseline:", *totals_first(table, "fall", True)]

    def _document(self) -> Document:
        return encoded(self._record)

    def _tables(self) -> dict[str, pd.DataFrame]:
        tables, strata = {"differences": self.differences, "summary": self.summary}, self._baseline.labels.strata
        return tables | (
            {"by_stratum": with_strata(self.differences.reset_index(), "outcome", strata)} if strata else {}
        )

    def _curves(self) -> "Curves | None":
        """Of the flow that is counted, or else of a compartment that carries the infection."""
        from jaxpolio.plots.contrasts import Curves

        labels, outcomes = self._baseline.labels, self._baseline.outcomes
        flows = [name for name in labels.variables if f"total_{name}" in outcomes]
        peaked = [name for name in labels.variables if f"peak_{name}" in outcomes]
        variable = next(iter([*flows, *reversed(peaked), *{"I"} & set(labels.variables)]), None)
        if variable is None:
            return None
        bands = {name: each.bands[each.bands["variable"] == variable] for name, each in self.scenarios.items()}
        name = variable if flows else labels.variables[variable]
        return Curves(bands, name, bool(flows), Timeline.of_label(labels.time), labels.unit)

    def _figure(self) -> "Figure":
        from jaxpolio.plots.contrasts import contrast_figure

        tables = {name: self.differences.xs(name, level="outcome") for name in self._headline}
        title = f"{self._baseline.title}: differences between paired members"
        return contrast_figure(self._curves(), tables, f"Difference from “{next(iter(self.scenarios))}”", title)

    def _failure(self) -> str | None:
        failures = (f"{name}: {failure}" for name, each in self.scenarios.items() if (failure := each._failure()))
        return next(failures, None)
