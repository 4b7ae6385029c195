"""Random bits from a counter, the same in NumPy, XLA and the native kernel and in every release of them."""

from typing import overload

import jax
import numpy as np

from jaxpolio.core.numeric import Array

GOLDEN = np.uint64(0x9E3779B97F4A7C15)


@overload
def mix(bits: np.ndarray) -> np.ndarray: ...
@overload
def mix(bits: jax.Array) -> jax.Array: ...
def mix(bits: Array) -> Array:
    """SplitMix64's output function (Steele, Lea and Flood 2014), for counters that advance by `GOLDEN`."""
    bits = (bits ^ (bits >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    bits = (bits ^ (bits >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return bits ^ (bits >> np.uint64(31))
