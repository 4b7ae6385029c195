"""What a report says first, and where it puts its cautions."""

import html
import re
from pathlib import Path

import numpy as np
import pytest
from helpers import CLOSED_SIR
from outbreaks import nigeria
from scipy.optimize import brentq

import jaxpolio as jp

FIXTURES = Path(__file__).parents[1] / "fixtures" / "format-1"
QUIET = {"week": [1, 2, 3, 4, 5, 6], "cases": [1, 3, 2, 1, 0, 0]}
SMALL = {"S": 2000, "I": 10, "infectious_period": 7, "paralysis_share": 0.1}
pytestmark = pytest.mark.filterwarnings("ignore::jaxpolio.JaxpolioWarning")


def answers(report):
    """The text under each question, in the page's order."""
    parts = re.findall(r'<section class="answer"><h2>(.*?)</h2>(.*?)</section>', report.html, re.S)
    return {question: html.unescape(re.sub(r"<[^>]*>", "", text)) for question, text in parts}


def numbers(sentence):
    return [float(each.replace(",", "")) for each in re.findall(r"(?<![\w-])\d[\d,]*\.?\d*(?![\d%-])", sentence)]


def test_a_fit_leads_with_its_counts_and_says_what_r0_rests_on():
    report = jp.write_report("nigeria-2021", members=256, starts=4)
    said = answers(report)
    assert list(said) == ["What do the counts show?", "Can the infection spread?", "What does this rest on?"]
    assert report.findings[0].startswith("419 cases were counted in 12 periods up to 2021-12-31.")
    assert "R0 is 2.12 (95% interval 2.00 to 2.24)" in said["Can the infection spread?"]
    assert "3 days in E (exposed), 28 days in I (infectious)" in said["Can the infection spread?"]
    assert not re.search("Routh|responds most|1% in|overdispersion|Caution", "".join(said.values()))
    assert "Routh" in report.html.partition("<details")[2]
    assert not re.search(r"\de\+\d", re.sub(r"<img[^>]*>", "", report.html))


@pytest.mark.parametrize("outcomes", [None, ["final_R"]])
def test_r0_is_the_members_own_where_values_vary(outcomes):
    """At the stated values it is 5. The members' is uniform from 0.5 to 2.5."""
    report = jp.write_report(CLOSED_SIR, vary={"transmission": "uniform(0.05,0.25)"}, members=4096, outcomes=outcomes)
    (sentence,) = (each for each in report.findings if each.startswith("R0 is"))
    assert numbers(sentence)[:3] == pytest.approx([1.5, 0.55, 2.45], abs=0.051)
    assert "in 75% of the runs" in sentence
    assert "10 days in I" in answers(report)["Can the infection spread?"]
    assert "Which values matter most?" not in answers(report)


def test_a_duration_that_varies_is_not_called_assumed():
    report = jp.write_report("outbreak", vary={"infectious_period": "20%"}, members=64)
    assert (
        "3 days in E (exposed), and on the others, which are uncertain" in answers(report)["Can the infection spread?"]
    )


def test_r0_is_set_beside_the_immunity_at_the_start():
    model = jp.Model(
        lambda t, y, p: {
            "infection": jp.Infection("S", "I", 0.4 * y.I / (y.S + y.I + y.R)),
            "recovery": jp.Flow("I", "R", 0.1),
            "waning": jp.Flow("R", "S", 0.001),
        },
        {"S": 200, "I": 1, "R": 799},
        infected=["I"],
        until=10,
    )
    first, second, *_ = jp.write_report(model).findings
    assert (numbers(first), numbers(second)) == ([4], [0.8])


def final_size(r0, susceptible):
    """Of 1,000 people, of whom one is infected."""
    return brentq(lambda n: n - susceptible * (1 - np.exp(-r0 * (n + 1) / 1000)), 1e-9, 1000)


def test_scenarios_lead_with_what_they_avert_and_may_share_a_varied_effect():
    scenarios = {"nothing": {}, "a round": {"campaign": {0: "effect"}}}
    options = {"set": {"effect": 0.5}, "vary": {"effect": "uniform(0.2,0.6)"}, "until": 600, "members": 1024}
    report = jp.write_report(CLOSED_SIR, scenarios=scenarios, **options)
    right = [final_size(5, 999) - final_size(5, 999 * (1 - effect)) for effect in (0.4, 0.21, 0.59)]
    assert report.findings[0].startswith("Against “nothing”, “a round” averts")
    assert numbers(report.findings[0])[:3] == pytest.approx(right, abs=6)
    assert next(iter(answers(report))) == "What difference do the scenarios make?"


def test_a_share_that_some_scenarios_lack_is_set_once_or_refused_with_a_remedy():
    scenarios = {"nothing": {}, "a round": {"campaign": {0: "effect"}}}
    result = jp.ensemble(CLOSED_SIR, scenarios=scenarios, set={"effect": 0.5}, until=600, members=4)
    totals = result.summary["mean"].xs("total_infection", level="outcome")
    assert totals.tolist() == pytest.approx([final_size(5, 999), final_size(5, 499.5)], rel=1e-4)
    varied = {"set": {"effect": 0.5}, "vary": {"effect": "10%"}, "members": 4}
    with pytest.raises(jp.InputError, match="effect varies.*campaign_effect"):
        jp.ensemble(CLOSED_SIR.with_campaigns({5: 0.1}), scenarios=scenarios, **varied)
    scenarios["a round"]["campaign"] = {0: 1}
    assert jp.ensemble(CLOSED_SIR, scenarios=scenarios, campaign_effect="effect", **varied).differences.size


@pytest.mark.slow
def test_a_forecast_leads_with_its_cautions_and_its_study_repeats_it(tmp_path):
    (tmp_path / "early.csv").write_text("month,cases\n2021-01,3\n2021-02,1\n2021-03,3\n2021-04,7\n2021-05,20\n")
    options = {"ahead": 3, "draws": 2000}
    report = jp.write_report("outbreak", tmp_path / "early.csv", members=64, **options)
    forecast = jp.forecast("outbreak", nigeria(5), **options)
    assert report.results["forecast"].total.equals(forecast.total)
    first, second, *_ = answers(report).items()
    assert first[0] == "What comes next?"
    assert "Caution. The prior, and not the data, fixes" in first[1]
    assert "The cautions under “What comes next?” apply here too." in second[1]
    (tmp_path / "again.toml").write_text(html.unescape(re.search("<pre>(.*?)</pre>", report.html, re.S)[1]))
    assert jp.write_report(tmp_path / "again.toml").findings == report.findings


@pytest.mark.slow
def test_a_saved_forecast_is_reported_as_it_was_made_with_its_later_campaign(tmp_path):
    posterior = jp.fit("outbreak", nigeria(7), posterior=True, draws=2000)
    forecast = jp.forecast(posterior, ahead=5, campaign={"2021-08-02": 0.9}, out=tmp_path / "ahead.json")
    report = jp.write_report(tmp_path / "ahead.json", members=1024)
    assert report.results["forecast"].total.equals(forecast.total)
    assert report.results["ensemble"].summary["q0.5"]["total_paralysis"] == pytest.approx(forecast.total["q0.5"], 0.1)
    assert jp.forecast(posterior, ahead=5).total["q0.5"] > 1.4 * forecast.total["q0.5"]


@pytest.mark.slow
def test_a_stochastic_fit_says_whether_the_infection_is_gone_and_replays_no_past(tmp_path):
    options = {"likelihood": "poisson", "dt": 0.5, "draws": 1000, "free": ["reproduction_number"], "set": SMALL}
    fit = jp.fit("outbreak", QUIET, stochastic=True, campaign={14: 0.3}, out=tmp_path / "fit.json", **options)
    report = jp.write_report(tmp_path / "fit.json", scenarios={"as is": {}, "now": {"campaign": {42: 0.9}}})
    assert list(report.results) == ["fit", "analysis", "forecast"]
    chance = re.search(r"up to week 6 \(day 42\), .*? is (\d+)", answers(report)["Is the infection gone?"])[1]
    assert int(chance) == pytest.approx(100 * fit.extinct, abs=1)
    assert report.findings[0].startswith("Against “as is”, “now” averts")

    undone = {"as is": {}, "none": {"keep_campaigns": False}}
    with pytest.raises(jp.InputError, match="all past.*`ensemble`"):
        jp.forecast(fit, scenarios=undone)
    report = jp.write_report(fit, scenarios=undone, members=64)
    assert "Caution. This fit is of the stochastic model" in answers(report)["What difference do the scenarios make?"]


def test_a_fit_of_format_1_is_reported_with_its_counts():
    report = jp.write_report(FIXTURES / "fit.json", members=64)
    assert report.findings[0].startswith("419 cases were counted")
    assert report.results["fit"].estimates["value"]["r0"] == pytest.approx(2.1205, abs=1e-4)


def test_a_forecast_needs_counts():
    with pytest.raises(jp.InputError, match="forecast needs counts"):
        jp.write_report("outbreak", ahead=3)


@pytest.mark.parametrize(("until", "is_delayed"), [(25, True), (35, True), (400, False)])
def test_cases_that_are_only_put_off_are_warned_of(until, is_delayed):
    """With fewer first cases the epidemic comes later, and is in the end as large. A campaign makes it smaller."""
    scenarios = {"as is": {}, "later": {"set": {"I": 0.01}}}
    result = jp.ensemble(CLOSED_SIR, scenarios=scenarios, until=until, members=4, outcomes=["total_infection"])
    assert (result.differences["mean"].iloc[0] < -50) == is_delayed
    delayed = [each.data["scenarios"] for each in result.diagnostics if each.code == "cases_may_be_delayed"]
    assert delayed == [["later"]] * is_delayed
    scenarios = {"as is": {}, "smaller": {"campaign": {0: 0.9}}}
    assert not jp.ensemble(
        CLOSED_SIR, scenarios=scenarios, until=until, members=4, outcomes=["total_infection"]
    ).warnings


def test_changes_to_a_saved_fit_are_called_a_what_if_and_reach_r0():
    scenarios = {"halved": {"scale": {"reproduction_number": 0.5}}, "a round": {"campaign": {"2021-06-01": 0.4}}}
    said = answers(jp.write_report(FIXTURES / "fit.json", scenarios=scenarios, members=256))
    assert "R0 is 1.06 (95% interval 1.00 to 1.12)" in said["Can the infection spread?"]  # half of the fit's
    first = said["What difference do the scenarios make?"]
    assert "what-if. Unlike the fit, the first scenario multiplies reproduction_number by 0.5." in first
    assert "“a round” does not scale reproduction_number, and has a campaign at 2021-06-01 (40%)." in first

    said = answers(jp.write_report(FIXTURES / "fit.json", set={"reproduction_number": 1.2}, members=64))
    assert "has reproduction_number = 1.2 in place of 2.12" in said["What would happen?"]
    assert "leave open about S, I." in said["What would happen?"]


@pytest.mark.slow
def test_a_forecast_says_that_it_takes_a_change_to_its_fit_as_real():
    options = {"ahead": 2, "draws": 1000, "members": 64}
    said = answers(jp.write_report(FIXTURES / "fit.json", campaign={"2021-06-01": 0.5}, **options))
    assert "a campaign at 2021-06-01 (50%). The forecast takes that as real" in said["What comes next?"]
    assert "Unlike" not in "".join(answers(jp.write_report(FIXTURES / "fit.json", **options)).values())


@pytest.mark.slow
def test_a_share_that_the_counts_fix_only_with_the_pool_is_put_down_to_the_priors():
    """Reporting times S, and times I, is all that the counts depend on."""
    scenarios = {"as is": {}, "June": {"campaign": {"2021-06-01": 0.5}}}
    report = jp.write_report(
        "outbreak", nigeria(9), prior={"reporting": "uniform(0,1)"}, scenarios=scenarios, members=64
    )
    verdicts = report.results["fit"].estimates["fixed_by"]
    assert (verdicts["reporting"], verdicts["reproduction_number"]) == ("priors", "data")
    assert report.findings[0].endswith("counted or not.")
    assert "Caution. The data fix reporting only in combination" in next(iter(answers(report).values()))


@pytest.mark.slow
def test_what_a_report_by_group_leaves_out_is_a_warning():
    report = jp.write_report(FIXTURES / "by.toml", vary={"recovery": "10%"})
    first = report.diagnostics[0]
    assert (first.code, first.data["options"]) == ("grouped_report_omits_options", ["vary"])
    assert first.message in answers(report)["What do the counts show?"]


def test_a_median_of_runs_that_mostly_die_out_comes_with_the_risk():
    """One infection with an R0 of 1.6 dies out with a chance of 1 / 1.6."""
    report = jp.write_report(CLOSED_SIR, set={"transmission": 0.16}, stochastic=True, until=600, dt=0.1, members=2000)
    assert numbers(report.findings[0])[1] < 10
    assert numbers(report.findings[1])[0] == pytest.approx((1 - 1 / 1.6) * final_size(1.6, 999), rel=0.12)


def test_a_refusal_names_its_scenario():
    with pytest.raises(jp.InputError, match="^Scenario 'other': A fit has its own preset"):
        jp.ensemble(FIXTURES / "fit.json", scenarios={"as is": {}, "other": {"preset": "type-1"}})


def test_a_share_that_was_estimated_is_not_told_as_one_number():
    free = ["reproduction_number", "I", "campaign.0"]
    options = {"campaign": {"2021-08-01": 0.3}, "set": {"S": 3e6}, "free": free}
    scenarios = {"as it was": {}, "none": {"keep_campaigns": False}}
    with pytest.raises(jp.InputError, match="share was fitted, start from `fit --posterior`"):
        jp.write_report("outbreak", nigeria(12), scenarios=scenarios, starts=4, **options)
    report = jp.write_report("outbreak", nigeria(12), scenarios=scenarios, posterior=True, members=64, **options)
    said = answers(report)
    assert "“none” lacks a campaign at 2021-08-01 (estimated)." in said["What difference do the scenarios make?"]
    assert "what-if" not in "".join(said.values())
