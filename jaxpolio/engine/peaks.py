"""The highest value of a compartment, and its time, which may fall between the ends of a step."""

import functools
from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxpolio.engine.kernel import Subject
from jaxpolio.numerics.arrays import fast_maximum


class Peak(NamedTuple):
    value: jax.Array
    time: jax.Array

    def raised(self, value: jax.Array, time: jax.Array) -> "Peak":
        return Peak(fast_maximum(value, self.value), jnp.where(value > self.value, time, self.time))


class Ends(NamedTuple):
    """A compartment at the two ends of a step."""

    old: jax.Array
    new: jax.Array
    rise: jax.Array  # the slope at the start
    fall: jax.Array  # the slope at the end


class Passage(NamedTuple):
    """One step of the scheme, as the peaks see it."""

    ends: dict[Subject, Ends]
    time: jax.Array
    length: jax.Array


def cubic_peaks(peaks: dict[Subject, Peak], passages: Sequence[Passage]) -> dict[Subject, Peak]:
    """The peaks after some steps, along each of which a compartment is the Hermite cubic of its ends."""
    if not peaks:
        return {}
    # A peak is at a stop, or where the slope turns. Few steps can hold one, and the native kernel skips the rest.
    turns = [_may_crest(peak, ends[i], length).any() for ends, _, length in passages for i, peak in peaks.items()]
    crests = functools.partial(_after, _cubic_crest, peaks, passages)
    return jax.lax.cond(functools.reduce(jnp.logical_or, turns), crests, lambda: peaks)


def _after(crest: Callable[..., Peak], peaks: dict[Subject, Peak], passages: Sequence[Passage]) -> dict[Subject, Peak]:
    for ends, time, length in passages:
        peaks = {i: crest(peak, ends[i], time, length) for i, peak in peaks.items()}
    return peaks


def _may_crest(peak: Peak, ends: Ends, length: jax.Array) -> jax.Array:
    return (ends.fall <= 0) & (ends.old + length * jnp.abs(ends.rise) > peak.value)


def _cubic_crest(peak: Peak, ends: Ends, time: jax.Array, length: jax.Array) -> Peak:
    old, new, rise, fall = ends
    # At a share s of the step, the cubic is old + first·s + square·s² + cube·s³.
    first, last = length * rise, length * fall
    change = new - old
    square = 3 * change - 2 * first - last
    cube = first + last - 2 * change
    turns = (rise > 0) & (fall <= 0)
    level_at = first / (jnp.sqrt(square * square - 3 * cube * first) - square)
    share = jnp.where(turns, level_at, 0)
    height = old + share * (first + share * (square + share * cube))
    return peak.raised(height, time + share * length)


def coarse_peaks(peaks: dict[Subject, Peak], passages: Sequence[Passage]) -> dict[Subject, Peak]:
    """The peaks after steps of a positive scheme, which may be so long that a cubic would overshoot."""
    return _after(_coarse_crest, peaks, passages)


def _coarse_crest(peak: Peak, ends: Ends, time: jax.Array, length: jax.Array) -> Peak:
    """The value is that of a step's end. Only the time moves, to where the slope is 0."""
    old, new, rise, fall = ends
    peak = peak.raised(new, time + length)
    turns = (rise > 0) & (fall <= 0)
    near = turns & (fast_maximum(old, new) + length / 2 * (rise - fall) >= peak.value)
    recent = 2 * length >= time + length - peak.time
    if near.ndim:
        return Peak(peak.value, jnp.where(near & recent, time + length * rise / (rise - fall), peak.time))
    return jax.lax.cond(near & recent, lambda: Peak(peak.value, time + length * rise / (rise - fall)), lambda: peak)
