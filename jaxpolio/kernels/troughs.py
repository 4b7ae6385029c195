"""Which members lost their infection to underflow, although it could have returned."""

import jax
import numpy as np

from jaxpolio.core.flows import Values
from jaxpolio.core.system import System
from jaxpolio.core.troughs import growth_matrix, lost_below, would_return
from jaxpolio.kernels.build import elementwise
from jaxpolio.kernels.program import Recipe

TIME = "_time"
MOST_TIMES, MOST_ENTRIES = 64, 2**22  # saved times that are looked at; entries of all their matrices


def _growth(system: System, values: Values) -> dict[str, jax.Array]:
    rates = system.rates(values, values[TIME])
    return {"matrix": growth_matrix(system.network, rates, values[TIME], system.initial(values))}


def lost_members(recipe: Recipe, values: Values, times: np.ndarray, paths: np.ndarray) -> np.ndarray:
    """For each member of `paths` [time, compartment, member]: was a lost infection able to grow at a saved time?"""
    network, found = recipe.system.network, np.zeros(paths.shape[2], bool)
    if recipe.stochastic or not network.infected:
        return found
    states = paths[:, : len(network.compartments)]
    carriers, least = states[:, list(network.infected)], lost_below(np, tuple(states[0]))
    lost, present_before = np.abs(carriers) < least, np.logical_or.accumulate(carriers >= least)
    affordable = min(max(MOST_ENTRIES // carriers[0].size // len(network.infected), 1), MOST_TIMES)
    looked_at = np.isin(np.arange(len(times)), np.linspace(len(times) - 1, 0, affordable).round())
    when, who = np.nonzero((lost & present_before).any(axis=1) & looked_at[:, None])
    if when.size:
        inputs = {name: np.broadcast_to(value, found.shape)[who] for name, value in values.items()}
        inputs |= dict(zip(network.compartments, states[when, :, who].T, strict=True)) | {TIME: times[when]}
        growth = np.nan_to_num(elementwise(_growth, recipe.system, inputs)["matrix"])
        found[who[would_return(np, growth, lost[when, :, who], present_before[when, :, who])]] = True
    return found


def trough_warning(recipe: Recipe, lost: np.ndarray) -> str:
    where = f"In {lost.sum():,} of {lost.size:,} sampled members, the" if lost.size > 1 else "The"
    remedy = "Use precision float64, or add" if recipe.dtype == "float32" else "Add"
    return (
        f"{where} infection falls below the smallest number in {recipe.dtype} and is lost, although it could later "
        f"grow again. Any epidemic that the equations have after that is missing. {remedy} a small inflow of "
        "imported infections, or let the infection die out by chance with --stochastic."
    )
