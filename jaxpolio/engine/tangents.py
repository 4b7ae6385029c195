"""Exact forward derivatives of any program. Its `jvp` is as elementwise as itself, so the same kernels run it."""

from collections.abc import Callable
from typing import Generic, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from jaxpolio.compiler.loop import Carry, Program
from jaxpolio.core.flows import Values
from jaxpolio.engine.kernel import OUTCOMES, KernelSpec

Tree = TypeVar("Tree")
Result = TypeVar("Result")


class Dual(NamedTuple, Generic[Tree]):
    """A pytree, and its derivatives: the same tree, with a first axis for the inputs that they are taken by."""

    primal: Tree
    tangents: Tree


def _pushed(
    spec: KernelSpec, function: Callable[[Values, Tree], Result], values: Values, carry: Dual[Tree]
) -> Dual[Result]:
    """The function's result, with its derivatives by each input in `spec.by`."""

    def of_inputs(inputs: list[jax.Array], primal: Tree) -> Result:
        changed = dict(zip(spec.by, inputs, strict=True))
        return function({**values, **changed}, primal)

    def along(direction: list[jax.Array], tangent: Tree) -> tuple[Result, Result]:
        inputs = [values[name] for name in spec.by]
        return jax.jvp(of_inputs, (inputs, carry.primal), (direction, tangent))

    directions = [jnp.asarray(row) for row in np.eye(len(spec.by), dtype=spec.dtype)]
    return Dual(*jax.vmap(along, out_axes=(None, 0))(directions, carry.tangents))


def _by_input_last(slopes: jax.Array) -> jax.Array:
    """So that each label's derivatives are rows next to each other, as each outcome's are."""
    return slopes.T


def differentiated(spec: KernelSpec, program: Program[Carry]) -> Program[Dual[Carry]]:
    """The carry gains a tangent for each input in `spec.by`, and the results gain their derivatives."""
    names = [outcome.name for outcome in spec.outcomes]
    chosen = [names.index(name) for name in spec.differentiated]

    def start(values: Values) -> Dual[Carry]:
        return _pushed(spec, lambda inputs, _: program.start(inputs), values, Dual((), ()))

    def step(values: Values, carry: Dual[Carry], time: jax.Array, length: jax.Array) -> Dual[Carry]:
        return _pushed(spec, lambda inputs, primal: program.step(inputs, primal, time, length), values, carry)

    def stop(values: Values, carry: Dual[Carry], marks: jax.Array) -> tuple[Dual[Carry], list[jax.Array]]:
        stopped = _pushed(spec, lambda inputs, primal: program.stop(inputs, primal, marks), values, carry)
        primal, saved = stopped.primal
        tangents, slopes = stopped.tangents
        return Dual(primal, tangents), (saved if chosen else saved + list(map(_by_input_last, slopes)))

    def finish(values: Values, carry: Dual[Carry]) -> list[jax.Array]:
        outputs, slopes = _pushed(spec, program.finish, values, carry)
        return outputs + [_by_input_last(slopes[OUTCOMES][index]) for index in chosen]

    return Program(start, step, stop, finish)
