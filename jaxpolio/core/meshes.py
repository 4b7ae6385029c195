"""Running on a mesh of devices, where JAX's types say how each array is spread over them."""

import functools
from collections.abc import Callable, Mapping
from typing import Any, ParamSpec, TypeVar

import jax
import numpy as np
from jax.sharding import PartitionSpec

from jaxpolio.support.errors import InputError

Arguments = ParamSpec("Arguments")
Tree = TypeVar("Tree")


def varying_axes(tree: object) -> frozenset[str]:
    """The axes of a `jax.shard_map` along which any of these arrays differs between devices."""
    traced = [leaf for leaf in jax.tree.leaves(tree) if isinstance(leaf, jax.core.Tracer)]
    return frozenset().union(*(jax.typeof(leaf).manual_axis_type.varying for leaf in traced))


def vary_alike(tree: Tree) -> Tree:
    """The same arrays, each marked as varying along every axis that any of them varies along.

    Inside `jax.shard_map`, a loop's carry must start with the type that it ends with. Elsewhere this does nothing.
    """
    if not (axes := varying_axes(tree)):
        return tree

    def marked(leaf: jax.Array) -> jax.Array:
        missing = tuple(sorted(axes - varying_axes(leaf), key=str))
        return jax.lax.pcast(leaf, missing, to="varying") if missing else leaf

    return jax.tree.map(marked, tree)


def refuse_varying(values: object, work: str, remedy: str = "") -> None:
    """For `work` whose loops cannot pass `jax.shard_map`'s check of types."""
    if varying_axes(values):
        raise InputError(f"{work} cannot run in a jax.shard_map that checks types. Give it check_vma=False{remedy}.")


def on_any_mesh(function: Callable[Arguments, Tree]) -> Callable[Arguments, Tree]:
    """A decorator that lets a function take arrays on a mesh with explicit axes, which is `jax.make_mesh`'s default.

    The arrays are its arguments, or the values of those that are dicts. XLA places the work. One member's results are
    on every device, and those of a `vmap` are sharded as its inputs are.
    """

    @functools.wraps(function)
    def call(*arguments: Arguments.args, **keywords: Arguments.kwargs) -> Tree:
        arrays = [array for each in (*arguments, *keywords.values()) for array in _arrays_in(each)]
        meshes = [jax.sharding.get_abstract_mesh(), *(jax.typeof(array).sharding.mesh for array in arrays)]
        if (mesh := next((each for each in meshes if each.explicit_axes), None)) is None:
            return function(*arguments, **keywords)

        def with_arrays(*placed: jax.Array) -> Tree:
            replaced = functools.partial(_replaced, dict(zip(map(id, arrays), placed, strict=True)))
            return function(*map(replaced, arguments), **{name: replaced(each) for name, each in keywords.items()})

        with jax.sharding.use_abstract_mesh(mesh):
            return jax.sharding.auto_axes(with_arrays, axes=mesh.explicit_axes, out_sharding=PartitionSpec())(*arrays)

    return call


def _arrays_in(argument: object) -> list[jax.Array]:
    if isinstance(argument, dict):
        return [value for value in argument.values() if isinstance(value, jax.Array)]
    return [argument] if isinstance(argument, jax.core.Tracer) else []


def _replaced(arrays: Mapping[int, jax.Array], argument: object) -> Any:
    """The argument with these arrays, by the ids of those they replace. Others, such as `times`, leave the mesh."""
    if isinstance(argument, dict):
        return {name: arrays.get(id(value), value) for name, value in argument.items()}
    if id(argument) in arrays:
        return arrays[id(argument)]
    return np.asarray(argument) if isinstance(argument, jax.Array) else argument
