"""The fixed-step schemes. Each is one pure function from state to state, for any network of flows.

To add one, write an `Advance` here and give it a row in `FIXED`, in registry.py.
"""

import functools
from collections.abc import Callable
from typing import cast

import jax
import jax.numpy as jnp

from jaxpolio.core.flows import Network, State
from jaxpolio.core.system import Rates
from jaxpolio.numerics.arrays import Scalar, sum_terms
from jaxpolio.numerics.linalg import Blocks
from jaxpolio.schemes.multinomial import euler_multinomial
from jaxpolio.schemes.step import Step, slopes_at


def _add_scaled(state: State, length: Scalar | float, slopes: State) -> State:
    return tuple(value + length * slope for value, slope in zip(state, slopes, strict=True))


def _scale(factor: Scalar, terms: State) -> State:
    return tuple(factor * term for term in terms)


def euler(network: Network, rates: Rates, time: Scalar, state: State, length: Scalar) -> Step:
    """y' = y + h f(y)."""
    now = rates(time, state)
    slopes = network.slopes(state, now)
    end = _add_scaled(state, length, slopes)
    moved = _scale(length, network.fluxes(state, now))
    return Step(end, moved, slopes, slopes_at(network, rates, time + length, end))


def rk4(network: Network, rates: Rates, time: Scalar, state: State, length: Scalar) -> Step:
    """The classical Runge–Kutta scheme of order 4."""
    now = rates(time, state)
    first = slopes = total = network.slopes(state, now)
    moved = network.fluxes(state, now)
    # The stages are summed as they come, so that few values need a register at once.
    for offset, weight in ((length / 2, 2), (length / 2, 2), (length, 1)):
        stage = _add_scaled(state, offset, slopes)
        now = rates(time + offset, stage)
        slopes = network.slopes(stage, now)
        moved = _add_scaled(moved, weight, network.fluxes(stage, now))
        total = _add_scaled(total, weight, slopes)
    return Step(_add_scaled(state, length / 6, total), _scale(length / 6, moved), first, slopes)


def nsfd(network: Network, rates: Rates, time: Scalar, state: State, length: Scalar) -> Step:
    """(1 − hK(y)) y' = y + h·inflow: the modified Patankar–Euler scheme (Rafiq et al. 2020, equations 5–8)."""
    now = rates(time, state)
    end = _patankar_euler(network, now, state, length)
    moved = _scale(length, network.fluxes(end, now))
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
    guess = _patankar_euler(network, first, state, length)
    # The floor keeps the quotient's derivative finite in an empty compartment.
    floor = float(jnp.finfo(jnp.result_type(*state)).tiny) ** 0.5
    ratios = tuple(
        jnp.where(new > floor, old / jnp.where(new > floor, new, 1), 1) for old, new in zip(state, guess, strict=True)
    )
    second = rates(time + length, guess)
    if network.transports:

        def at_mean_rates(terms: Callable[[State, State], State], later: State) -> State:
            return _mean(terms(tuple(map(jnp.multiply, later, ratios)), first), terms(later, second))

        end = _solve_dense(network, functools.partial(at_mean_rates, network.slopes), state, length)
        fluxes = at_mean_rates(network.fluxes, end)
    else:
        mean = _mean(network.fluxes(ratios, first), second)
        end = _solve_sparse(network, mean, state, length)
        fluxes = network.fluxes(end, mean)
    return Step(
        end, _scale(length, fluxes), network.slopes(state, first), slopes_at(network, rates, time + length, end)
    )


def _mean(early: State, late: State) -> State:
    return tuple((a + b) / 2 for a, b in zip(early, late, strict=True))


def transport_blocks(network: Network) -> Blocks:
    """The blocks of cells between which people move, for which an implicit scheme solves together."""
    axes = tuple(sorted({each.axis for each in network.transports}))
    return Blocks((len(network.compartments), *network.strata.shape), axes)


def _patankar_euler(network: Network, rates: State, state: State, length: Scalar) -> State:
    """The end of a Patankar–Euler step."""
    if network.transports:
        return _solve_dense(network, lambda later: network.slopes(later, rates), state, length)
    return _solve_sparse(network, rates, state, length)


def _solve_dense(network: Network, slopes: Callable[[State], State], state: State, length: Scalar) -> State:
    """As `_solve_sparse`, by dense elimination. `slopes` has its rates held, so it is K·y + inflow.

    The diagonal dominates each column, so no rows are exchanged, and only the pivots involve a subtraction.
    """
    start = jnp.stack(state)
    inflow, linear = jax.linearize(lambda later: jnp.stack(slopes(tuple(later))), jnp.zeros_like(start))
    inverse = transport_blocks(network).inverse(lambda later: later - length * linear(later), start.dtype)
    return tuple(inverse(start + length * inflow))


def _solve_sparse(network: Network, rates: State, state: State, length: Scalar) -> State:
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
        inverse = 1 / sum_terms([kept[pivot], *(amount for _, amount in below)])
        pivots.append((inverse, beside))
        for row, down in below:
            right[row] += down * (right[pivot] * inverse)
        for column, across in beside:
            kept[column] += across * (kept[pivot] * inverse)
            for row, down in below:
                if row != column:
                    join(row, column, down * (across * inverse))
    for pivot, (inverse, beside) in reversed(list(enumerate(pivots))):
        right[pivot] = sum_terms([right[pivot], *(across * right[column] for column, across in beside)]) * inverse
    return tuple(right)


def multinomial_mean(network: Network, rates: Rates, time: Scalar, state: State, length: Scalar) -> Step:
    """The stochastic step with each draw at its mean, which shows that step's bias."""
    now = rates(time + length / 2, state)
    slopes = network.slopes(state, now)
    end, moved = euler_multinomial(
        network, now, state, length, binomial=lambda people, chance: people * chance, poisson=lambda mean: mean
    )
    return Step(end, moved, slopes, slopes)
