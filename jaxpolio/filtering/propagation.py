"""The kernel that takes particles through one leg, and weighs them. Each particle is one of its members."""

import dataclasses
import functools
from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxpolio.compiler.loop import Program
from jaxpolio.core.binomial import LARGE_MEAN_IN_FILTERS
from jaxpolio.core.flows import Values, add, unflattened
from jaxpolio.core.model import Model
from jaxpolio.core.schemes import MULTINOMIAL, check_scheme
from jaxpolio.core.status import OK
from jaxpolio.core.values import system_of, values_of
from jaxpolio.engine.build import CPU_TILE, compile_program
from jaxpolio.engine.kernel import KEY, BoundKernel, Kernel, KernelSpec
from jaxpolio.engine.native import InPlace, NativeKernel
from jaxpolio.engine.sizing import suits_native, tile_for
from jaxpolio.engine.stochastic import StochasticCarry, stochastic
from jaxpolio.engine.tally import saved_values
from jaxpolio.filtering.legs import Leg
from jaxpolio.inference.likelihoods import LIKELIHOODS
from jaxpolio.inference.observation import Observed, saved_terms
from jaxpolio.inference.problems import Problem
from jaxpolio.support.diagnostics import Diagnostic

OPENS = "_opens"  # 1 if the state is that of the initial values, and not the one that is given
WEIGHT_OF = "_weight_of_"  # before a key of a reporting
# The rows of the outputs. Each series' expected count follows them, and then the state.
LOG_WEIGHT, WEIGHT = 0, 1  # relative to the highest possible. Where a particle has failed, they are NaN and 0.


class Sight(NamedTuple):
    """How the model is seen."""

    series: tuple[Observed, ...]
    likelihood: str
    reporting: tuple[tuple[str, ...], ...]  # the keys of each series' own, each of which has a weight in a period
    dispersion: tuple[str, ...]  # the name of each series' own
    read_at_start: tuple[bool, ...]  # of the leg, and not at its end

    @property
    def counts(self) -> list[str]:
        return [f"_count{place}" for place in range(len(self.series))]


def _cell_names(cells: int) -> list[str]:
    return [f"_cell{place}" for place in range(cells)]


def _program(spec: KernelSpec, sight: Sight, native: bool) -> Program[StochasticCarry]:
    """A member's own, between another start and another finish."""
    member, network, rows = stochastic(spec, native, LARGE_MEAN_IN_FILTERS), spec.system.network, spec.saved_rows

    def start(values: Values) -> StochasticCarry:
        carry = member.start(values)
        given = unflattened(network, jnp.stack([values[name] for name in _cell_names(network.cells)]))
        state = tuple(jnp.where(values[OPENS] > 0, *pair) for pair in zip(carry.tally.state, given, strict=True))
        return carry._replace(tally=carry.tally._replace(state=state))

    def stop(values: Values, carry: StochasticCarry, marks: jax.Array) -> tuple[StochasticCarry, list[jax.Array]]:
        return member.stop(values, carry, marks)[0], [jnp.zeros(())]

    def finish(values: Values, carry: StochasticCarry) -> list[jax.Array]:
        def each_series(names: Sequence[str]) -> jax.Array:
            return jnp.stack([values[name] for name in names])

        def saved_in(moment: StochasticCarry) -> jax.Array:
            return jnp.concatenate([each.ravel() for each in saved_values(spec, moment.tally)])

        saved = {early: saved_in(start(values) if early else carry) for early in sorted(set(sight.read_at_start))}
        pairs = zip(sight.series, sight.read_at_start, strict=True)
        happened = jnp.stack([add([saved[early][rows.index(term)] for term in each.terms]) for each, early in pairs])
        shares = [add([values[key] * values[WEIGHT_OF + key] for key in keys]) for keys in sight.reporting]
        counts, expected = each_series(sight.counts), happened * jnp.stack(shares)
        terms = LIKELIHOODS[sight.likelihood].relative(counts, expected, each_series(sight.dispersion))
        log_weight = jnp.where(counts == counts, terms, 0).sum()
        sound = (member.finish(values, carry)[0] == OK) & (log_weight == log_weight)
        weighed = jnp.where(sound, log_weight, jnp.nan), jnp.where(sound, jnp.exp(log_weight), 0)
        return [*weighed, expected, *carry.tally.state]

    return Program(start, member.step, stop, finish)


@functools.lru_cache(maxsize=32)
def _kernel(spec: KernelSpec, sight: Sight) -> tuple[Kernel, list[Diagnostic]]:
    check_scheme(spec.system.network, MULTINOMIAL)
    choice, pathless = "auto" if suits_native(spec) else "xla", dataclasses.replace(spec, saved=("nothing",))
    program = functools.partial(_program, spec, sight)
    return compile_program(pathless, program, choice, None, tile_for(spec.system, CPU_TILE))


class Propagator:
    """For this model, in which the values `free` differ between particles. The problem says how it is seen.

    Its inputs have a row for each of those, then one for each cell of the state, and last the key.
    """

    def __init__(self, problem: Problem, model: Model, free: Sequence[str]) -> None:
        space, system = problem.space, system_of(model)
        reporting, dispersion = tuple(map(tuple, space.reporting_keys)), tuple(space.of_series("dispersion"))
        self._weights = {WEIGHT_OF + key: weights for key, weights in problem.reporting_weights.items()}
        sight = Sight(problem.series, problem.likelihood, reporting, dispersion, problem.read_at_start)
        self._values, self._sight = values_of(model) | space.fixed, sight
        varied = (*free, *_cell_names(system.network.cells), KEY)
        names = tuple(dict.fromkeys([*self._values, OPENS, *sight.counts, *self._weights, *varied]))
        saved = saved_terms(model, problem.series)
        spec = KernelSpec(system, names, varied, MULTINOMIAL, 1.0, False, saved, stochastic=True)
        self.kernel, self.diagnostics = _kernel(spec, sight)
        self._fixed = spec.fixed
        self.free, self.cells = tuple(free), system.network.cells
        self.expected = slice(WEIGHT + 1, WEIGHT + 1 + len(problem.series))
        self.state = slice(self.expected.stop, self.expected.stop + self.cells)

    def through(self, legs: Sequence[Leg]) -> list[InPlace]:
        inputs, grids = list(map(self._fixed_in, legs)), [leg.grid for leg in legs]
        if isinstance(self.kernel, NativeKernel):
            return self.kernel.bind_in_place(inputs, grids)
        return [functools.partial(_copied, run) for run in map(self.kernel.bind, inputs, grids)]

    def _fixed_in(self, leg: Leg) -> np.ndarray:
        values = self._values | {OPENS: float(leg.opens)} | dict(zip(self._sight.counts, leg.counts, strict=True))
        values |= {name: weights[leg.period or 0] for name, weights in self._weights.items()}
        return np.array([values[name] for name in self._fixed])


def _copied(run: BoundKernel, inputs: np.ndarray, outputs: np.ndarray) -> None:
    outputs[:] = run(inputs).outputs
