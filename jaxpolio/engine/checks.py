"""Independent checks of a solver's accuracy: against diffrax, against finer steps and against float64."""

from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np

from jaxpolio.core.keys import override_values
from jaxpolio.core.model import Model, definition_of
from jaxpolio.core.values import network_of, strata_of, system_of
from jaxpolio.engine.error_control import Check, Solver
from jaxpolio.engine.kernel import NEGLIGIBLE, OUTCOMES, STATUS
from jaxpolio.engine.model_traits import trim_pilot
from jaxpolio.engine.solve import derive_solver
from jaxpolio.engine.step_size import relative_gap, states_of
from jaxpolio.schemes.grid import make_grid
from jaxpolio.schemes.registry import MOST_DENSE
from jaxpolio.schemes.scan import path_of_cells, scan, segments_of
from jaxpolio.schemes.step import OK
from jaxpolio.support.progress import waiting

CHECKED_MEMBERS = 32


def reference_paths(
    model: Model, names: tuple[str, ...], varied: np.ndarray, times: np.ndarray, saved: Sequence[str]
) -> np.ndarray:
    """States [time, row, member] by Tsit5, or by Kvaerno5 where the model is too stiff for that.

    The rows are those of `saved`, which names compartments or their cells.
    """
    strata, can_be_stiff = strata_of(model), network_of(model).cells <= MOST_DENSE
    segments, width = segments_of(make_grid(model, times, None))
    with jax.enable_x64(True), waiting("solving with diffrax"):
        for scheme in ("tsit5", "kvaerno5")[: 1 + can_be_stiff]:

            def member(column: jax.Array, scheme: str = scheme) -> jax.Array:
                values = override_values(definition_of(model)) | dict(zip(names, column, strict=True))
                paths, _ = scan(system_of(model), scheme, 1e-8, width, values, segments)
                states = dict(zip(model.compartments, paths, strict=False))
                return jnp.column_stack([path_of_cells(strata, states, name) for name in saved])

            paths = np.asarray(jax.vmap(member, 1, 2)(jnp.asarray(varied, float)))
            if np.isfinite(paths).all():
                break
    return paths


def check_against_diffrax(solver: Solver, model: Model, sample: np.ndarray) -> Check:
    """Compare the compartments' paths with diffrax's, for the first members of `sample` [varied value, member]."""
    spec, sample = solver.spec, trim_pilot(solver.spec.system, sample[:, :CHECKED_MEMBERS])
    batch = solver(sample, keep=True)
    sound = batch.outputs[STATUS] == OK
    if not (count := int(sound.sum())):
        return Check(0, np.nan, 0)
    saved = [name for name in spec.saved if spec.strata.cut(name)[0] in model.compartments]
    theirs = reference_paths(model, spec.varied, sample[:, sound], solver.tuning.times, saved)
    if not np.isfinite(theirs).all():
        return Check(0, np.nan, count)
    ours = states_of(spec, batch, sound)
    return Check(count, relative_gap(ours, theirs, NEGLIGIBLE * bool(spec.strata)), count)


def derivative_gap(solver: Solver, pilot: np.ndarray) -> float:
    """How far the outcomes' derivatives move on halving the steps, which were chosen for the states alone."""
    spec = solver.spec
    coarse, fine = (solver.on(factor)(pilot).outputs for factor in (1, 2))
    sound = (coarse[STATUS] == OK) & (fine[STATUS] == OK)
    first_derivative = OUTCOMES.start + len(spec.outcome_rows)
    outcomes, inputs, members = len(spec.differentiated_rows), len(pilot), int(sound.sum())
    typical = np.abs(pilot).mean(axis=1)[:, None]

    def changes(outputs: np.ndarray) -> np.ndarray:
        """Of each outcome for a typical change of each input, so that a derivative of 0 is not all error."""
        derivatives = outputs[first_derivative:, sound].reshape(outcomes, inputs, members)
        return (derivatives * typical).reshape(outcomes, inputs * members).T

    return relative_gap(changes(coarse), changes(fine))


def float32_gap(solver: Solver, pilot: np.ndarray) -> float:
    """How far the pilot's paths are from those in float64, on the same steps."""
    exact = derive_solver(solver, dtype="float64", outcomes=(), by=(), differentiated=())
    single = solver.on(1)(pilot, keep=True)
    double = exact.on(1)(pilot, keep=True)
    sound = single.outputs[STATUS] == OK
    return relative_gap(single.paths[..., sound], double.paths[..., sound])
