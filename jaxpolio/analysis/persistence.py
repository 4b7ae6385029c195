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


def _points(model: Model, name: str, crossings: list[float]) -> np.ndarray:
    present = values_of(model, [name])[name]
    domain = domain_of(model, name)
    sizes = (abs(present) or 1) * np.geomspace(1e-3, 1e3, 13)
    near = np.outer(crossings, np.append(1 - NEAR, 1 + NEAR)).ravel()
    shares = np.linspace(0, 1, 11) if domain.high == 1 else np.zeros(1)
    points = np.unique([present, *sizes, *-sizes, *near, *shares])
    return np.asarray(points[domain.holds(points)])


class _Probe(NamedTuple):
    value: float
    healthy: np.ndarray  # the disease-free state
    below: bool  # whether R0 is below 1, and nothing seeds the infection
    endemic: list[np.ndarray]  # sought only if so


def _probe(model: Model, name: str, value: float, r0: float, healthy: np.ndarray) -> _Probe:
    field = field_of(model, {name: value}, by_cell=True)
    # Where a flow keeps seeding the infection, it is there whatever R0 is.
    below = bool(r0 < 1) and not seeding_flows(field, healthy)
    endemic = endemic_states(field, healthy, STARTS, []) if below else []
    return _Probe(value, healthy, below, endemic)


def _fold(model: Model, name: str, inner: _Probe, outside: float) -> float:
    """By bisection, the last value on the way to `outside` that has an endemic equilibrium."""
    inside = inner.value
    guesses = inner.endemic
    for _ in range(HALVINGS):
        middle = (inside + outside) / 2
        if roots := endemic_states(field_of(model, {name: middle}, by_cell=True), inner.healthy, STARTS, guesses):
            inside = middle
            guesses = roots
        else:
            outside = middle
    return float(inside)


def persistence(model: Model, name: str, crossings: list[float]) -> Persistence:
    """The values of `name` at which R0 is below 1 and an endemic equilibrium exists. R0 is 1 at the `crossings`."""
    domain = domain_of(model, name)
    points = _points(model, name, crossings)
    found = invasion(model, {name: points})
    probes = [
        _probe(model, name, value, r0, state)
        for value, r0, state in zip(points, found["r0"], found["state"], strict=True)
    ]
    folds: list[float] = []

    def end(place: int, direction: int) -> float | None:
        """A range ends at the edge of the domain, where R0 reaches 1, or at a fold."""
        inner = probes[place]
        if not 0 <= place + direction < len(probes):
            return float(inner.value) if inner.value in (domain.low, domain.high) else None
        outer = probes[place + direction]
        if not outer.below:
            return next((each for each in crossings if (each - inner.value) * (each - outer.value) <= 0), None)
        folds.append(_fold(model, name, inner, outer.value))
        return folds[-1]

    groups = itertools.groupby(range(len(probes)), lambda place: bool(probes[place].endemic))
    runs = [list(run) for persists, run in groups if persists]
    ranges = [(end(run[0], -1), end(run[-1], 1)) for run in runs]
    return Persistence(folds, ranges)
