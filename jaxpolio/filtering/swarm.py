"""Filters side by side on their way: the particles of all, as the members of one kernel."""

import functools
import itertools
import math

import numpy as np

from jaxpolio.compiler.selection import gather
from jaxpolio.core.hashing import GOLDEN, mix
from jaxpolio.engine.native import WHOLE_GROUPS, InPlace, aligned
from jaxpolio.filtering.propagation import LOG_WEIGHT, WEIGHT, Propagator
from jaxpolio.filtering.resampling import Weighed, resample
from jaxpolio.support.errors import InputError
from jaxpolio.support.threads import ALONE, Team

FEWEST_IN_PART = 512  # particles that are worth waking a thread for
MOST_IN_PART = 2**15  # since a part that has begun cannot be interrupted
FEWEST_PARTICLES, MOST_PARTICLES = 16, 10_000_000
MOST_NUMBERS = 2**27  # particles × cells


def most_particles(cells: int) -> int:
    return min(MOST_PARTICLES, MOST_NUMBERS // cells)


def check_particles(particles: int, cells: int) -> None:
    if not FEWEST_PARTICLES <= particles <= most_particles(cells):
        raise InputError(
            f"particles is {particles:,}. For a model of {cells:,} compartments or cells, give {FEWEST_PARTICLES} to "
            f"{most_particles(cells):,}."
        )


def new_keys(random: np.random.Generator, filters: int) -> np.ndarray:
    """All that is random in a filter follows from its key."""
    return random.integers(0, 2**64, filters, np.uint64)


class Swarm:
    """`values` is [free value, filter], or [free value, particle] for one filter whose particles have their own.

    The kernel works on its arrays in place. Those have some spare columns, whose results nobody reads.
    """

    def __init__(self, propagator: Propagator, values: np.ndarray, keys: np.ndarray, size: int) -> None:
        self._propagator, self._keys, self._size, self._turn = propagator, keys, size, 0
        lanes, self._free, self._own_values = len(keys) * size, len(values), values.shape[1] > len(keys)
        # An odd number of groups, so that rows do not all fall on the same lines of the cache.
        self._groups = (lanes // WHOLE_GROUPS + 1) | 1
        width = self._groups * WHOLE_GROUPS
        self._inputs = aligned((self._free + propagator.cells + 1, width), float)
        self._inputs[: self._free, :lanes] = values.repeat(lanes // values.shape[1], axis=1)
        self._inputs[-1, :lanes] = (
            mix(keys[:, None] + np.arange(size, dtype=np.uint64) * GOLDEN) >> np.uint64(12)
        ).ravel()
        self._inputs[:, lanes:] = self._inputs[:, :1]
        self._last, self._next = (aligned((propagator.state.stop, width), float) for _ in range(2))
        self._last[:] = 0
        self._parents = np.where(np.arange(width) < lanes, np.arange(width), 0)
        self.parents = self._parents[:lanes]  # for each particle, its column in the outputs

    @property
    def outputs(self) -> np.ndarray:
        """Of the last leg, before resampling. The next leg but one overwrites them."""
        return self._last[:, : len(self.parents)]

    def start_from(self, states: np.ndarray) -> None:
        self.outputs[self._propagator.state] = states

    def advance(self, mover: InPlace, team: Team = ALONE) -> Weighed:
        """Through one leg."""
        width = self._groups * WHOLE_GROUPS
        count = min(team.size * math.ceil(width / (team.size * MOST_IN_PART)), max(width // FEWEST_IN_PART, 1))
        edges = [WHOLE_GROUPS * (self._groups * part // count) for part in range(count + 1)]
        team.run(functools.partial(self._move, mover), list(itertools.starmap(slice, itertools.pairwise(edges))))
        self._last, self._next = self._next, self._last
        logs, weights = (self.outputs[row].reshape(-1, self._size) for row in (LOG_WEIGHT, WEIGHT))
        weighed = resample(logs, weights, self._uniforms(), self._parents)
        if self._own_values:
            self._inputs[: self._free] = self._inputs[: self._free].take(self._parents, axis=1)
        return weighed

    def _move(self, mover: InPlace, part: slice) -> None:
        gather(self._last[self._propagator.state], self._parents[part], self._inputs[self._free : -1, part])
        mover(self._inputs[:, part], self._next[:, part])

    def _uniforms(self) -> np.ndarray:
        """A new one for each filter."""
        self._turn += 1
        return (mix(~self._keys + np.array([self._turn], np.uint64) * GOLDEN) >> np.uint64(11)) * 2.0**-53

    def states(self, places: np.ndarray | slice = slice(None)) -> np.ndarray:
        """[cell, particle], after resampling."""
        return self._last[self._propagator.state].take(self.parents[places], axis=1)

    def one_state_each(self) -> np.ndarray:
        """[cell, filter]: that of a particle which is chosen by its weight."""
        return self.states(self._size * np.arange(len(self._keys)) + (self._uniforms() * self._size).astype(int))
