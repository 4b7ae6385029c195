"""All that `analyze` says of R0: its parts, its derivatives, its thresholds and the rule that defines it."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxpolio.analysis.disease_free import disease_free, enters_infection, product
from jaxpolio.analysis.reproduction import generation, linearised, number_at
from jaxpolio.analysis.roots import Field
from jaxpolio.core.errors import listing
from jaxpolio.core.flows import Values
from jaxpolio.core.model import Model
from jaxpolio.core.system import System
from jaxpolio.core.values import domain_of, resolve, system_of, values_of
from jaxpolio.kernels.build import elementwise

RULE = "the spectral radius of the next-generation matrix at the disease-free state"


def _invasion(system: System, values: Values) -> dict[str, Any]:
    network = system.network
    keys = [key for shape in system.shapes for key in shape.keys]

    def number(numbers: list[Any]) -> tuple[Any, dict[str, Any]]:
        parameters = system.baseline({**values, **dict(zip(keys, numbers, strict=True))})
        state = disease_free(network, parameters, system.initial(values))
        result = number_at(network, state, parameters)
        rates, sojourns = generation(network, linearised(network, jnp.zeros(()), state, parameters)[1])
        more = {"matrix": product(rates, sojourns), "parts": jnp.sum(rates * sojourns.T, axis=0)}
        return result, {"r0": result, "state": jnp.stack(state), **more}

    numbers = [values[key] for key in keys]
    slopes, rest = jax.jacfwd(number, has_aux=True)(numbers) if keys else ([], number([])[1])
    return {**rest, "slopes": jnp.array(slopes)}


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


def seeding_flows(model: Model, state: np.ndarray) -> list[str]:
    """The flows that bring infection into this disease-free state."""
    network, fluxes = model._network, Field(system_of(model), values_of(model))(state[None])["fluxes"][0]
    return [
        link.name
        for link, flux in zip(network.links, fluxes, strict=True)
        if enters_infection(network, link) and flux > 0
    ]


def rule_of(seeding: list[str]) -> str:
    return RULE + (f", with the seeding flows switched off ({listing(seeding)})" if seeding else "")


def likely_mistakes(model: Model) -> list[str]:
    return _unlisted_carriers(model) + _counted_twice(model)


def _counted_twice(model: Model) -> list[str]:
    """A warning for a flow of the infection whose rate was multiplied by its source, as it would be in an ODE."""
    network, size = model._network, len(model.compartments)
    states = (sum(model.initial.values()) or 1.0) / size * np.vstack([np.ones(size), np.where(np.eye(size), 1e-8, 1)])
    fluxes = Field(system_of(model), values_of(model))(states)["fluxes"]
    return [
        f"The rate of {link.name!r} is in proportion to its source, {model.compartments[link.source]}. A rate is per "
        "capita, and jaxpolio multiplies it by the source itself: leave that factor out, unless you mean the square."
        for link, column in zip(network.links, fluxes.T, strict=True)
        if link.source is not None and (link.infection or link.source in network.infected)
        if 0 < column[1 + link.source] < 1e-14 * column[0]
    ]


def _unlisted_carriers(model: Model) -> list[str]:
    """A warning if a force of infection needs someone who is not listed as infected, which makes R0 too small."""
    network, size = model._network, len(model.compartments)
    healthy = ~np.isin(np.arange(size), network.infected)
    scale = sum(model.initial.values()) or 1.0
    states = scale * np.vstack([healthy, healthy * (1 - np.eye(size))])
    fluxes = Field(system_of(model), values_of(model))(states)["fluxes"]
    carriers = {
        model.compartments[index]: link.name
        for link, column in zip(network.links, fluxes.T, strict=True)
        for index in range(size)
        if link.infection and index != link.source and column[0] > 0 and column[1 + index] == 0
    }
    return [
        f"Flow {flow!r} is driven by {name}, which is not listed as infected, so R0 leaves it out. Add it to "
        "`infected`."
        for name, flow in carriers.items()
    ]


def timing_notes(model: Model, subject: str) -> list[str]:
    timed = [name for name, value in model.parameters.items() if not isinstance(value, float)]
    notes = (
        [f"For {subject}, each schedule ({listing(timed)}) is taken at time 0, or at a season's mean."] if timed else []
    )
    return notes + ([f"For {subject}, the campaigns are left out."] if model._campaigns else [])
