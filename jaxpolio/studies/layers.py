"""Options in layers: keywords over a study, and a scenario over both. Each layer may spell a name its own way.

A campaign's share with a new name, such as `effect`, is a parameter only where some campaign has it. A study may still
set or vary it once for all its scenarios, of which some have no campaign, so shares are moved between layers.

`displayed_keywords` turns options back into plain values, for a report or a description.
"""

import dataclasses
import functools
from collections.abc import Mapping
from pathlib import Path
from typing import TypeVar, cast

from jaxpolio.core.model import RESERVED, Model, definition_of
from jaxpolio.core.patches import Key
from jaxpolio.core.schedules import Schedule
from jaxpolio.core.values import own_keys, own_name
from jaxpolio.data.schedule_files import file_schedule
from jaxpolio.options.declaring import declared_options
from jaxpolio.options.groups import ByScenario, Execution, ModelSettings, VariationSettings
from jaxpolio.options.kinds import PAIRS, parse_campaigns
from jaxpolio.options.signatures import EnsembleOptions, FitOptions, Source, StudyOptions
from jaxpolio.storage.study_files import Study, read_study, study_path
from jaxpolio.studies.configuration import configure
from jaxpolio.support.errors import InputError, listing, match_name, normalise_name
from jaxpolio.tables.references import TableReference

CAMPAIGN_KEYS = {"campaign", "campaigns"}
SettingT = TypeVar("SettingT", bound=ModelSettings)
FROM_PYTHON = "(given in Python)"


def resolve_options(cls: type[SettingT], keywords: Mapping[str, object]) -> SettingT:
    """Build a verb's options from its checked keywords, over those of the study if its first argument names one."""
    first = next(iter(declared_options(cls)))
    source = cast(Source, keywords.get("model", keywords.get(first)))
    study, has_cases = Study(None, {}), "file" in keywords
    if path := study_path(source):
        study = read_study(path)
        has_cases = has_cases or "file" in study.keywords
        study = _drop_ensemble_only_keys(_drop_starting_values(study, path, cls, keywords), cls, keywords)
        source = str(study.model)
    model = {first: source, "model": source}
    options = _overlay_keywords(source, study.options(cls, **model), {**keywords, **model})
    if isinstance(options, ByScenario) and options.scenarios:
        options = with_shares_in_scenarios(source, options)
    else:
        options = without_unused_shares(source, options, all_shares(study.options(StudyOptions)))
    return _let_scenarios_replace_campaigns(options) if has_cases else options


def _drop_ensemble_only_keys(study: Study, cls: type[ModelSettings], keywords: Mapping[str, object]) -> Study:
    """For other verbs, drop the keys that only an ensemble read in the first release.

    That release's studies must still give the same results.
    """
    if issubclass(cls, Execution):
        return study
    given = {**study.keywords, **keywords}
    if study.keywords.get("device") == "gpu":  # other verbs then take a GPU if there is one
        study = study.without("device")
    if issubclass(cls, FitOptions) and not (given.get("posterior") or given.get("prior")):
        study = study.without("stochastic")
    return study


def _let_scenarios_replace_campaigns(options: SettingT) -> SettingT:
    """Make a scenario's campaigns replace those that a study with a case file passes to its fit."""
    if not (isinstance(options, ByScenario) and options.scenarios):
        return options
    scenarios = {
        name: {"keep_campaigns": False, **changes} if CAMPAIGN_KEYS & set(changes) else changes
        for name, changes in options.scenarios.items()
    }
    return dataclasses.replace(options, scenarios=scenarios)


def _drop_starting_values(study: Study, path: Path, cls: type[ModelSettings], keywords: Mapping[str, object]) -> Study:
    """Drop a study's starting values once it has a fit.

    A study with a case file holds the starting values of a fit, and not its estimates. With no fit, it is refused by
    the verbs that read no case file.
    """
    if "file" not in study.keywords:
        return study
    if keywords.get("fit") or study.options(ModelSettings).fit:
        # This is the study that was fitted: the fit has its values and campaigns, with estimates for the starts.
        shares = scenario_share_values(study.options(StudyOptions))
        study = study.without("set", *CAMPAIGN_KEYS, "campaign_effect", "file")
        return study.with_keywords(set=shares) if shares else study
    if "file" not in declared_options(cls):
        raise InputError(
            f"{path.name} holds only starting values for a fit to its case file. Run `jaxpolio fit` on it with "
            "--out fit.json, and then add --fit fit.json here. `jaxpolio report` does both."
        )
    return study


def scenario_options(options: EnsembleOptions) -> dict[str, EnsembleOptions]:
    """Return each scenario's options, by its name.

    Its `set` and `scale` go on top of the study's, and its `campaign` and `preset` replace the study's.
    """
    scenarios = {
        name: _overlay_keywords(options.model, options, _clear_inherited_campaigns(changes))
        for name, changes in (options.scenarios or {}).items()
    }
    return {name: without_unused_shares(options.model, each, all_shares(options)) for name, each in scenarios.items()}


def _clear_inherited_campaigns(changes: Mapping[str, object]) -> Mapping[str, object]:
    """A scenario that gives campaigns in one form has none of the study's in the other."""
    return {"campaign": [], "campaigns": [], **changes} if CAMPAIGN_KEYS & set(changes) else changes


def _overlay_keywords(source: Source, base: SettingT, keywords: Mapping[str, object]) -> SettingT:
    """Lay the keywords over `base`. Tables such as `set` merge, and a new preset replaces the values that it has."""
    top = dataclasses.replace(base, **keywords)  # type: ignore[arg-type]
    # A model's file is run only where its names are needed.
    model = functools.cache(lambda: configure(source, ModelSettings()).model)
    tables = {}
    for name, declaration in declared_options(type(base)).items():
        if declaration.kind is not PAIRS or getattr(top, name) is None:
            continue
        below = dict(getattr(base, name) or {})
        above = dict(getattr(top, name)) if name in keywords else {}
        if name in ("set", "scale", "vary", "prior") and _has_two_spellings([*below, *above, *RESERVED]):
            also = [*RESERVED, *all_shares(base), *all_shares(top)]
            below, above = own_keys(model(), below, also), own_keys(model(), above, also)
        if name == "set" and below and top.preset is not None and top.preset != base.preset:
            below = _drop_preset_values(model(), below, top.preset, base.preset)
        tables[name] = below | above
    return dataclasses.replace(top, **tables)  # type: ignore[arg-type]


def _has_two_spellings(names: list[str]) -> bool:
    return len(set(map(normalise_name, names))) < len(set(names))


def _drop_preset_values(
    model: Model, values: Mapping[str, object], preset: str, before: str | None
) -> dict[str, object]:
    """A study's values, less those that a preset given on top of the study replaces."""
    preset = match_name(preset, model.presets)
    is_new = before is None or match_name(before, model.presets) != preset
    replaced = model.presets.get(preset, {}) if is_new else {}
    return {name: value for name, value in values.items() if own_name(model, Key.of(name).name) not in replaced}


def all_shares(setting: ModelSettings) -> set[str]:
    """Return the named shares of a setting's own campaigns, and of its scenarios'."""
    scenarios = setting.narrowed(ByScenario).scenarios or {}
    settings = [setting, *(setting.narrowed(ModelSettings, **changes) for changes in scenarios.values())]
    return {name for each in settings for name in each.named_shares}


def scenario_share_values(setting: ModelSettings) -> dict[str, object]:
    """The values of the shares that only scenarios' campaigns have. A fit knows nothing of them."""
    shares = all_shares(setting) - set(setting.named_shares)
    return {name: value for name, value in (setting.set or {}).items() if name in shares}


def _unused_shares(source: Source, setting: ModelSettings, shares: set[str]) -> list[str]:
    """List those of `shares` that are set, although neither a campaign of the setting nor the model has them."""
    unused = sorted((shares - set(setting.named_shares)) & set(setting.set or {}))
    if not unused:
        return []
    model = configure(source, ModelSettings(fit=setting.fit)).model
    for name in (name for name in unused if own_name(model, name) != name):
        raise InputError(  # a share called `s` must not be taken for the compartment S
            f"{name} is set as a campaign's share, but no campaign here has it. Set it only beside its campaign, "
            f"or write {own_name(model, name)} if that is meant."
        )
    return [name for name in unused if name not in definition_of(model).declared]


def _varied_among(setting: ModelSettings, names: list[str]) -> list[str]:
    return [name for name in names if name in (setting.narrowed(VariationSettings).vary or {})]


def _without_values(setting: SettingT, names: list[str]) -> SettingT:
    values = {name: value for name, value in (setting.set or {}).items() if name not in names}
    return dataclasses.replace(setting, set=values) if names else setting


def with_shares_in_scenarios(source: Source, options: SettingT) -> SettingT:
    """Move the value of a share that only scenarios have into those, so that a fit or a forecast does not meet it."""
    idle = _unused_shares(source, options, all_shares(options))
    moved = {name: (options.set or {})[name] for name in idle if name not in _varied_among(options, idle)}
    scenarios = {}
    for label, changes in (options.narrowed(ByScenario).scenarios or {}).items():
        own = {name: moved[name] for name in options.narrowed(ModelSettings, **changes).named_shares if name in moved}
        values = own | dict(cast(Mapping[str, object], changes.get("set") or {}))
        scenarios[label] = {**changes, "set": values} if own else changes
    return dataclasses.replace(_without_values(options, list(moved)), scenarios=scenarios)  # type: ignore[call-arg]


def without_unused_shares(source: Source, setting: SettingT, shares: set[str]) -> SettingT:
    """Remove the values of those `shares` that no campaign of this setting has.

    One that varies must stay, so that members are paired. It becomes the effect of no campaigns, and so does nothing.
    """
    idle = _unused_shares(source, setting, shares)
    varied = _varied_among(setting, idle)
    if not varied:
        return _without_values(setting, idle)
    own = definition_of(configure(source, ModelSettings(fit=setting.fit)).model).campaign_times
    if len(varied) > 1 or own or setting.rounds or setting.campaigns or setting.campaign_effect:
        raise InputError(
            f"The share {listing(varied)} varies, but only some scenarios have a campaign with it. Declare it among "
            "the model's parameters, or make it the study's campaign_effect and give the campaigns numbers."
        )
    return dataclasses.replace(_without_values(setting, sorted({*idle} - {*varied})), campaign_effect=varied[0])


def displayed_keywords(table: Mapping[str, object]) -> dict[str, object]:
    """Return options as plain values, in the form that a study has them."""
    return {
        key: _campaign_texts(value) if key == "campaign" else _displayed_value(value) for key, value in table.items()
    }


def _campaign_texts(value: object) -> list[str]:
    return [f"{when}:{share}" for when, share in parse_campaigns(value)]


def _displayed_value(value: object) -> object:
    """Return one value as a study has it. Paths are cut to file names, since a report will be passed on."""
    if isinstance(value, dict):
        return displayed_keywords(value)
    if isinstance(value, Path):
        return value.name
    if schedule := file_schedule(value):
        return str(schedule)
    if isinstance(value, Schedule | TableReference):
        return str(value)
    return value if isinstance(value, str | int | float | list | None) else FROM_PYTHON
