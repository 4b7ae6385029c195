"""Finding the non-negative states at which a model rests, by Newton's method from many starts at once."""

from typing import NamedTuple

import numpy as np

from jaxpolio.analysis.field import Field

ITERATIONS = 50


class Region(NamedTuple):
    """The states with only the `free` compartments filled, and with the conserved `totals` of `anchor`."""

    free: np.ndarray
    totals: np.ndarray  # [total, free compartment]
    anchor: np.ndarray
    sizes: np.ndarray  # of each compartment's population, against which it is small or large


def _finite(array: np.ndarray, **ends: float) -> np.ndarray:
    """`np.nan_to_num`, which is slow even where it changes nothing."""
    return array if np.isfinite(array).all() else np.nan_to_num(array, True, **ends)


def _turnover(now: dict[str, np.ndarray], states: np.ndarray) -> np.ndarray:
    """The size of the terms that make up each slope."""
    return np.abs(now["losses"] * states) + np.einsum("sij,sj->si", np.abs(_finite(now["jacobian"])), states)


def at_rest(field: Field, states: np.ndarray) -> np.ndarray:
    """Whether each compartment's gains and losses balance to rounding, whatever its size."""
    now = field(states)
    return np.asarray((np.abs(now["slopes"]) <= 1e-12 * _turnover(now, states)).all(axis=1))


def _solve(matrices: np.ndarray, right: np.ndarray) -> np.ndarray:
    """An empty compartment has an empty column, and a continuum of roots a singular matrix."""
    try:
        return np.asarray(np.linalg.solve(matrices + 1e-14 * np.eye(matrices.shape[1]), right)[..., 0])
    except np.linalg.LinAlgError:
        return np.asarray((np.linalg.pinv(matrices) @ right)[..., 0])


def _newton_change(
    field: Field, region: Region, states: np.ndarray, infected: np.ndarray, deflated: np.ndarray
) -> np.ndarray:
    """Newton's step for each free compartment, relative to its value. `infected` weighs the prevalence."""
    free, totals, anchor, sizes = region
    now = field(states)
    current = states[:, free]
    slopes = now["slopes"][:, free]
    jacobian = now["jacobian"] if free.all() else now["jacobian"][:, free][:, :, free]
    # Dividing the infected equations by the prevalence hides the disease-free roots.
    share = np.nan_to_num(slopes * (infected > 0) / (current @ infected)[:, None]) * deflated[:, None]
    # The Jacobian has no part along a conserved total, which leaves room there for the constraint. Each equation
    # takes it in proportion to its own terms, so that the total's rounding swamps none.
    turnover = _turnover(now, states)[:, free]
    pull = np.where(turnover > 0, turnover, 1)[:, :, None] * (totals.T / (np.abs(totals) @ sizes[free]))
    matrix = (jacobian - share[:, :, None] * infected - pull @ totals) * current[:, None, :]
    residual = slopes - np.einsum("sik,sk->si", pull, (current - anchor[free]) @ totals.T)
    rows = np.abs(matrix).max(axis=2, keepdims=True) + 1e-300
    return _solve(_finite(matrix / rows, posinf=0, neginf=0), -residual[..., None] / rows)


def _rested(field: Field, region: Region, states: np.ndarray) -> np.ndarray:
    """Those of the states that are roots in the region."""
    free, totals, anchor, sizes = region
    # What rounding leaves of an empty compartment is not at rest, whereas a real but tiny one is.
    states = np.where(states < 1e-20 * sizes, 0, states)
    states = np.where(at_rest(field, states)[:, None] | (states > 1e-14 * sizes), states, 0)
    drift = np.abs((states - anchor)[:, free] @ totals.T)
    kept = (drift <= 1e-9 * np.abs(totals) @ sizes[free]).all(axis=1)
    bounded = (states < 1e12 * sizes).all(axis=1)
    return np.asarray(states[at_rest(field, states) & kept & bounded])


def find_roots(field: Field, region: Region, starts: np.ndarray) -> list[np.ndarray]:
    """The distinct roots in the region. Every other start looks for endemic ones alone."""
    free, sizes = region.free, region.sizes
    states = starts * free
    active = np.arange(len(starts))
    infected = (field.invaders / sizes)[free]
    with np.errstate(all="ignore"):
        for _ in range(ITERATIONS):
            change = _newton_change(field, region, states[active], infected, deflated=active % 2 == 0)
            current = states[active][:, free] * np.clip(1 + change, 0.1, 1e3)
            states[np.ix_(active, free)] = current
            moving = ((np.abs(change) > 1e-11) & (current > 1e-22 * sizes[free])).any(axis=1)
            active = active[moving & (~infected.any() | (current @ infected > 1e-16))]
            if not active.size:
                break
        states = _rested(field, region, states)
    return _distinct(states)


def _distinct(states: np.ndarray) -> list[np.ndarray]:
    roots = []
    while len(states):
        roots.append(states[0])
        states = states[~np.isclose(states, states[0], rtol=1e-5, atol=0).all(axis=1)]
    return roots
