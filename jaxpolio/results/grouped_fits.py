"""The result of a fit for each group in a file."""

import dataclasses
from collections.abc import Mapping
from typing import TYPE_CHECKING, Generic, TypeVar

import numpy as np
import pandas as pd

from jaxpolio.analysis.diagnostics import timing_notes
from jaxpolio.data.periods import Periods
from jaxpolio.inference.misfit import misfit_first
from jaxpolio.results.base import Result
from jaxpolio.results.diagnostics import (
    by_group,
    note_texts,
)
from jaxpolio.results.display import Section
from jaxpolio.results.estimates import Fitted, grouped_misfit_lead
from jaxpolio.support.documents import Document
from jaxpolio.support.errors import ComputationError

if TYPE_CHECKING:
    from matplotlib.figure import Figure

Each = TypeVar("Each", bound=Fitted)


@dataclasses.dataclass(repr=False, eq=False)
class Fits(Result, Generic[Each]):
    """`fits` has each group's own result, and `summary` a row for every group, fitted or not."""

    fits: dict[str, Each]
    _groups: dict[str, Periods]
    _skipped: dict[str, str]
    _by: str

    def __post_init__(self) -> None:
        self.diagnostics = misfit_first(by_group(self.fits))

    @property
    def summary(self) -> pd.DataFrame:
        rows = []
        for name, periods in self._groups.items():
            row = {"status": self._skipped.get(name, "fitted"), "cases": np.nansum(periods.counts)}
            if fit := self.fits.get(name):
                measure = "log_evidence" if fit._record.draws else "log_likelihood"
                row |= fit.estimates["value"].to_dict()
                row |= {measure: getattr(fit, measure), "converged": fit.converged}
                row |= fit.estimates.loc["r0", ["low", "high"]].add_prefix("r0_").to_dict() if "r0" in row else {}
                row["warnings"] = len(fit.warnings)
            rows.append(row)
        return pd.DataFrame(rows, pd.Index(list(self._groups), name=self._by))

    def _sections(self) -> list[Section]:
        sections: list[Section] = [
            *grouped_misfit_lead(self.fits),
            f"{len(self.fits)} of {len(self._groups)} groups were fitted.",
        ]
        fitted = self.summary.loc[list(self.fits)]
        wanted = ["cases", "r0", "r0_low", "r0_high", "log_likelihood", "log_evidence", "converged", "warnings"]
        if self.fits:
            sections.append(fitted.filter(wanted) if "r0" in fitted else fitted.drop(columns="status"))
            sections += note_texts(timing_notes(next(iter(self.fits.values())).model)) if "r0" in fitted else []
        return sections + skipped_text(self._skipped)

    def _document(self) -> Document:
        rows = self.summary[["status", "cases"]].to_dict("index")
        return {
            "by": self._by,
            "groups": {n: row | (self.fits[n].to_dict() if n in self.fits else {}) for n, row in rows.items()},
        }

    def _tables(self) -> dict[str, pd.DataFrame]:
        return {"summary": self.summary}

    def _figure(self) -> "Figure":
        from jaxpolio.plots.fits import fits

        if not self.fits:
            raise ComputationError("No group could be fitted, so there is nothing to plot.")
        first = next(iter(self.fits.values()))
        panels = [panel for name, fit in self.fits.items() for panel in fit._panels(name)]
        return fits(panels, first._time_label, first._configured.title)

    def _failure(self) -> str | None:
        return None if self.fits else " ".join(["No group has enough counts to fit.", *skipped_text(self._skipped)])


def skipped_text(skipped: Mapping[str, str]) -> list[str]:
    """A line for each reason, with the groups that were left out for it."""
    groups = {reason: [name for name in skipped if skipped[name] == reason] for reason in skipped.values()}
    return [f"{reason.capitalize()}: {', '.join(names)}." for reason, names in groups.items()]
