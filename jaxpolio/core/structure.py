"""The graph of a model's flows: separate populations, what lies downstream, and a live vaccine's compartments."""

import dataclasses
import functools
from collections.abc import Collection, Iterable, Mapping, Sequence

import jax
import numpy as np

from jaxpolio.core.flows import Link, Network

Place = int | None  # a compartment's index, or the world outside


def downstream(links: Sequence[Link], starts: Iterable[Place]) -> set[Place]:
    """These places, and every compartment that the links lead to from them."""
    reached = set(starts)
    while more := {link.target for link in links if link.source in reached and link.target is not None} - reached:
        reached |= more
    return reached


def populations(links: Sequence[Link], among: Iterable[int]) -> list[list[int]]:
    """The compartments in groups between which nobody moves, such as hosts and vectors."""
    groups = {index: [index] for index in among}
    for link in links:
        if link.source in groups and link.target in groups and groups[link.source] is not groups[link.target]:
            merged = sorted(groups[link.source] + groups[link.target])
            groups |= dict.fromkeys(merged, merged)
    return [group for index, group in groups.items() if index == group[0]]


def incidence_matrix(network: Network) -> np.ndarray:
    """The incidence matrix [link, compartment]: 1 where the link arrives, and −1 where it leaves."""
    places = range(len(network.compartments))
    return np.array([[(link.target == i) - (link.source == i) for i in places] for link in network.links], float)


def find_residents(
    network: Network, parameters: Mapping[str, tuple[int, ...]], eliminate: Collection[int], dosed: Collection[int]
) -> tuple[int, ...]:
    """The infected compartments of a live vaccine's virus, which is part of the population that R0 describes.

    They are not to be eliminated, and are given to people by a flow or a campaign (`dosed`). They may revert to the
    virus that is to be eliminated, but it never leads to them.
    """
    inside = [link for link in network.links if link.source in network.infected and link.target in network.infected]
    wild = downstream(inside, eliminate)
    wild = downstream(inside, [*wild, *_reservoirs(network, parameters, wild)])
    others = set(network.infected) - wild
    infections = [link for link in network.links if link.infection]
    outside = [link for link in network.links if not link.infection and link.source not in network.infected]
    doses = [link for link in outside if link.target in others]
    has_wild_infection = any(link.target not in others for link in infections)
    in_campaigns = bool(others & set(dosed))
    if not (has_wild_infection and (doses or in_campaigns)):
        return ()
    alone, with_wild, with_others = (_rates_with(network, parameters, carriers) for carriers in ((), wild, others))
    if spread := [link for link in infections if link.target in others]:
        separate = not any(with_wild[link] > alone[link] for link in spread)
    else:
        # Neither a reservoir, which infects, nor a tally, which only the infection fills.
        given = in_campaigns or any(alone[link] for link in doses)
        separate = given and not any(with_others[link] > alone[link] for link in infections)
    return tuple(sorted(others)) if separate else ()


def _reservoirs(network: Network, parameters: Mapping[str, tuple[int, ...]], wild: Collection[Place]) -> list[Place]:
    """The other infected compartments into which the wild virus's carriers shed."""
    inflows = [
        link for link in network.links if link.source is None and link.target in set(network.infected) - set(wild)
    ]
    alone, with_wild = (_rates_with(network, parameters, carriers) if inflows else {} for carriers in ((), wild))
    return [link.target for link in inflows if with_wild[link] > alone[link] == 0]


def _rates_with(
    network: Network, parameters: Mapping[str, tuple[int, ...]], carriers: Collection[Place]
) -> dict[Link, float]:
    """Each link's rate, with someone in each uninfected compartment and in `carriers`. `parameters` has shapes."""
    filled = [i in carriers or i not in network.infected for i in range(len(network.compartments))]
    state = tuple(np.full(network.strata.shape, float(each))[()] for each in filled)
    values = {name: np.full(shape, 0.5)[()] for name, shape in parameters.items()}
    with jax.ensure_compile_time_eval(), np.errstate(all="ignore"):
        rates = network.rates(np.float64(0), state, values)  # type: ignore[arg-type]
    return {link: float(np.sum(np.asarray(rate))) for link, rate in zip(network.links, rates, strict=False)}


@functools.lru_cache(maxsize=64)
def invasion_network(network: Network) -> Network:
    """The network as R0 sees it, in which the residents count as uninfected.

    A flow from a resident to an invader, such as reversion, seeds the invader. It leads instead to where that
    infection would end, so that nobody vanishes.
    """
    if not network.residents:
        return network

    def seen(link: Link) -> Link:
        if link.source in network.residents and link.target in network.invaders and not link.infection:
            return link._replace(target=_first_uninfected(network, link.target))
        return link._replace(infection=link.infection and link.target in network.invaders)

    return dataclasses.replace(network, links=tuple(map(seen, network.links)), infected=network.invaders)


def _first_uninfected(network: Network, start: Place) -> Place:
    """The first uninfected compartment to which an infection leads, or the world outside."""
    onward = [link for link in network.links if link.source in network.invaders and link.target is not None]
    route = downstream(onward, [start])
    return next((link.target for link in onward if link.source in route and link.target not in network.infected), None)
