"""`simulate`: one trajectory, with its error under control."""

import dataclasses

import numpy as np
import pandas as pd

from jaxpolio.analysis.derivatives import trajectory_sensitivity
from jaxpolio.analysis.mistakes import rounded_concentrations, unstoppable_flows
from jaxpolio.core.model import Model
from jaxpolio.core.schemes import ADAPTIVE
from jaxpolio.core.status import INACCURATE, NEGATIVE, OK, STATUSES
from jaxpolio.engine.advice import check_warnings, error_warnings, remedy, trough_warnings
from jaxpolio.engine.build import build_kernel
from jaxpolio.engine.checks import against_diffrax
from jaxpolio.engine.error_control import tuned
from jaxpolio.engine.kernel import STATUS, KernelSpec
from jaxpolio.engine.methods import Method, method_of, spec_of
from jaxpolio.engine.troughs import lost_members
from jaxpolio.engine.whole_people import check_people, member_keys, rounding_notes, share_warnings, stochastic_method
from jaxpolio.inference.hindsight import REPLAY
from jaxpolio.options.own import Simulating
from jaxpolio.options.signatures import SimulateOptions
from jaxpolio.results.simulation import Simulation
from jaxpolio.studies.accounts import account_of
from jaxpolio.studies.configuring import ConfiguredModel, late_campaign_warnings
from jaxpolio.studies.fitted import configure, saved_fit
from jaxpolio.support.errors import InputError
from jaxpolio.support.waiting import waiting
from jaxpolio.verbs.calling import verb

NOTHING_VARIED = np.zeros((0, 1))  # the kernel's input for one member


@verb(SimulateOptions)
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
    simulation.warnings += [REPLAY] if options.stochastic and saved_fit(options.model, options) else []
    return simulation


def simulation_of(configured: ConfiguredModel, options: Simulating) -> Simulation:
    model, times = configured.model, configured.times(options.until, options.every, options.dt)
    method = _method(model, times, options)
    member = np.asarray(member_keys(np, options.seed, np.array([[0]]))) if options.stochastic else NOTHING_VARIED
    spec = spec_of(model, method, saved=model.compartments + model.flows, stochastic=options.stochastic)
    kernel, note = build_kernel(spec, tile=1)
    solver = tuned(spec, kernel, model, method, times, member)
    with waiting("solving"):
        batch = solver(member, keep=True)
    table = pd.DataFrame(batch.paths[..., 0], pd.Index(times, name="time"), list(spec.saved))
    states, flows = table[list(model.compartments)], table[list(model.flows)]

    status = int(batch.outputs[STATUS, 0])
    lost = lost_members(solver, member, batch)
    check = against_diffrax(solver, model, NOTHING_VARIED) if options.check else None
    sensitivity, doubts = trajectory_sensitivity(model, solver) if options.sensitivity else (None, [])
    account = account_of(solver, check=check)

    if status == OK:
        warnings = error_warnings(solver) + trough_warnings(spec, lost)
    else:
        warnings = [_fault(status, states, spec), *unstoppable_flows(model)]
    warnings += check_warnings(spec, check) if check else []
    warnings += doubts + late_campaign_warnings(model, times[-1])
    if options.stochastic:
        warnings += rounding_notes(model, {}) + share_warnings(model, {}) + rounded_concentrations(model)
    return Simulation(
        states=states,
        flows=flows,
        sensitivity=sensitivity,
        status=STATUSES[INACCURATE if lost.any() else status],
        warnings=warnings,
        _configured=configured,
        _account=account if status == OK else dataclasses.replace(account, estimated_error=None),
        _notes=[note] if note and method.scheme not in ADAPTIVE else [],
    )


def _method(model: Model, times: np.ndarray, options: Simulating) -> Method:
    if not options.stochastic:
        return method_of(model, times[-1], options)
    if options.check or options.sensitivity:
        raise InputError("A stochastic run has no reference and no derivatives. Leave out check and sensitivity.")
    check_people(model, {})
    return stochastic_method(model, times, {}, options)


def _fault(status: int, states: pd.DataFrame, spec: KernelSpec) -> str:
    if status == INACCURATE:
        return "The trajectory misses the tolerance. Give a larger one, or use scheme kvaerno5 if the model is stiff."
    wrong = states < 0 if status == NEGATIVE else ~np.isfinite(states)
    where = "between saved times"
    for row, column in np.argwhere(wrong.to_numpy())[:1]:
        where = f"({states.columns[column]} = {states.iat[row, column]:.6g} at time {states.index[row]:g})"
    return f"The trajectory becomes {STATUSES[status]} {where}, and nothing was clipped. {remedy(spec)}"
