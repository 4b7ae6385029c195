"""Options in layers: keywords over a study, and a scenario over both. Each layer may spell a name its own way."""

import functools
from collections.abc import Mapping
from typing import Any

from jaxpolio.core.model import RESERVED, Model
from jaxpolio.core.values import own_keys, own_name
from jaxpolio.studies.configuring import named_shares
from jaxpolio.studies.fitted import setup_of
from jaxpolio.studies.options import OPTIONS
from jaxpolio.support.errors import InputError, plainly, respelled


def overlaid(base: Mapping[str, Any], top: Mapping[str, Any]) -> dict[str, Any]:
    """The options of `top` over those of `base`. Tables such as `set` merge, and a new preset replaces its values."""
    options = {**base, **top}
    # A model's file is run only where its names are needed.
    model = functools.cache(lambda: setup_of(options.get("model"), {}).model)
    for option in options:
        if option not in OPTIONS or OPTIONS[option].kind != "pairs":
            continue
        below, above = base.get(option) or {}, top.get(option) or {}
        if option in ("set", "vary") and _has_two_spellings([*below, *above, *RESERVED]):
            also = [*RESERVED, *_all_shares(base), *_all_shares(top)]
            below, above = own_keys(model(), below, also), own_keys(model(), above, also)
        if option == "set" and below and top.get("preset") not in (None, base.get("preset")):
            below = _under_preset(model(), below, top["preset"], base.get("preset"))
        options[option] = below | above
    return options


def check_shares(options: Mapping[str, Any], base: Mapping[str, Any]) -> None:
    """A share called `s` whose campaign was replaced must not be taken for the compartment S."""
    unused = (_all_shares(base) - set(named_shares(options))) & set(options.get("set") or {})
    if not unused:
        return
    model = setup_of(options["model"], {}).model
    for name in sorted(unused):
        if own_name(model, name) != name:
            raise InputError(
                f"{name} is set as a campaign's share, but no campaign here has it. Set it only beside its campaign, "
                f"or write {own_name(model, name)} if that is meant."
            )


def _all_shares(options: Mapping[str, Any]) -> set[str]:
    return {name for each in (options, *(options.get("scenarios") or {}).values()) for name in named_shares(each)}


def _has_two_spellings(names: list[str]) -> bool:
    return len(set(map(plainly, names))) < len(set(names))


def _under_preset(model: Model, values: Mapping[str, Any], preset: str, before: str | None) -> dict[str, Any]:
    """A study's values, less those that a preset given on top of the study replaces."""
    preset = respelled(preset, model.presets)
    is_new = before is None or respelled(before, model.presets) != preset
    replaced = model.presets.get(preset, {}) if is_new else {}
    return {name: value for name, value in values.items() if own_name(model, name.split(".")[0]) not in replaced}
