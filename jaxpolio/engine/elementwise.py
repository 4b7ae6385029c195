"""A function of one member's values, such as R0, for many members: compiled, or run as it is by NumPy."""

import functools
import math
from collections.abc import Hashable, Mapping
from typing import TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import ClosedJaxpr

from jaxpolio.compiler.graph import Unsupported
from jaxpolio.compiler.interpreter import interpret, largest_array
from jaxpolio.compiler.program import Program
from jaxpolio.core.flows import Values
from jaxpolio.core.system import System
from jaxpolio.engine.batches import MOST_ENTRIES, MemberFunction, evaluate_in_tiles, on_cpu_in_float64
from jaxpolio.engine.kernel import BoundKernel, KernelSpec
from jaxpolio.engine.kernel_choice import compile_program
from jaxpolio.numerics.arrays import Numbers
from jaxpolio.schemes.grid import time_zero_grid

TILE = 64

Shapes: TypeAlias = dict[str, tuple[int, ...]]


@functools.lru_cache(maxsize=64)
def _compile_function(
    function: MemberFunction, system: System, names: tuple[str, ...], *more: Hashable
) -> tuple[BoundKernel, Shapes]:
    """A kernel that takes no steps and whose outputs are the function's results; and the shapes of those."""
    shapes: Shapes = {}  # filled in when the kernel is traced

    def finish(values: Values, _: jax.Array) -> list[jax.Array]:
        results = function(system, values, *more)
        shapes.update({name: result.shape for name, result in results.items()})
        return list(results.values())

    spec = KernelSpec(system, names, varied=names, scheme="", tolerance=0, controlled=False, saved=("nothing",))
    program = Program(
        start=lambda values: jnp.zeros(()),
        step=lambda values, carry, time, length: carry,
        stop=lambda values, carry, marks: (carry, [carry]),
        finish=finish,
    )
    kernel, _ = compile_program(spec, lambda _: program, "auto", None, TILE)
    return kernel.bind(np.zeros(0), time_zero_grid(system.campaign_count)), shapes


def elementwise(
    function: MemberFunction, system: System, values: Mapping[str, Numbers], *more: Hashable
) -> dict[str, np.ndarray]:
    """`function(system, values, *more)`, a dict of arrays, for each member of `values`. Members are the first axis.

    It is `jit(vmap(function))` in float64, but on the native kernel it compiles several times as fast.
    """
    if system.network.strata:
        return evaluate_in_tiles(function, system, values, *more)
    run, shapes = _compile_function(function, system, tuple(values), *more)
    columns = np.broadcast_arrays(*map(np.atleast_1d, values.values()))
    rows = run(np.array(columns, float)).outputs
    members = rows.shape[1]
    ends = np.cumsum([math.prod(shape) for shape in shapes.values()])
    parts = np.split(rows, ends[:-1])
    return {name: part.T.reshape(members, *shape) for (name, shape), part in zip(shapes.items(), parts, strict=True)}


@functools.lru_cache(maxsize=64)
def _trace_function(
    function: MemberFunction, system: System, names: tuple[str, ...], *more: Hashable
) -> tuple[ClosedJaxpr, list[str], int]:
    """The function's jaxpr, the names of its results, and how many members to run at once."""

    def member(*numbers: jax.Array) -> Mapping[str, jax.Array]:
        return function(system, dict(zip(names, numbers, strict=True)), *more)

    jaxpr, results = jax.make_jaxpr(member, return_shape=True)(*[np.float64(0)] * len(names))
    return jaxpr, sorted(results), max(MOST_ENTRIES // largest_array(jaxpr), 1)


def uncompiled(
    function: MemberFunction, system: System, values: Mapping[str, Numbers], *more: Hashable
) -> dict[str, np.ndarray]:
    """What `elementwise` gives, for a function that runs too few times to repay its compilation."""
    if system.network.strata:
        return evaluate_in_tiles(function, system, values, *more)
    columns = [np.atleast_1d(np.asarray(value, float)) for value in values.values()]
    members = max(map(len, columns))
    with on_cpu_in_float64():
        jaxpr, names, width = _trace_function(function, system, tuple(values), *more)

        def tile(first: int) -> list[np.ndarray]:
            results = interpret(jaxpr, [each if len(each) == 1 else each[first : first + width] for each in columns])
            return [np.broadcast_to(each, (*each.shape[:-1], min(width, members - first))) for each in results]

        try:
            tiles = [tile(first) for first in range(0, members, width)]
        except Unsupported:
            return elementwise(function, system, values, *more)
    return {name: np.moveaxis(np.concatenate(parts, -1), -1, 0) for name, *parts in zip(names, *tiles, strict=True)}
