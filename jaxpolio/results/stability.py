"""The result of `analyze`."""

import dataclasses
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from jaxpolio.analysis.diagnostics import search_limit
from jaxpolio.analysis.equilibria import PERIODIC_TOLERANCE, VERDICTS, Equilibrium, is_below_1, routh_hurwitz
from jaxpolio.analysis.field import totals_of
from jaxpolio.analysis.sweeps import SWEEP_POINTS, Threshold
from jaxpolio.analysis.timing import has_trend, held_time, is_forced, r0_name
from jaxpolio.core.model import Model
from jaxpolio.core.values import network_of, strata_of
from jaxpolio.results.base import Result
from jaxpolio.results.by_stratum import cells_table
from jaxpolio.results.diagnostics import (
    note_texts,
)
from jaxpolio.results.display import Section, largest, show
from jaxpolio.studies.configuring import ConfiguredModel
from jaxpolio.support.diagnostics import Diagnostic
from jaxpolio.support.documents import Document
from jaxpolio.support.errors import listing

if TYPE_CHECKING:
    from matplotlib.figure import Figure

MOST_EIGENVALUES = 12  # that are shown


@dataclasses.dataclass(repr=False, eq=False)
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

    r0: float
    rule: str
    shares: pd.DataFrame | None
    sensitivity: pd.DataFrame
    effective: pd.Series | None
    threshold: Threshold | None
    sweep: pd.DataFrame | None
    diagnostics: list[Diagnostic]
    _disease_free: np.ndarray
    _equilibria: list[Equilibrium]
    _configured: ConfiguredModel
    groups: pd.DataFrame | None = None
    periodic_r0: float | None = None
    period: float | None = None

    def _headings(self) -> list[Section]:
        title, held = self._configured.title, f"{held_r0_name(self._configured.model)} = {show(self.r0)}, {self.rule}."
        if self.periodic_r0 is None or not has_periodic_r0(self):
            return [f"{title}: {held}"]
        verdict = {
            True: "a few cases die out",
            False: "the infection can invade",
            None: "the infection is at its threshold",
        }[is_below_1(self.periodic_r0, PERIODIC_TOLERANCE)]
        trend = ", with the other schedules at time 0" * has_trend(self._configured.model)
        periodic = (
            f"{title}: periodic R0 = {show(self.periodic_r0)} over a period of {self.period:g}{trend}, so {verdict}."
        )
        if not is_forced(self._configured.model):
            return [periodic, held]
        return [periodic, f"{held} It is not the threshold. The shares and elasticities below refer to it."]

    def _totals(self, state: np.ndarray) -> np.ndarray:
        return totals_of(network_of(self._configured.model), state)

    @property
    def by_stratum(self) -> pd.DataFrame | None:
        model = self._configured.model
        if not (model.strata and self._equilibria):
            return None
        cells = np.hsplit(np.array([each.state for each in self._equilibria]), len(model.compartments))
        numbers = pd.RangeIndex(1, len(self._equilibria) + 1, name="equilibrium")
        return cells_table(strata_of(model), numbers, dict(zip(model.compartments, cells, strict=True)))

    def _groups(self) -> list[Section]:
        if self.groups is None:
            return []
        sections: list[Section] = [
            "The groups that drive R0. Cutting a group's infections by 1% cuts R0 by its share of 1%."
        ]
        for axis, rows in self.groups.groupby("stratum", sort=False):
            table = rows.set_index("label").rename_axis(axis).drop(columns="stratum").round(4)
            sections += largest(table, "share_of_r0")
        return sections

    @property
    def equilibria(self) -> pd.DataFrame:
        rows = [(each.kind, VERDICTS[each.stable], *self._totals(each.state)) for each in self._equilibria]
        return pd.DataFrame(rows, columns=["kind", "verdict", *self._configured.model.compartments])

    def _sections(self) -> list[Section]:
        model, sections = self._configured.model, self._headings()
        sections += [threshold_text(self)] if self.threshold else []
        if self.shares is not None and len(self.shares) > 1:
            sections += ["R0 is the sum of the infections caused while in each compartment:", self.shares]
        sections += self._groups()
        sections += [self.sensitivity] if len(self.sensitivity) else []
        is_searched = not search_limit(self._configured.model)
        if self._equilibria:
            names = [f"{number}: {each.kind}" for number, each in enumerate(self._equilibria, start=1)]
            states = self.equilibria[list(self._configured.model.compartments)].set_axis(names)
            sections.append(states.T.rename_axis("equilibrium"))
        held = held_time(model) if is_forced(model) else ""
        sections += [
            _stability_text(number, each, is_searched, held) for number, each in enumerate(self._equilibria, start=1)
        ]
        if not any(each.kind == "endemic" for each in self._equilibria) and is_searched and not held:
            sections.append(f"No {'endemic ' if self._equilibria else ''}equilibrium was found.")
        if self.effective is not None:
            first, last = map(show, self.effective.iloc[[0, -1]])
            sections.append(
                f"The effective reproduction number goes from {first} to {last} at time {self.effective.index[-1]:g}."
            )
        if self.sweep is not None:
            values = self.sweep.iloc[:, 0].unique()[:: SWEEP_POINTS // 8]
            shown = self.sweep[self.sweep.iloc[:, 0].isin(values)]
            sections.append(pd.concat([shown.iloc[:, :2], shown.filter(["periodic_r0"]), shown.iloc[:, 2:5]], axis=1))
        return sections + note_texts(self.diagnostics)

    def _document(self) -> Document:
        equilibria = [
            {
                "kind": kind,
                "state": dict(zip(self._configured.model.compartments, self._totals(state), strict=True)),
                "stable": stable,
                "eigenvalues": [{"real": value.real, "imag": value.imag} for value in eigenvalues],
                "routh_hurwitz": routh_hurwitz(eigenvalues),
            }
            for kind, state, eigenvalues, stable, _ in self._equilibria
        ]
        by_stratum = {
            name: table.to_dict("records" if name == "groups" else "list")
            for name, table in (("groups", self.groups), ("by_stratum", self.by_stratum))
            if table is not None
        }
        return {
            "model": self._configured.model.name,
            "r0": self.r0,
            "periodic_r0": self.periodic_r0,
            "period": self.period,
            "rule": self.rule,
            "shares": None if self.shares is None else self.shares.to_dict("index"),
            "sensitivity": self.sensitivity.to_dict("index"),
            "equilibria": equilibria,
            "effective": None if self.effective is None else self.effective.reset_index().to_dict("list"),
            "threshold": self.threshold,
            "sweep": None if self.sweep is None else self.sweep.to_dict("records"),
            "notes": note_texts(self.diagnostics),
            **by_stratum,
        }

    def _tables(self) -> dict[str, pd.DataFrame]:
        tables = {
            "sweep": self.sweep,
            "sensitivity": self.sensitivity,
            "shares": self.shares,
            "equilibria": self.equilibria,
            "effective": self.effective,
            "groups": self.groups,
            "by_stratum": self.by_stratum,
        }
        return {name: pd.DataFrame(table) for name, table in tables.items() if table is not None}

    def _figure(self) -> "Figure":
        from jaxpolio.plots.thresholds import analysis

        configured, title = self._configured, f"{held_r0_name(self._configured.model)} = {show(self.r0, 4)}"
        title = f"periodic R0 = {show(self.periodic_r0, 4)}; {title}" if has_periodic_r0(self) else title
        return analysis(
            self.sensitivity["elasticity"],
            self.effective,
            self.sweep,
            configured.timeline,
            configured.model.unit,
            f"{configured.title}: {title}",
            None if self.groups is None else self.groups.set_index("label")["share_of_r0"],
        )


def has_periodic_r0(analysis: Analysis) -> bool:
    return analysis.periodic_r0 is not None and bool(np.isfinite(analysis.periodic_r0))


def held_r0_name(model: Model) -> str:
    """What `r0` is called. Where it is not the threshold of invasion, its name says when it is taken."""
    return r0_name(model) if is_forced(model) else "R0"


def _stability_text(number: int, equilibrium: Equilibrium, is_searched: bool, held: str) -> str:
    """`held` is the time at which the rates were held, if they keep changing."""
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


def threshold_text(analysis: Analysis, digits: int = 6) -> str:
    threshold = analysis.threshold
    assert threshold is not None
    subject = "The periodic R0" if has_periodic_r0(analysis) else held_r0_name(analysis._configured.model)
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
