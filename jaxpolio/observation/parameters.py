"""The free parameters of a fit, and the unconstrained space in which it moves them."""

from collections.abc import Iterable, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from jaxpolio.core.domains import DOMAINS, Domain, check_in_domain, from_unconstrained, to_unconstrained
from jaxpolio.core.model import Model, definition_of
from jaxpolio.core.patches import FACTOR, Key, widest_first
from jaxpolio.core.schedules import Schedule
from jaxpolio.core.values import domain_of, level_keys, own_name, values_of
from jaxpolio.observation.likelihoods import LIKELIHOODS
from jaxpolio.observation.reporting import checked_reporting, levels
from jaxpolio.support.errors import InputError, choose, listing

OBSERVATION_DOMAINS = {"reporting": DOMAINS["fraction"], "dispersion": DOMAINS["positive"]}
REACH = 25.0  # a factor of 10¹¹ either way from the start counts as the boundary
MOST_FREE = 50


def role(name: str) -> str:
    """A name without its series, its knot or its cells, so that reporting.sewage is "reporting"."""
    return Key.of(name).name


def without_knot(key: str) -> str:
    """From reporting.1 or reporting.sewage.1 to the name of that schedule. Any other key stays as it is."""
    name, _, knot = key.rpartition(".")
    return name if role(key) == "reporting" and knot.isdecimal() else key


def _with_knots(name: str, schedules: Mapping[str, Schedule]) -> list[str]:
    """The keys of a reporting schedule's levels, or else the name alone."""
    return [f"{name}.{knot}" for knot in range(len(levels(schedules[name])))] if name in schedules else [name]


def _of_series(kind: str, series: Sequence[str]) -> list[str]:
    return [kind] * len(series) if len(set(series)) == 1 else [f"{kind}.{name}" for name in series]


class ParameterSpace(NamedTuple):
    """The free parameters, each mapped to the whole real line. A point has a coordinate for each."""

    names: tuple[str, ...]  # the model's values, and then reporting and dispersion if they are free
    domains: tuple[Domain, ...]
    centre: np.ndarray  # the starting values, transformed
    widths: np.ndarray  # a natural step in each coordinate
    fixed: dict[str, float]  # reporting and dispersion, if they are not free
    series: tuple[str, ...]  # the family of each
    schedules: dict[str, Schedule]  # each reporting that changes in time. Its levels are among `names` or `fixed`.

    @property
    def keys(self) -> tuple[str, ...]:
        """The free values of the model itself, without reporting and dispersion."""
        return tuple(name for name in self.names if role(name) not in OBSERVATION_DOMAINS)

    @property
    def dispersions(self) -> np.ndarray:
        """For each coordinate, whether it is a dispersion."""
        return np.array([role(name) == "dispersion" for name in self.names])

    def of_series(self, kind: str) -> list[str]:
        """The name of each series' "reporting" or "dispersion"."""
        return _of_series(kind, self.series)

    @property
    def reporting_keys(self) -> list[list[str]]:
        """For each series: the name of its reporting, or the keys of that schedule's levels."""
        return [_with_knots(name, self.schedules) for name in self.of_series("reporting")]

    @property
    def box(self) -> tuple[np.ndarray, np.ndarray]:
        """The lower and upper bounds of the coordinates, which stand for the boundaries of the domains."""
        return self.centre - REACH * self.widths, self.centre + REACH * self.widths

    def values(self, points: np.ndarray) -> dict[str, np.ndarray]:
        """The free and the fixed values by name, at points [..., coordinate]."""
        pairs = enumerate(zip(self.names, self.domains, strict=True))
        free = {name: from_unconstrained(np, domain, points[..., index]) for index, (name, domain) in pairs}
        return {name: np.full(points.shape[:-1], value) for name, value in self.fixed.items()} | free

    def slopes(self, points: np.ndarray) -> np.ndarray:
        """Each value's derivative by its coordinate."""
        values = self.values(points)
        pairs = zip(self.names, self.domains, strict=True)
        return np.stack([_slope(domain, values[name]) for name, domain in pairs], axis=-1)


def _slope(domain: Domain, value: np.ndarray) -> np.ndarray:
    """The derivative of the logistic function, the exponential or the identity, from its value."""
    if domain.low < 0:
        return np.ones(len(value))
    return value * (1 - value / domain.high) if domain.high < np.inf else value


def make_space(
    model: Model,
    free: Sequence[str] | None,
    given: Mapping[str, object],
    likelihood: str,
    sizes: Sequence[tuple[str, float]],
    end: float = np.inf,
) -> ParameterSpace:
    """Build the space of the `free` names. With None for those, not even a dispersion is free.

    `given` has what was set of reporting and dispersion, and `sizes` each series' family and typical count. A
    schedule's knots that act only after the `end` of the counts are free only if they are named themselves.
    """
    series, dispersion = tuple(family for family, _ in sizes), LIKELIHOODS[likelihood].initial_dispersion
    stated, schedules = _given_observation_values(model, given, series)
    _check_dispersion(likelihood, stated)
    names: list[str] = []
    if free is not None:
        wanted, held = (
            _free_names(model, free, stated, likelihood, series, schedules),
            _later_knots(model, schedules, end),
        )
        names = [key for key in wanted if key in free or key not in held]
    typical = {family: np.mean([size for own, size in sizes if own == family]) or 1.0 for family in set(series)}
    starts = [dispersion(float(typical[family])) if dispersion else 1.0 for family in series]
    observation = {name: 1.0 for name in _of_series("reporting", series) if name not in schedules}
    observation |= dict(zip(_of_series("dispersion", series), starts, strict=True)) | stated
    values = values_of(model, names) | observation
    domains = tuple(OBSERVATION_DOMAINS.get(role(name)) or domain_of(model, name) for name in names)
    pairs = zip(names, domains, strict=True)
    centre = np.array([_start(domain, values[name], is_initial(model, name)) for name, domain in pairs])
    widths = np.where([domain.low < 0 for domain in domains], np.maximum(np.abs(centre), 1), 1)
    fixed = {name: value for name, value in observation.items() if name not in names}
    return ParameterSpace(tuple(names), domains, centre, widths, fixed, series, schedules)


def _given_observation_values(
    model: Model, given: Mapping[str, object], series: Sequence[str]
) -> tuple[dict[str, float], dict[str, Schedule]]:
    """What was set of reporting and dispersion: every number by its key, and the schedules by their names."""
    pairs = [(key, name, value) for name, value in widest_first(given) for key in keys_of(model, name, series)]
    settings = {key: (name, value) for key, name, value in pairs}
    schedules = {
        key: checked_reporting(name, value)
        for key, (name, value) in settings.items()
        if isinstance(value, Schedule) and key in _of_series("reporting", series)
    }
    stated = {
        key: level
        for name, schedule in schedules.items()
        for key, level in zip(_with_knots(name, schedules), levels(schedule), strict=True)
    }
    for key, (name, value) in settings.items():
        if key not in schedules:
            stated[_checked_key(key, series, schedules)] = check_in_domain(name, value, OBSERVATION_DOMAINS[role(key)])
    return stated, schedules


def _checked_key(key: str, series: Sequence[str], schedules: Mapping[str, Schedule]) -> str:
    """The key, unless it names a knot that no reporting has."""
    if role(key) != "reporting":
        return key
    known = [each for name in dict.fromkeys(_of_series("reporting", series)) for each in _with_knots(name, schedules)]
    return choose("value of reporting", key, known)


def _later_knots(model: Model, reporting: Mapping[str, Schedule], end: float) -> list[str]:
    """The schedules' values that act only after this time. Counts say nothing of them: they are plans."""
    definition = definition_of(model)
    keyed = [(definition.keys(name), schedule) for name, schedule in definition.schedules.items()]
    keyed += [(tuple(_with_knots(name, reporting)), schedule) for name, schedule in reporting.items()]
    return [
        key
        for keys, schedule in keyed
        for key, begins in zip(keys[1:], schedule.times[schedule.kind == "steps" :], strict=False)
        if begins >= end
    ]


def keys_of(model: Model, typed: str, series: Sequence[str]) -> list[str]:
    """The values that a name stands for: a schedule's knots, every series' dispersion, or all parameters."""
    parts = {
        f"{kind}.{name}": key
        for kind in OBSERVATION_DOMAINS
        for name, key in zip(series, _of_series(kind, series), strict=True)
    }
    if typed not in parts and (whole := without_knot(typed)) != typed:
        return [key + typed.removeprefix(whole) for key in keys_of(model, whole, series)]
    name = typed if typed in parts else own_name(model, typed, ["all", *OBSERVATION_DOMAINS, *parts])
    if name in OBSERVATION_DOMAINS:
        return list(dict.fromkeys(_of_series(name, series)))
    if role(name) in OBSERVATION_DOMAINS:
        return [parts[choose("value of a series", name, parts)]]
    return [
        key
        for each in (definition_of(model).parameter_names if name == "all" else [name])
        for key in level_keys(model, each)
    ]


def _check_dispersion(likelihood: str, names: Iterable[str]) -> None:
    if LIKELIHOODS[likelihood].initial_dispersion is None and "dispersion" in map(role, names):
        raise InputError(
            f"The {likelihood.title()} likelihood has no dispersion. Leave it out, or use negative-binomial."
        )


def _free_names(
    model: Model,
    free: Sequence[str],
    stated: Mapping[str, float],
    likelihood: str,
    series: Sequence[str],
    schedules: Mapping[str, Schedule],
) -> list[str]:
    if not free:
        raise InputError(f"Say what to estimate with --free, from: {listing([*values_of(model), 'reporting'])}.")
    wholes = [key for name in free for key in keys_of(model, name, series)]
    wanted = [_checked_key(key, series, schedules) for whole in wholes for key in _with_knots(whole, schedules)]
    dispersed = LIKELIHOODS[likelihood].initial_dispersion is not None
    _check_dispersion(likelihood, wanted)
    names = [key for key in wanted if role(key) not in OBSERVATION_DOMAINS]
    names += [key for name in _of_series("reporting", series) for key in _with_knots(name, schedules) if key in wanted]
    names += [key for key in _of_series("dispersion", series) if key in wanted or (dispersed and key not in stated)]
    names = list(dict.fromkeys(names))
    if len(names) > MOST_FREE:
        raise InputError(f"{len(names)} values are free; the limit is {MOST_FREE}. Fix some of them.")
    return names


def is_initial(model: Model, key: str) -> bool:
    """Whether it is a number of people, and no factor on one."""
    return role(key) in model.compartments and Key.of(key).part != FACTOR


def _start(domain: Domain, value: float, is_compartment: bool) -> float:
    """The starting coordinate for a value. One on a boundary has none, and is moved inside."""
    if not domain.low < value < domain.high:
        value = 1.0 if is_compartment else abs(value - 0.1 * min(domain.high, 1))
    return to_unconstrained(domain, value)
