"""Exact forward derivatives of any program. Its `jvp` is as elementwise as itself, so the same kernels run it."""

from collections.abc import Callable
from typing import Generic, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from jaxpolio.compiler.program import Carry, Program
from jaxpolio.core.flows import Values
from jaxpolio.engine.kernel import OUTCOMES, KernelSpec

Tree = TypeVar("Tree")
Result = TypeVar("Result")
Arrays = list[jax.Array]


class Dual(NamedTuple, Generic[Tree]):
    """A pytree, and its derivatives: the same tree, with a first axis for the inputs that they are taken by."""

    primal: Tree
    tangents: Tree


def unit_directions(count: int, dtype: str) -> Arrays:
    return [jnp.asarray(row) for row in np.eye(count, dtype=dtype)]


@jax.jit
def as_tangents(tree: Tree) -> Tree:
    """The identity. The native kernel recognises it by name, and so knows which values are tangents."""
    return tree


def with_tangents(
    program: Program[Carry],
    by: tuple[str, ...],
    directions: Callable[[Values], Arrays],
    saved: Callable[[Dual[Arrays]], Arrays],
    outputs: Callable[[Dual[Arrays]], Arrays],
) -> Program[Dual[Carry]]:
    """The carry gains a tangent for each direction, in which `directions` gives the change of each input of `by`.

    `saved` and `outputs` choose among the program's own and their derivatives.
    """

    def push_forward(function: Callable[[Values, Tree], Result], values: Values, carry: Dual[Tree]) -> Dual[Result]:
        def of_inputs(inputs: Arrays, primal: Tree) -> Result:
            changed = dict(zip(by, inputs, strict=True))
            return function({**values, **changed}, primal)

        def along(direction: Arrays, tangent: Tree) -> tuple[Result, Result]:
            return jax.jvp(of_inputs, ([values[name] for name in by], carry.primal), (direction, tangent))

        return Dual(*jax.vmap(along, out_axes=(None, 0))(*as_tangents((directions(values), carry.tangents))))

    def start(values: Values) -> Dual[Carry]:
        return push_forward(lambda inputs, _: program.start(inputs), values, Dual((), ()))

    def step(values: Values, carry: Dual[Carry], time: jax.Array, length: jax.Array) -> Dual[Carry]:
        return push_forward(lambda inputs, primal: program.step(inputs, primal, time, length), values, carry)

    def stop(values: Values, carry: Dual[Carry], marks: jax.Array) -> tuple[Dual[Carry], Arrays]:
        (primal, shown), (tangents, slopes) = push_forward(
            lambda inputs, own: program.stop(inputs, own, marks), values, carry
        )
        return Dual(primal, tangents), saved(Dual(shown, slopes))

    return Program(start, step, stop, lambda values, carry: outputs(push_forward(program.finish, values, carry)))


def _by_input_last(slopes: jax.Array) -> jax.Array:
    """Transpose, so that each label's derivatives are rows next to each other, as each outcome's are."""
    return slopes.T


def with_derivatives(spec: KernelSpec, program: Program[Carry]) -> Program[Dual[Carry]]:
    """The chosen outcomes, or else the saved values, are followed by their derivatives by each input in `spec.by`."""
    names = [outcome.name for outcome in spec.outcomes]
    chosen = [names.index(name) for name in spec.differentiated]

    def saved(values: Dual[Arrays]) -> Arrays:
        return values.primal if chosen else values.primal + list(map(_by_input_last, values.tangents))

    def outputs(values: Dual[Arrays]) -> Arrays:
        return values.primal + [_by_input_last(values.tangents[OUTCOMES][index]) for index in chosen]

    return with_tangents(program, spec.by, lambda _: unit_directions(len(spec.by), spec.dtype), saved, outputs)
