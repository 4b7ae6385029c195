"""Whether runs that start from a saved fit still agree with the counts that it was fitted to."""

from collections.abc import Collection, Mapping

import numpy as np
import scipy.special

from jaxpolio.core.model import definition_of
from jaxpolio.core.values import values_of
from jaxpolio.models.loading import BUILT_IN
from jaxpolio.observation.diagnostics import HIDDEN_STATES_UNUSED, model_changed, normal_curve_warnings, varied_warnings
from jaxpolio.observation.prediction import Predictor
from jaxpolio.observation.problem import Problem
from jaxpolio.observation.saved_problem import saved_observation, saved_problem
from jaxpolio.options.groups import FitSettings
from jaxpolio.storage.saved_fits import FitRecord
from jaxpolio.studies.configuration import ConfiguredModel
from jaxpolio.support.diagnostics import Diagnostic

RULED_OUT = 0.999  # the level of χ² past which the counts rule a draw out


def _ruled_out_share(problem: Problem, record: FitRecord, draws: Mapping[str, np.ndarray]) -> float:
    """The share of draws from a maximum's normal curve that the counts rule out. For a posterior it is a thousandth."""
    best = {name: each.value for name, each in record.estimates.items() if name != "r0"} | saved_observation(record)
    count = len(next(iter(draws.values())))
    values = {name: np.append(value, draws.get(name, np.full(count, value))) for name, value in best.items()}
    at_best, *logs = Predictor(problem, values).log_likelihood(values)
    limit = scipy.special.chdtri(len(draws), 1 - RULED_OUT) / 2
    return float(np.mean(~(np.array(logs) >= at_best - limit)))


def _values_changing_past(problem: Problem, samples: Mapping[str, np.ndarray]) -> list[str]:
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


def has_model_changed(problem: Problem, record: FitRecord) -> bool:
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
    predictor = Predictor(problem._replace(options=FitSettings(likelihood=problem.likelihood)), few)
    return np.median(np.nan_to_num(predictor.expected(few)), axis=-1)


def _held_on_boundary(record: FitRecord, drawn: Collection[str]) -> list[str]:
    """Of the values that are drawn about a maximum, those to which its normal curve gives no variance."""
    assert record.posterior is not None
    variances = np.diag(np.array(record.posterior.covariance, float).reshape(len(record.posterior.names), -1))
    pairs = zip(record.posterior.names, variances, strict=True)
    return [name for name, variance in pairs if name in drawn and not variance > 0]


def saved_fit_warnings(
    fitted: ConfiguredModel, record: FitRecord, drawn: Mapping[str, np.ndarray], varied: Mapping[str, np.ndarray]
) -> list[Diagnostic]:
    """Warn where runs from a saved fit contradict its counts.

    `drawn` and `varied` are samples of the values that come from the fit, and of those that a user varies.
    """
    if not record.periods:
        return []
    problem = saved_problem(record, fitted)
    if has_model_changed(problem, record):
        return [model_changed(refitted=False)]
    warnings = [HIDDEN_STATES_UNUSED] if record.stochastic else []
    if record.posterior and drawn:
        # With a value set by hand, the members are a counterfactual, which the counts cannot rule out.
        whole = set(record.posterior.names) <= set(drawn)
        ruled_out = _ruled_out_share(problem, record, drawn) if whole else 0
        warnings = normal_curve_warnings(_held_on_boundary(record, drawn), ruled_out)
    return warnings + varied_warnings(_values_changing_past(problem, varied))
