"""The figure of a paper's trajectories."""

from collections.abc import Mapping

import pandas as pd
from matplotlib.figure import Figure

from jaxpolio.plots.style import colour, escape_math, label, legend, panels


def lines_figure(tables: Mapping[str, pd.DataFrame], x: str, y: str, title: str) -> Figure:
    """Plot a panel for each table, with a line for each column."""
    figure, axes = panels(len(tables), title)
    for each, (heading, table) in zip(axes, tables.items(), strict=False):
        for index, name in enumerate(table):
            each.plot(table[name], color=colour(index), ls=("-", "--", "-.", ":")[index % 4], label=escape_math(name))
        label(each, x, y, heading)
    legend(figure, axes[0])
    return figure
