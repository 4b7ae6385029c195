"""The disease-free state of a periodic model, which is itself periodic if births or vaccination have seasons.

It is found by Gauss–Legendre collocation of order 4 over one period, with Newton's method on all steps at once. That
suits stiff models, and populations that would take centuries to settle.
"""

import functools
import math
from collections.abc import Mapping

import jax
import jax.numpy as jnp
import numpy as np

from jaxpolio.analysis.cell_equilibrium import shapes_of, uninfected_blocks, uninfected_slopes
from jaxpolio.analysis.disease_free import before_infection, uninfected, with_uninfected
from jaxpolio.analysis.field import state_values
from jaxpolio.analysis.period import gauss_times
from jaxpolio.core.blocks import Blocks
from jaxpolio.core.flows import Values
from jaxpolio.core.precision import abstract_inputs
from jaxpolio.core.structure import invaded
from jaxpolio.core.system import System
from jaxpolio.engine.elementwise import elementwise, uncompiled

MOST_ITERATIONS = 60
NEUTRAL = 1e-8  # a Floquet multiplier this near to 1 is that of a conserved total
BUTCHER = 0.25 + np.array([[0, -1], [1, 0]]) * math.sqrt(3) / 6


@functools.lru_cache(maxsize=64)
def state_blocks(system: System) -> Blocks:
    """The groups of uninfected cells that act on each other."""
    network = invaded(system.network)
    if not network.strata:
        return Blocks((len(uninfected(network)),), ())
    return uninfected_blocks(network, shapes_of(abstract_inputs(system)[1]))


def _dynamics(system: System, values: Values, with_jacobian: bool) -> dict[str, jax.Array]:
    network, state, time = invaded(system.network), system.state(values), values["time"]
    people = jnp.stack([state[index] for index in uninfected(network)])
    field = functools.partial(uninfected_slopes, network, system.in_season(values, time), time=time)
    if not with_jacobian:
        return {"slopes": field(people)}
    slopes, linear = jax.linearize(field, people)
    blocks = state_blocks(system)
    return {"slopes": blocks.gathered(slopes), "jacobian": blocks.matrices(linear, people.dtype)}


def at_gauss_times(system: System, values: Mapping[str, float], edges: np.ndarray, states: np.ndarray) -> dict:
    """Inputs for `elementwise`, with a member for each node. `states` is [step or 1, 2, cell]."""
    times = gauss_times(edges)
    cells = np.broadcast_to(states, (*times.shape, states.shape[-1])).reshape(times.size, -1)
    return {**values, **state_values(system.network, cells), "time": times.ravel()}


def stays_at_rest(system: System, values: Mapping[str, float], edges: np.ndarray, state: np.ndarray) -> bool:
    """Whether time leaves this disease-free state alone, as it does if only transmission has seasons."""
    slopes = elementwise(_dynamics, system, at_gauss_times(system, values, edges, state), False)["slopes"]
    return bool((slopes == slopes[0]).all())


def _before_infection(system: System, values: Values) -> dict[str, jax.Array]:
    people = before_infection(system.network, system.initial(values))
    return {"state": jnp.stack(with_uninfected(invaded(system.network), people)).ravel()}


def initial_without_infection(system: System, values: Mapping[str, float]) -> np.ndarray:
    """The initial cells, with the infected counted as susceptible."""
    return np.asarray(uncompiled(_before_infection, system, values)["state"][0])


def _step_maps(lengths: np.ndarray, nodes: np.ndarray, slopes: np.ndarray, jacobian: np.ndarray) -> np.ndarray:
    """The affine maps from a step's start to its two nodes, for the field linearised about `nodes`.

    `nodes` and `slopes` are [step, node, block, cell]. The result is [step, block, node, cell, cell + 1], whose last
    column is the constant.
    """
    steps, _, blocks, size = nodes.shape
    coupling = np.einsum("s,ij,sjbrc->sbirjc", lengths, BUTCHER, jacobian).reshape(steps, blocks, 2 * size, 2 * size)
    residual = np.einsum("s,ij,sjbr->sibr", lengths, BUTCHER, slopes) - nodes
    starts = np.broadcast_to(np.tile(np.eye(size), (2, 1)), (steps, blocks, 2 * size, size))
    right = np.concatenate([starts, residual.swapaxes(1, 2).reshape(steps, blocks, -1, 1)], axis=-1)
    maps = np.linalg.solve(np.eye(2 * size) - coupling, right).reshape(steps, blocks, 2, size, size + 1)
    maps[..., -1] += nodes.swapaxes(1, 2)
    return maps


def _from_time_0(maps: np.ndarray) -> np.ndarray:
    """[step + 1, block, cell + 1, cell + 1]: the affine maps from time 0 to the ends of the steps."""
    steps, blocks, _, size, _ = maps.shape
    changes = np.pad(math.sqrt(3) * (maps[:, :, 1] - maps[:, :, 0]), ((0, 0), (0, 0), (0, 1), (0, 0)))
    result = np.tile(np.eye(size + 1), (steps + 1, blocks, 1, 1))
    for step, change in enumerate(changes):
        result[step + 1] = result[step] + change @ result[step]
    return result


def _fixed_point(period_map: np.ndarray, start: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The fixed point [block, cell, 1] that has the conserved totals of `start`, and their drift in one period."""
    gap = np.eye(start.shape[1]) - period_map[:, :-1, :-1]
    residual = period_map[:, :-1, -1:] - gap @ start
    left, singular, _ = np.linalg.svd(gap)
    on_totals = (left * (singular < NEUTRAL)[:, None]) @ left.swapaxes(1, 2)
    drift = on_totals @ residual
    return start + np.linalg.solve(gap + on_totals, residual - drift), drift


def periodic_state(
    system: System, values: Mapping[str, float], edges: np.ndarray, start: np.ndarray, guess: np.ndarray
) -> np.ndarray | None:
    """The cells [step, 2, cell] at the Gauss nodes of the mesh, or None if no stable periodic state is found.

    Conserved totals are those of the cells `start` at time 0. Newton's method begins at `guess`, which broadcasts to
    the result's shape.
    """
    network, blocks = invaded(system.network), state_blocks(system)
    numbered = np.arange(network.cells).reshape(-1, *network.strata.shape)
    places = np.asarray(blocks.gathered(numbered[uninfected(network)]))  # type: ignore[arg-type]
    residents = np.isin(places, numbered[list(network.residents)])
    states = np.broadcast_to(guess, (len(edges) - 1, 2, network.cells)).copy()
    first = start[places][..., None]
    for _ in range(MOST_ITERATIONS):
        nodes, now = (
            states[..., places],
            elementwise(_dynamics, system, at_gauss_times(system, values, edges, states), True),
        )
        slopes = now["slopes"].reshape(nodes.shape)
        # A vaccine virus that is absent, and that nothing brings in, does not grow.
        absent = residents & ~nodes.any(axis=(0, 1)) & ~slopes.any(axis=(0, 1))
        jacobian = np.where(absent[:, None], 0, now["jacobian"].reshape(*nodes.shape, -1))
        try:
            maps = _step_maps(np.diff(edges), nodes, slopes, jacobian)
            through = _from_time_0(maps)
            first, drift = _fixed_point(through[-1], first)
            multiplier = np.abs(np.linalg.eigvals(through[-1, :, :-1, :-1])).max()
        except np.linalg.LinAlgError:
            return None
        at_starts = through[:-1] @ np.pad(first, ((0, 0), (0, 1), (0, 0)), constant_values=1)
        new = np.where(absent, 0, (maps @ at_starts[:, :, None])[..., 0].swapaxes(1, 2))
        states[..., places] = new = np.maximum(new, nodes / 10)
        sizes = nodes.max(axis=(0, 1)) + 1e-3 * nodes.max()
        if _has_emptied(states, start, len(network.compartments)):
            return None
        if (np.abs(new - nodes) <= 1e-8 * sizes).all():
            return states if multiplier < 1 + 1e-6 and (np.abs(drift[..., 0]) <= 1e-6 * sizes).all() else None
    return None


def _has_emptied(states: np.ndarray, start: np.ndarray, compartments: int) -> bool:
    """Whether some group has nearly lost all of its people, in all compartments together."""
    now, before = (each.reshape(compartments, -1).sum(axis=0) for each in (states.max(axis=(0, 1)), start))
    return bool((now < 1e-9 * before).any())
