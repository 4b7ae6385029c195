"""Figures by stratum: small multiples for a few groups, and a heat map for many."""

import math
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.colors import PowerNorm
from matplotlib.figure import Figure, SubFigure
from matplotlib.ticker import FuncFormatter

from jaxpolio.plots.courses import band
from jaxpolio.plots.style import NotebookFigure, colour, legend, stacked, text, tick, tidy
from jaxpolio.plots.time_axes import label_times
from jaxpolio.tables.timeline import Timeline

FEW, MOST_NAMED, COLUMNS = 8, 40, 4  # groups that each get a panel, labels beside a heat map, and panels in a row
PANEL_HEIGHT = 2.3  # inches


class Courses(NamedTuple):
    """Each one has the columns time and q0.5, and the other quantiles if it is of an ensemble."""

    heading: str
    rows: Mapping[str, pd.DataFrame]
    unit: str


def _draw_panels(part: SubFigure, courses: Courses, time: Timeline, shade: str) -> None:
    for place, (name, rows) in enumerate(courses.rows.items(), start=1):
        axes = part.add_subplot(math.ceil(len(courses.rows) / COLUMNS), min(COLUMNS, len(courses.rows)), place)
        tidy(axes)
        if "q0.25" in rows:
            band(axes, rows, shade)
        else:
            axes.plot(rows["time"], rows["q0.5"], color=shade)
        label_times(axes, time, courses.unit if place % COLUMNS == 1 else "", name)


def _draw_heat_map(axes: Axes, courses: Courses, time: Timeline) -> None:
    """Too many groups to name are put in the order of their peaks, which shows the spread."""
    names, first = np.array(list(courses.rows)), next(iter(courses.rows.values()))
    heights = np.nan_to_num(np.array([rows["q0.5"] for rows in courses.rows.values()]), posinf=0, neginf=0)
    centres = heights @ first["time"].to_numpy() / np.maximum(heights.sum(axis=1), 1e-300)
    many = len(names) > MOST_NAMED
    order = np.lexsort((centres, heights.argmax(axis=1))) if many else np.arange(len(names))
    # By the square root, so that small groups show beside large ones.
    norm = PowerNorm(0.5, 0, heights.max() or 1)
    mesh = axes.pcolormesh(
        first["time"], np.arange(len(names)), heights[order], cmap="YlGnBu", norm=norm, rasterized=True
    )
    named = np.arange(0, len(names), math.ceil(len(names) / (MOST_NAMED // 2)) if many else 1)
    axes.set_yticks(named, list(map(text, names[order][named])))
    axes.invert_yaxis()
    axes.tick_params(labelsize=8)
    label_times(axes, time, f"{len(names):,} groups, in the order of their peaks" if many else "")
    bar = axes.figure.colorbar(mesh, ax=axes, format=FuncFormatter(tick), pad=0.015)
    bar.set_label(text(courses.unit + (", median" if "q0.25" in first else "")), fontsize=9.5)


def _height(courses: Courses, is_totals: bool) -> float:
    if is_totals or len(courses.rows) <= FEW:
        return 0.35 + PANEL_HEIGHT * math.ceil(len(courses.rows) / COLUMNS)
    return 1.3 + 0.17 * (len(courses.rows) if len(courses.rows) <= MOST_NAMED else MOST_NAMED // 2)


def strata_figure(totals: Courses, groups: Sequence[Courses], time: Timeline, title: str) -> Figure:
    heights = [_height(totals, True), *(_height(each, False) for each in groups)]
    figure = NotebookFigure(figsize=(11.5, sum(heights) + 0.7), layout="constrained")
    for part, courses in zip(stacked(figure, heights), [totals, *groups], strict=True):
        part.suptitle(text(courses.heading), fontsize=10.5, fontweight="bold", x=0.005, ha="left")
        if courses is totals or len(courses.rows) <= FEW:
            _draw_panels(part, courses, time, colour(0 if courses is totals else 1))
        else:
            _draw_heat_map(part.add_subplot(), courses, time)
    if figure.axes[0].get_legend_handles_labels()[0]:
        legend(figure, figure.axes[0])
    figure.suptitle(text(title), fontsize=11)
    return figure
