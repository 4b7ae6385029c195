"""`filter` beside a vectorised NumPy filter, and a stochastic posterior's time: `python benchmarks/filter_speed.py`.

Both run the same bootstrap filter on all cores, by turns. NumPy runs a filter in each of as many processes, which need
not wait for each other. jaxpolio runs one, of as many particles in all, and its time includes every summary.
With `--odin2 FILE`, that file of daily counts takes the place of the simulated ones, and is also fitted.
"""

import argparse
import functools
import multiprocessing
import statistics
import time
import warnings
from concurrent.futures import ProcessPoolExecutor
from typing import NamedTuple

import numpy as np
from problem import CORES
from quick import parsed, sized
from scipy.special import gammaln, xlogy


class Outbreak(NamedTuple):
    people: int
    infected: int
    transmission: float
    recovery: float
    periods: int
    steps: int  # in each period, which is one unit of time


OUTBREAKS = {
    "1,000 people, 100 periods of 1 step": Outbreak(1000, 5, 0.2, 0.1, 100, 1),
    "38,000 people, 42 periods of 7 steps": Outbreak(38_000, 10, 1.0, 0.5, 42, 7),
}


def numpy_filter(outbreak, counts, particles, seed):
    """The log-likelihood of Poisson counts of each period's infections."""
    random, total = np.random.default_rng(seed), 0.0
    S, I = np.full(particles, outbreak.people - outbreak.infected), np.full(particles, outbreak.infected)
    force, leaving = (
        -outbreak.transmission / outbreak.people / outbreak.steps,
        -np.expm1(-outbreak.recovery / outbreak.steps),
    )
    ladder = np.arange(particles)
    for count in counts:
        before = S
        for _ in range(outbreak.steps):
            new = random.binomial(S, -np.expm1(force * I))
            S, I = S - new, I + new - random.binomial(I, leaving)
        logs = xlogy(count, before - S) - (before - S)
        weights = np.exp(logs - (top := logs.max())).cumsum()
        total += top + np.log(weights[-1] / particles) - gammaln(count + 1)
        parents = weights.searchsorted((ladder + random.random()) * (weights[-1] / particles))
        S, I = S[parents], I[parents]
    return total


def model_of(outbreak):
    import jaxpolio as jp

    def flows(t, y, p):
        force = p.transmission * y.I / outbreak.people
        return {"infection": jp.Infection("S", "I", force), "recovery": jp.Flow("I", "R", p.recovery)}

    initial = {"S": outbreak.people - outbreak.infected, "I": outbreak.infected, "R": 0}
    return jp.Model(flows, initial, {"transmission": outbreak.transmission, "recovery": outbreak.recovery}, ["I"])


def simulated_counts(model, outbreak):
    import jaxpolio as jp

    flows = jp.simulate(model, stochastic=True, dt=1 / outbreak.steps, until=outbreak.periods, every=1, seed=1).flows
    return np.random.default_rng(0).poisson(np.diff(flows["infection"]))


def seconds(function):
    began = time.perf_counter()
    result = function()
    return time.perf_counter() - began, result


def race(pool, outbreak, model, counts, particles, turns):
    """Particle-steps a second of each, their ratio, and each one's log-likelihood."""
    import jaxpolio as jp

    data, work = {"time": np.arange(1, len(counts) + 1), "cases": counts}, particles * len(counts) * outbreak.steps
    each = functools.partial(numpy_filter, outbreak, counts, particles // CORES)
    options = {"likelihood": "poisson", "dt": 1 / outbreak.steps, "particles": particles}
    contenders = (
        lambda: jp.particle_filter(model, data, **options).log_likelihood,
        lambda: np.mean([*pool.map(each, range(CORES))]),
    )
    rounds = [list(map(seconds, contenders)) for _ in range(turns + 1)][1:]
    speeds = [f"{work / statistics.median(turn[side][0] for turn in rounds) / 1e6:.1f}" for side in (0, 1)]
    ratio = statistics.median(theirs / ours for (ours, _), (theirs, _) in rounds)
    return [*speeds, f"{ratio:.1f}", ", ".join(f"{value:.2f}" for _, value in rounds[0])]


def main():
    import jaxpolio as jp
    from jaxpolio.fitting.posterior_result import posterior_heading
    from jaxpolio.results.base import data_of

    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--odin2", metavar="FILE")
    parser.add_argument("--turns", type=int, default=5)
    options = parsed(parser)
    warnings.simplefilter("ignore", jp.JaxpolioWarning)
    print(
        "| Closed SIR | Particles | jaxpolio, million particle-steps a second | NumPy | Ratio | Their log-likelihoods |"
    )
    print("| --- | --: | --: | --: | --: | --- |")
    with ProcessPoolExecutor(CORES, multiprocessing.get_context("spawn")) as pool:
        for place, (name, outbreak) in enumerate(OUTBREAKS.items()):
            model = model_of(outbreak)
            given = options.odin2 and not place
            counts = (
                jp.read_cases(options.odin2).periods["count"].to_numpy() if given else simulated_counts(model, outbreak)
            )
            for particles in sized((50_000, 400_000), quick=(8000,)):
                row = race(pool, outbreak, model, counts, particles, options.turns)
                print(f"| {name} | {particles:,} | {' | '.join(row)} |", flush=True)
    if options.odin2:
        model, priors = (
            model_of(next(iter(OUTBREAKS.values()))),
            dict.fromkeys(["transmission", "recovery"], "uniform(0,1)"),
        )
        settings = {"likelihood": "poisson", "dt": 1, "stochastic": True} | sized({}, quick={"draws": 1000})
        took, fit = seconds(lambda: jp.fit(model, options.odin2, prior=priors, **settings))
        print(f"\nThe posterior took {took:.0f} s, with compiling. {posterior_heading(data_of(fit))}")
        print(fit.estimates[["mean", "sd"]])


if __name__ == "__main__":
    main()
