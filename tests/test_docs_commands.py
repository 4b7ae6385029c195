"""The docs' long `jaxpolio` commands, their cluster, and every script of examples/."""

import contextlib
import re
import shlex
import socket
import subprocess
import sys
import time

import pytest
from example_runs import run_example
from pages import (
    COMMANDS,
    IN_CONSOLE_BLOCKS,
    IN_SH_BLOCKS,
    ROOT,
    blocks_of,
    copy_examples,
    each_command,
    with_published_files,
)

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::jaxpolio.JaxpolioWarning")]

MOST_MEMBERS = 300_000  # which is three chunks
LOOPBACK = "127.0.0.1"
CLUSTERS = {each.block: each.page.name for each in [*IN_CONSOLE_BLOCKS, *COMMANDS] if each.rule == "cluster"}
NAMED = {each.words[1] for each in [*IN_SH_BLOCKS, *COMMANDS] if each.words[0] == "python"}
UNNAMED_EXAMPLES = sorted({f"examples/{path.name}" for path in ROOT.glob("examples/*.py")} - NAMED)


def capped(words):
    def fewer(count):
        return str(int(min(float(count[0].replace(",", "")), MOST_MEMBERS)))

    return re.sub(r"(?<=--members[ =])\S+", fewer, shlex.join(words))


@each_command("jaxpolio")
def test_a_command_runs(command, cli, tmp_path, request):
    """In a folder of its own, with the examples and the files that its page spells out."""
    copy_examples(tmp_path)
    for block in blocks_of(command.page):
        if block == command.block:
            break
        if block.file_name:
            (tmp_path / block.file_name).write_text(block.text, "utf-8")
    ran = cli(capped(with_published_files(command.words[1:], request)))
    assert ran.code == 0, ran.err


@each_command("example")
def test_an_example_runs(command, tmp_path, monkeypatch, capsys, request):
    copy_examples(tmp_path)
    monkeypatch.chdir(tmp_path)
    run_example(with_published_files(command.words[1:], request), capsys)


@pytest.mark.parametrize("script", UNNAMED_EXAMPLES)
def test_an_example_that_no_page_runs_still_does(script, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    run_example([str(ROOT / script)], capsys)


def on_free_ports(block):
    """Its commands, with another port in the place of each of Dask's own."""
    with socket.create_server((LOOPBACK, 0)) as first, socket.create_server((LOOPBACK, 0)) as second:
        ports = {"8786": str(first.getsockname()[1]), "8787": str(second.getsockname()[1])}
    return block._replace(text=re.sub(r"\b878[67]\b", lambda port: ports[port[0]], block.text)).lines


def listening(process):
    """The hosts and ports of a process and its children."""
    import psutil

    parent, found = psutil.Process(process.pid), set()
    for each in [parent, *parent.children(recursive=True)]:
        with contextlib.suppress(psutil.NoSuchProcess):
            found |= {tuple(link.laddr) for link in each.net_connections("tcp") if link.status == psutil.CONN_LISTEN}
    return found


@contextlib.contextmanager
def serving(words, log):
    """Starts `dask scheduler` or `dask worker`, and waits until it says that it is ready."""
    with (
        log.open("w") as stream,
        subprocess.Popen([sys.executable, "-m", *words], stdout=stream, stderr=stream) as process,
    ):
        try:
            deadline = time.monotonic() + 300
            while not re.search("Scheduler at:|Registered to:", log.read_text()):
                assert process.poll() is None and time.monotonic() < deadline, log.read_text()
                time.sleep(0.1)
            yield process
        finally:
            process.terminate()
            with contextlib.suppress(subprocess.TimeoutExpired):
                process.wait(30)
            process.kill()


@pytest.mark.parametrize("block", CLUSTERS, ids=CLUSTERS.values())
def test_a_cluster_of_ones_own_runs_an_ensemble(block, cli, tmp_path):
    pytest.importorskip("distributed")
    assert block, "A cluster's commands belong in one `console` block: the scheduler, its workers, and the run."
    assert set(re.findall(r"(?:--host |--dashboard-address |tcp://)([^\s:]*)", block.text)) == {LOOPBACK}
    *servers, (_, *job) = on_free_ports(block)
    assert "--port" in servers[0] and all({"--host", "--dashboard-address"} <= set(words) for words in servers)
    with contextlib.ExitStack() as stack:
        for place, words in enumerate(servers):
            process = stack.enter_context(serving(words, tmp_path / f"{place}.log"))
            assert {host for host, _ in listening(process)} == {LOOPBACK}
        ran = cli(capped(job))
    assert ran.code == 0, ran.err
