"""Figures of compartments over time."""

from collections.abc import Mapping
from typing import Any

import pandas as pd
from matplotlib.figure import Figure

from jaxpolio.plots.style import colour, label, legend, panels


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
