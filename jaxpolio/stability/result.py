"""The result of `analyze`."""

import dataclasses
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from jaxpolio.analysis.diagnostics import search_limit_notes
from jaxpolio.analysis.equilibria import PERIODIC_TOLERANCE, VERDICTS, Equilibrium, is_below_1, routh_hurwitz
from jaxpolio.analysis.thresholds import SWEEP_POINTS, Threshold
from jaxpolio.analysis.timing import has_trend, is_forced, r0_name, r0_time_text
from jaxpolio.analysis.vector_field import compartment_totals
from jaxpolio.core.model import Model
from jaxpolio.core.values import network_of, strata_of
from jaxpolio.results.base import Attribute, Presentation, Result, ResultData
from jaxpolio.results.by_stratum import cells_table
from jaxpolio.results.diagnostics import note_texts
from jaxpolio.results.display import Section, largest_rows, show
from jaxpolio.studies.configuration import ConfiguredModel
from jaxpolio.support.documents import Document
from jaxpolio.support.errors import listing

if TYPE_CHECKING:
    from matplotlib.figure import Figure

MOST_EIGENVALUES = 12  # that are shown


@dataclasses.dataclass(frozen=True, eq=False)
class AnalysisData(ResultData):
    """The record behind `Analysis`."""

    r0: float
    rule: str
    periodic_r0: float | None
    period: float | None
    shares: pd.DataFrame | None
    groups: pd.DataFrame | None
    sensitivity: pd.DataFrame
    effective: pd.Series | None
    threshold: Threshold | None
    sweep: pd.DataFrame | None
    disease_free: np.ndarray  # the state at which R0 is taken, by compartment
    steady_states: list[Equilibrium]  # the equilibria, with their cells and eigenvalues
    configured: ConfiguredModel

    @property
    def by_stratum(self) -> pd.DataFrame | None:
        model = self.configured.model
        if not (model.strata and self.steady_states):
            return None
        cells = np.hsplit(np.array([each.state for each in self.steady_states]), len(model.compartments))
        numbers = pd.RangeIndex(1, len(self.steady_states) + 1, name="equilibrium")
        return cells_table(strata_of(model), numbers, dict(zip(model.compartments, cells, strict=True)))

    @property
    def equilibria(self) -> pd.DataFrame:
        rows = [(each.kind, VERDICTS[each.stable], *_totals(self, each.state)) for each in self.steady_states]
        return pd.DataFrame(rows, columns=["kind", "verdict", *self.configured.model.compartments])


def _headings(data: AnalysisData) -> list[Section]:
    title, held = data.configured.title, f"{held_r0_name(data.configured.model)} = {show(data.r0)}, {data.rule}."
    if data.periodic_r0 is None or not has_periodic_r0(data):
        return [f"{title}: {held}"]
    verdict = {
        True: "a few cases die out",
        False: "the infection can invade",
        None: "the infection is at its threshold",
    }[is_below_1(data.periodic_r0, PERIODIC_TOLERANCE)]
    trend = ", with the other schedules at time 0" * has_trend(data.configured.model)
    periodic = f"{title}: periodic R0 = {show(data.periodic_r0)} over a period of {data.period:g}{trend}, so {verdict}."
    if not is_forced(data.configured.model):
        return [periodic, held]
    return [periodic, f"{held} It is not the threshold. The shares and elasticities below refer to it."]


def _totals(data: AnalysisData, state: np.ndarray) -> np.ndarray:
    return compartment_totals(network_of(data.configured.model), state)


def _group_sections(data: AnalysisData) -> list[Section]:
    if data.groups is None:
        return []
    sections: list[Section] = [
        "The groups that drive R0. Cutting a group's infections by 1% cuts R0 by its share of 1%."
    ]
    for axis, rows in data.groups.groupby("stratum", sort=False):
        table = rows.set_index("label").rename_axis(axis).drop(columns="stratum").round(4)
        sections += largest_rows(table, "share_of_r0")
    return sections


def _sections(data: AnalysisData) -> list[Section]:
    model, sections = data.configured.model, _headings(data)
    sections += [threshold_text(data)] if data.threshold else []
    if data.shares is not None and len(data.shares) > 1:
        sections += ["R0 is the sum of the infections caused while in each compartment:", data.shares]
    sections += _group_sections(data)
    sections += [data.sensitivity] if len(data.sensitivity) else []
    is_searched = not search_limit_notes(data.configured.model)
    if data.steady_states:
        names = [f"{number}: {each.kind}" for number, each in enumerate(data.steady_states, start=1)]
        states = data.equilibria[list(data.configured.model.compartments)].set_axis(names)
        sections.append(states.T.rename_axis("equilibrium"))
    held = r0_time_text(model) if is_forced(model) else ""
    sections += [
        _stability_text(number, each, is_searched, held) for number, each in enumerate(data.steady_states, start=1)
    ]
    if not any(each.kind == "endemic" for each in data.steady_states) and is_searched and not held:
        sections.append(f"No {'endemic ' if data.steady_states else ''}equilibrium was found.")
    if data.effective is not None:
        first, last = map(show, data.effective.iloc[[0, -1]])
        sections.append(
            f"The effective reproduction number goes from {first} to {last} at time {data.effective.index[-1]:g}."
        )
    if data.sweep is not None:
        values = data.sweep.iloc[:, 0].unique()[:: SWEEP_POINTS // 8]
        shown = data.sweep[data.sweep.iloc[:, 0].isin(values)]
        sections.append(pd.concat([shown.iloc[:, :2], shown.filter(["periodic_r0"]), shown.iloc[:, 2:5]], axis=1))
    return sections + note_texts(data.diagnostics)


def _document(data: AnalysisData) -> Document:
    equilibria = [
        {
            "kind": kind,
            "state": dict(zip(data.configured.model.compartments, _totals(data, state), strict=True)),
            "stable": stable,
            "eigenvalues": [{"real": value.real, "imag": value.imag} for value in eigenvalues],
            "routh_hurwitz": routh_hurwitz(eigenvalues),
        }
        for kind, state, eigenvalues, stable, _ in data.steady_states
    ]
    by_stratum = {
        name: table.to_dict("records" if name == "groups" else "list")
        for name, table in (("groups", data.groups), ("by_stratum", data.by_stratum))
        if table is not None
    }
    return {
        "model": data.configured.model.name,
        "r0": data.r0,
        "periodic_r0": data.periodic_r0,
        "period": data.period,
        "rule": data.rule,
        "shares": None if data.shares is None else data.shares.to_dict("index"),
        "sensitivity": data.sensitivity.to_dict("index"),
        "equilibria": equilibria,
        "effective": None if data.effective is None else data.effective.reset_index().to_dict("list"),
        "threshold": data.threshold,
        "sweep": None if data.sweep is None else data.sweep.to_dict("records"),
        "notes": note_texts(data.diagnostics),
        **by_stratum,
    }


def _tables(data: AnalysisData) -> dict[str, pd.DataFrame]:
    tables = {
        "sweep": data.sweep,
        "sensitivity": data.sensitivity,
        "shares": data.shares,
        "equilibria": data.equilibria,
        "effective": data.effective,
        "groups": data.groups,
        "by_stratum": data.by_stratum,
    }
    return {name: pd.DataFrame(table) for name, table in tables.items() if table is not None}


def _figure(data: AnalysisData) -> "Figure":
    from jaxpolio.stability.plots import analysis_figure

    configured, title = data.configured, f"{held_r0_name(data.configured.model)} = {show(data.r0, 4)}"
    title = f"periodic R0 = {show(data.periodic_r0, 4)}; {title}" if has_periodic_r0(data) else title
    return analysis_figure(
        data.sensitivity["elasticity"],
        data.effective,
        data.sweep,
        configured.timeline,
        configured.model.unit,
        f"{configured.title}: {title}",
        None if data.groups is None else data.groups.set_index("label")["share_of_r0"],
    )


def has_periodic_r0(analysis: AnalysisData) -> bool:
    return analysis.periodic_r0 is not None and bool(np.isfinite(analysis.periodic_r0))


def held_r0_name(model: Model) -> str:
    """What `r0` is called. Where it is not the threshold of invasion, its name says when it is taken."""
    return r0_name(model) if is_forced(model) else "R0"


def _stability_text(number: int, equilibrium: Equilibrium, is_searched: bool, held: str) -> str:
    """Word an equilibrium's stability. `held` is the time at which the rates were held, if they keep changing."""
    if equilibrium.is_periodic:
        return f"The disease-free state, equilibrium {number}, is {VERDICTS[equilibrium.stable]}, by the periodic R0."
    values = [f"{v.real:.5g}" + (f" ± {v.imag:.5g}i" if v.imag else "") for v in equilibrium.eigenvalues if v.imag >= 0]
    subject = f"With the rates held {held}, equilibrium" if held else "Equilibrium"
    text = f"{subject} {number} is {VERDICTS[equilibrium.stable]}."
    if not is_searched:
        return text
    text += f" Eigenvalues: {listing(values, MOST_EIGENVALUES) or 'none'}."
    terms = ", ".join(f"{name} = {value:.4g}" for name, value in routh_hurwitz(equilibrium.eigenvalues).items())
    return text + (f" Routh–Hurwitz (stable if all are above 0): {terms}." if terms else "")


def threshold_text(analysis: AnalysisData, digits: int = 6) -> str:
    """Word the values at which R0 crosses 1, and any range in which an infection persists below that."""
    threshold = analysis.threshold
    assert threshold is not None
    subject = "The periodic R0" if has_periodic_r0(analysis) else held_r0_name(analysis.configured.model)
    name, values = threshold["name"], " and ".join(show(value, digits) for value in threshold["values"])
    nowhere = f"no value of {name} " + ("in its domain" if subject == "R0" else "that was tried")
    text = f"{subject} crosses 1 at {f'{name} = {values}' if values else nowhere}."
    for ends in threshold["persists"]:
        worded = zip(("from", "up to"), ends, strict=True)
        span = " ".join(f"{word} {show(end, digits)}" for word, end in worded if end is not None)
        text += (
            f" But with {name} {span or 'at any value tried'}, an established infection can persist although R0 is "
            "below 1."
        )
    return text


class Analysis(Result):
    """`shares` splits R0 among the infected compartments, where it is such a sum. `sensitivity` is ranked.

    `effective` is the reproduction number along the trajectory, if the model has a time span.

    With strata, `groups` has each label's share of R0: cutting the infection of that group by 1% cuts R0 by that
    share of 1%. Beside it is its share of new infections while they grow. `equilibria` has totals, and
    `by_stratum` their cells.

    A model with seasons, or one that was given a period, has a `periodic_r0` over its `period`. That is the threshold
    of invasion, which `threshold` and the disease-free state's verdict follow. It is NaN if it was not found. All else
    is taken with the seasons at their mean, and with `t` at 0.
    """

    r0 = Attribute[float]()
    rule = Attribute[str]()
    periodic_r0 = Attribute[float | None]()
    period = Attribute[float | None]()
    shares = Attribute[pd.DataFrame | None]()
    groups = Attribute[pd.DataFrame | None]()
    sensitivity = Attribute[pd.DataFrame]()
    effective = Attribute[pd.Series | None]()
    threshold = Attribute[Threshold | None]()
    sweep = Attribute[pd.DataFrame | None]()
    equilibria = Attribute[pd.DataFrame]()
    by_stratum = Attribute[pd.DataFrame | None]()

    _data: AnalysisData
    _presentation = Presentation(_sections, _document, _tables, _figure)
