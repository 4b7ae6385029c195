"""The answers that come from counts: what they show, what comes next, and whether the infection is gone."""

from collections.abc import Collection, Sequence

import pandas as pd

from jaxpolio.analysis.timing import r0_name
from jaxpolio.core.model import definition_of
from jaxpolio.inference.space import role
from jaxpolio.plots import answers as figures
from jaxpolio.plots.fans import Fan
from jaxpolio.report.contents import Contents
from jaxpolio.report.page import Answer, Doubt, Limit, Part
from jaxpolio.report.weakening import doubts_of, scenario_limits
from jaxpolio.results.differences import difference_text
from jaxpolio.results.display import chance_text, count_text, show, thinned
from jaxpolio.results.elimination import elimination_curves, silence_text
from jaxpolio.results.estimates import Fit, Fitted, grouped_misfit_lead
from jaxpolio.results.forecasts import TO_COME, Forecast, Forecasts, to_come_text
from jaxpolio.results.grouped_fits import Fits, skipped_text
from jaxpolio.results.posterior import Posterior
from jaxpolio.results.rounding import known, with_interval
from jaxpolio.results.scenarios import Scenarios
from jaxpolio.support.diagnostics import with_code
from jaxpolio.support.errors import listing

SHOWN, NEXT, DIFFERENCE = "What do the counts show?", "What comes next?", "What difference do the scenarios make?"
NEXT_BY_SCENARIO = "What comes next in each scenario?"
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


def estimated_names(fit: Fitted) -> list[str]:
    """The noise's own size is of no interest to a reader."""
    return [name for name in fit.free if role(name) != "dispersion"]


def allowance(fit: Fitted, held: Collection[str] = ()) -> Limit:
    names = listing((name for name in estimated_names(fit) if name not in held), 6) or "their noise"
    return Limit(
        f"The intervals allow for what the counts leave open about {names}. "
        "They take the model and its other values as right, so the real uncertainty is greater."
    )


def fit_answer(fit: Fitted, more: list[Part]) -> Answer:
    rows = fit.periods.dropna(subset="observed")
    inside = int(rows["observed"].between(rows["low"], rows["high"]).sum())
    band = "the range that the model foresaw from the counts before" if fit._record.stochastic else "the fit's range"
    agreement = f"{inside} of the {len(rows)} counts lie within {band}, which should hold 95% of them."
    parts: list[Part] = [*_counted(fit), agreement, *doubts_of(fit), *more, allowance(fit)]
    if with_code(fit.diagnostics, "misfit"):  # its range then holds the counts only by being wide
        parts = [*_counted(fit), *doubts_of(fit)]
    figure = figures.fit_answer(fit._panels(), fit._time_label)
    return Answer(SHOWN, parts, figure, [_estimates(fit)] if estimated_names(fit) else [])


def _counted(fit: Fitted) -> list[str]:
    """A sentence for each family of series."""
    problem, sentences = fit._problem, []
    families = pd.Series([each.family for each in problem.series]).repeat(len(problem.data[0].counts)).to_numpy()
    columns = {each.family: (data.name, each.summed) for each, data in zip(problem.series, problem.data, strict=True)}
    for family, rows in fit.periods.groupby(families, sort=False):
        counts, (name, summed) = rows.groupby("end", sort=False)["observed"].sum(min_count=1).dropna(), columns[family]
        span = f"{len(counts)} periods up to {fit._when(counts.index[-1])}"
        total = (
            f"{count_text(counts.sum(), name)} were counted in {span}" if summed else f"“{name}” was counted in {span}"
        )
        highest = f"The highest count, {show(float(counts.max()))}, was in the period to {fit._when(counts.idxmax())}"
        sentences.append(f"{total}. {highest}, and the last was {show(float(counts.iloc[-1]))}.")
    return sentences


def _estimates(fit: Fitted) -> pd.DataFrame:
    model, rows = fit._configured.model, {}
    for name in estimated_names(fit):
        declared = definition_of(model).declared.get(role(name))
        meaning = declared.meaning if declared else MEANINGS.get(role(name), "")
        unit = declared.unit if declared else ""
        if role(name) in model.compartments:
            meaning = f"{meaning or model.unit} at the start"
        rows[name] = {
            "meaning": f"a factor on: {meaning or role(name)}" if name.endswith(".factor") else meaning,
            "estimate (95% interval)": with_interval(fit._known(name), "", "" if name.endswith(".factor") else unit),
            "decided by": DECIDED.get(fit._record.estimates[name].fixed_by or "", ""),
        }
    table = pd.DataFrame.from_dict(rows, orient="index").rename_axis("estimated")
    return table.loc[:, (table != "").any()]


def fits_answer(found: Fits[Fit] | Fits[Posterior]) -> Answer:
    rows = {
        name: {"count": found.summary["cases"][name]}
        | (
            {f"{r0_name(fit.model)} (95% interval)": with_interval(fit._known("r0"), "")}
            if "r0" in fit.estimates.index
            else {}
        )
        | {"cautions": len(doubts_of(fit))}
        for name, fit in found.fits.items()
    }
    table = pd.DataFrame.from_dict(rows, orient="index").rename_axis(found._by)
    parts: list[Part] = [f"{len(found.fits)} of {len(found.summary)} groups were fitted, each on its own."]
    if not found.fits:
        return Answer(SHOWN, [*parts, *skipped_text(found._skipped)])
    parts = [
        *grouped_misfit_lead(found.fits),
        *parts,
        table,
        *doubts_of(found),
        allowance(next(iter(found.fits.values()))),
    ]
    panels = [panel for name, fit in found.fits.items() for panel in fit._panels(name)]
    figure = figures.fit_answer(panels, next(iter(found.fits.values()))._time_label)
    return Answer(SHOWN, parts, figure, skipped_text(found._skipped))


def _backtest_limit(tested: bool) -> list[Part]:
    untested = "It has not been tried on the earlier counts. --backtest shows how it would have done."
    blind = "The forecast knows of no campaign, importation or season beyond those in the model."
    return [Limit(blind if tested else f"{blind} {untested}")]


def forecast_answer(forecast: Forecast, doubts: Sequence[Doubt]) -> Answer:
    fit, periods = forecast.posterior, forecast._together()
    quantiles = periods[["q0.5", "q0.025", "q0.975"]].to_numpy()
    whole = bool((quantiles % 1 == 0).all())
    texts = [with_interval(known(median, low, high, whole), "") for median, low, high in quantiles]
    several = "series" in periods and periods["series"].nunique() > 1
    table = periods.filter(["series"] * several + ["start", "end"]).assign(**{"count (95% interval)": texts})
    findings = forecast._findings() or [f"In the period to {forecast._then}, the forecast count is {texts[-1]}."]
    parts: list[Part] = [*findings, *forecast._backtest_findings(), *doubts, *doubts_of(forecast, of_total=True)]
    parts += [_with_note(part) for part in thinned(table, MOST_ROWS)]
    parts += [allowance(fit), *_backtest_limit(forecast.backtest is not None)]
    fans = [Fan(*each) for each in forecast._fans()]
    figure = figures.forecast_answer(fans, fit._time_label, bool(fit._record.stochastic))
    by_label = [each if isinstance(each, str) else each.drop(columns=["25%", "75%"]) for each in forecast._by_label()]
    return Answer(NEXT, parts, figure, [_with_note(each) for each in by_label])


def _with_note(part: str | pd.DataFrame) -> Part:
    return Limit("Only some of the rows are shown.") if isinstance(part, str) else part


def forecasts_answer(found: Forecasts) -> Answer:
    rows = {}
    for name, each in found.forecasts.items():
        rows[name] = {"until": each._then}
        if each.total is not None:
            rows[name] |= {"counted": show(float(each.total["seen"])), TO_COME: to_come_text(each._record.total)}
        rows[name] |= {} if each.extinct is None else {"gone now": chance_text(each.extinct)}
    table = pd.DataFrame.from_dict(rows, orient="index").rename_axis(found._by)
    first = next(iter(found.forecasts.values()))
    lead = grouped_misfit_lead({name: each.posterior for name, each in found.forecasts.items()})
    parts: list[Part] = [*lead, f"{len(rows)} groups were forecast, each on its own.", table]
    parts += [*found._backtest_findings(), *doubts_of(found, of_total=True), allowance(first.posterior)]
    parts += _backtest_limit(first.backtest is not None)
    fans = [Fan(*fan) for name, each in found.forecasts.items() for fan in each._fans(name)]
    figure = figures.forecast_answer(fans, first.posterior._time_label, bool(first._record.fit.stochastic))
    return Answer(NEXT, parts, figure, skipped_text(found._skipped))


def elimination_answer(forecast: Forecast) -> Answer | None:
    fit, table, curves = forecast.posterior, forecast.elimination, elimination_curves(forecast._record)
    if table is None or curves is None:
        return None
    parts: list[Part] = [*fit._findings(), f"By {forecast._then} it is {chance_text(table['extinct'].iloc[-1])}."]
    if table["extinct_if_no_cases"].notna().all():
        parts.append(silence_text(table, fit._when))
    meaning = Limit(
        "Gone means that nobody in the model carries it. That rests above all on how long people shed the virus, and "
        "on there being no group that the model leaves out."
    )
    figure = figures.elimination_answer(curves, fit._time_label)
    return Answer("Is the infection gone?", [*parts, *doubts_of(forecast), meaning], figure)


def _branches_table(forecast: Forecast, scenarios: pd.DataFrame) -> pd.DataFrame:
    rows = scenarios[["q0.5", "q0.025", "q0.975"]].to_numpy()
    texts = [with_interval(known(median, low, high, counted=True), "") for median, low, high in rows]
    table = pd.DataFrame({TO_COME if "mean" in scenarios else "last count (95% interval)": texts}, scenarios.index)
    if "extinct" in scenarios:
        table[f"gone by {forecast._then}"] = scenarios["extinct"].map(chance_text)
    return table


def grouped_branches_answer(found: Forecasts) -> Answer | None:
    tables = {
        name: _branches_table(each, each.scenarios).rename(columns={f"gone by {each._then}": "gone by then"})
        for name, each in found.forecasts.items()
        if each.scenarios is not None
    }
    if not tables:
        return None
    table = pd.concat(tables, names=[found._by]).reset_index(level=1)
    lead = "Each scenario acts from the end of a group's counts, and leaves the past as it was."
    return Answer(DIFFERENCE, [lead, table, *doubts_of(found)])


def branches_answer(forecast: Forecast, contents: Contents) -> Answer | None:
    """A forecast's scenarios. Beside an ensemble's, which act from time 0, they answer a question of their own."""
    if forecast.scenarios is None:
        return None
    table, parts = _branches_table(forecast, forecast.scenarios), list[Part]()
    record, fit = forecast._record, forecast.posterior
    if "averted" in forecast.scenarios:
        column = record.fit.columns[next(iter(record.totals))]
        baseline, *others = forecast.scenarios.index
        for name in others:
            averted = forecast.scenarios["averted"][name]
            size = count_text(float(f"{abs(averted):.2g}"), column)
            amount = f"{size} on average, by {forecast._then}"
            parts.append(difference_text(name, baseline, -averted, amount, alone=len(others) == 1))
    acting = Limit(f"Each scenario acts from {forecast._now} on, and leaves the past as it was.")
    (panel, *others), futures = fit._panels(), forecast._branches()
    figure = None if others else figures.branches_answer(panel, futures, fit._time_label)
    question = NEXT_BY_SCENARIO if isinstance(contents.runs, Scenarios) else DIFFERENCE
    return Answer(question, [*parts, *doubts_of(forecast), table, *scenario_limits(contents), acting], figure)


def unsettled(fit: Fitted | None) -> list[Doubt]:
    return [Doubt("The fit did not converge, so no number here should be quoted.")] if fit and not fit.converged else []
