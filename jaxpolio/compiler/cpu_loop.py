"""A program's whole loop for a CPU: a lane of a vector for each instance, with the carry in registers."""

import ctypes
from collections.abc import Set
from typing import NamedTuple

import numpy as np

from jaxpolio.compiler import machine
from jaxpolio.compiler.emit import Emitter
from jaxpolio.compiler.graph import BOOL, FLOAT64, reachable
from jaxpolio.compiler.ir_builder import Index
from jaxpolio.compiler.time_loop import LaneState, LoopEmitter
from jaxpolio.compiler.tracing import Expressions

MAX_CARRY_FOR_TWO_VECTORS = 12  # values
LANES_WITH_CALLS, SMALL_CARRY = 8, 8  # with so few values, twice the lanes
MAX_STACK = 2**20  # bytes


class Sizes(NamedTuple):
    """The loop's first arguments. Its code knows them by these names."""

    members: int  # of the batch: its instances, without the padding
    stride: int  # of a row of `varied` and `outputs`: a whole number of groups
    stops: int
    rows: int  # of the paths that are summed
    path_stride: int
    path_limit: int  # instances whose paths are kept


class Buffers(NamedTuple):
    """The loop's other arguments, each contiguous, as `LoopEmitter` has them. It adds to `sums` too."""

    varied: np.ndarray
    fixed: np.ndarray
    counts: np.ndarray
    slots: np.ndarray
    step_table: np.ndarray
    stop_table: np.ndarray
    paths: np.ndarray
    outputs: np.ndarray
    centre: np.ndarray  # for each row that is summed
    sums: np.ndarray  # [row, power, lane]


SIGNATURE = ", ".join([f"i64 %{name}" for name in Sizes._fields] + [f"ptr noalias %{name}" for name in Buffers._fields])
ARGUMENT_TYPES = [ctypes.c_int64] * len(Sizes._fields) + [ctypes.c_void_p] * len(Buffers._fields)


class Group(NamedTuple):
    """The instances that run side by side."""

    lanes: int
    vectors: int

    @property
    def width(self) -> int:
        return self.lanes * self.vectors


def group_for(expressions: Expressions, processor: machine.Processor, instances: int) -> Group:
    """Choose the group for calls of about so many instances.

    One vector alone waits on each result, and too many spill registers.
    """
    lanes = processor.lanes_for(expressions.dtype)
    if instances <= lanes:
        return Group(lanes, 1)
    if any(node.operation == "call" for node in reachable(expressions.step.results)):
        # Vectors would take turns in a shared function. One long one shares its branches and loops too.
        return Group(max(lanes, LANES_WITH_CALLS * (2 if len(expressions.carry) <= SMALL_CARRY else 1)), 1)
    return Group(lanes, 2 if len(expressions.carry) <= MAX_CARRY_FOR_TWO_VECTORS else 1)


def unoptimised_group_for(expressions: Expressions, processor: machine.Processor, instances: int) -> Group | None:
    """Choose a group so narrow that every value fits on the stack, as unoptimised code may need, or None."""
    roots = [*expressions.start, *expressions.step.results, *expressions.stop.results, *expressions.outputs]
    lanes = min(processor.lanes_for(expressions.dtype), instances, MAX_STACK // (8 * len(reachable(roots))))
    return Group(2 ** (lanes.bit_length() - 1), 1) if lanes else None


class CpuLoop:
    """The compiled loop. An unoptimised one compiles about ten times as fast, and runs several times as slowly."""

    def __init__(
        self, expressions: Expressions, processor: machine.Processor, instances: int, unoptimised: bool = False
    ) -> None:
        narrow = unoptimised_group_for(expressions, processor, instances) if unoptimised else None
        self.group, self.unoptimised = narrow or group_for(expressions, processor, instances), narrow is not None
        text = write_module(expressions, processor, self.group)
        self._compiled = machine.compile_function(processor, text, ARGUMENT_TYPES, unoptimised=self.unoptimised)

    def __call__(self, sizes: Sizes, buffers: Buffers) -> None:
        self._compiled.run(*sizes, *(array.ctypes.data for array in buffers))


def write_module(
    expressions: Expressions, processor: machine.Processor, group: Group, more: Set[str] = frozenset()
) -> str:
    """Return the loop's LLVM module as text, with any further declarations and functions in `more`."""
    code = Emitter(group.lanes)
    _VectorLoop(code, expressions).write(group.vectors)
    return machine.module_text(processor, SIGNATURE, code.body(), code.declarations | more)


class _VectorLoop(LoopEmitter):
    def write(self, vectors: int) -> None:
        """For each group of instances: the start, the loop through time, the outputs and the sums."""
        code = self._code
        fixed = self._load_fixed()
        with code.for_range(0, "%members", vectors * code.width) as instance:
            group = [
                self._start(fixed, *self._first_and_column(instance, index * code.width)) for index in range(vectors)
            ]
            self._run(group)
            for lanes in group:
                self._add_to_sums(lanes, self._valid_lanes(lanes, self._finish(lanes)))

    def _load_index(self, array: str, row: Index, column: int = 0) -> str:
        return self._code.load("i64", self._code.gep(np.int64, array, row, 1, column))

    def _first_and_column(self, instance: str, offset: int) -> tuple[str, str]:
        """Return a vector's first instance, and its column in the paths.

        Groups that keep no paths share a few columns, which stay in cache.
        """
        code = self._code
        first, kept = code.let(f"add i64 {instance}, {offset}"), code.let(f"icmp slt i64 {instance}, %path_limit")
        return first, code.let(f"select i1 {kept}, i64 {first}, i64 {offset}")

    def _valid_lanes(self, lanes: LaneState, status: str) -> str:
        """The mask of the lanes that are no padding, and whose results are sound."""
        code = self._code
        places = ", ".join(f"i64 {lane}" for lane in range(code.width))
        remaining = code.splat(np.int64, code.let(f"sub i64 %members, {lanes.first}"))
        present = code.let(f"icmp slt {code.vector(np.int64)} <{places}>, {remaining}")
        sound = code.let(f"fcmp oeq {self._vector} {status}, zeroinitializer")
        return code.let(f"and {code.vector(BOOL)} {present}, {sound}")

    def _add_to_sums(self, lanes: LaneState, counted: str) -> None:
        """Add the saved values, less the centre, and their squares to the sums, while they are in cache."""
        code = self._code
        double = code.vector(FLOAT64)
        with code.for_range(0, "%rows") as row:
            value = code.load(self._vector, code.gep(self._dtype, "%paths", row, "%path_stride", lanes.column))
            centre = self._load_shared(FLOAT64, code.gep(FLOAT64, "%centre", row))
            offset = code.let(f"fsub {double} {code.convert(value, self._dtype, FLOAT64)}, {centre}")
            offset = code.select(counted, FLOAT64, offset, "zeroinitializer")
            square = code.let(f"fmul contract {double} {offset}, {offset}")
            for power, term in enumerate([offset, square]):
                address = code.gep(FLOAT64, "%sums", row, 2 * code.width, power * code.width)
                total = code.load(double, address)
                code.store(double, code.let(f"fadd contract {double} {total}, {term}"), address)
