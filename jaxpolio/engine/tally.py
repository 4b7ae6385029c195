"""What a member keeps of its way, and the saved values and outcomes that follow. Both kinds of program use it."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxpolio.core.flows import State, Values
from jaxpolio.engine.kernel import LEVEL, PAST_PEAK, RISING, SPAN, KernelSpec, Outcome, Subject
from jaxpolio.engine.peaks import Peak
from jaxpolio.schemes.step import slopes_at

NOTABLE_RISE = 0.01  # the share that a compartment would gain in another span, at its last pace


class Tally(NamedTuple):
    """The state, and what the outcomes need to know of the way to it."""

    state: State
    totals: dict[int, jax.Array]  # by flow
    areas: dict[int, jax.Array]  # by compartment
    peaks: dict[Subject, Peak]


def open_tally(spec: KernelSpec, state: State) -> Tally:
    zero = jnp.zeros_like(state[0])
    flows = spec.system.network.flow_names
    saved_flows = [flows.index(head) for name in spec.saved if (head := spec.strata.cut(name)[0]) in flows]
    nothing = {subject: jnp.zeros_like(amount(spec, state, subject)) for subject in spec.peaked}
    return Tally(
        state,
        totals=dict.fromkeys({*spec.subjects("total"), *saved_flows}, zero),
        areas=dict.fromkeys(spec.subjects("mean"), zero),
        peaks={subject: Peak(each - jnp.inf, each) for subject, each in nothing.items()},
    )


def amount(spec: KernelSpec, state: State, subject: Subject) -> jax.Array:
    index, cells = subject
    return spec.strata.summed(state[index], cells)


def raised_peaks(spec: KernelSpec, tally: Tally, state: State, time: jax.Array) -> dict[Subject, Peak]:
    return {subject: peak.raised(amount(spec, state, subject), time) for subject, peak in tally.peaks.items()}


def settled(spec: KernelSpec, tally: Tally, state: State, time: jax.Array) -> Tally:
    """The tally with a new state, which may itself be a peak."""
    return tally._replace(state=state, peaks=raised_peaks(spec, tally, state, time))


def added_totals(tally: Tally, moved: State) -> dict[int, jax.Array]:
    return {index: total + moved[index] for index, total in tally.totals.items()}


def restarted(tally: Tally, period_ends: jax.Array) -> Tally:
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
    peak, final = tally.peaks[subject], amount(spec, tally.state, subject)
    span = values[SPAN]
    slopes = slopes_at(spec.system.network, spec.system.rates(values, span), span, tally.state)
    rise = span * amount(spec, slopes, subject)
    highest = (peak.time > 0) & (final >= peak.value * (1 - 100 * jnp.finfo(spec.dtype).eps))
    if spec.stochastic:  # chance puts the highest count a little before the end
        highest |= peak.time >= 0.98 * span
    # After an early dip, as while the exposed fill up, the start is the highest value so far.
    regaining = (peak.time == 0) & (final + rise > peak.value)
    rising = (highest | regaining) & (rise > NOTABLE_RISE * final)
    otherwise = jnp.where(highest, LEVEL, PAST_PEAK)
    return jnp.where(rising, RISING, otherwise).astype(spec.dtype)
