"""What release 0.1.0 stored opens whole, and its studies repeat. Never write these fixtures again."""

import json
import shutil
from pathlib import Path

import pandas as pd
import pytest

import jaxpolio as jp

STORED = Path(__file__).parents[1] / "fixtures" / "format-1"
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


@pytest.mark.parametrize("name", ["table", "scenarios/scenario-2", *slow("stochastic", "forecast")])
def test_a_folder_opens_whole_and_its_study_repeats(name):
    stored, record = jp.load_result(STORED / name), json.loads((STORED / name / "summary.json").read_bytes())
    assert {key: record[key] for key in record.keys() - {"identity", "parts"}}.items() <= stored.to_dict().items()
    assert len(stored.members) == record["members"]
    assert stored.summary["mean"].to_dict() == pytest.approx(stored.members[stored.summary.index].mean().to_dict())
    assert f"{record['members']} members" in repr(stored)
    assert stored.plot().axes
    again = jp.ensemble(STORED / name / "study.toml")
    for table in ("members", "bands", *["trajectories"] * (name == "stochastic")):
        assert_close(getattr(again, table), getattr(stored, table))


def test_scenarios_open_whole():
    stored = jp.load(STORED / "scenarios")
    assert list(stored.scenarios) == ["usual", "one round"]
    assert_close(stored.differences, pd.read_csv(STORED / "scenarios" / "differences.csv", index_col=[0, 1]))
    assert "Differences from 'usual'" in repr(stored)
    assert stored.plot().axes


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
