"""XLA fuses each stage of a step into the next, and then computes the earlier ones again for every use.

With a contact matrix that multiplies the work a hundred times. So it is made to store each stage's rates.
"""

import jax
import jax.numpy as jnp

from jaxpolio.core.advance import Advance, Step
from jaxpolio.core.flows import Network, State
from jaxpolio.core.numeric import Scalar
from jaxpolio.core.system import Rates

MOST_FUSED = 6  # compartments, with which fusing pays


def _stored(rates: State) -> State:
    if jax.__version_info__ >= (0, 12):
        return tuple(jax.lax.optimization_barrier(rates))
    # Earlier releases drop a barrier before they fuse. But they never repeat a division.
    one = jax.lax.optimization_barrier(jnp.ones((), rates[0].dtype))
    return tuple(rate / one for rate in rates)


def for_xla(advance: Advance, network: Network) -> Advance:
    """A fixed-step scheme, with the same results. XLA does well with strata as they are."""

    def unfused(network: Network, rates: Rates, time: Scalar, state: State, length: Scalar) -> Step:
        return advance(network, lambda *where: _stored(rates(*where)), time, state, length)

    return advance if network.strata or len(network.compartments) <= MOST_FUSED else unfused
