"""R0 of a periodic model (Bacaër and Guernaoui 2006; Wang and Zhao 2008).

It is the R at which the dominant Floquet multiplier of x′ = (F(t) / R − V(t)) x is 1, where F and V are those of the
next-generation matrix about the disease-free state.
"""

import functools
import math
from collections.abc import Callable, Mapping
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxpolio.analysis import diagnostics
from jaxpolio.analysis.equilibria import PERIODIC_TOLERANCE
from jaxpolio.analysis.invasion import r0_details
from jaxpolio.analysis.periodic_state import (
    GAUSS_NODES,
    MAX_CYCLES,
    MAX_MESH_STEPS,
    common_period,
    flows_without_period,
    gauss_node_inputs,
    halve_steps,
    period_mesh,
    periodic_disease_free_state,
    season_periods,
    state_blocks,
    stays_at_rest,
)
from jaxpolio.analysis.reproduction import LinearisationPoint, next_generation_operators
from jaxpolio.analysis.timing import has_seasons
from jaxpolio.analysis.vector_field import initial_without_infection
from jaxpolio.core.flows import Values, unflatten_state
from jaxpolio.core.model import Model
from jaxpolio.core.structure import invasion_network
from jaxpolio.core.system import System
from jaxpolio.core.values import system_of, values_of
from jaxpolio.engine.batches import on_cpu_in_float64
from jaxpolio.engine.elementwise import elementwise
from jaxpolio.engine.model_traits import uses_time
from jaxpolio.numerics.arrays import Scalar
from jaxpolio.numerics.transforms import bounded_jit
from jaxpolio.support.diagnostics import Diagnostic
from jaxpolio.support.errors import InputError, listing
from jaxpolio.support.progress import progress

MAX_DENSE_CELLS = 64  # infected cells, up to which matrices are formed
MAX_ENTRIES = 2**24  # of one kind of matrix, over all steps
MAX_BRACKET_WIDTH = 64  # the farthest that log R0 is sought from its first guess
# From 1 / R to the logarithm of the dominant Floquet multiplier. It is NaN where that cannot be found.
_LogMultiplier = Callable[[float], float]
# The commutator-free Magnus method of order 4 (Blanes and Moan 2006): each half step's weights of the Gauss nodes.
MAGNUS_WEIGHTS = 0.25 + np.array([[1, -1], [-1, 1]]) * math.sqrt(3) / 6
TAYLOR_TERMS, TAYLOR_NORM = 10, 0.25


class PeriodicR0(NamedTuple):
    """The periodic R0 with its period and its accuracy, or the reason why it was not found."""

    value: float  # NaN if it was not found
    period: float = np.nan
    error: float = 0.0  # the last relative change on halving the steps
    obstacle: str = ""  # why it was not found


def is_periodic(model: Model, period: float | None) -> bool:
    """Whether all that R0 does not hold at time 0 repeats. `period` is that of the flows' own use of `t`."""
    return period is not None if uses_time(system_of(model)) else has_seasons(model)


def check_period(model: Model, period: float) -> None:
    """Refuse a period that the model's rates do not have."""
    system, values = system_of(model), values_of(model)
    if uses_time(system):
        if flows := flows_without_period(system, values, period, model.until or 0):
            raise InputError(
                f"period is {period:.12g}, but the rate of {listing(flows, 6)} does not repeat after that time. Give "
                "the exact period, in the model's unit of time. A rate that never repeats has no periodic R0."
            )
    elif others := [each for each in season_periods(system, values) if not _divides(each, period)]:
        raise InputError(
            f"period is {period:.12g}, but a season has the period {others[0]:.12g}. Leave it out: it is only for "
            "flows that use `t`."
        )


def _divides(part: float, whole: float) -> bool:
    return math.isclose(round(whole / part) * part, whole, rel_tol=1e-6)


class _Root(NamedTuple):
    log_r0: float
    slope: float  # of the log multiplier by log R0


def _solve_for_r0(log_multiplier: _LogMultiplier, guess: _Root) -> _Root:
    """Where the log multiplier, which falls as R0 rises, is 0. From a close guess, one Newton step is enough."""
    from scipy.optimize import brentq

    @functools.cache
    def at(log_r0: float) -> float:
        return log_multiplier(math.exp(-log_r0))

    near = guess.log_r0
    if abs(step := at(near) / guess.slope) < 1e-4:
        return _Root(near - step, guess.slope)
    width = math.copysign(1 / 16, at(near))
    while at(near) * at(near + width) > 0 and abs(width) < MAX_BRACKET_WIDTH:
        near, width = near + width, 2 * width
    if not at(near) * at(near + width) <= 0:
        return _Root(-np.inf if at(near + width) < 0 else np.nan, np.nan)
    root = brentq(at, near, near + width, xtol=1e-9, disp=False)
    return _Root(root, (at(root + 1e-4) - at(root)) / 1e-4 or np.nan)


def _refine_r0(
    system: System, values: Mapping[str, float], edges: np.ndarray, r0: float, state: np.ndarray, tolerance: float
) -> PeriodicR0:
    """Halve the steps until R0 stops changing. `r0` and `state`, with time held still, are the first guesses."""
    period, infected = float(edges[-1]), len(system.network.invaders) * system.network.strata.size
    initial = initial_without_infection(system, values)
    # A population that would die out at the rates of time 0 may yet last over the period.
    is_settled = np.isfinite(state).all() and (state.sum() >= 1e-9 * initial.sum() or not uses_time(system))
    start = state if is_settled else initial
    is_constant = is_settled and stays_at_rest(system, values, edges, state)
    is_dense = infected <= MAX_DENSE_CELLS
    entries = max(2 * infected**2 * is_dense, 0 if is_constant else 4 * state_blocks(system).entries, 1)
    most_steps = min(MAX_MESH_STEPS, MAX_ENTRIES // entries)
    fastest = 0 if is_dense else _fastest_exit_rate(system, values, edges, start)
    while fastest * np.diff(edges).max() > 1 and len(edges) <= most_steps:
        edges = halve_steps(edges)
    if 2 * (len(edges) - 1) > most_steps:
        return PeriodicR0(np.nan, period, obstacle=diagnostics.TOO_LARGE)

    states: np.ndarray | None = np.tile(start, (1, 2, 1))
    root, error = _Root(math.log(r0) if 0 < r0 < np.inf else 0.0, np.nan), np.inf
    for halvings in range(int(math.log2(most_steps / (len(edges) - 1))) + 1):
        assert states is not None
        if halvings:
            edges, states = (
                halve_steps(edges),
                states if is_constant else np.repeat(states.reshape(-1, 1, len(start)), 2, 1),
            )
        if not is_constant and (states := periodic_disease_free_state(system, values, edges, start, states)) is None:
            return PeriodicR0(np.nan, period, obstacle=diagnostics.NO_PERIODIC_STATE)
        method = _dense_log_multiplier if is_dense else _matrix_free_log_multiplier
        before, root = root, _solve_for_r0(method(system, values, edges, states), root)
        if not np.isfinite(root.log_r0):
            return (
                PeriodicR0(0.0, period) if root.log_r0 < 0 else PeriodicR0(np.nan, period, obstacle=diagnostics.NO_ROOT)
            )
        if halvings and (error := abs(root.log_r0 - before.log_r0)) <= tolerance:
            break
    return PeriodicR0(math.exp(root.log_r0), period, error)


def _periodic_r0_at(
    system: System, values: Mapping[str, float], period: float | None, r0: float, state: np.ndarray, tolerance: float
) -> PeriodicR0:
    """The periodic R0 at these values. `r0` and the disease-free `state`, with time held still, are first guesses."""
    periods = season_periods(system, values)
    if period is not None and uses_time(system):
        if flows_without_period(system, values, period):
            return PeriodicR0(np.nan, obstacle=diagnostics.no_repeat_obstacle(period))
        periods.append(period)
    if (common := common_period(periods)) is None:
        return PeriodicR0(np.nan, obstacle=diagnostics.no_common_period_obstacle(periods, MAX_CYCLES))
    with np.errstate(all="ignore"):
        edges = period_mesh(system, values, common, round(common / min(periods)))
        return _refine_r0(system, values, edges, r0, state, tolerance)


def periodic_r0(model: Model, period: float | None) -> PeriodicR0:
    """The periodic R0 of a model that `is_periodic`. `period` is that of the flows' own use of `t`.

    Schedules other than seasons are taken at time 0, and campaigns are left out.
    """
    found = r0_details(model)
    return _periodic_r0_at(
        system_of(model), values_of(model), period, found["r0"][0], found["state"][0], PERIODIC_TOLERANCE
    )


def periodic_r0s(
    model: Model, period: float | None, changes: Mapping[str, np.ndarray], tolerance: float = PERIODIC_TOLERANCE
) -> np.ndarray:
    """The periodic R0 of each member, whose values are in `changes`. It is NaN where it is not found."""
    system, values, found = system_of(model), values_of(model), r0_details(model, changes)
    numbers = np.empty(len(found["r0"]))
    with progress(len(numbers), "periodic R0s") as advance:
        for index, (r0, state) in enumerate(zip(found["r0"], found["state"], strict=True)):
            own = values | {name: float(each[index]) for name, each in changes.items()}
            numbers[index] = _periodic_r0_at(system, own, period, r0, state, tolerance).value
            advance(index + 1)
    return numbers


def periodic_warnings(found: PeriodicR0) -> list[Diagnostic]:
    if found.obstacle:
        return [diagnostics.periodic_r0_not_found(found.obstacle)]
    return [diagnostics.periodic_r0_inaccurate(found.error)] if found.error > PERIODIC_TOLERANCE else []


# The Floquet multiplier. Over a year, an infection with fast rates can grow or shrink by more than a float holds.
# So every product is scaled back to 1, and only the logarithms of the scales add up.


def _linearisation_point(system: System, values: Values) -> LinearisationPoint:
    return LinearisationPoint(values["time"], system.state(values), system.in_season(values, values["time"]))


def _next_generation_matrices(system: System, values: Values) -> dict[str, jax.Array]:
    network = invasion_network(system.network)
    size = len(network.infected) * network.strata.size
    units = jnp.eye(size).reshape(size, -1, *network.strata.shape)
    terms = next_generation_operators(network, _linearisation_point(system, values))
    return {"terms": jnp.stack([jax.vmap(each)(units).reshape(size, size).T for each in terms])}


def _rescale(matrices: np.ndarray, logs: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    largest = np.abs(matrices).max(axis=(1, 2))
    return matrices / largest[:, None, None], logs + np.log(largest)


def _scaled_expm(matrices: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each one's exponential, as a matrix and the logarithm of its scale, by scaling and squaring.

    A shift makes the diagonal positive, like the other entries. Nothing then cancels, so small entries are accurate.
    """
    identity = np.eye(matrices.shape[-1])
    shifts = matrices.diagonal(axis1=1, axis2=2).min(axis=1)
    shifted = matrices - shifts[:, None, None] * identity
    squarings = math.ceil(math.log2(max(np.abs(shifted).sum(axis=1).max() / TAYLOR_NORM, 1)))
    small, result = shifted / 2.0**squarings, identity
    for term in range(TAYLOR_TERMS, 0, -1):
        result = identity + small @ result / term
    logs = np.zeros(len(matrices))
    for _ in range(squarings):
        result, logs = _rescale(result @ result, 2 * logs)
    return result, logs + shifts


def _log_radius(exponents: np.ndarray) -> float:
    """The logarithm of the spectral radius of the product of these matrices' exponentials, the first acting first."""
    factors, logs = _scaled_expm(exponents)
    while len(factors) > 1:
        even = len(factors) // 2 * 2
        pairs, sums = _rescale(factors[1:even:2] @ factors[:even:2], logs[1:even:2] + logs[:even:2])
        factors, logs = np.concatenate([pairs, factors[even:]]), np.append(sums, logs[even:])
    if not np.isfinite(factors).all():
        return np.nan
    return float(logs[0] + np.log(np.abs(np.linalg.eigvals(factors[0])).max()))


def _dense_log_multiplier(
    system: System, values: Mapping[str, float], edges: np.ndarray, states: np.ndarray
) -> _LogMultiplier:
    """The log multiplier from the monodromy matrix, by a Magnus method. It suits few cells, with rates of any speed.

    `edges` are the ends of the steps, and `states` [step or 1, 2, cell] is the disease-free state at the Gauss nodes.
    """
    from scipy.sparse.csgraph import connected_components

    terms = elementwise(_next_generation_matrices, system, gauss_node_inputs(system, values, edges, states))["terms"]
    if not np.isfinite(terms).all():
        return lambda _: np.nan
    halves = np.einsum("s,hn,sn...->sh...", np.diff(edges), MAGNUS_WEIGHTS, terms.reshape(-1, 2, *terms.shape[1:]))
    halves = halves.reshape(terms.shape)
    # Groups that do not infect each other go apart, since one in its low season could underflow beside another.
    count, labels = connected_components(terms.any(axis=(0, 1)), connection="strong")
    groups = [halves[:, :, labels == label][..., labels == label] for label in range(count)]
    return lambda scale: float(np.max([_log_radius(scale * each[:, 0] - each[:, 1]) for each in groups]))


def _exit_rate(system: System, values: Values) -> dict[str, jax.Array]:
    network = invasion_network(system.network)
    losses = network.losses(network.rates(*_linearisation_point(system, values)[:3]))
    return {"rate": jnp.stack([jnp.max(jnp.asarray(losses[index])) for index in network.infected]).max()}


def _fastest_exit_rate(system: System, values: Mapping[str, float], edges: np.ndarray, state: np.ndarray) -> float:
    """The highest rate at which anyone leaves an infected cell, which limits the steps of RK4."""
    return float(elementwise(_exit_rate, system, gauss_node_inputs(system, values, edges, state))["rate"].max())


@bounded_jit(1)
def _advance_one_period(
    system: System, values: Values, edges: jax.Array, states: jax.Array, scale: Scalar, carriers: jax.Array
) -> tuple[jax.Array, Scalar]:
    """The infected cells one period later, by RK4, as a vector and the logarithm of its scale."""
    network = invasion_network(system.network)

    def step(index: jax.Array, carry: tuple[jax.Array, Scalar]) -> tuple[jax.Array, Scalar]:
        start, length = edges[index], edges[index + 1] - edges[index]
        early, late = states[jnp.minimum(index, len(states) - 1)]

        def change(share: float, vector: jax.Array) -> jax.Array:
            time = start + share * length
            state = early + (late - early) * (share - GAUSS_NODES[0]) / (GAUSS_NODES[1] - GAUSS_NODES[0])
            about = LinearisationPoint(time, unflatten_state(network, state), system.in_season(values, time))
            infecting, transitions = next_generation_operators(network, about)
            return length * (scale * infecting(vector) - transitions(vector))

        vector, log = carry
        first = change(0, vector)
        second = change(0.5, vector + first / 2)
        third = change(0.5, vector + second / 2)
        vector += (first + 2 * second + 2 * third + change(1, vector + third)) / 6
        largest = jnp.abs(vector).max()
        return vector / largest, log + jnp.log(largest)

    first = carriers.reshape(-1, *network.strata.shape), jnp.zeros(())
    vector, log = jax.lax.fori_loop(0, len(edges) - 1, step, first)
    return vector.ravel(), log


def _matrix_free_log_multiplier(
    system: System, values: Mapping[str, float], edges: np.ndarray, states: np.ndarray
) -> _LogMultiplier:
    """As `_dense_log_multiplier`, for many infected cells: Arnoldi's method on the map over one period."""
    from scipy.sparse.linalg import ArpackError, LinearOperator, eigs

    size = len(system.network.invaders) * system.network.strata.size
    with on_cpu_in_float64():
        numbers = {name: jnp.asarray(value, float) for name, value in values.items()}
        shared = numbers, jnp.asarray(edges), jnp.asarray(states)
    dominant = np.ones(size)  # each search starts from the last one's eigenvector

    def log_multiplier(scale: float) -> float:
        def monodromy(vector: np.ndarray, unit: float | None = None) -> tuple[np.ndarray, float]:
            with on_cpu_in_float64():
                image, log = jax.device_get(
                    _advance_one_period(system, *shared, jnp.asarray(scale), jnp.asarray(vector))
                )
            return (image, float(log)) if unit is None else (image * np.exp(log - unit), unit)

        start, unit = monodromy(monodromy(dominant + 1e-9)[0])
        if not np.isfinite(unit):
            return np.nan
        operator = LinearOperator((size, size), lambda vector: monodromy(vector, unit)[0], dtype=float)
        try:
            (multiplier,), vectors = eigs(operator, k=1, v0=start, ncv=10, tol=1e-8, maxiter=100)
        except ArpackError:
            return np.nan
        dominant[:] = np.abs(vectors[:, 0])
        return unit + math.log(abs(multiplier))

    return log_multiplier
