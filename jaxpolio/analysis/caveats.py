"""What a reader must know beside R0 and the equilibria: notes on how they were taken, and warnings.

The findings come first, and then their words.
"""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from jaxpolio.analysis.causes import has_died_out
from jaxpolio.analysis.equilibria import MOST_EQUILIBRIA, Equilibrium, resident_can_invade
from jaxpolio.analysis.field import Field
from jaxpolio.analysis.invasion import seeding_flows
from jaxpolio.analysis.timing import has_seasons, held_time, is_forced
from jaxpolio.analysis.totals import conserved, flowing_links, population_sizes, sample_fluxes
from jaxpolio.core.flows import Link, Network
from jaxpolio.core.model import Model, definition_of
from jaxpolio.core.structure import downstream
from jaxpolio.core.values import network_of
from jaxpolio.engine.sizing import FEW_CELLS
from jaxpolio.support.errors import listing


class _Seeding(NamedTuple):
    """The flows that R0 leaves out, and how much they move beside all that arrives from outside."""

    flows: list[str]
    dropped: float
    arrivals: float


def _is_repeated(found: dict[str, np.ndarray]) -> bool:
    if "repeated" in found:
        return bool(found["repeated"])
    r0, matrix = found["r0"], found["matrix"]
    return bool(r0 > 0 and np.isclose(np.linalg.eigvals(matrix), r0, rtol=1e-7, atol=0).sum() > 1)


def _has_one_virus(network: Network, seeds: list[Link]) -> bool:
    """Whether infection begins in one compartment, and leads from there to all that are seeded."""
    entries = {link.target for link in network.links if link.infection} & set(network.invaders)
    reached = downstream([link for link in network.links if link.target in network.invaders], entries)
    return len(entries) < 2 and all(link.target in reached for link in seeds)


def _heavy_seeding(field: Field, state: np.ndarray) -> _Seeding | None:
    """Switching off a few importations changes nothing. Switching off the doses of a live vaccine does."""
    network = field.network
    if has_died_out(field, state):
        state = np.where(field.invaders, 0, field.initial)
    seeding = seeding_flows(field, state)
    seeds = [link for link in network.links if link.name in seeding and not link.infection]
    if _has_one_virus(network, seeds):
        return None
    fluxes = dict(zip(network.links, field(state[None])["fluxes"][0], strict=True))
    dropped = sum(fluxes[link] for link in seeds)
    arrivals = sum(flux for link, flux in fluxes.items() if link.source is None)
    if dropped > 0.01 * (arrivals or 0.01 * state.sum()):
        return _Seeding(list(dict.fromkeys(link.name for link in seeds)), dropped, arrivals)
    return None


def _conserves_totals(field: Field, state: np.ndarray) -> bool:
    return len(conserved(field, ~field.invaders, population_sizes(field, state))) > 0


def _exhaustible(field: Field, state: np.ndarray) -> list[int]:
    """The compartments that infection draws on, and that neither arrivals nor recovery fill again."""
    network = field.network
    fluxes = sample_fluxes(field, np.ones(len(state), bool), population_sizes(field, state))
    flowing = flowing_links(network, fluxes)
    infections = [link for link in flowing if link.infection and link.target in network.invaders]
    sources = {link.source for link in infections if link.source not in downstream(flowing, [None, link.target])}
    return sorted(source for source in sources if source is not None)


RULE = "the spectral radius of the next-generation matrix at the disease-free state"
KINK = "R0 is a repeated eigenvalue, so it has a kink here. Each derivative is a mean of the slopes that meet."
HELD = (
    "Without infection some groups would empty in the long run, as with ageing and no births. So R0 is that of the "
    "initial population, with its infected counted as susceptible."
)
SEARCH_IN_CELLS = (
    "The search for equilibria starts with every group infected, so it may miss one in which some are not."
)
CONSERVED = (
    "Some totals are conserved without infection. The disease-free state keeps their initial values, with the "
    "infected counted as susceptible. Stability and derivatives hold them fixed."
)
NO_THRESHOLD = (
    "R0 at the seasons' mean does not say whether the infection can invade. The periodic R0 does, and `analyze` "
    "gives it."
)
MISLEADS = "so equilibria with the rates held still say nothing of the long run. Simulate many periods to see it."
NO_PERSISTENCE_SEARCH = (
    "A model whose rates keep changing has no endemic equilibrium, so `persists` and `folds` were not sought. An "
    "established infection may outlast the threshold: simulate one to see."
)
CONTINUUM = "There are too many equilibria to list, so they probably form a continuum."
NONE_ENDEMIC = (
    "R0 is above 1, but no endemic equilibrium was found. Either the population grows or dies out once it is "
    "infected, or the search missed one. Simulate over a long span to see which."
)


def _named(network: Network, places: Iterable[int]) -> str:
    """Cells go by their compartment."""
    return listing(dict.fromkeys(network.compartments[index].partition("@")[0] for index in places))


def search_limit(model: Model) -> str:
    """Why no equilibria are sought, if none are."""
    cells = network_of(model).cells
    return (
        f"The search for equilibria has a limit of {FEW_CELLS} cells, and {model.name} has {cells:,}. So only the "
        "disease-free state is given, with its stability from R0."
    ) * (cells > FEW_CELLS)


def _rule_text(network: Network, seeding: list[str]) -> str:
    rule = RULE
    if network.residents:
        rule += (
            f", for the infection in {_named(network, network.invaders)} to invade the population that "
            f"{_named(network, network.residents)} immunise"
        )
    if seeding:
        rule += f", with the seeding flows switched off ({listing(seeding)})"
    return rule


def _seeding_text(seeding: _Seeding) -> str:
    flows, dropped, arrivals = seeding
    amount = f"{dropped / arrivals:.0%} of all arrivals" if dropped <= arrivals else "many people"
    return (
        f"R0 leaves out the flows that seed infection ({listing(flows)}), although they move "
        f"{amount}. If they give a live vaccine, list the wild virus's compartments in the model's `eliminate`: R0 "
        "and the equilibria then say whether it can invade the vaccinated population, and persist there."
    )


def _absent_resident_text(network: Network) -> str:
    return (
        f"The virus in {_named(network, network.residents)} is absent, but would spread by itself. R0 is for a "
        "population without it, and has no derivative by a value that would bring it in."
    )


def _burn_out_text(network: Network, exhaustible: list[int]) -> str:
    return f"R0 is above 1, but nothing refills {_named(network, exhaustible)}, so an outbreak can burn out."


def persistence_text(model: Model, seeding: list[str], is_stable: bool) -> str:
    """For endemic equilibria where R0 is below 1. `is_stable` says whether one of them is."""
    if seeding:
        return f"R0 is below 1, and some infection remains because it keeps being seeded ({listing(seeding)})."
    if not is_stable:
        return (
            "R0 is below 1, so a few cases die out, and no endemic equilibrium is stable. No cycle was sought: "
            "simulate an established infection to see where it goes."
        )
    if is_forced(model):
        return (
            f"With the rates held {held_time(model)}, an endemic equilibrium is stable although R0 is below 1. "
            "Simulate an established infection to see whether it outlasts their changes."
        )
    return "R0 is below 1, so a few cases die out, but an infection that is already established can persist."


def timing_notes(model: Model, subject: str = "R0", names_periodic_r0: bool = True) -> list[str]:
    """What R0 leaves out of a model that changes in time. With seasons, it can point to the periodic R0."""
    notes = []
    if timed := dict(definition_of(model).timed):
        notes.append(f"For {subject}, each schedule ({listing(timed)}) is taken at time 0, or at a season's mean.")
    if has_seasons(model) and names_periodic_r0:
        notes.append(NO_THRESHOLD)
    if definition_of(model).campaign_times:
        notes.append(f"For {subject}, the campaigns are left out.")
    return notes + ([HELD] if _ages_without_births(network_of(model)) else [])


def _ages_without_births(network: Network) -> bool:
    return any(each.ageing for each in network.transports) and all(link.source is not None for link in network.links)


def rule_of(field: Field, state: np.ndarray) -> str:
    return _rule_text(field.network, seeding_flows(field, state))


def kink_warnings(found: dict[str, np.ndarray]) -> list[str]:
    return [KINK] if np.isfinite(found["r0"]) and _is_repeated(found) else []


def seeding_warnings(field: Field, state: np.ndarray) -> list[str]:
    seeding = _heavy_seeding(field, state)
    return [] if seeding is None else [_seeding_text(seeding)]


def state_notes(field: Field, state: np.ndarray) -> list[str]:
    notes = []
    if not has_died_out(field, state) and _conserves_totals(field, state):
        notes.append(CONSERVED)
    if resident_can_invade(field, state):
        notes.append(_absent_resident_text(field.network))
    return notes


def equilibrium_caveats(
    model: Model, field: Field, r0: float, periodic_r0: float, state: np.ndarray, equilibria: list[Equilibrium]
) -> tuple[list[str], list[str]]:
    """Notes and warnings for where the equilibria do not say what R0 leads one to expect.

    `periodic_r0` is NaN if there is none.
    """
    endemic = [each for each in equilibria if each.kind == "endemic"]
    if len(equilibria) >= MOST_EQUILIBRIA:
        return [], [CONTINUUM]
    if not np.isfinite(r0):
        return [], []
    if (r0 - 1) * (periodic_r0 - 1) < 0:
        return [f"R0 {held_time(model)} is on the other side of 1 from the periodic R0, {MISLEADS}"], []
    if r0 < 1 and endemic:
        return [persistence_text(model, seeding_flows(field, state), any(each.stable for each in endemic))], []
    if r0 > 1 + 1e-9 and not endemic:
        if exhaustible := _exhaustible(field, state):
            return [_burn_out_text(field.network, exhaustible)], []
        return [], [NONE_ENDEMIC]
    return [], []
