"""Polio transmission models in JAX. Only the names in `__all__`, and the command line, are public."""

import importlib
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from jaxpolio.analysis.reproduction import r0
    from jaxpolio.core.domains import Parameter
    from jaxpolio.core.flows import Flow, Infection, Inflow, Share
    from jaxpolio.core.mixing import gravity, mix, total
    from jaxpolio.core.model import Model
    from jaxpolio.core.schedules import linear, seasonal, steps
    from jaxpolio.core.transport import Ageing, Migration
    from jaxpolio.models.loading import load_model
    from jaxpolio.observation.log_likelihood import log_likelihood
    from jaxpolio.papers.reproduce import reproduce
    from jaxpolio.pure.solve import solve
    from jaxpolio.report.write_report import write_report
    from jaxpolio.support.diagnostics import JaxpolioWarning
    from jaxpolio.support.errors import ComputationError, InputError
    from jaxpolio.verbs.analyze import analyze
    from jaxpolio.verbs.compare import compare
    from jaxpolio.verbs.describe import describe
    from jaxpolio.verbs.ensemble import ensemble
    from jaxpolio.verbs.fit import fit
    from jaxpolio.verbs.forecast import forecast
    from jaxpolio.verbs.load_result import load, load_result
    from jaxpolio.verbs.particle_filter import particle_filter
    from jaxpolio.verbs.read_cases import read_cases
    from jaxpolio.verbs.sensitivity import sensitivity
    from jaxpolio.verbs.simulate import simulate

__version__ = "0.3.0"
__all__ = [
    "Ageing",
    "ComputationError",
    "Flow",
    "Infection",
    "Inflow",
    "InputError",
    "JaxpolioWarning",
    "Migration",
    "Model",
    "Parameter",
    "Share",
    "analyze",
    "compare",
    "describe",
    "ensemble",
    "fit",
    "forecast",
    "gravity",
    "linear",
    "load",
    "load_model",
    "load_result",
    "log_likelihood",
    "mix",
    "particle_filter",
    "r0",
    "read_cases",
    "reproduce",
    "seasonal",
    "sensitivity",
    "simulate",
    "solve",
    "steps",
    "total",
    "write_report",
]

# Each name is imported when it is first used, so that the command line's help does not wait for JAX.
_MODULES = {
    "verbs.analyze": ["analyze"],
    "verbs.compare": ["compare"],
    "analysis.reproduction": ["r0"],
    "verbs.simulate": ["simulate"],
    "verbs.read_cases": ["read_cases"],
    "verbs.fit": ["fit"],
    "verbs.particle_filter": ["particle_filter"],
    "verbs.forecast": ["forecast"],
    "observation.log_likelihood": ["log_likelihood"],
    "core.domains": ["Parameter"],
    "support.diagnostics": ["JaxpolioWarning"],
    "support.errors": ["ComputationError", "InputError"],
    "core.flows": ["Flow", "Infection", "Inflow", "Share"],
    "core.mixing": ["gravity", "mix", "total"],
    "core.model": ["Model"],
    "core.transport": ["Ageing", "Migration"],
    "core.schedules": ["linear", "seasonal", "steps"],
    "pure.solve": ["solve"],
    "verbs.load_result": ["load", "load_result"],
    "verbs.sensitivity": ["sensitivity"],
    "verbs.ensemble": ["ensemble"],
    "models.loading": ["load_model"],
    "papers.reproduce": ["reproduce"],
    "report.write_report": ["write_report"],
    "verbs.describe": ["describe"],
}


if not TYPE_CHECKING:  # or else an editor would take any misspelt name for one of these

    def __getattr__(name: str) -> object:
        for module, names in _MODULES.items():
            if name in names:
                return getattr(importlib.import_module(f"jaxpolio.{module}"), name)
        raise AttributeError(f"module 'jaxpolio' has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__
