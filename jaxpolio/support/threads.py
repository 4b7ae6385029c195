"""Work on this machine's cores, whose results come in order."""

import collections
import contextlib
import functools
import math
import os
import threading
from collections.abc import Callable, Generator, Iterable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple, TypeVar

from jaxpolio.support.pinning import on_cpu

if TYPE_CHECKING:
    from threadpoolctl import ThreadpoolController

MOST_THREADS = 1024
Item = TypeVar("Item")
Done = TypeVar("Done")


def usable_cores() -> int:
    """The cores that this process may use, within its affinity and its container's quota."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    with contextlib.suppress(OSError, ValueError):
        quota, period = Path("/sys/fs/cgroup/cpu.max").read_text("utf-8").split()
        cores = min(cores, math.ceil(int(quota) / int(period)))
    return cores


def blas_on_one_thread() -> contextlib.AbstractContextManager[object]:
    """For our own threads' small matrices. BLAS's threads would spin between them, and take the cores from ours."""
    return _thread_pools().limit(limits=1, user_api="blas")


@functools.cache
def _thread_pools() -> "ThreadpoolController":
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController()


def _thread_count(threads: int | None) -> int:
    return min(threads or usable_cores(), MOST_THREADS)


def in_order(submit: Callable[[Item], Done], items: Iterable[Item], ahead: Callable[[], int]) -> Iterator[Done]:
    """Each item's future, with at most `ahead()` of them in flight."""
    pending: collections.deque[Done] = collections.deque()
    for item in items:
        pending.append(submit(item))
        while len(pending) >= ahead():
            yield pending.popleft()
    while pending:
        yield pending.popleft()


def threaded(
    work: Callable[[Item], Done], items: Iterable[Item], cancelled: threading.Event, threads: int | None
) -> Generator[Done, None, None]:
    """`map`, on threads. Nothing waits for the work that is left on an interrupt: `cancelled` tells it to end."""
    count = _thread_count(threads)
    with _pool(count) as pool:
        try:
            for future in in_order(lambda item: pool.submit(_on_cpu, work, item), items, lambda: 2 * count + 2):
                yield future.result()
        finally:
            cancelled.set()


class Team(NamedTuple):
    """Threads that stay for many rounds of short work. The caller only waits, so that Ctrl-C reaches it at once."""

    size: int
    pool: ThreadPoolExecutor | None = None  # with none, the caller does the work

    def run(self, work: Callable[[Item], object], items: Sequence[Item]) -> None:
        list(self.pool.map(functools.partial(_on_cpu, work), items) if self.pool else map(work, items))


ALONE = Team(1)


@contextlib.contextmanager
def team_of(threads: int | None) -> Iterator[Team]:
    size = _thread_count(threads)
    with _pool(size) as pool:
        yield Team(size, pool)


def apart(work: Callable[[], Done]) -> Done:
    """On a thread of its own, away from whatever JAX is tracing in this one."""
    with _pool(1) as pool:
        return pool.submit(_on_cpu, work).result()


@contextlib.contextmanager
def _pool(size: int) -> Iterator[ThreadPoolExecutor]:
    """On an interrupt it drops the work that has not begun, and does not wait for the rest."""
    pool = ThreadPoolExecutor(size)
    try:
        yield pool
    finally:
        pool.shutdown(wait=False, cancel_futures=True)


def _on_cpu(work: Callable[..., Done], *arguments: object) -> Done:
    with on_cpu():
        return work(*arguments)
