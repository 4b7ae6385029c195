"""`vmap` that keeps the instances on the last axis of every array.

JAX's own moves them to the front wherever a number meets an array. On the last axis they fill the vectors of a CPU
whatever the other sizes are, and are the columns of each matrix product.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, Literal, Var

from jaxpolio.compiler.operations import CALLS, ELEMENTWISE, callee


class _Batched(NamedTuple):
    array: jax.Array
    mapped: bool  # whether its last axis is the instances'
    factor: jax.Array | None = None  # each instance's, which a shared matrix has yet to be multiplied by

    def materialise(self) -> "_Batched":
        return self if self.factor is None else _Batched(self.array[..., None] * self.factor, True)


def _broadcast(value: _Batched, shape: tuple[int, ...], size: int) -> jax.Array:
    array = value.array if value.mapped else jnp.asarray(value.array)[..., None]
    return jnp.broadcast_to(array, (*shape, size))


def _dot(equation: JaxprEqn, left: _Batched, right: _Batched) -> _Batched:
    """Compute a `dot_general` of which just one operand is mapped. That one goes on the right."""
    (left_summed, right_summed), _ = equation.params["dimension_numbers"]
    shared, own = (right, left) if left.mapped else (left, right)
    summed = (right_summed, left_summed) if left.mapped else (left_summed, right_summed)
    result = jax.lax.dot_general(shared.array, own.array, (summed, ((), ())), precision=equation.params["precision"])
    free = shared.array.ndim - len(summed[0])
    if left.mapped:
        result = result.transpose([*range(free, result.ndim - 1), *range(free), result.ndim - 1])
    return _Batched(result if shared.factor is None else result * shared.factor, True)


def _defer_factor(equation: JaxprEqn, operands: Sequence[_Batched]) -> _Batched | None:
    """A matrix times each instance's number stays one matrix, through a transpose and into a product."""
    name, first = equation.primitive.name, operands[0]
    if name == "transpose" and first.factor is not None:
        return first._replace(array=equation.primitive.bind(first.array, **equation.params))
    if name in ("mul", "dot_general") and first.mapped != operands[1].mapped:
        shared, own = sorted(operands, key=lambda each: each.mapped)
        if shared.array.dtype != own.array.dtype or own.array.dtype != getattr(equation.outvars[0].aval, "dtype", None):
            return None
        if name == "dot_general":
            return None if equation.params["dimension_numbers"][1][0] else _dot(equation, *operands)
        if own.array.ndim == 1 and np.ndim(shared.array) == 2:
            return shared._replace(factor=own.array if shared.factor is None else own.array * shared.factor)
    return None


def _eval_equation(equation: JaxprEqn, operands: Sequence[_Batched], size: int) -> list[_Batched]:
    primitive, options = equation.primitive, equation.params
    if primitive.name in CALLS:
        return _eval_jaxpr(callee(options), operands, size)
    if operands and (kept := _defer_factor(equation, operands)):
        return [kept]
    operands = [each.materialise() for each in operands]
    arrays, mapped = [each.array for each in operands], any(each.mapped for each in operands)
    if not mapped:
        results = primitive.bind(*arrays, **options)
    elif primitive.name in ELEMENTWISE and primitive.name != "bitcast_convert_type":
        shape = getattr(equation.outvars[0].aval, "shape", ())
        results = primitive.bind(*(_broadcast(each, shape, size) for each in operands), **options)
    else:
        axes = tuple(-1 if each.mapped else None for each in operands)
        results = jax.vmap(lambda *own: primitive.bind(*own, **options), axes, -1)(*arrays)
    return [_Batched(each, mapped) for each in (results if primitive.multiple_results else [results])]


def _eval_jaxpr(closed: ClosedJaxpr | Jaxpr, arguments: Sequence[_Batched], size: int) -> list[_Batched]:
    jaxpr = getattr(closed, "jaxpr", closed)
    known = dict(zip(jaxpr.invars, arguments, strict=True))
    for variable, constant in zip(jaxpr.constvars, getattr(closed, "consts", ()), strict=True):
        known[variable] = _Batched(jnp.asarray(constant), False)

    def read(atom: Var | Literal) -> _Batched:
        return (
            _Batched(jnp.asarray(atom.val, getattr(atom.aval, "dtype", None)), False)
            if isinstance(atom, Literal)
            else known[atom]
        )

    for equation in jaxpr.eqns:
        known.update(
            zip(equation.outvars, _eval_equation(equation, list(map(read, equation.invars)), size), strict=True)
        )
    return list(map(read, jaxpr.outvars))


def map_last(function: Callable[..., Any], mapped: tuple[object, ...], size: int) -> Callable[..., Any]:
    """Vectorise a function over the last axis of its arguments, which has `size` instances, as has every result.

    `mapped` has a flag for each argument, or a tree of them.
    """

    def run(*arguments: object) -> object:
        flags = jax.tree.leaves(jax.tree.broadcast(mapped, arguments))
        leaves, tree = jax.tree.flatten(arguments)
        likes = [
            jax.ShapeDtypeStruct(leaf.shape[: leaf.ndim - flag], leaf.dtype)
            for leaf, flag in zip(leaves, flags, strict=True)
        ]
        closed, shapes = jax.make_jaxpr(function, return_shape=True)(*jax.tree.unflatten(tree, likes))
        results = _eval_jaxpr(closed, list(map(_Batched, leaves, flags)), size)
        whole = [
            _broadcast(each.materialise(), like.shape, size)
            for each, like in zip(results, jax.tree.leaves(shapes), strict=True)
        ]
        return jax.tree.unflatten(jax.tree.structure(shapes), whole)

    return run
