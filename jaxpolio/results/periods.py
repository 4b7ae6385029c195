"""Observed and expected counts by period, as a fit and a filter present them: in text and in a figure's panels."""

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from jaxpolio.observation.problem import Problem
from jaxpolio.results.rounding import round_to_interval
from jaxpolio.tables.dates import Timeline

if TYPE_CHECKING:
    from jaxpolio.plots.periods import Panel

INTERVAL = {"low": "2.5%", "high": "97.5%"}
ONE_STEP_AHEAD = (
    "expected, with the 95% band of a count, is what the model foresaw of each period from the counts before it."
)


def subject_text(problem: Problem, relation: str) -> str:
    columns = {each.family: data.name for each, data in zip(problem.series, problem.data, strict=True)}
    pairs = " and ".join(f"{name} {relation} {column}" for name, column in columns.items())
    periods = np.count_nonzero(~np.isnan(problem.counts).all(axis=0))
    return f"{problem.configured.title}: {pairs} in {periods} periods ({problem.likelihood})."


def periods_to_read(periods: pd.DataFrame) -> pd.DataFrame:
    """The table of periods, with the expected counts rounded as their bands allow."""
    columns = ["expected", "low", "high"]
    rows = periods[columns].itertuples(index=False)
    whole = bool((periods["observed"].dropna() % 1 == 0).all())
    texts = pd.DataFrame(
        [round_to_interval(value, low, high, whole) for value, low, high in rows], periods.index, columns
    )
    band = [name for name in INTERVAL if (periods[name].dropna() % 1 != 0).any()]
    return periods.assign(**texts[["expected", *band]]).rename(columns=INTERVAL)


def time_label_of(problem: Problem) -> str:
    unit = problem.data[0].unit
    return (Timeline(None, unit) if unit else problem.configured.timeline).label


def series_panels(problem: Problem, periods: pd.DataFrame, heading: str = "") -> list["Panel"]:
    """Split the table of periods into a figure's panels: each series' heading, column name and rows."""
    several, size = len(problem.series) > 1, len(problem.data[0].counts)
    return [
        (", ".join(filter(None, [heading, each.name if several else ""])), data.name, periods[place * size :][:size])
        for place, (each, data) in enumerate(zip(problem.series, problem.data, strict=True))
    ]
