"""Running blocks of members on this machine's cores, with a progress bar."""

import collections
import contextlib
import math
import os
import sys
import time
from collections.abc import Callable, Generator, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any

from jaxpolio.core.waiting import hushed, waiting
from jaxpolio.kernels.solver import Solver

MOST_THREADS = 1024


def usable_cores() -> int:
    """The cores that this process may use, within its affinity and its container's quota."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    with contextlib.suppress(OSError, ValueError):
        quota, period = Path("/sys/fs/cgroup/cpu.max").read_text("utf-8").split()
        cores = min(cores, math.ceil(int(quota) / int(period)))
    return cores


def in_order(submit: Callable[[Any], Any], items: Iterable[Any], ahead: Callable[[], int]) -> Iterator[Any]:
    """Each item's future, with at most `ahead()` of them in flight."""
    pending: collections.deque[Any] = collections.deque()
    for item in items:
        pending.append(submit(item))
        while len(pending) >= ahead():
            yield pending.popleft()
    while pending:
        yield pending.popleft()


def threaded(
    work: Callable[[Any], Any], items: Iterable[Any], solver: Solver, threads: int | None
) -> Generator[Any, None, None]:
    """`map`, on threads. On an interrupt, nothing waits for the blocks that are still to run."""
    count = min(threads or usable_cores(), MOST_THREADS)
    pool = ThreadPoolExecutor(count)
    try:
        for future in in_order(lambda item: pool.submit(work, item), items, lambda: 2 * count + 2):
            yield future.result()
    finally:
        solver.cancelled.set()
        pool.shutdown(wait=False, cancel_futures=True)


@contextlib.contextmanager
def progress(total: int) -> Iterator[Callable[[int], None]]:
    """Gives a function to tell of the members done. A bar appears after a second; a log gets a line now and then."""
    began = shown = time.monotonic()
    live = sys.stderr.isatty() or "ipykernel" in sys.modules
    bars: list[Any] = []
    with hushed(), contextlib.ExitStack() as stack, contextlib.ExitStack() as first_block:
        first_block.enter_context(waiting("running the first members"))

        def advance(done: int) -> None:
            nonlocal shown
            first_block.close()
            now = time.monotonic()
            if live and not bars and now - began > 1 and done < total:
                from rich.console import Console
                from rich.progress import Progress

                bars.append(stack.enter_context(Progress(console=Console(stderr=True), transient=True)))
                bars[0].add_task(f"{total:,} members", total=total, completed=done)
            for bar in bars:
                bar.update(bar.task_ids[0], completed=done)
            if not live and done < total and now - shown > max(10, (now - began) / 10):
                shown = now
                print(f"{done:,} of {total:,} members ({done / total:.0%})", file=sys.stderr)

        yield advance
