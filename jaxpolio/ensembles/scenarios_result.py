"""The result of scenarios: an ensemble for each, on the same sampled values, and their differences from the first."""

import dataclasses
import math
from collections.abc import Mapping
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from jaxpolio.ensembles.diagnostics import cases_delayed, scenario_without_effect
from jaxpolio.ensembles.result import Ensemble, EnsembleData, outcome_texts
from jaxpolio.numerics.arrays import Z_95
from jaxpolio.results.base import Attribute, Presentation, Result, ResultData, data_of, failure_of
from jaxpolio.results.by_stratum import sections_by_stratum, split_labels
from jaxpolio.results.diagnostics import by_group, note_texts
from jaxpolio.results.display import Section, chance_text
from jaxpolio.results.rounding import round_to_interval, with_interval
from jaxpolio.storage.codec import encode_record
from jaxpolio.storage.records import DifferenceRecord, EnsembleRecord, FinishedEnsemble, ScenariosRecord
from jaxpolio.studies.solver_records import describe_solver
from jaxpolio.support.diagnostics import Diagnostic, with_code
from jaxpolio.support.documents import Document
from jaxpolio.tables.dates import Timeline

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from jaxpolio.ensembles.plots import Curves

FEWEST_TIMES = 4  # that show a trend
LEVELS = (0.025, 0.5, 0.975)


@dataclasses.dataclass(frozen=True, eq=False)
class ScenariosData(ResultData):
    """The record behind `Scenarios`."""

    scenarios: dict[str, Ensemble]  # the baseline is first
    differences: pd.DataFrame

    @property
    def ensembles(self) -> dict[str, EnsembleData]:
        return {name: data_of(each) for name, each in self.scenarios.items()}

    @property
    def summary(self) -> pd.DataFrame:
        return pd.concat({name: each.summary for name, each in self.scenarios.items()}, names=["scenario"])

    @property
    def baseline(self) -> EnsembleRecord:
        return next(iter(self.ensembles.values())).record

    @property
    def main_outcomes(self) -> list[str]:
        """The outcomes to show: all of a few, or else those that a programme asks about."""
        names = sorted(self.baseline.outcomes, key=lambda name: "@" in name)
        counted = self.averted_outcome[:1] if self.averted_outcome else ()
        chosen = [name for name in names if name in ("total_paralysis", "total_infection", "extinct", *counted)]
        whole = [name for name in names if "@" not in name] if len(names) > 6 else names
        return chosen if len(names) > 6 and chosen else (whole or names)[:6]

    @property
    def averted_outcome(self) -> tuple[str, str] | None:
        """The outcome that a programme wants to avert, and what it is a number of."""
        totals = [name for name in self.baseline.outcomes if name.startswith("total_") and "@" not in name]
        observed = [f"total_{name}" for name in self.baseline.labels.variables]
        cases = [name for name in totals if name in (*observed, "total_paralysis") and name != "total_infection"]
        if cases:
            flow = cases[0].removeprefix("total_")
            return cases[0], "cases" if flow == "paralysis" else f"cases of “{flow}”"
        return ("total_infection", "infections") if "total_infection" in totals else None


def scenarios_record(data: ScenariosData) -> ScenariosRecord:
    """The record that the JSON and a result folder hold."""
    differences: dict[str, dict[str, DifferenceRecord]] = {}
    for (name, outcome), row in data.differences.iterrows():
        quantiles = {str(level): row[f"q{level}"] for level in LEVELS}
        difference = DifferenceRecord(row["mean"], [row["low"], row["high"]], quantiles, int(row["pairs"]))
        differences.setdefault(name, {})[outcome] = difference
    return ScenariosRecord(
        baseline=next(iter(data.ensembles)),
        scenarios={
            name: dataclasses.replace(each.record, diagnostics=each.diagnostics)
            for name, each in data.ensembles.items()
        },
        differences=differences,
        findings=difference_findings(data),
        diagnostics=data.diagnostics,
    )


def _change(data: ScenariosData, name: str, outcome: str) -> tuple[float, tuple[str, str, str]]:
    """The sign of a scenario's difference from the baseline, and the texts of its size and interval.

    Paired stochastic runs soon part ways, so that only the mean of their differences says what a scenario does.
    """
    row, is_stochastic = data.differences.loc[(name, outcome)], data.ensembles[name].is_stochastic
    middle, low, high = row[["mean", "low", "high"] if is_stochastic else ["q0.5", "q0.025", "q0.975"]]
    sign = float(np.sign(middle) or np.sign(low + high))
    counted = data.ensembles[name].summary.loc[outcome, "q0.975"] >= 1  # and not shares of a population
    texts = (
        round_to_interval(-middle, -high, -low, counted) if sign < 0 else round_to_interval(middle, low, high, counted)
    )
    return sign, (texts[0], texts[0], texts[0]) if is_stochastic and sign * (low if sign > 0 else high) > 0 else texts


def difference_findings(data: ScenariosData) -> list[str]:
    """A sentence for each scenario on the cases that it averts or adds."""
    baseline, *others = data.ensembles
    if data.averted_outcome is None:
        return []
    (outcome, noun), sentences = data.averted_outcome, []
    noun += " on average" * data.ensembles[baseline].is_stochastic
    span = data.baseline.labels.end or f"by time {data.ensembles[baseline].bands['time'].max():g}"
    span += ", counted or not" * bool(with_code(data.baseline.diagnostics, "all_cases"))
    for name in others:
        sign, size = _change(data, name, outcome)
        if not math.isnan(sign):
            amount = f"{with_interval(size, noun=noun)} {span}"
            sentences.append(difference_text(name, baseline, sign, amount, alone=len(others) == 1))
            sentences[-1] += " It may also do the opposite." * size[1].startswith("-")
    return sentences


def _delay_warnings(data: ScenariosData) -> list[Diagnostic]:
    flow = data.averted_outcome[0].removeprefix("total_") if data.averted_outcome else None
    totals = {name: each.bands["mean"][each.bands["variable"] == flow] for name, each in data.ensembles.items()}
    (baseline, first), *others = totals.items()
    if len(first) < FEWEST_TIMES:
        return []
    # Where chance acts, a few late cases in all members together are no trend.
    least = 50 / data.baseline.members if data.ensembles[baseline].is_stochastic else 0
    behind = [
        baseline if first.iloc[-1] < own.iloc[-1] else name
        for name, own in others
        if _is_catching_up(first.to_numpy(), own.to_numpy(), least)
    ]
    return [cases_delayed(list(dict.fromkeys(behind)))] if behind else []


def overview_table(data: ScenariosData) -> pd.DataFrame:
    """A row a scenario: what it comes to, and how far that is from the baseline."""
    outcome, noun = data.averted_outcome or (data.main_outcomes[0], data.main_outcomes[0])
    baseline, rows = next(iter(data.ensembles)), {}
    for name, each in data.ensembles.items():
        rows[name] = {noun: with_interval(outcome_texts(each, outcome), ""), "difference": "–"}
        if name != baseline and data.averted_outcome:
            sign, size = _change(data, name, outcome)
            rows[name]["difference"] = with_interval(size, "", "more" if sign > 0 else "fewer" if sign else "")
        if "extinct" in each.record.outcomes:
            rows[name]["gone at the end"] = chance_text(each.record.outcomes["extinct"].mean)
    table = pd.DataFrame.from_dict(rows, orient="index").rename_axis("scenario")
    if not data.averted_outcome:
        return table.drop(columns="difference")
    return table.rename(columns={"difference": "mean difference"}) if data.ensembles[baseline].is_stochastic else table


def _sections(data: ScenariosData) -> list[Section]:
    base = data.baseline
    table = data.differences[data.differences.index.isin(data.main_outcomes, level="outcome")]
    shown = [
        [
            *round_to_interval(row["q0.5"], row["q0.025"], row["q0.975"]),
            with_interval(round_to_interval(*row[["mean", "low", "high"]]), ""),
        ]
        for _, row in table.iterrows()
    ]
    return [
        *difference_findings(data),
        overview_table(data),
        f"{base.title}: {base.members:,} members in each scenario. {describe_solver(base.account)}",
        f"Differences from {next(iter(data.ensembles))!r}, member by member. The quantiles show how far members "
        "differ, and the mean's 95% interval only the simulation's noise:",
        pd.DataFrame(shown, table.index, ["median", "2.5%", "97.5%", "mean"]),
        *_label_sections(data),
        *note_texts(base.diagnostics),
    ]


def _label_sections(data: ScenariosData) -> list[Section]:
    """The differences in the groups that the first table has no room for."""
    names = data.differences.index.get_level_values("outcome")
    rest = data.differences[names.str.contains("@") & ~names.isin(data.main_outcomes)]
    if not data.baseline.labels.strata or rest.empty:
        return []
    table = -rest[["q0.5", "q0.975", "q0.025"]].set_axis(["fall", "2.5%", "97.5%"], axis=1)
    table = table.map(lambda value: float(f"{value:.3g}"))
    return ["By group, the median fall from the baseline:", *sections_by_stratum(table, "fall", True)]


def _document(data: ScenariosData) -> Document:
    return encode_record(scenarios_record(data))


def _tables(data: ScenariosData) -> dict[str, pd.DataFrame]:
    tables, strata = {"differences": data.differences, "summary": data.summary}, data.baseline.labels.strata
    return tables | ({"by_stratum": split_labels(data.differences.reset_index(), "outcome", strata)} if strata else {})


def scenario_curves(data: ScenariosData) -> "Curves | None":
    """Each scenario's bands over time, of the flow that is counted or else of an infected compartment."""
    from jaxpolio.ensembles.plots import Curves

    labels, outcomes = data.baseline.labels, data.baseline.outcomes
    flows = [name for name in labels.variables if f"total_{name}" in outcomes]
    peaked = [name for name in labels.variables if f"peak_{name}" in outcomes]
    variable = next(iter([*flows, *reversed(peaked), *{"I"} & set(labels.variables)]), None)
    if variable is None:
        return None
    bands = {name: each.bands[each.bands["variable"] == variable] for name, each in data.ensembles.items()}
    name = variable if flows else labels.variables[variable]
    return Curves(bands, name, bool(flows), Timeline.of_label(labels.time), labels.unit)


def _figure(data: ScenariosData) -> "Figure":
    from jaxpolio.ensembles.plots import scenarios_figure

    tables = {name: data.differences.xs(name, level="outcome") for name in data.main_outcomes}
    title = f"{data.baseline.title}: differences between paired members"
    return scenarios_figure(scenario_curves(data), tables, f"Difference from “{next(iter(data.ensembles))}”", title)


def _failure(data: ScenariosData) -> str | None:
    failures = (f"{name}: {failure}" for name, each in data.scenarios.items() if (failure := failure_of(each)))
    return next(failures, None)


class Scenarios(Result):
    """`scenarios` has each one's ensemble. `differences` is each less the first, member by member.

    There, `low` and `high` are the 95% interval of the mean, and the quantiles show the spread between members.
    """

    scenarios = Attribute[dict[str, Ensemble]]()
    differences = Attribute[pd.DataFrame]()
    summary = Attribute[pd.DataFrame]()

    _data: ScenariosData
    _presentation = Presentation(_sections, _document, _tables, _figure, failure=_failure)

    def __init__(self, finished: Mapping[str, FinishedEnsemble]) -> None:
        scenarios = {name: Ensemble(each) for name, each in finished.items()}
        differences, unchanged = _paired_differences(finished)
        self._data = data = ScenariosData(scenarios, differences)
        self.diagnostics = [*by_group(scenarios), *map(scenario_without_effect, unchanged), *_delay_warnings(data)]


def difference_text(name: str, baseline: str, sign: float, amount: str, alone: bool) -> str:
    """Word a difference. Of a pair `alone`, the one with fewer cases averts them. Among more, all face the baseline."""
    if sign > 0 and alone:
        return f"Against “{name}”, “{baseline}” averts {amount}."
    return f"Against “{baseline}”, “{name}” {'adds' if sign > 0 else 'averts'} {amount}."


def _is_catching_up(first: np.ndarray, second: np.ndarray, least: float) -> bool:
    """Whether the lower of two running totals at even times speeds up, or closes the gap, in the last tenth."""
    lower, higher = sorted([first, second], key=lambda totals: totals[-1])
    tenth, gap = max(len(lower) // 10, 1), higher[-1] - lower[-1]
    edges = len(lower) - 2 - tenth * np.array([2, 1, 0])  # not the last interval, which may be shorter
    (before, last), (_, others) = np.diff(lower[edges]), np.diff(higher[edges])
    speeds_up = last > 1.2 * before and last > max(least, 1e-9 * gap)
    return bool(gap > 0.01 * higher[-1] and (speeds_up or last - others > max(0.02 * gap, least)))


def _paired_differences(finished: Mapping[str, FinishedEnsemble]) -> tuple[pd.DataFrame, list[str]]:
    """Summarise each scenario less the first, member by member, with a row a scenario and outcome.

    It also returns the scenarios that differ in no outcome of any member, beyond the solver's error.
    """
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
            mean, margin = change.mean(), Z_95 * change.sem()
            rows[name, outcome] = (mean, mean - margin, mean + margin, *change.quantile(list(LEVELS)), len(change))
    index = pd.MultiIndex.from_tuples(list(rows), names=["scenario", "outcome"])
    columns = ["mean", "low", "high", *(f"q{level}" for level in LEVELS), "pairs"]
    return pd.DataFrame(list(rows.values()), index, columns), unchanged
