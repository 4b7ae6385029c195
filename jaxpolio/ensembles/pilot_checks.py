"""Checks of a prepared ensemble on its pilot, before it runs, and the diagnostics that they give."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jaxpolio.analysis.diagnostics import time_warnings, timing_notes
from jaxpolio.analysis.model_checks import concentration_warnings, failed_run_warnings, likely_mistakes
from jaxpolio.analysis.outcomes import default_outcomes
from jaxpolio.core.model import Model, definition_of
from jaxpolio.core.values import float32_loss, network_of, values_of
from jaxpolio.engine.checks import check_against_diffrax, derivative_gap, float32_gap
from jaxpolio.engine.diagnostics import (
    check_warnings,
    derivative_warnings,
    error_warnings,
    float32_warnings,
    trough_warnings,
)
from jaxpolio.engine.error_control import Check
from jaxpolio.engine.kernel import EXTINCTION, STATUS
from jaxpolio.engine.model_traits import is_large, trim_pilot
from jaxpolio.engine.stochastic_setup import rounding_notes, share_warnings
from jaxpolio.engine.troughs import has_trough, lost_members
from jaxpolio.ensembles.diagnostics import (
    EXTINCTION_TIME_CONDITIONAL,
    R0_NOT_DEFAULT,
    fit_warnings,
    float32_range_warning,
    reservoir_note,
)
from jaxpolio.ensembles.members import Members
from jaxpolio.ensembles.preparation import PreparedEnsemble
from jaxpolio.ensembles.tables import outcome_rows
from jaxpolio.models.loading import BUILT_IN
from jaxpolio.observation.diagnostics import STOCHASTIC_RUN_IGNORES_COUNTS
from jaxpolio.observation.saved_fit_checks import saved_fit_warnings
from jaxpolio.options.signatures import EnsembleOptions
from jaxpolio.sampling.diagnostics import factor_warnings
from jaxpolio.sampling.sources import SampledSource, TableSource
from jaxpolio.studies.configuration import configure_as_fitted, dropped_campaign_warnings, late_campaign_warnings
from jaxpolio.support.diagnostics import Diagnostic
from jaxpolio.support.progress import Stopwatch

CHECKED_FOR_TROUGHS, TROUGH_BATCH = 16_384, 512
CHECKED_IN_CELLS = 64


class PilotChecks(NamedTuple):
    """The findings of `check_pilot`. A check that does not apply gives None."""

    underflowed: np.ndarray  # for each member that was looked at, whether underflow took its infection
    derivative_gap: float | None
    float32_loss: str | None  # names a value that float32 cannot hold
    float32_gap: float | None
    check: Check | None
    fit_agreement: list[Diagnostic]  # warnings, where members that start from a fit no longer agree with its counts


def check_pilot(options: EnsembleOptions, prepared: PreparedEnsemble, stopwatch: Stopwatch) -> PilotChecks:
    """Check the pilot for underflow, inaccurate derivatives and float32's rounding, and against diffrax and a fit."""
    solver, model = prepared.solver, prepared.members.configured.model
    sample = trim_pilot(solver.spec.system, prepared.members.source.pilot())
    lost = _underflowed_members(prepared)
    moved = derivative_gap(solver, sample) if solver.spec.differentiated else None
    single = options.precision == "float32"
    with stopwatch.compiling():  # nearly all of these checks' time goes to compiling what they compare with
        loss = _float32_loss(model, solver.spec.varied, sample) if single else None
        gap = float32_gap(solver, sample) if single and not loss else None
        check = check_against_diffrax(solver, model, sample) if options.check else None
        fit_agreement = _fit_agreement_warnings(options, prepared.members) + dropped_campaign_warnings(
            options.model, options
        )
    return PilotChecks(lost, moved, loss, gap, check, fit_agreement)


def pilot_diagnostics(prepared: PreparedEnsemble, checks: PilotChecks) -> list[Diagnostic]:
    """The warnings and notes that the model and the pilot call for, in the order in which they are shown."""
    members, spec = prepared.members, prepared.plan.spec
    model, outcomes = members.configured.model, list(outcome_rows(prepared.plan))
    found = list(members.diagnostics)
    if spec.stochastic:
        sample = dict(zip(members.source.names, members.source.pilot(), strict=True))
        found += share_warnings(model, sample)
        found += rounding_notes(model, sample)
    if definition_of(model).source not in BUILT_IN:
        found += likely_mistakes(model) if "r0" in outcomes else []
        found += concentration_warnings(model) if spec.stochastic else []
    found += time_warnings(model) if "r0" in outcomes else []
    found += trough_warnings(spec, checks.underflowed)
    found += failed_run_warnings(model) if prepared.pilot.outputs[STATUS].any() else []
    found += late_campaign_warnings(members.configured, prepared.plan.tuning.end)
    found += error_warnings(prepared.solver)
    found += [] if checks.derivative_gap is None else derivative_warnings(spec, checks.derivative_gap)
    found += factor_warnings(members.source.distributions) if isinstance(members.source, SampledSource) else []
    found += checks.fit_agreement
    found += fit_warnings(members.fit.record) if members.fit else []
    found += [float32_range_warning(checks.float32_loss)] if checks.float32_loss else []
    found += [] if checks.float32_gap is None else float32_warnings(spec, checks.float32_gap)
    found += check_warnings(spec, checks.check) if checks.check else []
    found += prepared.diagnostics
    if is_large(spec.system) and model.infected and outcomes == default_outcomes(model, (), spec.stochastic):
        found.append(R0_NOT_DEFAULT)
    return found + _outcome_notes(model, outcomes)


def _outcome_notes(model: Model, outcomes: Sequence[str]) -> list[Diagnostic]:
    notes, network = timing_notes(model, "R0") if "r0" in outcomes else [], network_of(model)
    kinds = {network.strata.cut(name)[0] for name in outcomes}
    if network.reservoirs and kinds & set(EXTINCTION):
        notes.append(reservoir_note(network.reservoirs))
    if "extinction_time" in kinds:
        notes.append(EXTINCTION_TIME_CONDITIONAL)
    return notes


def _fit_agreement_warnings(options: EnsembleOptions, members: Members) -> list[Diagnostic]:
    """Warn where members that start from a fit no longer agree with the counts that were fitted."""
    source, fit = members.source, members.fit
    if fit is None or not isinstance(source, SampledSource):
        return []
    drawn = dict(zip(source.names, source.pilot(), strict=True))
    varied = {name: drawn.pop(name) for name in source.distributions}
    warnings = saved_fit_warnings(configure_as_fitted(options.model, options, fit), fit.record, drawn, varied)
    return warnings + ([STOCHASTIC_RUN_IGNORES_COUNTS] if options.stochastic else [])


def _underflowed_members(prepared: PreparedEnsemble) -> np.ndarray:
    """Return, for each member that is checked, whether underflow ended its infection.

    If the pilot's troughs are deep, members beyond it may lose their infection, so many more are checked.
    """
    solver, source, members = prepared.solver, prepared.members.source, prepared.members.size
    if not has_trough(solver.spec, prepared.pilot.paths, depth=1 / 3).any():
        return np.zeros(0, bool)
    # A table may be in any order, so its first rows do not stand for the rest.
    checked = members if isinstance(source, TableSource) else min(members, CHECKED_FOR_TROUGHS)
    checked = min(checked, CHECKED_IN_CELLS) if solver.spec.strata else checked
    lost = []
    for first in range(0, checked, TROUGH_BATCH):
        varied = source.take(first, min(TROUGH_BATCH, checked - first))
        lost.append(lost_members(solver, varied, solver(varied, keep=True)))
    return np.concatenate(lost)


def _float32_loss(model: Model, varied: tuple[str, ...], sample: np.ndarray) -> str | None:
    for extremes in (sample.max(axis=1), sample.min(axis=1)):
        if loss := float32_loss(model, values_of(model) | dict(zip(varied, extremes, strict=True))):
            return loss
    return None
