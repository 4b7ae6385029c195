"""Counts beside a model's fit to them."""

from collections.abc import Mapping

import matplotlib.dates
import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from jaxpolio.plots.style import colour, label, legend, panels


def _middle_dates(rows: pd.DataFrame) -> np.ndarray:
    starts = np.array(list(rows["start"]), "datetime64[D]")
    ends = np.array(list(rows["end"]), "datetime64[D]")
    return starts + (ends - starts) // 2


def _tick_dates(axes: Axes, most: int) -> None:
    locator = matplotlib.dates.AutoDateLocator(minticks=3, maxticks=most)
    axes.xaxis.set(major_locator=locator, major_formatter=matplotlib.dates.ConciseDateFormatter(locator))


def fits(tables: Mapping[str, pd.DataFrame], time: str, counted: str, title: str) -> Figure:
    figure, axes = panels(len(tables), title)
    per_period = f"{counted[:1].upper()}{counted[1:40]} per period"
    for each, (heading, rows) in zip(axes, tables.items(), strict=False):
        dated = isinstance(rows["end"].iloc[0], str)
        x = _middle_dates(rows) if dated else rows["end"].to_numpy()
        if dated:
            _tick_dates(each, most=13 if len(tables) == 1 else 7)
        each.plot(x, rows["observed"].astype(float), "o", color="black", ms=4, zorder=3, label="Observed")
        each.plot(x, rows["expected"], color=colour(0), label="Expected")
        each.fill_between(x, rows["low"], rows["high"], color=colour(0), alpha=0.18, lw=0, label="95% predictive band")
        label(each, "Middle of each period" if dated else time, per_period, heading)
    legend(figure, axes[0])
    return figure
