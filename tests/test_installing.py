"""The project as a newcomer meets it: from a wheel, from a git URL, and in a fresh clone with no ../shared.

These install from a package index. The wheel and the URL share one environment, from which each removes the package
again, so that its libraries are installed once. The clone sets up its own.
"""

import json
import re
import shutil
import sys
from pathlib import Path

import pytest
from pages import first_make_commands
from shell import copy_tracked_files, output_of

pytestmark = pytest.mark.slow

PNG = b"\x89PNG"
# Nothing of the tests' own settings, and no way to their copy of the package.
NEWCOMER = dict.fromkeys(["PYTHONPATH", "VIRTUAL_ENV", "XLA_FLAGS", "JAXPOLIO_TRACEBACK"])
# pip would compile every module of every library, which is most of an install's time. Python compiles those it needs.
NEWCOMER |= {"PIP_COMPILE": "false", "PYTHONDONTWRITEBYTECODE": None}


@pytest.fixture(scope="module")
def repository(tmp_path_factory):
    folder = copy_tracked_files(tmp_path_factory.mktemp("repository"))
    unconfigured = {"GIT_CONFIG_GLOBAL": folder / "none", "GIT_CONFIG_NOSYSTEM": 1}
    author = "-c", "user.name=Test", "-c", "user.email=test@example.org"
    for words in (["init"], ["add", "--all", "--force"], [*author, "commit", "--message", "Copy the working tree"]):
        output_of("git", *words, folder=folder, **unconfigured)
    return folder


@pytest.fixture(scope="module")
def venv(tmp_path_factory):
    folder = tmp_path_factory.mktemp("venv")
    output_of(sys.executable, "-m", "venv", folder, folder=folder, **NEWCOMER)
    yield folder
    shutil.rmtree(folder)


@pytest.fixture
def installed(venv, tmp_path):
    """Runs a program of that environment, in an empty folder."""
    (folder := tmp_path / "empty").mkdir()

    def run(program, *words):
        return output_of(venv / "bin" / program, *words, folder=folder, JAXPOLIO_CACHE=tmp_path / "cache", **NEWCOMER)

    yield run
    run("pip", "uninstall", "--yes", "jaxpolio")


@pytest.fixture
def clone(repository, tmp_path):
    folder = tmp_path / "jaxpolio"
    output_of("git", "clone", repository, folder, folder=tmp_path)
    yield folder
    shutil.rmtree(folder / ".venv", ignore_errors=True)


def imported_from(installed):
    return Path(installed("python", "-c", "import jaxpolio; print(jaxpolio.__file__)").strip())


def check_demo(installed, tmp_path, members, *options):
    found = json.loads(installed("jaxpolio", "ensemble", "demo", "--plot", "demo.png", "--json", *options))
    assert (found["members"], found["failed"], found["kernel"]) == (members, 0, "native")
    assert found["outcomes"]["r0"]["mean"] == pytest.approx(1.0996, abs=0.002)
    assert (tmp_path / "empty" / "demo.png").read_bytes().startswith(PNG)


def check_forecast(installed):
    found = json.loads(installed("jaxpolio", "forecast", "nigeria-2021", "--to", "2021-09", "--json"))
    total, counted_by_december = found["total"], 419
    assert total["seen"] == 347
    assert total["quantiles"]["0.5"] == pytest.approx(counted_by_december, rel=0.1)


def test_the_main_job_runs_from_a_wheel(clone, installed, venv, tmp_path):
    installed("pip", "wheel", "--no-deps", "--wheel-dir", tmp_path / "dist", clone)
    shutil.rmtree(clone)
    (wheel,) = (tmp_path / "dist").glob("jaxpolio-*.whl")
    installed("pip", "install", wheel)
    assert imported_from(installed).is_relative_to(venv)
    check_demo(installed, tmp_path, 1_000_000)
    check_forecast(installed)
    installed("jaxpolio", "report", "nigeria-2021", "--out", "report.html")
    page = (tmp_path / "empty" / "report.html").read_text("utf-8")
    assert float(re.search(r"R0 (?:at|is|=) (\d\.\d+)", page)[1]) == pytest.approx(2.12, abs=0.05)
    assert "<style>" in page


def test_the_main_job_runs_from_a_git_url(repository, installed, venv, tmp_path):
    installed("pip", "install", f"git+{repository.as_uri()}")
    assert imported_from(installed).is_relative_to(venv)
    (origin,) = venv.glob("lib/*/site-packages/jaxpolio-*.dist-info/direct_url.json")
    assert json.loads(origin.read_text())["vcs_info"]["vcs"] == "git"
    check_demo(installed, tmp_path, 10_000, "--members", 10_000)
    check_forecast(installed)


def test_the_readmes_two_commands_pass_in_a_fresh_clone(clone, tmp_path):
    assert not (clone.parent / "shared").exists()
    first, second = first_make_commands()
    settings = NEWCOMER | {"PYTHON": sys.executable, "JAXPOLIO_CACHE": tmp_path / "cache"}
    last_line = output_of(*first, folder=clone, **settings).splitlines()[-1]
    assert (clone / re.search(r"\S+\.png", last_line)[0]).read_bytes().startswith(PNG)
    narrowed = "ARGS=tests/data/test_data.py"  # which has a test of the publishers' files, and that must skip
    assert re.search(r"\d+ passed, \d+ skipped", output_of(*second, narrowed, folder=clone, **settings))
    assert output_of("git", "status", "--porcelain", folder=clone) == ""
