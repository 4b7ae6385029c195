"""The contract of every scheme, which is a pure function that takes one step; and a trajectory's status."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp

from jaxpolio.core.flows import Network, State
from jaxpolio.core.system import Rates
from jaxpolio.numerics.arrays import Scalar, fast_minimum, sum_terms

OK, NEGATIVE, NOT_FINITE, INACCURATE = range(4)
STATUSES = ("ok", "negative", "non-finite", "inaccurate")


class Step(NamedTuple):
    """The result of one step. Unused fields are compiled away, so a caller pays only for those that it reads."""

    state: State
    moved: State  # along each link
    start_slopes: State
    end_slopes: State


Advance = Callable[[Network, Rates, Scalar, State, Scalar], Step]


def slopes_at(network: Network, rates: Rates, time: Scalar, state: State) -> State:
    """The ODE's right-hand side at this time and state."""
    return network.slopes(state, rates(time, state))


def running_minimum(lowest: Scalar, state: State) -> Scalar:
    """The running minimum `lowest`, updated with every compartment of `state`."""
    return fast_minimum(functools.reduce(fast_minimum, state), lowest)


def status_of(initial: State, final: State, lowest: Scalar) -> Scalar:
    """A trajectory's status: OK, NEGATIVE if its minimum `lowest` is below 0 by more than rounding, or NOT_FINITE.

    A NaN or an infinity never leaves a trajectory, so its last state shows it.
    """
    rounding = 1e-14 * sum_terms([jnp.abs(value) for value in initial])
    finite = functools.reduce(jnp.logical_and, [jnp.isfinite(value) for value in final])
    if finite.ndim:
        rounding, finite, lowest = rounding.sum(), finite.all(), lowest.min()
    return jnp.where(finite, jnp.where(lowest < -rounding, NEGATIVE, OK), NOT_FINITE)
