"""The CPU's loop as an FFI call of XLA, which reads and writes XLA's own arrays, on all cores.

The fixed inputs are not known until the call, so compiled code fills the tables of time's terms. Each group of
instances then runs in a small workspace that stays in cache, and its results are copied out from there.
"""

import itertools
from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxpolio.compiler import ffi, machine
from jaxpolio.compiler.cpu_loop import Buffers, Sizes, group_for, write_module
from jaxpolio.compiler.emit import Emitter
from jaxpolio.compiler.graph import reachable
from jaxpolio.compiler.ir_builder import Index, IRBuilder, scalar_type
from jaxpolio.compiler.time_loop import GridArrays, TableEmitter
from jaxpolio.compiler.tracing import Expressions
from jaxpolio.support.threads import usable_cores

TASK_OPERATIONS = 200_000  # some tens of microseconds, which are worth waking a thread for


class Counts(NamedTuple):
    """The first operand. In the code that is being written, each is a register."""

    instances: Index
    stops: Index
    times: Index
    task: Index  # the instances in one, which are whole groups
    tasks: Index
    threads: Index


OPERANDS = ("sizes", "fixed", *GridArrays._fields)  # the varied inputs follow
SCRATCH = ("totals", "slots", "step_table", "stop_table", "rooms")  # the first results; the saved arrays follow


class CpuHandler:
    """A compiled loop that traced JAX code can call.

    A stop's saved values are split into arrays of these `sizes`. The vector width suits about so many `instances`.
    """

    def __init__(
        self, expressions: Expressions, processor: machine.Processor, sizes: Sequence[int], instances: int
    ) -> None:
        group = group_for(expressions, processor, instances)
        self._expressions, self._sizes = expressions, sizes
        self._width = group.width
        self._step_operations = len(reachable(expressions.step.results)) * group.vectors
        functions = (
            _prepare_function(expressions, sizes)
            | _task_function(expressions, sizes, self._width)
            | ffi.handler_functions()
        )
        self._target = ffi.register(processor, write_module(expressions, processor, group, functions))

    def __call__(
        self, instances: int, varied: list[jax.Array], fixed: list[jax.Array], grid: GridArrays, most_steps: int
    ) -> tuple[list[jax.Array], jax.Array]:
        """Return the saved arrays [instance, time, value], and the outputs [instance, output].

        No two neighbouring stops have more than `most_steps` between them.
        """
        expressions, dtype = self._expressions, self._expressions.dtype
        stops, times = len(grid.marks), len(grid.saved)
        steps = (stops - 1) * most_steps
        task = self._width * -(-TASK_OPERATIONS // max(steps * self._step_operations, 100))
        tasks = -(-instances // task)
        counts = Counts(instances, stops, times, task, tasks, threads := min(tasks, usable_cores()))
        workspace = (len(varied) + len(expressions.outputs) + (times + 1) * expressions.saved_count) * self._width
        scratch = [
            (stops + 1, 8),
            (stops, 8),
            (steps, expressions.step.row.itemsize),
            (stops, expressions.stop.row.itemsize),
            (threads, workspace * dtype.itemsize),
        ]
        results = [*((instances, times, size) for size in self._sizes), (instances, len(expressions.outputs))]
        shapes = [jax.ShapeDtypeStruct(shape, np.uint8) for shape in scratch]
        shapes += [jax.ShapeDtypeStruct(shape, dtype) for shape in results]
        operands = np.array(counts, np.int64).view(np.uint32), jnp.array(fixed, dtype), *grid, *varied
        *saved, outputs = jax.ffi.ffi_call(self._target, shapes)(*operands)[len(SCRATCH) :]
        return saved, outputs


class _Frame:
    """The registers that hold the addresses of a call's operands and results."""

    def __init__(self, code: IRBuilder, expressions: Expressions, sizes: Sequence[int]) -> None:
        operands = ffi.buffers(code, "%frame", ffi.FRAME_OPERANDS, len(OPERANDS) + len(expressions.varied))
        results = ffi.buffers(code, "%frame", ffi.FRAME_RESULTS, len(SCRATCH) + len(sizes) + 1)
        self.at = dict(zip(OPERANDS, operands, strict=False)) | dict(zip(SCRATCH, results, strict=False))
        self.varied = operands[len(OPERANDS) :]
        *self.saved, self.outputs = results[len(SCRATCH) :]
        places = range(len(Counts._fields))
        self.counts = Counts(*(code.load("i64", code.gep(np.int64, self.at["sizes"], place)) for place in places))


def _prepare_function(expressions: Expressions, sizes: Sequence[int]) -> set[str]:
    """Define `@prepare`, which fills the step counts, the slots and the tables of time's terms."""
    code, dtype = Emitter(1), expressions.dtype
    frame = _Frame(code, expressions, sizes)
    at, counts, tables = frame.at, frame.counts, TableEmitter(code, expressions, frame.at)
    for side in (0, 1):
        code.store("i64", "0", code.gep(np.int64, at["totals"], side))
    with code.for_range(0, code.let(f"sub i64 {counts.stops}, 1")) as stretch:
        first = code.load("i64", code.gep(np.int64, at["totals"], stretch, 1, 1))
        steps = code.convert(tables.number("counts", stretch), dtype, np.int64)
        count = code.let(f"bitcast <1 x i64> {steps} to i64")
        code.store("i64", code.let(f"add i64 {first}, {count}"), code.gep(np.int64, at["totals"], stretch, 1, 2))
        tables.write_step_rows(stretch, first, count)
    with code.for_range(0, counts.stops) as stop:
        tables.write_stop_row(stop)
        code.store("i64", str(counts.times), code.gep(np.int64, at["slots"], stop))  # a spare slot, unless it is saved
    with code.for_range(0, counts.times) as slot:
        stop = code.let(f"zext i32 {code.load('i32', code.gep(np.int32, at['saved'], slot))} to i64")
        code.store("i64", slot, code.gep(np.int64, at["slots"], stop))
    plan = code.let(f"insertvalue {{i64, i64}} poison, i64 {counts.tasks}, 0")
    plan = code.let(f"insertvalue {{i64, i64}} {plan}, i64 {counts.threads}, 1")
    body = code.body(f"{{i64, i64}} {plan}")
    return {*code.declarations, f"define internal {{i64, i64}} @prepare(ptr %frame) {{\n{body}\n}}"}


def _task_function(expressions: Expressions, sizes: Sequence[int], width: int) -> set[str]:
    """Define `@task`, which runs one task's instances, a group at a time."""
    code, dtype = IRBuilder(1), expressions.dtype
    frame = _Frame(code, expressions, sizes)
    at, counts = frame.at, frame.counts
    varied_rows, output_rows, saved_rows = len(expressions.varied), len(expressions.outputs), expressions.saved_count

    def copy(source: str, target: str) -> None:
        code.store(scalar_type(dtype), code.load(scalar_type(dtype), source), target)

    def minimum(a: Index, b: Index) -> str:
        return code.let(f"select i1 {code.let(f'icmp slt i64 {a}, {b}')}, i64 {a}, i64 {b}")

    path_rows = code.let(f"mul i64 {counts.times}, {saved_rows}")
    rows = code.let(f"add i64 {path_rows}, {varied_rows + output_rows + saved_rows}")
    varied = code.gep(dtype, at["rooms"], code.let(f"mul i64 %worker, {rows}"), width)
    outputs, paths = (code.gep(dtype, varied, row, width) for row in (varied_rows, varied_rows + output_rows))
    loop_sizes = Sizes(width, width, counts.stops, rows=0, path_stride=width, path_limit=0)  # type: ignore[arg-type]
    tables = at["totals"], at["slots"], at["step_table"], at["stop_table"]
    loop_buffers = Buffers(varied, at["fixed"], *tables, paths, outputs, "null", "null")  # type: ignore[arg-type]
    arguments = [f"i64 {size}" for size in loop_sizes] + [f"ptr {buffer}" for buffer in loop_buffers]

    begin = code.let(f"mul i64 %index, {counts.task}")
    end = minimum(code.let(f"add i64 {begin}, {counts.task}"), counts.instances)
    last = code.let(f"sub i64 {end}, 1")
    with code.for_range(begin, end, width) as first:
        with code.for_range(0, width) as lane:
            instance = minimum(code.let(f"add i64 {first}, {lane}"), last)  # spare lanes repeat the last
            for row, array in enumerate(frame.varied):
                copy(code.gep(dtype, array, instance), code.gep(dtype, varied, row, width, lane))
        code.do(f"call void @run({', '.join(arguments)})")
        with code.for_range(first, minimum(code.let(f"add i64 {first}, {width}"), end)) as instance:
            lane = code.let(f"sub i64 {instance}, {first}")
            for row in range(output_rows):
                copy(
                    code.gep(dtype, outputs, row, width, lane),
                    code.gep(dtype, frame.outputs, instance, output_rows, row),
                )
            before = code.let(f"mul i64 {instance}, {counts.times}")
            with code.for_range(0, counts.times) as slot:
                source = code.gep(dtype, paths, slot, saved_rows * width, lane)
                place = code.let(f"add i64 {before}, {slot}")
                for array, size, row in zip(frame.saved, sizes, itertools.accumulate(sizes, initial=0), strict=False):
                    with code.for_range(0, size) as item:
                        copy(
                            code.gep(dtype, source, item, width, row * width), code.gep(dtype, array, place, size, item)
                        )
    return {f"define internal void @task(ptr %frame, i64 %worker, i64 %index) {{\n{code.body()}\n}}"}
