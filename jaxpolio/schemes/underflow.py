"""Between two epidemics, an ODE's infection can fall below the smallest float. It is then lost, and cannot return."""

from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np

from jaxpolio.core.flows import Network, State
from jaxpolio.core.system import Rates
from jaxpolio.numerics.arrays import Array, Namespace, Scalar, sum_terms

# In float64, an expected count keeps its relative accuracy down to here. The margin is for products with small shares.
SMALLEST_EXPECTED = 1e-280


def smallest_amount(xp: Namespace, state: Sequence[Scalar]) -> Scalar:
    """The amount below which a share of the population, such as I / N, is flushed to 0."""
    people = sum_terms([xp.abs(value) for value in state])
    return xp.finfo(people.dtype).tiny * xp.maximum(people, 1)


def underflow_threshold(xp: Namespace, state: Sequence[Scalar]) -> Scalar:
    """The amount below which a compartment keeps less than half of its digits."""
    return smallest_amount(xp, state) / float(xp.finfo(state[0].dtype).eps) ** 0.5


def growth_matrix(network: Network, rates: Rates, time: Scalar, state: State) -> jax.Array:
    """The Jacobian of the infected compartments' slopes, by those compartments.

    With strata it is [*strata, row, column], for the same trace in every cell. If none of those grows, nothing does.
    """

    def slopes(traces: jax.Array) -> jax.Array:
        changed = dict(zip(network.infected, traces, strict=True))
        current = tuple(value + changed[index] if index in changed else value for index, value in enumerate(state))
        every = network.slopes(current, rates(time, current))
        return jnp.stack([every[index] for index in network.infected], axis=-1)

    return jax.jacfwd(slopes)(jnp.zeros(len(network.infected), jnp.result_type(*state)))


def would_return(xp: Namespace, growth: Array, lost: Array, present_before: Array) -> Array:
    """Whether a trace of infection would grow in the `lost` compartments that once held some. Members come first.

    If it dies away, the times that it spends in each compartment solve a linear system, and none is negative.
    """
    identity = np.eye(growth.shape[-1], dtype=growth.dtype)
    matrix = xp.where(lost[..., :, None] & lost[..., None, :], -growth, identity)
    # A little decay, for a compartment with no way out.
    decay = (1e-6 * xp.min(xp.where(matrix * identity > 0, matrix, 1)) + 1e-30) * identity
    decaying = matrix + decay
    trace = (lost & present_before).astype(growth.dtype)
    sojourns = xp.linalg.solve(decaying, trace[..., None])[..., 0]
    return xp.min(sojourns, axis=-1) < -1e-4 * xp.max(xp.abs(sojourns), axis=-1)


def is_lost(network: Network, rates: Rates, time: Scalar, paths: tuple[jax.Array, ...], place: jax.Array) -> Array:
    """Whether an infection that was lost along these paths could grow at this place in them, which is at `time`."""
    state = tuple(path[place] for path in paths)
    carriers = jnp.stack([paths[index] for index in network.infected], axis=-1)  # [time, *strata, compartment]
    least = underflow_threshold(jnp, [path[0].sum() for path in paths])
    first_present = jnp.argmax(jnp.concatenate([carriers >= least, jnp.ones_like(carriers[:1], bool)]), axis=0)
    lost = jnp.abs(carriers[place]) < least
    return jnp.any(would_return(jnp, growth_matrix(network, rates, time, state), lost, first_present < place))
