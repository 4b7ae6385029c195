"""The choice of a platform and of a kernel for a spec, and the cache of compiled kernels."""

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
from jaxpolio.engine.deterministic import deterministic_program
from jaxpolio.engine.diagnostics import xla_kernel_used
from jaxpolio.engine.kernel import Kernel, KernelSpec
from jaxpolio.engine.model_traits import MOST_FORCED_OPERATIONS, count_rhs_operations, suits_native, tile_size
from jaxpolio.engine.native import NativeKernel, scheme_obstacle
from jaxpolio.engine.stochastic import stochastic_program
from jaxpolio.engine.tangents import with_derivatives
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


def choose_platform(device: str, kernel: str, remote: bool = False) -> str | None:
    """The platform whose devices do all the work, or None for the host's threads. `remote` ones are not looked for."""
    if choose("device", device, ("auto", "cpu", "gpu")) == "auto":
        device = "gpu" if kernel != "native" and not remote and jax.default_backend() == "gpu" else "cpu"
    if device == "cpu":
        return "cpu" if kernel == "xla" and not remote and jax.local_device_count("cpu") > 1 else None
    if not remote:
        devices_of("gpu")
    return "gpu"


def devices_of(platform: str | None) -> list[jax.Device]:
    try:
        return list(jax.local_devices(backend=platform))
    except RuntimeError as error:
        raise InputError(
            "device is gpu, but JAX finds no GPU. On a machine with an NVIDIA card, install the `cuda` extra: "
            "pip install '.[cuda]'. Otherwise use --device cpu."
        ) from error


def build_program(spec: KernelSpec, native: bool = False) -> Program[Any]:
    """The spec's program: deterministic or stochastic, with derivatives if it asks for them.

    The type of its carry depends on the spec, and no kernel looks inside it.
    """
    program: Program[Any] = (stochastic_program if spec.stochastic else deterministic_program)(spec, native)
    return with_derivatives(spec, program) if spec.by else program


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
        if choice == "native" and (operations := count_rhs_operations(spec.system)) > MOST_FORCED_OPERATIONS:
            raise InputError(
                f"The native kernel would write out {operations:,} operations for each slope, and its limit is "
                f"{MOST_FORCED_OPERATIONS:,}. Leave out --kernel, and the model runs as arrays."
            )
        choice = "xla" if choice == "auto" and not suits_native(spec) else choice
        tile = tile_size(spec.system, tile) if device is None or device.platform == "cpu" else tile
    return compile_program(spec, functools.partial(build_program, spec), choice, device, tile)


def _without_functions(spec: KernelSpec) -> KernelSpec:
    """The spec with zeros in place of the outcomes that need no trajectory, such as R0.

    Their linear algebra would not fit the native kernel, and would run again with every trial of the steps.
    """
    outcomes = [each._replace(subject=_left_out) if each.kind == "function" else each for each in spec.outcomes]
    return dataclasses.replace(spec, outcomes=tuple(outcomes))


def _left_out(system: System, values: Values) -> jax.Array:
    return jnp.zeros(())


def compile_program(
    spec: KernelSpec, program: Callable[[bool], Program[Carry]], choice: str, device: jax.Device | None, tile: int
) -> tuple[Kernel, list[Diagnostic]]:
    """Compile a program for the native kernel if it can be, and else for the xla kernel, with a note that says why.

    `program` builds it, and is told whether it is for the native kernel.
    """
    notes = []
    if choice != "xla" and device is None:
        try:
            return _native_kernel(spec, program(True), tile), []
        except Unsupported as reason:
            notes = [xla_fallback_note(choice, reason)]
    return _xla_kernel(spec, program(False), device, tile), notes


def xla_fallback_note(choice: str, reason: Unsupported) -> Diagnostic:
    """The note that the xla kernel ran instead. If the caller insisted on the native one, raise `InputError`."""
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
