"""Where members come from: distributions, or the user's own table."""

import dataclasses
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from jaxpolio.core.domains import Domain, from_line
from jaxpolio.sampling.distributions import Distribution, special
from jaxpolio.sampling.points import Points

PILOT = 256


class Joint(NamedTuple):
    """Values that are jointly normal on the real line, as a fit's estimates are."""

    names: tuple[str, ...]
    domains: tuple[Domain, ...]
    mean: np.ndarray
    factor: np.ndarray  # of the covariance

    def at(self, xp: Any, units: Any) -> list[Any]:
        scores = special(xp).ndtri(units)
        # Summed term by term: a matrix product could round differently for another number of members.
        points = self.mean[:, None] + sum(
            column[:, None] * row for column, row in zip(self.factor.T, scores, strict=True)
        )
        return [from_line(xp, domain, point) for domain, point in zip(self.domains, points, strict=True)]


@dataclasses.dataclass(frozen=True, eq=False)
class Sampled:
    distributions: Mapping[str, Distribution]
    points: Points
    joint: Joint | None = None

    @property
    def names(self) -> tuple[str, ...]:
        return (*self.distributions, *(self.joint.names if self.joint else ()))

    def at(self, xp: Any, units: Any) -> Any:
        rows = [each.quantile(xp, unit) for each, unit in zip(self.distributions.values(), units, strict=False)]
        rows += self.joint.at(xp, units[len(rows) :]) if self.joint else []
        return xp.stack(rows) if rows else units

    def draw(self, xp: Any, first: Any, count: int) -> Any:
        """Values [name, member]."""
        return self.at(xp, self.points(xp, first, count))

    def pilot(self) -> np.ndarray:
        return np.asarray(self.draw(np, 0, PILOT))


@dataclasses.dataclass(frozen=True, eq=False)
class Listed:
    names: tuple[str, ...]
    values: np.ndarray

    def draw(self, xp: Any, first: Any, count: int) -> Any:
        return self.values[:, first : first + count]

    def pilot(self) -> np.ndarray:
        """Rows from all over the table, which may be sorted or periodic."""
        members = self.values.shape[1]
        return self.values[:, np.random.default_rng(0).choice(members, min(members, PILOT), replace=False)]
