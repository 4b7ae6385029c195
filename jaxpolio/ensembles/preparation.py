"""From an ensemble's options to its plan: the checks, the compilation and the pilot."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from jaxpolio.analysis.outcomes import default_outcomes, headline_flows, parse_outcomes, resolve_outcome_name
from jaxpolio.core.model import Model
from jaxpolio.core.strata import Cells
from jaxpolio.core.values import strata_of
from jaxpolio.engine.error_control import Solver
from jaxpolio.engine.kernel import EXTINCTION, Batch, Outcome
from jaxpolio.engine.kernel_choice import choose_platform
from jaxpolio.engine.methods import Method, method_of
from jaxpolio.engine.model_traits import trim_pilot
from jaxpolio.engine.solve import Derivatives, Placement, Save, build_solver
from jaxpolio.engine.stochastic_setup import check_whole_people, stochastic_method
from jaxpolio.ensembles.diagnostics import total_bands_note
from jaxpolio.ensembles.members import Members, members_of
from jaxpolio.ensembles.plan import Plan, make_plan, with_random_keys
from jaxpolio.observation.series import terms_of
from jaxpolio.options.signatures import EnsembleOptions
from jaxpolio.support.diagnostics import Diagnostic
from jaxpolio.support.errors import InputError
from jaxpolio.support.progress import Stopwatch

MAX_BYTES = 4e9  # of members or trajectories in memory
MAX_BAND_ROWS, MAX_CELL_BANDS = 100_000, 12_000


class PreparedEnsemble(NamedTuple):
    """An ensemble that is ready to run. Its plan travels to workers, and the rest stays here."""

    members: Members
    plan: Plan
    solver: Solver
    pilot: Batch
    diagnostics: list[Diagnostic]


def prepare(options: EnsembleOptions, stopwatch: Stopwatch) -> PreparedEnsemble:
    """Check the options and sizes, compile the kernel, choose the steps on the pilot, and make the plan."""
    members = members_of(options)
    model, source = members.configured.model, members.source
    times = members.configured.times(options.until, options.every, options.dt)
    outcomes, derivatives = _choose_outcomes(options, members)
    keep = min(options.keep, members.size)
    held = members.size if keeps_members_in_memory(options) else 0
    strata = strata_of(model)
    saved, notes = _band_variables(members, outcomes, len(times), bool(options.scenarios))
    rows = sum(strata.count(each.name) for each in outcomes if each.kind != "ending")
    columns = len(source.names) * (1 + sum(map(strata.count, derivatives))) + rows
    _check_sizes(len(times), sum(map(strata.count, saved)) if strata else len(model.compartments), keep, held, columns)
    platform = choose_platform(options.device, options.kernel, remote=options.cluster is not None)
    here = platform if options.cluster is None else None

    sample = source.pilot()
    with stopwatch.compiling():
        method = _choose_method(options, model, times, dict(zip(source.names, sample, strict=True)))
    solver = build_solver(
        model,
        method,
        Save(times, saved, outcomes),
        source.names,
        sample,
        derivatives=Derivatives(source.names if derivatives else (), derivatives),
        placement=Placement(options.kernel, here, every_card=True),
        runs=members.size,
        stopwatch=stopwatch,
    )
    inputs = with_random_keys(np, solver.spec, options.seed, 0, trim_pilot(solver.spec.system, sample))
    pilot = solver(inputs, keep=True)
    plan = make_plan(solver, pilot, source, members.size, options.seed, keep, platform)
    return PreparedEnsemble(members, plan, solver, pilot, notes + solver.diagnostics)


def keeps_members_in_memory(options: EnsembleOptions) -> bool:
    return options.keep_members and options.out is None


def _observed_flows(members: Members) -> tuple[str, ...]:
    model, record = members.configured.model, members.fit and members.fit.record
    names = (record.series or [record.observe]) if record else []
    terms = [strata_of(model).cut(term)[0] for name in names for term in terms_of(model, name)]
    return tuple(term for term in dict.fromkeys(terms) if term in model.flows)


def _band_variables(
    members: Members, outcomes: Sequence[Outcome], times: int, compared: bool
) -> tuple[tuple[str, ...], list[Diagnostic]]:
    """Choose the variables that have bands: the totals, and the cells that outcomes name.

    If those cells are too many, only the totals are returned, with a note.
    """
    model, strata = members.configured.model, strata_of(members.configured.model)
    chosen = [
        (model.flows if each.kind == "total" else model.compartments)[each.subject] + strata.aim(each.name)
        for each in outcomes
        if each.cells != Cells() and each.kind not in EXTINCTION
    ]
    chosen = list(dict.fromkeys(chosen))
    split = {row for name in chosen if strata.count(name) > 1 for row in strata.expanded(name)}
    chosen = [name for name in chosen if name not in split]
    # Scenarios are compared by their cases, or else their infections, also with no fit.
    wanted = {each.name for each in outcomes} if compared else set()
    observed = [flow for flow in headline_flows(model) if f"total_{flow}" in wanted][-1:]
    totals = (*model.compartments, *(_observed_flows(members) or observed), *(strata.cut(name)[0] for name in chosen))
    if (rows := times * sum(map(strata.count, chosen))) <= MAX_CELL_BANDS:
        return (*dict.fromkeys(totals), *chosen), []
    return tuple(dict.fromkeys(totals)), [total_bands_note(rows, MAX_CELL_BANDS)]


def _choose_outcomes(options: EnsembleOptions, members: Members) -> tuple[tuple[Outcome, ...], tuple[str, ...]]:
    """All outcomes, and the names of those to differentiate."""
    model = members.configured.model
    derivatives = tuple(dict.fromkeys(resolve_outcome_name(model, name) for name in options.derivatives))
    if options.outcomes is None:
        wanted = default_outcomes(model, _observed_flows(members), options.stochastic)
    else:
        wanted = [resolve_outcome_name(model, name) for name in options.outcomes]
    return parse_outcomes(model, [*wanted, *derivatives], options.stochastic), derivatives


def _choose_method(
    options: EnsembleOptions, model: Model, times: np.ndarray, sample: Mapping[str, np.ndarray]
) -> Method:
    if not options.stochastic:
        return method_of(model, times[-1], options, options.precision)
    check_whole_people(model, sample)
    if options.derivatives or options.check or options.precision != "float64":
        raise InputError(
            "A stochastic run has no derivatives and no reference, and counts in float64. Leave those options out."
        )
    return stochastic_method(model, times, sample, options)


def _check_sizes(times: int, compartments: int, keep: int, members: int, columns: int) -> None:
    """Refuse a run whose trajectories, members or bands would be too large."""
    limit = f"the limit is {MAX_BYTES / 1e9:g} GB"
    if (size := 8 * keep * times * compartments) > MAX_BYTES:
        raise InputError(
            f"keep = {keep:,} trajectories × {times:,} times × {compartments} compartments need {size / 1e9:,.0f} GB; "
            f"{limit}. Keep fewer, or save less often. Bands and outcomes need none of them."
        )
    if (size := 8 * members * columns) > MAX_BYTES:
        raise InputError(
            f"members = {members:,} need {size / 1e9:,.1f} GB in memory; {limit}. Give out='folder', or "
            "keep_members=False."
        )
    if times * compartments > MAX_BAND_ROWS:
        raise InputError(
            f"Bands at {times:,} times for {compartments} compartments pass the limit of {MAX_BAND_ROWS:,} rows. "
            "Give a larger --every."
        )
