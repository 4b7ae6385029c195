"""From a model, a case file and the options to a problem for each group that can be fitted."""

import contextlib
from collections.abc import Iterator
from typing import NamedTuple, cast

import numpy as np

from jaxpolio.core.model import Model, definition_of
from jaxpolio.core.values import own_name
from jaxpolio.data.periods import Periods
from jaxpolio.inference.alignment import sharing_periods
from jaxpolio.inference.diagnostics import overruled_setting_warnings
from jaxpolio.inference.likelihoods import LIKELIHOODS, likelihood_name
from jaxpolio.inference.problems import Problem, check_counts, problems_of, read_groups
from jaxpolio.models.loading import load_model
from jaxpolio.options.groups import Setting
from jaxpolio.options.own import Fitting
from jaxpolio.support.diagnostics import Diagnostic
from jaxpolio.support.errors import ComputationError, InputError
from jaxpolio.support.files import PathLike
from jaxpolio.tables.numbers import is_number

FEWEST_CASES, FEWEST_PERIODS = 10, 3  # in a group worth fitting: cases in all, and periods that have some


class Posed(NamedTuple):
    batches: list[dict[str, Problem]]  # of groups that have the same periods
    groups: dict[str, Periods]  # every group's first series
    skipped: dict[str, str]  # with the reason


def posed(source: object, file: object, setting: Setting, options: Fitting, by: str | None, posterior: bool) -> Posed:
    options = checked_fitting(setting, options, posterior)
    model = source if isinstance(source, Model) else load_model(cast(PathLike, source))
    series, groups = read_groups(model, file, options, by)
    if posterior and options.free is None:
        for data in groups.values():
            data[0].diagnostics.extend(_overruled(model, setting, options))
    batches = []
    skipped: dict[str, str] = {}
    for alike in sharing_periods(groups):
        problems = problems_of(model, setting, series, alike, options)
        skipped |= {name: reason for name, each in problems.items() if (reason := _unfit(each, by, posterior))}
        if batch := {name: each for name, each in problems.items() if name not in skipped}:
            batches.append(batch)
        for problem in batch.values():
            check_counts(problem)
    return Posed(batches, {name: data[0] for name, data in groups.items()}, skipped)


def at_values(source: object, file: object, setting: Setting, options: Fitting) -> Problem:
    """With nothing free."""
    options = checked_fitting(Setting(), options, posterior=False)
    model = source if isinstance(source, Model) else load_model(cast(PathLike, source))
    series, groups = read_groups(model, file, options, None)
    return problems_of(model, setting, series, groups, options, estimated=False)[""]


def _overruled(model: Model, setting: Setting, options: Fitting) -> list[Diagnostic]:
    """A value that is set only starts a search, and a prior that the model declares takes no notice of it."""
    definition = definition_of(model)
    numbers = {own_name(model, name) for name, value in (setting.set or {}).items() if is_number(str(value))}
    numbers -= {own_name(model, name) for name in options.prior or {}}
    names = [
        name for name in definition.free if name in numbers and getattr(definition.declared.get(name), "prior", None)
    ]
    return overruled_setting_warnings(names)


def checked_fitting(setting: Setting, options: Fitting, posterior: bool) -> Fitting:
    if setting.scale:
        raise InputError("A fit estimates the model's own values, so it takes no scale. Use set, or a scenario.")
    if posterior and options.profile:
        raise InputError("A posterior has intervals of its own. Leave out --profile, or the priors.")
    if options.particles and not options.stochastic:
        raise InputError(f"particles is {options.particles:,}, but the ODE needs no filter. Add --stochastic.")
    if options.stochastic and options.device not in ("auto", "cpu"):
        raise InputError(f"device is {options.device}, but filters run on the CPU. Leave device out.")
    return options.narrowed(Fitting, likelihood=likelihood_name(options.likelihood or Fitting().likelihood))


def _unfit(problem: Problem, by: str | None, posterior: bool) -> str | None:
    """Why a group is left out. Without groups that is an error, but a posterior can do with any counts."""
    counts, free = problem.counts[~np.isnan(problem.counts)], len(problem.space.names)
    if posterior and by is None:
        return None
    if not counts.any():
        reason = "no cases"
    elif by is not None and LIKELIHOODS[problem.likelihood].whole and counts.sum() < FEWEST_CASES:
        reason = "too few cases"
    elif by is not None and np.count_nonzero(counts) < FEWEST_PERIODS:
        reason = f"cases in fewer than {FEWEST_PERIODS} periods"
    elif len(counts) < free and not posterior:
        reason = "fewer periods than free values"
    else:
        return None
    if by is None:
        raise InputError(
            f"There are {reason} to fit: the counts come to {counts.sum():g} in {len(counts)} periods, for {free} free "
            "values. Choose other rows or a longer span, or free fewer values."
        )
    return reason


@contextlib.contextmanager
def naming_group(by: str | None, group: str) -> Iterator[None]:
    """Among several groups, a failed computation says which one it was for."""
    try:
        yield
    except ComputationError as error:
        if by is None:
            raise
        raise ComputationError(f"For {by} = {group}: {error}") from error
