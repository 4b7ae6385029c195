"""The code that every target shares: the loop through time, and the filling of the tables of time's terms."""

import abc
from collections import ChainMap
from collections.abc import Mapping
from typing import Generic, NamedTuple, TypeVar

import jax
import numpy as np
from numpy.typing import DTypeLike

from jaxpolio.compiler.emit import Emitter, Scope
from jaxpolio.compiler.graph import Node
from jaxpolio.compiler.ir_builder import Index, scalar_type
from jaxpolio.compiler.tracing import Expressions, Stage

OUTPUTS_IN_BLOCK = 64
Arrays = TypeVar("Arrays", np.ndarray, jax.Array)


class Shared(NamedTuple, Generic[Arrays]):
    """The arrays that all instances read."""

    fixed: Arrays
    counts: Arrays  # the steps so far: 0, and then at each stop
    slots: Arrays  # where in the paths each stop writes
    step_table: Arrays  # the bytes of the terms that depend on time alone
    stop_table: Arrays


class LaneState(NamedTuple):
    """The registers and stack slots of one vector of instances."""

    first: str  # the index of its first instance
    column: str  # in the paths
    scope: Scope
    allocas: list[str]  # which hold the carry


class LoopEmitter(abc.ABC):
    """Emits the loop through time. A target's subclass says which instances run, and where paths go.

    The code refers to these by name: the numbers `stops`, `stride` and `path_stride`; the arrays of `Shared`; and
    `varied` [input, instance], `paths` [slot, saved value, instance] and `outputs` [output, instance].
    """

    def __init__(self, code: Emitter, expressions: Expressions) -> None:
        self._code = code
        self._expressions = expressions
        self._dtype = expressions.dtype
        self._vector = code.vector(expressions.dtype)

    @abc.abstractmethod
    def _load_index(self, array: str, row: Index, column: int = 0) -> str:
        """Load an item of `counts` or `slots`, as an i64."""

    def _load_shared(self, dtype: DTypeLike, address: str) -> str:
        """Load one number into every lane."""
        return self._code.splat(dtype, self._code.load(scalar_type(dtype), address))

    def _load_fixed(self) -> Scope:
        scope: Scope = ChainMap()
        for index, node in enumerate(self._expressions.fixed):
            scope[node] = self._load_shared(self._dtype, self._code.gep(self._dtype, "%fixed", index))
        return scope

    def _load_columns(self, stage: Stage, table: str, row: str) -> dict[Node, str]:
        code = self._code
        columns = {}
        for node, (stored, offset) in zip(stage.columns, stage.column_layout, strict=True):
            address = code.gep(np.uint8, table, row, stage.row.itemsize, offset)
            columns[node] = code.convert(self._load_shared(stored, address), stored, node.dtype)
        return columns

    def _load_carry(self, lanes: LaneState) -> Scope:
        carry = self._expressions.carry
        return lanes.scope.new_child(dict(zip(carry, self._code.load_all(carry, lanes.allocas), strict=True)))

    def _start(self, fixed: Scope, first: str, column: str) -> LaneState:
        code, varied = self._code, self._expressions.varied
        addresses = [code.gep(self._dtype, "%varied", row, "%stride", first) for row in range(len(varied))]
        loaded = [code.load(self._vector, address) for address in addresses]
        scope = fixed.new_child(dict(zip(varied, loaded, strict=True)))
        allocas = code.allocas_for(self._expressions.carry, code.emit(self._expressions.start, scope))
        return LaneState(first, column, scope, allocas)

    def _step_columns(self, stop: str, first: str, step: str) -> dict[Node, str]:
        """Return the registers of time's terms for a step. The steps that lead to `stop` begin with `first`."""
        code, stage = self._code, self._expressions.step
        if self._expressions.row_for_each_step:
            return self._load_columns(stage, "%step_table", step)
        columns, (time, length) = self._load_columns(stage, "%step_table", stop), stage.clock
        taken = code.convert(code.splat(np.int64, code.let(f"sub i64 {step}, {first}")), np.int64, self._dtype)
        elapsed = code.let(f"fmul {self._vector} {taken}, {columns[length]}")
        return columns | {time: code.let(f"fadd {self._vector} {columns[time]}, {elapsed}")}

    def _advance(self, group: list[LaneState], stage: Stage, columns: dict[Node, str]) -> list[list[str]]:
        """Update the carry of each vector, and return its other results."""
        code, carry = self._code, self._expressions.carry
        scopes = [self._load_carry(lanes).new_child(dict(columns)) for lanes in group]
        results = code.emit_interleaved(stage.results, scopes)
        for lanes, values in zip(group, results, strict=True):
            for node, cell, value in zip(carry, lanes.allocas, values[: len(carry)], strict=True):
                code.store(code.vector(node.dtype), value, cell)
        return [values[len(carry) :] for values in results]

    def _run(self, group: list[LaneState]) -> None:
        """Emit the loop over the stops: the steps that lead to each, and then the stop itself."""
        code, at_stop = self._code, self._expressions.stop
        with code.for_range(0, "%stops") as stop:
            first = self._load_index("%counts", stop)
            with code.for_range(first, self._load_index("%counts", stop, 1)) as step:
                self._advance(group, self._expressions.step, self._step_columns(stop, first, step))
            slot = self._load_index("%slots", stop)
            self._save(group, slot, self._advance(group, at_stop, self._load_columns(at_stop, "%stop_table", stop)))

    def _save(self, group: list[LaneState], slot: str, saved: list[list[str]]) -> None:
        code = self._code
        first_row = code.let(f"mul i64 {slot}, {self._expressions.saved_count}")
        for lanes, values in zip(group, saved, strict=True):
            paths = code.gep(self._dtype, "%paths", first_row, "%path_stride", lanes.column)
            for place, value in enumerate(values):
                code.store(self._vector, value, code.gep(self._dtype, paths, place, "%path_stride"))

    def _finish(self, lanes: LaneState) -> str:
        """Write the outputs, and return the first."""
        code = self._code
        nodes, scope = self._expressions.outputs, self._load_carry(lanes)
        for first in range(0, len(nodes), OUTPUTS_IN_BLOCK):
            code.end_block()
            for place, value in enumerate(code.emit(nodes[first : first + OUTPUTS_IN_BLOCK], scope), first):
                code.store(self._vector, value, code.gep(self._dtype, "%outputs", place, "%stride", lanes.first))
        return scope[nodes[0]]


class GridArrays(NamedTuple):
    """The grid as arrays. No steps lead to its first stop, so the first three have an entry for each other stop."""

    starts: jax.Array
    lengths: jax.Array  # of each step
    counts: jax.Array  # of the steps, as floats
    marks: jax.Array  # [stop, mark]
    saved: jax.Array  # the stops that are saved, by index, in int32


class TableEmitter:
    """Emits code that fills the tables of time's terms, where the fixed inputs are not known until the call.

    `at` has the addresses of `fixed`, `starts`, `lengths`, `marks`, `step_table` and `stop_table`.
    """

    def __init__(self, code: Emitter, expressions: Expressions, at: Mapping[str, str]) -> None:
        self._code, self._expressions, self._at = code, expressions, at
        self._fixed: Scope = ChainMap(
            {node: self.number("fixed", place) for place, node in enumerate(expressions.fixed)}
        )

    def number(self, array: str, *place: Index) -> str:
        code, dtype = self._code, self._expressions.dtype
        return code.load(code.vector(dtype), code.gep(dtype, self._at[array], *place))

    def write_step_rows(self, stretch: str, first: str, count: str) -> None:
        """Write `count` rows of the step table, from the row `first`, for the steps between two stops."""
        code, dtype = self._code, self._expressions.dtype
        kind, start, length = code.vector(dtype), self.number("starts", stretch), self.number("lengths", stretch)
        with code.for_range(0, count) as step:
            place = code.convert(code.splat(np.int64, step), np.int64, dtype)
            time = code.let(f"fadd {kind} {start}, {code.let(f'fmul {kind} {place}, {length}')}")
            self._write_row(self._expressions.step, [time, length], "step_table", code.let(f"add i64 {first}, {step}"))

    def write_stop_row(self, stop: str) -> None:
        width = len(self._expressions.stop.clock)
        marks = [self.number("marks", stop, width, place) for place in range(width)]
        self._write_row(self._expressions.stop, marks, "stop_table", stop)

    def _write_row(self, stage: Stage, clock: list[str], table: str, row: str) -> None:
        code = self._code
        values = code.emit(stage.columns, self._fixed.new_child(dict(zip(stage.clock, clock, strict=True))))
        for node, value, (stored, offset) in zip(stage.columns, values, stage.column_layout, strict=True):
            address = code.gep(np.uint8, self._at[table], row, stage.row.itemsize, offset)
            code.store(code.vector(stored), code.convert(value, node.dtype, stored), address)
