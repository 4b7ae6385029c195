"""Exact binomial and Poisson draws as elementwise JAX, which the native kernel turns into vector code.

`jax.random.binomial` is several times as slow on a CPU, and its draws may change between releases of JAX.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxpolio.core.hashing import GOLDEN, mix
from jaxpolio.core.numeric import Array, Scalar

LARGE_MEAN = 10.0  # from here on, rejection beats counting up from 0
MANY = 2.0**62  # trials that make a binomial a Poisson, to the precision of a float


def _uniform(bits: Array) -> Scalar:
    """In (0, 1), from the top 52 bits."""
    from_one_to_two = bits >> np.uint64(12) | np.uint64(0x3FF << 52)
    return jax.lax.bitcast_convert_type(from_one_to_two, np.float64) - (1 - 2.0**-53)


class _Walk(NamedTuple):
    successes: Scalar
    mass: Scalar  # the chance of just so many
    left: Scalar  # of the uniform number


def _counted(key: Array, trials: Scalar, chance: Scalar) -> Scalar:
    """Inversion: walk up the distribution until the uniform number is used up."""
    odds = chance / (1 - chance)

    def unfinished(walk: _Walk) -> Scalar:
        return (walk.left > 0) & (walk.successes < trials) & (walk.mass > 1e-18)

    def onward(walk: _Walk) -> _Walk:
        mass = walk.mass * (odds * (trials - walk.successes) / (walk.successes + 1))
        return _Walk(walk.successes + 1, mass, walk.left - mass)

    first = jnp.exp(trials * jnp.log1p(-chance))
    start = _Walk(successes=jnp.zeros(()), mass=first, left=_uniform(mix(key)) - first)
    return jax.lax.while_loop(unfinished, onward, start).successes


def _stirling_rest(k: Scalar) -> Scalar:
    """log k! less Stirling's formula."""
    inverse = 1 / (k + 1)
    series = inverse * (1 / 12 - inverse**2 * (1 / 360 - inverse**2 / 1260))
    return jnp.where(
        k > 2, series, jnp.where(k > 1, 0.0276779256849983, jnp.where(k > 0, 0.0413406959554093, 0.0810614667953273))
    )


class _Attempt(NamedTuple):
    key: Array
    draw: Scalar
    accepted: Scalar


def _rejected(key: Array, n: Scalar, p: Scalar) -> Scalar:
    """Transformed rejection with a squeeze, algorithm BTRS of Hörmann (1993), in its notation."""
    spread = jnp.sqrt(n * p * (1 - p))
    b = 1.15 + 2.53 * spread
    odds = p / (1 - p)
    mode = jnp.floor((n + 1) * p)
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

    def attempt(last: _Attempt) -> _Attempt:
        key = last.key + GOLDEN
        u = _uniform(mix(key)) - 0.5
        v = _uniform(mix(~key))
        edge = 0.5 - jnp.abs(u)
        k = jnp.floor((2 * a / edge + b) * u + n * p + 0.5)
        quick = (edge >= 0.07) & (v <= 0.92 - 4.2 / b)
        height = v * (2.83 + 5.1 / b) * spread / (a / edge**2 + b)
        accepted = quick | ((k >= 0) & (k <= n) & under_density(k, height))
        return _Attempt(key, k, accepted)

    start = _Attempt(key, draw=jnp.zeros(()), accepted=jnp.asarray(False))
    return jax.lax.while_loop(lambda last: ~last.accepted, attempt, start).draw


@jax.jit
def shared_binomial(key: Array, trials: Scalar, chance: Scalar) -> Scalar:
    """A draw, or NaN for numbers that are no binomial's. The native kernel knows this function by its name."""
    least = jnp.where(chance > 0.5, 1 - chance, chance)
    sound = (least >= 0) & (trials >= 0) & (trials * least < 2.0**52)
    large = sound & (trials * least >= LARGE_MEAN)
    # Lanes that do not need a method give it harmless numbers, so that its loop ends.
    small = _counted(key, jnp.where(large | ~sound, 0, trials), least)

    def by_rejection() -> Scalar:
        return _rejected(key, jnp.where(large, trials, 1e6), jnp.where(large, least, 0.5))

    count = jax.lax.cond(large, by_rejection, lambda: small)
    return jnp.where(sound, jnp.where(chance > 0.5, trials - count, count), jnp.nan)
