"""Which verbs a report runs, and with which of the study's options."""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import TypeAlias, cast

import numpy as np

from jaxpolio.analysis.reproduction import has_r0
from jaxpolio.bayes.draws import r0_draws
from jaxpolio.core.model import Model
from jaxpolio.core.rounds import Round
from jaxpolio.core.values import network_of, system_of
from jaxpolio.engine.sizing import is_large
from jaxpolio.ensembles.members import Members, members_of
from jaxpolio.filtering.branches import branch_of
from jaxpolio.options.groups import Setting
from jaxpolio.options.signatures import (
    AnalyzeOptions,
    EnsembleOptions,
    ReportOptions,
    SensitivityOptions,
    SimulateOptions,
    Source,
)
from jaxpolio.report.changes import estimated_rounds
from jaxpolio.report.diagnostics import UNTIL_LEFT_OUT, VARY_ONLY_IN_ENSEMBLE, grouped_report_warnings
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
from jaxpolio.studies.shares import set_for_scenarios
from jaxpolio.support.diagnostics import Diagnostic
from jaxpolio.tables.dates import DAYS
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
    scenarios: Mapping[str, Model] = dataclasses.field(default_factory=dict)  # each one's
    values_differ: bool = False  # between those, beyond their campaigns
    diagnostics: Sequence[Diagnostic] = ()  # warnings of what the study asks for in vain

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
        fit, forecast = self.evidence.fit, self.evidence.forecast
        if isinstance(forecast, Forecasts):
            return next(iter(forecast.forecasts.values())).posterior.free
        fits = list(fit.fits.values()) if isinstance(fit, Fits) else [fit]
        return next((each.free for each in fits if each), [])

    @property
    def drawn(self) -> list[str]:
        """Those of them that the runs take from the fit, since nothing else sets them."""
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
        return source.names if isinstance(source, Listed) else tuple(source.distributions)


def contents_of(options: ReportOptions) -> Contents:
    options = dataclasses.replace(options, out=None)
    source, evidence = cast(Source, options.model), evidence_of(options)
    if isinstance(evidence.forecast, Forecasts) or isinstance(evidence.fit, Fits):
        return _of_groups(source, options, evidence)
    if evidence.has_setting:
        source, shares = cast(Source, evidence.fit), set_for_scenarios(options)
        options = dataclasses.replace(_without_setting(options), set=shares or None)
    if forecast := evidence.forecast:
        # For the ODE, an ensemble adds each scenario's whole course and the interval of its difference.
        unanswered = None if forecast.scenarios is not None and forecast._record.fit.stochastic else options.scenarios
        if forecast._record.fit.stochastic and not (options.vary or unanswered):  # an ensemble would replay the past
            return _of_chance(configure(source, options), options, evidence, forecast)
        options = dataclasses.replace(options, until=options.until or forecast._until, scenarios=unanswered)
    has_members = options.vary or options.table is not None or options.stochastic or options.scenarios
    if has_members or saved_fit(source, options):
        return _with_ensemble(source, options, evidence)
    configured = configure(source, options)
    simulating = _settled(configured, options).narrowed(SimulateOptions)
    if configured.calendar.unit in DAYS and not configured.model.strata:
        # The page reads its peak from the saved times, and an epidemic can pass between two years.
        simulating = configured.with_finer_times(simulating, 1 / DAYS[configured.calendar.unit])
    simulation = run_simulate(simulating)
    return Contents(configured, evidence, _analysis(configured, options), simulation)


def _given(options: ReportOptions, *names: str) -> list[str]:
    return [name for name in names if getattr(options, name) is not None]


def _of_groups(source: Source, options: ReportOptions, evidence: Evidence) -> Contents:
    fit, forecast = evidence.fit, evidence.forecast
    fits = [each.posterior for each in forecast.forecasts.values()] if isinstance(forecast, Forecasts) else []
    first = next(iter(fit.fits.values() if isinstance(fit, Fits) else fits), None)
    has_branches = isinstance(forecast, Forecasts) and any(
        each.scenarios is not None for each in forecast.forecasts.values()
    )
    unmet = _given(options, "vary", "until", "threshold", "sweep", "period", *["scenarios"] * (not has_branches))
    configured = first._configured if first else apply_setting(source, Setting())
    return Contents(configured, evidence, diagnostics=grouped_report_warnings(unmet))


def _of_chance(configured: ConfiguredModel, options: ReportOptions, evidence: Evidence, forecast: Forecast) -> Contents:
    problem = forecast.posterior._problem.until_last_count()
    scenarios = {name: branch_of(problem, name, changes)[0] for name, changes in (options.scenarios or {}).items()}
    analysis = _analysis(configured, options)
    return Contents(
        configured, evidence, analysis, scenarios=scenarios, diagnostics=[UNTIL_LEFT_OUT] * bool(options.until)
    )


def _without_setting(options: ReportOptions) -> ReportOptions:
    """For a model or a fit that already has it."""
    return dataclasses.replace(options, **vars(Setting()))


def _settled(configured: ConfiguredModel, options: ReportOptions) -> ReportOptions:
    start = configured.calendar.start
    return dataclasses.replace(_without_setting(options), model=configured.model, start=start and start.isoformat())


def _with_ensemble(source: Source, options: ReportOptions, evidence: Evidence) -> Contents:
    whole = options.narrowed(EnsembleOptions, model=source, keep_members=False)
    runs = run_ensembles(whole)
    scenarios = {name: members_of(each) for name, each in scenario_options(whole).items()}
    first = next(iter(scenarios.values()), None) or members_of(whole)
    configured = first.configured
    sensitivity = _sensitivity(_settled(configured, options)) if options.vary and not options.stochastic else None
    models = {name: each.configured.model for name, each in scenarios.items()}
    baseline = next(iter(runs.scenarios.values())) if isinstance(runs, Scenarios) else runs
    r0s = None if "r0" in baseline.summary.index else _r0s(first)
    differ = any({"set", "scale", "preset"} & set(changes) for changes in (options.scenarios or {}).values())
    analysis = _analysis(configured, options)
    held = [VARY_ONLY_IN_ENSEMBLE] if evidence.forecast and options.vary else []
    return Contents(configured, evidence, analysis, runs, sensitivity, first, r0s, models, differ, held)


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
