"""From LLVM IR to code that this processor runs, with llvmlite."""

import contextlib
import ctypes
import ctypes.util
import functools
import itertools
import os
from collections.abc import Callable, Iterator, Sequence
from types import ModuleType
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from jaxpolio.compiler.graph import Unsupported

if TYPE_CHECKING:
    from llvmlite.binding import ExecutionEngine, ModuleRef, TargetMachine

WINDOWS = os.name == "nt"
_serial_numbers = itertools.count()


class Processor(NamedTuple):
    triple: str
    name: str
    features: str
    vector_bytes: int = 32  # NEON's vectors have 16, but it has twice the registers of AVX2, so two of them act as one

    @property
    def arm(self) -> bool:
        return self.triple.startswith(("aarch64", "arm64"))

    def lanes_for(self, dtype: np.dtype) -> int:
        return self.vector_bytes // dtype.itemsize


class Compiled(NamedTuple):
    run: Callable[..., None]  # a call through ctypes releases the GIL, so plain threads fill the cores
    engine: "ExecutionEngine"  # the code lives as long as its engine


@functools.cache
def _llvm() -> ModuleType:
    try:
        import llvmlite.binding as llvm

        llvm.initialize_all_targets()
        llvm.initialize_all_asmprinters()
        llvm.check_jit_execution()
    except (ImportError, OSError, RuntimeError) as error:
        raise Unsupported(f"llvmlite cannot run here ({error})") from error
    return llvm


def host() -> Processor:
    """Describe this processor. Any vector width runs on any processor, since LLVM splits a vector that is too long."""
    llvm = _llvm()
    triple = llvm.get_process_triple()
    if not triple.startswith(("x86_64", "aarch64", "arm64")):
        raise Unsupported(f"it has no code for {triple}")
    try:
        features = llvm.get_host_cpu_features().flatten()
    except RuntimeError:  # LLVM cannot read them on every system; the processor's name then implies them
        features = ""
    vector_bytes = 64 if "+avx512f" in features else 32
    return Processor(triple, llvm.get_host_cpu_name(), features, vector_bytes)


# Denormal numbers are flushed to zero, as XLA does: a value that decays makes them, and they are 100 times as slow.
FLUSH_X86 = (
    "declare void @llvm.x86.sse.stmxcsr(ptr)\ndeclare void @llvm.x86.sse.ldmxcsr(ptr)",
    "%old = alloca i32\n%new = alloca i32\ncall void @llvm.x86.sse.stmxcsr(ptr %old)\n%mode = load i32, ptr %old\n"
    "%flush = or i32 %mode, 32832\nstore i32 %flush, ptr %new\ncall void @llvm.x86.sse.ldmxcsr(ptr %new)",
    "call void @llvm.x86.sse.ldmxcsr(ptr %old)",
)
FLUSH_ARM = (
    "declare i64 @llvm.aarch64.get.fpcr()\ndeclare void @llvm.aarch64.set.fpcr(i64)",
    "%old = call i64 @llvm.aarch64.get.fpcr()\n%flush = or i64 %old, 16777216\n"
    "call void @llvm.aarch64.set.fpcr(i64 %flush)",
    "call void @llvm.aarch64.set.fpcr(i64 %old)",
)


def module_text(processor: Processor, signature: str, body: str, declarations: set[str]) -> str:
    """A module whose function `run` executes `body` with denormals flushed."""
    needs, enter, leave = FLUSH_ARM if processor.arm else FLUSH_X86
    attributes = 'noinline nounwind alignstack=64 "prefer-vector-width"="512" "min-legal-vector-width"="512"'
    return "\n".join(
        [
            f'target triple = "{processor.triple}"',
            *sorted(declarations),
            needs,
            f"attributes #0 = {{ {attributes} }}",
            f"define void @body({signature}) #0 {{\n{body}\n}}",
            f"define void @run({signature}) {{\n{enter}\ncall void @body({signature})\n{leave}\nret void\n}}",
        ]
    )


@contextlib.contextmanager
def llvm_errors_as_unsupported() -> Iterator[None]:
    try:
        yield
    except RuntimeError as error:
        raise Unsupported(f"this release of LLVM refuses its code ({' '.join(str(error).split())[:120]})") from error


def parsed(processor: Processor, text: str, level: int, library: bytes = b"") -> tuple["ModuleRef", "TargetMachine"]:
    """Parse and verify a module, and return it with its target machine at this optimisation level.

    A `library` is bitcode to link in. Optimising keeps only those of its functions that the text calls.
    """
    llvm = _llvm()
    target = llvm.Target.from_triple(processor.triple)
    machine = target.create_target_machine(cpu=processor.name, features=processor.features, opt=level, jit=True)
    context = llvm.create_context()
    module = llvm.parse_assembly(text, context)
    module.data_layout = str(machine.target_data)
    if library:
        _link(module, llvm.parse_bitcode(library, context))
    module.verify()
    return module, machine


def _link(module: "ModuleRef", library: "ModuleRef") -> None:
    added = {function.name for function in library.functions if not function.is_declaration}
    library.triple, library.data_layout = module.triple, module.data_layout
    module.link_in(library)
    for function in module.functions:
        if function.name in added:
            function.linkage = "internal"


def optimise(module: "ModuleRef", machine: "TargetMachine") -> None:
    """Run LLVM's -O1 pipeline on the module in place, with no unrolling or automatic vectorisation."""
    llvm = _llvm()
    tuning = llvm.create_pipeline_tuning_options(speed_level=1)
    tuning.loop_unrolling = tuning.loop_vectorization = tuning.slp_vectorization = False
    builder = llvm.create_pass_builder(machine, tuning)
    passes = builder.getModulePassManager()
    passes.run(module, builder)
    # llvmlite's own `close` does not free a pass manager.
    if dispose := getattr(llvm.ffi.lib, "LLVMPY_DisposeNewModulePassManger", None):
        dispose(passes)
        passes.detach()


@functools.cache
def _address(name: str) -> int:
    """Find a function of the C library. LLVM would end the process over one that it cannot find."""
    if WINDOWS and name == "sched_yield":
        return _address_in(ctypes.CDLL("kernel32"), "SwitchToThread")  # the same job and the same signature
    library = ctypes.CDLL("ucrtbase" if WINDOWS else None)
    if not hasattr(library, name) and (path := ctypes.util.find_library("m")):
        library = ctypes.CDLL(path)
    return _address_in(library, name)


def _address_in(library: ctypes.CDLL, name: str) -> int:
    if not hasattr(library, name):
        raise Unsupported(f"this system's C library has no {name}")
    return ctypes.cast(library[name], ctypes.c_void_p).value or 0


def _prepare_module(processor: Processor, text: str, unoptimised: bool) -> "ModuleRef":
    """Parse the module, optimise it unless told not to, and resolve the C library's symbols that it needs."""
    with llvm_errors_as_unsupported():
        module, machine = parsed(processor, text, level=0 if unoptimised else 2)
        if not unoptimised:
            optimise(module, machine)
    for needed in module.functions:
        if needed.is_declaration and not needed.name.startswith("llvm."):
            _llvm().add_symbol(needed.name, _address(needed.name))
    return module


def _new_engine(processor: Processor, level: int) -> "ExecutionEngine":
    module, machine = parsed(processor, f'target triple = "{processor.triple}"', level)
    engine = _llvm().create_mcjit_compiler(module, machine)
    engine.remove_module(module)
    return engine


def _load(engine: "ExecutionEngine", module: "ModuleRef", name: str, argument_types: Sequence[type]) -> Compiled:
    """Compile the module and return a function of it. The engine keeps only the machine code, which is far smaller."""
    engine.add_module(module)
    engine.finalize_object()
    address = engine.get_function_address(name)
    engine.remove_module(module)
    return Compiled(ctypes.CFUNCTYPE(None, *argument_types)(address), engine)


def compile_function(
    processor: Processor, text: str, argument_types: Sequence[type], unoptimised: bool = False
) -> Compiled:
    """Compile the module's function `run`, which takes arguments of these ctypes.

    Its code is freed when the result is dropped.
    """
    module = _prepare_module(processor, text, unoptimised)
    return _load(_new_engine(processor, level=0 if unoptimised else 2), module, "run", argument_types)


@functools.cache
def _permanent_engine(processor: Processor) -> "ExecutionEngine":
    return _new_engine(processor, level=2)


def compile_permanently(processor: Processor, text: str, name: str, argument_types: Sequence[type]) -> Compiled:
    """Compile the module's function `name` to code that is never freed. Only one thread at a time may call this.

    An engine takes far more memory than a model's code, so all such functions share one.
    """
    module = _prepare_module(processor, text, unoptimised=False)
    for function in module.functions:
        if not function.is_declaration and function.name != name:
            function.linkage = "internal"
    module.get_function(name).name = unique = f"{name}_{next(_serial_numbers)}"
    return _load(_permanent_engine(processor), module, unique, argument_types)
