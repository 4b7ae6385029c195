"""What a reader must know beside R0 and the equilibria: notes on how they were taken, and warnings."""

import numpy as np

from jaxpolio.analysis.equilibria import MOST_EQUILIBRIA, Equilibrium
from jaxpolio.analysis.field import Field
from jaxpolio.analysis.invasion import seeding_flows
from jaxpolio.analysis.totals import conserved, population_sizes, sample_fluxes
from jaxpolio.core.model import Model, definition_of
from jaxpolio.core.structure import downstream
from jaxpolio.support.errors import listing

RULE = "the spectral radius of the next-generation matrix at the disease-free state"


def _named(field: Field, places: tuple[int, ...] | list[int]) -> str:
    return listing(field.system.network.compartments[index] for index in places)


def rule_of(field: Field, state: np.ndarray) -> str:
    network, rule = field.system.network, RULE
    if network.residents:
        rule += (
            f", for the infection in {_named(field, network.invaders)} to invade the population that "
            f"{_named(field, network.residents)} immunise"
        )
    if seeding := seeding_flows(field, state):
        rule += f", with the seeding flows switched off ({listing(seeding)})"
    return rule


def timing_notes(model: Model, subject: str) -> list[str]:
    timed = [name for name, value in model.parameters.items() if not isinstance(value, float)]
    notes = (
        [f"For {subject}, each schedule ({listing(timed)}) is taken at time 0, or at a season's mean."] if timed else []
    )
    return notes + ([f"For {subject}, the campaigns are left out."] if definition_of(model).campaigns else [])


def _has_died_out(field: Field, state: np.ndarray) -> bool:
    return not np.isfinite(state).all() or state.sum() < 1e-9 * field.initial.sum()


def r0_warnings(field: Field, found: dict[str, np.ndarray]) -> list[str]:
    if not np.isfinite(found["r0"]) and _has_died_out(field, found["state"]):
        return [
            "R0 is undefined: without infection the population never settles, or dies out. Check births and deaths."
        ]
    if not np.isfinite(found["r0"]):
        return ["R0 is undefined: some infections never end. Give each infected compartment a way out."]
    if found["r0"] > 0 and np.isclose(np.linalg.eigvals(found["matrix"]), found["r0"], rtol=1e-7, atol=0).sum() > 1:
        return [
            "R0 is a repeated eigenvalue, so it has a kink here. Each derivative is the mean of the slopes that meet."
        ]
    return []


def seeding_warnings(field: Field, state: np.ndarray) -> list[str]:
    """Switching off a few importations changes nothing. Switching off the doses of a live vaccine does."""
    network = field.system.network
    if _has_died_out(field, state):
        state = np.where(np.isin(np.arange(len(state)), network.invaders), 0, field.initial)
    seeding = seeding_flows(field, state)
    fluxes = dict(zip(network.links, field(state[None])["fluxes"][0], strict=True))
    seeds = [link for link in network.links if link.name in seeding and not link.infection]
    entries = {link.target for link in network.links if link.infection} & set(network.invaders)
    infection_reaches = downstream([link for link in network.links if link.target in network.invaders], entries)
    if len(entries) < 2 and all(link.target in infection_reaches for link in seeds):
        return []  # there is only one virus
    dropped = sum(fluxes[link] for link in seeds)
    arrivals = sum(flux for link, flux in fluxes.items() if link.source is None)
    if not dropped > 0.01 * (arrivals or 0.01 * state.sum()):
        return []
    amount = f"{dropped / arrivals:.0%} of all arrivals" if dropped <= arrivals else "many people"
    return [
        f"R0 leaves out the flows that seed infection ({listing(link.name for link in seeds)}), although they move "
        f"{amount}. If they give a live vaccine, list the wild virus's compartments in the model's `eliminate`: R0 "
        "and the equilibria then say whether it can invade the vaccinated population, and persist there."
    ]


def resident_can_invade(field: Field, state: np.ndarray) -> bool:
    """Whether a live vaccine's virus is absent from the disease-free state, but would spread by itself."""
    absent = [index for index in field.system.network.residents if state[index] == 0]
    growth = np.nan_to_num(field(state[None])["jacobian"][0][np.ix_(absent, absent)])
    return bool(absent) and bool(np.linalg.eigvals(growth).real.max() > 0)


def state_notes(field: Field, state: np.ndarray) -> list[str]:
    network, notes = field.system.network, []
    if len(conserved(field, ~np.isin(np.arange(len(state)), network.invaders), population_sizes(field, state))):
        notes.append(
            "Some totals are conserved without infection. The disease-free state keeps their initial values, with the "
            "infected counted as susceptible. Stability and derivatives hold them fixed."
        )
    if resident_can_invade(field, state):
        notes.append(
            f"The virus in {_named(field, network.residents)} is absent, but would spread by itself. R0 is for a "
            "population without it, and has no derivative by a value that would bring it in."
        )
    return notes


def _exhaustible(field: Field, state: np.ndarray) -> list[int]:
    """The compartments that infection draws on, and that neither arrivals nor recovery fill again."""
    network = field.system.network
    fluxes = sample_fluxes(field, np.ones(len(state), bool), population_sizes(field, state))
    flowing = [link for link, column in zip(network.links, fluxes.T, strict=True) if column.any()]
    infections = [link for link in flowing if link.infection and link.target in network.invaders]
    sources = {link.source for link in infections if link.source not in downstream(flowing, [None, link.target])}
    return sorted(source for source in sources if source is not None)


def equilibrium_caveats(
    field: Field, r0: float, state: np.ndarray, equilibria: list[Equilibrium]
) -> tuple[list[str], list[str]]:
    """Notes and warnings for where the equilibria do not say what R0 leads one to expect."""
    endemic = [each for each in equilibria if each.kind == "endemic"]
    if len(equilibria) >= MOST_EQUILIBRIA:
        return [], ["There are too many equilibria to list, so they probably form a continuum."]
    if r0 < 1 and endemic:
        return [persistence_text(seeding_flows(field, state))], []
    if not r0 > 1 + 1e-9 or endemic:
        return [], []
    if exhaustible := _exhaustible(field, state):
        return [f"R0 is above 1, but nothing refills {_named(field, exhaustible)}, so an outbreak can burn out."], []
    return [], [
        "R0 is above 1, but no endemic equilibrium was found. Either the population grows or dies out once it is "
        "infected, or the search missed one. Simulate over a long span to see which."
    ]


def persistence_text(seeding: list[str]) -> str:
    if seeding:
        return f"R0 is below 1, and some infection remains because it keeps being seeded ({listing(seeding)})."
    return "R0 is below 1, so a few cases die out, but an infection that is already established can persist."
