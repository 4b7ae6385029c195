"""The program for a member of whole people: Euler-multinomial exits, Poisson inflows and binomial campaigns."""

import itertools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxpolio.core.binomial import MANY, shared_binomial
from jaxpolio.core.flows import Values, add
from jaxpolio.core.hashing import GOLDEN, mix
from jaxpolio.core.numeric import Scalar
from jaxpolio.core.schemes import euler_multinomial
from jaxpolio.core.status import NEGATIVE, lowest_of, status_of
from jaxpolio.engine.deterministic import Tally, open_tally, outcome_value, saved_values, settled
from jaxpolio.engine.program import KEY, KernelSpec, Program


def _drawer(key: Any) -> Callable[[Scalar, Scalar], Scalar]:
    """Each draw has a stream of its own. So two scenarios share their luck for as long as they share their state."""
    serials = itertools.count(1)
    return lambda people, chance: shared_binomial(
        mix(key + np.uint64(next(serials) * int(GOLDEN) % 2**64)), people, chance
    )


def stochastic(spec: KernelSpec) -> Program:
    system, network = spec.system, spec.system.network
    watched = next((outcome.subject for outcome in spec.outcomes if outcome.kind in ("extinct", "extinction_time")), ())

    def key_at(values: Values, time: Scalar, salt: int) -> Any:
        member, moment = (jax.lax.bitcast_convert_type(each, np.uint64) for each in (values[KEY], time))
        # The time's last bits are rounded away, since they depend on how a kernel computes it.
        moment = (moment + np.uint64(2**15)) >> np.uint64(16) << np.uint64(1)
        return mix(mix(member) + mix(moment + np.uint64(salt)))

    def gone_since(tally: Tally, since: Scalar, time: Scalar) -> Scalar:
        """The time since which nobody has been infected, or −1 while someone is."""
        return jnp.where(add([tally.state[index] for index in watched]) > 0, -1, jnp.where(since < 0, time, since))

    def start(values: Values) -> Any:
        state = tuple(y if i in network.continuous else jnp.round(y) for i, y in enumerate(system.initial(values)))
        return open_tally(spec, state), jnp.zeros(()), -jnp.ones(())

    def step(values: Values, carry: Any, time: Scalar, length: Scalar) -> Any:
        (tally, lowest, since), middle = carry, time + length / 2
        draw, rates = _drawer(key_at(values, middle, 0)), system.rates(values, middle)(middle, carry[0].state)
        state, moved = euler_multinomial(
            network, rates, tally.state, length, draw, lambda mean: draw(jnp.asarray(MANY), mean / MANY)
        )
        areas = {i: area + length / 2 * (tally.state[i] + state[i]) for i, area in tally.areas.items()}
        tally = tally._replace(totals={i: total + moved[i] for i, total in tally.totals.items()}, areas=areas)
        tally = settled(tally, state, time + length)
        # Counts cannot go negative, but a model's rates can.
        return tally, lowest_of(lowest, rates), gone_since(tally, since, time + length)

    def stop(values: Values, carry: Any, marks: Any) -> Any:
        (tally, lowest, since), (time, _, *due) = carry, marks
        tally = settled(tally, system.vaccinate(values, time, due, tally.state, _drawer(key_at(values, time, 1))), time)
        return (tally, lowest, gone_since(tally, since, time)), saved_values(spec, tally)

    def finish(values: Values, carry: Any) -> list[Scalar]:
        tally, lowest, since = carry
        status = jnp.where(lowest < 0, NEGATIVE, status_of(tally.state, tally.state, lowest))
        own = {"extinct": jnp.where(since < 0, 0.0, 1.0), "extinction_time": jnp.where(since < 0, jnp.nan, since)}
        outcomes = [
            own[each.kind] if each.kind in own else outcome_value(spec, each, values, tally) for each in spec.outcomes
        ]
        return [status.astype(float), jnp.zeros(()), *outcomes]

    return Program(start, step, stop, finish)
