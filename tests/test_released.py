"""All that each release made public is still there. Anything may be added, and nothing removed or changed.

A record is what released.py printed under its release. Never write one, or the program beside it, again.
"""

import inspect
import json

import pytest
import released

import jaxpolio as jp

RECORDS = [json.loads(path.read_bytes()) for path in sorted(released.FIXTURES.glob("release-*/interface.json"))]

# A later release may have more to warn of.
pytestmark = pytest.mark.filterwarnings("ignore::jaxpolio.JaxpolioWarning")


def recorded(part, name):
    """From each release that has it."""
    return [record[part][name] for record in RECORDS if name in record.get(part, {})]


def names_in(part):
    return list(dict.fromkeys(name for record in RECORDS for name in record.get(part, ())))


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


def keeps_order(old, new):
    return [each for each in new if each in old] == old


def assert_members_kept(label, owner, members):
    for name, old in members.items():
        new = released.member_of(owner, name)
        assert not broken_calls(old.get("parameters", []), new.get("parameters", [])), (label, name)
        assert old.keys() <= new.keys(), (label, name)
        assert lost_keys(old.get("document"), new.get("document")) == [], label
        if "columns" in old:
            assert new["index"] == old["index"], (label, name)
            assert keeps_order(old["columns"], new["columns"]), (label, name)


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
    assert [keeps_order(["a", "b"], new) for new in (["a", "c", "b"], ["b", "a"], ["a"])] == [True, False, False]
    assert not released.accepts("simulate", "likelihood")
    assert len(RECORDS) == len(released.STORED)


def test_every_name_is_there():
    assert set(names_in("names")) <= set(jp.__all__) & set(dir(jp))
    assert all(callable(getattr(jp, name)) for name in names_in("names"))


@pytest.mark.parametrize("name", names_in("signatures"))
def test_a_signature_takes_the_same_calls(name):
    new, keywords = released.parameters_of(getattr(jp, name)), set().union(*recorded("keywords", name))
    for old in recorded("signatures", name):
        assert broken_calls(old, new, keywords) == []


@pytest.mark.parametrize("verb", names_in("keywords"))
def test_a_verb_accepts_its_keywords(verb, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    keywords = set().union(*recorded("keywords", verb))
    assert {keyword for keyword in keywords if not released.accepts(verb, keyword)} == set()


@pytest.mark.parametrize("verb", names_in("commands"))
def test_a_command_takes_its_arguments_and_flags(verb):
    records, arguments = recorded("commands", verb), released.arguments_of(verb)
    for old in records:
        assert len(arguments) >= len(old["arguments"])
        for place, word in enumerate(arguments):
            assert word.startswith("[") or old["arguments"][place] == word
    for flag in {flag for old in records for flag in old["flags"]}:
        code, text = released.command(f"{verb} {flag} --help")
        assert (code, text.startswith("Usage")) == (0, True), text


def test_a_study_takes_every_key():
    keys = names_in("study keys")
    assert keys == list(released.KEYS)
    assert released.study_accepts([key for key in keys if key not in ("fit", "file", "out", "plot")])
    assert released.study_accepts(keys)


@pytest.mark.parametrize(
    "line",
    [
        *(line for lines in released.QUICK.values() for line in lines),
        *(pytest.param(line, marks=pytest.mark.slow) for lines in released.SLOW.values() for line in lines),
    ],
)
def test_a_document_has_its_keys_and_a_file_its_columns(line):
    document, files = released.outputs_of(line)
    assert recorded("documents", line)
    for old in recorded("documents", line):
        assert lost_keys(old, document) == []
    for old in recorded("files", line):
        assert [name for name in old if name not in files or not keeps_order(old[name], files[name])] == []


@pytest.mark.parametrize(
    "part", ["objects", *(pytest.param(part, marks=pytest.mark.slow) for part in list(released.OBJECTS)[1:])]
)
def test_a_program_for_a_release_runs_and_its_objects_have_their_members(part):
    objects = released.OBJECTS[part]()
    assert list(objects) == names_in(part)
    for label, owner in objects.items():
        for members in recorded(part, label):
            assert_members_kept(label, owner, members)


def test_replace_takes_any_name():
    replace = jp.load_model("sir").replace
    assert inspect.signature(replace).bind(self=1, values=2).kwargs == {"self": 1, "values": 2}
