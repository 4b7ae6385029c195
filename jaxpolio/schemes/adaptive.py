"""diffrax's adaptive solvers in the shape of a scheme: one step here is a whole solve over its length.

Each compartment's error is held relative to its own size, however small. An error in the first few cases, or in the
trough between two epidemics, is still there in proportion at the next peak.
"""

import inspect
from collections.abc import Callable, Iterable
from typing import Any, ClassVar, NamedTuple

import diffrax
import jax
import jax.numpy as jnp
import numpy as np

from jaxpolio.core.flows import Network, State, unflatten_state
from jaxpolio.core.system import Rates
from jaxpolio.numerics.arrays import Scalar
from jaxpolio.numerics.linalg import invert_in_loop, small_matmul
from jaxpolio.schemes.step import Advance, Step, slopes_at
from jaxpolio.schemes.underflow import smallest_amount, underflow_threshold

NEWTON_STEPS = 4
_TABLEAU = diffrax.Kvaerno5.tableau
DIAGONAL = float(np.asarray(_TABLEAU.a_diagonal)[-1])
Field = Callable[[Scalar, jax.Array], jax.Array]

MOST_INNER_STEPS = 2**18
# Without its own `jit`, whose cache would keep megabytes for every model. Our callers have one already.
_diffeqsolve = inspect.unwrap(diffrax.diffeqsolve)


def _pad_rows(rows: Iterable[np.ndarray]) -> np.ndarray:
    """A row for each stage after the first, with the weights of the slopes before it."""
    return np.array([np.pad(row, (0, _TABLEAU.num_stages - len(row))) for row in rows])


STAGE_WEIGHTS = _pad_rows(_TABLEAU.a_lower)
PREDICTOR_WEIGHTS = _pad_rows(_TABLEAU.a_predictor or ())


class _Stage(NamedTuple):
    """A row of the tableau, or all of its rows for a scan."""

    place: jax.Array
    share: jax.Array  # of the step, at which the stage lies
    earlier: jax.Array
    predicted: jax.Array  # the weights for Newton's first guess


def _stages(dtype: np.dtype) -> _Stage:
    return _Stage(
        place=jnp.arange(1, _TABLEAU.num_stages),
        share=jnp.asarray(_TABLEAU.c, dtype),
        earlier=jnp.asarray(STAGE_WEIGHTS, dtype),
        predicted=jnp.asarray(PREDICTOR_WEIGHTS, dtype),
    )


def _kvaerno_step(field: Field, size: int, time: Scalar, start: jax.Array, length: Scalar) -> tuple[jax.Array, ...]:
    """One step of Kværnø's (2004) implicit scheme of order 5. Returns the end state and its error estimate.

    No slope depends on the values after the first `size`, which are the flows' totals.
    """
    jacobian = jax.jacfwd(lambda state: field(time, jnp.concatenate([state, start[size:]])))(start[:size])
    reach = DIAGONAL * length
    pull = jax.lax.stop_gradient(reach * jacobian)
    inverse = invert_in_loop(np.eye(size, dtype=start.dtype) - pull[:size])

    def stage(changes: jax.Array, row: _Stage) -> tuple[jax.Array, tuple[jax.Array, jax.Array]]:
        """`changes` has each stage's slopes times `reach`."""
        known = start + small_matmul(changes.T, row.earlier) / DIAGONAL

        def newton(change: jax.Array, _: None) -> tuple[jax.Array, jax.Array]:
            residual = reach * field(time + row.share * length, known + change) - change
            of_states = small_matmul(inverse, residual[:size])
            correction = jnp.concatenate([of_states, residual[size:] + small_matmul(pull[size:], of_states)])
            return change + correction, correction

        change, corrections = jax.lax.scan(newton, small_matmul(changes.T, row.predicted), length=NEWTON_STEPS)
        return changes.at[row.place].set(change), (known + change, jnp.abs(corrections[-1]))

    first = jnp.zeros((_TABLEAU.num_stages, len(start)), start.dtype).at[0].set(reach * field(time, start))
    stages, unsolved = jax.lax.scan(stage, first, _stages(start.dtype))[1]
    # The last two stages are the solutions of order 4 and 5.
    return stages[-1], jnp.maximum(jnp.abs(stages[-1] - stages[-2]), jnp.max(unsolved, axis=0))


class _Kvaerno5(diffrax.AbstractAdaptiveSolver[None]):
    """Kværnø's scheme with diffrax's coefficients, for diffrax's loop. `size` is the number of cells in the state.

    diffrax's own step holds Newton's method to a relative error in the slopes. A fast compartment's slope is the
    difference of two large flows, so that error is never met. This step solves for the states.
    """

    size: int
    term_structure: ClassVar = diffrax.ODETerm
    interpolation_cls: ClassVar = diffrax.LocalLinearInterpolation

    def order(self, terms: diffrax.ODETerm) -> int:
        return 5

    def init(self, terms: diffrax.ODETerm, t0: Scalar, t1: Scalar, y0: jax.Array, args: None) -> None:  # type: ignore[override]
        return None

    def func(self, terms: diffrax.ODETerm, t0: Scalar, y0: jax.Array, args: None) -> jax.Array:  # type: ignore[override]
        return terms.vf(t0, y0, args)

    def step(  # type: ignore[override]
        self, terms: diffrax.ODETerm, t0: Scalar, t1: Scalar, y0: jax.Array, args: None, *_: object
    ) -> tuple[jax.Array, jax.Array, dict[str, jax.Array], None, object]:
        end, error = _kvaerno_step(lambda time, values: terms.vf(time, values, args), self.size, t0, y0, t1 - t0)
        return end, error, {"y0": y0, "y1": end}, None, diffrax.RESULTS.successful


class _StepSizeController(diffrax.PIDController):
    """A PID step-size controller that forgives a tiny error in an empty compartment.

    An empty compartment has no size of its own, so the error of its first step is judged by the largest compartment.
    """

    def adapt_step_size(  # type: ignore[override]
        self, t0: Scalar, t1: Scalar, y0: jax.Array, y1: jax.Array, args: None, y_error: jax.Array, *rest: Any
    ) -> Any:
        negligible = (y0 == 0) & (jnp.abs(y_error) < 1e-12 * self.rtol * jnp.max(jnp.abs(y1)))
        return super().adapt_step_size(t0, t1, y0, y1, args, jnp.where(negligible, 0, y_error), *rest)


def _drop_lost_infection(network: Network, state: jax.Array, least: Scalar) -> State:
    """The state, with the infected compartments at 0 if all of them are below `least`.

    Otherwise the solver's noise would seed the next epidemic, far too early.
    """
    infected = np.isin(np.arange(len(network.compartments)), network.infected).repeat(network.strata.size)
    carriers = jax.lax.stop_gradient(jnp.where(infected, state, 0))
    return unflatten_state(network, state - jnp.where(jnp.max(jnp.abs(carriers)) < least, carriers, 0))


def adaptive_scheme(name: str, tolerance: float, forward: bool) -> Advance:
    """A scheme whose every step is a whole adaptive solve, by "tsit5" or "kvaerno5".

    `tolerance` is the relative error that is wanted of the whole trajectory. The scheme differentiates in forward mode
    if `forward`, and otherwise in reverse mode. A solve that fails gives NaN.
    """

    def advance(network: Network, rates: Rates, time: Scalar, state: State, length: Scalar) -> Step:
        # Where a solve has failed or must fail, trying would use up every step that is allowed.
        start_slopes = slopes_at(network, rates, time, state)
        sound = jnp.all(jnp.isfinite(jnp.stack([*state, *start_slopes])))
        size = network.cells
        start = jnp.where(sound, jnp.stack(state), 0).ravel()
        sizes = [jnp.abs(jax.lax.stop_gradient(start)).sum()]
        least = underflow_threshold(jnp, sizes) / 2

        def field(share: Scalar, joined: jax.Array, _: None) -> jax.Array:
            current = _drop_lost_infection(network, joined[:size], least)
            flowing = rates(time + share * length, current)
            slopes = jnp.stack([*network.slopes(current, flowing), *network.fluxes(current, flowing)])
            return jnp.where(sound, length * slopes.ravel(), 0)

        # Local errors add up, so each is held far below the tolerance.
        relative = max(tolerance / 1000, 20 * float(jnp.finfo(start.dtype).eps))
        control = _StepSizeController(relative, smallest_amount(jnp, sizes), norm=lambda e: jnp.max(jnp.abs(e[:size])))
        solution = _diffeqsolve(
            diffrax.ODETerm(field),  # type: ignore[arg-type]  # diffrax's time may be a float, but is traced here
            diffrax.Tsit5() if name == "tsit5" else _Kvaerno5(size),
            # Time runs in shares of the length. With an end that is no constant, XLA takes several times as long.
            t0=jnp.zeros_like(length),
            t1=jnp.ones_like(length),
            dt0=jnp.full_like(length, 1 / 64),
            y0=jnp.concatenate([start, jnp.zeros(len(network.flow_names) * network.strata.size, start.dtype)]),
            stepsize_controller=control,
            max_steps=MOST_INNER_STEPS,
            adjoint=diffrax.ForwardMode() if forward else diffrax.RecursiveCheckpointAdjoint(checkpoints=32),
            throw=False,
        )
        solved = sound & (solution.result == diffrax.RESULTS.successful)
        joined = jnp.where(solved, jnp.asarray(solution.ys)[0], jnp.nan)
        end = unflatten_state(network, joined[:size])
        return Step(
            end, unflatten_state(network, joined[size:]), start_slopes, slopes_at(network, rates, time + length, end)
        )

    return advance
