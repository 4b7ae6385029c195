"""A builder for the text of one LLVM function: its registers, memory, branches and counted loops."""

import contextlib
import itertools
from collections.abc import Iterator, Sequence
from typing import TypeAlias

import numpy as np
from numpy.typing import DTypeLike

from jaxpolio.compiler.graph import BOOL, Node

Index: TypeAlias = int | str  # an i64: a number, or its register


def scalar_type(dtype: DTypeLike) -> str:
    dtype = np.dtype(dtype)
    return {"f8": "double", "f4": "float", "b1": "i1"}.get(dtype.str[1:], f"i{8 * dtype.itemsize}")


class IRBuilder:
    """Builds the body of one LLVM function, on vectors of `width` lanes.

    Values, addresses and types (`kind`) are strings of LLVM IR. Whatever changes lives in a stack slot from
    `alloca`, which LLVM promotes to a register.
    """

    def __init__(self, width: int) -> None:
        self.width = width
        self._allocas: list[str] = []
        self._lines: list[str] = []
        self._serial = itertools.count()
        self.defined: set[str] = set()  # functions
        self.declarations: set[str] = set()

    def body(self, result: str = "void") -> str:
        return "\n".join([*self._allocas, *self._lines, f"ret {result}"])

    def vector(self, dtype: DTypeLike) -> str:
        return f"<{self.width} x {scalar_type(dtype)}>"

    def let(self, instruction: str) -> str:
        """Append an instruction, and return the new register that holds its result."""
        register = f"%v{next(self._serial)}"
        self._lines.append(f"{register} = {instruction}")
        return register

    def load(self, kind: str, address: str) -> str:
        return self.let(f"load {kind}, ptr {address}{self._alignment(address)}")

    def store(self, kind: str, value: str, address: str) -> None:
        self._lines.append(f"store {kind} {value}, ptr {address}{self._alignment(address)}")

    def _alignment(self, address: str) -> str:
        """A stack slot is aligned for its type, but a vector in an array may start at any element."""
        return "" if address.startswith("%cell") else ", align 4"

    def alloca(self, kind: str, value: str) -> str:
        """Allocate a stack slot, store the value in it, and return its address."""
        name = f"%cell{next(self._serial)}"
        self._allocas.append(f"{name} = alloca {kind}")
        self.store(kind, value, name)
        return name

    def alloca_array(self, kind: str, count: int) -> str:
        """Allocate `count` values on the stack, and return their address."""
        name = f"%row{next(self._serial)}"
        self._allocas.append(f"{name} = alloca {kind}, i64 {count}")
        return name

    def do(self, instruction: str) -> None:
        """Append an instruction as it stands."""
        self._lines.append(instruction)

    def end_block(self) -> None:
        """End the basic block with a branch that is never taken, and that LLVM cannot remove.

        LLVM's time to compile grows with the square of a block's length.
        """
        with self.if_then(self.let(f"load volatile i1, ptr {self.alloca('i1', 'false')}"), rare=True):
            self.do("ret void")
            self.label()

    def allocas_for(self, nodes: Sequence[Node], values: Sequence[str]) -> list[str]:
        return [self.alloca(self.vector(node.dtype), value) for node, value in zip(nodes, values, strict=True)]

    def load_all(self, nodes: Sequence[Node], cells: Sequence[str]) -> list[str]:
        return [self.load(self.vector(node.dtype), cell) for node, cell in zip(nodes, cells, strict=True)]

    def gep(self, dtype: DTypeLike, array: str, row: Index, stride: Index = 1, column: Index = 0) -> str:
        """Return the address of array[row · stride + column], by `getelementptr`."""
        row_start = self.let(f"mul nsw i64 {row}, {stride}")
        offset = self.let(f"add nsw i64 {row_start}, {column}")
        return self.let(f"getelementptr inbounds {scalar_type(dtype)}, ptr {array}, i64 {offset}")

    def byte_offset(self, record: str, offset: Index) -> str:
        return self.let(f"getelementptr inbounds i8, ptr {record}, i64 {offset}")

    def constant(self, dtype: DTypeLike, number: str) -> str:
        return f"splat ({scalar_type(dtype)} {number})"

    def splat(self, dtype: DTypeLike, scalar: str) -> str:
        kind = self.vector(dtype)
        first = self.let(f"insertelement {kind} poison, {scalar_type(dtype)} {scalar}, i64 0")
        return self.let(f"shufflevector {kind} {first}, {kind} poison, <{self.width} x i32> zeroinitializer")

    def select(self, mask: str, dtype: DTypeLike, chosen: str, other: str) -> str:
        return self.let(
            f"select {self.vector(BOOL)} {mask}, {self.vector(dtype)} {chosen}, {self.vector(dtype)} {other}"
        )

    def any(self, mask: str) -> str:
        bits = self.let(f"bitcast {self.vector(BOOL)} {mask} to i{self.width}")
        return self.let(f"icmp ne i{self.width} {bits}, 0")

    def label(self) -> str:
        """Begin a basic block, and return its label."""
        name = f"top{next(self._serial)}"
        self._lines += [f"br label %{name}", f"{name}:"]
        return name

    @contextlib.contextmanager
    def if_then(self, condition: str, then: str | None = None, rare: bool = False) -> Iterator[None]:
        """A block that runs if the condition holds. With the label `then`, it goes back there: a loop."""
        serial = next(self._serial)
        weights = ', !prof !{!"branch_weights", i32 1, i32 200}' if rare else ""
        self._lines += [f"br i1 {condition}, label %yes{serial}, label %no{serial}{weights}", f"yes{serial}:"]
        yield
        self._lines += [f"br label %{then or f'no{serial}'}", f"no{serial}:"]

    @contextlib.contextmanager
    def for_range(self, start: Index, end: Index, stride: int = 1) -> Iterator[str]:
        """Emit a loop over range(start, end, stride), and yield the register of its index."""
        counter = self.alloca("i64", str(start))
        top = self.label()
        index = self.load("i64", counter)
        with self.if_then(self.let(f"icmp slt i64 {index}, {end}"), then=top):
            yield index
            self.store("i64", self.let(f"add nsw i64 {index}, {stride}"), counter)

    def intrinsic(self, name: str, dtype: np.dtype, values: list[str]) -> str:
        kind = self.vector(dtype)
        lanes = "" if kind == scalar_type(dtype) else f"v{self.width}"
        return self.call_external(
            f"llvm.{name}.{lanes}{'f' if dtype.kind == 'f' else 'i'}{8 * dtype.itemsize}", kind, values
        )

    def call_external(self, name: str, kind: str, values: list[str]) -> str:
        """Call a function from elsewhere, whose arguments and result are of one kind."""
        self.declarations.add(f"declare {kind} @{name}({', '.join([kind] * len(values))})")
        return self.let(f"call {kind} @{name}({', '.join(f'{kind} {value}' for value in values)})")


def literal(number: np.number) -> str:
    """Return a number as an LLVM constant."""
    if number.dtype.kind == "f":
        # By its bits, which no conversion may touch.
        return f"bitcast (i{8 * number.itemsize} {number.view(f'i{number.itemsize}')} to {scalar_type(number.dtype)})"
    return str(int(number))
