"""A campaign's share with a new name, such as `effect`, is a parameter only where some campaign has it.

A study may still set or vary it once for all its scenarios, of which some have no campaign.
"""

import dataclasses
from collections.abc import Mapping
from typing import TypeVar, cast

from jaxpolio.core.model import definition_of
from jaxpolio.core.values import own_name
from jaxpolio.options.groups import Setting, Varying
from jaxpolio.options.own import ByScenario
from jaxpolio.options.signatures import Source
from jaxpolio.studies.fitted import configure
from jaxpolio.support.errors import InputError, listing

Layered = TypeVar("Layered", bound=Setting)


def all_shares(setting: Setting) -> set[str]:
    """The named shares of its own campaigns, and of its scenarios'."""
    scenarios = setting.narrowed(ByScenario).scenarios or {}
    settings = [setting, *(setting.narrowed(Setting, **changes) for changes in scenarios.values())]
    return {name for each in settings for name in each.named_shares}


def set_for_scenarios(setting: Setting) -> dict[str, object]:
    """The values of the shares that only scenarios' campaigns have. A fit knows nothing of them."""
    shares = all_shares(setting) - set(setting.named_shares)
    return {name: value for name, value in (setting.set or {}).items() if name in shares}


def _idle(source: Source, setting: Setting, shares: set[str]) -> list[str]:
    """Those that are set, although neither a campaign here nor the model has them."""
    unused = sorted((shares - set(setting.named_shares)) & set(setting.set or {}))
    if not unused:
        return []
    model = configure(source, Setting(fit=setting.fit)).model
    for name in (name for name in unused if own_name(model, name) != name):
        raise InputError(  # a share called `s` must not be taken for the compartment S
            f"{name} is set as a campaign's share, but no campaign here has it. Set it only beside its campaign, "
            f"or write {own_name(model, name)} if that is meant."
        )
    return [name for name in unused if name not in definition_of(model).declared]


def _varied(setting: Setting, names: list[str]) -> list[str]:
    return [name for name in names if name in (setting.narrowed(Varying).vary or {})]


def _unset(setting: Layered, names: list[str]) -> Layered:
    values = {name: value for name, value in (setting.set or {}).items() if name not in names}
    return dataclasses.replace(setting, set=values) if names else setting


def with_shares_in_scenarios(source: Source, options: Layered) -> Layered:
    """One that only scenarios have is set in those, so that a fit or a forecast does not meet it."""
    idle = _idle(source, options, all_shares(options))
    moved = {name: (options.set or {})[name] for name in idle if name not in _varied(options, idle)}
    scenarios = {}
    for label, changes in (options.narrowed(ByScenario).scenarios or {}).items():
        own = {name: moved[name] for name in options.narrowed(Setting, **changes).named_shares if name in moved}
        values = own | dict(cast(Mapping[str, object], changes.get("set") or {}))
        scenarios[label] = {**changes, "set": values} if own else changes
    return dataclasses.replace(_unset(options, list(moved)), scenarios=scenarios)  # type: ignore[call-arg]


def without_idle_shares(source: Source, setting: Layered, shares: set[str]) -> Layered:
    """One that varies must stay, so that members are paired. As the effect of no campaigns, it does nothing."""
    idle = _idle(source, setting, shares)
    varied = _varied(setting, idle)
    if not varied:
        return _unset(setting, idle)
    own = definition_of(configure(source, Setting(fit=setting.fit)).model).campaign_times
    if len(varied) > 1 or own or setting.rounds or setting.campaigns or setting.campaign_effect:
        raise InputError(
            f"The share {listing(varied)} varies, but only some scenarios have a campaign with it. Declare it among "
            "the model's parameters, or make it the study's campaign_effect and give the campaigns numbers."
        )
    return dataclasses.replace(_unset(setting, sorted({*idle} - {*varied})), campaign_effect=varied[0])
