"""R0 of a periodic model (Bacaër and Guernaoui 2006; Wang and Zhao 2008).

It is the number by which new infections must be divided for the dominant Floquet multiplier of the infection,
linearised about the disease-free state, to be 1.
"""

import functools
import math
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from jaxpolio.analysis import diagnostics, floquet
from jaxpolio.analysis.equilibria import PERIODIC_TOLERANCE
from jaxpolio.analysis.invasion import crossings, crossings_among, invasion
from jaxpolio.analysis.period import (
    MOST_CYCLES,
    MOST_STEPS,
    common_period,
    flows_without_period,
    halved,
    period_mesh,
    season_periods,
)
from jaxpolio.analysis.periodic_state import initial_without_infection, periodic_state, state_blocks, stays_at_rest
from jaxpolio.analysis.timing import has_seasons
from jaxpolio.core.model import Model
from jaxpolio.core.system import System
from jaxpolio.core.values import domain_of, system_of, values_of
from jaxpolio.engine.sizing import is_large, uses_time
from jaxpolio.support.diagnostics import Diagnostic
from jaxpolio.support.errors import InputError, listing
from jaxpolio.support.progress import progress

MOST_DENSE = 64  # infected cells, up to which matrices are formed
MOST_ENTRIES = 2**24  # of one kind of matrix, over all steps
WIDEST = 64  # the farthest that log R0 is sought from its first guess


class PeriodicR0(NamedTuple):
    value: float  # NaN if it was not found
    period: float = np.nan
    error: float = 0.0  # the last relative change on halving the steps
    obstacle: str = ""  # why it was not found


def is_periodic(model: Model, period: float | None) -> bool:
    """Whether all that R0 does not hold at time 0 repeats. `period` is that of the flows' own use of `t`."""
    return period is not None if uses_time(system_of(model)) else has_seasons(model)


def check_period(model: Model, period: float) -> None:
    """Refuse a period that the model's rates do not have."""
    system, values = system_of(model), values_of(model)
    if uses_time(system):
        if flows := flows_without_period(system, values, period, model.until or 0):
            raise InputError(
                f"period is {period:.12g}, but the rate of {listing(flows, 6)} does not repeat after that time. Give "
                "the exact period, in the model's unit of time. A rate that never repeats has no periodic R0."
            )
    elif others := [each for each in season_periods(system, values) if not _divides(each, period)]:
        raise InputError(
            f"period is {period:.12g}, but a season has the period {others[0]:.12g}. Leave it out: it is only for "
            "flows that use `t`."
        )


def _divides(part: float, whole: float) -> bool:
    return math.isclose(round(whole / part) * part, whole, rel_tol=1e-6)


class _Root(NamedTuple):
    log_r0: float
    slope: float  # of the log multiplier by log R0


def _root(log_multiplier: floquet.LogMultiplier, guess: _Root) -> _Root:
    """Where the log multiplier, which falls as R0 rises, is 0. From a close guess, one Newton step is enough."""
    from scipy.optimize import brentq

    @functools.cache
    def at(log_r0: float) -> float:
        return log_multiplier(math.exp(-log_r0))

    near = guess.log_r0
    if abs(step := at(near) / guess.slope) < 1e-4:
        return _Root(near - step, guess.slope)
    width = math.copysign(1 / 16, at(near))
    while at(near) * at(near + width) > 0 and abs(width) < WIDEST:
        near, width = near + width, 2 * width
    if not at(near) * at(near + width) <= 0:
        return _Root(-np.inf if at(near + width) < 0 else np.nan, np.nan)
    root = brentq(at, near, near + width, xtol=1e-9, disp=False)
    return _Root(root, (at(root + 1e-4) - at(root)) / 1e-4 or np.nan)


def _refined(
    system: System, values: Mapping[str, float], edges: np.ndarray, r0: float, state: np.ndarray, tolerance: float
) -> PeriodicR0:
    """Halve the steps until R0 stops changing. `r0` and `state`, with time held still, are the first guesses."""
    period, infected = float(edges[-1]), len(system.network.invaders) * system.network.strata.size
    initial = initial_without_infection(system, values)
    # A population that would die out at the rates of time 0 may yet last over the period.
    is_settled = np.isfinite(state).all() and (state.sum() >= 1e-9 * initial.sum() or not uses_time(system))
    start = state if is_settled else initial
    is_constant = is_settled and stays_at_rest(system, values, edges, state)
    is_dense = infected <= MOST_DENSE
    entries = max(2 * infected**2 * is_dense, 0 if is_constant else 4 * state_blocks(system).entries, 1)
    most_steps = min(MOST_STEPS, MOST_ENTRIES // entries)
    fastest = 0 if is_dense else floquet.fastest_exit(system, values, edges, start)
    while fastest * np.diff(edges).max() > 1 and len(edges) <= most_steps:
        edges = halved(edges)
    if 2 * (len(edges) - 1) > most_steps:
        return PeriodicR0(np.nan, period, obstacle=diagnostics.TOO_LARGE)

    states: np.ndarray | None = np.tile(start, (1, 2, 1))
    root, error = _Root(math.log(r0) if 0 < r0 < np.inf else 0.0, np.nan), np.inf
    for halvings in range(int(math.log2(most_steps / (len(edges) - 1))) + 1):
        assert states is not None
        if halvings:
            edges, states = halved(edges), states if is_constant else np.repeat(states.reshape(-1, 1, len(start)), 2, 1)
        if not is_constant and (states := periodic_state(system, values, edges, start, states)) is None:
            return PeriodicR0(np.nan, period, obstacle=diagnostics.NO_STATE)
        method = floquet.by_matrices if is_dense else floquet.by_products
        before, root = root, _root(method(system, values, edges, states), root)
        if not np.isfinite(root.log_r0):
            return (
                PeriodicR0(0.0, period) if root.log_r0 < 0 else PeriodicR0(np.nan, period, obstacle=diagnostics.NO_ROOT)
            )
        if halvings and (error := abs(root.log_r0 - before.log_r0)) <= tolerance:
            break
    return PeriodicR0(math.exp(root.log_r0), period, error)


def _member(
    system: System, values: Mapping[str, float], period: float | None, r0: float, state: np.ndarray, tolerance: float
) -> PeriodicR0:
    periods = season_periods(system, values)
    if period is not None and uses_time(system):
        if flows_without_period(system, values, period):
            return PeriodicR0(np.nan, obstacle=diagnostics.no_repeat_obstacle(period))
        periods.append(period)
    if (common := common_period(periods)) is None:
        return PeriodicR0(np.nan, obstacle=diagnostics.no_common_period_obstacle(periods, MOST_CYCLES))
    with np.errstate(all="ignore"):
        edges = period_mesh(system, values, common, round(common / min(periods)))
        return _refined(system, values, edges, r0, state, tolerance)


def periodic_r0(model: Model, period: float | None) -> PeriodicR0:
    """For a model that `is_periodic`. Schedules other than seasons stand at time 0, and campaigns are left out."""
    found = invasion(model)
    return _member(system_of(model), values_of(model), period, found["r0"][0], found["state"][0], PERIODIC_TOLERANCE)


def periodic_r0s(
    model: Model, period: float | None, changes: Mapping[str, np.ndarray], tolerance: float = PERIODIC_TOLERANCE
) -> np.ndarray:
    """The periodic R0 of each member, whose values are in `changes`. It is NaN where it is not found."""
    system, values, found = system_of(model), values_of(model), invasion(model, changes)
    numbers = np.empty(len(found["r0"]))
    with progress(len(numbers), "periodic R0s") as advance:
        for index, (r0, state) in enumerate(zip(found["r0"], found["state"], strict=True)):
            own = values | {name: float(each[index]) for name, each in changes.items()}
            numbers[index] = _member(system, own, period, r0, state, tolerance).value
            advance(index + 1)
    return numbers


def periodic_crossings(model: Model, period: float | None, name: str) -> list[float]:
    """The values of `name` at which the periodic R0 crosses 1, the nearest to the present value first.

    They are sought from a thousandth to a thousand times that value, and around the crossings of R0 itself.
    """
    present, is_small = values_of(model, [name])[name], not is_large(system_of(model))
    sizes = (abs(present) or 1) * np.append(np.geomspace(1e-3, 1e3, 13), np.linspace(0, 4, 17 if is_small else 1))
    near = np.outer(crossings(model, name), [0.25, 0.9, 1.1, 4]).ravel()
    # A season's peak matters only within its period, in which its present value says nothing of the scale.
    phases = np.outer(season_periods(system_of(model), values_of(model)), np.linspace(0, 1, 13))
    domain = domain_of(model, name)
    others = phases.ravel() if domain.low < 0 else np.linspace(0, 1, 11 if is_small else 2)
    points = np.unique([*sizes, *-sizes, *near, *others])
    points = points[domain.holds(points)]
    return crossings_among(lambda each: periodic_r0s(model, period, {name: each}), points, present, is_cheap=False)


def periodic_warnings(found: PeriodicR0) -> list[Diagnostic]:
    if found.obstacle:
        return [diagnostics.periodic_r0_not_found(found.obstacle)]
    return [diagnostics.periodic_r0_inaccurate(found.error)] if found.error > PERIODIC_TOLERANCE else []
