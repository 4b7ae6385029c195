"""Many starts at once: optax's updates under `vmap`, with the losses of all starts from one call of the kernel."""

import functools
from collections.abc import Callable
from typing import Any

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


@functools.cache
def _batched(name: str) -> tuple[Any, Any]:
    return jax.jit(jax.vmap(METHODS[name].init)), jax.jit(jax.vmap(METHODS[name].update))


def _updater(name: str, points: np.ndarray) -> Callable[[np.ndarray, np.ndarray], np.ndarray]:
    """From gradients and points to updates. Starts are padded to a power of 4, so that few shapes compile."""
    count, (init, update) = len(points), _batched(name)
    padding = ((0, max(64, 4 ** -(-(count - 1).bit_length() // 2)) - count), (0, 0))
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
    points, active = points.copy(), np.arange(len(points))
    value = loss(points, active)
    losses, gradients, information = value[:3]
    active = active[np.isfinite(losses)]
    for _ in range(cycles):
        if not active.size:
            break
        before, bases = losses.copy(), _whitening(space, points, gradients, information)
        update, inner, moving = _updater("lbfgs", points), np.zeros_like(points), active
        for _ in range(MEMORY):
            white = np.einsum("rcw,rc->rw", bases, gradients)
            directions = -update(white, inner)
            directions = np.where((directions * white).sum(axis=1, keepdims=True) < 0, directions, -white)
            steps, descent = np.einsum("rcw,rw->rc", bases, directions), (directions * white).sum(axis=1)
            lengths = 2 / np.maximum(np.abs(steps / space.widths).max(axis=1), 2)
            waiting = moving = moving[-descent[moving] > precision / 10]
            for _ in range(6):
                if not waiting.size:
                    break
                trials = np.clip(points[waiting] + lengths[waiting, None] * steps[waiting], *space.box)
                trial = loss(trials, waiting)
                good = trial.loss <= losses[waiting] + 1e-4 * lengths[waiting] * descent[waiting]
                taken, waiting = waiting[good], waiting[~good]
                points[taken], losses[taken] = trials[good], trial.loss[good]
                gradients[taken], information[taken] = trial.gradient[good], trial.information[good]
                inner[taken] += lengths[taken, None] * directions[taken]
                lengths[waiting] /= 5
            if not (moving := np.setdiff1d(moving, waiting)).size:
                break
        active = active[before[active] - losses[active] > precision]
    return points, losses, np.isfinite(losses) & ~np.isin(np.arange(len(points)), active)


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
