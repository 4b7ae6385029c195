"""The result of `simulate`."""

import dataclasses
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from jaxpolio.analysis.outcomes import headline_flows
from jaxpolio.results.base import Attribute, Presentation, Result, ResultData
from jaxpolio.results.by_stratum import sum_by_label
from jaxpolio.results.diagnostics import note_texts
from jaxpolio.results.display import Section, largest_rows, thin_rows
from jaxpolio.schemes.step import NOT_FINITE, STATUSES
from jaxpolio.storage.codec import encode_record
from jaxpolio.storage.records import SolverRecord
from jaxpolio.studies.configuration import ConfiguredModel
from jaxpolio.studies.solver_records import describe_solver
from jaxpolio.support.documents import Document

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclasses.dataclass(frozen=True, eq=False)
class SimulationData(ResultData):
    """The record behind `Simulation`."""

    states: pd.DataFrame
    flows: pd.DataFrame
    sensitivity: pd.DataFrame | None
    by_stratum: pd.DataFrame | None
    status: str
    configured: ConfiguredModel
    account: SolverRecord

    @property
    def time(self) -> np.ndarray:
        return self.states.index.to_numpy()


def _sections(data: SimulationData) -> list[Section]:
    totals = data.flows.iloc[-1].rename_axis("flow").to_frame("total")
    heading = f"{data.configured.title}. {data.configured.timeline.label}. {describe_solver(data.account)}"
    return [
        heading,
        *thin_rows(data.states),
        totals,
        *_stratum_sections(data),
        *_elasticity_sections(data),
        *note_texts(data.diagnostics),
    ]


def _stratum_sections(data: SimulationData) -> list[Section]:
    if data.by_stratum is None:
        return []
    model, last = data.configured.model, data.by_stratum[data.by_stratum["time"] == data.time[-1]]
    counted = headline_flows(model)
    so_far = f", and the total of {' and '.join(counted)} until then" if counted else ""
    sections: list[Section] = [f"By stratum: each compartment at time {data.time[-1]:g}{so_far}."]
    for axis in model.strata:
        table = last.groupby(axis, sort=False)[[*model.compartments, *counted]].sum(min_count=1)
        sections += largest_rows(table, (counted or model.compartments)[-1])
    return sections


def _elasticity_sections(data: SimulationData) -> list[Section]:
    if data.sensitivity is None:
        return []
    last = data.sensitivity[data.sensitivity["time"] == data.time[-1]]
    table = last.pivot(index="name", columns="compartment", values="elasticity")
    table = table.loc[last["name"].unique(), list(data.states)].rename_axis(columns=None)
    return [
        f"Elasticities at time {data.time[-1]:g}: the change in per cent for a rise of 1% in each value.",
        table,
    ]


def _document(data: SimulationData) -> Document:
    columns = {"states": data.states.to_dict("list"), "flows": data.flows.to_dict("list")}
    if data.by_stratum is not None:
        columns["by_stratum"] = {
            axis: {
                name: sum_by_label(data.by_stratum, axis, name).to_dict("list") for name in (*data.states, *data.flows)
            }
            for axis in data.configured.model.strata
        }
    if data.sensitivity is not None:
        columns["sensitivity"] = {
            name: {
                each: rows[["derivative", "elasticity"]].to_dict("list")
                for each, rows in group.groupby("compartment", sort=False)
            }
            for name, group in data.sensitivity.groupby("name", sort=False)
        }
    return {
        "model": data.configured.model.name,
        "status": data.status,
        **encode_record(data.account),
        "notes": note_texts(data.diagnostics),
        "time": data.time,
        **columns,
    }


def _tables(data: SimulationData) -> dict[str, pd.DataFrame]:
    first = {} if data.sensitivity is None else {"sensitivity": data.sensitivity}
    first |= {} if data.by_stratum is None else {"by_stratum": data.by_stratum}
    return first | {"trajectory": data.states.join(data.flows)}


def _figure(data: SimulationData) -> "Figure":
    from jaxpolio.simulation.plots import derivatives_figure, trajectories_figure

    configured = data.configured
    if data.sensitivity is not None:
        return derivatives_figure(
            data.sensitivity, "elasticity", configured.labels, configured.timeline, "Elasticity", configured.title
        )
    if data.by_stratum is not None:
        return _strata_figure(data, data.by_stratum)
    return trajectories_figure(
        data.states, configured.labels, configured.timeline, configured.model.unit, configured.title
    )


def _strata_figure(data: SimulationData, cells: pd.DataFrame) -> "Figure":
    from jaxpolio.plots.strata import GroupTrajectories, strata_figure

    configured, model = data.configured, data.configured.model

    def courses(heading: str, table: pd.DataFrame) -> GroupTrajectories:
        rows = {str(name): pd.DataFrame({"time": data.time, "q0.5": each.to_numpy()}) for name, each in table.items()}
        return GroupTrajectories(heading, rows, model.unit.capitalize())

    name = (model.infected or model.compartments)[-1]
    groups = [
        courses(f"{configured.labels[name]}, by {axis}", sum_by_label(cells, axis, name)) for axis in model.strata
    ]
    totals = courses("Totals", data.states.rename(columns=configured.labels))
    return strata_figure(totals, groups, configured.timeline, configured.title)


def _failure(data: SimulationData) -> str | None:
    return "The trajectory is not finite." if data.status == STATUSES[NOT_FINITE] else None


class Simulation(Result):
    """`states` and the cumulative `flows` have a row for each saved time.

    `sensitivity`, if it was asked for, has a row for each time, compartment and value of the model. With strata,
    all these are of totals, and `by_stratum` has a row for each time and cell, with a column for each stratum.
    """

    states = Attribute[pd.DataFrame]()
    flows = Attribute[pd.DataFrame]()
    sensitivity = Attribute[pd.DataFrame | None]()
    by_stratum = Attribute[pd.DataFrame | None]()
    status = Attribute[str]()
    time = Attribute[np.ndarray]()

    _data: SimulationData
    _presentation = Presentation(_sections, _document, _tables, _figure, failure=_failure)
