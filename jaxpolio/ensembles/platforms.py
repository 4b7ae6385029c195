"""Which devices do the work, and the kernel that suits them."""

import jax

from jaxpolio.engine.build import CPU_TILE, build_kernel
from jaxpolio.engine.kernel import Kernel, KernelSpec
from jaxpolio.support.errors import InputError, choose

GPU_TILE = 1024


def choose_platform(device: str, kernel: str, remote: bool = False) -> str | None:
    """The platform whose devices do all the work, or None for the host's threads. `remote` ones are not looked for."""
    if choose("device", device, ("auto", "cpu", "gpu")) == "auto":
        device = "gpu" if kernel != "native" and not remote and jax.default_backend() == "gpu" else "cpu"
    if device == "cpu":
        return "cpu" if kernel == "xla" and not remote and jax.local_device_count("cpu") > 1 else None
    if kernel == "native":
        raise InputError("The native kernel runs on the CPU alone. Leave out --kernel, or --device gpu.")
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


def kernel_for(spec: KernelSpec, kernel: str, platform: str | None) -> tuple[Kernel, str]:
    """On an accelerator, this kernel runs only the pilot and the members that need finer steps."""
    device = devices_of(platform)[0] if platform else None
    return build_kernel(spec, kernel, device, GPU_TILE if platform == "gpu" else CPU_TILE)
