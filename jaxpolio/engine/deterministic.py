"""The program for a member that follows the ODE: its steps, its outcomes and the watch on its error."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxpolio.compiler.program import Program
from jaxpolio.core.flows import State, Values
from jaxpolio.engine.kernel import NEGLIGIBLE, KernelSpec, Subject
from jaxpolio.engine.peaks import Ends, Passage, coarse_peaks, cubic_peaks
from jaxpolio.engine.tally import (
    Tally,
    added_totals,
    amount,
    open_tally,
    outcome_value,
    raised_peaks,
    restarted,
    saved_values,
    settled,
)
from jaxpolio.numerics.arrays import Numbers, fast_maximum
from jaxpolio.schemes.registry import scheme_named
from jaxpolio.schemes.scan import limit_fusion
from jaxpolio.schemes.step import INACCURATE, OK, Step, running_minimum, status_of
from jaxpolio.schemes.underflow import SMALLEST_EXPECTED

SAFETY = 1.5  # on Richardson's estimate, which is exact only as the step tends to 0


class Watch(NamedTuple):
    """A second solution on steps twice as long. Its gap to the first measures the error of the whole trajectory."""

    shadow: Tally  # with the state, and the totals of any observed flows
    gaps: State  # the widest so far
    largest: State  # of the first solution's values
    observed_gap: jax.Array | None  # the widest so far in a flagged observation, relative to that value itself

    def updated(self, state: State, shadow: Tally) -> "Watch":
        # In this order of arguments, a NaN in the shadow reaches the gap.
        gaps = tuple(
            fast_maximum(gap, jnp.abs(a - b)) for gap, a, b in zip(self.gaps, state, shadow.state, strict=True)
        )
        return self._replace(shadow=shadow, gaps=gaps, largest=tuple(map(fast_maximum, state, self.largest)))

    def after_observing(self, spec: KernelSpec, tally: Tally, period_ends: jax.Array, flags: jax.Array) -> "Watch":
        """At a stop. `flags` [row] is 1 for each observed value whose relative error counts there."""
        if self.observed_gap is None:
            return self
        fine, coarse = (jnp.hstack(saved_values(spec, each, spec.observed)) for each in (tally, self.shadow))
        gaps = jnp.where(flags > 0, jnp.abs(fine - coarse) / (jnp.abs(fine) + SMALLEST_EXPECTED), 0)
        return self._replace(
            shadow=restarted(self.shadow, period_ends), observed_gap=fast_maximum(self.observed_gap, gaps.max())
        )

    def error(self, order: int, dtype: str) -> jax.Array:
        """The largest of any compartment, relative to its size, or of an observation, for a scheme of this order."""
        least: Numbers = jnp.finfo(dtype).tiny
        if self.gaps[0].ndim:
            least += NEGLIGIBLE * jnp.max(jnp.stack(self.largest))
        shares = [gap / fast_maximum(largest, least) for gap, largest in zip(self.gaps, self.largest, strict=True)]
        shares += [] if self.observed_gap is None else [self.observed_gap]
        return functools.reduce(jnp.maximum, shares).max() * (SAFETY / (2**order - 1))


class DeterministicCarry(NamedTuple):
    tally: Tally
    lowest: jax.Array  # of any compartment so far, or 0
    watch: Watch | None  # if the error is controlled


def deterministic(spec: KernelSpec, native: bool) -> Program[DeterministicCarry]:
    system = spec.system
    scheme, order = scheme_named(spec.scheme, spec.tolerance, forward=True)
    scheme = scheme if native or spec.adaptive else limit_fusion(scheme, system.network)
    cubic = order >= 4

    @jax.jit  # so that it is traced once, however often a step uses it
    def advance(values: Values, state: State, time: jax.Array, length: jax.Array) -> Step:
        return scheme(system.network, system.rates(values, time + length / 2), time, state, length)

    def start(values: Values) -> DeterministicCarry:
        state = system.initial(values)
        zero = jnp.zeros_like(state[0])
        tally, watch = open_tally(spec, state), None
        if spec.controlled:
            # An adaptive scheme already holds every compartment to a relative tolerance.
            observing = bool(spec.observed) and not spec.adaptive
            shadow = Tally(state, tally.totals if observing else {}, {}, {})
            watch = Watch(shadow, (zero,) * len(state), state, jnp.zeros((), zero.dtype) if observing else None)
        return DeterministicCarry(tally, running_minimum(zero, state), watch)

    def one_step(
        values: Values, carry: DeterministicCarry, time: jax.Array, length: jax.Array
    ) -> tuple[DeterministicCarry, Step, Passage]:
        """All but the peaks."""
        end = advance(values, carry.tally.state, time, length)
        tally, ends = _tallied(spec, carry.tally, end, length, cubic)
        return (
            carry._replace(tally=tally, lowest=running_minimum(carry.lowest, end.state)),
            end,
            Passage(ends, time, length),
        )

    def with_peaks(carry: DeterministicCarry, *passages: Passage) -> DeterministicCarry:
        peaks = (cubic_peaks if cubic else coarse_peaks)(carry.tally.peaks, passages)
        return carry._replace(tally=carry.tally._replace(peaks=peaks))

    def step(values: Values, carry: DeterministicCarry, time: jax.Array, length: jax.Array) -> DeterministicCarry:
        """A watched step is two steps of the scheme, and one of the shadow."""
        watch, old = carry.watch, carry.tally.state
        if watch is None:
            carry, _, passage = one_step(values, carry, time, length)
            return with_peaks(carry, passage)
        carry, middle, first_half = one_step(values, carry, time, length / 2)
        carry, end, second_half = one_step(values, carry, time + length / 2, length / 2)
        carry = with_peaks(carry, first_half, second_half)
        if spec.adaptive:
            shadow = watch.shadow._replace(state=_cubic_shadow(spec, old, middle, end, length))
        else:
            coarse = advance(values, watch.shadow.state, time, length)
            shadow = watch.shadow._replace(state=coarse.state, totals=added_totals(watch.shadow, coarse.moved))
        return carry._replace(watch=watch.updated(end.state, shadow))

    def stop(values: Values, carry: DeterministicCarry, marks: jax.Array) -> tuple[DeterministicCarry, list[jax.Array]]:
        tally, lowest, watch = carry
        time, probe, *events = marks
        due, period_marks = events[: system.campaign_count], events[system.campaign_count :]
        if due:
            tally = _before_campaigns(spec, tally, time)
        tally = settled(spec, tally, system.vaccinate(values, time, due, tally.state), time)
        shown = tally.state
        if watch is not None:
            shown, shadow = _probed(probe, tally.state, system.vaccinate(values, time, due, watch.shadow.state))
            watch = watch._replace(shadow=watch.shadow._replace(state=shadow))
        saved = saved_values(spec, tally._replace(state=shown))
        if spec.observed:
            period_ends, *flags = period_marks
            watch = watch and watch.after_observing(spec, tally, period_ends, jnp.stack(flags))
            tally = restarted(tally, period_ends)
        return DeterministicCarry(tally, lowest, watch), saved

    def finish(values: Values, carry: DeterministicCarry) -> list[jax.Array]:
        tally, lowest, watch = carry
        status = status_of(system.initial(values), tally.state, lowest)
        error = jnp.zeros((), lowest.dtype)
        if watch is not None:
            error = watch.error(order, spec.dtype)
            status = jnp.where((status == OK) & ~(error <= spec.tolerance), INACCURATE, status)
        outcomes = [outcome_value(spec, outcome, values, tally) for outcome in spec.outcomes]
        return [status.astype(spec.dtype), error, *outcomes]

    return Program(start, step, stop, finish)


def _tallied(
    spec: KernelSpec, tally: Tally, end: Step, length: jax.Array, cubic: bool
) -> tuple[Tally, dict[Subject, Ends]]:
    """The tally after a step, and the ends that its peaks need. With `cubic`, a Hermite cubic joins those."""
    sides = tally.state, end.state, end.start_slopes, end.end_slopes
    ends = {subject: Ends(*(amount(spec, side, subject) for side in sides)) for subject in tally.peaks}
    areas = {i: _added_area(area, Ends(*(side[i] for side in sides)), length, cubic) for i, area in tally.areas.items()}
    return Tally(end.state, added_totals(tally, end.moved), areas, tally.peaks), ends


def _added_area(area: jax.Array, ends: Ends, length: jax.Array, cubic: bool) -> jax.Array:
    """By the trapezium rule, with a correction that makes it exact for a cubic."""
    area = area + length / 2 * (ends.old + ends.new)
    return area + length * length / 12 * (ends.rise - ends.fall) if cubic else area


def _before_campaigns(spec: KernelSpec, tally: Tally, time: jax.Array) -> Tally:
    """A peak may be the moment before a campaign, though not before time 0."""
    candidates = tuple(jnp.where(time > 0, value, -jnp.inf) for value in tally.state)
    return tally._replace(peaks=raised_peaks(spec, tally, candidates, time))


def _probed(probe: jax.Array, state: State, shadow: State) -> tuple[State, State]:
    """What a stop saves, and the next shadow. A probe saves the gap and then closes it, to see each stretch alone."""
    return jax.lax.cond(probe > 0, lambda: (tuple(map(jnp.subtract, state, shadow)), state), lambda: (state, shadow))


def _cubic_shadow(spec: KernelSpec, old: State, middle: Step, end: Step, length: jax.Array) -> State:
    """An adaptive solver minds its own error. What is left to watch is the cubic behind peaks and means."""
    shadow = list(end.state)
    for i in spec.interpolated:
        guess = (old[i] + end.state[i]) / 2 + length / 8 * (middle.start_slopes[i] - end.end_slopes[i])
        shadow[i] += guess - middle.state[i]
    return tuple(shadow)
