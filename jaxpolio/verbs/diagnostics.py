"""The wording of the verbs' own warnings and notes. It takes plain values, since `read_cases` must not import JAX."""

from collections.abc import Iterable, Mapping

from jaxpolio.support.diagnostics import Diagnostic, note, warning

NO_PEAK_TIME_BOUND = note(
    "no_bound_for_peak_time", "A peak's time can jump from one peak to another, so derivatives give no bound for it."
)


def saved_samples_warning(dates: str, values: str) -> Diagnostic:
    """`dates` and `values` are the names of a case file's columns."""
    message = (
        f"The dates in {dates!r} are saved as periods. If {values!r} has samples of a compartment, "
        "fit the original file, which reads each on its own day."
    )
    return warning("samples_saved_as_periods", message, dates=dates, column=values)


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


def constant_outcome_warning(outcome: str, value: float) -> Diagnostic:
    message = (
        f"{outcome} does not vary: it is {value:.6g} throughout, so it has no indices. Vary other values, "
        "or name another --outcome."
    )
    return warning("outcome_constant", message, outcome=outcome, value=value)


def failed_runs_text(failed: int, runs: int, ranges: Mapping[str, Iterable[float]]) -> str:
    """How many runs of a sensitivity analysis failed, and in which `ranges` of the values. An error also uses it."""
    places = " and ".join(f"{name} from {low:.4g} to {high:.4g}" for name, (low, high) in ranges.items())
    where = f"all with {places}" if places else "across the whole range of every value"
    return f"{failed:,} of {runs:,} runs failed or gave no finite value, {where}."


def failed_runs_warning(failed: int, runs: int, ranges: Mapping[str, Iterable[float]], left_out: int) -> Diagnostic:
    message = (
        f"{failed_runs_text(failed, runs, ranges)} The indices leave out the {left_out:,} base samples that hold them, "
        "so they do not describe the ranges that were asked for. Narrow those before you quote them."
    )
    return warning("sensitivity_runs_failed", message, failed=failed, runs=runs, ranges=dict(ranges))
