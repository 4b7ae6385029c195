"""Every check of a maximum-likelihood estimate, in the order in which its warnings are shown."""

import numpy as np

from jaxpolio.core.precision import model_warnings
from jaxpolio.core.values import system_of
from jaxpolio.inference.diagnostics import (
    NOT_CONVERGED,
    count_warnings,
    dispersion_on_boundary,
    inaccurate_trajectory,
    on_boundary,
    optimum_found_once,
    rival_optimum,
    unidentified_warnings,
    zero_likelihood,
)
from jaxpolio.inference.estimation import Estimate
from jaxpolio.inference.identifiability import rival, unidentified
from jaxpolio.inference.impossible_counts import impossible_count, unlikely_count_warnings
from jaxpolio.inference.objective import Objective
from jaxpolio.inference.problems import Problem
from jaxpolio.inference.search import Search
from jaxpolio.inference.space import role
from jaxpolio.support.diagnostics import Diagnostic


def fit_warnings(
    problem: Problem, objective: Objective, group: int, found: Search, estimate: Estimate
) -> list[Diagnostic]:
    counts = objective.counts[group]
    return [
        *_convergence_warnings(problem, estimate, objective.method.tolerance),
        *model_warnings(system_of(objective.model)),
        *_boundary_warnings(estimate, objective.likelihood),
        *unidentified_warnings(*unidentified(estimate)),
        *_start_warnings(estimate, found),
        *unlikely_count_warnings(problem, estimate.expected.reshape(problem.counts.shape)),
        *count_warnings(counts, estimate.expected, estimate.bands[1:], objective.likelihood),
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


def _start_warnings(estimate: Estimate, found: Search) -> list[Diagnostic]:
    if other := rival(estimate, found):
        return [rival_optimum(other.shortfall, other.values)]
    starts = len(found.losses)
    return [optimum_found_once(starts)] if estimate.starts_at_best == 1 < starts else []
