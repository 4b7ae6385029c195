"""From the model's own values to the best fit: screening, Adam, L-BFGS, and a test for boundaries."""

from typing import NamedTuple

import numpy as np

from jaxpolio.inference.objective import Objective
from jaxpolio.inference.optimisers import Loss, adam, lbfgs
from jaxpolio.inference.space import role
from jaxpolio.sampling.points import Points
from jaxpolio.support.errors import ComputationError

CANDIDATES = 16  # for each start
ROUGH_TOLERANCE, ROUGH_STEPS = 1e-3, 2**14
FAR_BEHIND = 30.0  # in log-likelihood
FLAT = 1e-5  # a change of the log-likelihood that means nothing


class Search(NamedTuple):
    """Where the starts of one series ended, the best first."""

    points: np.ndarray
    losses: np.ndarray
    rested: np.ndarray


class Optimum(NamedTuple):
    point: np.ndarray
    loss: float
    sides: np.ndarray  # −1 or 1 for a coordinate on a boundary, and otherwise 0
    error: float  # of the trajectory


def loss_of(objective: Objective, groups: np.ndarray, rough: bool = False) -> Loss:
    return lambda points, rows: objective(points, groups[rows], rough)


def _candidates(objective: Objective, count: int, seed: int) -> np.ndarray:
    """Points about the model's values, from a few per cent to a thousandfold away. Sizes are known least well."""
    space = objective.space
    units = Points("random", len(space.names) + 1, seed)(np, 0, count).T
    sizes = np.isin([*map(role, space.names)], [*objective.model.compartments, "reporting"])
    boldness = units[:, -1:]
    spreads = np.where(sizes, 7 * boldness**0.5, 0.03 * 230**boldness)
    spreads[:, space.dispersions] = 0
    return np.vstack([space.centre, space.centre + (2 * units[1:, :-1] - 1) * spreads[1:] * space.widths])


def _screened(objective: Objective, group: int, candidates: np.ndarray, starts: int) -> np.ndarray:
    """The given values, the best candidates, and some that are merely sound, which may lie in other valleys."""
    losses = objective(candidates, np.full(len(candidates), group), rough=True).loss
    sound = np.flatnonzero(np.isfinite(losses))
    if not sound.size:
        raise ComputationError("No starting point gives a sound trajectory. Check the values with `simulate` first.")
    given = [0] if np.isfinite(losses[0]) else []
    best = np.argsort(losses)[: (starts + 1) // 2]
    order = list(dict.fromkeys([*given, *best, *sound]))
    return candidates[np.resize(order, starts)]


def search(objective: Objective, starts: int, seed: int) -> list[Search]:
    """All starts of all series run in one batch."""
    space, series = objective.space, len(objective.counts)
    candidates = _candidates(objective, starts * CANDIDATES, seed)
    objective.suit(candidates[:64], ROUGH_TOLERANCE, 0.6, ROUGH_STEPS)
    chosen = [_screened(objective, group, candidates, starts) for group in range(series)]
    groups = np.repeat(np.arange(series), starts)
    objective.suit(np.vstack([each[: (starts + 1) // 2] for each in chosen]), ROUGH_TOLERANCE * 10, 0.7, ROUGH_STEPS)
    points = adam(loss_of(objective, groups, rough=True), space, np.vstack(chosen))
    losses, rested, hopeful = np.zeros(len(points)), np.zeros(len(points), bool), np.arange(len(points))
    for precision, cycles in ((1e-2, 3), (1e-3, 5), (FLAT, 12)):
        objective.suit(points[hopeful], ROUGH_TOLERANCE, 0.8, ROUGH_STEPS)
        loss = loss_of(objective, groups[hopeful])
        points[hopeful], losses[hopeful], rested[hopeful] = lbfgs(loss, space, points[hopeful], precision, cycles)
        # A start that is still far behind its series' best goes no further.
        hopeful = np.flatnonzero(losses <= np.repeat(losses.reshape(series, starts).min(axis=1), starts) + FAR_BEHIND)
    orders = [rows[np.argsort(losses[rows], kind="stable")] for rows in np.split(np.arange(len(points)), series)]
    return [Search(points[rows], losses[rows], rested[rows]) for rows in orders]


def polish(objective: Objective, group: int, starts: np.ndarray) -> Optimum:
    """The optimum near the best of these points, on steps that are accurate there."""
    space, tolerance, size = objective.space, objective.method.tolerance, starts.shape[1]
    loss, points, error = loss_of(objective, np.full(2 * size + len(starts), group)), starts, np.inf
    objective.suit(points[:1], tolerance)
    for _ in range(6):
        steps = objective.steps
        points, losses, _ = lbfgs(loss, space, points, 1e-11, 40)
        points = points[[losses.argmin()]]
        error = float(objective.suit(points, tolerance)[0])
        if objective.steps <= steps:
            break
    point, sides = points[0].copy(), np.zeros(size, int)
    for index in range(size):
        trials = np.tile(point, (3, 1))
        trials[1:, index] = [bound[index] for bound in space.box]
        here, *there = loss(trials, np.arange(3)).loss
        # A value that changes nothing fits as well at both ends. It is unidentified, and stays where it is.
        if (there[0] <= here + FLAT) != (there[1] <= here + FLAT):
            sides[index] = 1 if there[1] < there[0] else -1
            point = trials[1 + (sides[index] > 0)]
    (point,), (least,), _ = lbfgs(loss, space, point[None], 1e-11, 10)
    return Optimum(point, float(least), sides, error)
