"""The fixed-step schemes. Each is one pure function from state to state, for any network of flows.

To add one, write an `Advance` and give it a row in `FIXED`.
"""

from collections.abc import Callable
from typing import NamedTuple, cast

import jax.numpy as jnp

from jaxpolio.core.advance import Advance, Step, slopes_at
from jaxpolio.core.flows import Network, State, add
from jaxpolio.core.numeric import Scalar
from jaxpolio.core.system import Rates

Binomial = Callable[[Scalar, Scalar], Scalar]  # a draw, from the people and their chance
Poisson = Callable[[Scalar], Scalar]  # a draw, from its mean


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
    end = _patankar(network, now, state, length)
    moved = _scaled(length, network.fluxes(end, now))
    return Step(end, moved, network.slopes(state, now), slopes_at(network, rates, time + length, end))


def nsfd_simultaneous(network: Network, rates: Rates, time: Scalar, state: State, length: Scalar) -> Step:
    """y' = (y + h·gains(y)) / (1 + h·losses(y)) (Alrawajeh et al. 2022, equations 14–17).

    It does not conserve people, so a flow has two sizes. `moved` is what arrives, or what leaves if nothing does.
    """
    now = rates(time, state)
    arriving = network.fluxes(state, now)
    terms = zip(state, network.gains(arriving), network.losses(now), strict=True)
    end = tuple((value + length * gain) / (1 + length * loss) for value, gain, loss in terms)
    sides = zip(network.links, arriving, network.fluxes(end, now), strict=True)
    moved = tuple(length * (leaves if link.target is None else arrives) for link, arrives, leaves in sides)
    return Step(end, moved, network.slopes(state, now), slopes_at(network, rates, time + length, end))


def nsfd2(network: Network, rates: Rates, time: Scalar, state: State, length: Scalar) -> Step:
    """The modified Patankar Runge–Kutta scheme MPRK22 (Burchard, Deleersnijder and Meister 2003), of order 2."""
    first = rates(time, state)
    guess = _patankar(network, first, state, length)
    # The floor keeps the quotient's derivative finite in an empty compartment.
    floor = float(jnp.finfo(jnp.result_type(*state)).tiny) ** 0.5
    ratios = tuple(
        jnp.where(new > floor, old / jnp.where(new > floor, new, 1), 1) for old, new in zip(state, guess, strict=True)
    )
    pairs = zip(network.fluxes(ratios, first), rates(time + length, guess), strict=True)
    mean = tuple((early + late) / 2 for early, late in pairs)
    end = _patankar(network, mean, state, length)
    moved = _scaled(length, network.fluxes(end, mean))
    return Step(end, moved, network.slopes(state, first), slopes_at(network, rates, time + length, end))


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


def euler_multinomial(
    network: Network,
    rates: State,
    state: State,
    length: Scalar,
    binomial: Binomial,
    poisson: Poisson,
) -> tuple[State, State]:
    """The next state and what moved (Bretó et al. 2009). Some leave each compartment, and share out by the rates.

    A continuous compartment follows its ODE, with the rates held for the step.
    """
    links, continuous = network.links, network.continuous

    def arriving(index: int, amount: Scalar) -> Scalar:
        return amount if links[index].target in (None, *continuous) else poisson(amount)

    inflows = [arriving(i, length * rates[i]) if link.source is None else None for i, link in enumerate(links)]
    moved = cast(list[Scalar], inflows)  # the loop fills in each None
    remaining = list(state)
    for source, people in enumerate(state):
        exits = [index for index, link in enumerate(links) if link.source == source]
        if not exits:
            continue
        hazard = length * add([rates[index] for index in exits])
        if source in continuous:
            fed = add([moved[i] for i, link in enumerate(links) if link.source is None and link.target == source])
            exposure = _mean_amount(people, fed, hazard)
            remaining[source] = jnp.maximum(people - hazard * exposure, -fed)
            for index in exits:
                moved[index] = arriving(index, length * rates[index] * exposure)
            continue
        leaving = binomial(people, -jnp.expm1(-hazard))
        remaining[source] = people - leaving
        shares = _shared_out(leaving, [rates[index] for index in exits], binomial)
        for index, share in zip(exits, shares, strict=True):
            moved[index] = share
    return _along(tuple(remaining), 1, network.gains(tuple(moved))), tuple(moved)


def _shared_out(people: Scalar, rates: list[Scalar], binomial: Binomial) -> list[Scalar]:
    """A multinomial draw in proportion to the rates: each in turn takes a binomial share of those who are left."""
    shares = []
    for place, rate in enumerate(rates[:-1]):
        rest = rate + add(rates[place + 1 :])
        shares.append(binomial(people, rate / jnp.where(rest > 0, rest, 1)))
        people -= shares[-1]
    return [*shares, people]


def _mean_amount(start: Scalar, fed: Scalar, hazard: Scalar) -> Scalar:
    """The mean over a step of y, where y' = fed − hazard · y in the step's own time."""
    short = hazard < 1e-6
    safe = jnp.where(short, 1, hazard)
    kept = jnp.where(short, 1 - hazard / 2, -jnp.expm1(-safe) / safe)
    return start * kept + fed * jnp.where(short, 0.5, (1 - kept) / safe)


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
