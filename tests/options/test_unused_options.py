"""Nothing that is given is dropped in silence: it is used, or refused, or named in a warning."""

import json
import shutil

import pandas as pd
import pytest
import released
from helpers import warns

import jaxpolio as jp
from jaxpolio.cli.commands import COMMANDS, click_command
from jaxpolio.options.declaring import declared_options

SIR, ENSEMBLE = "sir --until 10 --every 5", "ensemble sir --until 10 --every 5 --members 8"
INDICES = "sensitivity sir --vary recovery=5% --members 16"
STUDIES = {
    "replacing.toml": """
        model = "sir"
        until = 10
        members = 8
        scenarios.a = { set = { recovery = 0.1 }, campaign = [] }
        scenarios.b = { set = { recovery = 0.3 }, campaign = ["2:0.1"] }
    """,
    "no-fit.toml": """
        model = "sir"
        until = 10
        members = 8
        campaign = ["2:0.1"]
        scenarios = { a = {}, b = { keep_campaigns = false, set = { recovery = 0.3 } } }
    """,
    "shared.toml": """
        model = "sir"
        until = 10
        every = 5
        vary = { recovery = "uniform(0.1, 0.2)" }
        set = { recovery = 0.15 }
        members = 16
        seed = 3
        sampler = "random"
        starts = 4
        sheet = "Cases"
    """,
    "chance.toml": 'model = "sir"\nstochastic = true\nvary = { recovery = "5%" }\nmembers = 16',
    "effect.toml": 'model = "sir"\nuntil = 10\ncampaign_effect = 0.5',
}


@pytest.fixture(autouse=True)
def files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for folder in released.STORED.values():
        for path in folder.glob("*.*"):
            shutil.copy(path, tmp_path)
    for name, text in STUDIES.items():
        (tmp_path / name).write_text(text)
    fitted = (tmp_path / "quiet.toml").read_text()
    edited = fitted.replace("infectious_period = 7", "infectious_period = 9") + 'campaign = ["3:0.5"]'
    for name, text in {
        "edited.toml": edited,
        "restarted.toml": fitted.replace("reproduction_number = 0.9", "reproduction_number = 2"),
        "by-chance.toml": fitted + "stochastic = true",
        "what-if.toml": fitted + 'scenarios = { a = {}, b = { campaign = ["3:0.5"] } }',
        "baseline.toml": fitted + 'scenarios = { a = { campaign = ["3:0.5"] }, b = {} }',
        "grouped.toml": fitted + 'by = "place"',
    }.items():
        (tmp_path / name).write_text(text)


def named_in(diagnostics):
    """The options that have no effect, by diagnostics as JSON holds them."""
    return {name for each in diagnostics if each["code"] == "unused_option" for name in each["data"].get("options", ())}


def slow(*case):
    return pytest.param(*case, marks=pytest.mark.slow)


@pytest.mark.parametrize("command", COMMANDS, ids=lambda command: command.name)
def test_every_flag_that_takes_one_value_refuses_two(command, cli):
    options = declared_options(command.options)
    flags = [each for each in click_command(command).params if each.opts[0].startswith("--") and not each.is_flag]
    single = [each for each in flags if not options[each.name].kind.repeatable]
    assert single
    for flag in single:
        code, _, err = cli(f"{command.name} {flag.opts[0]} 17 {flag.opts[0]} 23")
        assert code == 2
        assert f"{options[flag.name].key} is given twice, as '17' and '23'" in err


def test_two_thresholds_or_sweeps_are_both_named(cli):
    for flag, first, second in [("threshold", "transmission", "vaccination"), ("sweep", "a=0:4", "b=0:1")]:
        code, _, err = cli(f"analyze seiv --{flag} {first} --{flag} {second}")
        assert (code, first in err, second in err) == (2, True, True)


def test_a_flag_may_repeat_its_value(cli):
    assert cli(f"simulate {SIR} --until 10 --every 5.0 --json").json["time"] == [0, 5, 10]


def test_the_schemes_of_a_comparison_add_up(cli):
    runs = cli("compare seiv --steps 1 --scheme euler --scheme NSFD,euler --json").json["runs"]
    assert [run["scheme"] for run in runs] == ["euler", "nsfd"]
    assert jp.compare("seiv", steps=[1], scheme=["euler", "nsfd"]).runs["scheme"].tolist() == ["euler", "nsfd"]


def test_python_refuses_one_option_in_two_forms():
    with pytest.raises(jp.InputError, match="model is given twice, as 'sir' and 'seiv'"):
        jp.simulate("sir", model="seiv")
    with pytest.raises(jp.InputError, match="from is given twice"):
        jp.read_cases("quiet.csv", from_=7, **{"from": 14})
    assert len(jp.read_cases("quiet.csv", file="quiet.csv").periods) == 5


@pytest.mark.parametrize(
    ("line", "names"),
    [
        (f"simulate {SIR} --seed 3 --overwrite --preset ''", "seed overwrite preset"),
        (f"simulate {SIR} --seed 3 --stochastic --overwrite --out a.json", ""),
        (f"simulate {SIR} --campaign-effect 0.5", "campaign_effect"),
        (f"simulate {SIR} --campaign-effect 0.5 --campaign 2:0.5", ""),
        ("simulate posterior.json --campaign-effect 0.5 --time-unit days", ""),
        ("simulate posterior.json --time-unit week", "time_unit"),
        ("simulate fit.json --fit posterior.json", "model"),
        ("data quiet.csv --overwrite", "overwrite"),
        (
            "ensemble school.py --table sets.csv --sampler random --seed 2 --set transmission=2",
            "sampler seed set.transmission",
        ),
        ("ensemble school.py --table sets.csv --stochastic --seed 2 --encoding utf-8", ""),
        (
            f"{ENSEMBLE} --vary recovery=uniform(0.1,0.2) --set Recovery=0.4 --sheet A --keep 1",
            "set.Recovery sheet keep",
        ),
        (f"{ENSEMBLE} --vary recovery=5% --set recovery=0.4 --sampler random --seed 2 --keep 1 --out runs", ""),
        (f"{ENSEMBLE} --vary e=uniform(0.1,0.2) --set e=0.4 --campaign 2:e", ""),
        (f"{ENSEMBLE} --stochastic --sampler random --seed 2", "sampler"),
        (
            "ensemble replacing.toml --set recovery=0.5 --set I=9 --campaign 1:0.5 --seed 4",
            "set.recovery campaign seed",
        ),
        ("ensemble replacing.toml --derivatives final_I --campaign-effect 0.5", "derivatives"),
        (f"{INDICES} --until 10 --scheme nsfd --campaign 1:0.5", "until scheme campaign"),
        slow(f"{INDICES} --until 10 --every 2 --outcome final_I", "every"),
        slow("fit quiet.toml --posterior --draws 400 --starts 3", "starts"),
        ("filter quiet.toml --particles 1000 --campaign 99:0.5", "campaign"),
        ("forecast posterior.json --starts 3", "starts"),
        slow(
            "report sir --until 10 --members 8 --seed 2 --outcome r0 --free I --check --out a.html",
            "members seed outcome free",
        ),
        slow(
            "report forecast.json --likelihood poisson --members 8 --sensitivity --out a.html", "likelihood sensitivity"
        ),
        # A study's keys for other verbs are no fault, unless they change the question.
        ("simulate shared.toml", ""),
        ("ensemble shared.toml", ""),
        ("sensitivity shared.toml", ""),
        ("sensitivity chance.toml", "stochastic"),
        ("simulate effect.toml", "campaign_effect"),
        ("simulate effect.toml --campaign 2:0.5", ""),
        ("simulate scenarios.toml", "scenarios"),
        ("analyze scenarios.toml", "scenarios"),
        ("ensemble no-fit.toml", "scenarios.b.keep_campaigns"),
        ("filter what-if.toml --particles 1000", ""),
        ("filter baseline.toml --particles 1000", "scenarios"),
        ("filter grouped.toml --particles 1000", "by"),
        slow("fit by-chance.toml --starts 2", "stochastic"),
        ("simulate restarted.toml --fit stochastic-fit.json", ""),
        ("simulate edited.toml --fit stochastic-fit.json", "set.infectious_period campaign"),
        ("simulate edited.toml --fit stochastic-fit.json --set infectious_period=9 --campaign 3:0.5", ""),
    ],
)
def test_a_warning_names_each_option_that_has_no_effect_and_no_other(line, names, cli):
    ran = cli(f"{line} --json")
    assert named_in(ran.json["diagnostics"]) == set(names.split())
    assert all(message in ran.err for message in ran.json["warnings"])


def test_python_warns_too_and_gives_the_same_numbers():
    with warns("unused_option") as caught:
        run = jp.simulate("sir", until=10, seed=3, keep_campaigns=False, out="run.json")
    assert named_in(map(vars, caught)) == named_in(map(vars, run.diagnostics)) == {"seed", "keep_campaigns"}
    assert run.states.equals(jp.simulate("sir", until=10, seed=0, stochastic=False, overwrite=False).states)


def test_a_saved_result_keeps_no_warning_about_the_call(cli, tmp_path):
    assert cli(f"simulate {SIR} --seed 3 --out run.json --json").json["warnings"]
    assert json.loads((tmp_path / "run.json").read_bytes())["warnings"] == []


@pytest.mark.parametrize("verb", [jp.simulate, jp.describe])
def test_any_verb_says_that_a_fits_past_campaigns_are_left_out(verb):
    with warns("past_campaigns_dropped", when="2021-05-01") as caught:
        verb("posterior.json", keep_campaigns=False)
    assert len(caught) == 1


def test_a_forecast_writes_its_draws(cli, tmp_path):
    assert cli("forecast posterior.json --out draws.parquet").code == 0
    draws = json.loads((tmp_path / "posterior.json").read_bytes())["draws"]
    assert pd.read_parquet("draws.parquet").to_dict("list") == draws


def test_a_result_may_replace_the_fit_that_it_came_from(cli):
    assert cli("simulate posterior.json --time-unit day --out posterior.json --overwrite").code == 0


def test_sensitivity_says_that_a_campaign_comes_after_the_end():
    with warns("late_campaign", first=11):
        jp.sensitivity("sir", vary={"recovery": "5%"}, members=16, until=10, outcome="final_I", campaign={11: 0.5})
