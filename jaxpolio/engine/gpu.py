"""The `native` kernel on a GPU, and the check that it gives the CPU's results, which comes before any use."""

import functools
from collections.abc import Callable
from typing import TypeAlias

import jax
import numpy as np

from jaxpolio.compiler.gpu_loop import GpuLoop
from jaxpolio.compiler.graph import Unsupported
from jaxpolio.compiler.ptx import INDEX_DTYPE
from jaxpolio.compiler.time_loop import Shared
from jaxpolio.compiler.tracing import Expressions
from jaxpolio.engine.error_control import Solver
from jaxpolio.engine.kernel import ERROR, Batch, BoundKernel, Kernel, batch_of
from jaxpolio.engine.native import NativeKernel, shared_arrays
from jaxpolio.schemes.grid import Grid

FEWEST_MEMBERS = 256  # members in a call. Calls have a power of two, since XLA compiles anew for each number.
# From values [input, member] to all results [row, member].
Run: TypeAlias = Callable[[np.ndarray], np.ndarray]

AGREEMENT_TOLERANCE = {"float64": 1e-9, "float32": 1e-3}  # of a row's largest value
NUDGE_ULPS = 16  # units in the last place
BY_CHANCE = 128  # one in so many members may differ, as when rounding tips a random draw
ERROR_FLOOR = 1e-3  # an error is a difference of like numbers, so in a trial it needs a scale that is not its own


class GpuKernel:
    """The native kernel's expressions, compiled as one GPU kernel with a thread for each member."""

    name = "native"

    def __init__(self, expressions: Expressions, device: jax.Device) -> None:
        self._expressions, self._device = expressions, device
        self.loop = GpuLoop(expressions)
        self._function = jax.jit(self.traced, static_argnums=0)

    def common(self, fixed: np.ndarray, grid: Grid, probe: bool = False) -> Shared[np.ndarray]:
        shared = shared_arrays(self._expressions, fixed, grid, probe)
        return shared._replace(counts=shared.counts.astype(INDEX_DTYPE), slots=shared.slots.astype(INDEX_DTYPE))

    def traced(self, times: int, varied: jax.Array, common: Shared[jax.Array]) -> tuple[jax.Array, jax.Array]:
        return self.loop(times, varied, common)

    def bind(self, fixed: np.ndarray, grid: Grid, probe: bool = False) -> BoundKernel:
        times, expressions = len(grid.saved), self._expressions
        with jax.enable_x64(True):
            common = jax.device_put(self.common(fixed, grid, probe), self._device)

        def run(varied: np.ndarray, keep: bool = False, centre: np.ndarray | None = None) -> Batch:
            members, needs_paths = varied.shape[1], keep or centre is not None
            width = max(1 << (members - 1).bit_length(), FEWEST_MEMBERS)
            padded = varied.take(np.arange(width), axis=1, mode="clip").astype(expressions.dtype)
            with jax.enable_x64(True):
                found = self._function(times * needs_paths, jax.device_put(padded, self._device), common)
            outputs, paths = (np.asarray(each)[..., :members] for each in found)
            paths = paths if needs_paths else np.zeros((times, expressions.saved_count, 0), expressions.dtype)
            return batch_of(outputs.copy(), paths, keep, centre)

        return run


def gpu_disagreement(on_cpu: Run, on_gpu: Run, pilot: np.ndarray) -> str:
    """Run `pilot` [input, member] on both devices, and say what went wrong on the GPU.

    The text follows "because" in a message, and is empty if the two agree. Some results turn on rounding alone, such as
    the time of a level peak. A second run on the CPU, with the values nudged, shows which: there the GPU may differ in
    twice as many members as that run does.
    """
    right = on_cpu(pilot)
    try:
        found = on_gpu(pilot)
    except (RuntimeError, ValueError) as error:
        return f"it failed on the GPU ({' '.join(str(error).split())[:160]})"
    nudges = np.random.default_rng(0).choice([-NUDGE_ULPS, NUDGE_ULPS], pilot.shape) * float(np.finfo(right.dtype).eps)
    differing, unsettled = (_differs(right, each) for each in (found, on_cpu(pilot * (1 + nudges))))
    members = right.shape[1]
    wrong = differing.sum(axis=1) > 2 * unsettled.sum(axis=1) + members // BY_CHANCE
    if not wrong.any():
        return ""
    return f"on the GPU it differed from the CPU in {differing[wrong].any(axis=0).sum()} of {members} trial members"


def _differs(right: np.ndarray, found: np.ndarray) -> np.ndarray:
    """A mask of the entries that differ. None near underflow does, since a CPU flushes to 0 what a GPU keeps."""
    largest = np.where(np.isfinite(right), np.abs(right), 0).max(axis=1, keepdims=True)
    allowed = AGREEMENT_TOLERANCE[right.dtype.name] * largest + np.sqrt(np.finfo(right.dtype).tiny)
    with np.errstate(invalid="ignore", over="ignore"):
        return ~np.isclose(found, right, rtol=0, atol=allowed, equal_nan=True)


@functools.lru_cache(maxsize=64)
def _gpu_kernel(native: NativeKernel, device: jax.Device) -> GpuKernel:
    return GpuKernel(native.expressions, device)


def checked_gpu_kernel(solver: Solver, native: NativeKernel, device: jax.Device, pilot: np.ndarray) -> Kernel:
    """Compile `native` for a GPU. Raise `Unsupported` unless it gives the solver's results on the pilot."""
    kernel = _gpu_kernel(native, device)
    values, keys = np.split(pilot, [len(pilot) - solver.spec.stochastic])

    def results(run: BoundKernel, values: np.ndarray) -> np.ndarray:
        outputs, paths, _ = run(np.vstack([values, keys]), keep=True)
        outputs[ERROR] += ERROR_FLOOR
        return np.vstack([outputs, paths.reshape(-1, outputs.shape[1])])

    def on_gpu(values: np.ndarray) -> np.ndarray:
        return results(kernel.bind(solver.tuning.fixed, solver.tuning.grid), values)

    if fault := gpu_disagreement(functools.partial(results, solver.on(1)), on_gpu, values):
        raise Unsupported(fault)
    return kernel
