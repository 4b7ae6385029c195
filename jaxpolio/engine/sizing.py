"""How large a model with strata is, which decides its kernel, tiles and pilot; and how flows use the time."""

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
MOST_FORCED = 30_000  # operations of a model with strata, where the native kernel is asked for
TILE_CELLS = 2**16  # of all the members in a tile, so that a step's arrays stay in the second-level cache
SWITCHES = {"lt", "le", "gt", "ge", "lt_to", "le_to", "sign", "floor", "ceil", "round", "rem"}  # operations that jump


def is_large(system: System) -> bool:
    return system.network.cells > FEW_CELLS


@functools.lru_cache(maxsize=64)
def _flows_jaxpr(system: System) -> Jaxpr:
    """Its first input is the time."""
    with jax.enable_x64(True):
        state, parameters = abstract_inputs(system)
        rates = functools.partial(model_rates, system.network, tuple(parameters))
        return jax.make_jaxpr(rates)(0.0, state, tuple(parameters.values())).jaxpr


def uses_time(system: System) -> bool:
    """Whether the flows function itself does."""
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


def _written_out(terms: int) -> int:
    """Of each sum in a matrix product. A long one becomes a loop."""
    return terms if terms < MIN_LOOPED_MATRIX else 3 + terms // 32


def _operations(equation: JaxprEqn) -> int:
    if equation.primitive.name in ("broadcast_in_dim", "transpose", "reshape"):
        return 0
    size = max((getattr(each.aval, "size", 1) for each in equation.outvars), default=0)
    if equation.primitive.name == "dot_general":
        (summed, _), _ = equation.params["dimension_numbers"]
        terms = math.prod(getattr(equation.invars[0].aval, "shape", ())[axis] for axis in summed)
        size *= _written_out(terms)
    return size


def slope_operations(system: System) -> int:
    """About how many it takes to find one member's slopes."""
    network, strata = system.network, system.network.strata
    moves = sum(
        len(each.compartments) * (2 if each.ageing else _written_out(strata.shape[each.axis]))
        for each in network.transports
    )
    flows = sum(_operations(each) for outer in _flows_jaxpr(system).eqns for each in walk_equations(outer))
    return flows + strata.size * (3 * len(network.links) + moves)


def fits_native(system: System, copies: int) -> bool:
    """The native kernel writes out every cell's arithmetic, with a copy for each step, shadow and derivative."""
    return not is_large(system) and copies * slope_operations(system) <= NATIVE_OPERATIONS


def suits_native(spec: KernelSpec) -> bool:
    return not spec.strata or fits_native(spec.system, (3 if spec.controlled else 1) * (1 + 2 * len(spec.by)))


def tile_for(system: System, most: int) -> int:
    """The members that run side by side as arrays. A matrix product needs some, to make use of each row it loads."""
    if not system.network.strata:
        return most
    return min(most, int(np.clip(2 ** math.floor(math.log2(max(TILE_CELLS / system.network.cells, 1))), 16, 128)))


def pilot_of(system: System, sample: np.ndarray) -> np.ndarray:
    """A large model's is one tile, since each of its many runs takes long."""
    return sample[:, : tile_for(system, sample.shape[1])] if is_large(system) else sample
