"""Warnings for flows that are probably not what their writer meant."""

import numpy as np

from jaxpolio.analysis.field import field_of
from jaxpolio.core.model import Model, definition_of
from jaxpolio.core.structure import populations
from jaxpolio.core.values import network_of

TRACE = 1e-8  # of a compartment's usual value
FEWEST_PEOPLE_MOVED = 0.01  # by one unit of a compartment, for its rounding to matter


def likely_mistakes(model: Model) -> list[str]:
    """Those that make R0 wrong."""
    return _unlisted_carriers(model) + _counted_twice(model)


def _fluxes_near_empty(model: Model, trace: float) -> np.ndarray:
    """[link, state]: with every compartment filled, and then with each in turn at this share of that."""
    size = len(model.compartments)
    shares = np.vstack([np.ones(size), np.where(np.eye(size), trace, 1)])
    return field_of(model)((sum(model.initial.values()) or 1.0) / size * shares)["fluxes"].T


def _counted_twice(model: Model) -> list[str]:
    """A warning for a flow of the infection whose rate was multiplied by its source, as it would be in an ODE."""
    network = network_of(model)
    return [
        f"The rate of {link.name!r} is in proportion to its source, {model.compartments[link.source]}. A rate is per "
        "capita, and jaxpolio multiplies it by the source itself: leave that factor out, unless you mean the square."
        for link, fluxes in zip(network.links, _fluxes_near_empty(model, TRACE), strict=True)
        if link.source is not None and (link.infection or link.source in network.infected)
        if 0 < fluxes[1 + link.source] < 100 * TRACE**2 * fluxes[0]
    ]


def _unlisted_carriers(model: Model) -> list[str]:
    """A warning if a force of infection needs someone who is not listed as infected, which makes R0 too small."""
    network, size = network_of(model), len(model.compartments)
    healthy = ~np.isin(np.arange(size), network.infected)
    states = (sum(model.initial.values()) or 1.0) * np.vstack([healthy, healthy * (1 - np.eye(size))])
    carriers = {
        model.compartments[index]: link.name
        for link, column in zip(network.links, field_of(model)(states)["fluxes"].T, strict=True)
        for index in range(size)
        if link.infection and index != link.source and column[0] > 0 and column[1 + index] == 0
    }
    return [
        f"Flow {flow!r} is driven by {name}, which is not listed as infected, so R0 leaves it out. Add it to "
        "`infected`."
        for name, flow in carriers.items()
    ]


def unstoppable_flows(model: Model) -> list[str]:
    """For a run that failed: a warning for each flow that goes on taking from an empty compartment."""
    drained = {}
    for link, fluxes in zip(network_of(model).links, _fluxes_near_empty(model, TRACE**3), strict=True):
        source, sign = (link.target or 0, -1) if link.source is None else (link.source, 1)
        if sign * fluxes[1 + source] > 1e-3 * abs(fluxes[0]) > 0:
            drained[link.name] = model.compartments[source]
    return [
        f"Flow {flow!r} goes on taking people from {name} when nobody is left. For a fixed number in a unit of time, "
        f"use a jp.Flow from {name} with the rate jnp.minimum(NUMBER / jnp.maximum(y.{name}, 1), 10), which stops at 0."
        for flow, name in drained.items()
    ]


def rounded_concentrations(model: Model) -> list[str]:
    """For a stochastic run: a warning for each compartment that holds no hosts, yet moves them by its units."""
    network = network_of(model)
    hosts = {link.source for link in network.links if link.infection}
    groups = populations(network.links, range(len(model.compartments)))
    apart = [index for group in groups if not hosts & set(group) for index in group]
    if not hosts or not apart or definition_of(model).counts_declared:
        return []
    field, size = field_of(model), len(model.compartments)
    empty = np.where(np.isin(np.arange(size), apart), 0, np.maximum(field.initial, 1))
    now = field(np.vstack([empty, empty + np.eye(size)[apart]]))
    of_hosts = [link.source is not None and link.source not in apart for link in network.links]
    effects = np.abs(now["fluxes"][1:] - now["fluxes"][0])[:, of_hosts].sum(axis=1)
    decay = now["losses"][1:][np.arange(len(apart)), apart]
    return [
        f"{name} was counted in whole units, and one unit changes the flows of people a great deal. If it is a "
        f"concentration, the result is wrong: give the model continuous=[{name!r}]. If it is a count, give it "
        "continuous=[]."
        for name in np.array(model.compartments)[apart][effects > FEWEST_PEOPLE_MOVED * decay].tolist()
    ]
