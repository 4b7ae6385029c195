"""`forecast`: the next periods' counts, from a case file or a saved fit."""

import contextlib
import dataclasses
import itertools
from collections.abc import Iterable, Iterator, Mapping
from pathlib import Path

import numpy as np
import pandas as pd

from jaxpolio.bayes.backtests import MOST_CUTS, backtest_table, cuts_of
from jaxpolio.bayes.diagnostics import (
    HELD_STILL,
    comparison_left_out,
    counterfactual_left_out,
    forecast_warnings,
    late_campaign_warnings,
    posterior_redrawn,
    scenario_warnings,
    thinning_warnings,
)
from jaxpolio.bayes.predictive import Outlook, check_forecast_size, outlook_from, outlook_of
from jaxpolio.core.model import Model
from jaxpolio.engine.platforms import choose_platform
from jaxpolio.filtering.branches import CounterfactualError, branch_of, ode_branch_of
from jaxpolio.filtering.diagnostics import branch_warnings
from jaxpolio.filtering.futures import Futures, Present, futures_of, silence_of
from jaxpolio.inference.diagnostics import model_changed
from jaxpolio.inference.hindsight import has_drifted
from jaxpolio.inference.posing import FEWEST_CASES, FEWEST_PERIODS, naming_group, posed
from jaxpolio.inference.problems import Problem
from jaxpolio.inference.recall import periods_of, saved_problem
from jaxpolio.inference.refitting import is_unchanged, posed_again
from jaxpolio.options.signatures import ForecastOptions, OneForecastOptions
from jaxpolio.options.unused import Unused
from jaxpolio.results.fit_records import cell_names
from jaxpolio.results.forecast_parts import branch_record, by_level, elimination_records, future_records, period_records
from jaxpolio.results.forecasts import Forecast, Forecasts, scores_of
from jaxpolio.results.grouped_fits import skipped_text
from jaxpolio.results.hub_files import hub_round, hub_table, target_of
from jaxpolio.results.posterior import Posterior
from jaxpolio.storage.exports import check_netcdf
from jaxpolio.storage.forecast_records import BacktestRecord, ForecastRecord, TotalRecord
from jaxpolio.storage.saved_fits import SavedFit
from jaxpolio.studies.dropped_campaigns import dropped_campaign_warnings
from jaxpolio.studies.fitted import saved_fit
from jaxpolio.studies.layers import CAMPAIGN_KEYS
from jaxpolio.support.diagnostics import Diagnostic, warnings_in
from jaxpolio.support.documents import csv_text
from jaxpolio.support.errors import ComputationError, InputError, listing
from jaxpolio.support.files import check_free, write_atomically
from jaxpolio.support.progress import progress
from jaxpolio.verbs.calling import verb
from jaxpolio.verbs.fit import STARTS_UNUSED, posterior_of
from jaxpolio.verbs.overloads import returning


def _unused(options: ForecastOptions, found: Forecast | Forecasts) -> Iterator[Unused]:
    yield STARTS_UNUSED
    yield Unused(["vary"], HELD_STILL, also_in_study=True)
    yield Unused(["table"], "a forecast's members are its posterior's draws. Run `ensemble`.", also_in_study=True)
    saved = saved_fit(options.model, options) if options.device != "auto" else None
    if saved and isinstance(found, Forecast) and found._record.fit.draws == saved.record.draws:
        yield Unused(["device"], "only a posterior is drawn there, and the saved one is used.")


@returning(Forecast, given_only=OneForecastOptions, otherwise=Forecasts)
@verb(ForecastOptions, unused=_unused)
def forecast(options: ForecastOptions) -> Forecast | Forecasts:
    """Forecast the next periods' counts from the posterior, with their noise, on the data's scale and calendar.

    A saved fit may stand as the model. A posterior's own draws are used, unless an option changes the problem. With
    `stochastic`, each draw goes on from its own hidden state. `scenarios` branch from the end of the data.

    Returns:
        A forecast, with the quantiles of its `periods` and of the `total`, its `posterior`, and any `scenarios` and
        `backtest`. A stochastic one adds `extinct`, and the chances of `elimination` by period. With `by`, the
        `forecasts` by group and their `summary`.

    Example:
        >>> cases = {"month": ["2021-01", "2021-02", "2021-03", "2021-04"], "cases": [3, 1, 3, 7]}
        >>> jp.forecast("outbreak", cases, ahead=2).periods["end"].tolist()
        ['2021-05-31', '2021-06-30']
    """
    return run_forecast(options)


def run_forecast(options: ForecastOptions, every_scenario: bool = False) -> Forecast | Forecasts:
    """With `every_scenario`, one that changes the past is a CounterfactualError, as it is if stochastic."""
    _check_output(options)
    if options.device != "auto" and not options.stochastic:
        choose_platform(options.device, "auto")  # also where a saved posterior leaves it nothing to do
    saved = saved_fit(options.model, options)
    problems, skipped = _problems(options, saved)
    options, warnings = _with_possible_scenarios(problems.values(), options, every_scenario)
    warnings += dropped_campaign_warnings(options.model, options)
    if options.backtest:
        problems, too_short = _testable(problems, options.by)
        skipped |= too_short
    hub = hub_round(problems, options) if options.hub else None
    aheads = hub.ahead if hub else dict.fromkeys(problems, options.ahead)
    for name, problem in problems.items():
        check_forecast_size(problem, aheads[name], len(options.scenarios or {}))
    records, posteriors = {}, {}
    with progress(len(problems), "groups") if options.by else contextlib.nullcontext(lambda _: None) as advance:
        for name, problem in problems.items():
            with naming_group(options.by, name):
                posteriors[name] = _posterior(problem, options, saved)
                records[name] = _forecast(problem, posteriors[name], options, aheads[name])
            advance(len(records))
    if hub and options.hub:
        table, changes = hub_table(hub, records)
        write_atomically(Path(options.hub), csv_text(table))
        warnings += hub.diagnostics + changes
    found = {
        name: Forecast(dataclasses.replace(record, diagnostics=record.diagnostics + warnings), posteriors[name])
        for name, record in records.items()
    }
    return found[""] if options.by is None else Forecasts(found, skipped, options.by)


def _check_output(options: ForecastOptions) -> None:
    """Before any work is done."""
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
    check_free(path, options.overwrite)


def _with_possible_scenarios(
    problems: Iterable[Problem], options: ForecastOptions, every_scenario: bool
) -> tuple[ForecastOptions, list[Diagnostic]]:
    """Before any work is done: the options with the scenarios that a forecast can show, and warnings about them.

    A study of the ODE also serves `ensemble`, so its scenarios that change the past are left out, and not refused.
    """
    scenarios, warnings = dict(options.scenarios or {}), []
    for problem, (name, changes) in itertools.product(problems, (options.scenarios or {}).items()):
        try:
            warnings += branch_warnings(problem, name, changes)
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
    """Each group's, up to its last count; and the groups that are left out."""
    if saved:
        found = posed_again(options.model, options.file, options, options, options.by, saved)
    elif options.file is None:
        raise InputError(
            "No case file was given. Name one after the model, as in `jaxpolio forecast outbreak cases.csv`."
        )
    else:
        found = posed(options.model, options.file, options, options, options.by, posterior=True)
    problems = {name: problem for batch in found.batches for name, problem in batch.items()}
    if not problems:
        raise ComputationError(
            f"No group can be forecast, which takes {FEWEST_CASES} cases in all, in {FEWEST_PERIODS} periods or more. "
            f"{' '.join(skipped_text(found.skipped))} --where forecasts one group, however few it has."
        )
    return {name: problems[name].until_last_count() for name in found.groups if name in problems}, found.skipped


def _testable(problems: dict[str, Problem], by: str | None) -> tuple[dict[str, Problem], dict[str, str]]:
    """Before any work is done: those that have a back-test, and why the others have none."""
    errors = {}
    for name, problem in problems.items():
        try:
            cuts_of(problem)
        except InputError as error:
            errors[name] = error
    if errors and (by is None or len(errors) == len(problems)):
        raise next(iter(errors.values()))
    kept = {name: problem for name, problem in problems.items() if name not in errors}
    long = {name for name in errors if problems[name].counts.shape[1] > MOST_CUTS}
    return kept, {name: f"too {'many' if name in long else 'few'} periods for a back-test" for name in errors}


def _posterior(problem: Problem, options: ForecastOptions, saved: SavedFit | None) -> Posterior:
    if not (saved and saved.record.draws and options.file is None):
        return posterior_of(problem, options.by)
    if not is_unchanged(problem, options, saved):
        again = posterior_of(problem, options.by)
        diagnostics = [*again._record.diagnostics, posterior_redrawn(problem.until)]
        return Posterior(dataclasses.replace(again._record, diagnostics=diagnostics), again.model, problem)
    record, size = saved.record, len(problem.data[0].counts)
    if has_drifted(saved_problem(record, problem.configured), record):
        problem.data[0].diagnostics.append(model_changed(refitted=True))
        return posterior_of(problem, options.by)
    until_last_count = [row for name in record.series for row in periods_of(record, name)[:size]]
    # With the campaigns that are still to come, so that whatever goes on from this forecast has them too.
    study = {key: value for key, value in record.study.items() if key not in CAMPAIGN_KEYS}
    study |= {key: value for key, value in problem.configured.study().document().items() if key in CAMPAIGN_KEYS}
    return Posterior(dataclasses.replace(record, periods=until_last_count, study=study), problem.model, problem)


def _present(problem: Problem, posterior: Posterior) -> Present | None:
    """If the posterior is of the stochastic model."""
    if not (chance := posterior._record.stochastic):
        return None
    if list(chance.states) != (cells := cell_names(problem.model)):
        raise InputError(
            f"The fit has states of {listing(chance.states)}, but the model has {listing(cells)}. Fit again."
        )
    return Present(_values(posterior), np.array(list(chance.states.values()), float), chance.dt)


def _values(posterior: Posterior) -> dict[str, np.ndarray]:
    return {name: posterior.draws[name].to_numpy() for name in posterior.free}


def _by_chance(extended: Problem, model: Model, present: Present, ahead: int) -> tuple[Futures, Outlook]:
    futures = futures_of(extended, model, present, ahead)
    return futures, outlook_from(extended, present.values, futures.expected, futures.draws, futures.failed)


def _branch(
    problem: Problem, posterior: Posterior, name: str, changes: Mapping[str, object], ahead: int
) -> tuple[Outlook, Futures | None]:
    """A scenario's outlook, with the futures behind it if the model is stochastic."""
    if not (present := _present(problem, posterior)):
        switched, values = ode_branch_of(problem, name, changes, _values(posterior))
        return outlook_of(switched.continued(ahead), values, ahead), None
    model, drawn = branch_of(problem, name, changes)
    own = present._replace(values={key: each for key, each in present.values.items() if key in drawn})
    futures, outlook = _by_chance(problem.continued(ahead), model, own, ahead)
    return outlook, futures


def _forecast(problem: Problem, posterior: Posterior, options: ForecastOptions, ahead: int) -> ForecastRecord:
    present = _present(problem, posterior)
    extended, elimination = problem.continued(ahead), None
    if present:
        futures, outlook = _by_chance(extended, problem.model, present, ahead)
        elimination = elimination_records(extended, futures, silence_of(extended, present, ahead))
    else:
        outlook = outlook_of(extended, _values(posterior), ahead)
    seen = {name: float(np.nansum(problem.counts[own])) for name, own in problem.summands.items()}
    totals = {name: TotalRecord(so_far, by_level(so_far + outlook.sums[name])) for name, so_far in seen.items()}
    backtest = _backtest(problem, backtest_table(problem, options.ahead)) if options.backtest else None
    branches = {
        name: _branch(problem, posterior, name, each, ahead) for name, each in (options.scenarios or {}).items()
    }
    warnings = forecast_warnings(problem, outlook, backtest) + thinning_warnings(problem, len(posterior.draws), ahead)
    warnings += late_campaign_warnings(extended)
    warnings += scenario_warnings(problem, outlook, {name: each for name, (each, _) in branches.items()})
    return ForecastRecord(
        periods=period_records(extended, outlook),
        all_labels=[row for pair in outlook.together.items() for row in future_records(extended, *pair)] or None,
        total=totals.get(problem.series[0].family),
        totals=totals,
        targets={
            each.name: target_of(each, data.name) for each, data in zip(problem.series, problem.data, strict=True)
        },
        extinct=posterior.extinct,
        elimination=elimination,
        scenarios={name: branch_record(extended, *each) for name, each in branches.items()} or None,
        backtest=backtest,
        fit=posterior._record,
        diagnostics=warnings_in(posterior.diagnostics) + warnings,
    )


def _backtest(problem: Problem, rows: pd.DataFrame) -> BacktestRecord:
    families = rows["series"].map({each.name: each.family for each in problem.series})
    series = {str(name): scores_of(own) for name, own in rows.groupby(families, sort=False)}
    return BacktestRecord(next(iter(series.values())), series, rows.to_dict("records"))
