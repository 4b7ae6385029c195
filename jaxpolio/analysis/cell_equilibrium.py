"""The disease-free state of a model with strata, as a pure and differentiable function.

The method is that of disease_free.py. The matrices are solved in blocks, so that cells which do not act on each other
cost no more than one each.
"""

import functools
import itertools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxpolio.analysis.disease_free import (
    before_infection,
    drazin_tangent,
    enters_infection,
    uninfected,
    with_uninfected,
)
from jaxpolio.core.blocks import Blocks, Linear, reaches_across
from jaxpolio.core.flows import Network, State, Values
from jaxpolio.core.numeric import Scalar
from jaxpolio.core.structure import invaded
from jaxpolio.support.threads import apart

MOST_ITERATIONS = 150
ParameterShapes = tuple[tuple[str, tuple[int, ...]], ...]
Linearisation = Callable[[Network, Values, jax.Array], Linear]  # about the uninfected compartments


def shapes_of(parameters: Values) -> ParameterShapes:
    return tuple(sorted((name, np.shape(value)) for name, value in parameters.items()))


@functools.lru_cache(maxsize=128)
def blocks_of(linearised: Linearisation, network: Network, shapes: ParameterShapes, rows: int) -> Blocks:
    """Which strata couple cells is found once, at random values. So it holds whatever values a run has."""
    strata, random = network.strata, np.random.default_rng(0)
    shape, moved = (rows, *strata.shape), {each.axis for each in network.transports}
    doubtful = [axis for axis, size in enumerate(strata.shape) if axis not in moved and size > 1]

    @jax.jit
    def reaches(parameters: Values, people: jax.Array) -> list[jax.Array]:
        return [reaches_across(linearised(network, parameters, people), shape, axis) for axis in doubtful]

    parameters = {name: random.uniform(0.3, 0.7, own) for name, own in shapes}
    people = random.uniform(50, 100, (len(uninfected(network)), *strata.shape))
    found = apart(jax.enable_x64(True)(lambda: jax.device_get(reaches(parameters, people))))
    return Blocks(shape, tuple(sorted({*moved, *itertools.compress(doubtful, found)})))


def _rates(network: Network, parameters: Values, state: State, time: Scalar | float = 0) -> State:
    """With every flow into the infected compartments switched off."""
    rates = list(network.rates(jnp.asarray(time, state[0].dtype), state, parameters))
    for index, link in enumerate(network.links):
        if enters_infection(network, link):
            rates[index] = jnp.zeros_like(state[0])
    return tuple(rates)


def uninfected_slopes(network: Network, parameters: Values, people: jax.Array, time: Scalar | float = 0) -> jax.Array:
    """The derivatives of the uninfected compartments `people`, with nobody infected."""
    state = with_uninfected(network, people)
    slopes = network.slopes(state, _rates(network, parameters, state, time))
    return jnp.stack([slopes[index] for index in uninfected(network)])


def _jacobian(network: Network, parameters: Values, people: jax.Array) -> Linear:
    return jax.linearize(functools.partial(uninfected_slopes, network, parameters), people)[1]


def uninfected_blocks(network: Network, shapes: ParameterShapes) -> Blocks:
    return blocks_of(_jacobian, network, shapes, len(uninfected(network)))


def _resolvent(network: Network, parameters: Values, people: jax.Array, length: Scalar) -> Linear:
    """(1 − length × Jacobian)⁻¹."""
    jacobian = _jacobian(network, parameters, people)
    return uninfected_blocks(network, shapes_of(parameters)).inverse(lambda v: v - length * jacobian(v), people.dtype)


def _pace(network: Network, parameters: Values, people: jax.Array) -> tuple[jax.Array, Scalar]:
    """What leaves each cell in a unit of time, and the least rate per capita that is not 0."""
    state, own = with_uninfected(network, people), uninfected(network)
    rates = _rates(network, parameters, state)
    exits = [rate for link, rate in zip(network.links, rates, strict=False) if link.source in own]
    every = jnp.stack([jnp.zeros_like(state[0]), *exits, *network.departures(rates)])
    slowest, losses = jnp.where(every > 0, every, jnp.inf).min(), network.losses(rates)
    return jnp.stack([jnp.abs(losses[index] * state[index]) for index in own]), jnp.where(slowest < jnp.inf, slowest, 1)


class _Search(NamedTuple):
    people: jax.Array
    reach: Scalar  # the next step's length, as a multiple of the slowest rate's time
    at_rest: Scalar
    iteration: Scalar


def _is_balanced(network: Network, parameters: Values, people: jax.Array) -> Scalar:
    turnover, _ = _pace(network, parameters, people)
    return jnp.all(
        jnp.abs(uninfected_slopes(network, parameters, people)) <= 16 * jnp.finfo(people.dtype).eps * turnover
    )


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _settle(network: Network, parameters: Values, start: jax.Array) -> jax.Array:
    """Where the uninfected compartments end up, or NaN if they never come to rest."""
    eps = float(jnp.finfo(start.dtype).eps)
    long = eps**-0.2

    def iterate(search: _Search) -> _Search:
        people = search.people
        length = search.reach / _pace(network, parameters, people)[1]
        change = length * _resolvent(network, parameters, people, length)(
            uninfected_slopes(network, parameters, people)
        )
        negligible = eps**0.62 * (start + people).sum(axis=0)
        # A step that leaps across a growing mode lands below 0.
        good = jnp.all(people + change >= -negligible)
        vanishing = (people + change < negligible) & (change < -people / 4)
        new = jnp.where(good, jnp.where(vanishing, 0, jnp.maximum(people + change, 0)), people)
        still = (search.reach >= long) & jnp.all(jnp.abs(change) <= negligible)
        longest = jnp.where(search.iteration < 12, long, long * long)
        reach = jnp.where(good, jnp.minimum(4 * search.reach, longest), search.reach / 8)
        return _Search(new, reach, still | _is_balanced(network, parameters, new), search.iteration + 1)

    first = _Search(start, jnp.asarray(long, start.dtype), _is_balanced(network, parameters, start), jnp.asarray(0))
    last = jax.lax.while_loop(lambda search: ~search.at_rest & (search.iteration < MOST_ITERATIONS), iterate, first)
    return jnp.where(last.at_rest, last.people, jnp.nan)


@_settle.defjvp
def _settle_jvp(
    network: Network, primals: tuple[Values, jax.Array], tangents: tuple[Values, jax.Array]
) -> tuple[jax.Array, jax.Array]:
    """The implicit function theorem, in which conserved totals follow the start alone."""
    (parameters, start), (parameter_tangents, start_tangent) = primals, tangents
    people = _settle(network, parameters, start)
    push = jax.jvp(lambda changed: uninfected_slopes(network, changed, people), (parameters,), (parameter_tangents,))[1]
    length = jax.lax.stop_gradient(float(jnp.finfo(start.dtype).eps) ** -0.25 / _pace(network, parameters, people)[1])
    resolvent = _resolvent(network, parameters, people, length)
    return people, drazin_tangent(resolvent, length, start_tangent, push)


class DiseaseFree(NamedTuple):
    state: State
    held: Scalar  # whether it is the initial population, since some cells would empty in the long run


def disease_free_cells(network: Network, parameters: Values, initial: State) -> DiseaseFree:
    """Ageing with no births empties the youngest cells, where I / N has no value. So those who are there stay."""
    start, seen = before_infection(network, initial), invaded(network)
    settled = _settle(seen, dict(parameters), start)
    emptied = (settled.sum(axis=0) < 1e-6 * start.sum(axis=0)).any()
    held = emptied & (settled.sum() > 1e-6 * start.sum())
    return DiseaseFree(with_uninfected(seen, jnp.where(held, start, settled)), held)
