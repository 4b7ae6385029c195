"""Where a model does not fit the counts, that is the first thing said."""

import numpy as np
import pandas as pd
import pytest
import scipy.stats
from helpers import codes_of
from steady import QUICK, STEADY, monthly

import jaxpolio as jp
from jaxpolio.observation.diagnostics import MISFIT
from jaxpolio.observation.likelihoods import LIKELIHOODS
from jaxpolio.observation.misfit import residual_p_values

pytestmark = pytest.mark.filterwarnings("ignore::jaxpolio.JaxpolioWarning")
TWO_WAVES = monthly([4, 15, 50, 110, 70, 25, 9, 4, 9, 28, 75])


def test_the_residuals_are_the_roots_of_the_deviance():
    counts, means, k = np.array([0.0, 3, 40]), np.array([2.0, 5, 11]), 4.0
    best, fitted = (scipy.stats.nbinom.logpmf(counts, k, k / (k + each)) for each in (counts, means))
    right = [-1, -1, 1] * np.sqrt(2 * (best - fitted))
    np.testing.assert_allclose(LIKELIHOODS["negative-binomial"].deviance_residuals(counts, means, k), right)


def test_the_checks_hold_their_level_where_the_model_is_right():
    random, means = np.random.default_rng(1), 60 * np.exp(-((np.arange(14.0) - 7) ** 2) / 18)[None]
    series = random.negative_binomial(5, 5 / (5 + means), (200, 1, 14))
    p_values = np.array([residual_p_values("negative-binomial", each, means, np.full((1, 14), 5.0)) for each in series])
    assert (p_values < 0.1).mean(axis=0) == pytest.approx([0.1, 0.1], abs=0.06)


def test_two_waves_are_named_first_although_every_count_is_in_its_band():
    report = jp.write_report("outbreak", TWO_WAVES, ahead=3, draws=400)
    fit, forecast = report.results["fit"], report.results["forecast"]
    assert fit.periods["observed"].between(fit.periods["low"], fit.periods["high"]).all()
    for result in (fit, forecast, report):
        assert repr(result).startswith(MISFIT) and codes_of(result)[0] == "misfit"
    answers = report.html.partition("Details, for modellers")[0].split('<section class="answer">')[1:-1]
    assert len(answers) == 3 and all(MISFIT in each.partition("</p>")[0] for each in answers)
    assert "should hold 95%" not in report.html


def test_a_maximum_names_a_jump_in_the_latest_period():
    counts = [31, 25, 35, 28, 33, 27, 30, 34, 28, 33, 29, 70]
    fit = jp.fit(STEADY, monthly(counts), likelihood="poisson", starts=2)
    assert repr(fit).startswith(MISFIT)
    data = fit.diagnostics[0].data
    assert (data["check"], data["end"], data["observed"], round(data["expected"])) == ("latest", "2021-12-31", 70, 34)


def test_only_the_group_that_does_not_fit_is_named():
    cases = pd.concat([monthly([31, 25, 35, 28, 33, 27, 30], place="Chad"), TWO_WAVES.assign(place="Mali")])
    found = jp.forecast(STEADY, cases, by="place", **QUICK | {"likelihood": "negative-binomial"})
    assert repr(found).startswith("The model does not fit the counts of Mali,")
    assert (found.diagnostics[0].code, found.diagnostics[0].data["group"]) == ("misfit", "Mali")


@pytest.mark.slow
@pytest.mark.parametrize(("last", "fits"), [("2021-12", True), ("2024-12", False)])
def test_one_real_outbreak_fits_and_two_do_not(public_data, last, fits):
    cases, reading = public_data / "africa_monthly_2016-2024.csv", {"where": {"country": "Côte d'Ivoire"}}
    found = jp.fit("outbreak", cases, from_="2020-01", to=last, posterior=True, draws=400, **reading)
    assert repr(found).startswith(MISFIT) != fits


@pytest.mark.parametrize("verb", [jp.simulate, jp.describe])
def test_whatever_goes_on_from_a_misfit_says_so(verb):
    fit = jp.fit(STEADY, monthly([31, 25, 35, 28, 33, 27, 30, 34, 28, 33, 29, 70]), likelihood="poisson", starts=2)
    assert codes_of(verb(STEADY, fit=fit))[0] == "misfit"
