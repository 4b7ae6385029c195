"""What a member accumulates as it steps (totals, areas and peaks), and the saved values and outcomes that follow.

Both the deterministic and the stochastic program use it. A peak may fall between the ends of a step.
"""

import functools
from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxpolio.core.flows import State, Values
from jaxpolio.engine.kernel import LEVEL, PAST_PEAK, RISING, SPAN, KernelSpec, Outcome, Subject
from jaxpolio.numerics.arrays import fast_maximum
from jaxpolio.schemes.step import slopes_at

NOTABLE_RISE = 0.01  # the share that a compartment would gain in another span, at its last pace


class Peak(NamedTuple):
    """The highest value so far, and its time."""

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


class StepEnds(NamedTuple):
    """One step of the scheme, with the ends of each compartment whose peak is wanted."""

    ends: dict[Subject, Ends]
    time: jax.Array
    length: jax.Array


def cubic_peaks(peaks: dict[Subject, Peak], steps: Sequence[StepEnds]) -> dict[Subject, Peak]:
    """The peaks after some steps, along each of which a compartment is the Hermite cubic of its ends."""
    if not peaks:
        return {}
    # A peak is at a stop, or where the slope turns. Few steps can hold one, and the native kernel skips the rest.
    turns = [_may_hold_peak(peak, ends[i], length).any() for ends, _, length in steps for i, peak in peaks.items()]
    updated = functools.partial(_update_peaks, _cubic_peak, peaks, steps)
    return jax.lax.cond(functools.reduce(jnp.logical_or, turns), updated, lambda: peaks)


def _update_peaks(
    update: Callable[..., Peak], peaks: dict[Subject, Peak], steps: Sequence[StepEnds]
) -> dict[Subject, Peak]:
    for ends, time, length in steps:
        peaks = {i: update(peak, ends[i], time, length) for i, peak in peaks.items()}
    return peaks


def _may_hold_peak(peak: Peak, ends: Ends, length: jax.Array) -> jax.Array:
    return (ends.fall <= 0) & (ends.old + length * jnp.abs(ends.rise) > peak.value)


def _cubic_peak(peak: Peak, ends: Ends, time: jax.Array, length: jax.Array) -> Peak:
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


def coarse_peaks(peaks: dict[Subject, Peak], steps: Sequence[StepEnds]) -> dict[Subject, Peak]:
    """The peaks after steps of a positive scheme, which may be so long that a cubic would overshoot."""
    return _update_peaks(_coarse_peak, peaks, steps)


def _coarse_peak(peak: Peak, ends: Ends, time: jax.Array, length: jax.Array) -> Peak:
    """The value is that of a step's end. Only the time moves, to where the slope is 0."""
    old, new, rise, fall = ends
    peak = peak.raised(new, time + length)
    turns = (rise > 0) & (fall <= 0)
    near = turns & (fast_maximum(old, new) + length / 2 * (rise - fall) >= peak.value)
    recent = 2 * length >= time + length - peak.time
    if near.ndim:
        return Peak(peak.value, jnp.where(near & recent, time + length * rise / (rise - fall), peak.time))
    return jax.lax.cond(near & recent, lambda: Peak(peak.value, time + length * rise / (rise - fall)), lambda: peak)


class Tally(NamedTuple):
    """The current state, with the flows' totals, the areas under compartments and the peaks so far."""

    state: State
    totals: dict[int, jax.Array]  # by flow
    areas: dict[int, jax.Array]  # by compartment
    peaks: dict[Subject, Peak]


def start_tally(spec: KernelSpec, state: State) -> Tally:
    zero = jnp.zeros_like(state[0])
    flows = spec.system.network.flow_names
    saved_flows = [flows.index(head) for name in spec.saved if (head := spec.strata.cut(name)[0]) in flows]
    nothing = {subject: jnp.zeros_like(sum_cells(spec, state, subject)) for subject in spec.peaked}
    return Tally(
        state,
        totals=dict.fromkeys({*spec.subjects("total"), *saved_flows}, zero),
        areas=dict.fromkeys(spec.subjects("mean"), zero),
        peaks={subject: Peak(each - jnp.inf, each) for subject, each in nothing.items()},
    )


def sum_cells(spec: KernelSpec, state: State, subject: Subject) -> jax.Array:
    index, cells = subject
    return spec.strata.summed(state[index], cells)


def raised_peaks(spec: KernelSpec, tally: Tally, state: State, time: jax.Array) -> dict[Subject, Peak]:
    return {subject: peak.raised(sum_cells(spec, state, subject), time) for subject, peak in tally.peaks.items()}


def with_state(spec: KernelSpec, tally: Tally, state: State, time: jax.Array) -> Tally:
    """The tally with a new state, which may itself be a peak."""
    return tally._replace(state=state, peaks=raised_peaks(spec, tally, state, time))


def added_totals(tally: Tally, moved: State) -> dict[int, jax.Array]:
    return {index: total + moved[index] for index, total in tally.totals.items()}


def reset_totals(tally: Tally, period_ends: jax.Array) -> Tally:
    """With the flows' totals at 0, if a period ends here."""
    return tally._replace(totals={i: jnp.where(period_ends > 0, 0, total) for i, total in tally.totals.items()})


def saved_values(spec: KernelSpec, tally: Tally, names: tuple[str, ...] | None = None) -> list[jax.Array]:
    """An array for each of `names`, which are all that the spec saves unless they are given."""
    network, strata = spec.system.network, spec.strata
    named = dict(zip(network.compartments, tally.state, strict=True))
    named |= {network.flow_names[index]: total for index, total in tally.totals.items()}
    return [strata.summed(named[strata.cut(name)[0]], strata.cells(name)) for name in names or spec.saved]


def outcome_value(spec: KernelSpec, outcome: Outcome, values: Values, tally: Tally) -> jax.Array:
    """A function of the values, such as R0, is computed in float64 whatever the precision of the steps."""
    _, kind, subject, cells = outcome
    match kind:
        case "final":
            return spec.strata.summed(tally.state[subject], cells)
        case "mean":
            return spec.strata.summed(tally.areas[subject], cells) / values[SPAN]
        case "peak":
            return tally.peaks[subject, cells].value
        case "peak_time":
            return tally.peaks[subject, cells].time
        case "ending":
            return _ending(spec, (subject, cells), values, tally)
        case "total":
            return spec.strata.summed(tally.totals[subject], cells)
        case "function":
            doubles = {name: value.astype(float) for name, value in values.items()}
            return subject(spec.system, doubles).astype(spec.dtype)
    raise KeyError(kind)


def _ending(spec: KernelSpec, subject: Subject, values: Values, tally: Tally) -> jax.Array:
    """RISING if the end of the run hides the peak, and LEVEL if the compartment has settled at its highest."""
    peak, final = tally.peaks[subject], sum_cells(spec, tally.state, subject)
    span = values[SPAN]
    slopes = slopes_at(spec.system.network, spec.system.rates(values, span), span, tally.state)
    rise = span * sum_cells(spec, slopes, subject)
    highest = (peak.time > 0) & (final >= peak.value * (1 - 100 * jnp.finfo(spec.dtype).eps))
    if spec.stochastic:  # chance puts the highest count a little before the end
        highest |= peak.time >= 0.98 * span
    # After an early dip, as while the exposed fill up, the start is the highest value so far.
    regaining = (peak.time == 0) & (final + rise > peak.value)
    rising = (highest | regaining) & (rise > NOTABLE_RISE * final)
    otherwise = jnp.where(highest, LEVEL, PAST_PEAK)
    return jnp.where(rising, RISING, otherwise).astype(spec.dtype)
