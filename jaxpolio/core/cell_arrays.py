"""A value that differs between cells: its numbers, and the strata along which they lie."""

import dataclasses
import functools
import hashlib

import numpy as np

from jaxpolio.core.strata import Cells, Strata
from jaxpolio.support.diagnostics import Diagnostic
from jaxpolio.support.errors import InputError, listing


@dataclasses.dataclass(frozen=True, eq=False)
class CellArray:
    """It never changes, and two with the same numbers are equal, so it can be part of what is compiled."""

    numbers: np.ndarray  # in the shape that a flows function sees
    axes: tuple[int | None, ...]  # for each dimension its stratum, or None where that is not known
    diagnostics: tuple[Diagnostic, ...] = ()  # from reading its table

    def __post_init__(self) -> None:
        self.numbers.flags.writeable = False

    @functools.cached_property
    def digest(self) -> str:
        return hashlib.sha256(repr((self.numbers.shape, self.axes)).encode() + self.numbers.tobytes()).hexdigest()

    def __hash__(self) -> int:
        return hash(self.digest)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, CellArray) and other.digest == self.digest

    def __repr__(self) -> str:
        return f"array{self.numbers.shape}"

    @property
    def is_matrix(self) -> bool:
        """Whether its rows and its columns are the same stratum."""
        return len(self.axes) == 2 and self.axes[0] == self.axes[1] is not None

    def broadcasts(self, strata: Strata) -> bool:
        """Whether each dimension meets its own stratum when it is multiplied with a compartment."""
        pairs = zip(self.axes[::-1], self.numbers.shape[::-1], range(len(strata.axes))[::-1], strict=False)
        return len(self.axes) <= len(strata.axes) and all(own == axis or size == 1 for own, size, axis in pairs)

    def cell_text(self, strata: Strata, index: tuple[int, ...]) -> str:
        """As in @Kano@0-4."""
        if any(axis is None and size > 1 for axis, size in zip(self.axes, self.numbers.shape, strict=True)):
            return str(list(map(int, index)))
        return "".join(
            f"@{strata.labels[axis][i]}" for axis, i in zip(self.axes, index, strict=True) if axis is not None
        )


def mask_in(strata: Strata, array: CellArray | None, name: str) -> np.ndarray:
    """The entries that a name's labels choose. In a matrix, the first label is the row and the second the column."""
    cells = strata.cells(name)
    if array is None or not cells.picks or array.broadcasts(strata):
        return strata.mask(cells)
    mask, left = np.ones(array.numbers.shape, bool), list(cells.picks)
    for dimension, axis in enumerate(array.axes):
        picks = [pick for pick in left if pick[0] == axis][: 1 if array.axes.count(axis) > 1 else None]
        for pick in picks:
            left.remove(pick)
        if picks:
            mask &= np.isin(np.indices(mask.shape, sparse=True)[dimension], [label for _, label in picks])
    if left:
        raise _unchoosable(strata, array, name, Cells(tuple(left)))
    return mask


def _unchoosable(strata: Strata, array: CellArray, name: str, left: Cells) -> InputError:
    head = strata.cut(name)[0].partition(".")[0]
    if array.is_matrix:
        axis = strata.axes[array.axes[0] or 0]
        return InputError(f"In {name}: {head} is a matrix along {axis}. Give a row's label, and then a column's.")
    labels = listing(strata.labels[axis][label] for axis, label in left.picks)
    along = repr((strata.axes[0],) * 2 if array.numbers.ndim == 2 else strata.axes[0])
    return InputError(
        f"In {name}: {head} has the shape {array.numbers.shape}, which does not say where {labels} lies. Give it "
        f"labels, or name the stratum of each dimension, as in jp.Parameter(..., along={along})."
    )
