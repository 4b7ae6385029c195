"""A fit by maximum likelihood, from problems to records, with its checks of convergence and identifiability."""

import dataclasses
from collections.abc import Iterator, Mapping
from typing import NamedTuple

import numpy as np

from jaxpolio.core.checks import model_warnings
from jaxpolio.core.domains import Domain
from jaxpolio.core.model import Model
from jaxpolio.core.values import system_of
from jaxpolio.fitting.diagnostics import (
    NOT_CONVERGED,
    dispersion_on_boundary,
    on_boundary,
    optimum_found_once,
    rival_optimum,
    unidentified_warnings,
    zero_likelihood,
)
from jaxpolio.fitting.intervals import Estimate, ProfileSearch, estimate_with_intervals
from jaxpolio.fitting.objective import Objective
from jaxpolio.fitting.optimisation import MultistartResult, multistart
from jaxpolio.fitting.records import model_at, shared_record
from jaxpolio.observation.diagnostics import count_warnings, inaccurate_trajectory
from jaxpolio.observation.impossible_counts import impossible_count, unlikely_count_warnings
from jaxpolio.observation.parameters import role
from jaxpolio.observation.problem import Problem
from jaxpolio.storage.saved_fits import EstimateRecord, FitRecord, NormalRecord
from jaxpolio.support.diagnostics import Diagnostic

BATCH = 2**22  # starts × periods × free values, in one batch of groups

RIVAL = 4.0  # another optimum within this much log-likelihood of the best is a real alternative


def fit_maxima(problems: Mapping[str, Problem], by: str | None) -> Iterator[tuple[str, FitRecord, Model]]:
    """Each group's name, the record of its maximum and the model at it, for groups that have the same periods."""
    names, first = list(problems), next(iter(problems.values()))
    options = first.options
    size = max(BATCH // (options.starts * first.counts.size * len(first.space.names)), 1)
    for batch in (names[index : index + size] for index in range(0, len(names), size)):
        objective = Objective([problems[name] for name in batch])
        searches = multistart(objective, options.starts, options.seed)
        for row, (name, ends) in enumerate(zip(batch, searches, strict=True)):
            found = estimate_with_intervals(objective, row, ends, options.profile, options.seed)
            warnings = _fit_warnings(problems[name], objective, row, ends, found)
            yield name, *_maximum_record(problems[name], found, by, warnings)


def _maximum_record(
    problem: Problem, estimate: Estimate, by: str | None, diagnostics: list[Diagnostic]
) -> tuple[FitRecord, Model]:
    space, point, size = problem.space, estimate.optimum.point, len(problem.space.keys)
    rows = estimate.table.itertuples()
    estimates = {row.Index: EstimateRecord(row.value, row.method, [row.low, row.high]) for row in rows}
    model = model_at(problem, {name: each.value for name, each in estimates.items()})
    record = dataclasses.replace(
        shared_record(problem, model, estimates, estimate.bands, by, diagnostics),
        starts=problem.options.starts,
        log_likelihood=estimate.log_likelihood,
        aic=2 * len(space.names) - 2 * estimate.log_likelihood,
        converged=estimate.converged,
        starts_at_best=estimate.starts_at_best,
        posterior=NormalRecord(list(space.keys), point[:size].tolist(), estimate.covariance[:size, :size].tolist()),
    )
    return record, model


def _fit_warnings(
    problem: Problem, objective: Objective, group: int, found: MultistartResult, estimate: Estimate
) -> list[Diagnostic]:
    """Every check of a maximum, in the order in which its warnings are shown."""
    counts = objective.counts[group]
    return [
        *_convergence_warnings(problem, estimate, objective.method.tolerance),
        *model_warnings(system_of(objective.model)),
        *_boundary_warnings(estimate, problem.likelihood),
        *unidentified_warnings(*_find_unidentified(estimate)),
        *_start_warnings(estimate, found),
        *unlikely_count_warnings(problem, estimate.expected.reshape(problem.counts.shape)),
        *count_warnings(counts, estimate.expected, estimate.bands[1:], problem.likelihood),
    ]


def _convergence_warnings(problem: Problem, estimate: Estimate, tolerance: float) -> list[Diagnostic]:
    warnings = []
    if not np.isfinite(estimate.log_likelihood):
        values = estimate.space.values(estimate.optimum.point[None])
        cause = impossible_count(problem, values, estimate.expected.reshape(*problem.counts.shape, 1))
        warnings.append(zero_likelihood(cause))
    elif not estimate.at_maximum:
        warnings.append(NOT_CONVERGED)
    if (error := estimate.optimum.error) > tolerance:
        warnings.append(inaccurate_trajectory(error))
    return warnings


def _boundary_warnings(estimate: Estimate, likelihood: str) -> list[Diagnostic]:
    space, warnings = estimate.space, []
    for name, domain, side in zip(space.names, space.domains, estimate.optimum.sides, strict=True):
        if side and role(name) == "dispersion":
            warnings.append(dispersion_on_boundary(name, side, likelihood))
        elif side:
            warnings.append(on_boundary(name, estimate.table["value"][name], domain.low if side < 0 else domain.high))
    return warnings


def _start_warnings(estimate: Estimate, found: MultistartResult) -> list[Diagnostic]:
    if other := _find_rival(estimate, found):
        return [rival_optimum(other.shortfall, other.values)]
    starts = len(found.losses)
    return [optimum_found_once(starts)] if estimate.starts_at_best == 1 < starts else []


class Unidentified(NamedTuple):
    names: list[str]
    partners: list[str]  # other values, which change to match


class Rival(NamedTuple):
    shortfall: float  # in log-likelihood
    values: dict[str, float]  # those outside the estimate's intervals


def _find_unidentified(estimate: Estimate) -> Unidentified:
    """The values whose profile intervals are open or very wide, and those that change with them."""
    space = estimate.space
    loose: list[str] = []
    partners: set[str] = set()
    for index, name in enumerate(space.names):
        searches = [search for search in estimate.searches if search.target == index]
        if role(name) == "dispersion" or not searches:
            continue
        moved = _values_moved(estimate, searches) - {name, *space.of_series("dispersion")}
        open_ends = sum(search.end in (None, np.inf) for search in searches)
        low, high = estimate.table.loc[name, ["low", "high"]]
        wide = _is_wide(space.domains[index], low, high, open_ends)
        # An interval from a boundary is always wide, which matters only if other values move with it.
        if open_ends == 2 or (wide and (not estimate.optimum.sides[index] or moved)):
            loose.append(name)
            partners |= moved
    return Unidentified(loose, [name for name in space.names if name in partners and name not in loose])


def _values_moved(estimate: Estimate, searches: list[ProfileSearch]) -> set[str]:
    """The values that differ from the estimate by a third or more at the far end of a search."""
    space = estimate.space
    here, ends = space.values(estimate.optimum.point), [space.values(search.point) for search in searches]
    return {
        name
        for end in ends
        for name in space.names
        if abs(end[name] - here[name]) > 0.33 * np.maximum(end[name], here[name])
    }


def _is_wide(domain: Domain, low: float, high: float, open_ends: int) -> bool:
    if domain.high == 1:
        return high - low > 0.9
    return open_ends > 0 or (domain.low >= 0 and high > 30 * low)


def _find_rival(estimate: Estimate, found: MultistartResult) -> Rival | None:
    """The best other optimum that fits nearly as well, and lies outside the intervals."""
    space, table = estimate.space, estimate.table
    names = [name for name in space.names if role(name) != "dispersion"]
    for point, loss, converged in zip(*found, strict=True):
        values = space.values(point)
        apart = [name for name in names if not table["low"][name] <= values[name] <= table["high"][name]]
        if converged and apart and loss < found.losses[0] + RIVAL:
            return Rival(loss - found.losses[0], {name: float(values[name]) for name in apart})
    return None
