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

from jaxpolio.compiler.graph import Unsupported
from jaxpolio.core.model import Model
from jaxpolio.engine.error_control import Solver, Tuning
from jaxpolio.engine.gpu import checked_gpu_kernel
from jaxpolio.engine.kernel import Kernel, KernelSpec, Outcome
from jaxpolio.engine.kernel_choice import CPU_TILE, KERNELS, build_kernel, devices_of, xla_fallback_note
from jaxpolio.engine.methods import Method, build_spec, fastest_rate, fixed_values
from jaxpolio.engine.model_traits import is_large, may_jump, trim_pilot
from jaxpolio.engine.native import NativeKernel
from jaxpolio.engine.step_size import JUMP_OR_DT_ADVICE, choose_grid, estimate_error
from jaxpolio.engine.stochastic import member_keys
from jaxpolio.schemes.grid import Grid, make_grid
from jaxpolio.schemes.registry import MOST_DENSE, MULTINOMIAL
from jaxpolio.support.diagnostics import Diagnostic
from jaxpolio.support.errors import choose
from jaxpolio.support.progress import Stopwatch, waiting

ONE_MEMBER = np.zeros((0, 1))  # a solver's input where nothing varies
GPU_TILE = 1024
STIFFNESS_ADVICE = "If some rates are far faster than others, the model is stiff, and scheme kvaerno5 will be quicker."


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
    spec = build_spec(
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
        kernel, notes = _pilot_kernel(spec, placement.kernel, placement.platform, placement.tile)
        if stopwatch:  # XLA compiles only when a kernel is first bound
            kernel.bind(fixed_values(spec, model, save.times[-1]), make_grid(model, save.times, None))
    fixed, pilot = fixed_values(spec, model, save.times[-1]), trim_pilot(spec.system, pilot)
    steps = make_grid(model, save.times, method.dt) if grid is None else grid
    if save.relative:
        steps = steps.with_periods(*save.relative(spec.observed_rows))
    some_always_fail, error = False, None
    if spec.controlled:
        # The search for the fewest steps runs the pilot about 20 times, to save about a third.
        thin = not even and (not is_large(spec.system) or runs > 60 * pilot.shape[1])
        with waiting("choosing steps", _why_slow(spec)):
            steps, some_always_fail = choose_grid(spec, kernel, fixed, pilot, steps, thin, lambda: fastest_rate(model))
    elif grid is None:
        error = method.bias if spec.stochastic else estimate_error(spec, kernel, fixed, pilot, steps)
    with compiling():
        solver = _move_to_device(Solver(spec, kernel, Tuning(fixed, steps, some_always_fail, error)), placement, pilot)
    return dataclasses.replace(solver, diagnostics=notes + solver.diagnostics)


def rebuild_solver(spec: KernelSpec, tuning: Tuning, placement: Placement, pilot: np.ndarray, on_gpu: str) -> Solver:
    """The solver that had this spec and these steps, in another process. `on_gpu` is the choice of kernel there."""
    kernel, _ = _pilot_kernel(spec, placement.kernel, placement.platform, placement.tile)
    return _move_to_device(Solver(spec, kernel, tuning), placement._replace(kernel=on_gpu), pilot)


def derive_solver(solver: Solver, placement: Placement = Placement(), **changes: Any) -> Solver:  # noqa: B008
    """A solver on the CPU with the same steps, whose spec has these changes: other derivatives, say, or precision."""
    spec = dataclasses.replace(solver.spec, **changes)
    return Solver(spec, build_kernel(spec, placement.kernel, tile=placement.tile)[0], solver.tuning)


def _why_slow(spec: KernelSpec) -> str:
    may_be_stiff = spec.scheme != "kvaerno5" and spec.system.network.cells <= MOST_DENSE
    return " ".join([JUMP_OR_DT_ADVICE] * may_jump(spec.system) + [STIFFNESS_ADVICE] * may_be_stiff)


def _pilot_kernel(spec: KernelSpec, choice: str, platform: str | None, tile: int) -> tuple[Kernel, list[Diagnostic]]:
    """The kernel on which the steps are chosen, with any note.

    A native kernel chooses them on the CPU, so that a GPU takes the same steps.
    """
    kernel, notes = build_kernel(spec, choice, tile=tile)
    return (_xla_kernel_on(spec, platform) if platform and kernel.name == "xla" else kernel), list(notes)


def _xla_kernel_on(spec: KernelSpec, platform: str) -> Kernel:
    return build_kernel(spec, "xla", devices_of(platform)[0], GPU_TILE if platform == "gpu" else CPU_TILE)[0]


def _move_to_device(solver: Solver, placement: Placement, pilot: np.ndarray) -> Solver:
    """The solver with its native kernel compiled for the GPU, if one is to be used. Any other is already in place.

    If the GPU cannot run that kernel, or disagrees with the CPU on the pilot, the xla kernel runs, with a note. The
    solver uses the first card. Others are left alone unless they are to be used, since JAX takes most of their memory.
    """
    native, notes = solver.kernel, list[Diagnostic]()
    if placement.platform != "gpu" or not isinstance(native, NativeKernel):
        return solver
    if solver.spec.stochastic:
        pilot = np.vstack([pilot, member_keys(np, 0, np.arange(pilot.shape[1]))])
    cards = devices_of("gpu")[: None if placement.every_card else 1]
    try:
        kernel, *_ = [checked_gpu_kernel(solver, native, card, pilot) for card in cards]
    except Unsupported as reason:
        kernel = _xla_kernel_on(solver.spec, "gpu")
        notes = [xla_fallback_note(choose("kernel", placement.kernel, KERNELS), reason)]
    return Solver(solver.spec, kernel, solver.tuning, notes)
