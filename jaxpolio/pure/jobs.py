"""One call of the pure solver, and what can keep it off the native kernel.

An obstacle is a text that follows "because", and is empty if there is none.
"""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax

from jaxpolio.compiler import ffi, machine
from jaxpolio.compiler.flatten import flatten, inputs_like
from jaxpolio.compiler.gpu_loop import MAX_REGISTERS
from jaxpolio.compiler.graph import FIXED, INSTANCE, Graph, Node, Unsupported, nodes_of, reachable
from jaxpolio.core.checks import abstract_inputs
from jaxpolio.core.flows import State, Values
from jaxpolio.core.model import Model
from jaxpolio.core.patches import ALL_CELLS
from jaxpolio.core.system import System
from jaxpolio.engine.model_traits import MOST_FORCED_OPERATIONS, count_rhs_operations, fits_native
from jaxpolio.engine.native import CALLS, scheme_obstacle
from jaxpolio.numerics.transforms import varying_axes
from jaxpolio.schemes.scan import Segments
from jaxpolio.support.errors import InputError

MAX_STEPS = 2**22  # each has a row in a table
# The kernel's cost grows with the inputs that it differentiates by, and that of the scan's reverse mode does not.
MAX_FORWARD_INPUTS, MAX_FORWARD_INPUTS_WITH_STRATA = 24, 4


class Example(NamedTuple):
    """Numbers on which a GPU's kernel can be tried, since those of the call may be traced."""

    model: Model
    segments: Segments


@dataclasses.dataclass(frozen=True)
class Job:
    """The static part of a call of `jp.solve`: everything but its numbers."""

    system: System
    scheme: str
    width: int  # of the scan's segments
    events: int  # the columns of the grid's `due`
    names: tuple[str, ...]  # of the values
    dtype: str
    kernel: str  # that the caller asked for
    example: Example = dataclasses.field(compare=False, repr=False)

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
    """Return why the native kernel cannot solve this job, or an empty text."""
    if arrays := [name for name, value in values.items() if value.ndim]:
        return f"{arrays[0].removesuffix(ALL_CELLS)} is given as an array"
    if steps > MAX_STEPS:
        return f"there are {steps:,} steps, and its limit is {MAX_STEPS:,}"
    if jax.config.values["jax_disable_jit"]:
        return "jit is disabled"
    return (
        scheme_obstacle(job.system.network, job.scheme)
        or sharding_obstacle(list(values.values()))
        or _size_obstacle(job, copies=1)
        or _flows_obstacle(job.system, job.dtype, differentiated=False)
    )


def derivative_obstacle(job: Job, inputs: int) -> str:
    """Return why the native kernel should not differentiate by so many inputs, or an empty text.

    Once the kernel has taken the derivatives on, they are in forward mode, also if the scan must run them.
    """
    most = MAX_FORWARD_INPUTS_WITH_STRATA if job.system.network.strata else MAX_FORWARD_INPUTS
    obstacle = _size_obstacle(job, copies=3) or _flows_obstacle(job.system, job.dtype, differentiated=True)
    if obstacle or job.kernel == "native":
        return obstacle
    backend = jax.default_backend()
    has_kernel = backend == "cpu" or (backend == "gpu" and fits_gpu_thread(job, copies=2))
    reverse_suits = inputs > most or not has_kernel or _has_root(job.system, job.dtype)
    return "reverse mode suits it better" * reverse_suits


def fits_gpu_thread(job: Job, copies: int) -> bool:
    """Whether so many copies of the state leave half of a GPU thread's registers for a step's own work."""
    return copies * job.system.network.cells * jax.numpy.dtype(job.dtype).itemsize // 4 <= MAX_REGISTERS // 2


def sharding_obstacle(arrays: Sequence[jax.Array]) -> str:
    """Refuse sharded arrays, for which JAX would need rules on how the results are spread over the devices."""
    return "the values are sharded" if varying_axes(arrays) or jax.sharding.get_abstract_mesh().explicit_axes else ""


def _size_obstacle(job: Job, copies: int) -> str:
    if not job.system.network.strata or fits_native(job.system, copies):
        return ""
    operations = count_rhs_operations(job.system)
    if job.kernel == "native" and operations <= MOST_FORCED_OPERATIONS:
        return ""
    return f"it would write out {operations:,} operations for each slope, and its limit is {MOST_FORCED_OPERATIONS:,}"


def _flatten_flows(function: Callable[..., object], system: System, dtype: str) -> list[Node]:
    """Return the result nodes of a function of time, state and parameters. Only the state varies by instance."""
    zero = jax.numpy.dtype(dtype).type(0)
    state, parameters = abstract_inputs(system, zero)
    traced, graph = jax.make_jaxpr(function)(zero, state, parameters), Graph(CALLS)
    parts = [(zero, FIXED), (state, INSTANCE), (parameters, FIXED)]
    inputs = [inputs_like(graph, like, depends) for part, depends in parts for like in jax.tree.leaves(part)]
    return nodes_of(flatten(graph, traced, inputs))


@functools.lru_cache(maxsize=64)
def _has_root(system: System, dtype: str) -> bool:
    """Whether a rate takes a root of the state. Its infinite slope at 0 makes XLA's forward derivatives NaN."""

    def is_root(node: Node) -> bool:
        exponent = node.arguments[-1]
        return node.operation != "pow" or exponent.operation != "constant" or exponent.detail < 1

    nodes = reachable(_flatten_flows(system.network.rates, system, dtype))
    powers = [node for node in nodes if node.operation in ("pow", "sqrt", "cbrt")]
    return any(node.arguments[0].depends & INSTANCE and is_root(node) for node in powers)


@functools.lru_cache(maxsize=64)
def _flows_obstacle(system: System, dtype: str, differentiated: bool) -> str:
    """Try to compile the flows alone, now: JAX must know of their prints and traced constants before it lowers."""

    def tangents(*inputs: object) -> tuple[State, State]:
        return jax.jvp(system.network.rates, inputs, inputs)

    try:
        machine.host()
        ffi.known_version()
        _flatten_flows(tangents if differentiated else system.network.rates, system, dtype)
    except Unsupported as reason:
        return str(reason).replace("'custom_lin'", "'custom_vjp'")
    except jax.errors.TracerArrayConversionError:
        return "the flows use a traced value that is no parameter"
    return ""
