"""`forecast`: the next periods' counts, from a case file or a saved fit."""

import contextlib
import dataclasses
from collections.abc import Iterator
from pathlib import Path

from jaxpolio.fitting.posterior_result import Posterior
from jaxpolio.fitting.verb import STARTS_UNUSED
from jaxpolio.forecasting.diagnostics import VARY_UNUSED_REASON
from jaxpolio.forecasting.forecast import forecast_record, plan_forecast, posterior_for
from jaxpolio.forecasting.hub_files import write_hub_file
from jaxpolio.forecasting.result import Forecast, Forecasts
from jaxpolio.observation.problem import errors_naming_group
from jaxpolio.options.declaring import Unused
from jaxpolio.options.signatures import ForecastOptions, OneForecastOptions
from jaxpolio.results.base import data_of
from jaxpolio.studies.configuration import saved_fit
from jaxpolio.support.progress import progress
from jaxpolio.verbs.calling import returning, verb


def _unused(options: ForecastOptions, found: Forecast | Forecasts) -> Iterator[Unused]:
    yield STARTS_UNUSED
    yield Unused(["vary"], VARY_UNUSED_REASON, also_in_study=True)
    yield Unused(["table"], "a forecast's members are its posterior's draws. Run `ensemble`.", also_in_study=True)
    saved = saved_fit(options.model, options) if options.device != "auto" else None
    if saved and isinstance(found, Forecast) and data_of(found).record.fit.draws == saved.record.draws:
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
    """The forecast, or one for each group.

    A scenario that changes the past raises CounterfactualError if `every_scenario` is set or the model is stochastic.
    """
    plan = plan_forecast(options, every_scenario)
    options, warnings, records, posteriors = plan.options, plan.diagnostics, {}, {}
    with progress(len(plan.problems), "groups") if options.by else contextlib.nullcontext(lambda _: None) as advance:
        for name, problem in plan.problems.items():
            with errors_naming_group(options.by, name):
                posteriors[name] = Posterior(*posterior_for(problem, options, plan.saved), problem)
                records[name] = forecast_record(problem, data_of(posteriors[name]).record, options, plan.ahead[name])
            advance(len(records))
    if plan.hub and options.hub:
        warnings = warnings + write_hub_file(Path(options.hub), plan.hub, records)
    found = {
        name: Forecast(dataclasses.replace(record, diagnostics=record.diagnostics + warnings), posteriors[name])
        for name, record in records.items()
    }
    return found[""] if options.by is None else Forecasts(found, plan.skipped, options.by)
