"""The result of `filter`."""

import dataclasses
import math
from typing import TYPE_CHECKING

import pandas as pd

from jaxpolio.observation.problem import Problem
from jaxpolio.results.base import Attribute, Presentation, Result, ResultData
from jaxpolio.results.diagnostics import note_texts
from jaxpolio.results.display import Section, chance_text, show, thin_rows
from jaxpolio.results.periods import ONE_STEP_AHEAD, periods_to_read, series_panels, subject_text, time_label_of
from jaxpolio.storage.codec import encode_record
from jaxpolio.storage.records import FilterRecord
from jaxpolio.support.documents import Document

if TYPE_CHECKING:
    from matplotlib.figure import Figure

COLUMNS = (
    "effective is the number of particles that its count leaves in play. extinct is the chance that the infection is "
    "gone at its end, given the counts until then."
)


@dataclasses.dataclass(frozen=True, eq=False)
class FilteredData(ResultData):
    """The record behind `Filtered`."""

    record: FilterRecord  # as its JSON has it
    problem: Problem
    log_likelihood: float
    standard_error: float
    extinct: float
    periods: pd.DataFrame
    states: pd.DataFrame
    by_stratum: pd.DataFrame | None


def _end_text(data: FilteredData) -> str:
    return data.problem.when(data.periods["end"].iloc[-1])


def _heading(data: FilteredData) -> str:
    record = data.record
    error = f" ± {record.standard_error:.2g} (its standard error)" if math.isfinite(record.standard_error) else ""
    digits = 2 if not record.standard_error < 0.01 else 3
    observation = ", ".join(f"{name} {show(value)}" for name, value in record.fixed.items())
    return (
        f"{subject_text(data.problem, 'beside')} With {observation}, the stochastic model's log-likelihood is "
        f"{record.log_likelihood:.{digits}f}{error}, from {record.particles:,} particles on steps of at most "
        f"{record.dt:.3g}."
    )


def _findings(data: FilteredData) -> list[str]:
    sentence = (
        f"The chance that the infection is gone by {_end_text(data)} is "
        f"{chance_text(data.extinct)}. That takes the model's values as known; `fit --stochastic` does not."
    )
    return [] if math.isnan(data.extinct) else [sentence]


def _sections(data: FilteredData) -> list[Section]:
    periods = periods_to_read(data.periods).assign(effective=data.periods["effective"].round())
    if "extinct" in periods:
        periods["extinct"] = periods["extinct"].map(chance_text)
    last = data.states.iloc[-len(data.problem.model.compartments) :].set_index("compartment")
    last = last[["q0.025", "q0.5", "q0.975"]].set_axis(["2.5%", "median", "97.5%"], axis=1)
    ending = [
        f"The hidden state at the end of {_end_text(data)}:",
        *thin_rows(last, 60),
    ]
    return [
        _heading(data),
        *_findings(data),
        *thin_rows(periods),
        f"{ONE_STEP_AHEAD} {COLUMNS}",
        *(ending if math.isfinite(data.log_likelihood) else []),
        *note_texts(data.diagnostics),
    ]


def _document(data: FilteredData) -> Document:
    return encode_record(data.record)


def _tables(data: FilteredData) -> dict[str, pd.DataFrame]:
    cells = {} if data.by_stratum is None else {"by_stratum": data.by_stratum}
    return {"periods": data.periods, "states": data.states} | cells


def _figure(data: FilteredData) -> "Figure":
    from jaxpolio.filtering.plots import filter_figure

    problem = data.problem
    states = {
        problem.configured.label(str(name)): rows for name, rows in data.states.groupby("compartment", sort=False)
    }
    title = f"{problem.configured.title}: the hidden states, given the counts up to each time"
    return filter_figure(series_panels(problem, data.periods), states, time_label_of(problem), title)


def _failure(data: FilteredData) -> str | None:
    return None if math.isfinite(data.log_likelihood) else "No particle could give these counts."


class Filtered(Result):
    """The stochastic model beside counts, at given values.

    `log_likelihood` has its `standard_error`, and `extinct` is the chance that the infection is gone at the data's
    end. `periods` has a row for each count. `states` has each compartment's mean and quantiles at each period's end,
    given the counts until then, and `by_stratum` each cell's mean.
    """

    log_likelihood = Attribute[float]()
    standard_error = Attribute[float]()
    extinct = Attribute[float]()
    periods = Attribute[pd.DataFrame]()
    states = Attribute[pd.DataFrame]()
    by_stratum = Attribute[pd.DataFrame | None]()

    _data: FilteredData
    _presentation = Presentation(_sections, _document, _tables, _figure, failure=_failure)

    def __init__(self, record: FilterRecord, problem: Problem, by_stratum: pd.DataFrame | None) -> None:
        self._data = FilteredData(
            record=record,
            problem=problem,
            log_likelihood=record.log_likelihood,
            standard_error=record.standard_error,
            extinct=record.extinct,
            periods=pd.DataFrame(record.periods),
            states=pd.DataFrame(record.states),
            by_stratum=by_stratum,
            diagnostics=list(record.diagnostics),
        )
