"""One parameter set's vector field and its Jacobian, on many states at once."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np

from jaxpolio.core.flows import Values
from jaxpolio.core.model import Model
from jaxpolio.core.system import System
from jaxpolio.core.values import system_of, values_of
from jaxpolio.engine.build import elementwise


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
    def initial(self) -> np.ndarray:
        return np.array(self.system.initial(self.values))

    def __call__(self, states: np.ndarray) -> dict[str, np.ndarray]:
        """For each state: its `slopes`, their `jacobian`, the `losses` per capita, and the links' `fluxes`."""
        named = dict(zip(self.system.network.compartments, states.T, strict=True))
        return elementwise(_dynamics, self.system, self.values | named)


def field_of(model: Model, changes: dict[str, float] | None = None) -> Field:
    return Field(system_of(model), values_of(model) | (changes or {}))
