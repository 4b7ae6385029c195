"""Between a record, which is a frozen dataclass, and the JSON object that has its fields as keys, in their order."""

import dataclasses
import json
import math
import sys
import types
import typing
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, TypeVar, cast

from jaxpolio.storage.diagnostics import restored
from jaxpolio.support.diagnostics import Diagnostic, messages, notes_in, warnings_in
from jaxpolio.support.documents import Document, Json, plain

if TYPE_CHECKING:
    from _typeshed import DataclassInstance

Record = TypeVar("Record", bound="DataclassInstance")

INLINE = {"inline": True}  # a field's metadata: the keys of its record stand among those of its owner
# The metadata of a record's `diagnostics`. Their texts are also written under these keys.
WITH_WARNINGS, WITH_NOTES = {"texts": ("warnings",)}, {"texts": ("warnings", "notes")}
NOUNS = {
    dict: "an object",
    list: "a list",
    str: "a text",
    bool: "true or false",
    int: "a whole number",
    float: "a number",
}


class FieldError(TypeError):
    """A field of a document that is missing, or has a value that it cannot have."""

    def __init__(self, field: str, fault: str) -> None:
        super().__init__(f"`{field}` {fault}" if field else fault)


def encoded(record: "DataclassInstance") -> Document:
    """A field whose default is None is an optional key, which is left out while it is None."""
    document: Document = {}
    for field in dataclasses.fields(record):
        value = getattr(record, field.name)
        if field.metadata == INLINE:
            document |= encoded(value)
        elif "texts" in field.metadata:
            document |= encoded_diagnostics(value, "notes" in field.metadata["texts"])
        elif value is not None or field.default is not None:
            document[field.name] = _encoded_value(value)
    return document


def encoded_diagnostics(diagnostics: Sequence[Diagnostic], with_notes: bool = False) -> Document:
    """The keys `warnings` and `diagnostics`, and `notes` if it is wanted. The warnings come first."""
    warnings, notes = warnings_in(diagnostics), notes_in(diagnostics)
    document = {"warnings": messages(warnings), "diagnostics": list(map(encoded, warnings + notes))}
    return document | ({"notes": messages(notes)} if with_notes else {})


def _decoded_diagnostics(document: Document, strict: bool, path: str) -> list[Diagnostic]:
    """The texts decide, since earlier releases stored no records, and a user may have edited them."""

    def listed(key: str, kind: object) -> list[Any]:
        try:
            return cast(list[Any], _decoded_value(kind, document.get(key, []), True, f"{path}.{key}".lstrip(".")))
        except FieldError:
            if strict or key == "warnings":
                raise
            return []

    if "warnings" not in document:
        raise FieldError(f"{path}.warnings".lstrip("."), "is missing")
    saved = listed("diagnostics", list[Diagnostic])
    notes = restored("note", listed("notes", list[str]), saved) if "notes" in document else notes_in(saved)
    return restored("warning", listed("warnings", list[str]), saved) + notes


def _encoded_value(value: object) -> Json:
    if isinstance(value, dict):
        return {key: _encoded_value(each) for key, each in value.items()}
    if isinstance(value, list):
        return [_encoded_value(each) for each in value]
    return encoded(value) if dataclasses.is_dataclass(value) and not isinstance(value, type) else plain(value)


def decoded(cls: type[Record], document: Json, strict: bool = False, path: str = "") -> Record:
    """Raises FieldError if a field that has no default is missing from the document, or is of another shape.

    If `strict`, so it does for any field whose value has another type. `path` is the document's own place in an error.
    """
    _require(document, dict, path)
    values = {}
    for field in dataclasses.fields(cls):
        place = f"{path}.{field.name}".lstrip(".")
        required = field.default is field.default_factory is dataclasses.MISSING
        if field.metadata == INLINE:
            values[field.name] = _decoded_value(field.type, document, strict, path)
        elif "texts" in field.metadata:
            values[field.name] = _decoded_diagnostics(document, strict, path)
        elif field.name in document:
            # An optional key that is there has a value, so its null is a number that was not finite.
            kind = _without_none(field.type) if field.default is None else field.type
            try:
                values[field.name] = _decoded_value(kind, document[field.name], strict, place)
            except FieldError:
                if required or strict:
                    raise
        elif required:
            raise FieldError(place, "is missing")
    return cls(**values)


def _decoded_value(kind: object, value: Json, strict: bool, path: str) -> object:
    if isinstance(kind, types.UnionType):
        kinds = typing.get_args(kind)
        if (value is None and (types.NoneType in kinds or not strict)) or type(value) in {str} & set(kinds):
            return value
        return _decoded_value(kinds[0], value, strict, path)
    if isinstance(kind, type) and dataclasses.is_dataclass(kind):
        return decoded(kind, value, strict, path)
    if typing.get_origin(kind) is dict:
        _require(value, dict, path)
        inner = typing.get_args(kind)[1]
        return {key: _decoded_value(inner, each, strict, f"{path}.{key}") for key, each in value.items()}
    if typing.get_origin(kind) is list:
        _require(value, list, path)
        inner = typing.get_args(kind)[0]
        return [_decoded_value(inner, each, strict, f"{path}[{place}]") for place, each in enumerate(value)]
    if kind is float and value is None:
        return math.nan
    if strict and isinstance(kind, type) and kind in NOUNS:
        _require(value, kind, path)
    return value


def _without_none(kind: object) -> object:
    return typing.get_args(kind)[0]


def _require(value: Json, kind: type, path: str) -> None:
    if kind is float:
        right = isinstance(value, int | float) and abs(value) <= sys.float_info.max
    else:
        right = isinstance(value, kind)
    if not right or (isinstance(value, bool) and kind is not bool):
        raise FieldError(
            path or "the document", f"is {json.dumps(value, default=str)[:40]}, where {NOUNS[kind]} must be"
        )
