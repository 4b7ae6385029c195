"""Choose a kernel for a spec, and compile it once."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from jaxpolio.compiler.graph import Unsupported
from jaxpolio.compiler.program import Carry, Program
from jaxpolio.core.flows import Values
from jaxpolio.core.system import System
from jaxpolio.engine.deterministic import deterministic
from jaxpolio.engine.diagnostics import xla_kernel_used
from jaxpolio.engine.kernel import Kernel, KernelSpec
from jaxpolio.engine.native import NativeKernel, scheme_obstacle
from jaxpolio.engine.sizing import MOST_FORCED, slope_operations, suits_native, tile_for
from jaxpolio.engine.stochastic import stochastic
from jaxpolio.engine.tangents import differentiated
from jaxpolio.engine.xla import XlaKernel
from jaxpolio.schemes.registry import MULTINOMIAL, check_scheme
from jaxpolio.support.devices import host_device
from jaxpolio.support.diagnostics import Diagnostic
from jaxpolio.support.errors import InputError, choose

KERNELS = ("auto", "native", "xla")
CPU_TILE = 256  # members whose state stays in the first-level cache
ADAPTIVE_TILE = 8  # each waits for the slowest, and more are no faster
FEWEST_ROWS = 128  # of the xla kernel's grid, each size of which compiles anew
ADAPTIVE_ROWS = 2048  # since an adaptive scheme takes seconds to compile


def program_of(spec: KernelSpec, native: bool = False) -> Program[Any]:
    """The type of its carry depends on the spec, and no kernel looks inside it."""
    program: Program[Any] = (stochastic if spec.stochastic else deterministic)(spec, native)
    return differentiated(spec, program) if spec.by else program


@functools.lru_cache(maxsize=64)
def build_kernel(
    spec: KernelSpec, choice: str = "auto", device: jax.Device | None = None, tile: int = CPU_TILE
) -> tuple[Kernel, list[Diagnostic]]:
    """The kernel, and a note if it is not the fastest that the device has. With no device it runs on the CPU.

    The result is cached, so copy the list before changing it.
    """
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
    return compile_program(spec, functools.partial(program_of, spec), choice, device, tile)


def _without_functions(spec: KernelSpec) -> KernelSpec:
    """Their linear algebra would not fit the native kernel, and would run again with every trial of the steps."""
    outcomes = [each._replace(subject=_left_out) if each.kind == "function" else each for each in spec.outcomes]
    return dataclasses.replace(spec, outcomes=tuple(outcomes))


def _left_out(system: System, values: Values) -> jax.Array:
    return jnp.zeros(())


def compile_program(
    spec: KernelSpec, program: Callable[[bool], Program[Carry]], choice: str, device: jax.Device | None, tile: int
) -> tuple[Kernel, list[Diagnostic]]:
    """`program` is told whether it is for the native kernel."""
    notes = []
    if choice != "xla" and device is None:
        try:
            return _native_kernel(spec, program(True), tile), []
        except Unsupported as reason:
            notes = [replacement_note(choice, reason)]
    return _xla_kernel(spec, program(False), device, tile), notes


def replacement_note(choice: str, reason: Unsupported) -> Diagnostic:
    """It is an error for a caller who insisted on the native kernel."""
    if choice == "native":
        raise InputError(f"The native kernel cannot run, because {reason}. Use kernel xla.") from reason
    return xla_kernel_used(str(reason))


def _native_kernel(spec: KernelSpec, program: Program[Carry], tile: int) -> Kernel:
    if obstacle := scheme_obstacle(spec.system.network, spec.scheme):
        raise Unsupported(obstacle)
    with jax.enable_x64(True):
        return NativeKernel(spec, program, tile)


def _xla_kernel(spec: KernelSpec, program: Program[Carry], device: jax.Device | None, tile: int) -> Kernel:
    rows = FEWEST_ROWS
    if spec.adaptive:
        rows = ADAPTIVE_ROWS
        if device is None:
            tile = min(tile, ADAPTIVE_TILE)
    return XlaKernel(spec, program, tile, device or host_device(), rows)
