"""`--cluster local`: a Dask cluster on this machine, with a worker for each core or for each GPU."""

import contextlib
import logging
import multiprocessing
import os
import random
from collections.abc import Iterator
from typing import TYPE_CHECKING

from jaxpolio.engine.platforms import devices_of
from jaxpolio.support.threads import usable_cores

if TYPE_CHECKING:
    from distributed import LocalCluster

LOCAL_SETTINGS = {
    # Dask's default hands each freed array back to the system, so that every block would fault its pages in again.
    "distributed.nanny.pre-spawn-environ.MALLOC_TRIM_THRESHOLD_": 2**28,
    "distributed.nanny.pre-spawn-environ.MALLOC_MMAP_THRESHOLD_": 2**25,
    # JAX would take 75% of a card at once, although the client may hold some of it.
    "distributed.nanny.pre-spawn-environ.XLA_PYTHON_CLIENT_PREALLOCATE": "false",
    # These two wake many times a second, and take the GIL from the work.
    "distributed.worker.profile.enabled": False,
    "distributed.admin.tick.interval": "500ms",
}


@contextlib.contextmanager
def _process_restored() -> Iterator[None]:
    """Undo what Dask does to the process that starts its workers, such as setting OMP_NUM_THREADS to 1."""
    environment, state, method = dict(os.environ), random.getstate(), multiprocessing.get_start_method(allow_none=True)
    loggers = [logging.getLogger(f"distributed.{name}") for name in ("nanny", "scheduler", "worker")]
    handlers = [list(logger.handlers) for logger in loggers]
    try:
        yield
    finally:
        for name in os.environ.keys() - environment.keys():
            del os.environ[name]
        os.environ.update({name: value for name, value in environment.items() if os.environ.get(name) != value})
        random.setstate(state)
        multiprocessing.set_start_method(method, force=True)
        for logger, own in zip(loggers, handlers, strict=True):
            logger.handlers = own


def _cards() -> list[str]:
    """Each GPU that JAX has, as CUDA_VISIBLE_DEVICES names it."""
    visible = os.environ.get("CUDA_VISIBLE_DEVICES")
    places = [device.local_hardware_id for device in devices_of("gpu")]
    return [visible.split(",")[place].strip() if visible else str(place) for place in places]


@contextlib.contextmanager
def local_cluster(workers: int | None, on_gpus: bool) -> Iterator["LocalCluster"]:
    """Each worker sees one card, or none."""
    import dask
    from distributed import LocalCluster

    cards = _cards()[:workers] if on_gpus else []
    with (
        _process_restored(),
        dask.config.set(LOCAL_SETTINGS),
        contextlib.nullcontext() if cards else _given_to_new_workers("JAX_PLATFORMS", "cpu"),
        LocalCluster(
            n_workers=0 if cards else workers or usable_cores(),
            threads_per_worker=1,
            host="127.0.0.1",
            dashboard_address="127.0.0.1:0",
            scheduler_kwargs={"dashboard": False},
            silence_logs=logging.CRITICAL,
        ) as cluster,
    ):
        # One at a time, since each takes its card from this process's environment.
        for count, card in enumerate(cards, 1):
            with _given_to_new_workers("CUDA_VISIBLE_DEVICES", card):
                cluster.scale(count)
                cluster.wait_for_workers(count)
        yield cluster


@contextlib.contextmanager
def _given_to_new_workers(name: str, value: str) -> Iterator[None]:
    """Workers that are created in this block have the variable from their first moment, also after a restart.

    A worker's own `env` comes too late: it first imports the user's script, which may start JAX.
    """
    import dask

    os.environ[name] = value  # Dask prefers this process's value to that of its settings
    with dask.config.set({f"distributed.nanny.pre-spawn-environ.{name}": value}):
        yield
