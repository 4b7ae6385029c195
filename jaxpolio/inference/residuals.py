"""Predictive checks of a fit's residuals: whether they run in waves, and whether the latest are too large.

A model that misses the course of the counts makes up for it with a wide dispersion, so that nearly every count lies in
its band. The order of the residuals still shows the misfit. Each statistic is compared with its values for counts
that are drawn from the fitted model (Gelman, Meng and Stern 1996). The model was fitted to the real counts and not to
the drawn ones, so the p-values err on the large side.
"""

from typing import NamedTuple

import numpy as np
import scipy.special

from jaxpolio.inference.likelihoods import LIKELIHOODS

FEWEST_COUNTS, LATEST = 6, 3  # periods: that a series needs for a check, and that count as its latest
FEWEST_REPLICATES, MOST_REPLICATES, MOST_NUMBERS = 200, 2000, 4_000_000
# A pattern matters only in residuals that have this share of their usual sum of squares.
LEAST_SQUARES = 0.4


class PValues(NamedTuple):
    waves: float  # the chance of residuals that follow so smooth a curve
    latest: float  # the chance that the latest one, two or three lie so far to one side


def deviance_residuals(likelihood: str, counts: np.ndarray, means: np.ndarray, dispersions: np.ndarray) -> np.ndarray:
    """Signed square roots of the deviance, which are about standard normal if the model is right."""
    if likelihood == "lognormal":
        return np.asarray(np.log(counts / means) / dispersions)
    if not LIKELIHOODS[likelihood].whole:
        return np.asarray((counts - means) / dispersions)
    means = np.maximum(means, 1e-100)
    excess = counts - means
    if LIKELIHOODS[likelihood].dispersion:
        excess = (dispersions + counts) * np.log1p(excess / (dispersions + means))
    halves = scipy.special.xlogy(counts, counts / means) - excess
    return np.asarray(np.sign(counts - means) * np.sqrt(2 * np.maximum(halves, 0)))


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
            residuals = deviance_residuals(likelihood, np.hstack([seen, drawn]), mean, dispersion)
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
