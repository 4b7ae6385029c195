"""For a machine with an NVIDIA card: `make gpu`, or `python benchmarks/gpu.py --out FOLDER`.

It compares every built-in model with the CPU, and then times the workloads beside plain `vmap` and diffrax.
"""

import argparse
import json
import sys
import warnings
from pathlib import Path
from typing import NamedTuple

import jax
import numpy as np
import ours
import peers
from problem import Contender
from run import LIMIT, STEPS, machine, race, table

import jaxpolio as jp
from jaxpolio.models.loading import BUILT_IN

CHECKED_MEMBERS = 10_001
VARIANTS = {
    "plain": {},
    "float32": {"precision": "float32"},
    "derivatives": {"derivatives": "first"},
    "stochastic": {"stochastic": True},
}
# Of an outcome's largest value. Rounding can also decide whether a member runs again, on finer steps.
SLACK = {"float64": 1e-5, "float32": 1e-3}
LEAST_AGREEING = 0.99


class Checked(NamedTuple):
    verdict: str  # in capitals if it is bad
    detail: str


def checked(name, options):
    """One ensemble on both devices. A peak's time is left out, since on a level stretch rounding decides it."""
    model = jp.load_model(name)
    varied = [key for key, value in model.parameters.items() if isinstance(value, float) and value][:3]
    outcomes = [f"{kind}_{each}" for each in model.compartments[:4] for kind in ("final", "peak")]
    options = options | {"vary": dict.fromkeys(varied, "5%"), "outcomes": outcomes, "members": CHECKED_MEMBERS}
    options |= {"derivatives": outcomes[:1] if "derivatives" in options else []}
    try:
        right = jp.ensemble(model, device="cpu", **options)
    except jp.InputError as error:
        return Checked("does not apply", str(error).split(". ")[0])
    found = jp.ensemble(model, device="gpu", **options)
    theirs, own = (each.members.drop(columns="status").to_numpy(float) for each in (right, found))
    allowed = SLACK[options.get("precision", "float64")] * np.nan_to_num(np.abs(theirs)).max(axis=0)
    share = np.isclose(own, theirs, rtol=0, atol=allowed + 1e-18, equal_nan=True).all(axis=1).mean()
    reason = "".join(f"{each.data['reason']}." for each in found.diagnostics if each.code == "xla_kernel_used")
    if share < LEAST_AGREEING:
        verdict = "DIFFERS"
    elif "on the GPU" in reason:
        verdict = "FAILED ITS TRIAL"
    else:
        verdict = "agrees" if found.kernel == "native" else "agrees, on XLA's loop"
    return Checked(verdict, f"{share:.2%} of members. {reason}".strip())


def _stochastic(count, device):
    """It has no error but its step's, which is the same on both devices."""
    turn = ours.turn_of("outbreak", count, vary=None, stochastic=True, dt=1, device=device)
    return Contender(turn, float("nan"), f"{count:,} members")


def timed(members, turns, only=None):
    def ensemble(share=1, **options):
        return lambda: ours.by_call(members // share, **{"device": "gpu"} | options)

    workloads = {
        "steps": {
            "plain vmap": peers.vmap,
            "jaxpolio": ensemble(**STEPS),
            "jaxpolio, float32": ensemble(precision="float32", **STEPS),
            "jaxpolio, xla": ensemble(8, kernel="xla", **STEPS),
            "jaxpolio, on the CPU": ensemble(16, device="cpu", **STEPS),
            "jp.solve": lambda: ours.pure(members // 16, kernel="native"),
            "diffrax": peers.diffrax,
        },
        "study": {
            "plain vmap, bare steps": peers.vmap,
            "jaxpolio": ensemble(dt=0.05, every=1),
            "jaxpolio, xla": ensemble(8, kernel="xla", dt=0.05, every=1),
        },
        "accuracy": {"diffrax": lambda: peers.diffrax(LIMIT), "jaxpolio": ensemble(every=1)},
        "gradients": {
            "diffrax": lambda: peers.diffrax(LIMIT, gradients=True),
            "jaxpolio": lambda: ours.gradients(members // 8, device="gpu"),
        },
        "stochastic": {
            "jaxpolio, on the CPU": lambda: _stochastic(members // 64, "cpu"),
            "jaxpolio": lambda: _stochastic(members // 4, "gpu"),
        },
    }
    return {name: race(makers, turns) for name, makers in workloads.items() if only is None or name in only}


def write(folder, checks, workloads):
    lines = ["| Ensemble | Beside the CPU | Agreement |", "| --- | --- | --- |"]
    lines += [f"| {name} | {each.verdict} | {each.detail} |" for name, each in checks.items()]
    text = "\n".join(lines) + "\n\n" + table(workloads)
    folder.mkdir(parents=True, exist_ok=True)
    (folder / "table.md").write_text(f"On {jax.devices()[0].device_kind}.\n\n{text}")
    document = {"machine": machine(jax), "checks": checks, "workloads": workloads}
    (folder / "results.json").write_text(json.dumps(document, indent=1))


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--out", type=Path, required=True)
    parser.add_argument("--members", type=int, default=2**24)
    parser.add_argument("--turns", type=int, default=3)
    options = parser.parse_args()
    if jax.default_backend() != "gpu":
        sys.exit(
            "JAX finds no GPU. It needs the `cuda` extra, and a driver for CUDA 12. `make gpu-compile` needs neither."
        )
    jax.config.update("jax_enable_x64", True)
    warnings.simplefilter("ignore", jp.JaxpolioWarning)
    checks = {}
    for name in BUILT_IN:
        for variant, changes in VARIANTS.items():
            checks[f"{name}, {variant}"] = found = checked(name, changes)
            print(f"{name}, {variant}: {found.verdict}. {found.detail}", flush=True)
    write(options.out, checks, {})  # so that they outlast a failure below
    write(options.out, checks, workloads := timed(options.members, options.turns))
    print(f"\n{table(workloads)}\nAll this is in {options.out}.")
    bad = [name for name, each in checks.items() if each.verdict.isupper()]
    sys.exit(f"These did not pass: {'; '.join(bad)}." if bad else 0)


if __name__ == "__main__":
    main()
