"""The result of `compare`."""

import dataclasses
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from jaxpolio.analysis.invariant_region import Bound
from jaxpolio.analysis.trials import CLOSE, LEEWAY
from jaxpolio.results.base import Result
from jaxpolio.results.display import Section, show
from jaxpolio.studies.configuring import ConfiguredModel
from jaxpolio.support.diagnostics import Diagnostic
from jaxpolio.support.documents import Document

if TYPE_CHECKING:
    from matplotlib.figure import Figure

NO_TARGET = (
    "No run is judged for convergence. That needs constant rates, and one stable equilibrium that the reference "
    "solution approaches from nearby states too."
)


@dataclasses.dataclass(repr=False, eq=False)
class Comparison(Result):
    """`runs` has a row for each scheme and step. What needs an equilibrium is missing where none is approached."""

    runs: pd.DataFrame
    diagnostics: list[Diagnostic]
    _target: np.ndarray | None
    _bound: float  # on the total of all compartments
    _region: list[Bound]
    _curves: dict[str, dict[str, pd.Series]]
    _reference: pd.Series
    _configured: ConfiguredModel

    def _sections(self) -> list[Section]:
        target = NO_TARGET
        if self._target is not None:
            target = f"The reference solution approaches ({', '.join(map(show, self._target.tolist()))})."
        table = self.runs.assign(**{name: self.runs[name].map(_rounded) for name in ("error", "largest_total")})
        return [
            f"{self._configured.title}. {target}",
            table,
            f"A run is bounded if {' and '.join(map(self._bound_text, self._region))}. It has converged if, run on "
            f"until the reference has settled, it ends within {CLOSE:.3%} of that equilibrium.",
            "The error is the largest difference from diffrax, relative to each compartment's largest value. "
            "A spectral radius below 1 means that the scheme's step draws nearby states to the equilibrium.",
        ]

    def _bound_text(self, bound: Bound) -> str:
        total = " + ".join(self._configured.model.compartments[index] for index in bound.compartments)
        if np.isfinite(bound.total):
            return f"it stays in the invariant region {total} ≤ {show(bound.total)}"
        return f"{total}, which has no invariant region, stays below {LEEWAY} times the reference's largest"

    def _document(self) -> Document:
        return {
            "model": self._configured.model.name,
            "equilibrium": self._target,
            "bound": self._bound,
            "runs": self.runs.to_dict("records"),
        }

    def _tables(self) -> dict[str, pd.DataFrame]:
        return {"runs": self.runs}

    def _figure(self) -> "Figure":
        from jaxpolio.plots.courses import side_by_side

        y = f"{self._reference.name} ({self._configured.model.unit})"
        return side_by_side(self._curves, self._reference, self._configured.timeline, y, self._configured.title)


def _rounded(value: float) -> float:
    return float(f"{value:.4g}")
