"""Large jobs: `python benchmarks/scale.py [memory] [sensitivity] [cluster] [stochastic]`. Each prints a line or two."""

import argparse
import json
import os
import statistics
import subprocess
import sys
import tempfile
import time

import numpy as np
import peers
from ours import command
from problem import CENTRE, CORES, NAMES
from quick import few, parsed, sized

TURNS = sized(3, quick=1)


def measured(*words):
    """The command's JSON document, its whole time in seconds, and its peak memory in MB.

    On Linux a child starts with its parent's peak, so the memory is an upper bound, and is best measured alone.
    """
    began = time.perf_counter()
    with subprocess.Popen(command(*words, "--json"), stdout=subprocess.PIPE, stderr=subprocess.DEVNULL) as process:
        document, usage = json.load(process.stdout), os.wait4(process.pid, 0)[2]
    return document, time.perf_counter() - began, usage.ru_maxrss / (1e6 if sys.platform == "darwin" else 1e3)


def memory():
    jobs = [(10**6, True), (10**7, True), (10**7, False), (10**8, False)]  # members, and whether they are written
    for members, written in sized(jobs, quick=[(1000, True), (1000, False)]):
        with tempfile.TemporaryDirectory() as folder:
            document, _, peak = measured(
                "ensemble", "seiv", "--vary", "all=20%", "--members", members, *["--out", folder] * written
            )
        print(
            f"{members:,} members{', with --out' * written}: {document['seconds']['run']:.1f} s, {peak:.0f} MB",
            flush=True,
        )


def sensitivity():
    from SALib import ProblemSpec

    def theirs(base):
        began, problem = (
            time.perf_counter(),
            ProblemSpec({"names": NAMES, "bounds": np.outer(CENTRE, [0.8, 1.2]).tolist()}),
        )
        parts = np.array_split(problem.sample_sobol(base, calc_second_order=False).samples.T, CORES, axis=1)
        ends = np.concatenate(
            list(peers.processes().map(peers.scipy_paths, parts, [1e-7] * CORES, [[50]] * CORES)), axis=2
        )
        totals = problem.set_results(ends[0, 2]).analyze_sobol(calc_second_order=False).analysis["ST"]
        return base / (time.perf_counter() - began), totals

    theirs(64)
    rows, base = [], sized(2**20, quick=2**12)
    for _ in range(TURNS):
        document = measured("sensitivity", "seiv", "--vary", "all=20%", "--outcome", "final_I", "--members", base)[0]
        speed, totals = theirs(sized(1024, quick=256))
        gap = np.abs(totals - [document["indices"][name]["total"] for name in NAMES]).max()
        rows.append((base / document["seconds"]["run"], speed, base / document["seconds"]["run"] / speed, gap))
    print(
        "Base samples a second: {:,.0f}; SALib over SciPy {:,.0f}; ratio {:.0f}; indices within {:.3f}".format(
            *np.median(rows, 0)
        )
    )


def cluster():
    members = sized(18_000_000, quick=200_000)
    job = "ensemble", "seiv", "--vary", "all=20%", "--dt", 0.05, "--every", 1, "--members", members, "--threads", 2
    (threads, plain, _), (workers, spread, _) = measured(*job), measured(*job, "--cluster", "local")
    assert threads["outcomes"] == workers["outcomes"]
    print(f"Whole process: two threads {plain:.1f} s, two workers {spread:.1f} s; ratio {plain / spread:.2f}")


def numpy_epidemics(seed, members, people):
    random, (S, I) = np.random.default_rng(seed), np.repeat([[people - 10], [10]], members, axis=1)
    for _ in range(400):
        infections = random.binomial(S, -np.expm1(-0.3 * 0.25 * I / people))
        S, I = S - infections, I + infections - random.binomial(I, -np.expm1(-0.1 * 0.25))
    return S.mean()


def stochastic():
    import jaxpolio as jp

    members, batch = few(2**17), sized(2**13, quick=2**8)  # ours, and each of NumPy's 8 batches
    for people in (1000, 10**6):

        def flows(t, y, p, people=people):
            return {"infection": jp.Infection("S", "I", 0.3 * y.I / people), "recovery": jp.Flow("I", "R", 0.1)}

        model, rows = jp.Model(flows, {"S": people - 10, "I": 10, "R": 0}, infected=["I"], until=100), []
        for _ in range(TURNS):
            ours = jp.ensemble(model, stochastic=True, members=members, dt=0.25, tolerance=0.9)
            began = time.perf_counter()
            left = statistics.mean(peers.on_threads(lambda seed, n=people: numpy_epidemics(seed, batch, n), range(8)))
            speeds = members / ours.seconds["run"], 8 * batch / (time.perf_counter() - began)
            rows.append((*speeds, speeds[0] / speeds[1], abs(ours.summary["mean"]["final_S"] / left - 1)))
        print(
            f"{people:,} people. "
            + "Members a second: {:,.0f}; NumPy {:,.0f}; ratio {:.2f}; means within {:.1%}".format(*np.median(rows, 0))
        )


def main():
    parts = {each.__name__: each for each in (memory, sensitivity, cluster, stochastic)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=list(parts))
    for name in parsed(parser).parts:
        parts[name]()


if __name__ == "__main__":
    main()
