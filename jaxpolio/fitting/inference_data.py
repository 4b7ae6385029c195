"""A posterior, and a forecast from it, as the groups of an ArviZ InferenceData."""

from collections.abc import Mapping

import jax
import numpy as np

from jaxpolio.filtering.filters import FilteredState, LikelihoodEstimator
from jaxpolio.filtering.futures import simulate_futures
from jaxpolio.filtering.particles import new_keys
from jaxpolio.fitting.draws import MOST_PREDICTIONS, POPULATIONS
from jaxpolio.observation.prediction import Predictor
from jaxpolio.observation.problem import Problem
from jaxpolio.storage.netcdf import Group, Variable, netcdf_bytes
from jaxpolio.storage.saved_fits import FitRecord
from jaxpolio.support.errors import InputError
from jaxpolio.support.progress import waiting

SAMPLES = ("chain", "draw")
RUNS = "Each chain is one independent run of the sampler."
UNKNOWN_RUNS = "This posterior was saved without the run of each draw, so all are one chain. Fit again for R-hat."
ONE_STEP_AHEAD = (
    "The model is stochastic, so each count is drawn given the counts before it. The counts are not independent given "
    "the values, so there is no pointwise log_likelihood: compare models by their log evidence."
)


def inference_data_bytes(record: FitRecord, problem: Problem, ahead: int = 0) -> bytes:
    """A netCDF file of the posterior for this problem. With `ahead`, it has predictions for so many periods."""
    assert record.draws is not None
    draws = {name: np.array(each, float) for name, each in record.draws.items()}
    values = {name: draws[name] for name in record.free}
    count, numbers = len(draws[record.free[0]]), len(problem.series) * (problem.counts.shape[1] + ahead)
    if count * numbers > MOST_PREDICTIONS:
        raise InputError(
            f"{count:,} draws × {numbers:,} counts pass the limit of {MOST_PREDICTIONS:,} for a netCDF file. Give "
            "fewer --draws, or save the draws alone in a .parquet file."
        )
    order = record.draw_order if count % POPULATIONS == 0 else None
    places = np.argsort(order).reshape(POPULATIONS, -1) if order else np.arange(count)[None]  # [chain, draw]
    axes = dict(zip(SAMPLES, map(np.arange, places.shape), strict=True))
    about = {"chains": RUNS if order else UNKNOWN_RUNS, "log_evidence": record.log_evidence or 0.0}
    random, present = np.random.default_rng([problem.options.seed, 1, 4]), ~np.isnan(problem.counts)
    with waiting("making the predictions"):
        expected = _expected(record, problem, values, random)
        replicates = problem.observation.simulate_where_finite(values, expected, random)
        note = {"note": ONE_STEP_AHEAD} if record.stochastic else {}
        groups = {
            # An R0 that some draws lack would spoil every diagnostic that ArviZ takes over all variables.
            "posterior": Group(
                axes,
                {name: Variable(SAMPLES, each[places]) for name, each in draws.items() if np.isfinite(each).all()},
                about | note,
            ),
            "observed_data": _by_series(problem, problem.counts, present, None),
            "posterior_predictive": _by_series(problem, replicates, present, places)._replace(attributes=note),
        }
        if not record.stochastic:
            groups["log_likelihood"] = _log_likelihood(problem, values, expected, places)
        if ahead:
            extended = problem.continued(ahead)
            counts = problem.observation.simulate_where_finite(
                values, _expected_ahead(record, extended, values, ahead), random
            )
            groups["predictions"] = _by_series(extended, counts, np.ones(counts.shape[:2], bool), places)
    return netcdf_bytes(groups)


def _expected(
    record: FitRecord, problem: Problem, values: Mapping[str, np.ndarray], random: np.random.Generator
) -> np.ndarray:
    """[series, period, draw]. For the stochastic model, what one particle expects, given the counts before."""
    if not (chance := record.stochastic):
        return Predictor(problem, values).expected(values)
    keys = new_keys(random, len(values[record.free[0]]))
    return LikelihoodEstimator(problem, chance.dt).expected(values, keys, chance.particles, 1)[..., 0]


def _expected_ahead(record: FitRecord, extended: Problem, values: Mapping[str, np.ndarray], ahead: int) -> np.ndarray:
    """[series, period ahead, draw]. It is NaN for a draw that has no future."""
    if not (chance := record.stochastic):
        return Predictor(extended, values).expected(values)[:, -ahead:]
    present = FilteredState(values, np.array(list(chance.states.values()), float), chance.dt)
    futures = simulate_futures(extended, extended.model, present, ahead)
    expected = np.full((*futures.expected.shape[:2], present.states.shape[1]), np.nan)
    expected[..., futures.draws] = futures.expected
    return expected


def _ends(problem: Problem) -> np.ndarray:
    """Each period's last day, or else its end in the case file's own time."""
    ends = problem.data[0].table()["end"]
    return np.array(ends.tolist(), "datetime64[D]" if problem.data[0].first_day else float)


def _by_series(problem: Problem, counts: np.ndarray, present: np.ndarray, places: np.ndarray | None) -> Group:
    """A variable for each series, from the problem's last periods [series, period], with a last axis if of draws.

    ArviZ cannot pass over a missing count, so only the `present` periods are there. Series share the dimension
    `period` if they have the same ones.
    """
    ends, shared = _ends(problem)[-counts.shape[1] :], (present == present[0]).all()
    axes = {} if places is None else dict(zip(SAMPLES, map(np.arange, places.shape), strict=True))
    leading, variables = tuple(axes), {}
    for number, (series, own, kept) in enumerate(zip(problem.series, counts, present, strict=True)):
        if not kept.any():
            continue
        axes[axis := "period" if shared else f"period_{number}"] = ends[kept]
        numbers = own[kept] if places is None else own[kept].T[places]
        # ArviZ draws integers as counts, and other numbers as a density.
        whole = problem.observation.likelihood.is_discrete and not np.nan_to_num(problem.counts % 1).any()
        whole = whole and np.isfinite(numbers).all()
        variables[series.name] = Variable((*leading, axis), numbers.astype(np.int64) if whole else numbers)
    return Group(axes, variables, {})


def _log_likelihood(
    problem: Problem, values: Mapping[str, np.ndarray], expected: np.ndarray, places: np.ndarray
) -> Group:
    """Of each count at each draw. Several series make one variable, so that `loo` takes all counts together."""
    present, observation = ~np.isnan(problem.counts), problem.observation
    with jax.enable_x64(True):
        log_densities = jax.jit(observation.log_densities)
        terms = np.asarray(log_densities(problem.counts[..., None], expected, observation.dispersions(values)))[present]
    series, periods = np.nonzero(present)
    name, axis, labels = problem.series[0].name, "period", _ends(problem)[periods]
    if len(problem.series) > 1:
        names = [problem.series[place].name for place in series]
        name, axis, labels = "counts", "observation", np.array([f"{a} {b}" for a, b in zip(names, labels, strict=True)])
    axes = dict(zip(SAMPLES, map(np.arange, places.shape), strict=True)) | {axis: labels}
    return Group(axes, {name: Variable((*SAMPLES, axis), terms.T[places])}, {})
