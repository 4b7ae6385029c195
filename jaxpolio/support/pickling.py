"""Sending a user's functions to another process, which may not be able to import them."""

import contextlib
import contextvars
import copy
import inspect
import pickle
import sys
import sysconfig
from collections.abc import Callable
from pathlib import Path
from types import ModuleType
from typing import Any

import cloudpickle

_by_value = contextvars.ContextVar("by_value", default=False)  # true within `dumps_by_value`


def _is_users_own(module: ModuleType) -> bool:
    file = getattr(module, "__file__", None)
    if not file or module.__name__.split(".")[0] in ("jaxpolio", "__main__"):
        return False
    libraries = (sysconfig.get_path(kind) for kind in ("stdlib", "purelib", "platlib"))
    installed = {"site-packages", "dist-packages"} & set(Path(file).parts)
    return not (installed or any(map(Path(file).is_relative_to, libraries)))


def _users_modules(function: object) -> set[ModuleType]:
    """The modules that a function can reach, and that are not installed."""
    waiting = [function, *getattr(function, "__globals__", {}).values()]
    own = set()
    while waiting:
        each = waiting.pop()
        module = each if inspect.ismodule(each) else sys.modules.get(str(getattr(each, "__module__", "")))
        if module and module not in own and _is_users_own(module):
            own.add(module)
            waiting += vars(module).values()
    return own


def dumps_by_value(item: object, function: object) -> bytes:
    """Pickle `item` with the code of its `function`, and of whatever that uses from the user's own modules."""
    with contextlib.ExitStack() as stack:
        stack.callback(_by_value.reset, _by_value.set(True))
        for module in _users_modules(function):
            # One that Python has forgotten travels by value in any case.
            if module.__name__ in sys.modules.keys() - cloudpickle.list_registry_pickle_by_value():
                cloudpickle.register_pickle_by_value(module)
                stack.callback(cloudpickle.unregister_pickle_by_value, module)
        return bytes(cloudpickle.dumps(item))


def loads_in_float64(content: bytes) -> Any:
    """Unpickle with float64 switched on, without which a model's JAX arrays would arrive as float32."""
    import jax

    with jax.enable_x64(True):
        return pickle.loads(content)


def picklable(function: object) -> object:
    """Wrap a function for `__getstate__`, in a stand-in that any pickler can write and that is read back as it."""
    return function if _by_value.get() else _StandIn(function)


class _StandIn:
    def __init__(self, function: object) -> None:
        self._function = function

    def __reduce__(self) -> tuple[Callable[[bytes], object], tuple[bytes]]:
        try:
            return loads_in_float64, (dumps_by_value(self._function, self._function),)
        except (TypeError, pickle.PicklingError):
            # A function that uses an open file or a lock can still travel by its name.
            return loads_in_float64, (pickle.dumps(self._function),)

    def __deepcopy__(self, memo: dict[int, object]) -> object:
        return copy.deepcopy(self._function, memo)
