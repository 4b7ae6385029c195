"""Age bands such as 5-9 and 75+, and the sums of narrow bands that make a model's wider ones."""

import math
import re
from collections.abc import Iterable

import pandas as pd

from jaxpolio.support.errors import InputError, listing

BAND = re.compile(r"(\d{1,3}) ?(?:(?:[-–]|to) ?(\d{1,3})|\+)")


def _span(label: str) -> tuple[float, float] | None:
    """A band's first year of age, and the first year after it."""
    found = BAND.fullmatch(label)
    return (int(found[1]), int(found[2]) + 1 if found[2] else math.inf) if found else None


def band_around(label: str, bands: Iterable[str]) -> str | None:
    """The first of `bands` that holds every age of `label`, if that is a band."""
    if not (own := _span(label)):
        return None
    return next((band for band in bands if (span := _span(band)) and span[0] <= own[0] < own[1] <= span[1]), None)


def summed_bands(frame: pd.DataFrame, level: int, bands: dict[str, str], name: str) -> pd.DataFrame:
    """Sum the rows whose labels, in one level of the index, `bands` maps to the same wider band.

    The rows of each sum must cover its ages exactly once. A missing number makes its sum missing.
    """
    keys = frame.index.to_frame(index=False).to_numpy()
    parts: dict[tuple[str, ...], list[int]] = {}
    for row, labels in enumerate(keys):
        parts.setdefault((*labels[:level], bands.get(labels[level], labels[level]), *labels[level + 1 :]), []).append(
            row
        )
    for labels, rows in parts.items():
        own, whole = keys[rows, level].tolist(), _span(labels[level])
        starts, ends = zip(*sorted(_span(each) or (0, 0) for each in own), strict=True)
        if own != [labels[level]] and not (whole and (*starts, whole[1]) == (whole[0], *ends)):
            raise InputError(
                f"{name} has {listing(own, 8)} for {' × '.join(labels)}. Give that one number, or age bands that "
                "cover it with no gap and no overlap."
            )
    sums = [frame.to_numpy()[rows].sum(axis=0) for rows in parts.values()]
    return pd.DataFrame(sums, pd.MultiIndex.from_tuples(list(parts), names=frame.index.names), frame.columns)
