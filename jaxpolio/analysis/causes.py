"""Why R0 has no value, or a run failed: the cause in the model, with its remedy."""

import jax
import jax.numpy as jnp
import numpy as np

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
from jaxpolio.support.errors import listing

FAR = 1e6  # the factor by which a population must grow or shrink to count as doing so for good
MOST_STEPS = 2000
NEVER_SETTLES = "Without infection the population never settles. Check births and deaths."
STEEP = (
    "Some flow has no finite derivative where nobody is infected, as with a root of I. Make the force of infection "
    "proportional to the infected when they are few."
)
NEVER_ENDS = "Some infections never end. Give each infected compartment a way out."
STEADY = "R0 needs a steady population: make births equal deaths, or give a constant number of births and a death rate."


def _rates(system: System, values: Values) -> dict[str, jax.Array]:
    network = system.network
    rates = network.rates(jnp.zeros(()), system.state(values), system.baseline(values))
    return {"rates": jnp.stack(rates[: len(network.links)]).reshape(len(network.links), -1)}


def _bad_rates(model: Model, cells: np.ndarray) -> str:
    """What is wrong with the flows' rates in this state, if one is negative or has no value."""
    network, strata = network_of(model), strata_of(model)
    if not network.links:
        return ""
    with np.errstate(all="ignore"):
        rates = uncompiled(_rates, system_of(model), values_of(model) | state_values(network, cells[None]))["rates"][0]
    undefined = ~np.isfinite(rates)
    flows = listing((repr(link.name) for link, each in zip(network.links, undefined, strict=True) if each.any()), 4)
    empty = undefined.any(axis=0) & (cells.reshape(len(model.compartments), -1).sum(axis=0) == 0)
    if empty.any() and strata:
        groups = [name.removeprefix("@") for name in np.array(strata.expanded(strata.every))[empty]]
        return (
            f"The group {listing(groups, 6)} is empty, so the rate of {flows} divides by 0. Give it some people, leave "
            "it out, or divide by jnp.maximum(N, 1e-9) in place of its size N."
        )
    if empty.any():
        return f"Every compartment is empty, so the rate of {flows} divides by 0. Give the initial numbers of people."
    if flows:
        return (
            f"The rate of {flows} has no value, as when it divides by a parameter that is 0 or by the size N of an "
            "empty group. Change that value, or divide by jnp.maximum(N, 1e-9)."
        )
    pairs = zip(network.links, rates, strict=True)
    negative = listing((repr(link.name) for link, each in pairs if link.source is not None and (each < 0).any()), 4)
    message = (
        f"The rate of {negative} is negative. A flow already takes people from its source, so leave out the minus "
        "sign of the equation."
    )
    return message if negative else ""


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
    arrivals = listing(dict.fromkeys(link.name for link, flux in fluxes.items() if link.source is None and flux > 0), 4)
    if rate > 0:
        return (
            f"Without infection the population grows without limit, at {rate:.3g} per "
            f"{model.time_unit or 'unit of time'}, so it never settles: its arrivals ({arrivals}) outrun its deaths."
        )
    if only_exponential:
        return ""
    if end.sum() < 1e-3 * start.sum():
        return "Without infection the population dies out, since its deaths outrun its births."
    flowing = flowing_links(network, sample_fluxes(field, ~field.invaders, population_sizes(field, start)))
    exits = {link.source for link in flowing if link.target is None}
    closed = [
        index
        for index in np.flatnonzero(end > 0.1 * end.sum()).tolist()
        if exits.isdisjoint(downstream(flowing, [index]))
    ]
    if closed and end.sum() > 10 * start.sum():
        names = listing(dict.fromkeys(network.compartments[index].partition("@")[0] for index in closed), 6)
        return (
            f"Without infection the population grows without limit, so it never settles: people arrive ({arrivals}), "
            f"and nobody leaves {names}."
        )
    return ""


def has_died_out(field: Field, state: np.ndarray) -> bool:
    """Whether the search for a disease-free state found none, or one with nobody in it."""
    return not np.isfinite(state).all() or state.sum() < 1e-9 * field.initial.sum()


def undefined_r0_text(model: Model, r0: float, state: np.ndarray) -> str:
    """The warning for an R0 that is not finite. `state` has the disease-free cells, as `invasion` gives them."""
    initial = initial_without_infection(system_of(model), values_of(model))
    if not has_died_out(field_of(model, by_cell=True), state):
        cause = _bad_rates(model, state) or (STEEP if np.isinf(r0) else NEVER_ENDS)
    elif not (cause := _bad_rates(model, initial)):
        cause = f"{unsteady} {STEADY}" if (unsteady := _unsteady(model)) else NEVER_SETTLES
    return f"R0 is undefined. {cause}"


def failure_causes(model: Model) -> list[str]:
    """For a run that failed: a warning if the model's rates are wrong at the start, or its population explodes."""
    if cause := _bad_rates(model, uncompiled(initial_cells, system_of(model), values_of(model))["cells"][0]):
        return [cause]
    growth = _unsteady(model, only_exponential=True) if model.infected else ""
    return [f"{growth} That may be why the run failed. Check that all rates have one unit of time."] if growth else []
