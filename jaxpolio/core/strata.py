"""A model's strata, such as ages and places, and the cells that a name chooses with @LABEL."""

import dataclasses
import functools
import itertools
import math
import unicodedata
from collections.abc import Iterable, Mapping
from typing import NamedTuple, TypeVar

import numpy as np

from jaxpolio.core.numeric import Array
from jaxpolio.support.errors import InputError, listing, plainly, unknown

MOST_CELLS, MOST_STRATA = 50_000, 6  # cells of all compartments together
Amounts = TypeVar("Amounts", bound=Array)


class Cells(NamedTuple):
    """A choice of cells. Along an axis with no label among the `picks`, it has them all."""

    picks: tuple[tuple[int, int], ...] = ()  # each an axis and a label, by index
    split: tuple[int, ...] = ()  # the axes that give one output for each label

    def along(self, axis: int) -> list[int]:
        return [label for own, label in self.picks if own == axis]

    def covers(self, other: "Cells") -> bool:
        axes = {axis for axis, _ in self.picks}
        return all(other.along(axis) and set(other.along(axis)) <= set(self.along(axis)) for axis in axes)


def loosely(label: object) -> str:
    """As labels are compared when their spelling differs."""
    return plainly(unicodedata.normalize("NFKC", str(label)).replace("–", "-").replace(",", " "))


@dataclasses.dataclass(frozen=True)
class Strata:
    """A plain model has none, and one cell in each compartment. Its names are never cut at an @."""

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
    def _loose(self) -> dict[str, str | None]:
        """None where two labels are alike."""
        found: dict[str, str | None] = {}
        for word in (*self._places, *self.axes):
            found[loosely(word)] = None if loosely(word) in found else word
        return found

    def word(self, typed: object) -> str | None:
        """The label or the axis that this can mean."""
        return str(typed) if typed in self._places or typed in self.axes else self._loose.get(loosely(typed))

    def place(self, typed: object) -> tuple[int, int] | None:
        """A label's axis and index."""
        return self._places.get(self.word(typed) or "")

    def axis(self, typed: object) -> int:
        if (word := self.word(typed)) is None or word not in self.axes:
            remedy = "" if self else " Give the model strata={'age': [...]}."
            raise InputError(f"{unknown('stratum', typed, self.axes)}{remedy}")
        return self.axes.index(word)

    def cut(self, name: str) -> tuple[str, str]:
        """What is named, and the aim: I and @Kano@0-4."""
        head, mark, rest = name.partition("@") if self else (name, "", "")
        return (head.strip(), mark + rest) if mark else (name, "")

    def aim(self, name: str) -> str:
        """The ending of a name that chooses cells, in the model's own spelling."""
        words = []
        for typed in self.cut(name)[1].split("@")[1:]:
            if (word := self.word(typed.strip())) is None:
                hint = " A part comes before the @, as in rate.1@Kano." if self.word(typed.rpartition(".")[0]) else ""
                raise InputError(f"In {name}: {unknown('label', typed.strip(), [*self.axes, *self._places])}{hint}")
            words.append(f"@{word}")
        return "".join(words)

    def cells(self, name: str) -> Cells:
        words = self.aim(name).split("@")[1:]
        picks = tuple(self._places[word] for word in words if word not in self.axes)
        split = tuple(axis for axis, word in enumerate(self.axes) if word in words)
        for axis in set(split) & {axis for axis, _ in picks}:
            raise InputError(f"{name} names both {self.axes[axis]} and one of its labels. Keep one of them.")
        return Cells(picks, split)

    def count(self, name: str) -> int:
        """Of the outputs that a name gives."""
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

    def lying(self, axis: int) -> tuple[int, ...]:
        """The shape in which numbers along this axis broadcast against a compartment."""
        return (self.shape[axis],) + (1,) * (len(self.axes) - 1 - axis)

    def mask(self, cells: Cells) -> np.ndarray:
        """It broadcasts against a compartment."""
        mask = np.ones((), bool)
        for axis in {axis for axis, _ in cells.picks}:
            mask = mask & np.isin(np.arange(self.shape[axis]), cells.along(axis)).reshape(self.lying(axis))
        return mask

    def summed(self, amounts: Amounts, cells: Cells) -> Amounts:
        """Over the chosen cells: one number, or a row with one for each output."""
        if not self:
            return amounts
        for axis in {axis for axis, _ in cells.picks}:
            amounts = amounts[(slice(None),) * axis + (np.unique(cells.along(axis)),)]  # type: ignore[assignment]
        others = tuple(axis for axis in range(len(self.axes)) if axis not in cells.split)
        return amounts.sum(axis=others).reshape(-1 if cells.split else ())  # type: ignore[return-value]


def checked_strata(given: Mapping[str, Iterable[object]] | None, compartments: int) -> Strata:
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
