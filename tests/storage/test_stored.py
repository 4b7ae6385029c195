"""What each release stored opens whole, and its studies repeat. Never write these fixtures again."""

import json
import shutil

import numpy as np
import pandas as pd
import pytest
import released

import jaxpolio as jp

STORED, SECOND = released.STORED["0.1.0"], released.STORED["0.2.0"]
UNFINISHED = "ensemble school.py --vary transmission=10% --members 4100 --every 14 --dt 0.0001 --outcomes final_R"
COMMANDS = {
    "result": "ensemble study.toml",
    "scenarios": "ensemble scenarios.toml",
    "stochastic": "ensemble school.py --stochastic --members 32 --seed 2 --every 7 --keep 2",
    "table": "ensemble school.py --table sets.csv --every 7",
    "forecast": "ensemble fit.json --members 16 --until 400 --every 200",
}

# A later release may have more to warn of.
pytestmark = pytest.mark.filterwarnings("ignore::jaxpolio.JaxpolioWarning")


@pytest.fixture
def copy(tmp_path):
    return shutil.copytree(STORED, tmp_path, dirs_exist_ok=True)


def contents(folder):
    return {path: path.read_bytes() for path in folder.rglob("[!.]*") if path.is_file()}


def assert_close(again, stored):
    pd.testing.assert_frame_equal(again[list(stored)], stored, rtol=1e-4, check_dtype=False, check_categorical=False)


def slow(*names):
    return [pytest.param(name, marks=pytest.mark.slow) for name in names]


def document(path):
    return json.loads(path.read_bytes())


def changes(old, new, path=""):
    """Where a document has lost or changed a value of the `old`. It may have gained keys."""
    if isinstance(old, dict) and isinstance(new, dict):
        return [each for key in old for each in changes(old[key], new.get(key), f"{path}/{key}")]
    if isinstance(old, list) and isinstance(new, list) and len(old) == len(new):
        return [each for pair in zip(old, new, strict=True) for each in changes(*pair, f"{path}[]")]
    return [] if old == new else [path]


@pytest.mark.parametrize(
    "folder",
    [
        STORED / "table",
        STORED / "scenarios/scenario-2",
        *slow(STORED / "stochastic", STORED / "forecast", SECOND / "places/scenario-2"),
    ],
    ids=lambda folder: f"{folder.parent.name}/{folder.name}",
)
def test_a_folder_opens_whole_and_its_study_repeats(folder):
    stored, record = jp.load_result(folder), document(folder / "summary.json")
    assert {key: record[key] for key in record.keys() - {"identity", "parts"}}.items() <= stored.to_dict().items()
    assert len(stored.members) == record["members"]
    assert stored.summary["mean"].to_dict() == pytest.approx(stored.members[stored.summary.index].mean().to_dict())
    assert f"{record['members']} members" in repr(stored)
    assert stored.plot().axes
    again = jp.ensemble(folder / "study.toml")
    for table in ("members", "bands", *["trajectories"] * (folder.name == "stochastic")):
        assert_close(getattr(again, table), getattr(stored, table))


@pytest.mark.parametrize(
    ("folder", "names"),
    [
        (STORED / "scenarios", ["usual", "one round"]),
        (SECOND / "places", ["as planned", "less contact in the north", "no rounds"]),
    ],
)
def test_scenarios_open_whole(folder, names):
    stored = jp.load(folder)
    assert list(stored.scenarios) == names
    assert_close(stored.differences, pd.read_csv(folder / "differences.csv", index_col=[0, 1]))
    assert f"Differences from {names[0]!r}" in repr(stored)
    assert stored.plot().axes


def test_a_study_with_strata_and_a_calendar_repeats():
    assert_close(jp.simulate(SECOND / "places.toml").by_stratum, pd.read_csv(SECOND / "places.csv"))


@pytest.mark.slow
def test_the_study_that_finished_a_folder_with_strata_and_scenarios_returns_it(cli, tmp_path, monkeypatch):
    monkeypatch.setattr(jp, "__version__", "9.0")
    before = contents(shutil.copytree(SECOND, tmp_path, dirs_exist_ok=True))
    ran = cli("ensemble places.toml --out places --json")
    assert ran.json["differences"] == document(SECOND / "places" / "scenarios.json")["differences"]
    assert "made with jaxpolio 0.2.0" in ran.err
    assert contents(tmp_path) == before


@pytest.mark.parametrize(
    ("source", "fit", "stored"),
    [
        ("posterior.json", "posterior.json", "forecast.json"),
        ("next.toml", "stochastic-fit.json", "stochastic-forecast.json"),
    ],
)
def test_a_posterior_opens_whole_and_a_forecast_goes_on_from_its_draws(source, fit, stored):
    forecast, old = jp.forecast(SECOND / source, ahead=2), document(SECOND / stored)
    assert changes(document(SECOND / fit), forecast.posterior.to_dict()) == []
    # A forecast's noise is random, and a later release may draw it another way.
    for new, row in zip(forecast.to_dict()["periods"], old["periods"], strict=True):
        assert (new["start"], new["end"]) == (row["start"], row["end"])
        for level in ("0.25", "0.5", "0.75"):
            assert new["quantiles"][level] == pytest.approx(row["quantiles"][level], rel=0.15, abs=1)
    for name, scenario in old.get("scenarios", {}).items():
        assert forecast.to_dict()["scenarios"][name]["mean"] == pytest.approx(scenario["mean"], rel=0.15)


@pytest.mark.parametrize("name", slow("forecast.json", "stochastic-forecast.json"))
def test_a_forecast_opens_whole_in_a_report(name):
    old, new = document(SECOND / name), jp.write_report(SECOND / name).results["forecast"].to_dict()
    assert changes(old, new) == []


@pytest.mark.parametrize("name", ["posterior.json", "stochastic-forecast.json"])
def test_a_posteriors_central_draw_is_the_model_of_other_verbs(name):
    fit = document(SECOND / name)
    fit = fit.get("fit", fit)
    assert jp.analyze(SECOND / name).r0 == pytest.approx(fit["draws"]["reproduction_number"][fit["central_draw"]])


def test_a_filter_goes_on_from_a_stochastic_fit():
    filtered, fit = (
        jp.particle_filter(SECOND / "stochastic-fit.json", particles=1000),
        document(SECOND / "stochastic-fit.json"),
    )
    assert filtered.periods["observed"].tolist() == [period["observed"] for period in fit["periods"]]
    assert np.isfinite(filtered.log_likelihood)
    assert filtered.to_dict()["dt"] == fit["stochastic"]["dt"]


def test_a_counterfactual_on_a_posterior_repeats():
    stored = pd.read_csv(SECOND / "counterfactual.csv", index_col=[0, 1])
    assert_close(jp.ensemble(SECOND / "counterfactual.toml").differences, stored)


@pytest.mark.slow
def test_a_fit_by_groups_repeats():
    stored = pd.read_csv(STORED / "by" / "summary.csv", index_col=0)
    assert_close(jp.fit(STORED / "by.toml").summary, stored.drop(columns=["warnings", "converged"]))


@pytest.mark.parametrize(("name", "file"), [("by.json", "by.json"), ("by", "by/result.json")])
def test_each_group_of_a_fit_by_groups_is_a_saved_fit(name, file, tmp_path):
    with pytest.raises(jp.InputError, match="--by"):
        jp.simulate(STORED / name)
    north = json.loads((STORED / file).read_bytes())["groups"]["North"]
    (tmp_path / "north.json").write_text(json.dumps(north))
    infections = jp.simulate(tmp_path / "north.json", every=1).flows["infection"].diff().iloc[1:]
    assert infections.tolist() == pytest.approx([period["expected"] for period in north["periods"]], rel=1e-4)


@pytest.mark.parametrize("name", ["result", "table", "scenarios", *slow("stochastic", "forecast")])
def test_the_command_that_finished_a_folder_returns_it_and_says_what_made_it(name, cli, copy, monkeypatch):
    monkeypatch.setattr(jp, "__version__", "9.0")
    before, ran = contents(copy), cli(f"{COMMANDS[name]} --out {name} --json")
    assert ran.code == 0, ran.err
    assert ("made with jaxpolio 0.1.0" in ran.err, "this run has jaxpolio 9.0" in ran.err) == (True, True)
    key = "differences" if name == "scenarios" else "outcomes"
    assert ran.json[key] == jp.load(name).to_dict()[key]
    assert contents(copy) == before


@pytest.mark.parametrize(
    ("file", "old", "new", "words"),
    [
        ("school.py", "1.7", "1.8", "another study, which differs in set.transmission"),
        ("school.py", "p.recovery", "2 * p.recovery", "another study, which differs in the model's file"),
        ("sets.csv", "2.0", "2.1", "another study, which differs in the table"),
    ],
)
def test_a_finished_folder_is_not_returned_for_another_study(cli, copy, file, old, new, words):
    (copy / file).write_text((copy / file).read_text().replace(old, new))
    code, _, err = cli(f"{COMMANDS['table']} --out table")
    assert (code, words in err) == (2, True), err


@pytest.mark.parametrize(
    ("old", "new", "words"),
    [("0.02", "0.021", "final_I"), ("members = 16", "members = 8", "number of"), ("every = 10", "every = 15", "times")],
)
def test_a_folder_whose_study_was_edited_is_not_returned(cli, copy, old, new, words):
    study = copy / "result" / "study.toml"
    study.write_text(study.read_text().replace(old, new))
    code, _, err = cli("ensemble result/study.toml --out result")
    assert (code, words in err) == (2, True), err


@pytest.mark.slow
def test_an_unfinished_folder_says_why_it_cannot_resume_and_loses_nothing(cli, copy, monkeypatch):
    before = contents(copy)
    with pytest.raises(jp.InputError, match="unfinished"):
        jp.load_result("unfinished")
    code, _, err = cli(f"{UNFINISHED} --out unfinished")
    assert code == 2
    assert all(words in err for words in ("same study", "jaxpolio 0.1.0", "--overwrite")), err
    assert "another study, which differs in seed" in cli(f"{UNFINISHED} --seed 1 --out unfinished").err
    assert contents(copy) == before


@pytest.mark.slow
def test_an_unfinished_folders_study_repeats(copy):
    stored = pd.read_parquet(STORED / "unfinished" / "members")
    again = jp.ensemble(STORED / "unfinished" / "study.toml", out=copy / "unfinished", overwrite=True)
    assert len(again.members) == 4100
    assert_close(again.members[: len(stored)], stored)


@pytest.mark.parametrize(("version", "remedy"), [("2", "newer release"), ('"1"', "no quotes"), ("0", "the number 1")])
def test_only_a_later_format_asks_for_a_newer_release(tmp_path, version, remedy):
    study = tmp_path / "study.toml"
    study.write_text(f'format_version = {version}\nmodel = "sir"')
    with pytest.raises(jp.InputError, match=remedy):
        jp.simulate(study)
    study.write_text('format_version = 1\nmodel = "sir"')
    assert jp.simulate(study).states.equals(jp.simulate("sir").states)
