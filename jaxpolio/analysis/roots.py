"""Finding the non-negative states at which a model rests, by Newton's method from many starts at once."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxpolio.core.flows import Values
from jaxpolio.core.system import System
from jaxpolio.kernels.build import elementwise

ITERATIONS = 50


def _dynamics(system: System, values: Values) -> dict[str, Any]:
    """The model with its schedules held at their baseline. The initial values stand for the state."""
    network, parameters = system.network, system.baseline(values)

    def slopes(state: Any) -> tuple[Any, dict[str, Any]]:
        rates = network.rates(jnp.zeros(()), tuple(state), parameters)
        result = jnp.stack(network.slopes(tuple(state), rates))
        return result, {
            "slopes": result,
            "losses": jnp.stack(network.losses(rates)),
            "fluxes": jnp.stack(network.fluxes(tuple(state), rates)),
        }

    jacobian, rest = jax.jacfwd(slopes, has_aux=True)(jnp.stack(system.initial(values)))
    return {"jacobian": jacobian, **rest}


@dataclasses.dataclass(frozen=True)
class Field:
    """One parameter set's vector field, on states [start, compartment]."""

    system: System
    values: dict[str, float]

    def __call__(self, states: np.ndarray) -> dict[str, np.ndarray]:
        named = dict(zip(self.system.network.compartments, states.T, strict=True))
        return elementwise(_dynamics, self.system, self.values | named)


def conserved(field: Field, free: np.ndarray, scale: float) -> np.ndarray:
    """Orthonormal rows w with w·y constant, while the compartments that are not `free` are empty."""
    states = scale * np.random.default_rng(0).uniform(0.1, 1, (2 * len(free) + 8, len(free))) * free
    now = field(states)
    samples = np.nan_to_num(now["slopes"] / (np.abs(now["fluxes"]).max(axis=1, keepdims=True) + 1e-300))
    _, sizes, rows = np.linalg.svd(samples[:, free])
    return rows[sizes < 1e-13]


def at_rest(field: Field, states: np.ndarray) -> np.ndarray:
    """Whether each compartment's gains and losses balance to rounding, whatever its size."""
    now = field(states)
    turnover = np.abs(now["losses"] * states) + np.einsum("sij,sj->si", np.abs(np.nan_to_num(now["jacobian"])), states)
    return np.asarray((np.abs(now["slopes"]) <= 1e-12 * turnover).all(axis=1))


def _solve(matrices: np.ndarray, right: np.ndarray) -> np.ndarray:
    """An empty compartment has an empty column, and a continuum of roots a singular matrix."""
    try:
        return np.asarray(np.linalg.solve(matrices + 1e-14 * np.eye(matrices.shape[1]), right)[..., 0])
    except np.linalg.LinAlgError:
        return np.asarray((np.linalg.pinv(matrices) @ right)[..., 0])


def find_roots(
    field: Field, starts: np.ndarray, free: np.ndarray, totals: np.ndarray, anchor: np.ndarray
) -> list[np.ndarray]:
    """The distinct roots with the conserved `totals` of `anchor`, and with only the `free` compartments filled."""
    states, scale = starts * free, max(anchor.sum(), float(np.median(starts.max(axis=1))))
    infected = np.isin(np.arange(len(free)), field.system.network.infected)[free]
    # Every other start divides the infected equations by the number infected, which hides disease-free roots.
    deflated, active = np.arange(len(states)) % 2 == 0, np.arange(len(states))
    with np.errstate(all="ignore"):
        for _ in range(ITERATIONS):
            now, current = field(states[active]), states[active][:, free]
            slopes, jacobian = now["slopes"][:, free], now["jacobian"][:, free][:, :, free]
            share = np.nan_to_num(slopes * infected / (current @ infected)[:, None]) * deflated[active, None]
            # The Jacobian has no part along a conserved total, which leaves room there for the constraint.
            pull = (np.abs(now["losses"]).max(axis=1) + 1e-300)[:, None, None] * (totals.T @ totals)
            matrix = (jacobian - share[:, :, None] * infected - pull) * current[:, None, :]
            residual = slopes - np.einsum("sij,sj->si", pull, current - anchor[free])
            rows = np.abs(matrix).max(axis=2, keepdims=True) + 1e-300
            change = _solve(np.nan_to_num(matrix / rows, posinf=0, neginf=0), -residual[..., None] / rows)
            states[np.ix_(active, free)] = current = current * np.clip(1 + change, 0.1, 1e3)
            moving = ((np.abs(change) > 1e-11) & (current > 1e-22 * scale)).any(axis=1)
            active = active[moving & (~infected.any() | (current @ infected > 1e-16 * scale))]
            if not active.size:
                break
        # What rounding leaves of an empty compartment is not at rest, whereas a real but tiny one is.
        states[states < 1e-20 * scale] = 0
        states = np.where(at_rest(field, states)[:, None] | (states > 1e-14 * scale), states, 0)
        kept = np.abs((states - anchor)[:, free] @ totals.T).sum(axis=1) <= 1e-9 * scale
        states = states[at_rest(field, states) & kept & (states.max(axis=1) < 1e12 * scale)]
    roots: list[np.ndarray] = []
    while len(states):
        roots.append(states[0])
        states = states[~np.isclose(states, states[0], rtol=1e-5, atol=0).all(axis=1)]
    return roots
