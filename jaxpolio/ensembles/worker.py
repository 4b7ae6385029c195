"""What a cluster's worker runs. Nothing heavy is imported until its versions are known to suit the client's."""

import socket
import threading
from collections.abc import Iterable, Mapping
from typing import TYPE_CHECKING, NamedTuple

from jaxpolio.support.devices import on_cpu
from jaxpolio.support.errors import ComputationError
from jaxpolio.support.pickling import loads_in_float64
from jaxpolio.support.progress import Stopwatch
from jaxpolio.support.versions import version_of

if TYPE_CHECKING:
    from jaxpolio.engine.kernel import Kernel
    from jaxpolio.ensembles.plan import BlockResult, Plan
    from jaxpolio.support.diagnostics import Diagnostic

# How many leading parts of each version must agree. The model travels as bytecode, which is each Python's own;
# the libraries draw the members and compile them, and JAX changes its compiler even in a patch.
VERSION_PARTS = {"Python": 2, "jaxpolio": None, "jax": None, "jaxlib": None}
VERSION_PARTS |= {"numpy": 2, "scipy": 2, "llvmlite": 2, "diffrax": 2}


class LoadedPlan(NamedTuple):
    plan: "Plan"
    kernel: "Kernel"
    diagnostics: list["Diagnostic"]


_plans: dict[str, LoadedPlan] = {}  # the latest few: unpacking one again would compile it again
_loading = threading.Lock()


def versions_of(names: Iterable[str]) -> dict[str, str]:
    return {name: version_of(name) for name in names}


def check_versions(client: Mapping[str, str]) -> None:
    """Raise a ComputationError if this worker's versions differ from the client's in a part that matters."""

    def significant(name: str, version: str) -> list[str]:
        return version.split(".")[: VERSION_PARTS.get(name)]

    ours = versions_of(client)
    differing = [name for name in client if significant(name, ours[name]) != significant(name, client[name])]
    if differing:
        here, there = (", ".join(f"{name} {each[name]}" for name in differing) for each in (ours, client))
        raise ComputationError(
            f"A worker on {socket.gethostname()} has {here}, and the client has {there}. Install the client's versions "
            "for every worker, and start the workers again."
        )


def _load_plan(client: Mapping[str, str], packed: bytes, token: str, choice: str | None = None) -> LoadedPlan:
    """Return the plan with its kernel, compiled once for each `token`.

    Every task checks the versions, since a worker may join at any time.
    """
    with _loading:
        check_versions(client)
        if token not in _plans:
            for stale in list(_plans)[:-3]:
                del _plans[stale]
            _plans[token] = _unpickle_and_compile(packed, choice)
        return _plans[token]


def _unpickle_and_compile(packed: bytes, choice: str | None) -> LoadedPlan:
    from jaxpolio.engine.solve import Placement, rebuild_solver

    with on_cpu():
        plan: Plan = loads_in_float64(packed)
        placement = Placement(plan.kernel, plan.platform, every_card=True)
        solver = rebuild_solver(plan.spec, plan.tuning, placement, plan.source.pilot(), choice or plan.kernel)
    return LoadedPlan(plan, solver.kernel, solver.diagnostics)


def try_gpu(client: Mapping[str, str], packed: bytes, token: str, choice: str) -> list["Diagnostic"]:
    """Compile and check the plan's kernel. Returns a note if XLA's must take the place of the native one."""
    return _load_plan(client, packed, token, choice).diagnostics


def run_chunk(client: Mapping[str, str], packed: bytes, token: str, chunk: int, rows: bool) -> "BlockResult":
    """Run one chunk of the pickled plan. It insists on the plan's kernel, so that no result is a mixture."""
    plan, kernel, _ = _load_plan(client, packed, token)
    from jaxpolio.engine.error_control import Solver
    from jaxpolio.ensembles.devices import run_local_chunks

    with on_cpu():
        (result,) = run_local_chunks(plan, Solver(plan.spec, kernel, plan.tuning), [chunk], rows, 1, Stopwatch())
    return result
