"""The particles of a batch of filters, their systematic resampling, and their ancestry."""

import functools
import itertools
import math
from typing import NamedTuple

import numpy as np

from jaxpolio.compiler.selection import gather, select
from jaxpolio.engine.native import GROUP_MULTIPLE, InPlace, aligned_empty
from jaxpolio.filtering.propagation import LOG_WEIGHT, WEIGHT, Propagator
from jaxpolio.numerics.hashing import GOLDEN_GAMMA, splitmix64
from jaxpolio.support.errors import InputError
from jaxpolio.support.threads import NO_WORKERS, WorkerPool

SMALLEST_TOTAL = 1e-100  # a sum of weights below which they or their squares could be lost to underflow
FAMILIES = 16

FEWEST_IN_PART = 512  # particles that are worth waking a thread for
MOST_IN_PART = 2**15  # since a part that has begun cannot be interrupted
FEWEST_PARTICLES, MOST_PARTICLES = 16, 10_000_000
MOST_PARTICLE_CELLS = 2**27  # particles × cells


class Weights(NamedTuple):
    log_means: np.ndarray  # [filter]: of the weights. It is −∞ if none of the filter's particles is possible.
    weights: np.ndarray  # [filter, particle], in any scale. In such a filter they are equal.


def resample(log_weights: np.ndarray, weights: np.ndarray, uniforms: np.ndarray, parents: np.ndarray) -> Weights:
    """Resample each filter's particles systematically, by weights [filter, particle] and one uniform number each.

    For each place among all the particles, the one that now takes it goes to `parents`, which needs one spare item.
    """
    totals, shifts, size = weights.sum(axis=1), np.zeros(len(weights)), weights.shape[1]
    if (faint := totals < SMALLEST_TOTAL).any():
        weights = weights.copy()
        weights[faint], shifts[faint] = _rescaled(log_weights[faint])
        totals[faint] = weights[faint].sum(axis=1)
    # The margin keeps the rounding of a running sum from moving its last rung.
    select(weights, size / totals, np.clip(uniforms, 1e-5, 1 - 1e-5), parents)
    return Weights(np.log(totals / size) + shifts, weights)


def _rescaled(log_weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Weights whose largest is 1, and the logarithm of what they were divided by."""
    logs = np.where(np.isnan(log_weights), -np.inf, log_weights)
    tops = logs.max(axis=1)
    possible = np.isfinite(tops)
    logs[possible] -= tops[possible, None]
    logs[~possible] = 0
    return np.exp(logs), tops


def effective_sample_size(weights: np.ndarray) -> float:
    return float(weights.sum() ** 2 / np.einsum("i,i", weights, weights))


class Ancestry:
    """The variance of one filter's log-likelihood, after Chan and Lai (2013).

    Particles start in equal families, which resampling keeps side by side. Each is then nearly a filter of its own,
    whose share of the particles follows its likelihood. So the spread of the shares measures the noise. Before any
    family could die out, the spread so far is put by, and the families are made equal again.
    """

    def __init__(self, size: int) -> None:
        self._equal = np.linspace(0, size, min(FAMILIES, size) + 1).astype(int)
        self._edges, self._past = self._equal, 0.0

    def descend(self, parents: np.ndarray) -> None:
        self._edges = np.searchsorted(parents, self._edges)
        if (spread := self._spread()) > 1 / FAMILIES:
            self._edges, self._past = self._equal, self._past + spread

    def _spread(self) -> float:
        gains, families = np.diff(self._edges - self._equal) / self._equal[-1], len(self._equal) - 1
        return float(gains @ gains) * families / (families - 1)

    @property
    def standard_error(self) -> float:
        return math.sqrt(self._past + self._spread())


def most_particles(cells: int) -> int:
    return min(MOST_PARTICLES, MOST_PARTICLE_CELLS // cells)


def check_particles(particles: int, cells: int) -> None:
    if not FEWEST_PARTICLES <= particles <= most_particles(cells):
        raise InputError(
            f"particles is {particles:,}. For a model of {cells:,} compartments or cells, give {FEWEST_PARTICLES} to "
            f"{most_particles(cells):,}."
        )


def new_keys(random: np.random.Generator, filters: int) -> np.ndarray:
    """Draw a key for each filter. All that is random in a filter follows from its key."""
    return random.integers(0, 2**64, filters, np.uint64)


class ParticleFilterBatch:
    """Filters of `size` particles each, one for each key, whose particles are all members of one kernel.

    `values` is [free value, filter], or [free value, particle] for one filter whose particles have their own. The
    kernel works on its arrays in place. Those have some spare columns, whose results nobody reads.
    """

    def __init__(self, propagator: Propagator, values: np.ndarray, keys: np.ndarray, size: int) -> None:
        self._propagator, self._keys, self._size, self._turn = propagator, keys, size, 0
        lanes, self._free, self._own_values = len(keys) * size, len(values), values.shape[1] > len(keys)
        # An odd number of groups, so that rows do not all fall on the same lines of the cache.
        self._groups = (lanes // GROUP_MULTIPLE + 1) | 1
        width = self._groups * GROUP_MULTIPLE
        self._inputs = aligned_empty((self._free + propagator.cells + 1, width), float)
        self._inputs[: self._free, :lanes] = values.repeat(lanes // values.shape[1], axis=1)
        self._inputs[-1, :lanes] = (
            splitmix64(keys[:, None] + np.arange(size, dtype=np.uint64) * GOLDEN_GAMMA) >> np.uint64(12)
        ).ravel()
        self._inputs[:, lanes:] = self._inputs[:, :1]
        self._last, self._next = (aligned_empty((propagator.state.stop, width), float) for _ in range(2))
        self._last[:] = 0
        self._parents = np.where(np.arange(width) < lanes, np.arange(width), 0)
        self.parents = self._parents[:lanes]  # for each particle, its column in the outputs

    @property
    def outputs(self) -> np.ndarray:
        """The kernel's outputs for the last interval, before resampling. The next interval but one overwrites them."""
        return self._last[:, : len(self.parents)]

    def start_from(self, states: np.ndarray) -> None:
        self.outputs[self._propagator.state] = states

    def advance(self, propagate: InPlace, team: WorkerPool = NO_WORKERS) -> Weights:
        """Propagate the particles through one interval, weight them, and resample them."""
        width = self._groups * GROUP_MULTIPLE
        count = min(team.size * math.ceil(width / (team.size * MOST_IN_PART)), max(width // FEWEST_IN_PART, 1))
        edges = [GROUP_MULTIPLE * (self._groups * part // count) for part in range(count + 1)]
        team.run(functools.partial(self._move, propagate), list(itertools.starmap(slice, itertools.pairwise(edges))))
        self._last, self._next = self._next, self._last
        logs, weights = (self.outputs[row].reshape(-1, self._size) for row in (LOG_WEIGHT, WEIGHT))
        weighted = resample(logs, weights, self._uniforms(), self._parents)
        if self._own_values:
            self._inputs[: self._free] = self._inputs[: self._free].take(self._parents, axis=1)
        return weighted

    def _move(self, propagate: InPlace, part: slice) -> None:
        gather(self._last[self._propagator.state], self._parents[part], self._inputs[self._free : -1, part])
        propagate(self._inputs[:, part], self._next[:, part])

    def _uniforms(self) -> np.ndarray:
        """A new one for each filter."""
        self._turn += 1
        return (splitmix64(~self._keys + np.array([self._turn], np.uint64) * GOLDEN_GAMMA) >> np.uint64(11)) * 2.0**-53

    def states(self, places: np.ndarray | slice = slice(None)) -> np.ndarray:
        """[cell, particle], after resampling."""
        return self._last[self._propagator.state].take(self.parents[places], axis=1)

    def one_state_each(self) -> np.ndarray:
        """[cell, filter]: that of a particle which is chosen by its weight."""
        return self.states(self._size * np.arange(len(self._keys)) + (self._uniforms() * self._size).astype(int))
