"""The benchmark suite: `python benchmarks/run.py --out FOLDER [--only steps,accuracy]`.

Contenders take turns in one run, compilation is left out, and each figure is a median. It uses the device it finds.
"""

import argparse
import importlib.metadata
import json
import platform
import re
import statistics
import subprocess
import tempfile
import time
import warnings
from pathlib import Path

import peers
from problem import CORES
from quick import NOTICE, QUICK, few, parsed, sized

LIMIT = 1e-6
STEPS = {"dt": 0.05, "every": 50, "outcomes": "final_I"}
PACKAGES = ("jaxpolio", "jax", "llvmlite", "numpy", "scipy", "diffrax", "numba", "heyoka")


def workloads(ours):
    """For each workload, its contenders. The first is the one that the others are measured against."""

    def models(model, count):
        return {
            "jaxpolio": lambda: ours.other_model(model, "auto", few(count)),
            "jaxpolio, xla": lambda: ours.other_model(model, "xla", few(count // 8)),
            "jp.solve": lambda: ours.other_model_pure(model, few(count // 2)),
            "jp.solve, xla": lambda: ours.other_model_pure(model, few(count // 32), kernel="xla"),
        }

    return {
        "steps": {
            "C": peers.c,
            "jaxpolio": lambda: ours.by_command(few(2_000_000), **STEPS),
            "jaxpolio, float32": lambda: ours.by_command(few(2_000_000), precision="float32", **STEPS),
            "jaxpolio, xla": lambda: ours.by_call(few(100_000), kernel="xla", **STEPS),
            "Numba": peers.numba,
            "plain vmap": peers.vmap,
            "diffrax": peers.diffrax,
        },
        "study": {"C, bare steps": peers.c, "jaxpolio": lambda: ours.by_command(few(2_000_000), dt=0.05, every=1)},
        "accuracy": {
            "heyoka": lambda: peers.heyoka(LIMIT),
            "jaxpolio": lambda: ours.by_command(few(2_000_000), every=1),
            "C": lambda: peers.c(LIMIT),
            "diffrax": lambda: peers.diffrax(LIMIT),
            "SciPy": lambda: peers.scipy(LIMIT),
        },
        "gradients": {
            "diffrax": lambda: peers.diffrax(LIMIT, gradients=True),
            "jaxpolio": lambda: ours.gradients(few(200_000)),
        },
        "pure": {
            "C": peers.c,
            "jp.solve": lambda: ours.pure(few(2**16)),
            "jp.solve, with flows and status": lambda: ours.pure(few(2**16), whole=True),
            "jp.solve, xla": lambda: ours.pure(few(2**16), kernel="xla"),
        },
        "pure gradients": {
            "jp.solve, xla": lambda: ours.pure_gradients(few(2**13), kernel="xla"),
            "jp.solve": lambda: ours.pure_gradients(few(2**16)),
        },
        "seasons and campaigns": models(ours.seasonal_model(), 2**18),
        "30 compartments": models(ours.ages_model(), 2**15),
    }


def race(makers, turns):
    ready, rows = {}, {}
    for name, make in makers.items():
        try:
            ready[name] = make()
        except ImportError as error:
            rows[name] = {"missing": str(error)}
    rounds = [{name: each.turn() for name, each in ready.items()} for _ in range(turns)]
    base = next(iter(ready))
    for name, each in ready.items():
        speeds, ratios = [each[name] for each in rounds], [each[name] / each[base] for each in rounds]
        rows[name] = {"members_per_second": statistics.median(speeds), "ratio": statistics.median(ratios)}
        rows[name] |= {"against": base, "turns": speeds, "error": each.error, "setting": each.setting}
    return rows


def work_precision(ours):
    def at(limit):
        count = few(int(1e6 * (limit / 1e-6) ** 0.15))
        makers = {"jaxpolio": lambda: ours.by_call(count, every=1, tolerance=limit)}
        return race(makers | {"heyoka": lambda: peers.heyoka(limit), "SciPy": lambda: peers.scipy(limit)}, 1)

    return [at(limit) for limit in sized((1e-4, 1e-6, 1e-8, 1e-10, 1e-11), quick=(LIMIT,))]


def scaling(ours):
    ours.turn_of("seiv", 1000, every=1)()
    counts = [10**power for power in sized(range(3, 8), quick=range(3, 5))]
    return {count: count / ours.turn_of("seiv", count, every=1)() for count in counts}


def demo(ours, turns):
    """The whole process of `make demo`'s run, and the part of it that is not the ensemble's own work."""
    rows = []
    for _ in range(turns):
        with tempfile.TemporaryDirectory() as folder:
            began, line = time.perf_counter(), ours.command("ensemble", "demo", "--plot", f"{folder}/fan.png", "--json")
            seconds = json.loads(subprocess.run(line, capture_output=True, check=True).stdout)["seconds"]
            whole = time.perf_counter() - began
        rows.append({"whole": whole, "besides_run": whole - seconds["run"], **seconds})
    return {key: statistics.median(row[key] for row in rows) for key in rows[0]}


def machine(jax):
    text = Path("/proc/cpuinfo").read_text() if Path("/proc/cpuinfo").exists() else ""
    installed = {each.name.lower(): each.version for each in importlib.metadata.distributions()}
    return {
        "processor": next(iter(re.findall(r"model name\s*: (.*)", text)), platform.processor()),
        "avx512": "avx512f" in text,
        "cores": CORES,
        "device": jax.devices()[0].device_kind,
        "versions": {"python": platform.python_version()} | {name: installed.get(name) for name in PACKAGES},
    }


def table(results):
    lines = [
        "| Workload | Contender | Members a second | Ratio | Error | Setting |",
        "| --- | --- | --: | --: | --: | --- |",
    ]
    for workload, rows in results.items():
        for name, row in rows.items():
            if "missing" in row:
                lines.append(f"| {workload} | {name} | missing | | | {row['missing']} |")
            else:
                figures = _rounded(row["members_per_second"])
                lines.append(
                    f"| {workload} | {name} | {figures} | {row['ratio']:.3g} | {row['error']:.0e} | {row['setting']} |"
                )
    return "\n".join(lines) + "\n"


def _rounded(speed):
    return format(float(f"{speed:.3g}"), ",.0f")


def draw(document, folder):
    from jaxpolio.plots.style import colour, label, panels

    if points := document.get("work_precision"):
        figure, (axes,) = panels(1)
        for index, name in enumerate(points[0]):
            rows = [point[name] for point in points if "error" in point[name]]
            axes.loglog(
                [r["error"] for r in rows],
                [r["members_per_second"] for r in rows],
                "o-",
                color=colour(index),
                label=name,
            )
        axes.legend(frameon=False)
        label(axes, "Largest absolute error at 51 times", "Members a second", "Work and precision")
        figure.savefig(folder / "work-precision.png", dpi=130)
    if seconds := document.get("scaling"):
        figure, (axes,) = panels(1)
        axes.loglog(list(seconds), list(seconds.values()), "o-", color=colour(0))
        label(axes, "Members", "Seconds", "The accuracy workload, by size")
        figure.savefig(folder / "scaling.png", dpi=130)


def main():
    import jax
    import ours

    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--out", type=Path, required=True)
    parser.add_argument("--only", help="workloads, work_precision, scaling or demo, with commas between them")
    parser.add_argument("--turns", type=int, default=5)
    options = parsed(parser)
    jax.config.update("jax_enable_x64", True)
    warnings.filterwarnings("ignore", "float32")
    options.out.mkdir(parents=True, exist_ok=True)
    document = {"machine": machine(jax), "turns": options.turns, "quick": QUICK, "workloads": {}}

    def wanted(name):
        return options.only is None or name in options.only.split(",")

    for name, makers in workloads(ours).items():
        if wanted(name):
            document["workloads"][name] = race(makers, options.turns)
            print(table({name: document["workloads"][name]}), flush=True)
    extras = {"work_precision": work_precision, "scaling": scaling, "demo": lambda ours: demo(ours, options.turns)}
    document |= {name: measure(ours) for name, measure in extras.items() if wanted(name)}
    print(json.dumps({name: document.get(name) for name in ("scaling", "demo")}))
    (options.out / "results.json").write_text(json.dumps(document, indent=1))
    (options.out / "table.md").write_text(f"{NOTICE}\n\n" * QUICK + table(document["workloads"]))
    draw(document, options.out)


if __name__ == "__main__":
    main()
