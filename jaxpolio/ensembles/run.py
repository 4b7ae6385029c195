"""One ensemble, from its options to its finished record: in memory, or in a folder."""

import contextlib
import dataclasses
import functools
from collections.abc import Callable, Generator, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, TypeAlias

import numpy as np
import pandas as pd

from jaxpolio.analysis.diagnostics import rising_warning
from jaxpolio.core.status import OK
from jaxpolio.engine.diagnostics import remedy
from jaxpolio.ensembles import provenance
from jaxpolio.ensembles.cluster import cluster_chunks, tried_on_gpu
from jaxpolio.ensembles.diagnostics import failure_warnings, missing_outcome_warnings, plateau_notes
from jaxpolio.ensembles.local import local_chunks
from jaxpolio.ensembles.plan import BlockResult, Plan
from jaxpolio.ensembles.preparation import Prepared, holds_members, prepare
from jaxpolio.ensembles.resuming import held_result
from jaxpolio.ensembles.summaries import Summary
from jaxpolio.ensembles.tabulating import (
    bands_table,
    ending_counts,
    failure_counts,
    members_table,
    outcome_records,
    trajectories_table,
)
from jaxpolio.ensembles.vetting import diagnostics_before, vet
from jaxpolio.options.signatures import EnsembleOptions
from jaxpolio.storage.checkpoints import Checkpoint
from jaxpolio.storage.codec import decoded, encoded
from jaxpolio.storage.ensemble_records import Account, EnsembleRecord, FinishedEnsemble, Labels, Seconds
from jaxpolio.storage.finished_folders import open_folder, stored_identity
from jaxpolio.storage.folders import Folder, locked
from jaxpolio.studies.accounts import account_of
from jaxpolio.support.diagnostics import Diagnostic
from jaxpolio.support.errors import InputError
from jaxpolio.support.progress import progress
from jaxpolio.support.stopwatch import Stopwatch
from jaxpolio.support.versions import recorded_versions

if TYPE_CHECKING:
    from distributed import Client

# Runs these chunks, with or without their members' rows, and gives their results in order.
Runner: TypeAlias = Callable[[Sequence[int], bool], Generator[BlockResult, None, None]]


def run_ensemble(options: EnsembleOptions, client: Callable[[], "Client"]) -> FinishedEnsemble:
    """`client` is called only if there is a cluster, and only once the input is known to be good."""
    stopwatch = Stopwatch()
    prepared = prepare(options, stopwatch)
    vetting = vet(options, prepared, stopwatch)
    if options.cluster is not None and (prepared.plan.platform, prepared.plan.kernel) == ("gpu", "native"):
        tried, notes = tried_on_gpu(client(), prepared.plan, options.kernel)
        prepared = prepared._replace(plan=tried, diagnostics=prepared.diagnostics + notes)
    plan = prepared.plan
    with stopwatch.compiling():  # looking for mistakes in a model compiles its flows
        diagnostics = diagnostics_before(prepared, vetting)
    account = dataclasses.replace(
        account_of(prepared.solver, plan.platform or "cpu", vetting.check), kernel=plan.kernel
    )
    runner: Runner = functools.partial(
        local_chunks, plan, prepared.solver, threads=options.threads, stopwatch=stopwatch
    )
    if options.cluster is not None:
        runner = functools.partial(cluster_chunks, client(), plan)

    def run(folder: Folder | None) -> FinishedEnsemble:
        whole = _gather(plan, runner, folder, holds_members(options))
        bands, trajectories = bands_table(plan, whole.summary), trajectories_table(plan, whole.paths)
        members = members_table(plan, whole.rows) if holds_members(options) else None
        record = _record(prepared, whole.summary, account, diagnostics, stopwatch)
        # Through the stored form, so that a result in memory and one from a folder say the same.
        record = decoded(EnsembleRecord, encoded(record))
        return FinishedEnsemble(record, bands, trajectories, functools.partial(_kept, members))

    return _in_folder(Path(options.out), options, prepared, run) if options.out else run(None)


def _in_folder(
    out: Path, options: EnsembleOptions, prepared: Prepared, run: Callable[[Folder], FinishedEnsemble]
) -> FinishedEnsemble:
    with locked(out) as folder:
        study = provenance.repeating_study(options, prepared)
        origin = provenance.origin_of(study, prepared.members.configured.model, prepared.plan)
        files = provenance.files_of(study, prepared.members)
        if not options.overwrite and (held := held_result(folder, prepared, origin, files)):
            return held
        target = folder.replacement() if stored_identity(out) is not None else folder
        target.claim(origin, files, options.overwrite)
        finished = run(target)
        target.finish(origin.identity, finished.record, finished.bands, finished.trajectories)
        if target is not folder:
            folder.adopt_replacement()
        return open_folder(out, verify=False)


def _gather(plan: Plan, runner: Runner, folder: Folder | None, in_memory: bool) -> BlockResult:
    """All chunks, merged in their order."""
    stored = folder.finished_chunks(plan.chunks) if folder else set()
    missing = [chunk for chunk in range(plan.chunks) if chunk not in stored]
    total: Summary | None = None
    rows: list[np.ndarray] = []
    paths: list[np.ndarray] = []
    with contextlib.closing(runner(missing, bool(folder or in_memory))) as fresh, progress(plan.members) as advance:
        for chunk in range(plan.chunks):
            if folder and chunk in stored:
                result = _restored(folder.read(chunk))
            else:
                result = next(fresh)
                if folder:
                    folder.write(chunk, Checkpoint(*result.summary, result.paths), members_table(plan, result.rows))
            total = result.summary if total is None else total.plus(result.summary, chunk)
            rows += result.rows if in_memory else []
            paths += result.paths
            advance(plan.members_of(plan.blocks_of(chunk)[-1]).stop)
    assert total is not None
    return BlockResult(total, rows, paths)


def _restored(checkpoint: Checkpoint) -> BlockResult:
    summary = Summary(*(getattr(checkpoint, field) for field in Summary._fields))
    return BlockResult(summary, [], checkpoint.paths)


def _record(
    prepared: Prepared, summary: Summary, account: Account, before: list[Diagnostic], stopwatch: Stopwatch
) -> EnsembleRecord:
    plan, configured = prepared.plan, prepared.members.configured
    outcomes, timeline = outcome_records(plan, summary), configured.timeline
    sound, failures = int(summary.statuses[OK]), failure_counts(summary)
    level, rising = ending_counts(plan, summary)
    diagnostics = [
        *before,
        *missing_outcome_warnings(outcomes, sound),
        *failure_warnings(failures, plan.members, remedy(plan.spec)),
        *rising_warning(rising, sound, "members", timeline.stamp(plan.tuning.end)),
        *plateau_notes(level, sound),
    ]
    variables = {name: configured.label(name) for name in plan.spec.saved_rows}
    strata = {axis: list(labels) for axis, labels in configured.model.strata.items()} or None
    return EnsembleRecord(
        title=configured.title,
        seed=plan.seed,
        varied=list(plan.source.names),
        account=account,
        members=plan.members,
        failed=plan.members - sound,
        failures=failures,
        outcomes=outcomes,
        seconds=Seconds(stopwatch.compile, stopwatch.run),
        diagnostics=diagnostics,
        labels=Labels(timeline.label, configured.model.unit, variables, timeline.until(plan.tuning.end), strata),
        versions=recorded_versions(),
    )


def _kept(members: pd.DataFrame | None) -> pd.DataFrame:
    if members is None:
        raise InputError("The members were not kept. Run the ensemble with keep_members=True, or with out='folder'.")
    return members
