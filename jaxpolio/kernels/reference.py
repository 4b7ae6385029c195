"""`--check`: the same members by diffrax, which shares the model's equations with our schemes and nothing else."""

import jax
import jax.numpy as jnp
import numpy as np

from jaxpolio.core.model import Model
from jaxpolio.core.solve import integrate
from jaxpolio.core.status import OK
from jaxpolio.core.waiting import waiting
from jaxpolio.kernels.program import STATUS
from jaxpolio.kernels.solver import Solver
from jaxpolio.kernels.steps import relative_gap

CHECKED_MEMBERS = 32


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


def check(solver: Solver, model: Model, sample: np.ndarray) -> tuple[dict[str, float], list[str]]:
    """The largest relative difference from diffrax in a sample of sound members, and a warning if it is large."""
    grid, sample = solver.course.grid, sample[:, :CHECKED_MEMBERS]
    batch = solver(sample, keep=True)
    sound = batch.outputs[STATUS] == OK
    if not sound.any():
        return {"members": 0, "error": np.nan}, ["No member of the sample is sound, so none was checked."]
    theirs = reference_paths(model, solver.recipe.varied, sample[:, sound], grid.stops[grid.saved])
    if not np.isfinite(theirs).all():
        return {"members": 0, "error": np.nan}, ["diffrax could not solve the model, so nothing was checked."]
    error = relative_gap(batch.paths[:, : len(model.compartments), sound], theirs)
    message = (
        f"The check found a difference from diffrax of {error:.2g} of a compartment's largest saved value, above "
        f"the tolerance of {solver.recipe.tolerance:g}. Give a smaller dt or tolerance."
    )
    return {"members": int(sound.sum()), "error": error}, [message] if error > solver.recipe.tolerance else []
