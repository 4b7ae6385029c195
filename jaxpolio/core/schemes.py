"""The fixed-step schemes. Each is one pure function from state to state, for any network of flows.

To add one, write an `Advance` and give it a row in `FIXED`.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple, cast

import jax
import jax.numpy as jnp

from jaxpolio.core.advance import Advance, Step, slopes_at
from jaxpolio.core.blocks import Blocks
from jaxpolio.core.flows import Network, State, add
from jaxpolio.core.multinomial import euler_multinomial
from jaxpolio.core.numeric import Scalar
from jaxpolio.core.system import Rates
from jaxpolio.support.errors import InputError


def _along(state: State, length: Scalar | float, slopes: State) -> State:
    return tuple(value + length * slope for value, slope in zip(state, slopes, strict=True))


def _scaled(factor: Scalar, terms: State) -> State:
    return tuple(factor * term for term in terms)


def euler(network: Network, rates: Rates, time: Scalar, state: State, length: Scalar) -> Step:
    """y' = y + h f(y)."""
    now = rates(time, state)
    slopes = network.slopes(state, now)
    end = _along(state, length, slopes)
    moved = _scaled(length, network.fluxes(state, now))
    return Step(end, moved, slopes, slopes_at(network, rates, time + length, end))


def rk4(network: Network, rates: Rates, time: Scalar, state: State, length: Scalar) -> Step:
    """The classical Runge–Kutta scheme of order 4."""
    now = rates(time, state)
    first = slopes = total = network.slopes(state, now)
    moved = network.fluxes(state, now)
    # The stages are summed as they come, so that few values need a register at once.
    for offset, weight in ((length / 2, 2), (length / 2, 2), (length, 1)):
        stage = _along(state, offset, slopes)
        now = rates(time + offset, stage)
        slopes = network.slopes(stage, now)
        moved = _along(moved, weight, network.fluxes(stage, now))
        total = _along(total, weight, slopes)
    return Step(_along(state, length / 6, total), _scaled(length / 6, moved), first, slopes)


def nsfd(network: Network, rates: Rates, time: Scalar, state: State, length: Scalar) -> Step:
    """(1 − hK(y)) y' = y + h·inflow: the modified Patankar–Euler scheme (Rafiq et al. 2020, equations 5–8)."""
    now = rates(time, state)
    end = _at_held_rates(network, now, state, length)
    moved = _scaled(length, network.fluxes(end, now))
    return Step(end, moved, network.slopes(state, now), slopes_at(network, rates, time + length, end))


def nsfd_simultaneous(network: Network, rates: Rates, time: Scalar, state: State, length: Scalar) -> Step:
    """y' = (y + h·gains(y)) / (1 + h·losses(y)) (Alrawajeh et al. 2022, equations 14–17).

    It does not conserve people, so a flow has two sizes. `moved` is what arrives, or what leaves if nothing does.
    """
    now = rates(time, state)
    arriving = network.fluxes(state, now)
    terms = zip(state, network.gains(arriving, network.arrivals(state, now)), network.losses(now), strict=True)
    end = tuple((value + length * gain) / (1 + length * loss) for value, gain, loss in terms)
    exits = {place for place, link in enumerate(network.links) if link.target is None}
    sides = enumerate(zip(arriving, network.fluxes(end, now), strict=True))
    moved = tuple(length * (leaves if place in exits else arrives) for place, (arrives, leaves) in sides)
    return Step(end, moved, network.slopes(state, now), slopes_at(network, rates, time + length, end))


def nsfd2(network: Network, rates: Rates, time: Scalar, state: State, length: Scalar) -> Step:
    """The modified Patankar Runge–Kutta scheme MPRK22 (Burchard, Deleersnijder and Meister 2003), of order 2."""
    first = rates(time, state)
    guess = _at_held_rates(network, first, state, length)
    # The floor keeps the quotient's derivative finite in an empty compartment.
    floor = float(jnp.finfo(jnp.result_type(*state)).tiny) ** 0.5
    ratios = tuple(
        jnp.where(new > floor, old / jnp.where(new > floor, new, 1), 1) for old, new in zip(state, guess, strict=True)
    )
    second = rates(time + length, guess)
    if network.transports:

        def at_mean_rates(terms: Callable[[State, State], State], later: State) -> State:
            return _mean(terms(tuple(map(jnp.multiply, later, ratios)), first), terms(later, second))

        end = _across_cells(network, functools.partial(at_mean_rates, network.slopes), state, length)
        fluxes = at_mean_rates(network.fluxes, end)
    else:
        mean = _mean(network.fluxes(ratios, first), second)
        end = _patankar(network, mean, state, length)
        fluxes = network.fluxes(end, mean)
    return Step(
        end, _scaled(length, fluxes), network.slopes(state, first), slopes_at(network, rates, time + length, end)
    )


def _mean(early: State, late: State) -> State:
    return tuple((a + b) / 2 for a, b in zip(early, late, strict=True))


def transport_blocks(network: Network) -> Blocks:
    """The cells between which people move."""
    axes = tuple(sorted({each.axis for each in network.transports}))
    return Blocks((len(network.compartments), *network.strata.shape), axes)


def _at_held_rates(network: Network, rates: State, state: State, length: Scalar) -> State:
    """The end of a Patankar–Euler step."""
    if network.transports:
        return _across_cells(network, lambda later: network.slopes(later, rates), state, length)
    return _patankar(network, rates, state, length)


def _across_cells(network: Network, slopes: Callable[[State], State], state: State, length: Scalar) -> State:
    """As `_patankar`, by dense elimination. `slopes` has its rates held, so it is K·y + inflow.

    The diagonal dominates each column, so no rows are exchanged, and only the pivots involve a subtraction.
    """
    start = jnp.stack(state)
    inflow, linear = jax.linearize(lambda later: jnp.stack(slopes(tuple(later))), jnp.zeros_like(start))
    inverse = transport_blocks(network).inverse(lambda later: later - length * linear(later), start.dtype)
    return tuple(inverse(start + length * inflow))


def _patankar(network: Network, rates: State, state: State, length: Scalar) -> State:
    """Solve (1 − hK) y' = y + h·inflow by sparse elimination.

    Each pivot is built as a sum of what leaves its column (Grassmann, Taksar and Heyman's device). With no
    subtraction anywhere, the result is positive and conserves people to rounding, however long the step.
    """
    size = len(state)
    right = list(state)
    kept = cast(list[Scalar], [1.0] * size)  # each column's sum
    moves: dict[tuple[int, int], Scalar] = {}  # (target, source): minus the matrix's entry

    def join(target: int, source: int, amount: Scalar) -> None:
        moves[target, source] = moves[target, source] + amount if (target, source) in moves else amount

    for (_, source, target, _), rate in zip(network.links, rates, strict=True):
        if source is None:
            right[target or 0] += length * rate
        elif target is None:
            kept[source] += length * rate
        else:
            join(target, source, length * rate)

    pivots = []
    for pivot in range(size):
        below = [(row, amount) for (row, column), amount in moves.items() if column == pivot and row > pivot]
        beside = [(column, amount) for (row, column), amount in moves.items() if row == pivot and column > pivot]
        inverse = 1 / add([kept[pivot], *(amount for _, amount in below)])
        pivots.append((inverse, beside))
        for row, down in below:
            right[row] += down * (right[pivot] * inverse)
        for column, across in beside:
            kept[column] += across * (kept[pivot] * inverse)
            for row, down in below:
                if row != column:
                    join(row, column, down * (across * inverse))
    for pivot, (inverse, beside) in reversed(list(enumerate(pivots))):
        right[pivot] = add([right[pivot], *(across * right[column] for column, across in beside)]) * inverse
    return tuple(right)


def _multinomial_mean(network: Network, rates: Rates, time: Scalar, state: State, length: Scalar) -> Step:
    """The stochastic step with each draw at its mean, which shows that step's bias."""
    now = rates(time + length / 2, state)
    slopes = network.slopes(state, now)
    end, moved = euler_multinomial(
        network, now, state, length, binomial=lambda people, chance: people * chance, poisson=lambda mean: mean
    )
    return Step(end, moved, slopes, slopes)


class Scheme(NamedTuple):
    advance: Advance
    order: int


FIXED = {
    "rk4": Scheme(rk4, 4),
    "euler": Scheme(euler, 1),
    "nsfd": Scheme(nsfd, 1),
    "nsfd-simultaneous": Scheme(nsfd_simultaneous, 1),
    "nsfd2": Scheme(nsfd2, 2),
}
ADAPTIVE = ("tsit5", "kvaerno5")
SCHEMES = (*FIXED, *ADAPTIVE)
MULTINOMIAL = "euler-multinomial"
MOST_DENSE = 400  # cells that a scheme solves for at once
MOST_ROUTES = 500_000  # along which a stochastic step shares out migrants


def check_scheme(network: Network, name: str) -> None:
    """Refuse a scheme that would take hours at this size."""
    size = network.cells if name == "kvaerno5" else transport_blocks(network).size
    if name in ("kvaerno5", "nsfd", "nsfd2") and size > MOST_DENSE:
        other = "tsit5" if name == "kvaerno5" else "nsfd-simultaneous, which also stays positive"
        raise InputError(
            f"{name} would solve for {size:,} cells at once, and its limit is {MOST_DENSE}. Use rk4, or {other}."
        )
    migrations = [each for each in network.transports if not each.ageing]
    routes = sum(len(each.compartments) * network.strata.size * network.strata.shape[each.axis] for each in migrations)
    if name == MULTINOMIAL and routes > MOST_ROUTES:
        raise InputError(
            f"A stochastic run draws the migrants along each of {routes:,} routes, and its limit is {MOST_ROUTES:,}. "
            "Couple the places through the force of infection, with jp.mix, or let fewer compartments migrate."
        )


def order_of(name: str) -> int:
    """Between its ends an adaptive step is read as a cubic, which is of order 4."""
    if name in FIXED:
        return FIXED[name].order
    return 1 if name == MULTINOMIAL else 4


def scheme_named(name: str, tolerance: float, forward: bool = False) -> Scheme:
    """An adaptive scheme differentiates in reverse mode or, with `forward`, in forward mode. The others do both."""
    if name in FIXED:
        return FIXED[name]
    if name == MULTINOMIAL:
        return Scheme(_multinomial_mean, order_of(name))
    from jaxpolio.core.adaptive import adaptive

    return Scheme(adaptive(name, tolerance, forward), order_of(name))
