"""A model's vector field at fixed values, with its Jacobian, the sizes of its populations and its conserved totals."""

import dataclasses
import functools
from collections.abc import Iterable, Mapping, Sequence

import jax
import jax.numpy as jnp
import numpy as np

from jaxpolio.analysis.disease_free import before_infection, state_from_uninfected
from jaxpolio.core.flows import Link, Network, State, Values, unflatten_state
from jaxpolio.core.model import Model
from jaxpolio.core.patches import ALL_CELLS
from jaxpolio.core.structure import incidence_matrix, invasion_network, populations
from jaxpolio.core.system import System
from jaxpolio.core.transport import Transport
from jaxpolio.core.values import strata_of, system_of, values_of
from jaxpolio.engine.elementwise import elementwise, uncompiled
from jaxpolio.numerics.arrays import Scalar, sum_terms

_STATE = "_state"
_ROUNDING = 1e-13  # of a sum of flows, relative to their size


def _rhs_and_jacobian(system: System, values: Values) -> dict[str, jax.Array]:
    """Evaluate a model without strata, with its schedules at their baseline. The initial values stand for the state."""
    network = system.network
    parameters = system.baseline(values)

    def slopes(state: jax.Array) -> tuple[jax.Array, dict[str, jax.Array]]:
        rates = network.rates(jnp.zeros(()), tuple(state), parameters)
        result = jnp.stack(network.slopes(tuple(state), rates))
        return result, {
            "slopes": result,
            "losses": jnp.stack(network.losses(rates)),
            "fluxes": jnp.stack(network.fluxes(tuple(state), rates)),
        }

    jacobian, rest = jax.jacfwd(slopes, has_aux=True)(jnp.stack(system.state(values)))
    return {"jacobian": jacobian, **rest}


@dataclasses.dataclass(frozen=True)
class VectorField:
    """The right-hand side of a model's ODE at fixed values, evaluated on many states [state, compartment] at once."""

    system: System
    values: dict[str, float]

    @property
    def network(self) -> Network:
        """The network that indexes the states and the fluxes."""
        return self.system.network

    @property
    def invaders(self) -> np.ndarray:
        """For each compartment, whether it holds the infection that R0 is about."""
        return np.isin(np.arange(len(self.network.compartments)), self.network.invaders)

    @property
    def initial(self) -> np.ndarray:
        return np.array(self.system.initial(self.values))  # type: ignore[arg-type]

    def __call__(self, states: np.ndarray) -> dict[str, np.ndarray]:
        """For each state: its `slopes`, their `jacobian`, the `losses` per capita, and the links' `fluxes`."""
        return elementwise(_rhs_and_jacobian, self.system, self.values | state_values(self.network, states))


def _stratified_rhs_and_jacobian(system: System, values: Values, by_cell: bool) -> dict[str, jax.Array]:
    """Evaluate a model with strata at the state `values[_STATE]`.

    The state has every cell if `by_cell`. Otherwise it has each compartment's total, which is shared among the cells in
    proportion to the initial population.
    """
    network, parameters = system.network, system.baseline(values)
    people = sum_terms(system.initial(values))
    spread = jnp.where(people.sum() > 0, people / people.sum(), 1 / people.size)

    def flatten(arrays: Sequence[Scalar]) -> jax.Array:
        cells = jnp.stack([jnp.broadcast_to(each, people.shape) for each in arrays]).reshape(len(arrays), -1)
        return cells.ravel() if by_cell else cells.sum(axis=1)

    def slopes(numbers: jax.Array) -> tuple[jax.Array, dict[str, jax.Array]]:
        state = unflatten_state(network, numbers) if by_cell else tuple(each * spread for each in numbers)
        rates = network.rates(jnp.zeros(()), state, parameters)
        result = flatten(network.slopes(state, rates))
        fluxes = [flatten(network.fluxes(state, rates)[: len(network.links)])]
        fluxes += _route_fluxes(network, state, rates) if by_cell else []
        losses = flatten([loss if by_cell else loss * spread for loss in network.losses(rates)])
        return result, {"slopes": result, "losses": losses, "fluxes": jnp.concatenate(fluxes)}

    jacobian, rest = jax.jacfwd(slopes, has_aux=True)(values[_STATE])
    return {"jacobian": jacobian, **rest}


def initial_cells(system: System, values: Values) -> dict[str, jax.Array]:
    return {"cells": jnp.stack(system.initial(values)).ravel()}


@dataclasses.dataclass(frozen=True)
class _StratifiedField(VectorField):
    """The vector field of a model with strata: on every cell if `by_cell`, or else on the compartments' totals.

    The second form suits a model of any size.
    """

    by_cell: bool

    @property
    def network(self) -> Network:
        return _unrolled_network(self.system.network) if self.by_cell else self.system.network

    @functools.cached_property
    def initial(self) -> np.ndarray:
        cells = elementwise(initial_cells, self.system, self.values)["cells"][0]
        return cells if self.by_cell else compartment_totals(self.system.network, cells)

    def __call__(self, states: np.ndarray) -> dict[str, np.ndarray]:
        return elementwise(_stratified_rhs_and_jacobian, self.system, self.values | {_STATE: states}, self.by_cell)


def state_values(network: Network, cells: np.ndarray) -> dict[str, np.ndarray]:
    """States [member, cell] as values by key, which `System.state` reads."""
    arrays = cells.reshape(len(cells), len(network.compartments), *network.strata.shape).swapaxes(0, 1)
    return {
        name + ALL_CELLS * bool(network.strata): each for name, each in zip(network.compartments, arrays, strict=True)
    }


def compartment_totals(network: Network, cells: np.ndarray) -> np.ndarray:
    """Sum states [..., cell] over the strata, to [..., compartment]."""
    return cells.reshape(*cells.shape[:-1], len(network.compartments), network.strata.size).sum(axis=-1)


def vector_field_of(model: Model, changes: dict[str, float] | None = None, by_cell: bool = False) -> VectorField:
    """The model's vector field, with `changes` to its values. With strata, it is on totals unless `by_cell`."""
    system, values = system_of(model), values_of(model) | (changes or {})
    return _StratifiedField(system, values, by_cell) if strata_of(model) else VectorField(system, values)


def _initial_without_infection(system: System, values: Values) -> dict[str, jax.Array]:
    people = before_infection(system.network, system.initial(values))
    return {"state": jnp.stack(state_from_uninfected(invasion_network(system.network), people)).ravel()}


def initial_without_infection(system: System, values: Mapping[str, float]) -> np.ndarray:
    """The initial cells, with the infected counted as susceptible."""
    return np.asarray(uncompiled(_initial_without_infection, system, values)["state"][0])


def compartment_names(network: Network, places: Iterable[int]) -> list[str]:
    """The names of the compartments at these indices, once each. A cell goes by its compartment's name."""
    return list(dict.fromkeys(network.compartments[index].partition("@")[0] for index in places))


# A model with strata, written out cell by cell


def _routes(network: Network, transport: Transport) -> list[tuple[int, int | None]]:
    """A transport's routes as (source cell, target cell or None for an exit), in the order of `_route_fluxes`."""
    shape, axis = network.strata.shape, transport.axis
    stride = int(np.prod(shape[axis + 1 :]))
    labels = np.indices(shape)[axis].ravel().tolist()
    if transport.ageing:
        return [(cell, cell + stride if label + 1 < shape[axis] else None) for cell, label in enumerate(labels)]
    return [(cell, cell + (to - label) * stride) for cell, label in enumerate(labels) for to in range(shape[axis])]


@functools.lru_cache(maxsize=16)
def _unrolled_network(network: Network) -> Network:
    """The network with a compartment for each cell, and a link for each route of a transport.

    Only its structure can be used: its flows function is still the one on arrays.
    """
    strata, size = network.strata, network.strata.size

    def at(compartment: int | None, cell: int | None) -> int | None:
        return None if compartment is None or cell is None else compartment * size + cell

    def cells(compartments: tuple[int, ...]) -> tuple[int, ...]:
        return tuple(index * size + cell for index in compartments for cell in range(size))

    local = [
        link._replace(source=at(link.source, cell), target=at(link.target, cell))
        for link in network.links
        for cell in range(size)
    ]
    across = [
        Link(each.name, at(index, source), at(index, target), infection=False)
        for each in network.transports
        for index in each.compartments
        for source, target in _routes(network, each)
    ]
    names = tuple(cell for name in network.compartments for cell in strata.expanded(name + strata.every))
    infected, residents, continuous = map(cells, (network.infected, network.residents, network.continuous))
    return Network(network.flows, names, (*local, *across), infected, residents, continuous)


def _route_fluxes(network: Network, state: State, rates: State) -> list[jax.Array]:
    fluxes = []
    for each, rate in network.transport_rates(rates):
        for index in each.compartments:
            if each.ageing:
                fluxes.append(jnp.ravel(rate * state[index]))
            else:
                fluxes.append(
                    jnp.ravel(
                        state[index][..., None] * rate.reshape(*network.strata.broadcast_shape_along(each.axis), -1)
                    )
                )
    return fluxes


# Populations and conserved totals


def populations_without_hosts(network: Network) -> list[list[int]]:
    """The groups of compartments in which nobody can be infected, such as a reservoir or a tally."""
    hosts = {link.source for link in network.links if link.infection}
    groups = populations(network.links, range(len(network.compartments)))
    return [group for group in groups if hosts.isdisjoint(group)]


def population_sizes(field: VectorField, disease_free: np.ndarray) -> np.ndarray:
    """For each compartment, the size of its own population: 100 hosts are not measured against 1e12 vectors."""
    network = field.network
    amounts = np.fmax(field.initial, disease_free)
    sizes = np.empty(len(amounts))
    for group in populations(network.links, range(len(network.compartments))):
        sizes[group] = amounts[group].sum() or amounts.sum() or 1.0
    # What others fill, such as a reservoir, is as large as would balance its flows. One may fill the next.
    filled = populations_without_hosts(network)
    changes = incidence_matrix(network)
    for _ in range(min(len(filled), 4)):
        fluxes = field(sizes[None] / 2)["fluxes"][0]
        for group in filled:
            crossing = np.nan_to_num(fluxes) * changes[:, group].sum(axis=1)
            gain = crossing[crossing > 0].sum()
            loss = -crossing[crossing < 0].sum()
            if gain and loss:
                sizes[group] *= gain / loss
    return sizes


def sample_fluxes(field: VectorField, free: np.ndarray, sizes: np.ndarray) -> np.ndarray:
    """Fluxes [state, link] in random states, in which the compartments that are not `free` are empty."""
    states = sizes * np.random.default_rng(0).uniform(0.1, 1, (2 * len(free) + 8, len(free))) * free
    return np.nan_to_num(field(states)["fluxes"], posinf=0, neginf=0)


def flowing_links(network: Network, fluxes: np.ndarray) -> list[Link]:
    """The links that carry anything in these fluxes [state, link]."""
    return [link for link, column in zip(network.links, fluxes.T, strict=True) if column.any()]


def conserved_totals(field: VectorField, free: np.ndarray, sizes: np.ndarray) -> np.ndarray:
    """Weights [total, free compartment] of the sums that stay constant while the other compartments are empty.

    A population is conserved if what enters it equals what leaves. Its inner flows cancel by their ends, not by
    arithmetic, and its weights are exactly 1 and 0. Only totals of another kind are left to numerical algebra.
    """
    network = field.network
    fluxes = sample_fluxes(field, free, sizes)
    basis = np.eye(len(free))
    for group in populations(flowing_links(network, fluxes), np.flatnonzero(free).tolist()):
        basis[group[0], group] = 1
    basis = basis[free]
    crossings = incidence_matrix(network) @ basis.T
    turnover = (np.abs(fluxes) @ np.abs(crossings)).max(axis=0, initial=np.finfo(float).tiny)
    slopes = fluxes @ crossings / turnover
    constant = np.abs(slopes).max(axis=0) < _ROUNDING
    others = _null_space(slopes[:, ~constant]) / turnover[~constant] @ basis[~constant]
    return np.vstack([basis[constant], others / np.abs(others).max(axis=1, keepdims=True)])[:, free]


def _null_space(columns: np.ndarray) -> np.ndarray:
    """A basis [vector, column] of the weights under which the columns sum to 0, made sparse by elimination."""
    if not columns.size:
        return np.zeros((0, 0))
    _, singular, rows = np.linalg.svd(columns)
    rows = rows[singular < _ROUNDING]
    for index, row in enumerate(rows):
        pivot = np.abs(row).argmax()
        row /= row[pivot]
        rest = np.arange(len(rows)) != index
        rows[rest] -= rows[rest, pivot, None] * row
    return np.where(np.abs(rows) < 1e-9, 0, rows)
