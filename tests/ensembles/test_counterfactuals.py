"""Scenarios on a fit, and the warnings for runs that no longer agree with the counts that were fitted."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from helpers import DECAY, codes_of
from outbreaks import nigeria

import jaxpolio as jp

EXAMPLE = Path(__file__).parents[2] / "examples" / "tajikistan-2010.toml"
FINAL = {"until": 2, "members": 16, "outcomes": ["final_A"]}
TOTAL = {"members": 256, "outcomes": ["total_paralysis"]}
pytestmark = pytest.mark.filterwarnings("ignore::jaxpolio.JaxpolioWarning")


def data_of(result, code):
    return [each.data for each in result.diagnostics if each.code == code]


@pytest.mark.parametrize("kernel", ["native", "xla"])
def test_a_scale_multiplies_each_members_own_value(kernel, tmp_path):
    scenarios = {"as is": {}, "scaled": {"scale": {"A": 3, "rate": "steps(0:1, 0.7:0.5)"}}}
    options = FINAL | {"vary": {"rate": "uniform(1,2)", "A": "20%"}, "kernel": kernel}
    result = jp.ensemble(DECAY.replace(feed=0), scenarios=scenarios, out=tmp_path, **options)
    before, after = (each.members for each in result.scenarios.values())
    pd.testing.assert_frame_equal(before[["rate", "A"]], after[["rate", "A"]])
    np.testing.assert_allclose(after["final_A"], 3 * before["A"] * np.exp(-before["rate"] * (0.7 + 1.3 / 2)), rtol=1e-5)
    assert 'rate = "steps(0:1, 0.7:0.5)"' in (tmp_path / "scenario-2" / "study.toml").read_text()


def test_a_scale_reaches_r0_and_never_leaves_a_domain():
    assert jp.analyze("outbreak", scale={"reproduction_number": 0.4, "S": 2}).r0 == pytest.approx(0.8, rel=1e-3)
    with pytest.raises(jp.InputError, match="coverage, 0.9 scaled by 1.5, is 1.35"):
        jp.ensemble("sir", vary={"coverage": "uniform(0.1,0.9)"}, scale={"coverage": 1.5}, set={"coverage": 0.5})
    with pytest.raises(jp.InputError, match="S is a compartment"):
        jp.simulate("sir", scale={"S": "steps(0:1, 5:2)"})


def test_a_scenario_that_equals_its_baseline_is_a_warning():
    scenarios = {"a": {}, "same": {"scale": {"rate": 1}}, "other": {"scale": {"rate": 1.01}}}
    result = jp.ensemble(DECAY, vary={"rate": "20%"}, scenarios=scenarios, **FINAL)
    assert codes_of(result) == ["scenario_equals_baseline"]
    assert data_of(result, "scenario_equals_baseline") == [{"scenario": "same"}]


@pytest.fixture(scope="module")
def with_a_round():
    return jp.fit(
        "outbreak", nigeria(9), campaign={"2021-08-01": 0.2}, prior={"campaign.0": "uniform(0,0.5)"}, draws=2000
    )


def test_a_fits_campaigns_are_dropped_moved_or_added_to_on_paired_draws(with_a_round):
    scenarios = {
        "as it was": {},
        "none": {"keep_campaigns": False},
        "moved": {"keep_campaigns": False, "campaign": {"2021-05-01": 0.3}},
        "added": {"campaign": {"2021-05-01": 0.3}},
    }
    result = jp.ensemble(with_a_round, scenarios=scenarios, **TOTAL)
    member = result.scenarios["as it was"].members.iloc[7]
    model = jp.load_model("outbreak").replace(**member[["reproduction_number", "S", "I"]])
    campaigns = [{212: member["campaign.0"]}, {}, {120: 0.3}, {120: 0.3, 212: member["campaign.0"]}]
    right = [jp.simulate(model, campaign=each, until=273).flows["paralysis"].iloc[-1] for each in campaigns]
    assert [each.members["total_paralysis"][7] for each in result.scenarios.values()] == pytest.approx(right, rel=1e-4)
    first, second, _ = result.to_dict()["findings"]
    assert first.startswith("Against “as it was”, “none” adds")
    averted = -result.differences.loc[("moved", "total_paralysis"), "q0.5"]
    assert second.startswith(f"Against “as it was”, “moved” averts {float(f'{averted:.2g}'):g} cases (")


def test_varying_what_the_fit_held_fixed_warns_only_if_it_changes_the_past(with_a_round):
    varied = jp.ensemble(with_a_round, vary={"infectious_period": "uniform(14,42)"}, **TOTAL)
    ranked = jp.sensitivity(with_a_round, vary={"infectious_period": "20%"}, outcome="total_paralysis", members=16)
    for result in (varied, ranked):
        assert data_of(result, "varying_changes_past") == [{"names": ["infectious_period"]}]
    future = {"campaign": {"2021-11-01": "later"}, "set": {"later": 0.5}, "vary": {"later": "50%"}, "until": 365}
    assert "varying_changes_past" not in codes_of(jp.ensemble(with_a_round, **future, **TOTAL))


@pytest.mark.slow
def test_a_stochastic_run_from_a_fit_says_that_it_replays_the_past(with_a_round):
    assert "stochastic_run_ignores_counts" in codes_of(jp.ensemble(with_a_round, stochastic=True, **TOTAL))


@pytest.mark.slow
@pytest.mark.parametrize("months", [6, 7, 12])
def test_an_ensemble_from_a_maximum_names_forecast_where_its_draws_mislead(months):
    result = jp.ensemble(jp.fit("outbreak", nigeria(months)), until=365, **TOTAL)
    found = data_of(result, "poor_normal_approximation")
    assert len(found) == (months != 12)
    assert months != 6 or found[0]["names"] == ["S"]  # which is held at a boundary
    assert months != 7 or found[0]["ruled_out"] > 0.03


@pytest.fixture
def tajikistan(public_data, tmp_path):
    scenarios = """
[scenarios."as it was"]
[scenarios.none]
campaign = []
[scenarios.late]
campaign = ["2010-05-31:effect", "2010-06-14:effect", "2010-06-28:effect"]
"""
    file = f'file = "{public_data.resolve() / "tajikistan_2010_weekly.csv"}"\n'
    (tmp_path / "study.toml").write_text(file + EXAMPLE.read_text() + scenarios)
    return tmp_path / "study.toml"


@pytest.mark.slow
def test_a_scenario_replaces_the_campaigns_of_a_study_with_a_case_file(tajikistan):
    fit = jp.fit(tajikistan)
    at_optimum = [jp.simulate(fit, keep_campaigns=keep).flows["paralysis"].iloc[-1] for keep in (True, False)]
    assert at_optimum == pytest.approx([460, 914], rel=0.01)
    medians = jp.ensemble(tajikistan, fit=fit, **TOTAL).summary["q0.5"]
    assert medians.tolist() == pytest.approx([460, 914, 827], rel=0.1)


@pytest.mark.slow
def test_tajikistans_campaigns_avert_the_reference_number_of_cases(tajikistan):
    priors = {"reproduction_number": "uniform(1,8)", "S": "loguniform(1e4,1e7)", "I": "loguniform(0.01,1000)"}
    report = jp.write_report(tajikistan, prior=priors | {"effect": "uniform(0,1)"})
    estimates = report.results["fit"].estimates[["low", "value", "high"]]
    assert estimates.loc["r0"].tolist() == pytest.approx([1.57, 1.74, 2.01], abs=0.03)
    assert estimates.loc["effect"].tolist() == pytest.approx([0.46, 0.80, 0.98], abs=0.04)
    assert report.results["fit"].log_evidence == pytest.approx(-67.3, abs=0.25)
    averted = report.results["scenarios"].differences.loc[("none", "total_paralysis"), ["q0.025", "q0.5", "q0.975"]]
    assert averted.tolist() == pytest.approx([120, 700, 9000], rel=0.15)
    assert any(each.startswith("Against “as it was”, “none” adds") for each in report.findings)
