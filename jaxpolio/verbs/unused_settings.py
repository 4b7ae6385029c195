"""The options of a model's setting, and the keys of a study, that have no effect on a call. Any verb may have them."""

import contextlib
from collections.abc import Iterator, Mapping

from jaxpolio.core.model import definition_of
from jaxpolio.core.patches import Key
from jaxpolio.core.values import own_keys, values_of
from jaxpolio.observation.problem import split_setting
from jaxpolio.options.declaring import Unused
from jaxpolio.options.groups import ByGroup, ByScenario, CaseFileSettings, ModelSettings, ObservationSettings
from jaxpolio.options.signatures import Source, StudyOptions
from jaxpolio.storage.saved_fits import SavedFit
from jaxpolio.storage.study_files import Study, read_study, study_path
from jaxpolio.studies.configuration import apply_setting, configure, configure_as_fitted, is_fit, saved_fit
from jaxpolio.studies.layers import all_shares, without_unused_shares
from jaxpolio.support.errors import InputError, normalise_name


def study_named(source: object) -> Study:
    """The study that a verb's first argument names, or else an empty one."""
    path = study_path(source)
    return read_study(path) if path else Study(None, {})


def unused_settings(source: Source, options: ModelSettings, study: Study) -> Iterator[Unused]:
    """The settings that have no effect on the model `source`. `options` have the `study`'s laid under them."""
    scenarios = options.narrowed(ByScenario).scenarios or study.options(ByScenario).scenarios or {}
    if options.campaign_effect is not None and not _has_campaigns(source, options, scenarios):
        # A result folder's study keeps an effect that varies, also for a scenario with no campaign.
        reason = "there is no campaign. Add --campaign or --campaigns, or leave out --campaign-effect."
        yield Unused(["campaign_effect"], reason, also_in_study=not options.named_shares)
    if options.fit is not None and is_fit(source):
        yield Unused(["model"], "it is itself a fit, and --fit takes its place. Give only one of the two.")
    if options.fit is None and not is_fit(source):
        yield from _unused_without_fit(options, scenarios)
    elif options.time_unit or "file" in study.keywords:
        yield from _unused_beside_fit(source, options, study)
    if not isinstance(options, ByScenario):
        yield from _unused_scenarios(options, scenarios)
    if isinstance(options, CaseFileSettings) and not isinstance(options, ByGroup):
        is_chosen = normalise_name(study.options(ByGroup).by) in map(normalise_name, options.where or {})
        yield Unused(["by"], "this command takes one group. Choose it with --where.", also_in_study=not is_chosen)


def _has_campaigns(source: Source, options: ModelSettings, scenarios: Mapping[str, Mapping[str, object]]) -> bool:
    settings = [options, *(options.narrowed(ModelSettings, **changes) for changes in scenarios.values())]
    if any(each.rounds or not _is_empty(each.campaigns) for each in settings):
        return True
    own = configure(source, ModelSettings(fit=options.fit, keep_campaigns=options.keep_campaigns))
    return bool(definition_of(own.model).campaign_times)


def _is_empty(calendar: object) -> bool:
    return calendar is None or (isinstance(calendar, list) and not calendar)


def _unused_without_fit(options: ModelSettings, scenarios: Mapping[str, Mapping[str, object]]) -> Iterator[Unused]:
    reason = "it leaves out the campaigns of a saved fit, and there is none. Give campaign = [] to have no campaigns."
    yield Unused(["keep_campaigns"], reason, also_in_study=True)
    if isinstance(options, ByScenario) and getattr(options, "file", None) is None:
        keys = [
            f"scenarios.{name}.keep_campaigns"
            for name, changes in scenarios.items()
            if not changes.get("keep_campaigns", True)
        ]
        yield Unused(keys, reason, also_in_study=True)


def _unused_beside_fit(source: Source, options: ModelSettings, study: Study) -> Iterator[Unused]:
    saved = saved_fit(source, options)
    assert saved is not None
    unit = saved.study.options(ModelSettings).time_unit
    if options.time_unit and options.time_unit.removesuffix("s") != unit:
        reason = f"the fit counts time in {f'{unit}s' if unit else 'no unit'}. To change that, fit again."
        yield Unused(["time_unit"], reason, also_in_study=True)
    if "file" in study.keywords:
        # The study's values and campaigns give way to the fit's, so they need not be valid.
        with contextlib.suppress(InputError):
            reason = "the fit was made with other values, which take the study's place. Fit the study again."
            yield Unused(_changed_since_fit(source, options, study, saved), reason, only_in_study=True)


def _changed_since_fit(source: Source, options: ModelSettings, study: Study, saved: SavedFit) -> list[str]:
    """The keys in which a study with a case file differs from its fit, apart from what was estimated."""
    stored, fitted = saved.study.options(ModelSettings), configure_as_fitted(source, options, saved).model
    stated = study.options(ModelSettings).narrowed(
        ModelSettings, fit=None, start=stored.start, time_unit=stored.time_unit
    )
    stated = without_unused_shares(source, split_setting(stated)[0], all_shares(study.options(StudyOptions)))
    model = apply_setting(source, stated).model
    values, before, free = values_of(model), values_of(fitted), saved.record.free
    changed = {Key.of(key).name for key in values if key not in free and values[key] != before.get(key)}
    typed = dict(zip(stated.set or {}, own_keys(model, stated.set or {}), strict=True))
    changed -= set(own_keys(fitted, split_setting(options)[0].set or {}, options.named_shares))  # the call's own apply
    keys = [f"set.{name}" for name, key in typed.items() if Key.of(key).name in changed]
    ours, theirs = definition_of(model), definition_of(fitted)
    moved = [(each.time, each.aim) for each in ours.campaigns] != [(each.time, each.aim) for each in theirs.campaigns]
    differences = {
        "campaign": moved or "campaign" in changed,
        "campaigns": set(ours.calendar) != set(theirs.calendar),
        "campaign_effect": ours.effect != theirs.effect,
    }
    return keys + [name for name, differs in differences.items() if differs]


def _unused_scenarios(options: ModelSettings, scenarios: Mapping[str, Mapping[str, object]]) -> Iterator[Unused]:
    """Scenarios go on from a fit, so it is asked another question only if the baseline itself has changes."""
    if not isinstance(options, ObservationSettings) or any(next(iter(scenarios.values()), {}).values()):
        reason = "this command takes the study without any scenario's changes. `ensemble` and `report` compare them."
        yield Unused(["scenarios"], reason, also_in_study=True)
