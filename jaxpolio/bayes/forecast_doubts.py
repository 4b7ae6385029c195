"""What a reader must know before quoting a forecast, in plain words."""

from collections.abc import Mapping

import numpy as np

from jaxpolio.bayes.predictive import Outlook, most_draws
from jaxpolio.core.model import definition_of
from jaxpolio.filtering.cautions import failure_warnings
from jaxpolio.inference.problems import Problem
from jaxpolio.storage.forecast_records import BacktestRecord
from jaxpolio.studies.configuring import TOO_LATE
from jaxpolio.support.errors import listing

HELD_STILL = (
    "a forecast holds each value that it does not estimate at one number. Its intervals leave out the range that vary "
    "gives. To include that, give the value a prior, or look at an ensemble from the fit."
)
MOST_ALIKE = 6  # warnings, where each of many labels would have one
UNCOUNTED = "leaves out the past periods that have no count"


def forecast_warnings(problem: Problem, outlook: Outlook, backtest: BacktestRecord | None) -> list[str]:
    tested = _backtest_warnings(backtest, len(problem.series) > 1) if backtest else []
    return [*_failure_warnings(problem, outlook.failed), *_total_warnings(problem), *tested]


def late_campaign_warnings(extended: Problem) -> list[str]:
    """For a problem that has the periods ahead."""
    times = sorted({time for time in definition_of(extended.model).campaign_times if time > extended.until})
    message = (
        f"The campaigns at {listing(map(extended.configured.timeline.when, times), 6)} {TOO_LATE} of the forecast, so "
        "they do nothing in it. Give a larger --ahead."
    )
    return [message] if times else []


def scenario_warnings(problem: Problem, unchanged: Outlook, outlooks: Mapping[str, Outlook]) -> list[str]:
    """Of a first scenario that is not the `unchanged` forecast, of others that equal it, and of failed draws."""
    warnings, first = [], next(iter(outlooks.values()), None)
    if first and not _are_alike(first.means, unchanged.means, rtol=1e-3):
        warnings.append(
            "The forecast's own periods, total and files have no scenario's changes, not even those of the baseline "
            f"{next(iter(outlooks))!r}. To include them, move them from that scenario to the study itself."
        )
    for name, outlook in outlooks.items():
        warnings += [f"Scenario {name!r}: {message}" for message in _failure_warnings(problem, outlook.failed)]
        if first and outlook is not first and outlook.means and _are_alike(outlook.means, first.means):
            warnings.append(
                f"Scenario {name!r} expects the same counts as its baseline. Check that it changes something before "
                "the forecast ends, or give a larger --ahead."
            )
    return warnings


def _are_alike(ours: Mapping[str, float], theirs: Mapping[str, float], rtol: float = 1e-6) -> bool:
    return np.allclose(list(ours.values()), list(theirs.values()), rtol=rtol, atol=0)


def thinning_warnings(problem: Problem, draws: int, ahead: int) -> list[str]:
    message = (
        f"To bound its memory, this forecast uses {most_draws(problem, ahead):,} of the {draws:,} draws, so its outer "
        "quantiles are less exact. A smaller --ahead uses more."
    )
    return [message] if draws > most_draws(problem, ahead) else []


def _failure_warnings(problem: Problem, failed: float) -> list[str]:
    if problem.options.stochastic:
        return failure_warnings(failed, "futures")
    message = (
        f"The trajectory fails in the periods ahead for {failed:.2%} of the draws, which are left out. If the model is "
        "stiff there, use scheme kvaerno5."
    )
    return [message] if failed else []


def _total_warnings(problem: Problem) -> list[str]:
    warnings = []
    for observed, periods in zip(problem.series, problem.data, strict=True):
        if observed.summed and len(ends := periods.table()["end"][np.isnan(periods.counts)]):
            first_total = problem.options.cumulative and np.isnan(periods.counts[0])
            remedy = "Add the file's first running total" if first_total else "Write 0 where there was none"
            name = observed.name if observed.joint else periods.name
            warnings.append(
                f"The total of {name} {UNCOUNTED}, which end at {listing(map(problem.when, ends), 6)}. {remedy}."
            )
    return list(dict.fromkeys(warnings))[:MOST_ALIKE]


def _backtest_warnings(backtest: BacktestRecord, several: bool) -> list[str]:
    warnings = []
    for name, scores in backtest.series.items():
        subject = f"In the back-test of {name}" if several else "In the back-test"
        if scores.score > scores.baseline_score:
            warnings.append(
                f"{subject}, this forecast did worse than assuming no change. Do not act on it alone: try other "
                "priors, or another model."
            )
        if scores.coverage < 0.8:
            warnings.append(
                f"{subject}, only {scores.coverage:.0%} of the 95% intervals held: they are too narrow. Allow for "
                "wider ones, or try other priors or another model."
            )
    if cuts := dict.fromkeys(row["cut"] for row in backtest.rows if not row["converged"]):
        warnings.append(
            f"The back-test's posterior did not converge at these cuts: {listing(cuts)}. Give more --draws."
        )
    return warnings
