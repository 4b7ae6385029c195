"""Runs that are cut short, on one machine and on a cluster. Every server here listens on loopback only."""

import contextlib
import errno
import os
import platform
import re
import shlex
import signal
import socket
import subprocess
import sys
import time

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from helpers import MODEL_FILE, warns

import jaxpolio as jp
from jaxpolio.ensembles import plan, provenance, worker
from jaxpolio.storage.folder_writer import FolderWriter
from jaxpolio.storage.result_folders import part_name
from jaxpolio.support.threads import submit_in_order

CHUNK = plan.BLOCKS_IN_CHUNK * 8192
OPTIONS = {"vary": {"all": "20%"}, "members": 6 * CHUNK + 5, "every": 7, "dt": 0.02, "outcomes": ["final_R"], "keep": 3}
FLAGS = shlex.split(f"--vary all=20% --members {OPTIONS['members']} --every 7 --dt 0.02 --outcomes final_R --keep 3")


@pytest.fixture(scope="module")
def model(tmp_path_factory):
    """A model file that imports its neighbour, in a folder that no worker has on its path."""
    place = tmp_path_factory.mktemp("my-packages")
    (place / "neighbour.py").write_text("def doubled(x):\n    return 2 * x\n")
    (place / "school.py").write_text(
        "from neighbour import doubled\n" + MODEL_FILE.replace("p.recovery", "doubled(p.recovery)")
    )
    return place / "school.py"


@pytest.fixture(scope="module")
def unbroken(model):
    return jp.ensemble(model, **OPTIONS)


def assert_same(result, unbroken):
    for name in ("members", "summary", "bands", "trajectories"):
        pd.testing.assert_frame_equal(
            getattr(result, name), getattr(unbroken, name), check_exact=True, check_dtype=False
        )


def wait_for(condition):
    deadline = time.monotonic() + 120
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.005)


def parts(out):
    return {path.name: path.stat().st_mtime_ns for path in (out / "members").glob("part-*")}


def cut_short(model, out, how, *flags):
    line = [sys.executable, "-m", "jaxpolio", "ensemble", model, *FLAGS, "--out", out, *flags]
    with subprocess.Popen(
        line, stderr=subprocess.PIPE, text=True, preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL)
    ) as process:
        wait_for(lambda: parts(out) or process.poll() is not None)
        process.send_signal(signal.SIGSTOP)
        try:
            with pytest.raises(jp.InputError, match="Another process"):
                jp.ensemble(model, out=out, **OPTIONS)
        finally:
            process.send_signal(how)
            process.send_signal(signal.SIGCONT)
        errors = process.communicate()[1]
    with pytest.raises(jp.InputError, match="unfinished"):
        jp.load(out)
    return process.returncode, errors


@pytest.mark.filterwarnings("ignore:os.fork")
@pytest.mark.slow
def test_after_ctrl_c_the_same_run_carries_on_without_rewriting(model, unbroken, tmp_path):
    code, errors = cut_short(model, tmp_path, signal.SIGINT)
    assert (code, "Traceback" in errors) == (130, False)
    before = parts(tmp_path)
    assert_same(jp.ensemble(model, out=tmp_path, threads=1, **OPTIONS), unbroken)
    assert before.items() < parts(tmp_path).items()


@pytest.mark.slow
def test_a_full_disk_and_a_damaged_part_lose_nothing_else(model, unbroken, tmp_path, monkeypatch):
    def full(descriptor):
        if len(parts(tmp_path)) == 3:
            raise OSError(errno.ENOSPC, "No space left on device")

    with monkeypatch.context() as patch, pytest.raises(OSError, match="No space"):
        patch.setattr(os, "fsync", full)
        jp.ensemble(model, out=tmp_path, **OPTIONS)
    with pytest.raises(jp.InputError, match="another study"):
        jp.ensemble(model, out=tmp_path, seed=1, **OPTIONS)
    damaged = tmp_path / part_name(1)
    damaged.write_bytes(damaged.read_bytes()[:5000] + b"12345678" + damaged.read_bytes()[5008:])
    with pytest.raises(jp.InputError, match=f"{damaged.name} is damaged"):
        jp.ensemble(model, out=tmp_path, **OPTIONS)
    damaged.unlink()
    assert_same(jp.ensemble(model, out=tmp_path, **OPTIONS), unbroken)
    damaged.unlink()
    with pytest.raises(jp.InputError, match=f"{damaged.name} is missing"):
        jp.load_result(tmp_path)


SMALL = {"vary": {"recovery": "5%"}, "members": 5, "until": 10, "outcomes": ["final_I"]}


def interrupted(out, monkeypatch):
    """Leaves an unfinished folder, with its one chunk."""
    with monkeypatch.context() as patch, pytest.raises(ZeroDivisionError):
        patch.setattr(FolderWriter, "finish", lambda *_: 1 / 0)
        jp.ensemble("sir", out=out, **SMALL)


def test_chunks_of_two_versions_are_never_mixed(tmp_path, monkeypatch):
    interrupted(tmp_path, monkeypatch)
    with monkeypatch.context() as patch, pytest.raises(jp.InputError, match="same study.*this run has jaxpolio 9.0"):
        patch.setattr(jp, "__version__", "9.0")
        jp.ensemble("sir", out=tmp_path, **SMALL)
    before = parts(tmp_path)
    assert len(jp.ensemble("sir", out=tmp_path, **SMALL).members) == 5
    assert parts(tmp_path) == before


def test_a_run_from_another_machine_is_told_from_another_study(tmp_path, monkeypatch):
    origin_of = provenance.origin_of
    with monkeypatch.context() as patch:
        elsewhere = {"identity": "other bits", "machine": {"processor": "abacus"}}
        patch.setattr(provenance, "origin_of", lambda *given: origin_of(*given)._replace(**elsewhere))
        interrupted(tmp_path / "unfinished", monkeypatch)
        finished = jp.ensemble("sir", out=tmp_path / "finished", **SMALL)
    with pytest.raises(jp.InputError, match="same study, but it was begun with processor abacus"):
        jp.ensemble("sir", out=tmp_path / "unfinished", **SMALL)
    with warns("result_from_other_build", folder="finished") as found:
        assert jp.ensemble("sir", out=tmp_path / "finished", **SMALL).seconds == finished.seconds
    assert "processor abacus" in found[0].message  # which its data does not hold


def test_a_model_from_python_whose_equations_changed_is_another_study(tmp_path, monkeypatch):
    def decay(factor):
        return jp.Model(lambda t, y, p: {"out": jp.Flow("I", None, factor * p.recovery)}, {"I": 1}, {"recovery": 0.1})

    jp.ensemble(decay(1), out=tmp_path, **SMALL)
    assert "already held" in repr(jp.ensemble(decay(1), out=tmp_path, **SMALL))
    changed = decay(1.001)
    with pytest.raises(jp.InputError, match="another study: the model's equations differ"):
        jp.ensemble(changed, out=tmp_path, **SMALL)
    monkeypatch.setattr(jp, "__version__", "9.0")
    with pytest.raises(jp.InputError, match="differs in final_I"):
        jp.ensemble(changed, out=tmp_path, **SMALL)


@pytest.fixture(params=[errno.ENOSYS, errno.ENOLCK, errno.EOPNOTSUPP], ids=errno.errorcode.get)
def no_locks(request, monkeypatch):
    def flock(*_):
        raise OSError(request.param, os.strerror(request.param))

    monkeypatch.setattr("fcntl.flock", flock)


HOLDER = """
import errno, fcntl, pathlib, sys
def flock(*_):
    raise OSError(errno.ENOSYS, "no locks")
fcntl.flock = flock
from jaxpolio.storage.lock import sole_writer
with sole_writer(pathlib.Path(sys.argv[1])):
    print(flush=True)
    input()
"""


@pytest.mark.parametrize("more", [{}, {"scenarios": {"a": {}, "b": {"set": {"I": 9}}}}], ids=["one", "scenarios"])
def test_without_locks_a_living_writer_keeps_others_out_and_a_killed_one_does_not(no_locks, more, tmp_path):
    line = [sys.executable, "-c", HOLDER, tmp_path]
    with subprocess.Popen(line, stdin=subprocess.PIPE, stdout=subprocess.PIPE) as holder:
        assert holder.stdout.readline()
        with pytest.raises(jp.InputError, match=rf"Another process \({holder.pid} on"):
            jp.ensemble("sir", out=tmp_path, **SMALL, **more)
        holder.kill()
    assert len(list(tmp_path.glob(".writer*"))) == 1
    assert jp.ensemble("sir", out=tmp_path, **SMALL, **more).summary.equals(jp.load(tmp_path).summary)
    assert not list(tmp_path.rglob(".writer*"))


def test_without_locks_another_hosts_marker_is_named_and_kept(no_locks, tmp_path, monkeypatch):
    interrupted(tmp_path, monkeypatch)
    before, marker = parts(tmp_path), tmp_path / ".writer-999999999@node7@1"
    marker.touch()
    with pytest.raises(jp.InputError, match=f"on node7.*remove {re.escape(str(marker))} and"):
        jp.ensemble("sir", out=tmp_path, **SMALL)
    marker.unlink()
    assert len(jp.ensemble("sir", out=tmp_path, **SMALL).members) == 5
    assert parts(tmp_path) == before


def test_a_folder_with_the_users_own_files_is_left_alone(tmp_path):
    (tmp_path / "study.toml").write_text("mine")
    with pytest.raises(jp.InputError, match="no result folder"):
        jp.ensemble("sir", vary={"recovery": "5%"}, members=5, out=tmp_path, overwrite=True)
    assert (tmp_path / "study.toml").read_text() == "mine"


@pytest.fixture(scope="module")
def client():
    pytest.importorskip("distributed")
    from jaxpolio.ensembles.cluster import connect_client

    with connect_client("local", 2) as client:
        yield client


def test_a_local_cluster_listens_on_loopback_only(client):
    import psutil

    processes = [psutil.Process(), *psutil.Process().children(recursive=True)]
    hosts = [each.laddr.ip for process in processes for each in process.net_connections() if each.status == "LISTEN"]
    assert len(hosts) >= 3
    assert set(hosts) == {"127.0.0.1"}


@pytest.mark.filterwarnings("ignore:os.fork")
@pytest.mark.slow
def test_a_killed_client_resumes_on_the_cluster(model, unbroken, client, tmp_path):
    cut_short(model, tmp_path, signal.SIGKILL, "--cluster", client.scheduler.address)
    before = parts(tmp_path)
    assert_same(jp.ensemble(model, out=tmp_path, cluster=client.scheduler.address, **OPTIONS), unbroken)
    assert before.items() < parts(tmp_path).items()


@pytest.mark.slow
def test_a_killed_worker_changes_nothing(model, unbroken, client, tmp_path, monkeypatch):
    workers, write = list(client.run(os.getpid).values()), FolderWriter.write

    def write_and_kill(self, chunk, *more):
        if chunk == 0:
            os.kill(workers.pop(), signal.SIGKILL)
        write(self, chunk, *more)

    monkeypatch.setattr(FolderWriter, "write", write_and_kill)
    assert_same(jp.ensemble(model, out=tmp_path, cluster=client, **OPTIONS), unbroken)
    assert len(workers) == 1


def test_an_unreachable_scheduler_is_a_clear_error(cli, monkeypatch):
    pytest.importorskip("distributed")
    monkeypatch.setattr("jaxpolio.ensembles.cluster.CONNECT_SECONDS", 0.5)
    with socket.socket() as ours:
        ours.bind(("127.0.0.1", 0))
        code, _, err = cli(f"ensemble sir --vary recovery=5% --cluster tcp://127.0.0.1:{ours.getsockname()[1]}")
    assert (code, "No Dask scheduler answers" in err) == (2, True)


def test_a_models_jax_constant_reaches_a_worker_in_float64(client, x64):
    factors = jnp.array([0.1, 0.3])
    decay = jp.Model(lambda t, y, p: {"out": jp.Flow("I", None, factors[0] * p.recovery)}, {"I": 1}, {"recovery": 1})
    members = jp.ensemble(decay, cluster=client, tolerance=1e-12, **SMALL).members
    assert members["final_I"].tolist() == pytest.approx(np.exp(-members["recovery"]).tolist(), rel=1e-10, abs=0)


@pytest.mark.parametrize(("name", "other"), [("Python", "3.9.1"), ("jax", "0.9.2"), ("jaxpolio", "0.0.9")])
def test_a_worker_compares_versions_before_it_unpacks_the_model(name, other):
    ours = worker.versions_of(["Python", "jax", "jaxpolio", "numpy"])
    assert ours["Python"] == platform.python_version()
    with pytest.raises(jp.ComputationError, match=f"has {name} {ours[name]}, and the client has {name} {other}"):
        worker.run_chunk(ours | {name: other}, b"no pickle", "token", 0, False)
    worker.check_versions(ours | {"Python": "{}.{}.99".format(*sys.version_info)})


@pytest.mark.slow
@pytest.mark.parametrize(
    ("change", "words"),
    [
        ("import jax; jax.__version__ = '0.9.2'", f"has jax 0.9.2, and the client has jax {jax.__version__}"),
        ("sys.modules['jaxpolio'] = None", f"has no jaxpolio, and the client has jaxpolio {jp.__version__}"),
        (
            "import jaxpolio; jaxpolio.__version__ = '0.0.9'; sys.modules['jaxpolio.ensembles.worker'] = None",
            f"has jaxpolio 0.0.9, and the client has jaxpolio {jp.__version__}",
        ),
    ],
    ids=["other jax", "no jaxpolio", "old jaxpolio"],
)
def test_an_unsuitable_worker_that_joins_late_is_named(change, words, monkeypatch):
    distributed = pytest.importorskip("distributed")
    loopback = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    with distributed.LocalCluster(n_workers=0, **loopback) as scheduler, contextlib.ExitStack() as stack:
        program = f"import sys; {change}; from distributed.cli.dask_worker import main; main()"
        flags = ["--no-nanny", "--no-dashboard", "--host", "127.0.0.1", "--dashboard-address", "127.0.0.1:0"]

        def submitted(*given):
            first, *_ = submit_in_order(*given)
            line = [sys.executable, "-c", program, scheduler.scheduler_address, *flags]
            stack.callback(stack.enter_context(subprocess.Popen(line)).kill)
            yield first

        monkeypatch.setattr("jaxpolio.ensembles.cluster.submit_in_order", submitted)
        with pytest.raises(jp.ComputationError, match=re.escape(words)):
            jp.ensemble("sir", cluster=scheduler.scheduler_address, **SMALL)
