"""The disease-free state that is stable without infection, as a pure and differentiable function.

It is elementwise over members, with no call to LAPACK, so that the native kernel can run it too.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxpolio.core.flows import Link, Network, Scalar, State, Values, add

MOST_ITERATIONS = 400


def product(a: Any, b: Any) -> Any:
    """a @ b, written out: for small matrices under vmap this fuses, and keeps full precision on a GPU."""
    return jnp.sum(a * b, axis=-1) if b.ndim == 1 else jnp.sum(a[:, :, None] * b[None], axis=1)


def invert(matrix: Any) -> tuple[Any, Any]:
    """The inverse and the least pivot, by Gauss–Jordan. The matrices of flows need no exchange of rows."""
    size = len(matrix)
    work, pivots = jnp.concatenate([matrix, np.eye(size, dtype=matrix.dtype)], axis=1), []
    for index in range(size):
        pivots.append(work[index, index])
        row = work[index] * (1 / pivots[-1])
        work = jnp.where(np.arange(size)[:, None] == index, row[None], work - work[:, index, None] * row[None])
    return work[:, size:], jnp.min(jnp.stack(pivots))


def uninfected(network: Network) -> list[int]:
    return [index for index in range(len(network.compartments)) if index not in network.infected]


def enters_infection(network: Network, link: Link) -> bool:
    return link.target in network.infected and link.source not in network.infected


def with_uninfected(network: Network, values: Any) -> State:
    known = dict(zip(uninfected(network), values, strict=True))
    return tuple(known.get(index, jnp.zeros((), values.dtype)) for index in range(len(network.compartments)))


def _origins(network: Network, index: int) -> list[int]:
    """The compartments from which infection leads to this one: the nearest, following the flows backwards."""
    seen, layer = {index}, {index}
    while layer:
        into = [link for link in network.links if link.target in layer and link.source is not None]
        if found := {link.source for link in into if link.infection and link.source not in network.infected}:
            return sorted(source for source in found if source is not None)
        layer = {link.source for link in into if link.source is not None and link.source in network.infected} - seen
        seen |= layer
    return []


def before_infection(network: Network, initial: State) -> Any:
    """The uninfected compartments with the infected counted as susceptible, in proportion where they have a choice."""
    result = list(initial)
    for index in network.infected:
        origins = _origins(network, index)
        total = add([initial[origin] for origin in origins])
        for origin in origins:
            share = jnp.where(total > 0, initial[origin] / jnp.where(total > 0, total, 1), 1 / len(origins))
            result[origin] += initial[index] * (share if len(origins) > 1 else 1)
    return jnp.stack([result[index] for index in uninfected(network)])


class Balance(NamedTuple):
    slopes: Any
    turnover: Any  # the size of the terms that make up each slope
    slowest: Scalar  # the least rate per capita that is not 0


def balance(network: Network, parameters: Values, values: Any) -> Balance:
    """The uninfected compartments' dynamics, with every flow into the infected ones switched off."""
    state, zero = with_uninfected(network, values), jnp.zeros((), values.dtype)
    pairs = zip(network.links, network.rates(zero, state, parameters), strict=True)
    rates = tuple(zero if enters_infection(network, link) else rate for link, rate in pairs)
    slopes, losses, indices = network.slopes(state, rates), network.losses(rates), uninfected(network)
    own = [rate for link, rate in zip(network.links, rates, strict=True) if link.source in indices]
    slowest = jnp.min(jnp.stack([zero + jnp.inf, *(jnp.where(rate > 0, rate, jnp.inf) for rate in own)]))
    return Balance(
        jnp.stack([slopes[index] for index in indices]),
        jnp.stack([jnp.abs(losses[index] * state[index]) for index in indices]),
        jnp.where(slowest < jnp.inf, slowest, 1),
    )


def _linearised(network: Network, parameters: Values, values: Any) -> tuple[Any, Balance]:
    def slopes(values: Any) -> tuple[Any, Balance]:
        now = balance(network, parameters, values)
        return now.slopes, now

    return jax.jacfwd(slopes, has_aux=True)(values)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def settle(network: Network, parameters: Values, start: Any) -> Any:
    """Where the uninfected compartments end up from `start`, or NaN if they never come to rest.

    Very long linearly implicit Euler steps converge like Newton's method, but they keep conserved totals.
    They shorten where they would leap across a growing mode, so they do not end at an unstable state.
    """
    eps, identity = float(jnp.finfo(start.dtype).eps), np.eye(len(start), dtype=start.dtype)
    negligible = 500 * eps * jnp.sum(start)

    def iterate(carry: Any) -> Any:
        values, reach, _, count = carry
        jacobian, now = _linearised(network, parameters, values)
        at_rest = jnp.all(jnp.abs(now.slopes) <= 8 * eps * (now.turnover + product(jnp.abs(jacobian), values)))
        length = reach / now.slowest
        inverse, pivot = invert(identity - length * jacobian)
        new = values + length * product(inverse, now.slopes)
        good = (pivot > 0.5) & jnp.all(new >= -negligible)
        new = jnp.where((new < negligible) & (new < 0.75 * values), 0, jnp.maximum(new, 0))
        # Rounding moves a conserved total in proportion to the step, so the longest steps are a last resort.
        reach = jnp.where(good, jnp.minimum(4 * reach, jnp.where(count < 30, eps**-0.2, eps**-0.4)), reach / 8)
        return jnp.where(good & ~at_rest, new, values), reach, at_rest, count + 1

    carry = start, jnp.asarray(eps**-0.2, start.dtype), jnp.asarray(False), jnp.zeros((), start.dtype)
    values, _, at_rest, _ = jax.lax.while_loop(lambda c: ~c[2] & (c[3] < MOST_ITERATIONS), iterate, carry)
    # Where fast flows go round and round, their rounding can hide the slow flow that decides the state.
    now = balance(network, parameters, values)
    resolved = eps * jnp.max(now.turnover) <= 3e-5 * now.slowest * jnp.sum(values)
    return jnp.where(at_rest & resolved, values, jnp.nan)


@settle.defjvp
def _settle_jvp(network: Network, primals: Any, tangents: Any) -> Any:
    """The implicit function theorem, with the Drazin inverse: conserved totals follow the start alone."""
    (parameters, start), (parameter_tangents, start_tangent) = primals, tangents
    values = settle(network, parameters, start)
    jacobian, now = _linearised(network, parameters, values)
    push = jax.jvp(lambda changed: balance(network, changed, values).slopes, (parameters,), (parameter_tangents,))[1]
    length = jax.lax.stop_gradient(float(jnp.finfo(start.dtype).eps) ** -0.25 / now.slowest)
    # Each product with this matrix shrinks a decaying mode about 10,000 times, and leaves a conserved one alone.
    resolvent = invert(np.eye(len(start), dtype=start.dtype) - length * jacobian)[0]

    def powers(vector: Any) -> list[Any]:
        results = [product(resolvent, vector)]
        for _ in range(3):
            results.append(product(resolvent, results[-1]))
        return results

    return values, powers(start_tangent)[-1] + length * add(powers(push - powers(push)[-1]))


def disease_free(network: Network, parameters: Values, initial: State) -> State:
    return with_uninfected(network, settle(network, dict(parameters), before_infection(network, initial)))
