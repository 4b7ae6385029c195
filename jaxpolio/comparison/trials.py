"""How a fixed-step scheme behaves at each step length, beside a reference solution from diffrax."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxpolio.analysis.equilibria import Equilibrium, find_equilibria, without_nearest
from jaxpolio.analysis.invasion import r0_details
from jaxpolio.analysis.reproduction import has_r0
from jaxpolio.analysis.vector_field import compartment_totals, state_values, vector_field_of
from jaxpolio.comparison.invariant_region import PopulationBound, invariant_region
from jaxpolio.core.flows import Values, unflatten_state
from jaxpolio.core.model import Model, definition_of
from jaxpolio.core.system import System
from jaxpolio.core.values import network_of, strata_of, system_of, values_of
from jaxpolio.engine.checks import reference_paths
from jaxpolio.engine.elementwise import uncompiled
from jaxpolio.engine.kernel import STATUS
from jaxpolio.engine.methods import Method
from jaxpolio.engine.model_traits import uses_time
from jaxpolio.engine.solve import ONE_MEMBER, Placement, Save, build_solver
from jaxpolio.engine.step_size import relative_gap
from jaxpolio.schemes.grid import make_grid
from jaxpolio.schemes.registry import FIXED
from jaxpolio.schemes.step import OK

MIN_SHOWN_STEPS, MIN_TRIAL_STEPS, MAX_TRIAL_STEPS = 20, 20_000, 5_000_000  # steps
# Relative: to a bound, for a total that passes it, and to an equilibrium, for a state that has reached it.
COMPARISON_TOLERANCE = 1e-5
# The most that a total with no invariant region may be, as a multiple of the reference solution's.
UNBOUNDED_TOTAL_FACTOR = 2


class ReferenceSolution(NamedTuple):
    """An accurate solution, with the equilibrium that it approaches and the model's invariant region."""

    span: float
    horizon: float  # by which the equilibrium is reached
    times: np.ndarray
    states: np.ndarray  # [time, compartment]
    target: Equilibrium | None  # which it approaches
    bounds: list[PopulationBound]  # the invariant region


class SchemeTrial(NamedTuple):
    """How one scheme behaved at one step length."""

    scheme: str
    step: float
    positive: bool
    bounded: bool  # whether it stays in the invariant region
    converged: bool | None  # whether it ends at the reference's equilibrium; None if there is none, or if cut short
    error: float
    spectral_radius: float
    largest_total: float
    cut_short: bool  # it may yet converge, but the steps ran out
    times: np.ndarray
    states: np.ndarray  # at those times


def solve_reference(model: Model, span: float, lengths: Sequence[float]) -> ReferenceSolution:
    """Solve with diffrax over `span` and on to the equilibrium, saving the times that steps of these `lengths` show."""
    stable = _stable_equilibria(model)
    # Long enough for the slowest mode to shrink by e^30, after the last campaign.
    last = max(definition_of(model).campaign_times, default=0)
    horizon = max([span, *(last - 30 / each.eigenvalues[0].real for each in stable if each.eigenvalues.size)])
    shown = [_shown_times(span, length) for length in lengths]
    dense, beyond = np.linspace(0, span, 401), span * np.geomspace(1, horizon / span, 200)
    times = np.unique(np.concatenate([*shown, dense, beyond]))
    states = reference_paths(model, (), np.zeros((0, 1)), times, _every_cell(model))[..., 0]
    target = next((each for each in stable if _has_reached(states[-1], each.state)), None)
    path = np.vstack([states, target.state]) if target else states
    # A trial runs for twice as long as the reference.
    return ReferenceSolution(span, horizon, times, states, target, invariant_region(model, path, 2 * times[-1]))


def _largest_totals(model: Model, states: np.ndarray, bounds: Sequence[PopulationBound]) -> np.ndarray:
    """Each population's largest total in these states [time, cell]. It is infinite if some have no value."""
    totals = np.nan_to_num(compartment_totals(network_of(model), np.abs(states)), nan=np.inf, posinf=np.inf)
    return np.array([totals[:, bound.compartments].sum(axis=1).max() for bound in bounds])


def population_limits(model: Model, reference: ReferenceSolution) -> np.ndarray:
    """Each population's bound or, where it has none, a multiple of the reference solution's largest total."""
    totals = np.array([bound.total for bound in reference.bounds])
    return np.where(
        np.isfinite(totals), totals, UNBOUNDED_TOTAL_FACTOR * _largest_totals(model, reference.states, reference.bounds)
    )


def _is_bounded(model: Model, times: np.ndarray, states: np.ndarray, reference: ReferenceSolution) -> bool:
    """Whether every population stays within its limit.

    A total with no invariant region may keep growing, so it is judged only as far as the reference runs.
    """
    beside_reference = states if reference.target else states[times <= reference.times[-1] * (1 + 1e-12)]
    overall, beside = (_largest_totals(model, each, reference.bounds) for each in (states, beside_reference))
    largest = np.where([np.isfinite(bound.total) for bound in reference.bounds], overall, beside)
    return bool(
        np.isfinite(overall).all()
        and (largest <= population_limits(model, reference) * (1 + COMPARISON_TOLERANCE)).all()
    )


def run_trials(model: Model, scheme: str, lengths: list[float], reference: ReferenceSolution) -> list[SchemeTrial]:
    """Run the scheme at each of the step `lengths`, and compare each run with the reference."""
    radii = _step_spectral_radii(model, scheme, lengths, reference.target)
    return [_run_trial(model, scheme, *pair, reference) for pair in zip(lengths, radii, strict=True)]


def _run_trial(model: Model, scheme: str, length: float, radius: float, reference: ReferenceSolution) -> SchemeTrial:
    target, shown = reference.target, _shown_times(reference.span, length)
    duration, least = (reference.horizon, MIN_TRIAL_STEPS) if target else (reference.span, MIN_SHOWN_STEPS)
    count = int(np.clip(2 * duration / length, least, MAX_TRIAL_STEPS))
    watched = length * np.append(np.arange(min(count, MIN_TRIAL_STEPS)), count)
    saved = np.union1d(shown, watched)
    states, sound = _solve_fixed_step(model, scheme, length, saved)
    totals = np.abs(states).sum(axis=1)
    largest = float(np.nan_to_num(totals, nan=np.inf, posinf=np.inf).max())
    converged = _has_reached(states[-1], target.state) if target else None
    cut_short = converged is False and sound and radius < 1 and count == MAX_TRIAL_STEPS
    at_shown = states[np.isin(saved, shown)]
    return SchemeTrial(
        scheme=scheme,
        step=length,
        positive=sound,
        bounded=_is_bounded(model, saved, states, reference),
        converged=None if cut_short else converged,
        error=relative_gap(at_shown, reference.states[np.searchsorted(reference.times, shown)]),
        spectral_radius=radius,
        largest_total=largest,
        cut_short=cut_short,
        times=shown,
        states=at_shown,
    )


def _every_cell(model: Model) -> tuple[str, ...]:
    return tuple(name + strata_of(model).every for name in model.compartments)


def _shown_times(span: float, length: float) -> np.ndarray:
    steps = max(math.ceil(span / length - 1e-9), MIN_SHOWN_STEPS)
    return length * np.unique(np.linspace(0, steps, 201).round())


def _stable_equilibria(model: Model) -> list[Equilibrium]:
    """The model's stable equilibria. A model that changes in time has none."""
    if definition_of(model).timed or uses_time(system_of(model)):
        return []
    state = r0_details(model)["state"][0] if has_r0(model) else np.full(network_of(model).cells, np.nan)
    return [each for each in find_equilibria(vector_field_of(model, by_cell=True), state) if each.stable]


def _has_reached(state: np.ndarray, target: np.ndarray) -> bool:
    return bool(np.allclose(state, target, rtol=COMPARISON_TOLERANCE, atol=1e-8 * (target.sum() or 1)))


def _solve_fixed_step(model: Model, scheme: str, length: float, times: np.ndarray) -> tuple[np.ndarray, bool]:
    """The states [time, cell], and whether they stayed finite and positive."""
    save, grid = Save(times, _every_cell(model)), make_grid(model, times, length)
    solver = build_solver(model, Method(scheme, length, 1), save, placement=Placement(tile=1), grid=grid)
    batch = solver(ONE_MEMBER, keep=True)
    states = batch.paths[..., 0]
    with np.errstate(invalid="ignore"):
        return np.where(np.abs(states) < 1e150, states, np.nan), bool(batch.outputs[STATUS, 0] == OK)


def _step_jacobian(system: System, values: Values, scheme: str) -> dict[str, jax.Array]:
    def step(state: jax.Array) -> jax.Array:
        zero, network = jnp.zeros(()), system.network
        moved = FIXED[scheme].advance(
            network, system.rates(values, zero), zero, unflatten_state(network, state), values["time"]
        )
        return jnp.stack(moved.state).ravel()

    return {"jacobian": jax.jacfwd(step)(jnp.stack(system.state(values)).ravel())}


def _step_spectral_radii(model: Model, scheme: str, lengths: list[float], target: Equilibrium | None) -> list[float]:
    """The step map's spectral radius at the equilibrium, without the eigenvalue 1 of each conserved total."""
    if target is None:
        return [np.nan] * len(lengths)
    # Not quite empty: nsfd2 weighs each compartment by its own change, which at 0 would be 0/0.
    state = np.maximum(target.state, 1e-30 * target.state.sum())
    states = state_values(network_of(model), np.tile(state, (len(lengths), 1)))
    values = values_of(model) | states | {"time": np.array(lengths)}
    matrices = uncompiled(_step_jacobian, system_of(model), values, scheme)["jacobian"]
    neutral = len(state) - len(target.eigenvalues)
    return [float(np.abs(without_nearest(np.linalg.eigvals(matrix), 1, neutral)).max(initial=0)) for matrix in matrices]
