"""Drawing counts by period, for fits, filters and forecasts.

A table of periods has the columns `start`, `end`, `observed`, `expected`, `low` and `high`. Its times are ISO dates or
plain numbers.
"""

from typing import TypeAlias

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from jaxpolio.plots.style import colour, label, tick_dates

Panel: TypeAlias = tuple[str, str, pd.DataFrame]  # its heading, what was counted, and its periods


def is_dated(rows: pd.DataFrame) -> bool:
    return isinstance(rows["end"].iloc[0], str)


def are_samples(rows: pd.DataFrame) -> bool:
    """Whether the rows are single days with gaps between them, which periods never have."""
    if not is_dated(rows) or "start" not in rows or (rows["start"] != rows["end"]).any():
        return False
    return bool((np.diff(np.array(list(rows["end"]), "datetime64[D]")) > np.timedelta64(1, "D")).any())


def period_midpoints(rows: pd.DataFrame) -> np.ndarray:
    """The x position of each period: its middle date, or its end if times are plain numbers."""
    if not is_dated(rows):
        return rows["end"].to_numpy()
    starts = np.array(list(rows["start"]), "datetime64[h]")
    ends = np.array(list(rows["end"]), "datetime64[h]")
    return starts + (ends - starts) // 2


def period_ends(rows: pd.DataFrame) -> np.ndarray:
    """The x position of each period's end, on the axis of `period_midpoints`. A date stands for its midday."""
    ends = rows["end"].to_numpy()
    return np.array(list(ends), "datetime64[h]") + np.timedelta64(12, "h") if is_dated(rows) else ends


def label_periods(axes: Axes, panel: Panel, time: str, most_ticks: int) -> None:
    """Label a panel that is drawn at `period_midpoints`."""
    heading, counted, rows = panel
    if is_dated(rows):
        tick_dates(axes, most_ticks)
    quantity = f"{counted[:1].upper()}{counted[1:40]}"
    if are_samples(rows):
        label(axes, "Day of each sample", quantity, heading)
    else:
        label(axes, "Middle of each period" if is_dated(rows) else time, f"{quantity} per period", heading)


def label_ends(axes: Axes, rows: pd.DataFrame, time: str, quantity: str, heading: str) -> None:
    """Label a panel that is drawn at `period_ends`."""
    if is_dated(rows):
        tick_dates(axes, 7)
    label(axes, "End of each period" if is_dated(rows) else time, quantity, heading)


def draw_counts(axes: Axes, rows: pd.DataFrame) -> None:
    axes.plot(
        period_midpoints(rows), rows["observed"].astype(float), "o", color="black", ms=4, zorder=3, label="Observed"
    )


def draw_fit(axes: Axes, panel: Panel, time: str, most_ticks: int) -> None:
    _, _, rows = panel
    draw_counts(axes, rows)
    axes.plot(period_midpoints(rows), rows["expected"], color=colour(0), label="Expected")
    axes.fill_between(
        period_midpoints(rows),
        rows["low"],
        rows["high"],
        color=colour(0),
        alpha=0.18,
        lw=0,
        label="95% predictive band",
    )
    label_periods(axes, panel, time, most_ticks)


def label_extinction(axes: Axes, rows: pd.DataFrame, time: str) -> None:
    axes.set_ylim(-3, 103)
    label_ends(axes, rows, time, "Per cent", "Chance that the infection is gone")
