"""Which members lost their infection to underflow, although it could have returned."""

from collections.abc import Mapping

import jax
import numpy as np

from jaxpolio.core.flows import State, Values
from jaxpolio.core.system import System
from jaxpolio.engine.elementwise import elementwise
from jaxpolio.engine.error_control import Solver
from jaxpolio.engine.kernel import STATUS, Batch, KernelSpec
from jaxpolio.engine.solve import Placement, derive_solver
from jaxpolio.numerics.arrays import Array, Numbers
from jaxpolio.numerics.transforms import bounded_jit
from jaxpolio.schemes.grid import Grid
from jaxpolio.schemes.step import OK
from jaxpolio.schemes.underflow import growth_matrix, is_lost, underflow_threshold, would_return

TIME = "_time"
MOST_TIMES = 64  # saved times that are looked at
MOST_ENTRIES = 2**22  # of all their matrices


def _growth(system: System, values: Values) -> dict[str, jax.Array]:
    rates = system.rates(values, values[TIME])
    return {"matrix": growth_matrix(system.network, rates, values[TIME], system.state(values))}


def _underflow_masks(spec: KernelSpec, paths: np.ndarray, depth: float = 1) -> tuple[np.ndarray, np.ndarray]:
    """[time, infected compartment, member]: whether it is below the limit, and whether it has been above it."""
    network = spec.system.network
    carriers = paths[:, spec.rows_of(network.infected) if spec.strata else list(network.infected)]
    least = underflow_threshold(np, tuple(paths[0, : len(network.compartments)])) ** depth
    return np.abs(carriers) < least, np.logical_or.accumulate(carriers >= least)


def has_trough(spec: KernelSpec, paths: np.ndarray, depth: float = 1) -> np.ndarray:
    """For each member: does an infected compartment fall this share of the way, in digits, to where it is lost?"""
    if spec.stochastic:
        return np.zeros(paths.shape[2], bool)
    below, present_before = _underflow_masks(spec, paths, depth)
    return np.asarray((below & present_before).any(axis=(0, 1)))


def _with_scattered_saves(grid: Grid) -> Grid:
    """The same steps, with saved times all along them, at no fixed interval that a season could share."""
    grid = grid.split(grid.stops[-1] / (4 * MOST_TIMES))
    between = np.random.default_rng(0).permutation(len(grid.stops))[: MOST_TIMES - 3]
    return grid._replace(saved=np.unique([0, 1, *between, len(grid.stops) - 1]))


def _affordable_times(times: int, entries: int) -> np.ndarray:
    """A mask of as many saved times as are affordable, at `entries` each, spread evenly back from the last."""
    affordable = min(max(MOST_ENTRIES // entries, 1), MOST_TIMES)
    return np.isin(np.arange(times), np.linspace(times - 1, 0, affordable).round())


def _could_return(spec: KernelSpec, values: Mapping[str, Numbers], times: np.ndarray, paths: np.ndarray) -> np.ndarray:
    """For each member of `paths` [time, compartment, member]: was a lost infection able to grow at a saved time?"""
    network = spec.system.network
    found = np.zeros(paths.shape[2], bool)
    states = paths[:, : len(network.compartments)]
    lost, present_before = _underflow_masks(spec, paths)
    looked_at = _affordable_times(len(times), lost[0].size * len(network.infected))
    when, who = np.nonzero((lost & present_before).any(axis=1) & looked_at[:, None])
    if when.size:
        inputs = {name: np.broadcast_to(value, found.shape)[who] for name, value in values.items()}
        inputs |= dict(zip(network.compartments, states[when, :, who].T, strict=True))
        inputs[TIME] = times[when]
        growth = np.nan_to_num(elementwise(_growth, spec.system, inputs)["matrix"])
        returning = would_return(np, growth, lost[when, :, who], present_before[when, :, who])
        found[who[returning]] = True
    return found


@bounded_jit(1)
def _is_ever_lost(system: System, values: Values, times: jax.Array, paths: State) -> jax.Array:
    def lost_at(place: jax.Array) -> Array:
        return is_lost(system.network, system.rates(values, times[place]), times[place], paths, place)

    return jax.lax.map(lost_at, jax.numpy.arange(len(times))).any()


def _lost_in_cells(solver: Solver, varied: np.ndarray, grid: Grid) -> np.ndarray:
    """For each member of a model with strata, one at a time, since this needs the path of every cell."""
    spec, fixed = solver.spec, solver.tuning.fixed
    compartments = spec.system.network.compartments
    saved = tuple(name + spec.strata.every for name in compartments)
    cells = derive_solver(solver, Placement("xla", tile=1), saved=saved, outcomes=(), by=(), differentiated=())
    run, times, found = cells.kernel.bind(fixed, grid), grid.stops[grid.saved], []
    for member in varied.T:
        paths = run(member[:, None], keep=True).paths.reshape(len(times), len(compartments), *spec.strata.shape)
        values = dict(zip((*spec.fixed, *spec.varied), np.append(fixed, member).astype(spec.dtype), strict=False))
        with jax.enable_x64(True):
            found.append(_is_ever_lost(spec.system, values, times.astype(spec.dtype), tuple(paths.swapaxes(0, 1))))
    return np.array(found, bool)


def lost_members(solver: Solver, varied: np.ndarray, batch: Batch) -> np.ndarray:
    """Which members lost an infection that could have returned. `batch` has their paths."""
    spec, fixed = solver.spec, solver.tuning.fixed
    found = has_trough(spec, batch.paths) & (batch.outputs[STATUS] == OK)
    if found.any():
        # The saved times may be too few, or all in the low season, so these members run again.
        grid = _with_scattered_saves(solver.tuning.grid)
        suspects = varied[:, found]
        if spec.strata:
            found[found] = _lost_in_cells(solver, suspects, grid)
            return found
        paths = solver.kernel.bind(fixed, grid)(suspects, keep=True).paths
        values = dict(zip((*spec.fixed, *spec.varied), (*fixed, *suspects), strict=False))
        found[found] = _could_return(spec, values, grid.stops[grid.saved], paths)
    return found
