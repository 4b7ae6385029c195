"""A program's whole loop for a CPU: a lane of a vector for each instance, with the carry in registers."""

import ctypes
from collections import ChainMap
from collections.abc import Set
from typing import NamedTuple

import numpy as np
from numpy.typing import DTypeLike

from jaxpolio.compiler import machine
from jaxpolio.compiler.assembly import scalar_type
from jaxpolio.compiler.emit import Scope, Writer
from jaxpolio.compiler.graph import BOOL, FLOAT, Node, reachable
from jaxpolio.compiler.tracing import Expressions, Stage

MOST_CARRIED = 12  # values, for two vectors side by side
LANES_WITH_CALLS = 8
OUTPUTS_IN_BLOCK = 64
MOST_STACK = 2**20  # bytes


class Sizes(NamedTuple):
    """The loop's first arguments. Its code knows them by these names."""

    members: int  # of the batch: its instances, without the padding
    stride: int  # of a row of `varied` and `outputs`: a whole number of groups
    stops: int
    rows: int  # of the paths that are summed
    path_stride: int
    path_limit: int  # instances whose paths are kept


class Buffers(NamedTuple):
    """The loop's other arguments, each contiguous. It writes to `paths`, `outputs` and `sums`."""

    varied: np.ndarray  # [input, instance]
    fixed: np.ndarray
    counts: np.ndarray  # the steps so far: 0, and then at each stop
    slots: np.ndarray  # where in the paths each stop writes
    step_table: np.ndarray
    stop_table: np.ndarray
    paths: np.ndarray  # [slot, saved value, instance]
    outputs: np.ndarray  # [output, instance]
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
    """For calls of about so many instances. One vector alone waits on each result, and too many spill registers."""
    lanes = processor.lanes_for(expressions.dtype)
    if instances <= lanes:
        return Group(lanes, 1)
    if any(node.operation == "call" for node in reachable(expressions.step.results)):
        # Vectors would take turns in a shared function. One long one shares its branches and loops too.
        return Group(max(lanes, LANES_WITH_CALLS), 1)
    return Group(lanes, 2 if len(expressions.carry) <= MOST_CARRIED else 1)


def hasty_group_for(expressions: Expressions, processor: machine.Processor, instances: int) -> Group | None:
    """Without optimisation each value may get a place of its own on the stack. None if they could not all fit."""
    roots = [*expressions.start, *expressions.step.results, *expressions.stop.results, *expressions.outputs]
    lanes = min(processor.lanes_for(expressions.dtype), instances, MOST_STACK // (8 * len(reachable(roots))))
    return Group(2 ** (lanes.bit_length() - 1), 1) if lanes else None


class CpuLoop:
    """The compiled loop. A `hasty` one compiles about ten times as fast, and runs several times as slowly."""

    def __init__(
        self, expressions: Expressions, processor: machine.Processor, instances: int, hasty: bool = False
    ) -> None:
        narrow = hasty_group_for(expressions, processor, instances) if hasty else None
        self.group, self.hasty = narrow or group_for(expressions, processor, instances), narrow is not None
        text = write_module(expressions, processor, self.group)
        self._compiled = machine.compile_function(processor, text, ARGUMENT_TYPES, hasty=self.hasty)

    def __call__(self, sizes: Sizes, buffers: Buffers) -> None:
        self._compiled.run(*sizes, *(array.ctypes.data for array in buffers))


def write_module(
    expressions: Expressions, processor: machine.Processor, group: Group, more: Set[str] = frozenset()
) -> str:
    """`more` has further declarations and functions."""
    code = Writer(group.lanes)
    _LoopWriter(code, expressions).write(group.vectors)
    return machine.module_text(processor, SIGNATURE, code.body(), code.declarations | more)


class _Lanes(NamedTuple):
    """One vector of instances in the code that is being written."""

    first: str  # the index of its first instance
    column: str  # in the paths
    scope: Scope
    cells: list[str]  # which hold the carry


class _LoopWriter:
    def __init__(self, code: Writer, expressions: Expressions) -> None:
        self._code = code
        self._expressions = expressions
        self._dtype = expressions.dtype
        self._vector = code.vector(expressions.dtype)

    def write(self, vectors: int) -> None:
        """For each group of instances: start; then steps and a stop, for each stop; then the outputs and the sums."""
        code = self._code
        fixed = self._load_fixed()
        with code.count(0, "%members", vectors * code.width) as instance:
            group = [self._start(fixed, instance, index * code.width) for index in range(vectors)]
            with code.count(0, "%stops") as stop:
                self._steps(group, stop)
                self._stop(group, stop)
            for lanes in group:
                self._finish(lanes)

    def _load_shared(self, dtype: DTypeLike, address: str) -> str:
        """One number, in every lane."""
        return self._code.splat(dtype, self._code.load(scalar_type(dtype), address))

    def _load_fixed(self) -> Scope:
        scope: Scope = ChainMap()
        for index, node in enumerate(self._expressions.fixed):
            scope[node] = self._load_shared(self._dtype, self._code.at(self._dtype, "%fixed", index))
        return scope

    def _load_columns(self, stage: Stage, table: str, row: str) -> dict[Node, str]:
        code = self._code
        columns = {}
        for node, (stored, offset) in zip(stage.columns, stage.cells, strict=True):
            address = code.at(np.uint8, table, row, stage.row.itemsize, offset)
            columns[node] = code.convert(self._load_shared(stored, address), stored, node.dtype)
        return columns

    def _load_carry(self, lanes: _Lanes) -> Scope:
        carry = self._expressions.carry
        return lanes.scope.new_child(dict(zip(carry, self._code.read(carry, lanes.cells), strict=True)))

    def _start(self, fixed: Scope, instance: str, offset: int) -> _Lanes:
        code, varied = self._code, self._expressions.varied
        first = code.let(f"add i64 {instance}, {offset}")
        addresses = [code.at(self._dtype, "%varied", row, "%stride", first) for row in range(len(varied))]
        loaded = [code.load(self._vector, address) for address in addresses]
        scope = fixed.new_child(dict(zip(varied, loaded, strict=True)))
        cells = code.cells_for(self._expressions.carry, code.emit(self._expressions.start, scope))
        # Where no paths are kept, every group writes to the same few columns, which stay in cache.
        kept = code.let(f"icmp slt i64 {instance}, %path_limit")
        column = code.let(f"select i1 {kept}, i64 {first}, i64 {offset}")
        return _Lanes(first, column, scope, cells)

    def _advance(self, group: list[_Lanes], stage: Stage, table: str, row: str) -> list[list[str]]:
        """Update the carry of each vector, and return its other results."""
        code, carry = self._code, self._expressions.carry
        columns = self._load_columns(stage, table, row)
        scopes = [self._load_carry(lanes).new_child(dict(columns)) for lanes in group]
        results = code.emit_together(stage.results, scopes)
        for lanes, values in zip(group, results, strict=True):
            for node, cell, value in zip(carry, lanes.cells, values[: len(carry)], strict=True):
                code.store(code.vector(node.dtype), value, cell)
        return [values[len(carry) :] for values in results]

    def _steps(self, group: list[_Lanes], stop: str) -> None:
        code = self._code
        first, end = (code.load("i64", code.at(np.int64, "%counts", stop, 1, side)) for side in (0, 1))
        with code.count(first, end) as step:
            self._advance(group, self._expressions.step, "%step_table", step)

    def _stop(self, group: list[_Lanes], stop: str) -> None:
        code = self._code
        slot = code.load("i64", code.at(np.int64, "%slots", stop))
        first_row = code.let(f"mul i64 {slot}, {self._expressions.saved_count}")
        saved = self._advance(group, self._expressions.stop, "%stop_table", stop)
        for lanes, values in zip(group, saved, strict=True):
            paths = code.at(self._dtype, "%paths", first_row, "%path_stride", lanes.column)
            for place, value in enumerate(values):
                code.store(self._vector, value, code.at(self._dtype, paths, place, "%path_stride"))

    def _finish(self, lanes: _Lanes) -> None:
        code = self._code
        nodes, scope = self._expressions.outputs, self._load_carry(lanes)
        for first in range(0, len(nodes), OUTPUTS_IN_BLOCK):
            code.end_block()
            for place, value in enumerate(code.emit(nodes[first : first + OUTPUTS_IN_BLOCK], scope), first):
                code.store(self._vector, value, code.at(self._dtype, "%outputs", place, "%stride", lanes.first))
        self._add_to_sums(lanes, self._counted(lanes, scope[nodes[0]]))

    def _counted(self, lanes: _Lanes, status: str) -> str:
        """The mask of the lanes that are no padding, and whose results are sound."""
        code = self._code
        places = ", ".join(f"i64 {lane}" for lane in range(code.width))
        remaining = code.splat(np.int64, code.let(f"sub i64 %members, {lanes.first}"))
        present = code.let(f"icmp slt {code.vector(np.int64)} <{places}>, {remaining}")
        sound = code.let(f"fcmp oeq {self._vector} {status}, zeroinitializer")
        return code.let(f"and {code.vector(BOOL)} {present}, {sound}")

    def _add_to_sums(self, lanes: _Lanes, counted: str) -> None:
        """Add the saved values, less the centre, and their squares to the sums, while they are in cache."""
        code = self._code
        double = code.vector(FLOAT)
        with code.count(0, "%rows") as row:
            value = code.load(self._vector, code.at(self._dtype, "%paths", row, "%path_stride", lanes.column))
            centre = self._load_shared(FLOAT, code.at(FLOAT, "%centre", row))
            offset = code.let(f"fsub {double} {code.convert(value, self._dtype, FLOAT)}, {centre}")
            offset = code.select(counted, FLOAT, offset, "zeroinitializer")
            square = code.let(f"fmul contract {double} {offset}, {offset}")
            for power, term in enumerate([offset, square]):
                address = code.at(FLOAT, "%sums", row, 2 * code.width, power * code.width)
                total = code.load(double, address)
                code.store(double, code.let(f"fadd contract {double} {total}, {term}"), address)
