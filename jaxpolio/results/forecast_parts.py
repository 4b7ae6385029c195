"""From outlooks and futures to the parts of a forecast's record."""

import math

import numpy as np

from jaxpolio.bayes.predictive import LEVELS, Outlook
from jaxpolio.filtering.futures import Futures, Silence
from jaxpolio.inference.problems import Problem
from jaxpolio.storage.forecast_records import BranchRecord, EliminationRecord, FutureRecord


def by_level(quantiles: np.ndarray) -> dict[str, float]:
    return dict(zip(map(str, LEVELS), quantiles.tolist(), strict=True))


def future_records(extended: Problem, name: str | None, quantiles: np.ndarray) -> list[FutureRecord]:
    """From [period ahead, level], for the last periods of the problem."""
    rows = extended.data[0].table()[-len(quantiles) :].itertuples()
    return [
        FutureRecord(row.start, row.end, step + 1, by_level(quantiles[step]), name) for step, row in enumerate(rows)
    ]


def period_records(extended: Problem, outlook: Outlook) -> list[FutureRecord]:
    pairs, several = zip(extended.series, outlook.quantiles, strict=True), len(extended.series) > 1
    return [row for each, own in pairs for row in future_records(extended, each.name if several else None, own)]


def elimination_records(extended: Problem, futures: Futures, silence: Silence | None) -> list[EliminationRecord] | None:
    if math.isnan(futures.gone[0]):
        return None
    ends, unknown = extended.data[0].table()["end"][-len(futures.gone) :], [math.nan] * len(futures.gone)
    rows = zip(ends, futures.gone, *((silence.gone, silence.chances) if silence else (unknown, unknown)), strict=True)
    return [EliminationRecord(end, horizon, *chances) for horizon, (end, *chances) in enumerate(rows, 1)]


def branch_record(extended: Problem, outlook: Outlook, futures: Futures | None = None) -> BranchRecord:
    """`futures` are those behind the outlook, if the model is stochastic."""
    return BranchRecord(
        periods=period_records(extended, outlook),
        ahead={name: by_level(each) for name, each in outlook.sums.items()},
        mean=outlook.means,
        extinct=None if futures is None or math.isnan(futures.gone[0]) else futures.gone,
    )
