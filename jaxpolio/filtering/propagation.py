"""The kernel that takes particles from one observation to the next, and weights them by its counts.

Each particle is one of the kernel's members. In pomp's words, it is `rprocess` followed by `dmeasure`.
"""

import dataclasses
import functools
from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxpolio.compiler.program import Program
from jaxpolio.core.flows import Values, unflatten_state
from jaxpolio.core.model import Model
from jaxpolio.core.values import system_of, values_of
from jaxpolio.engine.kernel import KEY, BoundKernel, Kernel, KernelSpec
from jaxpolio.engine.kernel_choice import CPU_TILE, compile_program
from jaxpolio.engine.model_traits import suits_native, tile_size
from jaxpolio.engine.native import InPlace, NativeKernel
from jaxpolio.engine.outcomes import saved_values
from jaxpolio.engine.stochastic import StochasticCarry, stochastic_program
from jaxpolio.observation.model import ObservationModel
from jaxpolio.observation.problem import Problem
from jaxpolio.observation.series import Observed
from jaxpolio.schemes.binomial import LARGE_MEAN_IN_FILTERS
from jaxpolio.schemes.grid import Grid, make_grid
from jaxpolio.schemes.registry import MULTINOMIAL, check_scheme
from jaxpolio.schemes.step import OK
from jaxpolio.support.diagnostics import Diagnostic
from jaxpolio.support.errors import InputError

MOST_PERIODS = 10_000

OPENS = "_opens"  # 1 if the state is that of the initial values, and not the one that is given
WEIGHT_OF = "_weight_of_"  # before a key of a reporting
# The rows of the outputs. Each series' expected count follows them, and then the state.
LOG_WEIGHT, WEIGHT = 0, 1  # relative to the highest possible. Where a particle has failed, they are NaN and 0.


class ObservationInterval(NamedTuple):
    """The time from one observation to the next. Particles run through it, and are then weighted by its counts."""

    grid: Grid  # whose first stop is the interval's start
    counts: np.ndarray  # of each series, and NaN where there is none
    period: int | None  # None for the time before the first period
    opens: bool  # whether it starts from the initial values


def observation_intervals(problem: Problem, model: Model, dt: float, first: int = 0) -> list[ObservationInterval]:
    """The intervals from the problem's period `first` on, with this model's campaigns and schedules."""
    (starts, ends), counts, closing = problem.times, problem.counts, problem.reads_campaigns
    if len(ends) > MOST_PERIODS:
        raise InputError(
            f"There are {len(ends):,} periods, and a filter's limit is {MOST_PERIODS:,}. Choose some with --from and "
            "--to, or sum the counts over longer periods."
        )
    times = problem.edges
    grid = make_grid(model, times, dt)
    spans: list[tuple[float, float, int | None]] = [
        (starts[each], ends[each], each) for each in range(first, len(ends))
    ]
    # A sample at time 0 comes after any campaign then, as in the ODE.
    if first == 0 and (starts[0] > 0 or (closing and any(problem.read_at_start))):
        spans.insert(0, (0, starts[0], None))
    intervals: list[ObservationInterval] = []
    for start, end, period in spans:
        opens, own = first == 0 and not intervals, np.full(len(counts), np.nan) if period is None else counts[:, period]
        low, high = grid.saved[np.searchsorted(times, [start, end])]
        intervals.append(ObservationInterval(_slice_grid(grid, low, high, closing, opens), own, period, opens))
    return intervals


def _slice_grid(grid: Grid, first: int, last: int, closing: bool, opens: bool) -> Grid:
    """The grid from one stop to another.

    A campaign on the border of two intervals is `closing` the first, or else opens the second. The first is the ODE's
    way, which matters only if it changes a reading. With the second, a scenario can still have it or leave it out on
    the day after the data.
    """
    stops, counts, due = (each[first : last + 1].copy() for each in (grid.stops, grid.counts, grid.due))
    counts[0] = 0
    if not closing:
        due[-1] = 0
    elif not opens:
        due[0] = 0
    return Grid(stops, counts, np.zeros(0, np.int64), due)


def _count_names(observation: ObservationModel) -> list[str]:
    return [f"_count{place}" for place in range(len(observation.series))]


def _cell_names(cells: int) -> list[str]:
    return [f"_cell{place}" for place in range(cells)]


def _program(spec: KernelSpec, observation: ObservationModel, native: bool) -> Program[StochasticCarry]:
    """The stochastic model's program, started from a given state and finished with the particle's weight."""
    member, network, rows = (
        stochastic_program(spec, native, LARGE_MEAN_IN_FILTERS),
        spec.system.network,
        spec.saved_rows,
    )

    def start(values: Values) -> StochasticCarry:
        carry = member.start(values)
        given = unflatten_state(network, jnp.stack([values[name] for name in _cell_names(network.cells)]))
        state = tuple(jnp.where(values[OPENS] > 0, *pair) for pair in zip(carry.tally.state, given, strict=True))
        return carry._replace(tally=carry.tally._replace(state=state))

    def stop(values: Values, carry: StochasticCarry, marks: jax.Array) -> tuple[StochasticCarry, list[jax.Array]]:
        return member.stop(values, carry, marks)[0], [jnp.zeros(())]

    def finish(values: Values, carry: StochasticCarry) -> list[jax.Array]:
        def each_series(names: Sequence[str]) -> jax.Array:
            return jnp.stack([values[name] for name in names])

        def saved_in(moment: StochasticCarry) -> jax.Array:
            return jnp.concatenate([each.ravel() for each in saved_values(spec, moment.tally)])

        saved = {early: saved_in(start(values) if early else carry) for early in sorted(set(observation.read_at_start))}

        def true_count(series: Observed, early: bool) -> jax.Array:
            return series.total(lambda term: saved[early][rows.index(term)])

        happened = jnp.stack(list(map(true_count, observation.series, observation.read_at_start)))
        weights = {key: values[WEIGHT_OF + key] for keys in observation.reporting for key in keys}
        shares = observation.weighted_reporting(values, weights)
        counts, expected = each_series(_count_names(observation)), happened * jnp.stack(shares)
        log_weight = observation.relative_log_densities(counts, expected, each_series(observation.dispersion)).sum()
        sound = (member.finish(values, carry)[0] == OK) & (log_weight == log_weight)
        weighted = jnp.where(sound, log_weight, jnp.nan), jnp.where(sound, jnp.exp(log_weight), 0)
        return [*weighted, expected, *carry.tally.state]

    return Program(start, member.step, stop, finish)


@functools.lru_cache(maxsize=32)
def _kernel(spec: KernelSpec, observation: ObservationModel) -> tuple[Kernel, list[Diagnostic]]:
    check_scheme(spec.system.network, MULTINOMIAL)
    choice, pathless = "auto" if suits_native(spec) else "xla", dataclasses.replace(spec, saved=("nothing",))
    program = functools.partial(_program, spec, observation)
    return compile_program(pathless, program, choice, None, tile_size(spec.system, CPU_TILE))


class Propagator:
    """The compiled kernel for a model in which the values `free` differ between particles.

    Its inputs have a row for each of those, then one for each cell of the state, and last the key. The problem gives
    the observation model.
    """

    def __init__(self, problem: Problem, model: Model, free: Sequence[str]) -> None:
        observation, system = problem.observation, system_of(model)
        self._weights = {WEIGHT_OF + key: weights for key, weights in problem.reporting_weights.items()}
        self._values, self._counts = values_of(model) | problem.space.fixed, _count_names(observation)
        varied = (*free, *_cell_names(system.network.cells), KEY)
        names = tuple(dict.fromkeys([*self._values, OPENS, *self._counts, *self._weights, *varied]))
        saved = observation.saved_terms(model)
        spec = KernelSpec(system, names, varied, MULTINOMIAL, 1.0, False, saved, stochastic=True)
        self.kernel, self.diagnostics = _kernel(spec, observation)
        self._fixed = spec.fixed
        self.free, self.cells = tuple(free), system.network.cells
        self.expected = slice(WEIGHT + 1, WEIGHT + 1 + len(problem.series))
        self.state = slice(self.expected.stop, self.expected.stop + self.cells)

    def through(self, intervals: Sequence[ObservationInterval]) -> list[InPlace]:
        """For each interval, a function that moves particles through it in place."""
        inputs, grids = list(map(self._fixed_in, intervals)), [interval.grid for interval in intervals]
        if isinstance(self.kernel, NativeKernel):
            return self.kernel.bind_in_place(inputs, grids)
        return [functools.partial(_copied, run) for run in map(self.kernel.bind, inputs, grids)]

    def _fixed_in(self, interval: ObservationInterval) -> np.ndarray:
        values = self._values | {OPENS: float(interval.opens)} | dict(zip(self._counts, interval.counts, strict=True))
        values |= {name: weights[interval.period or 0] for name, weights in self._weights.items()}
        return np.array([values[name] for name in self._fixed])


def _copied(run: BoundKernel, inputs: np.ndarray, outputs: np.ndarray) -> None:
    outputs[:] = run(inputs).outputs
