"""The result of `simulate`."""

import dataclasses
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from jaxpolio.analysis.outcomes import headline_flows
from jaxpolio.core.status import NOT_FINITE, STATUSES
from jaxpolio.results.base import Result
from jaxpolio.results.by_stratum import along
from jaxpolio.results.diagnostics import (
    note_texts,
)
from jaxpolio.results.display import Section, largest, thinned
from jaxpolio.storage.codec import encoded
from jaxpolio.storage.ensemble_records import Account
from jaxpolio.studies.accounts import account_text
from jaxpolio.studies.configuring import ConfiguredModel
from jaxpolio.support.diagnostics import Diagnostic
from jaxpolio.support.documents import Document

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclasses.dataclass(repr=False, eq=False)
class Simulation(Result):
    """`states` and the cumulative `flows` have a row for each saved time.

    `sensitivity`, if it was asked for, has a row for each time, compartment and value of the model. With strata,
    all these are of totals, and `by_stratum` has a row for each time and cell, with a column for each stratum.
    """

    states: pd.DataFrame
    flows: pd.DataFrame
    sensitivity: pd.DataFrame | None
    status: str
    diagnostics: list[Diagnostic]
    _configured: ConfiguredModel
    _account: Account
    by_stratum: pd.DataFrame | None = None

    @property
    def time(self) -> np.ndarray:
        return self.states.index.to_numpy()

    def _sections(self) -> list[Section]:
        totals = self.flows.iloc[-1].rename_axis("flow").to_frame("total")
        heading = f"{self._configured.title}. {self._configured.timeline.label}. {account_text(self._account)}"
        return [
            heading,
            *thinned(self.states),
            totals,
            *self._groups(),
            *self._elasticities(),
            *note_texts(self.diagnostics),
        ]

    def _groups(self) -> list[Section]:
        if self.by_stratum is None:
            return []
        model, last = self._configured.model, self.by_stratum[self.by_stratum["time"] == self.time[-1]]
        counted = headline_flows(model)
        so_far = f", and the total of {' and '.join(counted)} until then" if counted else ""
        sections: list[Section] = [f"By stratum: each compartment at time {self.time[-1]:g}{so_far}."]
        for axis in model.strata:
            table = last.groupby(axis, sort=False)[[*model.compartments, *counted]].sum(min_count=1)
            sections += largest(table, (counted or model.compartments)[-1])
        return sections

    def _elasticities(self) -> list[Section]:
        if self.sensitivity is None:
            return []
        last = self.sensitivity[self.sensitivity["time"] == self.time[-1]]
        table = last.pivot(index="name", columns="compartment", values="elasticity")
        table = table.loc[last["name"].unique(), list(self.states)].rename_axis(columns=None)
        return [
            f"Elasticities at time {self.time[-1]:g}: the change in per cent for a rise of 1% in each value.",
            table,
        ]

    def _document(self) -> Document:
        columns = {"states": self.states.to_dict("list"), "flows": self.flows.to_dict("list")}
        if self.by_stratum is not None:
            columns["by_stratum"] = {
                axis: {name: along(self.by_stratum, axis, name).to_dict("list") for name in (*self.states, *self.flows)}
                for axis in self._configured.model.strata
            }
        if self.sensitivity is not None:
            columns["sensitivity"] = {
                name: {
                    each: rows[["derivative", "elasticity"]].to_dict("list")
                    for each, rows in group.groupby("compartment", sort=False)
                }
                for name, group in self.sensitivity.groupby("name", sort=False)
            }
        return {
            "model": self._configured.model.name,
            "status": self.status,
            **encoded(self._account),
            "notes": note_texts(self.diagnostics),
            "time": self.time,
            **columns,
        }

    def _tables(self) -> dict[str, pd.DataFrame]:
        first = {} if self.sensitivity is None else {"sensitivity": self.sensitivity}
        first |= {} if self.by_stratum is None else {"by_stratum": self.by_stratum}
        return first | {"trajectory": self.states.join(self.flows)}

    def _figure(self) -> "Figure":
        from jaxpolio.plots.courses import influences, trajectories

        configured = self._configured
        if self.sensitivity is not None:
            return influences(
                self.sensitivity, "elasticity", configured.labels, configured.timeline, "Elasticity", configured.title
            )
        if self.by_stratum is not None:
            return self._strata_figure(self.by_stratum)
        return trajectories(
            self.states, configured.labels, configured.timeline, configured.model.unit, configured.title
        )

    def _strata_figure(self, cells: pd.DataFrame) -> "Figure":
        from jaxpolio.plots.by_group import Courses, strata_figure

        configured, model = self._configured, self._configured.model

        def courses(heading: str, table: pd.DataFrame) -> Courses:
            rows = {
                str(name): pd.DataFrame({"time": self.time, "q0.5": each.to_numpy()}) for name, each in table.items()
            }
            return Courses(heading, rows, model.unit.capitalize())

        name = (model.infected or model.compartments)[-1]
        groups = [courses(f"{configured.labels[name]}, by {axis}", along(cells, axis, name)) for axis in model.strata]
        totals = courses("Totals", self.states.rename(columns=configured.labels))
        return strata_figure(totals, groups, configured.timeline, configured.title)

    def _failure(self) -> str | None:
        return "The trajectory is not finite." if self.status == STATUSES[NOT_FINITE] else None
