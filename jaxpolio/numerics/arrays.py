"""The types of the numbers that packages pass to each other, and arithmetic that compiles to few instructions."""

from collections.abc import Sequence
from types import ModuleType
from typing import TypeAlias

import jax
import jax.numpy as jnp
import numpy as np

Scalar: TypeAlias = jax.Array  # one traced value of one member: a number or, with strata, one for each cell
Array: TypeAlias = jax.Array | np.ndarray
Numbers: TypeAlias = Array | np.floating | np.integer | float  # what a caller may hand in: one or many, traced or not
Namespace: TypeAlias = ModuleType  # NumPy or jax.numpy, as the argument `xp` of code that runs on host and device alike

Z_95 = 1.959963984540054  # the normal's 97.5% point


def fast_minimum(a: Scalar, b: Scalar) -> Scalar:
    """The minimum in one machine instruction, where jnp.minimum takes several to pass a NaN on."""
    return jnp.where(a < b, a, b)


def fast_maximum(a: Scalar, b: Numbers) -> Scalar:
    """The maximum in one machine instruction. It is `b` if either is NaN."""
    return jnp.where(a > b, a, b)


def sum_terms(terms: Sequence[Scalar]) -> Scalar:
    """The sum of the terms. Unlike `sum` it starts with no zero, which a compiler would not be allowed to drop."""
    return sum(terms[1:], terms[0]) if terms else 0.0  # type: ignore[return-value]  # a plain 0 is never traced
