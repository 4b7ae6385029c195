"""R0 of a model with strata. F and V of the next-generation matrix are products with vectors, and V is in blocks."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxpolio.analysis.cell_equilibrium import ParameterShapes, blocks_of, shapes_of, uninfected_blocks
from jaxpolio.analysis.disease_free import uninfected, with_uninfected
from jaxpolio.analysis.perron import perron
from jaxpolio.core.blocks import Blocks, Linear
from jaxpolio.core.flows import Network, State, Values
from jaxpolio.core.numeric import Scalar
from jaxpolio.core.precision import abstract_inputs
from jaxpolio.core.structure import invaded
from jaxpolio.core.system import System

MOST_BLOCK, MOST_ENTRIES = 5000, 50_000_000  # cells that are solved for at once, and entries of all such blocks


class Background(NamedTuple):
    """What the infection is linearised about."""

    time: Scalar
    state: State  # its infected compartments are not read
    parameters: Values
    scales: State | None = None  # of each link's rate


class Generation(NamedTuple):
    """Each array is [infected compartment, *strata]."""

    number: Scalar
    infections: jax.Array  # where a typical generation's new infections begin
    carriers: jax.Array  # the time that those spend in each cell
    worth: jax.Array  # of a new infection in each cell, to the generations that follow
    onward: jax.Array  # the worth of all that one carrier in each cell will still cause
    repeated: Scalar  # whether the number is a repeated eigenvalue


def with_carriers(network: Network, state: State, carriers: jax.Array) -> State:
    changed = dict(zip(network.infected, carriers, strict=True))
    return tuple(changed.get(index, value) for index, value in enumerate(state))


def _terms(network: Network, about: Background, carriers: jax.Array) -> tuple[jax.Array, jax.Array]:
    """For each infected cell: its new infections, and all that leaves it less all else that enters it."""
    state = with_carriers(network, about.state, carriers)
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


def _nobody(network: Network, state: State) -> jax.Array:
    return jnp.zeros((len(network.infected), *network.strata.shape), state[0].dtype)


def linear_terms(network: Network, about: Background) -> tuple[Linear, Linear]:
    """F and V, as products with an array [infected compartment, *strata]."""
    both = jax.linearize(functools.partial(_terms, network, about), _nobody(network, about.state))[1]
    return (lambda carriers: both(carriers)[0]), (lambda carriers: both(carriers)[1])


def _transitions(network: Network, parameters: Values, people: jax.Array) -> Linear:
    return linear_terms(network, Background(jnp.zeros(()), with_uninfected(network, people), parameters))[1]


def _infected_blocks(network: Network, shapes: ParameterShapes) -> Blocks:
    return blocks_of(_transitions, network, shapes, len(network.infected))


def oversized_block(system: System) -> int | None:
    """The number of cells that R0 would have to solve for at once, if that is too many."""
    network = invaded(system.network)
    if max(len(network.infected), len(uninfected(network))) * network.strata.size <= MOST_BLOCK:
        return None
    shapes = shapes_of(abstract_inputs(system)[1])
    found = (blocks(network, shapes) for blocks in (uninfected_blocks, _infected_blocks))
    return next((each.size for each in found if each.size > MOST_BLOCK or each.entries > MOST_ENTRIES), None)


def generation_in_cells(network: Network, about: Background) -> Generation:
    """For a network that `invaded` has made."""
    nobody = _nobody(network, about.state)
    infecting, transitions = linear_terms(network, about)
    sojourns = _infected_blocks(network, shapes_of(about.parameters)).inverse(transitions, nobody.dtype)
    targets = {link.target for link in network.links if link.infection}
    entries = [row for row, index in enumerate(network.infected) if index in targets]

    def placed(vector: jax.Array) -> jax.Array:
        rows = dict(zip(entries, vector.reshape(len(entries), *nobody.shape[1:]), strict=True))
        return jnp.stack([rows.get(row, zero) for row, zero in enumerate(nobody)])

    def next_generation(infections: jax.Array) -> jax.Array:
        return infecting(sojourns(infections))

    def of_entries(vector: jax.Array) -> jax.Array:
        caused = next_generation(placed(vector))
        return jnp.stack([caused[row] for row in entries]).ravel()

    found = perron(of_entries, len(entries) * network.strata.size, nobody.dtype)
    infections, worth = placed(found.right), placed(found.left)
    (onward,) = jax.linear_transpose(next_generation, nobody)(worth)
    # If every infection ends, all the times are positive and finite. This also checks that the blocks missed nothing.
    times = sojourns(nobody + 1)
    sound = jnp.all((times > 0) & (jnp.abs(transitions(times) - 1) < 1e-3)) & jnp.isfinite(jnp.stack(about.state)).all()
    number = jnp.where(sound, found.value, jnp.nan)
    return Generation(number, infections, sojourns(infections), worth, onward, found.repeated)


def first_order_number(network: Network, found: Generation, about: Background) -> Scalar:
    """A function of the background whose derivatives at the one that gave `found` are those of its number."""
    infecting, transitions = linear_terms(network, about)
    change = jnp.sum(found.worth * infecting(found.carriers)) - jnp.sum(found.onward * transitions(found.carriers))
    return change / jnp.sum(found.worth * found.infections) + 0 * found.number


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def number_in_cells(network: Network, about: Background) -> Scalar:
    return generation_in_cells(network, about).number


@number_in_cells.defjvp
def _number_jvp(network: Network, primals: tuple[Background], tangents: tuple[Background]) -> tuple[Scalar, Scalar]:
    found = generation_in_cells(network, *primals)
    return found.number, jax.jvp(functools.partial(first_order_number, network, found), primals, tangents)[1]


def effective_in_cells(network: Network, time: Scalar, state: State, parameters: Values) -> Scalar:
    """As `reproduction.effective_number`, with a scale for each link in each cell."""

    def fluxes(carriers: jax.Array) -> jax.Array:
        current = with_carriers(network, state, carriers)
        return jnp.stack(network.fluxes(current, network.rates(time, current, parameters))[: len(network.links)])

    carriers = jnp.stack([state[index] for index in network.infected])
    empty, linear = jax.jvp(fluxes, (_nobody(network, state),), (carriers,))
    scales = present_scales(fluxes(carriers), empty, linear)
    return number_in_cells(network, Background(time, state, parameters, tuple(scales)))


def present_scales(present: jax.Array, empty: jax.Array, linear: jax.Array) -> jax.Array:
    """By which each flow's `linear` part gives what the infected add to it at `present`."""
    usable = jnp.abs(linear) > 1e-9 * jnp.abs(empty) + 1e-200
    return jnp.where(usable, (present - empty) / jnp.where(usable, linear, 1), 1)


def shares_in_cells(network: Network, about: Background, found: Generation) -> dict[str, jax.Array]:
    """R0's `parts`, by the compartment in which infections are caused; and two shares for each cell.

    `drives` is R0's elasticity to the infections that begin there, and `infections` their share of a generation's.
    """
    (by_carrier,) = jax.linear_transpose(linear_terms(network, about)[0], found.carriers)(found.worth)
    whole = jnp.sum(found.worth * found.infections)
    return {
        "parts": (by_carrier * found.carriers).reshape(len(network.infected), -1).sum(axis=1) / whole,
        "drives": (found.worth * found.infections).sum(axis=0) / whole,
        "infections": found.infections.sum(axis=0) / found.infections.sum(),
    }
