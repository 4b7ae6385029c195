"""A model's equations with the numbers left out: the static argument of every compiled function."""

import dataclasses
import math
from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple, TypeVar

import jax.numpy as jnp

from jaxpolio.core.flows import Network, State, Values
from jaxpolio.core.numeric import Array, Scalar
from jaxpolio.core.schedules import Schedule, value_at

Rates = Callable[[Scalar, State], State]
Value = TypeVar("Value")


class Shape(NamedTuple):
    """How a parameter is made from the model's flat values. `kind` is None for a constant."""

    name: str
    kind: str | None
    times: tuple[float, ...]
    keys: tuple[str, ...]


class Move(NamedTuple):
    """A campaign moves its share of `source` to `target`, times any parameters in `factors`."""

    source: int
    target: int
    factors: tuple[str, ...]


@dataclasses.dataclass(frozen=True)
class System:
    network: Network
    shapes: tuple[Shape, ...]
    moves: tuple[Move, ...]
    shares: tuple[str, ...]  # for each campaign, the name of the value or parameter that holds its share
    factors: tuple[tuple[str, float | Schedule], ...] = ()  # each multiplies a parameter or an initial value

    def state(self, values: Mapping[str, Value]) -> tuple[Value, ...]:
        """Where the compartments' values stand for a state along the way."""
        return tuple(values[name] for name in self.network.compartments)

    def initial(self, values: Mapping[str, Value]) -> tuple[Value, ...]:
        factors = dict(self.factors)
        return tuple(
            values[name] * factors[name] if name in factors else values[name]  # type: ignore[operator, misc]
            for name in self.network.compartments
        )

    def parameters(self, values: Values, time: Scalar, piece: Scalar) -> dict[str, Scalar]:
        return self._scaled(self._unscaled(values, time, piece), lambda factor: _factor_at(factor, time, piece))

    def baseline(self, values: Values) -> dict[str, Scalar]:
        """The parameters at time 0, with each season at its mean."""
        zero = jnp.zeros_like(self.state(values)[0])
        means = {shape.name: values[shape.keys[0]] for shape in self.shapes if shape.kind == "seasonal"}
        return self._scaled(
            self._unscaled(values, zero, zero) | means,
            lambda factor: factor.values[0] if factor.kind == "seasonal" else _factor_at(factor, zero, zero),
        )

    def _unscaled(self, values: Values, time: Scalar, piece: Scalar) -> dict[str, Scalar]:
        return {
            name: values[name] if kind is None else value_at(kind, times, [values[key] for key in keys], time, piece)
            for name, kind, times, keys in self.shapes
        }

    def _scaled(self, parameters: dict[str, Scalar], now: Callable[[Schedule], Scalar | float]) -> dict[str, Scalar]:
        return parameters | {
            name: parameters[name] * (now(factor) if isinstance(factor, Schedule) else factor)
            for name, factor in self.factors
            if name in parameters
        }

    def rates(self, values: Values, piece: Scalar) -> Rates:
        """The links' rates as a function of time and state, for the step that holds the time `piece`."""
        return lambda time, state: self.network.rates(time, state, self.parameters(values, time, piece))

    def vaccinate(
        self,
        values: Values,
        time: Scalar,
        due: Sequence[Scalar] | Array,
        state: State,
        take: Callable[[Scalar, Scalar], Scalar] = lambda people, share: people * share,
    ) -> State:
        """The state after the campaigns whose entry in `due` is 1. `take` says how many people a share is."""
        if not self.shares:
            return state
        named = {**values, **self.parameters(values, time, time)}
        shares = jnp.stack([flag * named[share] for flag, share in zip(due, self.shares, strict=True)])
        result = list(state)
        for source, target, factors in self.moves:
            missed = jnp.prod(1 - shares * math.prod(named[name] for name in factors))
            reached = 1 - missed
            moved = state[source] * reached if source in self.network.continuous else take(state[source], reached)
            result[source], result[target] = result[source] - moved, result[target] + moved
        return tuple(result)


def _factor_at(factor: Schedule, time: Scalar, piece: Scalar) -> Scalar:
    values = [jnp.asarray(value, jnp.result_type(time)) for value in factor.values]
    return value_at(factor.kind, factor.times, values, time, piece)
