"""`ensemble`: from options to a plan, and from the plan's chunks to a result."""

import contextlib
import functools
import time
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any, Unpack

import numpy as np
import pandas as pd

from jaxpolio.core.errors import InputError, choose, listing
from jaxpolio.core.grid import make_grid
from jaxpolio.core.model import Model
from jaxpolio.core.values import float32_loss, values_of
from jaxpolio.data.files import plain
from jaxpolio.ensembles import provenance
from jaxpolio.ensembles.cluster import cluster_chunks, connected
from jaxpolio.ensembles.devices import choose_platform, kernel_for, local_chunks
from jaxpolio.ensembles.distributions import parse_vary, vary_notes
from jaxpolio.ensembles.folder import Folder, load_result, locked
from jaxpolio.ensembles.forecast import prepare_forecast, saved_fit
from jaxpolio.ensembles.outcomes import default_outcomes, parse_outcomes
from jaxpolio.ensembles.plan import BLOCKS_IN_CHUNK, Part, Plan, make_plan
from jaxpolio.ensembles.points import SAMPLERS, Points
from jaxpolio.ensembles.result import Ensemble, bands_table, members_table, summary_record, trajectories_table
from jaxpolio.ensembles.sampling import Joint, Listed, Sampled, listed
from jaxpolio.ensembles.threads import progress
from jaxpolio.kernels import reference
from jaxpolio.kernels.solver import Solver, fixed_values, method_of, plot_course, recipe_of
from jaxpolio.studies.files import FORMAT_VERSION
from jaxpolio.studies.results import Result
from jaxpolio.studies.setup import Source, prepare
from jaxpolio.studies.verbs import PathLike, Setting, verb

DEFAULT_MEMBERS = 10_000
MOST_BYTES = 4e9  # of members or trajectories in memory
MOST_BAND_ROWS = 100_000


@verb
def ensemble(
    model: Source | Result,
    *,
    vary: Mapping[str, str] | None = None,
    table: Any = None,
    fit: Any = None,
    members: int | None = None,
    seed: int = 0,
    sampler: str = "sobol",
    outcomes: Sequence[str] | None = None,
    derivatives: Sequence[str] = (),
    keep: int = 0,
    keep_members: bool = True,
    until: Any = None,
    every: float | None = None,
    dt: float | None = None,
    scheme: str = "rk4",
    tolerance: float | None = None,
    check: bool = False,
    kernel: str = "auto",
    device: str = "auto",
    precision: str = "float64",
    threads: int | None = None,
    cluster: Any = None,
    sheet: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    out: PathLike | None = None,
    plot: PathLike | None = None,
    overwrite: bool = False,
    **setting: Unpack[Setting],
) -> Ensemble:
    """Run many parameter sets. The keywords are the options of `jaxpolio ensemble`.

    The model may be a fit, or its saved .json file: its estimates are then sampled, with their correlations.
    With `out`, members stream to that folder. Without it they stay in memory, unless `keep_members` is false.
    """
    began, saved = time.perf_counter(), saved_fit(model, fit)
    setup = prepare_forecast(model, saved, setting) if saved else prepare(model, setting)
    model, times = setup.model, setup.times(until, every, dt)
    method = method_of(model, times[-1], scheme, dt, tolerance, precision)
    source: Sampled | Listed
    if table is not None:
        source = listed(model, table, {"sheet": sheet, "decimal": decimal, "encoding": encoding})
        members, notes = _table_members(source, vary or saved, members), []
    else:
        source = _sampled(model, vary, saved.joint(model) if saved else None, sampler, seed)
        members, notes = members or DEFAULT_MEMBERS, vary_notes(source.distributions)
    names = default_outcomes(model, saved.observe if saved else None) if outcomes is None else list(outcomes)
    names, platform = (
        list(dict.fromkeys([*names, *derivatives])),
        choose_platform(device, kernel, remote=cluster is not None),
    )
    slopes = {"by": source.names if derivatives else (), "differentiated": tuple(dict.fromkeys(derivatives))}
    recipe = recipe_of(model, method, source.names, outcomes=parse_outcomes(model, names), **slopes)
    keep, in_memory = min(keep, members), keep_members and out is None
    _check_sizes(
        len(times),
        len(model.compartments),
        keep,
        members * in_memory,
        len(source.names) * (1 + len(derivatives)) + len(names),
    )

    compiling = time.perf_counter()
    compiled, fallback = kernel_for(recipe, "xla" if platform else kernel, None if cluster else platform)
    compiled.bind(fixed_values(recipe, model, times[-1]), make_grid(model, times, None))
    compiling = time.perf_counter() - compiling
    pilot = source.pilot()
    solver = Solver(recipe, compiled, plot_course(recipe, compiled, model, times, method.dt, pilot))
    plan = make_plan(solver, source, members, keep, platform)
    account, warnings = solver.account() | {"device": platform or "cpu"}, _float32_warnings(model, source, precision)
    warnings += solver.error_warnings() + solver.derivative_warnings(pilot)
    if saved:
        notes.append(
            f"{listing(saved.document['posterior']['names'])} are drawn from the fit, whatever else sets them."
        )
        warnings += [f"From the fit: {message}" for message in saved.document["warnings"]]
    if check:
        checking = time.perf_counter()
        account["check"], differences = reference.check(solver, model, pilot)
        warnings += differences
        compiling += time.perf_counter() - checking  # nearly all of it is diffrax's compilation

    study = setup.study() | {"until": float(times[-1]), "every": every, "dt": dt, "scheme": scheme}
    study |= {"tolerance": tolerance, "precision": precision, "kernel": None if kernel == "auto" else kernel}
    study |= {
        "outcomes": names,
        "derivatives": list(derivatives),
        "keep": keep or None,
        "members": members,
        "seed": seed,
    }
    study |= {} if table is not None else {"sampler": sampler, "vary": dict(sorted((vary or {}).items()))}
    with contextlib.ExitStack() as stack:
        chunks = functools.partial(local_chunks, plan, solver, threads=threads)
        if cluster is not None:
            chunks = functools.partial(cluster_chunks, stack.enter_context(connected(cluster, threads)), plan)
        folder = stack.enter_context(locked(Path(out))) if out else None
        identity = provenance.identity(study, model, plan) if folder else None
        if folder and folder.claim(str(identity), provenance.repeating_files(study, plan, saved), overwrite):
            result = load_result(folder.path)
            result._record["notes"].append(f"{out} already held this finished result, so nothing was run again.")
            return result
        whole = _gather(plan, chunks, folder, in_memory)
        counts, doubts = summary_record(plan, whole.summary)
        bands, trajectories = bands_table(plan, whole.summary), trajectories_table(plan, whole.paths)
        kept = members_table(plan, whole.rows) if in_memory else None
        record = {"format_version": FORMAT_VERSION, "title": setup.title, "seed": seed, **account, **counts}
        record |= {"seconds": {"compile": compiling, "run": time.perf_counter() - began - compiling}}
        record |= {"warnings": warnings + doubts, "notes": notes + ([fallback] if fallback else [])}
        record |= {"labels": {"time": setup.time_label, "unit": model.unit, "variables": setup.labels}}
        record |= {"versions": provenance.versions(), "identity": identity}
        if folder:
            return folder.finish(record, bands, trajectories)
    return Ensemble(bands, trajectories, plain(record), functools.partial(_kept, kept))


def _kept(members: pd.DataFrame | None) -> pd.DataFrame:
    if members is None:
        raise InputError("The members were not kept. Run the ensemble with keep_members=True, or with out='folder'.")
    return members


def _sampled(model: Model, vary: Mapping[str, str] | None, joint: Joint | None, sampler: str, seed: int) -> Sampled:
    fitted = joint.names if joint else ()
    for name in set(vary or ()) & set(fitted):
        raise InputError(f"{name} is drawn from the fit, so it cannot also be varied. Leave it out of --vary.")
    distributions = {name: each for name, each in parse_vary(model, vary or {}).items() if name not in fitted}
    if not distributions and not fitted:
        raise InputError("Nothing varies, so all members would be alike. Give --vary, such as all=20%, or --table.")
    points = Points(choose("sampler", sampler, SAMPLERS), len(distributions) + len(fitted), seed)
    return Sampled(distributions, points, joint)


def _table_members(source: Listed, vary: Any, members: int | None) -> int:
    rows = int(source.values.shape[1])
    if vary:
        raise InputError("Both the table and vary or fit say what the members are. Give one of them.")
    if members not in (None, rows):
        raise InputError(f"members is {members:,}, but the table has {rows:,} rows. Leave members out.")
    return rows


def _check_sizes(times: int, compartments: int, keep: int, members: int, columns: int) -> None:
    limit = f"the limit is {MOST_BYTES / 1e9:g} GB"
    if (size := 8 * keep * times * compartments) > MOST_BYTES:
        raise InputError(
            f"keep = {keep:,} trajectories × {times:,} times × {compartments} compartments need {size / 1e9:,.0f} GB; "
            f"{limit}. Keep fewer, or save less often. Bands and outcomes need none of them."
        )
    if (size := 8 * members * columns) > MOST_BYTES:
        raise InputError(
            f"members = {members:,} need {size / 1e9:,.1f} GB in memory; {limit}. "
            "Give out='folder', or keep_members=False."
        )
    if times * compartments > MOST_BAND_ROWS:
        raise InputError(
            f"Bands at {times:,} times for {compartments} compartments pass the limit of {MOST_BAND_ROWS:,} rows. "
            "Give a larger --every."
        )


def _float32_warnings(model: Model, source: Sampled | Listed, precision: str) -> list[str]:
    pilot = source.pilot()
    for extreme in (np.max, np.min) if precision == "float32" else ():
        if loss := float32_loss(model, values_of(model) | dict(zip(source.names, extreme(pilot, axis=1), strict=True))):
            return [f"{loss} Use precision float64."]
    return []


def _gather(plan: Plan, run: Callable[..., Any], folder: Folder | None, in_memory: bool) -> Part:
    """All chunks, merged in their order. Those that the folder already has are read, and the others run."""
    stored = {chunk for chunk in range(plan.chunks) if folder.has(chunk)} if folder else set()
    for chunk in sorted(stored) if folder else ():
        folder.read(chunk)  # a damaged part is named before any work is done
    total: Any = None
    rows, paths, missing = [], [], [chunk for chunk in range(plan.chunks) if chunk not in stored]
    with contextlib.closing(run(missing, bool(folder or in_memory))) as fresh, progress(plan.members) as advance:
        for chunk in range(plan.chunks):
            part = folder.read(chunk) if folder and chunk in stored else next(fresh)
            if folder and chunk not in stored:
                folder.write(chunk, part, members_table(plan, part.rows))
            total = part.summary if total is None else total.plus(part.summary, chunk)
            rows += part.rows if in_memory else []
            paths += part.paths
            advance(min((chunk + 1) * BLOCKS_IN_CHUNK * plan.block, plan.members))
    return Part(total, rows, paths)
