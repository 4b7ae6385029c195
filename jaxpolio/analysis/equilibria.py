"""Equilibria and their stability."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jaxpolio.analysis.field import Field
from jaxpolio.analysis.roots import Region, at_rest, find_roots
from jaxpolio.analysis.totals import conserved, population_sizes
from jaxpolio.core.flows import Network

VERDICTS = {True: "stable", False: "unstable", None: "marginal"}
MOST_EQUILIBRIA, FEWEST_STARTS = 16, 64
PERIODIC_TOLERANCE = 1e-6  # of the periodic R0: its relative change on halving the steps
SMALL = 24  # compartments. Beyond, a start costs so much that there are fewer.


class Equilibrium(NamedTuple):
    kind: str
    state: np.ndarray
    eigenvalues: np.ndarray  # without the zeros of conserved totals, the largest real part first
    stable: bool | None
    is_periodic: bool = False  # whether `stable` is by the periodic R0, and not by the eigenvalues


def _starts(
    field: Field, healthy: np.ndarray, sizes: np.ndarray, count: int, guesses: Sequence[np.ndarray]
) -> np.ndarray:
    """Half lie near the disease-free state, and half anywhere over eight orders of magnitude."""
    random, whole = np.random.default_rng(0), field.system.network

    def factors(low: float, high: float) -> np.ndarray:
        """The cells of a compartment share theirs, since cells at random would be far from any equilibrium."""
        return 10 ** random.uniform(low, high, (count, len(whole.compartments))).repeat(whole.strata.size, axis=1)

    people = np.tile(healthy.reshape(len(whole.compartments), -1).sum(axis=0), len(whole.compartments))
    anywhere = (np.where(people > 0, people, sizes) if whole.strata else sizes) * factors(-7, 1)
    nearby = np.where(healthy > 0, healthy * factors(-2, 0.3), anywhere / 10)
    guessed = [guess + 1e-9 * sizes for guess in guesses]
    points = np.vstack([anywhere[: count // 2], nearby[count // 2 :], *guessed])
    strains = _strains(whole)
    each = count // 8 if len(whole.compartments) <= SMALL else max(count // max(len(strains), 8), 2)
    on_boundaries = [points[:each] * present.repeat(whole.strata.size) for present in strains]
    return np.vstack([points, *on_boundaries])


def _regions(field: Field, disease_free: np.ndarray) -> tuple[Region, Region]:
    """Where the disease-free equilibria lie, and where the endemic ones do."""
    everything = np.ones(len(disease_free), bool)
    uninfected = ~field.invaders
    healthy = disease_free if np.isfinite(disease_free).all() else field.initial * uninfected
    sizes = population_sizes(field, healthy)
    return (
        Region(uninfected, conserved(field, uninfected, sizes), healthy, sizes),
        Region(everything, conserved(field, everything, sizes), field.initial, sizes),
    )


def _endemic(field: Field, region: Region, points: np.ndarray) -> list[np.ndarray]:
    infected = list(field.network.invaders)
    # At R0 = 1 the endemic root is the disease-free one, with rounding errors for its infected.
    states = [state for state in find_roots(field, region, points) if (state > 1e-13 * region.sizes)[infected].any()]
    return sorted(states, key=lambda state: state[infected].sum())


def _disease_free(field: Field, region: Region, points: np.ndarray, known: np.ndarray) -> list[np.ndarray]:
    """The distinct roots without infection. The `known` state comes first, if it is one."""
    is_root = np.isfinite(known).all() and at_rest(field, known[None])[0]
    states = [known] if is_root else []
    for state in find_roots(field, region, points):
        if not any(np.allclose(state, other, rtol=1e-5, atol=1e-11 * region.sizes) for other in states):
            states.append(state)
    return states


def endemic_equilibria(
    field: Field, disease_free: np.ndarray, starts: int, guesses: Sequence[np.ndarray]
) -> list[Equilibrium]:
    without, anywhere = _regions(field, disease_free)
    states = _endemic(field, anywhere, _starts(field, without.anchor, without.sizes, starts, guesses))
    found = (_judged(field, "endemic", state, len(anywhere.totals)) for state in states[:MOST_EQUILIBRIA])
    return [each for each in found if each is not None]


def find_equilibria(
    field: Field, disease_free: np.ndarray, starts: int = 384, guesses: Sequence[np.ndarray] = ()
) -> list[Equilibrium]:
    """The equilibria with the initial state's conserved totals. `disease_free` is the state behind R0."""
    without, anywhere = _regions(field, disease_free)
    affordable = 0 if field.system.network.strata else starts * SMALL**2 // len(disease_free) ** 2
    starts = min(starts, max(affordable, FEWEST_STARTS))
    points = _starts(field, without.anchor, without.sizes, starts, guesses)
    fewer_points = np.vstack([points[:starts:4], points[starts + len(guesses) :: 4]])  # and none of the guesses
    free_states = _disease_free(field, without, fewer_points, disease_free)
    endemic = _endemic(field, anywhere, points)
    found = [_judged(field, "disease-free", state, len(without.totals)) for state in free_states[:MOST_EQUILIBRIA]]
    found += [_judged(field, "endemic", state, len(anywhere.totals)) for state in endemic[:MOST_EQUILIBRIA]]
    return [each for each in found if each is not None]


def _strains(network: Network) -> list[np.ndarray]:
    """Masks that keep one route of infection alone, or leave just that one out: starts for roots on a boundary."""
    size = len(network.compartments)
    routes = []
    for entry in sorted({link.target for link in network.links if link.infection and link.target is not None}):
        route = {entry}
        for _ in network.infected:
            route |= {link.target for link in network.links if link.source in route and link.target in network.infected}
        routes.append(np.isin(np.arange(size), list(route)))
    if len(routes) < 2:
        return []
    healthy = ~np.isin(np.arange(size), network.infected)
    return [mask for route in routes for mask in (healthy | route, ~route)]


def is_below_1(r0: float, tolerance: float) -> bool | None:
    """None within the tolerance of 1."""
    return None if abs(r0 - 1) < tolerance else bool(r0 < 1)


def by_threshold(r0: float, disease_free: np.ndarray) -> list[Equilibrium]:
    """Where there is no search: the disease-free state, which is stable if R0 is below 1."""
    stable = is_below_1(r0, 1e-9)
    return [Equilibrium("disease-free", disease_free, np.zeros(0, complex), stable)] if np.isfinite(r0) else []


def resident_can_invade(field: Field, state: np.ndarray) -> bool:
    """Whether a live vaccine's virus is absent from the disease-free state, but would spread by itself."""
    absent = [index for index in field.network.residents if state[index] == 0]
    if not absent:
        return False
    growth = np.nan_to_num(field(state[None])["jacobian"][0][np.ix_(absent, absent)])
    return bool(np.linalg.eigvals(growth).real.max() > 0)


def by_periodic_r0(
    field: Field, equilibria: list[Equilibrium], disease_free: np.ndarray, r0: float, periodic_r0: float
) -> list[Equilibrium]:
    """The `equilibria` of a periodic model with time held still, with the periodic R0's verdict on `disease_free`.

    Where only the holding of time lets the infection invade, the endemic equilibria are left out.
    """
    if not (equilibria and np.isfinite(periodic_r0) and np.array_equal(equilibria[0].state, disease_free)):
        return equilibria
    first, *others = equilibria
    is_searched = first.eigenvalues.size > 0
    if not (is_searched and resident_can_invade(field, disease_free)):
        first = first._replace(stable=is_below_1(periodic_r0, PERIODIC_TOLERANCE), is_periodic=True)
    return [first, *(each for each in others if not (each.kind == "endemic" and periodic_r0 < 1 < r0))]


def without_nearest(eigenvalues: np.ndarray, value: float, count: int) -> np.ndarray:
    return eigenvalues[np.argsort(np.abs(eigenvalues - value))[count:]]


def _judged(field: Field, kind: str, state: np.ndarray, neutral: int) -> Equilibrium | None:
    now = field(state[None])
    if not np.isfinite(now["jacobian"]).all():
        return None
    eigenvalues = without_nearest(np.linalg.eigvals(now["jacobian"][0]).astype(complex), 0, neutral)
    eigenvalues = eigenvalues[np.lexsort((-eigenvalues.imag, -eigenvalues.real))]
    rounding = 1e-11 * max(np.abs(eigenvalues).max(initial=0), np.abs(now["losses"]).max())
    growth = eigenvalues.real.max(initial=-np.inf)
    stable = None if abs(growth) <= rounding else bool(growth < 0)
    return Equilibrium(kind, state, eigenvalues, stable)


def routh_hurwitz(eigenvalues: np.ndarray) -> dict[str, float]:
    """For λⁿ + a1·λⁿ⁻¹ + ... + an with n up to 4: the terms that are all above 0 exactly when it is stable."""
    if not 0 < len(eigenvalues) <= 4:
        return {}
    a = np.poly(eigenvalues).real
    terms = {f"a{index}": a[index] for index in range(1, len(a))}
    if len(eigenvalues) == 3:
        terms["a1·a2 − a3"] = a[1] * a[2] - a[3]
    if len(eigenvalues) == 4:
        terms["a1·a2·a3 − a3² − a1²·a4"] = a[1] * a[2] * a[3] - a[3] ** 2 - a[1] ** 2 * a[4]
    return terms
