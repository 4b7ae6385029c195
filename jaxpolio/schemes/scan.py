"""A scheme in a `lax.scan`: the solver that runs any model on any device, and is differentiable to any order."""

import math
from collections.abc import Mapping, Sequence
from typing import NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np

from jaxpolio.core.flows import Network, State, Values
from jaxpolio.core.strata import Strata
from jaxpolio.core.system import Rates, System
from jaxpolio.numerics.arrays import Array, Scalar
from jaxpolio.numerics.transforms import bounded_jit
from jaxpolio.schemes.grid import Grid
from jaxpolio.schemes.registry import ADAPTIVE, scheme_named
from jaxpolio.schemes.step import Advance, Step, running_minimum, status_of

MOST_FUSED = 6  # compartments, with which fusing pays

CHECKPOINT_ABOVE = 1000  # steps; below this, keeping every step costs little and saves a second pass


def _fusion_barrier(rates: State) -> State:
    """The same rates, behind a barrier to fusion."""
    if jax.__version_info__ >= (0, 12):
        return tuple(jax.lax.optimization_barrier(rates))
    # Earlier releases drop a barrier before they fuse. But they never repeat a division.
    one = jax.lax.optimization_barrier(jnp.ones((), rates[0].dtype))
    return tuple(rate / one for rate in rates)


def limit_fusion(advance: Advance, network: Network) -> Advance:
    """The same fixed-step scheme, in a form that makes XLA store each stage's rates. The results do not change.

    XLA fuses each stage of a step into the next, and then computes the earlier ones again for every use. With a contact
    matrix that multiplies the work a hundred times. Models with strata or few compartments do well as they are.
    """

    def unfused(network: Network, rates: Rates, time: Scalar, state: State, length: Scalar) -> Step:
        return advance(network, lambda *where: _fusion_barrier(rates(*where)), time, state, length)

    return advance if network.strata or len(network.compartments) <= MOST_FUSED else unfused


def path_of_cells(strata: Strata, paths: Mapping[str, jax.Array], name: str) -> jax.Array:
    """The path [time] of one of a solution's states or flows, summed over the cells that its name chooses."""
    return jax.vmap(lambda cells: strata.summed(cells, strata.cells(name)))(paths[strata.cut(name)[0]])


def prepend(start: Scalar, rest: jax.Array) -> jax.Array:
    return jnp.concatenate([start[None], rest])


class Segments(NamedTuple):
    """Runs of equal steps. Each is padded to one width with steps of length 0, which change nothing.

    `ends` and `due` have one more row, the first, for time 0: it has no steps but may have a campaign.
    """

    starts: Array
    lengths: Array  # of each one's steps
    counts: Array
    ends: Array  # the time of the stop that each leads to
    due: Array  # [segment, event]
    saved: Array  # the rows of `ends` that are saved


class Carry(NamedTuple):
    state: State
    totals: State  # that have moved along each link
    lowest: Scalar  # that any compartment has been


def _segment_counts(grid: Grid, width: int) -> np.ndarray:
    """How many segments lead to each stop."""
    return -(-grid.counts // width)


def _segment_width(grid: Grid) -> int:
    """The steps in a segment: up to √steps, so reverse mode keeps √steps states, with at most a tenth of padding."""
    width = max(math.isqrt(grid.size), 1)
    while width > 1 and _segment_counts(grid, width).sum() * width > 1.1 * grid.size:
        width = min(width - 1, int(width * 0.97))
    return width


def segments_of(grid: Grid) -> tuple[Segments, int]:
    """Cut a grid into segments. Returns them, and the number of steps to which each is padded."""
    width = _segment_width(grid)
    parts = _segment_counts(grid, width)
    last = np.cumsum(parts)  # the row that reaches each stop
    owner = np.repeat(np.arange(len(parts)), parts)  # the stop that each segment leads to
    done = (np.arange(len(owner)) - (last - parts)[owner]) * width  # steps since the stop before
    lengths = grid.lengths[owner] / grid.counts[owner]
    due = np.zeros((len(owner) + 1, grid.due.shape[1]))
    due[last] = grid.due
    segments = Segments(
        starts=grid.stops[owner - 1] + done * lengths,
        lengths=lengths,
        counts=np.minimum(grid.counts[owner] - done, width).astype(float),
        ends=grid.stops[np.append(0, owner)],
        due=due,
        saved=last[grid.saved].astype(np.int32),
    )
    return segments, width


def initial_carry(system: System, values: Values) -> Carry:
    """The carry at time 0, before any campaign."""
    initial = system.initial(values)
    zero = jnp.zeros_like(initial[0])
    return Carry(
        initial, (zero,) * len(system.network.flow_names), running_minimum(zero, jax.lax.stop_gradient(initial))
    )


def take_step(system: System, advance: Advance, values: Values, carry: Carry, time: Scalar, length: Scalar) -> Carry:
    """The carry after one step of the scheme `advance`, from `time`."""
    end = advance(system.network, system.rates(values, time + length / 2), time, carry.state, length)
    totals = tuple(total + moved for total, moved in zip(carry.totals, end.moved, strict=True))
    return Carry(end.state, totals, running_minimum(carry.lowest, jax.lax.stop_gradient(end.state)))


def apply_stop(
    system: System, values: Values, carry: Carry, time: Scalar, events: Sequence[Scalar] | Array
) -> tuple[Carry, State]:
    """The carry after a stop, and what is saved there: each compartment, and then each flow's total.

    If the grid is `with_periods`, the totals start again from 0 after each period. A late period's own flow may be far
    below the rounding of a running total.
    """
    state = system.vaccinate(values, time, events[: system.campaign_count], carry.state)
    totals = carry.totals
    if len(events) > system.campaign_count:
        totals = tuple(jnp.where(events[-1] > 0, 0, total) for total in totals)
    return carry._replace(state=state, totals=totals), (*state, *carry.totals)


def final_status(system: System, values: Values, carry: Carry) -> jax.Array:
    return status_of(system.initial(values), carry.state, carry.lowest)


@bounded_jit(4)
def scan(
    system: System, scheme: str, tolerance: float, width: int, values: Values, segments: Segments
) -> tuple[State, jax.Array]:
    """Solve the model over the segments of a grid, each of `width` steps.

    Returns the paths [saved time, *strata] of each compartment and then of each flow's total; and the status.
    """
    advance = scheme_named(scheme, tolerance).advance
    advance = advance if scheme in ADAPTIVE else limit_fusion(advance, system.network)
    values = {**system.finished(values), **values}

    def step(carry: Carry, row: tuple[Scalar, Scalar]) -> tuple[Carry, None]:
        return take_step(system, advance, values, carry, *row), None

    def stop(carry: Carry, time: Array, due: Array) -> tuple[Carry, State]:
        return apply_stop(system, values, carry, cast(Scalar, time), due)

    def segment(carry: Carry, row: tuple[Array, ...]) -> tuple[Carry, State]:
        start, length, count, end, due = row
        places = jnp.arange(width, dtype=start.dtype)
        times = start + jnp.minimum(places, count - 1) * length
        carry, _ = jax.lax.scan(step, carry, (jnp.asarray(times), jnp.where(places < count, length, 0)))
        return stop(carry, end, due)

    starts, lengths, counts, ends, due, saved = segments
    first, at_start = stop(initial_carry(system, values), ends[0], due[0])
    is_long = starts.size * width > CHECKPOINT_ABOVE
    body = jax.checkpoint(segment, prevent_cse=False) if is_long else segment
    final, later = jax.lax.scan(body, first, (starts, lengths, counts, ends[1:], due[1:]))
    paths = tuple(prepend(start, rest)[saved] for start, rest in zip(at_start, later, strict=True))
    return paths, final_status(system, values, final)
