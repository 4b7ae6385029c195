"""The first and the last period of a series, where --from or --to falls inside one, or a line list stops inside one."""

import math

import numpy as np

from jaxpolio.data.periods import Limits
from jaxpolio.data.records import Records
from jaxpolio.tables.dates import day_date

FEWEST_TELLING_CASES = 5  # in a period, for a fall after it to mean anything


def cut_to_limits(
    records: Records, edges: np.ndarray, counts: np.ndarray, limits: Limits
) -> tuple[np.ndarray, list[str]]:
    """The edges of dated periods, with the outer ones moved to the limits where the counts allow it, and warnings.

    A count belongs to all of its period, which therefore stays whole. But a line list with no case beyond the period
    is taken to stop at the limit, and a period with no case can be cut anywhere.
    """
    cut, warnings = edges.copy(), []
    dates = records.times.starts
    earliest, latest = records.file_dates or (dates.min(), dates.max())
    sides = (
        ("--from", 0, edges[:2], limits.first, limits.first, earliest < edges[0]),
        ("--to", -1, edges[-2:], limits.last, limits.last - 1, latest >= edges[-1]),
    )
    for option, side, (start, end), limit, day, beyond in sides:
        if not start < limit < end or np.isnan(counts[side]):
            continue
        inside = f"{option} falls inside the period {day_date(start)} to {day_date(end - 1)}"
        # As in --to 2023-05-01, where the file writes May so.
        names_period = records.times.kind == "date" and limits.lengths[side] == 1 and day in dates
        if records.name is None and not ((start <= dates) & (dates < end)).any():
            cut[side] = limit
        elif records.name is None and not beyond and not names_period:
            cut[side] = limit
            warnings.append(
                f"{inside}, and the list has no {'later' if side else 'earlier'} case. So that period is taken to "
                f"{'end' if side else 'start'} on {day_date(day)}, with all its cases. If they cover the whole "
                f"period, give {option} {day_date(end - 1 if side else start)}."
            )
        elif limits.lengths[side] < end - start and (records.name is None or not names_period):
            warnings.append(
                f"{inside}, whose count cannot be split, so it is kept whole. To leave it out, give {option} "
                f"{day_date(start - 1 if side else end)}. If the count covers only part of it, give columns for "
                "start and end."
            )
    return cut, warnings


def unfinished_warnings(records: Records, edges: np.ndarray, counts: np.ndarray, limits: Limits) -> list[str]:
    """A line list does not say when it was closed. Warn if its counts fall in a last period of several days."""
    if records.name is not None or math.isfinite(limits.last) or len(counts) < 2 or edges[-1] - edges[-2] == 1:
        return []
    if records.times.starts.max() >= edges[-1] or counts[-1] >= counts[-2] or counts[-2] < FEWEST_TELLING_CASES:
        return []
    return [
        f"The cases fall from {counts[-2]:g} to {counts[-1]:g} in the list's last period, which is taken to be "
        f"complete up to {day_date(edges[-1] - 1)}. Give the last day that the list covers with --to."
    ]
