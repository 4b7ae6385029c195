"""Exact derivatives of a trajectory by every parameter and initial value."""

import numpy as np
import pandas as pd

from jaxpolio.analysis.diagnostics import DERIVATIVES_NOT_FINITE, derivatives_inaccurate
from jaxpolio.core.model import Model
from jaxpolio.core.values import values_of
from jaxpolio.engine.error_control import Solver
from jaxpolio.engine.solve import ONE_MEMBER, Placement, derive_solver
from jaxpolio.schemes.grid import MOST_STEPS
from jaxpolio.support.diagnostics import Diagnostic
from jaxpolio.support.errors import InputError

MAX_ROWS, MAX_HALVINGS = 10_000_000, 8


def trajectory_sensitivity(model: Model, solver: Solver) -> tuple[pd.DataFrame, list[Diagnostic]]:
    """Differentiate the trajectory by every value of the model.

    Returns a table with the derivative and the elasticity for each time, compartment and value, and a warning if they
    miss the tolerance. With a given step, they are the derivatives of the solution on that step.
    """
    grid = solver.tuning.grid
    times = grid.stops[grid.saved]
    rows = len(times) * len(model.compartments) * len(values_of(model))
    if rows > MAX_ROWS:
        raise InputError(f"The sensitivities have {rows:,} rows; the limit is {MAX_ROWS:,}. Give a larger --every.")
    slopes, elasticities, gap = _solve_derivatives(model, solver)
    labels = [times, model.compartments, list(values_of(model))]
    index = pd.MultiIndex.from_product(labels, names=["time", "compartment", "name"])
    table = pd.DataFrame({"derivative": slopes.ravel(), "elasticity": elasticities.ravel()}, index).reset_index()
    if not np.isfinite(slopes).all():
        return table, [DERIVATIVES_NOT_FINITE]
    return table, [] if gap <= solver.spec.tolerance else [derivatives_inaccurate(gap)]


def _solve_derivatives(model: Model, solver: Solver) -> tuple[np.ndarray, np.ndarray, float]:
    """The derivatives and elasticities [time, compartment, value], and the relative change on the last halving."""
    values = values_of(model)
    sizes = np.array(list(values.values()))
    count = len(model.compartments)
    grid = solver.tuning.grid
    tangent = derive_solver(solver, Placement(tile=1), saved=model.compartments, by=tuple(values), controlled=False)

    def run(factor: int) -> tuple[np.ndarray, np.ndarray]:
        paths = tangent.on(factor)(ONE_MEMBER, keep=True).paths[..., 0]
        return paths[:, :count, None], paths[:, count:].reshape(len(paths), count, -1)

    states, slopes = run(1)
    gap = 0.0
    # Steps that suit the states need not suit their derivatives: with nobody infected, the states never move.
    halvings = MAX_HALVINGS if solver.spec.controlled else 0
    with np.errstate(all="ignore"):
        for halving in range(1, halvings + 1):
            coarse = slopes
            states, slopes = run(2**halving)
            rounding = 1e-7 * np.abs(states).max(axis=0) / np.where(sizes, np.abs(sizes), 1) + 1e-300
            gap = np.max(np.abs(slopes - coarse) / (np.abs(slopes).max(axis=0) + rounding))
            if gap <= solver.spec.tolerance or grid.size << (halving + 1) > MOST_STEPS:
                break
        elasticities = np.where(states != 0, slopes * sizes / states, np.nan)
    return slopes, elasticities, gap
