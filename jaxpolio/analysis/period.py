"""The period of a model's rates, and a mesh of times that resolves them over one period."""

import math
from collections.abc import Mapping, Sequence
from fractions import Fraction

import jax
import jax.numpy as jnp
import numpy as np

from jaxpolio.core.flows import Values, add
from jaxpolio.core.schedules import Schedule
from jaxpolio.core.system import System
from jaxpolio.engine.elementwise import elementwise
from jaxpolio.engine.sizing import uses_time

MOST_CYCLES = 400  # of the shortest season in a common period, which allows a week beside a year of 365 days
STEPS_PER_CYCLE, MOST_STEPS = 16, 2**16
NEAR_CYCLES, FAR_CYCLES = 24, (101, 1009)  # that are compared with the first. The far ones are primes.
MISMATCH = 1e-4  # between two successive periods, relative to how much a rate varies
MESH_TOLERANCE = 1e-7  # of a step's part in the mean of a rate
GAUSS_NODES = 0.5 + np.array([-1, 1]) * math.sqrt(3) / 6  # as shares of a step


def season_periods(system: System, values: Mapping[str, float]) -> list[float]:
    """The distinct periods of the seasons. One that has no amplitude does not count, unless none has any."""
    seasons = [[values[key] for key in shape.keys] for shape in system.shapes if shape.kind == "seasonal"]
    seasons += [
        list(each.values) for _, each in system.factors if isinstance(each, Schedule) and each.kind == "seasonal"
    ]
    varying = {float(period) for mean, amplitude, _, period in seasons if mean * amplitude}
    return sorted(varying) or [float(period) for *_, period in seasons[:1]]


def common_period(periods: Sequence[float]) -> float | None:
    """The least common multiple, or None if that is over MOST_CYCLES of the shortest."""
    shortest = min(periods)
    ratios = [Fraction(each / shortest).limit_denominator(MOST_CYCLES) for each in periods]
    cycles = math.lcm(*(ratio.numerator for ratio in ratios))
    exact = np.allclose([float(ratio) * shortest for ratio in ratios], periods, rtol=1e-6, atol=0)
    return cycles * shortest if exact and cycles <= MOST_CYCLES else None


def _rates(system: System, values: Values, with_seasons: bool) -> dict[str, jax.Array]:
    """Each flow's rate, with someone in every cell. Unequal weights keep cells in opposite seasons from cancelling."""
    time, initial, random = values["time"], system.initial(values), np.random.default_rng(0)
    spread = jnp.mean(add(initial)) / len(initial)
    state = tuple(each + jnp.where(spread > 0, spread, 1) for each in initial)
    rates = system.network.rates(time, state, system.in_season(values, time if with_seasons else 0 * time))
    return {"rates": jnp.stack([jnp.sum(rate * random.uniform(1, 2, jnp.shape(rate))) for rate in rates])}


def _rates_at(system: System, values: Mapping[str, float], times: np.ndarray, with_seasons: bool) -> np.ndarray:
    """[*times, flow]."""
    rates = elementwise(_rates, system, {**values, "time": times.ravel()}, with_seasons)["rates"]
    return rates.reshape(*times.shape, -1)


def flows_without_period(system: System, values: Mapping[str, float], period: float, span: float = 0) -> list[str]:
    """The flows whose own use of `t` does not repeat after `period`.

    The first cycle is compared with the next ones, with those up to the time `span`, and with some far later.
    """
    cycles = np.union1d(np.arange(1, np.clip(span // period, NEAR_CYCLES, FAR_CYCLES[-1]) + 1), FAR_CYCLES)
    shares = (np.arange(512) + np.random.default_rng(0).random(512)) / 512
    first, *later = _rates_at(system, values, period * (np.append(0, cycles)[:, None] + shares), with_seasons=False)
    variation = np.abs(first - first.mean(axis=0)).mean(axis=0)
    allowed = cycles[:, None] * (MISMATCH * variation + 1e-12 * np.abs(first).mean(axis=0))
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
    while len(starts) and len(edges) < MOST_STEPS // 4:
        rates = _rates_at(system, values, starts[:, None] + length * shares, with_seasons=True)
        sizes = np.abs(rates).mean(axis=(0, 1)) if sizes is None else sizes
        misfit = np.abs(residual @ rates).max(axis=1) * length * cycles / period
        rough = starts[(misfit > MESH_TOLERANCE * sizes).any(axis=1) & (length > 1e-12 * period)]
        length /= 2
        edges, starts = np.union1d(edges, rough + length), np.append(rough, rough + length)
    return edges


def halved(edges: np.ndarray) -> np.ndarray:
    return np.union1d(edges, (edges[:-1] + edges[1:]) / 2)


def gauss_times(edges: np.ndarray) -> np.ndarray:
    """[step, 2]: the Gauss–Legendre nodes of each step."""
    return np.asarray(edges[:-1, None] + np.diff(edges)[:, None] * GAUSS_NODES)
