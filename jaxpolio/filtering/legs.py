"""Time, cut into legs. Particles run through one, and are then weighed against its counts."""

from typing import NamedTuple

import numpy as np

from jaxpolio.core.grid import Grid, make_grid
from jaxpolio.core.model import Model
from jaxpolio.inference.problems import Problem
from jaxpolio.support.errors import InputError

MOST_PERIODS = 10_000


class Leg(NamedTuple):
    grid: Grid  # whose first stop is the leg's start
    counts: np.ndarray  # of each series, and NaN where there is none
    period: int | None  # None for the time before the first period
    opens: bool  # whether it starts from the initial values


def legs_of(problem: Problem, model: Model, dt: float, first: int = 0) -> list[Leg]:
    """From the problem's period `first` on, with this model's campaigns and schedules."""
    (starts, ends), counts, closing = problem.times, problem.counts, problem.reads_campaigns
    if len(ends) > MOST_PERIODS:
        raise InputError(
            f"There are {len(ends):,} periods, and a filter's limit is {MOST_PERIODS:,}. Choose some with --from and "
            "--to, or sum the counts over longer periods."
        )
    times = problem.edges
    grid = make_grid(model, times, dt)
    spans: list[tuple[float, float, int | None]] = [
        (starts[each], ends[each], each) for each in range(first, len(ends))
    ]
    # A sample at time 0 comes after any campaign then, as in the ODE.
    if first == 0 and (starts[0] > 0 or (closing and any(problem.read_at_start))):
        spans.insert(0, (0, starts[0], None))
    legs: list[Leg] = []
    for start, end, period in spans:
        opens, own = first == 0 and not legs, np.full(len(counts), np.nan) if period is None else counts[:, period]
        low, high = grid.saved[np.searchsorted(times, [start, end])]
        legs.append(Leg(_cut(grid, low, high, closing, opens), own, period, opens))
    return legs


def _cut(grid: Grid, first: int, last: int, closing: bool, opens: bool) -> Grid:
    """From one stop to another. A campaign on the border of two legs is `closing` the first, or else opens the second.

    The first is the ODE's way, which matters only if it changes a reading. With the second, a scenario can still have
    it or leave it out on the day after the data.
    """
    stops, counts, due = (each[first : last + 1].copy() for each in (grid.stops, grid.counts, grid.due))
    counts[0] = 0
    if not closing:
        due[-1] = 0
    elif not opens:
        due[0] = 0
    return Grid(stops, counts, np.zeros(0, np.int64), due)
