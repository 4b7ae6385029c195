"""A saved fit in a model's place: the model with its estimates, from which an ensemble also draws."""

import dataclasses
import os
from collections.abc import Sequence
from pathlib import Path

from jaxpolio.core.model import Model, checked_round, definition_of
from jaxpolio.core.values import own_keys, strata_of
from jaxpolio.data.campaign_calendars import read_calendar
from jaxpolio.options.groups import FitResult, Setting, Span
from jaxpolio.options.kinds import Campaign
from jaxpolio.options.signatures import Source
from jaxpolio.storage.saved_fits import SavedFit, fit_of_document, names_fit, read_fit
from jaxpolio.studies.configuring import ConfiguredModel, apply_setting, campaign_of, new_shares, with_diagnostics
from jaxpolio.support.diagnostics import Diagnostic
from jaxpolio.support.errors import InputError, respelled
from jaxpolio.support.files import PathLike


def is_fit(source: object) -> bool:
    return names_fit(source) if isinstance(source, str | os.PathLike) else isinstance(source, FitResult)


def _fit_source(source: Source, setting: Setting) -> PathLike | FitResult | None:
    if setting.fit is None and not isinstance(source, Model) and is_fit(source):
        return source
    return setting.fit


def saved_fit(source: Source, setting: Setting) -> SavedFit | None:
    """The fit that the setting names, or that stands in the model's place."""
    fit = _fit_source(source, setting)
    if isinstance(fit, FitResult):
        return fit_of_document(fit.to_dict(), Path("The result"))
    return None if fit is None else read_fit(Path(fit))


def configure(source: Source, setting: Setting) -> ConfiguredModel:
    """The model after its setting. With a fit, the setting's values go on top of its own, and campaigns are added."""
    if not (saved := saved_fit(source, setting)):
        return apply_setting(source, setting)
    return over_fit(as_fitted(source, setting, saved), saved.study.options(Setting), setting)


def over_fit(fitted: ConfiguredModel, stored: Setting, setting: Setting) -> ConfiguredModel:
    """`stored` has the fitted model's own calendar and campaigns."""
    _check_same_start(fitted, setting)
    shares = new_shares(fitted.model, setting)
    campaigns, (rows, warnings) = setting.rounds, _calendar_rows(fitted, setting)
    if setting.keep_campaigns:
        campaigns = stored.rounds + _unknown_to(fitted, campaigns, shares)
        rows = _calendar_rows(fitted, stored)[0] + _unknown_to(fitted, rows, shares)
    values = own_keys(fitted.model, setting.set or {}, shares)
    calendar = {"start": stored.start, "time_unit": stored.time_unit}
    merged = setting.narrowed(Setting, preset=None, set=values, campaign=campaigns, **calendar)
    merged = dataclasses.replace(merged, campaigns=[f"{when}:{share}" for when, share in rows])
    return apply_setting(with_diagnostics(fitted.model, warnings), merged)._replace(preset=fitted.preset)


def as_fitted(source: Source, setting: Setting, saved: SavedFit) -> ConfiguredModel:
    """The fit's model with its estimates and its campaigns, and with none of the setting's changes."""
    stored = saved.study.options(Setting)
    # The fit has every value written out, so its preset is only a label.
    fitted = apply_setting(
        _fitted_model(source, setting, saved), dataclasses.replace(stored, preset=None, campaign=stored.rounds)
    )
    until = saved.study.options(Span).until
    fitted.model.until = None if until is None else fitted.calendar.time("until", until)
    return fitted._replace(preset=stored.preset)


def _fitted_model(source: Source, setting: Setting, saved: SavedFit) -> object:
    """The model that was given, or else the fit's own."""
    if not is_fit(source):
        return source
    model = getattr(_fit_source(source, setting), "model", None) or saved.study.model
    if model is None:
        raise InputError("This fit's model was made in Python. Give that model, and the fit with --fit.")
    return model


def _check_same_start(fitted: ConfiguredModel, setting: Setting) -> None:
    preset = setting.preset and respelled(setting.preset, fitted.model.presets)
    start = fitted.calendar.start
    if preset not in (None, fitted.preset) or str(setting.start or start) != str(start):
        raise InputError("A fit has its own preset and start. Leave those out, and change values with `set`.")


def _calendar_rows(fitted: ConfiguredModel, setting: Setting) -> tuple[list[Campaign], list[Diagnostic]]:
    source = [] if setting.campaigns is None else setting.campaigns
    return read_calendar(source, strata_of(fitted.model), fitted.calendar)


def _unknown_to(fitted: ConfiguredModel, campaigns: Sequence[Campaign], shares: Sequence[str]) -> list[Campaign]:
    """Those that the fit lacks. The study in a forecast's folder lists the fit's own campaigns too."""
    model, definition = fitted.model, definition_of(fitted.model)
    own = {*definition.campaigns, *definition.calendar}
    return [
        each
        for each in campaigns
        if checked_round(model, *campaign_of(model, fitted.calendar, each, shares)) not in own
    ]
