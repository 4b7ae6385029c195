"""A problem is a model beside counts, with all that a likelihood needs. This builds one for each group of a file."""

import contextlib
import dataclasses
import datetime
from collections.abc import Iterator, Mapping
from typing import NamedTuple, cast

import numpy as np
import pandas as pd

from jaxpolio.core.keys import check_varied_keys, hidden_keys
from jaxpolio.core.model import Model, definition_of
from jaxpolio.core.values import level_keys, own_name, strata_of
from jaxpolio.data.periods import Periods
from jaxpolio.models.loading import load_model
from jaxpolio.observation.diagnostics import days_assumed, overruled_setting_warnings
from jaxpolio.observation.likelihoods import likelihood_name
from jaxpolio.observation.model import ObservationModel
from jaxpolio.observation.parameters import OBSERVATION_DOMAINS, ParameterSpace, make_space, role
from jaxpolio.observation.reporting import averaging_warnings, level_weights
from jaxpolio.observation.series import Observed, read_groups
from jaxpolio.options.groups import FitSettings, ModelSettings
from jaxpolio.studies.configuration import ConfiguredModel, apply_setting, parse_dated_value
from jaxpolio.support.diagnostics import Diagnostic
from jaxpolio.support.errors import ComputationError, InputError
from jaxpolio.support.files import PathLike
from jaxpolio.tables.dates import DAYS, days_in
from jaxpolio.tables.numbers import is_number

FEWEST_CASES, FEWEST_PERIODS = 10, 3  # in a group worth fitting: cases in all, and periods that have some


class Problem(NamedTuple):
    """A model, its counts, its free parameters and the options. Every fit, filter and forecast starts from one."""

    configured: ConfiguredModel  # with the starting values
    series: tuple[Observed, ...]
    data: tuple[Periods, ...]  # for each series, on the same periods
    space: ParameterSpace
    options: FitSettings

    @property
    def model(self) -> Model:
        return self.configured.model

    @property
    def likelihood(self) -> str:
        return self.options.likelihood

    @property
    def observation(self) -> ObservationModel:
        space = self.space
        return ObservationModel(
            series=self.series,
            likelihoods=(self.likelihood,) * len(self.series),
            reporting=tuple(map(tuple, space.reporting_keys)),
            dispersion=tuple(space.of_series("dispersion")),
            read_at_start=self.read_at_start,
            fixed=space.fixed,
        )

    def reported_shares(self, values: Mapping[str, np.ndarray]) -> np.ndarray:
        """The shares that are reported, in a shape that broadcasts to [series, period, member]."""
        return self.observation.reported_shares(values, self.schedule_weights)

    @property
    def counts(self) -> np.ndarray:
        """The counts [series, period], with NaN where one is missing."""
        return np.array([each.counts for each in self.data], float)

    @property
    def summands(self) -> dict[str, list[int]]:
        """The series that make up each total of flows: a family's first, and then each label's own."""
        totals: dict[str, list[int]] = {}
        for place, each in enumerate(self.series):
            for name in dict.fromkeys([each.family, each.name] if each.summed else []):
                totals.setdefault(name, []).append(place)
        return totals

    @property
    def times(self) -> np.ndarray:
        """The periods in model time, as [(start, end), period]."""
        return model_times(self.configured, self.data[0], counted=~np.isnan(self.counts).all(axis=0))

    @property
    def edges(self) -> np.ndarray:
        """Time 0, and every start and end of a period, in order."""
        return np.unique(np.append(self.times, 0))

    @property
    def places(self) -> np.ndarray:
        """[series, (start, end), period], as indices of `edges`. A compartment is read at the second.

        No edge lies inside a period of a flow, since the kernel sums flows from one edge to the next.
        """
        starts, ends = np.searchsorted(self.edges, self.times)
        return np.array([(starts, starts if early else ends) for early in self.read_at_start])

    @property
    def read_at_start(self) -> tuple[bool, ...]:
        """For each series: whether it is of samples on the dates that start the periods of a flow."""
        return tuple(each.sampled_at == "start" for each in self.data)

    @property
    def reporting_weights(self) -> dict[str, np.ndarray]:
        """By each key of a reporting: what that value is multiplied by in each period. A series adds up its own."""
        space, weights = self.space, {}
        for observed, name, keys, places in zip(
            self.series, space.of_series("reporting"), space.reporting_keys, self.places, strict=True
        ):
            if name not in space.schedules:
                weights[name] = np.ones(places.shape[1])
            elif keys[0] not in weights:
                starts, ends = self.edges[places if observed.summed else places[[1, 1]]]
                weights |= dict(zip(keys, level_weights(space.schedules[name], starts, ends), strict=True))
        return weights

    @property
    def schedule_weights(self) -> dict[str, np.ndarray]:
        """The `reporting_weights`, or none if no reporting changes in time, so that all periods share one number."""
        return self.reporting_weights if self.space.schedules else {}

    @property
    def diagnostics(self) -> list[Diagnostic]:
        """Those of reading the counts and of their reporting, each once."""
        found = [each for periods in self.data for each in periods.diagnostics]
        for observed, name, counts in zip(self.series, self.space.of_series("reporting"), self.counts, strict=True):
            if observed.summed and name in self.space.schedules:
                found += averaging_warnings(name, self.space.schedules[name], *self.times[:, ~np.isnan(counts)])
        return list(dict.fromkeys(found))

    @property
    def fixed(self) -> dict[str, float]:
        """Each reporting and dispersion that is not free, and that the likelihood has."""
        dispersed = self.observation.likelihood.initial_dispersion is not None
        return {name: value for name, value in self.space.fixed.items() if dispersed or role(name) != "dispersion"}

    @property
    def schedules(self) -> dict[str, str]:
        """The text of each reporting that is a schedule, in model time."""
        return {name: str(schedule) for name, schedule in self.space.schedules.items()}

    @property
    def until(self) -> float:
        return float(self.times.max())

    @property
    def reads_campaigns(self) -> bool:
        """Whether a campaign changes a compartment that is observed, and so the count of a period that it ends."""
        model = self.model
        moved = {model.compartments[end] for move in definition_of(model).moves for end in (move.source, move.target)}
        return any(strata_of(model).cut(term)[0] in moved for each in self.series for term in each.terms)

    def when(self, end: float | str) -> str:
        """The text for a period's end. It adds model time, which campaigns take, where the file's time differs."""
        if isinstance(end, str):
            return end
        own, unit = self.data[0].unit, self.configured.calendar.unit
        in_model = f" ({unit} {end * DAYS[own] / DAYS[unit]:g})" if own and unit in DAYS and own != unit else ""
        return f"{own or unit or 'time'} {end:g}{in_model}"

    def until_period(self, count: int) -> "Problem":
        """The problem with only its first `count` periods."""
        return self._replace(data=tuple(each.first(count) for each in self.data))

    def until_last_count(self) -> "Problem":
        return self.until_period(int(np.flatnonzero(~np.isnan(self.counts).all(axis=0))[-1]) + 1)

    def continued(self, count: int) -> "Problem":
        """The problem with `count` more periods, which have no counts."""
        return self._replace(data=tuple(each.continued(count) for each in self.data))

    def table(self) -> pd.DataFrame:
        """A row for each series and period, with `start`, `end` and `observed`."""
        table = pd.concat([each.table() for each in self.data], ignore_index=True).rename(columns={"count": "observed"})
        if len(self.series) > 1:
            table.insert(0, "series", np.repeat([each.name for each in self.series], len(self.data[0].counts)))
        return table


class GroupedProblems(NamedTuple):
    """The problems of a case file's groups. Without `by`, the only group is ""."""

    batches: list[dict[str, Problem]]  # of groups that have the same periods
    groups: dict[str, Periods]  # every group's first series
    skipped: dict[str, str]  # with the reason


def build_problems(
    source: object, file: object, setting: ModelSettings, options: FitSettings, by: str | None, posterior: bool
) -> GroupedProblems:
    """Read a case file, and build a problem for each group that can be fitted. `source` is a model or names one."""
    options = checked_fitting(setting, options, posterior)
    model = source if isinstance(source, Model) else load_model(cast(PathLike, source))
    series, groups = read_groups(model, file, options, by)
    if posterior and options.free is None:
        for data in groups.values():
            data[0].diagnostics.extend(_overruled_settings(model, setting, options))
    batches = []
    skipped: dict[str, str] = {}
    for alike in _batches_by_periods(groups):
        problems = problems_of(model, setting, series, alike, options)
        skipped |= {name: reason for name, each in problems.items() if (reason := _reason_to_skip(each, by, posterior))}
        if batch := {name: each for name, each in problems.items() if name not in skipped}:
            batches.append(batch)
        for problem in batch.values():
            check_counts(problem)
    return GroupedProblems(batches, {name: data[0] for name, data in groups.items()}, skipped)


def problem_at_values(source: object, file: object, setting: ModelSettings, options: FitSettings) -> Problem:
    """Read a case file, and build a problem in which nothing is free."""
    options = checked_fitting(ModelSettings(), options, posterior=False)
    model = source if isinstance(source, Model) else load_model(cast(PathLike, source))
    series, groups = read_groups(model, file, options, None)
    return problems_of(model, setting, series, groups, options, estimated=False)[""]


def problems_of(
    model: Model,
    setting: ModelSettings,
    series: tuple[Observed, ...],
    groups: Mapping[str, tuple[Periods, ...]],
    options: FitSettings,
    estimated: bool = True,
) -> dict[str, Problem]:
    """A problem for each of some groups that have the same periods.

    They share one calendar and one parameter space. Unless they are to be `estimated`, nothing is free.
    """
    first = next(iter(groups.values()))[0]
    setting, observation = split_setting(setting)
    configured, assumptions = configure_on_calendar(model, setting, first)
    first.diagnostics.extend(assumptions)
    counts = np.array([[each.counts for each in data] for data in groups.values()])
    sizes = [(each.family, np.nansum(counts[:, place]) / counts[:, place].size) for place, each in enumerate(series)]
    free = _default_free(configured.model, options) if options.free is None else options.free
    wanted = [*free, *(options.prior or {})] if estimated else None
    counted = ~np.isnan(counts).all(axis=(0, 1))
    end = model_times(configured, first, counted)[1, counted].max(initial=0)
    for name in [name for name in observation if role(name) == "reporting"]:
        observation[name], diagnostics = parse_dated_value(name, observation[name], configured.calendar, is_share=True)
        first.diagnostics.extend(diagnostics)
    space = make_space(configured.model, wanted, observation, options.likelihood, sizes, end)
    check_varied_keys(definition_of(configured.model), space.keys)
    return {name: Problem(configured, series, data, space, options) for name, data in groups.items()}


def _default_free(model: Model, options: FitSettings) -> list[str]:
    """The values that the model frees by default, less any whose cells all have priors of their own."""
    definition = definition_of(model)
    cells = [
        key
        for name in options.prior or {}
        if role(name) not in OBSERVATION_DOMAINS and "@" in name
        for key in level_keys(model, own_name(model, name))
    ]
    hidden = hidden_keys(definition, [*definition.free, *cells]) if cells else []
    return [name for name in definition.free if name not in hidden]


def split_setting(setting: ModelSettings) -> tuple[ModelSettings, dict[str, object]]:
    """The setting of the model, and what it has of reporting and dispersion, which belong to the observation."""
    values = dict(setting.set or {})
    observation = {name: values.pop(name) for name in list(values) if role(name) in OBSERVATION_DOMAINS}
    return setting.narrowed(ModelSettings, set=values), observation


def check_counts(problem: Problem) -> None:
    """Refuse a count that no values of the model could give."""
    if problem.data[0].sampled_at and problem.until == 0:
        raise InputError("The only sample is at time 0. Give later samples, or an earlier --start.")
    first_end, likelihood = problem.times[1, 0], problem.observation.likelihood
    for observed, periods in zip(problem.series, problem.data, strict=True):
        if observed.summed and first_end == 0 and periods.counts[0] > 0:
            raise InputError(
                f"The first period ends at time 0, so no {observed.name} can fall in it. "
                "Number the periods from 1, leave it out with --from, or observe a compartment."
            )
        if not likelihood.allows_zero and (periods.counts <= 0).any():
            end = periods.table()["end"][int(np.argmax(periods.counts <= 0))]
            raise InputError(
                f"{periods.name} is 0 in the period that ends at {problem.when(end)}, which the {problem.likelihood} "
                "likelihood cannot give. Use negative-binomial, or leave that cell empty."
            )


def _batches_by_periods(groups: Mapping[str, tuple[Periods, ...]]) -> list[dict[str, tuple[Periods, ...]]]:
    """The groups, gathered into those that have the same periods, and so can run in one batch."""
    gathered: dict[object, dict[str, tuple[Periods, ...]]] = {}
    for name, data in groups.items():
        gathered.setdefault(data[0].key, {})[name] = data
    return list(gathered.values())


def configure_on_calendar(
    model: Model, setting: ModelSettings, periods: Periods
) -> tuple[ConfiguredModel, list[Diagnostic]]:
    """Apply the setting, with time 0 on the first period's first day unless the setting has a start.

    A warning says if rates were assumed to be per day.
    """
    warnings = []
    if periods.first_day and setting.start is None:
        setting = dataclasses.replace(setting, start=periods.first_day.isoformat())
    if periods.first_day and not model.time_unit and not setting.time_unit:
        setting = dataclasses.replace(setting, time_unit="day")
        if (periods.ends - periods.starts).max() > 1:
            warnings.append(days_assumed(model.name))
    return apply_setting(model, setting), warnings


def model_times(configured: ConfiguredModel, periods: Periods, counted: np.ndarray) -> np.ndarray:
    """The periods' starts and ends in model time. Only one with no count, as before a first total, may precede 0."""
    start, unit, name = configured.calendar
    times = np.array([periods.starts, periods.ends], float)
    if periods.first_day and start:
        days = periods.ends if periods.sampled_at == "end" else periods.starts
        first_counted = periods.first_day + datetime.timedelta(days[counted.argmax()])
        if start > first_counted:
            raise InputError(f"start is {start}, after the first period's {first_counted}. Cut the data with --from.")
        times = np.maximum(times + (periods.first_day - start).days, 0)
    if periods.unit and unit and periods.unit != unit:
        times *= days_in(periods.unit, name) / days_in(unit, name)
    return times


def _overruled_settings(model: Model, setting: ModelSettings, options: FitSettings) -> list[Diagnostic]:
    """Warn of values whose setting does nothing, since they are free and the model declares their priors."""
    definition = definition_of(model)
    numbers = {own_name(model, name) for name, value in (setting.set or {}).items() if is_number(str(value))}
    numbers -= {own_name(model, name) for name in options.prior or {}}
    names = [
        name for name in definition.free if name in numbers and getattr(definition.declared.get(name), "prior", None)
    ]
    return overruled_setting_warnings(names)


def checked_fitting(setting: ModelSettings, options: FitSettings, posterior: bool) -> FitSettings:
    """Refuse options that contradict each other, and return them with the likelihood's own name."""
    if setting.scale:
        raise InputError("A fit estimates the model's own values, so it takes no scale. Use set, or a scenario.")
    if posterior and options.profile:
        raise InputError("A posterior has intervals of its own. Leave out --profile, or the priors.")
    if options.particles and not options.stochastic:
        raise InputError(f"particles is {options.particles:,}, but the ODE needs no filter. Add --stochastic.")
    if options.stochastic and options.device not in ("auto", "cpu"):
        raise InputError(f"device is {options.device}, but filters run on the CPU. Leave device out.")
    return options.narrowed(FitSettings, likelihood=likelihood_name(options.likelihood or FitSettings().likelihood))


def _reason_to_skip(problem: Problem, by: str | None, posterior: bool) -> str | None:
    """Why a group is left out. Without groups that is an error, but a posterior can do with any counts."""
    counts, free = problem.counts[~np.isnan(problem.counts)], len(problem.space.names)
    if posterior and by is None:
        return None
    if not counts.any():
        reason = "no cases"
    elif by is not None and problem.observation.likelihood.is_discrete and counts.sum() < FEWEST_CASES:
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
def errors_naming_group(by: str | None, group: str) -> Iterator[None]:
    """Among several groups, a failed computation says which one it was for."""
    try:
        yield
    except ComputationError as error:
        if by is None:
            raise
        raise ComputationError(f"For {by} = {group}: {error}") from error


def skipped_text(skipped: Mapping[str, str]) -> list[str]:
    """A line for each reason, with the groups that were left out for it."""
    groups = {reason: [name for name in skipped if skipped[name] == reason] for reason in skipped.values()}
    return [f"{reason.capitalize()}: {', '.join(names)}." for reason, names in groups.items()]
