"""Effective draws a second on the school model, beside NumPyro's NUTS: `python benchmarks/posterior_speed.py`.

Contenders take turns, each with both cores, and compilation is left out. NumPyro's effective size is its own estimate,
for the worst of β and γ. Ours is the posterior's variance over the squared error of our mean, across all the runs.
"""

import os

os.environ["XLA_FLAGS"] = f"--xla_force_host_platform_device_count={os.cpu_count()}"

import argparse
import statistics
import time

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as laws
from jax.experimental.ode import odeint
from numpyro.diagnostics import effective_sample_size
from numpyro.infer.hmc import hmc
from numpyro.infer.util import initialize_model
from quick import parsed, sized

import jaxpolio as jp

jax.config.update("jax_enable_x64", True)
TURNS, OUR_RUNS = sized((3, 20), quick=(1, 2))  # ours in each turn
OUR_DRAWS = sized((8000, 64_000), quick=(2000,))  # the default, and a long run like NumPyro's
WARM_UP, DRAWS = sized((300, 6000), quick=(50, 100))  # in each chain
IN_BED = [3, 8, 26, 76, 225, 298, 258, 233, 189, 128, 68, 29, 14, 4]
RIGHT = {"transmission": (1.73493, 0.05285), "recovery": (0.54197, 0.04537)}  # mean and sd, by quadrature
PRIORS = {"transmission": "normal(2,1)", "recovery": "normal(0.4,0.5)", "dispersion": "invgamma(1,5)"}
SCHOOL = jp.Model(
    lambda t, y, p: {
        "infection": jp.Infection("S", "I", p.transmission * y.I / 763),
        "recovery": jp.Flow("I", "R", p.recovery),
    },
    {"S": 762, "I": 1, "R": 0},
    {"transmission": 2, "recovery": 0.4},
    ["I"],
)


def slopes(state, _, beta, gamma):
    new = beta * state[0] * state[1] / 763
    return jnp.stack([-new, new - gamma * state[1]])


def by_odeint(beta, gamma):
    """As in NumPyro's own example of an ODE, at our tolerance."""
    return odeint(slopes, jnp.array([762.0, 1]), jnp.arange(15.0), beta, gamma, rtol=1e-4, atol=1e-4, mxstep=200)[1:, 1]


def by_rk4(beta, gamma, dt=0.25):
    """Written by hand, with the longest step that is about as accurate."""

    def step(state, _):
        first = slopes(state, 0, beta, gamma)
        second = slopes(state + dt / 2 * first, 0, beta, gamma)
        third = slopes(state + dt / 2 * second, 0, beta, gamma)
        fourth = slopes(state + dt * third, 0, beta, gamma)
        state = state + dt / 6 * (first + 2 * second + 2 * third + fourth)
        return state, state[1]

    every = round(1 / dt)
    return jax.lax.scan(step, jnp.array([762.0, 1]), length=14 * every)[1][every - 1 :: every]


def nuts(solve):
    """A chain on each core, with a dense mass matrix. Warm-up and sampling are one compiled call."""

    def model():
        beta = numpyro.sample("transmission", laws.TruncatedNormal(2, 1, low=0))
        gamma = numpyro.sample("recovery", laws.TruncatedNormal(0.4, 0.5, low=0))
        k = numpyro.sample("dispersion", laws.InverseGamma(1, 5))
        numpyro.sample("in_bed", laws.NegativeBinomial2(solve(beta, gamma), k), obs=jnp.array(IN_BED))

    start = numpyro.infer.init_to_value(values={"transmission": 1.7, "recovery": 0.5, "dispersion": 10.0})
    first, potential, constrain, _ = initialize_model(jax.random.key(0), model, init_strategy=start)
    begin, advance = hmc(potential)

    @jax.pmap
    def chain(key):
        state = begin(first.z, WARM_UP, dense_mass=True, rng_key=key)
        points = jax.lax.scan(lambda state, _: (new := advance(state), new.z), state, length=WARM_UP + DRAWS)[1]
        return jax.vmap(constrain)(points)

    def turn(seed):
        began = time.perf_counter()
        draws = jax.device_get(chain(jax.random.split(jax.random.key(seed), jax.device_count())))
        seconds = time.perf_counter() - began
        return min(effective_sample_size(draws[name][:, WARM_UP:]) for name in RIGHT) / seconds

    turn(0)
    return turn


def ours(seed, draws):
    began = time.perf_counter()
    fit = jp.fit(SCHOOL, {"time": range(1, 15), "in_bed": IN_BED}, observe="I", prior=PRIORS, seed=seed, draws=draws)
    return time.perf_counter() - began, [
        (fit.estimates["mean"][name] - mean) / sd for name, (mean, sd) in RIGHT.items()
    ]


def main():
    parsed(argparse.ArgumentParser(description=__doc__))
    peers = {"NumPyro, odeint": nuts(by_odeint), "NumPyro, RK4 by hand": nuts(by_rk4)}
    rates, runs = {name: [] for name in peers}, {draws: [] for draws in OUR_DRAWS}
    for draws in OUR_DRAWS:
        ours(0, draws)
    for turn in range(1, TURNS + 1):
        for draws in OUR_DRAWS:
            runs[draws] += [ours(turn * OUR_RUNS + run, draws) for run in range(OUR_RUNS)]
        for name, run in peers.items():
            rates[name].append(run(turn))
    rates = {name: statistics.median(each) for name, each in rates.items()}
    for name, rate in rates.items():
        print(f"{name}: {rate:,.0f} a second")
    for draws, found in runs.items():
        seconds = statistics.median(each for each, _ in found)
        effective = min(1 / np.mean(np.square([errors for _, errors in found]), axis=0).max(), draws)
        ratios = " and ".join(f"{effective / seconds / rate:.1f}" for rate in rates.values())
        print(f"jaxpolio, {draws:,} draws: {effective:,.0f} effective in {seconds:.2f} s, which is", end=" ")
        print(f"{effective / seconds:,.0f} a second, or {ratios} times as many")


if __name__ == "__main__":
    main()
