"""The result of `sensitivity`."""

import dataclasses
from typing import TYPE_CHECKING

import pandas as pd

from jaxpolio.results.base import Attribute, Presentation, Result, ResultData
from jaxpolio.results.diagnostics import note_texts
from jaxpolio.results.display import Section
from jaxpolio.storage.codec import INLINE, WITH_NOTES, encode_record
from jaxpolio.storage.records import Seconds, SolverRecord
from jaxpolio.studies.configuration import ConfiguredModel
from jaxpolio.studies.solver_records import describe_solver
from jaxpolio.support.diagnostics import Diagnostic
from jaxpolio.support.documents import Document

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclasses.dataclass(frozen=True, kw_only=True)
class SensitivityRecord:
    outcome: str
    members: int  # base samples
    runs: int
    failed: int
    seed: int
    mean: float
    sd: float
    account: SolverRecord = dataclasses.field(metadata=INLINE)
    seconds: Seconds
    diagnostics: list[Diagnostic] = dataclasses.field(metadata=WITH_NOTES)


@dataclasses.dataclass(frozen=True, eq=False)
class SensitivityData(ResultData):
    """The record behind `Sensitivity`."""

    indices: pd.DataFrame
    over_time: pd.DataFrame | None
    record: SensitivityRecord  # the rest of its JSON
    configured: ConfiguredModel


def _sections(data: SensitivityData) -> list[Section]:
    record, table = data.record, data.indices.round(4)
    for name in ("first", "total"):
        table[f"{name}_high"] = (data.indices[f"{name}_high"] - data.indices[name]).round(4)
    shown = table.drop(columns=["first_low", "total_low"]).rename(
        columns={"first_high": "± first", "total_high": "± total"}
    )
    when = "" if data.over_time is None else f" at time {data.over_time['time'].iloc[-1]:g}"
    return [
        f"{data.configured.title}: {record.outcome}{when} has mean {record.mean:.5g} and standard deviation "
        f"{record.sd:.3g}, over {record.members:,} base samples ({record.runs:,} runs)."
        + (f" {describe_solver(record.account)}" if record.account.steps else ""),
        shown,
        "Sobol indices are shares of the variance, with 95% margins: a value's own (first), and with its "
        "interactions (total). PRCC gives the direction. The bound on the total comes from exact derivatives.",
        *note_texts(data.diagnostics),
    ]


def _document(data: SensitivityData) -> Document:
    entries = {
        name: {key: row[key] for key in ("first", "total", "prcc", "bound")}
        | {f"{key}_interval": [row[f"{key}_low"], row[f"{key}_high"]] for key in ("first", "total")}
        for name, row in data.indices.iterrows()
    }
    return encode_record(data.record) | {
        "indices": entries,
        "over_time": None if data.over_time is None else data.over_time.to_dict("list"),
    }


def _tables(data: SensitivityData) -> dict[str, pd.DataFrame]:
    return ({} if data.over_time is None else {"over_time": data.over_time}) | {"indices": data.indices}


def _figure(data: SensitivityData) -> "Figure":
    from jaxpolio.global_sensitivity.plots import sobol_figure

    return sobol_figure(
        data.indices,
        data.over_time,
        data.configured.timeline,
        f"{data.configured.title}: {data.record.outcome}",
    )


class Sensitivity(Result):
    """`indices` is ranked by the total index. For a compartment it is at the last time, and `over_time` has all."""

    indices = Attribute[pd.DataFrame]()
    over_time = Attribute[pd.DataFrame | None]()

    _data: SensitivityData
    _presentation = Presentation(_sections, _document, _tables, _figure)
