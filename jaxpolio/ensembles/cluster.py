"""Chunks on a Dask cluster. A task is a chunk's number: the worker draws its members, and returns their summary."""

import contextlib
import dataclasses
import operator
import pkgutil
import sys
from collections.abc import Callable, Generator, Iterator, Sequence
from typing import TYPE_CHECKING

import jaxpolio
from jaxpolio.core.schemes import ADAPTIVE
from jaxpolio.ensembles import worker
from jaxpolio.ensembles.own_cluster import local_cluster
from jaxpolio.ensembles.plan import BlockResult, Plan
from jaxpolio.support.diagnostics import Diagnostic
from jaxpolio.support.errors import ComputationError, InputError
from jaxpolio.support.pickling import dumps_by_value
from jaxpolio.support.threads import in_order

if TYPE_CHECKING:
    from distributed import Client

CONNECT_SECONDS = 5


@contextlib.contextmanager
def connected(cluster: object, workers: int | None, on_gpus: bool = False) -> Iterator["Client"]:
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
            cluster = stack.enter_context(local_cluster(workers, on_gpus))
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
    try:
        return dumps_by_value(plan, plan.spec.system.network.flows)
    except Exception as error:
        raise InputError(
            f"The model cannot be sent to workers ({error}). Let its flows use only plain values."
        ) from error


def _task(function: Callable[..., object], plan: Plan, *arguments: object) -> tuple[object, ...]:
    """A call of one of the worker's functions, which first takes the client's versions."""
    needed = [name for name in worker.SIGNIFICANT if name != "diffrax" or plan.spec.scheme in ADAPTIVE]
    # Looked up inside the task, where a worker that lacks it can say so. Unpickling it would bring the worker down.
    found = pkgutil.resolve_name, f"{worker.__name__}:{function.__name__}"
    return operator.call, found, worker.versions_of(needed), *arguments


@contextlib.contextmanager
def _at_work(client: "Client") -> Iterator[None]:
    """Says if there is nobody to do the work, and puts the cluster's failures into words."""
    try:
        if not client.nthreads():
            print("The cluster has no workers yet. Waiting for one.", file=sys.stderr)
        yield
    except (ComputationError, InputError):
        raise
    except ImportError as error:
        raise _lacking(client, error) from error
    except Exception as error:
        raise ComputationError(
            f"The cluster failed ({type(error).__name__}: {error}). Check the workers' logs. With --out, the "
            "same command carries on."
        ) from error


def tried_on_gpu(client: "Client", plan: Plan, choice: str) -> tuple[Plan, list[Diagnostic]]:
    """One worker checks the native kernel on its GPU. If that fails, all take XLA's loop, and a note says why."""
    key, task = f"jaxpolio-trial-{plan.token}", _task(worker.try_gpu, plan, _packed(plan), plan.token, choice)
    with _at_work(client):
        notes = client.get({key: task}, key)
    return (dataclasses.replace(plan, kernel="xla", token=f"{plan.token}-xla"), notes) if notes else (plan, [])


def cluster_chunks(
    client: "Client", plan: Plan, chunks: Sequence[int], rows: bool
) -> Generator[BlockResult, None, None]:
    """These chunks, in order. If a worker dies, the scheduler gives its tasks to another."""
    # A task, which the scheduler can run again; scattered data would be lost with its worker.
    packed = client.submit(bytes, _packed(plan), key=f"jaxpolio-plan-{plan.token}")
    pending, task = {}, _task(worker.run_chunk, plan, packed, plan.token)

    def submit(chunk: int) -> int:
        key = f"jaxpolio-{plan.token}-{chunk}"
        pending[chunk] = client.get({key: (*task, chunk, rows)}, key, sync=False, priority=-chunk)
        return chunk

    try:
        with _at_work(client):
            for chunk in in_order(submit, chunks, lambda: 3 * sum(client.nthreads().values()) + 2):
                result = pending[chunk].result()
                del pending[chunk]
                yield result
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
