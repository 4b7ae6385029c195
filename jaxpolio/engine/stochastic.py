"""The program for a member of whole people: Euler-multinomial exits, Poisson inflows and binomial campaigns."""

import functools
import math
from collections.abc import Sequence
from typing import NamedTuple, overload

import jax
import jax.numpy as jnp
import numpy as np

from jaxpolio.compiler.program import Program
from jaxpolio.core.flows import State, Values
from jaxpolio.core.strata import Cells
from jaxpolio.engine.kernel import EXTINCTION, KEY, KernelSpec
from jaxpolio.engine.outcomes import Tally, added_totals, outcome_value, saved_values, start_tally, with_state
from jaxpolio.numerics.arrays import Array, Namespace, sum_terms
from jaxpolio.numerics.hashing import GOLDEN_GAMMA, splitmix64
from jaxpolio.schemes.binomial import LARGE_MEAN, POISSON_TRIALS, shared_binomial
from jaxpolio.schemes.multinomial import Binomial, euler_multinomial
from jaxpolio.schemes.step import NEGATIVE, running_minimum, status_of

STEP_SALT, STOP_SALT = 0, 1  # so that a step and a stop at one time draw different numbers


@overload
def member_keys(xp: Namespace, seed: int, indices: np.ndarray | Sequence[Sequence[int]]) -> np.ndarray: ...
@overload
def member_keys(xp: Namespace, seed: int, indices: jax.Array) -> jax.Array: ...
def member_keys(xp: Namespace, seed: int, indices: Array | Sequence[Sequence[int]]) -> Array:
    """The key of each member's random numbers: 52 bits from the seed and its index, which a float holds exactly."""
    salt = splitmix64(np.array([seed], np.uint64) ^ GOLDEN_GAMMA)
    bits = splitmix64(salt + xp.asarray(indices).astype(np.uint64) * GOLDEN_GAMMA)
    return (bits >> np.uint64(12)).astype(float)


class StochasticCarry(NamedTuple):
    tally: Tally
    lowest: jax.Array  # of any rate so far, or 0: counts cannot go negative, but a model's rates can
    gone_since: dict[Cells, jax.Array]  # the time since which nobody there has been infected, or −1 while someone is


def _key_at(values: Values, time: jax.Array, salt: int) -> jax.Array:
    """The key of a member's random numbers at this time."""
    member, moment = (jax.lax.bitcast_convert_type(each, np.uint64) for each in (values[KEY], time))
    # The time's last bits are rounded away, since they depend on how a kernel computes it.
    moment = (moment + np.uint64(2**15)) >> np.uint64(16) << np.uint64(1)
    return splitmix64(splitmix64(member) + splitmix64(moment + np.uint64(salt)))


def _binomial_sampler(key: jax.Array, unrolled: bool, large_mean: float) -> Binomial:
    """A function that draws binomials, each from a stream of its own.

    Two scenarios thus have common random numbers for as long as they share their state.
    """
    drawn, draw = 0, functools.partial(shared_binomial, large_mean=large_mean)

    def binomial(people: jax.Array, chance: jax.Array) -> jax.Array:
        nonlocal drawn
        shape = np.broadcast_shapes(jnp.shape(people), jnp.shape(chance))
        offsets = (drawn + 1 + np.arange(math.prod(shape), dtype=np.uint64)) * GOLDEN_GAMMA
        drawn += len(offsets)
        if not shape:
            return draw(splitmix64(key + offsets[0]), people, chance)
        cells = splitmix64(key + offsets), *(jnp.broadcast_to(each, shape).ravel() for each in (people, chance))
        draws = jnp.stack(list(map(draw, *cells))) if unrolled else jax.vmap(draw)(*cells)
        return draws.reshape(shape)

    return binomial


def _extinction(kind: str, gone_since: jax.Array) -> jax.Array:
    return jnp.where(gone_since < 0, 0.0, 1.0) if kind == "extinct" else jnp.where(gone_since < 0, jnp.nan, gone_since)


def stochastic_program(spec: KernelSpec, unrolled: bool, large_mean: float = LARGE_MEAN) -> Program[StochasticCarry]:
    """The program that simulates one member in whole people.

    The native kernel needs each cell's draw `unrolled` into a call of its own. The numbers are the same.
    """
    system, network = spec.system, spec.system.network
    watched = {each.cells: each.subject for each in spec.outcomes if each.kind in EXTINCTION}

    def gone_since(state: State, before: dict[Cells, jax.Array], time: jax.Array) -> dict[Cells, jax.Array]:
        present = {
            cells: spec.strata.summed(sum_terms([state[i] for i in watched[cells]]), cells) > 0 for cells in before
        }
        return {
            cells: jnp.where(present[cells], -1, jnp.where(since < 0, time, since)) for cells, since in before.items()
        }

    def start(values: Values) -> StochasticCarry:
        state = tuple(y if i in network.continuous else jnp.round(y) for i, y in enumerate(system.initial(values)))
        never = {cells: -jnp.ones_like(spec.strata.summed(state[0], cells)) for cells in watched}
        return StochasticCarry(start_tally(spec, state), lowest=jnp.zeros(()), gone_since=never)

    def step(values: Values, carry: StochasticCarry, time: jax.Array, length: jax.Array) -> StochasticCarry:
        tally, old = carry.tally, carry.tally.state
        middle = time + length / 2
        binomial = _binomial_sampler(_key_at(values, middle, STEP_SALT), unrolled, large_mean)

        def poisson(mean: jax.Array) -> jax.Array:
            return binomial(jnp.asarray(POISSON_TRIALS), mean / POISSON_TRIALS)

        rates = system.rates(values, middle)(middle, old)
        state, moved = euler_multinomial(network, rates, old, length, binomial, poisson)
        areas = {i: area + length / 2 * (old[i] + state[i]) for i, area in tally.areas.items()}
        tally = tally._replace(totals=added_totals(tally, moved), areas=areas)
        return StochasticCarry(
            with_state(spec, tally, state, time + length),
            running_minimum(carry.lowest, tuple(rate.min() for rate in rates)),
            gone_since(state, carry.gone_since, time + length),
        )

    def stop(values: Values, carry: StochasticCarry, marks: jax.Array) -> tuple[StochasticCarry, list[jax.Array]]:
        time, _, *due = marks
        binomial = _binomial_sampler(_key_at(values, time, STOP_SALT), unrolled, large_mean)
        state = system.vaccinate(values, time, due, carry.tally.state, binomial)
        tally = with_state(spec, carry.tally, state, time)
        carry = StochasticCarry(tally, carry.lowest, gone_since(state, carry.gone_since, time))
        return carry, saved_values(spec, tally)

    def finish(values: Values, carry: StochasticCarry) -> list[jax.Array]:
        tally, lowest = carry.tally, carry.lowest
        status = jnp.where(lowest < 0, NEGATIVE, status_of(tally.state, tally.state, lowest))
        outcomes = [
            _extinction(each.kind, carry.gone_since[each.cells])
            if each.kind in EXTINCTION
            else outcome_value(spec, each, values, tally)
            for each in spec.outcomes
        ]
        return [status.astype(float), jnp.zeros(()), *outcomes]

    return Program(start, step, stop, finish)
