"""Second looks at a prepared ensemble, before it runs. They give numbers, which remarks.py puts into words."""

from typing import NamedTuple

import numpy as np

from jaxpolio.core.model import Model
from jaxpolio.core.values import float32_loss, values_of
from jaxpolio.engine.checks import Check, against_diffrax, derivative_gap, float32_gap
from jaxpolio.engine.troughs import has_trough, lost_members
from jaxpolio.ensembles.preparation import Prepared
from jaxpolio.options.signatures import EnsembleOptions
from jaxpolio.sampling.sources import Listed
from jaxpolio.support.stopwatch import Stopwatch

CHECKED_FOR_TROUGHS, TROUGH_BATCH = 16_384, 512


class Vetting(NamedTuple):
    """What does not apply is None."""

    lost: np.ndarray  # for each member that was looked at, whether underflow took its infection
    derivative_gap: float | None
    float32_loss: str | None  # names a value that float32 cannot hold
    float32_gap: float | None
    check: Check | None


def vet(options: EnsembleOptions, prepared: Prepared, stopwatch: Stopwatch) -> Vetting:
    solver, model = prepared.solver, prepared.members.configured.model
    sample = prepared.members.source.pilot()
    lost = _lost(prepared)
    moved = derivative_gap(solver, sample) if solver.spec.differentiated else None
    single = options.precision == "float32"
    with stopwatch.compiling():  # nearly all of these checks' time goes to compiling what they compare with
        loss = _float32_loss(model, solver.spec.varied, sample) if single else None
        gap = float32_gap(solver, sample) if single and not loss else None
        check = against_diffrax(solver, model, sample) if options.check else None
    return Vetting(lost, moved, loss, gap, check)


def _lost(prepared: Prepared) -> np.ndarray:
    """If the pilot's troughs are deep, members beyond it may lose their infection, so many more are checked."""
    solver, source, members = prepared.solver, prepared.members.source, prepared.members.size
    if not has_trough(solver.spec, prepared.pilot.paths, depth=1 / 3).any():
        return np.zeros(0, bool)
    # A table may be in any order, so its first rows do not stand for the rest.
    checked = members if isinstance(source, Listed) else min(members, CHECKED_FOR_TROUGHS)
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
