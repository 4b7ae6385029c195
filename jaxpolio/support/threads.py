"""Running work on this machine's cores, with results in a fixed order and JAX kept on the CPU."""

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

from jaxpolio.support.devices import on_cpu

if TYPE_CHECKING:
    from threadpoolctl import ThreadpoolController

MOST_THREADS = 1024
Item = TypeVar("Item")
Result = TypeVar("Result")


def usable_cores() -> int:
    """The cores that this process may use, within its affinity and its container's quota."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    with contextlib.suppress(OSError, ValueError):
        quota, period = Path("/sys/fs/cgroup/cpu.max").read_text("utf-8").split()
        cores = min(cores, math.ceil(int(quota) / int(period)))
    return cores


def blas_on_one_thread() -> contextlib.AbstractContextManager[object]:
    """A context that limits BLAS to one thread.

    Between the small matrices of our own threads, those of BLAS would spin and take the cores.
    """
    return _thread_pools().limit(limits=1, user_api="blas")


@functools.cache
def _thread_pools() -> "ThreadpoolController":
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController()


def _thread_count(threads: int | None) -> int:
    return min(threads or usable_cores(), MOST_THREADS)


def submit_in_order(
    submit: Callable[[Item], Result], items: Iterable[Item], ahead: Callable[[], int]
) -> Iterator[Result]:
    """Submit each item and yield its future, in order, with at most `ahead()` of them in flight."""
    pending: collections.deque[Result] = collections.deque()
    for item in items:
        pending.append(submit(item))
        while len(pending) >= ahead():
            yield pending.popleft()
    while pending:
        yield pending.popleft()


def thread_map(
    work: Callable[[Item], Result], items: Iterable[Item], cancelled: threading.Event, threads: int | None
) -> Generator[Result, None, None]:
    """Yield `work(item)` for each item, in order, computed on `threads` threads or on all usable cores.

    On an interrupt nothing waits for the work that is left: `cancelled` is set to tell it to end.
    """
    count = _thread_count(threads)
    with _pool(count) as pool:
        try:
            for future in submit_in_order(lambda item: pool.submit(_on_cpu, work, item), items, lambda: 2 * count + 2):
                yield future.result()
        finally:
            cancelled.set()


class WorkerPool(NamedTuple):
    """Threads that stay for many rounds of short work. The caller only waits, so that Ctrl-C reaches it at once."""

    size: int
    pool: ThreadPoolExecutor | None = None  # with none, the caller does the work

    def run(self, work: Callable[[Item], object], items: Sequence[Item]) -> None:
        list(self.pool.map(functools.partial(_on_cpu, work), items) if self.pool else map(work, items))


NO_WORKERS = WorkerPool(1)


@contextlib.contextmanager
def worker_pool(threads: int | None) -> Iterator[WorkerPool]:
    size = _thread_count(threads)
    with _pool(size) as pool:
        yield WorkerPool(size, pool)


def run_in_thread(work: Callable[[], Result]) -> Result:
    """Call `work` on a new thread and return its result, away from whatever JAX is tracing in this one."""
    with _pool(1) as pool:
        return pool.submit(_on_cpu, work).result()


@contextlib.contextmanager
def _pool(size: int) -> Iterator[ThreadPoolExecutor]:
    """An executor that, on an interrupt, drops the work that has not begun and does not wait for the rest."""
    pool = ThreadPoolExecutor(size)
    try:
        yield pool
    finally:
        pool.shutdown(wait=False, cancel_futures=True)


def _on_cpu(work: Callable[..., Result], *arguments: object) -> Result:
    with on_cpu():
        return work(*arguments)
