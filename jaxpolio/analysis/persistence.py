"""Where an established infection persists although R0 is below 1, as it does past a backward bifurcation."""

import itertools
from typing import NamedTuple

import numpy as np

from jaxpolio.analysis.equilibria import endemic_states
from jaxpolio.analysis.field import field_of
from jaxpolio.analysis.invasion import invasion, seeding_flows
from jaxpolio.core.model import Model
from jaxpolio.core.values import domain_of, values_of

STARTS, HALVINGS = 48, 32
NEAR = np.array([1e-5, 1e-3, 0.03, 0.3])  # distances from a value at which R0 is 1, relative to it


class Persistence(NamedTuple):
    folds: list[float]  # values at which the endemic equilibria meet and vanish
    ranges: list[tuple[float | None, float | None]]  # with None for an end that the search did not find


def _probes(model: Model, name: str, crossings: list[float]) -> np.ndarray:
    present, domain = values_of(model)[name], domain_of(model, name)
    sizes = (abs(present) or 1) * np.geomspace(1e-3, 1e3, 13)
    near = np.outer(crossings, np.append(1 - NEAR, 1 + NEAR)).ravel()
    points = np.unique([present, *sizes, *-sizes, *near, *np.linspace(0, 1, 11 if domain.high == 1 else 1)])
    return np.asarray(points[domain.holds(points)])


def persistence(model: Model, name: str, crossings: list[float]) -> Persistence:
    """The values of `name` at which R0 is below 1 and an endemic equilibrium exists. R0 is 1 at the `crossings`."""
    points = _probes(model, name, crossings)
    found = invasion(model, {name: points})

    def endemic(value: float, healthy: np.ndarray, guesses: list[np.ndarray]) -> list[np.ndarray]:
        return endemic_states(field_of(model, {name: value}), healthy, STARTS, guesses)

    # Where a flow keeps seeding the infection, it is there whatever R0 is.
    below = [
        bool(r0 < 1) and not seeding_flows(field_of(model, {name: value}), state)
        for value, r0, state in zip(points, found["r0"], found["state"], strict=True)
    ]
    states = [endemic(points[i], found["state"][i], []) if below[i] else [] for i in range(len(points))]
    folds: list[float] = []

    def end(inner: int, outer: int) -> float | None:
        if not 0 <= outer < len(points):
            return float(points[inner]) if points[inner] in domain_of(model, name)[:2] else None
        inside, outside, guesses = points[inner], points[outer], states[inner]
        if not below[outer]:
            return next((each for each in crossings if (each - inside) * (each - outside) <= 0), None)
        for _ in range(HALVINGS):
            middle = (inside + outside) / 2
            if roots := endemic(middle, found["state"][inner], guesses):
                inside, guesses = middle, roots
            else:
                outside = middle
        folds.append(float(inside))
        return folds[-1]

    runs = [list(run) for persists, run in itertools.groupby(range(len(points)), lambda i: bool(states[i])) if persists]
    ranges = [(end(run[0], run[0] - 1), end(run[-1], run[-1] + 1)) for run in runs]
    return Persistence(folds, ranges)
