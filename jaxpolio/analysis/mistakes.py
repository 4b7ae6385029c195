"""Finding flows that are probably not what their writer meant."""

import itertools

import numpy as np

from jaxpolio.analysis import diagnostics
from jaxpolio.analysis.causes import failure_causes
from jaxpolio.analysis.field import field_of
from jaxpolio.analysis.totals import populations_without_hosts
from jaxpolio.core.model import Model, definition_of
from jaxpolio.core.values import network_of
from jaxpolio.support.diagnostics import Diagnostic

TRACE = 1e-8  # of a compartment's usual value
FEWEST_PEOPLE_MOVED = 0.01  # by one unit of a compartment, for its rounding to matter


def likely_mistakes(model: Model) -> list[Diagnostic]:
    """Those that make R0 wrong."""
    unlisted = [diagnostics.unlisted_carrier(flow, carrier) for carrier, flow in _unlisted_carriers(model).items()]
    squared = [diagnostics.source_counted_twice(flow, source) for flow, source in _counted_twice(model).items()]
    return unlisted + squared + ([diagnostics.NO_TRANSMISSION] if not unlisted and _has_no_transmission(model) else [])


def unstoppable_flows(model: Model) -> list[Diagnostic]:
    """For a run that failed: a warning for each flow that drains an empty compartment, or else for another cause."""
    drained = [diagnostics.drains_empty_compartment(flow, source) for flow, source in _drained(model).items()]
    return drained or failure_causes(model)


def rounded_concentrations(model: Model) -> list[Diagnostic]:
    """For a stochastic run: a warning for each compartment that holds no hosts, yet moves them by its units."""
    return [diagnostics.concentration_rounded(name) for name in _likely_concentrations(model)]


def _population(model: Model) -> float:
    return float(sum(map(np.sum, model.initial.values()))) or 1.0


def _fluxes_near_empty(model: Model, trace: float) -> np.ndarray:
    """[link, state]: with every compartment filled, and then with each in turn at this share of that."""
    size = len(model.compartments)
    shares = np.vstack([np.ones(size), np.where(np.eye(size), trace, 1)])
    return field_of(model)(_population(model) / size * shares)["fluxes"].T


def _counted_twice(model: Model) -> dict[str, str]:
    """The flows of the infection whose rate was multiplied by their source, as in an ODE, each with that source."""
    network = network_of(model)
    sources = {}
    for link, fluxes in zip(network.links, _fluxes_near_empty(model, TRACE), strict=True):
        if link.source is None or not (link.infection or link.source in network.infected):
            continue
        if 0 < fluxes[1 + link.source] < 100 * TRACE**2 * fluxes[0]:
            sources[link.name] = model.compartments[link.source]
    return sources


def _unlisted_carriers(model: Model) -> dict[str, str]:
    """The compartments that a force of infection needs but that are not listed as infected, each with that flow."""
    network = network_of(model)
    size = len(model.compartments)
    healthy = ~np.isin(np.arange(size), network.infected)
    # With nobody infected, and then also with each compartment in turn empty.
    states = _population(model) * np.vstack([healthy, healthy * (1 - np.eye(size))])
    flows = {}
    for link, fluxes in zip(network.links, field_of(model)(states)["fluxes"].T, strict=True):
        if link.infection and fluxes[0] > 0:
            for index, name in enumerate(model.compartments):
                if index != link.source and fluxes[1 + index] == 0:
                    flows[name] = link.name
    return flows


def _has_no_transmission(model: Model) -> bool:
    """Whether every infection flows, and does so just the same with any infected compartment nearly empty."""
    network = network_of(model)
    fluxes = _fluxes_near_empty(model, TRACE)[[link.infection for link in network.links]]
    return bool(
        fluxes.size and (fluxes > 0).all() and (fluxes[:, 1 + np.array(network.infected)] == fluxes[:, :1]).all()
    )


def _drained(model: Model) -> dict[str, str]:
    """The flows that go on taking from an empty compartment, each with that compartment."""
    sources = {}
    for link, fluxes in zip(network_of(model).links, _fluxes_near_empty(model, TRACE**3), strict=True):
        if link.source is None:  # an inflow takes from its target if it is negative
            source = link.target or 0
            taken = -fluxes[1 + source]
        else:
            source = link.source
            taken = fluxes[1 + source]
        if taken > 1e-3 * abs(fluxes[0]) > 0:
            sources[link.name] = model.compartments[source]
    return sources


def _likely_concentrations(model: Model) -> list[str]:
    """The compartments that hold no hosts, and of which one unit moves hosts before it decays."""
    network = network_of(model)
    has_hosts = any(link.infection for link in network.links)
    apart = [index for group in populations_without_hosts(network) for index in group]
    if not has_hosts or not apart or definition_of(model).counts_declared:
        return []
    field = field_of(model)
    size = len(model.compartments)
    empty = np.where(np.isin(np.arange(size), apart), 0, np.maximum(field.initial, 1))
    now = field(np.vstack([empty, empty + np.eye(size)[apart]]))
    of_hosts = [link.source is not None and link.source not in apart for link in network.links]
    effects = np.abs(now["fluxes"][1:] - now["fluxes"][0])[:, of_hosts].sum(axis=1)
    decay = now["losses"][1:][np.arange(len(apart)), apart]
    matters = effects > FEWEST_PEOPLE_MOVED * decay
    return [model.compartments[index] for index in itertools.compress(apart, matters)]
