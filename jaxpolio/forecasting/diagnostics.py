"""The wording of every warning and note about a forecast, its scenarios, its back-test and its hub file."""

from collections.abc import Mapping, Sequence

import numpy as np

from jaxpolio.core.model import definition_of
from jaxpolio.filtering.diagnostics import failure_warnings
from jaxpolio.forecasting.predictive import Predictive, most_draws
from jaxpolio.forecasting.scenarios import scenario_model
from jaxpolio.observation.problem import Problem
from jaxpolio.storage.forecast_records import BacktestRecord
from jaxpolio.studies.configuration import past_campaigns_left_out
from jaxpolio.support.diagnostics import Diagnostic, note, warning
from jaxpolio.support.errors import listing

VARY_UNUSED_REASON = (
    "a forecast holds each value that it does not estimate at one number. Its intervals leave out the range that vary "
    "gives. To include that, give the value a prior, or look at an ensemble from the fit."
)


MOST_ALIKE = 6  # warnings, where each of many labels would have one


def posterior_redrawn(until: float) -> Diagnostic:
    message = (
        "The options change what was fitted, so the posterior was drawn again. The counts end at model time "
        f"{until:g}, and a value or an earlier campaign acts on them too."
    )
    return note("posterior_redrawn", message, until=until)


def forecast_warnings(problem: Problem, predictive: Predictive, backtest: BacktestRecord | None) -> list[Diagnostic]:
    tested = _backtest_warnings(backtest, len(problem.series) > 1) if backtest else []
    return [*_failure_warnings(problem, predictive.failed), *_total_warnings(problem), *tested]


def late_campaign_warnings(extended: Problem) -> list[Diagnostic]:
    """For a problem that has the periods ahead."""
    times = sorted({time for time in definition_of(extended.model).campaign_times if time > extended.until})
    message = (
        f"The campaigns at {listing(map(extended.configured.timeline.when, times), 6)} come after the end of the "
        "forecast, so they do nothing in it. Give a larger --ahead."
    )
    return [warning("late_campaign", message, times=times)] if times else []


def scenario_warnings(
    problem: Problem, unchanged: Predictive, by_scenario: Mapping[str, Predictive]
) -> list[Diagnostic]:
    """Of a first scenario that is not the `unchanged` forecast, of others that equal it, and of failed draws."""
    warnings, first = [], next(iter(by_scenario.values()), None)
    if first and not _are_alike(first.means, unchanged.means, rtol=1e-3):
        message = (
            "The forecast's own periods, total and files have no scenario's changes, not even those of the baseline "
            f"{next(iter(by_scenario))!r}. To include them, move them from that scenario to the study itself."
        )
        warnings.append(warning("forecast_omits_baseline_changes", message, scenario=next(iter(by_scenario))))
    for name, predictive in by_scenario.items():
        failures = _failure_warnings(problem, predictive.failed)
        warnings += [each.reworded(f"Scenario {name!r}: {each}", scenario=name) for each in failures]
        if first and predictive is not first and predictive.means and _are_alike(predictive.means, first.means):
            message = (
                f"Scenario {name!r} expects the same counts as its baseline. Check that it changes something before "
                "the forecast ends, or give a larger --ahead."
            )
            warnings.append(warning("scenario_equals_baseline", message, scenario=name))
    return warnings


def unmet_scenario_warnings(problem: Problem, name: str, changes: Mapping[str, object]) -> list[Diagnostic]:
    """Warn of what a scenario asks for before the end of the data, which a forecast leaves as it was."""
    model, _ = scenario_model(problem, name, changes)
    unmet = []
    if past := past_campaigns_left_out(problem.configured, model, problem.until):
        unmet.append(f"the fit's past campaigns at {past} stay in it")
    fitted = definition_of(problem.model).timed
    new = [(key, each) for key, each in definition_of(model).timed if (key, each) not in fitted]
    if early := [key for key, each in new if any(0 < time < problem.until for time in each.times)]:
        unmet.append(f"its earlier changes of {listing(early)} take effect only then")
    message = (
        f"Scenario {name!r} acts from the end of the data, so {', and '.join(unmet)}. To ask what would have been, use "
        "`ensemble` with a fit."
    )
    return [warning("scenario_cannot_change_past", message, scenario=name)] if unmet else []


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


HUB_VALUES_CHANGED = warning(
    "hub_values_rounded",
    "The likelihood gives values that the counts cannot have, so the hub file's are rounded or cut at 0.",
)


def hub_groups_end_early(groups: Sequence[str], last_day: str) -> Diagnostic:
    return warning(
        "hub_groups_end_early",
        f"The counts of {listing(groups)} end before {last_day}. They are forecast further ahead, so that the hub file "
        "has the same periods for every location.",
        groups=groups,
    )


def hub_uses_later_counts(last_day: str, reference_date: str) -> Diagnostic:
    return warning(
        "hub_uses_later_counts",
        f"The forecast rests on counts up to {last_day}, which the round of {reference_date} could not know. For a "
        "fair score, end the counts with --to.",
        last_day=last_day,
        reference_date=reference_date,
    )


def hub_location_warnings(columns: Sequence[str], targets: Sequence[str], lacks_place: bool) -> list[Diagnostic]:
    """For the `columns` of locations that may be no places, and the `targets` that are named after places."""
    found = []
    if columns:
        message = (
            f"The hub file's locations are the values of {listing(columns)}, which may be no places. A hub accepts "
            "only its own codes for them."
        )
        found.append(warning("hub_location", message, columns=columns))
    if targets:
        message = (
            f"The hub file's targets, {listing(targets, 4)}, are named after their places, but a hub has one target "
            "for all. Give a case file with a column of places and one of counts, and observe NAME@STRATUM."
        )
        found.append(warning("hub_target", message, targets=targets))
    if lacks_place:
        message = (
            "Some counts name no place, so the hub file has a location that no hub lists. Put the hub's code for the "
            "place in a column `location` of the case file, and choose it with --where."
        )
        found.append(warning("hub_location", message))
    return found
