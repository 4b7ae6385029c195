"""Whether runs that start from a saved fit still agree with the counts that it was fitted to."""

from collections.abc import Collection, Mapping, Sequence

import numpy as np
import scipy.special

from jaxpolio.core.model import definition_of
from jaxpolio.core.values import values_of
from jaxpolio.inference.prediction import Predictor
from jaxpolio.inference.problems import Problem
from jaxpolio.inference.recall import saved_observation, saved_problem
from jaxpolio.models.loading import BUILT_IN
from jaxpolio.options.own import Fitting
from jaxpolio.storage.saved_fits import FitRecord
from jaxpolio.studies.configuring import ConfiguredModel
from jaxpolio.support.errors import listing

RULED_OUT = 0.999  # the level of χ² past which the counts rule a draw out
FORECAST = "For a forecast use `jaxpolio forecast`, and for scenarios a posterior, from `fit --posterior`."


def ruled_out_share(problem: Problem, record: FitRecord, draws: Mapping[str, np.ndarray]) -> float:
    """Of draws from a maximum's normal curve. If that were the posterior, a thousandth would be."""
    best = {name: each.value for name, each in record.estimates.items() if name != "r0"} | saved_observation(record)
    count = len(next(iter(draws.values())))
    values = {name: np.append(value, draws.get(name, np.full(count, value))) for name, value in best.items()}
    at_best, *logs = Predictor(problem, values).log_likelihood(values)
    limit = scipy.special.chdtri(len(draws), 1 - RULED_OUT) / 2
    return float(np.mean(~(np.array(logs) >= at_best - limit)))


def changing_the_past(problem: Problem, samples: Mapping[str, np.ndarray]) -> list[str]:
    """The values whose range, with all else as fitted, moves what the model expects of the counts that were seen."""
    fitted = values_of(problem.model, samples)
    names = [name for name in samples if name in fitted]
    if not names:
        return []
    # Member 0 is the fit. Each name then takes its least and its greatest value, alone.
    values = {name: np.full(1 + 2 * len(names), fitted[name]) for name in names}
    for place, name in enumerate(names):
        values[name][1 + 2 * place :][:2] = samples[name].min(), samples[name].max()
    unreported = problem.space._replace(fixed=dict.fromkeys(problem.space.of_series("reporting"), 1.0), schedules={})
    expected = Predictor(problem._replace(space=unreported), values).expected(values)
    scale = np.nanmax(expected[..., :1], axis=1, keepdims=True, initial=0)
    same = (np.abs(expected[..., 1:] - expected[..., :1]) <= 0.002 * scale).all(axis=(0, 1))
    return [name for name, pair in zip(names, same.reshape(-1, 2), strict=True) if not pair.all()]


def has_drifted(problem: Problem, record: FitRecord) -> bool:
    """Whether the model no longer expects what it did when it was fitted, as after an edit of its file."""
    if definition_of(problem.model).source in BUILT_IN:
        return False
    best = {name: [each.value] for name, each in record.estimates.items()}
    values = {name: np.array((record.draws or best)[name], float) for name in problem.space.names}
    if record.stochastic:
        now = ode_expectation(problem, values)
    else:
        now = np.median(Predictor(problem, values).expected(values), axis=-1)
    before = np.array(record.stochastic.ode if record.stochastic else [row.expected for row in record.periods])
    if before.size != now.size:
        return True
    before = before.reshape(now.shape)
    return not (np.abs(now - before) <= 0.02 * np.abs(before).max(axis=1, keepdims=True)).all()


def ode_expectation(problem: Problem, values: Mapping[str, np.ndarray]) -> np.ndarray:
    """[series, period]: the median for a few draws of a stochastic model. It stands for the model's equations."""
    few = {name: each[:32] for name, each in values.items()}
    predictor = Predictor(problem._replace(options=Fitting(likelihood=problem.likelihood)), few)
    return np.median(np.nan_to_num(predictor.expected(few)), axis=-1)


DRIFTED = (
    "The model no longer gives the counts that it expected when it was fitted: its file has changed, or the fit had "
    "long steps of its own."
)


def normal_curve_warnings(record: FitRecord, drawn: Collection[str], ruled_out: float) -> list[str]:
    """For draws of some values from a maximum."""
    assert record.posterior is not None
    variances = np.diag(np.array(record.posterior.covariance, float).reshape(len(record.posterior.names), -1))
    pairs = zip(record.posterior.names, variances, strict=True)
    still = [name for name, variance in pairs if name in drawn and not variance > 0]
    faults = [f"hold {listing(still)} at a boundary, although the counts allow other values"] if still else []
    faults += [f"contradict the counts in {ruled_out:.0%} of a sample"] if ruled_out > 0.03 else []
    message = (
        f"The members come from a normal curve about the fit's maximum. Here they {', and '.join(faults)}, so do not "
        f"quote their range. {FORECAST}"
    )
    return [message] if faults else []


def varied_warnings(names: Sequence[str]) -> list[str]:
    message = (
        f"Varying {listing(names)} changes the past, with no refit, so these runs contradict the counts that were "
        "fitted. To carry that uncertainty into a forecast, give it as a prior: `jaxpolio forecast` or `fit`, with "
        f"--prior {next(iter(names), 'NAME')}=SPEC."
    )
    return [message] if names else []


REPLAY = (
    "A stochastic run replays the past from time 0, and takes no notice of the counts that were seen: some members die "
    "out or take off where the data say otherwise. Its totals and its chance of extinction are not given the data. For "
    "the counts to come, use `jaxpolio forecast --stochastic`."
)
OF_CHANCE = (
    "This fit is of the stochastic model, in which chance explains part of the counts. These runs have its values but "
    "not that chance, so they need not follow the counts. `jaxpolio forecast` goes on from the fit's hidden states, "
    "with scenarios too."
)


def hindsight_warnings(
    fitted: ConfiguredModel, record: FitRecord, drawn: Mapping[str, np.ndarray], varied: Mapping[str, np.ndarray]
) -> list[str]:
    """`drawn` and `varied` are samples of the values that come from the fit, and of those that a user varies."""
    if not record.periods:
        return []
    problem = saved_problem(record, fitted)
    if has_drifted(problem, record):
        return [f"{DRIFTED} So these runs contradict the counts. Fit again."]
    warnings = [OF_CHANCE] if record.stochastic else []
    if record.posterior and drawn:
        # With a value set by hand, the members are a counterfactual, which the counts cannot rule out.
        whole = set(record.posterior.names) <= set(drawn)
        warnings = normal_curve_warnings(record, drawn, ruled_out_share(problem, record, drawn) if whole else 0)
    return warnings + varied_warnings(changing_the_past(problem, varied))
