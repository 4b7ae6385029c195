"""Chunks on a Dask cluster. A task is a chunk's number: the worker draws its members, and returns their summary."""

import contextlib
import inspect
import logging
import multiprocessing
import operator
import os
import pkgutil
import random
import sys
import sysconfig
from collections.abc import Generator, Iterator, Sequence
from pathlib import Path
from types import ModuleType
from typing import TYPE_CHECKING

import cloudpickle

import jaxpolio
from jaxpolio.core.schemes import ADAPTIVE
from jaxpolio.ensembles import worker
from jaxpolio.ensembles.plan import BlockResult, Plan
from jaxpolio.support.errors import ComputationError, InputError
from jaxpolio.support.threads import in_order, usable_cores

if TYPE_CHECKING:
    from distributed import Client, LocalCluster

CONNECT_SECONDS = 5
LOCAL_SETTINGS = {
    # Dask's default hands each freed array back to the system, so that every block would fault its pages in again.
    "distributed.nanny.pre-spawn-environ.MALLOC_TRIM_THRESHOLD_": 2**28,
    "distributed.nanny.pre-spawn-environ.MALLOC_MMAP_THRESHOLD_": 2**25,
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


@contextlib.contextmanager
def _local_cluster(workers: int) -> Iterator["LocalCluster"]:
    import dask
    from distributed import LocalCluster

    with (
        _process_restored(),
        dask.config.set(LOCAL_SETTINGS),
        LocalCluster(
            n_workers=workers,
            threads_per_worker=1,
            host="127.0.0.1",
            dashboard_address="127.0.0.1:0",
            scheduler_kwargs={"dashboard": False},
            silence_logs=logging.CRITICAL,
        ) as cluster,
    ):
        yield cluster


@contextlib.contextmanager
def connected(cluster: object, workers: int | None) -> Iterator["Client"]:
    """A client for "local" or a scheduler's address. A caller's own client is used, and left open."""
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
            cluster = stack.enter_context(_local_cluster(workers or usable_cores()))
        try:
            client = Client(cluster, timeout=CONNECT_SECONDS, set_as_default=False)
        except (OSError, ValueError, TypeError) as error:
            raise InputError(
                f"No Dask scheduler answers at {cluster} ({error}). Start one with `dask scheduler` and give its "
                "address, such as tcp://127.0.0.1:8786, or use --cluster local."
            ) from error
        yield stack.enter_context(client)


def _is_users_own(module: ModuleType) -> bool:
    file = getattr(module, "__file__", None)
    if not file or module.__name__.split(".")[0] in ("jaxpolio", "__main__"):
        return False
    libraries = (sysconfig.get_path(kind) for kind in ("stdlib", "purelib", "platlib"))
    installed = {"site-packages", "dist-packages"} & set(Path(file).parts)
    return not (installed or any(map(Path(file).is_relative_to, libraries)))


def _packed(plan: Plan) -> bytes:
    """The user's own modules travel by value, since a worker need not have their files."""
    flows = plan.spec.system.network.flows
    own, waiting = set(), [flows, *getattr(flows, "__globals__", {}).values()]
    while waiting:
        each = waiting.pop()
        module = each if inspect.ismodule(each) else sys.modules.get(str(getattr(each, "__module__", "")))
        if module and module not in own and _is_users_own(module):
            own.add(module)
            waiting += vars(module).values()
    with contextlib.ExitStack() as stack:
        for module in own:
            # One that Python has forgotten travels by value in any case.
            if module.__name__ in sys.modules.keys() - cloudpickle.list_registry_pickle_by_value():
                cloudpickle.register_pickle_by_value(module)
                stack.callback(cloudpickle.unregister_pickle_by_value, module)
        try:
            return bytes(cloudpickle.dumps(plan))
        except Exception as error:
            raise InputError(
                f"The model cannot be sent to workers ({error}). Let its flows use only plain values."
            ) from error


def cluster_chunks(
    client: "Client", plan: Plan, chunks: Sequence[int], rows: bool
) -> Generator[BlockResult, None, None]:
    """These chunks, in order. If a worker dies, the scheduler gives its tasks to another."""
    # A task, which the scheduler can run again; scattered data would be lost with its worker.
    packed = client.submit(bytes, _packed(plan), key=f"jaxpolio-plan-{plan.token}")
    pending = {}

    needed = [name for name in worker.SIGNIFICANT if name != "diffrax" or plan.spec.scheme in ADAPTIVE]
    versions = worker.versions_of(needed)
    # Looked up inside the task, where a worker that lacks it can say so. Unpickling it would bring the worker down.
    run_chunk = pkgutil.resolve_name, f"{worker.__name__}:{worker.run_chunk.__name__}"

    def submit(chunk: int) -> int:
        key = f"jaxpolio-{plan.token}-{chunk}"
        task = operator.call, run_chunk, versions, packed, plan.token, chunk, rows
        pending[chunk] = client.get({key: task}, key, sync=False, priority=-chunk)
        return chunk

    try:
        if not client.nthreads():
            print("The cluster has no workers yet. Waiting for one.", file=sys.stderr)
        for chunk in in_order(submit, chunks, lambda: 3 * sum(client.nthreads().values()) + 2):
            result = pending[chunk].result()
            del pending[chunk]
            yield result
    except (ComputationError, InputError):
        raise
    except ImportError as error:
        raise _lacking(client, error) from error
    except Exception as error:
        raise ComputationError(
            f"The cluster failed ({type(error).__name__}: {error}). Check the workers' logs. With --out, the "
            "same command carries on."
        ) from error
    finally:
        for future in (*pending.values(), packed):
            with contextlib.suppress(Exception):
                future.release()


def _lacking(client: "Client", error: ImportError) -> ComputationError:
    """A worker lacks a library that the model uses, or has no jaxpolio, or one too different to check itself."""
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
