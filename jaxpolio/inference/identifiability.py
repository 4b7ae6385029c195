"""Whether the data identify an estimate: values that they do not fix, and a rival optimum."""

from typing import NamedTuple

import numpy as np

from jaxpolio.core.domains import Domain
from jaxpolio.inference.estimation import Estimate
from jaxpolio.inference.search import Search
from jaxpolio.inference.space import role
from jaxpolio.inference.uncertainty import Walk

RIVAL = 4.0  # another optimum within this much log-likelihood of the best is a real alternative


class Unidentified(NamedTuple):
    names: list[str]
    partners: list[str]  # other values, which change to match


class Rival(NamedTuple):
    shortfall: float  # in log-likelihood
    values: dict[str, float]  # those outside the estimate's intervals


def unidentified(estimate: Estimate) -> Unidentified:
    space = estimate.space
    loose: list[str] = []
    partners: set[str] = set()
    for index, name in enumerate(space.names):
        walks = [walk for walk in estimate.walks if walk.target == index]
        if role(name) == "dispersion" or not walks:
            continue
        moved = _moved(estimate, walks) - {name, *space.of_series("dispersion")}
        open_ends = sum(walk.end in (None, np.inf) for walk in walks)
        low, high = estimate.table.loc[name, ["low", "high"]]
        wide = _is_wide(space.domains[index], low, high, open_ends)
        # An interval from a boundary is always wide, which matters only if other values move with it.
        if open_ends == 2 or (wide and (not estimate.optimum.sides[index] or moved)):
            loose.append(name)
            partners |= moved
    return Unidentified(loose, [name for name in space.names if name in partners and name not in loose])


def _moved(estimate: Estimate, walks: list[Walk]) -> set[str]:
    """The values that differ from the estimate by a third or more at the far end of a walk."""
    space = estimate.space
    here, ends = space.values(estimate.optimum.point), [space.values(walk.point) for walk in walks]
    return {
        name
        for end in ends
        for name in space.names
        if abs(end[name] - here[name]) > 0.33 * np.maximum(end[name], here[name])
    }


def _is_wide(domain: Domain, low: float, high: float, open_ends: int) -> bool:
    if domain.high == 1:
        return high - low > 0.9
    return open_ends > 0 or (domain.low >= 0 and high > 30 * low)


def rival(estimate: Estimate, found: Search) -> Rival | None:
    """The best other optimum that fits nearly as well, and lies outside the intervals."""
    space, table = estimate.space, estimate.table
    names = [name for name in space.names if role(name) != "dispersion"]
    for point, loss, rested in zip(*found, strict=True):
        values = space.values(point)
        apart = [name for name in names if not table["low"][name] <= values[name] <= table["high"][name]]
        if rested and apart and loss < found.losses[0] + RIVAL:
            return Rival(loss - found.losses[0], {name: float(values[name]) for name in apart})
    return None
