"""Setting up a stochastic run: its checks, its step, and each member's key."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from jaxpolio.core.grid import make_grid
from jaxpolio.core.hashing import GOLDEN, mix
from jaxpolio.core.model import Model
from jaxpolio.core.schemes import MULTINOMIAL
from jaxpolio.core.structure import populations
from jaxpolio.core.values import network_of
from jaxpolio.engine.build import build_kernel
from jaxpolio.engine.methods import Method, fixed_values, modest_step, spec_of
from jaxpolio.engine.steps import estimate_error
from jaxpolio.support.errors import InputError, listing

FEWEST_PEOPLE, MOST_PEOPLE = 20, 2**50  # fewer, unless they are whole, are shares of a population
AIMED_BIAS, LARGE_BIAS = 0.01, 0.1
FEWEST_STEPS, AFFORDABLE_STEPS = 500, 5000


def member_keys(xp: Any, seed: int, indices: Any) -> Any:
    """52 random bits for each member, which a float holds exactly."""
    salt = mix(np.array([seed], np.uint64) ^ GOLDEN)
    return (mix(salt + xp.asarray(indices).astype(np.uint64) * GOLDEN) >> np.uint64(12)).astype(float)


def check_people(model: Model, varied: Mapping[str, np.ndarray]) -> tuple[list[str], list[str]]:
    """Refuse a model that is set in fractions. Otherwise give notes and warnings on any rounding."""
    network, names = network_of(model), np.array(model.compartments)
    initial = np.array(np.broadcast_arrays(*(varied.get(name, [value]) for name, value in model.initial.items())))
    counts = [index for index in range(len(initial)) if index not in network.continuous]

    def in_fractions(group: list[int]) -> bool:
        return bool(((initial[group] % 1 != 0).any(axis=0) & (initial[group].sum(axis=0) < FEWEST_PEOPLE)).any())

    if in_fractions(counts) or initial[counts].sum(axis=0).max() > MOST_PEOPLE:
        values = ", ".join(f"{names[index]} = {initial[index, 0]:g}" for index in counts)
        raise InputError(
            f"A stochastic run counts whole people, at most {MOST_PEOPLE:.0e}, not fractions of a population "
            f"({values}). Set the compartments in people, with rates to match, or choose such a preset. List any "
            "that are no counts in the model's `continuous`."
        )
    hosts = {link.source for link in network.links if link.infection}
    groups = populations(network.links, range(len(initial)))

    def in_shares(group: list[int]) -> bool:
        return in_fractions(group) or (len(groups) > 1 and bool((initial[group].sum(axis=0) == 1).any()))

    warnings = [
        f"The initial values of {listing(names[group])} look like shares, but were counted in whole numbers. Set them "
        f"as counts, or give the model continuous={names[group].tolist()}."
        for group in groups
        if hosts & set(group) and set(group) & set(counts) and in_shares(group)
    ]
    return ["Initial values were rounded to whole people."] if (initial[counts] % 1).any() else [], warnings


def stochastic_method(
    model: Model,
    times: np.ndarray,
    varied: Mapping[str, np.ndarray],
    scheme: str,
    dt: float | None,
    tolerance: float | None,
) -> Method:
    """The step, and its bias: the estimated error of the same scheme when every draw is replaced by its mean."""
    if scheme != "rk4":
        raise InputError(f"scheme is {scheme!r}, but a stochastic run has its own. Leave the option out.")
    spec, span = spec_of(model, Method(MULTINOMIAL, 1.0, 1.0), tuple(varied)), times[-1]
    pilot = np.array(list(varied.values())) if varied else np.zeros((0, 1))

    def bias(step: float) -> float:
        return estimate_error(
            spec, build_kernel(spec)[0], fixed_values(spec, model, span), pilot, make_grid(model, times, step)
        )

    if dt is None:
        dt = modest_step(model, span, FEWEST_STEPS)
        finer = float(np.fmax(bias(dt) / (tolerance or AIMED_BIAS), 1))
        dt /= 2 ** math.ceil(math.log2(min(finer, max((100 if tolerance else 1) * AFFORDABLE_STEPS * dt / span, 1))))
    return Method(MULTINOMIAL, dt, tolerance or LARGE_BIAS, bias=bias(dt))
