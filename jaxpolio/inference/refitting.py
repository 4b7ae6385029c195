"""A saved fit's problem again, with whatever the options change, and on a newer case file if there is one."""

import dataclasses
from collections.abc import Iterable
from typing import cast

from jaxpolio.core.model import Model, definition_of
from jaxpolio.core.patches import FACTOR, Key
from jaxpolio.core.values import own_keys, values_of, with_keys
from jaxpolio.data.reading import reading_keywords
from jaxpolio.inference.observation import series_of
from jaxpolio.inference.posing import Posed, checked_fitting, posed
from jaxpolio.inference.problems import Problem, check_counts, problems_of, split_setting
from jaxpolio.inference.recall import saved_data, saved_fixed
from jaxpolio.inference.space import keys_of, role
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
    fixed = saved_fixed(saved.record)
    if options.likelihood != saved.record.likelihood:
        fixed = {name: value for name, value in fixed.items() if role(name) != "dispersion"}
    start = configured.calendar.start
    again = Setting(set=fixed | observation, start=start and start.isoformat())
    if file is None:
        found = _on_saved_counts(configured, again, options, by, saved)
    else:
        found = posed(configured.model, file, again, _read_as_before(options, saved, by), by, posterior=True)

    def titled(problem: Problem) -> Problem:
        return problem._replace(configured=problem.configured._replace(preset=configured.preset))

    return found._replace(batches=[{name: titled(each) for name, each in batch.items()} for batch in found.batches])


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
    return dataclasses.replace(options, likelihood=options.likelihood or saved.record.likelihood)


def _as_before(options: Fitting, setting: Setting, model: Model, record: FitRecord) -> Fitting:
    """The fit's free values and priors. One that is now set is fixed, and another likelihood has its own dispersion."""

    def keys(names: Iterable[str]) -> list[str]:
        return [key for name in names for key in keys_of(model, name, record.families)]

    same = [name for name in record.free if role(name) != "dispersion" or options.likelihood == record.likelihood]
    free = [name for name in same if name not in keys(setting.set or {})] if options.free is None else options.free
    before = {
        name: each.prior
        for name, each in record.estimates.items()
        if each.prior and name in keys(free) + list(free) and name in same
    }
    replaced = keys(options.prior or {})
    kept = {name: spec for name, spec in before.items() if name not in replaced}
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


def _on_saved_counts(
    configured: ConfiguredModel, setting: Setting, options: Fitting, by: str | None, saved: SavedFit
) -> Posed:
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
    problems = problems_of(configured.model, setting, series, {"": data}, options.narrowed(Fitting, **before))
    check_counts(problems[""])
    return Posed([problems], {"": data[0]}, {})


def is_unchanged(problem: Problem, options: Fitting, saved: SavedFit) -> bool:
    """Whether a saved posterior's draws are this problem's. Campaigns after the last count change none of them."""
    record, before = saved.record, saved.study.options(Setting)
    study = problem.configured.study().options(Setting)

    def past(setting: Setting) -> list[Campaign]:
        rounds = [*setting.rounds, *parse_campaigns(setting.campaigns or [])]
        return [(when, share) for when, share in rounds if float(str(when)) <= problem.until]

    return (
        list(problem.space.names) == record.free
        and problem.options.prior == {name: each.prior for name, each in record.estimates.items() if each.prior}
        and problem.likelihood == record.likelihood
        and record.fixed.items() <= problem.space.fixed.items()
        and study.set == before.set
        and study.campaign_effect == before.campaign_effect
        and past(study) == past(before)
        and not options.keywords(Stepping)
        and options.draws in (Fitting().draws, len(next(iter((record.draws or {}).values()))))
    )
