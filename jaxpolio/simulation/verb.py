"""`simulate`: one trajectory, with its error under control."""

import dataclasses

import numpy as np
import pandas as pd

from jaxpolio.analysis.derivatives import trajectory_sensitivity
from jaxpolio.analysis.model_checks import concentration_warnings, failed_run_warnings
from jaxpolio.core.model import Model
from jaxpolio.core.values import strata_of
from jaxpolio.engine.checks import check_against_diffrax
from jaxpolio.engine.diagnostics import check_warnings, error_warnings, long_run_warnings, remedy, trough_warnings
from jaxpolio.engine.kernel import STATUS, KernelSpec
from jaxpolio.engine.methods import Method, method_of
from jaxpolio.engine.model_traits import may_jump
from jaxpolio.engine.solve import ONE_MEMBER, Placement, Save, build_solver
from jaxpolio.engine.step_size import JUMP_OR_DT_ADVICE
from jaxpolio.engine.stochastic import member_keys
from jaxpolio.engine.stochastic_setup import check_whole_people, rounding_notes, share_warnings, stochastic_method
from jaxpolio.engine.troughs import lost_members
from jaxpolio.observation.diagnostics import STOCHASTIC_RUN_IGNORES_COUNTS
from jaxpolio.options.declaring import Unused
from jaxpolio.options.groups import SimulationSettings
from jaxpolio.options.signatures import SimulateOptions
from jaxpolio.results.by_stratum import cells_table
from jaxpolio.schemes.registry import ADAPTIVE
from jaxpolio.schemes.step import INACCURATE, NEGATIVE, NOT_FINITE, OK, STATUSES
from jaxpolio.simulation.diagnostics import (
    inaccurate_trajectory_warning,
    invalid_trajectory_warning,
    rounded_start_warning,
)
from jaxpolio.simulation.result import Simulation, SimulationData
from jaxpolio.studies.configuration import ConfiguredModel, configure, late_campaign_warnings, saved_fit
from jaxpolio.studies.solver_records import solver_record
from jaxpolio.support.diagnostics import Diagnostic
from jaxpolio.support.errors import InputError
from jaxpolio.support.progress import waiting
from jaxpolio.verbs.calling import verb

MOST_NUMBERS = 50_000_000


def _unused(options: SimulateOptions, _: Simulation) -> list[Unused]:
    return (
        []
        if options.stochastic
        else [Unused(["seed"], "the ODE has no randomness. Add --stochastic, or leave it out.")]
    )


@verb(SimulateOptions, unused=_unused)
def simulate(options: SimulateOptions) -> Simulation:
    """Solve a model for one set of values, in float64.

    Returns:
        The `states` and the cumulative `flows`, as DataFrames with a row for each saved time.

    Example:
        >>> run = jp.simulate("sir", set={"recovery": 0.2}, until=10, every=5)
        >>> run.states.index.tolist()
        [0.0, 5.0, 10.0]
    """
    return run_simulate(options)


def run_simulate(options: SimulateOptions) -> Simulation:
    simulation = simulation_of(configure(options.model, options), options)
    simulation.diagnostics += (
        [STOCHASTIC_RUN_IGNORES_COUNTS] if options.stochastic and saved_fit(options.model, options) else []
    )
    return simulation


def simulation_of(configured: ConfiguredModel, options: SimulationSettings) -> Simulation:
    model, times = configured.model, configured.times(options.until, options.every, options.dt)
    method = _method(model, times, options)
    member = np.asarray(member_keys(np, options.seed, np.array([[0]]))) if options.stochastic else ONE_MEMBER
    names, strata = model.compartments + model.flows, strata_of(model)
    saved = names + tuple(name + strata.every for name in names if strata)
    if strata and (size := len(times) * sum(map(strata.count, saved))) > MOST_NUMBERS:
        raise InputError(
            f"Every cell at {len(times):,} times makes {size:,} numbers, and the limit is {MOST_NUMBERS:,}. Give a "
            "larger --every."
        )
    solver = build_solver(model, method, Save(times, saved), pilot=member, placement=Placement(tile=1), runs=1)
    spec = solver.spec
    with waiting("solving"):
        batch = solver(member, keep=True)
    totals, cells = np.split(batch.paths[..., 0], [len(names)], axis=1)
    table = pd.DataFrame(totals, pd.Index(times, name="time"), list(names))
    states, flows = table[list(model.compartments)], table[list(model.flows)]

    status = int(batch.outputs[STATUS, 0])
    lost = lost_members(solver, member, batch)
    check = check_against_diffrax(solver, model, ONE_MEMBER) if options.check else None
    sensitivity, of_derivatives = trajectory_sensitivity(model, solver) if options.sensitivity else (None, [])
    account = solver_record(solver, check=check)

    if status == OK:
        diagnostics = error_warnings(solver) + trough_warnings(spec, lost)
    else:
        diagnostics = [_status_warning(status, states, spec), *failed_run_warnings(model)]
        diagnostics += long_run_warnings(spec, model, times[-1]) if status == NOT_FINITE else []
    diagnostics += check_warnings(spec, check) if check else []
    diagnostics += of_derivatives + late_campaign_warnings(configured, times[-1])
    if options.stochastic:
        diagnostics += map(rounded_start_warning, rounding_notes(model, {}))
        diagnostics += share_warnings(model, {}) + concentration_warnings(model)
    diagnostics += solver.diagnostics if method.scheme not in ADAPTIVE else []
    data = SimulationData(
        states=states,
        flows=flows,
        sensitivity=sensitivity,
        status=STATUSES[INACCURATE if lost.any() else status],
        diagnostics=diagnostics,
        configured=configured,
        account=account if status == OK else dataclasses.replace(account, estimated_error=None),
        by_stratum=cells_table(strata, table.index, dict(zip(names, np.hsplit(cells, len(names)), strict=True)))
        if strata
        else None,
    )
    return Simulation(data)


def _method(model: Model, times: np.ndarray, options: SimulationSettings) -> Method:
    if not options.stochastic:
        return method_of(model, times[-1], options)
    if options.check or options.sensitivity:
        raise InputError("A stochastic run has no reference and no derivatives. Leave out check and sensitivity.")
    check_whole_people(model, {})
    return stochastic_method(model, times, {}, options)


def _status_warning(status: int, states: pd.DataFrame, spec: KernelSpec) -> Diagnostic:
    if status == INACCURATE:
        return inaccurate_trajectory_warning(JUMP_OR_DT_ADVICE if may_jump(spec.system) else None)
    wrong = states < 0 if status == NEGATIVE else ~np.isfinite(states)
    first = None
    for row, column in np.argwhere(wrong.to_numpy())[:1]:
        first = states.columns[column], states.iat[row, column], states.index[row]
    return invalid_trajectory_warning(STATUSES[status], first, remedy(spec))
