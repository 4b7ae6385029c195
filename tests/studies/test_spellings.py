"""A name in another spelling is read where only one can be meant, and then has its full effect."""

import shlex
from pathlib import Path

import pytest
from helpers import CLOSED_SIR

import jaxpolio as jp

FIT = Path(__file__).parents[1] / "fixtures" / "format-1" / "fit.json"
TWINS = jp.Model(
    lambda t, y, p: {"out": jp.Flow("Pool", None, p.pool + p.k_1_11)}, {"Pool": 1}, {"pool": 1, "k_1_11": 0}, until=1
)


def values(source, **options):
    (model,) = jp.describe(source, **options).models.values()
    return model.parameters | model.initial


def timeless(document):
    return {key: value for key, value in document.items() if key != "seconds"}


def slow(*case):
    return pytest.param(*case, marks=pytest.mark.slow)


@pytest.mark.parametrize(
    ("typed", "exact"),
    [
        ("models SEIV_Logistic", "models seiv-logistic"),
        ("models Demo", "models demo"),
        ("models OUTBREAK --preset 'Type 2'", "models outbreak --preset type-2"),
        (
            "simulate SIR --until 9 --scheme RK4 --time-unit Days --set i=5 --campaign 2:Coverage --set COVERAGE=0.5",
            "simulate sir --until 9 --scheme rk4 --time-unit day --set I=5 --campaign 2:coverage --set coverage=0.5",
        ),
        (
            "ensemble sir --until 9 --members 8 --vary RECOVERY=5% --outcomes Final_i --sampler Random --device CPU "
            "--kernel Native --precision Float64",
            "ensemble sir --until 9 --members 8 --vary recovery=5% --outcomes final_I --sampler random",
        ),
        slow(
            "ensemble sir --until 9 --members 8 --vary ALL=5% --outcomes R0,'peak time i' --derivatives FINAL_I",
            "ensemble sir --until 9 --members 8 --vary all=5% --outcomes r0,peak_time_I --derivatives final_I",
        ),
        slow(
            "analyze seiv --threshold Vaccination --sweep Exposed-Infectiousness=0:1",
            "analyze seiv --threshold vaccination --sweep exposed_infectiousness=0:1",
        ),
        slow(
            "compare seiv --steps 1 --scheme 'Euler, NSFD simultaneous'",
            "compare seiv --steps 1 --scheme euler,nsfd-simultaneous",
        ),
        slow(
            "sensitivity sir --until 9 --members 16 --vary Recovery=5% --outcome i",
            "sensitivity sir --until 9 --members 16 --vary recovery=5% --outcome I",
        ),
        slow(
            "fit Nigeria-2021 --starts 2 --free 'Reproduction number',s,REPORTING --set Dispersion=9 "
            "--observe Paralysis --likelihood Negative_Binomial",
            "fit nigeria-2021 --starts 2 --free reproduction_number,S,reporting --set dispersion=9",
        ),
    ],
)
def test_a_command_in_another_spelling_gives_the_same_document(cli, typed, exact):
    assert timeless(cli(f"{typed} --json").json) == timeless(cli(f"{exact} --json").json)


@pytest.mark.slow
def test_the_pure_functions_take_a_choice_in_another_spelling(x64):
    def density(**choices):
        return jp.log_likelihood(CLOSED_SIR, times=[5], counts=[9], dt=1, **choices)

    exact = density(observe="I", likelihood="poisson", scheme="euler")
    assert density(observe="i", likelihood="Poisson", scheme="Euler") == exact


def test_an_order_of_dates_in_another_spelling_is_obeyed():
    table = {"date": ["01/02/2021", "01/03/2021", "01/04/2021"], "cases": [1, 2, 3]}
    for typed, first in (("Day First", "2021-02-01"), ("MONTH_FIRST", "2021-01-02")):
        assert str(jp.read_cases(table, dates=typed).periods["start"][0])[:10] == first


@pytest.mark.parametrize(
    ("line", "words"),
    [
        ("simulate seiv --set v=0.1", "Did you mean 'vaccination'"),
        ("simulate seiv --set beta=1", "Did you mean 'transmission'"),
        ("analyze seiv --threshold v", "Did you mean 'vaccination'"),
        ("ensemble seiv --vary v=5%", "Did you mean 'vaccination'"),
        ("simulate sir --set recovery=1 --set Recovery=2", "recovery is given twice"),
        ("ensemble sir --vary I=5% --vary i=9%", "I is given twice"),
        (f"ensemble {shlex.quote(str(FIT))} --vary s=5%", "S is drawn from the fit"),
    ],
)
def test_a_symbol_or_a_name_given_twice_is_refused(cli, line, words):
    code, _, err = cli(line)
    assert (code, words in err) == (2, True), err


def test_names_that_differ_only_in_case_stay_apart():
    assert values(TWINS, set={"Pool": 2, "pool": 3, "K-1-11": 4}) == {"Pool": 2, "pool": 3, "k_1_11": 4}
    with pytest.raises(jp.InputError, match="Did you mean 'pool' or 'Pool'"):
        values(TWINS, set={"POOL": 2})
    with pytest.raises(jp.InputError, match="Unknown name 'k_11_1'"):
        values(TWINS, set={"k_11_1": 2})


def test_each_layer_overrides_the_one_below_in_any_spelling(tmp_path):
    study = tmp_path / "study.toml"
    study.write_text("Model = 'SIR'\nPreset = 'Vaccinated'\nTime-Unit = 'DAY'\n[Set]\nRecovery = 1\nCOVERAGE = 0.1")
    assert values(study, set={"recovery": 2}) == values("sir", set={"recovery": 2, "coverage": 0.1})
    assert values(study, preset="vaccinated")["coverage"] == 0.1
    assert values(FIT, set={"s": 5}, preset="TYPE-2")["S"] == 5
    scenarios = {"a": {}, "b": {"Set": {"Recovery": 3}}}
    result = jp.ensemble(study, set={"recovery": 2}, scenarios=scenarios, members=2, until=1, outcomes=["r0"])
    assert result.summary["mean"].tolist() == pytest.approx([0.14286 * 0.9 / 2.02, 0.14286 * 0.9 / 3.02])
    study.write_text("model = 'sir'\nset.COVERAGE = 0.1")
    assert values(study, preset="VACCINATED")["coverage"] == 0.95


def test_a_new_share_is_never_taken_for_a_compartment(tmp_path):
    study = tmp_path / "study.toml"
    study.write_text("model = 'sir'\ncampaign = ['5:s']\nset = { s = 0.5 }")
    assert values(study, set={"S": 7}) == values("sir", set={"S": 7}) | {"s": 0.5}
    assert values(FIT, campaign={5: "s"}, set={"s": 0.5})["S"] == values(FIT)["S"]
    with pytest.raises(jp.InputError, match="s is set as a campaign's share"):
        values(study, campaign={5: 0.1})
    with pytest.raises(jp.InputError, match="s is set as a campaign's share"):
        jp.ensemble(study, scenarios={"a": {}, "b": {"campaign": []}})
