"""The period of a model's rates, a mesh of times over one period, and the disease-free state on that mesh.

That state is itself periodic if births or vaccination have seasons.
"""

import functools
import math
from collections.abc import Mapping, Sequence
from fractions import Fraction

import jax
import jax.numpy as jnp
import numpy as np

from jaxpolio.analysis.disease_free import parameter_shapes, uninfected_blocks, uninfected_indices, uninfected_slopes
from jaxpolio.analysis.vector_field import state_values
from jaxpolio.core.checks import abstract_inputs
from jaxpolio.core.flows import Values
from jaxpolio.core.schedules import Schedule
from jaxpolio.core.structure import invasion_network
from jaxpolio.core.system import System
from jaxpolio.engine.elementwise import elementwise
from jaxpolio.engine.model_traits import uses_time
from jaxpolio.numerics.arrays import sum_terms
from jaxpolio.numerics.linalg import Blocks

MAX_CYCLES = 400  # of the shortest season in a common period, which allows a week beside a year of 365 days
STEPS_PER_CYCLE, MAX_MESH_STEPS = 16, 2**16
NEAR_CYCLES, FAR_CYCLES = 24, (101, 1009)  # that are compared with the first. The far ones are primes.
PERIOD_TOLERANCE = 1e-4  # between two successive periods, relative to how much a rate varies
MESH_TOLERANCE = 1e-7  # of a step's part in the mean of a rate
GAUSS_NODES = 0.5 + np.array([-1, 1]) * math.sqrt(3) / 6  # as shares of a step
NEWTON_ITERATIONS = 60
NEUTRAL_TOLERANCE = 1e-8  # a Floquet multiplier this near to 1 is that of a conserved total
BUTCHER_MATRIX = 0.25 + np.array([[0, -1], [1, 0]]) * math.sqrt(3) / 6


def season_periods(system: System, values: Mapping[str, float]) -> list[float]:
    """The distinct periods of the seasons. One that has no amplitude does not count, unless none has any."""
    seasons = [[values[key] for key in shape.keys] for shape in system.shapes if shape.kind == "seasonal"]
    seasons += [
        list(each.values) for _, each in system.factors if isinstance(each, Schedule) and each.kind == "seasonal"
    ]
    varying = {float(period) for mean, amplitude, _, period in seasons if mean * amplitude}
    return sorted(varying) or [float(period) for *_, period in seasons[:1]]


def common_period(periods: Sequence[float]) -> float | None:
    """The least common multiple, or None if that is over MAX_CYCLES of the shortest."""
    shortest = min(periods)
    ratios = [Fraction(each / shortest).limit_denominator(MAX_CYCLES) for each in periods]
    cycles = math.lcm(*(ratio.numerator for ratio in ratios))
    exact = np.allclose([float(ratio) * shortest for ratio in ratios], periods, rtol=1e-6, atol=0)
    return cycles * shortest if exact and cycles <= MAX_CYCLES else None


def _summed_rates(system: System, values: Values, with_seasons: bool) -> dict[str, jax.Array]:
    """Each flow's rate, with someone in every cell. Unequal weights keep cells in opposite seasons from cancelling."""
    time, initial, random = values["time"], system.initial(values), np.random.default_rng(0)
    spread = jnp.mean(sum_terms(initial)) / len(initial)
    state = tuple(each + jnp.where(spread > 0, spread, 1) for each in initial)
    rates = system.network.rates(time, state, system.in_season(values, time if with_seasons else 0 * time))
    return {"rates": jnp.stack([jnp.sum(rate * random.uniform(1, 2, jnp.shape(rate))) for rate in rates])}


def _rates_at(system: System, values: Mapping[str, float], times: np.ndarray, with_seasons: bool) -> np.ndarray:
    """The flows' rates at these times, as [*times, flow]."""
    rates = elementwise(_summed_rates, system, {**values, "time": times.ravel()}, with_seasons)["rates"]
    return rates.reshape(*times.shape, -1)


def flows_without_period(system: System, values: Mapping[str, float], period: float, span: float = 0) -> list[str]:
    """The flows whose own use of `t` does not repeat after `period`.

    The first cycle is compared with the next ones, with those up to the time `span`, and with some far later.
    """
    cycles = np.union1d(np.arange(1, np.clip(span // period, NEAR_CYCLES, FAR_CYCLES[-1]) + 1), FAR_CYCLES)
    shares = (np.arange(512) + np.random.default_rng(0).random(512)) / 512
    first, *later = _rates_at(system, values, period * (np.append(0, cycles)[:, None] + shares), with_seasons=False)
    variation = np.abs(first - first.mean(axis=0)).mean(axis=0)
    allowed = cycles[:, None] * (PERIOD_TOLERANCE * variation + 1e-12 * np.abs(first).mean(axis=0))
    differs = (np.abs(later - first).mean(axis=1) > allowed).any(axis=0)
    return [name for name, wrong in zip(system.network.flow_names, differs, strict=True) if wrong]


def period_mesh(system: System, values: Mapping[str, float], period: float, cycles: int) -> np.ndarray:
    """The ends of steps from 0 to `period`, which holds so many `cycles` of the shortest season.

    A step is halved until a cubic describes each rate on it, so the steps close in on jumps, kinks and short pulses.
    """
    shares = np.linspace(0, 1, 257 if uses_time(system) and cycles < 16 else 9)
    cubic = np.polynomial.polynomial.polyvander(shares, 3)
    residual = np.eye(len(shares)) - cubic @ np.linalg.pinv(cubic)
    edges = np.linspace(0, period, STEPS_PER_CYCLE * cycles + 1)
    starts, length, sizes = edges[:-1], edges[1], None
    while len(starts) and len(edges) < MAX_MESH_STEPS // 4:
        rates = _rates_at(system, values, starts[:, None] + length * shares, with_seasons=True)
        sizes = np.abs(rates).mean(axis=(0, 1)) if sizes is None else sizes
        misfit = np.abs(residual @ rates).max(axis=1) * length * cycles / period
        rough = starts[(misfit > MESH_TOLERANCE * sizes).any(axis=1) & (length > 1e-12 * period)]
        length /= 2
        edges, starts = np.union1d(edges, rough + length), np.append(rough, rough + length)
    return edges


def halve_steps(edges: np.ndarray) -> np.ndarray:
    return np.union1d(edges, (edges[:-1] + edges[1:]) / 2)


def _gauss_times(edges: np.ndarray) -> np.ndarray:
    """The Gauss–Legendre nodes of each step, as [step, 2]."""
    return np.asarray(edges[:-1, None] + np.diff(edges)[:, None] * GAUSS_NODES)


# The periodic disease-free state


@functools.lru_cache(maxsize=64)
def state_blocks(system: System) -> Blocks:
    """The groups of uninfected cells that act on each other."""
    network = invasion_network(system.network)
    if not network.strata:
        return Blocks((len(uninfected_indices(network)),), ())
    return uninfected_blocks(network, parameter_shapes(abstract_inputs(system)[1]))


def _uninfected_rhs(system: System, values: Values, with_jacobian: bool) -> dict[str, jax.Array]:
    network, state, time = invasion_network(system.network), system.state(values), values["time"]
    people = jnp.stack([state[index] for index in uninfected_indices(network)])
    field = functools.partial(uninfected_slopes, network, system.in_season(values, time), time=time)
    if not with_jacobian:
        return {"slopes": field(people)}
    slopes, linear = jax.linearize(field, people)
    blocks = state_blocks(system)
    return {"slopes": blocks.gathered(slopes), "jacobian": blocks.matrices(linear, people.dtype)}


def gauss_node_inputs(system: System, values: Mapping[str, float], edges: np.ndarray, states: np.ndarray) -> dict:
    """Inputs for `elementwise`, with a member for each node. `states` is [step or 1, 2, cell]."""
    times = _gauss_times(edges)
    cells = np.broadcast_to(states, (*times.shape, states.shape[-1])).reshape(times.size, -1)
    return {**values, **state_values(system.network, cells), "time": times.ravel()}


def stays_at_rest(system: System, values: Mapping[str, float], edges: np.ndarray, state: np.ndarray) -> bool:
    """Whether time leaves this disease-free state alone, as it does if only transmission has seasons."""
    slopes = elementwise(_uninfected_rhs, system, gauss_node_inputs(system, values, edges, state), False)["slopes"]
    return bool((slopes == slopes[0]).all())


def _step_maps(lengths: np.ndarray, nodes: np.ndarray, slopes: np.ndarray, jacobian: np.ndarray) -> np.ndarray:
    """The affine maps from a step's start to its two nodes, for the field linearised about `nodes`.

    `nodes` and `slopes` are [step, node, block, cell]. The result is [step, block, node, cell, cell + 1], whose last
    column is the constant.
    """
    steps, _, blocks, size = nodes.shape
    coupling = np.einsum("s,ij,sjbrc->sbirjc", lengths, BUTCHER_MATRIX, jacobian).reshape(
        steps, blocks, 2 * size, 2 * size
    )
    residual = np.einsum("s,ij,sjbr->sibr", lengths, BUTCHER_MATRIX, slopes) - nodes
    starts = np.broadcast_to(np.tile(np.eye(size), (2, 1)), (steps, blocks, 2 * size, size))
    right = np.concatenate([starts, residual.swapaxes(1, 2).reshape(steps, blocks, -1, 1)], axis=-1)
    maps = np.linalg.solve(np.eye(2 * size) - coupling, right).reshape(steps, blocks, 2, size, size + 1)
    maps[..., -1] += nodes.swapaxes(1, 2)
    return maps


def _cumulative_maps(maps: np.ndarray) -> np.ndarray:
    """The affine maps from time 0 to the ends of the steps, as [step + 1, block, cell + 1, cell + 1]."""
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
    on_totals = (left * (singular < NEUTRAL_TOLERANCE)[:, None]) @ left.swapaxes(1, 2)
    drift = on_totals @ residual
    return start + np.linalg.solve(gap + on_totals, residual - drift), drift


def periodic_disease_free_state(
    system: System, values: Mapping[str, float], edges: np.ndarray, start: np.ndarray, guess: np.ndarray
) -> np.ndarray | None:
    """The cells [step, 2, cell] at the Gauss nodes of the mesh, or None if no stable periodic state is found.

    The method is Gauss–Legendre collocation of order 4, with Newton's method on all steps at once. That suits stiff
    models, and populations that would take centuries to settle.

    Conserved totals are those of the cells `start` at time 0. Newton's method begins at `guess`, which broadcasts to
    the result's shape.
    """
    network, blocks = invasion_network(system.network), state_blocks(system)
    numbered = np.arange(network.cells).reshape(-1, *network.strata.shape)
    places = np.asarray(blocks.gathered(numbered[uninfected_indices(network)]))  # type: ignore[arg-type]
    residents = np.isin(places, numbered[list(network.residents)])
    states = np.broadcast_to(guess, (len(edges) - 1, 2, network.cells)).copy()
    first = start[places][..., None]
    for _ in range(NEWTON_ITERATIONS):
        nodes = states[..., places]
        now = elementwise(_uninfected_rhs, system, gauss_node_inputs(system, values, edges, states), True)
        slopes = now["slopes"].reshape(nodes.shape)
        # A vaccine virus that is absent, and that nothing brings in, does not grow.
        absent = residents & ~nodes.any(axis=(0, 1)) & ~slopes.any(axis=(0, 1))
        jacobian = np.where(absent[:, None], 0, now["jacobian"].reshape(*nodes.shape, -1))
        try:
            maps = _step_maps(np.diff(edges), nodes, slopes, jacobian)
            through = _cumulative_maps(maps)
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
