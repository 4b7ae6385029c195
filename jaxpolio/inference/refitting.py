"""A saved fit's problem again, with whatever the options change, and on a newer case file if there is one."""

import dataclasses
import operator
from collections.abc import Iterable, Mapping
from typing import cast

from jaxpolio.core.model import Model, definition_of
from jaxpolio.core.patches import FACTOR, Key
from jaxpolio.core.values import own_keys, values_of, with_keys
from jaxpolio.data.periods import Periods
from jaxpolio.data.reading import reading_keywords
from jaxpolio.inference.observation import Observed, series_of
from jaxpolio.inference.posing import Posed, checked_fitting, posed
from jaxpolio.inference.problems import Problem, check_counts, problems_of, read_groups, split_setting
from jaxpolio.inference.recall import saved_data, saved_fixed, saved_observation
from jaxpolio.inference.space import keys_of, role, without_knot
from jaxpolio.options.groups import Reading, Setting, Stepping
from jaxpolio.options.kinds import Campaign, parse_campaigns
from jaxpolio.options.own import Fitting
from jaxpolio.options.signatures import Source
from jaxpolio.storage.saved_fits import FitRecord, SavedFit
from jaxpolio.studies.configuring import ConfiguredModel
from jaxpolio.studies.fitted import configure
from jaxpolio.support.errors import InputError, listing, plainly


def posed_again(
    source: Source, file: object, setting: Setting, options: Fitting, by: str | None, saved: SavedFit
) -> Posed:
    own_setting, observation = split_setting(setting)
    configured = configure(source, own_setting)
    if not saved.record.draws:
        configured = configured._replace(model=_before_fit(configured, saved.record, own_setting))
    options = _as_before(
        checked_fitting(setting, _with_likelihood(options, saved), True), setting, configured.model, saved.record
    )
    again = _observed_as_before(configured, saved_fixed(saved.record), observation, options, saved)
    if file is None:
        series, data, options = _saved_counts(configured, options, by, saved)
        problems = problems_of(configured.model, again, series, {"": data}, options)
        check_counts(problems[""])
        found = Posed([problems], {"": data[0]}, {})
    else:
        found = posed(configured.model, file, again, _read_as_before(options, saved, by), by, posterior=True)
    batches = [{name: _titled(each, configured) for name, each in batch.items()} for batch in found.batches]
    return found._replace(batches=batches)


def at_estimates(source: Source, file: object, setting: Setting, options: Fitting, saved: SavedFit) -> Problem:
    """With nothing free: the model has the fit's estimates, or a posterior's central draw."""
    own_setting, given = split_setting(setting)
    configured, options = (
        configure(source, own_setting),
        checked_fitting(Setting(), _with_likelihood(options, saved), False),
    )
    observation = saved_observation(saved.record)
    observation |= {
        name: draws[saved.record.central_draw or 0]
        for name, draws in (saved.record.draws or {}).items()
        if name in observation
    }
    again = _observed_as_before(configured, observation, given, options, saved)
    if file is None:
        series, data, options = _saved_counts(configured, options, None, saved)
    else:
        options = _read_as_before(options, saved, None)
        series, groups = read_groups(configured.model, file, options, None)
        data = groups[""]
    problem = problems_of(configured.model, again, series, {"": data}, options, estimated=False)[""]
    return _titled(problem, configured)


def _observed_as_before(
    configured: ConfiguredModel,
    before: Mapping[str, float],
    given: Mapping[str, object],
    options: Fitting,
    saved: SavedFit,
) -> Setting:
    """The calendar, reporting and dispersion. Another likelihood has a dispersion of its own."""
    same = options.likelihood == saved.record.likelihood
    kept = {
        name: value
        for name, value in {**(saved.record.schedules or {}), **before}.items()
        if (same or role(name) != "dispersion") and role(name) not in given and without_knot(name) not in given
    }
    start = configured.calendar.start
    return Setting(set={**kept, **given}, start=start and start.isoformat())


def _titled(problem: Problem, configured: ConfiguredModel) -> Problem:
    return problem._replace(configured=problem.configured._replace(preset=configured.preset))


def _before_fit(configured: ConfiguredModel, record: FitRecord, setting: Setting) -> Model:
    """With the model's own numbers for a maximum's estimates. A prior about those would use the counts twice."""
    model = configured.model
    own: dict[str, object] = {name: each.value for name, each in definition_of(model).declared.items()}
    own |= model.presets.get(configured.preset or "", {})
    own |= {key: 1.0 for key in record.free if Key.of(key).part == FACTOR}
    kept = own_keys(model, setting.set or {})
    before = {key: own.get(key) for key in record.free if key in values_of(model) and key not in kept}
    return with_keys(model, {key: value for key, value in before.items() if isinstance(value, int | float)})


def _with_likelihood(options: Fitting, saved: SavedFit) -> Fitting:
    """A fit of the stochastic model stays one, on the same steps unless others are asked for."""
    options = dataclasses.replace(options, likelihood=options.likelihood or saved.record.likelihood)
    if not (chance := saved.record.stochastic):
        return options
    return dataclasses.replace(options, stochastic=True, dt=options.dt or (None if options.tolerance else chance.dt))


def _as_before(options: Fitting, setting: Setting, model: Model, record: FitRecord) -> Fitting:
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


def _read_as_before(options: Fitting, saved: SavedFit, by: str | None) -> Fitting:
    """But to the file's end, since a newer file is given for its later periods."""
    record = saved.record
    reading = saved.study.without("to").options(Reading).keywords(Reading) | options.keywords(Reading)
    if by and options.where is None:
        where = cast(dict[str, object], reading.get("where", {}))
        reading["where"] = {column: value for column, value in where.items() if plainly(column) != plainly(by)} or None
    columns = dict(zip(record.families, record.series.values(), strict=False))
    entries = [f"{name}={column}" for name, column in columns.items()] if len(columns) > 1 else record.families[:1]
    return options.narrowed(Fitting, observe=options.observe or entries, **reading)


def _saved_counts(
    configured: ConfiguredModel, options: Fitting, by: str | None, saved: SavedFit
) -> tuple[tuple[Observed, ...], tuple[Periods, ...], Fitting]:
    """With the options as they were read."""
    series, data = saved_data(saved.record, configured)
    before = reading_keywords(saved.study.options(Reading))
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
    return series, data, options.narrowed(Fitting, **before)


def is_unchanged(problem: Problem, options: Fitting, saved: SavedFit) -> bool:
    """Whether a saved posterior's draws are this problem's. Campaigns after the last count change none of them."""
    record, before = saved.record, saved.study.options(Setting)
    study = problem.configured.study().options(Setting)

    def past(setting: Setting) -> list[Campaign]:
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
        and _steps_as_before(options, record)
        and options.draws in (Fitting().draws, len(next(iter((record.draws or {}).values()))))
    )


def _steps_as_before(options: Fitting, record: FitRecord) -> bool:
    if not (chance := record.stochastic):
        return not options.stochastic and not options.keywords(Stepping)
    return options.keywords(Stepping) in ({}, {"dt": chance.dt}) and options.particles in (None, chance.particles)
