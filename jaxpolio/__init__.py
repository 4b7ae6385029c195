"""Polio transmission models in JAX. Only the names in `__all__`, and the command line, are public."""

import importlib
from typing import TYPE_CHECKING, Any

__version__ = "0.1.0"

# Each name is imported when it is first used, so that the command line's help does not wait for JAX.
_MODULES = {
    "core.domains": ["Parameter"],
    "core.errors": ["ComputationError", "InputError", "JaxpolioWarning"],
    "core.flows": ["Flow", "Infection", "Inflow"],
    "core.model": ["Model"],
    "core.schedules": ["linear", "seasonal", "steps"],
    "core.solve": ["solve"],
    "models": ["load_model"],
    "analysis.reproduction": ["r0"],
    "analysis.simulation": ["simulate"],
    "ensembles.run": ["ensemble"],
    "ensembles.folder": ["load_result"],
}
_HOMES = {name: module for module, names in _MODULES.items() for name in names}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'jaxpolio' has no attribute {name!r}")
    return getattr(importlib.import_module(f"jaxpolio.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return sorted(_HOMES)
