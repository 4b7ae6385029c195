"""Choose a kernel for a spec, and compile it once."""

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
from jaxpolio.core.system import System
from jaxpolio.engine.deterministic import deterministic
from jaxpolio.engine.kernel import BoundKernel, Kernel, KernelSpec
from jaxpolio.engine.native import NativeKernel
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

MemberFunction: TypeAlias = Callable[..., Mapping[str, jax.Array]]  # of a system, one member's values, and any more
Shapes: TypeAlias = dict[str, tuple[int, ...]]


def program_of(spec: KernelSpec) -> Program[Any]:
    """The type of its carry depends on the spec, and no kernel looks inside it."""
    program: Program[Any] = stochastic(spec) if spec.stochastic else deterministic(spec)
    return differentiated(spec, program) if spec.by else program


@functools.lru_cache(maxsize=64)
def build_kernel(
    spec: KernelSpec, choice: str = "auto", device: jax.Device | None = None, tile: int = CPU_TILE
) -> tuple[Kernel, str]:
    """The kernel, and a note if it is not the fastest that the device has. With no device it runs on the CPU."""
    return _compile(spec, program_of(spec), choose("kernel", choice, KERNELS), device, tile)


def _compile(
    spec: KernelSpec, program: Program[Carry], choice: str, device: jax.Device | None, tile: int
) -> tuple[Kernel, str]:
    note = ""
    if choice != "xla" and device is None:
        try:
            return _native_kernel(spec, program), ""
        except Unsupported as reason:
            if choice == "native":
                raise InputError(f"The native kernel cannot run, because {reason}. Use kernel xla.") from reason
            note = f"The xla kernel ran in place of the faster native one, because {reason}."
    return _xla_kernel(spec, program, device, tile), note


def _native_kernel(spec: KernelSpec, program: Program[Carry]) -> Kernel:
    if spec.adaptive:
        raise Unsupported(f"{spec.scheme} is adaptive")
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
    kernel, _ = _compile(spec, program, "auto", None, ELEMENTWISE_TILE)
    return kernel.bind(np.zeros(0), still_grid(len(system.shares))), shapes


def elementwise(
    function: MemberFunction, system: System, values: Mapping[str, Numbers], *more: Hashable
) -> dict[str, np.ndarray]:
    """`function(system, values, *more)`, a dict of arrays, for each member of `values`. Members are the first axis.

    It is `jit(vmap(function))` in float64, but on the native kernel it compiles several times as fast.
    """
    run, shapes = _elementwise(function, system, tuple(values), *more)
    columns = np.broadcast_arrays(*map(np.atleast_1d, values.values()))
    rows = run(np.array(columns, float)).outputs
    members = rows.shape[1]
    ends = np.cumsum([math.prod(shape) for shape in shapes.values()])
    parts = np.split(rows, ends[:-1])
    return {name: part.T.reshape(members, *shape) for (name, shape), part in zip(shapes.items(), parts, strict=True)}
