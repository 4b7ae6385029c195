"""Time axes, which show dates where there is a calendar. Curves stay in model time, so a user can add to them."""

import datetime

import numpy as np
from matplotlib.axes import Axes
from matplotlib.dates import AutoDateLocator, ConciseDateFormatter, date2num

from jaxpolio.plots.style import label
from jaxpolio.tables.dates import DAYS
from jaxpolio.tables.timeline import Timeline

FEWEST_DAYS = 4  # on an axis of dates, which would otherwise show hours
MOST_TICKS = 7


def tick_dates(axes: Axes, most_ticks: int) -> None:
    """For what is drawn against dates."""
    locator = AutoDateLocator(minticks=3, maxticks=most_ticks)
    axes.xaxis.set(major_locator=locator, major_formatter=ConciseDateFormatter(locator))


def label_times(axes: Axes, timeline: Timeline, y: str, title: str = "") -> None:
    """For what has been drawn against model time."""
    limits = axes.get_xlim()
    first, last = map(timeline.date, limits)
    if not (first and last and (last - first).days >= FEWEST_DAYS and first.year > 1 and last.year < 9000):
        label(axes, timeline.label, y, title)
        return
    locator = AutoDateLocator(minticks=2, maxticks=MOST_TICKS)
    ends = [datetime.datetime.combine(day, datetime.time(), datetime.UTC) for day in (first, last)]
    ticks = np.array([each for each in locator.tick_values(*ends) if date2num(first) <= each <= date2num(last)])
    words = ConciseDateFormatter(locator).format_ticks(list(ticks))
    axes.set_xticks((ticks - date2num(timeline.start)) / DAYS[timeline.unit], words)
    axes.set_xlim(limits)
    has_year = any(len(word) == 4 and word.isdigit() for word in words)
    label(axes, "" if has_year else f"{timeline.start:%Y}", y, title)
