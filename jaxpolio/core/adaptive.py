"""diffrax's adaptive solvers in the shape of a scheme: one step here is a whole solve over its length.

Each compartment's error is held relative to its own size, however small. An error in the first few cases, or in the
trough between two epidemics, is still there in proportion at the next peak.
"""

import inspect
from typing import Any

import diffrax
import jax
import jax.numpy as jnp
import numpy as np

from jaxpolio.core.advance import Advance, Step, slopes_at
from jaxpolio.core.flows import Network, State, unflattened
from jaxpolio.core.numeric import Scalar
from jaxpolio.core.stiff import Kvaerno5
from jaxpolio.core.system import Rates
from jaxpolio.core.underflow import lost_below, smallest_amount

MOST_INNER_STEPS = 2**18
# Without its own `jit`, whose cache would keep megabytes for every model. Our callers have one already.
_diffeqsolve = inspect.unwrap(diffrax.diffeqsolve)


class _Control(diffrax.PIDController):
    """An empty compartment has no size of its own, so its first step is held to that of the largest."""

    def adapt_step_size(  # type: ignore[override]
        self, t0: Scalar, t1: Scalar, y0: jax.Array, y1: jax.Array, args: None, y_error: jax.Array, *rest: Any
    ) -> Any:
        negligible = (y0 == 0) & (jnp.abs(y_error) < 1e-12 * self.rtol * jnp.max(jnp.abs(y1)))
        return super().adapt_step_size(t0, t1, y0, y1, args, jnp.where(negligible, 0, y_error), *rest)


def _without_lost(network: Network, state: jax.Array, least: Scalar) -> State:
    """A lost infection stands still. Otherwise the solver's noise would seed the next epidemic, far too early."""
    infected = np.isin(np.arange(len(network.compartments)), network.infected).repeat(network.strata.size)
    carriers = jax.lax.stop_gradient(jnp.where(infected, state, 0))
    return unflattened(network, state - jnp.where(jnp.max(jnp.abs(carriers)) < least, carriers, 0))


def adaptive(name: str, tolerance: float, forward: bool) -> Advance:
    def advance(network: Network, rates: Rates, time: Scalar, state: State, length: Scalar) -> Step:
        # Where a solve has failed or must fail, trying would use up every step that is allowed.
        start_slopes = slopes_at(network, rates, time, state)
        sound = jnp.all(jnp.isfinite(jnp.stack([*state, *start_slopes])))
        size = network.cells
        start = jnp.where(sound, jnp.stack(state), 0).ravel()
        sizes = [jnp.abs(jax.lax.stop_gradient(start)).sum()]
        least = lost_below(jnp, sizes) / 2

        def field(share: Scalar, joined: jax.Array, _: None) -> jax.Array:
            current = _without_lost(network, joined[:size], least)
            flowing = rates(time + share * length, current)
            slopes = jnp.stack([*network.slopes(current, flowing), *network.fluxes(current, flowing)])
            return jnp.where(sound, length * slopes.ravel(), 0)

        # Local errors add up, so each is held far below the tolerance.
        relative = max(tolerance / 1000, 20 * float(jnp.finfo(start.dtype).eps))
        control = _Control(relative, smallest_amount(jnp, sizes), norm=lambda e: jnp.max(jnp.abs(e[:size])))
        solution = _diffeqsolve(
            diffrax.ODETerm(field),  # type: ignore[arg-type]  # diffrax's time may be a float, but is traced here
            diffrax.Tsit5() if name == "tsit5" else Kvaerno5(size),
            # Time runs in shares of the length. With an end that is no constant, XLA takes several times as long.
            t0=jnp.zeros_like(length),
            t1=jnp.ones_like(length),
            dt0=jnp.full_like(length, 1 / 64),
            y0=jnp.concatenate([start, jnp.zeros(len(network.flow_names) * network.strata.size, start.dtype)]),
            stepsize_controller=control,
            max_steps=MOST_INNER_STEPS,
            adjoint=diffrax.ForwardMode() if forward else diffrax.RecursiveCheckpointAdjoint(checkpoints=32),
            throw=False,
        )
        solved = sound & (solution.result == diffrax.RESULTS.successful)
        joined = jnp.where(solved, jnp.asarray(solution.ys)[0], jnp.nan)
        end = unflattened(network, joined[:size])
        return Step(
            end, unflattened(network, joined[size:]), start_slopes, slopes_at(network, rates, time + length, end)
        )

    return advance
