"""Figures of R0: what moves it, how it runs down over time, and where it changes the equilibria."""

from typing import Any

import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from jaxpolio.plots.style import colour, label, panels, text
from jaxpolio.plots.time_axes import label_times
from jaxpolio.tables.timeline import Timeline

MOST_BARS = 20


def tornado(axes: Axes, values: pd.Series, x: str, title: str) -> None:
    """Signed bars, the largest at the top."""
    values = values.dropna().sort_values(key=abs).tail(MOST_BARS)
    shades = [colour(1) if value > 0 else colour(0) for value in values]
    bars = axes.barh([text(name) for name in values.index], values, color=shades)
    axes.bar_label(bars, [f"{value + 0:.2g}".replace("-", "−") for value in values], padding=3, size=8)
    axes.axvline(0, color="0.2", lw=0.8)
    reach = 1.35 * (values.abs().max() if values.any() else 1)
    axes.set_xlim(-reach, reach)
    axes.grid(False, axis="y")
    label(axes, x, "", title)


def _shares(axes: Axes, shares: pd.Series) -> None:
    shown = shares.dropna().nlargest(MOST_BARS) if len(shares) > MOST_BARS else shares
    axes.barh([text(name) for name in shown.index], 100 * shown, color=colour(2))
    axes.invert_yaxis()
    axes.grid(False, axis="y")
    most = f" (the first {len(shown)} of {len(shares):,})" if len(shown) < len(shares) else ""
    label(axes, "Share of R0 (%), within its stratum", "", f"The groups that drive R0{most}")


def bifurcation(axes: Axes, sweep: pd.DataFrame, name: str, unit: str) -> None:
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


def analysis(
    elasticities: pd.Series,
    effective: pd.Series | None,
    sweep: pd.DataFrame | None,
    time: Timeline,
    unit: str,
    title: str,
    groups: pd.Series | None = None,
) -> Figure:
    height = max(3.0, 0.24 * min(max(len(elasticities), 0 if groups is None else len(groups)), MOST_BARS))
    count = sum(table is not None for table in (elasticities, groups, effective, sweep))
    figure, axes = panels(count, title, size=(4.6, height))
    tornado(axes[0], elasticities, "Change in R0 (%) for a rise of 1%", "Elasticities")
    if groups is not None:
        _shares(axes.pop(1), groups)
    if effective is not None:
        axes[1].plot(effective, color=colour(0))
        axes[1].axhline(1, color="0.4", lw=0.8, ls=":")
        label_times(axes[1], time, "Effective reproduction number", "Along the trajectory")
    if sweep is not None:
        bifurcation(axes[-1], sweep, str(sweep.columns[0]), unit)
    return figure
