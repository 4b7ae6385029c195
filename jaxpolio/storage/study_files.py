"""A study: a model and a run's options, to and from TOML."""

import dataclasses
import os
import re
import tomllib
from collections.abc import Mapping
from pathlib import Path

from jaxpolio.data.schedule_files import FileSchedule, file_schedule
from jaxpolio.options.declaring import Group, declared_options
from jaxpolio.options.groups import ReportHeading
from jaxpolio.options.kinds import PATH
from jaxpolio.options.signatures import OPTIONS
from jaxpolio.storage.codec import FORMAT_VERSION, check_version
from jaxpolio.support.documents import Document, Json
from jaxpolio.support.errors import InputError, listing, match_name, unknown_name
from jaxpolio.support.files import decode, model_file, read_bytes, user_path
from jaxpolio.tables.references import TableReference, table_reference

MAX_BYTES = 50_000_000  # a matrix of 774 districts, written out, takes 15 MB
BUILT_IN_FOLDER = Path(__file__).parent / "built_in"
KEYS = ("format_version", "model", *OPTIONS)


@dataclasses.dataclass(frozen=True)
class Study:
    """A model's name or file, with the options of a run."""

    model: str | None  # None for one that was made in Python
    keywords: Mapping[str, object]  # the options that the study gives. Read them through `options`.

    def options(self, cls: type[Group], **more: object) -> Group:
        """Build one group of options from the study's keywords. `more` gives those that a study cannot hold."""
        taken = {name for name, each in declared_options(cls).items() if each.in_study}
        return cls(**{name: value for name, value in self.keywords.items() if name in taken} | more)

    def with_keywords(self, **keywords: object) -> "Study":
        return Study(self.model, {**self.keywords, **keywords})

    def without(self, *names: str) -> "Study":
        return Study(self.model, {name: value for name, value in self.keywords.items() if name not in names})

    def document(self) -> Document:
        return {"model": self.model} | {name.rstrip("_"): value for name, value in self.keywords.items()}

    @classmethod
    def of_document(cls, document: Document) -> "Study":
        keywords = {OPTIONS[key].keyword: value for key, value in document.items() if key in OPTIONS}
        return cls(document.get("model"), keywords)

    def text(self) -> str:
        """Return the study as TOML, without its empty values."""
        import tomli_w

        entries = {key: value for key, value in self.document().items() if value is not None and value not in ([], {})}
        return tomli_w.dumps({"format_version": FORMAT_VERSION} | entries)


def built_in_studies() -> dict[str, Path]:
    return {path.stem: path for path in sorted(BUILT_IN_FOLDER.glob("*.toml"))}


def study_path(source: object) -> Path | None:
    """Return the file of the study that `source` names, by its path or a built-in name, or None if it names none."""
    if not isinstance(source, str | os.PathLike):
        return None
    name = os.fspath(source)
    if name.lower().endswith(".toml"):
        return user_path(name)
    studies = built_in_studies()
    return studies.get(match_name(name, studies))


def read_study(path: Path) -> Study:
    """Read a study from TOML, and check every option. Its paths are relative to its own folder."""
    document = _read_toml(path)
    entries = {match_name(key, KEYS): value for key, value in document.items()}
    if len(entries) < len(document):
        raise InputError(f"{path} gives a key twice, in two spellings: {listing(document)}. Keep one.")
    check_version(path, entries.pop("format_version", FORMAT_VERSION))
    try:
        checked = {key: _parse_entry(key, value, path.parent) for key, value in entries.items()}
    except InputError as error:
        raise InputError(f"{path}: {error}") from error
    if "model" not in checked:
        raise InputError(f'{path} names no model. Add a first line such as model = "sir" or model = "my_model.py".')
    return Study.of_document(checked)


def _read_toml(path: Path) -> Document:
    text = decode(path, read_bytes(path, MAX_BYTES)).replace("\xa0", " ")
    try:
        return tomllib.loads(text)
    except (tomllib.TOMLDecodeError, RecursionError) as error:
        found, lines = re.search(r"line (\d+)", str(error)), text.split("\n")
        line = f": {lines[int(found[1]) - 1].strip()[:80]}" if found else ""
        raise InputError(
            f"{path} is not valid TOML. {error}{line}. Write key = value, with text in straight double quotes, "
            "decimal points in numbers, and / in paths."
        ) from error


def _parse_entry(key: str, value: Json, folder: Path) -> object:
    """Check one key's value, and resolve any paths in it against the study's folder."""
    if key == "model" and isinstance(value, str) and model_file(value):
        return str(folder / user_path(value))
    if key in ("model", *declared_options(ReportHeading)):
        return str(value)
    if key == "overwrite":
        raise InputError("A study cannot ask to overwrite results. Give --overwrite with the command.")
    if key not in OPTIONS:
        raise unknown_name("key", key, KEYS)
    value = OPTIONS[key].checked(value)
    if key in ("set", "scale"):
        return {name: _file_reference(each, folder) or each for name, each in value.items()}
    if key == "scenarios":
        return {name: _resolve_scenario_paths(changes, folder) for name, changes in value.items()}
    if OPTIONS[key].kind is PATH and not isinstance(value, Path):
        raise InputError(f"{key} is {value!r}. Give a path in double quotes.")
    return folder / value if isinstance(value, Path) else value


def _file_reference(value: object, folder: Path) -> FileSchedule | TableReference | None:
    return file_schedule(value, folder) or table_reference(value, folder)


def _resolve_scenario_paths(scenario: Document, folder: Path) -> Document:
    """Resolve a scenario's paths against the study's folder.

    A schedule's file lies beside the study, or else where the command runs, as some studies expect.
    """
    tables: Document = {}
    for key in {"set", "scale"} & set(scenario):
        schedules = {name: _file_reference(value, folder) for name, value in scenario[key].items()}
        tables[key] = scenario[key] | {name: each for name, each in schedules.items() if each and each.path.exists()}
    if isinstance(calendar := scenario.get("campaigns"), Path):
        tables["campaigns"] = folder / calendar
    return scenario | tables


def differing_keys(first: bytes, second: bytes) -> list[str]:
    """List the keys in which the TOML texts of two studies differ. A key in a table is named as in set.recovery."""
    ours, theirs = _flatten_toml(first), _flatten_toml(second)
    return [key for key in ours | theirs if ours.get(key) != theirs.get(key)]


def _flatten_toml(content: bytes) -> Document:
    document = tomllib.loads(content.decode())
    tables = {key: document.pop(key) for key in list(document) if isinstance(document[key], dict)}
    return document | {f"{key}.{name}": value for key, table in tables.items() for name, value in table.items()}
