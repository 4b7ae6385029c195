"""Whose results a folder already holds: this run's, another study's, or this study's from another version or machine.

Only a run with the same identity may add chunks. A finished result is returned more widely, since nothing is mixed.
"""

from collections.abc import Mapping
from pathlib import Path

import numpy as np
import pandas as pd

from jaxpolio.ensembles.diagnostics import other_origin_warning, reused_note
from jaxpolio.ensembles.plan import run_block
from jaxpolio.ensembles.preparation import Prepared
from jaxpolio.ensembles.tabulating import members_table
from jaxpolio.storage.ensemble_records import FinishedEnsemble
from jaxpolio.storage.finished_folders import first_members, open_folder
from jaxpolio.storage.folders import Folder
from jaxpolio.storage.origins import Origin, read_origin, study_changes
from jaxpolio.support.errors import InputError, listing

FIRST_RELEASE = "0.1.0"  # the only one whose folders have no origin
# Versions and processors differ in the last digits, and now and then that moves a peak or a random draw.
SLACK, LEAST_AGREEING = {"float64": 1e-5, "float32": 1e-3}, 0.99
REPLACE = "Give another folder, or add --overwrite to replace them."


def held_result(
    folder: Folder, prepared: Prepared, ours: Origin, files: Mapping[str, bytes]
) -> FinishedEnsemble | None:
    """The finished result of this study, or None if the run may begin or carry on here. Anything else is an error."""
    path, found = folder.path, folder.identity()
    if not found or (found == ours.identity and not folder.is_finished):
        return None
    if found == ours.identity:
        return _held(path)
    if changes := _study_changes(path, files):
        raise InputError(f"{path} holds the results of another study, which differs in {listing(changes)}. {REPLACE}")
    result = _held(path) if folder.is_finished else None
    theirs = _stored_origin(path, found, result)
    if theirs.versions == ours.versions and theirs.equations not in ("", ours.equations):
        raise InputError(f"{path} holds the results of another study: the model's equations differ. {REPLACE}")
    maker = _contrast(theirs, ours)
    if result is None:
        raise InputError(
            f"{path} holds an unfinished run of the same study, but it was begun {maker}. Their members could differ, "
            "so they are not mixed, and nothing was changed. Finish it with the versions and the machine that began "
            "it, or else start again: give another folder, or add --overwrite."
        )
    if changes := _number_changes(path, result, prepared):
        raise InputError(
            f"{path} holds results for the same options, made {maker}. But this run differs in {listing(changes)}, "
            f"so the model has changed or a result has been corrected. jp.load_result still opens them. {REPLACE}"
        )
    return result.with_diagnostics([other_origin_warning(path, maker)])


def _held(path: Path) -> FinishedEnsemble:
    return open_folder(path).with_diagnostics([reused_note(path)])


def _study_changes(path: Path, files: Mapping[str, bytes]) -> list[str]:
    try:
        return study_changes(path, files)
    except (OSError, ValueError) as error:
        raise InputError(
            f"{path} holds the results of another study, or lacks the files that say. {REPLACE}"
        ) from error


def _stored_origin(path: Path, identity: str, result: FinishedEnsemble | None) -> Origin:
    """What the folder says of its making. What it leaves unsaid is empty."""
    stored = read_origin(path)
    if stored and stored.identity == identity:
        return stored
    if result is None:
        return Origin(identity, "", {"jaxpolio": FIRST_RELEASE}, {})
    return Origin(identity, "", result.record.versions, {"kernel": result.record.account.kernel})


def _contrast(theirs: Origin, ours: Origin) -> str:
    """As in "with jax 0.10.1 (this run has jax 0.12.1)"."""
    before, present = theirs.versions | theirs.machine, ours.versions | ours.machine
    changed = [name for name in before if name in present and before[name] != present[name]]
    if not changed:
        return f"with another build of jaxpolio {before.get('jaxpolio')}, or on another machine"
    old, new = (", ".join(f"{name} {each[name]}" for name in changed) for each in (before, present))
    return f"with {old} (this run has {new})"


def _number_changes(path: Path, result: FinishedEnsemble, prepared: Prepared) -> list[str]:
    """Where the first block of members, run again, departs from the stored one.

    No text can vouch for a model across versions: it may be made in Python, or import files that have changed.
    """
    plan = prepared.plan
    block = run_block(plan, prepared.solver, 0, rows=True)
    fresh, stored = members_table(plan, block.rows).drop(columns="status"), first_members(path)
    count, slack = min(len(fresh), len(stored)), SLACK[plan.spec.dtype]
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
    return bool(close.mean() >= LEAST_AGREEING)
