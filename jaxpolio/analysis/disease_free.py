"""The disease-free state that is stable without infection, as a pure and differentiable function.

It is elementwise over members, with no call to LAPACK, so that the native kernel can run it too.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxpolio.core.blocks import Linear
from jaxpolio.core.flows import Link, Network, State, Values, add
from jaxpolio.core.jit_cache import bounded_jit
from jaxpolio.core.matrices import invert, product
from jaxpolio.core.meshes import vary_alike
from jaxpolio.core.numeric import Scalar
from jaxpolio.core.structure import invaded, populations

MOST_ITERATIONS = 400


def uninfected(network: Network) -> list[int]:
    return [index for index in range(len(network.compartments)) if index not in network.infected]


def enters_infection(network: Network, link: Link) -> bool:
    return link.target in network.infected and link.source not in network.infected


def with_uninfected(network: Network, values: jax.Array) -> State:
    known = dict(zip(uninfected(network), values, strict=True))
    zero = jnp.zeros_like(values[0])
    return tuple(known.get(index, zero) for index in range(len(network.compartments)))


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


def before_infection(network: Network, initial: State) -> jax.Array:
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
    slopes: jax.Array
    turnover: jax.Array  # the size of the terms that make up each slope
    slowest: Scalar  # the least rate per capita that is not 0


def balance(network: Network, parameters: Values, values: jax.Array) -> Balance:
    """The uninfected compartments' dynamics, with every flow into the infected ones switched off."""
    state = with_uninfected(network, values)
    zero = jnp.zeros((), values.dtype)
    pairs = zip(network.links, network.rates(zero, state, parameters), strict=True)
    rates = tuple(zero if enters_infection(network, link) else rate for link, rate in pairs)
    slopes = network.slopes(state, rates)
    losses = network.losses(rates)
    indices = uninfected(network)
    own = [rate for link, rate in zip(network.links, rates, strict=True) if link.source in indices]
    slowest = jnp.min(jnp.stack([zero + jnp.inf, *(jnp.where(rate > 0, rate, jnp.inf) for rate in own)]))
    return Balance(
        jnp.stack([slopes[index] for index in indices]),
        jnp.stack([jnp.abs(losses[index] * state[index]) for index in indices]),
        jnp.where(slowest < jnp.inf, slowest, 1),
    )


@bounded_jit(1)  # so that it is traced once
def _linearised(network: Network, parameters: Values, values: jax.Array) -> tuple[jax.Array, Balance]:
    def slopes(values: jax.Array) -> tuple[jax.Array, Balance]:
        now = balance(network, parameters, values)
        return now.slopes, now

    return jax.jacfwd(slopes, has_aux=True)(values)


@bounded_jit(1)
def _population_totals(network: Network, values: jax.Array) -> jax.Array:
    """For each uninfected compartment, the total of those that people move between without infection."""
    named = dict(zip(uninfected(network), values, strict=True))
    totals: dict[int, Scalar] = {}
    for group in populations(network.links, named):
        totals |= dict.fromkeys(group, add([named[each] for each in group]))
    return jnp.stack([totals[index] for index in named])


def _closed(network: Network) -> np.ndarray:
    """For each uninfected compartment, whether no flow leads into its population from outside, or out of it."""
    entrances = {link.target for link in network.links if link.source is None}
    exits = {link.source for link in network.links if link.target is None}
    groups = populations(network.links, uninfected(network))
    closed = [group for group in groups if (entrances | exits).isdisjoint(group)]
    return np.isin(uninfected(network), [index for group in closed for index in group])


class _Search(NamedTuple):
    values: jax.Array
    reach: Scalar  # the next step's length, as a multiple of the slowest rate's time
    at_rest: Scalar
    iteration: Scalar


def _is_at_rest(network: Network, search: _Search, jacobian: jax.Array, now: Balance, eps: float) -> Scalar:
    # A slow compartment may never be stiller than the rounding of a fast one beside it.
    turnover = jnp.where(search.iteration < 40, now.turnover, _population_totals(network, now.turnover))
    return jnp.all(jnp.abs(now.slopes) <= 8 * eps * (turnover + product(jnp.abs(jacobian), search.values)))


def _next_reach(search: _Search, good: Scalar, eps: float) -> Scalar:
    """Rounding moves a conserved total in proportion to the step, so the longest steps are a last resort."""
    longer = 4 * search.reach
    longest = jnp.where(search.iteration < 30, eps**-0.2, eps**-0.4)
    return jnp.where(good, jnp.minimum(longer, longest), search.reach / 8)


def _is_resolved(network: Network, parameters: Values, values: jax.Array, eps: float) -> Scalar:
    """Where fast flows go round and round, their rounding can hide the slow flow that decides the state."""
    _, now = _linearised(network, parameters, values)
    return jnp.all(eps * now.turnover <= 3e-5 * now.slowest * _population_totals(network, values))


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def settle(network: Network, parameters: Values, start: jax.Array) -> jax.Array:
    """Where the uninfected compartments end up from `start`, or NaN if they never come to rest.

    Very long linearly implicit Euler steps converge like Newton's method, but they keep conserved totals.
    They shorten where they would leap across a growing mode, so they do not end at an unstable state.
    """
    eps = float(jnp.finfo(start.dtype).eps)
    identity = np.eye(len(start), dtype=start.dtype)
    residents = np.isin(uninfected(network), network.residents)
    closed = _closed(network)
    totals = _population_totals(network, start)
    negligible = 500 * eps * totals

    def unfinished(search: _Search) -> Scalar:
        return ~search.at_rest & (search.iteration < MOST_ITERATIONS)

    def iterate(search: _Search) -> _Search:
        values = search.values
        jacobian, now = _linearised(network, parameters, values)
        at_rest = _is_at_rest(network, search, jacobian, now, eps)
        if residents.any():  # a virus that is absent, and that nothing brings in, does not grow
            jacobian = jnp.where(residents & (values == 0) & (now.slopes == 0), 0, jacobian)
        length = search.reach / now.slowest
        inverse, pivot = invert(identity - length * jacobian)
        new = values + length * product(inverse, now.slopes)
        good = (pivot > 0.5) & jnp.all(new >= -negligible - 500 * eps * jnp.abs(_population_totals(network, new)))
        vanishing = (new < negligible) & (new < 0.75 * values)
        new = jnp.where(vanishing, 0, jnp.maximum(new, 0))
        if closed.any():
            new = jnp.where(closed & (totals > 0), new * (totals / _population_totals(network, new)), new)
        reach = _next_reach(search, good, eps)
        return _Search(jnp.where(good & ~at_rest, new, values), reach, at_rest, search.iteration + 1)

    first = _Search(
        values=start,
        reach=jnp.asarray(eps**-0.2, start.dtype),
        at_rest=jnp.asarray(False),
        iteration=jnp.zeros((), start.dtype),
    )
    last = jax.lax.while_loop(unfinished, iterate, vary_alike(first))
    resolved = _is_resolved(network, parameters, last.values, eps)
    return jnp.where(last.at_rest & resolved, last.values, jnp.nan)


@settle.defjvp
def _settle_jvp(
    network: Network, primals: tuple[Values, jax.Array], tangents: tuple[Values, jax.Array]
) -> tuple[jax.Array, jax.Array]:
    """The implicit function theorem, with the Drazin inverse: conserved totals follow the start alone."""
    parameters, start = primals
    parameter_tangents, start_tangent = tangents
    values = settle(network, parameters, start)
    jacobian, now = _linearised(network, parameters, values)
    push = jax.jvp(lambda changed: balance(network, changed, values).slopes, (parameters,), (parameter_tangents,))[1]
    length = jax.lax.stop_gradient(float(jnp.finfo(start.dtype).eps) ** -0.25 / now.slowest)
    resolvent = invert(np.eye(len(start), dtype=start.dtype) - length * jacobian)[0]
    return values, drazin_tangent(functools.partial(product, resolvent), length, start_tangent, push)


def drazin_tangent(resolvent: Linear, length: Scalar, start_tangent: jax.Array, push: jax.Array) -> jax.Array:
    """The `resolvent` shrinks a decaying mode about 10,000 times, and leaves a conserved one alone."""

    def powers(vector: jax.Array) -> list[jax.Array]:
        results = [resolvent(vector)]
        for _ in range(3):
            results.append(resolvent(results[-1]))
        return results

    from_start = powers(start_tangent)[-1]
    decaying_push = push - powers(push)[-1]
    return from_start + length * add(powers(decaying_push))


def disease_free(network: Network, parameters: Values, initial: State) -> State:
    """The state without the invaders. A live vaccine's virus is in it, as far as its doses keep it there."""
    start = before_infection(network, initial)
    return with_uninfected(invaded(network), settle(invaded(network), dict(parameters), start))
