"""The result of `compare`."""

import dataclasses
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from jaxpolio.comparison.invariant_region import PopulationBound
from jaxpolio.comparison.trials import COMPARISON_TOLERANCE, UNBOUNDED_TOTAL_FACTOR
from jaxpolio.results.base import Attribute, Presentation, Result, ResultData
from jaxpolio.results.display import Section, show
from jaxpolio.studies.configuration import ConfiguredModel
from jaxpolio.support.documents import Document

if TYPE_CHECKING:
    from matplotlib.figure import Figure

NO_TARGET = (
    "No run is judged for convergence. That needs constant rates, and one stable equilibrium that the reference "
    "solution approaches from nearby states too."
)


@dataclasses.dataclass(frozen=True, eq=False)
class ComparisonData(ResultData):
    """The record behind `Comparison`."""

    runs: pd.DataFrame
    target: np.ndarray | None  # the equilibrium that the reference solution approaches, by compartment
    bound: float  # on the total of all compartments
    region: list[PopulationBound]  # the invariant region
    curves: dict[str, dict[str, pd.Series]]  # one compartment over time, by step and scheme
    reference: pd.Series  # the same in the reference solution
    configured: ConfiguredModel


def _sections(data: ComparisonData) -> list[Section]:
    target = NO_TARGET
    if data.target is not None:
        target = f"The reference solution approaches ({', '.join(map(show, data.target.tolist()))})."
    table = data.runs.assign(**{name: data.runs[name].map(_four_digits) for name in ("error", "largest_total")})
    bounds = " and ".join(_bound_text(data, each) for each in data.region)
    return [
        f"{data.configured.title}. {target}",
        table,
        f"A run is bounded if {bounds}. It has converged if, run on "
        f"until the reference has settled, it ends within {COMPARISON_TOLERANCE:.3%} of that equilibrium.",
        "The error is the largest difference from diffrax, relative to each compartment's largest value. "
        "A spectral radius below 1 means that the scheme's step draws nearby states to the equilibrium.",
    ]


def _bound_text(data: ComparisonData, bound: PopulationBound) -> str:
    total = " + ".join(data.configured.model.compartments[index] for index in bound.compartments)
    if np.isfinite(bound.total):
        return f"it stays in the invariant region {total} ≤ {show(bound.total)}"
    return f"{total}, which has no invariant region, stays below {UNBOUNDED_TOTAL_FACTOR} times the reference's largest"


def _document(data: ComparisonData) -> Document:
    return {
        "model": data.configured.model.name,
        "equilibrium": data.target,
        "bound": data.bound,
        "runs": data.runs.to_dict("records"),
    }


def _tables(data: ComparisonData) -> dict[str, pd.DataFrame]:
    return {"runs": data.runs}


def _figure(data: ComparisonData) -> "Figure":
    from jaxpolio.comparison.plots import schemes_figure

    y = f"{data.reference.name} ({data.configured.model.unit})"
    return schemes_figure(data.curves, data.reference, data.configured.timeline, y, data.configured.title)


def _four_digits(value: float) -> float:
    return float(f"{value:.4g}")


class Comparison(Result):
    """`runs` has a row for each scheme and step. What needs an equilibrium is missing where none is approached."""

    runs = Attribute[pd.DataFrame]()

    _data: ComparisonData
    _presentation = Presentation(_sections, _document, _tables, _figure)
