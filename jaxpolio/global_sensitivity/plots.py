"""Figures of global sensitivity: Sobol indices and partial rank correlation coefficients (PRCC)."""

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from jaxpolio.plots.style import (
    COLOURS,
    MOST_BARS,
    colour,
    draw_tornado,
    escape_math,
    label,
    label_times,
    legend,
    line_style,
    panels,
)
from jaxpolio.tables.dates import Timeline


def sobol_figure(indices: pd.DataFrame, over_time: pd.DataFrame | None, time: Timeline, title: str) -> Figure:
    """Plot the indices as bars, or as curves if `over_time` is given."""
    if over_time is None:
        return _sobol_bars(indices, title)
    return _sobol_over_time(over_time, indices.index[: len(COLOURS)], time, title)


def _sobol_over_time(over_time: pd.DataFrame, names: pd.Index, time: Timeline, title: str) -> Figure:
    figure, axes = panels(3, title)
    headings = {"first": "First-order Sobol index", "total": "Total Sobol index", "prcc": "PRCC"}
    for each, (column, heading) in zip(axes, headings.items(), strict=True):
        for index, name in enumerate(names):
            rows = over_time[over_time["name"] == name]
            each.plot(rows["time"], rows[column], line_style(index), color=colour(index), label=escape_math(name))
        label_times(each, time, heading)
    legend(figure, axes[0])
    return figure


def _sobol_bars(indices: pd.DataFrame, title: str) -> Figure:
    shown = indices.head(MOST_BARS)[::-1]
    figure, (left, right) = panels(2, title, size=(4.8, max(2.6, 0.34 * len(shown))))
    places = np.arange(len(shown))
    for name, words, offset, shade in (("total", "Total", 0.2, colour(0)), ("first", "First order", -0.2, colour(5))):
        lengths = shown[name].fillna(0)
        margins = (shown[f"{name}_high"] - shown[name]).fillna(0)
        left.barh(places + offset, lengths, 0.4, xerr=margins, color=shade, label=words, error_kw={"lw": 0.8})
    left.set_yticks(places, [escape_math(name) for name in shown.index])
    left.grid(False, axis="y")
    left.legend(frameon=False, fontsize=9, loc="lower right")
    label(left, "Share of the variance, with 95% interval", "", "Sobol indices")
    draw_tornado(right, shown["prcc"].round(2), "Partial rank correlation", "PRCC")
    return figure
