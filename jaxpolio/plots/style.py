"""One look for every figure. No global Matplotlib setting is touched."""

import io
import math
from collections.abc import Sequence

import matplotlib as mpl
from matplotlib.axes import Axes
from matplotlib.figure import Figure, SubFigure
from matplotlib.ticker import FuncFormatter

# Okabe and Ito's palette, which readers with any common colour blindness can tell apart.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000", "#999999")
MOST_PANELS = 36
PANEL, LONE_PANEL = (3.6, 2.6), (6.8, 3.8)  # inches


class NotebookFigure(Figure):
    def _repr_png_(self) -> bytes:
        return figure_bytes(self, "png", dpi=110)


def colour(index: int) -> str:
    return COLOURS[index % len(COLOURS)]


def dashes(index: int) -> str:
    """Past the fourth line, colour alone is too little to tell them apart."""
    return "-" if index < 4 else "--"


def text(label: object) -> str:
    """A user's words, kept from being read as mathematics."""
    return str(label).replace("$", r"\$")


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
        tidy(each)
    if title:
        figure.suptitle(text(title), fontsize=11)
    return figure, axes


def stacked(figure: Figure, heights: Sequence[float]) -> list[SubFigure]:
    grid = figure.add_gridspec(len(heights), height_ratios=heights)
    return [figure.add_subfigure(grid[row]) for row in range(len(heights))]


def tidy(axes: Axes) -> None:
    axes.spines[["top", "right"]].set_visible(False)
    axes.grid(color="0.92", linewidth=0.6)
    axes.set_axisbelow(True)
    axes.tick_params(labelsize=8.5)


def tick(value: float, _: int | None) -> str:
    for size, suffix in ((1e9, " bn"), (1e6, " M")):
        if size <= abs(value) < 1e13:
            return f"{value / size:.9g}{suffix}"
    return f"{value:,.10g}".replace("-", "−")


def label(axes: Axes, x: str, y: str, title: str = "") -> None:
    axes.set_xlabel(text(x), fontsize=9.5)
    axes.set_ylabel(text(y), fontsize=9.5)
    # A title's place is given, which spares Matplotlib a slow search for it.
    axes.set_title(text(title), fontsize=10, loc="left", y=1)
    if axes.get_yscale() == "linear" and isinstance(axes.yaxis.get_major_formatter(), mpl.ticker.ScalarFormatter):
        axes.yaxis.set_major_formatter(FuncFormatter(tick))


def legend(figure: Figure, axes: Axes, columns: int = 4) -> None:
    """One legend below all panels, where it hides no data."""
    figure.legend(
        *axes.get_legend_handles_labels(), loc="outside lower center", ncols=columns, frameon=False, fontsize=9
    )


def figure_bytes(figure: Figure, kind: str, dpi: int = 200) -> bytes:
    buffer = io.BytesIO()
    # Journals ask for TrueType fonts.
    with mpl.rc_context({"pdf.fonttype": 42}):
        figure.savefig(buffer, format=kind, dpi=dpi)
    return buffer.getvalue()
