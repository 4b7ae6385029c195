"""The result of `filter`."""

import math
from typing import TYPE_CHECKING

import pandas as pd

from jaxpolio.inference.problems import Problem
from jaxpolio.results.base import Result
from jaxpolio.results.diagnostics import (
    note_texts,
)
from jaxpolio.results.display import Section, chance_text, show, thinned
from jaxpolio.results.estimates import FORESEEN, periods_to_read, series_panels, subject_text, time_label_of
from jaxpolio.storage.codec import encoded
from jaxpolio.storage.filter_records import FilterRecord
from jaxpolio.support.documents import Document

if TYPE_CHECKING:
    from matplotlib.figure import Figure

COLUMNS = (
    "effective is the number of particles that its count leaves in play. extinct is the chance that the infection is "
    "gone at its end, given the counts until then."
)


class Filtered(Result):
    """The stochastic model beside counts, at given values.

    `log_likelihood` has its `standard_error`, and `extinct` is the chance that the infection is gone at the data's
    end. `periods` has a row for each count. `states` has each compartment's mean and quantiles at each period's end,
    given the counts until then, and `by_stratum` each cell's mean.
    """

    def __init__(self, record: FilterRecord, problem: Problem, by_stratum: pd.DataFrame | None) -> None:
        self.log_likelihood, self.standard_error = record.log_likelihood, record.standard_error
        self.extinct, self.by_stratum, self.diagnostics = record.extinct, by_stratum, list(record.diagnostics)
        self.periods, self.states = pd.DataFrame(record.periods), pd.DataFrame(record.states)
        self._record, self._problem = record, problem

    @property
    def _end(self) -> str:
        return self._problem.when(self.periods["end"].iloc[-1])

    def _heading(self) -> str:
        record = self._record
        error = f" ± {record.standard_error:.2g} (its standard error)" if math.isfinite(record.standard_error) else ""
        digits = 2 if not record.standard_error < 0.01 else 3
        observation = ", ".join(f"{name} {show(value)}" for name, value in record.fixed.items())
        return (
            f"{subject_text(self._problem, 'beside')} With {observation}, the stochastic model's log-likelihood is "
            f"{record.log_likelihood:.{digits}f}{error}, from {record.particles:,} particles on steps of at most "
            f"{record.dt:.3g}."
        )

    def _findings(self) -> list[str]:
        sentence = (
            f"The chance that the infection is gone by {self._end} is "
            f"{chance_text(self.extinct)}. That takes the model's values as known; `fit --stochastic` does not."
        )
        return [] if math.isnan(self.extinct) else [sentence]

    def _sections(self) -> list[Section]:
        periods = periods_to_read(self.periods).assign(effective=self.periods["effective"].round())
        if "extinct" in periods:
            periods["extinct"] = periods["extinct"].map(chance_text)
        last = self.states.iloc[-len(self._problem.model.compartments) :].set_index("compartment")
        last = last[["q0.025", "q0.5", "q0.975"]].set_axis(["2.5%", "median", "97.5%"], axis=1)
        ending = [
            f"The hidden state at the end of {self._end}:",
            *thinned(last, 60),
        ]
        return [
            self._heading(),
            *self._findings(),
            *thinned(periods),
            f"{FORESEEN} {COLUMNS}",
            *(ending if math.isfinite(self.log_likelihood) else []),
            *note_texts(self.diagnostics),
        ]

    def _document(self) -> Document:
        return encoded(self._record)

    def _tables(self) -> dict[str, pd.DataFrame]:
        cells = {} if self.by_stratum is None else {"by_stratum": self.by_stratum}
        return {"periods": self.periods, "states": self.states} | cells

    def _figure(self) -> "Figure":
        from jaxpolio.plots.hidden import hidden_figure

        problem = self._problem
        states = {
            problem.configured.label(str(name)): rows for name, rows in self.states.groupby("compartment", sort=False)
        }
        title = f"{problem.configured.title}: the hidden states, given the counts up to each time"
        return hidden_figure(series_panels(problem, self.periods), states, time_label_of(problem), title)

    def _failure(self) -> str | None:
        return None if math.isfinite(self.log_likelihood) else "No particle could give these counts."
