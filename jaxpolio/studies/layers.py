"""Options in layers: keywords over a study, and a scenario over both. Each layer may spell a name its own way."""

import dataclasses
import functools
from collections.abc import Mapping
from pathlib import Path
from typing import cast

from jaxpolio.core.declarations import RESERVED
from jaxpolio.core.model import Model
from jaxpolio.core.patches import Key
from jaxpolio.core.values import own_keys, own_name
from jaxpolio.options.declaring import declared
from jaxpolio.options.groups import Execution, Setting
from jaxpolio.options.kinds import PAIRS
from jaxpolio.options.own import ByScenario
from jaxpolio.options.signatures import EnsembleOptions, FitOptions, Source, StudyOptions
from jaxpolio.storage.study_files import Study, read_study, study_path
from jaxpolio.studies.fitted import configure
from jaxpolio.studies.shares import (
    Layered,
    all_shares,
    set_for_scenarios,
    with_shares_in_scenarios,
    without_idle_shares,
)
from jaxpolio.support.errors import InputError, plainly, respelled

CAMPAIGN_KEYS = {"campaign", "campaigns"}


def layered(cls: type[Layered], keywords: Mapping[str, object]) -> Layered:
    """A verb's options: its checked keywords, over those of the study if its first argument names one."""
    first = next(iter(declared(cls)))
    source = cast(Source, keywords.get("model", keywords.get(first)))
    study, has_cases = Study(None, {}), "file" in keywords
    if path := study_path(source):
        study = read_study(path)
        has_cases = has_cases or "file" in study.keywords
        study = _less_the_ensembles(_for_verb(study, path, cls, keywords), cls, keywords)
        source = str(study.model)
    model = {first: source, "model": source}
    options = overlaid(source, study.options(cls, **model), {**keywords, **model})
    if isinstance(options, ByScenario) and options.scenarios:
        options = with_shares_in_scenarios(source, options)
    else:
        options = without_idle_shares(source, options, all_shares(study.options(StudyOptions)))
    return _replacing_campaigns(options) if has_cases else options


def _less_the_ensembles(study: Study, cls: type[Setting], keywords: Mapping[str, object]) -> Study:
    """Some keys were an ensemble's alone in the first release, and must not change what its studies give elsewhere."""
    if issubclass(cls, Execution):
        return study
    given = {**study.keywords, **keywords}
    if study.keywords.get("device") == "gpu":  # other verbs then take a GPU if there is one
        study = study.without("device")
    if issubclass(cls, FitOptions) and not (given.get("posterior") or given.get("prior")):
        study = study.without("stochastic")
    return study


def _replacing_campaigns(options: Layered) -> Layered:
    """A study with a case file passes its campaigns to its fit, and a scenario's must still replace them."""
    if not (isinstance(options, ByScenario) and options.scenarios):
        return options
    scenarios = {
        name: {"keep_campaigns": False, **changes} if CAMPAIGN_KEYS & set(changes) else changes
        for name, changes in options.scenarios.items()
    }
    return dataclasses.replace(options, scenarios=scenarios)


def _for_verb(study: Study, path: Path, cls: type[Setting], keywords: Mapping[str, object]) -> Study:
    """A study with a case file holds the starting values of a fit, and not its estimates."""
    if "file" not in study.keywords:
        return study
    if keywords.get("fit") or study.options(Setting).fit:
        # This is the study that was fitted: the fit has its values and campaigns, with estimates for the starts.
        shares = set_for_scenarios(study.options(StudyOptions))
        study = study.without("set", *CAMPAIGN_KEYS, "campaign_effect", "file")
        return study.with_keywords(set=shares) if shares else study
    if "file" not in declared(cls):
        raise InputError(
            f"{path.name} holds only starting values for a fit to its case file. Run `jaxpolio fit` on it with "
            "--out fit.json, and then add --fit fit.json here. `jaxpolio report` does both."
        )
    return study


def scenario_options(options: EnsembleOptions) -> dict[str, EnsembleOptions]:
    """Each scenario's `set` and `scale` go on top of the study's, and its `campaign` and `preset` replace them."""
    scenarios = {
        name: overlaid(options.model, options, _own_campaigns_alone(changes))
        for name, changes in (options.scenarios or {}).items()
    }
    return {name: without_idle_shares(options.model, each, all_shares(options)) for name, each in scenarios.items()}


def _own_campaigns_alone(changes: Mapping[str, object]) -> Mapping[str, object]:
    """A scenario that gives campaigns in one form has none of the study's in the other."""
    return {"campaign": [], "campaigns": [], **changes} if CAMPAIGN_KEYS & set(changes) else changes


def overlaid(source: Source, base: Layered, keywords: Mapping[str, object]) -> Layered:
    """The keywords over `base`. Tables such as `set` merge, and a new preset replaces its values."""
    top = dataclasses.replace(base, **keywords)  # type: ignore[arg-type]
    # A model's file is run only where its names are needed.
    model = functools.cache(lambda: configure(source, Setting()).model)
    tables = {}
    for name, declaration in declared(type(base)).items():
        if declaration.kind is not PAIRS or getattr(top, name) is None:
            continue
        below = dict(getattr(base, name) or {})
        above = dict(getattr(top, name)) if name in keywords else {}
        if name in ("set", "scale", "vary", "prior") and _has_two_spellings([*below, *above, *RESERVED]):
            also = [*RESERVED, *all_shares(base), *all_shares(top)]
            below, above = own_keys(model(), below, also), own_keys(model(), above, also)
        if name == "set" and below and top.preset is not None and top.preset != base.preset:
            below = _under_preset(model(), below, top.preset, base.preset)
        tables[name] = below | above
    return dataclasses.replace(top, **tables)  # type: ignore[arg-type]


def _has_two_spellings(names: list[str]) -> bool:
    return len(set(map(plainly, names))) < len(set(names))


def _under_preset(model: Model, values: Mapping[str, object], preset: str, before: str | None) -> dict[str, object]:
    """A study's values, less those that a preset given on top of the study replaces."""
    preset = respelled(preset, model.presets)
    is_new = before is None or respelled(before, model.presets) != preset
    replaced = model.presets.get(preset, {}) if is_new else {}
    return {name: value for name, value in values.items() if own_name(model, Key.of(name).name) not in replaced}
