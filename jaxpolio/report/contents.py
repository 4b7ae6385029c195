"""Which verbs a report runs, and with which of the study's options: first any fit and forecast, and then the rest."""

import dataclasses
from collections.abc import Collection, Mapping, Sequence
from typing import NamedTuple, TypeAlias, cast

import numpy as np

from jaxpolio.analysis.reproduction import has_r0
from jaxpolio.core.campaigns import Round
from jaxpolio.core.model import Model, definition_of
from jaxpolio.core.values import network_of, system_of
from jaxpolio.engine.model_traits import is_large
from jaxpolio.ensembles.members import Members, members_of
from jaxpolio.ensembles.result import Ensemble, EnsembleData
from jaxpolio.ensembles.scenarios_result import Scenarios, ScenariosData
from jaxpolio.ensembles.verb import run_ensembles
from jaxpolio.fitting.draws import r0_draws
from jaxpolio.fitting.grouped_result import Fits, FitsData
from jaxpolio.fitting.posterior_result import Posterior
from jaxpolio.fitting.result import Fit, Fitted, FittedData
from jaxpolio.fitting.verb import run_fit
from jaxpolio.forecasting.result import Forecast, ForecastData, Forecasts, ForecastsData
from jaxpolio.forecasting.scenarios import CounterfactualError, scenario_model
from jaxpolio.forecasting.verb import run_forecast
from jaxpolio.global_sensitivity.result import Sensitivity, SensitivityData
from jaxpolio.global_sensitivity.verb import run_sensitivity
from jaxpolio.observation.parameters import keys_of
from jaxpolio.observation.saved_problem import saved_problem
from jaxpolio.options.groups import ForecastSettings, ModelSettings, ObservationSettings
from jaxpolio.options.signatures import (
    AnalyzeOptions,
    EnsembleOptions,
    FitOptions,
    ForecastOptions,
    ReportOptions,
    SensitivityOptions,
    SimulateOptions,
    Source,
)
from jaxpolio.report.diagnostics import UNTIL_LEFT_OUT, VARY_ONLY_IN_ENSEMBLE, grouped_report_warnings
from jaxpolio.results.base import Result, ResultData, data_of
from jaxpolio.sampling.sources import TableSource
from jaxpolio.simulation.result import Simulation, SimulationData
from jaxpolio.simulation.verb import run_simulate
from jaxpolio.stability.result import Analysis, AnalysisData
from jaxpolio.stability.verb import run_analyze
from jaxpolio.storage.forecast_records import forecast_of_document
from jaxpolio.storage.saved_fits import SavedFit
from jaxpolio.studies.configuration import ConfiguredModel, apply_setting, configure, configure_as_fitted, saved_fit
from jaxpolio.studies.layers import (
    all_shares,
    scenario_options,
    scenario_share_values,
    with_shares_in_scenarios,
    without_unused_shares,
)
from jaxpolio.support.diagnostics import Diagnostic
from jaxpolio.support.errors import InputError
from jaxpolio.tables.dates import DAYS

BASE_SAMPLES = 4096
R0_SAMPLES, R0_SAMPLES_IF_LARGE = 4096, 128

Runs: TypeAlias = Ensemble | Scenarios | Simulation


class Evidence(NamedTuple):
    """What a report has from counts: a fit, whether fresh or saved, and a forecast if the study calls for one."""

    fit: Fitted | Fits[Fit] | Fits[Posterior] | None = None
    forecast: Forecast | Forecasts | None = None
    has_setting: bool = False  # whether the fit has the study's values and campaigns, which else go on top of it
    saved: Model | None = None  # the model of a saved fit, before any of those


def _evidence_of(options: ReportOptions) -> Evidence:
    saved = saved_fit(cast(Source, options.model), options)
    evidence = _evidence(options, saved)
    if saved is None or options.file is not None:
        return evidence
    return evidence._replace(saved=configure_as_fitted(cast(Source, options.model), options, saved).model)


def _evidence(options: ReportOptions, saved: SavedFit | None) -> Evidence:
    wants_forecast = bool(options.ahead or options.backtest)
    if options.file is not None:
        if wants_forecast or (options.stochastic and options.wants_posterior):
            return _with_forecast(options)
        fitting = without_unused_shares(cast(Source, options.model), options.narrowed(FitOptions), all_shares(options))
        return Evidence(run_fit(fitting), has_setting=True)
    if saved and wants_forecast:
        return _with_forecast(options)
    if wants_forecast:
        raise InputError("A report's forecast needs counts. Name a case file after the model, or give a saved fit.")
    if options.wants_posterior and not _has_same_priors(options, saved):
        raise InputError(
            "A report draws a posterior only from a case file. Name the model and the file, or drop the priors."
        )
    return _from_saved(options, saved) if saved and saved.record.periods else Evidence()


def _has_same_priors(options: ReportOptions, fit: SavedFit | None) -> bool:
    """Whether these priors are the fit's own, as when the study that was fitted is given beside it."""
    if fit is None or not fit.record.draws:
        return False
    model, series = configure(cast(Source, options.model), options).model, fit.record.families
    return all(key in fit.record.free for name in options.prior or {} for key in keys_of(model, name, series))


def _from_saved(options: ReportOptions, saved: SavedFit) -> Evidence:
    record, before = saved.record, forecast_of_document(saved.forecast) if saved.forecast else None
    is_changed = bool(options.keywords(ModelSettings).keys() - {"fit"}) or bool(options.scenarios and record.stochastic)
    if (before and is_changed) or (record.stochastic and not before):
        ahead = max(row.horizon for row in before.periods) if before else 0
        return _with_forecast(dataclasses.replace(options, ahead=ahead))
    configured = configure_as_fitted(cast(Source, options.model), options, saved)
    problem = saved_problem(record, configured)
    if not record.draws:
        return Evidence(Fit(record, configured.model, problem))
    posterior = Posterior(record, configured.model, problem)
    return Evidence(posterior, Forecast(before, posterior) if before else None)


def _with_forecast(options: ReportOptions) -> Evidence:
    """Run a forecast, with the scenarios if they change only what is still to come. An ensemble answers others."""
    wanted = options.narrowed(
        ForecastOptions,
        ahead=options.ahead or ForecastSettings().ahead,
        likelihood=options.keywords(ObservationSettings).get("likelihood", ""),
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


@dataclasses.dataclass(frozen=True)
class Contents:
    """The results that a report shows, with the models and members behind them.

    The properties give the results' records, or None for what the study does not call for. With scenarios, all but
    `runs` is of the first.
    """

    configured: ConfiguredModel  # the fitted one, if there is a fit
    evidence: Evidence
    results: dict[str, Result]  # by the names that users see
    members: Members | None = None
    r0s: np.ndarray | None = None  # of some members, if values vary and their summary lacks R0
    scenarios: Mapping[str, Model] = dataclasses.field(default_factory=dict)  # each one's
    values_differ: bool = False  # between those, beyond their campaigns
    diagnostics: Sequence[Diagnostic] = ()  # warnings of what the study asks for in vain

    def _find(self, *names: str) -> ResultData | None:
        return next((data_of(self.results[name]) for name in names if name in self.results), None)

    @property
    def fit(self) -> FittedData | FitsData | None:
        return cast(FittedData | FitsData | None, self._find("fit"))

    @property
    def forecast(self) -> ForecastData | ForecastsData | None:
        return cast(ForecastData | ForecastsData | None, self._find("forecast"))

    @property
    def analysis(self) -> AnalysisData | None:
        return cast(AnalysisData | None, self._find("analysis"))

    @property
    def runs(self) -> EnsembleData | ScenariosData | SimulationData | None:
        return cast(
            EnsembleData | ScenariosData | SimulationData | None, self._find("ensemble", "scenarios", "simulation")
        )

    @property
    def sensitivity(self) -> SensitivityData | None:
        return cast(SensitivityData | None, self._find("sensitivity"))

    @property
    def fitted(self) -> FittedData | None:
        """The fit, unless there is one for each group."""
        return self.fit if isinstance(self.fit, FittedData) else None

    @property
    def free(self) -> list[str]:
        """The values that were estimated, in any group."""
        if isinstance(self.forecast, ForecastsData):
            return next(iter(self.forecast.groups.values())).fit.free
        fits = list(self.fit.groups.values()) if isinstance(self.fit, FitsData) else [self.fit]
        return next((each.free for each in fits if each), [])

    @property
    def drawn(self) -> list[str]:
        """The estimated values that the runs take from the fit, since nothing else sets them."""
        if self.members is None:
            return self.free
        return [name for name in self.members.source.names if name not in self.varied]

    @property
    def estimated_rounds(self) -> list[Round]:
        return estimated_rounds(self.fitted.model, self.free) if self.fitted else []

    @property
    def varied(self) -> tuple[str, ...]:
        """The values that have a range by assumption, and not by a fit."""
        if self.members is None:
            return ()
        source = self.members.source
        return source.names if isinstance(source, TableSource) else tuple(source.distributions)


def estimated_rounds(model: Model, free: Collection[str]) -> list[Round]:
    """The campaigns of a fit's model whose own share is free."""
    return [each for place, each in enumerate(definition_of(model).campaigns) if f"campaign.{place}" in free]


def _results_by_name(
    evidence: Evidence,
    analysis: Analysis | None = None,
    runs: Runs | None = None,
    sensitivity: Sensitivity | None = None,
) -> dict[str, Result]:
    kinds = {Ensemble: "ensemble", Scenarios: "scenarios", Simulation: "simulation"}
    named: dict[str, Result | None] = {"fit": evidence.fit, "analysis": analysis}
    named |= {kinds[type(runs)]: runs} if runs else {}
    named |= {"sensitivity": sensitivity, "forecast": evidence.forecast}
    return {name: result for name, result in named.items() if result is not None}


def contents_of(options: ReportOptions) -> Contents:
    """Run every verb that the study calls for."""
    options = dataclasses.replace(options, out=None)
    source, evidence = cast(Source, options.model), _evidence_of(options)
    if isinstance(evidence.forecast, Forecasts) or isinstance(evidence.fit, Fits):
        return _grouped_contents(source, options, evidence)
    if evidence.has_setting:
        source, shares = cast(Source, evidence.fit), scenario_share_values(options)
        options = dataclasses.replace(_without_setting(options), set=shares or None)
    if forecast := evidence.forecast:
        # For the ODE, an ensemble adds each scenario's whole course and the interval of its difference.
        unanswered = (
            None if forecast.scenarios is not None and data_of(forecast).record.fit.stochastic else options.scenarios
        )
        if data_of(forecast).record.fit.stochastic and not (
            options.vary or unanswered
        ):  # an ensemble would replay the past
            return _stochastic_contents(configure(source, options), options, evidence, forecast)
        options = dataclasses.replace(options, until=options.until or data_of(forecast).until, scenarios=unanswered)
    has_members = options.vary or options.table is not None or options.stochastic or options.scenarios
    if has_members or saved_fit(source, options):
        return _with_ensemble(source, options, evidence)
    configured = configure(source, options)
    simulating = _options_for(configured, options).narrowed(SimulateOptions)
    if configured.calendar.unit in DAYS and not configured.model.strata:
        # The page reads its peak from the saved times, and an epidemic can pass between two years.
        simulating = configured.with_finer_times(simulating, 1 / DAYS[configured.calendar.unit])
    simulation = run_simulate(simulating)
    return Contents(configured, evidence, _results_by_name(evidence, _analysis(configured, options), simulation))


def _given_options(options: ReportOptions, *names: str) -> list[str]:
    return [name for name in names if getattr(options, name) is not None]


def _grouped_contents(source: Source, options: ReportOptions, evidence: Evidence) -> Contents:
    fit, forecast = evidence.fit, evidence.forecast
    fits = [each.posterior for each in forecast.forecasts.values()] if isinstance(forecast, Forecasts) else []
    first = next(iter(fit.fits.values() if isinstance(fit, Fits) else fits), None)
    has_branches = isinstance(forecast, Forecasts) and any(
        each.scenarios is not None for each in forecast.forecasts.values()
    )
    unmet = _given_options(
        options, "vary", "until", "threshold", "sweep", "period", *["scenarios"] * (not has_branches)
    )
    configured = data_of(first).configured if first else apply_setting(source, ModelSettings())
    return Contents(configured, evidence, _results_by_name(evidence), diagnostics=grouped_report_warnings(unmet))


def _stochastic_contents(
    configured: ConfiguredModel, options: ReportOptions, evidence: Evidence, forecast: Forecast
) -> Contents:
    problem = data_of(forecast).fit.problem.until_last_count()
    scenarios = {name: scenario_model(problem, name, changes)[0] for name, changes in (options.scenarios or {}).items()}
    results = _results_by_name(evidence, _analysis(configured, options))
    return Contents(
        configured, evidence, results, scenarios=scenarios, diagnostics=[UNTIL_LEFT_OUT] * bool(options.until)
    )


def _without_setting(options: ReportOptions) -> ReportOptions:
    """Drop the options that change a model, for a model or a fit that already has those changes."""
    return dataclasses.replace(options, **vars(ModelSettings()))


def _options_for(configured: ConfiguredModel, options: ReportOptions) -> ReportOptions:
    start = configured.calendar.start
    return dataclasses.replace(_without_setting(options), model=configured.model, start=start and start.isoformat())


def _with_ensemble(source: Source, options: ReportOptions, evidence: Evidence) -> Contents:
    whole = options.narrowed(EnsembleOptions, model=source, keep_members=False)
    runs = run_ensembles(whole)
    scenarios = {name: members_of(each) for name, each in scenario_options(whole).items()}
    first = next(iter(scenarios.values()), None) or members_of(whole)
    configured = first.configured
    sensitivity = _sensitivity(_options_for(configured, options)) if options.vary and not options.stochastic else None
    models = {name: each.configured.model for name, each in scenarios.items()}
    baseline = next(iter(runs.scenarios.values())) if isinstance(runs, Scenarios) else runs
    r0s = None if "r0" in baseline.summary.index else _r0s(first)
    differ = any({"set", "scale", "preset"} & set(changes) for changes in (options.scenarios or {}).values())
    results = _results_by_name(evidence, _analysis(configured, options), runs, sensitivity)
    held = [VARY_ONLY_IN_ENSEMBLE] if evidence.forecast and options.vary else []
    return Contents(configured, evidence, results, first, r0s, models, differ, held)


def _r0s(members: Members) -> np.ndarray | None:
    """R0 for a sample of the members, or None if nothing varies or the model has no R0."""
    model, source = members.configured.model, members.source
    if not (source.names and has_r0(model)):
        return None
    size = R0_SAMPLES_IF_LARGE if is_large(system_of(model)) else R0_SAMPLES
    if isinstance(source, TableSource):  # which may be sorted
        sample = source.values[:, np.random.default_rng(0).permutation(members.size)[:size]]
    else:
        sample = source.take(0, min(size, members.size))
    return r0_draws(model, dict(zip(source.names, sample, strict=True)))


def _analysis(configured: ConfiguredModel, options: ReportOptions) -> Analysis | None:
    if not has_r0(configured.model):
        return None
    if options.stochastic:  # its step and tolerance are not meant for the ODE
        options = dataclasses.replace(options, dt=None, tolerance=None)
    return run_analyze(_options_for(configured, options).narrowed(AnalyzeOptions))


def _sensitivity(options: ReportOptions) -> Sensitivity:
    model = cast(Model, options.model)
    infections = [f"total_{name}" for name in network_of(model).infections]
    outcome = options.outcome or next(iter(infections), f"final_{model.compartments[0]}")
    return run_sensitivity(options.narrowed(SensitivityOptions, members=BASE_SAMPLES, outcome=outcome))
