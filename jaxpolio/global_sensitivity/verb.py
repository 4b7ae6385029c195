"""`sensitivity`: which values matter over their whole ranges."""

import math
from collections.abc import Iterator, Sequence

import numpy as np
import pandas as pd

from jaxpolio.analysis.diagnostics import rising_warning, time_warnings, timing_notes
from jaxpolio.analysis.outcomes import parse_outcomes, resolve_outcome_name
from jaxpolio.analysis.reproduction import has_r0
from jaxpolio.core.model import Model
from jaxpolio.core.values import strata_of
from jaxpolio.engine.diagnostics import error_warnings, trough_warnings
from jaxpolio.engine.kernel_choice import choose_platform
from jaxpolio.engine.methods import method_of
from jaxpolio.engine.model_traits import trim_pilot
from jaxpolio.engine.solve import Placement, Save, build_solver, derive_solver
from jaxpolio.engine.troughs import lost_members
from jaxpolio.ensembles.unused_options import replaced_by_sampling
from jaxpolio.global_sensitivity.diagnostics import (
    NO_PEAK_TIME_BOUND,
    constant_outcome_warning,
    failed_runs_text,
    failed_runs_warning,
)
from jaxpolio.global_sensitivity.indices import SensitivityIndices, SobolBlock, SobolExperiment
from jaxpolio.global_sensitivity.result import Sensitivity, SensitivityData, SensitivityRecord
from jaxpolio.observation.saved_fit_checks import saved_fit_warnings
from jaxpolio.options.declaring import Unused, declared_options
from jaxpolio.options.groups import SolverSettings
from jaxpolio.options.kinds import MOST_MEMBERS
from jaxpolio.options.signatures import SensitivityOptions
from jaxpolio.results.base import data_of
from jaxpolio.sampling.diagnostics import factor_warnings, vary_notes
from jaxpolio.sampling.distributions import parse_vary
from jaxpolio.sampling.points import UnitCubeSampler
from jaxpolio.sampling.sources import SampledSource
from jaxpolio.storage.records import Seconds
from jaxpolio.studies.configuration import configure, configure_as_fitted, late_campaign_warnings, saved_fit
from jaxpolio.studies.solver_records import solver_record
from jaxpolio.support.diagnostics import Diagnostic
from jaxpolio.support.errors import ComputationError, InputError, whole
from jaxpolio.support.progress import Stopwatch
from jaxpolio.verbs.calling import verb

MOST_CELLS = 200_000  # saved times × varied values


def _unused(options: SensitivityOptions, result: Sensitivity) -> Iterator[Unused]:
    if data_of(result).record.outcome == "r0":
        names = [*declared_options(SolverSettings), "campaign", "campaigns", "campaign_effect"]
        yield Unused(names, "the outcome is R0, which needs no trajectory. Name another --outcome.")
    elif result.over_time is None and options.dt is None:  # saved times may shorten the steps of a dt
        yield Unused(["every"], "the outcome is one number. Name a compartment as --outcome, to explain it over time.")
    reason = "the indices are those of the ODE. `ensemble` follows whole people."
    yield Unused(["stochastic"], reason, also_in_study=True)
    yield from replaced_by_sampling(options.model, options, list(result.indices.index))


@verb(SensitivityOptions, unused=_unused)
def sensitivity(options: SensitivityOptions) -> Sensitivity:
    """Rank values by how much they matter to an outcome, or to a compartment over time, across their whole ranges.

    Returns:
        The `indices`: Sobol's first-order and total ones with 95% intervals, PRCC, and a bound from derivatives. For
        a compartment, `over_time` has them at every saved time.

    Example:
        >>> vary = {"transmission": "40%", "recovery": "5%"}
        >>> jp.sensitivity("sir", vary=vary, outcome="r0", members=1024).indices.index.tolist()
        ['transmission', 'recovery']
    """
    return run_sensitivity(options)


def run_sensitivity(options: SensitivityOptions) -> Sensitivity:
    stopwatch, configured = Stopwatch(), configure(options.model, options)
    model, times = configured.model, configured.times(options.until, options.every, options.dt)
    outcome, source = _outcome_and_source(model, options)
    size, timed = len(source.names), _is_trajectory(model, outcome)
    members = whole("members", options.members, 2 * size + 4, MOST_MEMBERS)
    if timed and len(times) * size > MOST_CELLS:
        raise InputError(
            f"{len(times):,} times × {size} values pass the limit of {MOST_CELLS:,}. Give a larger --every."
        )
    platform = choose_platform(options.device, options.kernel)
    experiment, kernel_notes = _experiment(options, model, times, source, outcome, platform, stopwatch)
    solver = experiment.solver
    merged = experiment.run(members, options.threads)
    diagnostics = (
        error_warnings(solver)
        + factor_warnings(source.distributions)
        + _run_warnings(experiment, merged, members, configured.timeline.stamp(times[-1]))
    )
    diagnostics += time_warnings(model) if outcome == "r0" else late_campaign_warnings(configured, times[-1])
    found, sample = experiment.findings(merged), trim_pilot(solver.spec.system, source.pilot())
    diagnostics += trough_warnings(solver.spec, lost_members(solver, sample, solver(sample, keep=True)))
    if saved := saved_fit(options.model, options):
        varied = dict(zip(source.names, sample, strict=True))
        diagnostics += saved_fit_warnings(configure_as_fitted(options.model, options, saved), saved.record, {}, varied)
    if _is_constant(found)[-1]:
        diagnostics.append(constant_outcome_warning(outcome, found.mean[-1]))

    times = solver.tuning.times
    table = _indices_table(found, times if timed else times[-1:], source.names)
    diagnostics += vary_notes(source.distributions) + kernel_notes
    diagnostics += timing_notes(model) if outcome == "r0" else []
    if not timed and solver.spec.outcomes[0].kind == "peak_time":
        table["bound"] = np.nan
        diagnostics.append(NO_PEAK_TIME_BOUND)
    record = SensitivityRecord(
        outcome=outcome,
        members=members,
        runs=members * (size + 2),
        failed=merged.totals.failed,
        seed=options.seed,
        mean=found.mean[-1],
        sd=math.sqrt(max(found.variance[-1], 0)),
        account=solver_record(solver, platform),
        seconds=Seconds(stopwatch.compile, stopwatch.run),
        diagnostics=diagnostics,
    )
    ranked = table.loc[times[-1]].sort_values("total", ascending=False)
    over_time = table.reset_index() if timed else None
    return Sensitivity(SensitivityData(ranked, over_time, record, configured, diagnostics=list(diagnostics)))


def _is_trajectory(model: Model, outcome: str) -> bool:
    """Whether it is a compartment, or some of its cells, over time."""
    return strata_of(model).cut(outcome)[0] in model.compartments


def _outcome_and_source(model: Model, options: SensitivityOptions) -> tuple[str, SampledSource]:
    """The outcome to explain, and the Sobol sample of the values that vary."""
    named = options.outcome and resolve_outcome_name(model, options.outcome, model.compartments)
    distributions = parse_vary(model, options.vary or {})
    if not distributions or not (named or has_r0(model)):
        raise InputError("Say what varies and what to explain, as in --vary all=20% --outcome peak_I.")
    if named and strata_of(model).cells(named).split:
        raise InputError(
            f"outcome is {named}, which is one for each label. Name one, such as {strata_of(model).expanded(named)[0]}."
        )
    return named or "r0", SampledSource(distributions, UnitCubeSampler("sobol", 2 * len(distributions), options.seed))


def _experiment(
    options: SensitivityOptions,
    model: Model,
    times: np.ndarray,
    source: SampledSource,
    outcome: str,
    platform: str | None,
    stopwatch: Stopwatch,
) -> tuple[SobolExperiment, list[Diagnostic]]:
    """With a note, if its kernel is not the fastest."""
    method, timed = method_of(model, times[-1], options), _is_trajectory(model, outcome)
    if outcome == "r0":
        times, method = times[:1], method._replace(scheme="euler", dt=1.0)  # R0 needs no trajectory
    saved = tuple(dict.fromkeys([*model.compartments, *([outcome] if timed else [])]))
    save = Save(times, saved, () if timed else parse_outcomes(model, [outcome]))
    placement = Placement(options.kernel, platform)
    solver = build_solver(model, method, save, source.names, source.pilot(), placement=placement, stopwatch=stopwatch)
    with stopwatch.compiling():
        tangent = derive_solver(  # on the CPU, since it runs few members
            solver,
            placement,
            outcomes=save.outcomes[:1],
            by=source.names,
            differentiated=() if timed else (outcome,),
            saved=(outcome if timed else saved[0],),
        )
    return SobolExperiment(source, solver, tangent, saved.index(outcome) if timed else None), solver.diagnostics


def _is_constant(found: SensitivityIndices) -> np.ndarray:
    return ~(found.variance > (1e-12 * found.mean) ** 2)


def _indices_table(found: SensitivityIndices, times: np.ndarray, names: Sequence[str]) -> pd.DataFrame:
    still = _is_constant(found)[:, None]
    columns = {name: np.where(still, np.nan, values).ravel() for name, values in found.indices.items()}
    return pd.DataFrame(columns, pd.MultiIndex.from_product([times, names], names=["time", "name"]))


def _run_warnings(experiment: SobolExperiment, merged: SobolBlock, members: int, end: str) -> list[Diagnostic]:
    """Warn of runs that failed or ended too soon. It is an error if too few are left."""
    totals, size = merged.totals, len(experiment.source.names)
    runs, ranges = members * (size + 2), experiment.failing_ranges(merged)
    if totals.whole < size + 3:
        failures = failed_runs_text(totals.failed, runs, ranges)
        raise ComputationError(f"{failures} Too few base samples are left. Narrow the ranges.")
    failed = [failed_runs_warning(totals.failed, runs, ranges, members - totals.whole)] if totals.failed else []
    rising = {ending.name: totals.rising for ending in experiment.solver.spec.outcomes[1:]}
    return failed + rising_warning(rising, runs, "runs", end)
