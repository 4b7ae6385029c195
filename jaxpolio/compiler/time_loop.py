"""The loop through time, as every target writes it. A target says which instances run, and where paths go."""

import abc
from collections import ChainMap
from typing import Generic, NamedTuple, TypeVar

import jax
import numpy as np
from numpy.typing import DTypeLike

from jaxpolio.compiler.assembly import Index, scalar_type
from jaxpolio.compiler.emit import Scope, Writer
from jaxpolio.compiler.graph import Node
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


class Lanes(NamedTuple):
    """One vector of instances in the code that is being written."""

    first: str  # the index of its first instance
    column: str  # in the paths
    scope: Scope
    cells: list[str]  # which hold the carry


class LoopWriter(abc.ABC):
    """Its code knows these by name: the numbers `stops`, `stride` and `path_stride`; the arrays of `Shared`; and
    `varied` [input, instance], `paths` [slot, saved value, instance] and `outputs` [output, instance].
    """

    def __init__(self, code: Writer, expressions: Expressions) -> None:
        self._code = code
        self._expressions = expressions
        self._dtype = expressions.dtype
        self._vector = code.vector(expressions.dtype)

    @abc.abstractmethod
    def _whole(self, array: str, row: Index, column: int = 0) -> str:
        """Load an item of `counts` or `slots`, as an i64."""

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

    def _load_carry(self, lanes: Lanes) -> Scope:
        carry = self._expressions.carry
        return lanes.scope.new_child(dict(zip(carry, self._code.read(carry, lanes.cells), strict=True)))

    def _start(self, fixed: Scope, first: str, column: str) -> Lanes:
        code, varied = self._code, self._expressions.varied
        addresses = [code.at(self._dtype, "%varied", row, "%stride", first) for row in range(len(varied))]
        loaded = [code.load(self._vector, address) for address in addresses]
        scope = fixed.new_child(dict(zip(varied, loaded, strict=True)))
        cells = code.cells_for(self._expressions.carry, code.emit(self._expressions.start, scope))
        return Lanes(first, column, scope, cells)

    def _step_columns(self, stop: str, first: str, step: str) -> dict[Node, str]:
        """For one of the steps that lead to a stop. Those begin with the step `first`."""
        code, stage = self._code, self._expressions.step
        if self._expressions.row_for_each_step:
            return self._load_columns(stage, "%step_table", step)
        columns, (time, length) = self._load_columns(stage, "%step_table", stop), stage.clock
        taken = code.convert(code.splat(np.int64, code.let(f"sub i64 {step}, {first}")), np.int64, self._dtype)
        elapsed = code.let(f"fmul {self._vector} {taken}, {columns[length]}")
        return columns | {time: code.let(f"fadd {self._vector} {columns[time]}, {elapsed}")}

    def _advance(self, group: list[Lanes], stage: Stage, columns: dict[Node, str]) -> list[list[str]]:
        """Update the carry of each vector, and return its other results."""
        code, carry = self._code, self._expressions.carry
        scopes = [self._load_carry(lanes).new_child(dict(columns)) for lanes in group]
        results = code.emit_together(stage.results, scopes)
        for lanes, values in zip(group, results, strict=True):
            for node, cell, value in zip(carry, lanes.cells, values[: len(carry)], strict=True):
                code.store(code.vector(node.dtype), value, cell)
        return [values[len(carry) :] for values in results]

    def _run(self, group: list[Lanes]) -> None:
        """For each stop, the steps that lead to it and then the stop itself."""
        code, at_stop = self._code, self._expressions.stop
        with code.count(0, "%stops") as stop:
            first = self._whole("%counts", stop)
            with code.count(first, self._whole("%counts", stop, 1)) as step:
                self._advance(group, self._expressions.step, self._step_columns(stop, first, step))
            slot = self._whole("%slots", stop)
            self._save(group, slot, self._advance(group, at_stop, self._load_columns(at_stop, "%stop_table", stop)))

    def _save(self, group: list[Lanes], slot: str, saved: list[list[str]]) -> None:
        code = self._code
        first_row = code.let(f"mul i64 {slot}, {self._expressions.saved_count}")
        for lanes, values in zip(group, saved, strict=True):
            paths = code.at(self._dtype, "%paths", first_row, "%path_stride", lanes.column)
            for place, value in enumerate(values):
                code.store(self._vector, value, code.at(self._dtype, paths, place, "%path_stride"))

    def _finish(self, lanes: Lanes) -> str:
        """Write the outputs, and return the first."""
        code = self._code
        nodes, scope = self._expressions.outputs, self._load_carry(lanes)
        for first in range(0, len(nodes), OUTPUTS_IN_BLOCK):
            code.end_block()
            for place, value in enumerate(code.emit(nodes[first : first + OUTPUTS_IN_BLOCK], scope), first):
                code.store(self._vector, value, code.at(self._dtype, "%outputs", place, "%stride", lanes.first))
        return scope[nodes[0]]
