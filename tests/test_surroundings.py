"""A call leaves its process as it was, and depends on no locale and on no folder's name."""

import copy
import html
import logging
import multiprocessing
import os
import random
import re
import subprocess
import sys
from pathlib import Path

import jax
import matplotlib as mpl
import numpy as np
import pandas as pd
import pytest
from helpers import MODEL_FILE

import jaxpolio as jp

SMALL = {"vary": {"recovery": "5%"}, "members": 8, "until": 10, "outcomes": ["final_I"]}
DOSES = 'day,place,share\n0,A,0.5\n10,A,0.8\n0,"B, north",0.1\n10,"B, north",0.2\n'
AWKWARD = ["a, b=c (1)", "c:\\1 [x]*? é病 #%20 $_{'\"", "my-packages.py:d"]


def process_state():
    loggers = [each for each in logging.root.manager.loggerDict.values() if isinstance(each, logging.Logger)]
    return {
        "environment": dict(os.environ),
        "path": (list(sys.path), Path.cwd()),
        "jax": {name: jax.config.values[name] for name in jax.config.values if "pallas" not in name},
        "matplotlib": repr(dict(dict.items(mpl.rcParams))),
        "numpy": (np.geterr(), np.random.get_state()[1].tolist()),
        "random": random.getstate(),
        "start method": multiprocessing.get_start_method(allow_none=True),
        "logging": {
            each.name: (each.level, list(each.handlers))
            for each in [logging.root, *loggers]
            if each.level or any(type(handler) is not logging.NullHandler for handler in each.handlers)
        },
    }


@pytest.mark.slow
@pytest.mark.parametrize("fails", [False, True])
def test_a_local_cluster_leaves_the_process_as_it_was(fails, tmp_path, monkeypatch):
    pytest.importorskip("distributed")
    import dask

    monkeypatch.setenv("OMP_NUM_THREADS", "7")
    monkeypatch.delenv("MKL_NUM_THREADS", raising=False)
    jp.ensemble("sir", **SMALL)
    before = process_state(), copy.deepcopy(dask.config.config)
    if fails:
        (tmp_path / "study.toml").touch()
        with pytest.raises(jp.InputError, match="no result folder"):
            jp.ensemble("sir", cluster="local", threads=1, out=tmp_path, **SMALL)
    else:
        assert len(jp.ensemble("sir", cluster="Local", threads=1, **SMALL).members) == 8
    assert (process_state(), dask.config.config) == before


@pytest.mark.slow
def test_no_verb_changes_the_process(cli, tmp_path):
    (tmp_path / "school.py").write_text(MODEL_FILE)
    (tmp_path / "broken.py").write_text("1 / 0")
    (tmp_path / "cases.csv").write_text("day,cases\n1,2\n2,6\n3,19\n4,58\n5,40\n")
    before = process_state()
    for line in (
        "models school.py --plot a.svg",
        "simulate school.py --check --plot b.pdf",
        "analyze school.py",
        "compare school.py --steps 1 --scheme euler",
        "ensemble school.py --vary all=5% --members 8 --kernel xla --out folder",
        "sensitivity school.py --vary all=5% --members 16",
        "data cases.csv",
        "fit school.py cases.csv --free transmission --starts 2",
        "reproduce rafiq",
        "report school.py --out page.html",
        "simulate broken.py",
    ):
        assert cli(line).code == (2 if "broken" in line else 0)
        assert process_state() == before, line


@pytest.mark.slow
@pytest.mark.parametrize(("mark", "encoding"), [("", "utf-8"), ("", "utf-8-sig"), ("# coding: cp1253\n", "cp1253")])
def test_no_text_depends_on_the_locale(mark, encoding, tmp_path):
    source = mark + MODEL_FILE.replace("1.7", "jp.Parameter(1.7, 'μετάδοση', 'β')")
    (tmp_path / "school.py").write_text(source, encoding)
    (tmp_path / "study.toml").write_text("model = 'school.py'\ntitle = 'Πόλη'", "utf-8")
    ascii_only = {"LC_ALL": "C", "PYTHONUTF8": "0", "PYTHONCOERCECLOCALE": "0", "PYTHONIOENCODING": ""}

    def printed(*words, **environment):
        line = [sys.executable, "-X", "warn_default_encoding", "-m", "jaxpolio", *words]
        ran = subprocess.run(line, cwd=tmp_path, env=os.environ | ascii_only | environment, capture_output=True)
        assert ran.returncode == 0, ran.stderr
        assert not re.search(rb"jaxpolio/\w+/\w+\.py:\d+: EncodingWarning", ran.stderr), ran.stderr
        return ran.stdout

    assert "μετάδοση" in printed("models", "school.py").decode()
    assert "\\u03b2" in printed("models", "school.py", PYTHONIOENCODING="cp1252").decode("cp1252")
    printed("report", "study.toml", "--out", "page.html")
    page = html.unescape((tmp_path / "page.html").read_text("utf-8"))
    assert (f"<pre>{source}</pre>" in page, "<h1>Πόλη</h1>" in page) == (True, True)


def coverage(source, **options):
    return str(jp.describe(source, **options).models["sir"].parameters["coverage"])


@pytest.mark.parametrize("name", AWKWARD)
def test_a_schedules_file_may_have_any_name_and_lie_in_any_folder(name, tmp_path):
    (folder := tmp_path / name).mkdir()
    for file in ("doses.csv", f"{name}.csv"):
        (folder / file).write_text(DOSES)
    (folder / "study.toml").write_text("model = 'sir'\nset.coverage = 'steps( file = doses.csv, place=A)'")
    assert coverage(folder / "study.toml") == "steps(0:0.5, 10:0.8)"
    for path in (f"{folder / name}.csv", f'"{folder / name}.csv"'):
        schedule = f"Linear(file={path}, place=B, north, scale=2)"
        assert coverage("sir", set={"coverage": schedule}) == "linear(0:0.2, 10:0.4)"


@pytest.mark.filterwarnings("ignore:Glyph")
@pytest.mark.parametrize("name", ["".join(AWKWARD), os.fsdecode(b"caf\xe9")])
def test_a_model_a_table_and_a_result_may_lie_in_any_folder(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (folder := Path(name)).mkdir()
    (folder / "decay.py").write_text(
        "import jaxpolio as jp\n"
        "model = jp.Model(lambda t, y, p: {'out': jp.Flow('I', None, p.rate)}, {'I': 1}, {'rate': 1}, until=1)"
    )
    (folder / "sets.parquet").write_bytes(pd.DataFrame({"rate": [1.0, 2.0]}).to_parquet())
    (folder / "study.toml").write_text("model = 'decay.py'\ntable = 'sets.parquet'")
    jp.ensemble(folder / "study.toml", out=folder / name)
    assert jp.load(folder / name).members["final_I"].tolist() == pytest.approx(np.exp([-1, -2]), rel=1e-5)
    assert "already held" in jp.ensemble(folder / name / "study.toml", out=folder / name).to_dict()["notes"][-1]
    model = (folder / "decay.py").rename(folder / f"{name}.py")
    jp.describe(model, plot=folder / f"{name}.svg", out=folder / f"{name}.json")
    assert {f"{name}.svg", f"{name}.json"} < {file.name for file in folder.iterdir()}


@pytest.mark.slow
def test_a_report_names_a_schedules_file_but_not_its_folder(tmp_path):
    (folder := tmp_path / "secret, (x)").mkdir()
    (folder / "doses.csv").write_text(DOSES)
    (folder / "study.toml").write_text(
        "model = 'sir'\nuntil = 20\nmembers = 2\nset.coverage = 'steps(file=doses.csv, place=A)'\n"
        "[scenarios.a]\n[scenarios.b]\nset.coverage = 'steps(file=doses.csv, place=A, scale=0.5)'"
    )
    page = jp.write_report(folder / "study.toml", set={"mortality": f"steps(file={folder}/doses.csv, place=A)"}).html
    assert (page.count("steps(file=doses.csv, place=A"), "secret" in page) == (3, False)


def test_each_model_file_imports_its_own_neighbours(tmp_path):
    for rate in (1, 2):
        (folder := tmp_path / str(rate)).mkdir()
        (folder / "local_rates.py").write_text(f"RECOVERY = {rate}")
        (folder / "school.py").write_text("from local_rates import *" + MODEL_FILE.replace("0.5", "RECOVERY"))
        assert jp.load_model(folder / "school.py").parameters["recovery"] == rate


@pytest.mark.parametrize("name", ["run.v2", "beta-0.3", "~draft"])
def test_a_dot_or_a_tilde_in_a_folders_name_means_nothing(name, cli, tmp_path):
    (tmp_path / "~school.py").write_text(MODEL_FILE)
    assert cli(f"models ~school.py --out {name}").code == 0
    assert (tmp_path / name / "result.json").is_file()
    assert "already exists" in cli(f"models ~school.py --out {name}").err
    assert cli(f"models ~school.py --out {name} --overwrite").code == 0
