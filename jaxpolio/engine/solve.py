"""The way in to the engine: from a model, a method, what to save and what to differentiate, to a solver.

`build_solver` chooses the kernel, compiles it, chooses the steps on a pilot of members, and puts it on its device. A
new method of stepping or of differentiating is chosen here, and its callers need not change.
"""

import contextlib
import dataclasses
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxpolio.core.model import Model
from jaxpolio.engine.build import CPU_TILE, build_kernel
from jaxpolio.engine.error_control import Solver, Tuning, tuned
from jaxpolio.engine.kernel import KernelSpec, Outcome
from jaxpolio.engine.methods import Method, fixed_values, spec_of
from jaxpolio.engine.platforms import pilot_kernel, placed
from jaxpolio.engine.sizing import pilot_of
from jaxpolio.engine.whole_people import member_keys
from jaxpolio.schemes.grid import Grid, make_grid
from jaxpolio.schemes.registry import MULTINOMIAL
from jaxpolio.support.progress import Stopwatch

ONE_MEMBER = np.zeros((0, 1))  # a solver's input where nothing varies


class Save(NamedTuple):
    """What a solver returns of each member."""

    times: np.ndarray
    values: tuple[str, ...] | None = None  # compartments and flows' totals, at each time; all compartments by default
    outcomes: tuple[Outcome, ...] = ()
    # The values that are compared with counts. Flows are then summed from 0 between one time and the next.
    observed: tuple[str, ...] = ()
    # From the names of the observed rows to flags [row, time]: 1 where the tolerance holds relative to that value.
    relative: Callable[[Sequence[str]], np.ndarray] | None = None


class Derivatives(NamedTuple):
    """Forward derivatives, which follow the values or the outcomes in a solver's results."""

    by: tuple[str, ...] = ()  # the model's values
    of_outcomes: tuple[str, ...] = ()  # with none, they are of the saved values


class Placement(NamedTuple):
    """Where a solver runs."""

    kernel: str = "auto"
    platform: str | None = None  # as `choose_platform` gives it
    every_card: bool = False  # whether all GPUs are to be used, and so checked
    tile: int = CPU_TILE  # the members that run side by side. With 1, compiling is quick and running slow.


def build_solver(
    model: Model,
    method: Method,
    save: Save,
    varied: Sequence[str] = (),
    pilot: np.ndarray = ONE_MEMBER,
    *,
    derivatives: Derivatives = Derivatives(),  # noqa: B008
    placement: Placement = Placement(),  # noqa: B008
    grid: Grid | None = None,
    runs: float = math.inf,
    even: bool = False,
    stopwatch: Stopwatch | None = None,
) -> Solver:
    """A solver for members that differ in the values `varied`. Calling it with [varied value, member] solves them.

    Args:
        pilot: Typical members, as [varied value, member]. The steps are chosen to hold them to the method's tolerance.
        grid: The very steps to take, in place of that choice. Their error is then neither controlled nor estimated.
        runs: How many members will be solved, which decides how long a search for fewer steps is worth.
        even: Keep the steps short also where little changes.
        stopwatch: It is told which time was spent in compiling.
    """
    spec = spec_of(
        model,
        method,
        varied,
        saved=save.values,
        outcomes=save.outcomes,
        observed=save.observed,
        controlled=method.dt is None and grid is None,
        stochastic=method.scheme == MULTINOMIAL,
        by=derivatives.by,
        differentiated=derivatives.of_outcomes,
    )
    compiling = stopwatch.compiling if stopwatch else contextlib.nullcontext
    with compiling():
        kernel, notes = pilot_kernel(spec, placement.kernel, placement.platform, placement.tile)
        if stopwatch:  # XLA compiles only when a kernel is first bound
            kernel.bind(fixed_values(spec, model, save.times[-1]), make_grid(model, save.times, None))
    flags = save.relative(spec.observed_rows) if save.relative else None
    if grid is None:
        solver = tuned(spec, kernel, model, method, save.times, pilot, runs, flags, even)
    else:
        grid = grid if flags is None else grid.with_periods(*flags)
        solver = Solver(spec, kernel, Tuning(fixed_values(spec, model, save.times[-1]), grid, False, None))
    with compiling():
        solver = _on_device(solver, placement, pilot_of(spec.system, pilot))
    return dataclasses.replace(solver, diagnostics=notes + solver.diagnostics)


def rebuild_solver(spec: KernelSpec, tuning: Tuning, placement: Placement, pilot: np.ndarray, on_gpu: str) -> Solver:
    """The solver that had this spec and these steps, in another process. `on_gpu` is the choice of kernel there."""
    kernel, _ = pilot_kernel(spec, placement.kernel, placement.platform, placement.tile)
    return _on_device(Solver(spec, kernel, tuning), placement._replace(kernel=on_gpu), pilot)


def derive_solver(solver: Solver, placement: Placement = Placement(), **changes: Any) -> Solver:  # noqa: B008
    """A solver on the CPU with the same steps, whose spec has these changes: other derivatives, say, or precision."""
    spec = dataclasses.replace(solver.spec, **changes)
    return Solver(spec, build_kernel(spec, placement.kernel, tile=placement.tile)[0], solver.tuning)


def _on_device(solver: Solver, placement: Placement, pilot: np.ndarray) -> Solver:
    if placement.platform == "gpu" and solver.spec.stochastic:
        pilot = np.vstack([pilot, member_keys(np, 0, np.arange(pilot.shape[1]))])
    solver, notes = placed(solver, placement.kernel, placement.platform, pilot, placement.every_card)
    return dataclasses.replace(solver, diagnostics=notes) if notes else solver
