"""Tools for JAX's transformations: a `jit` with a bounded cache, walking a jaxpr, and meshes of devices."""

import functools
from collections.abc import Callable, Hashable, Iterator, Mapping
from typing import Any, ParamSpec, TypeVar, cast

import jax
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn
from jax.sharding import PartitionSpec

from jaxpolio.support.errors import InputError

MOST_KEPT = 64  # versions of each function
Function = TypeVar("Function", bound=Callable[..., Any])

Arguments = ParamSpec("Arguments")
Tree = TypeVar("Tree")


def bounded_jit(static_count: int) -> Callable[[Function], Function]:
    """A decorator like `jax.jit`, whose first `static_count` arguments are static, and whose cache is bounded.

    With `static_argnums`, JAX keeps thousands of executables. Each takes megabytes and dozens of memory maps, of which
    Linux allows a process 65,530. Here each set of static arguments gets a jitted function of its own, and JAX frees
    its code when that is dropped.
    """

    def decorate(function: Function) -> Function:
        @functools.lru_cache(maxsize=MOST_KEPT)
        def jitted(*static: Hashable) -> Callable[..., Any]:
            def specialised(*arguments: object) -> object:
                return function(*static, *arguments)

            specialised.__name__ = specialised.__qualname__ = function.__name__
            return jax.jit(specialised)

        @functools.wraps(function)
        def call(*arguments: Any) -> object:
            return jitted(*arguments[:static_count])(*arguments[static_count:])

        call.clear_cache = jitted.cache_clear  # type: ignore[attr-defined]  # as a jitted function has
        return cast(Function, call)

    return decorate


def inner_jaxprs(equation: JaxprEqn) -> list[ClosedJaxpr | Jaxpr]:
    """The jaxprs of the calls, branches or loop bodies that an equation holds."""
    return [each for each in jax.tree.leaves(list(equation.params.values())) if isinstance(each, ClosedJaxpr | Jaxpr)]


def walk_equations(equation: JaxprEqn) -> Iterator[JaxprEqn]:
    """Yield the equation, and then those at any depth within it."""
    yield equation
    for inner in inner_jaxprs(equation):
        for each in getattr(inner, "jaxpr", inner).eqns:
            yield from walk_equations(each)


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
    """Raise an error if `values` vary within a `jax.shard_map`, whose check of types the loops of `work` would fail."""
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
            replaced = functools.partial(_replace_arrays, dict(zip(map(id, arrays), placed, strict=True)))
            return function(*map(replaced, arguments), **{name: replaced(each) for name, each in keywords.items()})

        with jax.sharding.use_abstract_mesh(mesh):
            return jax.sharding.auto_axes(with_arrays, axes=mesh.explicit_axes, out_sharding=PartitionSpec())(*arrays)

    return call


def _arrays_in(argument: object) -> list[jax.Array]:
    if isinstance(argument, dict):
        return [value for value in argument.values() if isinstance(value, jax.Array)]
    return [argument] if isinstance(argument, jax.core.Tracer) else []


def _replace_arrays(arrays: Mapping[int, jax.Array], argument: object) -> Any:
    """The argument with these arrays, by the ids of those they replace. Others, such as `times`, leave the mesh."""
    if isinstance(argument, dict):
        return {name: arrays.get(id(value), value) for name, value in argument.items()}
    if id(argument) in arrays:
        return arrays[id(argument)]
    return np.asarray(argument) if isinstance(argument, jax.Array) else argument
