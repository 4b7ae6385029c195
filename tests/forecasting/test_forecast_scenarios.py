"""Scenarios in a forecast of the ODE, the campaigns that a scenario leaves out, and a forecast's limits."""

import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import scipy.stats
from helpers import warns
from outbreaks import nigeria
from steady import IN_PLACES, QUICK, STEADY, monthly

import jaxpolio as jp
from jaxpolio.forecasting import predictive

DECAY = jp.Model(
    lambda t, y, p: {"loss": jp.Flow("S", None, p.rate)},
    {"S": 1000, "V": 0},
    {"rate": jp.Parameter(0.1, prior="lognormal(0.1,0.5)")},
    campaign={"S": "V"},
    observe="loss",
    free=["rate"],
    time_unit="day",
)
# Half are immunised on day 2.
LOSSES, PAST = {"day": [1, 2, 3, 4], "cases": [95, 86, 39, 35]}, {2: 0.5}


def loss_ahead(rate, later_rate=None, left=1.0):
    """From day 4 to day 7, for each draw."""
    return 500 * np.exp(-4 * rate) * left * -np.expm1(-3 * (rate if later_rate is None else later_rate))


@pytest.fixture(scope="module")
def fit():
    return jp.fit(DECAY, LOSSES, campaign=PAST, posterior=True, **QUICK)


def test_each_scenario_acts_from_the_end_of_the_counts(fit):
    scenarios = {
        "as it is": {},
        "a round": {"campaign": {4: 0.8}},
        "twice": {"scale": {"rate": 2}},
        "set": {"set": {"rate": 0.5}},
        "a weaker round": {"campaign": {4: 0.8}, "campaign_effect": 0.5},
        "seasons": {"scale": {"rate": "seasonal(1,0.5,0,12)"}},
    }
    found = jp.forecast(DECAY, fit=fit, scenarios=scenarios)
    rate = fit.draws["rate"].to_numpy()
    season = 1 + (np.sin(7 * np.pi / 6) - np.sin(4 * np.pi / 6)) / np.pi  # the factor's mean from day 4 to day 7
    right = [(None, 1), (None, 0.2), (2 * rate, 1), (0.5, 1), (None, 0.6), (season * rate, 1)]
    means = [loss_ahead(rate, *each).mean() for each in right]
    assert found.scenarios["mean"].tolist() == pytest.approx(means, rel=1e-4)
    assert found.scenarios["averted"]["a round"] == pytest.approx(0.8 * means[0], rel=1e-4)
    assert list(found.to_dict()["scenarios"]) == list(scenarios) and "a weaker round" in repr(found)
    assert "Median, twice" in [line.get_label() for line in found.plot().axes[0].lines]


def test_a_scenario_changes_some_cells_of_values_that_were_fitted_by_cell():
    cases = pd.concat([monthly([310, 280, 310], state="Kano"), monthly([62, 56, 62], state="Jigawa")])
    scenarios = {"as it is": {}, "Kano": {"set": {"rate@Kano": 1}}}
    options = {"observe": "arrival@state", "free": ["rate@state"], "ahead": 1, "scenarios": scenarios}
    found = jp.forecast(IN_PLACES, cases, **options, **QUICK)
    kano, jigawa = found.posterior.draws[["rate@Kano", "rate@Jigawa"]].mean()
    assert found.scenarios["mean"].tolist() == pytest.approx([30 * (kano + jigawa), 30 * (1 + jigawa)])


def test_a_studys_scenarios_are_shown_for_each_group_and_in_its_report(cli):
    cases = pd.DataFrame(nigeria(9))
    pd.concat([cases.assign(country="A"), cases.assign(country="B")]).to_csv("cases.csv", index=False)
    Path("plans.toml").write_text(
        'model = "outbreak"\nfile = "cases.csv"\ndraws = 400\nby = "country"\nahead = 2\n'
        '[scenarios.nothing]\n[scenarios."a round"]\ncampaign = ["2021-10-01:0.9"]\n'
    )
    group = cli("report plans.toml --out page.html --json").json["forecast"]["groups"]["B"]
    means = [each["mean"]["paralysis"] for each in group["scenarios"].values()]
    assert means[1] < 0.6 * means[0]
    assert "a round" in Path("page.html").read_text("utf-8").partition("Details, for modellers")[0]


@pytest.mark.parametrize(
    ("changes", "words", "is_shown"),
    [
        ({"campaign": {3: 0.5}}, "are already seen.*leaves it out", False),
        ({"set": {"S": 10}}, "changes the initial S.*leaves it out", False),
        ({"keep_campaigns": False, "campaign": {5: 0.5}}, "past campaigns at day 2 stay", True),
        ({"scale": {"rate": "steps(0:1, 3:2)"}}, "earlier changes of rate take effect only then", True),
        ({"campaign": {50: 0.5}}, "expects the same counts as its baseline", True),
    ],
)
def test_what_a_forecast_cannot_do_for_a_scenario_is_named(fit, changes, words, is_shown):
    with pytest.warns(jp.JaxpolioWarning, match=f"'b'.*{words}"):
        found = jp.forecast(DECAY, fit=fit, scenarios={"a": {}, "b": changes, "c": {"campaign": {4: 1}}})
    assert list(found.scenarios.index) == ["a", *["b"] * is_shown, "c"]


def test_leaving_out_a_fits_past_campaigns_is_a_warning(fit):
    with warns("past_campaigns_dropped", when="day 2"):
        jp.ensemble(DECAY, fit=fit, members=16, scenarios={"a": {}, "b": {"keep_campaigns": False}})
    with pytest.warns(jp.JaxpolioWarning) as caught:
        jp.forecast(DECAY, fit=fit, keep_campaigns=False, draws=400)
    assert any(each.message.diagnostic.code == "past_campaigns_dropped" for each in caught)
    assert not jp.ensemble(DECAY, fit=fit, members=16, keep_campaigns=False, campaign=PAST).warnings


@pytest.mark.parametrize(
    ("options", "code", "data"),
    [
        ({"campaign": {50: 0.5}}, "late_campaign", {"times": [50]}),
        ({"starts": 4}, "unused_option", {"options": ["starts"]}),
    ],
)
def test_an_option_that_does_nothing_is_named(fit, options, code, data):
    with warns(code, **data):
        jp.forecast(DECAY, fit=fit, **options)


def test_a_forecast_holds_a_bounded_number_of_counts(fit, monkeypatch):
    with pytest.raises(jp.InputError, match="30 scenarios make 30,000 forecasts, and the limit is 25,000"):
        jp.forecast(DECAY, fit=fit, ahead=1000, scenarios={str(place): {} for place in range(30)})
    monkeypatch.setattr(predictive, "MOST_ARRAY_ELEMENTS", 600)
    with warns("forecast_draws_thinned", used=200, draws=400):
        found = jp.forecast(DECAY, fit=fit, scenarios={"a": {}, "b": {"campaign": {4: 1}}})
    assert found.scenarios["mean"]["a"] == pytest.approx(loss_ahead(fit.draws["rate"][:200]).mean(), rel=1e-4)


def test_groups_give_the_true_reason_for_being_left_out_and_the_counts_to_come_apart():
    groups = {"steady": [31, 28, 31, 30], "sudden": [0, 0, 60, 248], "few": [1, 1, 1, 0]}
    found = jp.forecast(
        STEADY, pd.concat(monthly(each, group=name) for name, each in groups.items()), by="group", **QUICK
    )
    assert found.to_dict()["skipped"] == {"sudden": "cases in fewer than 3 periods", "few": "too few cases"}
    row = found.summary.loc["steady"]
    assert (row["seen"], row["q0.5"] - row["ahead_q0.5"]) == (120, 120)
    assert row["ahead_q0.5"] == pytest.approx(scipy.stats.nbinom.median(122, 121 / (121 + 92)), abs=2)
    assert re.search(r"steady +2021-07-31 +120 +9\d \(", repr(found))


def test_a_scenario_that_sets_reporting_is_left_out_with_a_warning(fit):
    scenarios = {"as it is": {}, "twice": {"scale": {"rate": 2}}, "unseen": {"set": {"reporting": 0.5}}}
    with warns("scenario_left_out", scenarios=["unseen"]):
        found = jp.forecast(DECAY, fit=fit, scenarios=scenarios)
    assert found.scenarios.index.tolist() == ["as it is", "twice"]


def test_a_baseline_with_changes_is_told_from_the_forecast_itself(fit):
    with warns("forecast_omits_baseline_changes", scenario="plan"):
        found = jp.forecast(DECAY, fit=fit, scenarios={"plan": {"campaign": {4: 0.5}}, "none": {}})
    assert found.total["q0.5"] - found.total["seen"] == pytest.approx(found.scenarios["q0.5"]["none"], abs=1)


def test_a_share_that_only_a_scenario_has_may_vary_in_every_verb(cli, tmp_path):
    (tmp_path / "decay.py").write_text(
        "import jaxpolio as jp\n"
        "flows = lambda t, y, p: {'loss': jp.Flow('S', None, p.rate)}\n"
        "model = jp.Model(flows, {'S': 1000, 'V': 0}, {'rate': 0.1}, campaign={'S': 'V'}, observe='loss')\n"
    )
    (tmp_path / "losses.csv").write_text("day,cases\n1,95\n2,86\n3,78\n4,70\n")
    (tmp_path / "plans.toml").write_text(
        'model = "decay.py"\nfile = "losses.csv"\nfree = ["rate"]\nlikelihood = "poisson"\ndraws = 400\n'
        'set = {effect = 0.5}\nvary = {effect = "uniform(0.1,0.9)"}\n'
        '[scenarios.none]\n[scenarios.round]\ncampaign = ["4:effect"]\n'
    )
    assert "The study's vary has no effect" in cli("forecast plans.toml --out fit.json").err
    assert cli("ensemble plans.toml --fit fit.json --until 7 --members 512 --outcomes final_V --out runs").code == 0
    immunised = jp.load_result(tmp_path / "runs").scenarios["round"].members["final_V"]
    assert immunised.quantile([0.25, 0.75]).tolist() == pytest.approx(
        1000 * np.exp(-0.4) * np.array([0.3, 0.7]), rel=0.05
    )
    report = cli("report plans.toml --ahead 3 --members 16 --out page.html")
    assert report.code == 0 and "Only the ensemble uses vary" in report.err
