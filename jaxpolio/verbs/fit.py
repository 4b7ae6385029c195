"""`fit`: from a model, a case file and the options to estimates."""

import dataclasses
from typing import cast

import numpy as np

from jaxpolio.core.model import Model
from jaxpolio.data.cases import read_periods
from jaxpolio.data.periods import Periods
from jaxpolio.engine.methods import method_of
from jaxpolio.inference.alignment import model_times, on_calendar, sharing_periods
from jaxpolio.inference.doubts import fit_warnings
from jaxpolio.inference.estimation import estimate
from jaxpolio.inference.likelihoods import LIKELIHOODS, likelihood_name, observed_name
from jaxpolio.inference.objective import Objective
from jaxpolio.inference.search import search
from jaxpolio.inference.space import OBSERVATION, make_space
from jaxpolio.options.groups import FitResult, Setting
from jaxpolio.options.own import Fitting
from jaxpolio.options.signatures import FitOptions, OneFitOptions
from jaxpolio.results.estimates import Fit, Fits, Problem
from jaxpolio.support.errors import InputError, whole
from jaxpolio.support.files import PathLike
from jaxpolio.verbs.calling import returning, verb

FEWEST_CASES, FEWEST_PERIODS = 10, 3  # in a group worth fitting: cases in all, and periods that have some
MOST_STARTS, BATCH = 512, 2**22  # a batch is counted in starts × periods × free values


@returning(Fit, given_only=OneFitOptions, otherwise=Fits)
@verb(FitOptions)
def fit(options: FitOptions) -> Fit | Fits:
    """Fit a model to case counts by maximum likelihood. `set` may also hold "reporting" and "dispersion".

    Returns:
        A fit, with its `estimates` and `periods`, each with 95% intervals, and the fitted `model`. With `by`, the
        `fits` by group and their `summary`.

    Example:
        >>> cases = {"day": [10, 20, 30, 40, 50, 60], "cases": [2, 9, 5, 31, 24, 70]}
        >>> found = jp.fit("outbreak", cases, free=["reproduction_number", "I"], starts=4)
        >>> found.estimates.index.tolist()
        ['reproduction_number', 'I', 'dispersion', 'r0']
    """
    return run_fit(options)


def run_fit(options: FitOptions) -> Fit | Fits:
    if options.file is None:
        raise InputError("No case file was given. Name one after the model, as in `jaxpolio fit outbreak cases.csv`.")
    if options.fit is not None or isinstance(options.model, FitResult):
        raise InputError("A fit cannot start from a saved fit. Give the model, and starting values with --set.")
    options = dataclasses.replace(options, likelihood=likelihood_name(options.likelihood))
    whole("starts", options.starts, 1, MOST_STARTS)
    groups = read_periods(options.file, options, options.by)
    found: dict[str, Fit | str] = {}
    for alike in sharing_periods(groups):
        found |= _fit_alike(options, alike)
    fits = {name: each for name in groups if isinstance(each := found[name], Fit)}
    skipped = {name: reason for name, reason in found.items() if isinstance(reason, str)}
    return fits[""] if options.by is None else Fits(fits, groups, skipped, options.by)


def split_setting(setting: Setting) -> tuple[Setting, dict[str, object]]:
    """The setting of the model, and what it has of reporting and dispersion, which belong to the observation."""
    values = dict(setting.set or {})
    observation = {name: values.pop(name) for name in OBSERVATION if name in values}
    return setting.narrowed(Setting, set=values), observation


def _fit_alike(options: FitOptions, groups: dict[str, Periods]) -> dict[str, Fit | str]:
    """For groups with the same periods: each one's fit, or the reason why it has none."""
    first = next(iter(groups.values()))
    setting, observation = split_setting(options)
    configured, assumptions = on_calendar(cast(Model | PathLike, options.model), setting, first)
    first.warnings.extend(assumptions)
    model, observed = configured.model, observed_name(configured.model, options.observe)
    counts = np.array([each.counts for each in groups.values()])
    space = make_space(model, options.free, observation, options.likelihood, np.nansum(counts) / counts.size or 1.0)
    found: dict[str, Fit | str] = {
        name: reason for name, each in groups.items() if (reason := _unfit(each, len(space.names), options))
    }
    periods = model_times(configured, first, observed, counted=~np.isnan(counts).all(axis=0))
    method = method_of(model, periods.max(), options)
    problem = Problem(configured, observed, float(periods.max()), options.narrowed(Fitting), options.by)

    names = [name for name in groups if name not in found]
    size = max(BATCH // (options.starts * len(first.counts) * len(space.names)), 1)
    for batch in (names[index : index + size] for index in range(0, len(names), size)):
        counts = np.array([groups[name].counts for name in batch], float)
        objective = Objective(model, space, periods, counts, observed, options.likelihood, method)
        for row, (name, ends) in enumerate(zip(batch, search(objective, options.starts, options.seed), strict=True)):
            estimated = estimate(objective, row, ends, options.profile, options.seed)
            warnings = groups[name].warnings + fit_warnings(objective, row, ends, estimated)
            found[name] = Fit(estimated, groups[name], problem, warnings)
    return found


def _unfit(periods: Periods, free: int, options: FitOptions) -> str | None:
    """Why a group is left out. Without groups, that is an error."""
    counts = periods.counts[~np.isnan(periods.counts)]
    if not counts.any():
        reason = "no cases"
    elif len(counts) < free or (options.by is not None and _are_few(counts, options.likelihood)):
        reason = "too few cases"
    else:
        return None
    if options.by is None:
        raise InputError(
            f"There are {reason} to fit: {counts.sum():g} in {len(counts)} periods, for {free} free values. "
            "Choose other rows or a longer span, or free fewer values."
        )
    return reason


def _are_few(counts: np.ndarray, likelihood: str) -> bool:
    return bool(
        np.count_nonzero(counts) < FEWEST_PERIODS or (LIKELIHOODS[likelihood].whole and counts.sum() < FEWEST_CASES)
    )
