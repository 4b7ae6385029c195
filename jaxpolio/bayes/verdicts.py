"""What a reader must know of a posterior, in plain words: whether it is settled, and what the priors decide in it."""

import math

import numpy as np
import scipy.special

from jaxpolio.bayes.draws import POPULATIONS, Draws
from jaxpolio.bayes.priors import Prior
from jaxpolio.filtering.cautions import failure_warnings
from jaxpolio.inference.space import role
from jaxpolio.support.errors import listing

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


def posterior_warnings(draws: Draws) -> list[str]:
    verdicts, warnings = fixed_by(draws), [] if draws.converged else [_unsettled(draws)]
    for name, verdict in verdicts.items():
        if verdict == CONFLICT:
            side = "upper" if np.median(draws.scores[:, list(verdicts).index(name)]) > 0 else "lower"
            advice = (
                ". Compare the fit with the counts before you widen that, since what a model misses passes for noise."
                if role(name) == "dispersion"
                else ", so the prior holds the answer back. Widen it, or check the model and the units."
            )
            warnings.append(
                f"The data press {name} against the {side} end of its prior, {draws.priors[name].text}{advice}"
            )
    modelled = {name: verdict for name, verdict in verdicts.items() if role(name) != "dispersion"}
    if names := [name for name, verdict in modelled.items() if verdict == PRIOR]:
        warnings.append(
            f"The prior, and not the data, fixes {listing(names)}: the posterior is much the same as the prior. Quote "
            "that as an assumption."
        )
    if names := [name for name, verdict in modelled.items() if verdict == PRIORS]:
        warnings.append(
            f"The data fix {listing(names)} only in combination with other values, and the priors decide the rest. Try "
            "other priors, or set one of the values from other evidence."
        )
    for verdict, side in ((PRIOR_ABOVE, "upper"), (PRIOR_BELOW, "lower")):
        if names := [name for name, each in modelled.items() if each == verdict]:
            warnings.append(
                f"The prior, and not the data, fixes the {side} end of {listing(names)}. Try another prior, to see "
                "what depends on it."
            )
    if draws.failed > 0.01 and draws.states is not None:
        warnings += failure_warnings(draws.failed, "filters near the posterior")
    elif draws.failed > 0.01:
        warnings.append(
            f"The trajectory fails for {draws.failed:.0%} of the values near the posterior, and those were ruled out. "
            "If the model is stiff there, use scheme kvaerno5; with a dt, give a smaller one."
        )
    return warnings


def _unsettled(draws: Draws) -> str:
    worst = max(draws.gaps, key=draws.gaps.__getitem__)
    if draws.beyond_reach:
        cause, remedy = f"the data lie too far outside the prior of {listing(draws.beyond_reach)}", "Widen that"
    else:
        cause = (
            f"its {POPULATIONS} independent runs differ by {draws.gaps[worst]:.2g} standard deviations in {worst}, "
            f"and by {draws.log_evidence_error * math.sqrt(POPULATIONS):.2g} in the log evidence"
        )
        cause += "" if draws.mixed else ", and its draws hardly move"
        remedy = f"Give --draws {4 * len(draws.scores)}, narrow the priors, or free fewer values"
        remedy += "" if draws.states is None else "; or give more --particles"
    return f"The posterior did not converge, so do not quote it: {cause}. {remedy}."
