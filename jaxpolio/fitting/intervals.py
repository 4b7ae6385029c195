"""The intervals of a maximum's estimates and of R0, by Laplace's method or the profile likelihood."""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import pandas as pd
import scipy.special

from jaxpolio.analysis.reproduction import has_r0, r0_of
from jaxpolio.core.domains import DOMAINS, from_unconstrained
from jaxpolio.core.values import system_of, values_of
from jaxpolio.engine.elementwise import uncompiled
from jaxpolio.fitting.objective import Evaluation, Objective
from jaxpolio.fitting.optimisation import (
    ROUGH_STEPS,
    ROUGH_TOLERANCE,
    Loss,
    MultistartResult,
    Optimum,
    lbfgs,
    refine_optimum,
)
from jaxpolio.numerics.arrays import Z_95
from jaxpolio.observation.parameters import ParameterSpace
from jaxpolio.schemes.underflow import SMALLEST_EXPECTED
from jaxpolio.support.progress import progress, waiting

WIDEST = 10.0  # the standard deviation given to a direction that the data do not fix
OPEN = 7.0  # an interval that reaches a factor of 1,000 from the estimate counts as open
Targets = Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]]

MANY_STEPS_ADVICE = (
    "The best fit takes very many steps, as when a free duration tends to 0. Leave such a value out of --free, or "
    "give it a --prior."
)
DRAWS = 4000
WIDEST_LAPLACE = 0.6  # a standard deviation on the line, past which a normal curve is no safe guide


def _targets_of(objective: Objective) -> Targets:
    """What gets an interval, at points: each coordinate, and then log R0 if the model has one. With gradients."""
    model, space = objective.model, objective.space
    size = len(space.names)

    def targets(points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        identity = np.broadcast_to(np.eye(size), (len(points), size, size))
        if not has_r0(model):
            return points, identity
        steps = 1e-5 * np.vstack([np.zeros(size), np.diag(space.widths), -np.diag(space.widths)])
        nearby = space.values((points[:, None] + steps).reshape(-1, size))
        values = values_of(model) | {key: nearby[key] for key in (*space.keys, space.reporting_keys[0][0])}
        with np.errstate(all="ignore"):
            logs = np.log(uncompiled(r0_of, system_of(model), values)["r0"]).reshape(len(points), -1)
            slopes = np.nan_to_num((logs[:, 1 : size + 1] - logs[:, size + 1 :]) / (2e-5 * space.widths))
        return np.hstack([points, logs[:, :1]]), np.concatenate([identity, slopes[:, None]], axis=1)

    return targets


def _own_targets(targets: Targets, points: np.ndarray, which: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """One target for each point, with its gradient. R0 is slow, so it is computed only where it is that target."""
    size = points.shape[1]
    of_r0, coordinates = which == size, np.minimum(which, size - 1)
    levels, slopes = points[np.arange(len(points)), coordinates], np.eye(size)[coordinates]
    if of_r0.any():
        levels[of_r0], slopes[of_r0] = (each[:, size] for each in targets(points[of_r0]))
    return levels, slopes


class Laplace(NamedTuple):
    covariance: np.ndarray  # with no variance for a coordinate on a boundary
    converged: bool
    value: Evaluation


def laplace(objective: Objective, group: int, optimum: Optimum) -> Laplace:
    """The inverse of the Hessian, which is taken by central differences of the exact gradient."""
    size, inside, widths = len(optimum.point), optimum.sides == 0, objective.space.widths
    value = objective(optimum.point[None], np.array([group]))
    steps = 1e-4 / np.sqrt(np.diag(value.information[0]) + widths**-2.0)
    nearby = objective(optimum.point + np.vstack([np.diag(steps), -np.diag(steps)]), np.full(2 * size, group))
    hessian = (nearby.gradient[:size] - nearby.gradient[size:]) / (2 * steps[:, None]) * np.outer(widths, widths)
    sizes, axes = np.linalg.eigh(((hessian + hessian.T) / 2)[np.ix_(inside, inside)])
    covariance = np.zeros((size, size))
    covariance[np.ix_(inside, inside)] = (axes / np.maximum(sizes, WIDEST**-2)) @ axes.T
    covariance *= np.outer(widths, widths)
    # What Newton's step would still gain, and whether the point is a saddle.
    gain = value.gradient[0] @ covariance @ value.gradient[0] / 2
    saddle = sizes.min(initial=0) < -1e-2 - 1e-7 * sizes.max(initial=0)
    return Laplace(covariance, bool(gain < 1e-3 and not saddle and np.isfinite(nearby.loss).all()), value)


@dataclasses.dataclass
class ProfileSearch:
    """The search for one end of one profile interval. Distances are from the estimate, towards that end."""

    target: int
    side: int
    reach: float
    distance: float  # the next to try
    point: np.ndarray  # the farthest found inside the interval
    inner: tuple[float, float] = (0.0, 0.0)  # its distance, and the root of its deviance
    outer: tuple[float, float] | None = None
    end: float | None = None

    def update(self, reached: float, root: float, point: np.ndarray) -> None:
        """Take in the profile at `reached`, which is a little short of the distance that was tried."""
        distance = self.distance
        if root < Z_95:
            self.inner, self.point = (distance, root), point
        else:
            self.outer = (distance, root)
        near, low = self.inner
        if self.outer is None:
            self.end = np.inf if self.distance >= self.reach else None
            growth = np.clip(1.02 * Z_95 / max(root, 1e-9), 1.02, 2)
            self.distance = min(self.distance * growth, self.distance + 5, self.reach)
            return
        far, high = self.outer
        share = (Z_95 - low) / (high - low)
        nearly_straight = abs(root - Z_95) < 0.2 and high < 2 * Z_95
        self.distance = near + (far - near) * (share if nearly_straight else np.clip(share, 0.25, 0.75))
        if abs(root - Z_95) < 1e-3 or far - near < (2e-4 if np.isfinite(high) else 0.1) * far:
            # Where the trajectory fails before the likelihood falls, nothing bounds the interval.
            self.end = self.distance - (distance - reached) if np.isfinite(high) else np.inf


def _search_profiles(
    objective: Objective,
    group: int,
    optimum: Optimum,
    wanted: list[int],
    spreads: np.ndarray,
    on_round: Callable[[int], None],
) -> tuple[list[ProfileSearch], np.ndarray | None]:
    """Both ends for each wanted target, all walked in one batch. Also a better point, if one turned up.

    `on_round` is told how many ends have been found so far.
    """
    space, targets = objective.space, _targets_of(objective)
    centres = targets(optimum.point[None])[0][0]
    searches = [_start_search(space, optimum, target, side, spreads[target]) for target in wanted for side in (-1, 1)]
    most_steps = max(ROUGH_STEPS, 2 * objective.steps)
    for _ in range(40):
        if not (live := [search for search in searches if search.end is None]):
            break
        starts = np.array([_next_start(search, optimum, space.centre) for search in live])
        objective.choose_steps(starts, ROUGH_TOLERANCE / 1000, most=most_steps)
        points = lbfgs(_penalised_loss(objective, group, live, centres), space, starts, 1e-6, 12)[0]
        errors = objective.choose_steps(points, ROUGH_TOLERANCE / 1000, most=most_steps)
        accurate = errors < max(ROUGH_TOLERANCE, objective.method.tolerance) * 10
        losses = np.where(accurate, objective(points, np.full(len(live), group)).loss, np.inf)
        if losses.min() < optimum.loss - 0.01:
            return searches, points[losses.argmin()]
        levels, _ = _own_targets(targets, points, np.array([search.target for search in live]))
        for search, loss, level, point in zip(live, losses, levels, points, strict=True):
            distance = search.side * (level - centres[search.target]) if np.isfinite(loss + level) else search.distance
            search.update(distance, np.sqrt(2 * max(loss - optimum.loss, 0)), point)
        on_round(sum(search.end is not None for search in searches))
    return searches, None


def _start_search(space: ParameterSpace, optimum: Optimum, target: int, side: int, spread: float) -> ProfileSearch:
    width, boundary, room = 1, 0, np.inf  # for R0, which is no coordinate
    if target < len(optimum.point):
        width, boundary = space.widths[target], optimum.sides[target]
        room = abs(space.box[side > 0][target] - optimum.point[target])
    if boundary:
        return ProfileSearch(target, side, room, 5 * width, optimum.point, end=np.inf if side == boundary else None)
    return ProfileSearch(target, side, min(room, OPEN * width), min(Z_95 * spread, width), optimum.point)


def _penalised_loss(objective: Objective, group: int, searches: list[ProfileSearch], centres: np.ndarray) -> Loss:
    """The loss with a stiff quadratic penalty that holds each target near its goal. Its minimum is on the profile."""
    targets, which = _targets_of(objective), np.array([search.target for search in searches])
    goals = centres[which] + [search.side * search.distance for search in searches]
    stiffness = np.array([1e4 / min(search.distance, 1) ** 2 for search in searches])

    def held(points: np.ndarray, rows: np.ndarray) -> Evaluation:
        value = objective(points, np.full(len(rows), group))
        levels, slope = _own_targets(targets, points, which[rows])
        gap = levels - goals[rows]
        force = np.nan_to_num(stiffness[rows] * gap, posinf=0, neginf=0)
        return value._replace(
            loss=np.nan_to_num(value.loss + stiffness[rows] * gap**2 / 2, nan=np.inf, posinf=np.inf),
            gradient=value.gradient + force[:, None] * slope,
            information=value.information + stiffness[rows, None, None] * slope[:, :, None] * slope[:, None, :],
        )

    return held


def _next_start(search: ProfileSearch, optimum: Optimum, centre: np.ndarray) -> np.ndarray:
    """Another value that lies far out on a plateau is brought in, so that the optimiser can feel it again."""
    others = (optimum.sides != 0) & (np.arange(len(centre)) != search.target) & (np.abs(search.point - centre) > 12)
    return np.where(others, centre + 3 * optimum.sides, search.point)


class Estimate(NamedTuple):
    space: ParameterSpace
    optimum: Optimum
    covariance: np.ndarray
    table: pd.DataFrame  # value, low, high and method, for each free value and for R0
    searches: list[ProfileSearch]  # for the ends of the profile intervals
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
    searches: list[ProfileSearch]
    better: np.ndarray | None  # a point that a search found


def estimate_with_intervals(
    objective: Objective, group: int, found: MultistartResult, profile: bool, seed: int
) -> Estimate:
    """Refine a group's best starts to its maximum, and find the intervals and the band of new counts.

    With `profile`, every interval is the profile likelihood's. Else only those are for which Laplace's would mislead.
    """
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
        searches=near.searches,
        expected=expected,
        bands=_bands(objective, optimum, near.laplace, seed),
        log_likelihood=total,
        at_maximum=at_maximum,
        converged=at_maximum and not inaccurate,
        starts_at_best=int((found.losses < found.losses[0] + 0.05).sum()),
    )


def _explore(objective: Objective, group: int, starts: np.ndarray, profile: bool) -> Neighbourhood:
    optimum = refine_optimum(objective, group, starts)
    local = laplace(objective, group, optimum)
    (levels,), (slopes,) = _targets_of(objective)(optimum.point[None])
    spreads = np.sqrt(np.maximum(np.einsum("tc,cd,td->t", slopes, local.covariance, slopes), 0))
    wanted = (
        _targets_to_profile(objective.space, optimum, spreads, slopes, profile) if np.isfinite(optimum.loss) else []
    )
    advice = MANY_STEPS_ADVICE if objective.steps > 2 * ROUGH_STEPS else ""
    with progress(2 * len(wanted), "ends of intervals") as advance, waiting("finding the intervals", advice):
        searches, better = _search_profiles(objective, group, optimum, wanted, np.maximum(spreads, 1e-9), advance)
    return Neighbourhood(optimum, local, levels, spreads, searches, better)


def _targets_to_profile(
    space: ParameterSpace, optimum: Optimum, spreads: np.ndarray, slopes: np.ndarray, always: bool
) -> list[int]:
    """Laplace's intervals mislead on a boundary or a ridge, so there the profile's take their place."""
    size, modelled = len(space.names), ~space.dispersions
    doubtful = (optimum.sides != 0) | (spreads[:size] > np.where(modelled, WIDEST_LAPLACE, 2) * space.widths)
    if always or (doubtful & modelled).any():
        return [index for index in range(len(spreads)) if np.abs(slopes[index]).max() > 1e-9]
    return list(np.flatnonzero(doubtful))


def _log_likelihood(objective: Objective, group: int, optimum: Optimum, expected: np.ndarray) -> float:
    """Unlike the loss, it has no floor under the expected counts: one too small to be accurate counts as 0."""
    expected = np.where(expected < SMALLEST_EXPECTED, 0, expected)
    counts, dispersion = objective.counts[group], objective.dispersions(optimum.point)
    present = ~np.isnan(counts)
    terms, _, _ = objective.observation.log_densities_and_gradients(
        counts[present], expected[present], dispersion[present]
    )
    return float(terms.sum())


def _multiplier(objective: Objective, group: int, optimum: Optimum) -> float:
    """Standard errors in half a 95% interval: Student's t where the noise is itself estimated, as in regression."""
    estimated = objective.space.dispersions & (optimum.sides == 0)
    if not estimated.any():
        return Z_95
    periods = int(np.count_nonzero(~np.isnan(objective.counts[group])))
    freedom = max(periods - int((~objective.space.dispersions).sum()), 1)
    # The maximum-likelihood estimate of a normal's deviation is too small, by this factor.
    correction = 1 if objective.observation.likelihood.is_discrete else (periods / freedom) ** 0.5
    return float(scipy.special.stdtrit(freedom, 0.975) * correction)


def _table(space: ParameterSpace, near: Neighbourhood, multiplier: float) -> pd.DataFrame:
    ends = near.levels[:, None] + multiplier * np.outer(near.spreads, [-1, 1])
    for search in near.searches:
        distance = np.inf if search.end is None else search.end
        ends[search.target, int(search.side > 0)] = near.levels[search.target] + search.side * distance
    on_line = np.column_stack([near.levels, ends])
    names, domains = [*space.names, "r0"][: len(on_line)], [*space.domains, DOMAINS["positive"]]
    with np.errstate(over="ignore"):
        rows = [from_unconstrained(np, domain, row) for domain, row in zip(domains, on_line, strict=False)]
    table = pd.DataFrame(rows, pd.Index(names, name="name"), ["value", "low", "high"])
    profiled = {search.target for search in near.searches}
    table["method"] = ["profile" if target in profiled else "laplace" for target in range(len(rows))]
    return table


def _bands(objective: Objective, optimum: Optimum, local: Laplace, seed: int) -> np.ndarray:
    """Where a new count would fall: the observation's noise, about a mean that has the estimates' uncertainty."""
    random, expected = np.random.default_rng(seed), np.nan_to_num(local.value.expected[0], posinf=0)
    with np.errstate(all="ignore"):
        relative = local.value.jacobian[0] / expected[:, None]
        spread = np.sqrt(np.einsum("pc,cd,pd->p", relative, local.covariance, relative))
    spread = np.minimum(np.nan_to_num(spread), 3)
    draw, dispersions = objective.observation.likelihood.draw, objective.dispersions(optimum.point)
    ends = []
    for mean, sd, dispersion in zip(expected, spread, dispersions, strict=True):
        means = mean * np.exp(sd * random.normal(size=DRAWS))
        ends.append(np.quantile(draw(random, means, dispersion), [0.025, 0.975], method="nearest"))
    return np.vstack([expected, np.transpose(ends)])
