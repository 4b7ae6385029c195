"""Figures of global sensitivity."""

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from jaxpolio.plots.style import COLOURS, colour, dashes, label, legend, panels, text
from jaxpolio.plots.thresholds import MOST_BARS, tornado


def sobol(indices: pd.DataFrame, over_time: pd.DataFrame | None, time: str, title: str) -> Figure:
    if over_time is None:
        return _sobol_bars(indices, title)
    return _sobol_courses(over_time, indices.index[: len(COLOURS)], time, title)


def _sobol_courses(over_time: pd.DataFrame, names: pd.Index, time: str, title: str) -> Figure:
    figure, axes = panels(3, title)
    headings = {"first": "First-order Sobol index", "total": "Total Sobol index", "prcc": "PRCC"}
    for each, (column, heading) in zip(axes, headings.items(), strict=True):
        for index, name in enumerate(names):
            rows = over_time[over_time["name"] == name]
            each.plot(rows["time"], rows[column], dashes(index), color=colour(index), label=text(name))
        label(each, time, heading)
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
    left.set_yticks(places, [text(name) for name in shown.index])
    left.grid(False, axis="y")
    left.legend(frameon=False, fontsize=9, loc="lower right")
    label(left, "Share of the variance, with 95% interval", "", "Sobol indices")
    tornado(right, shown["prcc"].round(2), "Partial rank correlation", "PRCC")
    return figure


def forest(tables: dict[str, pd.DataFrame], x: str, title: str) -> Figure:
    """A panel for each outcome, with a mean and its interval for each scenario."""
    height = max(1.8, 0.32 * max(map(len, tables.values())) + 0.8)
    width = 4.2 if len(tables) > 1 else 6.8
    figure, axes = panels(len(tables), title, size=(width, height))
    for each, (outcome, rows) in zip(axes, tables.items(), strict=False):
        places = -np.arange(len(rows))
        if outcome != "extinct":
            each.hlines(
                places, rows["q0.025"], rows["q0.975"], color=colour(0), alpha=0.25, lw=7, label="95% of members"
            )
        each.errorbar(
            rows["mean"],
            places,
            xerr=(rows["high"] - rows["mean"]).fillna(0),
            fmt="o",
            color=colour(0),
            capsize=3,
            label="Mean, with its 95% interval",
        )
        each.axvline(0, color="0.2", lw=0.8)
        each.set_yticks(places, [text(name) for name in rows.index])
        each.set_ylim(0.4 - len(rows), 0.6)
        each.locator_params(axis="x", nbins=5)
        label(each, x, "", "extinct (chance of elimination)" if outcome == "extinct" else outcome)
    legend(figure, axes[0])
    return figure
