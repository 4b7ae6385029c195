"""Exact derivatives of a trajectory by every parameter and initial value."""

import dataclasses

import numpy as np
import pandas as pd

from jaxpolio.core.grid import MOST_STEPS
from jaxpolio.core.model import Model
from jaxpolio.core.values import values_of
from jaxpolio.engine.build import build_kernel
from jaxpolio.engine.error_control import Solver
from jaxpolio.support.errors import InputError

MOST_ROWS, MOST_HALVINGS = 10_000_000, 8


def trajectory_sensitivity(model: Model, solver: Solver) -> tuple[pd.DataFrame, list[str]]:
    """The table, and a warning if it misses the tolerance. With a given step, these are that step's derivatives."""
    values, grid, size = values_of(model), solver.tuning.grid, len(model.compartments)
    if (rows := len(grid.saved) * size * len(values)) > MOST_ROWS:
        raise InputError(f"The sensitivities have {rows:,} rows; the limit is {MOST_ROWS:,}. Give a larger --every.")
    spec = dataclasses.replace(solver.spec, saved=model.compartments, by=tuple(values), controlled=False)
    kernel, sizes = build_kernel(spec, tile=1)[0], np.array(list(values.values()))

    def run(factor: int) -> tuple[np.ndarray, np.ndarray]:
        paths = kernel.bind(solver.tuning.fixed, grid.refined(factor))(np.zeros((0, 1)), keep=True).paths[..., 0]
        return paths[:, :size, None], paths[:, size:].reshape(len(paths), size, -1)

    (states, slopes), gap = run(1), 0.0
    # Steps that suit the states need not suit their derivatives: with nobody infected, the states never move.
    with np.errstate(all="ignore"):
        for halving in range(1, MOST_HALVINGS + 1) if solver.spec.controlled else ():
            coarse, (states, slopes) = slopes, run(2**halving)
            rounding = 1e-7 * np.abs(states).max(axis=0) / np.where(sizes, np.abs(sizes), 1) + 1e-300
            gap = np.max(np.abs(slopes - coarse) / (np.abs(slopes).max(axis=0) + rounding))
            if gap <= spec.tolerance or grid.size << (halving + 1) > MOST_STEPS:
                break
        elasticities = np.where(states != 0, slopes * sizes / states, np.nan)
    labels = [grid.stops[grid.saved], model.compartments, list(values)]
    index = pd.MultiIndex.from_product(labels, names=["time", "compartment", "name"])
    table = pd.DataFrame({"derivative": slopes.ravel(), "elasticity": elasticities.ravel()}, index).reset_index()
    if not np.isfinite(slopes).all():
        return table, [
            "Some derivatives are not finite: the flows have no slope there, as a square root has none at 0."
        ]
    message = f"The derivatives still change by {gap:.2g} of their size on halving the steps, above the tolerance."
    return table, [] if gap <= spec.tolerance else [message]
