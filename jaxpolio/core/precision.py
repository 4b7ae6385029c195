"""Finding numbers that a model holds in float32, which a run in float64 cannot make exact again."""

import functools
import math
from collections.abc import Iterator
from typing import cast

import jax
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, Literal
from numpy.typing import DTypeLike

from jaxpolio.core.diagnostics import FLOAT32_CONSTANTS
from jaxpolio.core.flows import State, Values
from jaxpolio.core.jaxprs import inner_jaxprs
from jaxpolio.core.numeric import Scalar
from jaxpolio.core.orientation import transposition_warnings
from jaxpolio.core.patches import FACTOR
from jaxpolio.core.system import System
from jaxpolio.support.diagnostics import Diagnostic, warn

DOUBLE = np.float64(0)
ROUNDING = {"add", "sub", "mul", "div", "pow", "exp", "log", "sqrt", "sin", "cos", "dot_general"}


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
        for inner in inner_jaxprs(equation):
            yield from _roundings(inner)


@functools.lru_cache(maxsize=64)
def _uses_float32(system: System) -> bool:
    return any(_roundings(traced_rates(system)))


def abstract_inputs(system: System, number: float = DOUBLE) -> tuple[State, Values]:
    """The shapes of the state and of the parameters, as the flows function sees them."""
    network, zero = system.network, cast(Scalar, number)
    if not network.strata:
        return (zero,) * len(network.compartments), dict.fromkeys((shape.name for shape in system.shapes), zero)
    keys = [*network.compartments, *(f"{name}.{FACTOR}" for name, _ in system.arrays), *system.patches]
    values = dict.fromkeys([*keys, *(key for shape in system.shapes for key in shape.keys)], zero)
    return jax.eval_shape(lambda each: (system.state(each), system.baseline(each)), values)


def traced_rates(system: System, number: float = DOUBLE) -> ClosedJaxpr:
    """The flows function, on values of this number's type."""
    with jax.enable_x64(True):
        return jax.make_jaxpr(system.network.rates)(number, *abstract_inputs(system, number))


def model_warnings(system: System, dtype: DTypeLike = "float64") -> list[Diagnostic]:
    """What every run of a model should say of it."""
    rounded = [FLOAT32_CONSTANTS] if np.dtype(dtype) == np.float64 and _uses_float32(system) else []
    return [*system.diagnostics, *rounded, *transposition_warnings(system)]


def warn_of_rounded_constants(system: System, dtype: np.dtype) -> None:
    if dtype == np.float64 and _uses_float32(system):
        warn(FLOAT32_CONSTANTS)
