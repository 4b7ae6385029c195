"""The folder of a study with scenarios: a result folder for each, their differences, and an index that comes last."""

import json
import shutil
from pathlib import Path

import pandas as pd

from jaxpolio.storage.codec import encoded
from jaxpolio.storage.ensemble_records import FinishedEnsemble, ScenariosRecord
from jaxpolio.storage.finished_folders import open_folder
from jaxpolio.storage.folder_layout import (
    DIFFERENCES,
    REPLACEMENT,
    SCENARIO_INDEX,
    SUMMARY,
    UNFINISHED,
    scenario_folder,
)
from jaxpolio.storage.folders import Folder
from jaxpolio.storage.format_version import check_version
from jaxpolio.support.documents import csv_text, json_text
from jaxpolio.support.errors import InputError
from jaxpolio.support.files import write_atomically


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
    return {name: open_folder(scenario_folder(out, index)) for index, name in enumerate(scenario_names(out))}


def claim_scenarios(out: Path, names: list[str]) -> None:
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
            Folder(old).adopt_replacement()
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
    write_atomically(out / DIFFERENCES, csv_text(differences))
    write_atomically(out / SCENARIO_INDEX, json_text(encoded(record)))
