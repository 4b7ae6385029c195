"""From an ensemble's options to its plan: every check, the compilation and the pilot."""

import dataclasses
import time
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from jaxpolio.analysis.caveats import timing_notes
from jaxpolio.analysis.mistakes import likely_mistakes, rounded_concentrations, unstoppable_flows
from jaxpolio.analysis.outcomes import EXTINCTION, default_outcomes, own_outcome, parse_outcomes
from jaxpolio.core.grid import make_grid
from jaxpolio.core.model import Model, definition_of
from jaxpolio.core.status import OK
from jaxpolio.core.values import domain_of, float32_loss, network_of, own_keys, values_of
from jaxpolio.engine.advice import check_warnings, derivative_warnings, error_warnings, trough_warnings
from jaxpolio.engine.build import build_kernel
from jaxpolio.engine.checks import against_diffrax, derivative_gap
from jaxpolio.engine.error_control import Solver, tuned
from jaxpolio.engine.methods import TOLERANCES, Method, fixed_values, method_of, spec_of
from jaxpolio.engine.program import STATUS, Batch
from jaxpolio.engine.steps import relative_gap
from jaxpolio.engine.troughs import has_trough, lost_members
from jaxpolio.engine.whole_people import check_people, stochastic_method
from jaxpolio.ensembles.devices import choose_platform, kernel_for
from jaxpolio.ensembles.plan import Plan, keyed, make_plan
from jaxpolio.models.loading import BUILT_IN
from jaxpolio.results.accounts import account_of
from jaxpolio.sampling.distributions import parse_vary, vary_notes
from jaxpolio.sampling.member_tables import listed
from jaxpolio.sampling.points import SAMPLERS, Points
from jaxpolio.sampling.sources import Joint, Listed, Sampled
from jaxpolio.studies.configuring import ConfiguredModel
from jaxpolio.studies.fitted import SavedFit, saved_fit, setup_of
from jaxpolio.support.errors import InputError, choose, listing

CHECKED_FOR_TROUGHS, TROUGH_BATCH = 16_384, 512
DEFAULT_MEMBERS = 10_000
MOST_BYTES = 4e9  # of members or trajectories in memory
MOST_BAND_ROWS = 100_000


class Job(NamedTuple):
    plan: Plan
    solver: Solver
    configured: ConfiguredModel
    fit: SavedFit | None
    study: dict[str, Any]  # repeats the run
    account: dict[str, Any]
    warnings: list[str]
    notes: list[str]
    compiling: float  # seconds


def prepare_job(options: Any) -> Job:
    """`options` has an attribute for each keyword of `ensemble`."""
    fit, configured, source, members, notes = _members(options)
    model, times = configured.model, configured.times(options.until, options.every, options.dt)
    defaults = default_outcomes(model, fit.observe if fit else None, options.stochastic)
    derivatives = tuple(dict.fromkeys(own_outcome(model, name) for name in options.derivatives))
    wanted = defaults if options.outcomes is None else [own_outcome(model, name) for name in options.outcomes]
    names = list(dict.fromkeys([*wanted, *derivatives]))
    outcomes, keep, pilot = parse_outcomes(model, names, options.stochastic), min(options.keep, members), source.pilot()
    held = members if options.keep_members and options.out is None else 0
    _check_sizes(len(times), len(model.compartments), keep, held, len(pilot) * (1 + len(derivatives)) + len(names))
    platform = choose_platform(options.device, options.kernel, remote=options.cluster is not None)

    began = time.perf_counter()
    sample = dict(zip(source.names, pilot, strict=True))
    rounding, warnings = check_people(model, sample) if options.stochastic else ([], [])
    method = _method(model, times, sample, options)
    spec = spec_of(
        model,
        method,
        source.names,
        saved=model.compartments + ((fit.observe,) if fit and fit.observe in model.flows else ()),
        outcomes=outcomes,
        stochastic=options.stochastic,
        by=source.names if derivatives else (),
        differentiated=derivatives,
    )
    kernel, fallback = kernel_for(spec, "xla" if platform else options.kernel, None if options.cluster else platform)
    kernel.bind(fixed_values(spec, model, times[-1]), make_grid(model, times, None))  # XLA compiles here
    if definition_of(model).source not in BUILT_IN:
        warnings += likely_mistakes(model) if "r0" in names else []
        warnings += rounded_concentrations(model) if options.stochastic else []
    compiling = time.perf_counter() - began

    solver = tuned(spec, kernel, model, method, times, pilot)
    trial = solver(keyed(np, spec, options.seed, 0, pilot), keep=True)
    plan = make_plan(solver, trial, source, members, options.seed, keep, platform)
    warnings += _trough_warnings(solver, source, members, trial)
    warnings += unstoppable_flows(model) if trial.outputs[STATUS].any() else []
    account = account_of(solver) | {"device": platform or "cpu"}
    warnings += (
        configured.late_campaigns(times[-1])
        + error_warnings(solver)
        + (derivative_warnings(spec, derivative_gap(solver, pilot)) if derivatives else [])
    )
    warnings += [f"From the fit: {doubt}" for doubt in fit.doubts] if fit else []

    began = time.perf_counter()  # nearly all of these two checks' time goes to compiling what they compare with
    if options.precision == "float32":
        warnings += _float32_warnings(model, solver, pilot)
    if options.check:
        found = against_diffrax(solver, model, pilot)
        account["check"] = {"members": found.members, "error": found.error}
        warnings += check_warnings(spec, found)
    compiling += time.perf_counter() - began

    notes += rounding + ([fallback] if fallback else []) + (timing_notes(model, "R0") if "r0" in names else [])
    lingering = [model.compartments[i] for i in network_of(model).continuous if i in network_of(model).invaders]
    if lingering and set(names) & set(EXTINCTION):
        notes.append(f"The infection counts as gone when nobody carries it. {listing(lingering)} may still hold some.")
    if "extinction_time" in names:
        notes.append("extinction_time is summarised over the members in which the infection is gone.")
    return Job(plan, solver, configured, fit, _study(configured, plan, options), account, warnings, notes, compiling)


def _method(model: Model, times: np.ndarray, sample: dict[str, np.ndarray], options: Any) -> Method:
    """How to step; and for a stochastic run, the step's bias."""
    if not options.stochastic:
        return method_of(model, times[-1], options.scheme, options.dt, options.tolerance, options.precision)
    if options.derivatives or options.check or options.precision != "float64":
        raise InputError(
            "A stochastic run has no derivatives and no reference, and counts in float64. Leave those options out."
        )
    return stochastic_method(model, times, sample, options.scheme, options.dt, options.tolerance)


def _study(configured: ConfiguredModel, plan: Plan, options: Any) -> dict[str, Any]:
    study = configured.study() | {
        **{key: getattr(options, key) for key in ("every", "dt", "scheme", "tolerance", "precision", "seed")},
        "until": float(plan.tuning.grid.stops[-1]),
        "members": plan.members,
        "outcomes": [outcome.name for outcome in plan.spec.outcomes if outcome.kind != "ending"],
        "derivatives": list(plan.spec.differentiated),
        "keep": plan.keep or None,
        "stochastic": options.stochastic or None,
        "kernel": None if options.kernel == "auto" else options.kernel,
    }
    if isinstance(plan.source, Sampled):
        study |= {
            "sampler": options.sampler,
            "vary": dict(sorted(own_keys(configured.model, options.vary or {}).items())),
        }
    return study


def _members(options: Any) -> tuple[SavedFit | None, ConfiguredModel, Sampled | Listed, int, list[str]]:
    fit, configured = saved_fit(options.model, options.fit), setup_of(options.model, vars(options))
    return fit, configured, *(_sampled if options.table is None else _listed)(configured.model, options, fit)


def check_paired(variants: Mapping[str, Any]) -> None:
    """Refuse a scenario that samples other names than the first, or whose change the sampling would overwrite."""
    found = {name: _members(options)[1:3] for name, options in variants.items()}
    (base, first), *_ = found.values()
    for name, (configured, source) in found.items():
        if changed := sorted({*source.names} ^ {*first.names}):
            raise InputError(
                f"Scenario {name!r} changes what is sampled ({listing(changed)}), so its members cannot be "
                "paired. Let it change a campaign, or a parameter of its own that multiplies that value."
            )
        mine, theirs = values_of(configured.model), values_of(base.model)
        laws = [getattr(each, "distributions", {}) for each in (source, first)]
        if lost := [key for key in source.names if mine[key] != theirs[key] and laws[0].get(key) == laws[1].get(key)]:
            raise InputError(
                f"Scenario {name!r} sets {listing(lost)}, which is also drawn from a distribution or a table. "
                "Vary it by a percentage, or change something else."
            )


def _joint(model: Model, fit: SavedFit) -> tuple[Joint | None, list[str]]:
    """The fit's estimates that the model still has, with notes. One that was set to another value stays there."""
    posterior, values, estimates = fit.document["posterior"], values_of(model), fit.document["estimates"]
    drawn = [index for index, name in enumerate(posterior["names"]) if values.get(name) == estimates[name]["value"]]
    names = tuple(posterior["names"][index] for index in drawn)
    notes = [f"Drawn from the fit: {listing(names) or 'nothing'}."]
    if held := [name for name in posterior["names"] if name not in names]:
        notes.append(f"Set by hand in place of the fit's estimate, and so without its uncertainty: {listing(held)}.")
    if (reporting := fit.document.get("reporting", 1)) != 1:
        notes.append(f"These are all cases, of which the fit has a share of {reporting:.3g} reported.")
    if not names:
        return None, notes
    sizes, axes = np.linalg.eigh(np.array(posterior["covariance"], float)[np.ix_(drawn, drawn)])
    # The widest direction comes first, since Sobol points cover the first dimensions best.
    factor, domains = (axes * np.sqrt(np.maximum(sizes, 0)))[:, ::-1], tuple(domain_of(model, name) for name in names)
    return Joint(names, domains, np.array(posterior["mean"], float)[drawn], factor), notes


def _sampled(model: Model, options: Any, fit: SavedFit | None) -> tuple[Sampled | Listed, int, list[str]]:
    """The source of members, their number, and notes on it."""
    (joint, notes), vary = _joint(model, fit) if fit else (None, []), own_keys(model, options.vary or {})
    fitted = joint.names if joint else ()
    for name in set(vary) & set(fitted):
        raise InputError(f"{name} is drawn from the fit, so it cannot also be varied. Leave it out of --vary.")
    distributions = {name: each for name, each in parse_vary(model, vary).items() if name not in fitted}
    if not (distributions or fitted or options.stochastic or options.scenarios):
        raise InputError("Nothing varies, so all members would be alike. Give --vary, such as all=20%, or --table.")
    points = Points(choose("sampler", options.sampler, SAMPLERS), len(distributions) + len(fitted), options.seed)
    notes += vary_notes(distributions)
    return Sampled(distributions, points, joint), options.members or DEFAULT_MEMBERS, notes


def _listed(model: Model, options: Any, fit: SavedFit | None) -> tuple[Sampled | Listed, int, list[str]]:
    if options.vary or fit:
        raise InputError("Both the table and vary or fit say what the members are. Give one of them.")
    source, notes = listed(
        model, options.table, {key: getattr(options, key) for key in ("sheet", "decimal", "encoding")}
    )
    rows = int(source.values.shape[1])
    if options.members not in (None, rows):
        raise InputError(f"members is {options.members:,}, but the table has {rows:,} rows. Leave members out.")
    return source, rows, notes


def _check_sizes(times: int, compartments: int, keep: int, members: int, columns: int) -> None:
    limit = f"the limit is {MOST_BYTES / 1e9:g} GB"
    if (size := 8 * keep * times * compartments) > MOST_BYTES:
        raise InputError(
            f"keep = {keep:,} trajectories × {times:,} times × {compartments} compartments need {size / 1e9:,.0f} GB; "
            f"{limit}. Keep fewer, or save less often. Bands and outcomes need none of them."
        )
    if (size := 8 * members * columns) > MOST_BYTES:
        raise InputError(
            f"members = {members:,} need {size / 1e9:,.1f} GB in memory; {limit}. Give out='folder', or "
            "keep_members=False."
        )
    if times * compartments > MOST_BAND_ROWS:
        raise InputError(
            f"Bands at {times:,} times for {compartments} compartments pass the limit of {MOST_BAND_ROWS:,} rows. "
            "Give a larger --every."
        )


def _trough_warnings(solver: Solver, source: Sampled | Listed, members: int, trial: Batch) -> list[str]:
    """If the pilot's troughs are deep, members beyond it may lose their infection, so many more are checked."""
    if not has_trough(solver.spec, trial.paths, depth=1 / 3).any():
        return []
    # A table may be in any order, so its first rows do not stand for the rest.
    checked, lost = members if isinstance(source, Listed) else min(members, CHECKED_FOR_TROUGHS), []
    for first in range(0, checked, TROUGH_BATCH):
        varied = source.draw(np, first, min(TROUGH_BATCH, checked - first))
        lost.append(lost_members(solver, varied, solver(varied, keep=True)))
    return trough_warnings(solver.spec, np.concatenate(lost))


def _float32_warnings(model: Model, solver: Solver, pilot: np.ndarray) -> list[str]:
    """Whether float32 can hold the values, and whether the pilot comes out as it does in float64."""
    for extreme in (np.max, np.min):
        if loss := float32_loss(
            model, values_of(model) | dict(zip(solver.spec.varied, extreme(pilot, axis=1), strict=True))
        ):
            return [f"{loss} Use precision float64."]
    exact = dataclasses.replace(solver.spec, dtype="float64", outcomes=(), by=(), differentiated=())
    single, double = (
        solver.on(1)(pilot, keep=True),
        Solver(exact, build_kernel(exact)[0], solver.tuning).on(1)(pilot, keep=True),
    )
    sound = single.outputs[STATUS] == OK
    gap = relative_gap(single.paths[..., sound], double.paths[..., sound])
    message = (
        f"float32's rounding changes the pilot by {gap:.2g} of a compartment's largest value. Use precision float64."
    )
    return [message] if gap > max(TOLERANCES["float32"][0], solver.spec.tolerance * solver.spec.controlled) else []
