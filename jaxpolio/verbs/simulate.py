"""`simulate`: one trajectory, with its error under control."""

import dataclasses
from typing import Any, Unpack

import numpy as np
import pandas as pd

from jaxpolio.analysis.derivatives import trajectory_sensitivity
from jaxpolio.analysis.mistakes import rounded_concentrations, unstoppable_flows
from jaxpolio.core.schemes import ADAPTIVE
from jaxpolio.core.status import INACCURATE, NEGATIVE, NOT_FINITE, STATUSES
from jaxpolio.engine.advice import check_warnings, error_warnings, remedy, trough_warnings
from jaxpolio.engine.build import build_kernel
from jaxpolio.engine.checks import against_diffrax
from jaxpolio.engine.error_control import tuned
from jaxpolio.engine.methods import Method, method_of, spec_of
from jaxpolio.engine.program import STATUS, KernelSpec
from jaxpolio.engine.troughs import lost_members
from jaxpolio.engine.whole_people import check_people, member_keys, stochastic_method
from jaxpolio.results.accounts import account_of, account_text
from jaxpolio.results.base import Result, Section, thinned
from jaxpolio.studies.configuring import ConfiguredModel, Source
from jaxpolio.studies.fitted import setup_of
from jaxpolio.support.errors import InputError
from jaxpolio.support.waiting import waiting
from jaxpolio.verbs.calling import Common, verb

ONE_MEMBER = np.zeros((0, 1))


@dataclasses.dataclass(repr=False, eq=False)
class Simulation(Result):
    """`states` and the cumulative `flows` have a row for each saved time.

    `sensitivity`, if it was asked for, has a row for each time, compartment and value of the model.
    """

    states: pd.DataFrame
    flows: pd.DataFrame
    sensitivity: pd.DataFrame | None
    status: str
    warnings: list[str]
    _configured: ConfiguredModel
    _account: dict[str, Any]

    @property
    def time(self) -> np.ndarray:
        return self.states.index.to_numpy()

    def _sections(self) -> list[Section]:
        totals = self.flows.iloc[-1].rename_axis("flow").to_frame("total")
        heading = f"{self._configured.title}. {self._configured.time_label}. {account_text(self._account)}"
        return [heading, *thinned(self.states), totals, *self._elasticities(), *self._account["notes"]]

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

    def _document(self) -> dict[str, Any]:
        columns = {"states": self.states.to_dict("list"), "flows": self.flows.to_dict("list")}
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
            **self._account,
            "time": self.time,
            **columns,
        }

    def _tables(self) -> dict[str, pd.DataFrame]:
        first = {} if self.sensitivity is None else {"sensitivity": self.sensitivity}
        return first | {"trajectory": self.states.join(self.flows)}

    def _figure(self) -> Any:
        from jaxpolio.plots.courses import influences, trajectories

        configured = self._configured
        if self.sensitivity is not None:
            return influences(
                self.sensitivity, "elasticity", configured.labels, configured.time_label, "Elasticity", configured.title
            )
        return trajectories(
            self.states, configured.labels, configured.time_label, configured.model.unit, configured.title
        )

    def _failure(self) -> str | None:
        return "The trajectory is not finite." if self.status == STATUSES[NOT_FINITE] else None


@verb
def simulate(
    model: Source,
    *,
    until: Any = None,
    every: float | None = None,
    dt: float | None = None,
    scheme: str = "rk4",
    tolerance: float | None = None,
    check: bool = False,
    sensitivity: bool = False,
    stochastic: bool = False,
    seed: int = 0,
    **common: Unpack[Common],
) -> Simulation:
    """Solve a model in float64. The keywords are the options of `jaxpolio simulate`."""
    configured = setup_of(model, common)
    times = configured.times(until, every, dt)
    if not stochastic:
        return run_simulation(
            configured, times, method_of(configured.model, times[-1], scheme, dt, tolerance), check, sensitivity
        )
    if check or sensitivity:
        raise InputError("A stochastic run has no reference and no derivatives. Leave out check and sensitivity.")
    rounding, doubts = check_people(configured.model, {})
    method = stochastic_method(configured.model, times, {}, scheme, dt, tolerance)
    result = run_simulation(configured, times, method, chance=(seed, 0))
    result.warnings += rounding + doubts + rounded_concentrations(configured.model)
    return result


def run_simulation(
    configured: ConfiguredModel,
    times: np.ndarray,
    method: Method,
    check: bool = False,
    sensitivity: bool = False,
    chance: tuple[int, float] | None = None,
) -> Simulation:
    """`chance` is a stochastic run's seed, and the bias of its step."""
    model, member = configured.model, member_keys(np, chance[0], [[0]]) if chance else ONE_MEMBER
    spec = spec_of(model, method, saved=model.compartments + model.flows, stochastic=bool(chance))
    kernel, fallback = build_kernel(spec, tile=1)
    solver = tuned(spec, kernel, model, method, times, member)
    with waiting("solving"):
        batch = solver(member, keep=True)
    table = pd.DataFrame(batch.paths[..., 0], pd.Index(times, name="time"), list(spec.saved))
    states, status, account = table[list(model.compartments)], int(batch.outputs[STATUS, 0]), account_of(solver)
    warnings = error_warnings(solver)
    if status:
        warnings, account["estimated_error"] = [_fault(status, states, spec), *unstoppable_flows(model)], None
    elif lost := trough_warnings(spec, lost_members(solver, member, batch)):
        status, warnings = INACCURATE, warnings + lost
    account["notes"] = [fallback] if fallback and method.scheme not in ADAPTIVE else []
    if check:
        found = against_diffrax(solver, model, ONE_MEMBER)
        account["check"] = {"members": found.members, "error": found.error}
        warnings += check_warnings(spec, found)
    slopes, doubts = trajectory_sensitivity(model, solver) if sensitivity else (None, [])
    warnings += doubts + configured.late_campaigns(times[-1])
    return Simulation(states, table[list(model.flows)], slopes, STATUSES[status], warnings, configured, account)


def _fault(status: int, states: pd.DataFrame, spec: KernelSpec) -> str:
    if status == INACCURATE:
        return "The trajectory misses the tolerance. Give a larger one, or use scheme kvaerno5 if the model is stiff."
    wrong = states < 0 if status == NEGATIVE else ~np.isfinite(states)
    found = [(time, name) for time, row in wrong[wrong.any(axis=1)].head(1).iterrows() for name in row.index[row]]
    where = "between saved times"
    if found:
        where = f"({found[0][1]} = {states.loc[found[0]]:.6g} at time {found[0][0]:g})"
    return f"The trajectory becomes {STATUSES[status]} {where}, and nothing was clipped. {remedy(spec)}"
