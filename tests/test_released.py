"""All that release 0.1.0 made public is still there. Anything may be added, and nothing removed or changed.

The record is what released.py printed under that release. Never write it, or the program beside it, again.
"""

import inspect
import json

import pytest
import released
import tomli_w

import jaxpolio as jp

RECORD = json.loads((released.RELEASE / "interface.json").read_bytes())

# A later release may have more to warn of.
pytestmark = pytest.mark.filterwarnings("ignore::jaxpolio.JaxpolioWarning")


def broken_calls(old, new, accepted=()):
    """How a call that suited the `old` parameters fails with the `new`. Keywords that are `accepted` need no name."""
    faults, by_name = [], {name: (place, kind, default) for place, (name, kind, default) in enumerate(new)}
    for place, (name, kind, default) in enumerate(old):
        if name not in by_name:
            faults += [] if kind == "KEYWORD_ONLY" and name in accepted else [f"{name} is gone"]
            continue
        new_place, new_kind, new_default = by_name[name]
        if new_kind not in (kind, "POSITIONAL_OR_KEYWORD") or (kind != "KEYWORD_ONLY" and new_place != place):
            faults.append(f"{name} has moved")
        if default is not None and new_default != default:
            faults.append(f"{name} has another default")
    added = [each for each in new if each[0] not in [name for name, _, _ in old]]
    return faults + [f"{name} is required" for name, kind, default in added if default is None and "VAR" not in kind]


def lost_keys(old, new, path=""):
    """Where a document's shape lacks a key of the `old`, or has another kind of value. A number may be null."""
    if isinstance(old, dict) and isinstance(new, dict):
        kept = [fault for key in old if key in new for fault in lost_keys(old[key], new[key], f"{path}/{key}")]
        return [f"{path}/{key}" for key in old if key not in new] + kept
    if isinstance(old, list) and isinstance(new, list):
        return lost_keys(old[0], new[0], f"{path}[]")
    same = old in (None, new) or (old, new) == ("number", None) or (old == "list" and isinstance(new, list))
    return [] if same else [path]


def assert_members_kept(objects, record):
    for label, members in record.items():
        for name, old in members.items():
            new = released.member_of(objects[label], name)
            assert not broken_calls(old.get("parameters", []), new.get("parameters", [])), (label, name)
            assert old.keys() <= new.keys(), (label, name)
            if "columns" in old:
                assert new["index"] == old["index"], (label, name)
                assert [each for each in new["columns"] if each in old["columns"]] == old["columns"], (label, name)


def test_these_checks_pass_additions_and_fail_changes():
    def faults(function):
        return broken_calls(released.parameters_of(lambda a, b=1, *, c=2: 0), released.parameters_of(function))

    assert faults(lambda a, b=1, d=0, *, e=0, c=2: 0) == []
    assert faults(lambda a, d=0, b=1, *, c=2: 0) == ["b has moved"]
    assert faults(lambda a, b=1, *, c=3, d: 0) == ["c has another default", "d is required"]
    assert faults(lambda a, *, b=1: 0) == ["b has moved", "c is gone"]
    old = released.shape_of({"a": [{"b": 1}], "c": "text"})
    assert lost_keys(old, released.shape_of({"a": [{"b": 2.5, "d": 1}], "c": "", "e": 1})) == []
    assert lost_keys(old, released.shape_of({"a": [{"d": 1}], "c": 1})) == ["/a[]/b", "/c"]
    assert not released.accepts("simulate", "likelihood")


def test_every_name_is_there():
    assert set(RECORD["names"]) <= set(jp.__all__) & set(dir(jp))
    assert all(callable(getattr(jp, name)) for name in RECORD["names"])


@pytest.mark.parametrize("name", RECORD["signatures"])
def test_a_signature_takes_the_same_calls(name):
    new = released.parameters_of(getattr(jp, name))
    assert broken_calls(RECORD["signatures"][name], new, RECORD["keywords"].get(name, ())) == []


@pytest.mark.parametrize("verb", RECORD["keywords"])
def test_a_verb_accepts_its_keywords(verb, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert [keyword for keyword in RECORD["keywords"][verb] if not released.accepts(verb, keyword)] == []


@pytest.mark.parametrize("verb", RECORD["commands"])
def test_a_command_takes_its_arguments_and_flags(verb):
    old, arguments = RECORD["commands"][verb], released.arguments_of(verb)
    assert len(arguments) >= len(old["arguments"])
    for place, word in enumerate(arguments):
        assert word.startswith("[") or old["arguments"][place] == word
    for flag in old["flags"]:
        code, text = released.command(f"{verb} {flag} --help")
        assert (code, text.startswith("Usage")) == (0, True), text


def test_a_study_takes_every_key(tmp_path):
    study = tmp_path / "study.toml"
    keys = {key: value for key, value in released.KEYS.items() if key not in ("fit", "file", "out", "plot")}
    for more in ({}, {key: released.KEYS[key] for key in ("fit", "file", "out", "plot")}):
        study.write_bytes(tomli_w.dumps({"model": "nonesuch"} | keys | more).encode())
        with pytest.raises(jp.InputError, match="Unknown model 'nonesuch'"):
            jp.describe(study)


@pytest.mark.parametrize(
    "line", [*released.QUICK, *(pytest.param(line, marks=pytest.mark.slow) for line in released.SLOW)]
)
def test_a_document_has_its_keys(line):
    assert lost_keys(RECORD["documents"][line], released.shape_of(released.document_of(line))) == []


def test_a_program_for_the_release_runs_and_its_objects_have_their_members():
    objects = released.objects_of_program()
    assert_members_kept(objects, RECORD["objects"])
    assert inspect.signature(objects["model"].replace).bind(self=1, values=2).kwargs == {"self": 1, "values": 2}


@pytest.mark.slow
def test_the_other_results_have_their_members():
    assert_members_kept(released.slow_objects(), RECORD["slow objects"])
