"""Figures of ensembles: quantile bands over time, and scenarios side by side with their paired differences."""

import math
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter

from jaxpolio.plots.style import (
    COLOURS,
    NotebookFigure,
    colour,
    draw_quantile_band,
    escape_math,
    format_tick,
    label,
    label_times,
    legend,
    line_style,
    panels,
    stacked_subfigures,
    style_axes,
)
from jaxpolio.tables.dates import Timeline


def bands_figure(bands: pd.DataFrame, labels: Mapping[str, str], time: Timeline, unit: str, title: str) -> Figure:
    """Plot the median and quantile bands of each variable in `labels`, in a panel of its own."""
    figure, axes = panels(len(labels), title)
    for each, name in zip(axes, labels, strict=False):
        draw_quantile_band(each, bands[bands["variable"] == name], colour(0))
        label_times(each, time, unit.capitalize(), labels[name])
    legend(figure, axes[0])
    return figure


class Curves(NamedTuple):
    """One variable's mean and quantiles over time, in each scenario."""

    bands: Mapping[str, pd.DataFrame]  # of one variable, by scenario
    name: str
    cumulative: bool  # a flow, whose epidemic curve is its rise
    time: Timeline
    unit: str


def draw_bands(axes: Axes, curves: Curves) -> None:
    """Draw each scenario's median and central 95%."""
    for index, (name, rows) in enumerate(list(curves.bands.items())[: len(COLOURS)]):
        axes.plot(rows["time"], rows["q0.5"], line_style(index), color=colour(index), label=escape_math(name))
        axes.fill_between(rows["time"], rows["q0.025"], rows["q0.975"], color=colour(index), alpha=0.14, lw=0)
    # A long tail would flatten the medians.
    top = 3 * max(rows["q0.5"].max() for rows in curves.bands.values())
    if 0 < top < axes.get_ylim()[1]:
        axes.set_ylim(-0.04 * top, top)
    heading = f"{curves.name}{' so far' if curves.cumulative else ''}: median and 95% of members"
    label_times(axes, curves.time, curves.unit.capitalize(), heading)


def draw_rates(axes: Axes, curves: Curves, span: float = 1) -> None:
    """Draw each scenario's mean incidence per `span` of model time, from its cumulative flow."""
    for index, (name, rows) in enumerate(list(curves.bands.items())[: len(COLOURS)]):
        times = rows["time"].to_numpy()
        rates = span * np.diff(rows["mean"]) / np.diff(times)
        axes.plot((times[1:] + times[:-1]) / 2, rates, line_style(index), color=colour(index), label=escape_math(name))


def _draw_incidence(axes: Axes, curves: Curves) -> None:
    draw_rates(axes, curves)
    per = f"a {curves.time.unit}" if curves.time.unit else "per unit of time"
    heading = f"{curves.name}: new, in the mean of all members"
    label_times(axes, curves.time, f"{curves.unit.capitalize()} {per}", heading)


def _draw_forest(axes: Axes, outcome: str, rows: pd.DataFrame, x: str) -> None:
    """Draw a forest plot of one outcome, with a row for each scenario."""
    places = -np.arange(len(rows))
    if outcome != "extinct":
        axes.hlines(places, rows["q0.025"], rows["q0.975"], color="0.3", alpha=0.25, lw=7, label="95% of members")
        axes.plot(rows["q0.5"], places, "|", color="black", ms=11, label="Median")
    margins = (rows["high"] - rows["mean"]).fillna(0)
    axes.errorbar(
        rows["mean"], places, xerr=margins, fmt="o", color="0.3", capsize=3, label="Mean, with its 95% interval"
    )
    axes.axvline(0, color="0.2", lw=0.8)
    axes.set_yticks(places, [escape_math(name) for name in rows.index])
    axes.set_ylim(0.4 - len(rows), 0.6)
    axes.locator_params(axis="x", nbins=4)
    axes.xaxis.set_major_formatter(FuncFormatter(format_tick))
    label(axes, x, "", "extinct (chance of elimination)" if outcome == "extinct" else outcome)


def scenarios_figure(curves: Curves | None, tables: Mapping[str, pd.DataFrame], x: str, title: str) -> Figure:
    """Plot the scenarios' curves, and below them a forest plot for each outcome in `tables`."""
    columns = min(len(tables), 3)
    lines = math.ceil(len(tables) / columns)
    heights = [3.4 if curves else 0.01, lines * max(1.6, 0.32 * max(map(len, tables.values())) + 0.9)]
    figure = NotebookFigure(figsize=(max(4.2 * columns, 8.4), sum(heights) + 1), layout="constrained")
    top, bottom = stacked_subfigures(figure, heights)
    if curves:
        drawings = [_draw_incidence, draw_bands] if curves.cumulative else [draw_bands]
        for place, draw in enumerate(drawings, start=1):
            style_axes(axes := top.add_subplot(1, len(drawings), place))
            draw(axes, curves)
        legend(top, top.axes[-1])
    for place, (outcome, rows) in enumerate(tables.items(), start=1):
        style_axes(axes := bottom.add_subplot(lines, columns, place))
        _draw_forest(axes, outcome, rows, x)
    legend(figure, bottom.axes[0])
    figure.suptitle(escape_math(title), fontsize=11)
    return figure
