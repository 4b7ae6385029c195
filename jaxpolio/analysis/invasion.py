"""R0 with its parts, its derivatives and its thresholds."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxpolio.analysis.disease_free import disease_free
from jaxpolio.analysis.field import Field
from jaxpolio.analysis.reproduction import generation, linearised, number_at
from jaxpolio.core.flows import Values
from jaxpolio.core.matrices import product
from jaxpolio.core.model import Model
from jaxpolio.core.structure import invaded
from jaxpolio.core.system import System
from jaxpolio.core.values import domain_of, resolve, system_of, values_of
from jaxpolio.engine.build import elementwise


def _invasion(system: System, values: Values) -> dict[str, Any]:
    network = system.network
    keys = [key for shape in system.shapes for key in shape.keys]

    def number(numbers: list[Any]) -> tuple[Any, dict[str, Any]]:
        parameters = system.baseline({**values, **dict(zip(keys, numbers, strict=True))})
        state = disease_free(network, parameters, system.initial(values))
        result, seen = number_at(network, state, parameters), invaded(network)
        rates, sojourns = generation(seen, linearised(seen, jnp.zeros(()), state, parameters)[1])
        more = {"matrix": product(rates, sojourns), "parts": jnp.sum(rates * sojourns.T, axis=0)}
        residents = sum((state[index] for index in network.residents), jnp.zeros(()))
        return (result, residents), {"r0": result, "state": jnp.stack(state), **more}

    numbers = [values[key] for key in keys]
    slopes, rest = jax.jacfwd(number, has_aux=True)(numbers) if keys else (([], []), number([])[1])
    return {**rest, "slopes": jnp.array(slopes[0]), "resident_slopes": jnp.array(slopes[1])}


def invasion(model: Model, changes: dict[str, Any] | None = None) -> dict[str, np.ndarray]:
    """For each member: `r0`, the disease-free `state`, the `matrix`, each infected compartment's part, and `slopes`."""
    return elementwise(_invasion, system_of(model), values_of(model) | (changes or {}))


def crossings(model: Model, name: str) -> list[float]:
    """Every value of `name` in its domain at which R0 crosses 1, the nearest to the present value first."""
    present, domain = values_of(model)[resolve(model, name)], domain_of(model, name)
    sizes = np.union1d(np.geomspace(1e-15, 1e15, 1201), (abs(present) or 1) * np.linspace(0, 4, 401))
    points = np.union1d(np.append(sizes, -sizes), np.linspace(0, 1, 201))
    points = points[domain.holds(points)]

    def brackets(points: np.ndarray) -> list[tuple[float, float]]:
        gaps = invasion(model, {name: points})["r0"] - 1
        points, above = points[~np.isnan(gaps)], gaps[~np.isnan(gaps)] > 0
        return [(points[index], points[index + 1]) for index in np.flatnonzero(above[:-1] != above[1:])]

    found = []
    for low, high in brackets(points)[:20]:
        for _ in range(11):
            low, high = next(iter(brackets(np.linspace(low, high, 33))), (low, high))
        # R0 may also jump past 1, as where a death rate leaves 0.
        if (np.abs(invasion(model, {name: np.array([low, high])})["r0"] - 1) < 1e-6).all():
            found.append(float(low + high) / 2)
    return sorted(found, key=lambda value: abs(value - present))


def seeding_flows(field: Field, state: np.ndarray) -> list[str]:
    """The flows that bring infection into this disease-free state."""
    network, fluxes = field.system.network, field(state[None])["fluxes"][0]
    return [
        link.name
        for link, flux in zip(network.links, fluxes, strict=True)
        if link.target in network.invaders and link.source not in network.invaders and flux > 0
    ]
