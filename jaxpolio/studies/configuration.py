"""Applying a setting to a model: its preset, calendar, values, campaigns and scale factors.

`configure` is the entry. It also takes a saved fit in a model's place, and then lays the setting over the fit's
estimates. `ConfiguredModel.study` goes back to the study that repeats the result.
"""

import dataclasses
import math
import os
import re
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import NamedTuple, TypeVar, cast

import numpy as np

from jaxpolio.core.campaigns import check_calendar
from jaxpolio.core.domains import DOMAINS, Parameter, check_in_domain
from jaxpolio.core.labelled import is_array
from jaxpolio.core.model import Model, checked_round, declare_as_share, definition_of, with_definition
from jaxpolio.core.patches import Key
from jaxpolio.core.schedules import Schedule, parse_value, split_call
from jaxpolio.core.strata import CellArray
from jaxpolio.core.values import own_keys, own_name, strata_of
from jaxpolio.data.campaign_calendars import read_calendar
from jaxpolio.data.schedule_files import file_schedule
from jaxpolio.models.loading import load_model
from jaxpolio.options.groups import EndTime, FitResult, ModelSettings, SolverSettings, Time
from jaxpolio.options.kinds import Campaign
from jaxpolio.options.signatures import Source
from jaxpolio.schemes.grid import MOST_TIMES
from jaxpolio.storage.saved_fits import SavedFit, fit_of_document, is_fit_path, read_fit
from jaxpolio.storage.study_files import Study
from jaxpolio.studies.diagnostics import late_campaigns, past_campaigns_dropped
from jaxpolio.support.diagnostics import Diagnostic
from jaxpolio.support.errors import InputError, choose, listing, match_name, positive
from jaxpolio.support.files import PathLike
from jaxpolio.tables.dates import DAYS, Calendar, Timeline, parse_date

MAX_FINER_TIMES = 2100
SolvingOptions = TypeVar("SolvingOptions", bound=SolverSettings)


class ConfiguredModel(NamedTuple):
    """A model after its setting, with what a result needs to label it."""

    model: Model
    calendar: Calendar
    preset: str | None

    @property
    def title(self) -> str:
        scaled = listing(dict(definition_of(self.model).factors))
        return self.model.name + (f", preset {self.preset}" if self.preset else "") + (scaled and f", {scaled} scaled")

    @property
    def timeline(self) -> Timeline:
        return Timeline(self.calendar.start, self.calendar.unit)

    @property
    def labels(self) -> dict[str, str]:
        meanings = {name: definition_of(self.model).declared[name].meaning for name in self.model.compartments}
        return {name: f"{name}: {meaning}" if meaning else name for name, meaning in meanings.items()}

    def label(self, name: str) -> str:
        """Return the legend of a compartment or a cumulative flow, or of some of its cells."""
        if strata_of(self.model).cut(name)[0] in self.model.flows:
            return f"{name}, cumulative"
        return self.labels.get(name, name)

    def times(self, until: Time | None, every: float | None, dt: float | None) -> np.ndarray:
        """The saved times: 0, `every`, twice that and so on, and the end."""
        if until is None and self.model.until is None:
            raise InputError(f"{self.model.name} has no time span. Give --until, such as --until 100.")
        end = positive("until", self.model.until if until is None else self.calendar.time("until", until))
        every = every or _saving_interval(end, dt)
        if end / every >= MOST_TIMES - 1:
            raise InputError(
                f"every = {every:g} saves {end / every:.3g} times; the limit is {MOST_TIMES:,}. Give a larger one."
            )
        count = max(math.ceil(end / every - 1e-9), 1)
        # Rounded, so that 3 × 0.1 is saved as 0.3.
        return np.array([*(float(f"{index * every:.15g}") for index in range(count)), end])

    def with_finer_times(self, options: SolvingOptions, wanted: float) -> SolvingOptions:
        """The options, with the default interval between saved times cut into parts of at most `wanted`.

        That is for results that must show a season or a peak. They stay as they are with an `every` or a `dt`.
        """
        if options.every or options.dt:
            return options
        times = self.times(options.until, None, None)
        parts = min(math.ceil(times[1] / wanted - 1e-9), MAX_FINER_TIMES // len(times))
        return dataclasses.replace(options, every=float(times[1]) / parts) if parts > 1 else options

    def study(self) -> Study:
        """The study that makes this model again, with every value written out but the model's own arrays."""
        definition = definition_of(self.model)
        keywords: dict[str, object] = {
            "preset": self.preset,
            "start": self.calendar.start,
            "time_unit": self.calendar.unit if self.calendar.unit in DAYS else None,
            "campaign": list(map(str, definition.campaigns)),
            "set": _schedules_as_text(_values_to_write(self.model)),
        }
        if definition.calendar:
            keywords["campaigns"] = list(map(str, definition.calendar))
        if definition.effect is not None:
            keywords["campaign_effect"] = definition.effect
        if definition.factors:
            keywords["scale"] = _schedules_as_text(dict(definition.factors))
        return Study(definition.source, keywords)


def _values_to_write(model: Model) -> dict[str, object]:
    definition = definition_of(model)
    values: dict[str, object] = {}
    for entry in (*definition.parameter_names, *model.compartments, *definition.patches):
        value = definition.current[entry]
        if not isinstance(value, CellArray):
            values[entry] = value
        elif value != definition.declared[entry].value:
            shape = definition.strata.shape if entry in model.compartments else value.numbers.shape
            values[entry] = np.broadcast_to(value.numbers, shape).tolist()
    return values


def _schedules_as_text(values: Mapping[str, object]) -> dict[str, object]:
    return {name: str(value) if isinstance(value, Schedule) else value for name, value in values.items()}


def late_campaign_warnings(configured: ConfiguredModel, end: float) -> list[Diagnostic]:
    """Return a warning if any campaigns come after `end`."""
    late = [when for when in dict.fromkeys(definition_of(configured.model).campaign_times) if when > end * (1 + 1e-12)]
    return [late_campaigns(configured.timeline, late, end)] if late else []


def _saving_interval(end: float, dt: float | None) -> float:
    """About a hundredth of the span. With `dt` it is a whole number of steps, so that it shortens none."""
    least = 1.0 if end >= 20 else 0.0  # nobody wants half days of a month
    if dt is not None:
        return dt * max(math.ceil(max(end / 100, least) / dt - 1e-9), 1)
    power = 10.0 ** math.floor(math.log10(end / 100))
    round_number = next(power * n for n in (1, 2, 5, 10, 20) if power * n >= end / 100 * (1 - 1e-9))
    return max(round_number, least)


def parse_dated_value(
    name: str, value: object, calendar: Calendar, is_share: bool = False
) -> tuple[float | Schedule, list[Diagnostic]]:
    """Parse a number or a schedule, and return it with any warnings.

    A schedule's knots may be dates, or come from a file, as in steps(file=a.csv).
    """
    if schedule := file_schedule(value):
        return schedule.read(calendar, is_share)
    _, parts = (split_call(value) if isinstance(value, str) else None) or ("", [])
    parsed = parse_value(name, value, calendar.time)
    if calendar.start and parts and all(re.match(r"(19|20)\d\d\s*:", part) for part in parts):
        raise InputError(f"{name} is {value}, but plain numbers are model time, not years. Write {parts[0][:4]}-01-01.")
    return parsed, []


def _is_share(model: Model, setting: ModelSettings, key: str) -> bool:
    name = Key.of(key).name
    declared = definition_of(model).declared.get(name)
    in_campaigns = name in (*setting.named_shares, setting.campaign_effect)
    return in_campaigns or (declared is not None and declared.domain == "fraction")


def with_diagnostics(model: Model, more: Sequence[Diagnostic]) -> Model:
    """A copy of the model, of which every result gives these diagnostics too."""
    definition = definition_of(model)
    return with_definition(model, dataclasses.replace(definition, diagnostics=(*definition.diagnostics, *more)))


def _new_shares(model: Model, setting: ModelSettings) -> list[str]:
    """List the campaign shares that the setting names and sets, but that the model does not declare.

    They become new parameters, so that several campaigns have one effect to vary or fit.
    """
    values, known = setting.set or {}, definition_of(model).declared
    return [name for name in setting.named_shares if name in values and name not in known]


def apply_setting(source: object, setting: ModelSettings) -> ConfiguredModel:
    """Apply all of a setting but its `fit`, for which there is `configure`, to a copy of the model."""
    model, preset = _copy_or_load(source), setting.preset
    if preset:
        preset = match_name(preset, model.presets)
        model = model.with_preset(preset)
    if setting.time_unit:
        model.time_unit = _time_unit(model, setting.time_unit)
    start = None if setting.start is None else parse_date("start", setting.start)
    calendar = Calendar(start, model.time_unit, model.name)
    model = _with_values(model, setting, calendar)
    return ConfiguredModel(_with_factors(model, setting.scale or {}, calendar), calendar, preset)


def _copy_or_load(source: object) -> Model:
    if not isinstance(source, Model | str | os.PathLike):
        raise InputError(f"model is {source!r}. Give a jp.Model, a built-in name, a .py file or a .toml study.")
    model = source.replace() if isinstance(source, Model) else load_model(source)
    # A name taken from a file may hold bytes that the locale could not read, and that no figure can show.
    model.name = model.name.encode(errors="surrogateescape").decode(errors="replace")
    return model


def _time_unit(model: Model, given: str) -> str:
    unit = choose("time unit", given.removesuffix("s"), DAYS)
    if model.time_unit not in ("", unit):
        raise InputError(f"time_unit is {unit}, but {model.name} counts in {model.time_unit}s. Leave the option out.")
    return unit


def _with_values(model: Model, setting: ModelSettings, calendar: Calendar) -> Model:
    """Apply `set` and the campaigns.

    Whole values come first and then the campaigns, since a key such as campaign.0 names a part of those.
    """
    for share in dict.fromkeys(_new_shares(model, setting)):
        parameter = Parameter(0, "share immunised by a campaign", domain="fraction")
        model = with_definition(model, definition_of(model).with_declared(share, parameter))
    values = own_keys(model, setting.set or {})
    given = dict(values)
    for key, value in values.items():
        if not (is_array(value) or Key.of(key).part):
            given[key], warnings = parse_dated_value(key, value, calendar, _is_share(model, setting, key))
            model = with_diagnostics(model, warnings)
    shares = {key: given.pop(key) for key in values if key.startswith("campaign.")}
    return _with_campaigns(model.replace(**given), setting, calendar).replace(**shares)


def _with_campaigns(model: Model, setting: ModelSettings, calendar: Calendar) -> Model:
    if setting.campaign is not None:
        model = model.with_campaigns([_resolve_campaign(model, calendar, each) for each in setting.rounds])
    definition = definition_of(model)
    if setting.campaigns is not None:
        rows, warnings = read_calendar(setting.campaigns, definition.strata, calendar)
        for when in (when for when in dict(rows) if calendar.time("A campaign's time", when) < 0):
            raise InputError(f"The calendar has a campaign at {when}, before time 0. Remove it, or start earlier.")
        rounds = tuple(checked_round(model, *_resolve_campaign(model, calendar, each)) for each in rows)
        check_calendar(definition.strata, rounds)
        definition = dataclasses.replace(definition_of(with_diagnostics(model, warnings)), calendar=rounds)
    if (effect := setting.campaign_effect) is not None:
        if str(effect).isidentifier():
            effect = own_name(model, str(effect))
            definition = declare_as_share(definition, effect)
        else:
            effect = check_in_domain("campaign_effect", effect, DOMAINS["fraction"])
        definition = dataclasses.replace(definition, effect=effect)
    return with_definition(model, definition)


def _with_factors(model: Model, factors: Mapping[str, object], calendar: Calendar) -> Model:
    definition, warnings = definition_of(model), []
    for name, factor in own_keys(model, factors).items():
        choose("parameter or compartment to scale", definition.strata.cut(name)[0], definition.declared)
        value, own = parse_dated_value(f"The scale of {name}", factor, calendar)
        definition = definition.with_factor(name, _start_at_one(name, value))
        warnings += own
    return with_diagnostics(with_definition(model, definition), warnings)


def _start_at_one(name: str, factor: float | Schedule) -> float | Schedule:
    """Give a scale's schedule the value 1 before its first knot, where otherwise its first value would hold."""
    if not isinstance(factor, Schedule) or not factor.times or factor.times[0] <= 0 or factor.values[0] == 1:
        return factor
    if factor.kind == "linear":
        raise InputError(
            f"The scale of {name} is {factor}, which does not say where it leaves 1. Add a first knot at 1."
        )
    return Schedule(factor.kind, (0.0, *factor.times), (1.0, *factor.values))


def _resolve_campaign(
    model: Model, calendar: Calendar, campaign: Campaign, also: Sequence[str] = ()
) -> tuple[float, float | str]:
    """Return a campaign's model time and its share. A share's name is spelled as the model, or `also`, spells it."""
    when, share = campaign
    time = calendar.time("A campaign's time", when)
    return time, own_name(model, share, also) if isinstance(share, str) else cast(float, share)


def is_fit(source: object) -> bool:
    return is_fit_path(source) if isinstance(source, str | os.PathLike) else isinstance(source, FitResult)


def _fit_source(source: Source, setting: ModelSettings) -> PathLike | FitResult | None:
    if setting.fit is None and not isinstance(source, Model) and is_fit(source):
        return source
    return setting.fit


def saved_fit(source: Source, setting: ModelSettings) -> SavedFit | None:
    """The fit that the setting names, or that stands in the model's place."""
    fit = _fit_source(source, setting)
    if isinstance(fit, FitResult):
        return fit_of_document(fit.to_dict(), Path("The result"))
    return None if fit is None else read_fit(Path(fit))


def configure(source: Source, setting: ModelSettings) -> ConfiguredModel:
    """Return the model after its setting.

    With a fit, the setting's values go on top of the fit's, and its campaigns are added to the fit's.
    """
    if not (saved := saved_fit(source, setting)):
        return apply_setting(source, setting)
    return apply_over_fit(configure_as_fitted(source, setting, saved), saved.study.options(ModelSettings), setting)


def apply_over_fit(fitted: ConfiguredModel, stored: ModelSettings, setting: ModelSettings) -> ConfiguredModel:
    """Apply a setting on top of a fitted model. `stored` has the fitted model's own calendar and campaigns."""
    _check_same_start(fitted, setting)
    shares = _new_shares(fitted.model, setting)
    campaigns, (rows, warnings) = setting.rounds, _calendar_rows(fitted, setting)
    if setting.keep_campaigns:
        campaigns = stored.rounds + _new_campaigns(fitted, campaigns, shares)
        rows = _calendar_rows(fitted, stored)[0] + _new_campaigns(fitted, rows, shares)
    values = own_keys(fitted.model, setting.set or {}, shares)
    calendar = {"start": stored.start, "time_unit": stored.time_unit}
    merged = setting.narrowed(ModelSettings, preset=None, set=values, campaign=campaigns, **calendar)
    merged = dataclasses.replace(merged, campaigns=[f"{when}:{share}" for when, share in rows])
    return apply_setting(with_diagnostics(fitted.model, warnings), merged)._replace(preset=fitted.preset)


def configure_as_fitted(source: Source, setting: ModelSettings, saved: SavedFit) -> ConfiguredModel:
    """Return the fit's model with its estimates and its campaigns, and with none of the setting's changes."""
    stored = saved.study.options(ModelSettings)
    # The fit has every value written out, so its preset is only a label.
    fitted = apply_setting(
        _model_source(source, setting, saved), dataclasses.replace(stored, preset=None, campaign=stored.rounds)
    )
    until = saved.study.options(EndTime).until
    fitted.model.until = None if until is None else fitted.calendar.time("until", until)
    return fitted._replace(preset=stored.preset)


def _model_source(source: Source, setting: ModelSettings, saved: SavedFit) -> object:
    """The model that was given, or else the fit's own."""
    if not is_fit(source):
        return source
    model = getattr(_fit_source(source, setting), "model", None) or saved.study.model
    if model is None:
        raise InputError("This fit's model was made in Python. Give that model, and the fit with --fit.")
    return model


def _check_same_start(fitted: ConfiguredModel, setting: ModelSettings) -> None:
    preset = setting.preset and match_name(setting.preset, fitted.model.presets)
    start = fitted.calendar.start
    if preset not in (None, fitted.preset) or str(setting.start or start) != str(start):
        raise InputError("A fit has its own preset and start. Leave those out, and change values with `set`.")


def _calendar_rows(fitted: ConfiguredModel, setting: ModelSettings) -> tuple[list[Campaign], list[Diagnostic]]:
    source = [] if setting.campaigns is None else setting.campaigns
    return read_calendar(source, strata_of(fitted.model), fitted.calendar)


def _new_campaigns(fitted: ConfiguredModel, campaigns: Sequence[Campaign], shares: Sequence[str]) -> list[Campaign]:
    """Keep the campaigns that the fit lacks. The study in a forecast's folder lists the fit's own campaigns too."""
    model, definition = fitted.model, definition_of(fitted.model)
    own = {*definition.campaigns, *definition.calendar}
    return [
        each
        for each in campaigns
        if checked_round(model, *_resolve_campaign(model, fitted.calendar, each, shares)) not in own
    ]


def past_campaigns_left_out(fitted: ConfiguredModel, changed: Model, end: float) -> str:
    """The dates or times, listed, of the fitted model's campaigns before `end` that the changed model lacks."""

    def rounds(model: Model) -> set[tuple[float, str]]:
        return {(each.time, each.aim) for each in (*definition_of(model).campaigns, *definition_of(model).calendar)}

    times = sorted({time for time, _ in rounds(fitted.model) - rounds(changed) if time < end})
    return listing(map(fitted.timeline.when, times), 4)


def dropped_campaign_warnings(source: Source, setting: ModelSettings) -> list[Diagnostic]:
    """A warning if the setting leaves out campaigns that took place during a saved fit's counts."""
    if setting.keep_campaigns or not (saved := saved_fit(source, setting)):
        return []
    fitted = configure_as_fitted(source, setting, saved)
    changed = configure(source, setting.narrowed(ModelSettings, set=_share_values(setting), scale=None)).model
    past = past_campaigns_left_out(fitted, changed, saved.record.until)
    return [past_campaigns_dropped(past)] if past else []


def _share_values(setting: ModelSettings) -> dict[str, object]:
    """The values that the setting's campaigns need. Others, such as `reporting`, may be no values of the model."""
    return {name: value for name, value in (setting.set or {}).items() if name in setting.named_shares}
