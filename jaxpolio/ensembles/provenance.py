"""An ensemble's identity and the study that repeats it, and whether a folder already holds its results.

A folder may hold this run's results, another study's, or this study's from another version or machine. Only a run with
the same identity may add chunks. A finished result is returned more widely, since nothing is mixed.
"""

import hashlib
import re
from collections.abc import Iterable, Mapping
from pathlib import Path

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

import jaxpolio
from jaxpolio.core.checks import traced_rates
from jaxpolio.core.model import Model, definition_of
from jaxpolio.core.values import network_of, own_keys, system_of
from jaxpolio.ensembles.diagnostics import other_origin_warning, reused_note
from jaxpolio.ensembles.members import Members
from jaxpolio.ensembles.plan import Plan, run_block
from jaxpolio.ensembles.preparation import PreparedEnsemble
from jaxpolio.ensembles.summaries import Summary
from jaxpolio.ensembles.tables import members_table
from jaxpolio.options.signatures import EnsembleOptions
from jaxpolio.sampling.sources import TableSource
from jaxpolio.storage.folder_writer import FolderWriter, Origin, read_origin, reproduction_files, study_changes
from jaxpolio.storage.records import FinishedEnsemble
from jaxpolio.storage.result_folders import open_folder, read_first_chunk
from jaxpolio.storage.study_files import Study
from jaxpolio.support.errors import InputError, listing
from jaxpolio.support.versions import recorded_versions
from jaxpolio.tables.references import TABLE_COPIES

FIRST_RELEASE = "0.1.0"  # the only one whose folders have no origin
# Versions and processors differ in the last digits, and now and then that moves a peak or a random draw.
AGREEMENT_TOLERANCE, MIN_SHARE_AGREEING = {"float64": 1e-5, "float32": 1e-3}, 0.99
OVERWRITE_REMEDY = "Give another folder, or add --overwrite to replace them."


def reproducing_study(options: EnsembleOptions, prepared: PreparedEnsemble) -> Study:
    """Return the study that gives these members again.

    The identity digests these keywords in their order, so one that is added must be left out at its default.
    """
    plan, configured = prepared.plan, prepared.members.configured
    study = configured.study().with_keywords(
        every=options.every,
        dt=options.dt,
        scheme=options.scheme,
        tolerance=options.tolerance,
        precision=options.precision,
        seed=options.seed,
        until=plan.tuning.end,
        members=plan.members,
        outcomes=[outcome.name for outcome in plan.spec.outcomes if outcome.kind != "ending"],
        derivatives=list(plan.spec.differentiated),
        keep=plan.keep or None,
        stochastic=options.stochastic or None,
        kernel=None if options.kernel == "auto" else options.kernel,
    )
    if not options.keep_campaigns:
        study = study.with_keywords(keep_campaigns=False)
    if isinstance(plan.source, TableSource):
        return study
    vary = own_keys(configured.model, options.vary or {})
    return study.with_keywords(sampler=options.sampler, vary=dict(sorted(vary.items())))


def input_files(study: Study, members: Members) -> dict[str, bytes]:
    """Return, by name, the files that a folder keeps to repeat its run: the study, and copies of all that it reads."""
    source = members.source
    table = pd.DataFrame(source.values.T, columns=list(source.names)) if isinstance(source, TableSource) else None
    tables = {
        f"{TABLE_COPIES}/{name}": path.read_bytes() for name, path in definition_of(members.configured.model).tables
    }
    return tables | reproduction_files(study, members.fit, table)


def origin_of(study: Study, model: Model, plan: Plan) -> Origin:
    """Compute the run's identity, a digest of all that decides its members, and add the versions and the machine."""
    from llvmlite.binding import get_host_cpu_name

    equations = _equations_digest(model)
    layout = jaxpolio.__version__, plan.block, Summary._fields
    # The pilot's results stand for all else that could change a member's bits.
    members = plan.source.values if isinstance(plan.source, TableSource) else plan.source.pilot()
    identity = _digest(
        (study.document() | {"model": None}, equations, plan.kernel, plan.platform, layout),
        [*plan.tuning.grid, plan.band_centre, plan.outcome_centre, members],
    )
    machine = {"processor": get_host_cpu_name(), "kernel": plan.kernel, "device": plan.platform or "host"}
    return Origin(identity, equations, recorded_versions(), machine)


def _equations_digest(model: Model) -> str:
    """Digest the model's traced rates and its structure, without memory addresses."""
    network, system = network_of(model), system_of(model)
    traced = traced_rates(system, 0.0)
    text = re.sub(r"0x[0-9a-f]+", "", str(traced))
    roles = network.infected, network.continuous, definition_of(model).eliminate
    cells = (network.strata, network.transports, [each.digest for _, each in system.arrays]) if network.strata else ()
    return _digest((text, network.links, roles, definition_of(model).moves, *cells, *network.shares), traced.consts)


def _digest(values: tuple[object, ...], arrays: Iterable[ArrayLike]) -> str:
    digest = hashlib.sha256(repr(values).encode())
    for array in arrays:
        digest.update(np.ascontiguousarray(array).tobytes())
    return digest.hexdigest()


def reusable_result(
    folder: FolderWriter, prepared: PreparedEnsemble, ours: Origin, files: Mapping[str, bytes]
) -> FinishedEnsemble | None:
    """Return the folder's finished result of this study, or None if the run may begin or carry on there.

    Raises an InputError that says what differs if the folder holds anything else.
    """
    path, found = folder.path, folder.identity()
    if not found or (found == ours.identity and not folder.is_finished):
        return None
    if found == ours.identity:
        return _reopen(path)
    if changes := _study_changes(path, files):
        raise InputError(
            f"{path} holds the results of another study, which differs in {listing(changes)}. {OVERWRITE_REMEDY}"
        )
    result = _reopen(path) if folder.is_finished else None
    theirs = _stored_origin(path, found, result)
    if theirs.versions == ours.versions and theirs.equations not in ("", ours.equations):
        raise InputError(f"{path} holds the results of another study: the model's equations differ. {OVERWRITE_REMEDY}")
    maker = _describe_difference(theirs, ours)
    if result is None:
        raise InputError(
            f"{path} holds an unfinished run of the same study, but it was begun {maker}. Their members could differ, "
            "so they are not mixed, and nothing was changed. Finish it with the versions and the machine that began "
            "it, or else start again: give another folder, or add --overwrite."
        )
    if changes := _numerical_changes(path, result, prepared):
        raise InputError(
            f"{path} holds results for the same options, made {maker}. But this run differs in {listing(changes)}, "
            f"so the model has changed or a result has been corrected. jp.load_result still opens them. "
            f"{OVERWRITE_REMEDY}"
        )
    return result.with_diagnostics([other_origin_warning(path, maker)])


def _reopen(path: Path) -> FinishedEnsemble:
    return open_folder(path).with_diagnostics([reused_note(path)])


def _study_changes(path: Path, files: Mapping[str, bytes]) -> list[str]:
    try:
        return study_changes(path, files)
    except (OSError, ValueError) as error:
        raise InputError(
            f"{path} holds the results of another study, or lacks the files that say. {OVERWRITE_REMEDY}"
        ) from error


def _stored_origin(path: Path, identity: str, result: FinishedEnsemble | None) -> Origin:
    """Return the folder's origin, or as much as can be inferred of it. Unknown fields are empty."""
    stored = read_origin(path)
    if stored and stored.identity == identity:
        return stored
    if result is None:
        return Origin(identity, "", {"jaxpolio": FIRST_RELEASE}, {})
    return Origin(identity, "", result.record.versions, {"kernel": result.record.account.kernel})


def _describe_difference(theirs: Origin, ours: Origin) -> str:
    """Word how two origins differ, as in "with jax 0.10.1 (this run has jax 0.12.1)"."""
    before, present = theirs.versions | theirs.machine, ours.versions | ours.machine
    changed = [name for name in before if name in present and before[name] != present[name]]
    if not changed:
        return f"with another build of jaxpolio {before.get('jaxpolio')}, or on another machine"
    old, new = (", ".join(f"{name} {each[name]}" for name in changed) for each in (before, present))
    return f"with {old} (this run has {new})"


def _numerical_changes(path: Path, result: FinishedEnsemble, prepared: PreparedEnsemble) -> list[str]:
    """Run the first block again, and list the columns and sizes in which it departs from the stored result.

    No text can vouch for a model across versions: it may be made in Python, or import files that have changed.
    """
    plan = prepared.plan
    block = run_block(plan, prepared.solver, 0, rows=True)
    fresh, stored = members_table(plan, block.rows).drop(columns="status"), read_first_chunk(path)
    count, slack = min(len(fresh), len(stored)), AGREEMENT_TOLERANCE[plan.spec.dtype]
    changes = [
        name for name in fresh if name not in stored or not _agree(stored[name][:count], fresh[name][:count], slack)
    ]
    # A user may have edited the folder's study, so the sizes are taken from the result itself.
    if result.record.members != plan.members:
        changes.append("the number of members")
    if not np.array_equal(result.bands["time"].unique(), plan.tuning.times):
        changes.append("the saved times")
    return changes


def _agree(stored: pd.Series, fresh: pd.Series, slack: float) -> bool:
    scale = np.abs(stored[np.isfinite(stored)].to_numpy()).max(initial=0)
    close = np.isclose(fresh, stored, rtol=0, atol=slack * scale, equal_nan=True)
    return bool(close.mean() >= MIN_SHARE_AGREEING)
