"""GPU kernels: the LLVM IR of one thread, its compilation to PTX, and its launch as a custom call of XLA.

PTX is the portable assembly that NVIDIA's driver finishes for its own card. XLA's target for it is tested there, but
is no public promise. So callers check a kernel before they trust it.
"""

import contextlib
import functools
import hashlib
import importlib.util
import json
import os
import re
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from numpy.typing import DTypeLike

from jaxpolio.compiler import machine
from jaxpolio.compiler.emit import Emitter, Scope
from jaxpolio.compiler.graph import Node, Unsupported
from jaxpolio.compiler.instructions import LIBRARY
from jaxpolio.compiler.ir_builder import Index, scalar_type

# What a GPU has no exact instruction for, by its name in the C library. libdevice has each after this prefix.
DEVICE_LIBRARY = {name: name for name in (*LIBRARY, "sin", "cos", "pow", "exp", "log", "log1p", "expm1")}
DEVICE_LIBRARY |= {"rem": "fmod"}
DEVICE_PREFIX = "__nv_"
INDEX_DTYPE = np.dtype(np.int32)  # of sizes and indices in arrays, since JAX may have no int64

# Later cards and drivers all take the code of earlier ones. These are Pascal's, and CUDA 11's.
GPU_PROCESSOR = machine.Processor("nvptx64-nvidia-cuda", "sm_60", "+ptx70")
BLOCK = 128  # threads, each of which can then have all 255 registers
LIBDEVICE = "nvvm/libdevice/libdevice.10.bc"

TARGET = "__gpu$xla.gpu.ptx"


class Thread(NamedTuple):
    """A module for no machine in particular, whose `@thread` takes its own index and then a pointer to each array."""

    text: str
    arrays: int


class ThreadEmitter(Emitter):
    """Emits the code of one thread of a GPU, in which each value is a plain scalar."""

    # Only what we fuse ourselves is fused. So no driver and no card has a choice that could change a bit.
    FLOAT_FLAGS = ""

    def vector(self, dtype: DTypeLike) -> str:
        return scalar_type(dtype)

    def constant(self, dtype: DTypeLike, number: str) -> str:
        return number

    def splat(self, dtype: DTypeLike, scalar: str) -> str:
        return scalar

    def any(self, mask: str) -> str:
        return mask

    def end_block(self) -> None:
        """Do nothing: the branch would need a stack, and code that suits a GPU is short."""

    def _alignment(self, address: str) -> str:
        return ""

    def intrinsic(self, name: str, dtype: np.dtype, values: list[str]) -> str:
        return super().intrinsic("fma" if name == "fmuladd" else name, dtype, values)

    def _emit_float(self, node: Node, scope: Scope, values: list[str]) -> str:
        if node.operation not in DEVICE_LIBRARY:
            return super()._emit_float(node, scope, values)
        name = DEVICE_PREFIX + DEVICE_LIBRARY[node.operation] + "f" * (node.dtype == np.float32)
        return self.call_external(name, scalar_type(node.dtype), values)

    def load_index(self, array: str, row: Index, column: int = 0) -> str:
        return self.convert(
            self.load(scalar_type(INDEX_DTYPE), self.gep(INDEX_DTYPE, array, row, 1, column)), INDEX_DTYPE, np.int64
        )

    @contextlib.contextmanager
    def if_index_below(self, count: str) -> Iterator[None]:
        """Threads come in whole blocks, so the last few may have nothing to do."""
        with self.if_then(self.let(f"icmp slt i64 %index, {count}")):
            yield

    def thread(self, arrays: Sequence[str]) -> Thread:
        """What has been written, as a function of the arrays that it knows by these names."""
        signature = ", ".join(["i64 %index", *(f"ptr noalias %{name}" for name in arrays)])
        function = f"define internal void @thread({signature}) alwaysinline {{\n{self.body()}\n}}"
        text = "\n".join([*sorted(self.declarations), "attributes #0 = { noinline nounwind }", function])
        return Thread(text, len(arrays))


class Ptx(NamedTuple):
    name: str
    text: str


def _kernel_module(thread: Thread, name: str) -> str:
    """Wrap the thread's code in a kernel that tells each thread its index."""
    arrays = ", ".join(f"ptr noalias %array{place}" for place in range(thread.arrays))
    return f"""{thread.text}
declare i32 @llvm.nvvm.read.ptx.sreg.ctaid.x()
declare i32 @llvm.nvvm.read.ptx.sreg.tid.x()
define ptx_kernel void @{name}({arrays}) {{
%block = call i32 @llvm.nvvm.read.ptx.sreg.ctaid.x()
%place = call i32 @llvm.nvvm.read.ptx.sreg.tid.x()
%first = mul nuw i32 %block, {BLOCK}
%own = add nuw i32 %first, %place
%index = zext i32 %own to i64
call void @thread(i64 %index, {arrays})
ret void
}}"""


@functools.lru_cache(maxsize=64)
def ptx_of(thread: Thread) -> Ptx:
    """Compile a thread's code to a kernel, whose name is a hash of that code."""
    name = f"jaxpolio_{hashlib.sha256(thread.text.encode()).hexdigest()[:16]}"
    text = f'target triple = "{GPU_PROCESSOR.triple}"\n{_kernel_module(thread, name)}'
    with machine.llvm_errors_as_unsupported():
        module, target = machine.parsed(GPU_PROCESSOR, text, 2, _library_for(thread))
        machine.optimise(module, target)
        return Ptx(name, target.emit_assembly(module))


def libdevice() -> Path | None:
    """NVIDIA's library of mathematical functions: from its wheel, which JAX's CUDA extra installs, or a toolkit."""
    wheels = importlib.util.find_spec("nvidia")
    places = (wheels and wheels.submodule_search_locations) or []
    folders = [Path(place, part) for place in places for part in ("cuda_nvcc", "cu13")]
    folders += [Path(os.environ[name]) for name in ("CUDA_ROOT", "CUDA_HOME", "CUDA_PATH") if os.environ.get(name)]
    files = [folder / LIBDEVICE for folder in (*folders, Path("/usr/local/cuda"))]
    return next(filter(Path.is_file, files), None)


def _library_for(thread: Thread) -> bytes:
    if not (needed := re.search(rf"@{DEVICE_PREFIX}(\w+)", thread.text)):
        return b""
    if not (path := libdevice()):
        raise Unsupported(
            f"{needed[1]} needs NVIDIA's libdevice, which the `cuda` extra installs and CUDA_ROOT can point to"
        )
    return path.read_bytes()


def launch(
    thread: Thread, threads: int, operands: Sequence[jax.Array], results: Sequence[jax.ShapeDtypeStruct]
) -> list[jax.Array]:
    """Run at least so many threads. Their arrays are the operands, and then the results."""
    # XLA need not give an empty array an address.
    operands = [each if each.size else jnp.zeros(1, each.dtype) for each in operands]
    shapes = [each if each.size else jax.ShapeDtypeStruct((1,), each.dtype) for each in results]
    found = custom_call(thread, -(-threads // BLOCK), operands, shapes)
    return [
        array if like.size else jnp.zeros(like.shape, like.dtype) for array, like in zip(found, results, strict=True)
    ]


def custom_call(
    thread: Thread, blocks: int, operands: Sequence[jax.Array], results: Sequence[jax.ShapeDtypeStruct]
) -> Sequence[jax.Array]:
    kernel = ptx_of(thread)
    fields = {"name": kernel.name, "kernel_type": "ptx", "kernel_data": kernel.text, "shared_mem_bytes": 0}
    fields |= {"grid_x": blocks, "grid_y": 1, "grid_z": 1, "block_x": BLOCK, "block_y": 1, "block_z": 1}
    fields |= {"output_indices": list(range(len(operands), thread.arrays))}
    # This is a dictionary of MLIR, which spells these values as JSON does.
    description = "{" + ", ".join(f"{name} = {json.dumps(value)}" for name, value in fields.items()) + "}"
    return jax.ffi.ffi_call(TARGET, results, custom_call_api_version=2, legacy_backend_config=description)(*operands)
