"""Exact binomial and Poisson draws as elementwise JAX, which the native kernel turns into vector code.

`jax.random.binomial` is several times as slow on a CPU, and its draws may change between releases of JAX.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxpolio.core.hashing import GOLDEN, mix
from jaxpolio.core.numeric import Scalar

LARGE_MEAN = 10.0  # from here on, rejection beats counting up from 0
MANY = 2.0**62  # trials that make a binomial a Poisson, to the precision of a float


def _uniform(bits: Any) -> Scalar:
    """In (0, 1), from the top 52 bits."""
    return jax.lax.bitcast_convert_type(bits >> np.uint64(12) | np.uint64(0x3FF << 52), np.float64) - (1 - 2.0**-53)


def _counted(key: Any, trials: Scalar, chance: Scalar) -> Scalar:
    """Inversion: walk up the distribution until the uniform number is used up."""
    odds = chance / (1 - chance)

    def onward(carry: Any) -> Any:
        count, mass, left = carry
        mass = mass * (odds * (trials - count) / (count + 1))
        return count + 1, mass, left - mass

    first = jnp.exp(trials * jnp.log1p(-chance))
    carry = jnp.zeros(()), first, _uniform(mix(key)) - first
    return jax.lax.while_loop(lambda c: (c[2] > 0) & (c[0] < trials) & (c[1] > 1e-18), onward, carry)[0]


def _stirling_rest(k: Scalar) -> Scalar:
    """log k! less Stirling's formula."""
    inverse = 1 / (k + 1)
    series = inverse * (1 / 12 - inverse**2 * (1 / 360 - inverse**2 / 1260))
    return jnp.where(
        k > 2, series, jnp.where(k > 1, 0.0276779256849983, jnp.where(k > 0, 0.0413406959554093, 0.0810614667953273))
    )


def _rejected(key: Any, n: Scalar, p: Scalar) -> Scalar:
    """Transformed rejection with a squeeze, algorithm BTRS of Hörmann (1993), in its notation."""
    spread = jnp.sqrt(n * p * (1 - p))
    b, odds, mode = 1.15 + 2.53 * spread, p / (1 - p), jnp.floor((n + 1) * p)
    a = -0.0873 + 0.0248 * b + 0.01 * p

    def under_density(k: Scalar, height: Scalar) -> Scalar:
        # Each logarithm is of a number near 1, so that a huge n costs no precision.
        rests = _stirling_rest(mode) + _stirling_rest(n - mode) - _stirling_rest(k) - _stirling_rest(n - k)
        density = (
            (n - mode + 0.5) * jnp.log1p((k - mode) / (n - k + 1))
            + (mode + 0.5) * jnp.log1p((mode - k) / (k + 1))
            + (k - mode) * jnp.log(odds * (n - k + 1) / (k + 1))
        )
        return jnp.log(height) <= density + rests

    def attempt(carry: Any) -> Any:
        key = carry[0] + GOLDEN
        u, v = _uniform(mix(key)) - 0.5, _uniform(mix(~key))
        edge = 0.5 - jnp.abs(u)
        k = jnp.floor((2 * a / edge + b) * u + n * p + 0.5)
        quick = (edge >= 0.07) & (v <= 0.92 - 4.2 / b)
        height = v * (2.83 + 5.1 / b) * spread / (a / edge**2 + b)
        return key, k, quick | ((k >= 0) & (k <= n) & under_density(k, height))

    return jax.lax.while_loop(lambda carry: ~carry[2], attempt, (key, jnp.zeros(()), jnp.asarray(False)))[1]


@jax.jit
def shared_binomial(key: Any, trials: Scalar, chance: Scalar) -> Scalar:
    """A draw, or NaN for numbers that are no binomial's. The native kernel knows this function by its name."""
    least = jnp.where(chance > 0.5, 1 - chance, chance)
    sound = (least >= 0) & (trials >= 0) & (trials * least < 2.0**52)
    large = sound & (trials * least >= LARGE_MEAN)
    # Lanes that do not need a method give it harmless numbers, so that its loop ends.
    small = _counted(key, jnp.where(large | ~sound, 0, trials), least)
    count = jax.lax.cond(
        large, lambda: _rejected(key, jnp.where(large, trials, 1e6), jnp.where(large, least, 0.5)), lambda: small
    )
    return jnp.where(sound, jnp.where(chance > 0.5, trials - count, count), jnp.nan)
