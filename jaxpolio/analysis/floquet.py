"""The Floquet exponent of x′ = (F(t) / R − V(t)) x, where F and V are those of the next-generation matrix.

Over a year, an infection with fast rates can grow or shrink by more than a float holds. So every product is scaled
back to 1, and only the logarithms of the scales add up.
"""

import math
from collections.abc import Callable, Mapping

import jax
import jax.numpy as jnp
import numpy as np

from jaxpolio.analysis.cell_reproduction import Background, linear_terms
from jaxpolio.analysis.period import GAUSS_NODES
from jaxpolio.analysis.periodic_state import at_gauss_times
from jaxpolio.core.flows import Values, unflattened
from jaxpolio.core.jit_cache import bounded_jit
from jaxpolio.core.numeric import Scalar
from jaxpolio.core.structure import invaded
from jaxpolio.core.system import System
from jaxpolio.engine.batches import on_cpu_in_float64
from jaxpolio.engine.elementwise import elementwise

# From 1 / R to the logarithm of the dominant Floquet multiplier. It is NaN where that cannot be found.
LogMultiplier = Callable[[float], float]
# The commutator-free Magnus method of order 4 (Blanes and Moan 2006): each half step's weights of the Gauss nodes.
MAGNUS = 0.25 + np.array([[1, -1], [-1, 1]]) * math.sqrt(3) / 6
TAYLOR_TERMS, TAYLOR_NORM = 10, 0.25


def _background(system: System, values: Values) -> Background:
    return Background(values["time"], system.state(values), system.in_season(values, values["time"]))


def _matrices(system: System, values: Values) -> dict[str, jax.Array]:
    network = invaded(system.network)
    size = len(network.infected) * network.strata.size
    units = jnp.eye(size).reshape(size, -1, *network.strata.shape)
    terms = linear_terms(network, _background(system, values))
    return {"terms": jnp.stack([jax.vmap(each)(units).reshape(size, size).T for each in terms])}


def _rescaled(matrices: np.ndarray, logs: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    largest = np.abs(matrices).max(axis=(1, 2))
    return matrices / largest[:, None, None], logs + np.log(largest)


def _exponentials(matrices: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each one's exponential, as a matrix and the logarithm of its scale, by scaling and squaring.

    A shift makes the diagonal positive, like the other entries. Nothing then cancels, so small entries are accurate.
    """
    identity = np.eye(matrices.shape[-1])
    shifts = matrices.diagonal(axis1=1, axis2=2).min(axis=1)
    shifted = matrices - shifts[:, None, None] * identity
    squarings = math.ceil(math.log2(max(np.abs(shifted).sum(axis=1).max() / TAYLOR_NORM, 1)))
    small, result = shifted / 2.0**squarings, identity
    for term in range(TAYLOR_TERMS, 0, -1):
        result = identity + small @ result / term
    logs = np.zeros(len(matrices))
    for _ in range(squarings):
        result, logs = _rescaled(result @ result, 2 * logs)
    return result, logs + shifts


def _log_radius(exponents: np.ndarray) -> float:
    """The logarithm of the spectral radius of the product of these matrices' exponentials, the first acting first."""
    factors, logs = _exponentials(exponents)
    while len(factors) > 1:
        even = len(factors) // 2 * 2
        pairs, sums = _rescaled(factors[1:even:2] @ factors[:even:2], logs[1:even:2] + logs[:even:2])
        factors, logs = np.concatenate([pairs, factors[even:]]), np.append(sums, logs[even:])
    if not np.isfinite(factors).all():
        return np.nan
    return float(logs[0] + np.log(np.abs(np.linalg.eigvals(factors[0])).max()))


def by_matrices(system: System, values: Mapping[str, float], edges: np.ndarray, states: np.ndarray) -> LogMultiplier:
    """For few infected cells, with rates of any speed. `states` is the disease-free state at the Gauss nodes."""
    from scipy.sparse.csgraph import connected_components

    terms = elementwise(_matrices, system, at_gauss_times(system, values, edges, states))["terms"]
    if not np.isfinite(terms).all():
        return lambda _: np.nan
    halves = np.einsum("s,hn,sn...->sh...", np.diff(edges), MAGNUS, terms.reshape(-1, 2, *terms.shape[1:]))
    halves = halves.reshape(terms.shape)
    # Groups that do not infect each other go apart, since one in its low season could underflow beside another.
    count, labels = connected_components(terms.any(axis=(0, 1)), connection="strong")
    groups = [halves[:, :, labels == label][..., labels == label] for label in range(count)]
    return lambda scale: float(np.max([_log_radius(scale * each[:, 0] - each[:, 1]) for each in groups]))


def _fastest_exit(system: System, values: Values) -> dict[str, jax.Array]:
    network = invaded(system.network)
    losses = network.losses(network.rates(*_background(system, values)[:3]))
    return {"rate": jnp.stack([jnp.max(jnp.asarray(losses[index])) for index in network.infected]).max()}


def fastest_exit(system: System, values: Mapping[str, float], edges: np.ndarray, state: np.ndarray) -> float:
    """The highest rate at which anyone leaves an infected cell, which limits the steps of `by_products`."""
    return float(elementwise(_fastest_exit, system, at_gauss_times(system, values, edges, state))["rate"].max())


@bounded_jit(1)
def _over_period(
    system: System, values: Values, edges: jax.Array, states: jax.Array, scale: Scalar, carriers: jax.Array
) -> tuple[jax.Array, Scalar]:
    """The infected cells one period later, by RK4, as a vector and the logarithm of its scale."""
    network = invaded(system.network)

    def step(index: jax.Array, carry: tuple[jax.Array, Scalar]) -> tuple[jax.Array, Scalar]:
        start, length = edges[index], edges[index + 1] - edges[index]
        early, late = states[jnp.minimum(index, len(states) - 1)]

        def change(share: float, vector: jax.Array) -> jax.Array:
            time = start + share * length
            state = early + (late - early) * (share - GAUSS_NODES[0]) / (GAUSS_NODES[1] - GAUSS_NODES[0])
            about = Background(time, unflattened(network, state), system.in_season(values, time))
            infecting, transitions = linear_terms(network, about)
            return length * (scale * infecting(vector) - transitions(vector))

        vector, log = carry
        first = change(0, vector)
        second = change(0.5, vector + first / 2)
        third = change(0.5, vector + second / 2)
        vector += (first + 2 * second + 2 * third + change(1, vector + third)) / 6
        largest = jnp.abs(vector).max()
        return vector / largest, log + jnp.log(largest)

    first = carriers.reshape(-1, *network.strata.shape), jnp.zeros(())
    vector, log = jax.lax.fori_loop(0, len(edges) - 1, step, first)
    return vector.ravel(), log


def by_products(system: System, values: Mapping[str, float], edges: np.ndarray, states: np.ndarray) -> LogMultiplier:
    """For many infected cells: Arnoldi's method on the map over one period, with no matrix."""
    from scipy.sparse.linalg import ArpackError, LinearOperator, eigs

    size = len(system.network.invaders) * system.network.strata.size
    with on_cpu_in_float64():
        numbers = {name: jnp.asarray(value, float) for name, value in values.items()}
        shared = numbers, jnp.asarray(edges), jnp.asarray(states)
    dominant = np.ones(size)  # each search starts from the last one's eigenvector

    def log_multiplier(scale: float) -> float:
        def mapped(vector: np.ndarray, unit: float | None = None) -> tuple[np.ndarray, float]:
            with on_cpu_in_float64():
                image, log = jax.device_get(_over_period(system, *shared, jnp.asarray(scale), jnp.asarray(vector)))
            return (image, float(log)) if unit is None else (image * np.exp(log - unit), unit)

        start, unit = mapped(mapped(dominant + 1e-9)[0])
        if not np.isfinite(unit):
            return np.nan
        operator = LinearOperator((size, size), lambda vector: mapped(vector, unit)[0], dtype=float)
        try:
            (multiplier,), vectors = eigs(operator, k=1, v0=start, ncv=10, tol=1e-8, maxiter=100)
        except ArpackError:
            return np.nan
        dominant[:] = np.abs(vectors[:, 0])
        return unit + math.log(abs(multiplier))

    return log_multiplier
