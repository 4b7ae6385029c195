"""Intervals for the estimates and for R0: Laplace's, and those of the profile likelihood."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from jaxpolio.analysis.reproduction import basic_number, has_r0
from jaxpolio.core.flows import Values
from jaxpolio.core.numeric import Z
from jaxpolio.core.system import System
from jaxpolio.core.values import system_of, values_of
from jaxpolio.engine.build import elementwise
from jaxpolio.inference.objective import Objective, Value
from jaxpolio.inference.optimisers import lbfgs
from jaxpolio.inference.search import ROUGH_STEPS, ROUGH_TOLERANCE, Optimum

WIDEST = 10.0  # the standard deviation given to a direction that the data do not fix
OPEN = 7.0  # an interval that reaches a factor of 1,000 from the estimate counts as open
Targets = Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]]


def _r0(system: System, values: Values) -> dict[str, Any]:
    return {"r0": basic_number(system, values)}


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
        values = values_of(model) | {key: nearby[key] for key in (*space.keys, "reporting")}
        with np.errstate(all="ignore"):
            logs = np.log(elementwise(_r0, system_of(model), values)["r0"]).reshape(len(points), -1)
            slopes = np.nan_to_num((logs[:, 1 : size + 1] - logs[:, size + 1 :]) / (2e-5 * space.widths))
        return np.hstack([points, logs[:, :1]]), np.concatenate([identity, slopes[:, None]], axis=1)

    return targets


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
    gain, saddle = (
        value.gradient[0] @ covariance @ value.gradient[0] / 2,
        sizes.min(initial=0) < -1e-2 - 1e-7 * sizes.max(initial=0),
    )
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
            self.distance = min(
                self.distance * np.clip(1.02 * Z / max(root, 1e-9), 1.02, 2), self.distance + 5, self.reach
            )
            return
        far, high = self.outer
        share = (Z - low) / (high - low)
        self.distance = near + (far - near) * (
            share if abs(root - Z) < 0.2 and high < 2 * Z else np.clip(share, 0.25, 0.75)
        )
        if abs(root - Z) < 1e-3 or far - near < (2e-4 if np.isfinite(high) else 0.1) * far:
            # Where the trajectory fails before the likelihood falls, nothing bounds the interval.
            self.end = self.distance - (distance - reached) if np.isfinite(high) else np.inf


def profiles(
    objective: Objective, group: int, optimum: Optimum, wanted: list[int], spreads: np.ndarray
) -> tuple[list[Walk], np.ndarray | None]:
    """Both ends for each wanted target, all walked in one batch. Also a better point, if one turned up."""
    space, targets, size = objective.space, targets_of(objective), len(optimum.point)
    centres, most, walks = targets(optimum.point[None])[0][0], max(ROUGH_STEPS, 2 * objective.steps), []
    for target in wanted:
        for side, bound in zip((-1, 1), space.box, strict=True):
            width, boundary = (space.widths[target], optimum.sides[target]) if target < size else (1, 0)
            room = abs(bound[target] - centres[target]) if target < size else np.inf
            reach, first = (room, 5 * width) if boundary else (min(room, OPEN * width), min(Z * spreads[target], width))
            walks.append(Walk(target, side, reach, first, optimum.point, end=np.inf if side == boundary else None))
    for _ in range(40):
        if not (live := [walk for walk in walks if walk.end is None]):
            break
        which, rows = np.array([walk.target for walk in live]), np.arange(len(live))
        goals = centres[which] + [walk.side * walk.distance for walk in live]
        # A stiff spring holds each target near its goal. Wherever it settles is exactly on the profile.
        stiffness = np.array([1e4 / min(walk.distance, 1) ** 2 for walk in live])

        def held(
            points: np.ndarray, rows: np.ndarray, which: Any = which, goals: Any = goals, stiffness: Any = stiffness
        ) -> Value:
            value, (levels, slopes) = objective(points, np.full(len(rows), group)), targets(points)
            gap, slope = (
                levels[np.arange(len(rows)), which[rows]] - goals[rows],
                slopes[np.arange(len(rows)), which[rows]],
            )
            force = np.nan_to_num(stiffness[rows] * gap, posinf=0, neginf=0)
            return value._replace(
                loss=np.nan_to_num(value.loss + stiffness[rows] * gap**2 / 2, nan=np.inf, posinf=np.inf),
                gradient=value.gradient + force[:, None] * slope,
                information=value.information + stiffness[rows, None, None] * slope[:, :, None] * slope[:, None, :],
            )

        starts = np.array([_next_start(walk, optimum, space.centre) for walk in live])
        objective.suit(starts, ROUGH_TOLERANCE / 1000, most=most)
        points = lbfgs(held, space, starts, 1e-6, 12)[0]
        errors = objective.suit(points, ROUGH_TOLERANCE / 1000, most=most)
        losses, levels = objective(points, np.full(len(live), group)).loss, targets(points)[0][rows, which]
        losses = np.where(errors < max(ROUGH_TOLERANCE, objective.method.tolerance) * 10, losses, np.inf)
        if losses.min() < optimum.loss - 0.01:
            return walks, points[losses.argmin()]
        for walk, loss, level, point in zip(live, losses, levels, points, strict=True):
            distance = walk.side * (level - centres[walk.target]) if np.isfinite(loss + level) else walk.distance
            walk.learn(distance, np.sqrt(2 * max(loss - optimum.loss, 0)), point)
    return walks, None


def _next_start(walk: Walk, optimum: Optimum, centre: np.ndarray) -> np.ndarray:
    """Another value that lies far out on a plateau is brought in, so that the optimiser can feel it again."""
    others = (optimum.sides != 0) & (np.arange(len(centre)) != walk.target) & (np.abs(walk.point - centre) > 12)
    return np.where(others, centre + 3 * optimum.sides, walk.point)
