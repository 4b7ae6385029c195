"""Why R0 has no value, or a run failed: the cause in the model, with its remedy."""

import jax
import jax.numpy as jnp
import numpy as np

from jaxpolio.analysis import diagnostics
from jaxpolio.analysis.field import Field, field_of, initial_cells, state_values
from jaxpolio.analysis.periodic_state import initial_without_infection
from jaxpolio.analysis.totals import flowing_links, population_sizes, sample_fluxes
from jaxpolio.core.flows import Values
from jaxpolio.core.model import Model
from jaxpolio.core.structure import downstream
from jaxpolio.core.system import System
from jaxpolio.core.values import network_of, strata_of, system_of, values_of
from jaxpolio.engine.elementwise import uncompiled
from jaxpolio.engine.sizing import is_large
from jaxpolio.support.diagnostics import Diagnostic

FAR = 1e6  # the factor by which a population must grow or shrink to count as doing so for good
MOST_STEPS = 2000


def _rates(system: System, values: Values) -> dict[str, jax.Array]:
    network = system.network
    rates = network.rates(jnp.zeros(()), system.state(values), system.baseline(values))
    return {"rates": jnp.stack(rates[: len(network.links)]).reshape(len(network.links), -1)}


def _bad_rates(model: Model, cells: np.ndarray) -> list[Diagnostic]:
    """What is wrong with the flows' rates in this state, if one is negative or has no value."""
    network, strata = network_of(model), strata_of(model)
    if not network.links:
        return []
    with np.errstate(all="ignore"):
        rates = uncompiled(_rates, system_of(model), values_of(model) | state_values(network, cells[None]))["rates"][0]
    undefined = ~np.isfinite(rates)
    if flows := [link.name for link, each in zip(network.links, undefined, strict=True) if each.any()]:
        empty = undefined.any(axis=0) & (cells.reshape(len(model.compartments), -1).sum(axis=0) == 0)
        groups = np.array(strata.expanded(strata.every))[empty].tolist() if empty.any() and strata else []
        return [diagnostics.undefined_rate(flows, [name.removeprefix("@") for name in groups], bool(empty.any()))]
    pairs = zip(network.links, rates, strict=True)
    negative = [link.name for link, each in pairs if link.source is not None and (each < 0).any()]
    return [diagnostics.negative_rate(negative)] if negative else []


def _long_run(field: Field, start: np.ndarray) -> tuple[np.ndarray, float]:
    """The state, with nobody infected, once its total has changed by FAR or a very long time has passed.

    With it comes the total's rate of growth per capita at that time, or 0 if it does not grow exponentially.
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
    for _ in range(MOST_STEPS):
        if solver.step() or solver.status != "running" or not people / FAR < solver.y.sum() < people * FAR:
            break
    rate = slopes(0, solver.y).sum() / (solver.y.sum() or 1)
    return solver.y, float(rate) if rate * solver.t > 5 else 0.0


def _unsteady(model: Model, only_exponential: bool = False) -> str:
    """How the population without infection grows or dies out, if it does."""
    field = field_of(model, by_cell=not is_large(system_of(model)))
    network, start = field.network, np.where(field.invaders, 0, field.initial)
    end, rate = _long_run(field, start)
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
        names = list(dict.fromkeys(network.compartments[index].partition("@")[0] for index in closed))
        return diagnostics.no_exit_text(arrivals, names)
    return ""


def has_died_out(field: Field, state: np.ndarray) -> bool:
    """Whether the search for a disease-free state found none, or one with nobody in it."""
    return not np.isfinite(state).all() or state.sum() < 1e-9 * field.initial.sum()


def undefined_r0_warnings(model: Model, r0: float, state: np.ndarray) -> list[Diagnostic]:
    """The warning for an R0 that is not finite. `state` has the disease-free cells, as `invasion` gives them."""
    initial = initial_without_infection(system_of(model), values_of(model))
    has_state = not has_died_out(field_of(model, by_cell=True), state)
    if bad_rates := _bad_rates(model, state if has_state else initial):
        cause = bad_rates[0].message
    elif has_state:
        cause = diagnostics.STEEP if np.isinf(r0) else diagnostics.NEVER_ENDS
    else:
        cause = f"{unsteady} {diagnostics.STEADY}" if (unsteady := _unsteady(model)) else diagnostics.NEVER_SETTLES
    return [diagnostics.r0_undefined(cause)]


def failure_causes(model: Model) -> list[Diagnostic]:
    """For a run that failed: a warning if the model's rates are wrong at the start, or its population explodes."""
    if bad_rates := _bad_rates(model, uncompiled(initial_cells, system_of(model), values_of(model))["cells"][0]):
        return bad_rates
    growth = _unsteady(model, only_exponential=True) if model.infected else ""
    return [diagnostics.population_explodes(growth)] if growth else []
