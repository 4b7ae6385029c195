"""Second opinions on a solver: from diffrax, from finer steps and from float64. advice.py puts them into words."""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxpolio.core.model import Model
from jaxpolio.core.solve import integrate
from jaxpolio.core.status import OK
from jaxpolio.engine.build import build_kernel
from jaxpolio.engine.error_control import Solver
from jaxpolio.engine.kernel import OUTCOMES, STATUS
from jaxpolio.engine.steps import relative_gap
from jaxpolio.support.waiting import waiting

CHECKED_MEMBERS = 32


class Check(NamedTuple):
    """What `--check` found. diffrax shares the model's equations with our schemes, and nothing else."""

    members: int  # that were compared
    error: float  # the largest relative difference
    sound: int  # the members of the sample that could have been compared


def reference_paths(model: Model, names: tuple[str, ...], varied: np.ndarray, times: np.ndarray) -> np.ndarray:
    """States [time, compartment, member] by Tsit5, or by Kvaerno5 where the model is too stiff for that."""
    with jax.enable_x64(True), waiting("solving with diffrax"):
        for scheme in ("tsit5", "kvaerno5"):

            def member(column: jax.Array, scheme: str = scheme) -> jax.Array:
                solution = integrate(model, dict(zip(names, column, strict=True)), None, times, None, scheme, 1e-8)
                return jnp.stack(list(solution.states.values()), axis=1)

            paths = np.asarray(jax.vmap(member, 1, 2)(jnp.asarray(varied, float)))
            if np.isfinite(paths).all():
                break
    return paths


def against_diffrax(solver: Solver, model: Model, sample: np.ndarray) -> Check:
    sample = sample[:, :CHECKED_MEMBERS]
    batch = solver(sample, keep=True)
    sound = batch.outputs[STATUS] == OK
    if not (count := int(sound.sum())):
        return Check(0, np.nan, 0)
    theirs = reference_paths(model, solver.spec.varied, sample[:, sound], solver.tuning.times)
    if not np.isfinite(theirs).all():
        return Check(0, np.nan, count)
    return Check(count, relative_gap(batch.paths[:, : len(model.compartments), sound], theirs), count)


def derivative_gap(solver: Solver, pilot: np.ndarray) -> float:
    """How far the outcomes' derivatives move on halving the steps, which were chosen for the states alone."""
    spec = solver.spec
    coarse, fine = (solver.on(factor)(pilot).outputs for factor in (1, 2))
    sound = (coarse[STATUS] == OK) & (fine[STATUS] == OK)
    first_derivative = OUTCOMES.start + len(spec.outcomes)
    outcomes, inputs, members = len(spec.differentiated), len(pilot), int(sound.sum())
    typical = np.abs(pilot).mean(axis=1)[:, None]

    def changes(outputs: np.ndarray) -> np.ndarray:
        """Of each outcome for a typical change of each input, so that a derivative of 0 is not all error."""
        derivatives = outputs[first_derivative:, sound].reshape(outcomes, inputs, members)
        return (derivatives * typical).reshape(outcomes, inputs * members).T

    return relative_gap(changes(coarse), changes(fine))


def float32_gap(solver: Solver, pilot: np.ndarray) -> float:
    """How far the pilot's paths are from those in float64, on the same steps."""
    exact = dataclasses.replace(solver.spec, dtype="float64", outcomes=(), by=(), differentiated=())
    single = solver.on(1)(pilot, keep=True)
    double = Solver(exact, build_kernel(exact)[0], solver.tuning).on(1)(pilot, keep=True)
    sound = single.outputs[STATUS] == OK
    return relative_gap(single.paths[..., sound], double.paths[..., sound])
