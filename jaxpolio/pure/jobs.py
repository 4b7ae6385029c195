"""One call of the pure solver, and what can keep it off the native kernel.

An obstacle is a text that follows "because", and is empty if there is none.
"""

import dataclasses
import functools
from collections.abc import Sequence

import jax

from jaxpolio.compiler import ffi, machine
from jaxpolio.compiler.flatten import flatten, inputs_like
from jaxpolio.compiler.graph import Graph, Unsupported
from jaxpolio.core.flows import State, Values
from jaxpolio.core.patches import ALL_CELLS
from jaxpolio.core.precision import abstract_inputs
from jaxpolio.core.system import System
from jaxpolio.engine.native import CALLS, scheme_obstacle
from jaxpolio.engine.sizing import MOST_FORCED, fits_native, slope_operations
from jaxpolio.support.errors import InputError

MOST_STEPS = 2**22  # each has a row in a table
# The kernel's cost grows with the inputs that it differentiates by, and that of the scan's reverse mode does not.
MOST_INPUTS, MOST_INPUTS_IN_CELLS = 24, 4


@dataclasses.dataclass(frozen=True)
class Job:
    """All of a call but its numbers."""

    system: System
    scheme: str
    width: int  # of the scan's segments
    names: tuple[str, ...]  # of the values
    dtype: str
    kernel: str  # that the caller asked for

    @property
    def path_count(self) -> int:
        """The compartments and the flows."""
        return len(self.system.network.compartments) + len(self.system.network.flow_names)


def runs_natively(job: Job, obstacle: str) -> bool:
    """Whether there is no obstacle. One is an error for a caller who insisted on the native kernel."""
    if obstacle and job.kernel == "native":
        raise InputError(f"The native kernel cannot run, because {obstacle}. Use kernel 'auto' or 'xla'.")
    return not obstacle


def solving_obstacle(job: Job, values: Values, steps: int) -> str:
    if arrays := [name for name, value in values.items() if value.ndim]:
        return f"{arrays[0].removesuffix(ALL_CELLS)} is given as an array"
    if steps > MOST_STEPS:
        return f"there are {steps:,} steps, and its limit is {MOST_STEPS:,}"
    if jax.config.values["jax_disable_jit"]:
        return "jit is disabled"
    return (
        scheme_obstacle(job.system.network, job.scheme)
        or sharding_obstacle(list(values.values()))
        or _size_obstacle(job, copies=1)
        or _flows_obstacle(job.system, job.dtype, differentiated=False)
    )


def derivative_obstacle(job: Job, inputs: int) -> str:
    most = MOST_INPUTS_IN_CELLS if job.system.network.strata else MOST_INPUTS
    if inputs > most and job.kernel != "native":
        return f"the derivatives are by {inputs} inputs"
    return _size_obstacle(job, copies=3) or _flows_obstacle(job.system, job.dtype, differentiated=True)


def sharding_obstacle(arrays: Sequence[jax.Array]) -> str:
    """JAX would need rules for how the results are spread over the devices."""
    varying = any(jax.typeof(array).manual_axis_type.varying for array in arrays)
    return "the values are sharded" if varying or jax.sharding.get_abstract_mesh().explicit_axes else ""


def _size_obstacle(job: Job, copies: int) -> str:
    if not job.system.network.strata or fits_native(job.system, copies):
        return ""
    operations = slope_operations(job.system)
    if job.kernel == "native" and operations <= MOST_FORCED:
        return ""
    return f"it would write out {operations:,} operations for each slope, and its limit is {MOST_FORCED:,}"


@functools.lru_cache(maxsize=64)
def _flows_obstacle(system: System, dtype: str, differentiated: bool) -> str:
    """The flows are tried alone and at once. JAX must know of their prints and traced constants before it compiles."""

    def tangents(*inputs: object) -> tuple[State, State]:
        return jax.jvp(system.network.rates, inputs, inputs)

    zero = jax.numpy.dtype(dtype).type(0)
    inputs = (zero, *abstract_inputs(system, zero))
    traced = jax.make_jaxpr(tangents if differentiated else system.network.rates)(*inputs)
    graph = Graph(CALLS)
    try:
        machine.host()
        ffi.known_version()
        flatten(graph, traced, [inputs_like(graph, like) for like in jax.tree.leaves(inputs)])
    except Unsupported as reason:
        return str(reason)
    except jax.errors.TracerArrayConversionError:
        return "the flows use a traced value that is no parameter"
    return ""
