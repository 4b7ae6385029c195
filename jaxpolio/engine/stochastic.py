"""The program for a member of whole people: Euler-multinomial exits, Poisson inflows and binomial campaigns."""

import itertools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxpolio.compiler.loop import Program
from jaxpolio.core.binomial import MANY, shared_binomial
from jaxpolio.core.flows import State, Values, add
from jaxpolio.core.hashing import GOLDEN, mix
from jaxpolio.core.schemes import euler_multinomial
from jaxpolio.core.status import NEGATIVE, lowest_of, status_of
from jaxpolio.engine.kernel import KEY, KernelSpec
from jaxpolio.engine.tally import Tally, added_totals, open_tally, outcome_value, saved_values, settled

STEP_SALT, STOP_SALT = 0, 1  # so that a step and a stop at one time draw different numbers


class StochasticCarry(NamedTuple):
    tally: Tally
    lowest: jax.Array  # of any rate so far, or 0: counts cannot go negative, but a model's rates can
    gone_since: jax.Array  # the time since which nobody has been infected, or −1 while someone is


def _key_at(values: Values, time: jax.Array, salt: int) -> jax.Array:
    member, moment = (jax.lax.bitcast_convert_type(each, np.uint64) for each in (values[KEY], time))
    # The time's last bits are rounded away, since they depend on how a kernel computes it.
    moment = (moment + np.uint64(2**15)) >> np.uint64(16) << np.uint64(1)
    return mix(mix(member) + mix(moment + np.uint64(salt)))


def _drawer(key: jax.Array) -> Callable[[jax.Array, jax.Array], jax.Array]:
    """Each draw has a stream of its own. So two scenarios share their luck for as long as they share their state."""
    serials = itertools.count(1)

    def binomial(people: jax.Array, chance: jax.Array) -> jax.Array:
        offset = np.uint64(next(serials) * int(GOLDEN) % 2**64)
        return shared_binomial(mix(key + offset), people, chance)

    return binomial


def _extinction_outcomes(gone_since: jax.Array) -> dict[str, jax.Array]:
    return {
        "extinct": jnp.where(gone_since < 0, 0.0, 1.0),
        "extinction_time": jnp.where(gone_since < 0, jnp.nan, gone_since),
    }


def stochastic(spec: KernelSpec) -> Program[StochasticCarry]:
    system, network = spec.system, spec.system.network
    eliminated = next((each.subject for each in spec.outcomes if each.kind in ("extinct", "extinction_time")), ())

    def gone_since(state: State, before: jax.Array, time: jax.Array) -> jax.Array:
        present = add([state[index] for index in eliminated]) > 0
        since = jnp.where(before < 0, time, before)
        return jnp.where(present, -1, since)

    def start(values: Values) -> StochasticCarry:
        state = tuple(y if i in network.continuous else jnp.round(y) for i, y in enumerate(system.initial(values)))
        return StochasticCarry(open_tally(spec, state), lowest=jnp.zeros(()), gone_since=-jnp.ones(()))

    def step(values: Values, carry: StochasticCarry, time: jax.Array, length: jax.Array) -> StochasticCarry:
        tally, old = carry.tally, carry.tally.state
        middle = time + length / 2
        binomial = _drawer(_key_at(values, middle, STEP_SALT))

        def poisson(mean: jax.Array) -> jax.Array:
            return binomial(jnp.asarray(MANY), mean / MANY)

        rates = system.rates(values, middle)(middle, old)
        state, moved = euler_multinomial(network, rates, old, length, binomial, poisson)
        areas = {i: area + length / 2 * (old[i] + state[i]) for i, area in tally.areas.items()}
        tally = tally._replace(totals=added_totals(tally, moved), areas=areas)
        return StochasticCarry(
            settled(tally, state, time + length),
            lowest_of(carry.lowest, rates),
            gone_since(state, carry.gone_since, time + length),
        )

    def stop(values: Values, carry: StochasticCarry, marks: jax.Array) -> tuple[StochasticCarry, list[jax.Array]]:
        time, _, *due = marks
        binomial = _drawer(_key_at(values, time, STOP_SALT))
        state = system.vaccinate(values, time, due, carry.tally.state, binomial)
        tally = settled(carry.tally, state, time)
        carry = StochasticCarry(tally, carry.lowest, gone_since(state, carry.gone_since, time))
        return carry, saved_values(spec, tally)

    def finish(values: Values, carry: StochasticCarry) -> list[jax.Array]:
        tally, lowest = carry.tally, carry.lowest
        status = jnp.where(lowest < 0, NEGATIVE, status_of(tally.state, tally.state, lowest))
        own = _extinction_outcomes(carry.gone_since)
        outcomes = [
            own[each.kind] if each.kind in own else outcome_value(spec, each, values, tally) for each in spec.outcomes
        ]
        return [status.astype(float), jnp.zeros(()), *outcomes]

    return Program(start, step, stop, finish)
