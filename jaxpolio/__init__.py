"""Polio transmission models in JAX. Only the names in `__all__`, and the command line, are public."""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from jaxpolio.analysis.analyze import analyze
    from jaxpolio.analysis.comparison import compare
    from jaxpolio.analysis.reproduction import r0
    from jaxpolio.analysis.simulation import simulate
    from jaxpolio.calibration.cases import read_cases
    from jaxpolio.calibration.fitting import fit
    from jaxpolio.calibration.likelihoods import log_likelihood
    from jaxpolio.core.domains import Parameter
    from jaxpolio.core.errors import ComputationError, InputError, JaxpolioWarning
    from jaxpolio.core.flows import Flow, Infection, Inflow
    from jaxpolio.core.model import Model
    from jaxpolio.core.schedules import linear, seasonal, steps
    from jaxpolio.core.solve import solve
    from jaxpolio.ensembles.folder import load, load_result
    from jaxpolio.ensembles.global_sensitivity import sensitivity
    from jaxpolio.ensembles.run import ensemble
    from jaxpolio.models import load_model
    from jaxpolio.papers.reproduction import reproduce
    from jaxpolio.report.report import write_report
    from jaxpolio.studies.catalogue import describe

__version__ = "0.2.0"
__all__ = [
    "ComputationError",
    "Flow",
    "Infection",
    "Inflow",
    "InputError",
    "JaxpolioWarning",
    "Model",
    "Parameter",
    "analyze",
    "compare",
    "describe",
    "ensemble",
    "fit",
    "linear",
    "load",
    "load_model",
    "load_result",
    "log_likelihood",
    "r0",
    "read_cases",
    "reproduce",
    "seasonal",
    "sensitivity",
    "simulate",
    "solve",
    "steps",
    "write_report",
]

# Each name is imported when it is first used, so that the command line's help does not wait for JAX.
_MODULES = {
    "analysis.analyze": ["analyze"],
    "analysis.comparison": ["compare"],
    "analysis.reproduction": ["r0"],
    "analysis.simulation": ["simulate"],
    "calibration.cases": ["read_cases"],
    "calibration.fitting": ["fit"],
    "calibration.likelihoods": ["log_likelihood"],
    "core.domains": ["Parameter"],
    "core.errors": ["ComputationError", "InputError", "JaxpolioWarning"],
    "core.flows": ["Flow", "Infection", "Inflow"],
    "core.model": ["Model"],
    "core.schedules": ["linear", "seasonal", "steps"],
    "core.solve": ["solve"],
    "ensembles.folder": ["load", "load_result"],
    "ensembles.global_sensitivity": ["sensitivity"],
    "ensembles.run": ["ensemble"],
    "models": ["load_model"],
    "papers.reproduction": ["reproduce"],
    "report.report": ["write_report"],
    "studies.catalogue": ["describe"],
}


def __getattr__(name: str) -> Any:
    for module, names in _MODULES.items():
        if name in names:
            return getattr(importlib.import_module(f"jaxpolio.{module}"), name)
    raise AttributeError(f"module 'jaxpolio' has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__
