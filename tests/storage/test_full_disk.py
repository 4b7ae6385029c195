"""A full disk leaves nothing half-written, and loses no earlier result."""

import contextlib
import errno
import itertools
import os

import pytest

import jaxpolio as jp
from jaxpolio.storage.folder_writer import FolderWriter
from jaxpolio.storage.result_folders import REPLACEMENT

ENSEMBLE = "ensemble sir --vary recovery=5% --members 5 --until 10 --outcomes final_I --out out"
SMALL = {"vary": {"recovery": "5%"}, "members": 5, "until": 10, "outcomes": ["final_I"]}


@contextlib.contextmanager
def room_for(files):
    written = itertools.count(1)

    def fsync(descriptor):
        if next(written) > files:
            raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(os, "fsync", fsync)
        yield


def contents(folder):
    paths = [path for path in folder.rglob("*") if REPLACEMENT not in path.parts]
    return {path.relative_to(folder): path.is_file() and path.read_bytes() for path in paths}


def failures(cli, line):
    """Runs a command with room for ever more files, and gives each run that fails."""
    for files in itertools.count():
        with room_for(files):
            ran = cli(line)
        if ran.code == 0:
            assert files > 1
            return
        assert (ran.code, "No space left on device. Free some space" in ran.err) == (1, True), ran.err
        yield ran


@pytest.mark.parametrize("outputs", ["--out runs/first", "--out run.json --plot figures/run.svg"])
def test_a_commands_files_are_all_written_or_none_is(outputs, cli, tmp_path):
    for _ in failures(cli, f"simulate sir {outputs}"):
        assert not contents(tmp_path)
    before = contents(tmp_path)
    for _ in failures(cli, f"simulate sir --set I=5 {outputs} --overwrite"):
        assert contents(tmp_path) == before
    after = contents(tmp_path)
    assert after.keys() == before.keys()
    assert after != before


def test_an_ensemble_goes_on_from_wherever_the_disk_filled(cli, tmp_path):
    for _ in failures(cli, ENSEMBLE):
        assert not list(tmp_path.rglob("*.draft"))
    assert jp.load_result("out").members.equals(jp.ensemble("sir", **SMALL).members)


def test_an_ensemble_stays_until_the_one_that_overwrites_it_is_complete(cli, tmp_path):
    assert cli(ENSEMBLE).code == 0
    (tmp_path / "out" / "notes.txt").write_text("mine")
    before = contents(tmp_path)
    for _ in failures(cli, f"{ENSEMBLE} --seed 1 --overwrite"):
        assert contents(tmp_path) == before
    assert jp.load_result("out").members.equals(jp.ensemble("sir", seed=1, **SMALL).members)
    assert contents(tmp_path).keys() == before.keys()
    assert not (tmp_path / "out" / REPLACEMENT).exists()


def test_scenarios_stay_until_all_that_overwrite_them_are_complete(tmp_path):
    def run(*infected, **more):
        return jp.ensemble("sir", scenarios={f"I = {n}": {"set": {"I": n}} for n in infected}, **SMALL, **more)

    run(1, 2, out=tmp_path)
    before = contents(tmp_path)
    with room_for(12), pytest.raises(OSError, match="scenario-2"):
        run(3, 4, 5, out=tmp_path, overwrite=True)
    assert contents(tmp_path) == before
    returned, right = run(3, 4, 5, out=tmp_path, overwrite=True), run(3, 4, 5)
    for result in (returned, jp.load_result(tmp_path)):
        assert result.differences.equals(right.differences)
        assert result.scenarios["I = 3"].members.equals(right.scenarios["I = 3"].members)
    assert not list(tmp_path.rglob("unfinished*"))


@pytest.mark.parametrize("earlier", [False, True], ids=["new", "finished"])
def test_a_run_with_overwrite_carries_on_and_mends_a_damaged_chunk(earlier, tmp_path, monkeypatch):
    def part_when_cut_short():
        with monkeypatch.context() as patch, pytest.raises(ZeroDivisionError):
            patch.setattr(FolderWriter, "finish", lambda *_: 1 / 0)
            jp.ensemble("sir", out=tmp_path, overwrite=True, **SMALL)
        return next((tmp_path / REPLACEMENT if earlier else tmp_path).glob("members/*"))

    if earlier:
        jp.ensemble("sir", out=tmp_path, seed=1, **SMALL)
    os.utime(part_when_cut_short(), (0, 0))
    part = part_when_cut_short()
    assert part.stat().st_mtime == 0
    part.write_bytes(b"damaged")
    assert jp.ensemble("sir", out=tmp_path, overwrite=True, **SMALL).members.equals(jp.ensemble("sir", **SMALL).members)
