"""What all figures share: colours, panels, labels, axes of time, and a few common drawings.

No global Matplotlib setting is touched.
"""

import datetime
import io
import math
from collections.abc import Sequence

import matplotlib as mpl
import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.dates import AutoDateLocator, ConciseDateFormatter, date2num
from matplotlib.figure import Figure, SubFigure
from matplotlib.ticker import FuncFormatter

from jaxpolio.tables.dates import DAYS, Timeline

# Okabe and Ito's palette, which readers with any common colour blindness can tell apart.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000", "#999999")
MOST_PANELS, MOST_BARS = 36, 20
PANEL, LONE_PANEL = (3.6, 2.6), (6.8, 3.8)  # inches

FEWEST_DAYS = 4  # on an axis of dates, which would otherwise show hours
MOST_TICKS = 7


class NotebookFigure(Figure):
    """A figure that shows itself in a notebook without pyplot."""

    def _repr_png_(self) -> bytes:
        return figure_bytes(self, "png", dpi=110)


def colour(index: int) -> str:
    return COLOURS[index % len(COLOURS)]


def line_style(index: int) -> str:
    """Solid for the first four lines and dashed after them, where colour alone is too little to tell them apart."""
    return "-" if index < 4 else "--"


def escape_math(words: object) -> str:
    """Escape a user's text, so that Matplotlib does not read it as mathematics."""
    return str(words).replace("$", r"\$")


def _columns_for(count: int) -> int:
    if count == 4:
        return 2
    return min(count, 3) if count <= 9 else 4


def panels(
    count: int, title: str = "", columns: int = 0, size: tuple[float, float] = PANEL
) -> tuple[Figure, list[Axes]]:
    """A figure with `count` panels, or `MOST_PANELS` if that is fewer, and their axes."""
    if count > MOST_PANELS:
        title = f"{title} (the first {MOST_PANELS} of {count})"
        count = MOST_PANELS
    columns = columns or _columns_for(count)
    rows = math.ceil(count / columns)
    width, height = LONE_PANEL if count == 1 and size == PANEL else size
    figure = NotebookFigure(figsize=(width * columns, height * rows + 0.6), layout="constrained")
    axes = [figure.add_subplot(rows, columns, index + 1) for index in range(count)]
    for each in axes:
        style_axes(each)
    if title:
        figure.suptitle(escape_math(title), fontsize=11)
    return figure, axes


def stacked_subfigures(figure: Figure, heights: Sequence[float]) -> list[SubFigure]:
    grid = figure.add_gridspec(len(heights), height_ratios=heights)
    return [figure.add_subfigure(grid[row]) for row in range(len(heights))]


def style_axes(axes: Axes) -> None:
    axes.spines[["top", "right"]].set_visible(False)
    axes.grid(color="0.92", linewidth=0.6)
    axes.set_axisbelow(True)
    axes.tick_params(labelsize=8.5)


def format_tick(value: float, _: int | None) -> str:
    """Format a tick's value with commas, or in millions or billions."""
    for size, suffix in ((1e9, " bn"), (1e6, " M")):
        if size <= abs(value) < 1e13:
            return f"{value / size:.9g}{suffix}"
    return f"{value:,.10g}".replace("-", "−")


def label(axes: Axes, x: str, y: str, title: str = "") -> None:
    """Set a panel's axis labels and title, and format a linear y axis with `format_tick`."""
    axes.set_xlabel(escape_math(x), fontsize=9.5)
    axes.set_ylabel(escape_math(y), fontsize=9.5)
    # A title's place is given, which spares Matplotlib a slow search for it.
    axes.set_title(escape_math(title), fontsize=10, loc="left", y=1)
    if axes.get_yscale() == "linear" and isinstance(axes.yaxis.get_major_formatter(), mpl.ticker.ScalarFormatter):
        axes.yaxis.set_major_formatter(FuncFormatter(format_tick))


def legend(figure: Figure | SubFigure, axes: Axes, columns: int = 4) -> None:
    """Put the legend of `axes` below all panels, where it hides no data."""
    figure.legend(
        *axes.get_legend_handles_labels(), loc="outside lower center", ncols=columns, frameon=False, fontsize=9
    )


def figure_bytes(figure: Figure, kind: str, dpi: int = 200) -> bytes:
    buffer = io.BytesIO()
    # Journals ask for TrueType fonts.
    with mpl.rc_context({"pdf.fonttype": 42}):
        figure.savefig(buffer, format=kind, dpi=dpi)
    return buffer.getvalue()


def tick_dates(axes: Axes, most_ticks: int) -> None:
    """Put date ticks on an x axis whose data are dates."""
    locator = AutoDateLocator(minticks=3, maxticks=most_ticks)
    axes.xaxis.set(major_locator=locator, major_formatter=ConciseDateFormatter(locator))


def label_times(axes: Axes, timeline: Timeline, y: str, title: str = "") -> None:
    """Label a panel that has been drawn against model time, with date ticks if there is a calendar.

    The curves stay in model time, so that a user can add to them.
    """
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


def draw_quantile_band(axes: Axes, rows: pd.DataFrame, shade: str) -> None:
    """Draw the median and the central 50% and 95%, from the columns `time` and `q0.025` to `q0.975`."""
    axes.plot(rows["time"], rows["q0.5"], color=shade, label="Median")
    axes.fill_between(rows["time"], rows["q0.25"], rows["q0.75"], color=shade, alpha=0.35, lw=0, label="Central 50%")
    axes.fill_between(rows["time"], rows["q0.025"], rows["q0.975"], color=shade, alpha=0.16, lw=0, label="Central 95%")


def draw_tornado(axes: Axes, values: pd.Series, x: str, title: str) -> None:
    """Draw a signed bar for each of the largest values, with the largest at the top."""
    values = values.dropna().sort_values(key=abs).tail(MOST_BARS)
    shades = [colour(1) if value > 0 else colour(0) for value in values]
    bars = axes.barh([escape_math(name) for name in values.index], values, color=shades)
    axes.bar_label(bars, [f"{value + 0:.2g}".replace("-", "−") for value in values], padding=3, size=8)
    axes.axvline(0, color="0.2", lw=0.8)
    reach = 1.35 * (values.abs().max() if values.any() else 1)
    axes.set_xlim(-reach, reach)
    axes.grid(False, axis="y")
    label(axes, x, "", title)
