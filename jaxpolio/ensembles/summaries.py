"""Summaries of members that merge, so that a run of any size needs little memory."""

import collections
import itertools
from typing import NamedTuple

import numpy as np

from jaxpolio.storage.records import QUANTILES

BAND_CAPACITY, OUTCOME_CAPACITY = 2**10, 2**14

# A quantile sketch (Manku, Rajagopalan and Lindsay 1998): for each weight, values [row, item] that each stand
# for that many members. Only ranks matter to it, so no scale, tail or order of members can defeat it.
Sketch = dict[int, np.ndarray]


def compaction_stride(count: int, capacity: int) -> int:
    """Return the least power of 2 that thins `count` items to at most `capacity`."""
    return 1 << max(-(-count // capacity) - 1, 0).bit_length()


def compaction_offset(stride: int, salt: int) -> int:
    """Return the first item to keep, which is the middle of a run of `stride` items.

    `salt` makes the two sides of the middle take turns, so that errors of rank cancel.
    """
    return max(stride // 2 - salt.bit_count() % 2, 0)


def merge_sketches(sketches: list[Sketch], capacity: int, salt: int) -> Sketch:
    """Sort each level that is over capacity, and keep every 2nd, 4th, ... item at that many times the weight.

    One merge of many sketches loses less, and costs less, than one for each.
    """
    levels: dict[int, list[np.ndarray]] = collections.defaultdict(list)
    for weight, level in itertools.chain.from_iterable(sketch.items() for sketch in sketches):
        levels[weight].append(level)
    result = {}
    while levels:
        weight = min(levels)
        level = np.hstack(levels.pop(weight))
        if (stride := compaction_stride(level.shape[1], capacity)) == 1:
            result[weight] = level
            continue
        level.sort(axis=1)
        levels[weight * stride].append(level[:, compaction_offset(stride, salt + weight) :: stride])
    return result


def sketch_size(sketches: list[Sketch]) -> int:
    return sum(level.size for sketch in sketches for level in sketch.values())


def _sketch_quantiles(sketch: Sketch, rows: int) -> np.ndarray:
    """Return the `QUANTILES` of the finite values, as [row, quantile].

    Until a sketch is first compacted, these are NumPy's own.
    """
    result = np.full((rows, len(QUANTILES)), np.nan)
    weights = np.concatenate([[], *(np.full(level.shape[1], weight) for weight, level in sketch.items())])
    for row in range(rows if weights.size else 0):
        values = np.concatenate([level[row] for level in sketch.values()]).astype(float)
        order = np.argsort(values, kind="stable")
        order = order[np.isfinite(values[order])]
        if order.size:
            ranks = np.cumsum(weights[order]) - (weights[order] + 1) / 2
            result[row] = np.interp(np.multiply(QUANTILES, weights[order].sum() - 1), ranks, values[order])
    return result


class Summary(NamedTuple):
    """The counts, centred sums and quantile sketches of some members. Its fields' names are part of the identity."""

    statuses: np.ndarray  # the number of members with each
    outcome_sums: np.ndarray  # [(offset from the centre, its square, 1, whether above 1), outcome]
    band_sums: np.ndarray  # [(offset from the centre, its square), time × compartment]
    outcomes: Sketch
    bands: Sketch

    def merge(self, other: "Summary", salt: int) -> "Summary":
        return Summary(
            self.statuses + other.statuses,
            self.outcome_sums + other.outcome_sums,
            self.band_sums + other.band_sums,
            merge_sketches([self.outcomes, other.outcomes], OUTCOME_CAPACITY, salt),
            merge_sketches([self.bands, other.bands], BAND_CAPACITY, salt),
        )


def summary_statistics(
    centre: np.ndarray, sums: np.ndarray, count: np.ndarray, sketch: Sketch
) -> dict[str, np.ndarray]:
    """Return the columns mean, sd and q0.025 to q0.975, each with a value for each row.

    `sums` is [(offset from `centre`, its square), row], over `count` members.
    """
    with np.errstate(all="ignore"):
        shift = sums[0] / count
        sd = np.sqrt(np.maximum(sums[1] - sums[0] * shift, 0) / (count - 1))
    columns = _sketch_quantiles(sketch, len(centre)).T
    return {"mean": centre + shift, "sd": np.where(count > 1, sd, np.nan)} | {
        f"q{level}": column for level, column in zip(QUANTILES, columns, strict=True)
    }
