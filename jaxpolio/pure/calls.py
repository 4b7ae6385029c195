"""A `Request` of the solver's primitive, and its two implementations: `lax.scan`, and the native kernel.

Each time that a call is compiled for a GPU, its kernel is first compared with the CPU's.
"""

import dataclasses
import functools
import math
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxpolio.compiler import machine
from jaxpolio.compiler.cpu_handler import CpuHandler
from jaxpolio.compiler.gpu_loop import GpuHandler
from jaxpolio.compiler.graph import Unsupported
from jaxpolio.compiler.program import Interface, Program
from jaxpolio.compiler.time_loop import GridArrays
from jaxpolio.compiler.tracing import Expressions, trace
from jaxpolio.core.flows import State, Values
from jaxpolio.core.values import values_of
from jaxpolio.engine.gpu import gpu_disagreement
from jaxpolio.engine.kernel_choice import devices_of
from jaxpolio.engine.model_traits import fits_native
from jaxpolio.engine.native import CALLS
from jaxpolio.engine.tangents import Dual, unit_directions, with_tangents
from jaxpolio.pure.jobs import Job, fits_gpu_thread
from jaxpolio.schemes.registry import FIXED
from jaxpolio.schemes.scan import Carry, Segments, apply_stop, final_status, initial_carry, scan, take_step
from jaxpolio.support.devices import host_device
from jaxpolio.support.errors import InputError
from jaxpolio.support.threads import run_in_thread

GRID_OPERANDS = len(Segments._fields)  # the operands that come before the values
DIRECTION = "_direction"  # the input, by its place in `by`, that an instance takes its derivatives by

MANY_MEMBERS = 64  # from which the members alone fill the vectors' lanes
TRIAL_MEMBERS = 160  # which end in a partial block of threads
MAX_TRIAL_SEGMENTS = 256  # of the example, which bounds the trial's time and memory
IN_PLACE_OF_ZERO = 0.0625  # with which members would be alike, or nothing would happen


@dataclasses.dataclass(frozen=True)
class Request:
    """The results that JAX still wants of a job once it has transformed it: `paths`, `jacobians`, then any status.

    A value is one number, or one for each member. If any is the latter, each result has a first axis for the members.
    """

    job: Job
    paths: tuple[int, ...]  # of the compartments and the flows, by index: [time, *strata]
    status: bool = True
    jacobians: tuple[int, ...] = ()  # the same indices, for derivatives: [time, input, *strata]
    by: tuple[str, ...] = ()  # the inputs that the Jacobians are with respect to

    def keep_results(self, used: Sequence[bool]) -> "Request":
        """Return the request for only those results whose flag in `used` is set."""
        flags = iter(used)
        paths, jacobians = (tuple(index for index in part if next(flags)) for part in (self.paths, self.jacobians))
        return Request(self.job, paths, any(flags), jacobians, self.by if jacobians else ())

    def shapes(self, times: int) -> list[tuple[int, ...]]:
        """Return the shapes of one member's paths and Jacobians."""
        cells = self.job.system.network.strata.shape
        return [(times, *cells)] * len(self.paths) + [(times, len(self.by), *cells)] * len(self.jacobians)


def member_shape(values: Sequence[jax.Array]) -> tuple[int, ...]:
    """Return (members,) if any value differs between members, or else ()."""
    return max(value.shape for value in values)


def grid_arrays(segments: Segments) -> GridArrays:
    marks = jnp.column_stack([segments.ends, segments.due])
    return GridArrays(*map(jnp.asarray, (segments.starts, segments.lengths, segments.counts, marks, segments.saved)))


def solve_by_scan(request: Request, *operands: jax.Array) -> list[jax.Array]:
    """Compute the request's results with `lax.scan`. The operands are the fields of `Segments`, then the values."""
    job, segments, values = request.job, Segments(*operands[:GRID_OPERANDS]), operands[GRID_OPERANDS:]

    def member(*numbers: jax.Array) -> list[jax.Array]:
        named = dict(zip(job.names, numbers, strict=True))

        def solve(inputs: list[jax.Array]) -> tuple[list[jax.Array], tuple[State, jax.Array]]:
            changed = named | dict(zip(request.by, inputs, strict=True))
            paths, status = scan(job.system, job.scheme, 1.0, job.width, changed, segments)
            return [paths[index] for index in request.jacobians], (paths, status)

        differentiated = jax.jacfwd(solve, has_aux=True) if request.by else solve
        jacobians, (paths, status) = differentiated([named[name] for name in request.by])
        results = [*(paths[index] for index in request.paths), *(jnp.stack(each, axis=1) for each in jacobians)]
        return results + [status] * request.status

    if not member_shape(values):
        return member(*values)
    return jax.vmap(member, tuple(0 if value.ndim else None for value in values))(*values)


def _program(request: Request, paths: tuple[int, ...]) -> Program[Carry]:
    """Build the compiler's program from the functions that the scan uses, saving these paths."""
    system = request.job.system

    def stop(values: Values, carry: Carry, marks: jax.Array) -> tuple[Carry, list[jax.Array]]:
        time, *events = marks
        carry, saved = apply_stop(system, values, carry, time, events)
        return carry, [saved[index] for index in paths]

    def finish(values: Values, carry: Carry) -> list[jax.Array]:
        return [final_status(system, values, carry).astype(float) if request.status else jnp.zeros(())]

    step = functools.partial(take_step, system, FIXED[request.job.scheme].advance)
    return Program(functools.partial(initial_carry, system), step, stop, finish)


def _jvp_program(request: Request, in_lanes: bool) -> Program[Dual[Carry]]:
    """Build the program that also carries tangents: one direction for each instance if `in_lanes`, or else all."""

    def directions(values: Values) -> list[jax.Array]:
        if not in_lanes:
            return unit_directions(len(request.by), request.job.dtype)
        return [jnp.where(values[DIRECTION] == place, jnp.ones(1), 0) for place in range(len(request.by))]

    def saved(paths: Dual[list[jax.Array]]) -> list[jax.Array]:
        return paths.primal[: len(request.paths)] + paths.tangents[len(request.paths) :]

    program = _program(request, request.paths + request.jacobians)
    return with_tangents(program, request.by, directions, saved, lambda outputs: outputs.primal)


@functools.lru_cache(maxsize=64)
def _trace_request(request: Request, varied: tuple[str, ...]) -> tuple[Expressions, list[int]]:
    """Return the request's expressions, and the size of each array that a stop saves."""
    job, in_lanes = request.job, DIRECTION in varied
    program: Program[Any] = _jvp_program(request, in_lanes) if request.by else _program(request, request.paths)
    interface = Interface(job.names + (DIRECTION,) * in_lanes, varied, 1 + job.events, job.dtype)
    cells, directions = job.system.network.strata.size, 1 if in_lanes else len(request.by)
    return trace(program, interface, CALLS), [cells] * len(request.paths) + [directions * cells] * len(
        request.jacobians
    )


@functools.lru_cache(maxsize=64)
def _cpu_handler(request: Request, varied: tuple[str, ...], processor: machine.Processor) -> CpuHandler:
    expressions, sizes = _trace_request(request, varied)
    return CpuHandler(expressions, processor, sizes, MANY_MEMBERS if varied else 1)


@functools.lru_cache(maxsize=64)
def _gpu_handler(request: Request, varied: tuple[str, ...]) -> GpuHandler:
    return GpuHandler(*_trace_request(request, varied))


def _tangents_in_lanes(request: Request, members: int, on_gpu: bool) -> bool:
    """Whether each input's derivatives are an instance of their own, which repeats the member's solution.

    That fills the lanes which few members leave empty, and compiles as fast for many inputs as for one.
    """
    inputs, job = len(request.by), request.job
    fits = fits_native(job.system, 1 + 2 * inputs) and (not on_gpu or fits_gpu_thread(job, 1 + inputs))
    return inputs > 1 and (members < MANY_MEMBERS or not fits)


def solve_by_kernel(request: Request, on_gpu: bool, *operands: jax.Array) -> list[jax.Array]:
    """Compute the request's results by a call of the native kernel, or raise `Unsupported`."""
    job, segments, values = request.job, Segments(*operands[:GRID_OPERANDS]), operands[GRID_OPERANDS:]
    axis = member_shape(values)
    members = math.prod(axis)
    in_lanes = _tangents_in_lanes(request, members, on_gpu)
    copies = len(request.by) if in_lanes else 1
    varied = {name: jnp.repeat(value, copies) for name, value in zip(job.names, values, strict=True) if value.ndim}
    if in_lanes:
        varied[DIRECTION] = jnp.tile(jnp.arange(copies, dtype=job.dtype), members)

    any_grid = dataclasses.replace(request, job=dataclasses.replace(job, width=0, kernel="auto"))
    on_cpu = _cpu_handler(any_grid, tuple(varied), machine.host())
    handler = _gpu_handler(any_grid, tuple(varied)) if on_gpu else on_cpu
    if isinstance(handler, GpuHandler) and (fault := _gpu_disagreement(request, tuple(varied), on_cpu, handler)):
        raise Unsupported(fault)
    fixed = [value for value in values if not value.ndim]
    saved, outputs = handler(members * copies, list(varied.values()), fixed, grid_arrays(segments), job.width)

    times = len(segments.saved)
    saved = [each.reshape(members, copies, times, -1) for each in saved]
    paths = [each[:, 0] for each in saved[: len(request.paths)]]
    jacobians = [each.swapaxes(1, 2) for each in saved[len(request.paths) :]]
    results = [each.reshape(axis + shape) for each, shape in zip(paths + jacobians, request.shapes(times), strict=True)]
    return results + [outputs[::copies].reshape(axis).astype(int)] * request.status


def _gpu_disagreement(request: Request, varied: tuple[str, ...], on_cpu: CpuHandler, on_gpu: GpuHandler) -> str:
    """Run both kernels on members near the model's own values, and return why the GPU's cannot be trusted.

    The text is empty if they agree, or if there is no GPU to run it.
    """
    try:
        card = devices_of("gpu")[0]
    except InputError:
        return ""
    if host_device().platform != "cpu":
        return "JAX_PLATFORMS leaves out the CPU, beside which it must first be tried"
    job, names = request.job, [name for name in varied if name != DIRECTION]
    own, segments = values_of(job.example.model, job.names), _first_segments(job.example.segments)
    own = {name: value or IN_PLACE_OF_ZERO for name, value in own.items()}
    pilot = np.reshape([own[name] for name in names], (-1, 1)) * np.random.default_rng(0).uniform(
        0.9, 1, (len(names), TRIAL_MEMBERS)
    )
    directions = [np.arange(TRIAL_MEMBERS) % len(request.by)] if DIRECTION in varied else []
    fixed = [np.array(own[name], job.dtype) for name in job.names if name not in varied]

    @functools.partial(jax.jit, static_argnums=0)
    def rows(
        handler: CpuHandler | GpuHandler, varied: list[jax.Array], fixed: list[jax.Array], grid: Segments
    ) -> jax.Array:
        saved, outputs = handler(TRIAL_MEMBERS, varied, fixed, grid_arrays(grid), int(segments.counts.max(initial=1)))
        return jnp.hstack([each.reshape(TRIAL_MEMBERS, -1) for each in (*saved, outputs)]).T

    def run(handler: CpuHandler | GpuHandler, device: jax.Device, values: np.ndarray) -> np.ndarray:
        inputs = [row.astype(job.dtype) for row in (*values, *directions)], fixed, segments
        with jax.enable_x64(job.dtype == "float64"):
            return np.asarray(rows(handler, *jax.device_put(inputs, device)))

    sides = functools.partial(run, on_cpu, host_device()), functools.partial(run, on_gpu, card)
    return run_in_thread(lambda: gpu_disagreement(*sides, pilot))


def _first_segments(segments: Segments) -> Segments:
    """Return the first few segments, with every other stop saved, and the last."""
    starts, lengths, counts = (each[:MAX_TRIAL_SEGMENTS] for each in segments[:3])
    stops = len(starts) + 1
    saved = np.arange((stops - 1) % 2, stops, 2, dtype=np.int32)
    return Segments(starts, lengths, counts, segments.ends[:stops], segments.due[:stops], saved)
