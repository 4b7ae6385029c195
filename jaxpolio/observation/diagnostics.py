"""The wording of every warning and note about a likelihood, a misfit, or a run from a saved fit.

The checks that need a model or an estimate are in their own modules, and pass plain names and numbers to this one.
"""

from collections.abc import Sequence

import numpy as np

from jaxpolio.core.diagnostics import USE_FLOAT64
from jaxpolio.observation.likelihoods import LIKELIHOODS
from jaxpolio.support.diagnostics import Diagnostic, messages, note, warning
from jaxpolio.support.errors import listing

MISFIT = "The model does not fit these counts"  # how every warning of a misfit begins


NEW_INTRODUCTION = (
    "A case after so long a silence points to a new introduction, or to circulation that the model lacks. Add "
    "importations to the model, or fit each outbreak by itself."
)


# Setting a model beside counts


def days_assumed(model: str) -> Diagnostic:
    message = f"{model} states no time unit, so its rates are taken per day. See --time-unit."
    return warning("rates_assumed_per_day", message, model=model)


def overruled_setting_warnings(names: Sequence[str]) -> list[Diagnostic]:
    message = (
        f"Setting {listing(names)} has no effect, since the model frees it and gives it a prior. To hold it, list only "
        "the others in --free. To move it, give it a --prior."
    )
    return [warning("unused_option", message, option="set", names=names)] if names else []


def unused_dispersion(likelihood: str) -> Diagnostic:
    message = f"dispersion is not used, since the {likelihood} likelihood has none. Leave it out."
    return warning("unused_dispersion", message, likelihood=likelihood)


def reporting_averaged(name: str, start: float, end: float) -> Diagnostic:
    message = (
        f"{name} changes within the period from time {start:g} to {end:g}, whose cases all take its mean. That is "
        "wrong unless they are spread evenly over the period. Give shorter periods, or let it change only where one "
        "ends."
    )
    return warning("reporting_changes_within_period", message, name=name, start=start, end=end)


def fraction_warnings(counts: np.ndarray, likelihood: str) -> list[Diagnostic]:
    if not (LIKELIHOODS[likelihood].is_discrete and np.nan_to_num(counts % 1).any()):
        return []
    message = "Some counts are not whole numbers. For rates or shares, use --likelihood normal."
    return [warning("fractional_counts", message, likelihood=likelihood)]


# The accuracy of a likelihood


def likelihood_underflow(time: float) -> Diagnostic:
    message = (
        f"The log-likelihood is not accurate. By the count at time {time:g}, the infection has fallen too low for a "
        f"float to hold. {NEW_INTRODUCTION}"
    )
    return warning("likelihood_underflow", message, time=time)


def long_silence_in_float32(time: float, silence: float) -> Diagnostic:
    message = (
        f"The count at time {time:g} follows a silence of {silence:g}, in which the infection could fall below the "
        f"smallest number in float32. The log-likelihood would then be −∞. {USE_FLOAT64}"
    )
    return warning("long_silence_in_float32", message, time=time, silence=silence)


def inaccurate_trajectory(error: float) -> Diagnostic:
    message = f"The fitted trajectory's error is about {error:.1g} of its size. Give a smaller dt, or none."
    return warning("inaccurate_fitted_trajectory", message, error=error)


def inaccurate_counts(error: float) -> Diagnostic:
    message = f"On these steps, the expected counts are wrong by up to {error:.0%}. Give a smaller dt, or none."
    return warning("inaccurate_expected_counts", message, error=error)


def ran_on_gpu(kernel_notes: Sequence[Diagnostic]) -> Diagnostic:
    """One note, which also says why a slower kernel ran, if one did."""
    message = " ".join(["The trajectories ran on the GPU.", *messages(kernel_notes)])
    return note("posterior_on_gpu", message, kernel_replaced=bool(kernel_notes))


# Whether the model describes the counts


def unlikely_count(count: str, expected: float, is_late: bool) -> Diagnostic:
    """`count` says which it is. It `is_late` if the model expected more in an earlier period."""
    remedy = NEW_INTRODUCTION if is_late else "Start the model with more infected, or earlier, or add importations."
    message = (
        f"The model can hardly give {count}: it expects {expected:.1g} there. The estimates lean towards values that "
        f"make it likelier. {remedy}"
    )
    return warning("unlikely_count", message, expected=expected, after_silence=is_late)


def count_warnings(counts: np.ndarray, expected: np.ndarray, band: np.ndarray, likelihood: str) -> list[Diagnostic]:
    """`band` has the low and the high end for each count."""
    present, found = ~np.isnan(counts), []
    counts, expected, (low, high) = counts[present], expected[present], band[:, present]
    if counts.any() and not 1 / 3 < (ratio := expected.sum() / counts.sum()) < 3:
        message = (
            f"{MISFIT}. It expects {ratio:.2g} times the counts that were seen. Set or free `reporting`, or free more "
            "values."
        )
        found.append(warning("misfit", message, check="total", ratio=ratio))
    by_chance = 0.05 + 0.7 / len(counts) ** 0.5
    if (outside := np.mean((counts < low) | (counts > high))) > by_chance:
        message = f"{MISFIT}. {outside:.0%} of the counts lie outside their 95% band, so the intervals are too narrow."
        found.append(warning("misfit", message, check="coverage", outside=outside))
    return found + fraction_warnings(counts, likelihood)


def _counts_of(series: str | None) -> str:
    return "They" if series is None else f"The counts of {series}"


def misfit_in_waves(series: str | None, p_value: float) -> Diagnostic:
    """`series` is None if the fit has no other."""
    message = (
        f"{MISFIT}. {_counts_of(series)} stay above or below its curve for several periods on end, as with a wave that "
        "it lacks, and it takes that for noise. Fit the latest wave alone with --from, let a value change in time, or "
        "use another model."
    )
    return warning("misfit", message, check="waves", series=series, p_value=p_value)


def misfit_in_latest(series: str | None, p_value: float, end: str, observed: float, expected: float) -> Diagnostic:
    """The last three arguments are of the period that the model misses most."""
    message = (
        f"{MISFIT}. {_counts_of(series)} leave its curve in the latest periods: the period that ends at {end} has "
        f"{observed:.6g}, where it expects {float(f'{expected:.2g}'):g}. Look for a new wave, an importation or late "
        "reports, and leave out incomplete periods with --to."
    )
    return warning(
        "misfit", message, check="latest", series=series, p_value=p_value, end=end, observed=observed, expected=expected
    )


# Runs from a saved fit

STOCHASTIC_RUN_IGNORES_COUNTS = warning(
    "stochastic_run_ignores_counts",
    "A stochastic run replays the past from time 0, and takes no notice of the counts that were seen: some members die "
    "out or take off where the data say otherwise. Its totals and its chance of extinction are not given the data. For "
    "the counts to come, use `jaxpolio forecast --stochastic`.",
)


HIDDEN_STATES_UNUSED = warning(
    "hidden_states_unused",
    "This fit is of the stochastic model, in which chance explains part of the counts. These runs have its values but "
    "not that chance, so they need not follow the counts. `jaxpolio forecast` goes on from the fit's hidden states, "
    "with scenarios too.",
)


def model_changed(refitted: bool) -> Diagnostic:
    outcome = "So its posterior was drawn again." if refitted else "So these runs contradict the counts. Fit again."
    message = (
        "The model no longer gives the counts that it expected when it was fitted: its file has changed, or the fit "
        f"had long steps of its own. {outcome}"
    )
    return warning("model_changed_since_fit", message, refitted=refitted)


def normal_curve_warnings(held: Sequence[str], ruled_out: float) -> list[Diagnostic]:
    """For draws about a maximum: the values that they hold still, and the share of them that the counts rule out."""
    faults = [f"hold {listing(held)} at a boundary, although the counts allow other values"] if held else []
    faults += [f"contradict the counts in {ruled_out:.0%} of a sample"] if ruled_out > 0.03 else []
    message = (
        f"The members come from a normal curve about the fit's maximum. Here they {', and '.join(faults)}, so do not "
        "quote their range. For a forecast use `jaxpolio forecast`, and for scenarios a posterior, from "
        "`fit --posterior`."
    )
    return [warning("poor_normal_approximation", message, names=held, ruled_out=ruled_out)] if faults else []


def varied_warnings(names: Sequence[str]) -> list[Diagnostic]:
    message = (
        f"Varying {listing(names)} changes the past, with no refit, so these runs contradict the counts that were "
        "fitted. To carry that uncertainty into a forecast, give it as a prior: `jaxpolio forecast` or `fit`, with "
        f"--prior {next(iter(names), 'NAME')}=SPEC."
    )
    return [warning("varying_changes_past", message, names=names)] if names else []
