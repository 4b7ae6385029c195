"""The Euler-multinomial step, which moves whole people. The caller supplies the random draws."""

from collections.abc import Callable

import jax.numpy as jnp

from jaxpolio.core.flows import Network, State
from jaxpolio.core.transport import Transport, shift_to_next_label
from jaxpolio.numerics.arrays import Scalar, sum_terms

Binomial = Callable[[Scalar, Scalar], Scalar]  # a draw for each cell, from the people and their chance
Poisson = Callable[[Scalar], Scalar]  # a draw for each cell, from its mean


def euler_multinomial(
    network: Network,
    rates: State,
    state: State,
    length: Scalar,
    binomial: Binomial,
    poisson: Poisson,
) -> tuple[State, State]:
    """One Euler-multinomial step (Bretó et al. 2009). Returns the next state, and who moved along each flow.

    A binomial number leave each compartment, and are shared among its exits in proportion to the rates. Inflows are
    Poisson. A continuous compartment follows its ODE, with the rates held for the step.
    """
    links, continuous = network.links, network.continuous
    per_capita = (*rates[: len(links)], *network.departures(rates))

    def reaching(index: int, amount: Scalar) -> Scalar:
        return amount if index >= len(links) or links[index].target in (None, *continuous) else poisson(amount)

    inflows = [i for i, link in enumerate(links) if link.source is None and i not in dict(network.shares)]
    moved = {i: reaching(i, length * rates[i]) for i in inflows}
    remaining = list(state)
    arrivals: list[tuple[int, Scalar]] = []
    for source, people in enumerate(state):
        exits = [index for index, link in enumerate(links) if link.source == source]
        exits += [index for index, each in enumerate(network.transports, len(links)) if source in each.compartments]
        if not exits:
            continue
        hazard = length * sum_terms([per_capita[index] for index in exits])
        if source in continuous:
            fed = sum_terms([moved[i] for i in inflows if links[i].target == source])
            exposure = _mean_amount(people, fed, hazard)
            # What is left of the start is a product, and so never cancels to 0. What is fed is added below.
            fed_and_gone = hazard * _mean_amount(jnp.zeros_like(people), fed, hazard)
            remaining[source] = people * jnp.exp(-hazard) - jnp.minimum(fed_and_gone, fed)
            shares = [reaching(index, length * per_capita[index] * exposure) for index in exits]
        else:
            gone = binomial(people, -jnp.expm1(-hazard))
            remaining[source] = people - gone
            shares = _draw_multinomial(gone, [per_capita[index] for index in exits], binomial)
        for index, share in zip(exits, shares, strict=True):
            moved[index] = moved[index] + share if index in moved else share
            if index >= len(links):
                draw = jnp.multiply if source in continuous else binomial
                arrivals.append(
                    (source, _draw_destinations(network.transports[index - len(links)], rates[index], share, draw))
                )
    for index, counted in network.shares:
        people, chance = (
            sum_terms([moved[i] for i in counted]),
            _chance(rates[index], network.flux_of(counted, state, rates)),
        )
        whole = links[index].target not in continuous and all(_moves_people(network, i) for i in counted)
        moved[index] = binomial(people, chance) if whole else reaching(index, people * chance)
    amounts = tuple(moved[index] for index in range(len(rates)))
    gains = network.gains(amounts, arrivals)
    return tuple(left + gain for left, gain in zip(remaining, gains, strict=True)), amounts


def _moves_people(network: Network, index: int) -> bool:
    """Whether a link has a count at either end, and so moves whole numbers."""
    link = network.links[index]
    return not {link.source, link.target} <= {None, *network.continuous}


def _chance(part: Scalar, whole: Scalar) -> Scalar:
    """The ratio of two rates as a probability. Only rounding is cut off, so that one above 1 still spoils the draw."""
    chance = part / jnp.where(whole > 0, whole, 1)
    return jnp.where(jnp.abs(chance - 1) < 1e-12, 1, chance)


def _draw_destinations(transport: Transport, rate: Scalar, people: Scalar, binomial: Binomial) -> Scalar:
    """Where those who left each cell arrive. Migrants are shared between two halves of the places, again and again."""
    if transport.ageing:
        return shift_to_next_label(transport, people)
    size = len(rate)
    rounds = (size - 1).bit_length()
    padded = jnp.pad(rate, ((0, 0), (0, 2**rounds - size)))
    groups = jnp.moveaxis(people, transport.axis, -1)[..., None]  # [..., origin, group of destinations]
    for done in range(rounds):
        first, second = jnp.moveaxis(padded.reshape(size, 2**done, 2, -1).sum(axis=3), 2, 0)
        chosen = binomial(groups, first / jnp.where(first + second > 0, first + second, 1))
        groups = jnp.stack([chosen, groups - chosen], axis=-1).reshape(*groups.shape[:-1], -1)
    return jnp.moveaxis(groups.sum(axis=-2)[..., :size], -1, transport.axis)


def _draw_multinomial(people: Scalar, rates: list[Scalar], binomial: Binomial) -> list[Scalar]:
    """A multinomial draw in proportion to the rates: each in turn takes a binomial share of those who are left."""
    shares = []
    for place, rate in enumerate(rates[:-1]):
        rest = rate + sum_terms(rates[place + 1 :])
        shares.append(binomial(people, rate / jnp.where(rest > 0, rest, 1)))
        people -= shares[-1]
    return [*shares, people]


def _mean_amount(start: Scalar, fed: Scalar, hazard: Scalar) -> Scalar:
    """The mean over a step of y, where y' = fed − hazard · y in the step's own time."""
    short = hazard < 1e-6
    safe = jnp.where(short, 1, hazard)
    kept = jnp.where(short, 1 - hazard / 2, -jnp.expm1(-safe) / safe)
    return start * kept + fed * jnp.where(short, 0.5, (1 - kept) / safe)
