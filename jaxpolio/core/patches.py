"""The keys of a model's values, and patches. A **patch** is a number, or a factor, for some cells of a value.

`I@Kano` gives those cells a number. `S.factor` multiplies every cell of S, and `S.factor@Kano` some of them.
"""

from collections.abc import Iterable, Mapping
from typing import NamedTuple, TypeVar

import jax
import numpy as np

from jaxpolio.core.strata import CellArray, Strata, cell_mask
from jaxpolio.numerics.arrays import Namespace

FACTOR = "factor"
ALL_CELLS = "[]"  # after a name, the key of all its cells as one finished array
Number = TypeVar("Number", np.ndarray, jax.Array)
Value = TypeVar("Value")


class Key(NamedTuple):
    """A key in its three parts: transmission.0@Kano has the name transmission, the part 0 and the aim @Kano."""

    name: str
    part: str  # a schedule's knot, "factor", or nothing
    aim: str

    @classmethod
    def of(cls, key: str) -> "Key":
        head, mark, labels = key.partition("@")
        name, _, part = head.partition(".")
        return cls(name, part, mark + labels)

    def __str__(self) -> str:
        return self.name + (self.part and f".{self.part}") + self.aim

    @property
    def entry(self) -> str:
        """The key without a schedule's knot, under which a definition holds the whole schedule."""
        return str(self if self.part == FACTOR else self._replace(part=""))


def is_patch(key: str) -> bool:
    return "@" in key or key.endswith(f".{FACTOR}")


def covers(strata: Strata, array: CellArray | None, wide: str, narrow: str) -> bool:
    """Whether the patch `wide` overwrites every cell of the patch `narrow`."""
    ours, theirs = Key.of(wide), Key.of(narrow)
    if ours.name != theirs.name or ours.part == FACTOR:
        return False
    if array is not None and array.is_matrix:
        return not (cell_mask(strata, array, narrow) & ~cell_mask(strata, array, wide)).any()
    return strata.cells(wide).covers(strata.cells(narrow))


def widest_cells_first(strata: Strata, arrays: Mapping[str, CellArray], keys: Iterable[str]) -> list[str]:
    """The patches' keys in their own order, except that none comes after one whose cells it would hide."""
    ordered: list[str] = []
    for key in keys:
        array = arrays.get(Key.of(key).name)
        # Only a key with another number of labels can be narrower, which spares hundreds of districts the search.
        others = [place for place, each in enumerate(ordered) if each.count("@") != key.count("@")]
        hidden = (place for place in others if covers(strata, array, key, ordered[place]))
        ordered.insert(next(hidden, len(ordered)), key)
    return ordered


def sort_new_patches(strata: Strata, arrays: Mapping[str, CellArray], keys: Iterable[str]) -> list[str]:
    """Sort the patches that a run adds. Factors come first, so that a cell that is named has its own number."""
    factors_first = sorted(keys, key=lambda key: (Key.of(key).part != FACTOR, key))
    factors = [key for key in factors_first if Key.of(key).part == FACTOR]
    return factors + widest_cells_first(strata, arrays, factors_first[len(factors) :])


def apply_patches(
    xp: Namespace, strata: Strata, array: CellArray | None, value: Number, patches: Iterable[tuple[str, Number]]
) -> Number:
    """`value` after each patch in turn, which is a key with its number. `array` gives the value's layout."""
    for key, number in patches:
        mask = cell_mask(strata, array, key)
        if Key.of(key).part == FACTOR:
            value = value * (xp.where(mask, number, 1) if np.ndim(mask) else number)
        else:
            value = xp.where(mask, number, value)
    return value


def widest_first(table: Mapping[str, Value]) -> list[tuple[str, Value]]:
    """A table's items, sorted so that a name overrides `all`, a part its whole, and some cells the rest."""
    return sorted(table.items(), key=lambda pair: (pair[0] != "all", "." in str(pair[0]), str(pair[0]).count("@")))
