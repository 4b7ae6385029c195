"""The invariant region of a model: the totals that no solution passes, once it is below them.

For a population with N′ = A − μN − αI, that is N ≤ max(N(0), A / μ), as a paper derives it. Here it is the least total,
from the initial one up, at which no division of the people among the compartments makes the total rise.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxpolio.analysis.vector_field import state_values
from jaxpolio.core.flows import Link, Values
from jaxpolio.core.model import Model, definition_of
from jaxpolio.core.structure import populations
from jaxpolio.core.system import System
from jaxpolio.core.values import network_of, system_of, values_of
from jaxpolio.engine.elementwise import elementwise
from jaxpolio.engine.model_traits import uses_time

MAX_BOUND_FACTOR = 1e9  # the largest bound that is sought, as a multiple of the largest total that is reached
BISECTIONS = 32
SAMPLES, REFINEMENTS, TIMES = 128, 8, 512


class PopulationBound(NamedTuple):
    """An upper bound on the total of one population, which is a set of compartments between which people move."""

    compartments: list[int]
    total: float  # infinite if there is no invariant region


def _boundary_fluxes(system: System, values: Values) -> dict[str, jax.Array]:
    """For each compartment: what arrives from outside its population, and what leaves that, in a unit of time."""
    network, state, time = system.network, system.state(values), values["time"]
    rates = system.rates(values, time)(time, state)
    gains, losses = ([jnp.zeros(()) for _ in state] for _ in range(2))
    for link, flux in zip(network.links, network.fluxes(state, rates), strict=False):
        if link.source is None and link.target is not None:
            gains[link.target] += jnp.sum(flux)
        elif link.target is None and link.source is not None:
            losses[link.source] += jnp.sum(flux)
    for index, arriving in network.arrivals(state, rates):
        gains[index] += jnp.sum(arriving)
    for transport, rate in zip(network.transports, network.departures(rates), strict=True):
        for index in transport.compartments:
            losses[index] += jnp.sum(rate * state[index])
    return {"gains": jnp.stack(gains), "losses": jnp.stack(losses)}


def _sample_shares(size: int, random: np.random.Generator) -> np.ndarray:
    """Shares [sample, cell]: everyone in one cell, for each in turn, and then at random. No cell is quite empty."""
    return _normalise(np.vstack([np.eye(size), random.dirichlet(np.full(size, 0.3), SAMPLES)]))


def _normalise(weights: np.ndarray) -> np.ndarray:
    weights = np.maximum(weights, 1e-14)
    return np.asarray(weights / weights.sum(axis=1, keepdims=True))


def _least_bound(model: Model, group: list[int], others: np.ndarray, least: float, times: np.ndarray) -> float:
    """The bound on the compartments in `group`, from `least` up. The other populations' cells are as in `others`."""
    network, random, values = network_of(model), np.random.default_rng(0), values_of(model)
    cells = np.arange(network.cells).reshape(len(model.compartments), -1)[group].ravel()

    def growth(total: float, shares: np.ndarray, rest: np.ndarray, when: np.ndarray) -> np.ndarray:
        states = rest.copy()
        states[:, cells] = total * shares
        now = elementwise(_boundary_fluxes, system_of(model), values | state_values(network, states) | {"time": when})
        gains, losses = (now[key][:, group].sum(axis=1) for key in ("gains", "losses"))
        return np.nan_to_num(gains - losses - 1e-13 * np.abs(losses), nan=-np.inf)

    def search(low: float, *samples: np.ndarray) -> float:
        high = low
        while growth(high, *samples).max() > 0:
            if high > MAX_BOUND_FACTOR * least:
                return np.inf
            low, high = high, 2 * high
        for _ in range(BISECTIONS if low < high else 0):
            middle = (low + high) / 2
            low, high = (middle, high) if growth(middle, *samples).max() > 0 else (low, middle)
        return high

    shares = _sample_shares(len(cells), random)
    rest, when = others[np.arange(len(shares)) % len(others)], random.choice(times, len(shares))
    total = search(least, shares, rest, when)
    # The total may rise fastest between the samples. So vary the worst one's time, other populations and shares.
    for reach in 0.5 ** np.arange(REFINEMENTS):
        if total == np.inf:
            break
        worst = growth(total, shares, rest, when).argmax()
        first, second, third = len(times), len(others), SAMPLES
        shares, rest, when = (np.repeat(each[[worst]], first + second + third, 0) for each in (shares, rest, when))
        when[:first], rest[first:][:second] = times, others
        shares[-third:] = _normalise(shares[-third:] + reach * random.normal(0, 0.3, (third, len(cells))))
        total = search(total, shares, rest, when)
    return total


def invariant_region(model: Model, path: np.ndarray, end: float) -> list[PopulationBound]:
    """A bound for each population, such as hosts and a reservoir, over the times up to `end`.

    `path` is an accurate solution [time, cell]. No bound is below its largest total, which includes the initial one.
    """
    network, definition, random = network_of(model), definition_of(model), np.random.default_rng(0)
    campaigns = [Link("campaign", move.source, move.target, False) for move in definition.moves]
    groups = populations([*network.links, *campaigns], range(len(model.compartments)))
    # Hosts come first, since what they shed is bounded by their own bound.
    hosts = {link.source for link in network.links if link.infection}
    groups.sort(key=hosts.isdisjoint)
    changes = definition.timed or uses_time(system_of(model))
    knots = [time for _, schedule in definition.timed for time in schedule.times if 0 < time < end]
    times = np.concatenate([[0], random.uniform(0, end, TIMES), knots]) if changes else np.zeros(1)
    path = path[np.isfinite(path).all(axis=1)]
    others = path[np.linspace(0, len(path) - 1, network.cells + SAMPLES if len(groups) > 1 else 1).astype(int)]
    bounds = []
    for group in groups:
        cells = np.arange(network.cells).reshape(len(model.compartments), -1)[group].ravel()
        least = max(path[:, cells].sum(axis=1).max(), np.finfo(float).tiny)
        bounds.append(PopulationBound(group, float(_least_bound(model, group, others, least, times))))
        if np.isfinite(bounds[-1].total):
            others[:, cells] = bounds[-1].total * np.resize(
                _sample_shares(len(cells), random), (len(others), len(cells))
            )
    return bounds
