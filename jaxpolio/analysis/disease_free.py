"""The disease-free state that is stable without infection, as a pure and differentiable function.

Without strata it is elementwise over members, with no call to LAPACK, so that the native kernel can run it too.
"""

import functools
import itertools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxpolio.core.flows import Link, Network, State, Values
from jaxpolio.core.structure import invasion_network, populations
from jaxpolio.numerics.arrays import Scalar, sum_terms
from jaxpolio.numerics.linalg import Blocks, LinearMap, couples_labels, invert_unrolled, small_matmul
from jaxpolio.numerics.transforms import bounded_jit, vary_alike
from jaxpolio.support.threads import run_in_thread

MAX_ITERATIONS, MAX_STRATIFIED_ITERATIONS = 400, 150
ParameterShapes = tuple[tuple[str, tuple[int, ...]], ...]
_Linearisation = Callable[[Network, Values, jax.Array], LinearMap]  # about the uninfected compartments


def uninfected_indices(network: Network) -> list[int]:
    return [index for index in range(len(network.compartments)) if index not in network.infected]


def _enters_infection(network: Network, link: Link) -> bool:
    return link.target in network.infected and link.source not in network.infected


def state_from_uninfected(network: Network, values: jax.Array) -> State:
    """A whole state, with `values` in the uninfected compartments and nobody infected."""
    known = dict(zip(uninfected_indices(network), values, strict=True))
    zero = jnp.zeros_like(values[0])
    return tuple(known.get(index, zero) for index in range(len(network.compartments)))


def _susceptible_sources(network: Network, index: int) -> list[int]:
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
        origins = _susceptible_sources(network, index)
        total = sum_terms([initial[origin] for origin in origins])
        for origin in origins:
            share = jnp.where(total > 0, initial[origin] / jnp.where(total > 0, total, 1), 1 / len(origins))
            result[origin] += initial[index] * (share if len(origins) > 1 else 1)
    return jnp.stack([result[index] for index in uninfected_indices(invasion_network(network))])


class _UninfectedDynamics(NamedTuple):
    slopes: jax.Array
    turnover: jax.Array  # the size of the terms that make up each slope
    slowest: Scalar  # the least rate per capita that is not 0


def _uninfected_dynamics(network: Network, parameters: Values, values: jax.Array) -> _UninfectedDynamics:
    """The uninfected compartments' dynamics, with every flow into the infected ones switched off."""
    state = state_from_uninfected(network, values)
    zero = jnp.zeros((), values.dtype)
    pairs = zip(network.links, network.rates(zero, state, parameters), strict=True)
    rates = tuple(zero if _enters_infection(network, link) else rate for link, rate in pairs)
    slopes = network.slopes(state, rates)
    losses = network.losses(rates)
    indices = uninfected_indices(network)
    own = [rate for link, rate in zip(network.links, rates, strict=True) if link.source in indices]
    slowest = jnp.min(jnp.stack([zero + jnp.inf, *(jnp.where(rate > 0, rate, jnp.inf) for rate in own)]))
    return _UninfectedDynamics(
        jnp.stack([slopes[index] for index in indices]),
        jnp.stack([jnp.abs(losses[index] * state[index]) for index in indices]),
        jnp.where(slowest < jnp.inf, slowest, 1),
    )


@bounded_jit(1)  # so that it is traced once
def _jacobian_and_dynamics(
    network: Network, parameters: Values, values: jax.Array
) -> tuple[jax.Array, _UninfectedDynamics]:
    def slopes(values: jax.Array) -> tuple[jax.Array, _UninfectedDynamics]:
        now = _uninfected_dynamics(network, parameters, values)
        return now.slopes, now

    return jax.jacfwd(slopes, has_aux=True)(values)


@bounded_jit(1)
def _population_totals(network: Network, values: jax.Array) -> jax.Array:
    """For each uninfected compartment, the total of those that people move between without infection."""
    named = dict(zip(uninfected_indices(network), values, strict=True))
    totals: dict[int, Scalar] = {}
    for group in populations(network.links, named):
        totals |= dict.fromkeys(group, sum_terms([named[each] for each in group]))
    return jnp.stack([totals[index] for index in named])


def _is_closed(network: Network) -> np.ndarray:
    """For each uninfected compartment, whether no flow leads into its population from outside, or out of it."""
    entrances = {link.target for link in network.links if link.source is None}
    exits = {link.source for link in network.links if link.target is None}
    groups = populations(network.links, uninfected_indices(network))
    closed = [group for group in groups if (entrances | exits).isdisjoint(group)]
    return np.isin(uninfected_indices(network), [index for group in closed for index in group])


class _SearchState(NamedTuple):
    values: jax.Array
    relative_step: Scalar  # the next step's length, as a multiple of the slowest rate's time
    at_rest: Scalar
    iteration: Scalar


def _is_at_rest(
    network: Network, search: _SearchState, jacobian: jax.Array, now: _UninfectedDynamics, eps: float
) -> Scalar:
    # A slow compartment may never be stiller than the rounding of a fast one beside it.
    turnover = jnp.where(search.iteration < 40, now.turnover, _population_totals(network, now.turnover))
    return jnp.all(jnp.abs(now.slopes) <= 8 * eps * (turnover + small_matmul(jnp.abs(jacobian), search.values)))


def _next_relative_step(search: _SearchState, good: Scalar, eps: float) -> Scalar:
    """Lengthen the step after a good one, and shorten it after a rejected one.

    Rounding moves a conserved total in proportion to the step, so the longest steps are a last resort.
    """
    longer = 4 * search.relative_step
    longest = jnp.where(search.iteration < 30, eps**-0.2, eps**-0.4)
    return jnp.where(good, jnp.minimum(longer, longest), search.relative_step / 8)


def _is_resolved(network: Network, parameters: Values, values: jax.Array, eps: float) -> Scalar:
    """Whether the precision suffices: the rounding of fast cyclic flows can hide the slow one that sets the state."""
    _, now = _jacobian_and_dynamics(network, parameters, values)
    return jnp.all(eps * now.turnover <= 3e-5 * now.slowest * _population_totals(network, values))


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _steady_state(network: Network, parameters: Values, start: jax.Array) -> jax.Array:
    """The steady state that the uninfected compartments reach from `start`, or NaN if there is none.

    This is pseudo-transient continuation. Very long linearly implicit Euler steps converge like Newton's method, but
    they keep conserved totals. They shorten where they would leap across a growing mode, so they do not end at an
    unstable state.
    """
    eps = float(jnp.finfo(start.dtype).eps)
    identity = np.eye(len(start), dtype=start.dtype)
    residents = np.isin(uninfected_indices(network), network.residents)
    closed = _is_closed(network)
    totals = _population_totals(network, start)
    negligible = 500 * eps * totals

    def unfinished(search: _SearchState) -> Scalar:
        return ~search.at_rest & (search.iteration < MAX_ITERATIONS)

    def iterate(search: _SearchState) -> _SearchState:
        values = search.values
        jacobian, now = _jacobian_and_dynamics(network, parameters, values)
        at_rest = _is_at_rest(network, search, jacobian, now, eps)
        if residents.any():  # a virus that is absent, and that nothing brings in, does not grow
            jacobian = jnp.where(residents & (values == 0) & (now.slopes == 0), 0, jacobian)
        length = search.relative_step / now.slowest
        inverse, pivot = invert_unrolled(identity - length * jacobian)
        new = values + length * small_matmul(inverse, now.slopes)
        good = (pivot > 0.5) & jnp.all(new >= -negligible - 500 * eps * jnp.abs(_population_totals(network, new)))
        vanishing = (new < negligible) & (new < 0.75 * values)
        new = jnp.where(vanishing, 0, jnp.maximum(new, 0))
        if closed.any():
            new = jnp.where(closed & (totals > 0), new * (totals / _population_totals(network, new)), new)
        relative_step = _next_relative_step(search, good, eps)
        return _SearchState(jnp.where(good & ~at_rest, new, values), relative_step, at_rest, search.iteration + 1)

    first = _SearchState(
        values=start,
        relative_step=jnp.asarray(eps**-0.2, start.dtype),
        at_rest=jnp.asarray(False),
        iteration=jnp.zeros((), start.dtype),
    )
    last = jax.lax.while_loop(unfinished, iterate, vary_alike(first))
    resolved = _is_resolved(network, parameters, last.values, eps)
    return jnp.where(last.at_rest & resolved, last.values, jnp.nan)


@_steady_state.defjvp
def _steady_state_jvp(
    network: Network, primals: tuple[Values, jax.Array], tangents: tuple[Values, jax.Array]
) -> tuple[jax.Array, jax.Array]:
    """The implicit function theorem, with the Drazin inverse: conserved totals follow the start alone."""
    parameters, start = primals
    parameter_tangents, start_tangent = tangents
    values = _steady_state(network, parameters, start)
    jacobian, now = _jacobian_and_dynamics(network, parameters, values)
    push = jax.jvp(
        lambda changed: _uninfected_dynamics(network, changed, values).slopes, (parameters,), (parameter_tangents,)
    )[1]
    length = jax.lax.stop_gradient(float(jnp.finfo(start.dtype).eps) ** -0.25 / now.slowest)
    resolvent = invert_unrolled(np.eye(len(start), dtype=start.dtype) - length * jacobian)[0]
    return values, _drazin_tangent(functools.partial(small_matmul, resolvent), length, start_tangent, push)


def _drazin_tangent(resolvent: LinearMap, length: Scalar, start_tangent: jax.Array, push: jax.Array) -> jax.Array:
    """The steady state's tangent, from that of the start and from `push`, the parameters' effect on the slopes.

    The `resolvent`, (I − length × Jacobian)⁻¹, shrinks a decaying mode about 10,000 times and leaves a conserved one
    alone. So its powers approximate the Drazin inverse.
    """

    def powers(vector: jax.Array) -> list[jax.Array]:
        results = [resolvent(vector)]
        for _ in range(3):
            results.append(resolvent(results[-1]))
        return results

    from_start = powers(start_tangent)[-1]
    decaying_push = push - powers(push)[-1]
    return from_start + length * sum_terms(powers(decaying_push))


def disease_free_state(network: Network, parameters: Values, initial: State) -> State:
    """The disease-free state of a model without strata, or NaN if there is none.

    Only the invaders are absent. A live vaccine's virus is present, as far as its doses keep it there.
    """
    start = before_infection(network, initial)
    return state_from_uninfected(
        invasion_network(network), _steady_state(invasion_network(network), dict(parameters), start)
    )


# Models with strata


def parameter_shapes(parameters: Values) -> ParameterShapes:
    return tuple(sorted((name, np.shape(value)) for name, value in parameters.items()))


@functools.lru_cache(maxsize=128)
def coupled_blocks(linearised: _Linearisation, network: Network, shapes: ParameterShapes, rows: int) -> Blocks:
    """The blocks of cells that the linear map couples, for arrays [`rows`, *strata].

    They are found once, at random values, so they hold whatever values a run has.
    """
    strata, random = network.strata, np.random.default_rng(0)
    shape, moved = (rows, *strata.shape), {each.axis for each in network.transports}
    candidate_axes = [axis for axis, size in enumerate(strata.shape) if axis not in moved and size > 1]

    @jax.jit
    def reaches(parameters: Values, people: jax.Array) -> list[jax.Array]:
        return [couples_labels(linearised(network, parameters, people), shape, axis) for axis in candidate_axes]

    parameters = {name: random.uniform(0.3, 0.7, own) for name, own in shapes}
    people = random.uniform(50, 100, (len(uninfected_indices(network)), *strata.shape))
    found = run_in_thread(jax.enable_x64(True)(lambda: jax.device_get(reaches(parameters, people))))
    return Blocks(shape, tuple(sorted({*moved, *itertools.compress(candidate_axes, found)})))


def _rates_without_infection(network: Network, parameters: Values, state: State, time: Scalar | float = 0) -> State:
    """The flows' rates, with every flow into the infected compartments switched off."""
    rates = list(network.rates(jnp.asarray(time, state[0].dtype), state, parameters))
    for index, link in enumerate(network.links):
        if _enters_infection(network, link):
            rates[index] = jnp.zeros_like(state[0])
    return tuple(rates)


def uninfected_slopes(network: Network, parameters: Values, people: jax.Array, time: Scalar | float = 0) -> jax.Array:
    """The derivatives of the uninfected compartments `people`, with nobody infected."""
    state = state_from_uninfected(network, people)
    slopes = network.slopes(state, _rates_without_infection(network, parameters, state, time))
    return jnp.stack([slopes[index] for index in uninfected_indices(network)])


def _uninfected_jacobian(network: Network, parameters: Values, people: jax.Array) -> LinearMap:
    return jax.linearize(functools.partial(uninfected_slopes, network, parameters), people)[1]


def uninfected_blocks(network: Network, shapes: ParameterShapes) -> Blocks:
    return coupled_blocks(_uninfected_jacobian, network, shapes, len(uninfected_indices(network)))


def _resolvent(network: Network, parameters: Values, people: jax.Array, length: Scalar) -> LinearMap:
    """(1 − length × Jacobian)⁻¹."""
    jacobian = _uninfected_jacobian(network, parameters, people)
    return uninfected_blocks(network, parameter_shapes(parameters)).inverse(
        lambda v: v - length * jacobian(v), people.dtype
    )


def _turnover_and_slowest_rate(network: Network, parameters: Values, people: jax.Array) -> tuple[jax.Array, Scalar]:
    """What leaves each cell in a unit of time, and the least rate per capita that is not 0."""
    state, own = state_from_uninfected(network, people), uninfected_indices(network)
    rates = _rates_without_infection(network, parameters, state)
    exits = [rate for link, rate in zip(network.links, rates, strict=False) if link.source in own]
    every = jnp.stack([jnp.zeros_like(state[0]), *exits, *network.departures(rates)])
    slowest, losses = jnp.where(every > 0, every, jnp.inf).min(), network.losses(rates)
    return jnp.stack([jnp.abs(losses[index] * state[index]) for index in own]), jnp.where(slowest < jnp.inf, slowest, 1)


def _is_balanced(network: Network, parameters: Values, people: jax.Array) -> Scalar:
    turnover, _ = _turnover_and_slowest_rate(network, parameters, people)
    return jnp.all(
        jnp.abs(uninfected_slopes(network, parameters, people)) <= 16 * jnp.finfo(people.dtype).eps * turnover
    )


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _stratified_steady_state(network: Network, parameters: Values, start: jax.Array) -> jax.Array:
    """As `_steady_state`, but solved in blocks, so that cells which do not act on each other cost little."""
    eps = float(jnp.finfo(start.dtype).eps)
    long = eps**-0.2

    def iterate(search: _SearchState) -> _SearchState:
        people = search.values
        length = search.relative_step / _turnover_and_slowest_rate(network, parameters, people)[1]
        change = length * _resolvent(network, parameters, people, length)(
            uninfected_slopes(network, parameters, people)
        )
        negligible = eps**0.62 * (start + people).sum(axis=0)
        # A step that leaps across a growing mode lands below 0.
        good = jnp.all(people + change >= -negligible)
        vanishing = (people + change < negligible) & (change < -people / 4)
        new = jnp.where(good, jnp.where(vanishing, 0, jnp.maximum(people + change, 0)), people)
        still = (search.relative_step >= long) & jnp.all(jnp.abs(change) <= negligible)
        longest = jnp.where(search.iteration < 12, long, long * long)
        relative_step = jnp.where(good, jnp.minimum(4 * search.relative_step, longest), search.relative_step / 8)
        return _SearchState(new, relative_step, still | _is_balanced(network, parameters, new), search.iteration + 1)

    first = _SearchState(
        start, jnp.asarray(long, start.dtype), _is_balanced(network, parameters, start), jnp.asarray(0)
    )
    last = jax.lax.while_loop(
        lambda search: ~search.at_rest & (search.iteration < MAX_STRATIFIED_ITERATIONS), iterate, first
    )
    return jnp.where(last.at_rest, last.values, jnp.nan)


@_stratified_steady_state.defjvp
def _stratified_steady_state_jvp(
    network: Network, primals: tuple[Values, jax.Array], tangents: tuple[Values, jax.Array]
) -> tuple[jax.Array, jax.Array]:
    """The implicit function theorem, in which conserved totals follow the start alone."""
    (parameters, start), (parameter_tangents, start_tangent) = primals, tangents
    people = _stratified_steady_state(network, parameters, start)
    push = jax.jvp(lambda changed: uninfected_slopes(network, changed, people), (parameters,), (parameter_tangents,))[1]
    length = jax.lax.stop_gradient(
        float(jnp.finfo(start.dtype).eps) ** -0.25 / _turnover_and_slowest_rate(network, parameters, people)[1]
    )
    resolvent = _resolvent(network, parameters, people, length)
    return people, _drazin_tangent(resolvent, length, start_tangent, push)


class _DiseaseFree(NamedTuple):
    state: State
    held: Scalar  # whether it is the initial population, since some cells would empty in the long run


def stratified_disease_free_state(network: Network, parameters: Values, initial: State) -> _DiseaseFree:
    """The disease-free state of a model with strata, and whether the initial population stands in for it.

    It does so where some cells would empty, as the youngest do under ageing with no births: I / N has no value there.
    """
    start, invaded_network = before_infection(network, initial), invasion_network(network)
    settled = _stratified_steady_state(invaded_network, dict(parameters), start)
    emptied = (settled.sum(axis=0) < 1e-6 * start.sum(axis=0)).any()
    held = emptied & (settled.sum() > 1e-6 * start.sum())
    return _DiseaseFree(state_from_uninfected(invaded_network, jnp.where(held, start, settled)), held)
