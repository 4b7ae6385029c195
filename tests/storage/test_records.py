"""Typed records, against the documents that release 0.1.0 wrote."""

import copy
import dataclasses
import json
import math
import pickle
from pathlib import Path

import pytest

import jaxpolio as jp
from jaxpolio.storage.codec import decode_record, encode_record
from jaxpolio.storage.records import CheckRecord, OutcomeRecord, ScenariosRecord
from jaxpolio.storage.result_folders import SummaryFile
from jaxpolio.storage.saved_fits import FitRecord
from jaxpolio.studies.solver_records import describe_solver

STORED = Path(__file__).parents[1] / "fixtures" / "format-1"
DOCUMENTS = {
    "fit.json": FitRecord,
    "scenarios/scenarios.json": ScenariosRecord,
    **{f"{name}/summary.json": SummaryFile for name in ("result", "stochastic", "table", "forecast")},
}


@pytest.mark.parametrize("name", DOCUMENTS)
def test_a_record_loses_nothing_of_its_document(name):
    document = json.loads((STORED / name).read_bytes())
    written = encode_record(decode_record(DOCUMENTS[name], document))
    for each in written.get("scenarios", {}).values():
        del each["diagnostics"]  # a key that release 0.1.0 did not write
    assert {key: written[key] for key in document} == document


def test_null_is_a_number_that_is_not_finite_and_an_absent_key_is_none():
    document = {"mean": None, "sd": 1.0, "quantiles": {"0.5": None}, "count": 0, "share_above_1": None}
    record = decode_record(OutcomeRecord, document)
    assert all(map(math.isnan, (record.mean, record.quantiles["0.5"], record.share_above_1)))
    assert record.interval is None
    assert encode_record(record) == document


@pytest.mark.parametrize("document", [[], {"mean": 1}, {"mean": 1, "sd": 1, "quantiles": [], "count": 1}])
def test_a_document_of_another_shape_is_refused(document):
    with pytest.raises(TypeError):
        decode_record(OutcomeRecord, document)


def test_an_infinite_difference_from_diffrax_is_not_shown_as_none():
    summary = decode_record(SummaryFile, json.loads((STORED / "result" / "summary.json").read_bytes()))
    check = decode_record(CheckRecord, encode_record(CheckRecord(32, math.inf)))
    assert "from diffrax inf;" in describe_solver(dataclasses.replace(summary.record.account, check=check))


def edited_fit(tmp_path, change):
    document = json.loads((STORED / "fit.json").read_bytes())
    change(document)
    (tmp_path / "fit.json").write_text(json.dumps(document))
    return tmp_path / "fit.json"


def test_a_fit_that_has_lost_its_values_is_refused(tmp_path):
    with pytest.raises(jp.InputError, match="damaged: its study lacks `set`"):
        jp.describe(edited_fit(tmp_path, lambda document: document["study"].pop("set")))


def test_a_fit_opens_although_what_only_informs_was_edited(tmp_path):
    def change(document):
        document.update(notes="mine", periods=None, free="I")
        document["study"]["until"] = None

    (model,) = jp.describe(edited_fit(tmp_path, change)).models.values()
    estimates = json.loads((STORED / "fit.json").read_bytes())["estimates"]
    assert model.initial["S"] == estimates["S"]["value"]


def test_scenarios_from_a_folder_can_be_pickled_and_save_what_they_now_hold():
    result = pickle.loads(pickle.dumps(jp.load_result(STORED / "scenarios")))
    name, outcome = result.differences.index[0]
    result.differences.loc[(name, outcome), "mean"] = 7.0
    assert result.to_dict()["differences"][name][outcome]["mean"] == 7


def test_a_warning_that_is_added_to_a_scenario_is_saved():
    result = jp.load_result(STORED / "scenarios")
    name = next(iter(result.scenarios))
    result.scenarios[name].warnings.append("Mine.")
    assert "Mine." in result.to_dict()["scenarios"][name]["warnings"]
    held = result.warnings
    result.warnings += ["First."]
    held.append("Second.")
    assert (
        result.to_dict()["warnings"][-2:] == [each.message for each in result.diagnostics][-2:] == ["First.", "Second."]
    )
    held.clear()
    assert result.to_dict()["warnings"] == []


def test_assigning_warnings_leaves_the_old_list_and_other_copies_alone():
    result = jp.load_result(STORED / "scenarios")
    result.warnings = old = ["Mine."]
    copied = copy.copy(result)
    copied.warnings = []
    assert (old, result.to_dict()["warnings"], copied.to_dict()["warnings"]) == (["Mine."], ["Mine."], [])
    old.append(UserWarning("Caught."))
    assert result.to_dict()["warnings"] == ["Mine.", "Caught."]
