"""The solver: a kernel on its grid, which solves again on finer steps the members that miss the tolerance."""

import dataclasses
import math
import threading
from typing import NamedTuple

import numpy as np

from jaxpolio.engine.batches import fill_function_outcomes
from jaxpolio.engine.kernel import ERROR, STATUS, Batch, BoundKernel, Kernel, KernelSpec
from jaxpolio.engine.model_traits import tile_size
from jaxpolio.engine.step_size import coarsen_grid
from jaxpolio.schemes.grid import MOST_STEPS, Grid
from jaxpolio.schemes.step import INACCURATE, OK
from jaxpolio.support.diagnostics import Diagnostic

REFINEMENTS = (2, 4, 8, 16, 64, 256, 1024)


class Tuning(NamedTuple):
    """The grid that was chosen on the pilot, and the fixed inputs. It is plain data, which workers can be sent."""

    fixed: np.ndarray  # the inputs that all members share
    grid: Grid
    some_always_fail: bool  # on any grid, so that chasing every failure would be a waste
    error: float | None  # estimated on the pilot, where members' errors are not controlled

    @property
    def times(self) -> np.ndarray:
        return self.grid.stops[self.grid.saved]

    @property
    def end(self) -> float:
        return float(self.grid.stops[-1])


@dataclasses.dataclass
class _LooserKernel:
    """A kernel that passes larger errors than it was compiled for. It gives no sums over the members."""

    kernel: Kernel
    tolerance: float
    name: str

    def bind(self, fixed: np.ndarray, grid: Grid, probe: bool = False) -> BoundKernel:
        bound = self.kernel.bind(fixed, grid, probe)

        def run(varied: np.ndarray, keep: bool = False, centre: np.ndarray | None = None) -> Batch:
            batch = bound(varied, keep)
            statuses = batch.outputs[STATUS]
            statuses[(statuses == INACCURATE) & (batch.outputs[ERROR] <= self.tolerance)] = OK
            return batch

        return run


class Check(NamedTuple):
    """What `--check` found. diffrax shares the model's equations with our schemes, and nothing else."""

    members: int  # that were compared
    error: float  # the largest relative difference
    sound: int  # the members of the sample that could have been compared


@dataclasses.dataclass
class Solver:
    """A kernel with its grid. Call it to solve members under error control, or use `on` for fixed steps."""

    spec: KernelSpec
    kernel: Kernel
    tuning: Tuning
    diagnostics: list[Diagnostic] = dataclasses.field(default_factory=list)  # a note, if its kernel is not the fastest
    cancelled: threading.Event = dataclasses.field(default_factory=threading.Event)
    _bound: dict[int, BoundKernel] = dataclasses.field(default_factory=dict)

    @property
    def steps(self) -> int:
        return self.tuning.grid.size * (2 if self.spec.controlled else 1)

    def block_size(self, largest: int) -> int:
        """As many members as take some tens of milliseconds, and whose paths take at most 64 MB."""
        spec = self.spec
        step_cost = (
            len(spec.system.network.flow_names) * spec.strata.size * (1 + len(spec.by)) * (8 if spec.stochastic else 1)
        )
        by_time = 2**27 / (max(self.steps, 1) * step_cost)
        by_memory = 2**23 / (len(self.tuning.grid.saved) * spec.saved_count)
        least = tile_size(spec.system, 256)
        return int(np.clip(2 ** math.floor(math.log2(min(by_time, by_memory))), least, largest))

    def on(self, factor: int) -> BoundKernel:
        """The kernel on steps that are `factor` times as fine."""
        if factor not in self._bound:
            self._bound[factor] = self.kernel.bind(self.tuning.fixed, self.tuning.grid.refined(factor))
        return self._bound[factor]

    def __call__(self, varied: np.ndarray, keep: bool = False, centre: np.ndarray | None = None) -> Batch:
        """Solve the members of `varied` [varied value, member]. Those that fail run again, on ever finer steps.

        `keep` and `centre` are as for a `BoundKernel`.
        """
        outputs, paths, sums = batch = self.on(1)(varied, keep, centre)
        for factor in REFINEMENTS if self.spec.controlled else ():
            again = np.flatnonzero(self._may_improve(outputs[STATUS], factor))
            if not again.size or factor * self.tuning.grid.size > MOST_STEPS or self.cancelled.is_set():
                break
            finer = self.on(factor)(varied[:, again], bool(paths.size), centre)
            outputs[:, again] = finer.outputs
            sums += finer.sums
            if paths.size:
                paths[..., again] = finer.paths
        if self.spec.strata:
            fill_function_outcomes(self.spec, self.tuning.fixed, varied, outputs)
        return batch

    def suited_to(self, pilot: np.ndarray, tolerance: float) -> "Solver":
        """A solver on fewer steps, if these members allow it. It holds each member to this tolerance, or to its own."""
        if not self.spec.controlled or self.spec.adaptive:
            return self
        spec = dataclasses.replace(self.spec, tolerance=max(tolerance, self.spec.tolerance))
        kernel = _LooserKernel(self.kernel, spec.tolerance, self.kernel.name)
        grid = coarsen_grid(spec, kernel, self.tuning.fixed, pilot, self.tuning.grid)
        return Solver(spec, kernel, self.tuning._replace(grid=grid))

    def _may_improve(self, statuses: np.ndarray, factor: int) -> np.ndarray:
        """Finer steps can always cure an error. They can cure a negative or infinite state only if steps caused it."""
        futile = self.spec.adaptive or (self.tuning.some_always_fail and factor > 8)
        return statuses == INACCURATE if futile else statuses != OK
