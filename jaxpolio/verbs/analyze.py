"""`analyze`: R0, its sensitivities and the equilibria of any model, from its flows."""

import dataclasses
import re
from typing import Any, Unpack

import jax.numpy as jnp
import numpy as np
import pandas as pd

from jaxpolio.analysis import caveats, invasion
from jaxpolio.analysis.equilibria import VERDICTS, Equilibrium, find_equilibria, routh_hurwitz
from jaxpolio.analysis.field import Field, field_of
from jaxpolio.analysis.mistakes import likely_mistakes
from jaxpolio.analysis.persistence import persistence
from jaxpolio.analysis.reproduction import effective_number, require_r0
from jaxpolio.core.domains import within
from jaxpolio.core.flows import Values
from jaxpolio.core.model import Model
from jaxpolio.core.precision import constant_warnings
from jaxpolio.core.system import System
from jaxpolio.core.values import domain_of, network_of, own_name, resolve, system_of, values_of
from jaxpolio.engine.build import elementwise
from jaxpolio.engine.methods import Method, method_of
from jaxpolio.results.base import Result, Section, show
from jaxpolio.studies.configuring import ConfiguredModel, Source
from jaxpolio.studies.fitted import setup_of
from jaxpolio.support.errors import InputError
from jaxpolio.verbs.calling import Common, verb
from jaxpolio.verbs.simulate import run_simulation

SWEEP_POINTS = 81


@dataclasses.dataclass(repr=False, eq=False)
class Analysis(Result):
    """`shares` splits R0 among the infected compartments, where it is such a sum. `sensitivity` is ranked.

    `effective` is the reproduction number along the trajectory, if the model has a time span.
    """

    r0: float
    rule: str
    shares: pd.DataFrame | None
    sensitivity: pd.DataFrame
    effective: pd.Series | None
    threshold: dict[str, Any] | None
    sweep: pd.DataFrame | None
    warnings: list[str]
    _notes: list[str]
    _disease_free: np.ndarray
    _equilibria: list[Equilibrium]
    _configured: ConfiguredModel

    @property
    def equilibria(self) -> pd.DataFrame:
        return _equilibria_table(self._configured.model, self._equilibria)

    def _sections(self) -> list[Section]:
        sections: list[Section] = [f"{self._configured.title}: R0 = {show(self.r0)}, {self.rule}."]
        sections += [threshold_text(self.threshold)] if self.threshold else []
        if self.shares is not None and len(self.shares) > 1:
            sections += ["R0 is the sum of the infections caused while in each compartment:", self.shares]
        sections += [self.sensitivity] if len(self.sensitivity) else []
        if self._equilibria:
            numbers = pd.RangeIndex(1, len(self._equilibria) + 1)
            states = self.equilibria.set_axis(
                [f"{n}: {e.kind}" for n, e in zip(numbers, self._equilibria, strict=True)]
            )
            sections.append(states[list(self._configured.model.compartments)].T.rename_axis("equilibrium"))
        sections += [_stability_text(number, each) for number, each in enumerate(self._equilibria, start=1)]
        if not any(each.kind == "endemic" for each in self._equilibria):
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

    def _document(self) -> dict[str, Any]:
        equilibria = [
            {
                "kind": kind,
                "state": dict(zip(self._configured.model.compartments, state, strict=True)),
                "stable": stable,
                "eigenvalues": [{"real": value.real, "imag": value.imag} for value in eigenvalues],
                "routh_hurwitz": routh_hurwitz(eigenvalues),
            }
            for kind, state, eigenvalues, stable in self._equilibria
        ]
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
        }

    def _tables(self) -> dict[str, pd.DataFrame]:
        tables = {
            "sweep": self.sweep,
            "sensitivity": self.sensitivity,
            "shares": self.shares,
            "equilibria": self.equilibria,
            "effective": self.effective,
        }
        return {name: pd.DataFrame(table) for name, table in tables.items() if table is not None}

    def _figure(self) -> Any:
        from jaxpolio.plots.thresholds import analysis

        configured, title = self._configured, f"{self._configured.title}: R0 = {show(self.r0, 4)}"
        return analysis(
            self.sensitivity["elasticity"],
            self.effective,
            self.sweep,
            configured.time_label,
            configured.model.unit,
            title,
        )


def _equilibria_table(model: Model, equilibria: list[Equilibrium]) -> pd.DataFrame:
    rows = [(each.kind, VERDICTS[each.stable], *each.state) for each in equilibria]
    return pd.DataFrame(rows, columns=["kind", "verdict", *model.compartments])


def _stability_text(number: int, equilibrium: Equilibrium) -> str:
    values = [f"{v.real:.5g}" + (f" ± {v.imag:.5g}i" if v.imag else "") for v in equilibrium.eigenvalues if v.imag >= 0]
    text = f"Equilibrium {number} is {VERDICTS[equilibrium.stable]}. Eigenvalues: {', '.join(values) or 'none'}."
    terms = ", ".join(f"{name} = {value:.4g}" for name, value in routh_hurwitz(equilibrium.eigenvalues).items())
    return text + (f" Routh–Hurwitz (stable if all are above 0): {terms}." if terms else "")


@verb
def analyze(
    model: Source,
    *,
    threshold: str | None = None,
    sweep: str | None = None,
    until: Any = None,
    every: float | None = None,
    dt: float | None = None,
    scheme: str = "rk4",
    tolerance: float | None = None,
    **common: Unpack[Common],
) -> Analysis:
    """R0, its sensitivities, and the equilibria. The keywords are the options of `jaxpolio analyze`."""
    configured = setup_of(model, common)
    model = configured.model
    require_r0(model)
    span = _parse_sweep(model, sweep) if sweep else None
    crossing = _threshold(model, resolve(model, own_name(model, threshold))) if threshold else None
    found = {name: array[0] for name, array in invasion.invasion(model).items()}
    r0, state, field = float(found["r0"]), found["state"], field_of(model)
    equilibria = find_equilibria(field, state)
    notes, warnings = caveats.equilibrium_caveats(field, r0, state, equilibria)
    notes += caveats.timing_notes(model, "R0 and the equilibria") + caveats.state_notes(field, state)
    warnings += likely_mistakes(model) + caveats.r0_warnings(field, found) + caveats.seeding_warnings(field, state)
    warnings += constant_warnings(field.system)
    if caveats.resident_can_invade(field, state):
        found["slopes"] = np.where(found["resident_slopes"] == 0, found["slopes"], np.nan)
    effective = None
    if until is not None or model.until is not None:
        times = configured.times(until, every, dt)
        effective, doubts = _effective(configured, times, method_of(model, times[-1], scheme, dt, tolerance))
        warnings += [doubt for doubt in doubts if doubt not in warnings]
    shares = None
    if r0 > 0 and abs(found["parts"].sum() / r0 - 1) < 1e-9:
        through = pd.Index([model.compartments[index] for index in field.system.network.invaders], name="through")
        shares = pd.DataFrame({"part": found["parts"], "share": found["parts"] / r0}, through)
    return Analysis(
        r0=r0,
        rule=caveats.rule_of(field, state),
        shares=shares,
        sensitivity=_ranked(field, r0, found["slopes"]),
        effective=effective,
        threshold=crossing,
        sweep=_sweep(model, *span) if span else None,
        warnings=warnings,
        _notes=notes,
        _disease_free=state,
        _equilibria=equilibria,
        _configured=configured,
    )


def _ranked(field: Field, r0: float, slopes: np.ndarray) -> pd.DataFrame:
    keys = pd.Index([key for shape in field.system.shapes for key in shape.keys], name="parameter")
    table = pd.DataFrame(
        {"value": [field.values[key] for key in keys], "derivative": slopes if np.isfinite(r0) else np.nan}, keys
    )
    table["elasticity"] = table["derivative"] * table["value"] / (r0 or np.nan)
    cancelled = (table["elasticity"].abs() < 1e-14) & (table["value"] != 0)  # terms that cancel leave rounding errors
    table.loc[cancelled, ["derivative", "elasticity"]] = 0.0
    return table.sort_values("elasticity", key=lambda column: -column.abs().round(12), kind="stable")


def _threshold(model: Model, name: str) -> dict[str, Any]:
    crossings = invasion.crossings(model, name)
    folds, ranges = persistence(model, name, crossings)
    return {"name": name, "value": next(iter(crossings), None), "values": crossings, "folds": folds, "persists": ranges}


def threshold_text(threshold: dict[str, Any], digits: int = 6) -> str:
    name, values = threshold["name"], " and ".join(show(value, digits) for value in threshold["values"])
    text = f"R0 crosses 1 at {name} = {values}." if values else f"R0 crosses 1 at no value of {name} in its domain."
    for ends in threshold["persists"]:
        low, high = (None if end is None else show(end, digits) for end in ends)
        span = (
            " ".join(f"{word} {end}" for word, end in (("from", low), ("up to", high)) if end) or "at any value tried"
        )
        text += f" But with {name} {span}, an established infection can persist although R0 is below 1."
    return text


def _effective_number(system: System, values: Values) -> dict[str, Any]:
    parameters = system.parameters(values, values["time"], values["time"])
    return {"number": jnp.asarray(effective_number(system.network, values["time"], system.initial(values), parameters))}


def _effective(configured: ConfiguredModel, times: np.ndarray, method: Method) -> tuple[pd.Series, list[str]]:
    run = run_simulation(configured, times, method)
    values = (
        values_of(configured.model) | {name: column.to_numpy() for name, column in run.states.items()} | {"time": times}
    )
    numbers = elementwise(_effective_number, system_of(configured.model), values)["number"]
    return pd.Series(numbers, run.states.index, name="value"), run.warnings


def _parse_sweep(model: Model, text: str) -> tuple[str, np.ndarray]:
    match = re.fullmatch(r"\s*([\w. -]+?)\s*=([^:]+):([^:]+)", text)
    if not match:
        raise InputError(f"sweep is {text!r}. Give NAME=A:B, such as transmission=0:4.")
    name = resolve(model, own_name(model, match[1]))
    low, high = (within(f"An end of the sweep of {name}", end, domain_of(model, name)) for end in match.groups()[1:])
    if low >= high:
        raise InputError(f"sweep is {text!r}. Give the lower end first.")
    return name, np.linspace(low, high, SWEEP_POINTS)


def _sweep(model: Model, name: str, points: np.ndarray) -> pd.DataFrame:
    found, rows = invasion.invasion(model, {name: points}), []
    guesses: list[np.ndarray] = []
    for value, r0, state in zip(points, found["r0"], found["state"], strict=True):
        equilibria = find_equilibria(field_of(model, {name: value}), state, 96, guesses)
        guesses = [each.state for each in equilibria]
        for each in equilibria:
            infected = each.state[list(network_of(model).invaders)].sum()
            rows.append((value, r0, each.kind, VERDICTS[each.stable], infected, *each.state))
    first = f"initial_{name}" if name in model.compartments else name
    return pd.DataFrame(rows, columns=[first, "r0", "kind", "verdict", "infected", *model.compartments])
