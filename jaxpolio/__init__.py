"""Polio transmission models in JAX. Only the names in `__all__`, and the command line, are public."""

import importlib
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from jaxpolio.analysis.reproduction import r0
    from jaxpolio.case_counts.verb import read_cases
    from jaxpolio.catalogue.verb import describe
    from jaxpolio.comparison.verb import compare
    from jaxpolio.core.domains import Parameter
    from jaxpolio.core.flows import Flow, Infection, Inflow, Share
    from jaxpolio.core.mixing import gravity, mix, total
    from jaxpolio.core.model import Model
    from jaxpolio.core.schedules import linear, seasonal, steps
    from jaxpolio.core.transport import Ageing, Migration
    from jaxpolio.ensembles.load_result import load, load_result
    from jaxpolio.ensembles.verb import ensemble
    from jaxpolio.filtering.verb import particle_filter
    from jaxpolio.fitting.verb import fit
    from jaxpolio.forecasting.verb import forecast
    from jaxpolio.global_sensitivity.verb import sensitivity
    from jaxpolio.models.loading import load_model
    from jaxpolio.observation.log_likelihood import log_likelihood
    from jaxpolio.papers.verb import reproduce
    from jaxpolio.pure.solve import solve
    from jaxpolio.report.verb import write_report
    from jaxpolio.simulation.verb import simulate
    from jaxpolio.stability.verb import analyze
    from jaxpolio.support.errors import ComputationError, InputError, JaxpolioWarning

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
    "stability.verb": ["analyze"],
    "comparison.verb": ["compare"],
    "analysis.reproduction": ["r0"],
    "simulation.verb": ["simulate"],
    "case_counts.verb": ["read_cases"],
    "fitting.verb": ["fit"],
    "filtering.verb": ["particle_filter"],
    "forecasting.verb": ["forecast"],
    "observation.log_likelihood": ["log_likelihood"],
    "core.domains": ["Parameter"],
    "support.errors": ["ComputationError", "InputError", "JaxpolioWarning"],
    "core.flows": ["Flow", "Infection", "Inflow", "Share"],
    "core.mixing": ["gravity", "mix", "total"],
    "core.model": ["Model"],
    "core.transport": ["Ageing", "Migration"],
    "core.schedules": ["linear", "seasonal", "steps"],
    "pure.solve": ["solve"],
    "global_sensitivity.verb": ["sensitivity"],
    "ensembles.verb": ["ensemble"],
    "ensembles.load_result": ["load", "load_result"],
    "models.loading": ["load_model"],
    "papers.verb": ["reproduce"],
    "report.verb": ["write_report"],
    "catalogue.verb": ["describe"],
}


if not TYPE_CHECKING:  # or else an editor would take any misspelt name for one of these

    def __getattr__(name: str) -> object:
        for module, names in _MODULES.items():
            if name in names:
                return getattr(importlib.import_module(f"jaxpolio.{module}"), name)
        raise AttributeError(f"module 'jaxpolio' has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__
