"""Writing a result folder a chunk at a time, so that a run can resume.

`summary.json` is written last, so a folder is finished exactly when it has one. Until then, `unfinished/` holds the
run's identity and a checkpoint for each chunk. A run that overwrites a finished one is written in a folder within it,
and takes its place only when it is complete. A folder also records its origin, and has the files that repeat the run.
"""

import contextlib
import io
import json
import shutil
import zlib
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxpolio.storage.codec import encode_record
from jaxpolio.storage.lock import sole_writer
from jaxpolio.storage.records import EnsembleRecord, FinishedEnsemble, ScenariosRecord
from jaxpolio.storage.result_folders import (
    BANDS,
    DIFFERENCES,
    FIT_COPY,
    IDENTITY,
    MEMBERS,
    MODEL_COPY,
    ORIGIN,
    REPLACEMENT,
    RESULT_FILES,
    SCENARIO_INDEX,
    STUDY,
    SUMMARY,
    TABLE_COPY,
    TRAJECTORIES,
    UNFINISHED,
    SummaryFile,
    checkpoint_name,
    damaged_file_error,
    holds_scenarios,
    open_folder,
    parquet_bytes,
    part_name,
    read_verified,
    scenario_folder,
    scenario_names,
    stored_identity,
)
from jaxpolio.storage.saved_fits import SavedFit
from jaxpolio.storage.study_files import Study, differing_keys
from jaxpolio.support.documents import csv_text, json_text
from jaxpolio.support.errors import InputError
from jaxpolio.support.files import model_file, write_atomically

SUM_FIELDS, SKETCH_FIELDS = ("statuses", "outcome_sums", "band_sums"), ("outcomes", "bands")
NO_MODEL_FILE = '# The model was made in Python. Save it in a file, and add a first line: model = "that_file.py"\n'
COPY_NAMES = {MODEL_COPY: "the model's file", FIT_COPY: "the fit", TABLE_COPY: "the table"}


class Checkpoint(NamedTuple):
    """A chunk's summary and kept trajectories, with which a run resumes without reading the members again.

    Only the version that wrote one ever reads it.
    """

    statuses: np.ndarray
    outcome_sums: np.ndarray
    band_sums: np.ndarray
    outcomes: dict[int, np.ndarray]
    bands: dict[int, np.ndarray]
    paths: list[np.ndarray]


def _checkpoint_bytes(checkpoint: Checkpoint, checksum: int) -> bytes:
    """Return a checkpoint as an .npz file. `checksum` is that of the file of the chunk's members."""
    arrays = {name: getattr(checkpoint, name) for name in SUM_FIELDS}
    arrays |= {
        f"{name}.{weight}": level for name in SKETCH_FIELDS for weight, level in getattr(checkpoint, name).items()
    }
    arrays |= {f"paths.{place:02d}": each for place, each in enumerate(checkpoint.paths)}
    content = io.BytesIO()
    np.savez(content, checksum=checksum, allow_pickle=False, **arrays)
    return content.getvalue()


def _read_checkpoint(path: Path) -> tuple[Checkpoint, int]:
    """Return a checkpoint, and the checksum of the file of its chunk's members."""
    with np.load(io.BytesIO(path.read_bytes()), allow_pickle=False) as arrays:

        def numbered(name: str) -> dict[int, np.ndarray]:
            return {int(key.split(".")[1]): arrays[key] for key in arrays if key.startswith(f"{name}.")}

        statuses, outcome_sums, band_sums = (arrays[name] for name in SUM_FIELDS)
        outcomes, bands = map(numbered, SKETCH_FIELDS)
        paths = list(numbered("paths").values())
        return Checkpoint(statuses, outcome_sums, band_sums, outcomes, bands, paths), int(arrays["checksum"])


class Origin(NamedTuple):
    """The content of `origin.json`: a run's identity, and the versions and machine that ran it.

    Two runs with one identity give the same members, so one may finish what the other began. The other fields tell a
    user why two identities differ.
    """

    identity: str
    equations: str  # a digest, which holds only between equal versions
    versions: dict[str, str]
    machine: dict[str, str]


def _origin_bytes(origin: Origin) -> bytes:
    return json_text(origin._asdict()).encode()


def read_origin(folder: Path) -> Origin | None:
    """Return a folder's origin, or None if it cannot be read. Release 0.1.0 wrote none."""
    try:
        stored = json.loads((folder / ORIGIN).read_bytes())
        return Origin(*(stored[field] for field in Origin._fields))
    except (OSError, ValueError, KeyError, TypeError):
        return None


def reproduction_files(study: Study, fit: SavedFit | None, table: pd.DataFrame | None) -> dict[str, bytes]:
    """Return, by name, the files that repeat a run.

    They are the study and copies of the files that it names, so that later edits cannot change what it repeats.
    """
    files: dict[str, bytes] = {}
    if study.model and (file := model_file(study.model)):
        path, variable = file
        files[MODEL_COPY] = path.read_bytes()
        study = Study(f"{MODEL_COPY}:{variable}", study.keywords)
    if fit:
        files[FIT_COPY] = json_text(fit.document).encode()
        study = study.with_keywords(fit=FIT_COPY)
    if table is not None:
        files[TABLE_COPY] = parquet_bytes(table)
        study = study.with_keywords(table=TABLE_COPY)
    text = ("" if study.model else NO_MODEL_FILE) + study.text()
    return files | {STUDY: text.encode()}


def study_changes(folder: Path, files: Mapping[str, bytes]) -> list[str]:
    """List the study's keys, or else the copied files, in which the folder differs from these reproduction files.

    Raises OSError or ValueError if the folder's own cannot be read.
    """
    keys = differing_keys((folder / STUDY).read_bytes(), files[STUDY])
    copies = [words for name, words in COPY_NAMES.items() if name in files and not _is_copy(folder / name, files[name])]
    return keys or copies


def _is_copy(path: Path, content: bytes) -> bool:
    if not path.is_file():
        return False
    if path.suffix == ".parquet":  # its bytes hold the writer's version
        return bool(pd.read_parquet(io.BytesIO(path.read_bytes())).equals(pd.read_parquet(io.BytesIO(content))))
    return path.read_bytes() == content


class FolderWriter:
    """A result folder that this process alone is writing."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self._checksums: dict[str, int] = {}
        self._redoes_damaged = False

    @property
    def is_finished(self) -> bool:
        return (self.path / SUMMARY).exists()

    def identity(self) -> str | None:
        """Return the identity of the run that owns the folder.

        It is "" for a result folder that belongs to no run, and None for any other folder.
        """
        if (finished := stored_identity(self.path)) is not None:
            return finished
        if (self.path / IDENTITY).is_file():
            return (self.path / IDENTITY).read_text("utf-8", "replace")
        # A run may have been killed while it adopted its replacement.
        return "" if (self.path / REPLACEMENT).is_dir() and not self.is_finished else None

    def claim(self, origin: Origin, files: Mapping[str, bytes], overwrite: bool) -> None:
        """Make the folder this run's. It keeps the chunks of an unfinished run of this identity, and no others.

        With `overwrite`, a damaged chunk is computed again, and is no error.
        """
        path, found = self.path, self.identity()
        if found is None and (foreign := [name for name in (*RESULT_FILES, SCENARIO_INDEX) if (path / name).exists()]):
            raise InputError(
                f"{path} holds {foreign[0]}, but is no result folder that can be read. Give another folder."
            )
        if found != origin.identity or self.is_finished:
            # The folder stays recognisable, and belongs to no run, however the clearing ends.
            write_atomically(path / IDENTITY, "")
            self._clear()
            write_atomically(path / IDENTITY, origin.identity)
        self._redoes_damaged = overwrite
        for draft in (*path.glob(".*.draft"), *path.glob(f"{MEMBERS}/.*.draft")):
            draft.unlink()
        for name, content in {**files, ORIGIN: _origin_bytes(origin)}.items():
            if overwrite or not (path / name).exists():
                write_atomically(path / name, content)

    def _clear(self) -> None:
        for name in RESULT_FILES:
            if (self.path / name).is_dir():
                shutil.rmtree(self.path / name)
            else:
                (self.path / name).unlink(missing_ok=True)
        for stale in self.path.glob(f"{UNFINISHED}/*.npz"):
            stale.unlink()

    def replacement(self) -> "FolderWriter":
        """Return the writer for a run that overwrites this folder's finished result."""
        return FolderWriter(self.path / REPLACEMENT)

    def adopt_replacement(self) -> None:
        """Put the finished replacement in the place of this folder's result. That needs no room on the disk."""
        self._clear()
        for name in sorted(RESULT_FILES, key=lambda name: name == SUMMARY):
            if (source := self.path / REPLACEMENT / name).exists():
                source.replace(self.path / name)
        for name in (UNFINISHED, REPLACEMENT):
            shutil.rmtree(self.path / name, ignore_errors=True)

    def finished_chunks(self, count: int) -> set[int]:
        """Return those of the first `count` chunks that are stored intact.

        Each is read once now, so that a damaged one is named before any work is done.
        """
        found = [
            chunk
            for chunk in range(count)
            if (self.path / part_name(chunk)).exists() and (self.path / checkpoint_name(chunk)).exists()
        ]
        intact = set()
        for chunk in found:
            with contextlib.suppress(InputError) if self._redoes_damaged else contextlib.nullcontext():
                self.read(chunk)
                intact.add(chunk)
        return intact

    def write(self, chunk: int, checkpoint: Checkpoint, members: pd.DataFrame) -> None:
        content = parquet_bytes(members)
        self._checksums[part_name(chunk)] = checksum = zlib.crc32(content)
        write_atomically(self.path / checkpoint_name(chunk), _checkpoint_bytes(checkpoint, checksum))
        write_atomically(self.path / part_name(chunk), content)

    def read(self, chunk: int) -> Checkpoint:
        """Return a chunk's checkpoint, after verifying the file of its members."""
        remedy = "Delete that file and run the same command: its members will be computed again."
        try:
            checkpoint, checksum = _read_checkpoint(self.path / checkpoint_name(chunk))
        except Exception as error:
            raise damaged_file_error(self.path / checkpoint_name(chunk), remedy) from error
        read_verified(self.path / part_name(chunk), checksum, remedy)
        self._checksums[part_name(chunk)] = checksum
        return checkpoint

    def finish(
        self, identity: str, record: EnsembleRecord, bands: pd.DataFrame, trajectories: pd.DataFrame | None
    ) -> None:
        """Write the tables and then the summary, which marks the folder as finished, and remove the checkpoints."""
        files = {BANDS: csv_text(bands).encode()}
        if trajectories is not None:
            files[TRAJECTORIES] = parquet_bytes(trajectories)
        for name, content in files.items():
            write_atomically(self.path / name, content)
            self._checksums[name] = zlib.crc32(content)
        summary = SummaryFile(record=record, identity=identity, parts=dict(sorted(self._checksums.items())))
        write_atomically(self.path / SUMMARY, json_text(encode_record(summary)))
        shutil.rmtree(self.path / UNFINISHED)


@contextlib.contextmanager
def open_for_writing(path: Path) -> Iterator[FolderWriter]:
    """Create the folder if need be, and lock it against other writers."""
    with sole_writer(path):
        yield FolderWriter(path)


def claim_scenarios(out: Path, names: list[str]) -> None:
    """Refuse a folder that holds a run without scenarios, or with other scenarios than these."""
    if (out / SUMMARY).exists() or (out / UNFINISHED).is_dir():
        raise InputError(f"{out} holds the results of another study, without scenarios. Give another folder.")
    if holds_scenarios(out) and scenario_names(out) != names:
        raise InputError(f"{out} holds the results of another study. Give another folder, or add --overwrite.")


def adopt_scenarios(out: Path) -> dict[str, FinishedEnsemble]:
    """Put the finished scenarios of the folder's replacement in the place of its own, and return them."""
    replacement = out / REPLACEMENT
    names = scenario_names(replacement)
    (out / SCENARIO_INDEX).unlink()
    for index in range(len(names)):
        new, old = scenario_folder(replacement, index), scenario_folder(out, index)
        if old.exists():  # a user may keep other files in it
            shutil.rmtree(old / REPLACEMENT, ignore_errors=True)
            new.replace(old / REPLACEMENT)
            FolderWriter(old).adopt_replacement()
        else:
            new.replace(old)
    for name in (DIFFERENCES, SCENARIO_INDEX):
        (replacement / name).replace(out / name)
    shutil.rmtree(replacement)
    return {name: open_folder(scenario_folder(out, index), verify=False) for index, name in enumerate(names)}


def scenarios_are_finished(out: Path, count: int) -> bool:
    summaries = [scenario_folder(out, index) / SUMMARY for index in range(count)]
    return all(file.exists() for file in (out / SCENARIO_INDEX, out / DIFFERENCES, *summaries))


def finish_scenarios(out: Path, record: ScenariosRecord, differences: pd.DataFrame) -> None:
    """Write the differences and then the index, which marks a folder of scenarios as finished."""
    write_atomically(out / DIFFERENCES, csv_text(differences))
    write_atomically(out / SCENARIO_INDEX, json_text(encode_record(record)))
