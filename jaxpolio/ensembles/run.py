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
from jaxpolio.engine.diagnostics import remedy
from jaxpolio.ensembles import provenance
from jaxpolio.ensembles.cluster import run_cluster_chunks, verify_gpu_kernel
from jaxpolio.ensembles.devices import run_local_chunks
from jaxpolio.ensembles.diagnostics import failure_warnings, missing_outcome_warnings, plateau_notes
from jaxpolio.ensembles.pilot_checks import check_pilot, pilot_diagnostics
from jaxpolio.ensembles.plan import BlockResult, Plan
from jaxpolio.ensembles.preparation import PreparedEnsemble, keeps_members_in_memory, prepare
from jaxpolio.ensembles.summaries import Summary
from jaxpolio.ensembles.tables import (
    bands_table,
    ending_counts,
    failure_counts,
    members_table,
    outcome_records,
    trajectories_table,
)
from jaxpolio.options.signatures import EnsembleOptions
from jaxpolio.schemes.step import OK
from jaxpolio.storage.codec import decode_record, encode_record
from jaxpolio.storage.folder_writer import Checkpoint, FolderWriter, open_for_writing
from jaxpolio.storage.records import EnsembleRecord, FinishedEnsemble, Labels, Seconds, SolverRecord
from jaxpolio.storage.result_folders import open_folder, stored_identity
from jaxpolio.studies.solver_records import solver_record
from jaxpolio.support.diagnostics import Diagnostic
from jaxpolio.support.errors import InputError
from jaxpolio.support.progress import Stopwatch, progress
from jaxpolio.support.versions import recorded_versions

if TYPE_CHECKING:
    from distributed import Client

# Runs these chunks, with or without their members' rows, and gives their results in order.
Runner: TypeAlias = Callable[[Sequence[int], bool], Generator[BlockResult, None, None]]


def run_ensemble(options: EnsembleOptions, client: Callable[[], "Client"]) -> FinishedEnsemble:
    """Prepare, check and run one ensemble, in memory or in the folder `options.out`.

    `client` is called only if there is a cluster, and only once the input is known to be good.
    """
    stopwatch = Stopwatch()
    prepared = prepare(options, stopwatch)
    checks = check_pilot(options, prepared, stopwatch)
    if options.cluster is not None and (prepared.plan.platform, prepared.plan.kernel) == ("gpu", "native"):
        tried, notes = verify_gpu_kernel(client(), prepared.plan, options.kernel)
        prepared = prepared._replace(plan=tried, diagnostics=prepared.diagnostics + notes)
    plan = prepared.plan
    with stopwatch.compiling():  # looking for mistakes in a model compiles its flows
        diagnostics = pilot_diagnostics(prepared, checks)
    account = dataclasses.replace(
        solver_record(prepared.solver, plan.platform or "cpu", checks.check), kernel=plan.kernel
    )
    runner: Runner = functools.partial(
        run_local_chunks, plan, prepared.solver, threads=options.threads, stopwatch=stopwatch
    )
    if options.cluster is not None:
        runner = functools.partial(run_cluster_chunks, client(), plan)

    def run(folder: FolderWriter | None) -> FinishedEnsemble:
        whole = _gather_chunks(plan, runner, folder, keeps_members_in_memory(options))
        bands, trajectories = bands_table(plan, whole.summary), trajectories_table(plan, whole.paths)
        members = members_table(plan, whole.rows) if keeps_members_in_memory(options) else None
        record = _ensemble_record(prepared, whole.summary, account, diagnostics, stopwatch)
        # Through the stored form, so that a result in memory and one from a folder say the same.
        record = decode_record(EnsembleRecord, encode_record(record))
        return FinishedEnsemble(record, bands, trajectories, functools.partial(_require_members, members))

    return _run_in_folder(Path(options.out), options, prepared, run) if options.out else run(None)


def _run_in_folder(
    out: Path, options: EnsembleOptions, prepared: PreparedEnsemble, run: Callable[[FolderWriter], FinishedEnsemble]
) -> FinishedEnsemble:
    """Return the folder's result if it can be reused. Otherwise `run` the missing chunks there, and finish it."""
    with open_for_writing(out) as folder:
        study = provenance.reproducing_study(options, prepared)
        origin = provenance.origin_of(study, prepared.members.configured.model, prepared.plan)
        files = provenance.input_files(study, prepared.members)
        if not options.overwrite and (held := provenance.reusable_result(folder, prepared, origin, files)):
            return held
        target = folder.replacement() if stored_identity(out) is not None else folder
        target.claim(origin, files, options.overwrite)
        finished = run(target)
        target.finish(origin.identity, finished.record, finished.bands, finished.trajectories)
        if target is not folder:
            folder.adopt_replacement()
        return open_folder(out, verify=False)


def _gather_chunks(plan: Plan, runner: Runner, folder: FolderWriter | None, in_memory: bool) -> BlockResult:
    """Read the chunks that the folder has, run and store the others, and merge all in their order."""
    stored = folder.finished_chunks(plan.chunks) if folder else set()
    missing = [chunk for chunk in range(plan.chunks) if chunk not in stored]
    total: Summary | None = None
    rows: list[np.ndarray] = []
    paths: list[np.ndarray] = []
    with contextlib.closing(runner(missing, bool(folder or in_memory))) as fresh, progress(plan.members) as advance:
        for chunk in range(plan.chunks):
            if folder and chunk in stored:
                result = _from_checkpoint(folder.read(chunk))
            else:
                result = next(fresh)
                if folder:
                    folder.write(chunk, Checkpoint(*result.summary, result.paths), members_table(plan, result.rows))
            total = result.summary if total is None else total.merge(result.summary, chunk)
            rows += result.rows if in_memory else []
            paths += result.paths
            advance(plan.members_of(plan.blocks_of(chunk)[-1]).stop)
    assert total is not None
    return BlockResult(total, rows, paths)


def _from_checkpoint(checkpoint: Checkpoint) -> BlockResult:
    summary = Summary(*(getattr(checkpoint, field) for field in Summary._fields))
    return BlockResult(summary, [], checkpoint.paths)


def _ensemble_record(
    prepared: PreparedEnsemble, summary: Summary, account: SolverRecord, before: list[Diagnostic], stopwatch: Stopwatch
) -> EnsembleRecord:
    plan, configured = prepared.plan, prepared.members.configured
    outcomes, timeline = outcome_records(plan, summary), configured.timeline
    valid, failures = int(summary.statuses[OK]), failure_counts(summary)
    level, rising = ending_counts(plan, summary)
    diagnostics = [
        *before,
        *missing_outcome_warnings(outcomes, valid),
        *failure_warnings(failures, plan.members, remedy(plan.spec)),
        *rising_warning(rising, valid, "members", timeline.stamp(plan.tuning.end)),
        *plateau_notes(level, valid),
    ]
    variables = {name: configured.label(name) for name in plan.spec.saved_rows}
    strata = {axis: list(labels) for axis, labels in configured.model.strata.items()} or None
    return EnsembleRecord(
        title=configured.title,
        seed=plan.seed,
        varied=list(plan.source.names),
        account=account,
        members=plan.members,
        failed=plan.members - valid,
        failures=failures,
        outcomes=outcomes,
        seconds=Seconds(stopwatch.compile, stopwatch.run),
        diagnostics=diagnostics,
        labels=Labels(timeline.label, configured.model.unit, variables, timeline.until(plan.tuning.end), strata),
        versions=recorded_versions(),
    )


def _require_members(members: pd.DataFrame | None) -> pd.DataFrame:
    if members is None:
        raise InputError("The members were not kept. Run the ensemble with keep_members=True, or with out='folder'.")
    return members
