"""One parameter set's vector field and its Jacobian, on many states at once."""

import dataclasses
import functools
from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np

from jaxpolio.analysis.unrolling import route_fluxes, unrolled
from jaxpolio.core.flows import Network, Values, add, unflattened
from jaxpolio.core.model import Model
from jaxpolio.core.numeric import Scalar
from jaxpolio.core.patches import ALL_CELLS
from jaxpolio.core.system import System
from jaxpolio.core.values import strata_of, system_of, values_of
from jaxpolio.engine.elementwise import elementwise

STATE = "_state"


def _dynamics(system: System, values: Values) -> dict[str, jax.Array]:
    """The model with its schedules held at their baseline. The initial values stand for the state."""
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
class Field:
    """One parameter set's vector field, on states [start, compartment]."""

    system: System
    values: dict[str, float]

    @property
    def network(self) -> Network:
        """Whose compartments and links the states and the fluxes are of."""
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
        return elementwise(_dynamics, self.system, self.values | state_values(self.network, states))


def _cell_dynamics(system: System, values: Values, by_cell: bool) -> dict[str, jax.Array]:
    """The state is under STATE: every cell, or else each compartment's total, which is shared out as the people are."""
    network, parameters = system.network, system.baseline(values)
    people = add(system.initial(values))
    spread = jnp.where(people.sum() > 0, people / people.sum(), 1 / people.size)

    def seen(arrays: Sequence[Scalar]) -> jax.Array:
        cells = jnp.stack([jnp.broadcast_to(each, people.shape) for each in arrays]).reshape(len(arrays), -1)
        return cells.ravel() if by_cell else cells.sum(axis=1)

    def slopes(numbers: jax.Array) -> tuple[jax.Array, dict[str, jax.Array]]:
        state = unflattened(network, numbers) if by_cell else tuple(each * spread for each in numbers)
        rates = network.rates(jnp.zeros(()), state, parameters)
        result = seen(network.slopes(state, rates))
        fluxes = [seen(network.fluxes(state, rates)[: len(network.links)])]
        fluxes += route_fluxes(network, state, rates) if by_cell else []
        losses = seen([loss if by_cell else loss * spread for loss in network.losses(rates)])
        return result, {"slopes": result, "losses": losses, "fluxes": jnp.concatenate(fluxes)}

    jacobian, rest = jax.jacfwd(slopes, has_aux=True)(values[STATE])
    return {"jacobian": jacobian, **rest}


def initial_cells(system: System, values: Values) -> dict[str, jax.Array]:
    return {"cells": jnp.stack(system.initial(values)).ravel()}


@dataclasses.dataclass(frozen=True)
class StratifiedField(Field):
    """`by_cell`, it is that of the model written out as scalars. Otherwise it is on totals, which suits any size."""

    by_cell: bool

    @property
    def network(self) -> Network:
        return unrolled(self.system.network) if self.by_cell else self.system.network

    @functools.cached_property
    def initial(self) -> np.ndarray:
        cells = elementwise(initial_cells, self.system, self.values)["cells"][0]
        return cells if self.by_cell else totals_of(self.system.network, cells)

    def __call__(self, states: np.ndarray) -> dict[str, np.ndarray]:
        return elementwise(_cell_dynamics, self.system, self.values | {STATE: states}, self.by_cell)


def state_values(network: Network, cells: np.ndarray) -> dict[str, np.ndarray]:
    """States [member, cell] as values by key, which `System.state` reads."""
    arrays = cells.reshape(len(cells), len(network.compartments), *network.strata.shape).swapaxes(0, 1)
    return {
        name + ALL_CELLS * bool(network.strata): each for name, each in zip(network.compartments, arrays, strict=True)
    }


def totals_of(network: Network, cells: np.ndarray) -> np.ndarray:
    """From states [..., cell] to [..., compartment]."""
    return cells.reshape(*cells.shape[:-1], len(network.compartments), network.strata.size).sum(axis=-1)


def field_of(model: Model, changes: dict[str, float] | None = None, by_cell: bool = False) -> Field:
    system, values = system_of(model), values_of(model) | (changes or {})
    return StratifiedField(system, values, by_cell) if strata_of(model) else Field(system, values)
