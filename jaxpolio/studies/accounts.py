"""How the numbers were made: as a record, and in a sentence."""

import math

from jaxpolio.core.schemes import ADAPTIVE
from jaxpolio.engine.error_control import Check, Solver
from jaxpolio.storage.ensemble_records import Account, CheckRecord


def account_of(solver: Solver, device: str | None = None, check: Check | None = None) -> Account:
    spec = solver.spec
    return Account(
        scheme=spec.scheme,
        steps=solver.steps,
        tolerance=spec.tolerance if spec.controlled else None,
        estimated_error=solver.tuning.error,
        kernel=solver.kernel.name,
        precision=spec.dtype,
        device=device,
        check=CheckRecord(check.members, check.error) if check else None,
    )


def account_text(account: Account) -> str:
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
