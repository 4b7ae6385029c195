"""What a result folder records of its making: the files that repeat the run, and who ran it."""

import io
import json
from collections.abc import Mapping
from pathlib import Path
from typing import NamedTuple

import pandas as pd

from jaxpolio.storage.folder_layout import FIT_COPY, MODEL_COPY, ORIGIN, STUDY, TABLE_COPY, parquet_bytes
from jaxpolio.storage.saved_fits import SavedFit
from jaxpolio.storage.study_files import Study, differing_keys
from jaxpolio.support.documents import json_text
from jaxpolio.support.files import model_file

NO_FILE = '# The model was made in Python. Save it in a file, and add a first line: model = "that_file.py"\n'
COPIES = {MODEL_COPY: "the model's file", FIT_COPY: "the fit", TABLE_COPY: "the table"}


class Origin(NamedTuple):
    """Two runs with one identity give the same members, so one may finish what the other began.

    The other fields tell a user why two identities differ.
    """

    identity: str
    equations: str  # a digest, which holds only between equal versions
    versions: dict[str, str]
    machine: dict[str, str]


def origin_bytes(origin: Origin) -> bytes:
    return json_text(origin._asdict()).encode()


def read_origin(folder: Path) -> Origin | None:
    """None where it cannot be read, as in a folder of release 0.1.0, which wrote none."""
    try:
        stored = json.loads((folder / ORIGIN).read_bytes())
        return Origin(*(stored[field] for field in Origin._fields))
    except (OSError, ValueError, KeyError, TypeError):
        return None


def repeating_files(study: Study, fit: SavedFit | None, table: pd.DataFrame | None) -> dict[str, bytes]:
    """The study, with copies of the files that it names, so that later edits cannot change what it repeats."""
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
    text = ("" if study.model else NO_FILE) + study.text()
    return files | {STUDY: text.encode()}


def study_changes(folder: Path, files: Mapping[str, bytes]) -> list[str]:
    """The keys, or else the copies, in which the folder differs from these repeating files.

    Raises OSError or ValueError if its own cannot be read.
    """
    keys = differing_keys((folder / STUDY).read_bytes(), files[STUDY])
    copies = [words for name, words in COPIES.items() if name in files and not _is_copy(folder / name, files[name])]
    return keys or copies


def _is_copy(path: Path, content: bytes) -> bool:
    if not path.is_file():
        return False
    if path.suffix == ".parquet":  # its bytes hold the writer's version
        return bool(pd.read_parquet(io.BytesIO(path.read_bytes())).equals(pd.read_parquet(io.BytesIO(content))))
    return path.read_bytes() == content
