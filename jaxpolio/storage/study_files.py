"""A study: a model and a run's options, to and from TOML."""

import os
import re
import tomllib
from pathlib import Path
from typing import Any

from jaxpolio.data.schedule_files import file_schedule
from jaxpolio.studies.options import OPTIONS, normalised
from jaxpolio.support.errors import InputError, listing, respelled, unknown
from jaxpolio.support.files import decode, model_file, read_bytes, user_path

FORMAT_VERSION = 1
MOST_BYTES = 5_000_000
FOLDER = Path(__file__).parent / "built_in"
ABOUT = ("format_version", "model", "title", "description")


def built_in_studies() -> dict[str, Path]:
    return {path.stem: path for path in sorted(FOLDER.glob("*.toml"))}


def study_path(source: Any) -> Path | None:
    if not isinstance(source, str | os.PathLike):
        return None
    name = os.fspath(source)
    if name.lower().endswith(".toml"):
        return user_path(name)
    studies = built_in_studies()
    return studies.get(respelled(name, studies))


def check_version(path: Path, version: Any) -> None:
    if isinstance(version, bool) or version != FORMAT_VERSION:
        raise InputError(
            f"{path} has format_version {version!r}, and this jaxpolio reads version {FORMAT_VERSION}. "
            "Install a newer release."
        )


def read_study(path: Path) -> dict[str, Any]:
    """The study's keys, checked. Its paths are relative to its own folder."""
    text = decode(path, read_bytes(path, MOST_BYTES)).replace("\xa0", " ")
    try:
        document = tomllib.loads(text)
    except (tomllib.TOMLDecodeError, RecursionError) as error:
        found = re.search(r"line (\d+)", str(error))
        line = f": {text.split(chr(10))[int(found[1]) - 1].strip()[:80]}" if found else ""
        raise InputError(
            f"{path} is not valid TOML. {error}{line}. Write key = value, with text in straight double quotes, "
            "decimal points in numbers, and / in paths."
        ) from error
    entries = {respelled(key, [*ABOUT, *OPTIONS]): value for key, value in document.items()}
    if len(entries) < len(document):
        raise InputError(f"{path} gives a key twice, in two spellings: {listing(document)}. Keep one.")
    check_version(path, entries.get("format_version", FORMAT_VERSION))
    try:
        study = {key: _entry(key, value, path.parent) for key, value in entries.items()}
    except InputError as error:
        raise InputError(f"{path}: {error}") from error
    if "model" not in study:
        raise InputError(f'{path} names no model. Add a first line such as model = "sir" or model = "my_model.py".')
    return study


def _entry(key: str, value: Any, folder: Path) -> Any:
    if key == "model" and isinstance(value, str) and model_file(value):
        return str(folder / user_path(value))
    if key in ABOUT:
        return str(value)
    if key == "overwrite":
        raise InputError("A study cannot ask to overwrite results. Give --overwrite with the command.")
    if key not in OPTIONS:
        raise unknown("key", key, [*ABOUT, *OPTIONS])
    value = normalised(key, value)
    if key == "set":
        return {name: file_schedule(each, folder) or each for name, each in value.items()}
    if key == "scenarios":
        return {name: _scenario(changes, folder) for name, changes in value.items()}
    if OPTIONS[key].kind == "path" and not isinstance(value, Path):
        raise InputError(f"{key} is {value!r}. Give a path in double quotes.")
    return folder / value if isinstance(value, Path) else value


def _scenario(changes: dict[str, Any], folder: Path) -> dict[str, Any]:
    """A schedule's file lies beside the study, or else where the command runs, as some studies expect."""
    schedules = {name: file_schedule(value, folder) for name, value in changes.get("set", {}).items()}
    beside = {name: schedule for name, schedule in schedules.items() if schedule and schedule.path.exists()}
    return changes | {"set": changes["set"] | beside} if beside else changes


def study_text(study: dict[str, Any]) -> str:
    import tomli_w

    entries = {key: value for key, value in study.items() if value is not None and value not in ([], {})}
    return tomli_w.dumps({"format_version": FORMAT_VERSION} | entries)
