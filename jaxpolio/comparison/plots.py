"""The figure of a comparison: each scheme beside the reference solution."""

from collections.abc import Mapping

import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from jaxpolio.plots.style import colour, label_times, legend, panels
from jaxpolio.tables.dates import Timeline


def _draw_schemes(axes: Axes, schemes: Mapping[str, pd.Series], reference: pd.Series) -> None:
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


def schemes_figure(
    runs: Mapping[str, Mapping[str, pd.Series]], reference: pd.Series, time: Timeline, y: str, title: str
) -> Figure:
    """Plot each scheme beside the reference solution, with a panel for each step length.

    `runs` is keyed by the panel's heading and then by scheme. A diverging run leaves its panel.
    """
    figure, axes = panels(len(runs), title)
    for each, (heading, schemes) in zip(axes, runs.items(), strict=False):
        _draw_schemes(each, schemes, reference)
        label_times(each, time, y, heading)
    legend(figure, axes[0], 6)
    return figure
