"""The wording of the warnings and notes about a global sensitivity analysis."""

from collections.abc import Iterable, Mapping

from jaxpolio.support.diagnostics import Diagnostic, note, warning

NO_PEAK_TIME_BOUND = note(
    "no_bound_for_peak_time", "A peak's time can jump from one peak to another, so derivatives give no bound for it."
)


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
