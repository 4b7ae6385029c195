"""One series' estimates, with their intervals and the band in which new counts would fall."""

from typing import NamedTuple

import numpy as np
import pandas as pd
import scipy.special

from jaxpolio.core.domains import DOMAINS, from_line
from jaxpolio.core.numeric import Z
from jaxpolio.core.underflow import SMALLEST_EXPECTED
from jaxpolio.inference.likelihoods import LIKELIHOODS
from jaxpolio.inference.objective import Objective, densities
from jaxpolio.inference.search import ROUGH_STEPS, Optimum, Search, polish
from jaxpolio.inference.space import Space
from jaxpolio.inference.uncertainty import Laplace, Walk, laplace, profiles, targets_of
from jaxpolio.support.progress import progress
from jaxpolio.support.waiting import waiting

FAST = (
    "The best fit takes very many steps, as when a free duration tends to 0. Leave such a value out of --free, or "
    "give it a --prior."
)
DRAWS = 4000
DOUBTFUL = 0.6  # a standard deviation on the line, past which a normal curve is no safe guide


class Estimate(NamedTuple):
    space: Space
    optimum: Optimum
    covariance: np.ndarray
    table: pd.DataFrame  # value, low, high and method, for each free value and for R0
    walks: list[Walk]  # along the profiles
    expected: np.ndarray  # [period]
    bands: np.ndarray  # [(expected, low, high), period], all finite
    log_likelihood: float
    at_maximum: bool
    converged: bool  # at a maximum, on steps that are accurate or were given
    starts_at_best: int


class Neighbourhood(NamedTuple):
    """What the likelihood is like about an optimum. A target is a coordinate, or else log R0."""

    optimum: Optimum
    laplace: Laplace
    levels: np.ndarray  # [target]
    spreads: np.ndarray  # [target]: Laplace's standard deviations
    walks: list[Walk]
    better: np.ndarray | None  # a point that a walk found


def estimate(objective: Objective, group: int, found: Search, profile: bool, seed: int) -> Estimate:
    near = _explore(objective, group, found.points[:3], profile)
    for _ in range(3):
        if near.better is not None:
            near = _explore(objective, group, near.better[None], profile)
    optimum, expected = near.optimum, near.laplace.value.expected[0]
    total = _log_likelihood(objective, group, optimum, expected)
    at_maximum = bool(near.laplace.converged and near.better is None and np.isfinite(total))
    inaccurate = optimum.error > objective.method.tolerance and objective.method.dt is None
    return Estimate(
        space=objective.space,
        optimum=optimum,
        covariance=near.laplace.covariance,
        table=_table(objective.space, near, _multiplier(objective, group, optimum)),
        walks=near.walks,
        expected=expected,
        bands=_bands(objective, optimum, near.laplace, seed),
        log_likelihood=total,
        at_maximum=at_maximum,
        converged=at_maximum and not inaccurate,
        starts_at_best=int((found.losses < found.losses[0] + 0.05).sum()),
    )


def _explore(objective: Objective, group: int, starts: np.ndarray, profile: bool) -> Neighbourhood:
    optimum = polish(objective, group, starts)
    local = laplace(objective, group, optimum)
    (levels,), (slopes,) = targets_of(objective)(optimum.point[None])
    spreads = np.sqrt(np.maximum(np.einsum("tc,cd,td->t", slopes, local.covariance, slopes), 0))
    wanted = _to_profile(objective.space, optimum, spreads, slopes, profile) if np.isfinite(optimum.loss) else []
    advice = FAST if objective.steps > 2 * ROUGH_STEPS else ""
    with progress(2 * len(wanted), "ends of intervals") as advance, waiting("finding the intervals", advice):
        walks, better = profiles(objective, group, optimum, wanted, np.maximum(spreads, 1e-9), advance)
    return Neighbourhood(optimum, local, levels, spreads, walks, better)


def _to_profile(space: Space, optimum: Optimum, spreads: np.ndarray, slopes: np.ndarray, always: bool) -> list[int]:
    """Laplace's intervals mislead on a boundary or a ridge, so there the profile's take their place."""
    size, modelled = len(space.names), ~space.dispersions
    doubtful = (optimum.sides != 0) | (spreads[:size] > np.where(modelled, DOUBTFUL, 2) * space.widths)
    if always or (doubtful & modelled).any():
        return [index for index in range(len(spreads)) if np.abs(slopes[index]).max() > 1e-9]
    return list(np.flatnonzero(doubtful))


def _log_likelihood(objective: Objective, group: int, optimum: Optimum, expected: np.ndarray) -> float:
    """Unlike the loss, it has no floor under the expected counts: one too small to be accurate counts as 0."""
    expected = np.where(expected < SMALLEST_EXPECTED, 0, expected)
    counts, dispersion = objective.counts[group], objective.dispersions(optimum.point)
    present = ~np.isnan(counts)
    terms, _, _ = densities(objective.likelihood, counts[present], expected[present], dispersion[present])
    return float(terms.sum())


def _multiplier(objective: Objective, group: int, optimum: Optimum) -> float:
    """Standard errors in half a 95% interval: Student's t where the noise is itself estimated, as in regression."""
    estimated = objective.space.dispersions & (optimum.sides == 0)
    if not estimated.any():
        return Z
    periods = int(np.count_nonzero(~np.isnan(objective.counts[group])))
    freedom = max(periods - int((~objective.space.dispersions).sum()), 1)
    # The maximum-likelihood estimate of a normal's deviation is too small, by this factor.
    correction = 1 if LIKELIHOODS[objective.likelihood].whole else (periods / freedom) ** 0.5
    return float(scipy.special.stdtrit(freedom, 0.975) * correction)


def _table(space: Space, near: Neighbourhood, multiplier: float) -> pd.DataFrame:
    ends = near.levels[:, None] + multiplier * np.outer(near.spreads, [-1, 1])
    for walk in near.walks:
        distance = np.inf if walk.end is None else walk.end
        ends[walk.target, int(walk.side > 0)] = near.levels[walk.target] + walk.side * distance
    on_line = np.column_stack([near.levels, ends])
    names, domains = [*space.names, "r0"][: len(on_line)], [*space.domains, DOMAINS["positive"]]
    with np.errstate(over="ignore"):
        rows = [from_line(np, domain, row) for domain, row in zip(domains, on_line, strict=False)]
    table = pd.DataFrame(rows, pd.Index(names, name="name"), ["value", "low", "high"])
    profiled = {walk.target for walk in near.walks}
    table["method"] = ["profile" if target in profiled else "laplace" for target in range(len(rows))]
    return table


def _bands(objective: Objective, optimum: Optimum, local: Laplace, seed: int) -> np.ndarray:
    """Where a new count would fall: the observation's noise, about a mean that has the estimates' uncertainty."""
    random, expected = np.random.default_rng(seed), np.nan_to_num(local.value.expected[0], posinf=0)
    with np.errstate(all="ignore"):
        relative = local.value.jacobian[0] / expected[:, None]
        spread = np.sqrt(np.einsum("pc,cd,pd->p", relative, local.covariance, relative))
    spread = np.minimum(np.nan_to_num(spread), 3)
    draw, dispersions = LIKELIHOODS[objective.likelihood].draw, objective.dispersions(optimum.point)
    ends = []
    for mean, sd, dispersion in zip(expected, spread, dispersions, strict=True):
        means = mean * np.exp(sd * random.normal(size=DRAWS))
        ends.append(np.quantile(draw(random, means, dispersion), [0.025, 0.975], method="nearest"))
    return np.vstack([expected, np.transpose(ends)])
