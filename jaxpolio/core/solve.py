"""The pure solver: a scheme in a `lax.scan`, for use inside a caller's jit, vmap and grad."""

import functools
import math
from collections.abc import Mapping
from typing import NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from numpy.typing import ArrayLike

from jaxpolio.core.flows import Overrides, State, Values
from jaxpolio.core.grid import Grid, check_times, make_grid
from jaxpolio.core.model import Model
from jaxpolio.core.numeric import Array, Scalar
from jaxpolio.core.precision import warn_of_rounded_constants
from jaxpolio.core.schemes import ADAPTIVE, SCHEMES, check_scheme, scheme_named
from jaxpolio.core.status import INACCURATE, OK, lowest_of, status_of
from jaxpolio.core.strata import Strata
from jaxpolio.core.system import System
from jaxpolio.core.underflow import is_lost
from jaxpolio.core.values import USE_FLOAT64, checked_values, network_of, system_of
from jaxpolio.support.errors import InputError, choose, positive, respelled, warn

FLOAT32_STEPS = 2**14
CHECKPOINT_ABOVE = 1000  # steps; below this, keeping every step costs little and saves a second pass


class Solution(NamedTuple):
    """A value for each saved time, or with strata an array [time, *strata]. Flows are cumulative.

    `status` is 0 (ok), 1 (negative), 2 (non-finite) or 3 (an infection that could return was lost to underflow).
    """

    time: jax.Array
    states: dict[str, jax.Array]
    flows: dict[str, jax.Array]
    status: jax.Array


def solve(
    model: Model,
    parameters: Overrides | None = None,
    initial: Overrides | None = None,
    *,
    times: ArrayLike,
    dt: float | None = None,
    scheme: str | None = None,
    tolerance: float = 1e-6,
) -> Solution:
    """Solve the model from time 0, in the caller's precision.

    Args:
        parameters, initial: Override the model's own values, and may be traced.
        times: The concrete times to save.
        dt: The largest step, which a fixed-step scheme needs.
        scheme: "rk4" by default, or "tsit5" where there is no `dt`.
        tolerance: For the adaptive schemes, "tsit5" and "kvaerno5".
    """
    values = checked_values(model, parameters, initial)
    solution = integrate(model, values, times, dt, scheme, tolerance)
    warn_of_rounded_constants(system_of(model), solution.states[model.compartments[0]].dtype)
    if not model.infected:
        return solution
    values = jax.lax.stop_gradient(values)
    paths = jax.lax.stop_gradient(tuple(solution.states.values()))
    status = _watched(system_of(model), values, solution.time, paths, solution.status)
    return solution._replace(status=status)


@functools.partial(jax.jit, static_argnums=0)
def _watched(system: System, values: Values, times: jax.Array, paths: State, status: jax.Array) -> jax.Array:
    """Every member pays for each look, so there are few: some saved times, and the end in each season."""
    whole_paths = tuple(map(_after, system.initial(values), paths))
    last = len(times) - 1
    looks = [(place, times[place]) for place in sorted({last // 2, 3 * last // 4, last})]
    if periods := [values[shape.keys[3]] for shape in system.shapes if shape.kind == "seasonal"]:
        looks += [(last, times[last] - share * periods[0]) for share in (0.25, 0.5, 0.75)]

    def lost_at(place: jax.Array, time: jax.Array) -> Array:
        return is_lost(system.network, system.rates(values, time), time, whole_paths, place + 1)

    places, moments = zip(*looks, strict=True)
    lost = jax.vmap(lost_at)(jnp.array(places), jnp.array(moments)).any()
    return jnp.where((status == OK) & lost, INACCURATE, status)


def over_time(strata: Strata, paths: Mapping[str, jax.Array], name: str) -> jax.Array:
    """From a solution's states or flows: one of them, summed over the cells that its name chooses."""
    return jax.vmap(lambda cells: strata.summed(cells, strata.cells(name)))(paths[strata.cut(name)[0]])


def _after(start: Scalar, rest: jax.Array) -> jax.Array:
    return jnp.concatenate([start[None], rest])


def integrate(
    model: Model,
    values: Values,
    times: ArrayLike,
    dt: float | None,
    scheme: str | None,
    tolerance: float = 1e-6,
) -> Solution:
    """`solve` for values by their keys, without its watch for a lost infection or for rounded constants."""
    default = "tsit5" if dt is None else "rk4"
    scheme = choose("scheme", respelled(scheme or default, SCHEMES), SCHEMES)
    if dt is None and scheme not in ADAPTIVE:
        raise InputError(f"Scheme {scheme!r} needs dt here. Give one, or use jp.simulate, which chooses the steps.")
    check_scheme(network_of(model), scheme)
    times = check_times(times)
    grid = make_grid(model, times, dt)
    if grid.size > FLOAT32_STEPS and next(iter(values.values())).dtype == np.float32:
        warn(
            f"Over {grid.size:,} steps, float32's rounding can reach the third digit, and slow flows are "
            f"lost. {USE_FLOAT64}"
        )
    tolerance = positive("tolerance", tolerance)
    width = _width(grid)
    segments, saved = _segments(grid, width)
    states, flows, status = _scan(system_of(model), scheme, tolerance, values, width, segments, saved)
    return Solution(
        time=jnp.asarray(times, float),
        states=dict(zip(model.compartments, states, strict=True)),
        flows=dict(zip(model.flows, flows, strict=True)),
        status=status,
    )


class _Segments(NamedTuple):
    """Runs of equal steps. Each is padded to one width with steps of length 0, which change nothing.

    `ends` and `due` have one more row, the first, for time 0: it has no steps but may have a campaign.
    """

    starts: Array
    lengths: Array  # of each one's steps
    counts: Array
    ends: Array  # the time of the stop that each leads to
    due: Array  # [segment, campaign]


class _Carry(NamedTuple):
    state: State
    totals: State  # that have moved along each link
    lowest: Scalar  # that any compartment has been


def _segment_counts(grid: Grid, width: int) -> np.ndarray:
    """How many segments lead to each stop."""
    return -(-grid.counts // width)


def _width(grid: Grid) -> int:
    """Up to √steps, so that reverse mode keeps √steps states, but narrow enough that padding adds a tenth at most."""
    width = max(math.isqrt(grid.size), 1)
    while width > 1 and _segment_counts(grid, width).sum() * width > 1.1 * grid.size:
        width = min(width - 1, int(width * 0.97))
    return width


def _segments(grid: Grid, width: int) -> tuple[_Segments, np.ndarray]:
    """The segments, and the rows of their `ends` that are saved."""
    parts = _segment_counts(grid, width)
    last = np.cumsum(parts)  # the row that reaches each stop
    owner = np.repeat(np.arange(len(parts)), parts)  # the stop that each segment leads to
    done = (np.arange(len(owner)) - (last - parts)[owner]) * width  # steps since the stop before
    lengths = grid.lengths[owner] / grid.counts[owner]
    due = np.zeros((len(owner) + 1, grid.due.shape[1]))
    due[last] = grid.due
    segments = _Segments(
        starts=grid.stops[owner - 1] + done * lengths,
        lengths=lengths,
        counts=np.minimum(grid.counts[owner] - done, width).astype(float),
        ends=grid.stops[np.append(0, owner)],
        due=due,
    )
    return segments, last[grid.saved]


@functools.partial(jax.jit, static_argnums=(0, 1, 2, 4))
def _scan(
    system: System, scheme: str, tolerance: float, values: Values, width: int, segments: _Segments, saved: Array
) -> tuple[State, State, jax.Array]:
    """Each compartment and each cumulative flow at the saved times, and the status."""
    advance = scheme_named(scheme, tolerance).advance
    values = {**system.finished(values), **values}

    def step(carry: _Carry, row: tuple[Scalar, Scalar]) -> tuple[_Carry, None]:
        time, length = row
        end = advance(system.network, system.rates(values, time + length / 2), time, carry.state, length)
        totals = tuple(total + moved for total, moved in zip(carry.totals, end.moved, strict=True))
        lowest = lowest_of(carry.lowest, jax.lax.stop_gradient(end.state))
        return _Carry(end.state, totals, lowest), None

    def segment(carry: _Carry, row: _Segments) -> tuple[_Carry, tuple[State, State]]:
        places = jnp.arange(width, dtype=row.starts.dtype)
        times = cast(jax.Array, row.starts) + jnp.minimum(places, row.counts - 1) * row.lengths
        lengths = jnp.where(places < row.counts, row.lengths, 0)
        carry, _ = jax.lax.scan(step, carry, (times, lengths))
        state = system.vaccinate(values, cast(Scalar, row.ends), row.due, carry.state)
        return carry._replace(state=state), (state, carry.totals)

    def at_saved_times(start: Scalar, rest: jax.Array) -> jax.Array:
        return _after(start, rest)[saved]

    initial = system.initial(values)
    zero = jnp.zeros_like(initial[0])
    vaccinated = system.vaccinate(values, jnp.zeros((), zero.dtype), segments.due[0], initial)
    rows = segments._replace(ends=segments.ends[1:], due=segments.due[1:])
    first = _Carry(
        state=vaccinated,
        totals=(zero,) * len(system.network.flow_names),
        lowest=lowest_of(zero, jax.lax.stop_gradient(initial)),
    )
    is_long = segments.starts.size * width > CHECKPOINT_ABOVE
    body = jax.checkpoint(segment, prevent_cse=False) if is_long else segment
    final, path = jax.lax.scan(body, first, rows)
    states, flows = jax.tree.map(at_saved_times, (first.state, first.totals), path)
    return states, flows, status_of(initial, final.state, final.lowest)
