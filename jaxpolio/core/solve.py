"""The pure solver: a scheme in a `lax.scan`, for use inside a caller's jit, vmap and grad."""

import functools
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxpolio.core.flows import State, Values
from jaxpolio.core.grid import Grid, check_times, make_grid
from jaxpolio.core.model import Model, definition_of
from jaxpolio.core.numeric import Array
from jaxpolio.core.precision import warn_of_rounded_constants
from jaxpolio.core.schemes import ADAPTIVE, SCHEMES, scheme_named
from jaxpolio.core.spelling import overridden
from jaxpolio.core.status import INACCURATE, OK, lowest_of, status_of
from jaxpolio.core.system import System
from jaxpolio.core.underflow import is_lost
from jaxpolio.core.values import USE_FLOAT64, checked_values, system_of
from jaxpolio.support.errors import InputError, choose, positive, respelled, warn

FLOAT32_STEPS = 2**14
CHECKPOINT_ABOVE = 1000  # steps; below this, keeping every step costs little and saves a second pass


class Solution(NamedTuple):
    """A value for each saved time. Flows are cumulative.

    `status` is 0 (ok), 1 (negative), 2 (non-finite) or 3 (an infection that could return was lost to underflow).
    """

    time: jax.Array
    states: dict[str, jax.Array]
    flows: dict[str, jax.Array]
    status: jax.Array


def solve(
    model: Model,
    parameters: Values | None = None,
    initial: Values | None = None,
    *,
    times: Any,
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
    solution = integrate(model, parameters, initial, times, dt, scheme, tolerance)
    warn_of_rounded_constants(system_of(model), solution.states[model.compartments[0]].dtype)
    if not model.infected:
        return solution
    values = jax.lax.stop_gradient(overridden(definition_of(model), parameters, initial))
    paths = jax.lax.stop_gradient(tuple(solution.states.values()))
    return solution._replace(status=_watched(system_of(model), values, solution.time, paths, solution.status))


@functools.partial(jax.jit, static_argnums=0)
def _watched(system: System, values: Values, times: jax.Array, paths: State, status: jax.Array) -> jax.Array:
    """Every member pays for each look, so there are few: some saved times, and the end in each season."""
    whole_paths, last = tuple(map(jnp.append, system.initial(values), paths)), len(times) - 1
    looks = [(place, times[place]) for place in sorted({last // 2, 3 * last // 4, last})]
    if periods := [values[shape.keys[3]] for shape in system.shapes if shape.kind == "seasonal"]:
        looks += [(last, times[last] - share * periods[0]) for share in (0.25, 0.5, 0.75)]

    def lost_at(place: jax.Array, time: jax.Array) -> Array:
        return is_lost(system.network, system.rates(values, time), time, whole_paths, place + 1)

    lost = jax.vmap(lost_at)(*map(jnp.array, zip(*looks, strict=True))).any()
    return jnp.where((status == OK) & lost, INACCURATE, status)


def integrate(
    model: Model,
    parameters: Values | None,
    initial: Values | None,
    times: Any,
    dt: float | None,
    scheme: str | None,
    tolerance: float = 1e-6,
) -> Solution:
    """`solve`, without its watch for a lost infection or for rounded constants."""
    scheme = choose("scheme", respelled(scheme or ("tsit5" if dt is None else "rk4"), SCHEMES), SCHEMES)
    if dt is None and scheme not in ADAPTIVE:
        raise InputError(f"Scheme {scheme!r} needs dt here. Give one, or use jp.simulate, which chooses the steps.")
    times = check_times(times)
    values = checked_values(model, parameters, initial)
    grid = make_grid(model, times, dt)
    if grid.size > FLOAT32_STEPS and values[model.compartments[0]].dtype == np.float32:
        warn(
            f"Over {grid.size:,} steps, float32's rounding can reach the third digit, and slow flows are "
            f"lost. {USE_FLOAT64}"
        )
    states, flows, status = _scan(system_of(model), scheme, positive("tolerance", tolerance), values, *_legs(grid))
    named = dict(zip(model.compartments, states, strict=True)), dict(zip(model.flows, flows, strict=True))
    return Solution(jnp.asarray(times, float), *named, status)


class Legs(NamedTuple):
    """Runs of equal steps. Each is padded to one width with steps of length 0, which change nothing."""

    starts: Any
    lengths: Any
    counts: Any
    ends: Any
    due: Any


def _legs(grid: Grid) -> tuple[int, Legs, np.ndarray]:
    """A width of up to √steps, so that reverse mode keeps √steps states; the legs; and those that are saved."""
    width = max(math.isqrt(grid.size), 1)
    while width > 1 and (-(-grid.counts // width)).sum() * width > 1.1 * grid.size:
        width = min(width - 1, int(width * 0.97))
    parts = -(-grid.counts // width)
    owner, last = np.repeat(np.arange(len(parts)), parts), np.cumsum(parts)
    done = (np.arange(len(owner)) - (last - parts)[owner]) * width
    lengths, counts = grid.lengths[owner] / grid.counts[owner], np.minimum(grid.counts[owner] - done, width)
    # Row 0 stands for time 0, which has no steps but may have a campaign.
    due = np.zeros((len(owner) + 1, grid.due.shape[1]))
    due[last] = grid.due
    legs = Legs(
        grid.stops[owner - 1] + done * lengths, lengths, counts.astype(float), grid.stops[np.append(0, owner)], due
    )
    return width, legs, last[grid.saved]


@functools.partial(jax.jit, static_argnums=(0, 1, 2, 4))
def _scan(system: System, scheme: str, tolerance: float, values: Values, width: int, legs: Legs, saved: Any) -> Any:
    advance, initial = scheme_named(scheme, tolerance).advance, system.initial(values)

    def step(carry: Any, row: Any) -> Any:
        (state, totals, lowest), (time, length) = carry, row
        end = advance(system.network, system.rates(values, time + length / 2), time, state, length)
        totals = tuple(total + moved for total, moved in zip(totals, end.moved, strict=True))
        return (end.state, totals, lowest_of(lowest, jax.lax.stop_gradient(end.state))), None

    def leg(carry: Any, row: Legs) -> Any:
        places = jnp.arange(width, dtype=row.starts.dtype)
        times = row.starts + jnp.minimum(places, row.counts - 1) * row.lengths
        (state, totals, lowest), _ = jax.lax.scan(step, carry, (times, jnp.where(places < row.counts, row.lengths, 0)))
        state = system.vaccinate(values, row.ends, row.due, state)
        return (state, totals, lowest), (state, totals)

    zero = jnp.zeros_like(initial[0])
    first = system.vaccinate(values, zero, legs.due[0], initial), (zero,) * len(system.network.links)
    body = jax.checkpoint(leg, prevent_cse=False) if legs.starts.size * width > CHECKPOINT_ABOVE else leg
    rows = legs._replace(ends=legs.ends[1:], due=legs.due[1:])
    (final, _, lowest), path = jax.lax.scan(body, (*first, lowest_of(zero, jax.lax.stop_gradient(initial))), rows)
    states, flows = jax.tree.map(lambda start, rest: jnp.append(start, rest)[saved], first, path)
    return states, flows, status_of(initial, final, lowest)
