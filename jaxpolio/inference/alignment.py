"""Setting a model beside counts: its calendar, and their periods in its own time."""

import dataclasses
import datetime
from collections.abc import Mapping

import numpy as np

from jaxpolio.core.model import Model
from jaxpolio.data.periods import Periods
from jaxpolio.inference.diagnostics import days_assumed
from jaxpolio.options.groups import Setting
from jaxpolio.studies.configuring import ConfiguredModel, apply_setting
from jaxpolio.support.diagnostics import Diagnostic
from jaxpolio.support.errors import InputError
from jaxpolio.tables.dates import days_in


def sharing_periods(groups: Mapping[str, tuple[Periods, ...]]) -> list[dict[str, tuple[Periods, ...]]]:
    """The groups, gathered into those that have the same periods, and so can run in one batch."""
    gathered: dict[object, dict[str, tuple[Periods, ...]]] = {}
    for name, data in groups.items():
        gathered.setdefault(data[0].key, {})[name] = data
    return list(gathered.values())


def on_calendar(model: Model, setting: Setting, periods: Periods) -> tuple[ConfiguredModel, list[Diagnostic]]:
    """Time 0 is the first period's first day, unless the setting has a start. A warning says if days were assumed."""
    warnings = []
    if periods.first_day and setting.start is None:
        setting = dataclasses.replace(setting, start=periods.first_day.isoformat())
    if periods.first_day and not model.time_unit and not setting.time_unit:
        setting = dataclasses.replace(setting, time_unit="day")
        if (periods.ends - periods.starts).max() > 1:
            warnings.append(days_assumed(model.name))
    return apply_setting(model, setting), warnings


def model_times(configured: ConfiguredModel, periods: Periods, counted: np.ndarray) -> np.ndarray:
    """The periods' starts and ends in model time. Only one with no count, as before a first total, may precede 0."""
    start, unit, name = configured.calendar
    times = np.array([periods.starts, periods.ends], float)
    if periods.first_day and start:
        days = periods.ends if periods.sampled_at == "end" else periods.starts
        first_counted = periods.first_day + datetime.timedelta(days[counted.argmax()])
        if start > first_counted:
            raise InputError(f"start is {start}, after the first period's {first_counted}. Cut the data with --from.")
        times = np.maximum(times + (periods.first_day - start).days, 0)
    if periods.unit and unit and periods.unit != unit:
        times *= days_in(periods.unit, name) / days_in(unit, name)
    return times
