"""The result of a fit for each group in a file."""

import dataclasses
from collections.abc import Mapping
from typing import TYPE_CHECKING, Generic, TypeVar

import numpy as np
import pandas as pd

from jaxpolio.analysis.diagnostics import timing_notes
from jaxpolio.data.periods import Periods
from jaxpolio.fitting.result import Fitted, FittedData, fit_panels, grouped_misfit_lead
from jaxpolio.observation.misfit import misfit_first
from jaxpolio.observation.problem import skipped_text
from jaxpolio.results.base import Attribute, Presentation, Result, ResultData, data_of
from jaxpolio.results.diagnostics import by_group, note_texts
from jaxpolio.results.display import Section
from jaxpolio.support.documents import Document
from jaxpolio.support.errors import ComputationError

if TYPE_CHECKING:
    from matplotlib.figure import Figure

Each = TypeVar("Each", bound=Fitted)


@dataclasses.dataclass(frozen=True, eq=False)
class FitsData(ResultData):
    """The record behind `Fits`."""

    fits: Mapping[str, Fitted]
    counts: dict[str, Periods]  # of every group, fitted or not
    skipped: dict[str, str]  # the groups that were left out, each with the reason
    by: str  # the case file's column that names the groups

    @property
    def groups(self) -> dict[str, FittedData]:
        """The records of the groups that were fitted."""
        return {name: data_of(each) for name, each in self.fits.items()}

    @property
    def summary(self) -> pd.DataFrame:
        rows = []
        for name, periods in self.counts.items():
            row = {"status": self.skipped.get(name, "fitted"), "cases": np.nansum(periods.counts)}
            if fit := self.fits.get(name):
                measure = "log_evidence" if data_of(fit).record.draws else "log_likelihood"
                row |= fit.estimates["value"].to_dict()
                row |= {measure: getattr(fit, measure), "converged": fit.converged}
                row |= fit.estimates.loc["r0", ["low", "high"]].add_prefix("r0_").to_dict() if "r0" in row else {}
                row["warnings"] = len(fit.warnings)
            rows.append(row)
        return pd.DataFrame(rows, pd.Index(list(self.counts), name=self.by))


def _sections(data: FitsData) -> list[Section]:
    sections: list[Section] = [
        *grouped_misfit_lead(data.groups),
        f"{len(data.fits)} of {len(data.counts)} groups were fitted.",
    ]
    fitted = data.summary.loc[list(data.fits)]
    wanted = ["cases", "r0", "r0_low", "r0_high", "log_likelihood", "log_evidence", "converged", "warnings"]
    if data.fits:
        sections.append(fitted.filter(wanted) if "r0" in fitted else fitted.drop(columns="status"))
        sections += note_texts(timing_notes(next(iter(data.fits.values())).model)) if "r0" in fitted else []
    return sections + skipped_text(data.skipped)


def _document(data: FitsData) -> Document:
    rows = data.summary[["status", "cases"]].to_dict("index")
    return {
        "by": data.by,
        "groups": {n: row | (data.fits[n].to_dict() if n in data.fits else {}) for n, row in rows.items()},
    }


def _tables(data: FitsData) -> dict[str, pd.DataFrame]:
    return {"summary": data.summary}


def _figure(data: FitsData) -> "Figure":
    from jaxpolio.fitting.plots import fit_figure

    if not data.fits:
        raise ComputationError("No group could be fitted, so there is nothing to plot.")
    first = next(iter(data.groups.values()))
    panels = [panel for name, fit in data.groups.items() for panel in fit_panels(fit, name)]
    return fit_figure(panels, first.time_label, first.configured.title)


def _failure(data: FitsData) -> str | None:
    return None if data.fits else " ".join(["No group has enough counts to fit.", *skipped_text(data.skipped)])


class Fits(Result, Generic[Each]):
    """`fits` has each group's own result, and `summary` a row for every group, fitted or not."""

    fits: Attribute[dict[str, Each]] = Attribute()
    summary = Attribute[pd.DataFrame]()

    _data: FitsData
    _presentation = Presentation(_sections, _document, _tables, _figure, failure=_failure)

    def __init__(self, fits: dict[str, Each], groups: dict[str, Periods], skipped: dict[str, str], by: str) -> None:
        self._data = FitsData(fits, groups, skipped, by, diagnostics=misfit_first(by_group(fits)))
