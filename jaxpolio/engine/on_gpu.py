"""The `native` kernel on a GPU: the same expressions, as one kernel with a thread for each member."""

import jax
import numpy as np

from jaxpolio.compiler.gpu_loop import GpuLoop
from jaxpolio.compiler.ptx import INDEX_DTYPE
from jaxpolio.compiler.time_loop import Shared
from jaxpolio.compiler.tracing import Expressions
from jaxpolio.engine.kernel import Batch, BoundKernel, batch_of
from jaxpolio.engine.native import shared_arrays
from jaxpolio.schemes.grid import Grid

NARROWEST = 256  # members in a call. Calls have a power of two, since XLA compiles anew for each number.


class GpuKernel:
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
            width = max(1 << (members - 1).bit_length(), NARROWEST)
            padded = varied.take(np.arange(width), axis=1, mode="clip").astype(expressions.dtype)
            with jax.enable_x64(True):
                found = self._function(times * needs_paths, jax.device_put(padded, self._device), common)
            outputs, paths = (np.asarray(each)[..., :members] for each in found)
            paths = paths if needs_paths else np.zeros((times, expressions.saved_count, 0), expressions.dtype)
            return batch_of(outputs.copy(), paths, keep, centre)

        return run
