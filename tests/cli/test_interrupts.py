"""Ctrl-C never waits for the work that is running."""

import subprocess
import sys
import threading

import pytest

from jaxpolio.support.threads import worker_pool

# A command that never sees the KeyboardInterrupt, as within a long call of compiled code.
DEAF_COMMAND = """
import os, signal, threading
from jaxpolio.cli import main

def run(arguments):
    signal.signal(signal.SIGINT, lambda *_: None)
    os.kill(os.getpid(), signal.SIGINT)
    threading.Event().wait()

main.run = run
main.main()
"""


def test_a_command_ends_although_python_cannot_raise_the_interrupt():
    ran = subprocess.run([sys.executable, "-c", DEAF_COMMAND], capture_output=True, text=True, timeout=120)
    assert (ran.returncode, ran.stderr.count("Interrupted")) == (130, 1)


def test_an_interrupted_team_drops_the_work_that_is_left():
    released, finished = threading.Event(), []

    def work(item):
        if item == 0:
            raise KeyboardInterrupt
        finished.append(released.wait(120))

    with pytest.raises(KeyboardInterrupt), worker_pool(2) as team:
        team.run(work, range(100))
    assert not finished
    released.set()
