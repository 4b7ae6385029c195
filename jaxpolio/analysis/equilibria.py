"""A model's non-negative equilibria, found by Newton's method from many starts, and their linear stability."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jaxpolio.analysis.vector_field import VectorField, conserved_totals, population_sizes
from jaxpolio.core.flows import Network

VERDICTS = {True: "stable", False: "unstable", None: "marginal"}
MAX_EQUILIBRIA, MIN_STARTS = 16, 64
PERIODIC_TOLERANCE = 1e-6  # of the periodic R0: its relative change on halving the steps
FEW_COMPARTMENTS = 24  # compartments. Beyond, a start costs so much that there are fewer.
NEWTON_ITERATIONS = 50


class _Region(NamedTuple):
    """The states with only the `free` compartments filled, and with the conserved `totals` of `anchor`."""

    free: np.ndarray
    totals: np.ndarray  # [total, free compartment]
    anchor: np.ndarray
    sizes: np.ndarray  # of each compartment's population, against which it is small or large


class Equilibrium(NamedTuple):
    """A state [cell] of the `kind` "disease-free" or "endemic". `stable` is None where stability is marginal."""

    kind: str
    state: np.ndarray
    eigenvalues: np.ndarray  # without the zeros of conserved totals, the largest real part first
    stable: bool | None
    is_periodic: bool = False  # whether `stable` is by the periodic R0, and not by the eigenvalues


def _starting_states(
    field: VectorField, healthy: np.ndarray, sizes: np.ndarray, count: int, guesses: Sequence[np.ndarray]
) -> np.ndarray:
    """Starts [start, cell]: half near the disease-free state `healthy`, and half over eight orders of magnitude.

    The `guesses` follow, and then starts from which some strains are absent.
    """
    random, whole = np.random.default_rng(0), field.system.network

    def factors(low: float, high: float) -> np.ndarray:
        """The cells of a compartment share theirs, since cells at random would be far from any equilibrium."""
        return 10 ** random.uniform(low, high, (count, len(whole.compartments))).repeat(whole.strata.size, axis=1)

    people = np.tile(healthy.reshape(len(whole.compartments), -1).sum(axis=0), len(whole.compartments))
    anywhere = (np.where(people > 0, people, sizes) if whole.strata else sizes) * factors(-7, 1)
    nearby = np.where(healthy > 0, healthy * factors(-2, 0.3), anywhere / 10)
    guessed = [guess + 1e-9 * sizes for guess in guesses]
    points = np.vstack([anywhere[: count // 2], nearby[count // 2 :], *guessed])
    strains = _strain_masks(whole)
    each = count // 8 if len(whole.compartments) <= FEW_COMPARTMENTS else max(count // max(len(strains), 8), 2)
    on_boundaries = [points[:each] * present.repeat(whole.strata.size) for present in strains]
    return np.vstack([points, *on_boundaries])


def _regions(field: VectorField, disease_free: np.ndarray) -> tuple[_Region, _Region]:
    """Where the disease-free equilibria lie, and where the endemic ones do."""
    everything = np.ones(len(disease_free), bool)
    uninfected = ~field.invaders
    healthy = disease_free if np.isfinite(disease_free).all() else field.initial * uninfected
    sizes = population_sizes(field, healthy)
    return (
        _Region(uninfected, conserved_totals(field, uninfected, sizes), healthy, sizes),
        _Region(everything, conserved_totals(field, everything, sizes), field.initial, sizes),
    )


def _endemic_roots(field: VectorField, region: _Region, points: np.ndarray) -> list[np.ndarray]:
    infected = list(field.network.invaders)
    # At R0 = 1 the endemic root is the disease-free one, with rounding errors for its infected.
    states = [state for state in _find_roots(field, region, points) if (state > 1e-13 * region.sizes)[infected].any()]
    return sorted(states, key=lambda state: state[infected].sum())


def _disease_free_roots(field: VectorField, region: _Region, points: np.ndarray, known: np.ndarray) -> list[np.ndarray]:
    """The distinct roots without infection. The `known` state comes first, if it is one."""
    is_root = np.isfinite(known).all() and _is_at_rest(field, known[None])[0]
    states = [known] if is_root else []
    for state in _find_roots(field, region, points):
        if not any(np.allclose(state, other, rtol=1e-5, atol=1e-11 * region.sizes) for other in states):
            states.append(state)
    return states


def endemic_equilibria(
    field: VectorField, disease_free: np.ndarray, starts: int, guesses: Sequence[np.ndarray]
) -> list[Equilibrium]:
    """As `find_equilibria`, but only the endemic ones, in order of rising prevalence."""
    without, anywhere = _regions(field, disease_free)
    states = _endemic_roots(field, anywhere, _starting_states(field, without.anchor, without.sizes, starts, guesses))
    found = (_with_stability(field, "endemic", state, len(anywhere.totals)) for state in states[:MAX_EQUILIBRIA])
    return [each for each in found if each is not None]


def find_equilibria(
    field: VectorField, disease_free: np.ndarray, starts: int = 384, guesses: Sequence[np.ndarray] = ()
) -> list[Equilibrium]:
    """Find the equilibria that have the initial state's conserved totals, the disease-free ones first.

    `disease_free` is the state at which R0 is taken. Newton's method runs from up to `starts` random states, and from
    the `guesses`.
    """
    without, anywhere = _regions(field, disease_free)
    affordable = 0 if field.system.network.strata else starts * FEW_COMPARTMENTS**2 // len(disease_free) ** 2
    starts = min(starts, max(affordable, MIN_STARTS))
    points = _starting_states(field, without.anchor, without.sizes, starts, guesses)
    fewer_points = np.vstack([points[:starts:4], points[starts + len(guesses) :: 4]])  # and none of the guesses
    free_states = _disease_free_roots(field, without, fewer_points, disease_free)
    endemic = _endemic_roots(field, anywhere, points)
    found = [
        _with_stability(field, "disease-free", state, len(without.totals)) for state in free_states[:MAX_EQUILIBRIA]
    ]
    found += [_with_stability(field, "endemic", state, len(anywhere.totals)) for state in endemic[:MAX_EQUILIBRIA]]
    return [each for each in found if each is not None]


def _strain_masks(network: Network) -> list[np.ndarray]:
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
    """Whether R0 is below 1, or None if it is within the tolerance of 1."""
    return None if abs(r0 - 1) < tolerance else bool(r0 < 1)


def equilibria_from_r0(r0: float, disease_free: np.ndarray) -> list[Equilibrium]:
    """The disease-free state alone, stable if R0 is below 1. This stands in for the search in a large model."""
    stable = is_below_1(r0, 1e-9)
    return [Equilibrium("disease-free", disease_free, np.zeros(0, complex), stable)] if np.isfinite(r0) else []


def resident_can_invade(field: VectorField, state: np.ndarray) -> bool:
    """Whether a live vaccine's virus is absent from the disease-free state, but would spread by itself."""
    absent = [index for index in field.network.residents if state[index] == 0]
    if not absent:
        return False
    growth = np.nan_to_num(field(state[None])["jacobian"][0][np.ix_(absent, absent)])
    return bool(np.linalg.eigvals(growth).real.max() > 0)


def with_periodic_stability(
    field: VectorField, equilibria: list[Equilibrium], disease_free: np.ndarray, r0: float, periodic_r0: float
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
    """The eigenvalues without the `count` that are nearest to `value`."""
    return eigenvalues[np.argsort(np.abs(eigenvalues - value))[count:]]


def _with_stability(field: VectorField, kind: str, state: np.ndarray, neutral: int) -> Equilibrium | None:
    """The equilibrium with its linear stability, or None if its Jacobian is not finite.

    `neutral` is the number of conserved totals, whose zero eigenvalues are left out.
    """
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
    """The Routh–Hurwitz terms of λⁿ + a1·λⁿ⁻¹ + ... + an, for n up to 4. All are positive exactly if it is stable."""
    if not 0 < len(eigenvalues) <= 4:
        return {}
    a = np.poly(eigenvalues).real
    terms = {f"a{index}": a[index] for index in range(1, len(a))}
    if len(eigenvalues) == 3:
        terms["a1·a2 − a3"] = a[1] * a[2] - a[3]
    if len(eigenvalues) == 4:
        terms["a1·a2·a3 − a3² − a1²·a4"] = a[1] * a[2] * a[3] - a[3] ** 2 - a[1] ** 2 * a[4]
    return terms


# Newton's method


def _nan_to_num(array: np.ndarray, **ends: float) -> np.ndarray:
    """`np.nan_to_num`, which is slow even where it changes nothing."""
    return array if np.isfinite(array).all() else np.nan_to_num(array, True, **ends)


def _turnover(now: dict[str, np.ndarray], states: np.ndarray) -> np.ndarray:
    """The size of the terms that make up each slope."""
    return np.abs(now["losses"] * states) + np.einsum("sij,sj->si", np.abs(_nan_to_num(now["jacobian"])), states)


def _is_at_rest(field: VectorField, states: np.ndarray) -> np.ndarray:
    """Whether each compartment's gains and losses balance to rounding, whatever its size."""
    now = field(states)
    return np.asarray((np.abs(now["slopes"]) <= 1e-12 * _turnover(now, states)).all(axis=1))


def _solve_regularised(matrices: np.ndarray, right: np.ndarray) -> np.ndarray:
    """Solve linear systems that may be singular, as an empty compartment or a continuum of roots makes them."""
    try:
        return np.asarray(np.linalg.solve(matrices + 1e-14 * np.eye(matrices.shape[1]), right)[..., 0])
    except np.linalg.LinAlgError:
        return np.asarray((np.linalg.pinv(matrices) @ right)[..., 0])


def _newton_step(
    field: VectorField, region: _Region, states: np.ndarray, infected: np.ndarray, deflated: np.ndarray
) -> np.ndarray:
    """Newton's step for each free compartment, relative to its value. `infected` weighs the prevalence."""
    free, totals, anchor, sizes = region
    now = field(states)
    current = states[:, free]
    slopes = now["slopes"][:, free]
    jacobian = now["jacobian"] if free.all() else now["jacobian"][:, free][:, :, free]
    # Dividing the infected equations by the prevalence hides the disease-free roots.
    share = np.nan_to_num(slopes * (infected > 0) / (current @ infected)[:, None]) * deflated[:, None]
    # The Jacobian has no part along a conserved total, which leaves room there for the constraint. Each equation
    # takes it in proportion to its own terms, so that the total's rounding swamps none.
    turnover = _turnover(now, states)[:, free]
    pull = np.where(turnover > 0, turnover, 1)[:, :, None] * (totals.T / (np.abs(totals) @ sizes[free]))
    matrix = (jacobian - share[:, :, None] * infected - pull @ totals) * current[:, None, :]
    residual = slopes - np.einsum("sik,sk->si", pull, (current - anchor[free]) @ totals.T)
    rows = np.abs(matrix).max(axis=2, keepdims=True) + 1e-300
    return _solve_regularised(_nan_to_num(matrix / rows, posinf=0, neginf=0), -residual[..., None] / rows)


def _converged_roots(field: VectorField, region: _Region, states: np.ndarray) -> np.ndarray:
    """Those of the states that are roots in the region."""
    free, totals, anchor, sizes = region
    # What rounding leaves of an empty compartment is not at rest, whereas a real but tiny one is.
    states = np.where(states < 1e-20 * sizes, 0, states)
    states = np.where(_is_at_rest(field, states)[:, None] | (states > 1e-14 * sizes), states, 0)
    drift = np.abs((states - anchor)[:, free] @ totals.T)
    kept = (drift <= 1e-9 * np.abs(totals) @ sizes[free]).all(axis=1)
    bounded = (states < 1e12 * sizes).all(axis=1)
    return np.asarray(states[_is_at_rest(field, states) & kept & bounded])


def _find_roots(field: VectorField, region: _Region, starts: np.ndarray) -> list[np.ndarray]:
    """The distinct roots in the region, by Newton's method from all `starts` [start, cell] at once.

    Every other start is deflated, so that it looks for endemic roots alone.
    """
    free, sizes = region.free, region.sizes
    states = starts * free
    active = np.arange(len(starts))
    infected = (field.invaders / sizes)[free]
    with np.errstate(all="ignore"):
        for _ in range(NEWTON_ITERATIONS):
            change = _newton_step(field, region, states[active], infected, deflated=active % 2 == 0)
            current = states[active][:, free] * np.clip(1 + change, 0.1, 1e3)
            states[np.ix_(active, free)] = current
            moving = ((np.abs(change) > 1e-11) & (current > 1e-22 * sizes[free])).any(axis=1)
            active = active[moving & (~infected.any() | (current @ infected > 1e-16))]
            if not active.size:
                break
        states = _converged_roots(field, region, states)
    return _distinct(states)


def _distinct(states: np.ndarray) -> list[np.ndarray]:
    roots = []
    while len(states):
        roots.append(states[0])
        states = states[~np.isclose(states, states[0], rtol=1e-5, atol=0).all(axis=1)]
    return roots
