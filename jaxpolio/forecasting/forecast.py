"""The steps of a forecast: `plan_forecast`, and then `posterior_for` and `forecast_record` for each group."""

import dataclasses
import itertools
import math
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import NamedTuple

import numpy as np

from jaxpolio.core.model import Model
from jaxpolio.engine.kernel_choice import choose_platform
from jaxpolio.filtering.filters import FilteredState
from jaxpolio.filtering.futures import Futures, Silence, simulate_silence
from jaxpolio.fitting.posterior import cell_names, fit_posterior
from jaxpolio.forecasting.backtests import run_backtest, split_testable
from jaxpolio.forecasting.diagnostics import (
    comparison_left_out,
    counterfactual_left_out,
    forecast_warnings,
    late_campaign_warnings,
    posterior_redrawn,
    scenario_warnings,
    thinning_warnings,
    unmet_scenario_warnings,
)
from jaxpolio.forecasting.hub_files import HubRound, hub_round, target_of
from jaxpolio.forecasting.predictive import LEVELS, Predictive, check_forecast_size, forecast_ode, forecast_stochastic
from jaxpolio.forecasting.scenarios import CounterfactualError, forecast_scenario
from jaxpolio.observation.diagnostics import model_changed
from jaxpolio.observation.problem import FEWEST_CASES, FEWEST_PERIODS, Problem, build_problems, skipped_text
from jaxpolio.observation.saved_fit_checks import has_model_changed
from jaxpolio.observation.saved_problem import is_same_problem, periods_of, rebuild_problems, saved_problem
from jaxpolio.options.signatures import ForecastOptions
from jaxpolio.storage.forecast_records import (
    EliminationRecord,
    ForecastPeriodRecord,
    ForecastRecord,
    ScenarioForecastRecord,
    TotalRecord,
)
from jaxpolio.storage.netcdf import check_netcdf
from jaxpolio.storage.saved_fits import FitRecord, SavedFit
from jaxpolio.studies.configuration import dropped_campaign_warnings, saved_fit
from jaxpolio.studies.layers import CAMPAIGN_KEYS
from jaxpolio.support.diagnostics import Diagnostic, warnings_in
from jaxpolio.support.errors import ComputationError, InputError, listing
from jaxpolio.support.files import check_writable


class ForecastPlan(NamedTuple):
    """What is to be forecast, with all checked that can be before any posterior is drawn."""

    options: ForecastOptions  # with only the scenarios that a forecast can show
    saved: SavedFit | None
    problems: dict[str, Problem]  # by group, each up to its last count
    ahead: dict[str, int]  # periods, by group
    skipped: dict[str, str]  # the groups that are left out, with the reason
    hub: HubRound | None
    diagnostics: list[Diagnostic]


def plan_forecast(options: ForecastOptions, every_scenario: bool) -> ForecastPlan:
    """Read the counts and check the options. With `every_scenario`, one that changes the past is an error."""
    _check_output(options)
    if options.device != "auto" and not options.stochastic:
        choose_platform(options.device, "auto")  # also where a saved posterior leaves it nothing to do
    saved = saved_fit(options.model, options)
    problems, skipped = _problems(options, saved)
    options, warnings = _with_possible_scenarios(problems.values(), options, every_scenario)
    warnings += dropped_campaign_warnings(options.model, options)
    if options.backtest:
        problems, too_short = split_testable(problems, options.by)
        skipped |= too_short
    hub = hub_round(problems, options) if options.hub else None
    ahead = hub.ahead if hub else dict.fromkeys(problems, options.ahead)
    for name, problem in problems.items():
        check_forecast_size(problem, ahead[name], len(options.scenarios or {}))
    return ForecastPlan(options, saved, problems, ahead, skipped, hub, warnings)


def posterior_for(problem: Problem, options: ForecastOptions, saved: SavedFit | None) -> tuple[FitRecord, Model]:
    """The posterior's record and its model: a saved one if that is still this problem's, and else a new one."""
    if not (saved and saved.record.draws and options.file is None):
        return fit_posterior(problem, options.by)
    if not is_same_problem(problem, options, saved):
        record, model = fit_posterior(problem, options.by)
        return dataclasses.replace(record, diagnostics=[*record.diagnostics, posterior_redrawn(problem.until)]), model
    record, size = saved.record, len(problem.data[0].counts)
    if has_model_changed(saved_problem(record, problem.configured), record):
        problem.data[0].diagnostics.append(model_changed(refitted=True))
        return fit_posterior(problem, options.by)
    until_last_count = [row for name in record.series for row in periods_of(record, name)[:size]]
    # With the campaigns that are still to come, so that whatever goes on from this forecast has them too.
    study = {key: value for key, value in record.study.items() if key not in CAMPAIGN_KEYS}
    study |= {key: value for key, value in problem.configured.study().document().items() if key in CAMPAIGN_KEYS}
    return dataclasses.replace(record, periods=until_last_count, study=study), problem.model


def forecast_record(problem: Problem, fit: FitRecord, options: ForecastOptions, ahead: int) -> ForecastRecord:
    """Forecast so many periods from a posterior's record, with the scenarios and the back-test of the options."""
    values = {name: np.array((fit.draws or {})[name]) for name in fit.free}
    state = _filtered_state(problem, fit, values)
    extended, elimination = problem.continued(ahead), None
    if state:
        futures, predictive = forecast_stochastic(extended, problem.model, state, ahead)
        elimination = _elimination_records(extended, futures, simulate_silence(extended, state, ahead))
    else:
        predictive = forecast_ode(extended, values, ahead)
    seen = {name: float(np.nansum(problem.counts[own])) for name, own in problem.summands.items()}
    totals = {name: TotalRecord(so_far, _by_level(so_far + predictive.sums[name])) for name, so_far in seen.items()}
    backtest = run_backtest(problem, options.ahead) if options.backtest else None
    scenarios = {
        name: forecast_scenario(problem, values, state, name, changes, ahead)
        for name, changes in (options.scenarios or {}).items()
    }
    warnings = forecast_warnings(problem, predictive, backtest)
    warnings += thinning_warnings(problem, len(values[fit.free[0]]), ahead) + late_campaign_warnings(extended)
    warnings += scenario_warnings(problem, predictive, {name: each for name, (each, _) in scenarios.items()})
    return ForecastRecord(
        periods=_period_records(extended, predictive),
        all_labels=[row for pair in predictive.together.items() for row in _future_records(extended, *pair)] or None,
        total=totals.get(problem.series[0].family),
        totals=totals,
        targets={
            each.name: target_of(each, data.name) for each, data in zip(problem.series, problem.data, strict=True)
        },
        extinct=fit.extinct,
        elimination=elimination,
        scenarios={name: _scenario_record(extended, *each) for name, each in scenarios.items()} or None,
        backtest=backtest,
        fit=fit,
        diagnostics=warnings_in(fit.diagnostics) + warnings,
    )


def _filtered_state(problem: Problem, fit: FitRecord, values: Mapping[str, np.ndarray]) -> FilteredState | None:
    """None unless the posterior is of the stochastic model."""
    if not (stochastic := fit.stochastic):
        return None
    if list(stochastic.states) != (cells := cell_names(problem.model)):
        raise InputError(
            f"The fit has states of {listing(stochastic.states)}, but the model has {listing(cells)}. Fit again."
        )
    return FilteredState(values, np.array(list(stochastic.states.values()), float), stochastic.dt)


def _check_output(options: ForecastOptions) -> None:
    """Refuse output files that could not be written, before any work is done."""
    if options.out and Path(options.out).suffix.lower() == ".nc":
        check_netcdf()
    if not options.hub:
        if options.reference_date is not None:
            raise InputError(
                f"reference_date is {options.reference_date}, but only a hub file has one. Add --hub FILE.csv, or "
                "leave the date out."
            )
        return
    path = Path(options.hub)
    if path.suffix.lower() != ".csv":
        raise InputError(f"hub is {str(path)!r}. Give a file that ends in .csv.")
    if options.out and Path(options.out).resolve() == path.resolve():
        raise InputError(f"hub and out are both {str(path)!r}. Give each a file of its own.")
    check_writable(path, options.overwrite)


def _with_possible_scenarios(
    problems: Iterable[Problem], options: ForecastOptions, every_scenario: bool
) -> tuple[ForecastOptions, list[Diagnostic]]:
    """Before any work is done: the options with the scenarios that a forecast can show, and warnings about them.

    A study of the ODE also serves `ensemble`, so its scenarios that change the past are left out, and not refused.
    """
    scenarios, warnings = dict(options.scenarios or {}), []
    for problem, (name, changes) in itertools.product(problems, (options.scenarios or {}).items()):
        try:
            warnings += unmet_scenario_warnings(problem, name, changes)
        except CounterfactualError as error:
            if every_scenario or problem.options.stochastic:
                raise
            if scenarios.pop(name, None) is not None:
                warnings.append(counterfactual_left_out(name, str(error)))
    baseline = next(iter(options.scenarios or {}), None)
    if scenarios and (len(scenarios) < 2 or baseline not in scenarios):
        warnings.append(comparison_left_out(list(scenarios), baseline in scenarios))
        scenarios = {}
    return dataclasses.replace(options, scenarios=scenarios or None), list(dict.fromkeys(warnings))


def _problems(options: ForecastOptions, saved: SavedFit | None) -> tuple[dict[str, Problem], dict[str, str]]:
    """Each group's problem, up to its last count; and the groups that are left out."""
    if saved:
        found = rebuild_problems(options.model, options.file, options, options, options.by, saved)
    elif options.file is None:
        raise InputError(
            "No case file was given. Name one after the model, as in `jaxpolio forecast outbreak cases.csv`."
        )
    else:
        found = build_problems(options.model, options.file, options, options, options.by, posterior=True)
    problems = {name: problem for batch in found.batches for name, problem in batch.items()}
    if not problems:
        raise ComputationError(
            f"No group can be forecast, which takes {FEWEST_CASES} cases in all, in {FEWEST_PERIODS} periods or more. "
            f"{' '.join(skipped_text(found.skipped))} --where forecasts one group, however few it has."
        )
    return {name: problems[name].until_last_count() for name in found.groups if name in problems}, found.skipped


def _by_level(quantiles: np.ndarray) -> dict[str, float]:
    return dict(zip(map(str, LEVELS), quantiles.tolist(), strict=True))


def _future_records(extended: Problem, name: str | None, quantiles: np.ndarray) -> list[ForecastPeriodRecord]:
    """From [period ahead, level], for the last periods of the problem."""
    rows = extended.data[0].table()[-len(quantiles) :].itertuples()
    return [
        ForecastPeriodRecord(row.start, row.end, step + 1, _by_level(quantiles[step]), name)
        for step, row in enumerate(rows)
    ]


def _period_records(extended: Problem, predictive: Predictive) -> list[ForecastPeriodRecord]:
    pairs, several = zip(extended.series, predictive.quantiles, strict=True), len(extended.series) > 1
    return [row for each, own in pairs for row in _future_records(extended, each.name if several else None, own)]


def _elimination_records(
    extended: Problem, futures: Futures, silence: Silence | None
) -> list[EliminationRecord] | None:
    if math.isnan(futures.gone[0]):
        return None
    ends, unknown = extended.data[0].table()["end"][-len(futures.gone) :], [math.nan] * len(futures.gone)
    rows = zip(ends, futures.gone, *((silence.gone, silence.chances) if silence else (unknown, unknown)), strict=True)
    return [EliminationRecord(end, horizon, *chances) for horizon, (end, *chances) in enumerate(rows, 1)]


def _scenario_record(
    extended: Problem, predictive: Predictive, futures: Futures | None = None
) -> ScenarioForecastRecord:
    """`futures` are those behind the predictive, if the model is stochastic."""
    return ScenarioForecastRecord(
        periods=_period_records(extended, predictive),
        ahead={name: _by_level(each) for name, each in predictive.sums.items()},
        mean=predictive.means,
        extinct=None if futures is None or math.isnan(futures.gone[0]) else futures.gone,
    )
