"""Choose a kernel for a spec, and compile it once."""

import dataclasses
import functools
import math
from collections.abc import Callable, Hashable, Mapping
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np

from jaxpolio.compiler.graph import Unsupported
from jaxpolio.compiler.loop import Carry, Program
from jaxpolio.core.flows import Values
from jaxpolio.core.grid import still_grid
from jaxpolio.core.numeric import Numbers
from jaxpolio.core.schemes import MULTINOMIAL, check_scheme
from jaxpolio.core.system import System
from jaxpolio.engine.batches import MemberFunction, batched
from jaxpolio.engine.deterministic import deterministic
from jaxpolio.engine.kernel import BoundKernel, Kernel, KernelSpec
from jaxpolio.engine.native import NativeKernel
from jaxpolio.engine.sizing import slope_operations, suits_native, tile_for
from jaxpolio.engine.stochastic import stochastic
from jaxpolio.engine.tangents import differentiated
from jaxpolio.engine.xla import XlaKernel
from jaxpolio.support.errors import InputError, choose

KERNELS = ("auto", "native", "xla")
CPU_TILE = 256  # members whose state stays in the first-level cache
ADAPTIVE_TILE = 8  # each waits for the slowest, and more are no faster
FEWEST_ROWS = 128  # of the xla kernel's grid, each size of which compiles anew
ADAPTIVE_ROWS = 2048  # since an adaptive scheme takes seconds to compile
ELEMENTWISE_TILE = 64
MOST_FORCED = 30_000  # operations of a model with strata, where the native kernel is asked for

Shapes: TypeAlias = dict[str, tuple[int, ...]]


def program_of(spec: KernelSpec, unrolled: bool = False) -> Program[Any]:
    """The type of its carry depends on the spec, and no kernel looks inside it."""
    program: Program[Any] = stochastic(spec, unrolled) if spec.stochastic else deterministic(spec)
    return differentiated(spec, program) if spec.by else program


@functools.lru_cache(maxsize=64)
def build_kernel(
    spec: KernelSpec, choice: str = "auto", device: jax.Device | None = None, tile: int = CPU_TILE
) -> tuple[Kernel, str]:
    """The kernel, and a note if it is not the fastest that the device has. With no device it runs on the CPU."""
    choice = choose("kernel", choice, KERNELS)
    check_scheme(spec.system.network, MULTINOMIAL if spec.stochastic else spec.scheme)
    if spec.strata:
        spec = _without_functions(spec)
        if choice == "native" and (operations := slope_operations(spec.system)) > MOST_FORCED:
            raise InputError(
                f"The native kernel would write out {operations:,} operations for each slope, and its limit is "
                f"{MOST_FORCED:,}. Leave out --kernel, and the model runs as arrays."
            )
        choice = "xla" if choice == "auto" and not suits_native(spec) else choice
        tile = tile_for(spec.system, tile) if device is None or device.platform == "cpu" else tile
    return _compile(spec, functools.partial(program_of, spec), choice, device, tile)


def _without_functions(spec: KernelSpec) -> KernelSpec:
    """Their linear algebra would not fit the native kernel, and would run again with every trial of the steps."""
    outcomes = [each._replace(subject=_left_out) if each.kind == "function" else each for each in spec.outcomes]
    return dataclasses.replace(spec, outcomes=tuple(outcomes))


def _left_out(system: System, values: Values) -> jax.Array:
    return jnp.zeros(())


def _compile(
    spec: KernelSpec, program: Callable[[bool], Program[Carry]], choice: str, device: jax.Device | None, tile: int
) -> tuple[Kernel, str]:
    """`program` is told whether it is for the native kernel."""
    note = ""
    if choice != "xla" and device is None:
        try:
            return _native_kernel(spec, program(True)), ""
        except Unsupported as reason:
            if choice == "native":
                raise InputError(f"The native kernel cannot run, because {reason}. Use kernel xla.") from reason
            note = f"The xla kernel ran in place of the faster native one, because {reason}."
    return _xla_kernel(spec, program(False), device, tile), note


def _native_kernel(spec: KernelSpec, program: Program[Carry]) -> Kernel:
    if spec.adaptive:
        raise Unsupported(f"{spec.scheme} is adaptive")
    if spec.system.network.transports and spec.scheme in ("nsfd", "nsfd2"):
        raise Unsupported(f"{spec.scheme} solves for all the cells between which people move")
    with jax.enable_x64(True):
        return NativeKernel(spec, program)


def _xla_kernel(spec: KernelSpec, program: Program[Carry], device: jax.Device | None, tile: int) -> Kernel:
    rows = FEWEST_ROWS
    if spec.adaptive:
        rows = ADAPTIVE_ROWS
        if device is None:
            tile = min(tile, ADAPTIVE_TILE)
    return XlaKernel(spec, program, tile, device or jax.local_devices(backend="cpu")[0], rows)


@functools.lru_cache(maxsize=64)
def _elementwise(
    function: MemberFunction, system: System, names: tuple[str, ...], *more: Hashable
) -> tuple[BoundKernel, Shapes]:
    """A kernel that takes no steps and whose outputs are the function's results; and the shapes of those."""
    shapes: Shapes = {}  # filled in when the kernel is traced

    def finish(values: Values, _: jax.Array) -> list[jax.Array]:
        results = function(system, values, *more)
        shapes.update({name: result.shape for name, result in results.items()})
        return list(results.values())

    spec = KernelSpec(system, names, varied=names, scheme="", tolerance=0, controlled=False, saved=("nothing",))
    program = Program(
        start=lambda values: jnp.zeros(()),
        step=lambda values, carry, time, length: carry,
        stop=lambda values, carry, marks: (carry, [carry]),
        finish=finish,
    )
    kernel, _ = _compile(spec, lambda _: program, "auto", None, ELEMENTWISE_TILE)
    return kernel.bind(np.zeros(0), still_grid(system.campaign_count)), shapes


def elementwise(
    function: MemberFunction, system: System, values: Mapping[str, Numbers], *more: Hashable
) -> dict[str, np.ndarray]:
    """`function(system, values, *more)`, a dict of arrays, for each member of `values`. Members are the first axis.

    It is `jit(vmap(function))` in float64, but on the native kernel it compiles several times as fast.
    """
    if system.network.strata:
        return batched(function, system, values, *more)
    run, shapes = _elementwise(function, system, tuple(values), *more)
    columns = np.broadcast_arrays(*map(np.atleast_1d, values.values()))
    rows = run(np.array(columns, float)).outputs
    members = rows.shape[1]
    ends = np.cumsum([math.prod(shape) for shape in shapes.values()])
    parts = np.split(rows, ends[:-1])
    return {name: part.T.reshape(members, *shape) for (name, shape), part in zip(shapes.items(), parts, strict=True)}
