"""The contract of every scheme, fixed-step or adaptive: a pure function that takes one step."""

from collections.abc import Callable
from typing import NamedTuple

from jaxpolio.core.flows import Network, State
from jaxpolio.core.numeric import Scalar
from jaxpolio.core.system import Rates


class Step(NamedTuple):
    """The end of a step. A caller pays only for the fields that it uses."""

    state: State
    moved: State  # along each link
    start_slopes: State
    end_slopes: State


Advance = Callable[[Network, Rates, Scalar, State, Scalar], Step]


def slopes_at(network: Network, rates: Rates, time: Scalar, state: State) -> State:
    return network.slopes(state, rates(time, state))
