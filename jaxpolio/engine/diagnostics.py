"""The wording of every warning and note about a run's accuracy, its kernel and its counting in whole people."""

import numpy as np

from jaxpolio.core.checks import model_warnings
from jaxpolio.core.model import Model
from jaxpolio.engine.error_control import Check, Solver
from jaxpolio.engine.kernel import KernelSpec
from jaxpolio.engine.methods import LARGE_ERROR, TOLERANCES, fastest_rate
from jaxpolio.engine.model_traits import may_jump
from jaxpolio.engine.step_size import JUMP_ADVICE, MANY_STEPS, MOST_PILOT_STEPS
from jaxpolio.schemes.registry import MULTINOMIAL
from jaxpolio.support.diagnostics import Diagnostic, note, warning
from jaxpolio.support.errors import listing

INITIAL_VALUES_ROUNDED = note("initial_values_rounded", "Initial values were rounded to whole people.")


def error_warnings(solver: Solver) -> list[Diagnostic]:
    """The warnings that need no further run: about the model itself, the steps' error and rates that jump."""
    return model_warnings(solver.spec.system, solver.spec.dtype) + _step_warnings(solver) + _jump_warnings(solver)


def _step_warnings(solver: Solver) -> list[Diagnostic]:
    error, scheme = solver.tuning.error, solver.spec.scheme
    if error is None or not error > solver.spec.tolerance:
        return []
    others = {"rk4": ", or leave dt out, so that steps are chosen.", MULTINOMIAL: "."}
    other = f". {JUMP_ADVICE}" if may_jump(solver.spec.system) else others.get(scheme, ", or use rk4 with no dt.")
    message = (
        f"The estimated error of {scheme} with {solver.steps:,} steps is large: {error:.2g} of a compartment's "
        f"largest value. Give a smaller dt{other}"
    )
    return [warning("step_error_large", message, scheme=scheme, steps=solver.steps, error=error)]


def _jump_warnings(solver: Solver) -> list[Diagnostic]:
    """Warn of very many steps where a rate may jump.

    Across a jump, Richardson's estimate is as little as a twentieth of the error, and so fine a grid has no second
    check.
    """
    spec = solver.spec
    if not (spec.controlled and not spec.adaptive and solver.tuning.grid.size > MANY_STEPS and may_jump(spec.system)):
        return []
    message = (
        f"{spec.scheme} took {solver.steps:,} steps, and its error may still be above the tolerance. {JUMP_ADVICE}"
    )
    return [warning("rate_may_jump", message, scheme=spec.scheme, steps=solver.steps)]


def check_warnings(spec: KernelSpec, check: Check) -> list[Diagnostic]:
    if not check.sound:
        return [warning("check_not_run", "No member of the sample is sound, so none was checked.")]
    if not check.members:
        return [warning("check_not_run", "diffrax could not solve the model, so nothing was checked.")]
    message = (
        f"The check found a difference from diffrax of {check.error:.2g} of a compartment's largest saved value, "
        f"above the tolerance of {spec.tolerance:g}. Give a smaller dt or tolerance."
    )
    found = warning("check_failed", message, error=check.error, tolerance=spec.tolerance)
    return [found] if check.error > spec.tolerance else []


def derivative_warnings(spec: KernelSpec, gap: float) -> list[Diagnostic]:
    message = f"The derivatives change by {gap:.2g} of their size on halving the steps. Give a smaller tolerance."
    allowed = min(1000 * spec.tolerance, LARGE_ERROR)
    return [warning("derivatives_inaccurate", message, error=gap)] if gap > allowed else []


def float32_warnings(spec: KernelSpec, gap: float) -> list[Diagnostic]:
    message = (
        f"float32's rounding changes the pilot by {gap:.2g} of a compartment's largest value. Use precision float64."
    )
    allowed = max(TOLERANCES["float32"][0], spec.tolerance if spec.controlled else 0)
    return [warning("float32_rounding", message, error=gap)] if gap > allowed else []


def trough_warnings(spec: KernelSpec, lost: np.ndarray) -> list[Diagnostic]:
    if not lost.any():
        return []
    which = listing(np.flatnonzero(lost).tolist(), 5)
    where = f"In {lost.sum():,} of {lost.size:,} members that were checked ({which}), the" if lost.size > 1 else "The"
    remedy = "Use precision float64, or add" if spec.dtype == "float32" else "Add"
    message = (
        f"{where} infection falls below the smallest number in {spec.dtype} and is lost, although it could later "
        f"grow again. Any epidemic that the equations have after that is missing. {remedy} a small inflow of "
        "imported infections, or let the infection die out by chance with --stochastic."
    )
    return [warning("infection_underflow", message, lost=lost.sum(), checked=lost.size, precision=spec.dtype)]


def long_run_warnings(spec: KernelSpec, model: Model, end: float) -> list[Diagnostic]:
    """For a run that is not finite, if no number of steps that it may take would be stable."""
    rate = fastest_rate(model)
    message = (
        f"The run ends at time {end:g}, and the fastest rate is {rate:.3g}. To stay stable for so long, {spec.scheme} "
        "would need more steps than it may take. Use scheme kvaerno5, which can take long steps, or give a smaller "
        "until. `analyze` gives the equilibria."
    )
    is_too_long = spec.controlled and not spec.adaptive and MOST_PILOT_STEPS <= rate * end < np.inf
    return [warning("run_too_long", message, scheme=spec.scheme, end=end, rate=rate)] if is_too_long else []


def xla_kernel_used(reason: str) -> Diagnostic:
    message = f"The xla kernel ran in place of the faster native one, because {reason}."
    return note("xla_kernel_used", message, reason=reason)


def shares_counted(names: list[str]) -> Diagnostic:
    message = (
        f"The initial values of {listing(names)} look like shares, but were counted in whole numbers. Set them "
        f"as counts, or give the model continuous={names}."
    )
    return warning("shares_counted_as_people", message, compartments=names)


def remedy(spec: KernelSpec) -> str:
    """What to do about members that go negative or non-finite."""
    if spec.strata:
        return f"An empty cell makes I / N undefined, so check for one first. {_remedy(spec)}"
    return _remedy(spec)


def _remedy(spec: KernelSpec) -> str:
    if spec.stochastic:
        return "Counts cannot do that by themselves: look for a negative rate or a division by 0."
    if spec.scheme == "kvaerno5":
        return "Finer steps did not help: look for a negative rate or a division by 0."
    if spec.controlled:
        return "If some rates are far faster than others, use kvaerno5. Else look for a negative rate or division by 0."
    return "Give a smaller step (dt), leave dt out, or use scheme nsfd or nsfd2, which stay positive."
