"""Whether a model that was fitted, by its maximum or its posterior, describes the counts at all."""

import dataclasses
from collections.abc import Iterable

import numpy as np

from jaxpolio.core.numeric import Z
from jaxpolio.inference.diagnostics import misfit_in_latest, misfit_in_waves
from jaxpolio.inference.likelihoods import LIKELIHOODS
from jaxpolio.inference.problems import Problem
from jaxpolio.inference.residuals import LATEST, residual_p_values
from jaxpolio.storage.saved_fits import FitRecord
from jaxpolio.support.diagnostics import Diagnostic, messages

WAVES_LEVEL, LATEST_LEVEL = 0.025, 0.01  # p-values below which there is a warning, shared among the series
# The share of the counts' sum by which a model must miss them for waves to matter. No real counts are free of pattern.
LEAST_MISS = 0.3


def misfit_first(diagnostics: Iterable[Diagnostic]) -> list[Diagnostic]:
    return sorted(diagnostics, key=lambda each: each.code != "misfit")


def with_residual_checks(record: FitRecord, problem: Problem) -> FitRecord:
    """The record with the warnings of its residuals, if it lacks them, and with any warning of a misfit first."""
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
    # By message, since a fit of an earlier release saved only those.
    new = [each for each in found if each.message not in messages(record.diagnostics)]
    return dataclasses.replace(record, diagnostics=misfit_first([*new, *record.diagnostics]))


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
