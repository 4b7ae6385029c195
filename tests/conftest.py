import json
import os
from pathlib import Path
from typing import NamedTuple

# The tests' programs are tiny, so compiling them is what takes the time.
os.environ.setdefault("XLA_FLAGS", "--xla_backend_optimization_level=0")
os.environ["JAXPOLIO_TRACEBACK"] = "1"
os.environ["JAXPOLIO_CACHE"] = ""

import jax
import pytest
from processors import with_other_width

from jaxpolio.cli.main import run
from jaxpolio.compiler import machine

SHARED_DATA = Path(__file__).parents[2] / "shared" / "data"


def pytest_addoption(parser):
    parser.addoption("--other-width", action="store_true", help="compile for the vectors that this processor lacks")


def pytest_configure(config):
    if config.getoption("--other-width"):
        other = with_other_width(machine.host())
        machine.host = lambda: other


@pytest.fixture
def x64():
    with jax.enable_x64(True):
        yield


class Ran(NamedTuple):
    code: int
    out: str
    err: str

    @property
    def json(self):
        assert self.code == 0, self.err
        return json.loads(self.out, parse_constant=pytest.fail)


@pytest.fixture
def cli(capsys, tmp_path, monkeypatch):
    """Runs a command line in this process, in an empty folder."""
    import shlex

    monkeypatch.chdir(tmp_path)
    return lambda line: Ran(run(shlex.split(line)), *capsys.readouterr())


@pytest.fixture
def public_data():
    if not SHARED_DATA.is_dir():
        pytest.skip("the publishers' case files are not in ../shared/data")
    return SHARED_DATA
