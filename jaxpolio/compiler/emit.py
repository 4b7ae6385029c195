"""Emission of scalar expressions as LLVM IR, in which each value is a vector with a lane for each instance."""

import functools
import hashlib
import itertools
from collections import ChainMap
from collections.abc import Callable, Iterable, Sequence
from typing import TypeAlias

import numpy as np
from numpy.typing import DTypeLike

from jaxpolio.compiler.graph import BOOL, FLOAT64, Function, Node, depth_first, reachable
from jaxpolio.compiler.instructions import COMPARISONS, LIBRARY
from jaxpolio.compiler.ir_builder import IRBuilder, literal, scalar_type

Scope: TypeAlias = ChainMap[Node, str]  # the register of each node that the current block can see; of a loop, its label

INTERLEAVE_LENGTH = 10  # operations on one vector of instances before the next has its turn
FLOAT_INSTRUCTIONS = {"add": "fadd", "sub": "fsub", "mul": "fmul", "div": "fdiv", "rem": "frem", "neg": "fneg"}
INTRINSICS = {"abs": "fabs", "round": "roundeven", "max": "maximum", "min": "minimum"}

PRODUCT_BAND = 10  # rows whose sums stay in registers: enough to keep the adders busy, with room for the entries


class Emitter(IRBuilder):
    """An `IRBuilder` that also emits the nodes of a graph."""

    FLOAT_FLAGS = "contract"

    def __init__(self, width: int) -> None:
        super().__init__(width)
        self._loop_results: dict[str, list[str]] = {}  # by the loop's label

    def emit(self, roots: Sequence[Node], scope: Scope) -> list[str]:
        """Write whatever the roots need that the scope lacks, and return their registers."""
        return self.emit_interleaved(roots, [scope])[0]

    def emit_interleaved(self, roots: Sequence[Node], scopes: Sequence[Scope]) -> list[list[str]]:
        """Do as `emit` for several vectors, a few nodes of each in turn, so one computes while another waits."""
        known = scopes[0]

        def follow(node: Node) -> Iterable[Node]:
            return () if node in known else _eager_arguments(node)

        needed = [node for node in reachable(roots, follow) if node not in known]
        if any(node.operation == "product" for node in needed):
            needed = _depth_first_order(needed, follow)
        for key, group in itertools.groupby(needed, _branch_of):
            nodes = list(group)
            if key is not None:
                self._emit_cond(nodes, scopes)
                continue
            for first, scope in itertools.product(range(0, len(nodes), INTERLEAVE_LENGTH), scopes):
                for node in nodes[first : first + INTERLEAVE_LENGTH]:
                    scope[node] = self._emit_node(node, scope)
        return [[scope[root] for root in roots] for scope in scopes]

    def _emit_cond(self, nodes: list[Node], scopes: Sequence[Scope]) -> None:
        """Emit the results of a `lax.cond`. Its true side is skipped unless some lane of some vector takes it."""
        if any(node.arguments[2] in nodes for node in nodes):
            # One result feeds another, so they come from conds in a row.
            for node in nodes:
                self._emit_cond([node], scopes)
            return
        masks = [scope[nodes[0].arguments[0]] for scope in scopes]
        usual = [[scope[node.arguments[2]] for node in nodes] for scope in scopes]
        cells = [self.allocas_for(nodes, row) for row in usual]
        either = functools.reduce(lambda a, b: self.let(f"or {self.vector(BOOL)} {a}, {b}"), masks)
        with self.if_then(self.any(either), rare=True):
            rare = self.emit_interleaved([node.arguments[1] for node in nodes], [scope.new_child() for scope in scopes])
            for mask, *rows in zip(masks, cells, rare, usual, strict=True):
                self._masked_store(mask, nodes, *rows)
        for scope, row in zip(scopes, cells, strict=True):
            scope.update(zip(nodes, self.load_all(nodes, row), strict=True))

    def _emit_while(self, node: Node, scope: Scope) -> str:
        """Emit a `lax.while_loop`. A lane whose condition fails keeps its values while the others go on."""
        carried, size = node.detail, len(node.detail)
        initial, condition, body = node.arguments[:size], node.arguments[size], node.arguments[size + 1 :]
        cells = self.allocas_for(initial, [scope[each] for each in initial])
        top = self.label()
        current = self.load_all(carried, cells)
        inner = scope.new_child(dict(zip(carried, current, strict=True)))
        (mask,) = self.emit([condition], inner)
        with self.if_then(self.any(mask), then=top):
            self._masked_store(mask, carried, cells, self.emit(body, inner), current)
        self._loop_results[top] = current
        return top

    def _masked_store(self, mask: str, nodes: Sequence[Node], cells: list[str], new: list[str], old: list[str]) -> None:
        for node, cell, chosen, other in zip(nodes, cells, new, old, strict=True):
            self.store(self.vector(node.dtype), self.select(mask, node.dtype, chosen, other), cell)

    def _emit_node(self, node: Node, scope: Scope) -> str:
        name = node.operation
        if name == "constant":
            return self.constant(node.dtype, literal(node.detail))
        if name == "loop":
            return self._emit_while(node, scope)
        values = [scope[argument] for argument in node.arguments]
        source = node.arguments[0].dtype
        if name == "call":
            return self._emit_call(node.detail, values)
        if name == "product":
            return _emit_product(self, node.detail, values)
        if name == "item" and node.arguments[0].operation == "product":
            return self.load(self.vector(source), self.gep(source, values[0], node.detail, self.width))
        if name == "item":
            return self._loop_results[values[0]][node.detail]
        if name == "select":
            return self.select(values[0], node.dtype, values[1], values[2])
        if name in ("convert", "bitcast"):
            return self.convert(values[0], source, node.dtype, name)
        if source.kind != "f":
            return self._emit_integer(name, source, values)
        return self._emit_float(node, scope, values)

    def _emit_float(self, node: Node, scope: Scope, values: list[str]) -> str:
        name, source = node.operation, node.arguments[0].dtype
        kind = self.vector(source)
        operands = ", ".join(values)
        if name in COMPARISONS:
            return self.let(f"fcmp {'u' if name == 'ne' else 'o'}{name} {kind} {operands}")
        if name in ("add", "sub") and (fused := self._emit_fma(node, scope)):
            return fused
        if name in FLOAT_INSTRUCTIONS:
            return self.let(f"{FLOAT_INSTRUCTIONS[name]} {self.FLOAT_FLAGS} {kind} {operands}")
        if name in (*LIBRARY, "log1p", "expm1"):  # the last two only of time
            doubles = [self.convert(value, source, FLOAT64) for value in values]
            return self.convert(self._emit_libm_call(name, doubles), FLOAT64, source)
        return self.intrinsic(INTRINSICS.get(name, name), source, values)

    def _emit_libm_call(self, name: str, values: list[str]) -> str:
        """A function of the C library, called on each lane. It is declared pure, so that it can leave a loop."""
        kind = self.vector(FLOAT64)
        pure = "nounwind willreturn memory(none) speculatable"
        inputs = [f"{kind} %input{index}" for index in range(len(values))]
        inner = Emitter(self.width)
        result = "poison"
        for lane in range(self.width):
            scalars = [f"double {inner.let(f'extractelement {each}, i64 {lane}')}" for each in inputs]
            value = inner.let(f"call double @{name}({', '.join(scalars)})")
            result = inner.let(f"insertelement {kind} {result}, double {value}, i64 {lane}")
        body = inner.body(f"{kind} {result}")
        self.declarations |= {
            f"declare double @{name}({', '.join(['double'] * len(values))}) {pure}",
            f"define internal {kind} @{name}_of_{self.width}({', '.join(inputs)}) #0 {pure} {{\n{body}\n}}",
        }
        return self.let(f"call {kind} @{name}_of_{self.width}({', '.join(f'{kind} {value}' for value in values)})")

    def _emit_call(self, function: Function, values: list[str]) -> str:
        if function.name not in self.defined:
            self._define(function)
        return self.let(f"call {self._signature(function, values)}")

    def _define(self, function: Function) -> None:
        inner = type(self)(self.width)
        registers = [f"%input{index}" for index in range(len(function.inputs))]
        (value,) = inner.emit([function.result], ChainMap(dict(zip(function.inputs, registers, strict=True))))
        body = inner.body(f"{self.vector(function.result.dtype)} {value}")
        definition = f"define internal {self._signature(function, registers)} #0 {{\n{body}\n}}"
        self.defined.add(function.name)
        self.declarations |= {*inner.declarations, definition}

    def _signature(self, function: Function, registers: list[str]) -> str:
        """The function's type, name and arguments, as both a call and its definition have them."""
        pairs = zip(function.inputs, registers, strict=True)
        arguments = ", ".join(f"{self.vector(node.dtype)} {register}" for node, register in pairs)
        return f"{self.vector(function.result.dtype)} @{function.name}({arguments})"

    def _emit_fma(self, node: Node, scope: Scope) -> str | None:
        """Emit a·b ± c as one instruction, for the product that is ready last. LLVM fuses none that is used twice."""
        products = [
            each for each in node.arguments if each.operation == "mul" and all(a in scope for a in each.arguments)
        ]
        if not products or node.arguments[0] is node.arguments[1]:  # a·b − a·b is exactly 0
            return None
        product = max(products, key=lambda each: each.depth)
        product_first = product is node.arguments[0]
        a, b = (scope[factor] for factor in product.arguments)
        c = scope[node.arguments[1] if product_first else node.arguments[0]]
        if node.operation == "sub" and product_first:
            c = self.let(f"fneg {self.vector(node.dtype)} {c}")
        elif node.operation == "sub":
            a = self.let(f"fneg {self.vector(node.dtype)} {a}")
        return self.intrinsic("fmuladd", node.dtype, [a, b, c])

    def _emit_integer(self, name: str, dtype: np.dtype, values: list[str]) -> str:
        kind = self.vector(dtype)
        sign = "s" if dtype.kind == "i" else "u"
        if name in COMPARISONS:
            return self.let(f"icmp {'' if name in ('eq', 'ne') else sign}{name} {kind} {', '.join(values)}")
        if name == "abs":
            return self.intrinsic(f"{sign}max", dtype, [values[0], self._emit_integer("neg", dtype, values)])
        if name in ("max", "min"):
            return self.intrinsic(sign + name, dtype, values)
        if name == "not":
            return self.let(f"xor {kind} {values[0]}, {self.constant(dtype, '-1')}")
        if name == "neg":
            return self.let(f"sub {kind} zeroinitializer, {values[0]}")
        shifts = {"shift_left": "shl", "shift_right": "ashr" if sign == "s" else "lshr"}
        instruction = (shifts | {"quotient": f"{sign}div", "rem": f"{sign}rem"}).get(name, name)
        return self.let(f"{instruction} {kind} {', '.join(values)}")

    def convert(self, value: str, source: DTypeLike, target: DTypeLike, name: str = "convert") -> str:
        source, target = np.dtype(source), np.dtype(target)
        if scalar_type(source) == scalar_type(target):
            return value
        instruction = name if name == "bitcast" else _cast_instruction(source, target)
        return self.let(f"{instruction} {self.vector(source)} {value} to {self.vector(target)}")


def _cast_instruction(source: np.dtype, target: np.dtype) -> str:
    sign = "s" if "i" in (source.kind, target.kind) else "u"
    wider = target.itemsize >= source.itemsize
    if source.kind == target.kind == "f":
        return "fpext" if wider else "fptrunc"
    if source.kind == "f":
        return f"fpto{sign}i"
    if target.kind == "f":
        return f"{sign}itofp"
    if not wider:
        return "trunc"
    return "sext" if source.kind == "i" else "zext"


def _eager_arguments(node: Node) -> Iterable[Node]:
    """The arguments that are computed before the node's own branch or loop begins."""
    if node.operation == "rare_select":
        return node.arguments[0], node.arguments[2]
    if node.operation == "loop":
        # Whatever is older than the loop's own inputs stays the same throughout it.
        born = min(each.order for each in node.detail)
        inside = reachable(node.arguments, lambda each: each.arguments if each.order >= born else ())
        return [each for each in inside if each.order < born]
    return node.arguments


def _depth_first_order(nodes: list[Node], follow: Callable[[Node], Iterable[Node]]) -> list[Node]:
    """The same nodes, depth first. Products and the results of each branch stay in their order, and together."""
    among = set(nodes)
    used = {argument for node in nodes for argument in follow(node)}
    firsts = [node for node in nodes if node.operation in ("product", "rare_select")]
    order = depth_first([*firsts, *(node for node in nodes if node not in used)], follow)
    return [node for node in order if node in among]


def _branch_of(node: Node) -> Node | None:
    return node.arguments[0] if node.operation == "rare_select" else None


def _emit_product(code: IRBuilder, matrix: np.ndarray, values: list[str]) -> str:
    """Emit a call that multiplies a matrix of constants by `values`, and return the address of the results."""
    bands = -(-len(matrix) // PRODUCT_BAND)
    rows = -(-len(matrix) // bands)
    packed = np.pad(matrix, ((0, bands * rows - len(matrix)), (0, 0))).reshape(bands, rows, -1).transpose(0, 2, 1)
    name, kind = f"product_{hashlib.sha256(packed.tobytes()).hexdigest()[:16]}_{rows}", code.vector(matrix.dtype)
    if name not in code.defined:
        code.defined.add(name)
        code.declarations |= _product_definitions(type(code)(code.width), name, packed)
    given, results = code.alloca_array(kind, len(values)), code.alloca_array(kind, bands * rows)
    for place, value in enumerate(values):
        code.store(kind, value, code.gep(matrix.dtype, given, place, code.width))
    code.do(f"call void @{name}(ptr {given}, ptr {results})")
    return results


def _product_definitions(code: IRBuilder, name: str, packed: np.ndarray) -> set[str]:
    """Define the product as a loop that keeps a band of rows in registers.

    `packed` is the matrix as [band, column, row], so that it is read in order.
    """
    dtype, (bands, columns, rows) = packed.dtype, packed.shape
    kind, scalar = code.vector(dtype), scalar_type(dtype)
    with code.for_range(0, bands) as band:
        sums = [code.alloca(kind, "zeroinitializer") for _ in range(rows)]
        entries = code.gep(dtype, f"@{name}_matrix", band, columns * rows)
        with code.for_range(0, columns) as column:
            value = code.load(kind, code.gep(dtype, "%given", column, code.width))
            for row, cell in enumerate(sums):
                entry = code.splat(dtype, code.load(scalar, code.gep(dtype, entries, column, rows, row)))
                code.store(kind, code.intrinsic("fmuladd", dtype, [entry, value, code.load(kind, cell)]), cell)
        for row, cell in enumerate(sums):
            code.store(
                kind, code.load(kind, cell), code.gep(dtype, "%results", band, rows * code.width, row * code.width)
            )
    numbers = ", ".join(f"{scalar} {literal(number)}" for number in packed.flat)
    return code.declarations | {
        f"@{name}_matrix = internal constant [{packed.size} x {scalar}] [{numbers}], align 64",
        f"define internal void @{name}(ptr noalias %given, ptr noalias %results) #0 {{\n{code.body()}\n}}",
    }
