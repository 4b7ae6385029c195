"""Along the range of one value: where R0 crosses 1, where infection persists below that, and how equilibria move."""

import itertools
import re
from collections.abc import Callable, Sequence
from typing import NamedTuple, TypedDict

import numpy as np
import pandas as pd

from jaxpolio.analysis.equilibria import (
    VERDICTS,
    Equilibrium,
    endemic_equilibria,
    equilibria_from_r0,
    find_equilibria,
    with_periodic_stability,
)
from jaxpolio.analysis.invasion import r0_details, seeding_flows
from jaxpolio.analysis.periodic import periodic_r0s
from jaxpolio.analysis.periodic_state import season_periods
from jaxpolio.analysis.timing import is_forced
from jaxpolio.analysis.vector_field import compartment_totals, vector_field_of
from jaxpolio.core.domains import check_in_domain
from jaxpolio.core.model import Model
from jaxpolio.core.patches import FACTOR, Key
from jaxpolio.core.values import (
    domain_of,
    level_keys,
    network_of,
    own_name,
    resolve_key,
    strata_of,
    system_of,
    values_of,
)
from jaxpolio.engine.model_traits import is_large
from jaxpolio.support.errors import InputError

_Range = tuple[float | None, float | None]  # with None for an end that the search did not find
SWEEP_POINTS = 81
UNKNOWN = "unknown"  # the verdict at a point of a sweep whose periodic R0 was not found
_R0Curve = Callable[[np.ndarray], np.ndarray]  # from many settings of one value to a reproduction number at each
PROBE_STARTS, BISECTIONS = 48, 32
NEAR_CROSSING = np.array([1e-5, 1e-3, 0.03, 0.3])  # distances from a value at which R0 is 1, relative to it
# Distances from a range's end, in its widths.
TOWARDS_END = np.array([1e-5, 1e-4, 1e-3, 0.01, 0.03, 0.1, 0.2, 0.3, 0.45])


class Threshold(TypedDict):
    """The `values` of the parameter `name` at which R0 crosses 1, and where infection persists beyond them."""

    name: str
    value: float | None  # the crossing that is nearest to the present value
    values: list[float]
    folds: list[float]  # at which the endemic equilibria meet and vanish
    persists: list[_Range]  # the ranges with a stable endemic equilibrium and R0 below 1


def _resolve_key(model: Model, typed: str) -> str:
    """The key of the value that the user named. An array stands for its common factor."""
    name = own_name(model, typed)
    levels = level_keys(model, name) if strata_of(model) else ()
    return levels[0] if len(levels) == 1 and Key.of(levels[0]).part == FACTOR else resolve_key(model, name)


def find_threshold(model: Model, typed: str, is_periodic: bool, period: float | None) -> Threshold:
    """Find where R0, or the periodic R0 if `is_periodic`, crosses 1 as the value named `typed` changes.

    `period` is that of the flows' own use of `t`.
    """
    name = _resolve_key(model, typed)
    values = _periodic_r0_crossings(model, period, name) if is_periodic else _r0_crossings(model, name)
    folds, ranges = (
        ([], []) if is_large(system_of(model)) or is_forced(model) else _find_persistence(model, name, values)
    )
    return Threshold(name=name, value=next(iter(values), None), values=values, folds=folds, persists=ranges)


def parse_sweep(model: Model, text: str) -> tuple[str, np.ndarray]:
    """Turn NAME=A:B into the value's key and evenly spaced points from A to B."""
    match = re.fullmatch(r"\s*([\w. -]+?(?:@[^=]*)?)\s*=([^:]+):([^:]+)", text)
    if not match:
        raise InputError(f"sweep is {text!r}. Give NAME=A:B, such as transmission=0:4.")
    name = _resolve_key(model, match[1].strip())
    low, high = (
        check_in_domain(f"An end of the sweep of {name}", end, domain_of(model, name)) for end in match.groups()[1:]
    )
    if low >= high:
        raise InputError(f"sweep is {text!r}. Give the lower end first.")
    return name, np.linspace(low, high, SWEEP_POINTS)


def sweep_table(model: Model, name: str, points: np.ndarray, is_periodic: bool, period: float | None) -> pd.DataFrame:
    """A bifurcation diagram, with a row for each equilibrium at each of the `points` of the value `name`.

    If `is_periodic`, the last column is the periodic R0.
    """
    found, rows = r0_details(model, {name: points}), []
    periodic = periodic_r0s(model, period, {name: points}) if is_periodic else np.full(len(points), np.nan)
    guesses: list[np.ndarray] = []
    for value, r0, state, periodic_r0 in zip(points, found["r0"], found["state"], periodic, strict=True):
        field = vector_field_of(model, {name: value}, by_cell=True)
        is_searched = not is_large(system_of(model))
        equilibria = find_equilibria(field, state, 96, guesses) if is_searched else equilibria_from_r0(r0, state)
        guesses = [each.state for each in equilibria]
        for each in with_periodic_stability(field, equilibria, state, r0, periodic_r0):
            totals = compartment_totals(network_of(model), each.state)
            infected = totals[list(network_of(model).invaders)].sum()
            verdict = UNKNOWN if is_periodic and np.isnan(periodic_r0) else VERDICTS[each.stable]
            rows.append((value, r0, each.kind, verdict, infected, *totals, periodic_r0))
    first = f"initial_{name}" if name in model.compartments else name
    table = pd.DataFrame(rows, columns=[first, "r0", "kind", "verdict", "infected", *model.compartments, "periodic_r0"])
    return table if is_periodic else table.iloc[:, :-1]


# Where R0 crosses 1


def _search_points(model: Model, name: str, present: float) -> np.ndarray:
    """Values of every size in the domain, and more closely spaced ones near the present value and from 0 to 1."""
    sizes = np.union1d(np.geomspace(1e-15, 1e15, 1201), (abs(present) or 1) * np.linspace(0, 4, 401))
    points = np.union1d(np.append(sizes, -sizes), np.linspace(0, 1, 201))
    if is_large(system_of(model)):
        sizes = (abs(present) or 1) * np.geomspace(1e-3, 1e3, 19)
        points = np.unique([*sizes, *-sizes, 0, 1])
    return points[domain_of(model, name).holds(points)]


def _brackets(numbers: _R0Curve, points: np.ndarray) -> list[tuple[float, float]]:
    """The neighbours among the points that have R0 on either side of 1."""
    gaps = numbers(points) - 1
    defined = ~np.isnan(gaps)
    points = points[defined]
    above = gaps[defined] > 0
    return [(points[index], points[index + 1]) for index in np.flatnonzero(above[:-1] != above[1:])]


def _narrow_bracket(numbers: _R0Curve, low: float, high: float, is_cheap: bool) -> tuple[float, float]:
    """Narrow a bracket of R0 = 1. Where R0 `is_cheap`, try many points at once, and otherwise use Brent's method."""
    if not is_cheap:
        from scipy.optimize import brentq

        def gap(value: float) -> float:
            return float(np.nan_to_num(numbers(np.array([value]))[0]) - 1)

        root = brentq(gap, low, high, xtol=1e-300, rtol=1e-12, disp=False)
        return root, root
    for _ in range(11):
        if narrower := _brackets(numbers, np.linspace(low, high, 33)):
            low, high = narrower[0]
    return low, high


def _crossings_among(numbers: _R0Curve, points: np.ndarray, present: float, is_cheap: bool) -> list[float]:
    """The values between these rising `points` at which the `numbers` cross 1, the nearest to `present` first."""
    found = []
    for low, high in _brackets(numbers, points)[:20]:
        low, high = _narrow_bracket(numbers, low, high, is_cheap)
        # R0 may also jump past 1, as where a death rate leaves 0.
        if (np.abs(numbers(np.unique([low, high])) - 1) < 1e-6).all():
            found.append(float(low + high) / 2)
    return sorted(found, key=lambda value: abs(value - present))


def _r0_crossings(model: Model, name: str) -> list[float]:
    """Every value of `name` in its domain at which R0 crosses 1, the nearest to the present value first."""
    present = values_of(model, [name])[name]
    points = _search_points(model, name, present)
    return _crossings_among(lambda each: r0_details(model, {name: each})["r0"], points, present, not strata_of(model))


def _periodic_r0_crossings(model: Model, period: float | None, name: str) -> list[float]:
    """The values of `name` at which the periodic R0 crosses 1, the nearest to the present value first.

    They are sought from a thousandth to a thousand times that value, and around the crossings of R0 itself.
    """
    present, is_small = values_of(model, [name])[name], not is_large(system_of(model))
    sizes = (abs(present) or 1) * np.append(np.geomspace(1e-3, 1e3, 13), np.linspace(0, 4, 17 if is_small else 1))
    near = np.outer(_r0_crossings(model, name), [0.25, 0.9, 1.1, 4]).ravel()
    # A season's peak matters only within its period, in which its present value says nothing of the scale.
    phases = np.outer(season_periods(system_of(model), values_of(model)), np.linspace(0, 1, 13))
    domain = domain_of(model, name)
    others = phases.ravel() if domain.low < 0 else np.linspace(0, 1, 11 if is_small else 2)
    points = np.unique([*sizes, *-sizes, *near, *others])
    points = points[domain.holds(points)]
    return _crossings_among(lambda each: periodic_r0s(model, period, {name: each}), points, present, is_cheap=False)


# Persistence where R0 is below 1


def _probe_points(model: Model, name: str, crossings: list[float]) -> np.ndarray:
    present = values_of(model, [name])[name]
    domain = domain_of(model, name)
    sizes = (abs(present) or 1) * np.geomspace(1e-3, 1e3, 13)
    near = np.outer(crossings, np.append(1 - NEAR_CROSSING, 1 + NEAR_CROSSING)).ravel()
    shares = np.linspace(0, 1, 11) if domain.high == 1 else np.zeros(1)
    points = np.unique([present, *sizes, *-sizes, *near, *shares])
    return np.asarray(points[domain.holds(points)])


class _Probe(NamedTuple):
    """The endemic equilibria at one setting of the value that varies."""

    value: float
    healthy: np.ndarray  # the disease-free state
    below: bool  # whether R0 is below 1, and nothing seeds the infection
    endemic: list[Equilibrium]  # sought only if so


def _probe(model: Model, name: str, value: float, r0: float, healthy: np.ndarray) -> _Probe:
    field = vector_field_of(model, {name: value}, by_cell=True)
    # Where a flow keeps seeding the infection, it is there whatever R0 is.
    below = bool(r0 < 1) and not seeding_flows(field, healthy)
    endemic = endemic_equilibria(field, healthy, PROBE_STARTS, []) if below else []
    return _Probe(float(value), healthy, below, endemic)


def _probe_beside(model: Model, name: str, known: _Probe, value: float) -> _Probe:
    """The probe at a value near that of a `known` one, whose equilibria are the guesses."""
    field, guesses = vector_field_of(model, {name: value}, by_cell=True), [each.state for each in known.endemic]
    return known._replace(value=float(value), endemic=endemic_equilibria(field, known.healthy, PROBE_STARTS, guesses))


def _bisect(model: Model, name: str, inner: _Probe, outside: float, holds: Callable[[_Probe], bool]) -> _Probe:
    """The last probe on the way from `inner` to the value `outside` for which `holds` is true."""
    for _ in range(BISECTIONS):
        middle = _probe_beside(model, name, inner, (inner.value + outside) / 2)
        inner, outside = (middle, outside) if holds(middle) else (inner, middle.value)
    return inner


def _runs(probes: Sequence[_Probe], holds: Callable[[_Probe], bool]) -> list[tuple[int, int]]:
    """The first and last index of each run of probes for which `holds` is true."""
    groups = itertools.groupby(range(len(probes)), lambda place: holds(probes[place]))
    return [(run[0], run[-1]) for run in (list(places) for is_held, places in groups if is_held)]


def _has_endemic(probe: _Probe) -> bool:
    return bool(probe.endemic)


def _has_stable(probe: _Probe) -> bool:
    return any(each.stable for each in probe.endemic)


def _stable_ranges(model: Model, name: str, probes: Sequence[_Probe], ends: _Range) -> list[_Range]:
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
        return _bisect(model, name, probes[place], probes[place + direction].value, _has_stable).value

    return [(end(first, -1), end(last, 1)) for first, last in _runs(probes, _has_stable)]


def _find_persistence(model: Model, name: str, crossings: list[float]) -> tuple[list[float], list[_Range]]:
    """Find where R0 is below 1 and yet an endemic equilibrium is stable, as it is past a backward bifurcation.

    `crossings` are the values of `name` at which R0 is 1. Returns the folds, and the ranges of `name` with such an
    equilibrium.
    """
    domain = domain_of(model, name)
    points = _probe_points(model, name, crossings)
    found = r0_details(model, {name: points})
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
        folds.append(_bisect(model, name, inner, outer.value, _has_endemic).value)
        return folds[-1]

    ranges = []
    for first, last in _runs(probes, _has_endemic):
        ranges += _stable_ranges(model, name, probes[first : last + 1], (end(first, -1), end(last, 1)))
    return folds, ranges
