"""The figure of trajectories by stratum, for a simulation or an ensemble."""

import math
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.colors import PowerNorm
from matplotlib.figure import Figure, SubFigure
from matplotlib.ticker import FuncFormatter

from jaxpolio.plots.style import (
    NotebookFigure,
    colour,
    draw_quantile_band,
    escape_math,
    format_tick,
    label_times,
    legend,
    stacked_subfigures,
    style_axes,
)
from jaxpolio.tables.dates import Timeline

FEW, MOST_NAMED, COLUMNS = 8, 40, 4  # groups that each get a panel, labels beside a heat map, and panels in a row
PANEL_HEIGHT = 2.3  # inches


class GroupTrajectories(NamedTuple):
    """One quantity over time, by group. Each table has `time` and `q0.5`, and an ensemble's has other quantiles."""

    heading: str
    rows: Mapping[str, pd.DataFrame]
    unit: str


def _draw_panels(part: SubFigure, group: GroupTrajectories, time: Timeline, shade: str) -> None:
    for place, (name, rows) in enumerate(group.rows.items(), start=1):
        axes = part.add_subplot(math.ceil(len(group.rows) / COLUMNS), min(COLUMNS, len(group.rows)), place)
        style_axes(axes)
        if "q0.25" in rows:
            draw_quantile_band(axes, rows, shade)
        else:
            axes.plot(rows["time"], rows["q0.5"], color=shade)
        label_times(axes, time, group.unit if place % COLUMNS == 1 else "", name)


def _draw_heat_map(axes: Axes, group: GroupTrajectories, time: Timeline) -> None:
    """Draw a row for each group. If they are too many to name, they are sorted by peak, which shows the spread."""
    names, first = np.array(list(group.rows)), next(iter(group.rows.values()))
    heights = np.nan_to_num(np.array([rows["q0.5"] for rows in group.rows.values()]), posinf=0, neginf=0)
    centres = heights @ first["time"].to_numpy() / np.maximum(heights.sum(axis=1), 1e-300)
    many = len(names) > MOST_NAMED
    order = np.lexsort((centres, heights.argmax(axis=1))) if many else np.arange(len(names))
    # By the square root, so that small groups show beside large ones.
    norm = PowerNorm(0.5, 0, heights.max() or 1)
    mesh = axes.pcolormesh(
        first["time"], np.arange(len(names)), heights[order], cmap="YlGnBu", norm=norm, rasterized=True
    )
    named = np.arange(0, len(names), math.ceil(len(names) / (MOST_NAMED // 2)) if many else 1)
    axes.set_yticks(named, list(map(escape_math, names[order][named])))
    axes.invert_yaxis()
    axes.tick_params(labelsize=8)
    label_times(axes, time, f"{len(names):,} groups, in the order of their peaks" if many else "")
    bar = axes.figure.colorbar(mesh, ax=axes, format=FuncFormatter(format_tick), pad=0.015)
    bar.set_label(escape_math(group.unit + (", median" if "q0.25" in first else "")), fontsize=9.5)


def _height(group: GroupTrajectories, is_totals: bool) -> float:
    if is_totals or len(group.rows) <= FEW:
        return 0.35 + PANEL_HEIGHT * math.ceil(len(group.rows) / COLUMNS)
    return 1.3 + 0.17 * (len(group.rows) if len(group.rows) <= MOST_NAMED else MOST_NAMED // 2)


def strata_figure(totals: GroupTrajectories, groups: Sequence[GroupTrajectories], time: Timeline, title: str) -> Figure:
    """Plot the totals, and below them each of `groups`: as small panels if it has few groups, or as a heat map."""
    heights = [_height(totals, True), *(_height(each, False) for each in groups)]
    figure = NotebookFigure(figsize=(11.5, sum(heights) + 0.7), layout="constrained")
    for part, group in zip(stacked_subfigures(figure, heights), [totals, *groups], strict=True):
        part.suptitle(escape_math(group.heading), fontsize=10.5, fontweight="bold", x=0.005, ha="left")
        if group is totals or len(group.rows) <= FEW:
            _draw_panels(part, group, time, colour(0 if group is totals else 1))
        else:
            _draw_heat_map(part.add_subplot(), group, time)
    if figure.axes[0].get_legend_handles_labels()[0]:
        legend(figure, figure.axes[0])
    figure.suptitle(escape_math(title), fontsize=11)
    return figure
