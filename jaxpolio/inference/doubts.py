"""Every doubt about an estimate, in words, with its remedy."""

import numpy as np

from jaxpolio.core.precision import model_warnings
from jaxpolio.core.values import system_of
from jaxpolio.inference.diagnostics import Rival, Unidentified, rival, unidentified
from jaxpolio.inference.estimation import Estimate
from jaxpolio.inference.impossible_counts import impossible_count, unlikely_count_warnings
from jaxpolio.inference.likelihoods import LIKELIHOODS
from jaxpolio.inference.misfit import NO_OVERDISPERSION, count_warnings
from jaxpolio.inference.objective import Objective
from jaxpolio.inference.problems import Problem
from jaxpolio.inference.search import Search
from jaxpolio.inference.space import role
from jaxpolio.support.errors import listing


def fit_warnings(problem: Problem, objective: Objective, group: int, found: Search, estimate: Estimate) -> list[str]:
    counts = objective.counts[group]
    return [
        *_convergence_warnings(problem, estimate, objective.method.tolerance),
        *model_warnings(system_of(objective.model)),
        *_boundary_warnings(estimate, objective.likelihood),
        *_identity_warnings(unidentified(estimate)),
        *_start_warnings(rival(estimate, found), estimate.starts_at_best, len(found.losses)),
        *unlikely_count_warnings(problem, estimate.expected.reshape(problem.counts.shape)),
        *count_warnings(counts, estimate.expected, estimate.bands[1:], objective.likelihood),
    ]


def _convergence_warnings(problem: Problem, estimate: Estimate, tolerance: float) -> list[str]:
    warnings = []
    if not np.isfinite(estimate.log_likelihood):
        values = estimate.space.values(estimate.optimum.point[None])
        cause = impossible_count(problem, values, estimate.expected.reshape(*problem.counts.shape, 1))
        warnings.append(f"The log-likelihood is −∞, so do not quote the fit. {cause}".strip())
    elif not estimate.at_maximum:
        warnings.append(
            "The fit did not converge, so do not quote it. Free fewer values, or give better starting values with "
            "--set."
        )
    if (error := estimate.optimum.error) > tolerance:
        warnings.append(f"The fitted trajectory's error is about {error:.1g} of its size. Give a smaller dt, or none.")
    return warnings


def _boundary_warnings(estimate: Estimate, likelihood: str) -> list[str]:
    space, warnings = estimate.space, []
    for name, domain, side in zip(space.names, space.domains, estimate.optimum.sides, strict=True):
        if side and role(name) == "dispersion":
            warnings.append(_dispersion_warning(name, side, likelihood))
        elif side:
            limit = f"{round(domain.low if side < 0 else domain.high, 9):g}".replace("inf", "infinity")
            warnings.append(
                f"{name} is on its boundary: the fit is best as it tends to {limit}, and "
                f"{estimate.table['value'][name]:.3g} only stands for that."
            )
    return warnings


def _dispersion_warning(name: str, side: int, likelihood: str) -> str:
    if side > 0 and LIKELIHOODS[likelihood].whole:
        return f"{NO_OVERDISPERSION}: {name} is at its boundary, and the fit is Poisson's."
    return f"{name} is at its boundary: the model passes through every count, so no noise is left to measure."


def _identity_warnings(loose: Unidentified) -> list[str]:
    matching = f", with matching changes in {listing(loose.partners)}" if loose.partners else ""
    message = (
        f"The data cannot identify {listing(loose.names)}: values far apart fit about as well{matching}. Fix one from "
        "other evidence, or add data."
    )
    return [message] if loose.names else []


def _start_warnings(other: Rival | None, at_best: int, starts: int) -> list[str]:
    if other:
        there = listing(f"{name} = {value:.4g}" for name, value in other.values.items())
        return [
            f"Starts ended at different optima. Another, only {other.shortfall:.2g} lower in log-likelihood, has "
            f"{there}."
        ]
    if at_best == 1 < starts:
        return [
            "Starts ended at different optima, and only one found the best. A better one may exist: try more --starts."
        ]
    return []
