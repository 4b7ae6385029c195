"""The result folder: written a chunk at a time so that a run can resume, and read without running any code.

`summary.json` is written last, so a folder is finished exactly when it has one. Until then, `unfinished/` holds the
run's identity and each chunk's summary, with the checksum of the chunk's Parquet part.
"""

import contextlib
import io
import json
import os
import shutil
import zlib
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pyarrow.csv

from jaxpolio.ensembles.plan import Members
from jaxpolio.ensembles.summaries import QUANTILES, Summary
from jaxpolio.results.ensemble_summary import Ensemble
from jaxpolio.results.scenarios import INDEX, Scenarios, folder_of, scenario_names
from jaxpolio.storage.lock import sole_writer
from jaxpolio.storage.study_files import check_version
from jaxpolio.support.documents import csv_text, json_text
from jaxpolio.support.errors import InputError
from jaxpolio.support.files import user_path, write_atomically

SUMMARY, UNFINISHED, IDENTITY = "summary.json", "unfinished", "unfinished/identity"
ORIGIN = "origin.json"
BAND_COLUMNS = ("time", "variable", "mean", "sd", *(f"q{level}" for level in QUANTILES))
OURS = (
    SUMMARY,
    "bands.csv",
    ORIGIN,
    "study.toml",
    "model.py",
    "fit.json",
    "table.parquet",
    "trajectories.parquet",
    "members",
    UNFINISHED,
)


def part_name(chunk: int) -> str:
    return f"members/part-{chunk:07d}.parquet"


def parquet_bytes(table: pd.DataFrame) -> bytes:
    # Random digits do not compress, and trying would take longer than computing them.
    worded = [name for name in table if name == "status"]
    return bytes(table.to_parquet(index=False, compression=None, use_dictionary=worded, write_statistics=False))


def _damaged(path: Path, remedy: str) -> InputError:
    return InputError(f"{path} is {'damaged' if path.exists() else 'missing'}. {remedy}")


def _verified(path: Path, checksum: int, remedy: str) -> bytes:
    content = path.read_bytes() if path.is_file() else b""
    if zlib.crc32(content) != checksum:
        raise _damaged(path, remedy)
    return content


class Folder:
    """A result folder that this process alone is writing."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self.checksums: dict[str, int] = {}

    @property
    def is_finished(self) -> bool:
        return (self.path / SUMMARY).exists()

    def claim(self, identity: str, files: Mapping[str, bytes], overwrite: bool) -> None:
        """Make the folder this run's. It keeps the chunks of this identity alone, and with `overwrite` none."""
        path, found = self.path, self.identity()
        if found is None and (foreign := [name for name in (*OURS[:-1], INDEX) if (path / name).exists()]):
            raise InputError(
                f"{path} holds {foreign[0]}, but is no result folder that can be read. Give another folder."
            )
        if found != identity or overwrite:
            # The folder stays recognisable, and belongs to no run, however the clearing ends.
            write_atomically(path / IDENTITY, "")
            for name in OURS[:-1]:
                shutil.rmtree(path / name) if (path / name).is_dir() else (path / name).unlink(missing_ok=True)
            for stale in path.glob(f"{UNFINISHED}/*.npz"):
                stale.unlink()
            write_atomically(path / IDENTITY, identity)
        for draft in (*path.glob(".*.draft"), *path.glob("members/.*.draft")):
            draft.unlink()
        for name, content in files.items():
            if not (path / name).exists():
                write_atomically(path / name, content)

    def identity(self) -> str | None:
        with contextlib.suppress(OSError, ValueError, KeyError, TypeError):
            return str(json.loads((self.path / SUMMARY).read_bytes())["identity"])
        return (self.path / IDENTITY).read_text("utf-8", "replace") if (self.path / IDENTITY).is_file() else None

    def _notes(self, chunk: int) -> Path:
        return self.path / UNFINISHED / f"part-{chunk:07d}.npz"

    def finished_chunks(self, count: int) -> set[int]:
        """Each is read once now, so that a damaged one is named before any work is done."""
        found = {each for each in range(count) if (self.path / part_name(each)).exists() and self._notes(each).exists()}
        for chunk in sorted(found):
            self.read(chunk)
        return found

    def write(self, chunk: int, part: Members, members: pd.DataFrame) -> None:
        content, notes = parquet_bytes(members), io.BytesIO()
        self.checksums[part_name(chunk)] = checksum = zlib.crc32(content)
        paths = {f"paths.{place:02d}": each for place, each in enumerate(part.paths)}
        np.savez(notes, checksum=checksum, allow_pickle=False, **part.summary.arrays(), **paths)
        write_atomically(self._notes(chunk), notes.getbuffer())
        write_atomically(self.path / part_name(chunk), content)

    def read(self, chunk: int) -> Members:
        remedy = "Delete that file and run the same command: its members will be computed again."
        try:
            with np.load(io.BytesIO(self._notes(chunk).read_bytes()), allow_pickle=False) as notes:
                part = Members(Summary.of_arrays(notes), [], [notes[key] for key in notes if key.startswith("paths.")])
                self.checksums[part_name(chunk)] = checksum = int(notes["checksum"])
        except Exception as error:
            raise _damaged(self._notes(chunk), remedy) from error
        _verified(self.path / part_name(chunk), checksum, remedy)
        return part

    def finish(self, record: dict[str, Any], bands: pd.DataFrame, trajectories: pd.DataFrame | None) -> Ensemble:
        files = {"bands.csv": csv_text(bands).encode()}
        if trajectories is not None:
            files["trajectories.parquet"] = parquet_bytes(trajectories)
        for name, content in files.items():
            write_atomically(self.path / name, content)
            self.checksums[name] = zlib.crc32(content)
        write_atomically(self.path / SUMMARY, json_text(record | {"parts": dict(sorted(self.checksums.items()))}))
        shutil.rmtree(self.path / UNFINISHED)
        return _open(self.path, verify=False)


@contextlib.contextmanager
def locked(path: Path) -> Iterator[Folder]:
    with sole_writer(path):
        yield Folder(path)


def load_result(folder: str | os.PathLike[str]) -> Any:
    """Open a finished result folder, of one ensemble or of scenarios, after checking every part. No code is run."""
    path = user_path(folder)
    if (path / INDEX).is_file():
        return Scenarios({name: _open(folder_of(path, index), True) for index, name in enumerate(scenario_names(path))})
    return _open(path, verify=True)


load = load_result


def _open(path: Path, verify: bool) -> Ensemble:
    remedy = "Restore it from a copy, or run the study again with --overwrite."
    if not (path / SUMMARY).is_file():
        if (path / UNFINISHED).is_dir() or folder_of(path, 0).is_dir():
            raise InputError(f"{path} holds an unfinished run. Run the same command again, and it will carry on.")
        raise InputError(f"{path} is no result folder: it has no {SUMMARY}. Give the folder of an ensemble's --out.")
    try:
        record = json.loads((path / SUMMARY).read_bytes())
        version = record["format_version"]
    except (ValueError, KeyError, TypeError) as error:
        raise _damaged(path / SUMMARY, remedy) from error
    check_version(path, version)
    checksums, path = record.get("parts"), path.absolute()
    if not isinstance(checksums, dict) or "bands.csv" not in checksums or "outcomes" not in record:
        raise _damaged(path / SUMMARY, remedy)
    parts = [part_name(chunk) for chunk in range(sum(name.startswith("members/") for name in checksums))]

    def content(name: str) -> io.BytesIO:
        return io.BytesIO(_verified(path / name, checksums.get(name, -1), remedy))

    for name in parts if verify else ():
        content(name)
    # Unlike pandas' own reader, Arrow's reads back every bit of a number.
    kinds = {name: "string" if name == "variable" else "float64" for name in BAND_COLUMNS}
    options = pyarrow.csv.ConvertOptions(column_types=kinds)
    bands = pyarrow.csv.read_csv(content("bands.csv"), convert_options=options).to_pandas()
    kept = pd.read_parquet(content("trajectories.parquet")) if "trajectories.parquet" in checksums else None
    return Ensemble(
        bands, kept, record, lambda: pd.concat([pd.read_parquet(content(n)) for n in parts], ignore_index=True)
    )
