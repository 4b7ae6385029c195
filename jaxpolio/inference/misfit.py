"""Whether a model that was fitted, by its maximum or its posterior, describes the counts at all."""

import dataclasses
from collections.abc import Iterable

import numpy as np

from jaxpolio.core.numeric import Z
from jaxpolio.inference.likelihoods import LIKELIHOODS
from jaxpolio.inference.problems import Problem
from jaxpolio.inference.residuals import LATEST, residual_p_values
from jaxpolio.storage.saved_fits import FitRecord

NO_OVERDISPERSION = "No overdispersion was found"  # which weakens no estimate
MISFIT = "The model does not fit these counts"  # how every warning of a misfit begins
WAVES_LEVEL, LATEST_LEVEL = 0.025, 0.01  # p-values below which there is a warning, shared among the series
# The share of the counts' sum by which a model must miss them for waves to matter. No real counts are free of pattern.
LEAST_MISS = 0.3


def misfits(warnings: Iterable[str]) -> list[str]:
    return [message for message in warnings if MISFIT in message]


def misfit_first(warnings: Iterable[str]) -> list[str]:
    return sorted(warnings, key=lambda message: MISFIT not in message)


def with_residual_checks(record: FitRecord, problem: Problem) -> FitRecord:
    """The record with the warnings of those checks, if it lacks them, and with any warning of a misfit first."""
    shape, families = problem.counts.shape, np.array([each.family for each in problem.series])
    bands = np.array([[row.expected, *row.interval] for row in record.periods], float).T.reshape(3, *shape)
    values = problem.space.fixed | {name: each.value for name, each in record.estimates.items()}
    dispersions = np.array([np.full(shape[1], values[name]) for name in problem.space.of_series("dispersion")])
    likelihood = problem.likelihood
    if record.stochastic:
        likelihood, dispersions = _noise_of_bands(likelihood, *bands)
    found = []
    for family in dict.fromkeys(families):
        own = families == family
        found += _residual_warnings(problem, own, likelihood, bands[:, own], dispersions[own])
    new = [message for message in found if message not in record.warnings]
    return dataclasses.replace(record, warnings=misfit_first([*new, *record.warnings]))


def _noise_of_bands(likelihood: str, means: np.ndarray, low: np.ndarray, high: np.ndarray) -> tuple[str, np.ndarray]:
    """A likelihood, and its dispersion in each period, as wide as bands that also hold a stochastic model's chance."""
    with np.errstate(all="ignore"):
        if likelihood == "lognormal":
            return likelihood, np.log(high / low) / (2 * Z)
        if not LIKELIHOODS[likelihood].whole:
            return likelihood, (high - low) / (2 * Z)
        extra_variance = (np.maximum(high - means, (high - low) / 2) / Z) ** 2 - means
        return "negative-binomial", np.clip(means**2 / np.maximum(extra_variance, 1e-300), 1e-3, 1e9)


def _residual_warnings(
    problem: Problem, own: np.ndarray, likelihood: str, bands: np.ndarray, dispersions: np.ndarray
) -> list[str]:
    """For the series of one family, which `own` marks. `bands` is [(expected, low, high), series, period]."""
    counts, (means, low, high) = problem.counts[own], bands
    families = len({each.family for each in problem.series})
    subject = f"The counts of {problem.data[own.argmax()].name}" if families > 1 else "They"
    p_values = residual_p_values(likelihood, counts, means, dispersions)
    warnings = []
    if p_values.waves < WAVES_LEVEL / families and np.nansum(abs(counts - means)) > LEAST_MISS * np.nansum(abs(counts)):
        warnings.append(
            f"{MISFIT}. {subject} stay above or below its curve for several periods on end, as with a wave that it "
            "lacks, and it takes that for noise. Fit the latest wave alone with --from, let a value change in time, or "
            "use another model."
        )
    latest = np.flatnonzero(~np.isnan(counts).all(axis=0))[-LATEST:]
    if p_values.latest < LATEST_LEVEL / families and ((counts < low) | (counts > high))[:, latest].any():
        seen, expected = counts[:, latest], np.where(np.isnan(counts), 0, means)[:, latest]
        misses = np.nansum(abs(seen - expected) / np.maximum((high - low)[:, latest], 1e-9), axis=0)
        worst = misses.argmax()
        end = problem.when(problem.data[0].table()["end"][latest[worst]])
        warnings.append(
            f"{MISFIT}. {subject} leave its curve in the latest periods: the period that ends at {end} has "
            f"{np.nansum(seen[:, worst]):.6g}, where it expects {float(f'{expected[:, worst].sum():.2g}'):g}. "
            "Look for a new wave, an importation or late reports, and leave out incomplete periods with --to."
        )
    return warnings


def count_warnings(counts: np.ndarray, expected: np.ndarray, band: np.ndarray, likelihood: str) -> list[str]:
    """`band` has the low and the high end for each count."""
    present, warnings = ~np.isnan(counts), []
    counts, expected, (low, high) = counts[present], expected[present], band[:, present]
    if counts.any() and not 1 / 3 < (ratio := expected.sum() / counts.sum()) < 3:
        warnings.append(
            f"{MISFIT}. It expects {ratio:.2g} times the counts that were seen. Set or free `reporting`, or free more "
            "values."
        )
    by_chance = 0.05 + 0.7 / len(counts) ** 0.5
    if (outside := np.mean((counts < low) | (counts > high))) > by_chance:
        warnings.append(
            f"{MISFIT}. {outside:.0%} of the counts lie outside their 95% band, so the intervals are too narrow."
        )
    return warnings + fraction_warnings(counts, likelihood)


def fraction_warnings(counts: np.ndarray, likelihood: str) -> list[str]:
    message = "Some counts are not whole numbers. For rates or shares, use --likelihood normal."
    return [message] if LIKELIHOODS[likelihood].whole and np.nan_to_num(counts % 1).any() else []
