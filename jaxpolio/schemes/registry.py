"""Every scheme by its name, with its order and the largest model that it takes."""

from typing import NamedTuple

from jaxpolio.core.flows import Network
from jaxpolio.schemes.fixed_step import euler, multinomial_mean, nsfd, nsfd2, nsfd_simultaneous, rk4, transport_blocks
from jaxpolio.schemes.step import Advance
from jaxpolio.support.errors import InputError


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
    """A scheme's order of accuracy. Between its ends an adaptive step is read as a cubic, which is of order 4."""
    if name in FIXED:
        return FIXED[name].order
    return 1 if name == MULTINOMIAL else 4


def scheme_named(name: str, tolerance: float, forward: bool = False) -> Scheme:
    """The scheme of this name. `tolerance` and `forward` matter only to an adaptive one.

    That differentiates in reverse mode or, with `forward`, in forward mode. The others do both.
    """
    if name in FIXED:
        return FIXED[name]
    if name == MULTINOMIAL:
        return Scheme(multinomial_mean, order_of(name))
    from jaxpolio.schemes.adaptive import adaptive_scheme  # only now, since diffrax is slow to import

    return Scheme(adaptive_scheme(name, tolerance, forward), order_of(name))
