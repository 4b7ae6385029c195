"""Which devices do the work, and the kernel that suits them."""

import functools

import jax
import numpy as np

from jaxpolio.compiler.graph import Unsupported
from jaxpolio.engine.agreement import disagreement
from jaxpolio.engine.build import CPU_TILE, KERNELS, build_kernel, replacement_note
from jaxpolio.engine.error_control import Solver
from jaxpolio.engine.kernel import ERROR, BoundKernel, Kernel, KernelSpec
from jaxpolio.engine.native import NativeKernel
from jaxpolio.engine.on_gpu import GpuKernel
from jaxpolio.support.diagnostics import Diagnostic
from jaxpolio.support.errors import InputError, choose

GPU_TILE = 1024
ERROR_FLOOR = 1e-3  # an error is a difference of like numbers, so in a trial it needs a scale that is not its own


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


def pilot_kernel(spec: KernelSpec, choice: str, platform: str | None, tile: int) -> tuple[Kernel, list[Diagnostic]]:
    """The kernel that chooses the steps, with any note. A native one does so on the CPU, so a GPU takes the same."""
    kernel, notes = build_kernel(spec, choice, tile=tile)
    return (_xla_kernel(spec, platform) if platform and kernel.name == "xla" else kernel), list(notes)


def _xla_kernel(spec: KernelSpec, platform: str) -> Kernel:
    return build_kernel(spec, "xla", devices_of(platform)[0], GPU_TILE if platform == "gpu" else CPU_TILE)[0]


def placed(
    solver: Solver, choice: str, platform: str | None, pilot: np.ndarray, every_card: bool = False
) -> tuple[Solver, list[Diagnostic]]:
    """From the solver of `pilot_kernel` to the platform's, with a note if that had to take XLA's loop.

    It runs on the first card. Others are left alone unless they are to be used, since JAX takes most of their memory.
    """
    native, notes = solver.kernel, list[Diagnostic]()
    if platform != "gpu" or not isinstance(native, NativeKernel):
        return solver, notes
    cards = devices_of(platform)[: None if every_card else 1]
    try:
        kernel, *_ = [_checked(solver, _gpu_kernel(native, card), pilot) for card in cards]
    except Unsupported as reason:
        kernel = _xla_kernel(solver.spec, platform)
        notes = [replacement_note(choose("kernel", choice, KERNELS), reason)]
    return Solver(solver.spec, kernel, solver.tuning), notes


@functools.lru_cache(maxsize=64)
def _gpu_kernel(native: NativeKernel, device: jax.Device) -> GpuKernel:
    return GpuKernel(native.expressions, device)


def _checked(solver: Solver, kernel: Kernel, pilot: np.ndarray) -> Kernel:
    values, keys = np.split(pilot, [len(pilot) - solver.spec.stochastic])

    def results(run: BoundKernel, values: np.ndarray) -> np.ndarray:
        outputs, paths, _ = run(np.vstack([values, keys]), keep=True)
        outputs[ERROR] += ERROR_FLOOR
        return np.vstack([outputs, paths.reshape(-1, outputs.shape[1])])

    def on_gpu(values: np.ndarray) -> np.ndarray:
        return results(kernel.bind(solver.tuning.fixed, solver.tuning.grid), values)

    if fault := disagreement(functools.partial(results, solver.on(1)), on_gpu, values):
        raise Unsupported(fault)
    return kernel
