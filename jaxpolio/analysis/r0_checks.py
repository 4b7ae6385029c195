"""Checks of what R0 leaves out, and of whether the equilibria agree with it. diagnostics.py words the findings."""

import numpy as np

from jaxpolio.analysis import diagnostics
from jaxpolio.analysis.equilibria import MAX_EQUILIBRIA, Equilibrium, resident_can_invade
from jaxpolio.analysis.invasion import seeding_flows
from jaxpolio.analysis.model_checks import has_died_out
from jaxpolio.analysis.vector_field import (
    VectorField,
    compartment_names,
    conserved_totals,
    flowing_links,
    population_sizes,
    sample_fluxes,
)
from jaxpolio.core.flows import Link, Network
from jaxpolio.core.model import Model
from jaxpolio.core.structure import downstream
from jaxpolio.support.diagnostics import Diagnostic
from jaxpolio.support.errors import listing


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


def seeding_warnings(field: VectorField, state: np.ndarray) -> list[Diagnostic]:
    """A warning if the seeding flows that R0 leaves out are large.

    Switching off a few importations changes nothing. Switching off the doses of a live vaccine does.
    """
    network = field.network
    if has_died_out(field, state):
        state = np.where(field.invaders, 0, field.initial)
    seeding = seeding_flows(field, state)
    seeds = [link for link in network.links if link.name in seeding and not link.infection]
    if _has_one_virus(network, seeds):
        return []
    fluxes = dict(zip(network.links, field(state[None])["fluxes"][0], strict=True))
    dropped = sum(fluxes[link] for link in seeds)
    arrivals = sum(flux for link, flux in fluxes.items() if link.source is None)
    if dropped > 0.01 * (arrivals or 0.01 * state.sum()):
        return [diagnostics.seeding_left_out(list(dict.fromkeys(link.name for link in seeds)), dropped, arrivals)]
    return []


def _exhaustible_compartments(field: VectorField, state: np.ndarray) -> list[int]:
    """The compartments that infection draws on, and that neither arrivals nor recovery fill again."""
    network = field.network
    fluxes = sample_fluxes(field, np.ones(len(state), bool), population_sizes(field, state))
    flowing = flowing_links(network, fluxes)
    infections = [link for link in flowing if link.infection and link.target in network.invaders]
    sources = {link.source for link in infections if link.source not in downstream(flowing, [None, link.target])}
    return sorted(source for source in sources if source is not None)


def r0_definition_text(field: VectorField, state: np.ndarray) -> str:
    """How R0 is defined for this model, in words."""
    network, rule = field.network, "the spectral radius of the next-generation matrix at the disease-free state"
    if network.residents:
        rule += (
            f", for the infection in {listing(compartment_names(network, network.invaders))} to invade the population "
            f"that {listing(compartment_names(network, network.residents))} immunise"
        )
    if seeding := seeding_flows(field, state):
        rule += f", with the seeding flows switched off ({listing(seeding)})"
    return rule


def kink_warnings(found: dict[str, np.ndarray]) -> list[Diagnostic]:
    """A warning if R0 is a repeated eigenvalue. `found` is one member of `r0_details`."""
    return [diagnostics.REPEATED_EIGENVALUE] if np.isfinite(found["r0"]) and _is_repeated(found) else []


def disease_free_notes(field: VectorField, state: np.ndarray) -> list[Diagnostic]:
    """Notes on conserved totals and on an absent vaccine virus, on which the disease-free `state` depends."""
    notes = []
    if not has_died_out(field, state) and len(conserved_totals(field, ~field.invaders, population_sizes(field, state))):
        notes.append(diagnostics.CONSERVED_TOTALS)
    if resident_can_invade(field, state):
        notes.append(diagnostics.resident_absent(compartment_names(field.network, field.network.residents)))
    return notes


def equilibrium_diagnostics(
    model: Model, field: VectorField, r0: float, periodic_r0: float, state: np.ndarray, equilibria: list[Equilibrium]
) -> list[Diagnostic]:
    """A note or a warning if the equilibria do not say what R0 leads one to expect.

    `periodic_r0` is NaN if there is none.
    """
    endemic = [each for each in equilibria if each.kind == "endemic"]
    if len(equilibria) >= MAX_EQUILIBRIA:
        return [diagnostics.CONTINUUM]
    if not np.isfinite(r0):
        return []
    if (r0 - 1) * (periodic_r0 - 1) < 0:
        return [diagnostics.periodic_r0_disagrees(model, r0, periodic_r0)]
    if r0 < 1 and endemic:
        is_stable = any(each.stable for each in endemic)
        return [diagnostics.endemic_below_threshold(model, seeding_flows(field, state), is_stable)]
    if r0 > 1 + 1e-9 and not endemic:
        if exhaustible := _exhaustible_compartments(field, state):
            return [diagnostics.burns_out(compartment_names(field.network, exhaustible))]
        return [diagnostics.NO_ENDEMIC_EQUILIBRIUM]
    return []
