"""The figures that stand beside a report's answers: one panel or a few, small enough to read on a phone."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from jaxpolio.ensembles.plots import Curves, draw_bands, draw_rates
from jaxpolio.fitting.plots import fit_figure
from jaxpolio.forecasting.plots import Fan, draw_elimination, draw_fan, forecast_figure
from jaxpolio.plots.periods import Panel, draw_counts, draw_fit, label_periods, period_midpoints
from jaxpolio.plots.style import (
    COLOURS,
    colour,
    draw_quantile_band,
    escape_math,
    label,
    label_times,
    legend,
    line_style,
    panels,
)
from jaxpolio.stability.plots import draw_bifurcation
from jaxpolio.tables.dates import DAYS, Timeline

SIZE, STACKED_SIZE = (4.7, 2.8), (4.7, 2.1)  # inches
TICKS, MOST_BARS, MOST_STACKED = 7, 8, 4


class Counted(NamedTuple):
    """Counts of a flow, in model time."""

    starts: np.ndarray
    ends: np.ndarray
    counts: np.ndarray


def _single_panel() -> tuple[Figure, Axes]:
    figure, (axes,) = panels(1, size=SIZE)
    return figure, axes


def _stacked_panels(count: int) -> tuple[Figure, list[Axes]]:
    return panels(count, columns=1, size=SIZE if count == 1 else STACKED_SIZE)


def fit_answer(shown: Sequence[Panel], time: str) -> Figure:
    if len(shown) > MOST_STACKED:
        return fit_figure(shown, time, "")
    figure, axes = _stacked_panels(len(shown))
    for each, panel in zip(axes, shown, strict=True):
        draw_fit(each, panel, time, TICKS)
    legend(figure, axes[0], 3)
    return figure


def forecast_answer(fans: Sequence[Fan], time: str, foreseen: bool) -> Figure:
    fans = [each._replace(backtest=None) for each in fans]
    if len(fans) > MOST_STACKED:
        return forecast_figure(fans, time, "", foreseen)
    figure, axes = _stacked_panels(len(fans))
    for each, fan in zip(axes, fans, strict=True):
        draw_fan(each, fan, foreseen)
        label_periods(each, (fan.heading, fan.counted, fan.past), time, TICKS)
    legend(figure, axes[0], 2 if foreseen else 3)
    return figure


def branches_answer(past: Panel, futures: Mapping[str, pd.DataFrame], time: str) -> Figure:
    """Plot the counts, and each scenario's forecast median and 95% interval."""
    figure, axes = _single_panel()
    draw_counts(axes, past[2])
    for index, (name, rows) in enumerate(list(futures.items())[: len(COLOURS)]):
        axes.plot(
            period_midpoints(rows),
            rows["q0.5"],
            line_style(index),
            color=colour(index),
            marker=".",
            label=escape_math(name),
        )
        axes.fill_between(period_midpoints(rows), rows["q0.025"], rows["q0.975"], color=colour(index), alpha=0.14, lw=0)
    label_periods(axes, ("Medians, with 95% intervals", *past[1:]), time, TICKS)
    legend(figure, axes, 2)
    return figure


def elimination_answer(curves: pd.DataFrame, time: str) -> Figure:
    figure, axes = _single_panel()
    draw_elimination(axes, curves, time)
    return figure


def _reporting_span(timeline: Timeline, length: float) -> tuple[str, float]:
    """The day, week, month or year that is nearest to this length, in words and in model time."""
    if timeline.unit not in DAYS:
        return "per unit of time", 1
    unit = min(DAYS, key=lambda each: abs(np.log(DAYS[each] / (length * DAYS[timeline.unit]))))
    return f"a {unit}", DAYS[unit] / DAYS[timeline.unit]


def scenarios_answer(
    curves: Curves, noun: str, counted: Counted | None, campaigns: Sequence[Sequence[float]]
) -> Figure:
    """Plot each scenario's epidemic curve over any counts, and mark the times in its entry of `campaigns`."""
    figure, axes = _single_panel()
    if not curves.cumulative:
        draw_bands(axes, curves)
    else:
        end = max(rows["time"].max() for rows in curves.bands.values())
        lengths = counted.ends - counted.starts if counted else np.array([end / 50])
        per, span = _reporting_span(curves.time, float(np.median(lengths)))
        if counted:
            heights = counted.counts * span / lengths
            axes.bar(counted.starts, heights, lengths, align="edge", color="0.8", ec="white", lw=0.4, label="Counted")
        draw_rates(axes, curves, span)
        label_times(axes, curves.time, f"{noun.capitalize()} {per}, mean of all runs")
    rows = [(index, times) for index, times in enumerate(campaigns[: len(COLOURS)]) if times]
    along = axes.get_xaxis_transform()
    for row, (index, times) in enumerate(rows):
        axes.plot(
            times, [1.02 + 0.04 * row] * len(times), "v", color=colour(index), ms=5, transform=along, clip_on=False
        )
    if rows:
        axes.plot([], [], "v", color="0.3", ms=5, label="Campaign")
    legend(figure, axes, 2 if max(map(len, curves.bands)) < 28 else 1)
    return figure


def course_answer(rows: pd.DataFrame, timeline: Timeline, y: str, heading: str) -> Figure:
    """Plot one quantity over time. `rows` has `time` and `q0.5`, and an ensemble's has the other quantiles."""
    figure, axes = _single_panel()
    if "q0.25" in rows:
        draw_quantile_band(axes, rows, colour(0))
        legend(figure, axes, 3)
    else:
        axes.plot(rows["time"], rows["q0.5"], color=colour(0))
    label_times(axes, timeline, y, heading)
    return figure


def shares_answer(totals: pd.Series) -> Figure:
    """Plot the first of the total Sobol indices as bars, in per cent."""
    figure, axes = _single_panel()
    shown = totals.dropna().head(MOST_BARS)[::-1].clip(0, 1)
    axes.barh([escape_math(name) for name in shown.index], 100 * shown, 0.6, color=colour(0))
    axes.grid(False, axis="y")
    label(axes, "Part in the variance (%)", "")
    return figure


def sweep_answer(sweep: pd.DataFrame, unit: str) -> Figure:
    figure, axes = _single_panel()
    draw_bifurcation(axes, sweep, str(sweep.columns[0]), unit)
    return figure
