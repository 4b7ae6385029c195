"""Forecasts and ensembles that go on from a fit, where a change could be lost or misread."""

import numpy as np
import pandas as pd
import pytest
from outbreaks import nigeria

import jaxpolio as jp

pytestmark = pytest.mark.filterwarnings("ignore::jaxpolio.JaxpolioWarning")
FEW = {"draws": 1000}
MODEL = """import jaxpolio as jp
model = jp.Model(
    lambda t, y, p: {{"arrival": jp.Inflow("A", {} * p.rate)}}, {{"A": 0}}, {{"rate": 5}},
    observe="arrival", free=["rate"],
)
"""
STEADY = {"time": range(1, 9), "count": [48, 52, 50, 47, 55, 49, 51, 48]}


def has(result, code, **data):
    return any(each.code == code and data.items() <= each.data.items() for each in result.diagnostics)


@pytest.fixture
def arrivals(tmp_path):
    path = tmp_path / "arrivals.py"
    path.write_text(MODEL.format(1))
    return path


def test_a_step_after_the_last_count_is_a_plan_and_is_not_fitted(arrivals):
    found = jp.forecast(arrivals, STEADY, set={"rate": "steps(0:5, 9:500)"}, likelihood="poisson", **FEW)
    assert found.posterior.free == ["rate.0"]
    assert found.periods["q0.5"].tolist() == pytest.approx([50, 500, 500], abs=2)


def test_a_fit_whose_model_was_edited_is_not_trusted(arrivals, tmp_path):
    saved = tmp_path / "fit.json"
    jp.fit(arrivals, STEADY, posterior=True, likelihood="poisson", out=saved, **FEW)
    assert not has(jp.forecast(saved), "model_changed_since_fit")
    arrivals.write_text(MODEL.format(0.5))
    again = jp.forecast(saved)
    assert has(again, "model_changed_since_fit", refitted=True)
    assert again.periods["q0.5"][0] == pytest.approx(50, abs=2)
    assert has(jp.ensemble(saved, members=16), "model_changed_since_fit", refitted=False)


def test_the_default_prior_after_a_maximum_is_not_about_its_estimate(arrivals):
    found = jp.forecast(jp.fit(arrivals, STEADY, likelihood="poisson", starts=2), **FEW)
    assert found.posterior.estimates["prior"]["rate"] == "lognormal(5,1.5)"


@pytest.mark.parametrize(("prior", "verdict"), [("loguniform(55,1e4)", "conflict"), ("uniform(0,1e6)", "data")])
def test_a_flat_prior_conflicts_only_where_the_draws_pile_up_at_its_end(arrivals, prior, verdict):
    found = jp.fit(arrivals, STEADY, prior={"rate": prior}, likelihood="poisson", **FEW)
    assert found.estimates["fixed_by"]["rate"] == verdict


def test_a_scale_leaves_the_time_before_its_first_step_alone(arrivals):
    run = jp.simulate(arrivals, scale={"rate": "steps(4:0)"}, until=10)
    assert run.states["A"].iloc[-1] == pytest.approx(20)
    with pytest.raises(jp.InputError, match="Add a first knot"):
        jp.simulate(arrivals, scale={"rate": "linear(4:0.5, 6:0)"}, until=10)


def test_periods_ahead_have_the_usual_length_after_one_that_was_cut_short(arrivals):
    months = pd.period_range("2021-05", "2021-09", freq="M")
    table = pd.DataFrame({"start": months.start_time, "end": months.end_time.normalize(), "cases": 150})
    table.loc[4, ["end", "cases"]] = pd.Timestamp("2021-09-10"), 50
    found = jp.forecast(arrivals, table, likelihood="poisson", **FEW)
    assert found.periods["end"].tolist() == ["2021-09-30", "2021-10-31", "2021-11-30"]
    np.testing.assert_allclose(found.periods["q0.5"], 650 / 133 * np.array([20, 31, 30]), atol=3)


def test_what_would_be_ignored_is_said(cli):
    found = jp.fit("outbreak", nigeria(9), posterior=True, set={"reproduction_number": 1.2}, out="fit.json", **FEW)
    assert has(found, "unused_option", option="set", names=["reproduction_number"])
    assert "only from a case file" in cli("report fit.json --prior infectious_period=20% --out a.html").err
    assert "replays the past" in cli("simulate fit.json --stochastic").err
    assert "a counterfactual" in cli("ensemble fit.json --set infectious_period=10 --members 16").out
    scenarios = {"as it was": {}, "more": {"campaign": {"2021-06-01": 0.5}}}
    assert "before 2021-10-01." in jp.ensemble(found, scenarios=scenarios, members=16).to_dict()["findings"][0]
