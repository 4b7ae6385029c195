"""What a report has from counts: the fit, whether fresh or saved, and a forecast if the study calls for one."""

import dataclasses
from typing import NamedTuple, cast

from jaxpolio.core.model import Model
from jaxpolio.filtering.branches import CounterfactualError
from jaxpolio.inference.recall import saved_problem
from jaxpolio.inference.space import keys_of
from jaxpolio.options.groups import Setting
from jaxpolio.options.own import Forecasting, Observing
from jaxpolio.options.signatures import FitOptions, ForecastOptions, ReportOptions, Source
from jaxpolio.results.estimates import Fit, Fitted
from jaxpolio.results.forecasts import Forecast, Forecasts
from jaxpolio.results.grouped_fits import Fits
from jaxpolio.results.posterior import Posterior
from jaxpolio.storage.forecast_records import forecast_of_document
from jaxpolio.storage.saved_fits import SavedFit
from jaxpolio.studies.fitted import as_fitted, configure, saved_fit
from jaxpolio.studies.shares import all_shares, with_shares_in_scenarios, without_idle_shares
from jaxpolio.support.errors import InputError
from jaxpolio.verbs.fit import run_fit
from jaxpolio.verbs.forecast import run_forecast


class Evidence(NamedTuple):
    fit: Fitted | Fits[Fit] | Fits[Posterior] | None = None
    forecast: Forecast | Forecasts | None = None
    has_setting: bool = False  # whether the fit has the study's values and campaigns, which else go on top of it
    saved: Model | None = None  # the model of a saved fit, before any of those


def evidence_of(options: ReportOptions) -> Evidence:
    saved = saved_fit(cast(Source, options.model), options)
    evidence = _evidence(options, saved)
    if saved is None or options.file is not None:
        return evidence
    return evidence._replace(saved=as_fitted(cast(Source, options.model), options, saved).model)


def _evidence(options: ReportOptions, saved: SavedFit | None) -> Evidence:
    wants_forecast = bool(options.ahead or options.backtest)
    if options.file is not None:
        if wants_forecast or (options.stochastic and options.wants_posterior):
            return _with_forecast(options)
        fitting = without_idle_shares(cast(Source, options.model), options.narrowed(FitOptions), all_shares(options))
        return Evidence(run_fit(fitting), has_setting=True)
    if saved and wants_forecast:
        return _with_forecast(options)
    if wants_forecast:
        raise InputError("A report's forecast needs counts. Name a case file after the model, or give a saved fit.")
    if options.wants_posterior and not _fitted_with(options, saved):
        raise InputError(
            "A report draws a posterior only from a case file. Name the model and the file, or drop the priors."
        )
    return _from_saved(options, saved) if saved and saved.record.periods else Evidence()


def _fitted_with(options: ReportOptions, fit: SavedFit | None) -> bool:
    """Whether these priors are the fit's own, as when the study that was fitted is given beside it."""
    if fit is None or not fit.record.draws:
        return False
    model, series = configure(cast(Source, options.model), options).model, fit.record.families
    return all(key in fit.record.free for name in options.prior or {} for key in keys_of(model, name, series))


def _from_saved(options: ReportOptions, saved: SavedFit) -> Evidence:
    record, before = saved.record, forecast_of_document(saved.forecast) if saved.forecast else None
    is_changed = bool(options.keywords(Setting).keys() - {"fit"}) or bool(options.scenarios and record.stochastic)
    if (before and is_changed) or (record.stochastic and not before):
        ahead = max(row.horizon for row in before.periods) if before else 0
        return _with_forecast(dataclasses.replace(options, ahead=ahead))
    configured = as_fitted(cast(Source, options.model), options, saved)
    problem = saved_problem(record, configured)
    if not record.draws:
        return Evidence(Fit(record, configured.model, problem))
    posterior = Posterior(record, configured.model, problem)
    return Evidence(posterior, Forecast(before, posterior) if before else None)


def _with_forecast(options: ReportOptions) -> Evidence:
    """A forecast has scenarios only of what is still to come. An ensemble answers the others."""
    wanted = options.narrowed(
        ForecastOptions,
        ahead=options.ahead or Forecasting().ahead,
        likelihood=options.keywords(Observing).get("likelihood", ""),
        hub=None,
        reference_date=None,
    )
    if wanted.scenarios:  # a share that the report's ensemble varies is one number here
        wanted = with_shares_in_scenarios(wanted.model, wanted)
    try:
        # Among groups there is no ensemble, so the forecast shows what it can, and names the rest.
        forecast = run_forecast(wanted, every_scenario=options.by is None)
    except CounterfactualError:
        forecast = run_forecast(dataclasses.replace(wanted, scenarios=None))
    return Evidence(forecast.posterior if isinstance(forecast, Forecast) else None, forecast, has_setting=True)
