"""`jp.solve`: the checks of its input, its choice of a kernel, and its test for an infection lost to underflow."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from numpy.typing import ArrayLike

from jaxpolio.core.checks import warn_of_rounded_constants
from jaxpolio.core.flows import Overrides, State, Values
from jaxpolio.core.model import Model
from jaxpolio.core.system import System
from jaxpolio.core.values import checked_values, network_of, system_of
from jaxpolio.engine.kernel_choice import KERNELS
from jaxpolio.numerics.arrays import Array
from jaxpolio.numerics.transforms import bounded_jit, on_any_mesh, refuse_varying
from jaxpolio.pure.diagnostics import many_float32_steps
from jaxpolio.pure.jobs import Example, Job, runs_natively, solving_obstacle
from jaxpolio.schemes.grid import check_times, make_grid
from jaxpolio.schemes.registry import ADAPTIVE, SCHEMES, check_scheme
from jaxpolio.schemes.scan import prepend, scan, segments_of
from jaxpolio.schemes.step import INACCURATE, OK
from jaxpolio.schemes.underflow import is_lost
from jaxpolio.support.diagnostics import warn
from jaxpolio.support.errors import InputError, choose, match_name, positive

FLOAT32_STEPS = 2**14


class Solution(NamedTuple):
    """A value for each saved time, or with strata an array [time, *strata]. Flows are cumulative.

    `status` is 0 (ok), 1 (negative), 2 (non-finite) or 3 (an infection that could return was lost to underflow).
    """

    time: jax.Array
    states: dict[str, jax.Array]
    flows: dict[str, jax.Array]
    status: jax.Array


@on_any_mesh
def solve(
    model: Model,
    parameters: Overrides | None = None,
    initial: Overrides | None = None,
    *,
    times: ArrayLike,
    dt: float | None = None,
    scheme: str | None = None,
    tolerance: float = 1e-6,
    kernel: str = "auto",
) -> Solution:
    """Solve the model from time 0, in the caller's precision.

    Args:
        parameters, initial: Override the model's own values, and may be traced.
        times: The concrete times to save.
        dt: The largest step, which a fixed-step scheme needs.
        scheme: "rk4" by default, or "tsit5" where there is no `dt`.
        tolerance: For the adaptive schemes, "tsit5" and "kvaerno5".
        kernel: "native" insists on the compiled loop, and "xla" on a plain `lax.scan`. "auto" takes the first
            wherever it can.
    """
    if not isinstance(model, Model):
        raise InputError(f"model is {model!r:.40}. Give a jp.Model, such as jp.load_model('sir').")
    values = checked_values(model, parameters, initial)
    solution = integrate(model, values, times, dt, scheme, tolerance, kernel)
    warn_of_rounded_constants(system_of(model), solution.states[model.compartments[0]].dtype)
    if not model.infected:
        return solution
    values = jax.lax.stop_gradient(values)
    paths = jax.lax.stop_gradient(tuple(solution.states.values()))
    status = _flag_underflow(system_of(model), values, solution.time, paths, solution.status)
    return solution._replace(status=status)


@bounded_jit(1)
def _flag_underflow(system: System, values: Values, times: jax.Array, paths: State, status: jax.Array) -> jax.Array:
    """Return the status, changed to INACCURATE if an infection that could return was lost to underflow.

    Every member pays for each check, so there are few: some saved times, and the end in each season.
    """
    whole_paths = tuple(map(prepend, system.initial(values), paths))
    last = len(times) - 1
    checks = [(place, times[place]) for place in sorted({last // 2, 3 * last // 4, last})]
    if periods := [values[shape.keys[3]] for shape in system.shapes if shape.kind == "seasonal"]:
        checks += [(last, times[last] - share * periods[0]) for share in (0.25, 0.5, 0.75)]

    def lost_at(place: jax.Array, time: jax.Array) -> Array:
        return is_lost(system.network, system.rates(values, time), time, whole_paths, place + 1)

    places, moments = zip(*checks, strict=True)
    lost = jax.vmap(lost_at)(jnp.array(places), jnp.array(moments)).any()
    return jnp.where((status == OK) & lost, INACCURATE, status)


def integrate(
    model: Model,
    values: Values,
    times: ArrayLike,
    dt: float | None,
    scheme: str | None,
    tolerance: float = 1e-6,
    kernel: str = "auto",
    by_period: bool = False,
) -> Solution:
    """Do as `solve` for values by their keys, without its checks for a lost infection or for rounded constants.

    With `by_period`, each flow is summed from the saved time before, and not from time 0.
    """
    default = "tsit5" if dt is None else "rk4"
    scheme = choose("scheme", match_name(scheme or default, SCHEMES), SCHEMES)
    if dt is None and scheme not in ADAPTIVE:
        raise InputError(f"Scheme {scheme!r} needs dt here. Give one, or use jp.simulate, which chooses the steps.")
    if scheme in ADAPTIVE:
        refuse_varying(values, f"The adaptive scheme {scheme!r}", ", or use a dt and a fixed-step scheme such as 'rk4'")
    check_scheme(network_of(model), scheme)
    times = check_times(times)
    grid = make_grid(model, times, dt)
    grid = grid.with_periods() if by_period else grid
    dtype = next(iter(values.values())).dtype
    if grid.size > FLOAT32_STEPS and dtype == np.float32:
        warn(many_float32_steps(grid.size))
    tolerance = positive("tolerance", tolerance)
    segments, width = segments_of(grid)
    kernel = choose("kernel", kernel, KERNELS)
    example = Example(model, segments)
    job = Job(system_of(model), scheme, width, grid.due.shape[1], tuple(values), dtype.name, kernel, example)
    if job.kernel != "xla" and runs_natively(job, solving_obstacle(job, values, grid.size)):
        # Only now, since it extends JAX in ways that a release which we do not know may lack.
        from jaxpolio.pure.primitive import bind_solve

        paths, status = bind_solve(job, values, segments)
    else:
        paths, status = scan(job.system, scheme, tolerance, width, values, segments)
    count = len(model.compartments)
    return Solution(
        time=jnp.asarray(times, float),
        states=dict(zip(model.compartments, paths[:count], strict=True)),
        flows=dict(zip(model.flows, paths[count:], strict=True)),
        status=status,
    )
