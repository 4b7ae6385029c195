"""A request's answer by the native kernel, as a call that XLA makes."""

import dataclasses
import functools
import math
from typing import Any

import jax
import jax.numpy as jnp

from jaxpolio.compiler import machine
from jaxpolio.compiler.gpu_handler import GpuHandler
from jaxpolio.compiler.graph import Unsupported
from jaxpolio.compiler.handler import Handler
from jaxpolio.compiler.loop import Interface, Program
from jaxpolio.compiler.tracing import Expressions, trace
from jaxpolio.core.flows import Values
from jaxpolio.core.scan import Carry, Segments, final_status, opened, stepped, stopped
from jaxpolio.core.schemes import FIXED
from jaxpolio.engine.native import CALLS
from jaxpolio.engine.sizing import fits_native
from jaxpolio.engine.tangents import Dual, unit_directions, with_tangents
from jaxpolio.pure.first_use import trial_fault
from jaxpolio.pure.jobs import suits_thread
from jaxpolio.pure.requests import DIRECTION, GRID, Request, members_of, stretches_of

MANY_MEMBERS = 64


def _program(request: Request, paths: tuple[int, ...]) -> Program[Carry]:
    """The scan's own parts."""
    system = request.job.system

    def stop(values: Values, carry: Carry, marks: jax.Array) -> tuple[Carry, list[jax.Array]]:
        time, *events = marks
        carry, saved = stopped(system, values, carry, time, events)
        return carry, [saved[index] for index in paths]

    def finish(values: Values, carry: Carry) -> list[jax.Array]:
        return [final_status(system, values, carry).astype(float) if request.status else jnp.zeros(())]

    step = functools.partial(stepped, system, FIXED[request.job.scheme].advance)
    return Program(functools.partial(opened, system), step, stop, finish)


def _differentiated(request: Request, in_lanes: bool) -> Program[Dual[Carry]]:
    def directions(values: Values) -> list[jax.Array]:
        if not in_lanes:
            return unit_directions(len(request.by), request.job.dtype)
        return [jnp.where(values[DIRECTION] == place, jnp.ones(1), 0) for place in range(len(request.by))]

    def saved(paths: Dual[list[jax.Array]]) -> list[jax.Array]:
        return paths.primal[: len(request.paths)] + paths.tangents[len(request.paths) :]

    program = _program(request, request.paths + request.slopes)
    return with_tangents(program, request.by, directions, saved, lambda outputs: outputs.primal)


@functools.lru_cache(maxsize=64)
def _expressed(request: Request, varied: tuple[str, ...]) -> tuple[Expressions, list[int]]:
    """With the size of each array that a stop saves."""
    job, in_lanes = request.job, DIRECTION in varied
    program: Program[Any] = _differentiated(request, in_lanes) if request.by else _program(request, request.paths)
    interface = Interface(job.names + (DIRECTION,) * in_lanes, varied, 1 + job.events, job.dtype)
    cells, directions = job.system.network.strata.size, 1 if in_lanes else len(request.by)
    return trace(program, interface, CALLS), [cells] * len(request.paths) + [directions * cells] * len(request.slopes)


@functools.lru_cache(maxsize=64)
def _handler(request: Request, varied: tuple[str, ...], processor: machine.Processor) -> Handler:
    expressions, sizes = _expressed(request, varied)
    return Handler(expressions, processor, sizes, MANY_MEMBERS if varied else 1)


@functools.lru_cache(maxsize=64)
def _gpu_handler(request: Request, varied: tuple[str, ...]) -> GpuHandler:
    return GpuHandler(*_expressed(request, varied))


def _in_lanes(request: Request, members: int, on_gpu: bool) -> bool:
    """Whether each input's derivatives are an instance of their own, which repeats the member's solution.

    That fills the lanes which few members leave empty, and compiles as fast for many inputs as for one.
    """
    inputs, job = len(request.by), request.job
    fits = fits_native(job.system, 1 + 2 * inputs) and (not on_gpu or suits_thread(job, 1 + inputs))
    return inputs > 1 and (members < MANY_MEMBERS or not fits)


def by_kernel(request: Request, on_gpu: bool, *operands: jax.Array) -> list[jax.Array]:
    job, segments, values = request.job, Segments(*operands[:GRID]), operands[GRID:]
    axis = members_of(values)
    members = math.prod(axis)
    in_lanes = _in_lanes(request, members, on_gpu)
    copies = len(request.by) if in_lanes else 1
    varied = {name: jnp.repeat(value, copies) for name, value in zip(job.names, values, strict=True) if value.ndim}
    if in_lanes:
        varied[DIRECTION] = jnp.tile(jnp.arange(copies, dtype=job.dtype), members)

    any_grid = dataclasses.replace(request, job=dataclasses.replace(job, width=0, kernel="auto"))
    on_cpu = _handler(any_grid, tuple(varied), machine.host())
    handler = _gpu_handler(any_grid, tuple(varied)) if on_gpu else on_cpu
    if isinstance(handler, GpuHandler) and (fault := trial_fault(request, tuple(varied), on_cpu, handler)):
        raise Unsupported(fault)
    fixed = [value for value in values if not value.ndim]
    saved, outputs = handler(members * copies, list(varied.values()), fixed, stretches_of(segments), job.width)

    times = len(segments.saved)
    saved = [each.reshape(members, copies, times, -1) for each in saved]
    paths = [each[:, 0] for each in saved[: len(request.paths)]]
    slopes = [each.swapaxes(1, 2) for each in saved[len(request.paths) :]]
    results = [each.reshape(axis + shape) for each, shape in zip(paths + slopes, request.shapes(times), strict=True)]
    return results + [outputs[::copies].reshape(axis).astype(int)] * request.status
