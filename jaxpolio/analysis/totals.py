"""The size of each population of a model, and the totals that its flows conserve."""

import numpy as np

from jaxpolio.analysis.field import Field
from jaxpolio.core.flows import Link, Network
from jaxpolio.core.structure import incidence, populations

ROUNDING = 1e-13  # of a sum of flows, relative to their size


def populations_without_hosts(network: Network) -> list[list[int]]:
    """The groups of compartments in which nobody can be infected, such as a reservoir or a tally."""
    hosts = {link.source for link in network.links if link.infection}
    groups = populations(network.links, range(len(network.compartments)))
    return [group for group in groups if hosts.isdisjoint(group)]


def population_sizes(field: Field, disease_free: np.ndarray) -> np.ndarray:
    """For each compartment, the size of its own population: 100 hosts are not measured against 1e12 vectors."""
    network = field.network
    amounts = np.fmax(field.initial, disease_free)
    sizes = np.empty(len(amounts))
    for group in populations(network.links, range(len(network.compartments))):
        sizes[group] = amounts[group].sum() or amounts.sum() or 1.0
    # What others fill, such as a reservoir, is as large as would balance its flows. One may fill the next.
    filled = populations_without_hosts(network)
    changes = incidence(network)
    for _ in range(min(len(filled), 4)):
        fluxes = field(sizes[None] / 2)["fluxes"][0]
        for group in filled:
            crossing = np.nan_to_num(fluxes) * changes[:, group].sum(axis=1)
            gain = crossing[crossing > 0].sum()
            loss = -crossing[crossing < 0].sum()
            if gain and loss:
                sizes[group] *= gain / loss
    return sizes


def sample_fluxes(field: Field, free: np.ndarray, sizes: np.ndarray) -> np.ndarray:
    """Fluxes [state, link] in random states, in which the compartments that are not `free` are empty."""
    states = sizes * np.random.default_rng(0).uniform(0.1, 1, (2 * len(free) + 8, len(free))) * free
    return np.nan_to_num(field(states)["fluxes"], posinf=0, neginf=0)


def flowing_links(network: Network, fluxes: np.ndarray) -> list[Link]:
    """The links that carry anything in these fluxes [state, link]."""
    return [link for link, column in zip(network.links, fluxes.T, strict=True) if column.any()]


def conserved(field: Field, free: np.ndarray, sizes: np.ndarray) -> np.ndarray:
    """Weights [total, free compartment] of the sums that stay constant while the other compartments are empty.

    A population is conserved if what enters it equals what leaves. Its inner flows cancel by their ends, not by
    arithmetic, and its weights are exactly 1 and 0. Only totals of another kind are left to numerical algebra.
    """
    network = field.network
    fluxes = sample_fluxes(field, free, sizes)
    basis = np.eye(len(free))
    for group in populations(flowing_links(network, fluxes), np.flatnonzero(free).tolist()):
        basis[group[0], group] = 1
    basis = basis[free]
    crossings = incidence(network) @ basis.T
    turnover = (np.abs(fluxes) @ np.abs(crossings)).max(axis=0, initial=np.finfo(float).tiny)
    slopes = fluxes @ crossings / turnover
    constant = np.abs(slopes).max(axis=0) < ROUNDING
    others = _dependencies(slopes[:, ~constant]) / turnover[~constant] @ basis[~constant]
    return np.vstack([basis[constant], others / np.abs(others).max(axis=1, keepdims=True)])[:, free]


def _dependencies(columns: np.ndarray) -> np.ndarray:
    """Rows of weights under which the columns sum to 0, each with as few columns as elimination leaves."""
    if not columns.size:
        return np.zeros((0, 0))
    _, singular, rows = np.linalg.svd(columns)
    rows = rows[singular < ROUNDING]
    for index, row in enumerate(rows):
        pivot = np.abs(row).argmax()
        row /= row[pivot]
        rest = np.arange(len(rows)) != index
        rows[rest] -= rows[rest, pivot, None] * row
    return np.where(np.abs(rows) < 1e-9, 0, rows)
