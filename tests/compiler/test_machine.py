"""Machine code: how long it lives, and what it needs of the system."""

import ctypes
import gc
import weakref

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxpolio as jp
from jaxpolio.compiler import ffi, machine
from jaxpolio.numerics.transforms import MOST_KEPT, bounded_jit
from jaxpolio.pure import calls


def storing(number):
    return machine.module_text(machine.host(), "ptr %place", f"store i64 {number}, ptr %place\nret void", set())


def stored_by(compiled):
    place = ctypes.c_int64()
    compiled.run(ctypes.addressof(place))
    return place.value


def test_permanent_functions_of_one_name_share_an_engine_and_stay_apart():
    functions = [machine.compile_permanently(machine.host(), storing(n), "run", [ctypes.c_void_p]) for n in range(3)]
    gc.collect()
    assert list(map(stored_by, functions)) == [0, 1, 2]
    assert functions[0].engine is functions[2].engine


def test_other_code_is_freed_even_from_a_reference_cycle():
    cycle = [machine.compile_function(machine.host(), storing(7), [ctypes.c_void_p])]
    cycle.append(cycle)
    assert stored_by(cycle[0]) == 7
    engine = weakref.ref(cycle[0].engine)
    del cycle
    gc.collect()
    assert engine() is None


def test_jax_forgets_all_but_the_latest_static_arguments():
    class Static:
        pass

    @bounded_jit(1)
    def doubled(static, x):
        return 2 * x

    references = []
    for _ in range(MOST_KEPT + 5):
        references.append(weakref.ref(static := Static()))
        assert jax.eval_shape(lambda x: doubled(references[-1](), x), jnp.ones(2)).shape == (2,)
    gc.collect()
    assert [each() is None for each in references] == [True] * 5 + [False] * MOST_KEPT
    assert doubled(static, 3) == 6


def test_a_callers_compiled_solve_outlives_every_cache():
    model = jp.Model(lambda t, y, p: {"out": jp.Flow("A", None, 1.25 * p.rate)}, {"A": 1}, {"rate": 1})
    left = jax.jit(lambda rate: jp.solve(model, {"rate": rate}, times=[1], dt=0.01, kernel="native").states["A"][0])
    compiled = left.lower(1.0).compile()
    calls._cpu_handler.cache_clear()
    calls._trace_request.cache_clear()
    gc.collect()
    assert compiled(2.0) == pytest.approx(np.exp(-2.5), rel=1e-5)


def test_on_windows_every_function_that_the_handler_declares_is_found(monkeypatch):
    """With stand-ins for Windows' libraries, which have no sched_yield."""
    exports = {"ucrtbase": {"calloc": 1, "free": 2}, "kernel32": {"SwitchToThread": 3}}

    class Library(dict):
        def __getattr__(self, name):
            if name not in self:
                raise AttributeError(name)
            return self[name]

    monkeypatch.setattr(machine, "WINDOWS", True)
    monkeypatch.setattr(ctypes, "CDLL", lambda name: Library(exports[name]))
    declared = [line for text in ffi.handler_functions() for line in text.splitlines() if line.startswith("declare")]
    names = [line.partition("@")[2].partition("(")[0] for line in declared]
    assert sorted(map(machine._address.__wrapped__, names)) == [1, 2, 3]
