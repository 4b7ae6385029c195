"""The problem of a saved fit: as it was fitted, or with other options or a newer case file.

A fit of any release holds its counts, and what they were counts of.
"""

import dataclasses
import math
import operator
from collections.abc import Iterable, Mapping, Sequence
from typing import cast

import numpy as np

from jaxpolio.core.model import Model, definition_of
from jaxpolio.core.patches import FACTOR, Key
from jaxpolio.core.schedules import parse_value
from jaxpolio.core.values import own_keys, values_of, with_keys
from jaxpolio.data.periods import Periods, restore_samples
from jaxpolio.data.sources import reading_keywords
from jaxpolio.observation.likelihoods import likelihood_name
from jaxpolio.observation.parameters import OBSERVATION_DOMAINS, keys_of, make_space, role, without_knot
from jaxpolio.observation.problem import (
    GroupedProblems,
    Problem,
    build_problems,
    check_counts,
    checked_fitting,
    problems_of,
    split_setting,
)
from jaxpolio.observation.series import Observed, observed_of, read_groups, series_of
from jaxpolio.options.groups import CaseFileSettings, FitSettings, ModelSettings, StepSettings
from jaxpolio.options.kinds import Campaign, parse_campaigns
from jaxpolio.options.signatures import Source
from jaxpolio.storage.saved_fits import FitRecord, PeriodRecord, SavedFit, damaged_fit_error
from jaxpolio.studies.configuration import ConfiguredModel, configure
from jaxpolio.support.errors import InputError, listing, normalise_name
from jaxpolio.tables.dates import DAYS, parse_date


def periods_of(record: FitRecord, series: str) -> list[PeriodRecord]:
    return [row for row in record.periods if row.series in (None, series)]


def _saved_data(record: FitRecord, configured: ConfiguredModel) -> tuple[tuple[Observed, ...], tuple[Periods, ...]]:
    columns = record.series or {record.observe: "cases"}
    rows = [periods_of(record, name) for name in columns]
    if not all(rows):
        raise InputError("The saved fit lacks its `periods`, which hold the counts. Give the case file after it.")
    data = [_periods(each, name, record.until, configured) for each, name in zip(rows, columns.values(), strict=True)]
    series = tuple(observed_of(configured.model, name, (record.joint or {}).get(name, "")) for name in columns)
    pairs = zip(series, data, strict=True)
    return series, tuple(own if each.summed else restore_samples(own, record.sampled_at) for each, own in pairs)


def saved_observation(record: FitRecord) -> dict[str, float]:
    """Each reporting and dispersion, at its estimate if it was free."""
    estimates = {name: each.value for name, each in record.estimates.items() if role(name) in OBSERVATION_DOMAINS}
    return _saved_fixed(record) | estimates


def _saved_fixed(record: FitRecord) -> dict[str, float]:
    """Each reporting and dispersion that was not free. Release 0.1.0 saved no dispersion that was set."""
    return record.fixed if record.series else {"reporting": record.reporting}


def saved_problem(record: FitRecord, configured: ConfiguredModel) -> Problem:
    """The problem exactly as it was fitted, from the record's own counts."""
    series, data = _saved_data(record, configured)
    options = FitSettings(likelihood=likelihood_name(record.likelihood or FitSettings().likelihood))
    sizes = [(each.family, float(np.nanmean(periods.counts))) for each, periods in zip(series, data, strict=True)]
    free = [name for name in record.estimates if name != "r0"]
    schedules = {name: parse_value(name, text) for name, text in (record.schedules or {}).items()}
    space = make_space(configured.model, free, schedules | saved_observation(record), options.likelihood, sizes)
    problem = Problem(configured, series, data, space, options)
    _check_values(record, problem)
    return problem


def _check_values(record: FitRecord, problem: Problem) -> None:
    """Refuse draws that the model cannot take, and values that the fit lacks, as after an edit of its file."""
    if not record.series:
        return
    space = problem.space
    for name in problem.fixed.keys() - record.fixed.keys():
        raise damaged_fit_error("The saved fit", f"`fixed.{name}` is missing")
    if set(space.names) != set(record.free):
        raise damaged_fit_error(
            "The saved fit", f"`free` has {listing(record.free)} in place of {listing(space.names)}"
        )
    for name, domain in zip(space.names, space.domains, strict=True) if record.draws else ():
        if not domain.holds(np.array((record.draws or {})[name])).all():
            raise damaged_fit_error("The saved fit", f"`draws.{name}` has a value that {name} cannot take")


def _periods(rows: Sequence[PeriodRecord], name: str, until: float, configured: ConfiguredModel) -> Periods:
    counts = np.array([row.observed for row in rows], float)
    if isinstance(rows[0].start, str):
        first_day = parse_date("A period's start", rows[0].start)
        starts = np.array([(parse_date("A period's start", row.start) - first_day).days for row in rows], float)
        ends = np.array([(parse_date("A period's end", row.end) - first_day).days + 1 for row in rows], float)
        return Periods(starts, ends, counts, first_day, "day", name, [])
    starts, ends = np.array([[row.start, row.end] for row in rows], float).T
    return Periods(starts, ends, counts, None, _unit(until / ends[-1], configured.calendar.unit), name, [])


def _unit(ratio: float, model_unit: str) -> str | None:
    """The unit of the file's plain times, of which one was `ratio` of the model's."""
    units = [unit for unit in DAYS if model_unit in DAYS and math.isclose(DAYS[unit], ratio * DAYS[model_unit])]
    return next(iter(units), None)


def rebuild_problems(
    source: Source, file: object, setting: ModelSettings, options: FitSettings, by: str | None, saved: SavedFit
) -> GroupedProblems:
    """A saved fit's problems with whatever the options change, on the saved counts or those of a newer `file`."""
    own_setting, observation = split_setting(setting)
    configured = configure(source, own_setting)
    if not saved.record.draws:
        configured = configured._replace(model=_model_before_fit(configured, saved.record, own_setting))
    options = _with_saved_priors(
        checked_fitting(setting, _with_saved_likelihood(options, saved), True), setting, configured.model, saved.record
    )
    again = _saved_observation_setting(configured, _saved_fixed(saved.record), observation, options, saved)
    if file is None:
        series, data, options = _saved_counts(configured, options, by, saved)
        problems = problems_of(configured.model, again, series, {"": data}, options)
        check_counts(problems[""])
        found = GroupedProblems([problems], {"": data[0]}, {})
    else:
        found = build_problems(
            configured.model, file, again, _with_saved_reading(options, saved, by), by, posterior=True
        )
    batches = [{name: _with_preset(each, configured) for name, each in batch.items()} for batch in found.batches]
    return found._replace(batches=batches)


def problem_at_estimates(
    source: Source, file: object, setting: ModelSettings, options: FitSettings, saved: SavedFit
) -> Problem:
    """A problem in which nothing is free, at a saved fit's estimates or a posterior's central draw."""
    own_setting, given = split_setting(setting)
    configured, options = (
        configure(source, own_setting),
        checked_fitting(ModelSettings(), _with_saved_likelihood(options, saved), False),
    )
    observation = saved_observation(saved.record)
    observation |= {
        name: draws[saved.record.central_draw or 0]
        for name, draws in (saved.record.draws or {}).items()
        if name in observation
    }
    again = _saved_observation_setting(configured, observation, given, options, saved)
    if file is None:
        series, data, options = _saved_counts(configured, options, None, saved)
    else:
        options = _with_saved_reading(options, saved, None)
        series, groups = read_groups(configured.model, file, options, None)
        data = groups[""]
    problem = problems_of(configured.model, again, series, {"": data}, options, estimated=False)[""]
    return _with_preset(problem, configured)


def _saved_observation_setting(
    configured: ConfiguredModel,
    before: Mapping[str, float],
    given: Mapping[str, object],
    options: FitSettings,
    saved: SavedFit,
) -> ModelSettings:
    """The calendar, reporting and dispersion. Another likelihood has a dispersion of its own."""
    same = options.likelihood == saved.record.likelihood
    kept = {
        name: value
        for name, value in {**(saved.record.schedules or {}), **before}.items()
        if (same or role(name) != "dispersion") and role(name) not in given and without_knot(name) not in given
    }
    start = configured.calendar.start
    return ModelSettings(set={**kept, **given}, start=start and start.isoformat())


def _with_preset(problem: Problem, configured: ConfiguredModel) -> Problem:
    return problem._replace(configured=problem.configured._replace(preset=configured.preset))


def _model_before_fit(configured: ConfiguredModel, record: FitRecord, setting: ModelSettings) -> Model:
    """With the model's own numbers for a maximum's estimates. A prior about those would use the counts twice."""
    model = configured.model
    own: dict[str, object] = {name: each.value for name, each in definition_of(model).declared.items()}
    own |= model.presets.get(configured.preset or "", {})
    own |= {key: 1.0 for key in record.free if Key.of(key).part == FACTOR}
    kept = own_keys(model, setting.set or {})
    before = {key: own.get(key) for key in record.free if key in values_of(model) and key not in kept}
    return with_keys(model, {key: value for key, value in before.items() if isinstance(value, int | float)})


def _with_saved_likelihood(options: FitSettings, saved: SavedFit) -> FitSettings:
    """A fit of the stochastic model stays one, on the same steps unless others are asked for."""
    options = dataclasses.replace(options, likelihood=options.likelihood or saved.record.likelihood)
    if not (chance := saved.record.stochastic):
        return options
    return dataclasses.replace(options, stochastic=True, dt=options.dt or (None if options.tolerance else chance.dt))


def _with_saved_priors(options: FitSettings, setting: ModelSettings, model: Model, record: FitRecord) -> FitSettings:
    """The fit's free values and priors. One that is now set is fixed, and another likelihood has its own dispersion."""

    def keys(names: Iterable[str]) -> list[str]:
        return [key for name in names for key in keys_of(model, name, record.families)]

    same = [name for name in record.free if role(name) != "dispersion" or options.likelihood == record.likelihood]
    now_set = set(keys(setting.set or {}))
    still_free = [name for name in same if not {name, without_knot(name)} & now_set]
    free = still_free if options.free is None else options.free
    before = {
        name: each.prior
        for name, each in record.estimates.items()
        if each.prior and {name, without_knot(name)} & {*keys(free), *free} and name in same
    }
    replaced = set(keys(options.prior or {}))
    kept = {name: spec for name, spec in before.items() if not {name, without_knot(name)} & replaced}
    return dataclasses.replace(options, free=free, prior=kept | dict(options.prior or {}))


def _with_saved_reading(options: FitSettings, saved: SavedFit, by: str | None) -> FitSettings:
    """The options with those that read the fit's file, but for `to`: a newer file is given for its later periods."""
    record = saved.record
    reading = saved.study.without("to").options(CaseFileSettings).keywords(CaseFileSettings) | options.keywords(
        CaseFileSettings
    )
    if by and options.where is None:
        where = cast(dict[str, object], reading.get("where", {}))
        reading["where"] = {
            column: value for column, value in where.items() if normalise_name(column) != normalise_name(by)
        } or None
    columns = dict(zip(record.families, record.series.values(), strict=False))
    entries = [f"{name}={column}" for name, column in columns.items()] if len(columns) > 1 else record.families[:1]
    return options.narrowed(FitSettings, observe=options.observe or entries, **reading)


def _saved_counts(
    configured: ConfiguredModel, options: FitSettings, by: str | None, saved: SavedFit
) -> tuple[tuple[Observed, ...], tuple[Periods, ...], FitSettings]:
    """The saved series and counts, and the options as they were read. Options that would read others are an error."""
    series, data = _saved_data(saved.record, configured)
    before = reading_keywords(saved.study.options(CaseFileSettings))
    changed = [name.rstrip("_") for name, value in reading_keywords(options).items() if before.get(name) != value]
    named = (
        [each.name for each in series_of(configured.model, cast(list[str], options.observe), None)]
        if options.observe
        else None
    )
    if named not in (None, list(dict.fromkeys(saved.record.families))):
        changed.append("observe")
    if changed or by:
        raise InputError(
            f"A saved fit holds its counts as they were read, so {listing(changed or ['by'])} cannot apply. Give the "
            "case file after the fit."
        )
    return series, data, options.narrowed(FitSettings, **before)


def is_same_problem(problem: Problem, options: FitSettings, saved: SavedFit) -> bool:
    """Whether a saved posterior's draws are this problem's. Campaigns after the last count change none of them."""
    record, before = saved.record, saved.study.options(ModelSettings)
    study = problem.configured.study().options(ModelSettings)

    def past(setting: ModelSettings) -> list[Campaign]:
        rounds = [*setting.rounds, *parse_campaigns(setting.campaigns or [])]
        is_past = operator.le if problem.reads_campaigns else operator.lt
        return [(when, share) for when, share in rounds if is_past(float(str(when)), problem.until)]

    return (
        list(problem.space.names) == record.free
        and problem.options.prior == {name: each.prior for name, each in record.estimates.items() if each.prior}
        and problem.likelihood == record.likelihood
        and record.fixed.items() <= problem.space.fixed.items()
        and (record.schedules or {}) == problem.schedules
        and study.set == before.set
        and study.campaign_effect == before.campaign_effect
        and past(study) == past(before)
        and _has_same_steps(options, record)
        and options.draws in (FitSettings().draws, len(next(iter((record.draws or {}).values()))))
    )


def _has_same_steps(options: FitSettings, record: FitRecord) -> bool:
    if not (chance := record.stochastic):
        return not options.stochastic and not options.keywords(StepSettings)
    return options.keywords(StepSettings) in ({}, {"dt": chance.dt}) and options.particles in (None, chance.particles)
