"""From the common options to a model with its times, and back to the options that repeat it."""

import datetime
import math
import os
import re
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from jaxpolio.core.domains import Parameter
from jaxpolio.core.grid import MOST_TIMES
from jaxpolio.core.model import Model, definition_of, redefined
from jaxpolio.core.schedules import Schedule, exact_text, parse_value, split_call
from jaxpolio.core.values import own_keys, own_name
from jaxpolio.data.schedule_files import file_schedule
from jaxpolio.models.loading import load_model
from jaxpolio.support.errors import InputError, choose, positive, respelled
from jaxpolio.tables.dates import DAYS, Calendar, parse_date

Source = Model | str | os.PathLike[str]


class ConfiguredModel(NamedTuple):
    model: Model
    calendar: Calendar
    preset: str | None

    @property
    def title(self) -> str:
        return self.model.name + (f", preset {self.preset}" if self.preset else "")

    @property
    def time_label(self) -> str:
        start, unit = self.calendar.start, self.calendar.unit
        return f"Time ({f'{unit}s' if unit else 'model units'}{f' from {start}' if start else ''})"

    @property
    def labels(self) -> dict[str, str]:
        meanings = {name: definition_of(self.model).declared[name].meaning for name in self.model.compartments}
        return {name: f"{name}: {meaning}" if meaning else name for name, meaning in meanings.items()}

    def times(self, until: Any, every: float | None, dt: float | None) -> np.ndarray:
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

    def late_campaigns(self, end: float) -> list[str]:
        late = [f"{when:g}" for when, _ in definition_of(self.model).campaigns if when > end * (1 + 1e-12)]
        return [f"The campaigns at time {', '.join(late)} come after the end, {end:g}, so they do nothing."] * bool(
            late
        )

    def study(self) -> dict[str, Any]:
        """The keys that make this model again, with every value written out."""
        model, values = self.model, self.model.parameters | self.model.initial
        return {
            "model": definition_of(model).source,
            "preset": self.preset,
            "start": self.calendar.start,
            "time_unit": self.calendar.unit if self.calendar.unit in DAYS else None,
            "campaign": [f"{exact_text(when)}:{share}" for when, share in definition_of(model).campaigns],
            "set": {name: str(value) if isinstance(value, Schedule) else value for name, value in values.items()},
        }


def _saving_interval(end: float, dt: float | None) -> float:
    """About a hundredth of the span. With `dt` it is a whole number of steps, so that it shortens none."""
    if dt is not None:
        return dt * max(math.ceil(max(end / 100, float(end >= 20)) / dt - 1e-9), 1)
    power = 10.0 ** math.floor(math.log10(end / 100))
    return max(next(power * n for n in (1, 2, 5, 10, 20) if power * n >= end / 100 * (1 - 1e-9)), float(end >= 20))


def _value(name: str, value: Any, calendar: Calendar) -> float | Schedule:
    """A number or a schedule, whose knots may be dates, or come from a file: steps(file=a.csv, Country=Chad)."""
    if schedule := file_schedule(value):
        return schedule.read(calendar.time)
    _, parts = (split_call(value) if isinstance(value, str) else None) or ("", [])
    parsed = parse_value(name, value, calendar.time)
    if calendar.start and parts and all(re.match(r"(19|20)\d\d\s*:", part) for part in parts):
        raise InputError(f"{name} is {value}, but plain numbers are model time, not years. Write {parts[0][:4]}-01-01.")
    return parsed


def named_shares(options: Mapping[str, Any]) -> list[str]:
    return [share for _, share in options.get("campaign") or () if isinstance(share, str) and share.isidentifier()]


def new_shares(model: Model, options: Mapping[str, Any]) -> list[str]:
    """A share that is also set may be a new parameter, so that several campaigns have one effect to vary or fit."""
    values = options.get("set") or {}
    return [name for name in named_shares(options) if name in values and name not in definition_of(model).declared]


def prepare(source: Any, options: Mapping[str, Any], start: datetime.date | None = None) -> ConfiguredModel:
    """The model after `preset`, `set` and `campaign`."""
    if not isinstance(source, Model | str | os.PathLike):
        raise InputError(f"model is {source!r}. Give a jp.Model, a built-in name, a .py file or a .toml study.")
    model = (source if isinstance(source, Model) else load_model(source)).replace()
    # A name taken from a file may hold bytes that the locale could not read, and that no figure can show.
    model.name = model.name.encode(errors="surrogateescape").decode(errors="replace")
    if preset := options.get("preset"):
        preset = respelled(preset, model.presets)
        model = model.with_preset(preset)
    if unit := options.get("time_unit"):
        unit = choose("time unit", unit.removesuffix("s"), DAYS)
        if model.time_unit not in ("", unit):
            raise InputError(
                f"time_unit is {unit}, but {model.name} counts in {model.time_unit}s. Leave the option out."
            )
        model.time_unit = unit
    if start is None and options.get("start") is not None:
        start = parse_date("start", options["start"])
    calendar, values = Calendar(start, model.time_unit, model.name), dict(options.get("set") or {})
    campaigns = options.get("campaign")
    for share in new_shares(model, options):
        declared = Parameter(0, "share immunised by a campaign", domain="fraction")
        model = redefined(model, definition_of(model).with_declared(share, declared, 0.0))
    values = own_keys(model, values)
    model = model.replace(**{k: _value(k, v, calendar) for k, v in values.items() if "." not in k})
    if campaigns is not None:
        model = model.with_campaigns(
            [(calendar.time("A campaign's time", when), own_name(model, share)) for when, share in campaigns]
        )
    return ConfiguredModel(
        model.replace(**{key: value for key, value in values.items() if "." in key}), calendar, preset
    )
