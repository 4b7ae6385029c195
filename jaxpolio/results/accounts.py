"""How the numbers were made."""

from typing import Any

import numpy as np

from jaxpolio.core.schemes import ADAPTIVE
from jaxpolio.engine.error_control import Solver


def account_of(solver: Solver) -> dict[str, Any]:
    spec = solver.spec
    return {
        "scheme": spec.scheme,
        "steps": solver.steps,
        "tolerance": spec.tolerance if spec.controlled else None,
        "estimated_error": solver.tuning.error,
        "kernel": solver.kernel.name,
        "precision": spec.dtype,
    }


def account_text(account: dict[str, Any]) -> str:
    text = f"Scheme {account['scheme']}" + (
        f", {account['steps']:,} steps" if account["scheme"] not in ADAPTIVE else ""
    )
    if account["tolerance"] is not None:
        text += f", tolerance {account['tolerance']:g}"
    if account["estimated_error"] is not None and not np.isnan(account["estimated_error"]):
        text += f", estimated error {account['estimated_error']:.1g}"
    if account.get("check") and account["check"]["members"]:
        text += f", largest difference from diffrax {account['check']['error'] or 0:.1g}"
    place = " on the GPU" if account.get("device") == "gpu" else ""
    return f"{text}; {account['kernel']} kernel{place}, {account['precision']}."
