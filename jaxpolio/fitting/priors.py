"""Each free value's prior: the user's, or the one that the model declares, or else a wide one about its value."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from jaxpolio.core.domains import Domain
from jaxpolio.core.model import definition_of
from jaxpolio.core.patches import widest_first
from jaxpolio.core.values import level_keys, prior_of, values_of
from jaxpolio.observation.parameters import is_initial, keys_of, role, without_knot
from jaxpolio.observation.problem import Problem
from jaxpolio.sampling.distributions import Distribution, parse_distribution
from jaxpolio.support.errors import InputError


class Prior(NamedTuple):
    text: str  # as a user would write it
    distribution: Distribution


def priors_of(problem: Problem) -> dict[str, Prior]:
    """The prior of each free value, in the order of the problem's coordinates."""
    model, space = problem.model, problem.space
    given = {
        key: spec
        for name, spec in widest_first(problem.options.prior or {})
        for key in keys_of(model, name, space.series)
    }
    values = {name: float(value) for name, value in space.values(space.centre).items()} | values_of(model, space.keys)
    priors = {}
    for name, domain in zip(space.names, space.domains, strict=True):
        key = name if name in given else without_knot(name)
        spec = given[key] if key in given else _declared(problem, name) or _wide(problem, name, domain)
        distribution = parse_distribution(name, spec, values[name], domain, as_prior=True)
        if distribution.kind in ("uniform", "loguniform") and len(set(distribution.arguments)) == 1:
            raise InputError(f"The prior of {name} is {spec!r}, which is one number. Give a range, or use --set.")
        priors[name] = Prior(_text(distribution), distribution)
    return priors


def _text(distribution: Distribution) -> str:
    """A percentage is written out, since the value that it was about is not kept."""
    numbers = (repr(float(f"{each:.12g}")).removesuffix(".0") for each in distribution.arguments)
    return f"{distribution.kind}({','.join(numbers)})"


def _declared(problem: Problem, key: str) -> str | None:
    model, name = problem.model, role(key)
    if name == "dispersion":
        prior = problem.observation.likelihood.dispersion_prior
        counts = problem.counts[np.equal(problem.space.of_series("dispersion"), key)]
        return prior(float(np.nanmean(counts)) or 1.0) if prior else None
    if name in definition_of(model).declared and key in level_keys(model, name):
        return prior_of(model, name)
    return None


def _wide(problem: Problem, name: str, domain: Domain) -> str:
    """95% of it is within a factor of 19 of a rate, and of 360 of an initial value, which is known less well."""
    if domain.high < np.inf:
        return f"uniform(0,{domain.high:.6g})"
    start = float(problem.space.values(problem.space.centre)[name])
    if domain.low < 0:
        return f"normal({start:.3g},{2 * max(abs(start), 1):.3g})"
    return f"lognormal({start:.3g},{3 if is_initial(problem.model, name) else 1.5})"


def values_at(priors: Mapping[str, Prior], scores: np.ndarray) -> dict[str, np.ndarray]:
    """The values by name, from their normal scores [draw, coordinate] in the priors."""
    return {
        name: prior.distribution.from_normal_score(column)
        for (name, prior), column in zip(priors.items(), scores.T, strict=True)
    }
