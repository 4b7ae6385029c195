"""Finding numbers that a model holds in float32, which a run in float64 cannot make exact again."""

import functools
import math
from collections.abc import Iterator

import jax
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, Literal

from jaxpolio.core.flows import Network
from jaxpolio.core.system import System
from jaxpolio.support.errors import warn

ROUNDING = {"add", "sub", "mul", "div", "pow", "exp", "log", "sqrt", "sin", "cos", "dot_general"}
MESSAGE = (
    "The model's flows use numbers in float32, so results may be wrong from the seventh digit, whatever the "
    "tolerance. That is JAX's default for a jnp.array made outside the flows function. Make it with NumPy, or call "
    "jax.config.update('jax_enable_x64', True) first."
)


def _is_short(value: object) -> bool:
    return str(getattr(value, "dtype", "")) in ("float32", "float16", "bfloat16")


def _is_rounded(constant: object) -> bool:
    """0.5 and 300 are the same in every precision, and 0.3 is not."""
    if isinstance(constant, jax.core.Tracer) or not _is_short(constant):
        return False
    numbers = np.unique(np.asarray(constant)).tolist()
    return not all(float(f"{number:.6g}") == number or _is_plain(number) for number in numbers)


def _is_plain(number: float) -> bool:
    """A count, or a fraction of few bits such as 1/1024."""
    return (number % 1 == 0 and abs(number) < 2**24) or (math.frexp(number)[0] * 2**8) % 1 == 0


def _roundings(traced: ClosedJaxpr | Jaxpr) -> Iterator[bool]:
    yield from map(_is_rounded, getattr(traced, "consts", ()))
    for equation in getattr(traced, "jaxpr", traced).eqns:
        yield from (_is_rounded(atom.val) for atom in equation.invars if isinstance(atom, Literal))
        yield equation.primitive.name in ROUNDING and _is_short(equation.outvars[0].aval)
        for inner in jax.tree.leaves(list(equation.params.values())):
            if isinstance(inner, ClosedJaxpr | Jaxpr):
                yield from _roundings(inner)


@functools.lru_cache(maxsize=64)
def _uses_float32(network: Network, parameters: tuple[str, ...]) -> bool:
    with jax.enable_x64(True):
        scalar = jax.ShapeDtypeStruct((), np.float64)
        state = (scalar,) * len(network.compartments)
        named = dict.fromkeys(parameters, scalar)
        return any(_roundings(jax.make_jaxpr(network.rates)(scalar, state, named)))


def constant_warnings(system: System) -> list[str]:
    """For a run in float64."""
    return [MESSAGE] if _uses_float32(system.network, tuple(shape.name for shape in system.shapes)) else []


def warn_of_rounded_constants(system: System, dtype: np.dtype) -> None:
    if dtype == np.float64:
        for message in constant_warnings(system):
            warn(message)
