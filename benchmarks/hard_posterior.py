"""Time and memory of a posterior whose prior has wild draws: `python benchmarks/hard_posterior.py`.

An endemic SIRS model is fitted to four years of weekly counts. Its transmission has ten steps, each with the default
prior, so some draws need a thousand times the steps of the rest. The time includes compilation.
"""

import argparse
import resource
import sys
import time
import warnings

import numpy as np
from quick import parsed, sized

import jaxpolio as jp

WEEKS, KNOTS, DRAWS = sized((208, 10, 8000), quick=(20, 2, 400))


def flows(t, y, p):
    return {
        "infection": jp.Infection("S", "I", p.b * (y.I + 1) / 10_000),
        "recovery": jp.Flow("I", "R", 0.1),
        "waning": jp.Flow("R", "S", 0.01),
    }


def main():
    parsed(argparse.ArgumentParser(description=__doc__))
    warnings.simplefilter("ignore", jp.JaxpolioWarning)
    steps = jp.steps({7 * WEEKS * knot / KNOTS: 0.1 for knot in range(KNOTS)})
    model = jp.Model(flows, {"S": 9500, "I": 45, "R": 455}, {"b": steps}, ["I"], time_unit="day")
    cases = {"week": range(1, WEEKS + 1), "cases": np.random.default_rng(0).integers(30, 39, WEEKS)}

    began = time.perf_counter()
    posterior = jp.fit(model, cases, free=["b"], posterior=True, draws=DRAWS)
    seconds = time.perf_counter() - began
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (2**20 if sys.platform == "darwin" else 2**10)
    print(f"{seconds:.0f} s, with a peak memory of {peak:.0f} MB. Converged: {posterior.converged}.")

    maximum, keys = jp.fit(model, cases, free=["b"]), [f"b.{knot}" for knot in range(KNOTS)]
    gaps = (posterior.estimates["value"] - maximum.estimates["value"]) / posterior.estimates["sd"]
    print(f"The medians lie within {gaps[keys].abs().max():.2f} standard deviations of the maximum.")


if __name__ == "__main__":
    main()
