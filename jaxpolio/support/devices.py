"""Keeping JAX on the CPU. It would use a GPU for everything if it had one, and only some work is meant for it."""

import contextlib
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    import jax


def host_device() -> "jax.Device":
    """The CPU, unless JAX_PLATFORMS leaves it out."""
    import jax

    try:
        return jax.local_devices(backend="cpu")[0]
    except RuntimeError:
        return jax.local_devices()[0]


def on_cpu() -> contextlib.AbstractContextManager[object]:
    """A context in which the calling thread, and no other, computes on the CPU by default."""
    import jax

    return contextlib.nullcontext() if jax.default_backend() == "cpu" else jax.default_device(host_device())
