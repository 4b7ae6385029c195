"""Random bits from a counter, the same in NumPy, XLA and the native kernel and in every release of them."""

from typing import overload

import jax
import numpy as np

from jaxpolio.numerics.arrays import Array

GOLDEN_GAMMA = np.uint64(0x9E3779B97F4A7C15)


@overload
def splitmix64(bits: np.ndarray) -> np.ndarray: ...
@overload
def splitmix64(bits: jax.Array) -> jax.Array: ...
def splitmix64(bits: Array) -> Array:
    """SplitMix64's output function (Steele, Lea and Flood 2014), for counters that advance by `GOLDEN_GAMMA`."""
    bits = (bits ^ (bits >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    bits = (bits ^ (bits >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return bits ^ (bits >> np.uint64(31))
