"""The free values, and the transformed space in which a fit moves them."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from jaxpolio.core.domains import DOMAINS, Domain, from_line, to_line, within
from jaxpolio.core.model import Model, definition_of
from jaxpolio.core.values import domain_of, levels_of, own_name, values_of
from jaxpolio.inference.likelihoods import LIKELIHOODS
from jaxpolio.support.errors import InputError, listing

OBSERVATION = {"reporting": DOMAINS["fraction"], "dispersion": DOMAINS["positive"]}
REACH = 25.0  # a factor of 10¹¹ either way from the start counts as the boundary
MOST_FREE = 50


class Space(NamedTuple):
    names: tuple[str, ...]  # the model's values, and then reporting and dispersion if they are free
    domains: tuple[Domain, ...]
    centre: np.ndarray  # the starting values, transformed
    widths: np.ndarray  # a natural step in each coordinate
    fixed: dict[str, float]  # reporting and dispersion, if they are not free

    @property
    def keys(self) -> tuple[str, ...]:
        return tuple(name for name in self.names if name not in OBSERVATION)

    @property
    def box(self) -> tuple[np.ndarray, np.ndarray]:
        return self.centre - REACH * self.widths, self.centre + REACH * self.widths

    def values(self, points: np.ndarray) -> dict[str, np.ndarray]:
        """For points [..., coordinate]."""
        pairs = enumerate(zip(self.names, self.domains, strict=True))
        free = {name: from_line(np, domain, points[..., index]) for index, (name, domain) in pairs}
        return {name: np.full(points.shape[:-1], value) for name, value in self.fixed.items()} | free

    def slopes(self, points: np.ndarray) -> np.ndarray:
        """Each value's derivative by its coordinate."""
        values = self.values(points)
        pairs = zip(self.names, self.domains, strict=True)
        return np.stack([_slope(domain, values[name]) for name, domain in pairs], axis=-1)


def _slope(domain: Domain, value: np.ndarray) -> np.ndarray:
    """Of the logistic function, the exponential or the identity."""
    if domain.low < 0:
        return np.ones(len(value))
    return value * (1 - value) if domain.high == 1 else value


def make_space(
    model: Model, free: Sequence[str] | None, given: Mapping[str, object], likelihood: str, size: float
) -> Space:
    """`given` has what was set of reporting and dispersion. `size` is that of a typical count."""
    names = _free_names(model, free, given, likelihood)
    dispersion = LIKELIHOODS[likelihood].dispersion
    observation = {"reporting": 1.0, "dispersion": dispersion(size) if dispersion else 1.0}
    observation |= {name: within(name, value, OBSERVATION[name]) for name, value in given.items()}
    values = values_of(model) | observation
    domains = tuple(OBSERVATION.get(name) or domain_of(model, name) for name in names)
    pairs = zip(names, domains, strict=True)
    centre = np.array([_start(domain, values[name], name in model.compartments) for name, domain in pairs])
    widths = np.where([domain.low < 0 for domain in domains], np.maximum(np.abs(centre), 1), 1)
    fixed = {name: value for name, value in observation.items() if name not in names}
    return Space(tuple(names), domains, centre, widths, fixed)


def _free_names(model: Model, typed: Sequence[str] | None, given: Mapping[str, object], likelihood: str) -> list[str]:
    if typed is None:
        free = list(definition_of(model).free)
    else:
        free = [own_name(model, name, ["all", *OBSERVATION]) for name in typed]
    if not free:
        raise InputError(f"Say what to estimate with --free, from: {listing([*values_of(model), 'reporting'])}.")
    dispersed = LIKELIHOODS[likelihood].dispersion is not None
    if not dispersed and "dispersion" in (*free, *given):
        raise InputError(
            f"The {likelihood.title()} likelihood has no dispersion. Leave it out, or use negative-binomial."
        )
    wanted = [each for name in free for each in (model.parameters if name == "all" else [name])]
    names = list(dict.fromkeys(key for name in wanted if name not in OBSERVATION for key in levels_of(model, name)))
    if "reporting" in free:
        names.append("reporting")
    if "dispersion" in free or (dispersed and "dispersion" not in given):
        names.append("dispersion")
    if len(names) > MOST_FREE:
        raise InputError(f"{len(names)} values are free; the limit is {MOST_FREE}. Fix some of them.")
    return names


def _start(domain: Domain, value: float, is_compartment: bool) -> float:
    """On the line, where a value on a boundary has no place."""
    if not domain.low < value < domain.high:
        value = 1.0 if is_compartment else abs(value - 0.1)
    return to_line(domain, value)
