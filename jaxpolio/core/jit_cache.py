"""`jax.jit` for functions of a model, with a bound on how many models' code is kept.

With `static_argnums`, JAX keeps thousands of executables. Each takes megabytes and dozens of memory maps, of which
Linux allows a process 65,530.
"""

import functools
from collections.abc import Callable, Hashable
from typing import Any, TypeVar, cast

import jax

MOST_KEPT = 64  # versions of each function
Function = TypeVar("Function", bound=Callable[..., Any])


def bounded_jit(static_count: int) -> Callable[[Function], Function]:
    """A decorator like `jax.jit`, for a function whose first `static_count` arguments are static.

    Each set of static arguments gets a jitted function of its own, and JAX frees its code when that is dropped.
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
