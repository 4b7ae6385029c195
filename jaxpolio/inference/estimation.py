"""One series' estimates, with their intervals and with every doubt about them put into words."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import scipy.special

from jaxpolio.core.domains import DOMAINS, from_line
from jaxpolio.core.numeric import Z
from jaxpolio.core.precision import constant_warnings
from jaxpolio.core.values import system_of
from jaxpolio.inference.likelihoods import LIKELIHOODS
from jaxpolio.inference.objective import Objective, densities
from jaxpolio.inference.search import Optimum, Search, polish
from jaxpolio.inference.space import Space
from jaxpolio.inference.uncertainty import Laplace, Walk, laplace, profiles, targets_of
from jaxpolio.support.errors import listing

DRAWS = 4000
DOUBTFUL = 0.6  # a standard deviation on the line, past which a normal curve is no safe guide
RIVAL = 4.0  # another optimum within this much log-likelihood of the best is a real alternative


class Estimate(NamedTuple):
    table: pd.DataFrame  # value, low, high and method, for each free value and for R0
    bands: np.ndarray  # [(expected, low, high), period]
    log_likelihood: float
    converged: bool
    starts_at_best: int
    point: np.ndarray
    covariance: np.ndarray
    warnings: list[str]


def estimate(objective: Objective, group: int, found: Search, profile: bool, seed: int) -> Estimate:
    space, size, starts = objective.space, len(objective.space.names), found.points[:3]
    for _ in range(4):
        optimum = polish(objective, group, starts)
        local = laplace(objective, group, optimum)
        (levels,), (slopes,) = targets_of(objective)(optimum.point[None])
        spreads = np.sqrt(np.maximum(np.einsum("tc,cd,td->t", slopes, local.covariance, slopes), 0))
        wanted = _to_profile(space, optimum, spreads, slopes, profile) if np.isfinite(optimum.loss) else []
        walks, better = profiles(objective, group, optimum, wanted, np.maximum(spreads, 1e-9))
        if better is None:
            break
        starts = better[None]
    ends = levels[:, None] + _multiplier(objective, group, optimum) * np.outer(spreads, [-1, 1])
    for walk in walks:
        ends[walk.target, int(walk.side > 0)] = levels[walk.target] + walk.side * (
            np.inf if walk.end is None else walk.end
        )
    domains = [*space.domains, DOMAINS["positive"]]
    with np.errstate(over="ignore"):
        rows = [from_line(np, domains[index], np.append(level, ends[index])) for index, level in enumerate(levels)]
    table = pd.DataFrame(rows, pd.Index([*space.names, "r0"][: len(rows)], name="name"), ["value", "low", "high"])
    table["method"] = ["profile" if index in wanted else "laplace" for index in range(len(rows))]

    counts, expected = objective.counts[group], local.value.expected[0]
    dispersion, present = space.values(optimum.point)["dispersion"], ~np.isnan(counts)
    total = float(densities(objective.likelihood, counts[present], expected[present], dispersion)[0].sum())
    converged = bool(local.converged and better is None and np.isfinite(total))
    warnings = [] if converged else [_failure(total)]
    if optimum.error > objective.method.tolerance:
        converged = converged and objective.method.dt is not None
        warnings.append(
            f"The fitted trajectory's error is about {optimum.error:.1g} of its size. Give a smaller dt, or none."
        )
    warnings += constant_warnings(system_of(objective.model))
    warnings += _doubts(objective, optimum, table, walks)
    at_best = int((found.losses < found.losses[0] + 0.05).sum())
    warnings += _rivals(space, found, table[:size], at_best)
    if not 1 / 3 < (ratio := expected[present].sum() / counts[present].sum()) < 3:
        warnings.append(
            f"The model expects {ratio:.2g} times the counts that were seen, so it does not fit. Set or free "
            "`reporting`, or free more values."
        )
    bands = _bands(objective, optimum, local, seed)
    if (
        outside := np.mean((counts < bands[1]) | (counts > bands[2]), where=present)
    ) > 0.05 + 0.7 / present.sum() ** 0.5:
        warnings.append(
            f"{outside:.0%} of the counts lie outside their 95% band: the model misses them, and the "
            "intervals are too narrow."
        )
    return Estimate(table, bands, total, converged, at_best, optimum.point, local.covariance, warnings)


def _multiplier(objective: Objective, group: int, optimum: Optimum) -> float:
    """Standard errors in half a 95% interval: Student's t where the noise is itself estimated, as in regression."""
    if "dispersion" not in objective.space.names or optimum.sides[-1]:
        return Z
    periods = int(np.count_nonzero(~np.isnan(objective.counts[group])))
    freedom = max(periods - len(optimum.point) + 1, 1)
    return float(
        scipy.special.stdtrit(freedom, 0.975) * (periods / freedom) ** (0.5 * (objective.likelihood == "normal"))
    )


def _failure(total: float) -> str:
    if not np.isfinite(total):
        return (
            "The model expects no cases in a period that has some. Start it with someone infected, or free that value."
        )
    return "The fit did not converge, so do not quote it. Free fewer values, or give better starting values with --set."


def _to_profile(space: Space, optimum: Optimum, spreads: np.ndarray, slopes: np.ndarray, always: bool) -> list[int]:
    """Laplace's intervals mislead on a boundary or a ridge, so there the profile's take their place."""
    size, modelled = len(space.names), np.array(space.names) != "dispersion"
    doubtful = (optimum.sides != 0) | (spreads[:size] > np.where(modelled, DOUBTFUL, 2) * space.widths)
    if always or (doubtful & modelled).any():
        return [index for index in range(len(spreads)) if np.abs(slopes[index]).max() > 1e-9]
    return list(np.flatnonzero(doubtful))


def _doubts(objective: Objective, optimum: Optimum, table: pd.DataFrame, walks: list[Walk]) -> list[str]:
    space, messages = objective.space, []
    loose: list[str] = []
    partners: set[str] = set()
    values = space.values(optimum.point)
    for index, (name, domain) in enumerate(zip(space.names, space.domains, strict=True)):
        side, (value, low, high) = optimum.sides[index], table.loc[name, ["value", "low", "high"]]
        own = [walk for walk in walks if walk.target == index]
        far = [space.values(walk.point) for walk in own]
        moved = {
            k
            for each in far
            for k in space.names
            if k not in (name, "dispersion") and abs(each[k] - values[k]) > 0.33 * max(each[k], values[k])
        }
        if name == "dispersion":
            if side > 0 and objective.likelihood == "negative-binomial":
                messages.append("No overdispersion was found: dispersion is at its boundary, and the fit is Poisson's.")
            elif side:
                messages.append(
                    "dispersion is at its boundary: the model passes through every count, so no noise is "
                    "left to measure."
                )
            continue
        if side:
            limit = f"{round(domain.low if side < 0 else domain.high, 9):g}".replace("inf", "infinity")
            messages.append(
                f"{name} is on its boundary: the fit is best as it tends to {limit}, and {value:.3g} only "
                "stands for that."
            )
        opened = [walk for walk in own if walk.end in (None, np.inf)]
        wide = high - low > 0.9 if domain.high == 1 else bool(opened) or (domain.low >= 0 and high > 30 * low)
        if own and (len(opened) == 2 or (wide and (not side or moved))):
            loose, partners = [*loose, name], partners | moved
    if loose:
        others = [name for name in space.names if name in partners and name not in loose]
        messages.append(
            f"The data cannot identify {listing(loose)}: values far apart fit about as well"
            + (f", with matching changes in {listing(others)}" if others else "")
            + ". Fix one from other evidence, or add data."
        )
    return messages


def _rivals(space: Space, found: Search, table: pd.DataFrame, at_best: int) -> list[str]:
    """Other optima that fit nearly as well, and lie outside the intervals."""
    for point, loss, rested in zip(*found, strict=True):
        values = space.values(point)
        apart = [k for k in space.names if k != "dispersion" and not table["low"][k] <= values[k] <= table["high"][k]]
        if rested and apart and loss < found.losses[0] + RIVAL:
            there = listing(f"{name} = {values[name]:.4g}" for name in apart)
            return [
                f"Starts ended at different optima. Another, only {loss - found.losses[0]:.2g} lower in "
                f"log-likelihood, has {there}."
            ]
    if at_best == 1 < len(found.losses):
        return [
            "Starts ended at different optima, and only one found the best. A better one may exist: try more --starts."
        ]
    return []


def _bands(objective: Objective, optimum: Optimum, local: Laplace, seed: int) -> np.ndarray:
    """Where a new count would fall: the observation's noise, about a mean that has the estimates' uncertainty."""
    random, expected = np.random.default_rng(seed), np.nan_to_num(local.value.expected[0], posinf=0)
    with np.errstate(all="ignore"):
        relative = local.value.jacobian[0] / expected[:, None]
        spread = np.sqrt(np.einsum("pc,cd,pd->p", relative, local.covariance, relative))
    dispersion: Any = objective.space.values(optimum.point)["dispersion"]
    draw, spread = LIKELIHOODS[objective.likelihood].draw, np.minimum(np.nan_to_num(spread), 3)
    ends = [
        np.quantile(
            draw(random, mean * np.exp(sd * random.normal(size=DRAWS)), dispersion), [0.025, 0.975], method="nearest"
        )
        for mean, sd in zip(expected, spread, strict=True)
    ]
    return np.vstack([expected, np.transpose(ends)])
