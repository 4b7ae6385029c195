"""Where an established infection persists although R0 is below 1, as it does past a backward bifurcation."""

import itertools
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from jaxpolio.analysis.equilibria import Equilibrium, endemic_equilibria
from jaxpolio.analysis.field import field_of
from jaxpolio.analysis.invasion import invasion, seeding_flows
from jaxpolio.core.model import Model
from jaxpolio.core.values import domain_of, values_of

STARTS, HALVINGS = 48, 32
NEAR = np.array([1e-5, 1e-3, 0.03, 0.3])  # distances from a value at which R0 is 1, relative to it
TOWARDS_END = np.array(
    [1e-5, 1e-4, 1e-3, 0.01, 0.03, 0.1, 0.2, 0.3, 0.45]
)  # distances from a range's end, in its widths
Range = tuple[float | None, float | None]  # with None for an end that the search did not find


class Persistence(NamedTuple):
    folds: list[float]  # values at which the endemic equilibria meet and vanish
    ranges: list[Range]  # in which one of them is stable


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
    endemic: list[Equilibrium]  # sought only if so


def _probe(model: Model, name: str, value: float, r0: float, healthy: np.ndarray) -> _Probe:
    field = field_of(model, {name: value}, by_cell=True)
    # Where a flow keeps seeding the infection, it is there whatever R0 is.
    below = bool(r0 < 1) and not seeding_flows(field, healthy)
    endemic = endemic_equilibria(field, healthy, STARTS, []) if below else []
    return _Probe(float(value), healthy, below, endemic)


def _probe_beside(model: Model, name: str, known: _Probe, value: float) -> _Probe:
    """At a value near that of a `known` probe, whose equilibria are the guesses."""
    field, guesses = field_of(model, {name: value}, by_cell=True), [each.state for each in known.endemic]
    return known._replace(value=float(value), endemic=endemic_equilibria(field, known.healthy, STARTS, guesses))


def _edge(model: Model, name: str, inner: _Probe, outside: float, holds: Callable[[_Probe], bool]) -> _Probe:
    """By bisection, the last probe on the way from `inner` to the value `outside` of which something `holds`."""
    for _ in range(HALVINGS):
        middle = _probe_beside(model, name, inner, (inner.value + outside) / 2)
        inner, outside = (middle, outside) if holds(middle) else (inner, middle.value)
    return inner


def _runs(probes: Sequence[_Probe], holds: Callable[[_Probe], bool]) -> list[tuple[int, int]]:
    """The first and last place of each run of probes of which something `holds`."""
    groups = itertools.groupby(range(len(probes)), lambda place: holds(probes[place]))
    return [(run[0], run[-1]) for run in (list(places) for is_held, places in groups if is_held)]


def _has_endemic(probe: _Probe) -> bool:
    return bool(probe.endemic)


def _has_stable(probe: _Probe) -> bool:
    return any(each.stable for each in probe.endemic)


def _stable_ranges(model: Model, name: str, probes: Sequence[_Probe], ends: Range) -> list[Range]:
    """The parts of a range of endemic equilibria in which one is stable. The `probes` lie in that range.

    More are added towards each end, since a Hopf point can lie very near to a fold.
    """
    low, high = (probe.value if end is None else end for end, probe in zip(ends, (probes[0], probes[-1]), strict=True))
    distances = (high - low) * TOWARDS_END
    distances = distances[distances > 1e-8 * min(abs(low), abs(high))]  # nearer, the two roots of a fold look like one
    added = [
        _probe_beside(model, name, min(probes, key=lambda probe: abs(probe.value - value)), value)
        for value in np.append(low + distances, high - distances)
    ]
    probes = sorted(filter(_has_endemic, [*probes, *added]), key=lambda probe: probe.value)

    def end(place: int, direction: int) -> float | None:
        if not 0 <= place + direction < len(probes):
            return ends[direction > 0]
        return _edge(model, name, probes[place], probes[place + direction].value, _has_stable).value

    return [(end(first, -1), end(last, 1)) for first, last in _runs(probes, _has_stable)]


def persistence(model: Model, name: str, crossings: list[float]) -> Persistence:
    """The values of `name` at which R0 is below 1 and an endemic equilibrium is stable. R0 is 1 at the `crossings`."""
    domain = domain_of(model, name)
    points = _points(model, name, crossings)
    found = invasion(model, {name: points})
    probes = [
        _probe(model, name, value, r0, state)
        for value, r0, state in zip(points, found["r0"], found["state"], strict=True)
    ]
    folds: list[float] = []

    def end(place: int, direction: int) -> float | None:
        """Endemic equilibria end at the edge of the domain, where R0 reaches 1, or at a fold."""
        inner = probes[place]
        if not 0 <= place + direction < len(probes):
            return inner.value if inner.value in (domain.low, domain.high) else None
        outer = probes[place + direction]
        if not outer.below:
            return next((each for each in crossings if (each - inner.value) * (each - outer.value) <= 0), None)
        folds.append(_edge(model, name, inner, outer.value, _has_endemic).value)
        return folds[-1]

    ranges = []
    for first, last in _runs(probes, _has_endemic):
        ranges += _stable_ranges(model, name, probes[first : last + 1], (end(first, -1), end(last, 1)))
    return Persistence(folds, ranges)
