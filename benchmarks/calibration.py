"""Simulation-based calibration of `outbreak` (Talts et al. 2018): `python benchmarks/calibration.py [SERIES]`.

Values are drawn from the default priors, and nine monthly counts from those, with SciPy alone. If the posterior is
right, the true value's rank among its draws is uniform. A tenth count tests the forecast.
"""

import argparse
import warnings

import numpy as np
import scipy.integrate
import scipy.stats
from quick import parsed, sized

import jaxpolio as jp

PERIODS, DAYS, BINS = 9, 30, 10
PRIORS = {
    "reproduction_number": scipy.stats.lognorm(0.35, scale=1.5),
    "S": scipy.stats.lognorm(1.4, scale=200_000),
    "I": scipy.stats.lognorm(2, scale=600),
    "dispersion": scipy.stats.loguniform(1, 1000),
}


def simulated(random, reproduction_number, S, I, dispersion):
    def slopes(_, state):
        s, e, i, r, first, second, _ = state
        new = reproduction_number / 28 * s * i / (s + e + i + r)
        return [
            -new,
            new - e / 3,
            e / 3 - i / 28,
            i / 28,
            new / 2000 - first / 6.25,
            (first - second) / 6.25,
            second / 6.25,
        ]

    times = DAYS * np.arange(PERIODS + 2)
    solved = scipy.integrate.solve_ivp(
        slopes, times[[0, -1]], [S, 0, I, 0, 0, 0, 0], t_eval=times, rtol=1e-8, atol=1e-10
    )
    means = np.maximum(np.diff(solved.y[-1]), 1e-12)
    return scipy.stats.nbinom.rvs(dispersion, dispersion / (dispersion + means), random_state=random)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("series", nargs="?", type=int, default=400)
    warnings.simplefilter("ignore", jp.JaxpolioWarning)
    series, random = sized(parsed(parser).series, quick=3), np.random.default_rng(0)
    ranks, held, converged = {name: [] for name in PRIORS}, [], []
    for seed in range(series):
        truth = {name: law.rvs(random_state=random) for name, law in PRIORS.items()}
        *counts, coming = simulated(random, **truth)
        cases = {"day": DAYS * np.arange(1, PERIODS + 1), "cases": counts}
        found = jp.forecast("outbreak", cases, ahead=1, draws=2000, seed=seed)
        for name, value in truth.items():
            ranks[name].append((found.posterior.draws[name] < value).mean())
        held.append(found.periods["q0.025"][0] <= coming <= found.periods["q0.975"][0])
        converged.append(found.posterior.converged)
    print(f"| Value | Ranks in {BINS} bins | p of χ² | 95% intervals that hold |\n| --- | --- | --: | --: |")
    for name, each in ranks.items():
        bins = np.histogram(each, BINS, (0, 1))[0]
        inside = np.mean(np.abs(np.array(each) - 0.5) < 0.475)
        print(f"| {name} | {' '.join(map(str, bins))} | {scipy.stats.chisquare(bins).pvalue:.2f} | {inside:.0%} |")
    print(f"{sum(converged)} of {series} converged. The next count was within its 95% interval in {np.mean(held):.0%}.")


if __name__ == "__main__":
    main()
