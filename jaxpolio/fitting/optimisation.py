"""The search for the maximum likelihood from many starts: screening, Adam, L-BFGS, and a test for boundaries.

optax's updates run under `vmap`, with the losses of all starts from one call of the kernel.
"""

import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np
import optax

from jaxpolio.fitting.objective import Evaluation, Objective
from jaxpolio.observation.parameters import ParameterSpace, role
from jaxpolio.sampling.points import UnitCubeSampler
from jaxpolio.support.errors import ComputationError

CANDIDATES = 16  # for each start
ROUGH_TOLERANCE, ROUGH_STEPS = 1e-3, 2**14
FAR_BEHIND = 30.0  # in log-likelihood
FLAT = 1e-5  # a change of the log-likelihood that means nothing

ADAM_STEPS, MEMORY = 80, 8
METHODS = {
    "adam": optax.chain(
        optax.clip_by_global_norm(1.0), optax.adam(optax.cosine_decay_schedule(0.3, ADAM_STEPS, 0.05), 0.7, 0.95)
    ),
    "lbfgs": optax.scale_by_lbfgs(MEMORY, scale_init_precond=False),
}


Loss = Callable[[np.ndarray, np.ndarray], Evaluation]  # takes points, and which of the starts they belong to


class MultistartResult(NamedTuple):
    """Where the starts of one group ended, the best first."""

    points: np.ndarray
    losses: np.ndarray
    converged: np.ndarray


class Optimum(NamedTuple):
    point: np.ndarray
    loss: float
    sides: np.ndarray  # −1 or 1 for a coordinate on a boundary, and otherwise 0
    error: float  # of the trajectory


def _loss_of(objective: Objective, groups: np.ndarray, rough: bool = False) -> Loss:
    return lambda points, rows: objective(points, groups[rows], rough)


def _candidates(objective: Objective, count: int, seed: int) -> np.ndarray:
    """Points about the model's values, from a few per cent to a thousandfold away. Sizes are known least well."""
    space = objective.space
    units = UnitCubeSampler("random", len(space.names) + 1, seed)(np, 0, count).T
    sizes = np.isin([*map(role, space.names)], [*objective.model.compartments, "reporting"])
    boldness = units[:, -1:]
    spreads = np.where(sizes, 7 * boldness**0.5, 0.03 * 230**boldness)
    spreads[:, space.dispersions] = 0
    return np.vstack([space.centre, space.centre + (2 * units[1:, :-1] - 1) * spreads[1:] * space.widths])


def _screen_starts(objective: Objective, group: int, candidates: np.ndarray, starts: int) -> np.ndarray:
    """The given values, the best candidates, and some that are merely sound, which may lie in other valleys."""
    losses = objective(candidates, np.full(len(candidates), group), rough=True).loss
    sound = np.flatnonzero(np.isfinite(losses))
    if not sound.size:
        raise ComputationError("No starting point gives a sound trajectory. Check the values with `simulate` first.")
    given = [0] if np.isfinite(losses[0]) else []
    best = np.argsort(losses)[: (starts + 1) // 2]
    order = list(dict.fromkeys([*given, *best, *sound]))
    return candidates[np.resize(order, starts)]


def multistart(objective: Objective, starts: int, seed: int) -> list[MultistartResult]:
    """Search from so many starts for each group, all in one batch: screening, then Adam, then L-BFGS."""
    space, series = objective.space, len(objective.counts)
    candidates = _candidates(objective, starts * CANDIDATES, seed)
    objective.choose_steps(candidates[:64], ROUGH_TOLERANCE, 0.6, ROUGH_STEPS)
    chosen = [_screen_starts(objective, group, candidates, starts) for group in range(series)]
    groups = np.repeat(np.arange(series), starts)
    objective.choose_steps(
        np.vstack([each[: (starts + 1) // 2] for each in chosen]), ROUGH_TOLERANCE * 10, 0.7, ROUGH_STEPS
    )
    points = _adam(_loss_of(objective, groups, rough=True), space, np.vstack(chosen))
    losses, converged, hopeful = np.zeros(len(points)), np.zeros(len(points), bool), np.arange(len(points))
    for precision, cycles in ((1e-2, 3), (1e-3, 5), (FLAT, 12)):
        objective.choose_steps(points[hopeful], ROUGH_TOLERANCE, 0.8, ROUGH_STEPS)
        loss = _loss_of(objective, groups[hopeful])
        points[hopeful], losses[hopeful], converged[hopeful] = lbfgs(loss, space, points[hopeful], precision, cycles)
        # A start that is still far behind its group's best goes no further.
        hopeful = np.flatnonzero(losses <= np.repeat(losses.reshape(series, starts).min(axis=1), starts) + FAR_BEHIND)
    orders = [rows[np.argsort(losses[rows], kind="stable")] for rows in np.split(np.arange(len(points)), series)]
    return [MultistartResult(points[rows], losses[rows], converged[rows]) for rows in orders]


def refine_optimum(objective: Objective, group: int, starts: np.ndarray) -> Optimum:
    """The optimum near the best of these points, on steps that are accurate there."""
    space, tolerance, size = objective.space, objective.method.tolerance, starts.shape[1]
    loss, points, error = _loss_of(objective, np.full(2 * size + len(starts), group)), starts, np.inf
    objective.choose_steps(points[:1], tolerance)
    for _ in range(6):
        steps = objective.steps
        points, losses, _ = lbfgs(loss, space, points, 1e-11, 40)
        points = points[[losses.argmin()]]
        error = float(objective.choose_steps(points, tolerance)[0])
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


class _LBFGSState(NamedTuple):
    """Where each start stands. The arrays are changed in place."""

    points: np.ndarray
    losses: np.ndarray
    gradients: np.ndarray
    information: np.ndarray


@functools.cache
def _batched(name: str) -> tuple[Callable[..., optax.OptState], Callable[..., tuple[jax.Array, optax.OptState]]]:
    return jax.jit(jax.vmap(METHODS[name].init)), jax.jit(jax.vmap(METHODS[name].update))


def _updater(name: str, points: np.ndarray) -> Callable[[np.ndarray, np.ndarray], np.ndarray]:
    """From gradients and points to updates. Starts are padded to a power of 4, so that few shapes compile."""
    init, update = _batched(name)
    count = len(points)
    padded = max(64, 4 ** math.ceil((count - 1).bit_length() / 2))
    padding = ((0, padded - count), (0, 0))
    with jax.enable_x64(True):
        state = init(np.pad(points, padding))

    def advance(gradients: np.ndarray, points: np.ndarray) -> np.ndarray:
        nonlocal state
        with jax.enable_x64(True):
            updates, state = update(np.pad(gradients, padding), state, np.pad(points, padding))
        return np.nan_to_num(np.asarray(updates)[:count])

    return advance


def _adam(loss: Loss, space: ParameterSpace, points: np.ndarray) -> np.ndarray:
    """The best point that each start passes. No step changes the expected counts by much more than a third."""
    update, rows = _updater("adam", points), np.arange(len(points))
    best, least = points.copy(), np.full(len(points), np.inf)
    for _ in range(ADAM_STEPS):
        value = loss(points, rows)
        better = value.loss < least
        best[better], least[better] = points[better], value.loss[better]
        influence = np.sqrt(np.einsum("rcc->rc", value.information) / value.expected.shape[1])
        scales = 1 / np.maximum(influence, 1 / space.widths)
        moved = np.clip(points + scales * update(value.gradient * scales, points), *space.box)
        points = np.where(np.isfinite(value.loss)[:, None], moved, (points + best) / 2)
    return best


def lbfgs(
    loss: Loss, space: ParameterSpace, points: np.ndarray, precision: float, cycles: int
) -> tuple[np.ndarray, ...]:
    """The points, their losses, and whether each came to rest: a cycle of steps gained less than `precision`.

    Each cycle begins afresh in coordinates that make Fisher's information the identity, so that neither the scale of
    a value nor a narrow valley slows it down.
    """
    everyone = np.arange(len(points))
    value = loss(points, everyone)
    starts = _LBFGSState(points.copy(), value.loss, value.gradient, value.information)
    active = everyone[np.isfinite(starts.losses)]
    for _ in range(cycles):
        if not active.size:
            break
        before = starts.losses.copy()
        _cycle(loss, space, starts, active, precision)
        active = active[before[active] - starts.losses[active] > precision]
    return starts.points, starts.losses, np.isfinite(starts.losses) & ~np.isin(everyone, active)


def _cycle(loss: Loss, space: ParameterSpace, starts: _LBFGSState, moving: np.ndarray, precision: float) -> None:
    """As many steps as L-BFGS remembers. A start stops when it has little to gain, or finds no lower point."""
    bases = _whitening(space, starts.points, starts.gradients, starts.information)
    update, whitened = _updater("lbfgs", starts.points), np.zeros_like(starts.points)
    for _ in range(MEMORY):
        gradients = np.einsum("rcw,rc->rw", bases, starts.gradients)
        directions = -update(gradients, whitened)
        downhill = (directions * gradients).sum(axis=1, keepdims=True) < 0
        directions = np.where(downhill, directions, -gradients)
        steps, descent = np.einsum("rcw,rw->rc", bases, directions), (directions * gradients).sum(axis=1)
        moving, lengths = _line_search(loss, space, starts, moving[-descent[moving] > precision / 10], steps, descent)
        if not moving.size:
            break
        whitened[moving] += lengths[moving, None] * directions[moving]


def _line_search(
    loss: Loss, space: ParameterSpace, starts: _LBFGSState, rows: np.ndarray, steps: np.ndarray, descent: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Move these starts by Armijo's rule. Gives those that moved, and the share of its step that each start took."""
    lengths = 2 / np.maximum(np.abs(steps / space.widths).max(axis=1), 2)
    waiting = rows
    for _ in range(6):
        if not waiting.size:
            break
        trials = np.clip(starts.points[waiting] + lengths[waiting, None] * steps[waiting], *space.box)
        trial = loss(trials, waiting)
        good = trial.loss <= starts.losses[waiting] + 1e-4 * lengths[waiting] * descent[waiting]
        taken, waiting = waiting[good], waiting[~good]
        starts.points[taken], starts.losses[taken] = trials[good], trial.loss[good]
        starts.gradients[taken], starts.information[taken] = trial.gradient[good], trial.information[good]
        lengths[waiting] /= 5
    return np.setdiff1d(rows, waiting), lengths


def _whitening(space: ParameterSpace, points: np.ndarray, gradients: np.ndarray, information: np.ndarray) -> np.ndarray:
    """Bases [start, coordinate, whitened]. A coordinate that presses on the box is held still."""
    low, high = space.box
    free = ~(((points <= low) & (gradients > 0)) | ((points >= high) & (gradients < 0)))
    # The logarithm's own curvature, which Fisher's information lacks, keeps a step towards a boundary finite.
    damping = np.minimum(np.abs(gradients) / space.widths, 1e3) + 1e-9 / space.widths**2
    matrices = information * free[:, :, None] * free[:, None, :] + damping[:, :, None] * np.eye(len(low))
    scales = np.sqrt(np.einsum("rcc->rc", matrices))
    sizes, axes = np.linalg.eigh(matrices / scales[:, :, None] / scales[:, None, :])
    return np.asarray(axes / np.sqrt(np.maximum(sizes, 1e-14))[:, None, :] * (free / scales)[:, :, None])
