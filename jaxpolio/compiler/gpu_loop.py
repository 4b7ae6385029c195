"""A program's whole loop for a GPU: a thread for each instance, with the carry in registers.

Instances are the last axis of every array, so the threads of a warp load and store side by side.
"""

import itertools
from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np

from jaxpolio.compiler.graph import Unsupported, reachable
from jaxpolio.compiler.ir_builder import Index
from jaxpolio.compiler.ptx import INDEX_DTYPE, Thread, ThreadEmitter, launch, ptx_of
from jaxpolio.compiler.time_loop import GridArrays, LaneState, LoopEmitter, Shared, TableEmitter
from jaxpolio.compiler.tracing import Expressions

MAX_REGISTERS = 255  # a thread has so many registers, of 4 bytes each
MAX_INSTANCES = 2**31 - 1
ARRAYS = ("sizes", "varied", *Shared._fields, "paths", "outputs")

TABLE_ARRAYS = ("sizes", "fixed", "starts", "lengths", "counts", "marks", "step_table", "stop_table")


def live_registers(expressions: Expressions) -> int:
    """The registers that an instance holds from one step to the next."""
    held = set(expressions.carry) | set(expressions.varied) & set(reachable(expressions.step.results))
    return sum(max(node.dtype.itemsize // 4, 1) for node in held)


class GpuLoop:
    """The loop as a PTX kernel that traced JAX code can call, given the tables of time's terms."""

    def __init__(self, expressions: Expressions) -> None:
        if (words := live_registers(expressions)) > MAX_REGISTERS:
            raise Unsupported(f"a member needs {words:,} registers, and a GPU's thread has {MAX_REGISTERS}")
        self.expressions = expressions
        self.thread = _ThreadLoop(ThreadEmitter(1), expressions).write()
        ptx_of(self.thread)  # so that a refusal comes now

    def __call__(self, times: int, varied: jax.Array, shared: Shared[jax.Array]) -> tuple[jax.Array, jax.Array]:
        """Outputs [output, instance] and paths [time, saved value, instance], of the first `times` slots alone.

        The counts and the slots are of type `INDEX_DTYPE`.
        """
        expressions, instances = self.expressions, varied.shape[1]
        if instances > MAX_INSTANCES:
            raise Unsupported(f"there are {instances:,} members in one call, and its limit is {MAX_INSTANCES:,}")
        shapes = (times, expressions.saved_count, instances), (len(expressions.outputs), instances)
        sizes = jnp.array([instances, len(shared.slots), times], INDEX_DTYPE)
        results = [jax.ShapeDtypeStruct(shape, expressions.dtype) for shape in shapes]
        paths, outputs = launch(self.thread, instances, [sizes, varied, *shared], results)
        return outputs, paths


class _ThreadLoop(LoopEmitter):
    _code: ThreadEmitter

    def write(self) -> Thread:
        code = self._code
        for name, place in {"stride": 0, "path_stride": 0, "stops": 1, "times": 2}.items():
            code.do(f"%{name} = add i64 {code.load_index('%sizes', place)}, 0")
        with code.if_index_below("%stride"):
            lanes = self._start(self._load_fixed(), "%index", "%index")
            self._run([lanes])
            self._finish(lanes)
        return code.thread(ARRAYS)

    def _load_index(self, array: str, row: Index, column: int = 0) -> str:
        return self._code.load_index(array, row, column)

    def _save(self, group: list[LaneState], slot: str, saved: list[list[str]]) -> None:
        with self._code.if_then(self._code.let(f"icmp slt i64 {slot}, %times")):
            super()._save(group, slot, saved)


class GpuHandler:
    """The counterpart of `CpuHandler`: one kernel fills the tables of time's terms, and a second runs the loop."""

    def __init__(self, expressions: Expressions, sizes: Sequence[int]) -> None:
        self._expressions, self._sizes = expressions, sizes
        self._loop, self._tables = GpuLoop(expressions), _table_thread(expressions)
        ptx_of(self._tables)  # so that a refusal comes now

    def __call__(
        self, instances: int, varied: list[jax.Array], fixed: list[jax.Array], grid: GridArrays, most_steps: int
    ) -> tuple[list[jax.Array], jax.Array]:
        dtype = self._expressions.dtype
        shared = self._shared_arrays(jnp.array(fixed, dtype), grid, most_steps)
        outputs, paths = self._loop(len(grid.saved), jnp.array(varied, dtype).reshape(len(varied), instances), shared)
        ends = itertools.pairwise(itertools.accumulate(self._sizes, initial=0))
        return [jnp.moveaxis(paths[:, first:end], 2, 0) for first, end in ends], outputs.T

    def _shared_arrays(self, fixed: jax.Array, grid: GridArrays, most_steps: int) -> Shared[jax.Array]:
        stops, times = len(grid.marks), len(grid.saved)
        # The first stop gets a stretch of no steps.
        starts, lengths, steps = (jnp.pad(each, (1, 0)) for each in (grid.starts, grid.lengths, grid.counts))
        counts = jnp.pad(jnp.cumsum(steps.astype(INDEX_DTYPE), dtype=INDEX_DTYPE), (1, 0))
        slots = (
            jnp.full(stops, times, INDEX_DTYPE)
            .at[grid.saved]
            .set(jnp.arange(times, dtype=INDEX_DTYPE), unique_indices=True)
        )
        rows = [((stops - 1) * most_steps, self._expressions.step), (stops, self._expressions.stop)]
        tables = [jax.ShapeDtypeStruct((count * stage.row.itemsize,), np.uint8) for count, stage in rows]
        operands = [jnp.array([stops], INDEX_DTYPE), fixed, starts, lengths, counts, grid.marks]
        return Shared(fixed, counts, slots, *launch(self._tables, stops, operands, tables))


def _table_thread(expressions: Expressions) -> Thread:
    """Return the thread that writes the rows of one stop, and of the steps that lead to it."""
    code = ThreadEmitter(1)
    with code.if_index_below(code.load_index("%sizes", 0)):
        tables = TableEmitter(code, expressions, {name: f"%{name}" for name in TABLE_ARRAYS})
        first, end = (code.load_index("%counts", "%index", side) for side in (0, 1))
        tables.write_step_rows("%index", first, code.let(f"sub i64 {end}, {first}"))
        tables.write_stop_row("%index")
    return code.thread(TABLE_ARRAYS)
