"""The figure of a particle filter: the counts, the hidden states, and the probability of extinction."""

from collections.abc import Mapping, Sequence

import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from jaxpolio.plots.periods import Panel, draw_fit, label_ends, label_extinction, period_ends
from jaxpolio.plots.style import colour, panels

MOST_SERIES = 8


def _draw_state(axes: Axes, name: str, rows: pd.DataFrame, time: str) -> None:
    ends = period_ends(rows)
    axes.fill_between(ends, rows["q0.025"], rows["q0.975"], color=colour(2), alpha=0.2, lw=0, label="95% interval")
    axes.plot(ends, rows["q0.5"], color=colour(2), label="Median state")
    label_ends(axes, rows, time, "", name)


def filter_figure(counts: Sequence[Panel], states: Mapping[str, pd.DataFrame], time: str, title: str) -> Figure:
    """Plot each series' one-step predictions, any probability of extinction, and the quantiles of each state."""
    counts, periods = counts[:MOST_SERIES], counts[0][2]
    figure, axes = panels(len(counts) + ("extinct" in periods) + len(states), title)
    free = iter(axes)
    for panel, each in zip(counts, free, strict=False):
        draw_fit(each, (panel[0] or "Foreseen from the counts before", *panel[1:]), time, 7)
    if "extinct" in periods:
        (each := next(free)).plot(period_ends(periods), 100 * periods["extinct"], color=colour(1))
        label_extinction(each, periods, time)
    for (name, rows), each in zip(states.items(), free, strict=False):
        _draw_state(each, name, rows, time)
    first, last = (each.get_legend_handles_labels() for each in (axes[0], axes[-1]))
    figure.legend(
        first[0] + last[0], first[1] + last[1], loc="outside lower center", ncols=5, frameon=False, fontsize=9
    )
    return figure
