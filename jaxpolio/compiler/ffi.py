"""How XLA calls compiled code: its foreign function interface, and its pool of threads.

The layouts are those of xla/ffi/api/c_api.h, which comes with jaxlib.
"""

import ctypes
import functools
import hashlib
import re
import threading
from pathlib import Path

import jax

from jaxpolio.compiler import machine
from jaxpolio.compiler.graph import Unsupported
from jaxpolio.compiler.ir_builder import IRBuilder

KNOWN_VERSIONS = ((0, 3), (0, 4), (0, 5))  # whose headers have the offsets below

# In bytes.
FRAME_EXTENSION, FRAME_API, FRAME_CONTEXT, FRAME_OPERANDS, FRAME_RESULTS = 8, 16, 24, 72, 112
BUFFER_DATA = 24
EXTENSION_TYPE, EXTENSION_METADATA, METADATA_QUERY = 8, 24, 1
METADATA_VERSION, VERSION_SIZE, METADATA_TRAITS, METADATA_STATE = 8, 24, 32, 40
API_DESTROY_ERROR, API_SCHEDULE = 64, 136

# What the threads of one call share. It is on the heap, since a thread may only start once the call has returned.
JOB_FRAME, JOB_TASKS, JOB_CLAIMED, JOB_DONE, JOB_WORKERS, JOB_HOLDERS, JOB_SIZE = range(0, 56, 8)

_registered: dict[str, machine.Compiled] = {}  # XLA never forgets a target, so its code must stay
_registering = threading.Lock()


@functools.cache
def known_version() -> tuple[int, int]:
    """Return the version of XLA's FFI in this jaxlib, or raise `Unsupported` if its layouts are unknown."""
    try:
        header = (Path(jax.ffi.include_dir()) / "xla/ffi/api/c_api.h").read_text("utf-8")
        major, minor = map(int, re.findall(r"#define XLA_FFI_API_M(?:AJ|IN)OR (\d+)", header))
    except (OSError, ValueError) as error:
        raise Unsupported("this jaxlib does not say which version of XLA's interface it has") from error
    if (major, minor) not in KNOWN_VERSIONS:
        raise Unsupported(f"it does not know version {major}.{minor} of XLA's interface")
    return major, minor


def register(processor: machine.Processor, text: str) -> str:
    """Compile the module's `handle`, register it as an FFI target, and return the target's name.

    The name is a hash of the code, as JAX's own caches need.
    """
    name = f"jaxpolio_{hashlib.sha256(text.encode()).hexdigest()[:32]}"
    with _registering:
        if name not in _registered:
            _registered[name] = machine.compile_permanently(processor, text, "handle", [ctypes.c_void_p])
            jax.ffi.register_ffi_target(name, jax.ffi.pycapsule(_registered[name].run), platform="cpu")
    return name


def buffers(code: IRBuilder, frame: str, side: int, count: int) -> list[str]:
    """The addresses of the first operands or results."""
    listed = _load_pointer(code, frame, side)
    return [_load_pointer(code, _load_pointer(code, listed, 8 * place), BUFFER_DATA) for place in range(count)]


def handler_functions() -> set[str]:
    """`handle`, which XLA calls, and what it needs. The module must define these two:

    `{i64, i64} prepare(frame)` runs first, and gives the number of tasks and the most threads to use.
    `void task(frame, worker, index)` does one. No two threads have the same worker's number.
    """
    return {
        "declare ptr @calloc(i64, i64)\ndeclare void @free(ptr)\ndeclare i32 @sched_yield()",
        f"define ptr @handle(ptr %frame) {{\n{_handle_body()}\n}}",
        f"define internal void @work(ptr %job) {{\n{_work_body()}\n}}",
        f"define internal void @release(ptr %job) {{\n{_release_body()}\n}}",
        "define internal void @help(ptr %job) {\ncall void @work(ptr %job)\ncall void @release(ptr %job)\nret void\n}",
    }


def _load_pointer(code: IRBuilder, record: str, offset: int) -> str:
    return code.load("ptr", code.byte_offset(record, offset))


def _fetch_add(code: IRBuilder, offset: int, amount: int) -> str:
    """Add atomically to one of the job's counters, and return its value before."""
    return code.let(f"atomicrmw add ptr {code.byte_offset('%job', offset)}, i64 {amount} seq_cst")


def _work_body() -> str:
    """Claim tasks until none is left. The frame is sure to exist only while one is unfinished."""
    code = IRBuilder(1)
    worker, tasks = _fetch_add(code, JOB_WORKERS, 1), code.load("i64", code.byte_offset("%job", JOB_TASKS))
    top = code.label()
    index = _fetch_add(code, JOB_CLAIMED, 1)
    with code.if_then(code.let(f"icmp slt i64 {index}, {tasks}"), then=top):
        code.do(f"call void @task(ptr {_load_pointer(code, '%job', JOB_FRAME)}, i64 {worker}, i64 {index})")
        _fetch_add(code, JOB_DONE, 1)
    return code.body()


def _release_body() -> str:
    code = IRBuilder(1)
    with code.if_then(code.let(f"icmp eq i64 {_fetch_add(code, JOB_HOLDERS, -1)}, 1")):
        code.do("call void @free(ptr %job)")
    return code.body()


def _handle_body() -> str:
    """The calling thread works too, and waits only for tasks that have begun. So a busy pool cannot block it."""
    code = IRBuilder(1)
    _answer_metadata_query(code)
    plan = code.let("call {i64, i64} @prepare(ptr %frame)")
    tasks, threads = (code.let(f"extractvalue {{i64, i64}} {plan}, {place}") for place in (0, 1))
    code.do(f"%job = call ptr @calloc(i64 1, i64 {JOB_SIZE})")
    code.store("ptr", "%frame", code.byte_offset("%job", JOB_FRAME))
    code.store("i64", tasks, code.byte_offset("%job", JOB_TASKS))
    code.store("i64", threads, code.byte_offset("%job", JOB_HOLDERS))
    with code.for_range(1, threads):
        _schedule_worker(code)
    code.do("call void @work(ptr %job)")
    top = code.label()
    done = code.let(f"load atomic i64, ptr {code.byte_offset('%job', JOB_DONE)} seq_cst, align 8")
    with code.if_then(code.let(f"icmp slt i64 {done}, {tasks}"), then=top):
        code.let("call i32 @sched_yield()")
    code.do("call void @release(ptr %job)")
    return code.body("ptr null")


def _answer_metadata_query(code: IRBuilder) -> None:
    """XLA first asks a handler which version it was written for."""
    extension = _load_pointer(code, "%frame", FRAME_EXTENSION)
    with code.if_then(code.let(f"icmp ne ptr {extension}, null")):
        kind = code.load("i32", code.byte_offset(extension, EXTENSION_TYPE))
        with code.if_then(code.let(f"icmp eq i32 {kind}, {METADATA_QUERY}")):
            metadata, (major, minor) = _load_pointer(code, extension, EXTENSION_METADATA), known_version()
            version = f"{{i64 {VERSION_SIZE}, ptr null, i32 {major}, i32 {minor}}}"
            code.store("{i64, ptr, i32, i32}", version, code.byte_offset(metadata, METADATA_VERSION))
            code.store("i32", "0", code.byte_offset(metadata, METADATA_TRAITS))
            code.store("i64", "0", code.byte_offset(metadata, METADATA_STATE))
            code.do("ret ptr null")
            code.label()


def _schedule_worker(code: IRBuilder) -> None:
    """Where XLA has no pool, it gives an error, and the calling thread does all the work."""
    error = _call_api(code, API_SCHEDULE, "ptr", [_load_pointer(code, "%frame", FRAME_CONTEXT), "@help", "%job"])
    with code.if_then(code.let(f"icmp ne ptr {error}, null")):
        _call_api(code, API_DESTROY_ERROR, "void", [error])
        _fetch_add(code, JOB_HOLDERS, -1)


def _call_api(code: IRBuilder, offset: int, result: str, pointers: list[str]) -> str:
    """Each of XLA's functions takes a record that begins with its own size and an extension."""
    record = code.alloca_array("ptr", 2 + len(pointers))
    code.store("i64", str(8 * (2 + len(pointers))), record)
    for place, pointer in enumerate(["null", *pointers], 1):
        code.store("ptr", pointer, code.byte_offset(record, 8 * place))
    call = f"call {result} {_load_pointer(code, _load_pointer(code, '%frame', FRAME_API), offset)}(ptr {record})"
    if result != "void":
        return code.let(call)
    code.do(call)
    return ""
