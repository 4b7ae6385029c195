"""Whether a trajectory can be trusted."""

import functools

import jax.numpy as jnp

from jaxpolio.core.flows import State, add
from jaxpolio.core.numeric import Numbers, Scalar

OK, NEGATIVE, NOT_FINITE, INACCURATE = range(4)
STATUSES = ("ok", "negative", "non-finite", "inaccurate")


def lower(a: Scalar, b: Scalar) -> Scalar:
    """One machine instruction, where jnp.minimum takes several to pass a NaN on."""
    return jnp.where(a < b, a, b)


def higher(a: Scalar, b: Numbers) -> Scalar:
    return jnp.where(a > b, a, b)


def lowest_of(lowest: Scalar, state: State) -> Scalar:
    return lower(functools.reduce(lower, state), lowest)


def status_of(initial: State, final: State, lowest: Scalar) -> Scalar:
    """A NaN or an infinity never leaves a trajectory, so its last state shows it."""
    rounding = 1e-14 * add([jnp.abs(value) for value in initial])
    finite = functools.reduce(jnp.logical_and, [jnp.isfinite(value) for value in final])
    if finite.ndim:
        rounding, finite, lowest = rounding.sum(), finite.all(), lowest.min()
    return jnp.where(finite, jnp.where(lowest < -rounding, NEGATIVE, OK), NOT_FINITE)
