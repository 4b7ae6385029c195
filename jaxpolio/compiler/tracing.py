"""Tracing of a `Program` into `Expressions`: the graph of its start, step, stop and outputs, for any target."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import numpy as np

from jaxpolio.compiler.flatten import flatten, inputs_like
from jaxpolio.compiler.graph import (
    BOOL,
    FIXED,
    INSTANCE,
    TIME,
    Graph,
    NamedCalls,
    Node,
    depends_only_on_time,
    evaluate,
    nodes_of,
    reachable,
)
from jaxpolio.compiler.program import Carry, Interface, Program

TABLE_BLOCK = 2**13  # rows that are computed at once, since every term on the way to a column is an array too


class Stage(NamedTuple):
    """What a step or a stop does: from the carry and the `clock` inputs to the `results`."""

    clock: list[Node]  # a step's start and length, or a stop's marks
    results: list[Node]
    columns: list[Node]  # the terms that depend on time alone, which are tabulated once for all instances

    @property
    def row(self) -> np.dtype:
        """The structured dtype of a table's row. Each term keeps its own type, whatever the run's precision."""
        column_layout = [np.dtype(np.int32) if node.dtype == BOOL else node.dtype for node in self.columns]
        return np.dtype([(str(place), cell) for place, cell in enumerate(column_layout)], align=True)

    @property
    def column_layout(self) -> list[tuple[np.dtype, int]]:
        """Each column's type and offset in a row."""
        return [(cell[0], cell[1]) for cell in (self.row.fields or {}).values()]


class Expressions(NamedTuple):
    """A traced program: its input and carry nodes, and the nodes that each of its four functions returns."""

    dtype: np.dtype
    varied: list[Node]
    fixed: list[Node]
    carry: list[Node]
    start: list[Node]
    step: Stage
    stop: Stage  # its results are the carry, and then the saved values
    outputs: list[Node]
    # If not, the steps' table has a row for each stop, with the start and length of the first step that leads to it.
    row_for_each_step: bool = True

    def without_step_table(self) -> "Expressions":
        """Return a variant that computes time's terms in the loop: slower, but with memory that does not grow."""
        return self._replace(step=self.step._replace(columns=self.step.clock), row_for_each_step=False)

    @property
    def saved_count(self) -> int:
        return len(self.stop.results) - len(self.carry)

    def table(self, stage: Stage, fixed: np.ndarray, clock: Sequence[np.ndarray]) -> np.ndarray:
        """The bytes of the stage's columns, a row for each step or stop. `clock` has an array for each clock input."""
        inputs = dict(zip(self.fixed, fixed, strict=True))
        table = np.empty(len(clock[0]), stage.row)
        for first in range(0, len(table), TABLE_BLOCK):
            rows = slice(first, first + TABLE_BLOCK)
            inputs |= {node: column[rows].astype(self.dtype) for node, column in zip(stage.clock, clock, strict=True)}
            for place, column in enumerate(evaluate(stage.columns, inputs)):
                table[str(place)][rows] = column
        return table.view(np.uint8) if stage.columns else np.zeros(0, np.uint8)


def trace(program: Program[Carry], interface: Interface, calls: NamedCalls) -> Expressions:
    """Trace a program into expressions, and drop the part of its carry that no result needs."""
    graph = Graph(calls)
    scalar = jax.ShapeDtypeStruct((), interface.dtype)
    marks = jax.ShapeDtypeStruct((interface.marks,), interface.dtype)
    inputs = {
        name: inputs_like(graph, scalar, INSTANCE if name in interface.varied else FIXED) for name in interface.names
    }
    input_shapes = dict.fromkeys(inputs, scalar)
    start_jaxpr, carry_shapes = jax.make_jaxpr(program.start, return_shape=True)(input_shapes)
    carry = jax.tree.map(lambda like: inputs_like(graph, like), carry_shapes)

    def apply(function: Callable[..., object], *clock_shapes: jax.ShapeDtypeStruct) -> tuple[list[Node], list[Node]]:
        """The function's clock inputs, and its results."""
        clock = [inputs_like(graph, like, TIME) for like in clock_shapes]
        jaxpr = jax.make_jaxpr(function)(input_shapes, carry_shapes, *clock_shapes)
        results = flatten(graph, jaxpr, jax.tree.leaves((inputs, carry, clock)))
        return nodes_of(clock), nodes_of(results)

    started = nodes_of(flatten(graph, start_jaxpr, jax.tree.leaves(inputs)))
    step_clock, stepped = apply(program.step, scalar, scalar)
    stop_clock, stop_results = apply(program.stop, marks)
    _, finished = apply(program.finish)

    carried = nodes_of(jax.tree.leaves(carry))
    stopped = stop_results[: len(carried)]
    outputs = [node.to(interface.dtype) for node in finished]
    saved = [node.to(interface.dtype) for node in stop_results[len(carried) :]]
    live = _live_carry_indices(carried, stepped, stopped, outputs + saved)
    return Expressions(
        dtype=np.dtype(interface.dtype),
        varied=nodes_of([inputs[name] for name in interface.varied]),
        fixed=nodes_of([inputs[name] for name in interface.fixed]),
        carry=[carried[place] for place in live],
        start=[started[place] for place in live],
        step=_build_stage(step_clock, [stepped[place] for place in live]),
        stop=_build_stage(stop_clock, [stopped[place] for place in live] + saved),
        outputs=outputs,
    )


def _live_carry_indices(
    carried: list[Node], stepped: list[Node], stopped: list[Node], results: list[Node]
) -> list[int]:
    """Return the indices of the carry that the results depend on, through any number of steps and stops."""
    updates = {node: pair for node, *pair in zip(carried, stepped, stopped, strict=True)}
    needed = set(reachable(results, lambda node: updates.get(node, node.arguments)))
    return [place for place, node in enumerate(carried) if node in needed]


def _build_stage(clock: list[Node], results: list[Node]) -> Stage:
    used = reachable(results, lambda node: () if depends_only_on_time(node) else node.arguments)
    return Stage(clock, results, [node for node in used if depends_only_on_time(node)])
