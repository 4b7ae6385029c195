"""How a model was solved, as a record and as a sentence."""

import math

from jaxpolio.engine.error_control import Check, Solver
from jaxpolio.schemes.registry import ADAPTIVE
from jaxpolio.storage.records import CheckRecord, SolverRecord


def solver_record(solver: Solver, device: str | None = None, check: Check | None = None) -> SolverRecord:
    """Record a solver's settings, with the device that it ran on and any comparison with diffrax."""
    spec = solver.spec
    return SolverRecord(
        scheme=spec.scheme,
        steps=solver.steps,
        tolerance=spec.tolerance if spec.controlled else None,
        estimated_error=solver.tuning.error,
        kernel=solver.kernel.name,
        precision=spec.dtype,
        device=device,
        check=CheckRecord(check.members, check.error) if check else None,
    )


def describe_solver(account: SolverRecord) -> str:
    """Return a sentence such as "Scheme rk4, 100 steps, tolerance 1e-06; native kernel, float64." for a result."""
    parts = [f"Scheme {account.scheme}"]
    if account.scheme not in ADAPTIVE:
        parts.append(f"{account.steps:,} steps")
    if account.tolerance is not None:
        parts.append(f"tolerance {account.tolerance:g}")
    if account.estimated_error is not None and not math.isnan(account.estimated_error):
        parts.append(f"estimated error {account.estimated_error:.1g}")
    if account.check and account.check.members:
        error = math.inf if math.isnan(account.check.error) else account.check.error  # JSON has no infinity
        parts.append(f"largest difference from diffrax {error:.1g}")
    place = " on the GPU" if account.device == "gpu" else ""
    return f"{', '.join(parts)}; {account.kernel} kernel{place}, {account.precision}."
