"""What fixes each value of a posterior: the data, its own prior, or the priors together."""

import numpy as np
import scipy.special

from jaxpolio.bayes.draws import Draws
from jaxpolio.bayes.priors import Prior
from jaxpolio.inference.space import role

TAIL = 1.645  # the normal score beyond which a prior has 5% of itself
IN_TAIL = 0.015  # a share of the draws out there that moves the end of their 95% interval
DATA, PRIOR, PRIOR_ABOVE, PRIOR_BELOW, CONFLICT = "data", "prior", "prior above", "prior below", "conflict"
PRIORS = "priors"
LEAST_GRIP = 0.2


def fixed_by(draws: Draws) -> dict[str, str]:
    modelled, verdicts = [name for name in draws.priors if role(name) != "dispersion"], {}
    for (name, prior), scores in zip(draws.priors.items(), draws.scores.T, strict=True):
        on_ridge = name in modelled and len(modelled) > 1 and _grip(scores, draws.log_likelihoods) < LEAST_GRIP
        verdict = _verdict(scores, prior)
        verdicts[name] = PRIORS if verdict == DATA and on_ridge else verdict
    return verdicts


def _grip(scores: np.ndarray, log_likelihoods: np.ndarray) -> float:
    """How fast the variance would shrink if the counts had more weight: 1 where they alone decide, and 0 on a ridge.

    It is the derivative by the likelihood's power, and so a covariance among the draws.
    """
    squares = (scores - scores.mean()) ** 2
    return float(-np.cov(squares, log_likelihoods)[0, 1] / max(squares.mean(), 1e-300))


def _verdict(scores: np.ndarray, prior: Prior) -> str:
    """Under the prior, the scores would be standard normal."""
    if _is_pressed(scores, prior):
        return CONFLICT
    if scores.std() > 0.85 and abs(scores.mean()) < 0.5:
        return PRIOR
    # Where the posterior fills the prior's tail and stays wide, the likelihood has not fallen by the prior's end.
    ends, domain = prior.distribution.at_score(np.array([-30.0, 30.0])), prior.distribution.domain
    wide = scores.std() > 0.5
    if wide and np.mean(scores > TAIL) > IN_TAIL and ends[1] < domain.high:
        return PRIOR_ABOVE
    at_least = ends[0] <= domain.low and prior.distribution.kind == "uniform"
    return PRIOR_BELOW if wide and np.mean(scores < -TAIL) > IN_TAIL and not at_least else DATA


def _is_pressed(scores: np.ndarray, prior: Prior) -> bool:
    """A flat prior has no tail: it holds the draws back only if they pile up at an end that could be moved."""
    distribution, middle = prior.distribution, np.median(scores)
    if distribution.kind not in ("uniform", "loguniform"):
        return bool(abs(middle) > 2.6)
    low, high = distribution.arguments
    movable = high < distribution.domain.high if middle > 0 else low > distribution.domain.low
    nearest, usual = scipy.special.ndtr(np.quantile(-np.sign(middle) * scores, [0.05, 0.5]))
    return bool(movable and usual < 0.05 and nearest < 0.15 * usual)
