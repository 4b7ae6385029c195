"""jaxpolio as a contender. Its time is `seconds.run`: sampling, the pilot, stepping and all summaries."""

import json
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
from problem import CHECKED, NAMES, Contender, error_of, members, timed, true_gradients
from quick import sized

import jaxpolio as jp

FINALS = [f"final_{name}" for name in "SEIV"]
TABLE = dict(zip(NAMES, members(CHECKED), strict=True))


def command(*words):
    return [sys.executable, "-m", "jaxpolio", *map(str, words)]


def _error(every, **options):
    kept = jp.ensemble("seiv", table=TABLE, keep=CHECKED, every=every, **options).trajectories
    return error_of(kept[list("SEIV")].to_numpy().reshape(CHECKED, -1, 4).transpose(1, 2, 0)[1:])


def by_command(count, **options):
    flags = [word for name, value in options.items() for word in (f"--{name}", value)]

    def turn():
        line = command("ensemble", "seiv", "--vary", "all=20%", "--members", count, "--json", *flags)
        return count / json.loads(subprocess.run(line, capture_output=True, check=True).stdout)["seconds"]["run"]

    return Contender(turn, _error(**options), f"{count:,} members")


def turn_of(model, count, **options):
    options = {"vary": {"all": "20%"}} | options
    return lambda: count / jp.ensemble(model, members=count, keep_members=False, **options).seconds["run"]


def by_call(count, **options):
    return Contender(turn_of("seiv", count, **options), _error(**options), f"{count:,} members")


def gradients(count, **more):
    options = {"every": 50, "outcomes": FINALS, "derivatives": FINALS} | more
    columns = [f"d_{outcome}/d_{name}" for outcome in FINALS for name in NAMES]
    for tolerance in (1e-6, 3e-7, 1e-7, 3e-8, 1e-8):
        found = jp.ensemble("seiv", table=TABLE, tolerance=tolerance, **options).members[columns].to_numpy()
        if (error := float(np.abs(found.T.reshape(4, 8, -1) - true_gradients()).max())) <= 1e-6:
            break
    return Contender(
        turn_of("seiv", count, tolerance=tolerance, **options), error, f"{count:,} members, tolerance {tolerance:g}"
    )


def pure(count, whole=False, **more):
    """`jit(vmap(jp.solve))` on the work of `steps`. It returns the final state, or the `whole` solution."""
    model, values = jp.load_model("seiv"), dict(zip(NAMES, jnp.asarray(members(count)), strict=True))

    def member(own):
        solution = jp.solve(model, own, times=[50], dt=0.05, **more)
        return (solution.states, solution) if whole else (solution.states, None)

    solve = jax.jit(jax.vmap(member))
    error = error_of(np.stack([solve(values)[0][name].T for name in "SEIV"], axis=1))
    return Contender(timed(count, lambda: jax.block_until_ready(solve(values))), error, f"{count:,} members")


def pure_gradients(count, **more):
    """`jit(vmap(grad(...)))` of the final I, by all 8 parameters."""
    model, values = jp.load_model("seiv"), dict(zip(NAMES, jnp.asarray(members(count)), strict=True))
    solve = jax.jit(jax.vmap(jax.grad(lambda own: jp.solve(model, own, times=[50], dt=0.05, **more).states["I"][0])))
    found = np.stack([solve(values)[name][:CHECKED] for name in NAMES])
    error = float(np.abs(found - true_gradients()[2]).max())
    return Contender(timed(count, lambda: jax.block_until_ready(solve(values))), error, f"{count:,} members")


def seasonal_model():
    model = jp.load_model("outbreak").replace(reproduction_number=jp.seasonal(3, 0.125, 200, 365))
    return model.with_campaigns({120: 0.3, 150: 0.3, 180: 0.3})


def ages_model():
    """Ten age groups of S, I and R, with a contact matrix."""
    ages = range(sized(10, quick=2))
    contacts = np.exp(-np.abs(np.subtract.outer(ages, ages)) / 2) / 4

    def flows(t, y, p):
        force = p.transmission * (contacts @ jnp.stack([y[f"I{age}"] for age in ages])) / 1e5
        result = {f"infection{age}": jp.Infection(f"S{age}", f"I{age}", force[age]) for age in ages}
        result |= {f"recovery{age}": jp.Flow(f"I{age}", f"R{age}", p.recovery) for age in ages}
        return result | {
            f"ageing_{c}{age}": jp.Flow(f"{c}{age}", f"{c}{age + 1}", p.ageing) for age in ages[:-1] for c in "SIR"
        }

    initial = {f"{name}{age}": size for age in ages for name, size in zip("SIR", (1e5, 10, 0), strict=True)}
    values = {"transmission": 0.15, "recovery": 0.04, "ageing": 1 / 1825}
    return jp.Model(flows, initial, values, [f"I{age}" for age in ages], until=365)


def _relative_error(model, found):
    """Of the second compartment at time 365, against diffrax."""
    return abs(found / float(jp.solve(model, times=[365], tolerance=1e-8).states[model.compartments[1]][0]) - 1)


def other_model(model, kernel, count):
    """1,000 RK4 steps."""
    options = {"dt": 0.365, "every": 365, "kernel": kernel, "outcomes": [f"final_{model.compartments[1]}"]}
    found = jp.ensemble(model, vary={"all": "0%"}, members=1, **options).summary["mean"].iloc[0]
    return Contender(turn_of(model, count, **options), _relative_error(model, found), f"{count:,} members")


def other_model_pure(model, count, **more):
    """The same by `jit(vmap(jp.solve))`."""
    name = model.compartments[1]
    solve = jax.jit(jax.vmap(lambda values: jp.solve(model, values, times=[365], dt=0.365, **more).states[name][0]))
    values = {key: jnp.full(count, value) for key, value in model.parameters.items() if isinstance(value, float)}
    error = _relative_error(model, float(solve(values)[0]))
    return Contender(timed(count, lambda: solve(values).block_until_ready()), error, f"{count:,} members")
