"""The wording of every warning and note about a posterior or a forecast."""

import math
from collections.abc import Mapping, Sequence

import numpy as np

from jaxpolio.bayes.draws import POPULATIONS, Draws
from jaxpolio.bayes.predictive import Outlook, most_draws
from jaxpolio.bayes.verdicts import CONFLICT, PRIOR, PRIOR_ABOVE, PRIOR_BELOW, PRIORS, fixed_by
from jaxpolio.core.model import definition_of
from jaxpolio.filtering.diagnostics import failure_warnings
from jaxpolio.inference.problems import Problem
from jaxpolio.inference.space import role
from jaxpolio.storage.forecast_records import BacktestRecord
from jaxpolio.support.diagnostics import Diagnostic, note, warning
from jaxpolio.support.errors import listing

HELD_STILL = (
    "a forecast holds each value that it does not estimate at one number. Its intervals leave out the range that vary "
    "gives. To include that, give the value a prior, or look at an ensemble from the fit."
)
MOST_ALIKE = 6  # warnings, where each of many labels would have one


# Posteriors


def posterior_warnings(draws: Draws) -> list[Diagnostic]:
    verdicts, warnings = fixed_by(draws), [] if draws.converged else [_not_converged(draws)]
    for name, verdict in verdicts.items():
        if verdict == CONFLICT:
            side = "upper" if np.median(draws.scores[:, list(verdicts).index(name)]) > 0 else "lower"
            remedy = (
                ". Compare the fit with the counts before you widen that, since what a model misses passes for noise."
                if role(name) == "dispersion"
                else ", so the prior holds the answer back. Widen it, or check the model and the units."
            )
            prior = draws.priors[name].text
            message = f"The data press {name} against the {side} end of its prior, {prior}{remedy}"
            warnings.append(warning("prior_data_conflict", message, name=name, side=side, prior=prior))
    modelled = {name: verdict for name, verdict in verdicts.items() if role(name) != "dispersion"}
    if names := [name for name, verdict in modelled.items() if verdict == PRIOR]:
        message = (
            f"The prior, and not the data, fixes {listing(names)}: the posterior is much the same as the prior. Quote "
            "that as an assumption."
        )
        warnings.append(warning("fixed_by_prior", message, names=names))
    if names := [name for name, verdict in modelled.items() if verdict == PRIORS]:
        message = (
            f"The data fix {listing(names)} only in combination with other values, and the priors decide the rest. Try "
            "other priors, or set one of the values from other evidence."
        )
        warnings.append(warning("identified_only_in_combination", message, names=names))
    for verdict, side in ((PRIOR_ABOVE, "upper"), (PRIOR_BELOW, "lower")):
        if names := [name for name, each in modelled.items() if each == verdict]:
            message = (
                f"The prior, and not the data, fixes the {side} end of {listing(names)}. Try another prior, to see "
                "what depends on it."
            )
            warnings.append(warning("interval_end_fixed_by_prior", message, names=names, side=side))
    if draws.failed > 0.01 and draws.states is not None:
        warnings += failure_warnings(draws.failed, "filters near the posterior")
    elif draws.failed > 0.01:
        message = (
            f"The trajectory fails for {draws.failed:.0%} of the values near the posterior, and those were ruled out. "
            "If the model is stiff there, use scheme kvaerno5; with a dt, give a smaller one."
        )
        warnings.append(warning("posterior_trajectories_failed", message, share=draws.failed))
    return warnings


def _not_converged(draws: Draws) -> Diagnostic:
    worst = max(draws.gaps, key=draws.gaps.__getitem__)
    if draws.beyond_reach:
        cause, remedy = f"the data lie too far outside the prior of {listing(draws.beyond_reach)}", "Widen that"
    else:
        cause = (
            f"its {POPULATIONS} independent runs differ by {draws.gaps[worst]:.2g} standard deviations in {worst}, "
            f"and by {draws.log_evidence_error * math.sqrt(POPULATIONS):.2g} in the log evidence"
        )
        cause += "" if draws.mixed else ", and its draws hardly move"
        remedy = f"Give --draws {4 * len(draws.scores)}, narrow the priors, or free fewer values"
        remedy += "" if draws.states is None else "; or give more --particles"
    message = f"The posterior did not converge, so do not quote it: {cause}. {remedy}."
    return warning("posterior_not_converged", message, beyond_prior=draws.beyond_reach, gap=draws.gaps[worst])


def posterior_redrawn(until: float) -> Diagnostic:
    message = (
        "The options change what was fitted, so the posterior was drawn again. The counts end at model time "
        f"{until:g}, and a value or an earlier campaign acts on them too."
    )
    return note("posterior_redrawn", message, until=until)


# Forecasts


def forecast_warnings(problem: Problem, outlook: Outlook, backtest: BacktestRecord | None) -> list[Diagnostic]:
    tested = _backtest_warnings(backtest, len(problem.series) > 1) if backtest else []
    return [*_failure_warnings(problem, outlook.failed), *_total_warnings(problem), *tested]


def late_campaign_warnings(extended: Problem) -> list[Diagnostic]:
    """For a problem that has the periods ahead."""
    times = sorted({time for time in definition_of(extended.model).campaign_times if time > extended.until})
    message = (
        f"The campaigns at {listing(map(extended.configured.timeline.when, times), 6)} come after the end of the "
        "forecast, so they do nothing in it. Give a larger --ahead."
    )
    return [warning("late_campaign", message, times=times)] if times else []


def scenario_warnings(problem: Problem, unchanged: Outlook, outlooks: Mapping[str, Outlook]) -> list[Diagnostic]:
    """Of a first scenario that is not the `unchanged` forecast, of others that equal it, and of failed draws."""
    warnings, first = [], next(iter(outlooks.values()), None)
    if first and not _are_alike(first.means, unchanged.means, rtol=1e-3):
        message = (
            "The forecast's own periods, total and files have no scenario's changes, not even those of the baseline "
            f"{next(iter(outlooks))!r}. To include them, move them from that scenario to the study itself."
        )
        warnings.append(warning("forecast_omits_baseline_changes", message, scenario=next(iter(outlooks))))
    for name, outlook in outlooks.items():
        failures = _failure_warnings(problem, outlook.failed)
        warnings += [each.reworded(f"Scenario {name!r}: {each}", scenario=name) for each in failures]
        if first and outlook is not first and outlook.means and _are_alike(outlook.means, first.means):
            message = (
                f"Scenario {name!r} expects the same counts as its baseline. Check that it changes something before "
                "the forecast ends, or give a larger --ahead."
            )
            warnings.append(warning("scenario_equals_baseline", message, scenario=name))
    return warnings


def counterfactual_left_out(name: str, error: str) -> Diagnostic:
    """`error` says why the scenario cannot act from the end of the data."""
    return warning("scenario_left_out", f"{error} This forecast leaves it out.", scenarios=[name])


def comparison_left_out(names: Sequence[str], has_baseline: bool) -> Diagnostic:
    """For the scenarios that remain once the counterfactual ones are left out."""
    reason = "there is no other scenario to compare it with" if has_baseline else "their baseline is left out"
    message = f"The forecast leaves out {listing(map(repr, names))} too, since {reason}."
    return warning("scenario_left_out", message, scenarios=names)


def _are_alike(ours: Mapping[str, float], theirs: Mapping[str, float], rtol: float = 1e-6) -> bool:
    return np.allclose(list(ours.values()), list(theirs.values()), rtol=rtol, atol=0)


def thinning_warnings(problem: Problem, draws: int, ahead: int) -> list[Diagnostic]:
    used = most_draws(problem, ahead)
    message = (
        f"To bound its memory, this forecast uses {used:,} of the {draws:,} draws, so its outer quantiles are less "
        "exact. A smaller --ahead uses more."
    )
    return [warning("forecast_draws_thinned", message, used=used, draws=draws)] if draws > used else []


def _failure_warnings(problem: Problem, failed: float) -> list[Diagnostic]:
    if problem.options.stochastic:
        return failure_warnings(failed, "futures")
    message = (
        f"The trajectory fails in the periods ahead for {failed:.2%} of the draws, which are left out. If the model is "
        "stiff there, use scheme kvaerno5."
    )
    return [warning("forecast_trajectories_failed", message, share=failed)] if failed else []


def _total_warnings(problem: Problem) -> list[Diagnostic]:
    warnings = []
    for observed, periods in zip(problem.series, problem.data, strict=True):
        if observed.summed and len(ends := periods.table()["end"][np.isnan(periods.counts)]):
            first_total = problem.options.cumulative and np.isnan(periods.counts[0])
            remedy = "Add the file's first running total" if first_total else "Write 0 where there was none"
            name = observed.name if observed.joint else periods.name
            message = (
                f"The total of {name} leaves out the past periods that have no count, which end at "
                f"{listing(map(problem.when, ends), 6)}. {remedy}."
            )
            warnings.append(warning("total_omits_periods", message, series=name, periods=len(ends)))
    return list(dict.fromkeys(warnings))[:MOST_ALIKE]


def _backtest_warnings(backtest: BacktestRecord, several: bool) -> list[Diagnostic]:
    warnings = []
    for name, scores in backtest.series.items():
        subject = f"In the back-test of {name}" if several else "In the back-test"
        if scores.score > scores.baseline_score:
            message = (
                f"{subject}, this forecast did worse than assuming no change. Do not act on it alone: try other "
                "priors, or another model."
            )
            data = {"series": name, "score": scores.score, "baseline_score": scores.baseline_score}
            warnings.append(warning("backtest_worse_than_baseline", message, **data))
        if scores.coverage < 0.8:
            message = (
                f"{subject}, only {scores.coverage:.0%} of the 95% intervals held: they are too narrow. Allow for "
                "wider ones, or try other priors or another model."
            )
            warnings.append(warning("backtest_low_coverage", message, series=name, coverage=scores.coverage))
    if cuts := dict.fromkeys(row["cut"] for row in backtest.rows if not row["converged"]):
        message = f"The back-test's posterior did not converge at these cuts: {listing(cuts)}. Give more --draws."
        warnings.append(warning("backtest_not_converged", message, cuts=list(cuts)))
    return warnings
