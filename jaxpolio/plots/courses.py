"""Figures of compartments over time."""

from collections.abc import Mapping
from typing import Any

import pandas as pd
from matplotlib.figure import Figure

from jaxpolio.plots.style import COLOURS, colour, label, legend, panels, text


def trajectories(states: pd.DataFrame, labels: Mapping[str, str], time: str, unit: str, title: str) -> Figure:
    """A panel for each compartment, since their sizes can differ by orders of magnitude."""
    figure, axes = panels(len(states.columns), title)
    for index, (each, name) in enumerate(zip(axes, states, strict=False)):
        each.plot(states.index, states[name], color=colour(index))
        label(each, time, unit.capitalize(), labels[name])
    return figure


def band(axes: Any, rows: pd.DataFrame, shade: str) -> None:
    axes.plot(rows["time"], rows["q0.5"], color=shade, label="Median")
    axes.fill_between(rows["time"], rows["q0.25"], rows["q0.75"], color=shade, alpha=0.35, lw=0, label="Central 50%")
    axes.fill_between(rows["time"], rows["q0.025"], rows["q0.975"], color=shade, alpha=0.16, lw=0, label="Central 95%")


def fans(bands: pd.DataFrame, labels: Mapping[str, str], time: str, unit: str, title: str) -> Figure:
    figure, axes = panels(len(labels), title)
    for each, name in zip(axes, labels, strict=False):
        band(each, bands[bands["variable"] == name], colour(0))
        label(each, time, unit.capitalize(), labels[name])
    legend(figure, axes[0])
    return figure


def influences(rows: pd.DataFrame, column: str, labels: Mapping[str, str], time: str, y: str, title: str) -> Figure:
    """A panel for each compartment, with a line for each of the names that matter most."""
    ranked = rows[column].abs().groupby(rows["name"], sort=False).mean().sort_values(ascending=False)
    names = list(ranked.index[ranked > 0][: len(COLOURS)])
    more = f" (the {len(names)} most influential of {len(ranked)})" if len(names) < len(ranked) else ""
    figure, axes = panels(len(labels), title + more)
    for each, compartment in zip(axes, labels, strict=False):
        for index, name in enumerate(names):
            line = rows[(rows["compartment"] == compartment) & (rows["name"] == name)]
            each.plot(
                line["time"],
                line[column],
                "-" if index < 4 else "--",
                color=colour(index),
                label=text(name + "(0)" * (name in labels)),
            )
        label(each, time, y, labels[compartment])
    legend(figure, axes[0])
    return figure


def side_by_side(
    runs: Mapping[str, Mapping[str, pd.Series]], reference: pd.Series, time: str, y: str, title: str
) -> Figure:
    """A panel for each step length, with each scheme beside the reference. A diverging run leaves its panel."""
    figure, axes = panels(len(runs), title)
    for each, (heading, schemes) in zip(axes, runs.items(), strict=False):
        shown = reference[: max(series.index[-1] for series in schemes.values())]
        each.plot(shown, color="0.75", lw=4, label="diffrax")
        for index, (name, series) in enumerate(schemes.items()):
            marker = "o" if len(series) < 60 else ""
            each.plot(
                series.clip(-1e3 * shown.max(), 1e3 * shown.max()),
                color=colour(index),
                lw=1,
                marker=marker,
                ms=2,
                label=name,
            )
        tame = [s for s in (shown, *schemes.values()) if s.between(-shown.max(), 4 * shown.max()).all()]
        low, high = min(s.min() for s in tame), max(s.max() for s in tame)
        margin = 0.15 * (high - low) or 1
        each.set_ylim(low - margin, high + margin)
        label(each, time, y, heading)
    legend(figure, axes[0], 6)
    return figure


def overlaid(tables: Mapping[str, pd.DataFrame], x: str, y: str, title: str) -> Figure:
    """A panel for each table, with a line for each column."""
    figure, axes = panels(len(tables), title)
    for each, (heading, table) in zip(axes, tables.items(), strict=False):
        for index, name in enumerate(table):
            each.plot(table[name], color=colour(index), ls=("-", "--", "-.", ":")[index % 4], label=text(name))
        label(each, x, y, heading)
    legend(figure, axes[0])
    return figure
