"""Check the GPU's code with no card present: `python benchmarks/gpu_compile.py [--ptx FOLDER]`.

With NVIDIA's ptxas it assembles each workload's kernel, and with XLA's CUDA plugin it compiles the whole programs for
an A100. `make gpu-compile` installs both. It fails if a kernel spills, or if a program has a loop outside its kernel.
"""

import argparse
import functools
import sys
from pathlib import Path

import a100
import assembler
import jax
import jax.numpy as jnp
from ours import seasonal_model
from peers import vmap_member
from problem import members

import jaxpolio as jp
from jaxpolio.compiler.ptx import TARGET, ptx_of
from jaxpolio.engine.gpu import GpuKernel
from jaxpolio.engine.kernel_choice import build_program
from jaxpolio.engine.xla import GPU_UNROLL, grid_arrays, integrate
from jaxpolio.ensembles.devices import device_arguments, device_blocks
from jaxpolio.ensembles.preparation import prepare
from jaxpolio.options.signatures import EnsembleOptions
from jaxpolio.support.progress import Stopwatch

MEMBERS = 2**20
SEIV = {"model": "seiv", "vary": {"all": "20%"}}
WORKLOADS = {
    "steps": SEIV | {"dt": 0.05, "every": 50, "outcomes": ["final_I"]},
    "study": SEIV | {"dt": 0.05, "every": 1},
    "accuracy": SEIV | {"every": 1},
    "stochastic": {"model": "outbreak", "dt": 1, "stochastic": True},
}


class Workload:
    """With the plan that `jp.ensemble` itself makes."""

    def __init__(self, options):
        prepared = prepare(EnsembleOptions(members=MEMBERS, keep_members=False, device="cpu", **options), Stopwatch())
        self.plan, self.steps = prepared.plan, prepared.solver.steps
        self.kernel = GpuKernel(prepared.solver.kernel.expressions, device=None)
        self.ptx = ptx_of(self.kernel.loop.thread).text

    def kernel_bytes(self):
        """For each member-step: the member's values, paths and outputs."""
        expressions = self.kernel.loop.expressions
        paths = len(self.plan.tuning.times) * expressions.saved_count
        return (len(expressions.varied) + paths + len(expressions.outputs)) * expressions.dtype.itemsize / self.steps

    def program(self, banded):
        """One call, which samples, steps and summarises all the members."""
        plan = self.plan
        arguments = device_arguments(plan, range(plan.blocks)), self.kernel.common(plan.tuning.fixed, plan.tuning.grid)
        return a100.compiled_text(functools.partial(device_blocks, plan, self.kernel, banded), arguments)

    def xla_loop(self):
        spec, tuning = self.plan.spec, self.plan.tuning
        loop = functools.partial(integrate, spec, build_program(spec), GPU_UNROLL, len(tuning.times) + 1)
        return a100.compiled_text(loop, [members(MEMBERS), tuning.fixed, grid_arrays(tuning.grid, spec.dtype)])


def show(heading, rows):
    lines = [heading, ["---"] + ["--:"] * (len(heading) - 1), *rows]
    print("\n".join(f"| {' | '.join(map(str, line))} |" for line in lines), end="\n\n", flush=True)


def kernel_faults(workloads):
    known = assembler.architectures()
    usage = {name: {each: assembler.assembled(work.ptx, each) for each in known} for name, work in workloads.items()}
    show(
        ["Kernel", *(f"Registers, {each}" for each in known), "Bytes spilled", "Bytes a member-step"],
        [
            [
                name,
                *(each.registers for each in own.values()),
                max(each.spilled for each in own.values()),
                f"{workloads[name].kernel_bytes():.2f}",
            ]
            for name, own in usage.items()
        ],
    )
    return [f"The kernel of {name} spills on sm_80." for name, own in usage.items() if own["sm_80"].spilled]


def pure_programs():
    """With seasons and campaigns, so that the tables of time's terms and libdevice take part."""
    model = seasonal_model()

    def infected(recovery):
        return jp.solve(model, {"infectious_period": recovery}, times=[100, 365], dt=0.5).states["I"].sum()

    functions = {"vmap of jp.solve": infected, "its gradient": jax.grad(infected)}
    return {name: a100.compiled_text(jax.vmap(each), [jnp.ones(1000)]) for name, each in functions.items()}


def program_faults(workloads):
    texts, rows = pure_programs(), []
    for name, work in workloads.items():
        texts[name], texts[f"{name}, with quantiles"] = both = work.program(False), work.program(True)
        plain, banded = map(a100.whole_program, both)
        rows.append([name, len(plain), *(f"{sum(each) / MEMBERS / work.steps:.1f}" for each in (plain, banded))])
    show(["Whole program", "Launches in all", "Bytes a member-step", "With the bands' quantiles"], rows)
    loops = {
        "plain vmap of a scan": (a100.compiled_text(jax.vmap(vmap_member, 1), [members(MEMBERS)]), 1),
        "xla kernel, steps": (workloads["steps"].xla_loop(), GPU_UNROLL),
        "xla kernel, study": (workloads["study"].xla_loop(), GPU_UNROLL),
    }
    launches = {name: (a100.hot_loop(text), steps) for name, (text, steps) in loops.items()}
    show(
        ["XLA's own loop", "Launches a step", "Bytes a member-step"],
        [
            [name, f"{len(each) / steps:.1f}", f"{sum(each) / steps / MEMBERS:,.0f}"]
            for name, (each, steps) in launches.items()
        ],
    )
    return [
        f"{name} is not one loop in our kernel."
        for name, text in texts.items()
        if a100.has_loop(text) or TARGET not in text
    ]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--ptx", type=Path, metavar="FOLDER", help="write each workload's kernel there")
    parser.add_argument("--all", action="store_true", help="fail if a check lacks its tool")
    options = parser.parse_args()
    jax.config.update("jax_platforms", "cpu")
    jax.config.update("jax_enable_x64", True)
    workloads, faults = {name: Workload(each) for name, each in WORKLOADS.items()}, []
    if options.ptx:
        options.ptx.mkdir(parents=True, exist_ok=True)
        for name, work in workloads.items():
            (options.ptx / f"{name}.ptx").write_text(work.ptx)
        print(f"The kernels are in {options.ptx}.\n")
    checks = {"ptxas": (assembler.ptxas(), kernel_faults), "XLA's CUDA plugin": (a100.has_plugin(), program_faults)}
    for tool, (present, check) in checks.items():
        if present:
            faults += check(workloads)
        else:
            print(f"{tool} is missing, so its checks did not run. `make gpu-compile` installs it.")
            faults += [f"Install {tool}."] * options.all
    sys.exit("\n".join(faults) or 0)


if __name__ == "__main__":
    main()
