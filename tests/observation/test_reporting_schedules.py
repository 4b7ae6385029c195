"""A reporting that changes in time, on arrivals at a constant rate, so that every expected count is known."""

import numpy as np
import pytest
import scipy.integrate
import scipy.stats
from helpers import warns

import jaxpolio as jp

ARRIVALS = jp.Model(lambda t, y, p: {"arrival": jp.Inflow("A", p.rate)}, {"A": 0}, {"rate": 10}, time_unit="day")
ENDS = np.arange(10.0, 90, 10)
COUNTS = np.array([22, 17, 21, 20, 62, 55, 66, 57])
CASES = {"day": ENDS, "cases": COUNTS}
OPTIONS = {"observe": "arrival", "likelihood": "poisson"}
STEPS = "steps(0:0.2, 40:0.6, 90:0.9)"


@pytest.mark.parametrize(
    ("schedule", "share"),
    [
        (jp.steps({0: 0.2, 35: 0.6}), lambda t: 0.2 if t < 35 else 0.6),
        (jp.linear({15: 0.2, 52: 0.7}), lambda t: np.interp(t, [15, 52], [0.2, 0.7])),
        (jp.seasonal(0.4, 0.5, 60, 75), lambda t: 0.4 * (1 + 0.5 * np.cos(2 * np.pi * (t - 60) / 75))),
    ],
)
@pytest.mark.filterwarnings("ignore:reporting changes within")
def test_a_flow_takes_the_mean_share_and_a_compartment_the_present_one(schedule, share, x64):
    flows = [10 * scipy.integrate.quad(share, end - 10, end, points=[15, 35, 52])[0] for end in ENDS]
    for observe, means in {"arrival": flows, "A": [10 * end * share(end) for end in ENDS]}.items():
        options = OPTIONS | {"observe": observe}
        ours = jp.log_likelihood(ARRIVALS, {"reporting": schedule}, times=ENDS, counts=COUNTS, dt=1, **options)
        assert ours == pytest.approx(scipy.stats.poisson.logpmf(COUNTS, means).sum(), rel=1e-9)


def test_a_fit_uses_the_schedule():
    fit = jp.fit(ARRIVALS, CASES, set={"reporting": STEPS}, free=["rate"], starts=2, **OPTIONS)
    assert fit.estimates["value"]["rate"] == pytest.approx(COUNTS.sum() / (40 * 0.2 + 40 * 0.6), rel=1e-5)


@pytest.mark.parametrize("schedule", [jp.steps({0: 0.2, 35: 0.6}), jp.linear({32: 0.2, 38: 0.6})])
def test_a_change_within_a_period_gets_a_warning(schedule):
    with warns("reporting_changes_within_period", start=30, end=40):
        jp.log_likelihood(ARRIVALS, {"reporting": schedule}, times=ENDS, counts=COUNTS, dt=1, **OPTIONS)
    cases = CASES | {"cases": np.where(ENDS == 40, 40, COUNTS)}
    with warns("reporting_changes_within_period", start=30, end=40):
        jp.fit(ARRIVALS, cases, set={"reporting": schedule}, free=["rate"], starts=2, **OPTIONS)


def test_its_knots_are_free_but_for_one_after_the_counts():
    fit = jp.fit(ARRIVALS, CASES, set={"reporting": STEPS}, free=["reporting"], starts=2, **OPTIONS)
    assert fit.estimates["value"].to_dict() == pytest.approx({"reporting.0": 0.2, "reporting.1": 0.6}, rel=1e-4)


def test_a_saved_posterior_keeps_it_for_the_forecast_and_the_filter(tmp_path):
    saved, prior = tmp_path / "fit.json", {"reporting.1": "uniform(0,1)"}
    posterior = jp.fit(ARRIVALS, CASES, set={"reporting": STEPS}, prior=prior, draws=2000, out=saved, **OPTIONS)
    assert posterior.draws["reporting.1"].mean() == pytest.approx(241 / 400, abs=0.004)
    forecast = jp.forecast(ARRIVALS, fit=saved, ahead=2)
    assert forecast.posterior.draws.equals(posterior.draws)
    assert forecast.periods["q0.5"].tolist() == pytest.approx([60, 90], abs=1)
    with warns("misfit"):
        constant = jp.forecast(ARRIVALS, fit=saved, set={"reporting": 0.4}, free=["rate"], ahead=2)
    assert constant.periods["q0.5"].tolist() == pytest.approx([40, 40], abs=1)
    expected = jp.particle_filter(ARRIVALS, fit=saved, particles=2000).periods["expected"]
    assert expected.tolist() == pytest.approx([20] * 4 + [60] * 4, rel=0.03)


def test_its_knots_may_be_dates_and_each_series_has_its_own():
    model = jp.Model(
        lambda t, y, p: dict.fromkeys("ab", jp.Inflow("A", p.rate)), {"A": 0}, {"rate": 1}, time_unit="day"
    )
    cases = {"month": ["2023-01", "2023-02", "2023-03"], "x": [31, 28, 155], "y": [310, 280, 310]}
    reporting = {"reporting.a": "steps(2023-01-01:0.1, 2023-03-01:0.5)"}
    fit = jp.fit(
        model, cases, observe={"a": "x", "b": "y"}, set=reporting, free=["rate"], likelihood="poisson", starts=2
    )
    assert fit.periods["expected"].tolist() == pytest.approx(cases["x"] + cases["y"], rel=1e-5)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"set": {"reporting": "steps(0:50, 40:80)"}}, "from 50 to 80. Give shares from 0 to 1"),
        ({"set": {"reporting": STEPS}, "free": ["reporting.3"]}, "reporting.3"),
        ({"set": {"reporting.1": 0.5}}, "reporting.1"),
    ],
)
def test_bad_schedules_are_refused(options, words):
    with pytest.raises(jp.InputError, match=words):
        jp.fit(ARRIVALS, CASES, **OPTIONS | {"free": ["rate"]} | options)
