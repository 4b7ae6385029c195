"""Running chunks on a Dask cluster, and starting one on this machine for `--cluster local`.

A task is a chunk's number: the worker draws its members, and returns their summary.
"""

import contextlib
import dataclasses
import logging
import multiprocessing
import operator
import os
import pkgutil
import random
import sys
from collections.abc import Callable, Generator, Iterator, Sequence
from typing import TYPE_CHECKING

import jaxpolio
from jaxpolio.engine.kernel_choice import devices_of
from jaxpolio.ensembles import worker
from jaxpolio.ensembles.plan import BlockResult, Plan
from jaxpolio.schemes.registry import ADAPTIVE
from jaxpolio.support.diagnostics import Diagnostic
from jaxpolio.support.errors import ComputationError, InputError
from jaxpolio.support.pickling import dumps_by_value
from jaxpolio.support.threads import submit_in_order, usable_cores

if TYPE_CHECKING:
    from distributed import Client, LocalCluster

CONNECT_SECONDS = 5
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
def connect_client(cluster: object, workers: int | None, on_gpus: bool = False) -> Iterator["Client"]:
    """Yield a Dask client for "local" or a scheduler's address. A caller's own client is used, and left open."""
    try:
        from distributed import Client
    except ImportError as error:
        raise InputError("A cluster needs Dask. Install the `cluster` extra: pip install '.[cluster]'.") from error
    with contextlib.ExitStack() as stack:
        if isinstance(cluster, Client):
            yield cluster
            return
        if not isinstance(cluster, str):
            raise InputError(f"cluster is {cluster!r}. Give 'local', a scheduler's address, or a distributed.Client.")
        if cluster.strip().lower() == "local":
            cluster = stack.enter_context(_local_cluster(workers, on_gpus))
        try:
            client = Client(cluster, timeout=CONNECT_SECONDS, set_as_default=False)
        except (OSError, ValueError, TypeError) as error:
            raise InputError(
                f"No Dask scheduler answers at {cluster} ({error}). Start one with `dask scheduler` and give its "
                "address, such as tcp://127.0.0.1:8786, or use --cluster local."
            ) from error
        yield stack.enter_context(client)


def _pickle_plan(plan: Plan) -> bytes:
    """Pickle a plan, with the user's own modules by value, since a worker need not have their files."""
    try:
        return dumps_by_value(plan, plan.spec.system.network.flows)
    except Exception as error:
        raise InputError(
            f"The model cannot be sent to workers ({error}). Let its flows use only plain values."
        ) from error


def _task(function: Callable[..., object], plan: Plan, *arguments: object) -> tuple[object, ...]:
    """Build a Dask task that calls a function of `worker` with the client's versions and then `arguments`."""
    needed = [name for name in worker.VERSION_PARTS if name != "diffrax" or plan.spec.scheme in ADAPTIVE]
    # Looked up inside the task, where a worker that lacks it can say so. Unpickling it would bring the worker down.
    found = pkgutil.resolve_name, f"{worker.__name__}:{function.__name__}"
    return operator.call, found, worker.versions_of(needed), *arguments


@contextlib.contextmanager
def _cluster_errors(client: "Client") -> Iterator[None]:
    """Say if the cluster has no workers, and turn its failures into errors that give a remedy."""
    try:
        if not client.nthreads():
            print("The cluster has no workers yet. Waiting for one.", file=sys.stderr)
        yield
    except (ComputationError, InputError):
        raise
    except ImportError as error:
        raise _missing_import_error(client, error) from error
    except Exception as error:
        raise ComputationError(
            f"The cluster failed ({type(error).__name__}: {error}). Check the workers' logs. With --out, the "
            "same command carries on."
        ) from error


def verify_gpu_kernel(client: "Client", plan: Plan, choice: str) -> tuple[Plan, list[Diagnostic]]:
    """Have one worker check the native kernel on its GPU, and return the plan to run with any notes.

    If the check fails, the plan has XLA's kernel instead, and a note says why.
    """
    key, task = f"jaxpolio-trial-{plan.token}", _task(worker.try_gpu, plan, _pickle_plan(plan), plan.token, choice)
    with _cluster_errors(client):
        notes = client.get({key: task}, key)
    return (dataclasses.replace(plan, kernel="xla", token=f"{plan.token}-xla"), notes) if notes else (plan, [])


def run_cluster_chunks(
    client: "Client", plan: Plan, chunks: Sequence[int], rows: bool
) -> Generator[BlockResult, None, None]:
    """Yield the results of these chunks in order, with their members' rows if `rows`.

    If a worker dies, the scheduler gives its tasks to another.
    """
    # A task, which the scheduler can run again; scattered data would be lost with its worker.
    packed = client.submit(bytes, _pickle_plan(plan), key=f"jaxpolio-plan-{plan.token}")
    pending, task = {}, _task(worker.run_chunk, plan, packed, plan.token)

    def submit(chunk: int) -> int:
        key = f"jaxpolio-{plan.token}-{chunk}"
        pending[chunk] = client.get({key: (*task, chunk, rows)}, key, sync=False, priority=-chunk)
        return chunk

    try:
        with _cluster_errors(client):
            for chunk in submit_in_order(submit, chunks, lambda: 3 * sum(client.nthreads().values()) + 2):
                result = pending[chunk].result()
                del pending[chunk]
                yield result
    finally:
        for future in (*pending.values(), packed):
            with contextlib.suppress(Exception):
                future.release()


def _missing_import_error(client: "Client", error: ImportError) -> ComputationError:
    """Explain a worker's ImportError.

    It lacks a library that the model uses, or has no jaxpolio, or one too different to check its own versions.
    """
    answers = client.run(pkgutil.resolve_name, "jaxpolio:__version__", on_error="return")
    for address, answer in answers.items():
        if answer != jaxpolio.__version__:
            has = f"jaxpolio {answer}" if isinstance(answer, str) else "no jaxpolio"
            return ComputationError(
                f"The worker at {address} has {has}, and the client has jaxpolio {jaxpolio.__version__}. Install the "
                "client's version for every worker, and start the workers again."
            )
    return ComputationError(
        f"A worker cannot import what the client has ({error}). Install the same for every worker, with the client's "
        f"jaxpolio {jaxpolio.__version__}, and start the workers again."
    )


@contextlib.contextmanager
def _restore_process_state() -> Iterator[None]:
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


def _gpu_ids() -> list[str]:
    """Each GPU that JAX has, as CUDA_VISIBLE_DEVICES names it."""
    visible = os.environ.get("CUDA_VISIBLE_DEVICES")
    places = [device.local_hardware_id for device in devices_of("gpu")]
    return [visible.split(",")[place].strip() if visible else str(place) for place in places]


@contextlib.contextmanager
def _local_cluster(workers: int | None, on_gpus: bool) -> Iterator["LocalCluster"]:
    """Start a cluster on loopback, with a worker for each core or for each GPU. A worker sees one GPU, or none."""
    import dask
    from distributed import LocalCluster

    cards = _gpu_ids()[:workers] if on_gpus else []
    with (
        _restore_process_state(),
        dask.config.set(LOCAL_SETTINGS),
        contextlib.nullcontext() if cards else _worker_environment("JAX_PLATFORMS", "cpu"),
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
            with _worker_environment("CUDA_VISIBLE_DEVICES", card):
                cluster.scale(count)
                cluster.wait_for_workers(count)
        yield cluster


@contextlib.contextmanager
def _worker_environment(name: str, value: str) -> Iterator[None]:
    """Give an environment variable to the workers created in this block, from their start and after a restart.

    A worker's own `env` comes too late: it first imports the user's script, which may start JAX.
    """
    import dask

    os.environ[name] = value  # Dask prefers this process's value to that of its settings
    with dask.config.set({f"distributed.nanny.pre-spawn-environ.{name}": value}):
        yield
