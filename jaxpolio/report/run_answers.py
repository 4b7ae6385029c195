"""The answers that come from running the model: what happens, what scenarios change, and which values matter."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from jaxpolio.analysis.outcomes import headline_flows
from jaxpolio.core.model import Model
from jaxpolio.core.values import network_of
from jaxpolio.ensembles.result import EnsembleData, outcome_texts
from jaxpolio.ensembles.scenarios_result import ScenariosData, difference_findings, overview_table, scenario_curves
from jaxpolio.forecasting.result import ForecastData
from jaxpolio.global_sensitivity.result import SensitivityData
from jaxpolio.report import plots as figures
from jaxpolio.report.cautions import cautions_of, rounds_of, scenario_limits, what_if_cautions
from jaxpolio.report.contents import Contents
from jaxpolio.report.count_answers import SCENARIOS_QUESTION, interval_limit
from jaxpolio.report.page import Answer, Limit, Part
from jaxpolio.results.display import chance_text, show
from jaxpolio.results.rounding import with_interval
from jaxpolio.sampling.sources import TableSource
from jaxpolio.simulation.result import SimulationData
from jaxpolio.support.errors import listing
from jaxpolio.tables.dates import Timeline

if TYPE_CHECKING:
    from matplotlib.figure import Figure

WORDS = {
    "peak_time_": "the time of the peak of {}",
    "peak_": "the peak of {}",
    "final_": "{} at the end",
    "mean_": "the mean of {}",
    "total_": "the total of {}",
}
NAMES = {"r0": "R0", "total_infection": "the number of infections", "total_paralysis": "the number of cases"}
OF_RUNS = "95% of runs: "
BRACKETS = Limit("The table has the median run, and in brackets the range of 95% of them.")
MINOR = 0.1  # a part in the variance that is not worth a mention


def _outcome_words(outcome: str) -> str:
    prefix = next((each for each in WORDS if outcome.startswith(each)), None)
    return NAMES.get(outcome) or (WORDS[prefix].format(outcome.removeprefix(prefix)) if prefix else outcome)


def _sentence(text: str) -> str:
    return f"{text[0].upper()}{text[1:]}." if text.startswith("the ") else f"{text}."


def _when(timeline: Timeline, time: float) -> str:
    return timeline.when(time if timeline.date(time) else float(f"{time:.3g}"))


def _carriers(model: Model) -> list[str]:
    return [model.compartments[index] for index in network_of(model).invaders] or [model.compartments[0]]


def _limits(contents: Contents, is_stochastic: bool) -> list[Part]:
    """What the intervals of an ensemble allow for."""
    fit, parts = contents.fitted, list[Part]()
    if fit:
        parts.append(interval_limit(fit, {*fit.free} - {*contents.drawn}))
    if isinstance(forecast := contents.forecast, ForecastData) and forecast.total is not None:
        parts.append(Limit("These totals are the model's own from the start, while the forecast adds to the counts."))
    causes = [f"the ranges assumed for {listing(contents.varied, 6)}"] * bool(contents.varied)
    if contents.members and isinstance(contents.members.source, TableSource):
        causes = [f"the {contents.members.size:,} rows of the table"]
    causes += ["chance"] * is_stochastic
    if causes:
        unfitted = "" if fit else " No counts were fitted, so this is no forecast."
        parts.append(Limit(f"Runs differ by {' and by '.join(causes)}.{unfitted}"))
    return parts or [Limit("Every value is taken as known, so there is no interval. No counts were fitted.")]


def totals_findings(ensemble: EnsembleData, end: str, words: str, without: Sequence[str] = ()) -> list[str]:
    """Sentences on the first two totals, with cases before infections."""
    names = [name for name in ensemble.summary.index if name.startswith("total_") and name not in without]
    names.sort(key=lambda name: ("@" in name, name != "total_paralysis"))
    sentences = [
        _sentence(f"{_outcome_words(name)} {end} is {with_interval(outcome_texts(ensemble, name), words)}")
        for name in names[:2]
    ]
    return [*sentences[:1], *(_risk_findings(ensemble, names[0]) if names else ()), *sentences[1:]]


def _risk_findings(ensemble: EnsembleData, outcome: str) -> list[str]:
    """A sentence on the mean, where most introductions die out and the median so says nothing of the risk."""
    mean, median, high = map(float, ensemble.summary.loc[outcome, ["mean", "q0.5", "q0.75"]])
    quarter = f", and {show(high, 2)} or more in a quarter of the runs" if high > mean else ""
    return (
        [f"Some runs are far worse than most: it is {show(mean, 2)} on average{quarter}."] if mean > 2 * median else []
    )


def _peak_findings(ensemble: EnsembleData, name: str, label: str, timeline: Timeline) -> list[str]:
    if not {f"peak_{name}", f"peak_time_{name}"} <= set(ensemble.summary.index):
        return []
    times = ensemble.summary.loc[f"peak_time_{name}", ["q0.5", "q0.025", "q0.975"]]
    if times.isna().any():
        return []
    if times.iloc[0] == 0:
        return [f"In most runs, {label} never rises above its start."]
    median, early, late = (_when(timeline, time) for time in times)
    size = with_interval(outcome_texts(ensemble, f"peak_{name}"), OF_RUNS)
    return [f"The peak of {label} is {size}, at {with_interval((median, early, late), '')}."]


def label_of(contents: Contents, name: str) -> str:
    _, _, meaning = contents.configured.labels[name].partition(": ")
    return f"{name} ({meaning})" if meaning else name


def ensemble_answer(contents: Contents, ensemble: EnsembleData) -> Answer:
    configured, record, bands = contents.configured, ensemble.record, ensemble.bands
    heights = bands[bands["variable"].isin(_carriers(configured.model))].groupby("variable")["mean"].max()
    name, end = str(heights.fillna(0).idxmax()), record.labels.end or ""
    peaks = _peak_findings(ensemble, name, label_of(contents, name), configured.timeline)
    unseen = ", counted or not," * bool(contents.fitted and contents.fitted.record.reporting != 1)
    findings = [*totals_findings(ensemble, end + unseen, OF_RUNS), *peaks]
    if "extinct" in record.outcomes:
        findings.append(
            f"The chance that the infection is gone {end} is {chance_text(record.outcomes['extinct'].mean)}."
        )
    others = [each for each in list(record.outcomes)[:2] if each != "r0" and not findings]
    findings += [
        _sentence(f"{_outcome_words(each)} is {with_interval(outcome_texts(ensemble, each), OF_RUNS)}")
        for each in others
    ]
    cautions = [*what_if_cautions(contents), *cautions_of(ensemble, of_peaks=bool(peaks or others))]
    parts = [*findings, *cautions, *_limits(contents, ensemble.is_stochastic)]
    rows = bands[bands["variable"] == name]
    figure = figures.course_answer(
        rows, configured.timeline, configured.model.unit.capitalize(), configured.labels[name]
    )
    return Answer("What would happen?" if what_if_cautions(contents) else "What happens?", parts, figure)


def simulation_answer(contents: Contents, simulation: SimulationData) -> Answer:
    configured, names = contents.configured, _carriers(contents.configured.model)
    timeline, carriers = configured.timeline, simulation.states[names].sum(axis=1, skipna=False)
    subject = f"the infected ({' + '.join(names)})" if configured.model.infected else names[0]
    end, findings = timeline.until(simulation.time[-1]), []
    if np.isfinite(carriers).all():
        first, last, most = (show(float(each), 3) for each in (*carriers.iloc[[0, -1]], carriers.max()))
        peak = f", rises to about {most} at {_when(timeline, carriers.idxmax())},"
        has_peak = bool(carriers.max() > 1.02 * carriers.iloc[[0, -1]].max())
        findings = [f"The number of {subject} starts at {first}{peak * has_peak} and ends at {last}."]
        totals = simulation.flows.iloc[-1][headline_flows(configured.model)[::-1][:2]]
        findings += [
            _sentence(f"{_outcome_words(f'total_{flow}')} {end} is {show(float(n), 3)}") for flow, n in totals.items()
        ]
    rows = pd.DataFrame({"time": simulation.time, "q0.5": carriers.to_numpy()})
    figure = figures.course_answer(rows, timeline, configured.model.unit.capitalize(), _sentence(subject)[:-1])
    return Answer("What happens?", [*findings, *cautions_of(simulation), *_limits(contents, False)], figure)


def _fitted_counts(contents: Contents, flow: str) -> figures.Counted | None:
    """The fit's counts, if they are of all of this flow."""
    fit = contents.fitted
    if not fit or fit.record.reporting != 1 or [each.terms for each in fit.problem.series] != [(flow,)]:
        return None
    (starts, ends), (counts,) = fit.problem.times, fit.problem.counts
    counted = ~np.isnan(counts)
    return figures.Counted(starts[counted], ends[counted], counts[counted])


def _scenarios_figure(contents: Contents, result: ScenariosData) -> "Figure | None":
    if not (curves := scenario_curves(result)):
        return None
    noun = {"paralysis": "cases", "infection": "infections"}.get(curves.name, curves.name)
    end = max(rows["time"].max() for rows in curves.bands.values())
    campaigns = [[each.time for each in rounds_of(model) if each.time <= end] for model in contents.scenarios.values()]
    return figures.scenarios_answer(curves, noun, _fitted_counts(contents, curves.name), campaigns)


def scenarios_answer(contents: Contents, result: ScenariosData) -> Answer:
    baseline, overview = next(iter(result.ensembles.values())), overview_table(result)
    parts: list[Part] = [
        *(difference_findings(result) or [f"The table has {_outcome_words(result.main_outcomes[0])} in each scenario."])
    ]
    chances = {name: each.record.outcomes.get("extinct") for name, each in result.ensembles.items()}
    if gone := [f"{chance_text(chance.mean)} in “{name}”" for name, chance in chances.items() if chance]:
        parts.append(f"The chance that the infection is gone {baseline.record.labels.end} is {listing(gone, 8)}.")
    parts += [
        *what_if_cautions(contents),
        *cautions_of(result, of_peaks=not result.averted_outcome),
        *scenario_limits(contents),
    ]
    has_ranges = any("(" in cell for cell in overview.iloc[:, 0])
    table: list[Part] = [overview, *[BRACKETS] * has_ranges, *_limits(contents, baseline.is_stochastic)]
    figure, is_wide = _scenarios_figure(contents, result), len(overview.columns) > 2
    return (
        Answer(SCENARIOS_QUESTION, parts, figure, table)
        if is_wide
        else Answer(SCENARIOS_QUESTION, parts + table, figure)
    )


def sensitivity_answer(result: SensitivityData, of_baseline: bool) -> Answer | None:
    """Rank the values by their total Sobol indices. There is no answer if only one varies."""
    totals = result.indices["total"].dropna().clip(upper=1)
    if len(totals) < 2:
        return None
    (first, share), *others = totals.items()
    rest = [f"{name} ({each:.0%})" for name, each in others if each >= MINOR]
    outcome = _outcome_words(result.record.outcome) + " in the first scenario" * of_baseline
    finding = f"{outcome} turns most on {first}, which has a part in {share:.0%} of its variance"
    finding = _sentence(finding) + (f" Next: {listing(rest, 3)}." if rest else "")
    ranges = Limit("That holds for the ranges assumed. Values act together too, so their parts can pass 100% in all.")
    parts: list[Part] = [finding, *cautions_of(result, of_peaks=True), ranges]
    return Answer("Which values matter most?", parts, figures.shares_answer(totals))
