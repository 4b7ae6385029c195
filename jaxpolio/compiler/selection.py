"""Two compiled loops that NumPy does several times as slowly: systematic resampling, and gathering columns."""

import ctypes
import functools
from collections.abc import Callable

import numpy as np

from jaxpolio.compiler import machine
from jaxpolio.compiler.graph import Unsupported
from jaxpolio.compiler.ir_builder import IRBuilder

C_INT64, C_POINTER = ctypes.c_int64, ctypes.c_void_p


def select(weights: np.ndarray, scales: np.ndarray, offsets: np.ndarray, chosen: np.ndarray) -> None:
    """Resample each row of contiguous `weights` [row, particle] systematically, and write the indices to `chosen`.

    A row's weights are laid end to end, times its scale, from its offset on. Each integer from 1 then lies on one
    weight, whose flat index goes to that row of `chosen`. A row's scaled weights must sum to its length, and an
    offset lie well within (0, 1). `chosen` needs one spare item.
    """
    rows, size = weights.shape
    if compiled := _compiled(_select_code):
        compiled.run(rows, size, *(each.ctypes.data for each in (weights, scales, offsets, chosen)))
        return
    bins = (weights.cumsum(axis=1) * scales[:, None] + offsets[:, None]).astype(np.int64)
    chosen[: weights.size] = np.bincount((bins + size * np.arange(rows)[:, None]).ravel())[:-1].cumsum()


def gather(source: np.ndarray, columns: np.ndarray, target: np.ndarray) -> None:
    """target[:] = source[:, columns], for float64 in contiguous rows."""
    if compiled := _compiled(_gather_code):
        strides = (each.strides[0] // 8 for each in (source, target))
        compiled.run(*target.shape, *strides, *(each.ctypes.data for each in (source, columns, target)))
    else:
        target[:] = source[:, columns]


@functools.cache
def _compiled(write: Callable[[IRBuilder], dict[str, type]]) -> machine.Compiled | None:
    """Compile the function that `write` emits, or return None where LLVM cannot run."""
    arguments = write(code := IRBuilder(1))
    signature = ", ".join(f"{'i64' if kind is C_INT64 else 'ptr noalias'} %{name}" for name, kind in arguments.items())
    try:
        processor = machine.host()
        text = machine.module_text(processor, signature, code.body(), code.declarations)
        return machine.compile_function(processor, text, list(arguments.values()))
    except Unsupported:
        return None


def _select_code(code: IRBuilder) -> dict[str, type]:
    """Emit `select` with no branch on the weights: each marks its first slot, and a running maximum fills in."""
    with code.for_range(0, "%rows") as row:
        scale, offset = (code.load("double", code.gep(float, name, row)) for name in ("%scales", "%offsets"))
        first = code.let(f"mul i64 {row}, %size")
        end, places = code.let(f"add i64 {first}, %size"), code.gep(np.int64, "%chosen", first)
        with code.for_range(0, "%size") as place:
            code.store("i64", "0", code.gep(np.int64, places, place))
        total, next_slot = code.alloca("double", "0.0"), code.alloca("i64", "0")
        with code.for_range(first, end) as index:
            code.store("i64", index, code.gep(np.int64, places, code.load("i64", next_slot)))
            weight = code.load("double", code.gep(float, "%weights", index))
            code.store("double", so_far := code.let(f"fadd double {code.load('double', total)}, {weight}"), total)
            height = code.let(f"fadd double {code.let(f'fmul double {so_far}, {scale}')}, {offset}")
            code.store("i64", code.let(f"fptosi double {height} to i64"), next_slot)
        latest = code.alloca("i64", "0")
        with code.for_range(0, "%size") as place:
            marks = [code.load("i64", address := code.gep(np.int64, places, place)), code.load("i64", latest)]
            carried = code.call_external("llvm.smax.i64", "i64", marks)
            code.store("i64", carried, address)
            code.store("i64", carried, latest)
    return dict.fromkeys(["rows", "size"], C_INT64) | dict.fromkeys(
        ["weights", "scales", "offsets", "chosen"], C_POINTER
    )


def _gather_code(code: IRBuilder) -> dict[str, type]:
    with code.for_range(0, "%rows") as row, code.for_range(0, "%size") as place:
        column = code.load("i64", code.gep(np.int64, "%columns", place))
        value = code.load("double", code.gep(float, "%source", row, "%source_stride", column))
        code.store("double", value, code.gep(float, "%target", row, "%target_stride", place))
    sizes = dict.fromkeys(["rows", "size", "source_stride", "target_stride"], C_INT64)
    return sizes | dict.fromkeys(["source", "columns", "target"], C_POINTER)
