"""A model's equations with the numbers left out: the static argument of every compiled function."""

import dataclasses
import functools
import math
from collections.abc import Callable, Collection, Iterable, Sequence
from typing import NamedTuple, cast

import jax
import jax.numpy as jnp

from jaxpolio.core.campaigns import CalendarTable, Move
from jaxpolio.core.flows import Network, State, Values
from jaxpolio.core.patches import ALL_CELLS, FACTOR, Key, apply_patches, is_patch, sort_new_patches
from jaxpolio.core.schedules import Schedule, value_at
from jaxpolio.core.strata import CellArray, Cells, Strata
from jaxpolio.numerics.arrays import Array, Scalar
from jaxpolio.support.diagnostics import Diagnostic

Rates = Callable[[Scalar, State], State]


class ParameterLayout(NamedTuple):
    """How a parameter is made from the model's flat values. `kind` is None for a constant."""

    name: str
    kind: str | None
    times: tuple[float, ...]
    keys: tuple[str, ...]


@dataclasses.dataclass(frozen=True)
class System:
    """A network with the layout of its parameters and campaigns: all of a model that compiled code depends on.

    Its methods take the model's `values` by key, which may be traced. `piece` is a time inside the current step, which
    settles the side of a schedule's jump.
    """

    network: Network
    shapes: tuple[ParameterLayout, ...]
    moves: tuple[Move, ...]
    shares: tuple[str, ...]  # for each campaign, the name of the value or parameter that holds its share
    factors: tuple[tuple[str, float | Schedule], ...] = ()  # each multiplies a parameter or an initial value
    arrays: tuple[tuple[str, CellArray], ...] = ()  # the parameters and initial values that differ between cells
    patches: tuple[str, ...] = ()  # in the order in which they are laid
    aims: tuple[Cells, ...] = ()  # of each campaign
    rounds: CalendarTable | None = None
    effect: float | str | None = None  # multiplies every campaign's share
    diagnostics: tuple[Diagnostic, ...] = ()  # from reading its tables, schedules and calendar; every run repeats them

    @property
    def campaign_count(self) -> int:
        return len(self.shares) + (len(self.rounds.times) if self.rounds else 0)

    def state(self, values: Values) -> State:
        """The compartments' values as a state, without the factors by which a scenario scales the initial state."""
        names, strata = self.network.compartments, self.network.strata
        if not strata:
            return tuple(values[name] for name in names)
        return tuple(jnp.broadcast_to(each, strata.shape) for each in self._with_patches(names, values).values())

    def initial(self, values: Values) -> State:
        """The state at time 0, before any campaign."""
        state = dict(zip(self.network.compartments, self.state(values), strict=True))
        return tuple(self._apply_factors(state, lambda factor: factor.values[0]).values())

    def parameters(self, values: Values, time: Scalar, piece: Scalar) -> dict[str, Scalar]:
        """The parameters at `time`, by name, as the flows function sees them."""
        unscaled = self._in_cells(values, self._evaluate_schedules(values, time, piece))
        return self._apply_factors(unscaled, lambda factor: _factor_at(factor, time, piece))

    def baseline(self, values: Values) -> dict[str, Scalar]:
        """The parameters at time 0, with each season at its mean."""
        zero = jnp.zeros((), jnp.result_type(self.state(values)[0]))
        means = {shape.name: values[shape.keys[0]] for shape in self.shapes if shape.kind == "seasonal"}
        return self._apply_factors(
            self._in_cells(values, self._evaluate_schedules(values, zero, zero) | means),
            lambda factor: factor.values[0] if factor.kind == "seasonal" else _factor_at(factor, zero, zero),
        )

    def in_season(self, values: Values, time: Scalar) -> dict[str, Scalar]:
        """The parameters with each season at `time`, and every other schedule at time 0."""
        zero, now = jnp.zeros_like(time), self._evaluate_schedules(values, time, time)
        seasons = {shape.name: now[shape.name] for shape in self.shapes if shape.kind == "seasonal"}
        return self._apply_factors(
            self._in_cells(values, self._evaluate_schedules(values, zero, zero) | seasons),
            lambda factor: _factor_at(factor, time if factor.kind == "seasonal" else zero, zero),
        )

    def finished(self, values: Values, moving: Collection[str] = ()) -> dict[str, Scalar]:
        """The arrays that depend on neither time nor the `moving` keys, by their ALL_CELLS keys, for use in a loop."""
        unsettled = {Key.of(key).name for key in (*moving, *(shape.name for shape in self.shapes if shape.kind))}
        arrays = self._with_patches([name for name, _ in self.arrays if name not in unsettled], values)
        # Or else XLA makes them again in every step.
        return {name + ALL_CELLS: jax.lax.optimization_barrier(each) for name, each in arrays.items()}

    def _in_cells(self, values: Values, entries: dict[str, Scalar]) -> dict[str, Scalar]:
        """From each parameter's and each patch's present number to the parameters that the flows see."""
        if not self.network.strata:
            return entries
        return self._with_patches(dict.fromkeys(Key.of(entry).name for entry in entries), {**values, **entries})

    def _with_patches(self, names: Iterable[str], numbers: Values) -> dict[str, Scalar]:
        """These values by name, each with its patches applied.

        A patch that is among the `numbers`, but is not the model's own, was added by a run and is applied last.
        """
        strata, arrays = self.network.strata, dict(self.arrays)
        own = {*self.patches, *(key for shape in self.shapes if shape.kind for key in shape.keys)}
        added = tuple(sorted(key for key in numbers if is_patch(key) and key not in own))
        keys = [*self.patches, *_sort_new_patches(strata, self.arrays, added)]
        result = {}
        for name in names:
            if name + ALL_CELLS in numbers:
                result[name] = numbers[name + ALL_CELLS]
                continue
            patches = [(key, numbers[key]) for key in keys if Key.of(key).name == name]
            base = (
                jnp.asarray(arrays[name].numbers, jnp.result_type(patches[0][1])) if name in arrays else numbers[name]
            )
            result[name] = apply_patches(jnp, strata, arrays.get(name), base, patches)
        return result

    def _evaluate_schedules(self, values: Values, time: Scalar, piece: Scalar) -> dict[str, Scalar]:
        """The number of each parameter and patch at `time`, before any factors."""
        return {
            name: values[name] if kind is None else value_at(kind, times, [values[key] for key in keys], time, piece)
            for name, kind, times, keys in self.shapes
        }

    def _apply_factors(self, named: dict[str, Scalar], now: Callable[[Schedule], Scalar | float]) -> dict[str, Scalar]:
        """These values times a scenario's factors. `now` gives the present value of a factor that is a schedule."""
        scaled = dict(named)
        for entry, factor in self.factors:
            key = Key.of(entry)._replace(part=FACTOR)
            if key.name in named:
                patch = str(key), cast(Scalar, now(factor) if isinstance(factor, Schedule) else factor)
                array = dict(self.arrays).get(key.name)
                scaled[key.name] = apply_patches(jnp, self.network.strata, array, scaled[key.name], [patch])
        return scaled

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
        if not self.campaign_count:
            return state
        named = {**values, **self.parameters(values, time, time)}
        shares = self._shares(named, due)
        result = list(state)
        for source, target, factors in self.moves:
            missed = jnp.prod(1 - shares * math.prod(named[name] for name in factors), axis=0)
            reached = 1 - missed
            moved = state[source] * reached if source in self.network.continuous else take(state[source], reached)
            result[source], result[target] = result[source] - moved, result[target] + moved
        return tuple(result)

    def _shares(self, named: Values, due: Sequence[Scalar] | Array) -> jax.Array:
        """The shares [campaign, *strata], with 0 for those that are not due. At most one date of the calendar is."""
        strata, count = self.network.strata, len(self.shares)
        shares = [flag * named[share] for flag, share in zip(due[:count], self.shares, strict=True)]
        if strata:
            aimed = zip(shares, self.aims, strict=True)
            shares = [jnp.broadcast_to(jnp.where(strata.mask(aim), share, 0), strata.shape) for share, aim in aimed]
        if self.rounds:
            flags = jnp.stack(list(due[count:]))
            shares.append(jnp.tensordot(flags, self.rounds.shares.numbers.astype(flags.dtype), 1))
        if self.effect is None:
            return jnp.stack(shares)
        return jnp.stack(shares) * (named[self.effect] if isinstance(self.effect, str) else self.effect)


@functools.lru_cache(maxsize=64)
def _sort_new_patches(strata: Strata, arrays: tuple[tuple[str, CellArray], ...], keys: tuple[str, ...]) -> list[str]:
    return sort_new_patches(strata, dict(arrays), keys)


def _factor_at(factor: Schedule, time: Scalar, piece: Scalar) -> Scalar:
    values = [jnp.asarray(value, jnp.result_type(time)) for value in factor.values]
    return value_at(factor.kind, factor.times, values, time, piece)
