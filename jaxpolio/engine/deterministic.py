"""The program for a member that follows the ODE: its steps, its outcomes and the watch on its error."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxpolio.core.flows import State, Values
from jaxpolio.core.numeric import Scalar
from jaxpolio.core.schemes import ADAPTIVE, Step, scheme_named, slopes_at
from jaxpolio.core.status import INACCURATE, OK, higher, lowest_of, status_of
from jaxpolio.engine.program import LEVEL, PAST_PEAK, RISING, SPAN, KernelSpec, Outcome, Program

SAFETY = 1.5  # on Richardson's estimate, which is exact only as the step tends to 0
NOTABLE_RISE = 0.01  # the share that a compartment would gain in another span, at its last pace


class Peak(NamedTuple):
    value: Scalar
    time: Scalar

    def raised(self, value: Scalar, time: Scalar) -> "Peak":
        return Peak(higher(value, self.value), jnp.where(value > self.value, time, self.time))


class Tally(NamedTuple):
    """The state, and what the outcomes need to know of the way to it."""

    state: State
    totals: dict[int, Scalar]
    areas: dict[int, Scalar]
    peaks: dict[int, Peak]


class Watch(NamedTuple):
    """A second solution on steps twice as long. Its gap to the first measures the error of the whole trajectory."""

    shadow: State
    gaps: State
    largest: State


def open_tally(spec: KernelSpec, state: State) -> Tally:
    zero, flows = jnp.zeros_like(state[0]), spec.system.network.flow_names
    totalled = {*spec.subjects("total"), *(flows.index(name) for name in spec.saved if name in flows)}
    peaks = {index: Peak(zero - jnp.inf, zero) for index in spec.subjects("peak", "peak_time")}
    return Tally(state, dict.fromkeys(totalled, zero), dict.fromkeys(spec.subjects("mean"), zero), peaks)


def settled(tally: Tally, state: State, time: Scalar) -> Tally:
    return tally._replace(state=state, peaks={i: peak.raised(state[i], time) for i, peak in tally.peaks.items()})


def saved_values(spec: KernelSpec, tally: Tally) -> list[Scalar]:
    network = spec.system.network
    named = dict(zip(network.compartments, tally.state, strict=True))
    named |= {network.flow_names[index]: total for index, total in tally.totals.items()}
    return [named[name] for name in spec.saved]


def outcome_value(spec: KernelSpec, outcome: Outcome, values: Values, tally: Tally) -> Scalar:
    """A function of the values, such as R0, is computed in float64 whatever the precision of the steps."""
    _, kind, subject = outcome
    return {
        "final": lambda: tally.state[subject],
        "mean": lambda: tally.areas[subject] / values[SPAN],
        "peak": lambda: tally.peaks[subject].value,
        "peak_time": lambda: tally.peaks[subject].time,
        "ending": lambda: _ending(spec, subject, values, tally),
        "total": lambda: tally.totals[subject],
        "function": lambda: subject(spec.system, {k: v.astype(float) for k, v in values.items()}).astype(spec.dtype),
    }[kind]()


def _ending(spec: KernelSpec, index: int, values: Values, tally: Tally) -> Scalar:
    """RISING if the end of the run hides the peak, and LEVEL if the compartment has settled at its highest."""
    peak, final, span = tally.peaks[index], tally.state[index], values[SPAN]
    rise = span * slopes_at(spec.system.network, spec.system.rates(values, span), span, tally.state)[index]
    highest = (peak.time > 0) & (final >= peak.value * (1 - 100 * jnp.finfo(spec.dtype).eps))
    if spec.stochastic:  # chance puts the highest count a little before the end
        highest |= peak.time >= 0.98 * span
    # After an early dip, as while the exposed fill up, the start is the highest value so far.
    regaining = (peak.time == 0) & (final + rise > peak.value)
    rising = (highest | regaining) & (rise > NOTABLE_RISE * final)
    return jnp.where(rising, RISING, jnp.where(highest, LEVEL, PAST_PEAK)).astype(spec.dtype)


def _tallied(tally: Tally, end: Step, time: Scalar, length: Scalar, cubic: bool) -> Tally:
    """The tally after a step. With `cubic`, the trajectory between the step's ends is their Hermite cubic."""
    old, areas = tally.state, {}
    for index, area in tally.areas.items():
        areas[index] = area + length / 2 * (old[index] + end.state[index])
        if cubic:
            areas[index] += length * length / 12 * (end.start_slopes[index] - end.end_slopes[index])
    ends = {i: (old[i], end.state[i], end.start_slopes[i], end.end_slopes[i]) for i in tally.peaks}
    if cubic and ends:
        # A peak is at a stop, or where the slope turns. Few steps can hold one, and the native kernel skips the rest.
        turns = [
            (fall <= 0) & (y + length * jnp.abs(rise) > tally.peaks[i].value) for i, (y, _, rise, fall) in ends.items()
        ]
        peaks = jax.lax.cond(
            functools.reduce(jnp.logical_or, turns),
            lambda: {i: _cubic_crest(peak, time, length, *ends[i]) for i, peak in tally.peaks.items()},
            lambda: tally.peaks,
        )
    else:
        peaks = {
            i: _coarse_crest(p.raised(end.state[i], time + length), time, length, *ends[i])
            for i, p in tally.peaks.items()
        }
    return Tally(end.state, {i: total + end.moved[i] for i, total in tally.totals.items()}, areas, peaks)


def _cubic_crest(
    peak: Peak, time: Scalar, length: Scalar, old: Scalar, new: Scalar, rise: Scalar, fall: Scalar
) -> Peak:
    first, last, change = length * rise, length * fall, new - old
    square, cube = 3 * change - 2 * first - last, first + last - 2 * change
    share = jnp.where((rise > 0) & (fall <= 0), first / (jnp.sqrt(square * square - 3 * cube * first) - square), 0)
    return peak.raised(old + share * (first + share * (square + share * cube)), time + share * length)


def _coarse_crest(
    peak: Peak, time: Scalar, length: Scalar, old: Scalar, new: Scalar, rise: Scalar, fall: Scalar
) -> Peak:
    """A cubic would overshoot on the long steps of a positive scheme. Only the time moves, to where the slope is 0."""
    near = (rise > 0) & (fall <= 0) & (higher(old, new) + length / 2 * (rise - fall) >= peak.value)
    crest = near & (2 * length >= time + length - peak.time)
    return jax.lax.cond(crest, lambda: Peak(peak.value, time + length * rise / (rise - fall)), lambda: peak)


def deterministic(spec: KernelSpec) -> Program:
    system, (scheme, order) = spec.system, scheme_named(spec.scheme, spec.tolerance, forward=True)

    @jax.jit  # so that it is traced once, however often a step uses it
    def advance(values: Values, state: State, time: Scalar, length: Scalar) -> Step:
        return scheme(system.network, system.rates(values, time + length / 2), time, state, length)

    def start(values: Values) -> Any:
        state = system.initial(values)
        zeros = (jnp.zeros_like(state[0]),) * len(state)
        watch = Watch(state, zeros, state) if spec.controlled else None
        return open_tally(spec, state), lowest_of(zeros[0], state), watch

    def step(values: Values, carry: Any, time: Scalar, length: Scalar) -> Any:
        (tally, lowest, watch), old, ends = carry, carry[0].state, []
        for begin, span in [(time, length / 2), (time + length / 2, length / 2)] if watch else [(time, length)]:
            ends.append(advance(values, tally.state, begin, span))
            tally, lowest = _tallied(tally, ends[-1], begin, span, order >= 4), lowest_of(lowest, ends[-1].state)
        if watch:
            adaptive = spec.scheme in ADAPTIVE
            shadow = (
                _cubic_shadow(spec, old, ends[0], ends[1], length)
                if adaptive
                else advance(values, watch.shadow, time, length).state
            )
            # In this order of arguments, a NaN in the shadow reaches the gap.
            gaps = tuple(higher(gap, jnp.abs(a - b)) for gap, a, b in zip(watch.gaps, tally.state, shadow, strict=True))
            watch = Watch(shadow, gaps, tuple(map(higher, tally.state, watch.largest)))
        return tally, lowest, watch

    def stop(values: Values, carry: Any, marks: Any) -> Any:
        (tally, lowest, watch), (time, probe, *due) = carry, marks
        if due:  # a peak may be the moment before a campaign, though not before time 0
            tally = settled(tally, tuple(jnp.where(time > 0, y, -jnp.inf) for y in tally.state), time)._replace(
                state=tally.state
            )
        tally = settled(tally, system.vaccinate(values, time, due, tally.state), time)
        shown = tally
        if watch:
            pairs = list(zip(tally.state, system.vaccinate(values, time, due, watch.shadow), strict=True))
            shown = tally._replace(state=tuple(jnp.where(probe > 0, a - b, a) for a, b in pairs))
            watch = watch._replace(shadow=tuple(jnp.where(probe > 0, a, b) for a, b in pairs))
        return (tally, lowest, watch), saved_values(spec, shown)

    def finish(values: Values, carry: Any) -> list[Scalar]:
        tally, lowest, watch = carry
        status, error = status_of(system.initial(values), tally.state, lowest), jnp.zeros_like(lowest)
        if watch:
            tiny = jnp.finfo(spec.dtype).tiny
            shares = [gap / higher(largest, tiny) for gap, largest in zip(watch.gaps, watch.largest, strict=True)]
            error = functools.reduce(jnp.maximum, shares) * (SAFETY / (2**order - 1))
            status = jnp.where((status == OK) & ~(error <= spec.tolerance), INACCURATE, status)
        outcomes = [outcome_value(spec, outcome, values, tally) for outcome in spec.outcomes]
        return [status.astype(spec.dtype), error, *outcomes]

    return Program(start, step, stop, finish)


def _cubic_shadow(spec: KernelSpec, old: State, middle: Step, end: Step, length: Scalar) -> State:
    """An adaptive solver minds its own error. What is left to watch is the cubic behind peaks and means."""
    shadow = list(end.state)
    for i in spec.subjects("peak", "peak_time", "mean"):
        guess = (old[i] + end.state[i]) / 2 + length / 8 * (middle.start_slopes[i] - end.end_slopes[i])
        shadow[i] += guess - middle.state[i]
    return tuple(shadow)
