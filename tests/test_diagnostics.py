"""Warnings and notes as records: their codes, their JSON, and those that are stored."""

import ast
import json
import re
from pathlib import Path

import pytest

import jaxpolio as jp

ROOT = Path(__file__).parents[1]
TREES = {path: ast.parse(path.read_text(encoding="utf-8")) for path in (ROOT / "jaxpolio").rglob("*.py")}


def calls_of(*names):
    for path, tree in TREES.items():
        for node in ast.walk(tree):
            if isinstance(node, ast.Call) and getattr(node.func, "id", None) in names:
                yield path, node


def test_the_manual_lists_every_code_with_its_severity_and_no_other():
    listed = re.findall(r"^\| `(\w+)` \| (warning|note) \|", (ROOT / "docs/diagnostics.md").read_text(), re.MULTILINE)
    built = {(call.args[0].value, call.func.id) for _, call in calls_of("warning", "note")}
    assert sorted(listed) == sorted(built)
    assert len(dict(listed)) == len(listed)
    consulted = {
        each.value for _, call in calls_of("with_code", "without_code") for each in call.args[1:]
        if isinstance(each, ast.Constant)
    }  # fmt: skip
    assert consulted <= set(dict(listed))


def test_each_package_words_its_diagnostics_in_one_module():
    assert {path.name for path, _ in calls_of("warning", "note")} == {"diagnostics.py"}


def test_json_has_the_records_beside_the_texts(cli):
    document = cli("ensemble sir --until 10 --members 8 --vary coverage=5% --campaign 30:0.5 --json").json
    late, note = document["diagnostics"][:2]
    assert (late["code"], late["severity"], [late["message"]]) == ("late_campaign", "warning", document["warnings"])
    assert (note["code"], note["severity"], note["message"]) == ("percentage_of_zero", "note", document["notes"][0])


def test_a_python_warning_carries_its_record():
    with pytest.warns(jp.JaxpolioWarning) as caught:
        result = jp.simulate("sir", until=10, seed=1)
    assert [each.message.diagnostic for each in caught] == result.diagnostics
    assert (result.diagnostics[0].code, result.diagnostics[0].data["options"]) == ("unused_option", ["seed"])


@pytest.mark.filterwarnings("ignore::jaxpolio.JaxpolioWarning")
def test_a_folder_keeps_the_records_and_one_of_an_earlier_release_has_its_texts(tmp_path):
    result = jp.ensemble("sir", until=10, members=8, vary={"coverage": "5%"}, campaign={30: 0.5}, out=tmp_path)
    assert jp.load_result(tmp_path).diagnostics == result.diagnostics
    summary = json.loads((tmp_path / "summary.json").read_text())
    del summary["diagnostics"]
    (tmp_path / "summary.json").write_text(json.dumps(summary))
    opened = jp.load_result(tmp_path).diagnostics
    assert [each.message for each in opened] == [each.message for each in result.diagnostics]
    assert [each.code for each in opened[:2]] == ["late_campaign", "saved"]
