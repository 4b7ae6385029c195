"""Intervals for the estimates and for R0: Laplace's, and those of the profile likelihood."""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from jaxpolio.analysis.reproduction import has_r0, r0_of
from jaxpolio.core.numeric import Z
from jaxpolio.core.values import system_of, values_of
from jaxpolio.engine.elementwise import uncompiled
from jaxpolio.inference.objective import Objective, Value
from jaxpolio.inference.optimisers import Loss, lbfgs
from jaxpolio.inference.search import ROUGH_STEPS, ROUGH_TOLERANCE, Optimum
from jaxpolio.inference.space import Space

WIDEST = 10.0  # the standard deviation given to a direction that the data do not fix
OPEN = 7.0  # an interval that reaches a factor of 1,000 from the estimate counts as open
Targets = Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]]


def targets_of(objective: Objective) -> Targets:
    """What gets an interval, at points: each coordinate, and then log R0 if the model has one. With gradients."""
    model, space = objective.model, objective.space
    size = len(space.names)

    def targets(points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        identity = np.broadcast_to(np.eye(size), (len(points), size, size))
        if not has_r0(model):
            return points, identity
        steps = 1e-5 * np.vstack([np.zeros(size), np.diag(space.widths), -np.diag(space.widths)])
        nearby = space.values((points[:, None] + steps).reshape(-1, size))
        values = values_of(model) | {key: nearby[key] for key in (*space.keys, space.reporting_keys[0][0])}
        with np.errstate(all="ignore"):
            logs = np.log(uncompiled(r0_of, system_of(model), values)["r0"]).reshape(len(points), -1)
            slopes = np.nan_to_num((logs[:, 1 : size + 1] - logs[:, size + 1 :]) / (2e-5 * space.widths))
        return np.hstack([points, logs[:, :1]]), np.concatenate([identity, slopes[:, None]], axis=1)

    return targets


def _own_targets(targets: Targets, points: np.ndarray, which: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """One target for each point, with its gradient. R0 is slow, so it is computed only where it is that target."""
    size = points.shape[1]
    of_r0, coordinates = which == size, np.minimum(which, size - 1)
    levels, slopes = points[np.arange(len(points)), coordinates], np.eye(size)[coordinates]
    if of_r0.any():
        levels[of_r0], slopes[of_r0] = (each[:, size] for each in targets(points[of_r0]))
    return levels, slopes


class Laplace(NamedTuple):
    covariance: np.ndarray  # with no variance for a coordinate on a boundary
    converged: bool
    value: Value


def laplace(objective: Objective, group: int, optimum: Optimum) -> Laplace:
    """The inverse of the Hessian, which is taken by central differences of the exact gradient."""
    size, inside, widths = len(optimum.point), optimum.sides == 0, objective.space.widths
    value = objective(optimum.point[None], np.array([group]))
    steps = 1e-4 / np.sqrt(np.diag(value.information[0]) + widths**-2.0)
    nearby = objective(optimum.point + np.vstack([np.diag(steps), -np.diag(steps)]), np.full(2 * size, group))
    hessian = (nearby.gradient[:size] - nearby.gradient[size:]) / (2 * steps[:, None]) * np.outer(widths, widths)
    sizes, axes = np.linalg.eigh(((hessian + hessian.T) / 2)[np.ix_(inside, inside)])
    covariance = np.zeros((size, size))
    covariance[np.ix_(inside, inside)] = (axes / np.maximum(sizes, WIDEST**-2)) @ axes.T
    covariance *= np.outer(widths, widths)
    # What Newton's step would still gain, and whether the point is a saddle.
    gain = value.gradient[0] @ covariance @ value.gradient[0] / 2
    saddle = sizes.min(initial=0) < -1e-2 - 1e-7 * sizes.max(initial=0)
    return Laplace(covariance, bool(gain < 1e-3 and not saddle and np.isfinite(nearby.loss).all()), value)


@dataclasses.dataclass
class Walk:
    """The search for one end of one profile interval. Distances are from the estimate, towards that end."""

    target: int
    side: int
    reach: float
    distance: float  # the next to try
    point: np.ndarray  # the farthest found inside the interval
    inner: tuple[float, float] = (0.0, 0.0)  # its distance, and the root of its deviance
    outer: tuple[float, float] | None = None
    end: float | None = None

    def learn(self, reached: float, root: float, point: np.ndarray) -> None:
        """Take in the profile at `reached`, which is a little short of the distance that was tried."""
        distance = self.distance
        if root < Z:
            self.inner, self.point = (distance, root), point
        else:
            self.outer = (distance, root)
        near, low = self.inner
        if self.outer is None:
            self.end = np.inf if self.distance >= self.reach else None
            growth = np.clip(1.02 * Z / max(root, 1e-9), 1.02, 2)
            self.distance = min(self.distance * growth, self.distance + 5, self.reach)
            return
        far, high = self.outer
        share = (Z - low) / (high - low)
        nearly_straight = abs(root - Z) < 0.2 and high < 2 * Z
        self.distance = near + (far - near) * (share if nearly_straight else np.clip(share, 0.25, 0.75))
        if abs(root - Z) < 1e-3 or far - near < (2e-4 if np.isfinite(high) else 0.1) * far:
            # Where the trajectory fails before the likelihood falls, nothing bounds the interval.
            self.end = self.distance - (distance - reached) if np.isfinite(high) else np.inf


def profiles(
    objective: Objective,
    group: int,
    optimum: Optimum,
    wanted: list[int],
    spreads: np.ndarray,
    on_round: Callable[[int], None],
) -> tuple[list[Walk], np.ndarray | None]:
    """Both ends for each wanted target, all walked in one batch. Also a better point, if one turned up.

    `on_round` is told how many ends have been found so far.
    """
    space, targets = objective.space, targets_of(objective)
    centres = targets(optimum.point[None])[0][0]
    walks = [_walk(space, optimum, target, side, spreads[target]) for target in wanted for side in (-1, 1)]
    most_steps = max(ROUGH_STEPS, 2 * objective.steps)
    for _ in range(40):
        if not (live := [walk for walk in walks if walk.end is None]):
            break
        starts = np.array([_next_start(walk, optimum, space.centre) for walk in live])
        objective.suit(starts, ROUGH_TOLERANCE / 1000, most=most_steps)
        points = lbfgs(_held(objective, group, live, centres), space, starts, 1e-6, 12)[0]
        errors = objective.suit(points, ROUGH_TOLERANCE / 1000, most=most_steps)
        accurate = errors < max(ROUGH_TOLERANCE, objective.method.tolerance) * 10
        losses = np.where(accurate, objective(points, np.full(len(live), group)).loss, np.inf)
        if losses.min() < optimum.loss - 0.01:
            return walks, points[losses.argmin()]
        levels, _ = _own_targets(targets, points, np.array([walk.target for walk in live]))
        for walk, loss, level, point in zip(live, losses, levels, points, strict=True):
            distance = walk.side * (level - centres[walk.target]) if np.isfinite(loss + level) else walk.distance
            walk.learn(distance, np.sqrt(2 * max(loss - optimum.loss, 0)), point)
        on_round(sum(walk.end is not None for walk in walks))
    return walks, None


def _walk(space: Space, optimum: Optimum, target: int, side: int, spread: float) -> Walk:
    width, boundary, room = 1, 0, np.inf  # for R0, which is no coordinate
    if target < len(optimum.point):
        width, boundary = space.widths[target], optimum.sides[target]
        room = abs(space.box[side > 0][target] - optimum.point[target])
    if boundary:
        return Walk(target, side, room, 5 * width, optimum.point, end=np.inf if side == boundary else None)
    return Walk(target, side, min(room, OPEN * width), min(Z * spread, width), optimum.point)


def _held(objective: Objective, group: int, walks: list[Walk], centres: np.ndarray) -> Loss:
    """The loss, with a stiff spring that holds each walk's target near its goal. Where it settles is on the profile."""
    targets, which = targets_of(objective), np.array([walk.target for walk in walks])
    goals = centres[which] + [walk.side * walk.distance for walk in walks]
    stiffness = np.array([1e4 / min(walk.distance, 1) ** 2 for walk in walks])

    def held(points: np.ndarray, rows: np.ndarray) -> Value:
        value = objective(points, np.full(len(rows), group))
        levels, slope = _own_targets(targets, points, which[rows])
        gap = levels - goals[rows]
        force = np.nan_to_num(stiffness[rows] * gap, posinf=0, neginf=0)
        return value._replace(
            loss=np.nan_to_num(value.loss + stiffness[rows] * gap**2 / 2, nan=np.inf, posinf=np.inf),
            gradient=value.gradient + force[:, None] * slope,
            information=value.information + stiffness[rows, None, None] * slope[:, :, None] * slope[:, None, :],
        )

    return held


def _next_start(walk: Walk, optimum: Optimum, centre: np.ndarray) -> np.ndarray:
    """Another value that lies far out on a plateau is brought in, so that the optimiser can feel it again."""
    others = (optimum.sides != 0) & (np.arange(len(centre)) != walk.target) & (np.abs(walk.point - centre) > 12)
    return np.where(others, centre + 3 * optimum.sides, walk.point)
