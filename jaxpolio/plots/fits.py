"""Counts beside a model's fit to them."""

from collections.abc import Mapping

import matplotlib.dates
import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from jaxpolio.plots.style import colour, label, legend, panels


def fits(tables: Mapping[str, pd.DataFrame], time: str, counted: str, title: str) -> Figure:
    figure, axes = panels(len(tables), title)
    for each, (heading, rows) in zip(axes, tables.items(), strict=False):
        dated, x = isinstance(rows["end"].iloc[0], str), rows["end"].to_numpy()
        if dated:
            starts, ends = (np.array(list(rows[name]), "datetime64[D]") for name in ("start", "end"))
            x = starts + (ends - starts) // 2
            locator = matplotlib.dates.AutoDateLocator(minticks=3, maxticks=13 if len(tables) == 1 else 7)
            each.xaxis.set(major_locator=locator, major_formatter=matplotlib.dates.ConciseDateFormatter(locator))
        each.plot(x, rows["observed"].astype(float), "o", color="black", ms=4, zorder=3, label="Observed")
        each.plot(x, rows["expected"], color=colour(0), label="Expected")
        each.fill_between(x, rows["low"], rows["high"], color=colour(0), alpha=0.18, lw=0, label="95% predictive band")
        label(
            each,
            "Middle of each period" if dated else time,
            f"{counted[:1].upper()}{counted[1:40]} per period",
            heading,
        )
    legend(figure, axes[0])
    return figure
