"""A model that follows one set of values and campaigns until some time, and another from then on."""

import dataclasses
import functools
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple, TypeVar

import jax.numpy as jnp

from jaxpolio.core.definition import Definition
from jaxpolio.core.flows import State, Values
from jaxpolio.core.model import Model, definition_of, with_definition
from jaxpolio.core.schedules import Schedule, steps
from jaxpolio.core.system import System
from jaxpolio.core.values import values_of
from jaxpolio.numerics.arrays import Array, Scalar

Value = TypeVar("Value")


class Switch(NamedTuple):
    """The time at which the later model takes over from the earlier one."""

    time: float
    closing: bool  # whether a campaign at that very time is the earlier model's
    keys: tuple[str, ...]  # of the earlier model's values

    @property
    def aliases(self) -> dict[str, str]:
        """For each key of the earlier model, the name under which it stands among the later model's values."""
        return {key: f"_earlier{place}" for place, key in enumerate(self.keys)}


@dataclasses.dataclass(frozen=True, kw_only=True)
class SwitchedSystem(System):
    """Its inherited fields are the later system's. The earlier one's campaigns come first among those that are due."""

    earlier: System
    later: System
    switch: Switch

    @property
    def campaign_count(self) -> int:
        return self.earlier.campaign_count + self.later.campaign_count

    def _earlier_values(self, values: Values) -> Values:
        return {key: values[alias] for key, alias in self.switch.aliases.items()}

    def initial(self, values: Values) -> State:
        return self.earlier.initial(self._earlier_values(values))

    def parameters(self, values: Values, time: Scalar, piece: Scalar) -> dict[str, Scalar]:
        before = self.earlier.parameters(self._earlier_values(values), time, piece)
        after = self.later.parameters(values, time, piece)
        return after | {name: jnp.where(piece < self.switch.time, each, after[name]) for name, each in before.items()}

    def vaccinate(
        self,
        values: Values,
        time: Scalar,
        due: Sequence[Scalar] | Array,
        state: State,
        take: Callable[[Scalar, Scalar], Scalar] = lambda people, share: people * share,
    ) -> State:
        count = self.earlier.campaign_count
        before = self.earlier.vaccinate(self._earlier_values(values), time, due[:count], state, take)
        after = self.later.vaccinate(values, time, due[count:], state, take)
        is_earlier = time <= self.switch.time if self.switch.closing else time < self.switch.time
        return tuple(jnp.where(is_earlier, *pair) for pair in zip(before, after, strict=True))


@dataclasses.dataclass(frozen=True, eq=False, kw_only=True)
class SwitchedDefinition(Definition):
    """Its inherited fields are the later definition's."""

    earlier: Definition
    later: Definition
    switch: Switch
    earlier_values: Mapping[str, float]  # by alias

    @property
    def campaign_times(self) -> list[float]:
        return self.earlier.campaign_times + self.later.campaign_times

    @property
    def timed(self) -> list[tuple[str, Schedule]]:
        # The switch is listed as a schedule, so that the steps land on it.
        return [*self.earlier.timed, *self.later.timed, ("_switch", steps({self.switch.time: 1}))]

    @property
    def values(self) -> dict[str, float]:
        return self.later.values | dict(self.earlier_values)

    @functools.cached_property
    def system(self) -> System:
        later = self.later.system
        return SwitchedSystem(**_fields_of(later), earlier=self.earlier.system, later=later, switch=self.switch)


def switching_model(
    earlier: Model, later: Model, time: float, closing: bool, varied: Mapping[str, Value]
) -> tuple[Model, dict[str, Value]]:
    """The model that is `earlier` before `time` and `later` after it, for solving only. Both have the same flows.

    `varied` has values of the earlier model by key. They are returned under their names in the new model, where the
    plain keys are those of the later one.
    """
    values, after = values_of(earlier, varied), definition_of(later)
    switch = Switch(time, closing, tuple(values))
    aliases = switch.aliases
    definition = SwitchedDefinition(
        **_fields_of(after),
        earlier=definition_of(earlier),
        later=after,
        switch=switch,
        earlier_values={aliases[key]: value for key, value in values.items()},
    )
    return with_definition(later, definition), {aliases[key]: each for key, each in varied.items()}


def _fields_of(record: System | Definition) -> dict[str, Any]:
    return {field.name: getattr(record, field.name) for field in dataclasses.fields(record)}
