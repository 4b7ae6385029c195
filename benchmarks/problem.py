"""The problem that all contenders solve: `seiv`, every parameter within 20%, from time 0 to 50."""

import functools
import os
import time
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.integrate import solve_ivp

NAMES = ["recruitment", "transmission", "exposed_infectiousness", "mortality", "vaccination", "progression"]
NAMES += ["exposed_vaccination", "disease_mortality"]
CENTRE = np.array([0.5, 2.002, 0.5, 0.5, 0.6, 0.9, 0.001, 0.0001])
INITIAL = np.array([0.5, 0.2, 0.2, 0.1])
TIMES = np.arange(1.0, 51)
CHECKED = 384  # members whose error is checked
CORES = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()


class Contender(NamedTuple):
    """Compiled and checked. `turn` runs it once, and gives members a second."""

    turn: Callable[[], float]
    error: float
    setting: str


def slopes(y, p):
    (S, E, I, V), (A, beta, r, mu, v, b, v1, alpha) = y, p
    new = beta * (I + r * E) * S
    return A - (mu + v) * S - new, new - (b + v1 + mu) * E, (b + v1) * E - (mu + alpha) * I, v * S - mu * V


def members(count):
    """Values [parameter, member]. The first members are the same for any count."""
    return np.ascontiguousarray((CENTRE * np.random.default_rng(0).uniform(0.8, 1.2, (count, 8))).T)


def exact(values):
    """States [time, compartment, member] by DOP853. Complex values give derivatives by the complex step."""
    start = np.repeat(INITIAL, values.shape[1]).astype(values.dtype)

    def field(t, y):
        return np.concatenate(slopes(y.reshape(4, -1), values))

    solution = solve_ivp(field, (0, 50), start, "DOP853", TIMES, rtol=3e-14, atol=1e-15, max_step=0.1)
    return solution.y.T.reshape(len(TIMES), 4, -1)


@functools.cache
def truth():
    return exact(members(CHECKED))


@functools.cache
def true_gradients():
    """Derivatives [compartment, parameter, member] of the final state."""
    return np.stack([exact(members(CHECKED) + 1e-30j * row[:, None])[-1].imag / 1e-30 for row in np.eye(8)], axis=1)


def error_of(paths):
    """The largest absolute error in the last `len(paths)` times of the first members."""
    paths = np.asarray(paths)[..., :CHECKED]
    return float(np.abs(paths - truth()[-len(paths) :, :, : paths.shape[-1]]).max())


def timed(count, function):
    """A turn of `count` members."""

    def turn():
        began = time.perf_counter()
        function()
        return count / (time.perf_counter() - began)

    return turn


def fastest(contenders, limit=np.inf):
    """Each peer runs at the best of its settings that keeps within the limit of error."""
    return max((each for each in contenders if each.error <= limit), key=lambda each: max(each.turn(), each.turn()))
