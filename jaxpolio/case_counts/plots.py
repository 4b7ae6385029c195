"""The figure of a case file's counts."""

import datetime

import numpy as np
from matplotlib.dates import AutoDateLocator, ConciseDateFormatter, date2num
from matplotlib.figure import Figure

from jaxpolio.plots.style import colour, label, legend, panels

MOST_BARS = 200  # beyond that, bars are too thin to part and slow to draw


def counts_figure(
    starts: np.ndarray,
    ends: np.ndarray,
    counts: np.ndarray,
    first_day: datetime.date | None,
    unit: str | None,
    name: str,
) -> Figure:
    """Plot counts [period] as bars that span their periods, and shade the periods whose count is missing.

    `starts` and `ends` are days since `first_day`, or plain times if that is None.
    """
    figure, (axes,) = panels(1)
    origin = date2num(first_day) if first_day else 0
    edges = origin + np.append(starts, ends[-1])
    if len(counts) <= MOST_BARS:
        axes.bar(edges[:-1], counts, ends - starts, align="edge", color=colour(0), edgecolor="white", linewidth=0.5)
    else:
        axes.fill_between(edges, np.nan_to_num(np.append(counts, 0)), step="post", color=colour(0), linewidth=0)
    missing = np.isnan(counts)
    if missing.any():
        # Without shading, a missing count would look like a zero.
        shaded = list(zip(edges[:-1][missing], (ends - starts)[missing], strict=True))
        axes.broken_barh(shaded, (0, 1), transform=axes.get_xaxis_transform(), color="0.88", lw=0, label="missing")
        legend(figure, axes)
    if first_day:
        locator = AutoDateLocator(minticks=3)
        axes.xaxis.set_major_locator(locator)
        axes.xaxis.set_major_formatter(ConciseDateFormatter(locator, show_offset=bool(ends[-1] < 32)))
    axes.set_ylim(bottom=0)
    time = "" if first_day else (unit or "time")
    short_name = name if len(name) <= 45 else f"{name[:44]}…"
    label(axes, time, short_name)
    return figure
