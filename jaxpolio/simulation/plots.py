"""Figures of one trajectory: its compartments, and their derivatives."""

from collections.abc import Mapping

import pandas as pd
from matplotlib.figure import Figure

from jaxpolio.plots.style import COLOURS, colour, escape_math, label_times, legend, line_style, panels
from jaxpolio.tables.dates import Timeline


def trajectories_figure(
    states: pd.DataFrame, labels: Mapping[str, str], time: Timeline, unit: str, title: str
) -> Figure:
    """Plot `states` [time, compartment] with a panel for each, since their sizes can differ greatly."""
    figure, axes = panels(len(states.columns), title)
    for index, (each, name) in enumerate(zip(axes, states, strict=False)):
        each.plot(states.index, states[name], color=colour(index))
        label_times(each, time, unit.capitalize(), labels[name])
    return figure


def derivatives_figure(
    rows: pd.DataFrame, column: str, labels: Mapping[str, str], time: Timeline, y: str, title: str
) -> Figure:
    """Plot derivatives over time, with a panel for each compartment and a line for each influential value.

    `rows` has `time`, `compartment`, `name` and the `column` to plot.
    """
    ranked = rows[column].abs().groupby(rows["name"], sort=False).mean().sort_values(ascending=False)
    names = list(ranked.index[ranked > 0][: len(COLOURS)])
    more = f" (the {len(names)} most influential of {len(ranked)})" if len(names) < len(ranked) else ""
    figure, axes = panels(len(labels), title + more)
    for each, compartment in zip(axes, labels, strict=False):
        for index, name in enumerate(names):
            line = rows[(rows["compartment"] == compartment) & (rows["name"] == name)]
            words = f"{name}(0)" if name in labels else name  # a compartment's name stands for its initial value
            each.plot(line["time"], line[column], line_style(index), color=colour(index), label=escape_math(words))
        label_times(each, time, y, labels[compartment])
    legend(figure, axes[0])
    return figure
