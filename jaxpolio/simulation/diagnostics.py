"""The wording of the warnings about a single trajectory."""

from jaxpolio.support.diagnostics import Diagnostic, warning


def inaccurate_trajectory_warning(remedy: str | None) -> Diagnostic:
    """With no `remedy`, it suggests a larger tolerance or a stiff solver."""
    remedy = remedy or "Give a larger one, or use scheme kvaerno5 if the model is stiff."
    return warning("trajectory_misses_tolerance", f"The trajectory misses the tolerance. {remedy}")


def invalid_trajectory_warning(status: str, first: tuple[str, float, float] | None, remedy: str) -> Diagnostic:
    """`first` has the compartment, value and time of the first saved state that is wrong, if any is."""
    where = "between saved times"
    data: dict[str, object] = {}
    if first:
        name, value, time = first
        where, data = f"({name} = {value:.6g} at time {time:g})", {"compartment": name, "value": value, "time": time}
    message = f"The trajectory becomes {status} {where}, and nothing was clipped. {remedy}"
    return warning("trajectory_invalid", message, status=status, **data)


def rounded_start_warning(rounding: Diagnostic) -> Diagnostic:
    """The engine's note that initial values were rounded, as the warning that it is for a single run."""
    return warning("simulation_start_rounded", rounding.message, **rounding.data)
