"""Counts as they would be seen: what each draw expects, with the noise of the likelihood."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from jaxpolio.inference.likelihoods import LIKELIHOODS
from jaxpolio.inference.prediction import Predictor, by_series
from jaxpolio.inference.problems import Problem
from jaxpolio.support.errors import ComputationError, InputError
from jaxpolio.support.progress import progress

# The forecast hubs' 23 levels.
LEVELS = (0.01, 0.025, *(round(0.05 * step, 2) for step in range(1, 20)), 0.975, 0.99)
FORECAST_DRAWS = 40_000  # each draw is used several times, since noise is cheap
MOST_HELD = 10_000_000  # numbers in one array of series × periods × draws
MOST_FORECASTS = 25_000  # series × periods ahead × scenarios, which leaves each at least 400 draws


def noisy(
    problem: Problem, values: Mapping[str, np.ndarray], expected: np.ndarray, random: np.random.Generator
) -> np.ndarray:
    """Counts [series, period, draw]."""
    dispersions = np.broadcast_to(by_series(problem.space, "dispersion", values), expected.shape)
    with np.errstate(all="ignore"):
        return LIKELIHOODS[problem.likelihood].draw(random, expected, dispersions).astype(float)


def quantiles_of(problem: Problem, samples: np.ndarray, levels: Sequence[float] = LEVELS) -> np.ndarray:
    """[..., level], along the last axis. Those of whole counts are whole."""
    if LIKELIHOODS[problem.likelihood].whole:
        return np.moveaxis(np.quantile(samples, levels, axis=-1, method="inverted_cdf"), 0, -1)
    return np.moveaxis(np.quantile(samples, levels, axis=-1), 0, -1)


def replicated(problem: Problem, predictor: Predictor, values: Mapping[str, np.ndarray]) -> np.ndarray:
    """[(expected, low, high), series × period]: the median expectation, and the 95% band of a new count."""
    expected = predictor.expected(values)
    random, blocks = np.random.default_rng([problem.options.seed, 1, 1]), []
    for block in np.array_split(expected, min(-(-expected.size // MOST_HELD), expected.shape[1]), axis=1):
        band = quantiles_of(problem, noisy(problem, values, block, random), (0.025, 0.975))
        blocks.append(np.dstack([np.median(block, axis=-1), band]))
    return np.hstack(blocks).reshape(-1, 3).T


def banded(
    problem: Problem, values: Mapping[str, np.ndarray], expected: np.ndarray, random: np.random.Generator
) -> np.ndarray:
    """As `replicated`, from what particles expect. It has their mean, and leaves out those that are NaN."""
    known = np.isfinite(expected)
    counts = noisy(problem, values, np.where(known, expected, 0), random)
    rows = np.full((3, expected[..., 0].size), np.nan)
    for place, (own, seen, usable) in enumerate(
        zip(*(each.reshape(rows.shape[1], -1) for each in (expected, counts, known)), strict=True)
    ):
        if usable.any():
            rows[:, place] = own[usable].mean(), *quantiles_of(problem, seen[usable], (0.025, 0.975))
    return rows


class Outlook(NamedTuple):
    quantiles: np.ndarray  # [series, period ahead, level]
    sums: dict[str, np.ndarray]  # [level], of the periods ahead together: for each family, and then each of its labels
    together: dict[str, np.ndarray]  # [period ahead, level], of all the labels of each family that has some
    means: dict[str, float]  # of those sums, without the noise
    failed: float  # the share of the draws whose trajectory fails in those periods, and which are left out


def check_forecast_size(problem: Problem, ahead: int, scenarios: int) -> None:
    if (size := len(problem.series) * ahead * max(scenarios, 1)) > MOST_FORECASTS:
        each = f" × {scenarios} scenarios" if scenarios else ""
        raise InputError(
            f"{len(problem.series):,} series × {ahead:,} periods ahead{each} make {size:,} forecasts, and the limit is "
            f"{MOST_FORECASTS:,}. Give a smaller --ahead, or forecast fewer of them at a time."
        )


def most_draws(problem: Problem, ahead: int) -> int:
    """The most draws whose counts ahead are held at once. Draws are shuffled, so the first are a fair sample."""
    return max(MOST_HELD // (len(problem.series) * ahead), 1)


def outlook_of(problem: Problem, values: Mapping[str, np.ndarray], ahead: int) -> Outlook:
    """For the problem's last periods, whose counts the draws have not seen. It uses the first `most_draws`."""
    values = {name: each[: most_draws(problem, ahead)] for name, each in values.items()}
    predictor, count = Predictor(problem, values), len(next(iter(values.values())))
    size, blocks = max(MOST_HELD // (8 * problem.counts.size), 64), []
    with progress(count, "draws") as advance:
        for first in range(0, count, size):
            block = predictor.expected({name: each[first : first + size] for name, each in values.items()})
            blocks.append(block[:, -ahead:].copy())
            advance(min(first + size, count))
    expected = np.concatenate(blocks, axis=-1)
    sound = np.flatnonzero(np.isfinite(expected).all(axis=(0, 1)))
    if not sound.size:
        raise ComputationError("Every draw's trajectory fails in the periods ahead. Look at one with `simulate`.")
    repeats = max(min(FORECAST_DRAWS, most_draws(problem, ahead)) // len(sound), 1)
    chosen = np.tile(sound, repeats)
    return outlook_from(problem, values, expected[..., chosen], chosen, 1 - len(sound) / expected.shape[-1])


def outlook_from(
    problem: Problem, values: Mapping[str, np.ndarray], expected: np.ndarray, draws: np.ndarray, failed: float
) -> Outlook:
    """From what is expected [series, period ahead, future], where each future has the values of one of the `draws`."""
    random = np.random.default_rng([problem.options.seed, 1, 2])
    counts = noisy(problem, {name: each[draws] for name, each in values.items()}, expected, random)
    sums = {name: quantiles_of(problem, counts[own].sum(axis=(0, 1))) for name, own in problem.summands.items()}
    labels = {
        each.joint: [other.joint == each.joint for other in problem.series] for each in problem.series if each.joint
    }
    together = {name: quantiles_of(problem, counts[own].sum(axis=0)) for name, own in labels.items()}
    means = {name: float(expected[own].sum(axis=(0, 1)).mean()) for name, own in problem.summands.items()}
    return Outlook(quantiles_of(problem, counts), sums, together, means, failed)
