from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import scipy.stats
from helpers import codes_of, warns
from outbreaks import CASES, IN_BED, SCHOOL, STAN, WIDE, nigeria
from steady import STEADY

import jaxpolio as jp
from jaxpolio.forecasting.backtests import baseline_quantiles, interval_score
from jaxpolio.forecasting.predictive import LEVELS
from jaxpolio.results.base import data_of

STORED = Path(__file__).parents[1] / "fixtures" / "format-1"
QUICK = {"likelihood": "poisson", "draws": 4000}
ENDS = ["q0.025", "q0.5", "q0.975"]
pytestmark = pytest.mark.filterwarnings("ignore:The prior, and not the data")


def test_a_forecast_is_the_conjugate_predictive_on_the_datas_scale_and_calendar():
    cases = {"month": ["2023-10", "2023-11", "2023-12", "2024-01"], "cases": [20, 14, 17, None]}
    found = jp.forecast(STEADY, cases, set={"reporting": 0.5}, ahead=2, **QUICK).to_dict()
    assert [(row["start"], row["end"]) for row in found["periods"]] == [
        ("2024-01-01", "2024-01-31"),
        ("2024-02-01", "2024-02-29"),
    ]
    assert list(found["periods"][0]["quantiles"])[:4] == ["0.01", "0.025", "0.05", "0.1"]

    def right(days):
        return scipy.stats.nbinom.ppf(LEVELS, 2 + 51, (1 + 46) / (1 + 46 + days / 2))

    np.testing.assert_allclose(list(found["periods"][1]["quantiles"].values()), right(29), atol=1)
    np.testing.assert_allclose(list(found["total"]["quantiles"].values()), 51 + right(60), atol=1)
    assert found["total"]["seen"] == 51


@pytest.mark.parametrize(
    ("column", "times", "expected"),
    [
        ("week", ["2020-W51", "2020-W52"], ["2021-01-03", "2021-01-10"]),
        ("quarter", ["2020-Q2", "2020-Q3"], ["2020-12-31", "2021-03-31"]),
        ("year", [2019, 2020], ["2021-12-31", "2022-12-31"]),
        ("month", ["2021-02"], ["2021-03-31", "2021-04-30"]),
        ("time", [0.5, 1], [1.5, 2]),
    ],
)
def test_the_periods_ahead_follow_the_calendar(column, times, expected):
    periods = data_of(jp.read_cases({column: times, "cases": [3] * len(times)})).series
    assert periods.continued(2).table()["end"].tolist()[-2:] == expected


def test_nigeria_from_six_months_matches_the_reference_and_holds_the_year():
    with warns("interval_end_fixed_by_prior", names=["S"], side="upper"):
        found = jp.forecast("outbreak", nigeria(6), prior=WIDE, ahead=6)
    r0 = found.posterior.estimates.loc["r0", ["low", "value", "high"]]
    assert r0.tolist() == pytest.approx([1.60, 2.01, 2.38], abs=0.04)
    assert found.periods.loc[0, ENDS].tolist() == pytest.approx([21, 125, 272], rel=0.1, abs=4)
    assert found.total[ENDS].tolist() == pytest.approx([220, 2770, 17_600], rel=0.12)
    assert found.posterior.log_evidence == pytest.approx(-22.9, abs=0.2)
    assert found.total["q0.025"] < sum(CASES) < found.total["q0.975"]


def test_nigeria_from_nine_months_matches_the_reference():
    found = jp.forecast("outbreak", nigeria(9), prior=WIDE)
    r0 = found.posterior.estimates.loc["r0", ["low", "value", "high"]]
    assert r0.tolist() == pytest.approx([1.65, 2.05, 2.29], abs=0.05)
    assert found.periods.loc[0, ENDS[:2]].tolist() == pytest.approx([21, 46], abs=3)
    assert found.total[ENDS[:2]].tolist() == pytest.approx([389, 430], abs=5)
    assert [found.periods["q0.975"][0], found.total["q0.975"]] == pytest.approx([203, 1000], rel=0.3)
    assert found.posterior.log_evidence == pytest.approx(-38.2, abs=0.25)


@pytest.mark.slow
def test_a_total_is_never_below_what_was_seen_and_another_duration_moves_only_r():
    assert jp.forecast("outbreak", nigeria(7), prior=WIDE, ahead=5).total["q0.01"] >= 183
    found = jp.forecast("outbreak", nigeria(9), prior=WIDE | {"infectious_period": "uniform(14,42)"})
    draws = found.posterior.draws
    short, long = (draws["r0"][draws["infectious_period"].between(*ends)].median() for ends in ((14, 15), (41, 42)))
    assert (short, long, found.total["q0.5"]) == pytest.approx((1.59, 2.57, 430), rel=0.05)


def test_the_interval_score_is_the_hubs():
    assert interval_score(100 * np.array(LEVELS), 80) == pytest.approx(15.291739)


def test_the_baseline_interpolates_past_differences_and_has_the_last_count_as_its_median():
    found = baseline_quantiles(np.array([10.0, 40, 90, 160]), 4, np.random.default_rng(0))
    assert found[:, LEVELS.index(0.5)].tolist() == [160] * 4
    knots = [-70, -50, -30, 30, 50, 70]
    np.testing.assert_allclose(found[0], 160 + np.quantile(knots, LEVELS), atol=0.01)
    step = np.quantile(knots, (np.arange(600) + 0.5) / 600)
    np.testing.assert_allclose(found[1], 160 + np.quantile(np.add.outer(step, step), LEVELS), atol=1.5)
    assert found[3, 0] == 0


def test_the_baseline_walks_through_missing_periods_and_is_cut_at_0_only_at_each_horizon():
    counts, random = np.array([4.0, 0, 4, 0, np.nan]), np.random.default_rng(0)
    step = np.quantile([-4, -4, -4, 4, 4, 4], (np.arange(600) + 0.5) / 600)
    right = np.maximum(np.quantile(np.add.outer(step, step), LEVELS), 0)
    np.testing.assert_allclose(baseline_quantiles(counts, 1, random)[0], right, atol=0.5)


def test_a_backtest_repeats_each_earlier_forecast_and_says_when_it_loses():
    cases = {"day": range(1, 8), "cases": [1, 1, 2, 30, 31, 30, 32]}
    with pytest.warns(jp.JaxpolioWarning):
        found = jp.forecast(STEADY, cases, ahead=2, backtest=True, **QUICK)
        earlier = jp.forecast(STEADY, cases, to=5, ahead=2, **QUICK)
    assert "backtest_worse_than_baseline" in codes_of(found)
    assert "WORSE than assuming no change" in " ".join(repr(found).split())
    rows = found.backtest
    assert rows[["cut", "end"]].to_numpy().tolist() == [[4, 5], [4, 6], [5, 6], [5, 7], [6, 7]]
    assert rows["score"][3] == pytest.approx(interval_score(earlier.periods.filter(like="q").to_numpy()[1], 32))
    scores = found.to_dict()["backtest"]
    assert (scores["score"], scores["coverage"]) == (pytest.approx(rows["score"].mean()), 0)
    assert scores["baseline_score"] < scores["score"]


def test_a_saved_posterior_forecasts_from_its_own_draws_and_writes_the_hubs_file(cli):
    pd.DataFrame(nigeria(9)).assign(country="Nigeria").to_csv("cases.csv", index=False)
    fit = cli(
        "fit outbreak cases.csv --where country=Nigeria --to 2021-08 --posterior --seed 3 "
        "--draws 2000 --out fit.json --json"
    ).json
    found = cli("forecast fit.json --hub hub.csv --out forecast.json --plot fan.png --json").json
    assert found["fit"]["draws"] == fit["draws"]
    hub = pd.read_csv("hub.csv")
    assert hub.iloc[-1].to_dict() == {
        "reference_date": "2021-08-31", "target": "inc cases", "horizon": 3, "target_end_date": "2021-11-30",
        "location": "Nigeria", "output_type": "quantile", "output_type_id": 0.99,
        "value": found["periods"][2]["quantiles"]["0.99"],
    }  # fmt: skip
    assert len(hub) == 3 * 23
    assert "already exists" in cli("forecast fit.json --hub hub.csv").err
    assert "Give the case file after the fit" in cli("forecast fit.json --to 2021-06").err
    planned = cli("forecast fit.json --campaign 2021-09-02:0.9 --json").json
    assert planned["fit"]["draws"] == fit["draws"]
    assert planned["periods"][2]["quantiles"]["0.5"] < found["periods"][2]["quantiles"]["0.5"] / 3
    assert cli("forecast forecast.json cases.csv --draws 2000 --json").json["total"]["seen"] == 347


@pytest.mark.slow
def test_a_maximum_of_release_0_1_0_is_forecast_by_its_posterior():
    old, fresh = jp.forecast(STORED / "fit.json"), jp.forecast("nigeria-2021")
    assert old.total["seen"] == 419
    pd.testing.assert_frame_equal(old.periods, fresh.periods, rtol=0, atol=3)


def test_a_compartment_is_forecast_without_a_total():
    found = jp.forecast(SCHOOL, IN_BED, to=11, observe="I", prior=STAN, draws=2000)
    assert (found.total, found.to_dict()["total"]) == (None, None)
    in_bed = jp.simulate(found.model, until=14, every=1).states["I"].iloc[-3:]
    assert found.periods["q0.5"].tolist() == pytest.approx(in_bed.tolist(), rel=0.12)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::jaxpolio.JaxpolioWarning")
def test_the_default_forecast_beats_no_change_over_ten_outbreaks(public_data):
    found = jp.forecast("outbreak", public_data / "outbreaks_monthly.csv", by="outbreak", backtest=True, draws=1000)
    scores = found.to_dict()["backtest"]
    assert scores["forecasts"] == 210
    assert scores["score"] < 0.85 * scores["baseline_score"]
    assert scores["coverage"] >= 0.85
    assert len(found.plot().axes) == 10
