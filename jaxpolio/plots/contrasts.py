"""Scenarios side by side: their epidemic curves, and their paired differences."""

import math
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter

from jaxpolio.plots.style import COLOURS, NotebookFigure, colour, dashes, label, legend, stacked, text, tick, tidy
from jaxpolio.plots.time_axes import label_times
from jaxpolio.tables.timeline import Timeline


class Curves(NamedTuple):
    bands: Mapping[str, pd.DataFrame]  # of one variable, by scenario
    name: str
    cumulative: bool  # a flow, whose epidemic curve is its rise
    time: Timeline
    unit: str


def draw_bands(axes: Axes, curves: Curves) -> None:
    for index, (name, rows) in enumerate(list(curves.bands.items())[: len(COLOURS)]):
        axes.plot(rows["time"], rows["q0.5"], dashes(index), color=colour(index), label=text(name))
        axes.fill_between(rows["time"], rows["q0.025"], rows["q0.975"], color=colour(index), alpha=0.14, lw=0)
    # A long tail would flatten the medians.
    top = 3 * max(rows["q0.5"].max() for rows in curves.bands.values())
    if 0 < top < axes.get_ylim()[1]:
        axes.set_ylim(-0.04 * top, top)
    heading = f"{curves.name}{' so far' if curves.cumulative else ''}: median and 95% of members"
    label_times(axes, curves.time, curves.unit.capitalize(), heading)


def draw_rates(axes: Axes, curves: Curves, span: float = 1) -> None:
    """The mean of what is new in so much model time."""
    for index, (name, rows) in enumerate(list(curves.bands.items())[: len(COLOURS)]):
        times = rows["time"].to_numpy()
        rates = span * np.diff(rows["mean"]) / np.diff(times)
        axes.plot((times[1:] + times[:-1]) / 2, rates, dashes(index), color=colour(index), label=text(name))


def _draw_incidence(axes: Axes, curves: Curves) -> None:
    draw_rates(axes, curves)
    per = f"a {curves.time.unit}" if curves.time.unit else "per unit of time"
    heading = f"{curves.name}: new, in the mean of all members"
    label_times(axes, curves.time, f"{curves.unit.capitalize()} {per}", heading)


def _draw_forest(axes: Axes, outcome: str, rows: pd.DataFrame, x: str) -> None:
    places = -np.arange(len(rows))
    if outcome != "extinct":
        axes.hlines(places, rows["q0.025"], rows["q0.975"], color="0.3", alpha=0.25, lw=7, label="95% of members")
        axes.plot(rows["q0.5"], places, "|", color="black", ms=11, label="Median")
    margins = (rows["high"] - rows["mean"]).fillna(0)
    axes.errorbar(
        rows["mean"], places, xerr=margins, fmt="o", color="0.3", capsize=3, label="Mean, with its 95% interval"
    )
    axes.axvline(0, color="0.2", lw=0.8)
    axes.set_yticks(places, [text(name) for name in rows.index])
    axes.set_ylim(0.4 - len(rows), 0.6)
    axes.locator_params(axis="x", nbins=4)
    axes.xaxis.set_major_formatter(FuncFormatter(tick))
    label(axes, x, "", "extinct (chance of elimination)" if outcome == "extinct" else outcome)


def contrast_figure(curves: Curves | None, tables: Mapping[str, pd.DataFrame], x: str, title: str) -> Figure:
    """Below the curves, a panel for each outcome, with a row for each scenario."""
    columns = min(len(tables), 3)
    lines = math.ceil(len(tables) / columns)
    heights = [3.4 if curves else 0.01, lines * max(1.6, 0.32 * max(map(len, tables.values())) + 0.9)]
    figure = NotebookFigure(figsize=(max(4.2 * columns, 8.4), sum(heights) + 1), layout="constrained")
    top, bottom = stacked(figure, heights)
    if curves:
        drawings = [_draw_incidence, draw_bands] if curves.cumulative else [draw_bands]
        for place, draw in enumerate(drawings, start=1):
            tidy(axes := top.add_subplot(1, len(drawings), place))
            draw(axes, curves)
        top.legend(
            *top.axes[-1].get_legend_handles_labels(), loc="outside lower center", ncols=4, frameon=False, fontsize=9
        )
    for place, (outcome, rows) in enumerate(tables.items(), start=1):
        tidy(axes := bottom.add_subplot(lines, columns, place))
        _draw_forest(axes, outcome, rows, x)
    legend(figure, bottom.axes[0])
    figure.suptitle(text(title), fontsize=11)
    return figure
