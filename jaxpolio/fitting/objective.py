"""The negative log-likelihood and its exact gradient, for many points at once, on the ensemble's kernels."""

import functools
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from jaxpolio.core.model import definition_of
from jaxpolio.engine.kernel import ERROR, STATUS
from jaxpolio.engine.methods import method_of
from jaxpolio.engine.solve import Derivatives, Placement, Save, build_solver, derive_solver
from jaxpolio.observation.model import ObservationModel
from jaxpolio.observation.parameters import role
from jaxpolio.observation.problem import Problem
from jaxpolio.schemes.grid import make_grid
from jaxpolio.schemes.registry import ADAPTIVE, order_of
from jaxpolio.schemes.step import INACCURATE, OK
from jaxpolio.schemes.underflow import SMALLEST_EXPECTED

MOST_STEPS = 2**17


class Evaluation(NamedTuple):
    """The negative log-likelihood at some points, with its derivatives and the expected counts."""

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


class Objective:
    """The negative log-likelihood of groups whose problems differ only in their counts.

    All points run on the same steps. A group's counts are one row: the periods of its first series, then those of its
    second, and so on.
    """

    def __init__(self, problems: Sequence[Problem]) -> None:
        first = problems[0]
        model, space = self.model, self.space = first.model, first.space
        self.counts, self.observation = np.array([each.counts.ravel() for each in problems]), first.observation
        observation = self.observation
        times, self._places = first.edges, first.places
        self.method = method = method_of(model, times[-1], first.options)
        saved, self._shape = observation.saved_terms(model), first.counts.shape
        self.owners = np.repeat(np.arange(len(first.series)), first.counts.shape[1])  # each count's series
        cycles = [each.values[3] / 2 for _, each in definition_of(model).timed if each.kind == "seasonal"]
        highest = np.fmax.reduce([each.counts for each in problems])
        flags = functools.partial(
            observation.relative_tolerance_flags, counts=highest, places=self._places, times=len(times)
        )
        placement = Placement(tile=16)
        self._solver = build_solver(
            model,
            method,
            Save(times, saved, observed=saved, relative=flags),
            space.keys,
            derivatives=Derivatives(by=space.keys),
            placement=placement,
            grid=make_grid(model, times, method.dt or min([times[-1] / 32, *cycles])),
        )
        self._error_solver = derive_solver(self._solver, placement, by=(), controlled=True)
        self._saved = self._solver.spec.saved_rows
        self._schedule_weights = first.schedule_weights
        # By each key of a reporting: its weight in each count.
        self._reporting = {
            key: np.outer([key in keys for keys in observation.reporting], weights).ravel()
            for key, weights in first.reporting_weights.items()
        }
        self.factor = 1

    @property
    def steps(self) -> int:
        return self._solver.steps * self.factor

    def _varied(self, points: np.ndarray) -> np.ndarray:
        values = self.space.values(points)
        return np.array([values[key] for key in self.space.keys]).reshape(len(self.space.keys), len(points))

    def choose_steps(
        self, points: np.ndarray, tolerance: float, share: float = 1.0, most: int = MOST_STEPS
    ) -> np.ndarray:
        """Take the longest steps on which this share of the points is accurate, and return each point's error."""
        factor = 1
        while True:
            outputs = self._error_solver.on(factor)(self._varied(points)).outputs
            measured = np.isin(outputs[STATUS], (OK, INACCURATE))
            errors = np.where(measured, np.nan_to_num(outputs[ERROR], nan=np.inf), np.inf)
            if self.method.scheme in ADAPTIVE:
                return errors  # it has already tried finer steps of its own
            if self.method.dt:
                # That kernel reports on steps half as long as the given ones.
                return errors * 2 ** order_of(self.method.scheme)
            self.factor = 2 * factor
            if np.mean(errors <= tolerance) >= share or 2 * self.steps > most:
                return errors
            factor *= 2

    def dispersions(self, points: np.ndarray) -> np.ndarray:
        """The dispersion of each count, [..., count]."""
        values = self.space.values(points)
        return np.stack([values[name] for name in self.observation.dispersion], axis=-1)[..., self.owners]

    def _free_dispersions(self) -> dict[int, np.ndarray]:
        """By the coordinate of each: which counts it belongs to."""
        of_counts = np.array(self.observation.dispersion)[self.owners]
        return {place: of_counts == name for place, name in enumerate(self.space.names) if role(name) == "dispersion"}

    def expectation(self, points: np.ndarray) -> Expectation:
        space, keys = self.space, len(self.space.keys)
        batch = self._solver.on(self.factor)(self._varied(points), keep=True)
        # [time, saved value, (itself, and its derivative by each key), point]
        saved, slopes = np.split(batch.paths, [len(self._saved)], axis=1)
        paths = np.concatenate([saved[:, :, None], slopes.reshape(*saved.shape[:2], keys, len(points))], axis=2)
        shares = self.observation.reported_shares(space.values(points), self._schedule_weights)
        by_count = np.broadcast_to(shares, (*self._shape, len(points))).reshape(len(self.owners), len(points))
        reporting = np.ascontiguousarray(by_count.T)
        with np.errstate(all="ignore"):
            found = self.observation.expected_before_reporting(self._saved, paths, self._places)
            found = found.reshape(len(self.owners), 1 + keys, len(points)).transpose(2, 0, 1)
            happened, derivatives = found[..., 0], found[..., 1:]
            jacobian = np.zeros((*happened.shape, len(space.names)))
            jacobian[..., :keys] = reporting[..., None] * derivatives
            for key in self._reporting.keys() & space.names:
                jacobian[..., space.names.index(key)] = happened * self._reporting[key]
            jacobian *= space.slopes(points)[:, None]
            return Expectation(reporting * np.maximum(happened, 0), jacobian, batch.outputs[STATUS] == OK)

    def __call__(self, points: np.ndarray, groups: np.ndarray, rough: bool = False) -> Evaluation:
        """Evaluate points [point, coordinate], each on the counts of its own group.

        A `rough` loss is a very wide negative binomial's, which is gentle on points far from the data.
        """
        counts, expected = self.counts[groups], self.expectation(points)
        with np.errstate(all="ignore"):
            if rough:
                wide = self.observation.with_likelihood("negative-binomial")
                value = _evaluate(wide, counts, expected, np.full((len(points), 1), 2.0), {})
            else:
                slopes = self.space.slopes(points)
                free = {place: slopes[:, place, None] * own for place, own in self._free_dispersions().items()}
                value = _evaluate(self.observation, counts, expected, self.dispersions(points), free)
            return _without_failures(value, expected.sound)


def _evaluate(
    observation: ObservationModel,
    counts: np.ndarray,
    expected: Expectation,
    dispersion: np.ndarray,
    slopes: Mapping[int, np.ndarray],
) -> Evaluation:
    """`slopes` has the derivative of each count's dispersion, by each coordinate that is one."""
    present = ~np.isnan(counts)
    # The floor keeps the loss finite where nothing is expected, so that the other periods can lead it away.
    means = expected.counts + SMALLEST_EXPECTED
    terms, by_mean, by_dispersion = observation.log_densities_and_gradients(counts, means, dispersion)
    usable = np.where((present & (expected.counts > 0))[..., None], expected.jacobian, 0)
    gradient = -np.einsum("rp,rpc->rc", by_mean, usable)
    scaled = usable / np.sqrt(observation.likelihood.variance(means + 1e-100, dispersion))[..., None]
    information = scaled.transpose(0, 2, 1) @ scaled
    for coordinate, slope in slopes.items():
        scores = by_dispersion * slope
        gradient[:, coordinate] = -scores.sum(axis=1)
        information[:, coordinate, coordinate] = (scores**2).sum(axis=1)
    return Evaluation(-terms.sum(axis=1), gradient, information, expected.counts, expected.jacobian)


def _without_failures(value: Evaluation, sound: np.ndarray) -> Evaluation:
    """Where the trajectory fails, or any number is not finite, the loss is infinite and has no slope."""
    finite = np.isfinite(value.loss + value.gradient.sum(axis=1) + value.information.sum(axis=(1, 2)))
    failed = ~(sound & finite)
    value.loss[failed], value.gradient[failed], value.information[failed] = np.inf, 0, 0
    return value
