"""A model's strata, such as ages and places; the cells that a name chooses with @LABEL; and arrays over cells."""

import dataclasses
import functools
import hashlib
import itertools
import math
import unicodedata
from collections.abc import Iterable, Mapping
from typing import NamedTuple, TypeVar

import numpy as np

from jaxpolio.numerics.arrays import Array
from jaxpolio.support.diagnostics import Diagnostic
from jaxpolio.support.errors import InputError, listing, normalise_name, unknown_name

MOST_CELLS, MOST_STRATA = 50_000, 6  # cells of all compartments together
Amounts = TypeVar("Amounts", bound=Array)


class Cells(NamedTuple):
    """A choice of cells. Along an axis with no label among the `picks`, it has them all."""

    picks: tuple[tuple[int, int], ...] = ()  # each an axis and a label, by index
    split: tuple[int, ...] = ()  # the axes that give one output for each label

    def along(self, axis: int) -> list[int]:
        """The indices of the labels that are picked along an axis."""
        return [label for own, label in self.picks if own == axis]

    def covers(self, other: "Cells") -> bool:
        """Whether these cells include all of the other's."""
        axes = {axis for axis, _ in self.picks}
        return all(other.along(axis) and set(other.along(axis)) <= set(self.along(axis)) for axis in axes)


def _normalise_label(label: object) -> str:
    """A label in the form in which two spellings of it are equal."""
    return normalise_name(unicodedata.normalize("NFKC", str(label)).replace("–", "-").replace(",", " "))


@dataclasses.dataclass(frozen=True)
class Strata:
    """A model's axes, such as age and place, each with its labels.

    A plain model has none, and one cell in each compartment. Its names are never cut at an @.
    """

    axes: tuple[str, ...] = ()
    labels: tuple[tuple[str, ...], ...] = ()

    def __bool__(self) -> bool:
        return bool(self.axes)

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(map(len, self.labels))

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @property
    def shape_text(self) -> str:
        return f"{self.shape}, for {' × '.join(self.axes)}"

    @property
    def every(self) -> str:
        """The ending of a name that gives one output for each cell."""
        return "".join(f"@{axis}" for axis in self.axes)

    @functools.cached_property
    def _places(self) -> dict[str, tuple[int, int]]:
        return {label: (axis, index) for axis, own in enumerate(self.labels) for index, label in enumerate(own)}

    @functools.cached_property
    def _by_normalised(self) -> dict[str, str | None]:
        """Each label and axis by its normalised spelling, with None where two are alike."""
        found: dict[str, str | None] = {}
        for word in (*self._places, *self.axes):
            found[_normalise_label(word)] = None if _normalise_label(word) in found else word
        return found

    def word(self, typed: object) -> str | None:
        """The label or the axis that a user's text means, in the model's spelling, or None."""
        return (
            str(typed)
            if typed in self._places or typed in self.axes
            else self._by_normalised.get(_normalise_label(typed))
        )

    def place(self, typed: object) -> tuple[int, int] | None:
        """A label's axis and its index along that, or None if the model has no such label."""
        return self._places.get(self.word(typed) or "")

    def axis(self, typed: object) -> int:
        """The index of the stratum with this name. Any other name is an error."""
        if (word := self.word(typed)) is None or word not in self.axes:
            remedy = "" if self else " Give the model strata={'age': [...]}."
            raise InputError(f"{unknown_name('stratum', typed, self.axes)}{remedy}")
        return self.axes.index(word)

    def cut(self, name: str) -> tuple[str, str]:
        """Split a name at its first @: I@Kano@0-4 gives I and @Kano@0-4."""
        head, mark, rest = name.partition("@") if self else (name, "", "")
        return (head.strip(), mark + rest) if mark else (name, "")

    def aim(self, name: str) -> str:
        """The ending of a name that chooses cells, in the model's own spelling."""
        words = []
        for typed in self.cut(name)[1].split("@")[1:]:
            if (word := self.word(typed.strip())) is None:
                hint = " A part comes before the @, as in rate.1@Kano." if self.word(typed.rpartition(".")[0]) else ""
                raise InputError(
                    f"In {name}: {unknown_name('label', typed.strip(), [*self.axes, *self._places])}{hint}"
                )
            words.append(f"@{word}")
        return "".join(words)

    def cells(self, name: str) -> Cells:
        """The cells that a name such as I@Kano or I@age chooses."""
        words = self.aim(name).split("@")[1:]
        picks = tuple(self._places[word] for word in words if word not in self.axes)
        split = tuple(axis for axis, word in enumerate(self.axes) if word in words)
        for axis in set(split) & {axis for axis, _ in picks}:
            raise InputError(f"{name} names both {self.axes[axis]} and one of its labels. Keep one of them.")
        return Cells(picks, split)

    def count(self, name: str) -> int:
        """The number of outputs that a name gives: one for each combination of labels of the axes in it."""
        return math.prod(self.shape[axis] for axis in self.cells(name).split)

    def expanded(self, name: str) -> list[str]:
        """The name of each output, with a label in the place of each axis."""
        split = self.cells(name).split
        if not split:
            return [name]
        head, words = self.cut(name)[0], self.aim(name).split("@")[1:]
        axes = [self.axes[axis] for axis in split]
        choices = (dict(zip(axes, each, strict=True)) for each in itertools.product(*(self.labels[a] for a in split)))
        return ["@".join([head, *(choice.get(word, word) for word in words)]) for choice in choices]

    def broadcast_shape_along(self, axis: int) -> tuple[int, ...]:
        """The shape in which numbers along this axis broadcast against a compartment."""
        return (self.shape[axis],) + (1,) * (len(self.axes) - 1 - axis)

    def mask(self, cells: Cells) -> np.ndarray:
        """A boolean array that is true in these cells, and broadcasts against a compartment."""
        mask = np.ones((), bool)
        for axis in {axis for axis, _ in cells.picks}:
            mask = mask & np.isin(np.arange(self.shape[axis]), cells.along(axis)).reshape(
                self.broadcast_shape_along(axis)
            )
        return mask

    def summed(self, amounts: Amounts, cells: Cells) -> Amounts:
        """The sum of `amounts` [*strata] over the chosen cells: one number, or a row with one for each output."""
        if not self:
            return amounts
        for axis in {axis for axis, _ in cells.picks}:
            amounts = amounts[(slice(None),) * axis + (np.unique(cells.along(axis)),)]  # type: ignore[assignment]
        others = tuple(axis for axis in range(len(self.axes)) if axis not in cells.split)
        return amounts.sum(axis=others).reshape(-1 if cells.split else ())  # type: ignore[return-value]


def checked_strata(given: Mapping[str, Iterable[object]] | None, compartments: int) -> Strata:
    """The `Strata` for `Model`'s argument of that name, in a model with this many compartments."""
    if given is None:
        return Strata()
    listed = isinstance(given, Mapping) and all(_is_list(labels) for labels in given.values())
    if not listed or len(given) > MOST_STRATA:
        raise InputError(
            f"strata is {str(given)[:60]}. Give up to {MOST_STRATA} names, each with a list of labels, as in "
            "{'age': ['0-4', '5+']}."
        )
    # Cut short, so that a range of billions is refused at once.
    labels = tuple(
        tuple(str(label).strip() for label in itertools.islice(own, MOST_CELLS + 1)) for own in given.values()
    )
    strata = Strata(tuple(given), labels)
    if strata and compartments * strata.size > MOST_CELLS:
        sizes = " × ".join(f"{size:,} of {axis}" for axis, size in zip(strata.axes, strata.shape, strict=True))
        raise InputError(
            f"The model has {compartments} compartments × {sizes}, which is {compartments * strata.size:,} cells. "
            f"The limit is {MOST_CELLS:,}. Merge some groups."
        )
    _check_labels(strata)
    return strata


def _is_list(labels: object) -> bool:
    return isinstance(labels, Iterable) and not isinstance(labels, str | set | frozenset)


def _check_labels(strata: Strata) -> None:
    owners = dict.fromkeys(strata.axes, "the strata's names")
    for axis, labels in zip(strata.axes, strata.labels, strict=True):
        if not labels:
            raise InputError(f"The stratum {axis} has no labels. Give at least one.")
        if bad := [repr(label) for label in labels if not label or "@" in label]:
            raise InputError(f"The stratum {axis} has the label {listing(bad, 3)}. Give each a text with no @.")
        for label in labels:
            if label in owners:
                raise InputError(
                    f"The label {label!r} is in {axis}, and also in {owners[label]}. Give each a label of its own, "
                    f"such as '{axis} {label}', so that @{label} can mean only one thing."
                )
            owners[label] = axis


@dataclasses.dataclass(frozen=True, eq=False)
class CellArray:
    """A value that differs between cells: its numbers, and the strata along which they lie.

    It is immutable, and is compared and hashed by its numbers, so it can be a static argument of compiled code.
    """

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
        """The labels of the entry at `index`, as in @Kano@0-4, or the index itself where the strata are not known."""
        if any(axis is None and size > 1 for axis, size in zip(self.axes, self.numbers.shape, strict=True)):
            return str(list(map(int, index)))
        return "".join(
            f"@{strata.labels[axis][i]}" for axis, i in zip(self.axes, index, strict=True) if axis is not None
        )


def cell_mask(strata: Strata, array: CellArray | None, name: str) -> np.ndarray:
    """A mask of the entries of `array` that a name's labels choose, or of a compartment's cells if there is no array.

    In a matrix, the first label is the row and the second the column.
    """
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
        raise _unmatched_label_error(strata, array, name, Cells(tuple(left)))
    return mask


def _unmatched_label_error(strata: Strata, array: CellArray, name: str, left: Cells) -> InputError:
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
