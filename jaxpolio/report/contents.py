"""Which verbs a report runs, and with which of the study's options."""

import dataclasses
from typing import TypeAlias, cast

import numpy as np

from jaxpolio.analysis.reproduction import has_r0
from jaxpolio.bayes.draws import r0_draws
from jaxpolio.core.model import Model, definition_of
from jaxpolio.core.values import network_of, system_of
from jaxpolio.engine.sizing import is_large
from jaxpolio.ensembles.members import Members, members_of
from jaxpolio.options.groups import Setting
from jaxpolio.options.signatures import (
    AnalyzeOptions,
    EnsembleOptions,
    ReportOptions,
    SensitivityOptions,
    SimulateOptions,
    Source,
)
from jaxpolio.report.evidence import Evidence, evidence_of
from jaxpolio.results.base import Result
from jaxpolio.results.ensemble_summary import Ensemble
from jaxpolio.results.estimates import Fitted
from jaxpolio.results.forecasts import Forecast, Forecasts
from jaxpolio.results.grouped_fits import Fits
from jaxpolio.results.scenarios import Scenarios
from jaxpolio.results.simulation import Simulation
from jaxpolio.results.stability import Analysis
from jaxpolio.results.variance_shares import Sensitivity
from jaxpolio.sampling.sources import Listed
from jaxpolio.studies.configuring import ConfiguredModel, apply_setting
from jaxpolio.studies.fitted import configure, saved_fit
from jaxpolio.studies.layers import scenario_options
from jaxpolio.verbs.analyze import run_analyze
from jaxpolio.verbs.ensemble import run_ensembles
from jaxpolio.verbs.sensitivity import run_sensitivity
from jaxpolio.verbs.simulate import run_simulate

BASE_SAMPLES = 4096
R0_SAMPLES, R0_SAMPLES_IF_LARGE = 4096, 128

Runs: TypeAlias = Ensemble | Scenarios | Simulation


@dataclasses.dataclass(frozen=True)
class Contents:
    """What the study does not call for is None. With scenarios, all but `runs` is of the first."""

    configured: ConfiguredModel  # the fitted one, if there is a fit
    evidence: Evidence
    analysis: Analysis | None = None
    runs: Runs | None = None
    sensitivity: Sensitivity | None = None
    members: Members | None = None
    r0s: np.ndarray | None = None  # of some members, if values vary and their summary lacks R0
    campaigns: tuple[float, ...] = ()  # their times, in any scenario
    values_differ: bool = False  # between scenarios, beyond their campaigns

    @property
    def results(self) -> dict[str, Result]:
        kinds = {Ensemble: "ensemble", Scenarios: "scenarios", Simulation: "simulation"}
        named: dict[str, Result | None] = {"fit": self.evidence.fit, "analysis": self.analysis}
        named |= {kinds[type(self.runs)]: self.runs} if self.runs else {}
        named |= {"sensitivity": self.sensitivity, "forecast": self.evidence.forecast}
        return {name: result for name, result in named.items() if result is not None}

    @property
    def fitted(self) -> Fitted | None:
        """The fit, unless there is one for each group."""
        return self.evidence.fit if isinstance(self.evidence.fit, Fitted) else None

    @property
    def free(self) -> list[str]:
        """The values that were estimated, in any group."""
        fit, forecast, _ = self.evidence
        if isinstance(forecast, Forecasts):
            return next(iter(forecast.forecasts.values())).posterior.free
        fits = list(fit.fits.values()) if isinstance(fit, Fits) else [fit]
        return next((each.free for each in fits if each), [])

    @property
    def varied(self) -> tuple[str, ...]:
        """The values that have a range by assumption, and not by a fit."""
        if self.members is None:
            return ()
        source = self.members.source
        return source.names if isinstance(source, Listed) else tuple(source.distributions)


def contents_of(options: ReportOptions) -> Contents:
    options = dataclasses.replace(options, out=None)
    source, evidence = cast(Source, options.model), evidence_of(options)
    if isinstance(evidence.forecast, Forecasts):
        return Contents(next(iter(evidence.forecast.forecasts.values())).posterior._configured, evidence)
    if isinstance(evidence.fit, Fits):
        models = [each._configured for each in evidence.fit.fits.values()]
        return Contents(models[0] if models else apply_setting(source, Setting()), evidence)
    if evidence.has_setting:
        source, options = cast(Source, evidence.fit), _without_setting(options)
    forecast = evidence.forecast
    if isinstance(forecast, Forecast):
        unanswered = options.vary or (options.scenarios and forecast.scenarios is None)
        if forecast._record.fit.stochastic and not unanswered:  # an ensemble would only replay the past
            configured = configure(source, options)
            return Contents(configured, evidence, _analysis(configured, options))
        options = dataclasses.replace(options, until=options.until or forecast._until)
        options = dataclasses.replace(options, scenarios=options.scenarios if forecast.scenarios is None else None)
    if (
        options.vary
        or options.table is not None
        or options.stochastic
        or options.scenarios
        or saved_fit(source, options)
    ):
        return _with_ensemble(source, options, evidence)
    configured = configure(source, options)
    simulation = run_simulate(_settled(configured, options).narrowed(SimulateOptions))
    return Contents(configured, evidence, _analysis(configured, options), simulation)


def _without_setting(options: ReportOptions) -> ReportOptions:
    """For a model or a fit that already has it."""
    return dataclasses.replace(options, **vars(Setting()))


def _settled(configured: ConfiguredModel, options: ReportOptions) -> ReportOptions:
    start = configured.calendar.start
    return dataclasses.replace(_without_setting(options), model=configured.model, start=start and start.isoformat())


def _with_ensemble(source: Source, options: ReportOptions, evidence: Evidence) -> Contents:
    whole = options.narrowed(EnsembleOptions, model=source, keep_members=False)
    runs = run_ensembles(whole)
    first, *others = map(members_of, scenario_options(whole).values() if whole.scenarios else [whole])
    configured = first.configured
    sensitivity = _sensitivity(_settled(configured, options)) if options.vary and not options.stochastic else None
    times = {time for each in (first, *others) for time in definition_of(each.configured.model).campaign_times}
    baseline = next(iter(runs.scenarios.values())) if isinstance(runs, Scenarios) else runs
    r0s = None if "r0" in baseline.summary.index else _r0s(first)
    differ = any({"set", "scale", "preset"} & set(changes) for changes in (options.scenarios or {}).values())
    analysis = _analysis(configured, options)
    return Contents(configured, evidence, analysis, runs, sensitivity, first, r0s, tuple(sorted(times)), differ)


def _r0s(members: Members) -> np.ndarray | None:
    model, source = members.configured.model, members.source
    if not (source.names and has_r0(model)):
        return None
    size = R0_SAMPLES_IF_LARGE if is_large(system_of(model)) else R0_SAMPLES
    if isinstance(source, Listed):  # which may be sorted
        sample = source.values[:, np.random.default_rng(0).permutation(members.size)[:size]]
    else:
        sample = source.take(0, min(size, members.size))
    return r0_draws(model, dict(zip(source.names, sample, strict=True)))


def _analysis(configured: ConfiguredModel, options: ReportOptions) -> Analysis | None:
    if not has_r0(configured.model):
        return None
    if options.stochastic:  # its step and tolerance are not meant for the ODE
        options = dataclasses.replace(options, dt=None, tolerance=None)
    return run_analyze(_settled(configured, options).narrowed(AnalyzeOptions))


def _sensitivity(options: ReportOptions) -> Sensitivity:
    model = cast(Model, options.model)
    infections = [f"total_{name}" for name in network_of(model).infections]
    outcome = options.outcome or next(iter(infections), f"final_{model.compartments[0]}")
    return run_sensitivity(options.narrowed(SensitivityOptions, members=BASE_SAMPLES, outcome=outcome))
