"""A GPU for the tests: the CPU, on which a loop gives the code of a thread each index in turn.

All else is the product's own: that code, its arrays, its blocks of threads, and the programs around it.
"""

import contextlib
import functools
import re
from unittest import mock

import jax

from jaxpolio.compiler import ffi, machine, ptx
from jaxpolio.compiler.ir_builder import IRBuilder
from jaxpolio.compiler.ptx import BLOCK, DEVICE_PREFIX
from jaxpolio.engine import gpu
from jaxpolio.pure import calls, primitive


@functools.cache
def _target(thread, blocks, operands, flushed):
    """Each of XLA's tasks is a block. As on a card, denormal numbers are kept, unless they are to be `flushed`."""
    processor, code = machine.host(), IRBuilder(1)
    arrays = ffi.buffers(code, "%frame", ffi.FRAME_OPERANDS, operands)
    arrays += ffi.buffers(code, "%frame", ffi.FRAME_RESULTS, thread.arrays - operands)
    needs, enter, leave = machine.FLUSH_ARM if processor.arm else machine.FLUSH_X86
    keeping = re.sub(r"= or (\w+) (%\w+), (\d+)", lambda found: f"= and {found[1]} {found[2]}, {~int(found[3])}", enter)
    code.do(enter if flushed else keeping)
    first = code.let(f"mul i64 %block, {BLOCK}")
    with code.for_range(first, code.let(f"add i64 {first}, {BLOCK}")) as index:
        code.do(f"call void @thread(i64 {index}, {', '.join(f'ptr {array}' for array in arrays)})")
    code.do(leave)
    parts = [
        f'target triple = "{processor.triple}"',
        thread.text.replace(f"@{DEVICE_PREFIX}", "@"),  # the C library stands in for libdevice
        needs,
        *sorted(ffi.handler_functions()),
        f"define internal void @task(ptr %frame, i64 %worker, i64 %block) {{\n{code.body()}\n}}",
        f"define internal {{i64, i64}} @prepare(ptr %frame) {{\nret {{i64, i64}} {{i64 {blocks}, i64 2}}\n}}",
    ]
    return ffi.register(processor, "\n".join(parts))


def on_host(thread, blocks, operands, results, flushed=False):
    return jax.ffi.ffi_call(_target(thread, blocks, len(operands), flushed), results)(*operands)


def forget():
    """Whatever was compiled with another way to launch."""
    gpu._gpu_kernel.cache_clear()
    calls._gpu_handler.cache_clear()
    primitive.bind_solve.clear_cache()


@contextlib.contextmanager
def emulated_gpu(launch=on_host):
    """`device="gpu"` and `jp.solve` then run here. It gives the code of each thread that is launched."""
    launched, devices = [], jax.local_devices

    def call(thread, blocks, operands, results):
        launched.append(thread)
        return launch(thread, blocks, operands, results)

    def local_devices(backend=None):
        return devices(backend="cpu" if backend == "gpu" else backend)

    with contextlib.ExitStack() as stack:
        stack.enter_context(mock.patch.object(ptx, "custom_call", call))
        stack.enter_context(mock.patch.object(jax, "local_devices", local_devices))
        stack.enter_context(mock.patch.object(primitive, "_is_for_gpu", lambda context: True))
        stack.callback(forget)
        forget()
        yield launched
