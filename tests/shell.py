"""Whole processes, as a user's shell would start them, and a copy of the repository to start them in."""

import os
import shlex
import shutil
import subprocess

import pytest
from pages import ROOT

# What `make` and pytest pass on, which would steer a second `make` or pytest.
INHERITED = ("MAKEFLAGS", "MFLAGS", "MAKELEVEL", "MAKEOVERRIDES", "ARGS", "VENV", "PYTHON", "PYTEST_ADDOPTS")
# A few quick tests, in one process. The name is given twice since `make test-numerics` has paths of its own.
FEW_TESTS = "ARGS=-n 0 tests/test_architecture.py -k test_architecture"
LONGEST_SECONDS = 1800  # only so that a hang ends


def environment(**changes):
    """A change to None removes a variable."""
    changed = os.environ | dict.fromkeys(INHERITED) | changes
    return {
        name: str(value)
        for name, value in changed.items()
        if value is not None and not name.startswith(("PYTEST_XDIST", "GIT_"))
    }


def output_of(*words, folder, **changes):
    """The standard output of a command, which must succeed."""
    line = [str(word) for word in words]
    ran = subprocess.run(
        line,
        cwd=folder,
        env=environment(**changes),
        stdin=subprocess.DEVNULL,
        capture_output=True,
        encoding="utf-8",
        timeout=LONGEST_SECONDS,
    )
    assert ran.returncode == 0, f"{shlex.join(line)}\n{ran.stdout}\n{ran.stderr}"
    return ran.stdout


def needs_git_checkout():
    if not (ROOT / ".git").exists() or not shutil.which("git"):
        pytest.skip("this needs git, and a clone of the repository")


def copy_tracked_files(folder):
    """As they are in the working tree."""
    needs_git_checkout()
    for name in output_of("git", "ls-files", "-z", folder=ROOT).split("\0"):
        if (ROOT / name).is_file():
            (folder / name).parent.mkdir(parents=True, exist_ok=True)
            shutil.copy(ROOT / name, folder / name)
    return folder
