"""A model with strata as if it were written out: a compartment for each cell, and a link for each route."""

import functools

import jax
import jax.numpy as jnp
import numpy as np

from jaxpolio.core.flows import Link, Network, State
from jaxpolio.core.transport import Transport


def _routes(network: Network, transport: Transport) -> list[tuple[int, int | None]]:
    """From a cell to a cell or out of the model, in the order of `route_fluxes`."""
    shape, axis = network.strata.shape, transport.axis
    stride = int(np.prod(shape[axis + 1 :]))
    labels = np.indices(shape)[axis].ravel().tolist()
    if transport.ageing:
        return [(cell, cell + stride if label + 1 < shape[axis] else None) for cell, label in enumerate(labels)]
    return [(cell, cell + (to - label) * stride) for cell, label in enumerate(labels) for to in range(shape[axis])]


@functools.lru_cache(maxsize=16)
def unrolled(network: Network) -> Network:
    """For its structure alone: its flows function is still the one on arrays."""
    strata, size = network.strata, network.strata.size

    def at(compartment: int | None, cell: int | None) -> int | None:
        return None if compartment is None or cell is None else compartment * size + cell

    def cells(compartments: tuple[int, ...]) -> tuple[int, ...]:
        return tuple(index * size + cell for index in compartments for cell in range(size))

    local = [
        link._replace(source=at(link.source, cell), target=at(link.target, cell))
        for link in network.links
        for cell in range(size)
    ]
    across = [
        Link(each.name, at(index, source), at(index, target), infection=False)
        for each in network.transports
        for index in each.compartments
        for source, target in _routes(network, each)
    ]
    names = tuple(cell for name in network.compartments for cell in strata.expanded(name + strata.every))
    infected, residents, continuous = map(cells, (network.infected, network.residents, network.continuous))
    return Network(network.flows, names, (*local, *across), infected, residents, continuous)


def route_fluxes(network: Network, state: State, rates: State) -> list[jax.Array]:
    fluxes = []
    for each, rate in network.transported(rates):
        for index in each.compartments:
            if each.ageing:
                fluxes.append(jnp.ravel(rate * state[index]))
            else:
                fluxes.append(jnp.ravel(state[index][..., None] * rate.reshape(*network.strata.lying(each.axis), -1)))
    return fluxes
