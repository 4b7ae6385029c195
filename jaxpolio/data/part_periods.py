"""The first and the last period of a series, where --from or --to falls inside one, or a line list stops inside one."""

import math

import numpy as np

from jaxpolio.data.diagnostics import last_period_may_be_incomplete, limit_inside_period
from jaxpolio.data.periods import Limits
from jaxpolio.data.records import Records
from jaxpolio.support.diagnostics import Diagnostic

FEWEST_TELLING_CASES = 5  # in a period, for a fall after it to mean anything


def cut_to_limits(
    records: Records, edges: np.ndarray, counts: np.ndarray, limits: Limits
) -> tuple[np.ndarray, list[Diagnostic]]:
    """The edges of dated periods, with the outer ones moved to the limits where the counts allow it, and warnings.

    A count belongs to all of its period, which therefore stays whole. But a line list with no case beyond the period
    is taken to stop at the limit, and a period with no case can be cut anywhere.
    """
    cut, diagnostics = edges.copy(), []
    dates = records.times.starts
    earliest, latest = records.file_dates or (dates.min(), dates.max())
    sides = (
        ("--from", 0, edges[:2], limits.first, limits.first, earliest < edges[0]),
        ("--to", -1, edges[-2:], limits.last, limits.last - 1, latest >= edges[-1]),
    )
    for option, side, (start, end), limit, day, beyond in sides:
        if not start < limit < end or np.isnan(counts[side]):
            continue
        # As in --to 2023-05-01, where the file writes May so.
        names_period = records.times.kind == "date" and limits.lengths[side] == 1 and day in dates
        if records.name is None and not ((start <= dates) & (dates < end)).any():
            cut[side] = limit
        elif records.name is None and not beyond and not names_period:
            cut[side] = limit
            diagnostics.append(limit_inside_period(option, start, end, cut_at=day))
        elif limits.lengths[side] < end - start and (records.name is None or not names_period):
            diagnostics.append(limit_inside_period(option, start, end, cut_at=None))
    return cut, diagnostics


def unfinished_diagnostics(records: Records, edges: np.ndarray, counts: np.ndarray, limits: Limits) -> list[Diagnostic]:
    """A line list does not say when it was closed. Warn if its counts fall in a last period of several days."""
    if records.name is not None or math.isfinite(limits.last) or len(counts) < 2 or edges[-1] - edges[-2] == 1:
        return []
    if records.times.starts.max() >= edges[-1] or counts[-1] >= counts[-2] or counts[-2] < FEWEST_TELLING_CASES:
        return []
    return [last_period_may_be_incomplete(counts[-2], counts[-1], edges[-1] - 1)]
