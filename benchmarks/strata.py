"""SEIR in 37 places and in 774 districts, with a dense coupling matrix: 365 RK4 steps, beside hand-vectorised C.

The two take turns, each with every core. jaxpolio's time includes its sampling, its pilot and its summaries.
"""

import argparse
import ctypes
import statistics
import subprocess
import tempfile
import time
import warnings
from pathlib import Path

import numpy as np
from quick import parsed, sized

import jaxpolio as jp

DISTRICTS = sized(774, quick=80)
# Each has its places, and its members.
WORKLOADS = {"places": sized((37, 131_072), quick=(7, 256)), "districts": (DISTRICTS, sized(1024, quick=64))}
RATES = {"transmission": 0.15, "onset": 1 / 3, "recovery": 1 / 28}
STEPS, ROWS = 365, 6


def flows(t, y, p):
    force = p.transmission * jp.mix(p.coupling, y.I / (y.S + y.E + y.I + y.R), "place")
    return {
        "infection": jp.Infection("S", "E", force),
        "onset": jp.Flow("E", "I", p.onset),
        "recovery": jp.Flow("I", "R", p.recovery),
    }


def model_of(count):
    random = np.random.default_rng(0)
    people, susceptible = random.uniform(2e4, 3e5, count), random.uniform(0.3, 0.9, count)
    coupling = jp.gravity(people, random.uniform(4, 14, count), random.uniform(3, 14, count), stay=0.9)
    initial = {"S": people * susceptible, "E": 0, "I": 0, "I@p0": 10, "R": people * (1 - susceptible)}
    places = [f"p{index}" for index in range(count)]
    return jp.Model(flows, initial, RATES | {"coupling": coupling}, ["E", "I"], strata={"place": places}, until=STEPS)


def c_solver(model):
    flags = ["-O3", "-march=native", "-ffp-contract=fast", "-fopenmp", "-shared", "-fPIC"]
    with tempfile.TemporaryDirectory() as folder:
        subprocess.run(["cc", *flags, Path(__file__).with_name("places.c"), "-o", f"{folder}/c.so"], check=True)
        function = ctypes.CDLL(f"{folder}/c.so").solve
    whole, pointer = ctypes.c_long, ctypes.c_void_p
    function.argtypes = [whole, pointer, whole, pointer, pointer, whole, ctypes.c_double, pointer]
    coupling, initial = model.parameters["coupling"], np.array(list(model.initial.values()))
    count = len(coupling)
    packed = np.pad(coupling, ((0, -count % ROWS), (0, 0))).reshape(-1, ROWS, count).transpose(0, 2, 1).copy()

    def solve(values):
        final = np.empty(values.shape[1])
        arrays = [each.ctypes.data for each in (values, packed, initial, final)]
        function(len(final), arrays[0], count, arrays[1], arrays[2], STEPS, 1.0, arrays[3])
        return final

    return solve


def timed(work):
    start = time.perf_counter()
    result = work()
    return result, time.perf_counter() - start


def measure(name, turns, kernel):
    count, members = WORKLOADS[name]
    model = model_of(count)
    solve = c_solver(model)
    options = {"vary": dict.fromkeys(RATES, "20%"), "dt": 1, "every": STEPS, "outcomes": ["final_R"], "kernel": kernel}
    compiling = jp.ensemble(model, members=8, **options).seconds["compile"]
    ours, theirs = [], []
    for _ in range(turns):
        result, seconds = timed(lambda: jp.ensemble(model, members=members, **options))
        values = result.members[list(RATES)].to_numpy().T.copy()
        final, c_seconds = timed(lambda values=values: solve(values))
        ours.append(members * STEPS / seconds)
        theirs.append(members * STEPS / c_seconds)
    ratio = statistics.median(np.divide(ours, theirs))
    gap = np.abs(result.members["final_R"] / final - 1).max()
    print(
        f"{name}: {statistics.median(ours):,.0f} member-steps a second on the {result.kernel} kernel, against C's "
        f"{statistics.median(theirs):,.0f}: ratio {ratio:.2f}. They differ by {gap:.0e}. Compiled in {compiling:.1f} s."
    )


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--turns", type=int, default=3)
    parser.add_argument("--kernel", default="auto")
    parser.add_argument("workloads", nargs="*", default=[*WORKLOADS, "analyze"])
    arguments = parsed(parser)
    warnings.simplefilter("ignore", jp.JaxpolioWarning)
    for name in arguments.workloads:
        if name == "analyze":
            found, seconds = timed(lambda: jp.analyze(model_of(DISTRICTS)))
            print(f"analyze: R0 of {DISTRICTS} districts is {found.r0:.6f}, in {seconds:.1f} s with compilation.")
        else:
            measure(name, arguments.turns, arguments.kernel)


if __name__ == "__main__":
    main()
