"""`analyze`: R0, its sensitivities and the equilibria of any model, from its flows."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd

from jaxpolio.analysis.diagnostics import (
    EQUILIBRIA_MAY_BE_MISSED,
    NO_PERSISTENCE_SEARCH,
    R0_OF_INITIAL_POPULATION,
    effective_number_left_out,
    search_limit_notes,
    time_warnings,
    timing_notes,
    unused_period_warnings,
)
from jaxpolio.analysis.equilibria import (
    Equilibrium,
    equilibria_from_r0,
    find_equilibria,
    resident_can_invade,
    with_periodic_stability,
)
from jaxpolio.analysis.invasion import r0_details
from jaxpolio.analysis.model_checks import likely_mistakes, undefined_r0_warnings
from jaxpolio.analysis.periodic import PeriodicR0, check_period, is_periodic, periodic_r0, periodic_warnings
from jaxpolio.analysis.periodic_state import season_periods
from jaxpolio.analysis.r0_checks import (
    disease_free_notes,
    equilibrium_diagnostics,
    kink_warnings,
    r0_definition_text,
    seeding_warnings,
)
from jaxpolio.analysis.reproduction import effective_number, require_r0
from jaxpolio.analysis.thresholds import find_threshold, parse_sweep, sweep_table
from jaxpolio.analysis.timing import has_trend, is_forced
from jaxpolio.analysis.vector_field import VectorField, compartment_totals, state_values, vector_field_of
from jaxpolio.core.checks import model_warnings
from jaxpolio.core.flows import Values
from jaxpolio.core.model import Model
from jaxpolio.core.strata import Cells
from jaxpolio.core.system import System
from jaxpolio.core.values import network_of, strata_of, system_of, values_of
from jaxpolio.engine.elementwise import uncompiled
from jaxpolio.engine.model_traits import is_large
from jaxpolio.options.declaring import Unused
from jaxpolio.options.groups import SimulationSettings
from jaxpolio.options.signatures import AnalyzeOptions
from jaxpolio.results.base import data_of
from jaxpolio.simulation.result import Simulation
from jaxpolio.simulation.verb import simulation_of
from jaxpolio.stability.result import Analysis, AnalysisData
from jaxpolio.studies.configuration import ConfiguredModel, configure
from jaxpolio.support.diagnostics import Diagnostic, warnings_in
from jaxpolio.support.errors import ComputationError
from jaxpolio.verbs.calling import verb

EFFECTIVE_TIMES = 11
TIMES_PER_PERIOD = 8  # at least, at which the effective reproduction number is given


def _unused(options: AnalyzeOptions, result: Analysis) -> list[Unused]:
    reason = "the model has no time span, and so no trajectory for the effective reproduction number. Give --until."
    keywords = ["every", "dt", "scheme", "tolerance", "campaign", "campaigns", "campaign_effect"]
    return (
        [Unused(keywords, reason)] if options.until is None and data_of(result).configured.model.until is None else []
    )


@verb(AnalyzeOptions, unused=_unused)
def analyze(options: AnalyzeOptions) -> Analysis:
    """Find R0, its sensitivities, and the equilibria with their stability.

    Returns:
        `r0`; the `sensitivity` of R0 to each parameter; the `equilibria`; the `effective` reproduction number along
        the trajectory; and the `threshold` and the `sweep`, if they were asked for. A model with seasons, or with a
        `period`, also has its `periodic_r0`, which the threshold and the disease-free state's stability then follow.

    Example:
        >>> found = jp.analyze("outbreak", set={"reproduction_number": 3})
        >>> round(found.r0, 2)
        3.0
    """
    return run_analyze(options)


def run_analyze(options: AnalyzeOptions) -> Analysis:
    configured = configure(options.model, options)
    model = configured.model
    require_r0(model)
    sweep = parse_sweep(model, options.sweep) if options.sweep else None
    periodic = _find_periodic_r0(model, options.period)
    number = np.nan if periodic is None else periodic.value
    follows = bool(np.isfinite(number)) and is_periodic(model, options.period)
    threshold = find_threshold(model, options.threshold, follows, options.period) if options.threshold else None
    found = {name: array[0] for name, array in r0_details(model).items()}
    r0, state, limit = float(found["r0"]), found["state"], search_limit_notes(model)
    field = vector_field_of(model, by_cell=not limit)
    equilibria = equilibria_from_r0(r0, state) if limit else find_equilibria(field, state)
    equilibria = with_periodic_stability(field, equilibria, state, r0, number) if is_forced(model) else equilibria
    found["state"] = compartment_totals(network_of(model), state) if limit else state
    diagnostics = _diagnostics(model, field, found, number, equilibria)
    if not np.isfinite(r0):  # at time 0, births can outrun deaths that they balance over the period
        diagnostics += [] if follows else undefined_r0_warnings(model, r0, state)
    diagnostics += [NO_PERSISTENCE_SEARCH] if threshold and is_forced(model) else []
    diagnostics += time_warnings(model) if periodic is None else periodic_warnings(periodic)
    diagnostics += unused_period_warnings(model, options.period)
    effective = None
    if options.until is not None or model.until is not None:
        effective, of_run = _along_trajectory(configured, options)
        diagnostics += [each for each in of_run if each not in diagnostics]
    data = AnalysisData(
        r0=r0,
        rule=r0_definition_text(field, found["state"]),
        shares=_shares(model, r0, found["parts"]),
        sensitivity=_elasticity_table(field, r0, _r0_derivatives(field, found)),
        effective=effective,
        threshold=threshold,
        sweep=sweep_table(model, *sweep, follows, options.period) if sweep else None,
        diagnostics=diagnostics,
        disease_free=compartment_totals(network_of(model), state),
        steady_states=equilibria,
        configured=configured,
        groups=_group_shares(model, found) if model.strata and np.isfinite(r0) and r0 > 0 else None,
        periodic_r0=None if periodic is None else periodic.value,
        period=None if periodic is None else periodic.period,
    )
    return Analysis(data)


def _along_trajectory(
    configured: ConfiguredModel, options: AnalyzeOptions
) -> tuple[pd.Series | None, list[Diagnostic]]:
    """The effective reproduction number, and any warnings. A run that fails leaves the rest of the analysis sound."""
    model, simulating = configured.model, options.narrowed(SimulationSettings)
    periods = season_periods(system_of(model), values_of(model)) + ([options.period] if options.period else [])
    if periods and is_forced(model) and not is_large(system_of(model)):
        simulating = configured.with_finer_times(simulating, min(periods) / TIMES_PER_PERIOD)
    try:
        run = simulation_of(configured, simulating)
    except ComputationError as error:
        return None, [effective_number_left_out(error)]
    return _effective_series(model, run), warnings_in(run.diagnostics)


def _find_periodic_r0(model: Model, period: float | None) -> PeriodicR0 | None:
    """The periodic R0, or None if the rates are not known to repeat. Constant rates have any period that is given."""
    if period is not None:
        check_period(model, period)
    if is_periodic(model, period):
        return periodic_r0(model, period)
    if period is None or has_trend(model):
        return None
    return PeriodicR0(float(r0_details(model)["r0"][0]), period)


def _diagnostics(
    model: Model, field: VectorField, found: dict[str, np.ndarray], periodic: float, equilibria: list[Equilibrium]
) -> list[Diagnostic]:
    """The notes and the warnings. The `periodic` R0 is NaN if there is none."""
    state, timing = found["state"], timing_notes(model, "R0 and the equilibria", names_periodic_r0=False)
    timing += [R0_OF_INITIAL_POPULATION] if found.get("held") and R0_OF_INITIAL_POPULATION not in timing else []
    if limit := search_limit_notes(model):
        diagnostics = limit + timing
    else:
        diagnostics = equilibrium_diagnostics(model, field, float(found["r0"]), periodic, state, equilibria)
        diagnostics += timing + disease_free_notes(field, state) + ([EQUILIBRIA_MAY_BE_MISSED] if model.strata else [])
    diagnostics += likely_mistakes(model) + kink_warnings(found) + seeding_warnings(field, state)
    return diagnostics + model_warnings(field.system)


def _shares(model: Model, r0: float, parts: np.ndarray) -> pd.DataFrame | None:
    """Each infected compartment's part of R0, or None where R0 is not their sum."""
    if not (0 < r0 < np.inf and abs(parts.sum() / r0 - 1) < (1e-7 if model.strata else 1e-9)):
        return None
    through = pd.Index([model.compartments[index] for index in network_of(model).invaders], name="through")
    return pd.DataFrame({"part": parts, "share": parts / r0}, through)


def _group_shares(model: Model, found: dict[str, np.ndarray]) -> pd.DataFrame:
    strata, tables = strata_of(model), []
    for axis, (name, labels) in enumerate(model.strata.items()):
        drives, infections = (strata.summed(found[key], Cells(split=(axis,))) for key in ("drives", "infections"))
        tables.append(
            pd.DataFrame({"stratum": name, "label": labels, "share_of_r0": drives, "share_of_infections": infections})
        )
    return pd.concat(tables, ignore_index=True)


def _r0_derivatives(field: VectorField, found: dict[str, np.ndarray]) -> np.ndarray:
    """R0's derivatives by each value. They are NaN where a change lets a resident virus in, since R0 jumps there."""
    if resident_can_invade(field, found["state"]):
        return np.where(found["resident_slopes"] == 0, found["slopes"], np.nan)
    return found["slopes"]


def _elasticity_table(field: VectorField, r0: float, slopes: np.ndarray) -> pd.DataFrame:
    keys = pd.Index([key for shape in field.system.shapes for key in shape.keys], name="parameter")
    table = pd.DataFrame(
        {"value": [field.values[key] for key in keys], "derivative": slopes if np.isfinite(r0) else np.nan}, keys
    )
    table["elasticity"] = table["derivative"] * table["value"] / (r0 or np.nan)
    rounding = 1e-9 if field.system.network.strata else 1e-14  # that terms which cancel leave
    cancelled = (table["elasticity"].abs() < rounding) & (table["value"] != 0)
    table.loc[cancelled, ["derivative", "elasticity"]] = 0.0
    return table.sort_values("elasticity", key=lambda column: -column.abs().round(12), kind="stable")


def _effective_number(system: System, values: Values) -> dict[str, jax.Array]:
    parameters = system.parameters(values, values["time"], values["time"])
    return {"number": jnp.asarray(effective_number(system.network, values["time"], system.state(values), parameters))}


def _effective_series(model: Model, run: Simulation) -> pd.Series:
    """The effective reproduction number at the run's saved times, or at a few of them for a large model."""
    cells = (run.states if run.by_stratum is None else run.by_stratum)[list(model.compartments)].to_numpy()
    cells = cells.reshape(len(run.time), -1, len(model.compartments)).swapaxes(1, 2).reshape(len(run.time), -1)
    most = EFFECTIVE_TIMES if is_large(system_of(model)) else len(cells)
    rows = np.unique(np.linspace(0, len(cells) - 1, most).round().astype(int))
    along = state_values(network_of(model), cells[rows]) | {"time": run.time[rows]}
    numbers = uncompiled(_effective_number, system_of(model), values_of(model) | along)["number"]
    return pd.Series(numbers, run.states.index[rows], name="value")
