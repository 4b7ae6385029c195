"""diffrax's adaptive solvers in the shape of a scheme: one step here is a whole solve over its length."""

from typing import Any

import diffrax
import jax
import jax.numpy as jnp

from jaxpolio.core.flows import Network, Scalar, State
from jaxpolio.core.schemes import Advance, Step, slopes_at
from jaxpolio.core.system import Rates

MOST_INNER_STEPS = 2**16


def adaptive(name: str, tolerance: float, forward: bool) -> Advance:
    solver = {"tsit5": diffrax.Tsit5, "kvaerno5": diffrax.Kvaerno5}[name]()

    def advance(network: Network, rates: Rates, time: Scalar, state: State, length: Scalar) -> Step:
        size, start = len(state), jnp.stack(state)

        def field(now: Scalar, joined: Any, _: None) -> Any:
            current = tuple(joined[:size])
            flowing = rates(time + now, current)
            return jnp.stack([*network.slopes(current, flowing), *network.fluxes(current, flowing)])

        # Local errors add up, so each is held far below the tolerance. The control is nearly all relative,
        # because an error in the first few cases is still there, in proportion, at the peak.
        relative = max(tolerance / 1000, 20 * float(jnp.finfo(start.dtype).eps))
        absolute = relative * (1e-12 * jax.lax.stop_gradient(jnp.max(jnp.abs(start))) + 1e-20)
        solution = diffrax.diffeqsolve(
            diffrax.ODETerm(field),
            solver,
            t0=jnp.zeros_like(length),
            t1=length,
            dt0=None,
            y0=jnp.concatenate([start, jnp.zeros(len(network.links), start.dtype)]),
            stepsize_controller=diffrax.PIDController(relative, absolute, norm=lambda e: jnp.max(jnp.abs(e[:size]))),
            max_steps=MOST_INNER_STEPS,
            adjoint=diffrax.ForwardMode() if forward else diffrax.RecursiveCheckpointAdjoint(checkpoints=32),
            throw=False,
        )
        joined = jnp.where(solution.result == diffrax.RESULTS.successful, jnp.asarray(solution.ys)[0], jnp.nan)
        end = tuple(joined[:size])
        ends = slopes_at(network, rates, time, state), slopes_at(network, rates, time + length, end)
        return Step(end, tuple(joined[size:]), *ends)

    return advance
