"""Choose a kernel for a recipe, and compile it once."""

import functools
from typing import Any

import jax

from jaxpolio.core.errors import InputError, choose
from jaxpolio.core.schemes import ADAPTIVE
from jaxpolio.kernels.deterministic import deterministic
from jaxpolio.kernels.graph import Unsupported
from jaxpolio.kernels.native import NativeKernel
from jaxpolio.kernels.program import Kernel, Program, Recipe
from jaxpolio.kernels.tangents import differentiated
from jaxpolio.kernels.xla import XlaKernel

KERNELS = ("auto", "native", "xla")
CPU_TILE = 256  # members whose state stays in the first-level cache


def program_of(recipe: Recipe) -> Program:
    program = deterministic(recipe)
    return differentiated(recipe, program) if recipe.by else program


@functools.lru_cache(maxsize=64)
def build_kernel(recipe: Recipe, choice: str = "auto", device: Any = None, tile: int = CPU_TILE) -> tuple[Kernel, str]:
    """The kernel, and a note if it is not the fastest that the device has. With no device it runs on the CPU."""
    choose("kernel", choice, KERNELS)
    program, note = program_of(recipe), ""
    if choice != "xla" and device is None:
        try:
            if recipe.scheme in ADAPTIVE:
                raise Unsupported(f"{recipe.scheme} is adaptive")
            with jax.enable_x64(True):
                return NativeKernel(recipe, program), ""
        except Unsupported as reason:
            if choice == "native":
                raise InputError(f"The native kernel cannot run, because {reason}. Use kernel xla.") from reason
            note = f"The xla kernel ran in place of the faster native one, because {reason}."
    return XlaKernel(recipe, program, tile, device or jax.local_devices(backend="cpu")[0]), note
