"""The wording of all of an ensemble's own warnings and notes. `pilot_checks` and `run` put them in order."""

from collections.abc import Mapping, Sequence
from pathlib import Path

from jaxpolio.storage.diagnostics import FROM_THE_FIT
from jaxpolio.storage.records import OutcomeRecord
from jaxpolio.storage.saved_fits import FitRecord
from jaxpolio.support.diagnostics import Diagnostic, note, warning, warnings_in, without_code
from jaxpolio.support.errors import listing

R0_NOT_DEFAULT = note(
    "r0_not_default",
    "R0 takes long at this size, so it is no default outcome. Name r0 in --outcomes, or use `analyze`.",
)
EXTINCTION_TIME_CONDITIONAL = note(
    "extinction_time_conditional", "extinction_time is summarised over the members in which the infection is gone."
)


def fit_notes(fit: FitRecord, drawn: Sequence[str], held: Sequence[str]) -> list[Diagnostic]:
    """Which of a fit's estimates are `drawn` and which are `held` at a given value, and whether it counts all cases."""
    notes = [note("drawn_from_fit", f"Drawn from the fit: {listing(drawn) or 'nothing'}.", names=drawn)]
    if held:
        message = f"Set by hand in place of the fit's estimate, and so without its uncertainty: {listing(held)}."
        notes.append(note("estimate_overridden", message, names=held))
    if fit.reporting != 1:
        share = "mean share" if fit.schedules else "share"
        message = (
            f"These are all cases, of which the fit has a {share} of {fit.reporting:.3g} reported. "
            "`jaxpolio forecast` gives the reported ones."
        )
        notes.append(note("all_cases", message, reporting=fit.reporting))
    return notes


def fit_warnings(fit: FitRecord) -> list[Diagnostic]:
    """The fit's warnings that bear on its estimates, with a prefix that says where they come from."""
    relevant = without_code(warnings_in(fit.diagnostics), "no_overdispersion")
    return [each.reworded(f"{FROM_THE_FIT}{each}", from_fit=True) for each in relevant]


def counterfactual_note(changed: Sequence[str]) -> Diagnostic:
    message = (
        f"Setting {listing(changed)} acts from time 0, with no refit. So these runs are a counterfactual, and need "
        "not match the counts that were fitted."
    )
    return note("counterfactual", message, names=changed)


def total_bands_note(rows: int, limit: int) -> Diagnostic:
    message = (
        f"Bands are of totals alone, since those by label would have {rows:,} rows, and their limit is "
        f"{limit:,}. A larger --every gives them."
    )
    return note("bands_of_totals_only", message, rows=rows, limit=limit)


def float32_range_warning(loss: str) -> Diagnostic:
    """`loss` is a sentence that names a value that float32 cannot hold."""
    return warning("float32_loss", f"{loss} Use precision float64.")


def reservoir_note(reservoirs: Sequence[str]) -> Diagnostic:
    message = f"The infection counts as gone when nobody carries it. {listing(reservoirs)} may still hold some."
    return note("extinction_ignores_reservoirs", message, reservoirs=reservoirs)


def missing_outcome_warnings(outcomes: Mapping[str, OutcomeRecord], valid: int) -> list[Diagnostic]:
    """A warning for each outcome that is not finite in all `valid` members, which are those that did not fail."""
    reasons = {
        "r0": " Their population grows or dies out, a group is empty, or an infection never ends: see `analyze`."
    }
    return [
        warning(
            "outcome_not_finite",
            f"{name} has no finite value in {valid - outcome.count:,} members, which its summary leaves out."
            + reasons.get(name, ""),
            outcome=name,
            members=valid - outcome.count,
        )
        for name, outcome in outcomes.items()
        if outcome.count < valid and name.partition("@")[0] != "extinction_time"
    ]


def failure_warnings(failures: Mapping[str, int], members: int, remedy: str) -> list[Diagnostic]:
    """A warning if any members failed. `failures` counts them by status."""
    kinds = ", ".join(f"{count:,} {name}" for name, count in failures.items() if count)
    message = (
        f"{sum(failures.values()):,} of {members:,} members failed ({kinds}). Every summary leaves them out, "
        f"and may be biased for it. {remedy}"
    )
    return [warning("members_failed", message, failures=dict(failures), members=members)] if kinds else []


def plateau_notes(level: Mapping[str, int], valid: int) -> list[Diagnostic]:
    """`level` counts, for each compartment, the members in which it levels off at its highest."""
    counts = {name: count for name, count in level.items() if count}
    settled = listing((f"{name} in {count:,}" for name, count in counts.items()), 12)
    message = (
        f"Some compartments level off at their highest, so a peak's time says little: {settled} of {valid:,} members."
    )
    return [note("peak_on_plateau", message, compartments=counts, members=valid)] if counts else []


def reused_note(folder: Path) -> Diagnostic:
    message = f"{folder} already held this finished result, so nothing was run again."
    return note("result_reused", message, folder=folder.name)


def other_origin_warning(folder: Path, maker: str) -> Diagnostic:
    """`maker` says how the stored result's versions or machine differ from this run's."""
    message = (
        f"The result in {folder} was made {maker}. It is of the same study, and its first members agree with this "
        "run's, so it is returned as it is. Add --overwrite to compute it again."
    )
    return warning("result_from_other_build", message, folder=folder.name)


def scenario_without_effect(name: str) -> Diagnostic:
    return warning(
        "scenario_equals_baseline",
        f"Scenario {name!r} equals its baseline in every member, so it shows nothing. Check that it changes something "
        "before the end. With a fit, a scenario's campaigns are added: keep_campaigns = false leaves out the fit's.",
        scenario=name,
    )


def cases_delayed(scenarios: Sequence[str]) -> Diagnostic:
    return warning(
        "cases_may_be_delayed",
        f"At the end, the cases of {listing(map(repr, scenarios))} are still rising, or catching up. So some that seem "
        "averted may only be put off. Give a later --until, and see what remains.",
        scenarios=scenarios,
    )
