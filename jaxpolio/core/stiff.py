"""The implicit scheme of order 5 of Kværnø (2004), with diffrax's coefficients and for diffrax's loop.

diffrax's own step holds Newton's method to a relative error in the slopes. A fast compartment's slope is the
difference of two large flows, so that error is never met. This step solves for the states.
"""

from collections.abc import Callable, Iterable
from typing import ClassVar, NamedTuple

import diffrax
import jax
import jax.numpy as jnp
import numpy as np

from jaxpolio.core.matrices import invert_in_loop, product
from jaxpolio.core.numeric import Scalar

NEWTON_STEPS = 4
_TABLEAU = diffrax.Kvaerno5.tableau
DIAGONAL = float(np.asarray(_TABLEAU.a_diagonal)[-1])
Field = Callable[[Scalar, jax.Array], jax.Array]


def _padded(rows: Iterable[np.ndarray]) -> np.ndarray:
    """A row for each stage after the first, with the weights of the slopes before it."""
    return np.array([np.pad(row, (0, _TABLEAU.num_stages - len(row))) for row in rows])


EARLIER = _padded(_TABLEAU.a_lower)
PREDICTED = _padded(_TABLEAU.a_predictor or ())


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
        earlier=jnp.asarray(EARLIER, dtype),
        predicted=jnp.asarray(PREDICTED, dtype),
    )


def kvaerno_step(field: Field, size: int, time: Scalar, start: jax.Array, length: Scalar) -> tuple[jax.Array, ...]:
    """The end of a step, and its error. No slope depends on the values after the first `size`, which are tallies."""
    jacobian = jax.jacfwd(lambda state: field(time, jnp.concatenate([state, start[size:]])))(start[:size])
    reach = DIAGONAL * length
    pull = jax.lax.stop_gradient(reach * jacobian)
    inverse = invert_in_loop(np.eye(size, dtype=start.dtype) - pull[:size])

    def stage(changes: jax.Array, row: _Stage) -> tuple[jax.Array, tuple[jax.Array, jax.Array]]:
        """`changes` has each stage's slopes times `reach`."""
        known = start + product(changes.T, row.earlier) / DIAGONAL

        def newton(change: jax.Array, _: None) -> tuple[jax.Array, jax.Array]:
            residual = reach * field(time + row.share * length, known + change) - change
            of_states = product(inverse, residual[:size])
            correction = jnp.concatenate([of_states, residual[size:] + product(pull[size:], of_states)])
            return change + correction, correction

        change, corrections = jax.lax.scan(newton, product(changes.T, row.predicted), length=NEWTON_STEPS)
        return changes.at[row.place].set(change), (known + change, jnp.abs(corrections[-1]))

    first = jnp.zeros((_TABLEAU.num_stages, len(start)), start.dtype).at[0].set(reach * field(time, start))
    stages, unsolved = jax.lax.scan(stage, first, _stages(start.dtype))[1]
    # The last two stages are the solutions of order 4 and 5.
    return stages[-1], jnp.maximum(jnp.abs(stages[-1] - stages[-2]), jnp.max(unsolved, axis=0))


class Kvaerno5(diffrax.AbstractAdaptiveSolver[None]):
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
        end, error = kvaerno_step(lambda time, values: terms.vf(time, values, args), self.size, t0, y0, t1 - t0)
        return end, error, {"y0": y0, "y1": end}, None, diffrax.RESULTS.successful
