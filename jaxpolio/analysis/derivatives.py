"""Exact derivatives of a trajectory by every parameter and initial value."""

import dataclasses
from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxpolio.analysis.diagnostics import DERIVATIVES_NOT_FINITE, derivatives_inaccurate
from jaxpolio.core.grid import MOST_STEPS
from jaxpolio.core.model import Model
from jaxpolio.core.values import values_of
from jaxpolio.engine.build import build_kernel
from jaxpolio.engine.error_control import Solver
from jaxpolio.support.diagnostics import Diagnostic
from jaxpolio.support.errors import InputError

MOST_ROWS, MOST_HALVINGS = 10_000_000, 8


class _Derivatives(NamedTuple):
    slopes: np.ndarray  # [time, compartment, name]
    elasticities: np.ndarray
    gap: float  # how much the last halving of the steps changed the slopes, relative to their size


def trajectory_sensitivity(model: Model, solver: Solver) -> tuple[pd.DataFrame, list[Diagnostic]]:
    """The table, and a warning if it misses the tolerance. With a given step, these are that step's derivatives."""
    grid = solver.tuning.grid
    times = grid.stops[grid.saved]
    _check_rows(len(times) * len(model.compartments) * len(values_of(model)))
    found = _derivatives(model, solver)
    return _table(model, times, found), _warnings(found, solver.spec.tolerance)


def _check_rows(rows: int) -> None:
    if rows > MOST_ROWS:
        raise InputError(f"The sensitivities have {rows:,} rows; the limit is {MOST_ROWS:,}. Give a larger --every.")


def _derivatives(model: Model, solver: Solver) -> _Derivatives:
    values = values_of(model)
    sizes = np.array(list(values.values()))
    count = len(model.compartments)
    grid = solver.tuning.grid
    spec = dataclasses.replace(solver.spec, saved=model.compartments, by=tuple(values), controlled=False)
    kernel = build_kernel(spec, tile=1)[0]

    def run(factor: int) -> tuple[np.ndarray, np.ndarray]:
        paths = kernel.bind(solver.tuning.fixed, grid.refined(factor))(np.zeros((0, 1)), keep=True).paths[..., 0]
        return paths[:, :count, None], paths[:, count:].reshape(len(paths), count, -1)

    states, slopes = run(1)
    gap = 0.0
    # Steps that suit the states need not suit their derivatives: with nobody infected, the states never move.
    halvings = MOST_HALVINGS if solver.spec.controlled else 0
    with np.errstate(all="ignore"):
        for halving in range(1, halvings + 1):
            coarse = slopes
            states, slopes = run(2**halving)
            rounding = 1e-7 * np.abs(states).max(axis=0) / np.where(sizes, np.abs(sizes), 1) + 1e-300
            gap = np.max(np.abs(slopes - coarse) / (np.abs(slopes).max(axis=0) + rounding))
            if gap <= spec.tolerance or grid.size << (halving + 1) > MOST_STEPS:
                break
        elasticities = np.where(states != 0, slopes * sizes / states, np.nan)
    return _Derivatives(slopes, elasticities, gap)


def _table(model: Model, times: np.ndarray, found: _Derivatives) -> pd.DataFrame:
    labels = [times, model.compartments, list(values_of(model))]
    index = pd.MultiIndex.from_product(labels, names=["time", "compartment", "name"])
    columns = {"derivative": found.slopes.ravel(), "elasticity": found.elasticities.ravel()}
    return pd.DataFrame(columns, index).reset_index()


def _warnings(found: _Derivatives, tolerance: float) -> list[Diagnostic]:
    if not np.isfinite(found.slopes).all():
        return [DERIVATIVES_NOT_FINITE]
    return [] if found.gap <= tolerance else [derivatives_inaccurate(found.gap)]
