"""The share of each series that is reported, which is a number or a schedule.

A flow's count is multiplied by the schedule's mean over its period, and a compartment by its value when it is read.
"""

import numpy as np

from jaxpolio.core.domains import DOMAINS, check_in_domain
from jaxpolio.core.schedules import Schedule, extremes
from jaxpolio.observation.diagnostics import reporting_averaged
from jaxpolio.support.diagnostics import Diagnostic
from jaxpolio.support.errors import InputError

LARGE_CHANGE = 0.5  # within one period, relative to the mean. A smooth change of that size matters little.


def checked_reporting(name: str, schedule: Schedule) -> Schedule:
    """The schedule, if it always stays a share."""
    if schedule.kind == "seasonal":
        check_in_domain(f"The amplitude of {name}", schedule.values[1], DOMAINS["fraction"])
        check_in_domain(f"The period of {name}", schedule.values[3], DOMAINS["positive"])
    low, high = extremes(schedule)
    if not 0 <= low <= high <= 1:
        raise InputError(f"{name} is {schedule}, which runs from {low:g} to {high:g}. Give shares from 0 to 1.")
    return schedule


def levels(schedule: Schedule) -> tuple[float, ...]:
    """The values that set its size: those at its knots, or a season's mean."""
    return schedule.values[:1] if schedule.kind == "seasonal" else schedule.values


def level_weights(schedule: Schedule, starts: np.ndarray, ends: np.ndarray) -> np.ndarray:
    """[level, period]: times `levels`, it gives the mean over each period, or the value where one has no length."""
    if schedule.kind == "seasonal":
        _, amplitude, peak, cycle = schedule.values
        swing = np.cos(2 * np.pi * ((starts + ends) / 2 - peak) / cycle) * np.sinc((ends - starts) / cycle)
        return 1 + amplitude * swing[None]
    # Between these edges the schedule is a straight line, whose mean is its value in the middle.
    edges = np.unique([*starts, *ends, *schedule.times])
    areas = _weights_at(schedule, (edges[:-1] + edges[1:]) / 2) * np.diff(edges)
    sums = np.pad(areas.cumsum(axis=1), ((0, 0), (1, 0)))
    totals = sums[:, np.searchsorted(edges, ends)] - sums[:, np.searchsorted(edges, starts)]
    return np.divide(totals, ends - starts, out=_weights_at(schedule, ends), where=ends > starts)


def averaging_warnings(name: str, schedule: Schedule, starts: np.ndarray, ends: np.ndarray) -> list[Diagnostic]:
    """A warning if the schedule jumps, or changes by much, within one of these periods of a flow."""
    if schedule.kind == "steps":
        knots = np.array(schedule.times[1:])[:, None]
        changes = ((starts + 1e-9 < knots) & (knots < ends - 1e-9)).any(axis=0)
    else:
        moments = np.linspace(starts, ends, 9).ravel()
        shares = (levels(schedule) @ level_weights(schedule, moments, moments)).reshape(9, -1)
        changes = np.ptp(shares, axis=0) > LARGE_CHANGE * shares.mean(axis=0)
    return [reporting_averaged(name, starts[period], ends[period]) for period in np.flatnonzero(changes)[:1]]


def _weights_at(schedule: Schedule, times: np.ndarray) -> np.ndarray:
    """[knot, time]."""
    knots = np.eye(len(schedule.times))
    if schedule.kind == "steps":
        return knots[:, np.searchsorted(schedule.times[1:], times, side="right")]
    return np.array([np.interp(times, schedule.times, knot) for knot in knots])
