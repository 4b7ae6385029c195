"""All that a model says, as one frozen record: its network, its values and its campaigns."""

import dataclasses
import itertools
from collections.abc import Iterable, Mapping
from typing import cast

import jax

from jaxpolio.core.domains import DOMAINS, Domain, Parameter, within
from jaxpolio.core.flows import Network
from jaxpolio.core.schedules import Schedule, extremes, parse_value
from jaxpolio.core.system import Move, Shape, System
from jaxpolio.support.errors import InputError, number


@dataclasses.dataclass(frozen=True, eq=False)
class Definition:
    """A value's **key** is a constant parameter's name, `NAME.0`, `NAME.1`, ... for a schedule's values,
    `campaign.0`, ... for the campaigns' shares, or a compartment's name for its initial value.
    """

    network: Network
    declared: Mapping[str, Parameter]  # each parameter and compartment
    current: Mapping[str, float | Schedule]
    moves: tuple[Move, ...]  # what a campaign does
    eliminate: tuple[int, ...]  # the compartments that are empty when the infection is extinct
    counts_declared: bool  # whether the modeller said which compartments are continuous
    observe: str | None
    free: tuple[str, ...]
    campaigns: tuple[tuple[float, float | str], ...] = ()  # times, each with a share or a parameter's name
    factors: tuple[tuple[str, float | Schedule], ...] = ()  # by which a scenario scales values
    source: str | None = None  # the built-in name or file, for a study that repeats a run

    @property
    def initial(self) -> dict[str, float]:
        return {name: cast(float, self.current[name]) for name in self.network.compartments}

    @property
    def parameters(self) -> dict[str, float | Schedule]:
        return {name: value for name, value in self.current.items() if name not in self.network.compartments}

    @property
    def schedules(self) -> dict[str, Schedule]:
        return {name: value for name, value in self.current.items() if isinstance(value, Schedule)}

    @property
    def timed(self) -> list[tuple[str, Schedule]]:
        """All that changes in time: the schedules, and the factors that are schedules."""
        return [(name, each) for name, each in (*self.current.items(), *self.factors) if isinstance(each, Schedule)]

    @property
    def values(self) -> dict[str, float]:
        """Every number, by its key."""
        values: dict[str, float] = {}
        for name, value in self.parameters.items():
            numbers = value.values if isinstance(value, Schedule) else [value]
            values |= dict(zip(self.keys(name), numbers, strict=True))
        for index, (_, share) in enumerate(self.campaigns):
            if not isinstance(share, str):
                values[f"campaign.{index}"] = share
        return values | self.initial

    @property
    def system(self) -> System:
        shapes = tuple(
            Shape(name, getattr(value, "kind", None), getattr(value, "times", ()), self.keys(name))
            for name, value in self.parameters.items()
        )
        shares = tuple(
            share if isinstance(share, str) else f"campaign.{index}" for index, (_, share) in enumerate(self.campaigns)
        )
        return System(self.network, shapes, self.moves, shares, self.factors)

    def keys(self, name: str) -> tuple[str, ...]:
        value = self.current[name]
        return (
            tuple(f"{name}.{index}" for index in range(len(value.values))) if isinstance(value, Schedule) else (name,)
        )

    def domain(self, key: str) -> Domain:
        name, _, index = key.partition(".")
        if name not in self.declared:  # a campaign's share
            return DOMAINS["fraction"]
        if index not in ("", "0") and self.schedules[name].kind == "seasonal":
            return DOMAINS[{"1": "fraction", "2": "real", "3": "positive"}[index]]
        return DOMAINS[self.declared[name].domain]

    def with_value(self, name: str, value: object) -> "Definition":
        """With a parameter's or a compartment's number, schedule or text, which is held to its domain."""
        if isinstance(value, jax.core.Tracer):
            raise InputError(f"{name} is traced. Under jit, vmap or grad, pass it in a dict to jp.solve or jp.r0.")
        changed = dataclasses.replace(self, current={**self.current, name: parse_value(name, value)})
        changed._check(name)
        return changed

    def with_part(self, key: str, value: object) -> "Definition":
        """With one value of a schedule, or one campaign's share."""
        name, index = key.split(".")[0], int(key.split(".")[1])
        if name in self.declared:
            schedule = self.schedules[name]
            parts = list(schedule.values)
            parts[index] = number(key, value)
            return self.with_value(name, dataclasses.replace(schedule, values=tuple(parts)))
        campaigns = list(self.campaigns)
        campaigns[index] = (campaigns[index][0], within(key, value, DOMAINS["fraction"]))
        return dataclasses.replace(self, campaigns=tuple(campaigns))

    def with_declared(self, name: str, declared: Parameter, value: object) -> "Definition":
        return dataclasses.replace(self, declared={**self.declared, name: declared}).with_value(name, value)

    def with_factor(self, name: str, factor: float | Schedule) -> "Definition":
        if isinstance(factor, Schedule) and name in self.network.compartments:
            raise InputError(f"{name} is a compartment, so its scale cannot follow {factor}. Give a number.")
        least, _ = extremes(factor)
        within(f"The scale of {name}", least, DOMAINS["non-negative"])
        changed = dataclasses.replace(self, factors=tuple((dict(self.factors) | {name: factor}).items()))
        changed.check_scaled(name, extremes(self.current[name]))
        return changed

    def check_scaled(self, name: str, values: Iterable[float]) -> None:
        """That these values of a parameter or a compartment stay in its domain, with its factor."""
        for value, factor in itertools.product(values, extremes(dict(self.factors).get(name, 1.0))):
            within(f"{name}, {value:g} scaled by {factor:g},", value * factor, self.domain(name))

    def _check(self, name: str) -> None:
        value = self.current[name]
        if not isinstance(value, Schedule):
            within(name, value, self.domain(name))
            return
        if name in self.network.compartments:
            raise InputError(f"{name} is a compartment, so it cannot follow {value}. Give its initial value.")
        for key, part in zip(self.keys(name), value.values, strict=True):
            within(f"{key} in {value}", part, self.domain(key))
        if value.kind == "seasonal":
            within(f"The peak of {name}", value.values[0] * (1 + value.values[1]), self.domain(name))
