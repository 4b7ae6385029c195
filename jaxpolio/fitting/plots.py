"""Figures of a fit: the counts beside the model's expectation, and a posterior's marginals and pairs."""

import math
from collections.abc import Callable, Mapping, Sequence
from typing import TypeAlias

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.collections import Collection
from matplotlib.figure import Figure, SubFigure
from matplotlib.patches import Patch
from matplotlib.ticker import LogLocator, MaxNLocator, NullFormatter

from jaxpolio.plots.periods import Panel, draw_fit
from jaxpolio.plots.style import NotebookFigure, colour, escape_math, legend, panels, stacked_subfigures, style_axes

MOST_PAIRED, MOST_SERIES, DOTS, BINS = 8, 3, 1500, 40
CELL = 1.65  # inches

PriorCdf: TypeAlias = Callable[[float], float]  # a prior's chance of a smaller value


def fit_figure(shown: Sequence[Panel], time: str, title: str) -> Figure:
    """Plot each series' counts with the expected counts and the 95% predictive band."""
    figure, axes = panels(len(shown), title)
    for each, panel in zip(axes, shown, strict=False):
        draw_fit(each, panel, time, 13 if len(shown) == 1 else 7)
    legend(figure, axes[0])
    return figure


def _is_logarithmic(draws: pd.Series) -> bool:
    low, median, high = draws.quantile([0.001, 0.5, 0.999])
    return bool(draws.min() > 0 and high > 8 * low and high - median > 3 * (median - low))


def _bin_edges(draws: pd.Series) -> np.ndarray:
    low, high = draws.quantile([0.001, 0.999])
    if _is_logarithmic(draws):
        margin = (high / low) ** 0.15
        return np.geomspace(low / margin, high * margin, BINS + 1)
    margin = 0.25 * (high - low) or 1
    return np.linspace(low - margin, high + margin, BINS + 1)


def _draw_marginal(axes: Axes, draws: pd.Series, prior: PriorCdf) -> None:
    """Draw a value's posterior and prior, both as the probability in each bin, so that their heights compare."""
    edges = _bin_edges(draws)
    axes.stairs(
        np.histogram(draws, edges)[0] / len(draws), edges, fill=True, color=colour(0), alpha=0.6, label="Posterior"
    )
    axes.stairs(np.diff([prior(edge) for edge in edges]), edges, color=colour(1), lw=1.4, baseline=None, label="Prior")
    axes.set_yticks([])
    axes.spines["left"].set_visible(False)


def _format_axis(axes: Axes, side: str, draws: pd.Series, labelled: bool) -> None:
    edges, axis = _bin_edges(draws), axes.xaxis if side == "x" else axes.yaxis
    axes.set(**{f"{side}scale": "log" if _is_logarithmic(draws) else "linear", f"{side}lim": edges[[0, -1]]})
    axis.set_minor_formatter(NullFormatter())
    axis.set_major_locator(LogLocator(numticks=4) if _is_logarithmic(draws) else MaxNLocator(3))
    axis.set_tick_params(labelsize=8, label1On=labelled)
    if labelled:
        axis.set_label_text(escape_math(draws.name), fontsize=8.5)


def _draw_pairs(part: SubFigure, draws: pd.DataFrame, priors: Mapping[str, PriorCdf]) -> Axes:
    """Draw the marginals, and the pairwise scatter plots if there are few values. Returns the first panel."""
    names = list(draws)
    paired = len(names) <= MOST_PAIRED
    size = len(names) if paired else math.ceil(math.sqrt(len(names)))
    for row, name in enumerate(names):
        axes = part.add_subplot(size, size, row * (size + 1) + 1 if paired else row + 1)
        style_axes(axes)
        _draw_marginal(axes, draws[name], priors[name])
        _format_axis(axes, "x", draws[name], labelled=not paired or row == size - 1)
        if paired:
            axes.set_title(escape_math(name), fontsize=8.5)
        for column, other in enumerate(names[:row] if paired else []):
            axes = part.add_subplot(size, size, row * size + column + 1)
            style_axes(axes)
            axes.plot(draws[other][:DOTS], draws[name][:DOTS], ".", color=colour(0), ms=2, alpha=0.25, rasterized=True)
            _format_axis(axes, "x", draws[other], labelled=row == size - 1)
            _format_axis(axes, "y", draws[name], labelled=column == 0)
    return part.axes[0]


def _patch_like(band: Collection) -> Patch:
    return Patch(facecolor=tuple(np.ravel(band.get_facecolor())), label=band.get_label())


def posterior_figure(
    draws: pd.DataFrame, priors: Mapping[str, PriorCdf], shown: Sequence[Panel], time: str, title: str
) -> Figure:
    """Plot the fit above a corner plot of `draws` [draw, value], with each prior over its marginal."""
    side = CELL * max(min(len(draws.columns), MOST_PAIRED), 2)
    figure = NotebookFigure(figsize=(max(side, 6.8), side + 3.6), layout="constrained")
    top, bottom = stacked_subfigures(figure, [3, side])
    shown = shown[:MOST_SERIES]
    for place, panel in enumerate(shown, start=1):
        axes = top.add_subplot(1, len(shown), place)
        style_axes(axes)
        draw_fit(axes, panel, time, 13 if len(shown) == 1 else 7)
    first = _draw_pairs(bottom, draws, priors)
    handles = [*top.axes[0].get_legend_handles_labels()[0], *first.get_legend_handles_labels()[0]]
    # Matplotlib 3.9 cannot take a band from a part of the figure into the whole one's legend.
    handles = [_patch_like(each) if isinstance(each, Collection) else each for each in handles]
    figure.legend(handles=handles, loc="outside lower center", ncols=5, frameon=False, fontsize=9)
    figure.suptitle(escape_math(title), fontsize=11)
    return figure
