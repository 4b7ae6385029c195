"""Fan charts of forecasts: the data, a line at the last date, and the predictive intervals beyond it."""

import math
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from jaxpolio.plots.periods import (
    are_samples,
    draw_counts,
    label_extinction,
    label_periods,
    period_ends,
    period_midpoints,
)
from jaxpolio.plots.style import colour, escape_math, legend, panels

BANDS = (("q0.025", "q0.975", 0.14, "95% interval"), ("q0.1", "q0.9", 0.24, "80%"), ("q0.25", "q0.75", 0.4, "50%"))
SCENARIO_COLOURS = (2, 0, 6, 3, 5, 7)  # those that stand out from the fan
MOST_CUTS = 12  # that are drawn


class Fan(NamedTuple):
    """The tables of one series' fan chart: its past periods, its forecast quantiles and any back-test."""

    heading: str
    counted: str
    past: pd.DataFrame
    future: pd.DataFrame
    backtest: pd.DataFrame | None
    scenarios: Mapping[str, pd.DataFrame] = {}  # each one's future


def draw_fan(axes: Axes, fan: Fan, foreseen: bool) -> None:
    """Draw one fan chart. If `foreseen`, the past's line is a filter's one-step prediction, and not a fit."""
    past, future = fan.past, fan.future
    draw_counts(axes, past)
    axes.plot(
        period_midpoints(past),
        past["expected"],
        color="0.55",
        lw=1,
        label="Foreseen from the counts before" if foreseen else "Fitted",
    )
    line = period_ends(past)[-1:]
    axes.axvline(line[0], color="0.2", lw=1, ls="--", label="End of the data")
    # The fan opens at the line, with the first period's own width.
    x, rows = np.concatenate([line, period_midpoints(future)]), future.iloc[[0, *range(len(future))]]
    if are_samples(past):  # a sample stands for one day, so nothing is known of the days before it
        x, rows = period_midpoints(future), future
        axes.vlines(x, rows["q0.025"], rows["q0.975"], color=colour(1), alpha=0.3, lw=4)
    for low, high, alpha, words in BANDS:
        axes.fill_between(x, rows[low], rows[high], color=colour(1), alpha=alpha, lw=0, label=words)
    axes.plot(period_midpoints(future), future["q0.5"], "o-", color=colour(1), ms=4, label="Median forecast")
    for index, (name, own) in zip(SCENARIO_COLOURS, fan.scenarios.items(), strict=False):
        words = escape_math(f"Median, {name}")
        axes.plot(period_midpoints(own), own["q0.5"], "s--", color=colour(index), ms=3, lw=1.2, label=words)


def _draw_backtest(axes: Axes, fan: Fan, rows: pd.DataFrame) -> None:
    """Draw each earlier forecast as a line of medians, with the 95% interval of its first period."""
    draw_counts(axes, fan.past)
    where = dict(zip(fan.past["end"], period_midpoints(fan.past), strict=True))
    cuts = rows["cut"].unique()
    for cut in cuts[:: math.ceil(len(cuts) / MOST_CUTS)]:
        own = rows[rows["cut"] == cut]
        axes.plot([where[end] for end in own["end"]], own["median"], ".-", color=colour(1), lw=0.9, ms=3)
    first = rows[rows["horizon"] == 1]
    axes.vlines([where[end] for end in first["end"]], first["low"], first["high"], color=colour(1), alpha=0.25, lw=6)
    axes.set_ylim(None, min(axes.get_ylim()[1], 4 * fan.past["observed"].max() or 1))
    axes.set_ylim(-0.04 * axes.get_ylim()[1], None)


def draw_elimination(axes: Axes, curves: pd.DataFrame, time: str) -> None:
    for index, name in enumerate(name for name in curves.columns[1:] if curves[name][1:].notna().any()):
        shade, line = (colour(1 - index), "-") if index < 2 else (colour(index), "--")
        axes.plot(period_ends(curves), 100 * curves[name], color=shade, ls=line, label=escape_math(name))
    axes.legend(frameon=False, fontsize=8.5)
    label_extinction(axes, curves, time)


def forecast_figure(
    fans: Sequence[Fan], time: str, title: str, foreseen: bool, gone: pd.DataFrame | None = None
) -> Figure:
    """Plot a fan chart for each series, with its back-test beside it if there is one.

    `gone` has the column `end`, and curves of the probability that the infection is gone.
    """
    tested, more = any(fan.backtest is not None for fan in fans), int(gone is not None)
    if tested or (more and len(fans) == 1):
        figure, axes = panels((1 + tested) * len(fans) + more, title, columns=2, size=(5.4, 3.6))
    else:
        figure, axes = panels(len(fans) + more, title)
    if gone is not None:
        draw_elimination(axes[-1], gone, time)
    free, ticks = iter(axes[: len(axes) - more]), 13 if len(axes) == 1 else 7
    for fan, each in zip(fans, free, strict=False):
        draw_fan(each, fan, foreseen)
        label_periods(each, (fan.heading, fan.counted, fan.past), time, ticks)
        if tested and (beside := next(free, None)) and fan.backtest is not None and len(fan.backtest):
            _draw_backtest(beside, fan, fan.backtest)
            heading = "Earlier forecasts: medians, and 95% intervals one period ahead"
            label_periods(beside, (heading, fan.counted, fan.past), time, ticks)
    legend(figure, axes[0], (7 if figure.get_figwidth() > 10 else 4) - bool(fans[0].scenarios))
    return figure
