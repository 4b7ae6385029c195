"""The `native` kernel: a program's whole time loop as vector instructions, with the state in registers."""

import ctypes
from collections import ChainMap
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxpolio.compiler import machine
from jaxpolio.compiler.emit import Scope, Writer, scalar_type
from jaxpolio.compiler.flatten import flatten, inputs_like
from jaxpolio.compiler.graph import (
    BOOL,
    FIXED,
    FLOAT,
    MEMBER,
    TIME,
    Graph,
    Node,
    evaluate,
    nodes_of,
    reachable,
    time_only,
)
from jaxpolio.core.grid import Grid
from jaxpolio.engine.program import Batch, BoundKernel, KernelSpec, Program, slots_of, stop_marks

SIZES = ("members", "stride", "stops", "rows", "path_stride", "path_limit")
ARRAYS = ("varied", "fixed", "counts", "slots", "step_table", "stop_table", "paths", "outputs", "centre", "sums")
SIGNATURE = ", ".join([f"i64 %{name}" for name in SIZES] + [f"ptr noalias %{name}" for name in ARRAYS])


class Stage(NamedTuple):
    """What a step or a stop does: from the carry and the `clock` inputs to the `results`."""

    clock: list[Node]
    results: list[Node]
    columns: list[Node]  # the terms that depend on time alone, which are tabulated once for all members

    @property
    def row(self) -> np.dtype:
        """Of the table. Each term keeps its own type, and so every bit, whatever the run's precision."""
        cells = [np.dtype(np.int32) if node.dtype == BOOL else node.dtype for node in self.columns]
        return np.dtype([(str(place), cell) for place, cell in enumerate(cells)], align=True)


class Expressions(NamedTuple):
    varied: list[Node]
    fixed: list[Node]
    carry: list[Node]
    start: list[Node]
    step: Stage
    stop: Stage  # its results are the carry, and then the saved values
    outputs: list[Node]


def express(spec: KernelSpec, program: Program) -> Expressions:
    """Trace the program, and drop the part of its carry that no result needs."""
    graph, scalar = Graph(), jax.ShapeDtypeStruct((), spec.dtype)
    marks = jax.ShapeDtypeStruct((2 + len(spec.system.shares),), spec.dtype)
    values = {name: inputs_like(graph, scalar, MEMBER if name in spec.varied else FIXED) for name in spec.names}
    shapes = dict.fromkeys(values, scalar)
    opening, carry_shapes = jax.make_jaxpr(program.start, return_shape=True)(shapes)
    carry = jax.tree.map(lambda like: inputs_like(graph, like), carry_shapes)

    def apply(function: Any, *likes: Any) -> tuple[list[Node], list[Node]]:
        clock = [inputs_like(graph, like, TIME) for like in likes]
        jaxpr = jax.make_jaxpr(function)(shapes, carry_shapes, *likes)
        return nodes_of(clock), nodes_of(flatten(graph, jaxpr, jax.tree.leaves((values, carry, clock))))

    start, carried = nodes_of(flatten(graph, opening, jax.tree.leaves(values))), nodes_of(jax.tree.leaves(carry))
    (step_clock, stepped), (stop_clock, stopped) = apply(program.step, scalar, scalar), apply(program.stop, marks)
    outputs = [node.to(spec.dtype) for node in apply(program.finish)[1]]
    saved = [node.to(spec.dtype) for node in stopped[len(carried) :]]
    updates = {node: pair for node, *pair in zip(carried, stepped, stopped, strict=False)}
    needed = set(reachable(outputs + saved, lambda node: updates.get(node, node.arguments)))

    def live(nodes: list[Node]) -> list[Node]:
        return [node for node, cell in zip(nodes, carried, strict=False) if cell in needed]

    varied, fixed = (nodes_of([values[name] for name in names]) for names in (spec.varied, spec.fixed))
    stages = _stage(step_clock, live(stepped)), _stage(stop_clock, live(stopped) + saved)
    return Expressions(varied, fixed, live(carried), live(start), *stages, outputs)


def _stage(clock: list[Node], results: list[Node]) -> Stage:
    used = reachable(results, lambda node: () if time_only(node) else node.arguments)
    return Stage(clock, results, [node for node in used if time_only(node)])


class Lanes(NamedTuple):
    """One vector of members in the code that is being written."""

    first: str
    column: str  # in the paths
    scope: Scope
    cells: list[str]


def write_module(expressions: Expressions, dtype: Any, processor: machine.Processor, vectors: int) -> str:
    """For each group of members: start; then steps and a stop, for each stop; then the outputs and the sums."""
    varied, fixed, carry, start, step, stop, outputs = expressions
    code = Writer(processor.vector_bytes // np.dtype(dtype).itemsize)
    vector, saved_count = code.vector(dtype), len(stop.results) - len(carry)

    def shared(kind: Any, address: str) -> str:
        return code.splat(kind, code.load(scalar_type(kind), address))

    def begin(member: str, offset: int) -> Lanes:
        first = code.let(f"add i64 {member}, {offset}")
        addresses = [code.at(dtype, "%varied", row, "%stride", first) for row in range(len(varied))]
        scope = constants.new_child({n: code.load(vector, at) for n, at in zip(varied, addresses, strict=True)})
        cells = [code.cell(code.vector(n.dtype), v) for n, v in zip(carry, code.emit(start, scope), strict=True)]
        # Where no paths are kept, every group writes to the same few columns, which stay in cache.
        column = code.let(f"select i1 {code.let(f'icmp slt i64 {member}, %path_limit')}, i64 {first}, i64 {offset}")
        return Lanes(first, column, scope, cells)

    def carry_in(lanes: Lanes) -> Scope:
        pairs = zip(carry, lanes.cells, strict=True)
        return lanes.scope.new_child({node: code.load(code.vector(node.dtype), cell) for node, cell in pairs})

    def advance(group: list[Lanes], stage: Stage, table: str, row: str) -> list[list[str]]:
        layout, columns = stage.row, {}
        for node, (kind, offset, *_) in zip(stage.columns, (layout.fields or {}).values(), strict=True):
            address = code.at(np.uint8, table, row, layout.itemsize, offset)
            columns[node] = code.convert(shared(kind, address), kind, node.dtype)
        results = code.emit_together(stage.results, [carry_in(lanes).new_child(dict(columns)) for lanes in group])
        for lanes, values in zip(group, results, strict=True):
            for node, cell, value in zip(carry, lanes.cells, values, strict=False):
                code.store(code.vector(node.dtype), value, cell)
        return [values[len(carry) :] for values in results]

    constants = ChainMap({node: shared(dtype, code.at(dtype, "%fixed", index)) for index, node in enumerate(fixed)})
    with code.count(0, "%members", vectors * code.width) as member:
        group = [begin(member, index * code.width) for index in range(vectors)]
        with code.count(0, "%stops") as index:
            bounds = [code.load("i64", code.at(np.int64, "%counts", index, 1, side)) for side in (0, 1)]
            with code.count(bounds[0], bounds[1]) as row:
                advance(group, step, "%step_table", row)
            first_row = code.let(f"mul i64 {code.load('i64', code.at(np.int64, '%slots', index))}, {saved_count}")
            for lanes, saved in zip(group, advance(group, stop, "%stop_table", index), strict=True):
                paths = code.at(dtype, "%paths", first_row, "%path_stride", lanes.column)
                for place, value in enumerate(saved):
                    code.store(vector, value, code.at(dtype, paths, place, "%path_stride"))
        for lanes in group:
            results = code.emit(outputs, carry_in(lanes))
            for place, value in enumerate(results):
                code.store(vector, value, code.at(dtype, "%outputs", place, "%stride", lanes.first))
            _write_sums(code, dtype, lanes.first, lanes.column, results[0])
    return machine.module_text(processor, SIGNATURE, code.body(), code.declarations)


def _write_sums(code: Writer, dtype: Any, member: str, column: str, status: str) -> None:
    """Add the group's saved values, less the centre, and their squares to the sums, while they are in cache."""
    whole, double = code.vector(np.int64), code.vector(FLOAT)
    lanes = f"<{', '.join(f'i64 {lane}' for lane in range(code.width))}>"
    present = code.let(f"icmp slt {whole} {lanes}, {code.splat(np.int64, code.let(f'sub i64 %members, {member}'))}")
    sound = code.let(f"fcmp oeq {code.vector(dtype)} {status}, zeroinitializer")
    counted = code.let(f"and {code.vector(BOOL)} {present}, {sound}")
    with code.count(0, "%rows") as row:
        value = code.load(code.vector(dtype), code.at(dtype, "%paths", row, "%path_stride", column))
        centre = code.splat(FLOAT, code.load("double", code.at(FLOAT, "%centre", row)))
        offset = code.let(f"fsub {double} {code.convert(value, dtype, FLOAT)}, {centre}")
        offset = code.select(counted, FLOAT, offset, "zeroinitializer")
        for power, term in enumerate([offset, code.let(f"fmul contract {double} {offset}, {offset}")]):
            address = code.at(FLOAT, "%sums", row, 2 * code.width, power * code.width)
            code.store(double, code.let(f"fadd contract {double} {code.load(double, address)}, {term}"), address)


def _aligned(shape: Sequence[int], dtype: Any) -> np.ndarray:
    """An empty array that starts on a cache line, so that no vector straddles two."""
    size = int(np.prod(shape)) * np.dtype(dtype).itemsize
    raw = np.empty(size + 64, np.uint8)
    return raw[-raw.ctypes.data % 64 :][:size].view(dtype).reshape(shape)


class NativeKernel:
    name = "native"

    def __init__(self, spec: KernelSpec, program: Program) -> None:
        processor, self._dtype = machine.host(), np.dtype(spec.dtype)
        self._lanes = processor.vector_bytes // self._dtype.itemsize
        self._expressions = express(spec, program)
        vectors = processor.vectors_for(len(self._expressions.carry))
        self.width = self._lanes * vectors
        text = write_module(self._expressions, self._dtype, processor, vectors)
        types = [ctypes.c_int64] * len(SIZES) + [ctypes.c_void_p] * len(ARRAYS)
        self._run = machine.compile_function(processor, text, types)

    def _table(self, stage: Stage, fixed: np.ndarray, clock: Sequence[np.ndarray]) -> np.ndarray:
        inputs = dict(zip(self._expressions.fixed, fixed, strict=True))
        inputs |= {node: column.astype(self._dtype) for node, column in zip(stage.clock, clock, strict=True)}
        table = np.empty(len(clock[0]), stage.row)
        for place, column in enumerate(evaluate(stage.columns, inputs)):
            table[str(place)] = column
        return table

    def bind(self, fixed: np.ndarray, grid: Grid, probe: bool = False) -> BoundKernel:
        expressions, dtype, width = self._expressions, self._dtype, self.width
        fixed, times = fixed.astype(dtype), len(grid.saved)
        saved_count = len(expressions.stop.results) - len(expressions.carry)
        tables = (
            np.append(0, np.cumsum(grid.counts)),
            slots_of(grid),
            self._table(expressions.step, fixed, grid.steps()),
            self._table(expressions.stop, fixed, list(stop_marks(grid, probe).T)),
        )

        def run(varied: np.ndarray, keep: bool = False, centre: np.ndarray | None = None) -> Batch:
            members, rows = varied.shape[1], 0 if centre is None else centre.size
            # An odd number of groups, so that rows do not all fall on the same lines of the cache.
            stride = (-(-members // width) | 1) * width
            padded = _aligned((len(varied), stride), dtype)
            padded[:, :members], padded[:, members:] = varied, varied[:, -1:]
            paths = _aligned((times + 1, saved_count, stride if keep else width), dtype)
            outputs, sums = _aligned((len(expressions.outputs), stride), dtype), _aligned((rows, 2, self._lanes), FLOAT)
            sums[:] = 0
            arrays = (padded, fixed, *tables, paths, outputs, np.ascontiguousarray(centre, FLOAT), sums)
            sizes = (members, stride, len(grid.stops), rows, paths.shape[2], members if keep else 0)
            self._run(*sizes, *(array.ctypes.data for array in arrays))
            return Batch(outputs[:, :members], paths[:times, :, : members if keep else 0], sums.sum(axis=2).T)

        return run
