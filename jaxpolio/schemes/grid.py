"""Where the steps fall. They land exactly on every stop: a saved time, a knot of a schedule or a campaign."""

from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from jaxpolio.core.model import Model, definition_of
from jaxpolio.support.errors import InputError, positive

MOST_STEPS, MOST_TIMES = 20_000_000, 1_000_000


class Grid(NamedTuple):
    """The stops of a run, and the number of equal steps between each two."""

    stops: np.ndarray  # rising times, from 0
    counts: np.ndarray  # equal steps that lead to each stop; none lead to the first
    saved: np.ndarray  # the stops that are saved times, by index
    due: np.ndarray  # [stop, event]: 1 where it takes place. The events are the campaigns, and any from `with_periods`.

    @property
    def size(self) -> int:
        """The number of steps."""
        return int(self.counts.sum())

    @property
    def lengths(self) -> np.ndarray:
        """The time from the previous stop to each stop."""
        return np.diff(self.stops, prepend=0.0)

    def steps(self) -> tuple[np.ndarray, np.ndarray]:
        """Every step's start and length."""
        starts, lengths = (np.repeat(each, self.counts) for each in self.first_steps())
        places = np.arange(self.size) - np.repeat(np.cumsum(self.counts) - self.counts, self.counts)
        return starts + places * lengths, lengths

    def first_steps(self) -> tuple[np.ndarray, np.ndarray]:
        """For each stop, the start and length of the first step that leads to it."""
        return np.append(0.0, self.stops[:-1]), self.lengths / np.maximum(self.counts, 1)

    def refined(self, factor: int) -> "Grid":
        return self._replace(counts=self.counts * factor)

    def with_periods(self, *flags: np.ndarray) -> "Grid":
        """With one more event, the end of a period, at every saved time; and then one for each of `flags` [time]."""
        added = np.zeros((len(self.stops), 1 + len(flags)))
        added[self.saved] = np.column_stack([np.ones(len(self.saved)), *flags])
        return self._replace(due=np.hstack([self.due, added]))

    def split(self, longest: float) -> "Grid":
        """The same steps, with more stops among them, so that stops are about `longest` apart at most."""
        wanted = np.ceil(self.lengths / (longest or 1) - 1e-9)
        parts = np.clip(wanted, 1, np.maximum(self.counts, 1)).astype(int)
        last = np.cumsum(parts) - 1  # where each old stop is among the new
        # For each new stop: the old stop that it leads to, and the stops and the steps that are left until then.
        owner = np.repeat(np.arange(len(parts)), parts)
        left = last[owner] - np.arange(len(owner))
        counts = self.counts[owner]
        shares = parts[owner]
        ahead = counts * left // shares
        return Grid(
            stops=self.stops[owner] - self.lengths[owner] * ahead / np.maximum(counts, 1),
            counts=counts * (left + 1) // shares - ahead,
            saved=last[self.saved],
            due=np.where(left[:, None] == 0, self.due[owner], 0.0),
        )


def time_zero_grid(events: int) -> Grid:
    """A grid with no steps, whose only stop is time 0."""
    return Grid(np.zeros(1), np.zeros(1, np.int64), np.zeros(1, np.int64), np.zeros((1, events)))


def check_times(times: ArrayLike) -> np.ndarray:
    """The times to save, as an array of floats. They must be finite and rising, from 0 on."""
    try:
        result = np.asarray(times, float)
    except (TypeError, ValueError) as error:
        raise InputError("times must be concrete numbers. Under jit, make them with NumPy: np.arange(51.0).") from error
    if result.ndim != 1 or not 0 < result.size <= MOST_TIMES:
        raise InputError(f"times has shape {result.shape}. Give a list of 1 to {MOST_TIMES:,} times.")
    if not np.isfinite(result).all() or result[0] < 0 or (np.diff(result) <= 0).any():
        raise InputError(f"times is {np.array2string(result, threshold=8)}. Give rising, finite times, from 0 on.")
    return result


def make_grid(model: Model, times: np.ndarray, dt: float | None) -> Grid:
    """The grid that saves `times` and stops at the model's campaigns and knots.

    Its steps are at most `dt` long. With no `dt`, there is one step from each stop to the next.
    """
    campaigns = np.array(definition_of(model).campaign_times)
    knots = [time for _, schedule in definition_of(model).timed for time in schedule.times]
    stops = np.union1d(times, [0.0])
    # A jump within rounding of a saved time, such as 0.3 and 3 × 0.1, is at that time.
    slack = 1e-12 * stops[-1]
    for time in (*campaigns, *knots):
        if 0 < time < stops[-1] and np.abs(stops - time).min() > slack:
            stops = np.union1d(stops, [time])
    counts = _step_counts(stops, dt)
    due = np.zeros((len(stops), len(campaigns)))
    for index, time in enumerate(campaigns):
        nearest = np.abs(stops - time).argmin()
        due[nearest, index] = time <= stops[-1] + slack
    return Grid(stops, counts, np.searchsorted(stops, times), due)


def _step_counts(stops: np.ndarray, dt: float | None) -> np.ndarray:
    lengths = np.diff(stops)
    counts = np.ones_like(lengths) if dt is None else np.maximum(np.ceil(lengths / positive("dt", dt) - 1e-9), 1)
    if counts.sum() > MOST_STEPS:
        raise InputError(f"dt = {dt:g} takes {counts.sum():.3g} steps; the limit is {MOST_STEPS:,}. Give a larger dt.")
    return np.append(0, counts).astype(np.int64)
