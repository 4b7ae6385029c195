"""The free values, and the transformed space in which a fit moves them."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxpolio.core.domains import DOMAINS, Domain, from_line, to_line, within
from jaxpolio.core.model import Model, definition_of
from jaxpolio.core.values import domain_of, levels_of, own_name, values_of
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

    def values(self, points: np.ndarray) -> dict[str, Any]:
        """For points [..., coordinate]."""
        pairs = enumerate(zip(self.names, self.domains, strict=True))
        free = {name: from_line(np, domain, points[..., index]) for index, (name, domain) in pairs}
        return {name: np.full(points.shape[:-1], value) for name, value in self.fixed.items()} | free

    def slopes(self, points: np.ndarray) -> np.ndarray:
        """Each value's derivative by its coordinate."""
        values = self.values(points)
        return np.stack(
            [
                values[name] * (1 - values[name] * (domain.high == 1)) if domain.low >= 0 else np.ones(len(points))
                for name, domain in zip(self.names, self.domains, strict=True)
            ],
            axis=-1,
        )


def make_space(
    model: Model, free: Sequence[str] | None, given: Mapping[str, Any], likelihood: str, size: float
) -> Space:
    """`given` has what was set of reporting and dispersion. `size` is that of a typical count."""
    free = (
        definition_of(model).free if free is None else [own_name(model, name, ["all", *OBSERVATION]) for name in free]
    )
    if not free:
        raise InputError(f"Say what to estimate with --free, from: {listing([*values_of(model), 'reporting'])}.")
    if likelihood == "poisson" and "dispersion" in (*free, *given):
        raise InputError("The Poisson likelihood has no dispersion. Leave it out, or use negative-binomial.")
    wanted = [each for name in free for each in (model.parameters if name == "all" else [name])]
    names = list(dict.fromkeys(key for name in wanted if name not in OBSERVATION for key in levels_of(model, name)))
    names += ["reporting"] * ("reporting" in free)
    names += ["dispersion"] * ("dispersion" in free or (likelihood != "poisson" and "dispersion" not in given))
    if len(names) > MOST_FREE:
        raise InputError(f"{len(names)} values are free; the limit is {MOST_FREE}. Fix some of them.")
    observation = {"reporting": 1.0, "dispersion": size / 10 if likelihood == "normal" else 10.0}
    observation |= {name: within(name, value, OBSERVATION[name]) for name, value in given.items()}
    values = values_of(model) | observation
    domains = tuple(OBSERVATION.get(name) or domain_of(model, name) for name in names)
    # A start on a boundary has no place on the line.
    starts = [
        value if domain.low < value < domain.high else 1.0 if name in model.compartments else abs(value - 0.1)
        for name, domain in zip(names, domains, strict=True)
        for value in [values[name]]
    ]
    centre = np.array([to_line(domain, start) for domain, start in zip(domains, starts, strict=True)])
    widths = np.where([domain.low < 0 for domain in domains], np.maximum(np.abs(centre), 1), 1)
    return Space(tuple(names), domains, centre, widths, {k: v for k, v in observation.items() if k not in names})
