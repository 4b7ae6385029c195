"""`sensitivity`: which values matter over their whole ranges."""

import dataclasses
import math
import time
from collections.abc import Mapping
from typing import Any, Unpack

import numpy as np
import pandas as pd

from jaxpolio.analysis.outcomes import own_outcome, parse_outcomes
from jaxpolio.analysis.reproduction import has_r0
from jaxpolio.analysis.saltelli import Experiment
from jaxpolio.engine.advice import error_warnings, trough_warnings
from jaxpolio.engine.build import build_kernel
from jaxpolio.engine.error_control import Solver, tuned
from jaxpolio.engine.methods import method_of, spec_of
from jaxpolio.engine.troughs import lost_members
from jaxpolio.results.accounts import account_of, account_text
from jaxpolio.results.base import Result, Section
from jaxpolio.sampling.distributions import parse_vary, vary_notes
from jaxpolio.sampling.points import Points
from jaxpolio.sampling.sources import Sampled
from jaxpolio.studies.configuring import ConfiguredModel, Source
from jaxpolio.studies.fitted import setup_of
from jaxpolio.studies.options import MOST_MEMBERS
from jaxpolio.support.errors import InputError, whole
from jaxpolio.verbs.calling import Common, verb

MOST_CELLS = 200_000  # saved times × varied values


@dataclasses.dataclass(repr=False, eq=False)
class Sensitivity(Result):
    """`indices` is ranked by the total index. For a compartment it is at the last time, and `over_time` has all."""

    indices: pd.DataFrame
    over_time: pd.DataFrame | None
    warnings: list[str]
    _record: dict[str, Any]
    _configured: ConfiguredModel

    def _sections(self) -> list[Section]:
        record, table = self._record, self.indices.round(4)
        for name in ("first", "total"):
            table[f"{name}_high"] = (self.indices[f"{name}_high"] - self.indices[name]).round(4)
        shown = table.drop(columns=["first_low", "total_low"]).rename(
            columns={"first_high": "± first", "total_high": "± total"}
        )
        when = "" if self.over_time is None else f" at time {self.over_time['time'].iloc[-1]:g}"
        return [
            f"{self._configured.title}: {record['outcome']}{when} has mean {record['mean']:.5g} and standard deviation "
            f"{record['sd']:.3g}, over {record['members']:,} base samples ({record['runs']:,} runs)."
            + (f" {account_text(record)}" if record["steps"] else ""),
            shown,
            "Sobol indices are shares of the variance, with 95% margins: a value's own (first), and with its "
            "interactions (total). PRCC gives the direction. The bound on the total comes from exact derivatives.",
            *record["notes"],
        ]

    def _document(self) -> dict[str, Any]:
        entries = {
            name: {key: row[key] for key in ("first", "total", "prcc", "bound")}
            | {f"{key}_interval": [row[f"{key}_low"], row[f"{key}_high"]] for key in ("first", "total")}
            for name, row in self.indices.iterrows()
        }
        return self._record | {
            "indices": entries,
            "over_time": None if self.over_time is None else self.over_time.to_dict("list"),
        }

    def _tables(self) -> dict[str, pd.DataFrame]:
        return ({} if self.over_time is None else {"over_time": self.over_time}) | {"indices": self.indices}

    def _figure(self) -> Any:
        from jaxpolio.plots.rankings import sobol

        return sobol(
            self.indices,
            self.over_time,
            self._configured.time_label,
            f"{self._configured.title}: {self._record['outcome']}",
        )


@verb
def sensitivity(
    model: Source,
    *,
    vary: Mapping[str, str] | None = None,
    outcome: str | None = None,
    members: int = 2**14,
    seed: int = 0,
    until: Any = None,
    every: float | None = None,
    dt: float | None = None,
    scheme: str = "rk4",
    tolerance: float | None = None,
    kernel: str = "auto",
    threads: int | None = None,
    **common: Unpack[Common],
) -> Sensitivity:
    """Sobol indices, PRCC and the derivative-based bound, for an outcome or for a compartment over time."""
    began, configured = time.perf_counter(), setup_of(model, common)
    model, times = configured.model, configured.times(until, every, dt)
    outcome = outcome and own_outcome(model, outcome, model.compartments)
    distributions, outcome = parse_vary(model, vary or {}), outcome or ("r0" if has_r0(model) else None)
    if not distributions or outcome is None:
        raise InputError("Say what varies and what to explain, as in --vary all=20% --outcome peak_I.")
    size, timed = len(distributions), outcome in model.compartments
    members = whole("members", members, 2 * size + 4, MOST_MEMBERS)
    if timed and len(times) * size > MOST_CELLS:
        raise InputError(
            f"{len(times):,} times × {size} values pass the limit of {MOST_CELLS:,}. Give a larger --every."
        )
    source, method = (
        Sampled(distributions, Points("sobol", 2 * size, seed)),
        method_of(model, times[-1], scheme, dt, tolerance),
    )
    if outcome == "r0":
        times, method = times[:1], method._replace(scheme="euler", dt=1.0)  # R0 needs no trajectory
    spec = spec_of(model, method, source.names, outcomes=() if timed else parse_outcomes(model, [outcome]))
    sloped = dataclasses.replace(
        spec,
        outcomes=spec.outcomes[:1],
        by=source.names,
        differentiated=() if timed else (outcome,),
        saved=(outcome if timed else spec.saved[0],),
    )
    compiling = time.perf_counter()
    (plain, note), (tangent, _) = build_kernel(spec, kernel), build_kernel(sloped, kernel)
    compiling = time.perf_counter() - compiling
    solver = tuned(spec, plain, model, method, times, source.pilot())
    compartment = model.compartments.index(outcome) if timed else None
    found, failed, warnings = Experiment(source, solver, Solver(sloped, tangent, solver.tuning), compartment).run(
        members, threads
    )
    warnings += trough_warnings(spec, lost_members(solver, source.pilot(), solver(source.pilot(), keep=True)))
    still = ~(found["variance"][:, 0] > (1e-12 * found["mean"][:, 0]) ** 2)
    if still[-1]:
        warnings.append(f"{outcome} does not vary: it is {found['mean'][-1, 0]:.6g} throughout, so it has no indices.")
    columns = {
        name: np.where(still[:, None], np.nan, values).ravel()
        for name, values in found.items()
        if name not in ("mean", "variance")
    }
    index = pd.MultiIndex.from_product([times if timed else times[-1:], source.names], names=["time", "name"])
    table, notes = pd.DataFrame(columns, index), vary_notes(distributions) + ([note] if note else [])
    if spec.outcomes and spec.outcomes[0].kind == "peak_time":
        table["bound"] = np.nan
        notes.append("A peak's time can jump from one peak to another, so derivatives give no bound for it.")
    record = {"outcome": outcome, "members": members, "runs": members * (size + 2), "failed": failed, "seed": seed}
    record |= {"mean": found["mean"][-1, 0], "sd": math.sqrt(max(found["variance"][-1, 0], 0)), **account_of(solver)}
    record |= {"seconds": {"compile": compiling, "run": time.perf_counter() - began - compiling}, "notes": notes}
    ranked = table.loc[times[-1]].sort_values("total", ascending=False)
    return Sensitivity(
        ranked, table.reset_index() if timed else None, error_warnings(solver) + warnings, record, configured
    )
