"""Compiled code that is kept between commands changes no result, whatever becomes of its folder."""

import json
import os
import subprocess
import sys
import zlib

import jaxlib.version
import numpy as np
import pytest

from jaxpolio.cli import code_cache

WHOLE = zlib.compress(bytes(range(200)))
MODEL = """
import jax
import jaxpolio as jp

def flows(t, y, p):
    return {{"out": jp.Flow("A", None, {} * jax.scipy.special.i0e(0 * y.A))}}  # 1, by an operation that needs XLA

model = jp.Model(flows, {{"A": 1}}, until=1)
"""


@pytest.fixture
def cache(tmp_path, monkeypatch):
    monkeypatch.setattr(code_cache, "OLDEST_JAXLIB", (0,))
    monkeypatch.setattr(os, "environ", os.environ | {"JAXPOLIO_CACHE": str(tmp_path / "cache")})
    return tmp_path / "cache"


def entries(cache):
    return {path: path.read_bytes() for path in cache.glob(f"*/{code_cache.ENTRIES}")}


@pytest.mark.skipif(not code_cache._loads_quietly(), reason="with this jaxlib, no code is kept")
def test_a_command_reuses_code_only_while_it_is_whole_and_of_the_same_model(cache, tmp_path):
    def uses_compilation_cache(rate):
        (tmp_path / "model.py").write_text(MODEL.format(rate))
        words = [sys.executable, "-m", "jaxpolio", "simulate", tmp_path / "model.py", "--dt", "0.01", "--json"]
        more = {"JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS": "0", "JAX_LOG_COMPILES": "1"}
        ran = subprocess.run(words, env=os.environ | more, capture_output=True, text=True)
        assert json.loads(ran.stdout)["states"]["A"][-1] == pytest.approx(np.exp(-rate)), ran.stderr
        assert "Error" not in ran.stderr
        return "cache hit for 'jit_integrate" in ran.stderr

    assert [uses_compilation_cache(rate) for rate in (1.5, 1.5, 2.5)] == [False, True, False]
    for path, content in entries(cache).items():
        path.write_bytes(content[:100] + bytes([content[100] ^ 1]) + content[101:])
    assert [uses_compilation_cache(1.5) for _ in range(2)] == [False, True]


def written(cache, **contents):
    with code_cache.compilation_cache():
        folder = cache / os.environ.pop("JAX_COMPILATION_CACHE_DIR")
        for age, (name, content) in enumerate(contents.items()):
            (folder / f"{name}-cache").write_bytes(content)
            os.utime(folder / f"{name}-cache", (1000 - age, 1000 - age))
    return folder


def test_unfinished_and_the_oldest_entries_go_and_other_files_stay(cache, monkeypatch):
    monkeypatch.setattr(code_cache, "MOST_BYTES", 2.5 * len(WHOLE))
    folder = written(cache, new=WHOLE, middle=WHOLE, old=WHOLE)
    for name in ("unfinished-cache", "notes.txt"):
        (folder / name).write_text("x")
    written(cache)
    assert {path.name.partition("-")[0] for path in folder.iterdir()} == {"new", "middle", "notes.txt"}


def test_an_entry_that_a_full_disk_cut_short_is_removed_so_that_jax_writes_it_again(cache):
    written(cache, whole=WHOLE, cut=WHOLE[:-1], empty=b"")
    written(cache)
    assert [path.name for path in entries(cache)] == ["whole-cache"]


@pytest.mark.parametrize(("version", "kept"), [("0.10.1", False), ("0.12.1", True), ("1.0.0.dev20270101", True)])
def test_no_code_is_kept_for_a_jaxlib_that_warns_when_it_loads_any(version, kept, tmp_path, monkeypatch):
    monkeypatch.setattr(os, "environ", os.environ | {"JAXPOLIO_CACHE": str(tmp_path)})
    monkeypatch.setattr(jaxlib.version, "__version__", version)
    with code_cache.compilation_cache():
        assert ("JAX_COMPILATION_CACHE_DIR" in os.environ) == kept


def test_each_processor_has_a_folder_of_its_own(cache, monkeypatch):
    first = written(cache)
    monkeypatch.setattr(code_cache, "_processor", lambda: "another")
    assert written(cache) != first


@pytest.mark.parametrize("fault", ["off", "a file", "open to all", "undeletable"])
def test_a_folder_that_cannot_be_trusted_is_not_used(cache, fault):
    if fault == "off":
        os.environ["JAXPOLIO_CACHE"] = ""
    elif fault == "a file":
        cache.write_text("")
    elif fault == "open to all":
        written(cache).chmod(0o777)
    else:
        (written(cache) / "folder-cache").mkdir()
    with code_cache.compilation_cache():
        assert "JAX_COMPILATION_CACHE_DIR" not in os.environ
