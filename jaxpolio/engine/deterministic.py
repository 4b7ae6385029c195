"""The program for a member that follows the ODE: its steps, its outcomes and the estimate of its global error."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxpolio.compiler.program import Program
from jaxpolio.core.flows import State, Values
from jaxpolio.engine.kernel import NEGLIGIBLE, KernelSpec, Subject
from jaxpolio.engine.outcomes import (
    Ends,
    StepEnds,
    Tally,
    added_totals,
    coarse_peaks,
    cubic_peaks,
    outcome_value,
    raised_peaks,
    reset_totals,
    saved_values,
    start_tally,
    sum_cells,
    with_state,
)
from jaxpolio.numerics.arrays import Numbers, fast_maximum
from jaxpolio.schemes.registry import scheme_named
from jaxpolio.schemes.scan import limit_fusion
from jaxpolio.schemes.step import INACCURATE, OK, Step, running_minimum, status_of
from jaxpolio.schemes.underflow import SMALLEST_EXPECTED

SAFETY = 1.5  # on Richardson's estimate, which is exact only as the step tends to 0


class RichardsonEstimate(NamedTuple):
    """A second, coarse solution on steps twice as long, and its gap to the first.

    By Richardson extrapolation, the first solution's global error is that gap over 2^order − 1.
    """

    coarse: Tally  # with the state, and the totals of any observed flows
    gaps: State  # the widest so far
    largest: State  # of the first solution's values
    observed_gap: jax.Array | None  # the widest so far in a flagged observation, relative to that value itself

    def updated(self, state: State, coarse: Tally) -> "RichardsonEstimate":
        # In this order of arguments, a NaN in the coarse solution reaches the gap.
        gaps = tuple(
            fast_maximum(gap, jnp.abs(a - b)) for gap, a, b in zip(self.gaps, state, coarse.state, strict=True)
        )
        return self._replace(coarse=coarse, gaps=gaps, largest=tuple(map(fast_maximum, state, self.largest)))

    def after_observing(
        self, spec: KernelSpec, tally: Tally, period_ends: jax.Array, flags: jax.Array
    ) -> "RichardsonEstimate":
        """Update the gap in the observed values at a stop. `flags` [row] is 1 where a relative error counts."""
        if self.observed_gap is None:
            return self
        fine, coarse = (jnp.hstack(saved_values(spec, each, spec.observed)) for each in (tally, self.coarse))
        gaps = jnp.where(flags > 0, jnp.abs(fine - coarse) / (jnp.abs(fine) + SMALLEST_EXPECTED), 0)
        return self._replace(
            coarse=reset_totals(self.coarse, period_ends), observed_gap=fast_maximum(self.observed_gap, gaps.max())
        )

    def error(self, order: int, dtype: str) -> jax.Array:
        """The largest relative error of any compartment or flagged observation, for a scheme of this order."""
        least: Numbers = jnp.finfo(dtype).tiny
        if self.gaps[0].ndim:
            least += NEGLIGIBLE * jnp.max(jnp.stack(self.largest))
        shares = [gap / fast_maximum(largest, least) for gap, largest in zip(self.gaps, self.largest, strict=True)]
        shares += [] if self.observed_gap is None else [self.observed_gap]
        return functools.reduce(jnp.maximum, shares).max() * (SAFETY / (2**order - 1))


class DeterministicCarry(NamedTuple):
    tally: Tally
    lowest: jax.Array  # of any compartment so far, or 0
    estimate: RichardsonEstimate | None  # if the error is controlled


def deterministic_program(spec: KernelSpec, native: bool) -> Program[DeterministicCarry]:
    """The program that integrates one member by the spec's scheme, for the `native` kernel or else for XLA."""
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
        tally, estimate = start_tally(spec, state), None
        if spec.controlled:
            # An adaptive scheme already holds every compartment to a relative tolerance.
            observing = bool(spec.observed) and not spec.adaptive
            coarse = Tally(state, tally.totals if observing else {}, {}, {})
            estimate = RichardsonEstimate(
                coarse, (zero,) * len(state), state, jnp.zeros((), zero.dtype) if observing else None
            )
        return DeterministicCarry(tally, running_minimum(zero, state), estimate)

    def one_step(
        values: Values, carry: DeterministicCarry, time: jax.Array, length: jax.Array
    ) -> tuple[DeterministicCarry, Step, StepEnds]:
        """Take one step of the scheme, and update everything but the peaks."""
        end = advance(values, carry.tally.state, time, length)
        tally, ends = _tally_step(spec, carry.tally, end, length, cubic)
        return (
            carry._replace(tally=tally, lowest=running_minimum(carry.lowest, end.state)),
            end,
            StepEnds(ends, time, length),
        )

    def with_peaks(carry: DeterministicCarry, *steps: StepEnds) -> DeterministicCarry:
        peaks = (cubic_peaks if cubic else coarse_peaks)(carry.tally.peaks, steps)
        return carry._replace(tally=carry.tally._replace(peaks=peaks))

    def step(values: Values, carry: DeterministicCarry, time: jax.Array, length: jax.Array) -> DeterministicCarry:
        """Under error control, a step of the grid is two half steps, and one whole step of the coarse solution."""
        estimate, old = carry.estimate, carry.tally.state
        if estimate is None:
            carry, _, step_ends = one_step(values, carry, time, length)
            return with_peaks(carry, step_ends)
        carry, middle, first_half = one_step(values, carry, time, length / 2)
        carry, end, second_half = one_step(values, carry, time + length / 2, length / 2)
        carry = with_peaks(carry, first_half, second_half)
        if spec.adaptive:
            coarse = estimate.coarse._replace(state=_with_interpolation_error(spec, old, middle, end, length))
        else:
            whole = advance(values, estimate.coarse.state, time, length)
            coarse = estimate.coarse._replace(state=whole.state, totals=added_totals(estimate.coarse, whole.moved))
        return carry._replace(estimate=estimate.updated(end.state, coarse))

    def stop(values: Values, carry: DeterministicCarry, marks: jax.Array) -> tuple[DeterministicCarry, list[jax.Array]]:
        tally, lowest, estimate = carry
        time, probe, *events = marks
        due, period_marks = events[: system.campaign_count], events[system.campaign_count :]
        if due:
            tally = _before_campaigns(spec, tally, time)
        tally = with_state(spec, tally, system.vaccinate(values, time, due, tally.state), time)
        shown = tally.state
        if estimate is not None:
            shown, coarse = _apply_probe(probe, tally.state, system.vaccinate(values, time, due, estimate.coarse.state))
            estimate = estimate._replace(coarse=estimate.coarse._replace(state=coarse))
        saved = saved_values(spec, tally._replace(state=shown))
        if spec.observed:
            period_ends, *flags = period_marks
            estimate = estimate and estimate.after_observing(spec, tally, period_ends, jnp.stack(flags))
            tally = reset_totals(tally, period_ends)
        return DeterministicCarry(tally, lowest, estimate), saved

    def finish(values: Values, carry: DeterministicCarry) -> list[jax.Array]:
        tally, lowest, estimate = carry
        status = status_of(system.initial(values), tally.state, lowest)
        error = jnp.zeros((), lowest.dtype)
        if estimate is not None:
            error = estimate.error(order, spec.dtype)
            status = jnp.where((status == OK) & ~(error <= spec.tolerance), INACCURATE, status)
        outcomes = [outcome_value(spec, outcome, values, tally) for outcome in spec.outcomes]
        return [status.astype(spec.dtype), error, *outcomes]

    return Program(start, step, stop, finish)


def _tally_step(
    spec: KernelSpec, tally: Tally, end: Step, length: jax.Array, cubic: bool
) -> tuple[Tally, dict[Subject, Ends]]:
    """The tally after a step, and the ends that its peaks need. With `cubic`, a Hermite cubic joins those."""
    sides = tally.state, end.state, end.start_slopes, end.end_slopes
    ends = {subject: Ends(*(sum_cells(spec, side, subject) for side in sides)) for subject in tally.peaks}
    areas = {i: _added_area(area, Ends(*(side[i] for side in sides)), length, cubic) for i, area in tally.areas.items()}
    return Tally(end.state, added_totals(tally, end.moved), areas, tally.peaks), ends


def _added_area(area: jax.Array, ends: Ends, length: jax.Array, cubic: bool) -> jax.Array:
    """By the trapezium rule, with a correction that makes it exact for a cubic."""
    area = area + length / 2 * (ends.old + ends.new)
    return area + length * length / 12 * (ends.rise - ends.fall) if cubic else area


def _before_campaigns(spec: KernelSpec, tally: Tally, time: jax.Array) -> Tally:
    """Count the state just before a campaign as a possible peak, except at time 0."""
    candidates = tuple(jnp.where(time > 0, value, -jnp.inf) for value in tally.state)
    return tally._replace(peaks=raised_peaks(spec, tally, candidates, time))


def _apply_probe(probe: jax.Array, state: State, coarse: State) -> tuple[State, State]:
    """The state that a stop saves, and the next state of the coarse solution.

    A probe saves the gap between the solutions and then closes it, which gives each stretch's own error.
    """
    return jax.lax.cond(probe > 0, lambda: (tuple(map(jnp.subtract, state, coarse)), state), lambda: (state, coarse))


def _with_interpolation_error(spec: KernelSpec, old: State, middle: Step, end: Step, length: jax.Array) -> State:
    """The end state, offset by the error at the step's middle of the Hermite cubic behind peaks and means.

    An adaptive scheme controls its own error, so only that of the cubic is left to estimate.
    """
    coarse = list(end.state)
    for i in spec.interpolated:
        guess = (old[i] + end.state[i]) / 2 + length / 8 * (middle.start_slopes[i] - end.end_slopes[i])
        coarse[i] += guess - middle.state[i]
    return tuple(coarse)
