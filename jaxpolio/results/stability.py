"""The result of `analyze`."""

import dataclasses
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from jaxpolio.analysis.caveats import search_limit
from jaxpolio.analysis.equilibria import VERDICTS, Equilibrium, routh_hurwitz
from jaxpolio.analysis.field import totals_of
from jaxpolio.analysis.sweeps import SWEEP_POINTS, Threshold
from jaxpolio.core.values import network_of, strata_of
from jaxpolio.results.base import Result
from jaxpolio.results.by_stratum import cells_table
from jaxpolio.results.display import Section, largest, show
from jaxpolio.studies.configuring import ConfiguredModel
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
    """

    r0: float
    rule: str
    shares: pd.DataFrame | None
    sensitivity: pd.DataFrame
    effective: pd.Series | None
    threshold: Threshold | None
    sweep: pd.DataFrame | None
    warnings: list[str]
    _notes: list[str]
    _disease_free: np.ndarray
    _equilibria: list[Equilibrium]
    _configured: ConfiguredModel
    groups: pd.DataFrame | None = None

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
        sections: list[Section] = [f"{self._configured.title}: R0 = {show(self.r0)}, {self.rule}."]
        sections += [threshold_text(self.threshold)] if self.threshold else []
        if self.shares is not None and len(self.shares) > 1:
            sections += ["R0 is the sum of the infections caused while in each compartment:", self.shares]
        sections += self._groups()
        sections += [self.sensitivity] if len(self.sensitivity) else []
        is_searched = not search_limit(self._configured.model)
        if self._equilibria:
            names = [f"{number}: {each.kind}" for number, each in enumerate(self._equilibria, start=1)]
            states = self.equilibria[list(self._configured.model.compartments)].set_axis(names)
            sections.append(states.T.rename_axis("equilibrium"))
        sections += [
            _stability_text(number, each, is_searched) for number, each in enumerate(self._equilibria, start=1)
        ]
        if not any(each.kind == "endemic" for each in self._equilibria) and is_searched:
            sections.append(f"No {'endemic ' if self._equilibria else ''}equilibrium was found.")
        if self.effective is not None:
            first, last = map(show, self.effective.iloc[[0, -1]])
            sections.append(
                f"The effective reproduction number goes from {first} to {last} at time {self.effective.index[-1]:g}."
            )
        if self.sweep is not None:
            values = self.sweep.iloc[:, 0].unique()[:: SWEEP_POINTS // 8]
            sections.append(self.sweep[self.sweep.iloc[:, 0].isin(values)].iloc[:, :5])
        return sections + self._notes

    def _document(self) -> Document:
        equilibria = [
            {
                "kind": kind,
                "state": dict(zip(self._configured.model.compartments, self._totals(state), strict=True)),
                "stable": stable,
                "eigenvalues": [{"real": value.real, "imag": value.imag} for value in eigenvalues],
                "routh_hurwitz": routh_hurwitz(eigenvalues),
            }
            for kind, state, eigenvalues, stable in self._equilibria
        ]
        by_stratum = {
            name: table.to_dict("records" if name == "groups" else "list")
            for name, table in (("groups", self.groups), ("by_stratum", self.by_stratum))
            if table is not None
        }
        return {
            "model": self._configured.model.name,
            "r0": self.r0,
            "rule": self.rule,
            "shares": None if self.shares is None else self.shares.to_dict("index"),
            "sensitivity": self.sensitivity.to_dict("index"),
            "equilibria": equilibria,
            "effective": None if self.effective is None else self.effective.reset_index().to_dict("list"),
            "threshold": self.threshold,
            "sweep": None if self.sweep is None else self.sweep.to_dict("records"),
            "notes": self._notes,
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

        configured, title = self._configured, f"{self._configured.title}: R0 = {show(self.r0, 4)}"
        return analysis(
            self.sensitivity["elasticity"],
            self.effective,
            self.sweep,
            configured.timeline,
            configured.model.unit,
            title,
            None if self.groups is None else self.groups.set_index("label")["share_of_r0"],
        )


def _stability_text(number: int, equilibrium: Equilibrium, is_searched: bool) -> str:
    values = [f"{v.real:.5g}" + (f" ± {v.imag:.5g}i" if v.imag else "") for v in equilibrium.eigenvalues if v.imag >= 0]
    text = f"Equilibrium {number} is {VERDICTS[equilibrium.stable]}."
    if not is_searched:
        return text
    text += f" Eigenvalues: {listing(values, MOST_EIGENVALUES) or 'none'}."
    terms = ", ".join(f"{name} = {value:.4g}" for name, value in routh_hurwitz(equilibrium.eigenvalues).items())
    return text + (f" Routh–Hurwitz (stable if all are above 0): {terms}." if terms else "")


def threshold_text(threshold: Threshold, digits: int = 6) -> str:
    name, values = threshold["name"], " and ".join(show(value, digits) for value in threshold["values"])
    text = f"R0 crosses 1 at {name} = {values}." if values else f"R0 crosses 1 at no value of {name} in its domain."
    for ends in threshold["persists"]:
        worded = zip(("from", "up to"), ends, strict=True)
        span = " ".join(f"{word} {show(end, digits)}" for word, end in worded if end is not None)
        text += (
            f" But with {name} {span or 'at any value tried'}, an established infection can persist although R0 is "
            "below 1."
        )
    return text
