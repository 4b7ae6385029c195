"""Whether a matrix looks transposed. Contacts are mutual, so Nᵢ·Cᵢⱼ is nearly symmetric if row i is one person's."""

import functools

import numpy as np

from jaxpolio.core.strata import Cells
from jaxpolio.core.system import System

NOTABLE, FAR_MORE = 0.05, 2  # an asymmetry, and how many times that of the transposed matrix it must be


def asymmetry(people: np.ndarray, matrix: np.ndarray) -> float:
    """The share of contacts between groups, or within one, that the other side does not report."""
    contacts = people[:, None] * matrix
    return float(np.abs(contacts - contacts.T).sum() / (2 * np.abs(contacts).sum() or 1))


@functools.lru_cache(maxsize=64)
def transposition_warnings(system: System) -> tuple[str, ...]:
    strata, arrays = system.network.strata, dict(system.arrays)
    counts = [name for index, name in enumerate(system.network.compartments) if index not in system.network.continuous]
    people = sum((arrays[name].numbers for name in counts if name in arrays), np.zeros(strata.shape))
    warnings = []
    for name, array in arrays.items():
        if array.is_matrix:
            sizes = strata.summed(people, Cells(split=(array.axes[0] or 0,)))
            given, turned = asymmetry(sizes, array.numbers), asymmetry(sizes, array.numbers.T)
            warnings += [_text(name, given, turned)] if given > max(NOTABLE, FAR_MORE * turned) else []
    return tuple(warnings)


def _text(name: str, given: float, turned: float) -> str:
    return (
        f"{name} looks transposed. Row i should be for one person in group i, so that the groups' sizes times their "
        f"rows are nearly symmetric. They differ from that by {given:.0%}, and by only {turned:.0%} if rows and "
        f"columns change places. If the flows do not already allow for that, transpose {name}."
    )
