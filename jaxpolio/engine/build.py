"""Choose a kernel for a spec, and compile it once."""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jaxpolio.compiler.graph import Unsupported
from jaxpolio.core.flows import Values
from jaxpolio.core.grid import still_grid
from jaxpolio.core.schemes import ADAPTIVE
from jaxpolio.core.system import System
from jaxpolio.engine.deterministic import deterministic
from jaxpolio.engine.native import NativeKernel
from jaxpolio.engine.program import Kernel, KernelSpec, Program
from jaxpolio.engine.stochastic import stochastic
from jaxpolio.engine.tangents import differentiated
from jaxpolio.engine.xla import XlaKernel
from jaxpolio.support.errors import InputError, choose

KERNELS = ("auto", "native", "xla")
CPU_TILE = 256  # members whose state stays in the first-level cache
ADAPTIVE_TILE = 8  # each waits for the slowest, and more are no faster


def program_of(spec: KernelSpec) -> Program:
    program = stochastic(spec) if spec.stochastic else deterministic(spec)
    return differentiated(spec, program) if spec.by else program


@functools.lru_cache(maxsize=64)
def build_kernel(
    spec: KernelSpec, choice: str = "auto", device: Any = None, tile: int = CPU_TILE
) -> tuple[Kernel, str]:
    """The kernel, and a note if it is not the fastest that the device has. With no device it runs on the CPU."""
    return _compile(spec, program_of(spec), choose("kernel", choice, KERNELS), device, tile)


def _compile(spec: KernelSpec, program: Program, choice: str, device: Any, tile: int) -> tuple[Kernel, str]:
    note = ""
    if spec.scheme in ADAPTIVE and device is None:
        tile = min(tile, ADAPTIVE_TILE)
    if choice != "xla" and device is None:
        try:
            if spec.scheme in ADAPTIVE:
                raise Unsupported(f"{spec.scheme} is adaptive")
            with jax.enable_x64(True):
                return NativeKernel(spec, program), ""
        except Unsupported as reason:
            if choice == "native":
                raise InputError(f"The native kernel cannot run, because {reason}. Use kernel xla.") from reason
            note = f"The xla kernel ran in place of the faster native one, because {reason}."
    return XlaKernel(spec, program, tile, device or jax.local_devices(backend="cpu")[0]), note


@functools.lru_cache(maxsize=64)
def _elementwise(function: Callable[..., Any], system: System, names: tuple[str, ...], *more: Any) -> Any:
    shapes: dict[str, tuple[int, ...]] = {}

    def finish(values: Values, _: Any) -> list[Any]:
        results = function(system, values, *more)
        shapes.update({name: result.shape for name, result in results.items()})
        return list(results.values())

    spec = KernelSpec(system, names, names, "", 0, False, saved=("nothing",))
    program = Program(
        lambda _: np.zeros(()), lambda _, carry, *__: carry, lambda _, carry, __: (carry, [carry]), finish
    )
    return _compile(spec, program, "auto", None, 64)[0].bind(np.zeros(0), still_grid(len(system.shares))), shapes


def elementwise(function: Callable[..., Any], system: System, values: Values, *more: Any) -> dict[str, np.ndarray]:
    """`function(system, values, *more)`, a dict of arrays, for each member of `values`. Members are the first axis.

    It is `jit(vmap(function))` in float64, but on the native kernel it compiles several times as fast.
    """
    run, shapes = _elementwise(function, system, tuple(values), *more)
    rows = run(np.array(np.broadcast_arrays(*map(np.atleast_1d, values.values())), float)).outputs
    parts = np.split(rows, np.cumsum([math.prod(shape) for shape in shapes.values()])[:-1])
    return {
        name: part.T.reshape(rows.shape[1], *shape) for (name, shape), part in zip(shapes.items(), parts, strict=True)
    }
