"""What a cluster's worker runs. Nothing heavy is imported until its versions are known to suit the client's."""

import pickle
import socket
import threading
from collections.abc import Iterable, Mapping
from typing import TYPE_CHECKING

from jaxpolio.support.errors import ComputationError
from jaxpolio.support.versions import version_of

if TYPE_CHECKING:
    from jaxpolio.ensembles.plan import BlockResult, Plan

# How many leading parts of each version must agree. The model travels as bytecode, which is each Python's own;
# the libraries draw the members and compile them, and JAX changes its compiler even in a patch.
SIGNIFICANT = {"Python": 2, "jaxpolio": None, "jax": None, "jaxlib": None}
SIGNIFICANT |= {"numpy": 2, "scipy": 2, "llvmlite": 2, "diffrax": 2}

_plans: dict[str, "Plan"] = {}  # the latest few: unpacking one again would compile it again
_unpacking = threading.Lock()


def versions_of(names: Iterable[str]) -> dict[str, str]:
    return {name: version_of(name) for name in names}


def check_versions(client: Mapping[str, str]) -> None:
    def significant(name: str, version: str) -> list[str]:
        return version.split(".")[: SIGNIFICANT.get(name)]

    ours = versions_of(client)
    differing = [name for name in client if significant(name, ours[name]) != significant(name, client[name])]
    if differing:
        here, there = (", ".join(f"{name} {each[name]}" for name in differing) for each in (ours, client))
        raise ComputationError(
            f"A worker on {socket.gethostname()} has {here}, and the client has {there}. Install the client's versions "
            "for every worker, and start the workers again."
        )


def run_chunk(client: Mapping[str, str], packed: bytes, token: str, chunk: int, rows: bool) -> "BlockResult":
    """Every task checks the versions, since a worker may join at any time."""
    with _unpacking:
        check_versions(client)
        import jax

        from jaxpolio.engine.error_control import Solver
        from jaxpolio.ensembles.local import local_chunks
        from jaxpolio.ensembles.platforms import kernel_for

        if token not in _plans:
            for stale in list(_plans)[:-3]:
                del _plans[stale]
            with jax.enable_x64(True):  # or else the model's JAX arrays would arrive as float32
                _plans[token] = pickle.loads(packed)
        plan = _plans[token]
        kernel = kernel_for(plan.spec, plan.kernel, plan.platform)[0]
    (result,) = local_chunks(plan, Solver(plan.spec, kernel, plan.tuning), [chunk], rows, threads=1)
    return result
