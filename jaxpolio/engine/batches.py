"""A function of one member's values, for many members of a model with strata. It runs as arrays, in XLA."""

import contextlib
from collections.abc import Callable, Hashable, Iterator, Mapping
from typing import TypeAlias

import jax
import numpy as np

from jaxpolio.core.flows import Values
from jaxpolio.core.system import System
from jaxpolio.engine.kernel import OUTCOMES, KernelSpec
from jaxpolio.numerics.arrays import Array, Numbers
from jaxpolio.numerics.transforms import bounded_jit
from jaxpolio.support.devices import on_cpu

MemberFunction: TypeAlias = Callable[..., Mapping[str, jax.Array]]  # of a system, one member's values, and any more
MOST_ENTRIES = 2**22  # in a tile, if each member had a matrix over all its cells


@contextlib.contextmanager
def on_cpu_in_float64() -> Iterator[None]:
    with jax.enable_x64(True), on_cpu():
        yield


@bounded_jit(3)
def _tile(
    function: MemberFunction,
    system: System,
    more: tuple[Hashable, ...],
    shared: Mapping[str, Numbers],
    own: Mapping[str, Numbers],
) -> Mapping[str, jax.Array]:
    if not own:
        return jax.tree.map(lambda result: result[None], function(system, shared, *more))
    return jax.vmap(lambda member: function(system, {**shared, **member}, *more))(own)


def evaluate_in_tiles(
    function: MemberFunction, system: System, values: Mapping[str, Numbers], *more: Hashable
) -> dict[str, np.ndarray]:
    """Evaluate `function(system, values, *more)` for each member, in float64 on the CPU.

    Each value is one number for all members, or an array whose first axis is theirs. So is the first axis of each
    result.
    """
    own = {name: np.asarray(value, float) for name, value in values.items() if np.ndim(value)}
    shared = {name: np.float64(value) for name, value in values.items() if name not in own}  # type: ignore[arg-type]
    members = max(map(len, own.values()), default=1)
    width = int(np.clip(MOST_ENTRIES // system.network.cells**2, 1, 32)) if own else 1
    parts = []
    with on_cpu_in_float64():
        for first in range(0, members, width):
            tile = {name: each.take(range(first, first + width), axis=0, mode="clip") for name, each in own.items()}
            parts.append(jax.device_get(_tile(function, system, more, shared, tile)))
    return {name: np.concatenate([part[name] for part in parts])[:members] for name in parts[0]}


def _with_slopes(system: System, values: Values, function: Callable, by: tuple[str, ...]) -> dict[str, jax.Array]:
    """The function's "value", and its derivatives by the values named in `by`, as "slopes"."""

    def twice(inputs: list[jax.Array]) -> tuple[jax.Array, jax.Array]:
        result = function(system, {**values, **dict(zip(by, inputs, strict=True))})
        return result, result

    if not by:
        return {"value": function(system, values)}
    slopes, value = jax.jacfwd(twice, has_aux=True)([values[name] for name in by])
    return {"value": value, "slopes": jax.numpy.stack(slopes)}


def _mapped(function: MemberFunction, system: System, values: Values, *more: Hashable) -> Mapping[str, jax.Array]:
    own = {name: value for name, value in values.items() if value.ndim}
    return _tile(function, system, more, {name: value for name, value in values.items() if name not in own}, own)


def _function_rows(
    spec: KernelSpec, fixed: Array, varied: Array, evaluate: Callable[..., Mapping[str, Array]]
) -> Iterator[tuple[int, Array]]:
    """The outcomes that need no trajectory, such as R0, and their derivatives: each with its row of the outputs."""
    rows, values = spec.outcome_rows, dict(zip((*spec.fixed, *spec.varied), (*fixed, *varied), strict=False))
    for row, outcome in enumerate(rows, OUTCOMES.start):
        if outcome.kind != "function":
            continue
        by = spec.by if outcome.name in spec.differentiated else ()
        found = evaluate(_with_slopes, spec.system, values, outcome.subject, by)
        yield row, found["value"]
        if by:
            first = OUTCOMES.start + len(rows) + len(by) * spec.differentiated_rows.index(outcome.name)
            yield from enumerate(found["slopes"].T, first)


def fill_function_outcomes(spec: KernelSpec, fixed: np.ndarray, varied: np.ndarray, outputs: np.ndarray) -> None:
    """Write into `outputs` the outcomes that need no trajectory, which kernels leave out for a model with strata."""
    for row, found in _function_rows(spec, fixed, varied, evaluate_in_tiles):
        outputs[row] = found


def with_functions(spec: KernelSpec, fixed: np.ndarray, varied: jax.Array, outputs: jax.Array) -> jax.Array:
    """What `fill_function_outcomes` does, as part of a program of JAX's."""
    for row, found in _function_rows(spec, fixed, varied, _mapped):
        outputs = outputs.at[row].set(found.astype(outputs.dtype))
    return outputs
