"""Draws from a posterior by independent populations, how far those agree, and what fixes each value."""

import functools
import math
import threading
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
import scipy.special

from jaxpolio.analysis.reproduction import r0_of
from jaxpolio.core.model import Model
from jaxpolio.core.values import system_of, values_of
from jaxpolio.engine.elementwise import elementwise
from jaxpolio.engine.kernel_choice import choose_platform
from jaxpolio.fitting.mixtures import log_sum_exp
from jaxpolio.fitting.priors import Prior, values_at
from jaxpolio.fitting.smc import Population, tempered_smc, with_sampled_evidence
from jaxpolio.observation.impossible_counts import impossible_count
from jaxpolio.observation.parameters import role
from jaxpolio.observation.prediction import Predictor
from jaxpolio.observation.problem import Problem
from jaxpolio.sampling.sources import PILOT_SIZE
from jaxpolio.support.errors import ComputationError, InputError, whole
from jaxpolio.support.progress import waiting
from jaxpolio.support.threads import blas_on_one_thread, thread_map

POPULATIONS = 4
STEP_PILOT = 64  # particles, on which longer steps are tried after each stage
EFFORTS = (1, 5)  # a narrow mode that few particles reach takes the second
LEAST_DRAWS, MOST_DRAWS = 400, 1_000_000
MOST_PREDICTIONS = 100_000_000  # draws × counts, which are held at once
# Limits on the spread of the populations' means, in the posterior's sd; and on the log evidence's standard error.
AGREEING_MEANS, AGREEING_EVIDENCE = 0.15, 0.5
LOST_EVIDENCE = 4.0  # in its logarithm. An estimate without bias is that much too high in under 2% of runs.
NO_VALUES = "Almost no values within the priors can give these counts."
IMPOSSIBLE = f"{NO_VALUES} Nearly every run fails. Try the priors' middle values with `simulate`, and move the priors."

TAIL = 1.645  # the normal score beyond which a prior has 5% of itself
IN_TAIL = 0.015  # a share of the draws out there that moves the end of their 95% interval
DATA, PRIOR, PRIOR_ABOVE, PRIOR_BELOW, CONFLICT = "data", "prior", "prior above", "prior below", "conflict"
PRIORS = "priors"
LEAST_SENSITIVITY = 0.2


class Draws(NamedTuple):
    """The pooled draws of all populations, with the measures of their convergence."""

    priors: dict[str, Prior]
    values: dict[str, np.ndarray]  # by name
    scores: np.ndarray  # [draw, coordinate]: each value's place in its prior, as a normal score
    log_likelihoods: np.ndarray
    log_evidence: float
    log_evidence_error: float  # its standard error
    gaps: dict[str, float]  # the spread of the populations' means of each value, in its standard deviations
    mixed: bool
    failed: float  # the share of the last moves whose trajectory failed
    order: np.ndarray  # each draw's place among those of all populations, one population after another
    states: np.ndarray | None = None  # [cell, draw], if the model has hidden ones

    @property
    def beyond_reach(self) -> list[str]:
        """The values that the data push further into a prior's tail than it is computed."""
        farthest = np.abs(self.scores).max(axis=0)
        return [
            name
            for (name, prior), score in zip(self.priors.items(), farthest, strict=True)
            if score > prior.distribution.reach
        ]

    @property
    def means_agree(self) -> bool:
        return max(self.gaps.values()) < max(AGREEING_MEANS, 4 * math.sqrt(POPULATIONS / len(self.scores)))

    @property
    def converged(self) -> bool:
        agreed = self.means_agree and self.log_evidence_error < AGREEING_EVIDENCE
        return self.mixed and agreed and not self.beyond_reach


def prior_predictor(problem: Problem, priors: Mapping[str, Prior]) -> Predictor:
    pilot = values_at(priors, np.random.default_rng(0).standard_normal((PILOT_SIZE, len(priors))))
    return Predictor(problem, pilot, choose_platform(problem.options.device, "auto"))


def draw_posterior(problem: Problem, priors: dict[str, Prior]) -> tuple[Draws, Predictor]:
    """Draw from the ODE's posterior by tempered SMC, and again with more particles if that does not converge.

    It also returns the predictor that it used. The result depends on the seed, and not on the number of threads.
    """
    count, predictor = population_size(problem), prior_predictor(problem, priors)

    def log_likelihood(by: Predictor, scores: np.ndarray) -> np.ndarray:
        with np.errstate(over="ignore"):
            return by.log_likelihood(values_at(priors, scores))

    def population(effort: int, cancelled: threading.Event, index: int) -> Population | None:
        random, own = np.random.default_rng([problem.options.seed, index]), predictor

        def suit_steps(scores: np.ndarray, power: float) -> None:
            """The prior's wildest draws need short steps. Those draws are soon gone, and so the steps can grow."""
            nonlocal own
            own = predictor.suited_to(values_at(priors, scores[:: max(len(scores) // STEP_PILOT, 1)]), power)

        return tempered_smc(
            lambda scores: log_likelihood(own, scores), random, count, len(priors), cancelled, effort, suit_steps
        )

    for effort in EFFORTS:
        cancelled = threading.Event()
        with waiting("drawing from the posterior" + " again, with more particles" * (effort > 1)), blas_on_one_thread():
            found = list(
                thread_map(functools.partial(population, effort, cancelled), range(POPULATIONS), cancelled, None)
            )
        populations = [each for each in found if each]
        if len(populations) < POPULATIONS:
            raise ComputationError(IMPOSSIBLE)
        random = np.random.default_rng([problem.options.seed, POPULATIONS])
        draws = pool_populations(priors, populations, random)
        sample = {name: each[:PILOT_SIZE] for name, each in draws.values.items()}
        if cause := impossible_count(problem, sample, predictor.expected(sample, even=False)):
            raise ComputationError(f"{NO_VALUES} {cause}")
        doubtful_evidence = draws.log_evidence_error >= AGREEING_EVIDENCE or any(each.stalled for each in populations)
        if doubtful_evidence and draws.mixed and draws.means_agree:
            density = functools.partial(log_likelihood, predictor)
            again = pool_populations(
                priors, [with_sampled_evidence(each, density, random) for each in populations], random
            )
            # Far less evidence than tempering found would mean that a mode was lost on the way.
            draws = again if again.log_evidence > draws.log_evidence - LOST_EVIDENCE else draws
        if draws.converged or draws.beyond_reach:
            break
    return draws, predictor


def population_size(problem: Problem) -> int:
    """The number of draws in each population, which is even."""
    least = max(LEAST_DRAWS, 80 * len(problem.space.names))
    draws = whole("draws", problem.options.draws, least, MOST_DRAWS)
    if draws * problem.counts.size > MOST_PREDICTIONS:
        raise InputError(
            f"{draws:,} draws × {problem.counts.size:,} counts pass the limit of {MOST_PREDICTIONS:,}. Give fewer "
            "--draws, or sum the counts over longer periods."
        )
    return 2 * math.ceil(draws / (2 * POPULATIONS))


def pool_populations(priors: dict[str, Prior], populations: Sequence[Population], random: np.random.Generator) -> Draws:
    points = np.array([each.points for each in populations])
    # Shuffled, so that any part of the draws is a fair sample.
    order = random.permutation(points.shape[0] * points.shape[1])
    scores = points.reshape(-1, len(priors))[order]
    gaps = points.mean(axis=1).std(axis=0, ddof=1) / np.maximum(scores.std(axis=0), 1e-300)
    evidences = np.array([each.log_evidence for each in populations])
    states = [each.states for each in populations if each.states is not None]
    return Draws(
        priors=priors,
        values=values_at(priors, scores),
        scores=scores,
        log_likelihoods=np.concatenate([each.log_likelihoods for each in populations])[order],
        log_evidence=float(log_sum_exp(evidences) - math.log(len(evidences))),
        log_evidence_error=float(evidences.std(ddof=1) / math.sqrt(len(evidences))),
        gaps=dict(zip(priors, gaps.tolist(), strict=True)),
        mixed=all(each.mixed for each in populations),
        failed=float(np.mean([each.failed for each in populations])),
        order=order,
        states=np.hstack(states)[:, order] if states else None,
    )


def central_draw(draws: Draws) -> int:
    """The index of a draw that fits well and is near the medians, which can themselves miss a ridge or both modes."""
    ranks = pd.DataFrame(draws.scores).rank(pct=True).to_numpy()
    distances = ((ranks - 0.5) ** 2).sum(axis=1)
    return int(np.where(draws.log_likelihoods >= np.median(draws.log_likelihoods), distances, np.inf).argmin())


def r0_draws(model: Model, values: Mapping[str, np.ndarray]) -> np.ndarray:
    inputs = {key: values.get(key, value) for key, value in values_of(model, values).items()}
    inputs["_draw"] = next(iter(values.values()))  # so that there is a member for each, whatever is free
    return elementwise(r0_of, system_of(model), inputs)["r0"]


def fixed_by(draws: Draws) -> dict[str, str]:
    """What decides each value's posterior: the data, its own prior or one end of that, or the priors together."""
    modelled, verdicts = [name for name in draws.priors if role(name) != "dispersion"], {}
    for (name, prior), scores in zip(draws.priors.items(), draws.scores.T, strict=True):
        on_ridge = (
            name in modelled
            and len(modelled) > 1
            and _variance_sensitivity(scores, draws.log_likelihoods) < LEAST_SENSITIVITY
        )
        verdict = _verdict(scores, prior)
        verdicts[name] = PRIORS if verdict == DATA and on_ridge else verdict
    return verdicts


def _variance_sensitivity(scores: np.ndarray, log_likelihoods: np.ndarray) -> float:
    """How fast the variance would shrink if the counts had more weight: 1 where they alone decide, and 0 on a ridge.

    It is the derivative by the likelihood's power, and so a covariance among the draws.
    """
    squares = (scores - scores.mean()) ** 2
    return float(-np.cov(squares, log_likelihoods)[0, 1] / max(squares.mean(), 1e-300))


def _verdict(scores: np.ndarray, prior: Prior) -> str:
    """Under the prior, the scores would be standard normal."""
    if _conflicts_with_prior(scores, prior):
        return CONFLICT
    if scores.std() > 0.85 and abs(scores.mean()) < 0.5:
        return PRIOR
    # Where the posterior fills the prior's tail and stays wide, the likelihood has not fallen by the prior's end.
    ends, domain = prior.distribution.from_normal_score(np.array([-30.0, 30.0])), prior.distribution.domain
    wide = scores.std() > 0.5
    if wide and np.mean(scores > TAIL) > IN_TAIL and ends[1] < domain.high:
        return PRIOR_ABOVE
    at_least = ends[0] <= domain.low and prior.distribution.kind == "uniform"
    return PRIOR_BELOW if wide and np.mean(scores < -TAIL) > IN_TAIL and not at_least else DATA


def _conflicts_with_prior(scores: np.ndarray, prior: Prior) -> bool:
    """A flat prior has no tail: it holds the draws back only if they pile up at an end that could be moved."""
    distribution, middle = prior.distribution, np.median(scores)
    if distribution.kind not in ("uniform", "loguniform"):
        return bool(abs(middle) > 2.6)
    low, high = distribution.arguments
    movable = high < distribution.domain.high if middle > 0 else low > distribution.domain.low
    nearest, usual = scipy.special.ndtr(np.quantile(-np.sign(middle) * scores, [0.05, 0.5]))
    return bool(movable and usual < 0.05 and nearest < 0.15 * usual)
