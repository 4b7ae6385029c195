"""Second looks at a prepared ensemble, before it runs. remarks.py puts what they find in order."""

from typing import NamedTuple

import numpy as np

from jaxpolio.core.model import Model
from jaxpolio.core.values import float32_loss, values_of
from jaxpolio.engine.checks import Check, against_diffrax, derivative_gap, float32_gap
from jaxpolio.engine.sizing import pilot_of
from jaxpolio.engine.troughs import has_trough, lost_members
from jaxpolio.ensembles.members import Members
from jaxpolio.ensembles.preparation import Prepared
from jaxpolio.inference.hindsight import REPLAY, hindsight_warnings
from jaxpolio.options.signatures import EnsembleOptions
from jaxpolio.sampling.sources import Listed, Sampled
from jaxpolio.studies.dropped_campaigns import dropped_campaign_warnings
from jaxpolio.studies.fitted import as_fitted
from jaxpolio.support.stopwatch import Stopwatch

CHECKED_FOR_TROUGHS, TROUGH_BATCH = 16_384, 512
CHECKED_IN_CELLS = 64


class Vetting(NamedTuple):
    """What does not apply is None."""

    lost: np.ndarray  # for each member that was looked at, whether underflow took its infection
    derivative_gap: float | None
    float32_loss: str | None  # names a value that float32 cannot hold
    float32_gap: float | None
    check: Check | None
    hindsight: list[str]  # warnings, where members that start from a fit no longer agree with its counts


def vet(options: EnsembleOptions, prepared: Prepared, stopwatch: Stopwatch) -> Vetting:
    solver, model = prepared.solver, prepared.members.configured.model
    sample = pilot_of(solver.spec.system, prepared.members.source.pilot())
    lost = _lost(prepared)
    moved = derivative_gap(solver, sample) if solver.spec.differentiated else None
    single = options.precision == "float32"
    with stopwatch.compiling():  # nearly all of these checks' time goes to compiling what they compare with
        loss = _float32_loss(model, solver.spec.varied, sample) if single else None
        gap = float32_gap(solver, sample) if single and not loss else None
        check = against_diffrax(solver, model, sample) if options.check else None
        hindsight = _hindsight(options, prepared.members) + dropped_campaign_warnings(options.model, options)
    return Vetting(lost, moved, loss, gap, check, hindsight)


def _hindsight(options: EnsembleOptions, members: Members) -> list[str]:
    source, fit = members.source, members.fit
    if fit is None or not isinstance(source, Sampled):
        return []
    drawn = dict(zip(source.names, source.pilot(), strict=True))
    varied = {name: drawn.pop(name) for name in source.distributions}
    warnings = hindsight_warnings(as_fitted(options.model, options, fit), fit.record, drawn, varied)
    return warnings + ([REPLAY] if options.stochastic else [])


def _lost(prepared: Prepared) -> np.ndarray:
    """If the pilot's troughs are deep, members beyond it may lose their infection, so many more are checked."""
    solver, source, members = prepared.solver, prepared.members.source, prepared.members.size
    if not has_trough(solver.spec, prepared.pilot.paths, depth=1 / 3).any():
        return np.zeros(0, bool)
    # A table may be in any order, so its first rows do not stand for the rest.
    checked = members if isinstance(source, Listed) else min(members, CHECKED_FOR_TROUGHS)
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
