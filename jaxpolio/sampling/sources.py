"""Where members come from: distributions and a fit's uncertainty, or the user's own table.

Both sources give `take(first, count)` and `pilot()` as arrays [name, member].
"""

import dataclasses
from collections.abc import Mapping
from typing import NamedTuple, TypeAlias

import numpy as np

from jaxpolio.core.domains import Domain, from_unconstrained
from jaxpolio.numerics.arrays import Array, Namespace
from jaxpolio.sampling.distributions import Distribution, special_functions
from jaxpolio.sampling.points import LARGEST_BLOCK, UnitCubeSampler

PILOT_SIZE = 256


class JointNormal(NamedTuple):
    """Values that are jointly normal on the real line, as a fit's estimates are."""

    names: tuple[str, ...]
    domains: tuple[Domain, ...]
    mean: np.ndarray
    factor: np.ndarray  # of the covariance

    @classmethod
    def of_covariance(
        cls, names: tuple[str, ...], domains: tuple[Domain, ...], mean: np.ndarray, covariance: np.ndarray
    ) -> "JointNormal":
        variances, axes = np.linalg.eigh(covariance)
        # The widest direction comes first, since Sobol points cover the first dimensions best.
        return cls(names, domains, mean, (axes * np.sqrt(np.maximum(variances, 0)))[:, ::-1])

    @property
    def dimensions(self) -> int:
        return len(self.names)

    def at(self, xp: Namespace, units: Array) -> list[Array]:
        """Transform points of the unit cube [dimension, member] into a row of values for each name."""
        scores = special_functions(xp).ndtri(units)
        # Summed term by term: a matrix product could round differently for another number of members.
        points = self.mean[:, None] + sum(
            column[:, None] * row for column, row in zip(self.factor.T, scores, strict=True)
        )
        return [from_unconstrained(xp, domain, point) for domain, point in zip(self.domains, points, strict=True)]


class JointDraws(NamedTuple):
    """A posterior's draws. Each member takes one of them whole."""

    names: tuple[str, ...]
    values: np.ndarray  # [name, draw]
    dimensions: int = 1

    def at(self, xp: Namespace, units: Array) -> list[Array]:
        """Choose a draw by each point of the unit interval [1, member], and return a row of values for each name."""
        chosen = (units[0] * self.values.shape[1]).astype(int)
        return list(xp.asarray(self.values)[:, chosen])


@dataclasses.dataclass(frozen=True, eq=False)
class SampledSource:
    """Members that are drawn from independent distributions, and jointly from a fit."""

    distributions: Mapping[str, Distribution]
    points: UnitCubeSampler
    joint: JointNormal | JointDraws | None = None

    @property
    def names(self) -> tuple[str, ...]:
        return (*self.distributions, *(self.joint.names if self.joint else ()))

    def at(self, xp: Namespace, units: Array) -> Array:
        """Transform points of the unit cube [dimension, member] into values [name, member]."""
        rows = [each.quantile(xp, unit) for each, unit in zip(self.distributions.values(), units, strict=False)]
        rows += self.joint.at(xp, units[len(rows) :]) if self.joint else []
        return xp.stack(rows) if rows else units

    def draw(self, xp: Namespace, first: int | Array, count: int) -> Array:
        """Values [name, member], on the host or on the device."""
        return self.at(xp, self.points(xp, first, count))

    def take(self, first: int, count: int) -> np.ndarray:
        return np.asarray(self.draw(np, first, count))

    def pilot(self) -> np.ndarray:
        return self.take(0, PILOT_SIZE)

    def extremes(self) -> np.ndarray:
        """Return the range of each value, as [name, (least, greatest)].

        It is that of a distribution, of a posterior's draws, or of 8,192 draws from a joint normal.
        """
        ends = [each.quantile(np, np.array([2.0**-33, 1 - 2.0**-33])) for each in self.distributions.values()]
        joint = self.joint.values if isinstance(self.joint, JointDraws) else self.take(0, LARGEST_BLOCK)[len(ends) :]
        return np.array([*ends, *((row.min(), row.max()) for row in joint)])


@dataclasses.dataclass(frozen=True, eq=False)
class TableSource:
    """Members that are the rows of a user's table. `values` is [name, member]."""

    names: tuple[str, ...]
    values: np.ndarray

    def take(self, first: int, count: int) -> np.ndarray:
        return self.values[:, first : first + count]

    def pilot(self) -> np.ndarray:
        """Rows from all over the table, which may be sorted or periodic."""
        members = self.values.shape[1]
        return self.values[:, np.random.default_rng(0).choice(members, min(members, PILOT_SIZE), replace=False)]

    def extremes(self) -> np.ndarray:
        return np.column_stack([self.values.min(axis=1), self.values.max(axis=1)])


MemberSource: TypeAlias = SampledSource | TableSource
