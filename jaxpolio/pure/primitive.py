"""The solver as a JAX primitive, with its rules for batching, JVP, dead-code elimination and lowering.

Nothing is compiled until JAX has applied them all. So the kernel knows which values differ between members, which
are differentiated, and which results are used; and any rule can still hand the work to the scan.
"""

import dataclasses
import functools
import itertools
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.core import ShapedArray
from jax.extend.core import JaxprEqn, Primitive
from jax.interpreters import ad, batching, mlir, partial_eval

from jaxpolio.compiler.graph import Unsupported
from jaxpolio.core.flows import State, Values
from jaxpolio.numerics.transforms import bounded_jit
from jaxpolio.pure.calls import GRID_OPERANDS, Request, member_shape, solve_by_kernel, solve_by_scan
from jaxpolio.pure.diagnostics import gpu_kernel_replaced
from jaxpolio.pure.jobs import Job, derivative_obstacle, runs_natively, sharding_obstacle
from jaxpolio.schemes.scan import Segments
from jaxpolio.support.diagnostics import warn

Arrays = Sequence[jax.Array]
Tangent = jax.Array | ad.Zero

SOLVE = Primitive("jaxpolio_solve")
SOLVE.multiple_results = True


@bounded_jit(1)
def bind_solve(job: Job, values: Values, segments: Segments) -> tuple[State, jax.Array]:
    """Bind the primitive, and return the paths and the status as `scan` does."""
    request = Request(job, paths=tuple(range(job.path_count)))
    *paths, status = SOLVE.bind(*segments, *(values[name] for name in job.names), request=request)
    return tuple(paths), status


def _abstract_eval(*operands: Any, request: Request) -> list[ShapedArray]:
    members, times, dtype = (
        member_shape(operands[GRID_OPERANDS:]),
        operands[GRID_OPERANDS - 1].size,
        np.dtype(request.job.dtype),
    )
    results = [ShapedArray(members + shape, dtype) for shape in request.shapes(times)]
    return results + [ShapedArray(members, np.dtype(f"i{dtype.itemsize}"), weak_type=True)] * request.status


def _batching_rule(operands: Arrays, axes: Sequence[int | None], *, request: Request) -> tuple[Arrays, list[int]]:
    """Fold the new batch axis into the members' axis, so that nested `vmap`s make one call."""
    # Under vmap, a `lax.cond` copies all that its branches use.
    copied = any(axis is not None for axis in axes[:GRID_OPERANDS])
    if not runs_natively(
        request.job, "the call is inside a cond under vmap" if copied else sharding_obstacle(operands)
    ):
        results = jax.vmap(functools.partial(solve_by_scan, request), tuple(axes))(*operands)
        return results, [0] * len(results)
    values = [
        value[None] if axis is None else jnp.moveaxis(value, axis, 0)
        for value, axis in zip(operands[GRID_OPERANDS:], axes[GRID_OPERANDS:], strict=True)
    ]
    size = next(value.shape[axis] for value, axis in zip(operands, axes, strict=True) if axis is not None)
    shape = (size, *max(value.shape[1:] for value in values))

    def flat(value: jax.Array, axis: int | None) -> jax.Array:
        if axis is None and value.ndim == 1:
            return value[0]
        return jnp.broadcast_to(value if value.ndim == len(shape) else value[:, None], shape).ravel()

    results = SOLVE.bind(*operands[:GRID_OPERANDS], *map(flat, values, axes[GRID_OPERANDS:]), request=request)
    return [result.reshape(shape + result.shape[1:]) for result in results], [0] * len(results)


def _jvp_rule(operands: Arrays, tangents: Sequence[Tangent], *, request: Request) -> tuple[Arrays, Sequence[Tangent]]:
    """Multiply the kernel's Jacobian by the tangents. JAX can transpose that product, so it serves `grad` too."""
    job = request.job
    nonzero = {
        place: each for place, each in enumerate(tangents) if place >= GRID_OPERANDS and not isinstance(each, ad.Zero)
    }
    if not nonzero:
        results = SOLVE.bind(*operands, request=request)
        return results, list(map(_zero_for, results))
    if not runs_natively(job, "it has no second derivatives" if request.by else derivative_obstacle(job, len(nonzero))):
        return _jvp_by_scan(request, operands, nonzero)
    by = tuple(job.names[place - GRID_OPERANDS] for place in nonzero)
    results = SOLVE.bind(*operands, request=dataclasses.replace(request, jacobians=request.paths, by=by))
    count = len(request.paths)
    paths, jacobians, status = results[:count], results[count : 2 * count], results[2 * count :]
    members, cells = member_shape(operands[GRID_OPERANDS:]), job.system.network.strata.shape
    direction = jnp.stack([jnp.broadcast_to(each, members) for each in nonzero.values()], axis=-1)
    direction = direction.reshape(*members, 1, len(by), *(1 for _ in cells))
    tangents_out = [jnp.sum(each * direction, axis=len(members) + 1) for each in jacobians]
    return [*paths, *status], [*tangents_out, *map(_zero_for, status)]


def _zero_for(result: jax.Array) -> ad.Zero:
    return ad.Zero(jax.typeof(result).to_tangent_aval())


def _jvp_by_scan(request: Request, operands: Arrays, nonzero: dict[int, jax.Array]) -> tuple[Arrays, list[Tangent]]:
    def solve(*inputs: jax.Array) -> tuple[Arrays, Arrays]:
        changed = dict(zip(nonzero, inputs, strict=True))
        results = solve_by_scan(request, *(changed.get(place, each) for place, each in enumerate(operands)))
        count = len(results) - request.status
        return results[:count], results[count:]

    results, tangents_out, status = jax.jvp(solve, [operands[place] for place in nonzero], list(nonzero.values()), True)
    return [*results, *status], [*tangents_out, *map(_zero_for, status)]


def _dce_rule(used: list[bool], *rest: Any) -> tuple[list[bool], JaxprEqn | None]:
    """Drop the results that nobody reads. The totals of the flows, for one, double a step's cost."""
    equation: JaxprEqn = rest[-1]  # what comes before it depends on the release of JAX
    if not any(used):
        return [False] * len(equation.invars), None
    kept, request = list(itertools.compress(equation.outvars, used)), equation.params["request"].keep_results(used)
    return [True] * len(equation.invars), equation.replace(outvars=kept, params={"request": request})


def _placement_obstacle(context: mlir.LoweringRuleContext) -> str:
    module = context.module_context
    if module.lowering_parameters.for_export:
        return "its code cannot be exported"
    if tuple(module.platforms) not in (("cpu",), ("cuda",)):
        return "it is for a CPU or for NVIDIA's GPUs alone"
    return "the values are sharded" if getattr(module.axis_context, "num_devices", 1) > 1 else ""


def _is_for_gpu(context: mlir.LoweringRuleContext) -> bool:
    return "cuda" in context.module_context.platforms


def _lowering_rule(context: mlir.LoweringRuleContext, *operands: object, request: Request) -> Any:
    """Lower to the native kernel where it can run, and to the scan otherwise."""
    on_gpu = _is_for_gpu(context)

    def answer(*arrays: jax.Array) -> list[jax.Array]:
        if runs_natively(request.job, _placement_obstacle(context)) and 0 not in member_shape(arrays[GRID_OPERANDS:]):
            try:
                return solve_by_kernel(request, on_gpu, *arrays)
            except Unsupported as reason:
                runs_natively(request.job, str(reason))
                if on_gpu:
                    warn(gpu_kernel_replaced(str(reason)))
        return solve_by_scan(request, *arrays)

    with jax.enable_x64(request.job.dtype == "float64"):
        return mlir.lower_fun(answer)(context, *operands)


SOLVE.def_impl(lambda *operands, request: solve_by_scan(request, *operands))
SOLVE.def_abstract_eval(_abstract_eval)
batching.primitive_batchers[SOLVE] = _batching_rule
ad.primitive_jvps[SOLVE] = _jvp_rule
partial_eval.dce_rules[SOLVE] = _dce_rule
mlir.register_lowering(SOLVE, _lowering_rule)
