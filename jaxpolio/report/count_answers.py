"""The answers that come from counts: what they show, what comes next, and whether the infection is gone."""

from collections.abc import Collection, Sequence

import pandas as pd

from jaxpolio.analysis.timing import r0_name
from jaxpolio.core.model import definition_of
from jaxpolio.ensembles.scenarios_result import ScenariosData, difference_text
from jaxpolio.fitting.grouped_result import FitsData
from jaxpolio.fitting.posterior_result import extinction_findings
from jaxpolio.fitting.result import FittedData, estimate_texts, fit_panels, grouped_misfit_lead
from jaxpolio.forecasting.plots import Fan
from jaxpolio.forecasting.result import (
    TO_COME,
    ForecastData,
    ForecastsData,
    backtest_findings,
    combined_periods,
    elimination_curves,
    fan_tables,
    label_sections,
    pooled_backtest_findings,
    scenario_periods,
    silence_text,
    to_come_text,
    total_findings,
)
from jaxpolio.observation.parameters import role
from jaxpolio.observation.problem import skipped_text
from jaxpolio.report import plots as figures
from jaxpolio.report.cautions import cautions_of, scenario_limits
from jaxpolio.report.contents import Contents
from jaxpolio.report.page import Answer, Caution, Limit, Part
from jaxpolio.results.display import chance_text, count_text, show, thin_rows
from jaxpolio.results.rounding import round_to_interval, with_interval
from jaxpolio.support.diagnostics import with_code
from jaxpolio.support.errors import listing

COUNTS_QUESTION = "What do the counts show?"
FORECAST_QUESTION = "What comes next?"
SCENARIOS_QUESTION = "What difference do the scenarios make?"
SCENARIO_FORECASTS_QUESTION = "What comes next in each scenario?"
MOST_ROWS = 7  # of periods ahead
MEANINGS = {"reporting": "share that is counted", "campaign": "share immunised by a campaign"}
DECIDED = {
    "data": "the counts",
    "prior": "its prior",
    "priors": "the priors, since the counts fix only a combination",
    "prior above": "the counts, but the upper end by its prior",
    "prior below": "the counts, but the lower end by its prior",
    "conflict": "its prior, against the counts",
}


def _estimated_names(fit: FittedData) -> list[str]:
    """The free values without the dispersion, which is of no interest to a reader."""
    return [name for name in fit.free if role(name) != "dispersion"]


def interval_limit(fit: FittedData, held: Collection[str] = ()) -> Limit:
    """Say which uncertainty a fit's intervals allow for. Values that are `held` are left out."""
    names = listing((name for name in _estimated_names(fit) if name not in held), 6) or "their noise"
    return Limit(
        f"The intervals allow for what the counts leave open about {names}. "
        "They take the model and its other values as right, so the real uncertainty is greater."
    )


def fit_answer(fit: FittedData, more: list[Part]) -> Answer:
    rows = fit.periods.dropna(subset="observed")
    inside = int(rows["observed"].between(rows["low"], rows["high"]).sum())
    band = "the range that the model foresaw from the counts before" if fit.record.stochastic else "the fit's range"
    agreement = f"{inside} of the {len(rows)} counts lie within {band}, which should hold 95% of them."
    parts: list[Part] = [*_count_findings(fit), agreement, *cautions_of(fit), *more, interval_limit(fit)]
    if with_code(fit.diagnostics, "misfit"):  # its range then holds the counts only by being wide
        parts = [*_count_findings(fit), *cautions_of(fit)]
    figure = figures.fit_answer(fit_panels(fit), fit.time_label)
    return Answer(COUNTS_QUESTION, parts, figure, [_estimates_table(fit)] if _estimated_names(fit) else [])


def _count_findings(fit: FittedData) -> list[str]:
    """A sentence for each family of series, on its total, its highest count and its last."""
    problem, sentences = fit.problem, []
    families = pd.Series([each.family for each in problem.series]).repeat(len(problem.data[0].counts)).to_numpy()
    columns = {each.family: (data.name, each.summed) for each, data in zip(problem.series, problem.data, strict=True)}
    for family, rows in fit.periods.groupby(families, sort=False):
        counts, (name, summed) = rows.groupby("end", sort=False)["observed"].sum(min_count=1).dropna(), columns[family]
        span = f"{len(counts)} periods up to {fit.problem.when(counts.index[-1])}"
        total = (
            f"{count_text(counts.sum(), name)} were counted in {span}" if summed else f"“{name}” was counted in {span}"
        )
        highest = (
            f"The highest count, {show(float(counts.max()))}, was in the period to {fit.problem.when(counts.idxmax())}"
        )
        sentences.append(f"{total}. {highest}, and the last was {show(float(counts.iloc[-1]))}.")
    return sentences


def _estimates_table(fit: FittedData) -> pd.DataFrame:
    model, rows = fit.configured.model, {}
    for name in _estimated_names(fit):
        declared = definition_of(model).declared.get(role(name))
        meaning = declared.meaning if declared else MEANINGS.get(role(name), "")
        unit = declared.unit if declared else ""
        if role(name) in model.compartments:
            meaning = f"{meaning or model.unit} at the start"
        rows[name] = {
            "meaning": f"a factor on: {meaning or role(name)}" if name.endswith(".factor") else meaning,
            "estimate (95% interval)": with_interval(
                estimate_texts(fit, name), "", "" if name.endswith(".factor") else unit
            ),
            "decided by": DECIDED.get(fit.record.estimates[name].fixed_by or "", ""),
        }
    table = pd.DataFrame.from_dict(rows, orient="index").rename_axis("estimated")
    return table.loc[:, (table != "").any()]


def fits_answer(found: FitsData) -> Answer:
    rows = {
        name: {"count": found.summary["cases"][name]}
        | (
            {f"{r0_name(fit.model)} (95% interval)": with_interval(estimate_texts(fit, "r0"), "")}
            if "r0" in fit.estimates.index
            else {}
        )
        | {"cautions": len(cautions_of(fit))}
        for name, fit in found.groups.items()
    }
    table = pd.DataFrame.from_dict(rows, orient="index").rename_axis(found.by)
    parts: list[Part] = [f"{len(found.groups)} of {len(found.summary)} groups were fitted, each on its own."]
    if not found.groups:
        return Answer(COUNTS_QUESTION, [*parts, *skipped_text(found.skipped)])
    parts = [
        *grouped_misfit_lead(found.groups),
        *parts,
        table,
        *cautions_of(found),
        interval_limit(next(iter(found.groups.values()))),
    ]
    panels = [panel for name, fit in found.groups.items() for panel in fit_panels(fit, name)]
    figure = figures.fit_answer(panels, next(iter(found.groups.values())).time_label)
    return Answer(COUNTS_QUESTION, parts, figure, skipped_text(found.skipped))


def _backtest_limit(tested: bool) -> list[Part]:
    untested = "It has not been tried on the earlier counts. --backtest shows how it would have done."
    blind = "The forecast knows of no campaign, importation or season beyond those in the model."
    return [Limit(blind if tested else f"{blind} {untested}")]


def forecast_answer(forecast: ForecastData, cautions: Sequence[Caution]) -> Answer:
    fit, periods = forecast.fit, combined_periods(forecast)
    quantiles = periods[["q0.5", "q0.025", "q0.975"]].to_numpy()
    whole = bool((quantiles % 1 == 0).all())
    texts = [with_interval(round_to_interval(median, low, high, whole), "") for median, low, high in quantiles]
    several = "series" in periods and periods["series"].nunique() > 1
    table = periods.filter(["series"] * several + ["start", "end"]).assign(**{"count (95% interval)": texts})
    findings = total_findings(forecast) or [f"In the period to {forecast.end_text}, the forecast count is {texts[-1]}."]
    parts: list[Part] = [*findings, *backtest_findings(forecast), *cautions, *cautions_of(forecast, of_total=True)]
    parts += [_with_note(part) for part in thin_rows(table, MOST_ROWS)]
    parts += [interval_limit(fit), *_backtest_limit(forecast.backtest is not None)]
    fans = [Fan(*each) for each in fan_tables(forecast)]
    figure = figures.forecast_answer(fans, fit.time_label, bool(fit.record.stochastic))
    by_label = [
        each if isinstance(each, str) else each.drop(columns=["25%", "75%"]) for each in label_sections(forecast)
    ]
    return Answer(FORECAST_QUESTION, parts, figure, [_with_note(each) for each in by_label])


def _with_note(part: str | pd.DataFrame) -> Part:
    return Limit("Only some of the rows are shown.") if isinstance(part, str) else part


def forecasts_answer(found: ForecastsData) -> Answer:
    rows = {}
    for name, each in found.groups.items():
        rows[name] = {"until": each.end_text}
        if each.total is not None:
            rows[name] |= {"counted": show(float(each.total["seen"])), TO_COME: to_come_text(each.record.total)}
        rows[name] |= {} if each.extinct is None else {"gone now": chance_text(each.extinct)}
    table = pd.DataFrame.from_dict(rows, orient="index").rename_axis(found.by)
    first = next(iter(found.groups.values()))
    lead = grouped_misfit_lead({name: each.fit for name, each in found.groups.items()})
    parts: list[Part] = [*lead, f"{len(rows)} groups were forecast, each on its own.", table]
    parts += [*pooled_backtest_findings(found), *cautions_of(found, of_total=True), interval_limit(first.fit)]
    parts += _backtest_limit(first.backtest is not None)
    fans = [Fan(*fan) for name, each in found.groups.items() for fan in fan_tables(each, name)]
    figure = figures.forecast_answer(fans, first.fit.time_label, bool(first.record.fit.stochastic))
    return Answer(FORECAST_QUESTION, parts, figure, skipped_text(found.skipped))


def elimination_answer(forecast: ForecastData) -> Answer | None:
    fit, table, curves = forecast.fit, forecast.elimination, elimination_curves(forecast.record)
    if table is None or curves is None:
        return None
    parts: list[Part] = [
        *extinction_findings(fit),
        f"By {forecast.end_text} it is {chance_text(table['extinct'].iloc[-1])}.",
    ]
    if table["extinct_if_no_cases"].notna().all():
        parts.append(silence_text(table, fit.problem.when))
    meaning = Limit(
        "Gone means that nobody in the model carries it. That rests above all on how long people shed the virus, and "
        "on there being no group that the model leaves out."
    )
    figure = figures.elimination_answer(curves, fit.time_label)
    return Answer("Is the infection gone?", [*parts, *cautions_of(forecast), meaning], figure)


def _scenarios_table(forecast: ForecastData, scenarios: pd.DataFrame) -> pd.DataFrame:
    rows = scenarios[["q0.5", "q0.025", "q0.975"]].to_numpy()
    texts = [with_interval(round_to_interval(median, low, high, counted=True), "") for median, low, high in rows]
    table = pd.DataFrame({TO_COME if "mean" in scenarios else "last count (95% interval)": texts}, scenarios.index)
    if "extinct" in scenarios:
        table[f"gone by {forecast.end_text}"] = scenarios["extinct"].map(chance_text)
    return table


def grouped_scenarios_answer(found: ForecastsData) -> Answer | None:
    tables = {
        name: _scenarios_table(each, each.scenarios).rename(columns={f"gone by {each.end_text}": "gone by then"})
        for name, each in found.groups.items()
        if each.scenarios is not None
    }
    if not tables:
        return None
    table = pd.concat(tables, names=[found.by]).reset_index(level=1)
    lead = "Each scenario acts from the end of a group's counts, and leaves the past as it was."
    return Answer(SCENARIOS_QUESTION, [lead, table, *cautions_of(found)])


def forecast_scenarios_answer(forecast: ForecastData, contents: Contents) -> Answer | None:
    """Compare a forecast's scenarios. Beside an ensemble's, which act from time 0, they get another question."""
    if forecast.scenarios is None:
        return None
    table, parts = _scenarios_table(forecast, forecast.scenarios), list[Part]()
    record, fit = forecast.record, forecast.fit
    if "averted" in forecast.scenarios:
        column = record.fit.columns[next(iter(record.totals))]
        baseline, *others = forecast.scenarios.index
        for name in others:
            averted = forecast.scenarios["averted"][name]
            size = count_text(float(f"{abs(averted):.2g}"), column)
            amount = f"{size} on average, by {forecast.end_text}"
            parts.append(difference_text(name, baseline, -averted, amount, alone=len(others) == 1))
    acting = Limit(f"Each scenario acts from {forecast.origin_text} on, and leaves the past as it was.")
    (panel, *others), futures = fit_panels(fit), scenario_periods(forecast)
    figure = None if others else figures.branches_answer(panel, futures, fit.time_label)
    question = SCENARIO_FORECASTS_QUESTION if isinstance(contents.runs, ScenariosData) else SCENARIOS_QUESTION
    return Answer(question, [*parts, *cautions_of(forecast), table, *scenario_limits(contents), acting], figure)


def convergence_cautions(fit: FittedData | None) -> list[Caution]:
    return (
        [Caution("The fit did not converge, so no number here should be quoted.")] if fit and not fit.converged else []
    )
