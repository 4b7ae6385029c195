"""Figures of R0: its elasticities, the effective reproduction number over time, and bifurcation diagrams."""

from typing import Any

import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from jaxpolio.plots.style import MOST_BARS, colour, draw_tornado, escape_math, label, label_times, panels
from jaxpolio.tables.dates import Timeline


def _draw_r0_shares(axes: Axes, shares: pd.Series) -> None:
    shown = shares.dropna().nlargest(MOST_BARS) if len(shares) > MOST_BARS else shares
    axes.barh([escape_math(name) for name in shown.index], 100 * shown, color=colour(2))
    axes.invert_yaxis()
    axes.grid(False, axis="y")
    most = f" (the first {len(shown)} of {len(shares):,})" if len(shown) < len(shares) else ""
    label(axes, "Share of R0 (%), within its stratum", "", f"The groups that drive R0{most}")


def draw_bifurcation(axes: Axes, sweep: pd.DataFrame, name: str, unit: str) -> None:
    """Plot the number infected at each equilibrium against the parameter `name`, marked by stability."""
    styles: dict[str, dict[str, Any]] = {
        "stable": {"color": colour(0)},
        "unstable": {"facecolor": "white", "edgecolor": colour(1)},
        "marginal": {"color": "black", "marker": "x"},
        "unknown": {"color": "0.6", "marker": "."},
    }
    for verdict, rows in sweep.groupby("verdict"):
        axes.scatter(rows[name], rows["infected"], s=14, label=str(verdict), **styles[str(verdict)])
    axes.legend(frameon=False, fontsize=9)
    title = (
        "Equilibria with the rates held still;\ninvasion by the periodic R0" if "periodic_r0" in sweep else "Equilibria"
    )
    label(axes, name, f"Infected ({unit})", title)


def analysis_figure(
    elasticities: pd.Series,
    effective: pd.Series | None,
    sweep: pd.DataFrame | None,
    time: Timeline,
    unit: str,
    title: str,
    groups: pd.Series | None = None,
) -> Figure:
    """Plot R0's elasticities, and a panel for each other table that is given.

    `groups` has each group's share of R0, `effective` the effective reproduction number by time, and `sweep` the
    equilibria along the parameter in its first column.
    """
    height = max(3.0, 0.24 * min(max(len(elasticities), 0 if groups is None else len(groups)), MOST_BARS))
    count = sum(table is not None for table in (elasticities, groups, effective, sweep))
    figure, axes = panels(count, title, size=(4.6, height))
    draw_tornado(axes[0], elasticities, "Change in R0 (%) for a rise of 1%", "Elasticities")
    if groups is not None:
        _draw_r0_shares(axes.pop(1), groups)
    if effective is not None:
        axes[1].plot(effective, color=colour(0))
        axes[1].axhline(1, color="0.4", lw=0.8, ls=":")
        label_times(axes[1], time, "Effective reproduction number", "Along the trajectory")
    if sweep is not None:
        draw_bifurcation(axes[-1], sweep, str(sweep.columns[0]), unit)
    return figure
