"""Which verbs a report runs, and with which of the study's options."""

import dataclasses
from typing import NamedTuple, cast

from jaxpolio.analysis.reproduction import has_r0
from jaxpolio.core.model import Model
from jaxpolio.core.values import network_of
from jaxpolio.inference.space import keys_of
from jaxpolio.options.groups import Setting
from jaxpolio.options.signatures import (
    AnalyzeOptions,
    EnsembleOptions,
    FitOptions,
    ReportOptions,
    SensitivityOptions,
    SimulateOptions,
    Source,
)
from jaxpolio.report import findings
from jaxpolio.results.base import Result
from jaxpolio.results.grouped_fits import Fits
from jaxpolio.results.scenarios import Scenarios
from jaxpolio.storage.saved_fits import SavedFit
from jaxpolio.studies.configuring import apply_setting
from jaxpolio.studies.fitted import configure, saved_fit
from jaxpolio.support.errors import InputError
from jaxpolio.verbs.analyze import run_analyze
from jaxpolio.verbs.ensemble import run_ensembles
from jaxpolio.verbs.fit import run_fit
from jaxpolio.verbs.sensitivity import run_sensitivity
from jaxpolio.verbs.simulate import run_simulate

BASE_SAMPLES = 4096
PAGE_ORDER = ("fit", "scenarios", "analysis", "ensemble", "simulation", "sensitivity")


class Topic(NamedTuple):
    name: str  # its key in the report's results
    heading: str
    result: Result
    findings: list[str]


def topics_of(options: ReportOptions) -> tuple[list[Topic], Model]:
    """Each one that the study has, and the model that they describe: the fitted one, if there is a fit."""
    options = dataclasses.replace(options, out=None)
    source = cast(Source, options.model)
    if options.file is None:
        if options.wants_posterior and not _fitted_with(options, saved_fit(source, options)):
            raise InputError(
                "A report draws a posterior only from a case file. Name the model and the file, or drop the priors."
            )
        return _model_topics(source, options)
    fit = run_fit(options.narrowed(FitOptions))
    topic = Topic("fit", "The fit", fit, findings.of_fit(fit))
    if isinstance(fit, Fits):
        models = [each._configured.model for each in fit.fits.values()]
        return [topic], models[0] if models else apply_setting(source, Setting()).model
    others, model = _model_topics(fit, _without_setting(options))
    return [topic, *others], model


def _fitted_with(options: ReportOptions, fit: SavedFit | None) -> bool:
    """Whether these priors are the fit's own, as when the study that was fitted is given beside it."""
    if fit is None or not fit.record.draws:
        return False
    model, series = configure(cast(Source, options.model), options).model, fit.record.families
    return all(key in fit.record.free for name in options.prior or {} for key in keys_of(model, name, series))


def _without_setting(options: ReportOptions) -> ReportOptions:
    """For a model or a fit that already has it."""
    return dataclasses.replace(options, **vars(Setting()))


def _model_topics(source: Source, options: ReportOptions) -> tuple[list[Topic], Model]:
    configured = configure(source, options)
    model, start = configured.model, configured.calendar.start
    settled = dataclasses.replace(_without_setting(options), model=model, start=start and start.isoformat())
    topics = [_analysis(settled)] if has_r0(model) else []
    has_members = options.vary or options.table is not None or options.stochastic or options.scenarios
    if has_members or saved_fit(source, options):
        topics.append(_ensemble(options.narrowed(EnsembleOptions, model=source, keep_members=False)))
    else:
        simulation = run_simulate(settled.narrowed(SimulateOptions))
        topics.append(Topic("simulation", "The trajectory", simulation, findings.of_simulation(simulation)))
    if options.vary and not options.stochastic:
        topics.append(_sensitivity(settled, model))
    return topics, model


def _analysis(options: ReportOptions) -> Topic:
    if options.stochastic:  # its step and tolerance are not meant for the ODE
        options = dataclasses.replace(options, dt=None, tolerance=None)
    analysis = run_analyze(options.narrowed(AnalyzeOptions))
    return Topic("analysis", "R0, its sensitivities, and stability", analysis, findings.of_analysis(analysis))


def _ensemble(options: EnsembleOptions) -> Topic:
    result = run_ensembles(options)
    if isinstance(result, Scenarios):
        return Topic("scenarios", "Scenarios", result, findings.of_scenarios(result))
    return Topic("ensemble", "The range of outcomes", result, findings.of_ensemble(result))


def _sensitivity(options: ReportOptions, model: Model) -> Topic:
    infections = [f"total_{link.name}" for link in network_of(model).links if link.infection]
    outcome = options.outcome or next(iter(infections), f"final_{model.compartments[0]}")
    result = run_sensitivity(options.narrowed(SensitivityOptions, members=BASE_SAMPLES, outcome=outcome))
    return Topic("sensitivity", "Sensitivity over the whole ranges", result, findings.of_sensitivity(result))
