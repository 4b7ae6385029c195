"""R0 as the spectral radius of the next-generation matrix (van den Driessche and Watmough 2002), from the flows.

The effective reproduction number is here too. Without strata F and V are matrices, and with strata linear maps.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxpolio.analysis.diagnostics import time_warnings
from jaxpolio.analysis.disease_free import (
    ParameterShapes,
    coupled_blocks,
    disease_free_state,
    parameter_shapes,
    state_from_uninfected,
    stratified_disease_free_state,
    uninfected_blocks,
    uninfected_indices,
)
from jaxpolio.analysis.eigenvalues import perron_root, spectral_radius
from jaxpolio.core.checks import abstract_inputs, warn_of_rounded_constants
from jaxpolio.core.flows import Network, Overrides, State, Values
from jaxpolio.core.model import Model
from jaxpolio.core.structure import invasion_network
from jaxpolio.core.system import System
from jaxpolio.core.values import checked_values, network_of, strata_of, system_of
from jaxpolio.numerics.arrays import Scalar
from jaxpolio.numerics.linalg import Blocks, LinearMap, invert_unrolled, small_matmul
from jaxpolio.numerics.transforms import bounded_jit, on_any_mesh, refuse_varying
from jaxpolio.support.diagnostics import warn
from jaxpolio.support.errors import InputError

MAX_BLOCK_CELLS, MAX_BLOCK_ENTRIES = (
    5000,
    50_000_000,
)  # cells that are solved for at once, and entries of all such blocks


def has_r0(model: Model) -> bool:
    """Whether the model has an R0 that is not too large to compute."""
    return _can_infect(model) and not r0_limit(model)


def r0_limit(model: Model) -> str:
    """The message that says why a model with strata is too large for R0, or "" if it is not."""
    size = _oversized_block(system_of(model)) if strata_of(model) and _can_infect(model) else None
    if size is None:
        return ""
    return (
        f"R0 of {model.name} would solve for {size:,} cells at once, which ageing, migration or births tie together. "
        f"The limit is {MAX_BLOCK_CELLS:,}, or fewer if there are several such groups. Merge some groups, or couple "
        "the places through the force of infection, with jp.mix."
    )


def _can_infect(model: Model) -> bool:
    infections = any(link.infection for link in network_of(model).links)
    return infections and 0 < len(model.infected) < len(model.compartments)


def require_r0(model: Model) -> None:
    """Raise an InputError unless the model `has_r0`."""
    if limit := r0_limit(model):
        raise InputError(limit)
    if not has_r0(model):
        raise InputError(
            f"{model.name} has no R0. Make its new infections a jp.Infection flow from an uninfected compartment, "
            "and list the compartments that carry the infection, as in infected=['E', 'I']."
        )


@on_any_mesh
def r0(model: Model, parameters: Overrides | None = None, initial: Overrides | None = None) -> jax.Array:
    """The basic reproduction number, as a pure function.

    It is NaN where no disease-free state exists, or where float32 cannot resolve it: then use float64.
    It uses the parameters at time 0 (a season's mean) and no campaigns. Flows that seed infection
    from outside are switched off. The initial state matters only through conserved totals.
    With seasons it is not the threshold of invasion, which `analyze` gives as `periodic_r0`. Flows that use `t` are
    taken at t = 0, with a warning.
    In a model with a live vaccine, it is the wild virus's in the vaccinated population.
    With strata, if some cells would empty without infection, it is that of the initial population.
    """
    require_r0(model)
    system = system_of(model)
    values = checked_values(model, parameters, initial)
    if system.network.strata:
        refuse_varying(values, "R0 of a model with strata")
    warn_of_rounded_constants(system, next(iter(values.values())).dtype)
    warn(*time_warnings(model))
    return _jitted_r0(system, values)


def basic_reproduction_number(system: System, values: Values) -> Scalar:
    """R0 at these values, with no checks. It can be traced, also for the native kernel."""
    parameters = system.baseline(values)
    if system.network.strata:
        state = stratified_disease_free_state(system.network, parameters, system.initial(values)).state
        return _stratified_number(
            invasion_network(system.network), LinearisationPoint(jnp.zeros((), state[0].dtype), state, parameters)
        )
    state = disease_free_state(system.network, parameters, system.initial(values))
    return next_generation_at(system.network, state, parameters)[0]


def r0_of(system: System, values: Values) -> dict[str, Scalar]:
    """R0 under the key "r0", which is the form that `elementwise` takes."""
    return {"r0": basic_reproduction_number(system, values)}


_jitted_r0 = bounded_jit(1)(basic_reproduction_number)


def next_generation_at(network: Network, state: State, parameters: Values) -> tuple[Scalar, jax.Array, jax.Array]:
    """R0 of a model without strata at this disease-free state, with the F and V⁻¹ of `_next_generation_factors`."""
    network = invasion_network(network)
    _, gradients = _linearised_fluxes(network, jnp.zeros_like(state[0]), state, parameters)
    rates, sojourns = _next_generation_factors(network, gradients)
    number = spectral_radius(small_matmul(rates, sojourns))
    # The next-generation matrix need not involve the compartment that fails to settle.
    return jnp.where(jnp.all(jnp.isfinite(jnp.stack(state))), number, jnp.nan), rates, sojourns


def effective_number(network: Network, time: Scalar, state: State, parameters: Values) -> Scalar:
    """The reproduction number in any state: R0·S/N in a simple model, and exactly 1 at an endemic equilibrium.

    Each flow's gradient is scaled to give the flow's present size, which puts the infected back into N.
    """
    network = invasion_network(network)
    if network.strata:
        return _stratified_effective_number(network, time, state, parameters)
    empty, gradients = _linearised_fluxes(network, time, state, parameters)
    linear = small_matmul(gradients, jnp.stack([state[index] for index in network.infected]))
    scales = _flux_scales(jnp.stack(network.fluxes(state, network.rates(time, state, parameters))), empty, linear)
    return spectral_radius(small_matmul(*_next_generation_factors(network, gradients * scales[:, None])))


def _linearised_fluxes(network: Network, time: Scalar, state: State, parameters: Values) -> tuple[jax.Array, jax.Array]:
    """Each flow's size with nobody infected, and its gradient [flow, infected compartment] there."""

    def fluxes(carriers: jax.Array) -> tuple[jax.Array, jax.Array]:
        current = _with_infected(network, state, carriers)
        sizes = jnp.stack(network.fluxes(current, network.rates(time, current, parameters)))
        return sizes, sizes

    nobody = jnp.zeros(len(network.infected), jnp.result_type(*state))
    gradients, sizes = jax.jacfwd(fluxes, has_aux=True)(nobody)
    return sizes, gradients


def _next_generation_factors(network: Network, gradients: jax.Array) -> tuple[jax.Array, jax.Array]:
    """F and V⁻¹ of the next-generation matrix, cut to the compartments in which infections begin.

    F[i, j] is the rate at which someone in j causes infections in i, and V⁻¹[j, i] the time that one of those
    spends in j.
    """
    infected, links = network.infected, network.links
    entries = sorted({infected.index(link.target) for link in links if link.infection and link.target is not None})
    new = np.array([[link.infection and link.target == index for link in links] for index in infected], float)
    net = np.array([[(link.source == index) - (link.target == index) for link in links] for index in infected], float)
    sojourn, pivot = invert_unrolled(small_matmul((net + new).astype(gradients.dtype), gradients))
    # A pivot of 0 or less means that an infection never ends.
    sojourn = jnp.where(pivot > 0, jnp.stack([sojourn[:, entry] for entry in entries], axis=1), jnp.nan)
    return small_matmul(new[entries].astype(gradients.dtype), gradients), sojourn


# Models with strata


class LinearisationPoint(NamedTuple):
    """The time, state and parameters about which the infected compartments are linearised."""

    time: Scalar
    state: State  # its infected compartments are not read
    parameters: Values
    scales: State | None = None  # of each link's rate


class _Eigensystem(NamedTuple):
    """The dominant eigenvalue of a next-generation matrix, with vectors [infected compartment, *strata]."""

    number: Scalar
    infections: jax.Array  # where a typical generation's new infections begin
    carriers: jax.Array  # the time that those spend in each cell
    reproductive_value: jax.Array  # of a new infection in each cell, to the generations that follow
    onward: jax.Array  # the reproductive value of all that one carrier in each cell will still cause
    repeated: Scalar  # whether the number is a repeated eigenvalue


def _with_infected(network: Network, state: State, carriers: jax.Array) -> State:
    changed = dict(zip(network.infected, carriers, strict=True))
    return tuple(changed.get(index, value) for index, value in enumerate(state))


def _infections_and_transitions(
    network: Network, about: LinearisationPoint, carriers: jax.Array
) -> tuple[jax.Array, jax.Array]:
    """For each infected cell: its new infections, and all that leaves it less all else that enters it."""
    state = _with_infected(network, about.state, carriers)
    rates = network.rates(about.time, state, about.parameters)
    if about.scales is not None:
        rates = (*map(jnp.multiply, rates, about.scales), *rates[len(network.links) :])
    pairs, zero = list(zip(network.links, network.fluxes(state, rates), strict=False)), jnp.zeros_like(state[0])
    new = network.gains(tuple(flux if link.infection else zero for link, flux in pairs))
    other = network.gains(
        tuple(zero if link.infection else flux for link, flux in pairs), network.arrivals(state, rates)
    )
    losses = network.losses(rates)
    return (
        jnp.stack([zero + new[index] for index in network.infected]),
        jnp.stack([losses[index] * state[index] - other[index] for index in network.infected]),
    )


def _no_infected(network: Network, state: State) -> jax.Array:
    return jnp.zeros((len(network.infected), *network.strata.shape), state[0].dtype)


def next_generation_operators(network: Network, about: LinearisationPoint) -> tuple[LinearMap, LinearMap]:
    """F and V of the next-generation matrix F V⁻¹, as linear maps on arrays [infected compartment, *strata]."""
    both = jax.linearize(
        functools.partial(_infections_and_transitions, network, about), _no_infected(network, about.state)
    )[1]
    return (lambda carriers: both(carriers)[0]), (lambda carriers: both(carriers)[1])


def _transition_operator(network: Network, parameters: Values, people: jax.Array) -> LinearMap:
    return next_generation_operators(
        network, LinearisationPoint(jnp.zeros(()), state_from_uninfected(network, people), parameters)
    )[1]


def _infected_blocks(network: Network, shapes: ParameterShapes) -> Blocks:
    return coupled_blocks(_transition_operator, network, shapes, len(network.infected))


def _oversized_block(system: System) -> int | None:
    """The number of cells that R0 would have to solve for at once, if that is too many."""
    network = invasion_network(system.network)
    if max(len(network.infected), len(uninfected_indices(network))) * network.strata.size <= MAX_BLOCK_CELLS:
        return None
    shapes = parameter_shapes(abstract_inputs(system)[1])
    found = (blocks(network, shapes) for blocks in (uninfected_blocks, _infected_blocks))
    return next((each.size for each in found if each.size > MAX_BLOCK_CELLS or each.entries > MAX_BLOCK_ENTRIES), None)


def next_generation_eigensystem(network: Network, about: LinearisationPoint) -> _Eigensystem:
    """The dominant eigenvalue and eigenvectors of F V⁻¹, for a network with strata that `invaded` has made.

    F and V are only applied to vectors, and V is inverted in blocks. The eigenvalue is NaN if some infection never
    ends.
    """
    nobody = _no_infected(network, about.state)
    infecting, transitions = next_generation_operators(network, about)
    sojourns = _infected_blocks(network, parameter_shapes(about.parameters)).inverse(transitions, nobody.dtype)
    targets = {link.target for link in network.links if link.infection}
    entries = [row for row, index in enumerate(network.infected) if index in targets]

    def expand(vector: jax.Array) -> jax.Array:
        rows = dict(zip(entries, vector.reshape(len(entries), *nobody.shape[1:]), strict=True))
        return jnp.stack([rows.get(row, zero) for row, zero in enumerate(nobody)])

    def next_generation(infections: jax.Array) -> jax.Array:
        return infecting(sojourns(infections))

    def of_entries(vector: jax.Array) -> jax.Array:
        caused = next_generation(expand(vector))
        return jnp.stack([caused[row] for row in entries]).ravel()

    found = perron_root(of_entries, len(entries) * network.strata.size, nobody.dtype)
    infections, reproductive_value = expand(found.right), expand(found.left)
    (onward,) = jax.linear_transpose(next_generation, nobody)(reproductive_value)
    # If every infection ends, all the times are positive and finite. This also checks that the blocks missed nothing.
    times = sojourns(nobody + 1)
    sound = jnp.all((times > 0) & (jnp.abs(transitions(times) - 1) < 1e-3)) & jnp.isfinite(jnp.stack(about.state)).all()
    number = jnp.where(sound, found.value, jnp.nan)
    return _Eigensystem(number, infections, sojourns(infections), reproductive_value, onward, found.repeated)


def eigenvalue_perturbation(network: Network, found: _Eigensystem, about: LinearisationPoint) -> Scalar:
    """First-order perturbation of the eigenvalue: a function of `about` that has the eigenvalue's derivatives.

    That holds at the point which gave `found`. The function's own value is of no use.
    """
    infecting, transitions = next_generation_operators(network, about)
    from_infections = jnp.sum(found.reproductive_value * infecting(found.carriers))
    change = from_infections - jnp.sum(found.onward * transitions(found.carriers))
    return change / jnp.sum(found.reproductive_value * found.infections) + 0 * found.number


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _stratified_number(network: Network, about: LinearisationPoint) -> Scalar:
    return next_generation_eigensystem(network, about).number


@_stratified_number.defjvp
def _stratified_number_jvp(
    network: Network, primals: tuple[LinearisationPoint], tangents: tuple[LinearisationPoint]
) -> tuple[Scalar, Scalar]:
    found = next_generation_eigensystem(network, *primals)
    return found.number, jax.jvp(functools.partial(eigenvalue_perturbation, network, found), primals, tangents)[1]


def _stratified_effective_number(network: Network, time: Scalar, state: State, parameters: Values) -> Scalar:
    """As `effective_number`, with a scale for each link in each cell."""

    def fluxes(carriers: jax.Array) -> jax.Array:
        current = _with_infected(network, state, carriers)
        return jnp.stack(network.fluxes(current, network.rates(time, current, parameters))[: len(network.links)])

    carriers = jnp.stack([state[index] for index in network.infected])
    empty, linear = jax.jvp(fluxes, (_no_infected(network, state),), (carriers,))
    scales = _flux_scales(fluxes(carriers), empty, linear)
    return _stratified_number(network, LinearisationPoint(time, state, parameters, tuple(scales)))


def _flux_scales(present: jax.Array, empty: jax.Array, linear: jax.Array) -> jax.Array:
    """The factors by which each flow's `linear` part becomes what the infected add to it, `present` less `empty`."""
    usable = jnp.abs(linear) > 1e-9 * jnp.abs(empty) + 1e-200
    return jnp.where(usable, (present - empty) / jnp.where(usable, linear, 1), 1)


def stratified_shares(network: Network, about: LinearisationPoint, found: _Eigensystem) -> dict[str, jax.Array]:
    """R0's `parts`, by the compartment in which infections are caused; and two shares for each cell.

    `drives` is R0's elasticity to the infections that begin there, and `infections` their share of a generation's.
    """
    (by_carrier,) = jax.linear_transpose(next_generation_operators(network, about)[0], found.carriers)(
        found.reproductive_value
    )
    whole = jnp.sum(found.reproductive_value * found.infections)
    return {
        "parts": (by_carrier * found.carriers).reshape(len(network.infected), -1).sum(axis=1) / whole,
        "drives": (found.reproductive_value * found.infections).sum(axis=0) / whole,
        "infections": found.infections.sum(axis=0) / found.infections.sum(),
    }
