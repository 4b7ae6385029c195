"""The docs' `pip` and `make` commands, and .ci/run."""

import os
import re
import shlex
import sys
import tomllib
from pathlib import Path

import pytest
from pages import COMMANDS, ROOT, each_command, first_make_commands
from shell import FEW_TESTS, copy_tracked_files, output_of

pytestmark = pytest.mark.slow

IN_A_FRESH_CLONE = {target for words in first_make_commands() for target in words[1:]}  # by test_installing.py
TARGETS = sorted({target for each in COMMANDS if each.rule == "make" for target in each.words[1:]} - IN_A_FRESH_CLONE)
# The tests cannot run all of themselves, and the benchmarks have tests of their own.
NARROWED = dict.fromkeys(["test", "test-all", "test-numerics"], FEW_TESTS) | {"benchmark": "ARGS=--quick --only demo"}
EXTRAS = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]["optional-dependencies"]


@each_command("pip")
def test_pip_finds_all_that_an_install_needs(command, tmp_path):
    assert set(re.findall(r"\w+", command.words[-1])) <= set(EXTRAS)  # pip would only warn
    printed = output_of(sys.executable, "-m", *command.words, "--dry-run", folder=copy_tracked_files(tmp_path))
    assert re.search(r"Would install.* jaxpolio-", printed)


@pytest.mark.parametrize("target", TARGETS)
def test_a_target_of_make_runs(target):
    """In the environment of these tests, which it takes as set up. So `make lint` finds mypy's cache."""
    if target == "gpu-compile" and sys.platform != "linux":
        pytest.skip("XLA's CUDA plugin is for Linux alone")
    venv = os.path.relpath(sys.prefix, ROOT) if Path(sys.prefix).is_relative_to(ROOT) else sys.prefix
    set_up = [f"--assume-old={venv}/.has-{extra}" for extra in ("core", *EXTRAS)]
    output_of("make", target, f"VENV={venv}", NARROWED.get(target, "ARGS="), *set_up, folder=ROOT, XLA_FLAGS=None)


@each_command("ci")
def test_ci_is_a_sound_script_whose_targets_exist(command):
    """It runs these tests, so they cannot run it."""
    script = ROOT / command.words[0]
    assert os.access(script, os.X_OK)
    output_of("bash", "-n", script, folder=ROOT)
    calls = [shlex.split(line, comments=True) for line in re.findall(r"\bmake .*", script.read_text())]
    assert ["make", "test-all"] in [words[:2] for words in calls]
    for words in calls:
        output_of(*words, "--dry-run", folder=ROOT)
