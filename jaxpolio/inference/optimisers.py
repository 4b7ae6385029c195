"""Many starts at once: optax's updates under `vmap`, with the losses of all starts from one call of the kernel."""

import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np
import optax

from jaxpolio.inference.objective import Value
from jaxpolio.inference.space import Space

Loss = Callable[[np.ndarray, np.ndarray], Value]  # takes points, and which of the starts they belong to
ADAM_STEPS, MEMORY = 80, 8
METHODS = {
    "adam": optax.chain(
        optax.clip_by_global_norm(1.0), optax.adam(optax.cosine_decay_schedule(0.3, ADAM_STEPS, 0.05), 0.7, 0.95)
    ),
    "lbfgs": optax.scale_by_lbfgs(MEMORY, scale_init_precond=False),
}


class Starts(NamedTuple):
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


def adam(loss: Loss, space: Space, points: np.ndarray) -> np.ndarray:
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


def lbfgs(loss: Loss, space: Space, points: np.ndarray, precision: float, cycles: int) -> tuple[np.ndarray, ...]:
    """The points, their losses, and whether each came to rest: a cycle of steps gained less than `precision`.

    Each cycle begins afresh in coordinates that make Fisher's information the identity, so that neither the scale of
    a value nor a narrow valley slows it down.
    """
    everyone = np.arange(len(points))
    value = loss(points, everyone)
    starts = Starts(points.copy(), value.loss, value.gradient, value.information)
    active = everyone[np.isfinite(starts.losses)]
    for _ in range(cycles):
        if not active.size:
            break
        before = starts.losses.copy()
        _cycle(loss, space, starts, active, precision)
        active = active[before[active] - starts.losses[active] > precision]
    return starts.points, starts.losses, np.isfinite(starts.losses) & ~np.isin(everyone, active)


def _cycle(loss: Loss, space: Space, starts: Starts, moving: np.ndarray, precision: float) -> None:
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
    loss: Loss, space: Space, starts: Starts, rows: np.ndarray, steps: np.ndarray, descent: np.ndarray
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


def _whitening(space: Space, points: np.ndarray, gradients: np.ndarray, information: np.ndarray) -> np.ndarray:
    """Bases [start, coordinate, whitened]. A coordinate that presses on the box is held still."""
    low, high = space.box
    free = ~(((points <= low) & (gradients > 0)) | ((points >= high) & (gradients < 0)))
    # The logarithm's own curvature, which Fisher's information lacks, keeps a step towards a boundary finite.
    damping = np.minimum(np.abs(gradients) / space.widths, 1e3) + 1e-9 / space.widths**2
    matrices = information * free[:, :, None] * free[:, None, :] + damping[:, :, None] * np.eye(len(low))
    scales = np.sqrt(np.einsum("rcc->rc", matrices))
    sizes, axes = np.linalg.eigh(matrices / scales[:, :, None] / scales[:, None, :])
    return np.asarray(axes / np.sqrt(np.maximum(sizes, 1e-14))[:, None, :] * (free / scales)[:, :, None])
