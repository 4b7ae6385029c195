"""The wording of the pure solver's warnings."""

from jaxpolio.core.diagnostics import USE_FLOAT64
from jaxpolio.engine.diagnostics import xla_kernel_used
from jaxpolio.support.diagnostics import Diagnostic, warning


def many_float32_steps(steps: int) -> Diagnostic:
    message = (
        f"Over {steps:,} steps, float32's rounding can reach the third digit, and slow flows are lost. {USE_FLOAT64}"
    )
    return warning("float32_many_steps", message, steps=steps)


def gpu_kernel_replaced(reason: str) -> Diagnostic:
    return warning("gpu_kernel_replaced", f"{xla_kernel_used(reason)} Give kernel='xla' to ask for it.", reason=reason)
