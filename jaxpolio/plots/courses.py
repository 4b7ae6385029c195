"""Figures of compartments over time."""

from collections.abc import Mapping

import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from jaxpolio.plots.style import COLOURS, colour, dashes, label, legend, panels, text
from jaxpolio.plots.time_axes import label_times
from jaxpolio.tables.timeline import Timeline


def trajectories(states: pd.DataFrame, labels: Mapping[str, str], time: Timeline, unit: str, title: str) -> Figure:
    """A panel for each compartment, since their sizes can differ by orders of magnitude."""
    figure, axes = panels(len(states.columns), title)
    for index, (each, name) in enumerate(zip(axes, states, strict=False)):
        each.plot(states.index, states[name], color=colour(index))
        label_times(each, time, unit.capitalize(), labels[name])
    return figure


def band(axes: Axes, rows: pd.DataFrame, shade: str) -> None:
    axes.plot(rows["time"], rows["q0.5"], color=shade, label="Median")
    axes.fill_between(rows["time"], rows["q0.25"], rows["q0.75"], color=shade, alpha=0.35, lw=0, label="Central 50%")
    axes.fill_between(rows["time"], rows["q0.025"], rows["q0.975"], color=shade, alpha=0.16, lw=0, label="Central 95%")


def fans(bands: pd.DataFrame, labels: Mapping[str, str], time: Timeline, unit: str, title: str) -> Figure:
    figure, axes = panels(len(labels), title)
    for each, name in zip(axes, labels, strict=False):
        band(each, bands[bands["variable"] == name], colour(0))
        label_times(each, time, unit.capitalize(), labels[name])
    legend(figure, axes[0])
    return figure


def influences(
    rows: pd.DataFrame, column: str, labels: Mapping[str, str], time: Timeline, y: str, title: str
) -> Figure:
    """A panel for each compartment, with a line for each of the names that matter most."""
    ranked = rows[column].abs().groupby(rows["name"], sort=False).mean().sort_values(ascending=False)
    names = list(ranked.index[ranked > 0][: len(COLOURS)])
    more = f" (the {len(names)} most influential of {len(ranked)})" if len(names) < len(ranked) else ""
    figure, axes = panels(len(labels), title + more)
    for each, compartment in zip(axes, labels, strict=False):
        for index, name in enumerate(names):
            line = rows[(rows["compartment"] == compartment) & (rows["name"] == name)]
            words = f"{name}(0)" if name in labels else name  # a compartment's name stands for its initial value
            each.plot(line["time"], line[column], dashes(index), color=colour(index), label=text(words))
        label_times(each, time, y, labels[compartment])
    legend(figure, axes[0])
    return figure


def _beside_reference(axes: Axes, schemes: Mapping[str, pd.Series], reference: pd.Series) -> None:
    end = max(series.index[-1] for series in schemes.values())
    shown = reference[:end]
    peak = shown.max()
    axes.plot(shown, color="0.75", lw=4, label="diffrax")
    for index, (name, series) in enumerate(schemes.items()):
        marker = "o" if len(series) < 60 else ""
        axes.plot(series.clip(-1e3 * peak, 1e3 * peak), color=colour(index), lw=1, marker=marker, ms=2, label=name)
    tame = [series for series in (shown, *schemes.values()) if series.between(-peak, 4 * peak).all()]
    low = min(series.min() for series in tame)
    high = max(series.max() for series in tame)
    margin = 0.15 * (high - low) or 1
    axes.set_ylim(low - margin, high + margin)


def side_by_side(
    runs: Mapping[str, Mapping[str, pd.Series]], reference: pd.Series, time: Timeline, y: str, title: str
) -> Figure:
    """A panel for each step length, with each scheme beside the reference. A diverging run leaves its panel."""
    figure, axes = panels(len(runs), title)
    for each, (heading, schemes) in zip(axes, runs.items(), strict=False):
        _beside_reference(each, schemes, reference)
        label_times(each, time, y, heading)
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
