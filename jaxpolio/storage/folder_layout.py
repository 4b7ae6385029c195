"""The names of the files in a result folder, and their checksums."""

import zlib
from pathlib import Path

import pandas as pd

from jaxpolio.support.errors import InputError
from jaxpolio.tables.references import TABLE_COPIES

SUMMARY, BANDS, TRAJECTORIES, MEMBERS = "summary.json", "bands.csv", "trajectories.parquet", "members"
ORIGIN, STUDY, MODEL_COPY, FIT_COPY, TABLE_COPY = "origin.json", "study.toml", "model.py", "fit.json", "table.parquet"
UNFINISHED, IDENTITY = "unfinished", "unfinished/identity"
REPLACEMENT = "unfinished-replacement"  # a folder of its own, for the run that will overwrite a finished one
SCENARIO_INDEX, DIFFERENCES = "scenarios.json", "differences.csv"
OURS = (SUMMARY, BANDS, ORIGIN, STUDY, MODEL_COPY, FIT_COPY, TABLE_COPY, TRAJECTORIES, MEMBERS, TABLE_COPIES)


def part_name(chunk: int) -> str:
    return f"{MEMBERS}/part-{chunk:07d}.parquet"


def checkpoint_name(chunk: int) -> str:
    return f"{UNFINISHED}/part-{chunk:07d}.npz"


def scenario_folder(out: Path, index: int) -> Path:
    """A scenario's name is a user's text, so it is no part of a path."""
    return out / f"scenario-{index + 1}"


def parquet_bytes(table: pd.DataFrame) -> bytes:
    # Random digits do not compress, and trying would take longer than computing them.
    worded = [name for name in table if name == "status"]
    return bytes(table.to_parquet(index=False, compression=None, use_dictionary=worded, write_statistics=False))


def damaged(path: Path, remedy: str) -> InputError:
    return InputError(f"{path} is {'damaged' if path.exists() else 'missing'}. {remedy}")


def verified(path: Path, checksum: int, remedy: str) -> bytes:
    content = path.read_bytes() if path.is_file() else b""
    if zlib.crc32(content) != checksum:
        raise damaged(path, remedy)
    return content
