"""Exact binomial and Poisson draws as elementwise JAX, which the native kernel turns into vector code.

`jax.random.binomial` is several times as slow on a CPU, and its draws may change between releases of JAX.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxpolio.numerics.arrays import Array, Scalar, fast_minimum
from jaxpolio.numerics.hashing import GOLDEN_GAMMA, splitmix64

# From such a mean on, rejection takes the place of counting up from 0. Draws are exact with either limit, and faster
# with 32. But the limit decides what a seed gives, so a stochastic run's must not change.
LARGE_MEAN, LARGE_MEAN_IN_FILTERS = 10.0, 32.0
MOVES = 4  # of the walk in one round of its loop, whose end the processor cannot foresee
POISSON_TRIALS = 2.0**62  # trials that make a binomial a Poisson, to the precision of a float
ROUGH_LOG_ERROR = 1e-4
BITS_OF_ONE = np.uint64(0x3FF << 52)  # the bits of 1.0


def _as_float(bits: Array) -> Scalar:
    return jax.lax.bitcast_convert_type(bits, np.float64)


def _uniform(bits: Array) -> Scalar:
    """A uniform number in (0, 1), from the top 52 bits."""
    return _as_float(bits >> np.uint64(12) | BITS_OF_ONE) - (1 - 2.0**-53)


class _Inversion(NamedTuple):
    """The state of the search for an inverse. `mass` and `left` are times `successes`!, to spare a division."""

    successes: Scalar
    mass: Scalar  # the chance of just so many
    left: Scalar  # of the uniform number


def _log_of_failing(chance: Scalar) -> Scalar:
    """log(1 − chance), to rounding, for a chance up to ½. That range needs only atanh's series."""
    ratio = chance / (chance - 2)
    square, series = ratio * ratio, jnp.full_like(ratio, 2 / 33)
    for power in range(31, 0, -2):
        series = series * square + 2 / power
    return ratio * series


def _draw_by_inversion(uniform: Scalar, trials: Scalar, chance: Scalar) -> Scalar:
    """A binomial draw by inversion: subtract each count's probability from `uniform` until it is used up."""
    odds = chance / (1 - chance)

    def unfinished(walk: _Inversion) -> Scalar:
        return (walk.left > 0) & (walk.mass > 1e-30 * walk.left)  # rounding may leave a trace that no mass uses up

    def onward(walk: _Inversion) -> _Inversion:
        """A move counts only if some of the number was left."""
        counted, moves, mass, left = walk.successes, *walk
        for _ in range(MOVES):
            counted += jnp.where(left > 0, 1.0, 0.0)
            mass, moves = mass * (odds * (trials - moves)), moves + 1
            left = left * moves - mass
        return _Inversion(counted, mass, left)

    first = jnp.exp(trials * _log_of_failing(chance))
    start = _Inversion(successes=jnp.zeros(()), mass=first, left=uniform - first)
    return fast_minimum(jax.lax.while_loop(unfinished, onward, start).successes, trials)


def _stirling_remainder(k: Scalar) -> Scalar:
    """log k! less Stirling's formula."""
    inverse = 1 / (k + 1)
    series = inverse * (1 / 12 - inverse**2 * (1 / 360 - inverse**2 / 1260))
    return jnp.where(
        k > 2, series, jnp.where(k > 1, 0.0276779256849983, jnp.where(k > 0, 0.0413406959554093, 0.0810614667953273))
    )


@jax.jit
def shared_excess(height: Scalar, k: Scalar, n: Scalar, p: Scalar) -> Scalar:
    """The logarithm of `height` over the density at k, which is relative to the mode's.

    The native kernel knows this function by its name.
    """
    mode = jnp.floor((n + 1) * p)
    rests = (
        _stirling_remainder(mode) + _stirling_remainder(n - mode) - _stirling_remainder(k) - _stirling_remainder(n - k)
    )
    # Each logarithm is of a number near 1, so that a huge n costs no precision.
    density = (
        (n - mode + 0.5) * jnp.log1p((k - mode) / (n - k + 1))
        + (mode + 0.5) * jnp.log1p((mode - k) / (k + 1))
        + (k - mode) * jnp.log(p / (1 - p) * (n - k + 1) / (k + 1))
    )
    return jnp.log(height) - (density + rests)


def _rough_log(x: Scalar) -> Scalar:
    """The logarithm of a positive normal float, to within `ROUGH_LOG_ERROR`: two terms of atanh's series, about √2."""
    bits = jax.lax.bitcast_convert_type(x, np.uint64)
    # The exponent's bits become a fraction. The usual trick with 2⁵² fails where XLA merges constants.
    exponent = (_as_float(bits >> np.uint64(52) << np.uint64(41) | BITS_OF_ONE) - (1 + 1022.5 / 2048)) * (
        2048 * math.log(2)
    )
    mantissa = _as_float(bits & np.uint64(2**52 - 1) | BITS_OF_ONE)
    ratio = (mantissa - math.sqrt(2)) / (mantissa + math.sqrt(2))
    return exponent + ratio * (2 + 2 / 3 * ratio * ratio)


def rough_excess(height: Scalar, k: Scalar, n: Scalar, p: Scalar) -> tuple[Scalar, Scalar]:
    """`shared_excess` at a tenth of the cost, and whether its sign is certain.

    With A = (n + 1)p and B = (n + 1)(1 − p), the density's logarithm rises from i − 1 to i by
    log(1 − x/B) − log(1 + x/A), where x = i − A. Two terms of that series are summed from the mode to k, and the
    third bounds the rest.
    """
    centre = (n + 1) * p
    below, above = 1 / centre, 1 / (n + 1 - centre)
    start, end = jnp.floor(centre) + 0.5 - centre, k + 0.5 - centre
    linear = (end * end - start * start) * ((below + above) / 2)
    square = (end**3 - start**3 - (end - start) / 4) * ((below * below - above * above) / 6)
    rest = (end**4 + 1 / 16) * ((below**3 + above**3) / 12)
    excess = _rough_log(height) + linear - square
    return excess, (jnp.abs(excess) - ROUGH_LOG_ERROR) * fast_minimum(1 + end * below, 1 - end * above) > rest


class _Attempt(NamedTuple):
    key: Array
    draw: Scalar
    accepted: Scalar


def _draw_by_rejection(key: Array, n: Scalar, p: Scalar, wanted: Scalar) -> Scalar:
    """A binomial draw by transformed rejection, algorithm BTRS of Hörmann (1993), in its notation.

    Lanes of a vector in which no draw is `wanted` count as accepted from the start.
    """
    spread = jnp.sqrt(n * p * (1 - p))
    b = 1.15 + 2.53 * spread
    a = -0.0873 + 0.0248 * b + 0.01 * p
    scale = (2.83 + 5.1 / b) * spread

    def attempt(last: _Attempt) -> _Attempt:
        key = last.key + GOLDEN_GAMMA
        u = _uniform(splitmix64(key)) - 0.5
        v = _uniform(splitmix64(~key))
        edge = 0.5 - jnp.abs(u)
        slope = a / edge
        k = jnp.floor((2 * slope + b) * u + n * p + 0.5)
        height = v * scale * edge / (slope + b * edge)
        possible = (k >= 0) & (k <= n)
        excess, is_certain = rough_excess(height, k, n, p)
        in_doubt = possible & ~is_certain & ~last.accepted
        excess = jax.lax.cond(in_doubt, lambda: shared_excess(height, k, n, p), lambda: excess)
        return _Attempt(key, k, possible & (excess <= 0))

    start = _Attempt(key, draw=jnp.zeros(()), accepted=~wanted)
    return jax.lax.while_loop(lambda last: ~last.accepted, attempt, start).draw


@jax.jit
def shared_binomial(key: Array, trials: Scalar, chance: Scalar, large_mean: Scalar | float = LARGE_MEAN) -> Scalar:
    """A draw from Binomial(`trials`, `chance`) for a 64-bit `key`, or NaN if those are no binomial's parameters.

    It is by inversion for a mean below `large_mean`, and otherwise by rejection. The native kernel knows this function
    by its name.
    """
    least = jnp.where(chance > 0.5, 1 - chance, chance)
    sound = (least >= 0) & (trials >= 0) & (trials * least < 2.0**52)
    large = sound & (trials * least >= large_mean)
    small = sound & ~large & (trials > 0)

    def by_inversion() -> Scalar:
        uniform = _uniform(splitmix64(key))
        # The chance of no success is at least 1 less the mean. Other lanes get no trials, so that their walk ends.
        some = small & (uniform > 1 - trials * least)
        return jax.lax.cond(
            some, lambda: _draw_by_inversion(uniform, jnp.where(some, trials, 0), least), lambda: jnp.zeros(())
        )

    few = jax.lax.cond(small, by_inversion, lambda: jnp.zeros(()))
    count = jax.lax.cond(large, lambda: _draw_by_rejection(key, trials, least, large), lambda: few)
    return jnp.where(sound, jnp.where(chance > 0.5, trials - count, count), jnp.nan)
