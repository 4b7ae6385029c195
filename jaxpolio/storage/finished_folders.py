"""Opening a finished result folder. Every part is checked, and no code is run."""

import contextlib
import dataclasses
import functools
import io
import json
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path

import pandas as pd
import pyarrow.csv

from jaxpolio.storage.codec import INLINE, decoded
from jaxpolio.storage.ensemble_records import QUANTILES, EnsembleRecord, FinishedEnsemble
from jaxpolio.storage.folder_layout import (
    BANDS,
    MEMBERS,
    SUMMARY,
    TRAJECTORIES,
    UNFINISHED,
    damaged,
    part_name,
    scenario_folder,
    verified,
)
from jaxpolio.storage.format_version import check_version
from jaxpolio.support.errors import InputError

BAND_COLUMNS = ("time", "variable", "mean", "sd", *(f"q{level}" for level in QUANTILES))
RESTORE = "Restore it from a copy, or run the study again with --overwrite."


@dataclasses.dataclass(frozen=True, kw_only=True)
class SummaryFile:
    record: EnsembleRecord = dataclasses.field(metadata=INLINE)
    identity: str = ""
    parts: dict[str, int]  # each file's checksum


def stored_identity(folder: Path) -> str | None:
    """It is read alone, so that a summary of any version or with any other damage still says whose it is."""
    with contextlib.suppress(OSError, ValueError, KeyError, TypeError):
        return str(json.loads((folder / SUMMARY).read_bytes())["identity"])
    return None


def open_folder(folder: Path, verify: bool = True) -> FinishedEnsemble:
    """Without `verify`, the members' parts are checked only when they are read."""
    summary = _read_summary(folder)
    folder = folder.absolute()
    if BANDS not in summary.parts:
        raise damaged(folder / SUMMARY, RESTORE)
    chunks = sum(name.startswith(f"{MEMBERS}/") for name in summary.parts)
    parts = [part_name(chunk) for chunk in range(chunks)]

    content = functools.partial(_content, folder, summary.parts)
    for name in parts if verify else ():
        content(name)
    bands = _read_bands(content(BANDS))
    trajectories = pd.read_parquet(content(TRAJECTORIES)) if TRAJECTORIES in summary.parts else None
    return FinishedEnsemble(summary.record, bands, trajectories, functools.partial(_read_members, content, parts))


def _content(folder: Path, checksums: Mapping[str, int], name: str) -> io.BytesIO:
    return io.BytesIO(verified(folder / name, checksums.get(name, -1), RESTORE))


def _read_members(content: Callable[[str], io.BytesIO], parts: Sequence[str]) -> pd.DataFrame:
    return pd.concat([pd.read_parquet(content(name)) for name in parts], ignore_index=True)


def first_members(folder: Path) -> pd.DataFrame:
    return pd.read_parquet(io.BytesIO((folder / part_name(0)).read_bytes()))


def _read_summary(folder: Path) -> SummaryFile:
    if not (folder / SUMMARY).is_file():
        if (folder / UNFINISHED).is_dir() or scenario_folder(folder, 0).is_dir():
            raise InputError(f"{folder} holds an unfinished run. Run the same command again, and it will carry on.")
        raise InputError(f"{folder} is no result folder: it has no {SUMMARY}. Give the folder of an ensemble's --out.")
    try:
        document = json.loads((folder / SUMMARY).read_bytes())
        version = document["format_version"]
    except (ValueError, KeyError, TypeError) as error:
        raise damaged(folder / SUMMARY, RESTORE) from error
    check_version(folder, version)
    try:
        return decoded(SummaryFile, document)
    except TypeError as error:
        raise damaged(folder.absolute() / SUMMARY, RESTORE) from error


def _read_bands(content: io.BytesIO) -> pd.DataFrame:
    # Unlike pandas' own reader, Arrow's reads back every bit of a number.
    kinds = {name: "string" if name == "variable" else "float64" for name in BAND_COLUMNS}
    return pyarrow.csv.read_csv(content, convert_options=pyarrow.csv.ConvertOptions(column_types=kinds)).to_pandas()
