"""Checks of a model's flows: likely mistakes, and why R0 has no value or a run failed."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np

from jaxpolio.analysis import diagnostics
from jaxpolio.analysis.vector_field import (
    VectorField,
    compartment_names,
    flowing_links,
    initial_cells,
    initial_without_infection,
    population_sizes,
    populations_without_hosts,
    sample_fluxes,
    state_values,
    vector_field_of,
)
from jaxpolio.core.flows import Values
from jaxpolio.core.model import Model, definition_of
from jaxpolio.core.structure import downstream
from jaxpolio.core.system import System
from jaxpolio.core.values import network_of, strata_of, system_of, values_of
from jaxpolio.engine.elementwise import uncompiled
from jaxpolio.engine.model_traits import is_large
from jaxpolio.support.diagnostics import Diagnostic

TRACE = 1e-8  # of a compartment's usual value
MIN_PEOPLE_MOVED = 0.01  # by one unit of a compartment, for its rounding to matter
GROWTH_LIMIT = 1e6  # the factor by which a population must grow or shrink to count as doing so for good
MAX_SOLVER_STEPS = 2000


def likely_mistakes(model: Model) -> list[Diagnostic]:
    """Warnings for flows that are probably not what their writer meant, and that make R0 wrong."""
    unlisted = [diagnostics.unlisted_carrier(flow, carrier) for carrier, flow in _unlisted_carriers(model).items()]
    squared = [diagnostics.source_counted_twice(flow, source) for flow, source in _sources_counted_twice(model).items()]
    return unlisted + squared + ([diagnostics.NO_TRANSMISSION] if not unlisted and _has_no_transmission(model) else [])


def failed_run_warnings(model: Model) -> list[Diagnostic]:
    """For a run that failed: a warning for each flow that drains an empty compartment, or else for another cause."""
    drained = [diagnostics.drains_empty_compartment(flow, source) for flow, source in _draining_flows(model).items()]
    return drained or _failure_warnings(model)


def concentration_warnings(model: Model) -> list[Diagnostic]:
    """For a stochastic run: a warning for each compartment that holds no hosts, yet moves them by its units."""
    return [diagnostics.concentration_rounded(name) for name in _likely_concentrations(model)]


def _initial_population(model: Model) -> float:
    return float(sum(map(np.sum, model.initial.values()))) or 1.0


def _fluxes_near_empty(model: Model, trace: float) -> np.ndarray:
    """Fluxes [link, state], first with every compartment filled, and then with each in turn at the share `trace`."""
    size = len(model.compartments)
    shares = np.vstack([np.ones(size), np.where(np.eye(size), trace, 1)])
    return vector_field_of(model)(_initial_population(model) / size * shares)["fluxes"].T


def _sources_counted_twice(model: Model) -> dict[str, str]:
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
    states = _initial_population(model) * np.vstack([healthy, healthy * (1 - np.eye(size))])
    flows = {}
    for link, fluxes in zip(network.links, vector_field_of(model)(states)["fluxes"].T, strict=True):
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


def _draining_flows(model: Model) -> dict[str, str]:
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
    field = vector_field_of(model)
    size = len(model.compartments)
    empty = np.where(np.isin(np.arange(size), apart), 0, np.maximum(field.initial, 1))
    now = field(np.vstack([empty, empty + np.eye(size)[apart]]))
    of_hosts = [link.source is not None and link.source not in apart for link in network.links]
    effects = np.abs(now["fluxes"][1:] - now["fluxes"][0])[:, of_hosts].sum(axis=1)
    decay = now["losses"][1:][np.arange(len(apart)), apart]
    matters = effects > MIN_PEOPLE_MOVED * decay
    return [model.compartments[index] for index in itertools.compress(apart, matters)]


# Why R0 has no value, or a run failed


def _link_rates(system: System, values: Values) -> dict[str, jax.Array]:
    network = system.network
    rates = network.rates(jnp.zeros(()), system.state(values), system.baseline(values))
    return {"rates": jnp.stack(rates[: len(network.links)]).reshape(len(network.links), -1)}


def _rate_warnings(model: Model, cells: np.ndarray) -> list[Diagnostic]:
    """A warning if some flow's rate is negative or has no value in the state `cells`."""
    network, strata = network_of(model), strata_of(model)
    if not network.links:
        return []
    with np.errstate(all="ignore"):
        rates = uncompiled(_link_rates, system_of(model), values_of(model) | state_values(network, cells[None]))[
            "rates"
        ][0]
    undefined = ~np.isfinite(rates)
    if flows := [link.name for link, each in zip(network.links, undefined, strict=True) if each.any()]:
        empty = undefined.any(axis=0) & (cells.reshape(len(model.compartments), -1).sum(axis=0) == 0)
        groups = np.array(strata.expanded(strata.every))[empty].tolist() if empty.any() and strata else []
        return [diagnostics.undefined_rate(flows, [name.removeprefix("@") for name in groups], bool(empty.any()))]
    pairs = zip(network.links, rates, strict=True)
    negative = [link.name for link, each in pairs if link.source is not None and (each < 0).any()]
    return [diagnostics.negative_rate(negative)] if negative else []


def _integrate_without_infection(field: VectorField, start: np.ndarray) -> tuple[np.ndarray, float]:
    """Integrate with nobody infected, until the total has changed by GROWTH_LIMIT or a very long time has passed.

    Returns the last state, and the total's rate of growth per capita there, which is 0 unless it grows exponentially.
    """
    from scipy.integrate import LSODA

    healthy = ~field.invaders
    losses = field(start[None])["losses"][0][healthy]
    slowest = losses[losses > 0].min(initial=1)

    def slopes(_: float, state: np.ndarray) -> np.ndarray:
        return np.asarray(np.nan_to_num(field(state[None])["slopes"][0]) * healthy)

    def jacobian(_: float, state: np.ndarray) -> np.ndarray:
        return np.asarray(np.nan_to_num(field(state[None])["jacobian"][0]) * healthy[:, None])

    people = start.sum() or 1
    solver = LSODA(slopes, 0, start, 1e9 / slowest, rtol=1e-4, atol=1e-12 * people, jac=jacobian)
    for _ in range(MAX_SOLVER_STEPS):
        if (
            solver.step()
            or solver.status != "running"
            or not people / GROWTH_LIMIT < solver.y.sum() < people * GROWTH_LIMIT
        ):
            break
    rate = slopes(0, solver.y).sum() / (solver.y.sum() or 1)
    return solver.y, float(rate) if rate * solver.t > 5 else 0.0


def _unsteady_population_text(model: Model, only_exponential: bool = False) -> str:
    """A sentence on how the population grows or dies out without infection, or "" if it does neither."""
    field = vector_field_of(model, by_cell=not is_large(system_of(model)))
    network, start = field.network, np.where(field.invaders, 0, field.initial)
    end, rate = _integrate_without_infection(field, start)
    fluxes = dict(zip(network.links, field(end[None])["fluxes"][0], strict=True))
    arrivals = list(dict.fromkeys(link.name for link, flux in fluxes.items() if link.source is None and flux > 0))
    if rate > 0:
        return diagnostics.exponential_growth_text(rate, model.time_unit, arrivals)
    if only_exponential:
        return ""
    if end.sum() < 1e-3 * start.sum():
        return diagnostics.DIES_OUT
    flowing = flowing_links(network, sample_fluxes(field, ~field.invaders, population_sizes(field, start)))
    exits = {link.source for link in flowing if link.target is None}
    closed = [
        index
        for index in np.flatnonzero(end > 0.1 * end.sum()).tolist()
        if exits.isdisjoint(downstream(flowing, [index]))
    ]
    if closed and end.sum() > 10 * start.sum():
        return diagnostics.no_exit_text(arrivals, compartment_names(network, closed))
    return ""


def has_died_out(field: VectorField, state: np.ndarray) -> bool:
    """Whether the search for a disease-free state found none, or one with nobody in it."""
    return not np.isfinite(state).all() or state.sum() < 1e-9 * field.initial.sum()


def undefined_r0_warnings(model: Model, r0: float, state: np.ndarray) -> list[Diagnostic]:
    """The warning that says why R0 is not finite. `state` has the disease-free cells, as `r0_details` gives them."""
    initial = initial_without_infection(system_of(model), values_of(model))
    has_state = not has_died_out(vector_field_of(model, by_cell=True), state)
    if bad_rates := _rate_warnings(model, state if has_state else initial):
        cause = bad_rates[0].message
    elif has_state:
        cause = diagnostics.INFINITE_DERIVATIVE if np.isinf(r0) else diagnostics.NEVER_ENDS
    else:
        cause = (
            f"{unsteady} {diagnostics.NEEDS_STEADY_POPULATION}"
            if (unsteady := _unsteady_population_text(model))
            else diagnostics.NEVER_SETTLES
        )
    return [diagnostics.r0_undefined(cause)]


def _failure_warnings(model: Model) -> list[Diagnostic]:
    """For a run that failed: a warning if the model's rates are wrong at the start, or its population explodes."""
    if bad_rates := _rate_warnings(model, uncompiled(initial_cells, system_of(model), values_of(model))["cells"][0]):
        return bad_rates
    growth = _unsteady_population_text(model, only_exponential=True) if model.infected else ""
    return [diagnostics.population_explodes(growth)] if growth else []
