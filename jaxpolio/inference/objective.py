"""The negative log-likelihood and its exact gradient, for many points at once, on the ensemble's kernels."""

import functools
from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

import jax
import numpy as np

from jaxpolio.core.grid import make_grid
from jaxpolio.core.model import definition_of
from jaxpolio.core.schemes import ADAPTIVE, order_of
from jaxpolio.core.status import INACCURATE, OK
from jaxpolio.core.underflow import SMALLEST_EXPECTED
from jaxpolio.engine.build import build_kernel
from jaxpolio.engine.kernel import ERROR, STATUS, BoundKernel, Kernel
from jaxpolio.engine.methods import fixed_values, method_of, spec_of
from jaxpolio.inference.likelihoods import LIKELIHOODS
from jaxpolio.inference.observation import in_periods, positive_flags, saved_terms
from jaxpolio.inference.problems import Problem
from jaxpolio.inference.space import role

TILE = 512  # counts in one call of the density, so that it compiles once
MOST_STEPS = 2**17


class Value(NamedTuple):
    loss: np.ndarray  # [point]; infinite where the trajectory fails
    gradient: np.ndarray  # [point, coordinate]
    information: np.ndarray  # [point, coordinate, coordinate]: Fisher's, which needs first derivatives only
    expected: np.ndarray  # [point, period]
    jacobian: np.ndarray  # [point, period, coordinate]


class Expectation(NamedTuple):
    """The counts that the model expects, before any noise."""

    counts: np.ndarray  # [point, period]
    jacobian: np.ndarray  # [point, period, coordinate]
    sound: np.ndarray  # [point]: whether the trajectory is


@functools.cache
def _density(likelihood: str) -> Callable[..., tuple[jax.Array, tuple[jax.Array, jax.Array]]]:
    return jax.jit(jax.vmap(jax.value_and_grad(LIKELIHOODS[likelihood].density, (1, 2))))


def densities(likelihood: str, *arrays: np.ndarray) -> np.ndarray:
    """For counts, means and dispersions: the log-densities, and their derivatives by the last two."""
    stacked = np.array(np.broadcast_arrays(*arrays), float)
    size, results = stacked[0].size, []
    flat = np.pad(stacked.reshape(3, size), ((0, 0), (0, -size % TILE)), constant_values=1)
    with jax.enable_x64(True):
        for first in range(0, size, TILE):
            value, slopes = _density(likelihood)(*flat[:, first : first + TILE])
            results.append(np.array([np.asarray(each) for each in (value, *slopes)]))
    return np.hstack(results)[:, :size].reshape(stacked.shape)


class Objective:
    """For groups whose problems differ only in their counts. All points run on the same steps.

    A group's counts are one row: the periods of its first series, then those of its second, and so on.
    """

    def __init__(self, problems: Sequence[Problem]) -> None:
        first = problems[0]
        model, space = self.model, self.space = first.model, first.space
        self.counts, self.likelihood = np.array([each.counts.ravel() for each in problems]), first.likelihood
        times, self._places = first.edges, first.places
        self.method = method = method_of(model, times[-1], first.options)
        self._series, saved = first.series, saved_terms(model, first.series)
        self.owners = np.repeat(np.arange(len(first.series)), first.counts.shape[1])  # each count's series
        spec = spec_of(model, method, space.keys, saved=saved, observed=saved, controlled=False, by=space.keys)
        watched = spec_of(model, method, space.keys, saved=saved, observed=saved, controlled=True)
        self._kernel, self._watcher = (build_kernel(each, tile=16)[0] for each in (spec, watched))
        self._saved = spec.saved_rows
        self._fixed = fixed_values(spec, model, times[-1])
        cycles = [each.values[3] / 2 for _, each in definition_of(model).timed if each.kind == "seasonal"]
        highest = np.fmax.reduce([each.counts for each in problems])
        flags = positive_flags(self._series, spec.observed_rows, highest, self._places, len(times))
        self._grid = make_grid(model, times, method.dt or min([times[-1] / 32, *cycles])).with_periods(*flags)
        self._bindings: dict[tuple[Kernel, int], BoundKernel] = {}
        # By each key of a reporting: its weight in each count.
        self._reporting = {
            key: np.outer([key in keys for keys in space.reporting_keys], weights).ravel()
            for key, weights in first.reporting_weights.items()
        }
        self.factor = 1

    @property
    def steps(self) -> int:
        return self._grid.size * self.factor

    def _bound(self, kernel: Kernel, factor: int) -> BoundKernel:
        if (kernel, factor) not in self._bindings:
            self._bindings[kernel, factor] = kernel.bind(self._fixed, self._grid.refined(factor))
        return self._bindings[kernel, factor]

    def _varied(self, points: np.ndarray) -> np.ndarray:
        values = self.space.values(points)
        return np.array([values[key] for key in self.space.keys]).reshape(len(self.space.keys), len(points))

    def suit(self, points: np.ndarray, tolerance: float, share: float = 1.0, most: int = MOST_STEPS) -> np.ndarray:
        """Take the longest steps on which this share of the points is accurate, and return each point's error."""
        factor = 1
        while True:
            outputs = self._bound(self._watcher, factor)(self._varied(points)).outputs
            measured = np.isin(outputs[STATUS], (OK, INACCURATE))
            errors = np.where(measured, np.nan_to_num(outputs[ERROR], nan=np.inf), np.inf)
            if self.method.scheme in ADAPTIVE:
                return errors  # it has already tried finer steps of its own
            if self.method.dt:
                # The watcher reports on steps half as long as the given ones.
                return errors * 2 ** order_of(self.method.scheme)
            self.factor = 2 * factor
            if np.mean(errors <= tolerance) >= share or 2 * self.steps > most:
                return errors
            factor *= 2

    def dispersions(self, points: np.ndarray) -> np.ndarray:
        """The dispersion of each count, [..., count]."""
        values = self.space.values(points)
        return np.stack([values[name] for name in self.space.of_series("dispersion")], axis=-1)[..., self.owners]

    def _free_dispersions(self) -> dict[int, np.ndarray]:
        """By the coordinate of each: which counts it belongs to."""
        of_counts = np.array(self.space.of_series("dispersion"))[self.owners]
        return {place: of_counts == name for place, name in enumerate(self.space.names) if role(name) == "dispersion"}

    def expectation(self, points: np.ndarray) -> Expectation:
        space, keys = self.space, len(self.space.keys)
        batch = self._bound(self._kernel, self.factor)(self._varied(points), keep=True)
        # [time, saved value, (itself, and its derivative by each key), point]
        saved, slopes = np.split(batch.paths, [len(self._saved)], axis=1)
        paths = np.concatenate([saved[:, :, None], slopes.reshape(*saved.shape[:2], keys, len(points))], axis=2)
        values = space.values(points)
        reporting = np.sum([np.outer(values[key], weights) for key, weights in self._reporting.items()], axis=0)
        with np.errstate(all="ignore"):
            found = in_periods(self._series, self._saved, paths, self._places)
            found = found.reshape(len(self.owners), 1 + keys, len(points)).transpose(2, 0, 1)
            happened, derivatives = found[..., 0], found[..., 1:]
            jacobian = np.zeros((*happened.shape, len(space.names)))
            jacobian[..., :keys] = reporting[..., None] * derivatives
            for key in self._reporting.keys() & space.names:
                jacobian[..., space.names.index(key)] = happened * self._reporting[key]
            jacobian *= space.slopes(points)[:, None]
            return Expectation(reporting * np.maximum(happened, 0), jacobian, batch.outputs[STATUS] == OK)

    def __call__(self, points: np.ndarray, groups: np.ndarray, rough: bool = False) -> Value:
        """A `rough` loss is a very wide negative binomial's, which is gentle on points far from the data."""
        counts, expected = self.counts[groups], self.expectation(points)
        with np.errstate(all="ignore"):
            if rough:
                value = _scored("negative-binomial", counts, expected, np.full((len(points), 1), 2.0), {})
            else:
                slopes = self.space.slopes(points)
                free = {place: slopes[:, place, None] * own for place, own in self._free_dispersions().items()}
                value = _scored(self.likelihood, counts, expected, self.dispersions(points), free)
            return _without_failures(value, expected.sound)


def _scored(
    likelihood: str, counts: np.ndarray, expected: Expectation, dispersion: np.ndarray, slopes: Mapping[int, np.ndarray]
) -> Value:
    """`slopes` has the derivative of each count's dispersion, by each coordinate that is one."""
    present = ~np.isnan(counts)
    # The floor keeps the loss finite where nothing is expected, so that the other periods can lead it away.
    means = expected.counts + SMALLEST_EXPECTED
    terms, by_mean, by_dispersion = np.where(
        present, densities(likelihood, np.nan_to_num(counts), means, dispersion), 0
    )
    usable = np.where((present & (expected.counts > 0))[..., None], expected.jacobian, 0)
    gradient = -np.einsum("rp,rpc->rc", by_mean, usable)
    scaled = usable / np.sqrt(LIKELIHOODS[likelihood].variance(means + 1e-100, dispersion))[..., None]
    information = scaled.transpose(0, 2, 1) @ scaled
    for coordinate, slope in slopes.items():
        scores = by_dispersion * slope
        gradient[:, coordinate] = -scores.sum(axis=1)
        information[:, coordinate, coordinate] = (scores**2).sum(axis=1)
    return Value(-terms.sum(axis=1), gradient, information, expected.counts, expected.jacobian)


def _without_failures(value: Value, sound: np.ndarray) -> Value:
    """Where the trajectory fails, or any number is not finite, the loss is infinite and has no slope."""
    finite = np.isfinite(value.loss + value.gradient.sum(axis=1) + value.information.sum(axis=(1, 2)))
    failed = ~(sound & finite)
    value.loss[failed], value.gradient[failed], value.information[failed] = np.inf, 0, 0
    return value
