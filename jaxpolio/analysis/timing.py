"""How a model changes in time, and what that means for an R0 that holds time still."""

from jaxpolio.core.model import Model, definition_of
from jaxpolio.core.schedules import extremes
from jaxpolio.core.values import system_of
from jaxpolio.engine.model_traits import uses_time


def has_trend(model: Model) -> bool:
    """Whether the model has a schedule other than a season, so that R0 is that of time 0."""
    return any(schedule.times for _, schedule in definition_of(model).timed)


def has_seasons(model: Model) -> bool:
    return any(schedule.kind == "seasonal" for _, schedule in definition_of(model).timed)


def is_forced(model: Model) -> bool:
    """Whether a season with some amplitude, or the flows' own use of `t`, keeps the model from any equilibrium."""
    ranges = (extremes(each) for _, each in definition_of(model).timed if each.kind == "seasonal")
    return uses_time(system_of(model)) or any(low < high for low, high in ranges)


def r0_time_text(model: Model) -> str:
    """The time at which R0 and the equilibria are taken, in words. It is empty for a model that never changes."""
    if has_trend(model) or uses_time(system_of(model)):
        return "at the start"
    return "at the seasons' mean" if has_seasons(model) else ""


def r0_name(model: Model) -> str:
    """R0 with the time at which it is taken, for a title or a heading."""
    return f"R0 {r0_time_text(model)}".rstrip()
