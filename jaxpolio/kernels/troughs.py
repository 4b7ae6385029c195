"""Which members lost their infection to underflow, although it could have returned."""

import jax
import numpy as np

from jaxpolio.core.errors import listing
from jaxpolio.core.flows import Values
from jaxpolio.core.grid import Grid
from jaxpolio.core.system import System
from jaxpolio.core.troughs import growth_matrix, lost_below, would_return
from jaxpolio.kernels.build import elementwise
from jaxpolio.kernels.program import Recipe

TIME = "_time"
MOST_TIMES, MOST_ENTRIES = 64, 2**22  # saved times that are looked at; entries of all their matrices


def _growth(system: System, values: Values) -> dict[str, jax.Array]:
    rates = system.rates(values, values[TIME])
    return {"matrix": growth_matrix(system.network, rates, values[TIME], system.initial(values))}


def _fallen(recipe: Recipe, paths: np.ndarray, depth: float = 1) -> tuple[np.ndarray, np.ndarray]:
    """[time, infected compartment, member]: whether it is below the limit, and whether it has been above it."""
    network = recipe.system.network
    carriers = paths[:, list(network.infected)]
    least = lost_below(np, tuple(paths[0, : len(network.compartments)])) ** depth
    return np.abs(carriers) < least, np.logical_or.accumulate(carriers >= least)


def has_trough(recipe: Recipe, paths: np.ndarray, depth: float = 1) -> np.ndarray:
    """For each member: does an infected compartment fall this share of the way, in digits, to where it is lost?"""
    if recipe.stochastic:
        return np.zeros(paths.shape[2], bool)
    below, present_before = _fallen(recipe, paths, depth)
    return np.asarray((below & present_before).any(axis=(0, 1)))


def watched_grid(grid: Grid) -> Grid:
    """The same steps, with saved times all along them, at no fixed interval that a season could share."""
    grid = grid.split(grid.stops[-1] / (4 * MOST_TIMES))
    between = np.random.default_rng(0).permutation(len(grid.stops))[: MOST_TIMES - 3]
    return grid._replace(saved=np.unique([0, 1, *between, len(grid.stops) - 1]))


def lost_members(recipe: Recipe, values: Values, times: np.ndarray, paths: np.ndarray) -> np.ndarray:
    """For each member of `paths` [time, compartment, member]: was a lost infection able to grow at a saved time?"""
    network, found = recipe.system.network, np.zeros(paths.shape[2], bool)
    states = paths[:, : len(network.compartments)]
    lost, present_before = _fallen(recipe, paths)
    affordable = min(max(MOST_ENTRIES // lost[0].size // len(network.infected), 1), MOST_TIMES)
    looked_at = np.isin(np.arange(len(times)), np.linspace(len(times) - 1, 0, affordable).round())
    when, who = np.nonzero((lost & present_before).any(axis=1) & looked_at[:, None])
    if when.size:
        inputs = {name: np.broadcast_to(value, found.shape)[who] for name, value in values.items()}
        inputs |= dict(zip(network.compartments, states[when, :, who].T, strict=True)) | {TIME: times[when]}
        growth = np.nan_to_num(elementwise(_growth, recipe.system, inputs)["matrix"])
        found[who[would_return(np, growth, lost[when, :, who], present_before[when, :, who])]] = True
    return found


def trough_warnings(recipe: Recipe, lost: np.ndarray) -> list[str]:
    if not lost.any():
        return []
    which = listing(np.flatnonzero(lost).tolist(), 5)
    where = f"In {lost.sum():,} of {lost.size:,} members that were checked ({which}), the" if lost.size > 1 else "The"
    remedy = "Use precision float64, or add" if recipe.dtype == "float32" else "Add"
    return [
        f"{where} infection falls below the smallest number in {recipe.dtype} and is lost, although it could later "
        f"grow again. Any epidemic that the equations have after that is missing. {remedy} a small inflow of "
        "imported infections, or let the infection die out by chance with --stochastic."
    ]
