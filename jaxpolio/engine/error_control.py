"""A kernel on its grid: members in, accurate members out."""

import dataclasses
import math
import threading
from typing import NamedTuple

import numpy as np

from jaxpolio.core.model import Model
from jaxpolio.engine.batches import fill_functions
from jaxpolio.engine.kernel import ERROR, STATUS, Batch, BoundKernel, Kernel, KernelSpec
from jaxpolio.engine.methods import Method, fastest_rate, fixed_values
from jaxpolio.engine.sizing import is_large, may_jump, pilot_of, tile_for
from jaxpolio.engine.steps import JUMP_OR_DT, choose_grid, coarsened, estimate_error
from jaxpolio.schemes.grid import MOST_STEPS, Grid, make_grid
from jaxpolio.schemes.registry import MOST_DENSE
from jaxpolio.schemes.step import INACCURATE, OK
from jaxpolio.support.diagnostics import Diagnostic
from jaxpolio.support.progress import waiting

REFINEMENTS = (2, 4, 8, 16, 64, 256, 1024)
STIFF = "If some rates are far faster than others, the model is stiff, and scheme kvaerno5 will be quicker."


class Tuning(NamedTuple):
    """What the pilot settled. It is plain data, so that every worker can run the same."""

    fixed: np.ndarray  # the inputs that all members share
    grid: Grid
    some_always_fail: bool  # on any grid, so that chasing every failure would be a waste
    error: float | None  # estimated on the pilot, where members are not watched

    @property
    def times(self) -> np.ndarray:
        return self.grid.stops[self.grid.saved]

    @property
    def end(self) -> float:
        return float(self.grid.stops[-1])


@dataclasses.dataclass
class _Lenient:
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
        least = tile_for(spec.system, 256)
        return int(np.clip(2 ** math.floor(math.log2(min(by_time, by_memory))), least, largest))

    def on(self, factor: int) -> BoundKernel:
        """The kernel on steps that are `factor` times as fine."""
        if factor not in self._bound:
            self._bound[factor] = self.kernel.bind(self.tuning.fixed, self.tuning.grid.refined(factor))
        return self._bound[factor]

    def __call__(self, varied: np.ndarray, keep: bool = False, centre: np.ndarray | None = None) -> Batch:
        """The members that fail run again, on ever finer steps."""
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
            fill_functions(self.spec, self.tuning.fixed, varied, outputs)
        return batch

    def suited_to(self, pilot: np.ndarray, tolerance: float) -> "Solver":
        """A solver on fewer steps, if these members allow it. It holds each member to this tolerance, or to its own."""
        if not self.spec.controlled or self.spec.adaptive:
            return self
        spec = dataclasses.replace(self.spec, tolerance=max(tolerance, self.spec.tolerance))
        kernel = _Lenient(self.kernel, spec.tolerance, self.kernel.name)
        grid = coarsened(spec, kernel, self.tuning.fixed, pilot, self.tuning.grid)
        return Solver(spec, kernel, self.tuning._replace(grid=grid))

    def _may_improve(self, statuses: np.ndarray, factor: int) -> np.ndarray:
        """Finer steps can always cure an error. They can cure a negative or infinite state only if steps caused it."""
        futile = self.spec.adaptive or (self.tuning.some_always_fail and factor > 8)
        return statuses == INACCURATE if futile else statuses != OK


def _why_slow(spec: KernelSpec) -> str:
    may_be_stiff = spec.scheme != "kvaerno5" and spec.system.network.cells <= MOST_DENSE
    return " ".join([JUMP_OR_DT] * may_jump(spec.system) + [STIFF] * may_be_stiff)


def tuned(
    spec: KernelSpec,
    kernel: Kernel,
    model: Model,
    method: Method,
    times: np.ndarray,
    pilot: np.ndarray,
    runs: float = math.inf,
    flags: np.ndarray | None = None,
    even: bool = False,
) -> Solver:
    """The kernel on steps that suit the pilot; or on the method's own, with their error. `runs` are to follow.

    A spec with observed values needs their `flags` [row, time]. With `even`, steps are not lengthened where little
    changes.
    """
    fixed, grid = fixed_values(spec, model, times[-1]), make_grid(model, times, method.dt)
    grid = grid if flags is None else grid.with_periods(*flags)
    pilot = pilot_of(spec.system, pilot)
    if spec.controlled:
        # The search for the fewest steps runs the pilot about 20 times, to save about a third.
        thin = not even and (not is_large(spec.system) or runs > 60 * pilot.shape[1])
        with waiting("choosing steps", _why_slow(spec)):
            grid, some_always_fail = choose_grid(spec, kernel, fixed, pilot, grid, thin, lambda: fastest_rate(model))
        return Solver(spec, kernel, Tuning(fixed, grid, some_always_fail, error=None))
    error = method.bias if spec.stochastic else estimate_error(spec, kernel, fixed, pilot, grid)
    return Solver(spec, kernel, Tuning(fixed, grid, False, error))
