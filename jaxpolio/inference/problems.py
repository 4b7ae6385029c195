"""A problem is a model beside counts, with all that a likelihood needs. Maxima, posteriors and forecasts start here."""

import dataclasses
from collections.abc import Mapping
from typing import NamedTuple, cast

import numpy as np
import pandas as pd

from jaxpolio.core.model import Model, definition_of
from jaxpolio.core.reach import check_reach, hidden_keys
from jaxpolio.core.values import levels_of, own_name, strata_of
from jaxpolio.data.cases import read_periods
from jaxpolio.data.joint_counts import read_jointly
from jaxpolio.data.periods import Periods
from jaxpolio.data.samples import on_periods_of
from jaxpolio.inference.alignment import model_times, on_calendar
from jaxpolio.inference.likelihoods import LIKELIHOODS
from jaxpolio.inference.matching import rows_for
from jaxpolio.inference.observation import Observed, by_label, series_of
from jaxpolio.inference.reporting import averaging_warnings, level_weights
from jaxpolio.inference.space import OBSERVATION, Space, make_space, role
from jaxpolio.options.groups import Reading, Setting
from jaxpolio.options.own import Fitting
from jaxpolio.studies.configuring import ConfiguredModel, value_on_calendar
from jaxpolio.support.diagnostics import Diagnostic
from jaxpolio.support.errors import InputError
from jaxpolio.tables.dates import DAYS


class Problem(NamedTuple):
    configured: ConfiguredModel  # with the starting values
    series: tuple[Observed, ...]
    data: tuple[Periods, ...]  # for each series, on the same periods
    space: Space
    options: Fitting

    @property
    def model(self) -> Model:
        return self.configured.model

    @property
    def likelihood(self) -> str:
        return self.options.likelihood

    @property
    def counts(self) -> np.ndarray:
        """[series, period]."""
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
        """[(start, end), period], in model time."""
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
        dispersed = LIKELIHOODS[self.likelihood].dispersion is not None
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
        """A period's end. Campaigns and schedules take model time, so that is given too where the file's differs."""
        if isinstance(end, str):
            return end
        own, unit = self.data[0].unit, self.configured.calendar.unit
        in_model = f" ({unit} {end * DAYS[own] / DAYS[unit]:g})" if own and unit in DAYS and own != unit else ""
        return f"{own or unit or 'time'} {end:g}{in_model}"

    def until_period(self, count: int) -> "Problem":
        """With only the first so many periods."""
        return self._replace(data=tuple(each.first(count) for each in self.data))

    def until_last_count(self) -> "Problem":
        return self.until_period(int(np.flatnonzero(~np.isnan(self.counts).all(axis=0))[-1]) + 1)

    def continued(self, count: int) -> "Problem":
        return self._replace(data=tuple(each.continued(count) for each in self.data))

    def table(self) -> pd.DataFrame:
        """A row for each series and period, with `start`, `end` and `observed`."""
        table = pd.concat([each.table() for each in self.data], ignore_index=True).rename(columns={"count": "observed"})
        if len(self.series) > 1:
            table.insert(0, "series", np.repeat([each.name for each in self.series], len(self.data[0].counts)))
        return table


def read_groups(
    model: Model, file: object, options: Fitting, by: str | None
) -> tuple[tuple[Observed, ...], dict[str, tuple[Periods, ...]]]:
    """What is observed, and each group's counts of it. Without `by`, the only group is ""."""
    series = series_of(model, cast(list[str], options.observe or []), options.count)
    found: dict[Observed, dict[str, Periods]] = {}
    for observed, column in series.items():
        found |= _read_series(model, observed, file, dataclasses.replace(options, count=column), by)
    columns = list(found.values())
    groups = {
        name: tuple(each[name] for each in columns) for name in columns[0] if all(name in each for each in columns)
    }
    if (flow := next((place for place, each in enumerate(found) if each.summed), None)) is not None:
        groups = {name: tuple(on_periods_of(data[flow], each) for each in data) for name, data in groups.items()}
    for first, *others in groups.values():
        for observed, other in zip(list(found)[1:], others, strict=True):
            if other.key != first.key:
                raise _other_periods({next(iter(found)): first, observed: other}, options.cumulative)
    return tuple(found), groups


def _other_periods(series: dict[Observed, Periods], cumulative: bool) -> InputError:
    """The error for two series whose periods differ."""
    first, second = series.values()
    names = [repr(periods.name if first.name != second.name else each.name) for each, periods in series.items()]
    unshared = sorted(set(first.table()["end"]) ^ set(second.table()["end"]))
    place = f": only one has a period that ends at {unshared[0]}" if unshared else ""
    remedy = "Choose with --from and --to a span that both have, and leave a cell empty where a count is missing."
    if cumulative:
        remedy = "A missing total joins two periods, so leave that time out of every series, or cut the span with --to."
    return InputError(f"The series {' and '.join(names)} give other periods{place}. {remedy}")


def _read_series(
    model: Model, observed: Observed, file: object, reading: Reading, by: str | None
) -> dict[Observed, dict[str, Periods]]:
    """One series, or one for each label that has counts."""
    strata = strata_of(model)
    axes = strata.cells(observed.terms[0]).split
    samples = not observed.summed
    if not axes:
        return {observed: read_periods(file, rows_for(strata, observed, file, reading, by), by, samples)}
    if by:
        raise InputError(
            f"{observed.name} fits the labels together, and --by each group alone. Choose one with --where."
        )
    counts = read_jointly(file, reading, strata, axes, samples)
    return {each: {"": counts[labels]} for labels, each in by_label(model, observed).items() if labels in counts}


def problems_of(
    model: Model,
    setting: Setting,
    series: tuple[Observed, ...],
    groups: Mapping[str, tuple[Periods, ...]],
    options: Fitting,
    estimated: bool = True,
) -> dict[str, Problem]:
    """For groups that have the same periods. They share one calendar, and one space of what is `estimated`."""
    first = next(iter(groups.values()))[0]
    setting, observation = split_setting(setting)
    configured, assumptions = on_calendar(model, setting, first)
    first.diagnostics.extend(assumptions)
    counts = np.array([[each.counts for each in data] for data in groups.values()])
    sizes = [(each.family, np.nansum(counts[:, place]) / counts[:, place].size) for place, each in enumerate(series)]
    free = _default_free(configured.model, options) if options.free is None else options.free
    wanted = [*free, *(options.prior or {})] if estimated else None
    counted = ~np.isnan(counts).all(axis=(0, 1))
    end = model_times(configured, first, counted)[1, counted].max(initial=0)
    for name in [name for name in observation if role(name) == "reporting"]:
        observation[name], diagnostics = value_on_calendar(name, observation[name], configured.calendar, is_share=True)
        first.diagnostics.extend(diagnostics)
    space = make_space(configured.model, wanted, observation, options.likelihood, sizes, end)
    check_reach(definition_of(configured.model), space.keys)
    return {name: Problem(configured, series, data, space, options) for name, data in groups.items()}


def _default_free(model: Model, options: Fitting) -> list[str]:
    """The model's own, less any whose cells all have priors of their own."""
    definition = definition_of(model)
    cells = [
        key
        for name in options.prior or {}
        if role(name) not in OBSERVATION and "@" in name
        for key in levels_of(model, own_name(model, name))
    ]
    hidden = hidden_keys(definition, [*definition.free, *cells]) if cells else []
    return [name for name in definition.free if name not in hidden]


def split_setting(setting: Setting) -> tuple[Setting, dict[str, object]]:
    """The setting of the model, and what it has of reporting and dispersion, which belong to the observation."""
    values = dict(setting.set or {})
    observation = {name: values.pop(name) for name in list(values) if role(name) in OBSERVATION}
    return setting.narrowed(Setting, set=values), observation


def check_counts(problem: Problem) -> None:
    """Refuse a count that no values of the model could give."""
    if problem.data[0].sampled_at and problem.until == 0:
        raise InputError("The only sample is at time 0. Give later samples, or an earlier --start.")
    first_end = problem.times[1, 0]
    for observed, periods in zip(problem.series, problem.data, strict=True):
        if observed.summed and first_end == 0 and periods.counts[0] > 0:
            raise InputError(
                f"The first period ends at time 0, so no {observed.name} can fall in it. "
                "Number the periods from 1, leave it out with --from, or observe a compartment."
            )
        if problem.likelihood == "lognormal" and (periods.counts <= 0).any():
            end = periods.table()["end"][int(np.argmax(periods.counts <= 0))]
            raise InputError(
                f"{periods.name} is 0 in the period that ends at {problem.when(end)}, which the lognormal "
                "likelihood cannot give. Use negative-binomial, or leave that cell empty."
            )
