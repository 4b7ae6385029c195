"""`ensemble`: its options, and the way from them to one ensemble or to one for each scenario."""

import contextlib
import functools
import time
import types
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any, Unpack

import pandas as pd

from jaxpolio.ensembles import provenance
from jaxpolio.ensembles.cluster import cluster_chunks, connected
from jaxpolio.ensembles.devices import local_chunks
from jaxpolio.ensembles.plan import BLOCKS_IN_CHUNK, Members, Plan
from jaxpolio.ensembles.preparation import check_paired, prepare_job
from jaxpolio.ensembles.resuming import held_result
from jaxpolio.results.base import Result
from jaxpolio.results.ensemble_summary import (
    Ensemble,
    bands_table,
    members_table,
    peak_caveats,
    summary_record,
    trajectories_table,
)
from jaxpolio.results.scenarios import run_scenarios, variants_of
from jaxpolio.storage.folders import ORIGIN, Folder, locked
from jaxpolio.storage.study_files import FORMAT_VERSION
from jaxpolio.studies.configuring import Source
from jaxpolio.support.documents import json_text, plain
from jaxpolio.support.errors import InputError
from jaxpolio.support.progress import progress
from jaxpolio.verbs.calling import PathLike, Setting, verb


@verb
def ensemble(
    model: Source | Result,
    *,
    vary: Mapping[str, str] | None = None,
    table: Any = None,
    members: int | None = None,
    seed: int = 0,
    sampler: str = "sobol",
    stochastic: bool = False,
    scenarios: Mapping[str, Mapping[str, Any]] | None = None,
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
) -> Any:
    """Run many parameter sets. The keywords are the options of `jaxpolio ensemble`.

    The model may be a fit, or its saved .json file: its estimates are then sampled, with their correlations.
    With `out`, members stream to that folder. Without it they stay in memory, unless `keep_members` is false.
    With `scenarios`, the result compares them.
    """
    options = {name: value for name, value in locals().items() if name != "setting"} | {"fit": None} | dict(setting)
    with contextlib.ExitStack() as stack:
        # A cluster is reached only once the input is known to be good, and serves every scenario.
        client = functools.cache(lambda: stack.enter_context(connected(cluster, threads)))
        if not scenarios:
            return _run(client, **options)
        variants = variants_of(scenarios, options)
        check_paired({name: types.SimpleNamespace(**variant) for name, variant in variants.items()})
        return run_scenarios(functools.partial(_run, client), variants, Path(out) if out else None, overwrite)


def _run(client: Callable[[], Any], **given: Any) -> Any:
    began, options = time.perf_counter(), types.SimpleNamespace(**given)
    job, in_memory = prepare_job(options), options.keep_members and options.out is None
    plan, configured = job.plan, job.configured
    chunks = functools.partial(local_chunks, plan, job.solver, threads=options.threads)
    if options.cluster is not None:
        chunks = functools.partial(cluster_chunks, client(), plan)
    with locked(options.out) if options.out else contextlib.nullcontext() as folder:
        identity = None
        if folder:
            origin = provenance.origin_of(job.study, configured.model, plan)
            identity, files = origin.identity, provenance.repeating_files(job.study, plan, job.fit)
            if not options.overwrite and (held := held_result(folder, job, origin, files)):
                return held
            folder.claim(identity, files | {ORIGIN: json_text(origin._asdict()).encode()}, options.overwrite)
        whole = _gather(plan, chunks, folder, in_memory)
        counts, doubts = summary_record(plan, whole.summary)
        level, rising = peak_caveats(plan, whole.summary)
        bands, trajectories = bands_table(plan, whole.summary), trajectories_table(plan, whole.paths)
        kept = members_table(plan, whole.rows) if in_memory else None
        record = {
            "format_version": FORMAT_VERSION,
            "title": configured.title,
            "seed": plan.seed,
            "varied": plan.source.names,
            **job.account,
            **counts,
            "seconds": {"compile": job.compiling, "run": time.perf_counter() - began - job.compiling},
            "warnings": job.warnings + doubts + rising,
            "notes": job.notes + level,
            "labels": {
                "time": configured.time_label,
                "unit": configured.model.unit,
                "variables": {name: configured.labels.get(name, f"{name}, cumulative") for name in plan.spec.saved},
            },
            "versions": provenance.versions(),
            "identity": identity,
        }
        if folder:
            return folder.finish(record, bands, trajectories)
    return Ensemble(bands, trajectories, plain(record), functools.partial(_kept, kept))


def _kept(members: pd.DataFrame | None) -> pd.DataFrame:
    if members is None:
        raise InputError("The members were not kept. Run the ensemble with keep_members=True, or with out='folder'.")
    return members


def _gather(plan: Plan, run: Callable[..., Any], folder: Folder | None, in_memory: bool) -> Members:
    """All chunks, merged in their order. Those that the folder already has are read, and the others run."""
    stored = folder.finished_chunks(plan.chunks) if folder else set()
    total: Any = None
    rows: list[Any] = []
    paths: list[Any] = []
    missing = [chunk for chunk in range(plan.chunks) if chunk not in stored]
    with contextlib.closing(run(missing, bool(folder or in_memory))) as fresh, progress(plan.members) as advance:
        for chunk in range(plan.chunks):
            part = folder.read(chunk) if folder and chunk in stored else next(fresh)
            if folder and chunk not in stored:
                folder.write(chunk, part, members_table(plan, part.rows))
            total = part.summary if total is None else total.plus(part.summary, chunk)
            rows += part.rows if in_memory else []
            paths += part.paths
            advance(min((chunk + 1) * BLOCKS_IN_CHUNK * plan.block, plan.members))
    return Members(total, rows, paths)
