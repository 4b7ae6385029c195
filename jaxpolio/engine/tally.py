"""What a member keeps of its way, and the saved values and outcomes that follow. Both kinds of program use it."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxpolio.core.advance import slopes_at
from jaxpolio.core.flows import State, Values
from jaxpolio.engine.kernel import LEVEL, PAST_PEAK, RISING, SPAN, KernelSpec, Outcome
from jaxpolio.engine.peaks import Peak

NOTABLE_RISE = 0.01  # the share that a compartment would gain in another span, at its last pace


class Tally(NamedTuple):
    """The state, and what the outcomes need to know of the way to it."""

    state: State
    totals: dict[int, jax.Array]  # by flow
    areas: dict[int, jax.Array]  # by compartment, as are the peaks
    peaks: dict[int, Peak]


def open_tally(spec: KernelSpec, state: State) -> Tally:
    zero = jnp.zeros_like(state[0])
    flows = spec.system.network.flow_names
    saved_flows = [flows.index(name) for name in spec.saved if name in flows]
    return Tally(
        state,
        totals=dict.fromkeys({*spec.subjects("total"), *saved_flows}, zero),
        areas=dict.fromkeys(spec.subjects("mean"), zero),
        peaks={index: Peak(zero - jnp.inf, zero) for index in spec.subjects("peak", "peak_time")},
    )


def raised_peaks(tally: Tally, state: State, time: jax.Array) -> dict[int, Peak]:
    return {index: peak.raised(state[index], time) for index, peak in tally.peaks.items()}


def settled(tally: Tally, state: State, time: jax.Array) -> Tally:
    """The tally with a new state, which may itself be a peak."""
    return tally._replace(state=state, peaks=raised_peaks(tally, state, time))


def added_totals(tally: Tally, moved: State) -> dict[int, jax.Array]:
    return {index: total + moved[index] for index, total in tally.totals.items()}


def saved_values(spec: KernelSpec, tally: Tally) -> list[jax.Array]:
    network = spec.system.network
    named = dict(zip(network.compartments, tally.state, strict=True))
    named |= {network.flow_names[index]: total for index, total in tally.totals.items()}
    return [named[name] for name in spec.saved]


def outcome_value(spec: KernelSpec, outcome: Outcome, values: Values, tally: Tally) -> jax.Array:
    """A function of the values, such as R0, is computed in float64 whatever the precision of the steps."""
    subject = outcome.subject
    match outcome.kind:
        case "final":
            return tally.state[subject]
        case "mean":
            return tally.areas[subject] / values[SPAN]
        case "peak":
            return tally.peaks[subject].value
        case "peak_time":
            return tally.peaks[subject].time
        case "ending":
            return _ending(spec, subject, values, tally)
        case "total":
            return tally.totals[subject]
        case "function":
            doubles = {name: value.astype(float) for name, value in values.items()}
            return subject(spec.system, doubles).astype(spec.dtype)
    raise KeyError(outcome.kind)


def _ending(spec: KernelSpec, index: int, values: Values, tally: Tally) -> jax.Array:
    """RISING if the end of the run hides the peak, and LEVEL if the compartment has settled at its highest."""
    peak, final = tally.peaks[index], tally.state[index]
    span = values[SPAN]
    slopes = slopes_at(spec.system.network, spec.system.rates(values, span), span, tally.state)
    rise = span * slopes[index]
    highest = (peak.time > 0) & (final >= peak.value * (1 - 100 * jnp.finfo(spec.dtype).eps))
    if spec.stochastic:  # chance puts the highest count a little before the end
        highest |= peak.time >= 0.98 * span
    # After an early dip, as while the exposed fill up, the start is the highest value so far.
    regaining = (peak.time == 0) & (final + rise > peak.value)
    rising = (highest | regaining) & (rise > NOTABLE_RISE * final)
    otherwise = jnp.where(highest, LEVEL, PAST_PEAK)
    return jnp.where(rising, RISING, otherwise).astype(spec.dtype)
