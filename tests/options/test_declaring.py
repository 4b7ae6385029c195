"""An option is declared once, and its keyword, its flag, its study key and its help all follow."""

import dataclasses
import json
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

import jaxpolio as jp
from jaxpolio.options.declaring import checked_keywords
from jaxpolio.options.groups import SolverSettings, StepSettings
from jaxpolio.options.signatures import EnsembleOptions, SimulateOptions

USE = """
import inspect, sys
import jaxpolio as jp
from jaxpolio.cli.main import run
assert "stretch: Run so many times as long." in jp.simulate.__doc__
assert inspect.signature(jp.ensemble).parameters["stretch"].default == 1
assert jp.simulate("sir", until=2, stretch=3).time[-1] == 6
assert jp.simulate("study.toml").time[-1] == 8
assert run(["simulate", "sir", "--stretch", "-1"]) == 2
assert run(["simulate", "study.toml", "--stretch", "5", "--json"]) == 0
"""


def edit(path, old, new):
    assert path.read_text().count(old) == 1
    path.write_text(path.read_text().replace(old, new))


@pytest.mark.slow
def test_a_new_option_needs_only_its_declaration_and_its_use(tmp_path):
    package = shutil.copytree(Path(jp.__file__).parent, tmp_path / "jaxpolio", ignore=shutil.ignore_patterns("*.pyc"))
    declaration = '    stretch: float = option(POSITIVE, "N", "Run so many times as long.", default=1)\n'
    edit(package / "options" / "groups.py", "class EndTime(Options):\n", f"class EndTime(Options):\n{declaration}")
    edit(package / "simulation" / "verb.py", "times(options.until,", "times(options.until * options.stretch,")
    (tmp_path / "study.toml").write_text('model = "sir"\nuntil = 2\nstretch = 4\n')
    ran = subprocess.run([sys.executable, "-c", USE], cwd=tmp_path, capture_output=True, text=True)
    assert ran.returncode == 0, ran.stderr
    assert json.loads(ran.stdout)["time"][-1] == 10
    assert "stretch is '-1'. Give a number above 0." in ran.stderr


def test_a_flags_text_and_a_python_value_come_to_one_form():
    flags = {"dt": "0.5", "scheme": "NSFD simultaneous", "vary": ("a=5%", "b = 2%"), "members": "1e3", "seed": None}
    python = {"dt": 0.5, "scheme": "nsfd-simultaneous", "vary": {"a": "5%", "b": "2%"}, "members": 1000}
    assert checked_keywords(EnsembleOptions, flags) == checked_keywords(EnsembleOptions, python) == python


def test_options_are_frozen_and_narrow_to_any_of_their_groups():
    options = SimulateOptions("sir", dt=0.5, until=9, seed=3)
    assert vars(options.narrowed(StepSettings, scheme="euler")) == {"dt": 0.5, "scheme": "euler", "tolerance": None}
    assert options.keywords(SolverSettings) == {"until": 9, "dt": 0.5}
    with pytest.raises(dataclasses.FrozenInstanceError):
        options.dt = 1
