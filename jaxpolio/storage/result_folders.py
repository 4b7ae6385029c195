"""The layout of a result folder, and reading a finished one. Every part is checked, and no code is run.

A study with scenarios has a result folder for each, a table of their differences, and an index that is written last.
"""

import contextlib
import dataclasses
import functools
import io
import json
import zlib
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path

import pandas as pd

from jaxpolio.storage.codec import INLINE, check_version, decode_record
from jaxpolio.storage.records import QUANTILES, EnsembleRecord, FinishedEnsemble
from jaxpolio.support.errors import InputError
from jaxpolio.tables.references import TABLE_COPIES

SUMMARY, BANDS, TRAJECTORIES, MEMBERS = "summary.json", "bands.csv", "trajectories.parquet", "members"
ORIGIN, STUDY, MODEL_COPY, FIT_COPY, TABLE_COPY = "origin.json", "study.toml", "model.py", "fit.json", "table.parquet"
UNFINISHED, IDENTITY = "unfinished", "unfinished/identity"
REPLACEMENT = "unfinished-replacement"  # a folder of its own, for the run that will overwrite a finished one
SCENARIO_INDEX, DIFFERENCES = "scenarios.json", "differences.csv"
RESULT_FILES = (SUMMARY, BANDS, ORIGIN, STUDY, MODEL_COPY, FIT_COPY, TABLE_COPY, TRAJECTORIES, MEMBERS, TABLE_COPIES)
BAND_COLUMNS = ("time", "variable", "mean", "sd", *(f"q{level}" for level in QUANTILES))
RESTORE_REMEDY = "Restore it from a copy, or run the study again with --overwrite."


def part_name(chunk: int) -> str:
    return f"{MEMBERS}/part-{chunk:07d}.parquet"


def checkpoint_name(chunk: int) -> str:
    return f"{UNFINISHED}/part-{chunk:07d}.npz"


def scenario_folder(out: Path, index: int) -> Path:
    """Return a scenario's result folder. It is numbered, since a scenario's name is a user's text."""
    return out / f"scenario-{index + 1}"


def parquet_bytes(table: pd.DataFrame) -> bytes:
    # Random digits do not compress, and trying would take longer than computing them.
    worded = [name for name in table if name == "status"]
    return bytes(table.to_parquet(index=False, compression=None, use_dictionary=worded, write_statistics=False))


def damaged_file_error(path: Path, remedy: str) -> InputError:
    return InputError(f"{path} is {'damaged' if path.exists() else 'missing'}. {remedy}")


def read_verified(path: Path, checksum: int, remedy: str) -> bytes:
    """Return a file's content, or raise an InputError with `remedy` if its CRC-32 is not `checksum`."""
    content = path.read_bytes() if path.is_file() else b""
    if zlib.crc32(content) != checksum:
        raise damaged_file_error(path, remedy)
    return content


@dataclasses.dataclass(frozen=True, kw_only=True)
class SummaryFile:
    """The content of `summary.json`."""

    record: EnsembleRecord = dataclasses.field(metadata=INLINE)
    identity: str = ""
    parts: dict[str, int]  # each file's checksum


def stored_identity(folder: Path) -> str | None:
    """Return the identity of the finished run in a folder, or None if it cannot be read.

    It is read alone, so that a summary of any version or with any other damage still says whose it is.
    """
    with contextlib.suppress(OSError, ValueError, KeyError, TypeError):
        return str(json.loads((folder / SUMMARY).read_bytes())["identity"])
    return None


def open_folder(folder: Path, verify: bool = True) -> FinishedEnsemble:
    """Read a finished ensemble. Without `verify`, the members' parts are checked only when they are read."""
    summary = _read_summary(folder)
    folder = folder.absolute()
    if BANDS not in summary.parts:
        raise damaged_file_error(folder / SUMMARY, RESTORE_REMEDY)
    chunks = sum(name.startswith(f"{MEMBERS}/") for name in summary.parts)
    parts = [part_name(chunk) for chunk in range(chunks)]

    content = functools.partial(_read_part, folder, summary.parts)
    for name in parts if verify else ():
        content(name)
    bands = _read_bands(content(BANDS))
    trajectories = pd.read_parquet(content(TRAJECTORIES)) if TRAJECTORIES in summary.parts else None
    return FinishedEnsemble(summary.record, bands, trajectories, functools.partial(_read_members, content, parts))


def _read_part(folder: Path, checksums: Mapping[str, int], name: str) -> io.BytesIO:
    return io.BytesIO(read_verified(folder / name, checksums.get(name, -1), RESTORE_REMEDY))


def _read_members(content: Callable[[str], io.BytesIO], parts: Sequence[str]) -> pd.DataFrame:
    return pd.concat([pd.read_parquet(content(name)) for name in parts], ignore_index=True)


def read_first_chunk(folder: Path) -> pd.DataFrame:
    """Return the table of the first chunk's members."""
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
        raise damaged_file_error(folder / SUMMARY, RESTORE_REMEDY) from error
    check_version(folder, version)
    try:
        return decode_record(SummaryFile, document)
    except TypeError as error:
        raise damaged_file_error(folder.absolute() / SUMMARY, RESTORE_REMEDY) from error


def _read_bands(content: io.BytesIO) -> pd.DataFrame:
    import pyarrow.csv  # late, since every result imports this module

    # Unlike pandas' own reader, Arrow's reads back every bit of a number.
    kinds = {name: "string" if name == "variable" else "float64" for name in BAND_COLUMNS}
    return pyarrow.csv.read_csv(content, convert_options=pyarrow.csv.ConvertOptions(column_types=kinds)).to_pandas()


def holds_scenarios(out: Path) -> bool:
    return (out / SCENARIO_INDEX).is_file()


def scenario_names(out: Path) -> list[str]:
    try:
        document = json.loads((out / SCENARIO_INDEX).read_bytes())
        version, names = document["format_version"], list(document["scenarios"])
    except (ValueError, KeyError, TypeError) as error:
        raise InputError(f"{out / SCENARIO_INDEX} is damaged. Delete it, and run the same command again.") from error
    check_version(out, version)
    return names


def open_scenarios(out: Path) -> dict[str, FinishedEnsemble]:
    """Read the finished ensemble of each scenario, by its name."""
    return {name: open_folder(scenario_folder(out, index)) for index, name in enumerate(scenario_names(out))}
