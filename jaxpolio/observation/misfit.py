"""Whether a fitted model describes its counts, by predictive checks of its residuals.

A model that misses the course of the counts makes up for it with a wide dispersion, so that nearly every count lies in
its band. The order of the residuals still shows the misfit. Each statistic is compared with its values for counts that
are drawn from the fitted model (Gelman, Meng and Stern 1996). The model was fitted to the real counts and not to the
drawn ones, so the p-values err on the large side.
"""

import dataclasses
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from jaxpolio.observation.diagnostics import misfit_in_latest, misfit_in_waves
from jaxpolio.observation.likelihoods import LIKELIHOODS
from jaxpolio.observation.problem import Problem
from jaxpolio.storage.saved_fits import FitRecord
from jaxpolio.support.diagnostics import Diagnostic, messages

WAVES_LEVEL, LATEST_LEVEL = 0.025, 0.01  # p-values below which there is a warning, shared among the series
# The share of the counts' sum by which a model must miss them for waves to matter. No real counts are free of pattern.
LEAST_MISS = 0.3

FEWEST_COUNTS, LATEST = 6, 3  # periods: that a series needs for a check, and that count as its latest
FEWEST_REPLICATES, MOST_REPLICATES, MOST_NUMBERS = 200, 2000, 4_000_000
# A pattern matters only in residuals that have this share of their usual sum of squares.
LEAST_SQUARES = 0.4


def misfit_first(diagnostics: Iterable[Diagnostic]) -> list[Diagnostic]:
    return sorted(diagnostics, key=lambda each: each.code != "misfit")


def with_residual_checks(record: FitRecord, problem: Problem) -> FitRecord:
    """The record with the warnings of its residuals, if it lacks them, and with any warning of a misfit first."""
    shape, families = problem.counts.shape, np.array([each.family for each in problem.series])
    bands = np.array([[row.expected, *row.interval] for row in record.periods], float).T.reshape(3, *shape)
    values = problem.space.fixed | {name: each.value for name, each in record.estimates.items()}
    dispersions = np.array([np.full(shape[1], values[name]) for name in problem.observation.dispersion])
    likelihood = problem.likelihood
    if record.stochastic:
        # The bands also hold the chance of the process itself, so the noise is taken to be as wide as they are.
        with np.errstate(all="ignore"):
            likelihood, dispersions = problem.observation.likelihood.matching_band(*bands)
    found = []
    for family in dict.fromkeys(families):
        own = families == family
        found += _residual_warnings(problem, own, likelihood, bands[:, own], dispersions[own])
    # By message, since a fit of an earlier release saved only those.
    new = [each for each in found if each.message not in messages(record.diagnostics)]
    return dataclasses.replace(record, diagnostics=misfit_first([*new, *record.diagnostics]))


def _residual_warnings(
    problem: Problem, own: np.ndarray, likelihood: str, bands: np.ndarray, dispersions: np.ndarray
) -> list[Diagnostic]:
    """For the series of one family, which `own` marks. `bands` is [(expected, low, high), series, period]."""
    counts, (means, low, high) = problem.counts[own], bands
    families = len({each.family for each in problem.series})
    series = problem.data[own.argmax()].name if families > 1 else None
    p_values = residual_p_values(likelihood, counts, means, dispersions)
    warnings = []
    if p_values.waves < WAVES_LEVEL / families and np.nansum(abs(counts - means)) > LEAST_MISS * np.nansum(abs(counts)):
        warnings.append(misfit_in_waves(series, p_values.waves))
    latest = np.flatnonzero(~np.isnan(counts).all(axis=0))[-LATEST:]
    if p_values.latest < LATEST_LEVEL / families and ((counts < low) | (counts > high))[:, latest].any():
        seen, expected = counts[:, latest], np.where(np.isnan(counts), 0, means)[:, latest]
        misses = np.nansum(abs(seen - expected) / np.maximum((high - low)[:, latest], 1e-9), axis=0)
        worst = misses.argmax()
        end = problem.when(problem.data[0].table()["end"][latest[worst]])
        warnings.append(
            misfit_in_latest(series, p_values.latest, end, np.nansum(seen[:, worst]), expected[:, worst].sum())
        )
    return warnings


class PValues(NamedTuple):
    waves: float  # the chance of residuals that follow so smooth a curve
    latest: float  # the chance that the latest one, two or three lie so far to one side


def residual_p_values(likelihood: str, counts: np.ndarray, means: np.ndarray, dispersions: np.ndarray) -> PValues:
    """For arrays [series, period], whose series are judged together. Periods with no count are passed over.

    Smoothness is measured by the residuals' squared second differences over their squares, as in von Neumann's ratio.
    That finds a missed wave in a short series more often than their autocorrelation or their runs do.
    """
    replicates = int(np.clip(MOST_NUMBERS // counts.size, FEWEST_REPLICATES, MOST_REPLICATES))
    random = np.random.default_rng(0)
    # Column 0 is for the real counts, and the others for the drawn ones.
    squares, bends, latest = np.zeros(1 + replicates), np.zeros(1 + replicates), np.zeros((LATEST, 1 + replicates))
    for series in zip(counts, means, dispersions, strict=True):
        known = np.isfinite(series).all(axis=0)
        if known.sum() < FEWEST_COUNTS:
            continue
        seen, mean, dispersion = (each[known, None] for each in series)
        with np.errstate(all="ignore"):
            drawn = LIKELIHOODS[likelihood].draw(random, mean.repeat(replicates, axis=1), dispersion)
            residuals = LIKELIHOODS[likelihood].deviance_residuals(np.hstack([seen, drawn]), mean, dispersion)
            squares += (residuals**2).sum(axis=0)
            bends += (np.diff(residuals, 2, axis=0) ** 2).sum(axis=0)
            latest += residuals[::-1][:LATEST].cumsum(axis=0) ** 2 / np.arange(1, LATEST + 1)[:, None]
    if not 0 < squares[0] < np.inf:
        return PValues(1.0, 1.0)
    matters = squares[0] >= LEAST_SQUARES * np.median(squares)
    waves = _share_as_large(-bends / np.maximum(squares, 1e-300)) if matters else 1.0
    return PValues(waves, _share_as_large(latest.max(axis=0)))


def _share_as_large(statistics: np.ndarray) -> float:
    return float(np.mean(statistics >= statistics[0]))
