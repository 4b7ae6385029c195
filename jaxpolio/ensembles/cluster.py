"""Chunks on a Dask cluster. A task is a chunk's number: the worker draws its members, and returns their summary."""

import contextlib
import inspect
import logging
import sys
import sysconfig
import threading
from collections.abc import Generator, Iterator, Sequence
from typing import Any

import cloudpickle

import jaxpolio
from jaxpolio.core.errors import ComputationError, InputError
from jaxpolio.ensembles.devices import kernel_for, local_chunks
from jaxpolio.ensembles.plan import Part, Plan
from jaxpolio.ensembles.threads import in_order, usable_cores
from jaxpolio.kernels.solver import Solver

CONNECT_SECONDS = 5
LOCAL_SETTINGS = {
    # Dask's default hands each freed array back to the system, so that every block would fault its pages in again.
    "distributed.nanny.pre-spawn-environ.MALLOC_TRIM_THRESHOLD_": 2**28,
    "distributed.nanny.pre-spawn-environ.MALLOC_MMAP_THRESHOLD_": 2**25,
    # These two wake many times a second, and take the GIL from the work.
    "distributed.worker.profile.enabled": False,
    "distributed.admin.tick.interval": "500ms",
}
_plans: dict[str, Plan] = {}  # on a worker, the latest few: unpacking one again would compile it again
_unpacking = threading.Lock()


@contextlib.contextmanager
def connected(cluster: Any, workers: int | None) -> Iterator[Any]:
    """A client for "local" or a scheduler's address. A caller's own client is used, and left open."""
    try:
        import dask
        from distributed import Client, LocalCluster
    except ImportError as error:
        raise InputError("A cluster needs Dask. Install the `cluster` extra: pip install '.[cluster]'.") from error
    with contextlib.ExitStack() as stack:
        if isinstance(cluster, Client):
            yield cluster
            return
        if not isinstance(cluster, str):
            raise InputError(f"cluster is {cluster!r}. Give 'local', a scheduler's address, or a distributed.Client.")
        if cluster == "local":
            stack.enter_context(dask.config.set(LOCAL_SETTINGS))
            loopback: dict[str, Any] = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
            quiet: dict[str, Any] = {"scheduler_kwargs": {"dashboard": False}, "silence_logs": logging.CRITICAL}
            cluster = stack.enter_context(
                LocalCluster(n_workers=workers or usable_cores(), threads_per_worker=1, **loopback, **quiet)
            )
        try:
            client = Client(cluster, timeout=CONNECT_SECONDS, set_as_default=False)
        except (OSError, ValueError, TypeError) as error:
            raise InputError(
                f"No Dask scheduler answers at {cluster} ({error}). Start one with `dask scheduler` and give its "
                "address, such as tcp://127.0.0.1:8786, or use --cluster local."
            ) from error
        yield stack.enter_context(client)


def _packed(plan: Plan) -> bytes:
    """The user's own modules travel by value, since a worker need not have their files."""
    flows, libraries = (
        plan.recipe.system.network.flows,
        [sysconfig.get_path(k) for k in ("stdlib", "purelib", "platlib")],
    )
    own, waiting = set(), [flows, *getattr(flows, "__globals__", {}).values()]
    while waiting:
        each = waiting.pop()
        module = each if inspect.ismodule(each) else sys.modules.get(str(getattr(each, "__module__", "")))
        file = getattr(module, "__file__", None)
        installed = not file or file.startswith(tuple(libraries)) or "-packages" in file
        if (
            module
            and not installed
            and module not in own
            and module.__name__.split(".")[0] not in ("jaxpolio", "__main__")
        ):
            own.add(module)
            waiting += vars(module).values()
    with contextlib.ExitStack() as stack:
        for module in own:
            if module.__name__ not in cloudpickle.list_registry_pickle_by_value():
                cloudpickle.register_pickle_by_value(module)
                stack.callback(cloudpickle.unregister_pickle_by_value, module)
        try:
            return bytes(cloudpickle.dumps(plan))
        except Exception as error:
            raise InputError(
                f"The model cannot be sent to workers ({error}). Let its flows use only plain values."
            ) from error


def run_chunk(packed: bytes, token: str, version: str, chunk: int, rows: bool) -> Part:
    if version != jaxpolio.__version__:
        raise ComputationError(
            f"A worker has jaxpolio {jaxpolio.__version__}, and the client {version}. Install the same."
        )
    with _unpacking:
        if token not in _plans:
            for stale in list(_plans)[:-3]:
                del _plans[stale]
            _plans[token] = cloudpickle.loads(packed)
        plan = _plans[token]
        kernel = kernel_for(plan.recipe, plan.kernel, plan.platform)[0]
    (part,) = local_chunks(plan, Solver(plan.recipe, kernel, plan.course), [chunk], rows, threads=1)
    return part


def cluster_chunks(client: Any, plan: Plan, chunks: Sequence[int], rows: bool) -> Generator[Part, None, None]:
    """These chunks, in order. If a worker dies, the scheduler gives its tasks to another."""
    # A task, which the scheduler can run again; scattered data would be lost with its worker.
    packed, pending = client.submit(bytes, _packed(plan), key=f"jaxpolio-plan-{plan.token}"), {}

    def submit(chunk: int) -> int:
        arguments = packed, plan.token, jaxpolio.__version__, chunk, rows
        pending[chunk] = client.submit(run_chunk, *arguments, key=f"jaxpolio-{plan.token}-{chunk}", priority=-chunk)
        return chunk

    try:
        if not client.nthreads():
            print("The cluster has no workers yet. Waiting for one.", file=sys.stderr)
        for chunk in in_order(submit, chunks, lambda: 3 * sum(client.nthreads().values()) + 2):
            part = pending[chunk].result()
            del pending[chunk]
            yield part
    except (ComputationError, InputError):
        raise
    except Exception as error:
        raise ComputationError(
            f"The cluster failed ({type(error).__name__}: {error}). Check the workers' logs. With --out, the "
            "same command carries on."
        ) from error
    finally:
        for future in (*pending.values(), packed):
            with contextlib.suppress(Exception):
                future.release()
