"""Step-size selection: one grid for all members, chosen on a pilot, and the error of a grid that is given."""

from collections.abc import Callable

import numpy as np

from jaxpolio.core.schedules import Schedule
from jaxpolio.engine.kernel import ERROR, NEGLIGIBLE, OUTCOMES, STATUS, Batch, Kernel, KernelSpec
from jaxpolio.engine.model_traits import FEW_CELLS, is_large, may_jump, uses_time
from jaxpolio.schemes.grid import Grid
from jaxpolio.schemes.registry import order_of
from jaxpolio.schemes.step import INACCURATE, NOT_FINITE, OK
from jaxpolio.support.errors import ComputationError

ALIASING_FACTOR = 17  # a prime that divides no usual period or interval
STRETCHES = 32  # at least this many stretches of time get a step length of their own
MOST_CUTS = 24  # each in up to four parts
PASSING_SHARE = 0.97  # the share of the pilot that the grid suits; running the rest again costs less than finer steps
PASSING_WHEN_HALVED = 0.75  # half the steps for all, and the former steps again for the rest, are then less work
MANY_STEPS = 2**15  # double steps, before giving up on members that do not improve
MOST_PILOT_STEPS = 2**22  # double steps, for a pilot of 16 members; a larger one gets fewer
JUMP_ADVICE = (
    "If a rate jumps inside the flows function, as with jnp.where(t > 5, a, b), steps cannot land on the jump. Make "
    "that rate a parameter with a schedule, such as jp.steps({0: b, 5: a})."
)
JUMP_OR_DT_ADVICE = f"{JUMP_ADVICE} Or give a small dt, and accept an error in proportion to it."


def saving_every_stop(grid: Grid) -> Grid:
    """The same grid, saving at all of its stops."""
    return grid._replace(saved=np.arange(len(grid.stops)))


def states_of(spec: KernelSpec, batch: Batch, members: np.ndarray) -> np.ndarray:
    """[time, row, member]: the compartments and any saved cells of theirs, of the members in a mask."""
    return batch.paths[:, spec.rows_of(range(len(spec.system.network.compartments)))][..., members]


def _state_gap(spec: KernelSpec, first: Batch, second: Batch, members: np.ndarray) -> float:
    ours, theirs = (states_of(spec, batch, members) for batch in (first, second))
    return relative_gap(ours, theirs, NEGLIGIBLE * bool(spec.strata))


def _step_budget(spec: KernelSpec) -> int:
    return max(MANY_STEPS * FEW_CELLS // max(spec.system.network.cells, FEW_CELLS), 2**10)


def _magnitudes(spec: KernelSpec, batch: Batch, members: np.ndarray) -> np.ndarray:
    return np.abs(states_of(spec, batch, members)).astype(float)


def _passes(statuses: np.ndarray) -> bool:
    return bool(np.mean(statuses == OK) >= PASSING_SHARE)


def choose_grid(
    spec: KernelSpec,
    kernel: Kernel,
    fixed: np.ndarray,
    pilot: np.ndarray,
    grid: Grid,
    thin: bool,
    fastest_rate: Callable[[], float],
) -> tuple[Grid, bool]:
    """The grid with the fewest steps that suits the pilot, and whether some of its members fail on every grid.

    Each step of this grid is two steps of the scheme, and one of the coarse solution that measures their error.
    `fastest_rate` gives the model's, and is called only if no member is finite.
    """
    grid = grid.refined(2 * STRETCHES).split(grid.stops[-1] / STRETCHES)
    grid = grid._replace(counts=np.minimum(grid.counts, 1))
    if spec.adaptive:
        return _refine_for_interpolation(spec, kernel, fixed, pilot[:, :8], grid), False
    while True:
        grid, some_always_fail = _fit_step_counts(spec, kernel, fixed, pilot, grid, thin, fastest_rate)
        if grid.size > MANY_STEPS or not _is_aliased(spec, kernel, fixed, pilot[:, :16], grid):
            return grid, some_always_fail
        grid = grid.refined(ALIASING_FACTOR)


def coarsen_grid(spec: KernelSpec, kernel: Kernel, fixed: np.ndarray, pilot: np.ndarray, grid: Grid) -> Grid:
    """The grid with its steps halved in number for as long as most of the pilot passes, or else the grid itself."""
    best = grid
    while (coarser := best._replace(counts=-(-best.counts // 2))).size < 0.8 * best.size:
        if np.mean(kernel.bind(fixed, coarser)(pilot).outputs[STATUS] == OK) < PASSING_WHEN_HALVED:
            break
        best = coarser
    return grid if best is grid or _is_aliased(spec, kernel, fixed, pilot[:, :16], best) else best


def _refine_for_interpolation(
    spec: KernelSpec, kernel: Kernel, fixed: np.ndarray, pilot: np.ndarray, grid: Grid
) -> Grid:
    """Refine an adaptive scheme's grid until the Hermite cubic behind peaks and means meets the tolerance.

    The scheme controls its own error, so its grid serves only that cubic. Steps are cut only where it is rough: a fast
    compartment needs tiny ones after each jump, and nowhere else.
    """
    if not spec.interpolated:
        return grid
    for _ in range(MOST_CUTS):
        solved, probed = (
            kernel.bind(fixed, saving_every_stop(grid), probe)(pilot, keep=True) for probe in (False, True)
        )
        parts = _parts_needed(spec, solved, probed)
        if parts.max() == 1 or grid.size > MANY_STEPS:
            break
        grid = grid._replace(counts=grid.counts * parts).split(grid.lengths[1:].min() / 4)
    return grid


def _parts_needed(spec: KernelSpec, solved: Batch, probed: Batch) -> np.ndarray:
    """For each stretch: into how many parts to cut it, up to four, for a cubic that meets the tolerance."""
    sound = np.isin(solved.outputs[STATUS], (OK, INACCURATE))
    states, gaps = (_magnitudes(spec, batch, sound) for batch in (solved, probed))
    # A gap is ten times the error, so members between and beside these few pass too.
    allowed = 3 * spec.tolerance * states.max(axis=0) + np.finfo(spec.dtype).tiny
    excess = (np.minimum(gaps, 256 * allowed) / allowed).max(axis=(1, 2), initial=1)
    return np.ceil(np.nan_to_num(excess, nan=1) ** (1 / 4)).astype(np.int64)


def _is_aliased(spec: KernelSpec, kernel: Kernel, fixed: np.ndarray, pilot: np.ndarray, grid: Grid) -> bool:
    """Whether the grid aliases a short cycle in the rates, which steps of an unrelated length reveal.

    The fine and the coarse solution agree, wrongly, if both meet the cycle at one phase.
    """
    if is_large(spec.system) and not _may_have_short_cycle(spec, fixed, grid):
        return False
    ours, finer = (
        kernel.bind(fixed, saving_every_stop(grid).refined(n))(pilot, keep=True) for n in (1, ALIASING_FACTOR)
    )
    sound = (ours.outputs[STATUS] == OK) & (finer.outputs[STATUS] == OK)
    gap = _state_gap(spec, ours, finer, sound)
    rounding = 4 * ALIASING_FACTOR * grid.size * np.finfo(spec.dtype).eps
    return gap > 2 * spec.tolerance + rounding


def _may_have_short_cycle(spec: KernelSpec, fixed: np.ndarray, grid: Grid) -> bool:
    """Whether a rate may have a period under four steps. One that varies between members counts as short."""
    known, system = dict(zip(spec.fixed, fixed, strict=True)), spec.system
    periods = [known.get(shape.keys[3], 0) for shape in system.shapes if shape.kind == "seasonal"]
    periods += [each.values[3] for _, each in system.factors if isinstance(each, Schedule) and each.kind == "seasonal"]
    return uses_time(system) or min(periods, default=np.inf) < 4 * grid.first_steps()[1].max(initial=0)


def _fit_step_counts(
    spec: KernelSpec,
    kernel: Kernel,
    fixed: np.ndarray,
    pilot: np.ndarray,
    grid: Grid,
    thin: bool,
    fastest_rate: Callable[[], float],
) -> tuple[Grid, bool]:
    """Double the steps until the pilot passes, then `thin` them where it can spare them."""

    def run(counts: np.ndarray, keep: bool = False, probe: bool = False) -> Batch:
        return kernel.bind(fixed, saving_every_stop(grid)._replace(counts=counts), probe)(pilot, keep)

    trials = _double_until_passing(
        spec, lambda factor: run(grid.counts * factor).outputs, grid, pilot.shape[1], fastest_rate
    )
    sound = trials[-1][STATUS] == OK
    if not sound.any():
        # Nothing here is a result, so only show the failure: on accurate steps, if there are any.
        accurate = [(outputs[ERROR] <= spec.tolerance).any() for outputs in trials]
        return grid.refined(2 ** int(np.argmax(accurate))), True
    pilot = pilot[:, sound]
    level = next(i for i, outputs in enumerate(trials) if _passes(outputs[STATUS][sound]))
    safe = grid.counts * 2**level
    if level and thin:
        need = _step_density(spec, run(safe, keep=True), run(safe, keep=True, probe=True))
        safe = _thin_steps(safe, need, lambda counts: _passes(run(counts).outputs[STATUS]))
    some_always_fail = len(trials) > level + 1 or not _passes(trials[-1][STATUS])
    return grid._replace(counts=safe), some_always_fail


def _double_until_passing(
    spec: KernelSpec, run: Callable[[int], np.ndarray], grid: Grid, members: int, fastest_rate: Callable[[], float]
) -> list[np.ndarray]:
    """The pilot's outputs on ever finer steps, until enough of it passes or more steps are no help."""
    most_steps = MOST_PILOT_STEPS // max(members // 16, 1) * _step_budget(spec) // MANY_STEPS
    trials = [run(1)]
    while not _passes(trials[-1][STATUS]):
        steps = grid.size << (len(trials) - 1)
        out_of_patience = steps >= _step_budget(spec) and not _is_improving(trials, spec.tolerance)
        if out_of_patience and (trials[-1][STATUS] == NOT_FINITE).all():
            # Over a long span, so many steps may still be too long to be stable. Go on if enough are within reach.
            out_of_patience = not steps / 2 < fastest_rate() * grid.stops[-1] < most_steps
        if 2 * steps > most_steps or out_of_patience:
            if (trials[-1][STATUS] == INACCURATE).all():
                raise _tolerance_error(spec, 2 * steps, _errors(trials[-1]).min())
            break
        trials.append(run(2 ** len(trials)))
    return trials


def _errors(outputs: np.ndarray) -> np.ndarray:
    return np.nan_to_num(outputs[ERROR], nan=np.inf, posinf=np.inf)


def _is_improving(trials: list[np.ndarray], tolerance: float) -> bool:
    """Whether the last doubling helped any member that still fails."""
    last = trials[-1]
    previous = trials[-2] if len(trials) > 1 else last
    errors = _errors(last)
    shrinking = (last[STATUS] != OK) & (errors > tolerance) & (errors < 0.7 * _errors(previous))
    # Where only the coarse solution blows up, the steps have just become stable, and the next doubling will show it.
    just_stable = (last[STATUS] == INACCURATE) & np.isinf(errors)
    return bool((shrinking | just_stable).any())


def _tolerance_error(spec: KernelSpec, steps: int, error: float) -> ComputationError:
    remedy = (
        JUMP_OR_DT_ADVICE
        if may_jump(spec.system)
        else "Give a larger tolerance, a dt, or another scheme, such as kvaerno5."
    )
    return ComputationError(
        f"{spec.scheme} misses tolerance {spec.tolerance:g} even with {steps:,} steps (error {error:.1g}). {remedy}"
    )


def _step_density(spec: KernelSpec, solved: Batch, probed: Batch) -> np.ndarray:
    """The relative number of steps in each stretch that gives the least total error."""
    passed = solved.outputs[STATUS] == OK
    states, errors = (_magnitudes(spec, batch, passed) for batch in (solved, probed))
    ahead = np.maximum.accumulate(states[::-1])[::-1]
    # An error grows with its compartment, as from the first case to the peak.
    with np.errstate(all="ignore"):
        shares = np.nan_to_num(errors / states * ahead / ahead[0], posinf=0)
    worst = np.quantile(shares.max(axis=1), PASSING_SHARE, axis=1)
    need = worst ** (1 / (1 + order_of(spec.scheme)))
    return need / max(need.max(), 1e-300)


def _thin_steps(safe: np.ndarray, need: np.ndarray, passes: Callable[[np.ndarray], bool]) -> np.ndarray:
    """Fewer steps than `safe` that still pass: in proportion to need, above a floor that keeps them stable."""

    def counts(scale: float, floor: float) -> np.ndarray:
        return np.ceil(safe * np.maximum(scale * need, floor)).astype(np.int64)

    def least(works: Callable[[float], bool], high: float) -> float:
        low = 0.5 / safe.max()
        while high > 1.08 * low:
            middle = (low * high) ** 0.5
            if works(middle):
                high = middle
            else:
                low = middle
        return high

    floor = least(lambda value: passes(counts(2, value)), 1)
    scale = least(lambda value: passes(counts(value, floor)), 2)
    best = counts(scale, floor)
    return best if best.sum() < safe.sum() and passes(best) else safe


def relative_gap(first: np.ndarray, second: np.ndarray, negligible: float = 0) -> float:
    """The largest difference between paths [time, row, ...], relative to the largest value along each.

    A path is taken to reach at least the `negligible` share of the largest row.
    """
    with np.errstate(all="ignore"):
        scale = np.maximum(np.abs(second).max(axis=0, initial=0), np.finfo(second.dtype).tiny)
        scale = np.maximum(scale, negligible * scale.max(axis=0)) if negligible else scale
        return float(np.nan_to_num(np.abs(first - second) / scale, nan=np.inf, posinf=np.inf).max(initial=0))


def estimate_error(spec: KernelSpec, kernel: Kernel, fixed: np.ndarray, pilot: np.ndarray, grid: Grid) -> float:
    """The pilot's largest relative error on a given grid, by Richardson's rule from steps half as long."""
    grid = saving_every_stop(grid.split(grid.stops[-1] / STRETCHES))
    coarse, fine = (kernel.bind(fixed, grid.refined(factor))(pilot, keep=True) for factor in (1, 2))
    sound = coarse.outputs[STATUS] == OK
    if not sound.any():
        return np.nan
    gap = _state_gap(spec, coarse, fine, sound)
    if spec.adaptive:
        # The states are right on any step, but the cubic between them is not.
        return 2 * max(gap, _cubic_gap(spec, coarse, fine, sound))
    ratio = 2 ** order_of(spec.scheme)
    return gap * ratio / (ratio - 1)


def _cubic_gap(spec: KernelSpec, coarse: Batch, fine: Batch, sound: np.ndarray) -> float:
    """The relative gap between the peaks and means of two runs."""
    rows = [OUTCOMES.start + row for row, outcome in enumerate(spec.outcome_rows) if outcome.kind in ("peak", "mean")]
    return relative_gap(coarse.outputs[rows][:, sound].T, fine.outputs[rows][:, sound].T)
