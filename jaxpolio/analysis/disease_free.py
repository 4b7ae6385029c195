"""The disease-free state that is stable without infection, as a pure and differentiable function.

It is elementwise over members, with no call to LAPACK, so that the native kernel can run it too.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxpolio.core.flows import Link, Network, State, Values, add
from jaxpolio.core.matrices import invert, product
from jaxpolio.core.numeric import Scalar
from jaxpolio.core.structure import invaded, populations

MOST_ITERATIONS = 400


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
    result = [jnp.zeros_like(value) if index in network.infected else value for index, value in enumerate(initial)]
    for index in network.infected:
        origins = _origins(network, index)
        total = add([initial[origin] for origin in origins])
        for origin in origins:
            share = jnp.where(total > 0, initial[origin] / jnp.where(total > 0, total, 1), 1 / len(origins))
            result[origin] += initial[index] * (share if len(origins) > 1 else 1)
    return jnp.stack([result[index] for index in uninfected(invaded(network))])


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


def _population_totals(network: Network, values: jax.Array) -> jax.Array:
    """For each uninfected compartment, the total of those that people move between without infection."""
    named = dict(zip(uninfected(network), values, strict=True))
    totals = {
        index: add([named[each] for each in group]) for group in populations(network.links, named) for index in group
    }
    return jnp.stack([totals[index] for index in named])


def _closed(network: Network) -> np.ndarray:
    """For each uninfected compartment, whether no flow leads into its population from outside, or out of it."""
    ends = {
        link.target if link.source is None else link.source
        for link in network.links
        if None in (link.source, link.target)
    }
    closed = [
        index for group in populations(network.links, uninfected(network)) if not ends & set(group) for index in group
    ]
    return np.isin(uninfected(network), closed)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def settle(network: Network, parameters: Values, start: Any) -> Any:
    """Where the uninfected compartments end up from `start`, or NaN if they never come to rest.

    Very long linearly implicit Euler steps converge like Newton's method, but they keep conserved totals.
    They shorten where they would leap across a growing mode, so they do not end at an unstable state.
    """
    eps, identity = float(jnp.finfo(start.dtype).eps), np.eye(len(start), dtype=start.dtype)
    totals, residents = _population_totals(network, start), np.isin(uninfected(network), network.residents)
    negligible = 500 * eps * totals

    def iterate(carry: Any) -> Any:
        values, reach, _, count = carry
        jacobian, now = _linearised(network, parameters, values)
        # A slow compartment may never be stiller than the rounding of a fast one beside it.
        turnover = jnp.where(count < 40, now.turnover, _population_totals(network, now.turnover))
        at_rest = jnp.all(jnp.abs(now.slopes) <= 8 * eps * (turnover + product(jnp.abs(jacobian), values)))
        if residents.any():  # a virus that is absent, and that nothing brings in, does not grow
            jacobian = jnp.where(residents & (values == 0) & (now.slopes == 0), 0, jacobian)
        length = reach / now.slowest
        inverse, pivot = invert(identity - length * jacobian)
        new = values + length * product(inverse, now.slopes)
        good = (pivot > 0.5) & jnp.all(new >= -negligible - 500 * eps * jnp.abs(_population_totals(network, new)))
        new = jnp.where((new < negligible) & (new < 0.75 * values), 0, jnp.maximum(new, 0))
        if (closed := _closed(network)).any():
            new = jnp.where(closed & (totals > 0), new * (totals / _population_totals(network, new)), new)
        # Rounding moves a conserved total in proportion to the step, so the longest steps are a last resort.
        reach = jnp.where(good, jnp.minimum(4 * reach, jnp.where(count < 30, eps**-0.2, eps**-0.4)), reach / 8)
        return jnp.where(good & ~at_rest, new, values), reach, at_rest, count + 1

    carry = start, jnp.asarray(eps**-0.2, start.dtype), jnp.asarray(False), jnp.zeros((), start.dtype)
    values, _, at_rest, _ = jax.lax.while_loop(lambda c: ~c[2] & (c[3] < MOST_ITERATIONS), iterate, carry)
    # Where fast flows go round and round, their rounding can hide the slow flow that decides the state.
    now = balance(network, parameters, values)
    resolved = jnp.all(eps * now.turnover <= 3e-5 * now.slowest * _population_totals(network, values))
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
    """The state without the invaders. A live vaccine's virus is in it, as far as its doses keep it there."""
    start = before_infection(network, initial)
    return with_uninfected(invaded(network), settle(invaded(network), dict(parameters), start))
