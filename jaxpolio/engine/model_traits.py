"""What the engine reads off a model's flows: their size, and how they depend on time.

The size of a model with strata decides its kernel, its tiles and its pilot.
"""

import functools
import math

import jax
import numpy as np
from jax.extend.core import Jaxpr, JaxprEqn, Var

from jaxpolio.compiler.arrays import MIN_LOOPED_MATRIX
from jaxpolio.core.checks import abstract_inputs
from jaxpolio.core.flows import model_rates
from jaxpolio.core.system import System
from jaxpolio.engine.kernel import KernelSpec
from jaxpolio.numerics.transforms import walk_equations

FEW_CELLS = 200  # cells, which is also the most that a plain model has
NATIVE_OPERATIONS = 3500  # in all of a program's copies of the slopes, past which compiling takes over 5 s
MOST_FORCED_OPERATIONS = 30_000  # operations of a model with strata, where the native kernel is asked for
TILE_CELLS = 2**16  # of all the members in a tile, so that a step's arrays stay in the second-level cache
SWITCHES = {"lt", "le", "gt", "ge", "lt_to", "le_to", "sign", "floor", "ceil", "round", "rem"}  # operations that jump


def is_large(system: System) -> bool:
    return system.network.cells > FEW_CELLS


@functools.lru_cache(maxsize=64)
def _flows_jaxpr(system: System) -> Jaxpr:
    """The jaxpr of the model's rates, whose first input is the time."""
    with jax.enable_x64(True):
        state, parameters = abstract_inputs(system)
        rates = functools.partial(model_rates, system.network, tuple(parameters))
        return jax.make_jaxpr(rates)(0.0, state, tuple(parameters.values())).jaxpr


def uses_time(system: System) -> bool:
    """Whether the flows function reads the time itself, and not only through schedules."""
    jaxpr = _flows_jaxpr(system)
    return any(atom is jaxpr.invars[0] for equation in jaxpr.eqns for atom in equation.invars)


@functools.lru_cache(maxsize=64)
def may_jump(system: System) -> bool:
    """Whether the flows function compares or rounds something that follows from the time, as `t > 5` does."""
    jaxpr = _flows_jaxpr(system)
    timed = {jaxpr.invars[0]}
    for equation in jaxpr.eqns:
        if any(isinstance(atom, Var) and atom in timed for atom in equation.invars):
            if any(each.primitive.name in SWITCHES for each in walk_equations(equation)):
                return True
            timed.update(equation.outvars)
    return False


def _sum_operations(terms: int) -> int:
    """How many operations the compiler writes for a sum of so many terms. A long sum becomes a loop."""
    return terms if terms < MIN_LOOPED_MATRIX else 3 + terms // 32


def _operations(equation: JaxprEqn) -> int:
    if equation.primitive.name in ("broadcast_in_dim", "transpose", "reshape"):
        return 0
    size = max((getattr(each.aval, "size", 1) for each in equation.outvars), default=0)
    if equation.primitive.name == "dot_general":
        (summed, _), _ = equation.params["dimension_numbers"]
        terms = math.prod(getattr(equation.invars[0].aval, "shape", ())[axis] for axis in summed)
        size *= _sum_operations(terms)
    return size


def count_rhs_operations(system: System) -> int:
    """About how many scalar operations one evaluation of the ODE's right-hand side takes."""
    network, strata = system.network, system.network.strata
    moves = sum(
        len(each.compartments) * (2 if each.ageing else _sum_operations(strata.shape[each.axis]))
        for each in network.transports
    )
    flows = sum(_operations(each) for outer in _flows_jaxpr(system).eqns for each in walk_equations(outer))
    return flows + strata.size * (3 * len(network.links) + moves)


def fits_native(system: System, copies: int) -> bool:
    """Whether the native kernel can write out so many copies of the right-hand side, for every cell.

    It needs one for each half step, for the coarse solution and for each derivative.
    """
    return not is_large(system) and copies * count_rhs_operations(system) <= NATIVE_OPERATIONS


def suits_native(spec: KernelSpec) -> bool:
    return not spec.strata or fits_native(spec.system, (3 if spec.controlled else 1) * (1 + 2 * len(spec.by)))


def tile_size(system: System, most: int) -> int:
    """How many members run side by side as arrays, up to `most`.

    A matrix product needs several, to make use of each row that it loads.
    """
    if not system.network.strata:
        return most
    return min(most, int(np.clip(2 ** math.floor(math.log2(max(TILE_CELLS / system.network.cells, 1))), 16, 128)))


def trim_pilot(system: System, sample: np.ndarray) -> np.ndarray:
    """The pilot from `sample` [varied value, member]: all of it, or one tile for a large model, which runs slowly."""
    return sample[:, : tile_size(system, sample.shape[1])] if is_large(system) else sample
