"""Writing a result folder a chunk at a time, so that a run can resume.

`summary.json` is written last, so a folder is finished exactly when it has one. Until then, `unfinished/` holds the
run's identity and a checkpoint for each chunk. A run that overwrites a finished one is written in a folder within it,
and takes its place only when it is complete.
"""

import contextlib
import shutil
import zlib
from collections.abc import Iterator, Mapping
from pathlib import Path

import pandas as pd

from jaxpolio.storage.checkpoints import Checkpoint, checkpoint_bytes, read_checkpoint
from jaxpolio.storage.codec import encoded
from jaxpolio.storage.ensemble_records import EnsembleRecord
from jaxpolio.storage.finished_folders import SummaryFile, stored_identity
from jaxpolio.storage.folder_layout import (
    BANDS,
    IDENTITY,
    MEMBERS,
    ORIGIN,
    OURS,
    REPLACEMENT,
    SCENARIO_INDEX,
    SUMMARY,
    TRAJECTORIES,
    UNFINISHED,
    checkpoint_name,
    damaged,
    parquet_bytes,
    part_name,
    verified,
)
from jaxpolio.storage.lock import sole_writer
from jaxpolio.storage.origins import Origin, origin_bytes
from jaxpolio.support.documents import csv_text, json_text
from jaxpolio.support.errors import InputError
from jaxpolio.support.files import write_atomically


class Folder:
    """A result folder that this process alone is writing."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self._checksums: dict[str, int] = {}
        self._redoes_damaged = False

    @property
    def is_finished(self) -> bool:
        return (self.path / SUMMARY).exists()

    def identity(self) -> str | None:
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
        if found is None and (foreign := [name for name in (*OURS, SCENARIO_INDEX) if (path / name).exists()]):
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
        for name, content in {**files, ORIGIN: origin_bytes(origin)}.items():
            if overwrite or not (path / name).exists():
                write_atomically(path / name, content)

    def _clear(self) -> None:
        for name in OURS:
            if (self.path / name).is_dir():
                shutil.rmtree(self.path / name)
            else:
                (self.path / name).unlink(missing_ok=True)
        for stale in self.path.glob(f"{UNFINISHED}/*.npz"):
            stale.unlink()

    def replacement(self) -> "Folder":
        """Where to write the run that overwrites this folder's finished result."""
        return Folder(self.path / REPLACEMENT)

    def adopt_replacement(self) -> None:
        """Put the finished replacement in the place of this folder's result. That needs no room on the disk."""
        self._clear()
        for name in sorted(OURS, key=lambda name: name == SUMMARY):
            if (source := self.path / REPLACEMENT / name).exists():
                source.replace(self.path / name)
        for name in (UNFINISHED, REPLACEMENT):
            shutil.rmtree(self.path / name, ignore_errors=True)

    def finished_chunks(self, count: int) -> set[int]:
        """Each is read once now, so that a damaged one is named before any work is done."""
        found = [
            chunk
            for chunk in range(count)
            if (self.path / part_name(chunk)).exists() and (self.path / checkpoint_name(chunk)).exists()
        ]
        sound = set()
        for chunk in found:
            with contextlib.suppress(InputError) if self._redoes_damaged else contextlib.nullcontext():
                self.read(chunk)
                sound.add(chunk)
        return sound

    def write(self, chunk: int, checkpoint: Checkpoint, members: pd.DataFrame) -> None:
        content = parquet_bytes(members)
        self._checksums[part_name(chunk)] = checksum = zlib.crc32(content)
        write_atomically(self.path / checkpoint_name(chunk), checkpoint_bytes(checkpoint, checksum))
        write_atomically(self.path / part_name(chunk), content)

    def read(self, chunk: int) -> Checkpoint:
        remedy = "Delete that file and run the same command: its members will be computed again."
        try:
            checkpoint, checksum = read_checkpoint(self.path / checkpoint_name(chunk))
        except Exception as error:
            raise damaged(self.path / checkpoint_name(chunk), remedy) from error
        verified(self.path / part_name(chunk), checksum, remedy)
        self._checksums[part_name(chunk)] = checksum
        return checkpoint

    def finish(
        self, identity: str, record: EnsembleRecord, bands: pd.DataFrame, trajectories: pd.DataFrame | None
    ) -> None:
        files = {BANDS: csv_text(bands).encode()}
        if trajectories is not None:
            files[TRAJECTORIES] = parquet_bytes(trajectories)
        for name, content in files.items():
            write_atomically(self.path / name, content)
            self._checksums[name] = zlib.crc32(content)
        summary = SummaryFile(record=record, identity=identity, parts=dict(sorted(self._checksums.items())))
        write_atomically(self.path / SUMMARY, json_text(encoded(summary)))
        shutil.rmtree(self.path / UNFINISHED)


@contextlib.contextmanager
def locked(path: Path) -> Iterator[Folder]:
    with sole_writer(path):
        yield Folder(path)
