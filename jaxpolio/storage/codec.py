"""Converting records to and from JSON documents, with the version of the stored formats and checks of stored fields.

A record is a frozen dataclass. Its document is the JSON object that has its fields as keys, in their order. The
`require` functions raise a `FieldError` that names the field.
"""

import dataclasses
import datetime
import json
import math
import sys
import types
import typing
from collections.abc import Collection, Iterable, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeVar, cast

from jaxpolio.storage.diagnostics import restore_diagnostics
from jaxpolio.support.diagnostics import Diagnostic, messages, notes_in, warnings_in
from jaxpolio.support.documents import Document, Json, plain
from jaxpolio.support.errors import InputError

if TYPE_CHECKING:
    from _typeshed import DataclassInstance

Record = TypeVar("Record", bound="DataclassInstance")
INLINE = {"inline": True}  # a field's metadata: the keys of its record stand among those of its owner
# The metadata of a record's `diagnostics`. Their texts are also written under these keys.
WITH_WARNINGS, WITH_NOTES = {"texts": ("warnings",)}, {"texts": ("warnings", "notes")}
TYPE_NAMES = {
    dict: "an object",
    list: "a list",
    str: "a text",
    bool: "true or false",
    int: "a whole number",
    float: "a number",
}
# The one version of all stored formats. A new one needs a migration from each earlier one, and its own fixtures.
FORMAT_VERSION = 1


class FieldError(TypeError):
    """A field of a document that is missing, or has a value that it cannot have."""

    def __init__(self, field: str, fault: str) -> None:
        super().__init__(f"`{field}` {fault}" if field else fault)


def encode_record(record: "DataclassInstance") -> Document:
    """Return a record's JSON document.

    A field whose default is None is an optional key, which is left out while it is None.
    """
    document: Document = {}
    for field in dataclasses.fields(record):
        value = getattr(record, field.name)
        if field.metadata == INLINE:
            document |= encode_record(value)
        elif "texts" in field.metadata:
            document |= encode_diagnostics(value, "notes" in field.metadata["texts"])
        elif value is not None or field.default is not None:
            document[field.name] = _encode_value(value)
    return document


def encode_diagnostics(diagnostics: Sequence[Diagnostic], with_notes: bool = False) -> Document:
    """Return the keys `warnings` and `diagnostics`, and `notes` if it is wanted. The warnings come first."""
    warnings, notes = warnings_in(diagnostics), notes_in(diagnostics)
    document = {"warnings": messages(warnings), "diagnostics": list(map(encode_record, warnings + notes))}
    return document | ({"notes": messages(notes)} if with_notes else {})


def _decode_diagnostics(document: Document, strict: bool, path: str) -> list[Diagnostic]:
    """Read a document's diagnostics.

    The texts decide which there are, since earlier releases stored no records, and a user may have edited them.
    """

    def listed(key: str, kind: object) -> list[Any]:
        try:
            return cast(list[Any], _decode_value(kind, document.get(key, []), True, f"{path}.{key}".lstrip(".")))
        except FieldError:
            if strict or key == "warnings":
                raise
            return []

    if "warnings" not in document:
        raise FieldError(f"{path}.warnings".lstrip("."), "is missing")
    saved = listed("diagnostics", list[Diagnostic])
    notes = restore_diagnostics("note", listed("notes", list[str]), saved) if "notes" in document else notes_in(saved)
    return restore_diagnostics("warning", listed("warnings", list[str]), saved) + notes


def _encode_value(value: object) -> Json:
    if isinstance(value, dict):
        return {key: _encode_value(each) for key, each in value.items()}
    if isinstance(value, list):
        return [_encode_value(each) for each in value]
    return encode_record(value) if dataclasses.is_dataclass(value) and not isinstance(value, type) else plain(value)


def decode_record(cls: type[Record], document: Json, strict: bool = False, path: str = "") -> Record:
    """Build a record of class `cls` from its JSON document.

    Raises FieldError if a field that has no default is missing, or is of another shape. If `strict`, it also does for
    any field whose value has another type. `path` is the document's place in a larger one, for error messages.
    """
    _require_type(document, dict, path)
    values = {}
    for field in dataclasses.fields(cls):
        place = f"{path}.{field.name}".lstrip(".")
        required = field.default is field.default_factory is dataclasses.MISSING
        if field.metadata == INLINE:
            values[field.name] = _decode_value(field.type, document, strict, path)
        elif "texts" in field.metadata:
            values[field.name] = _decode_diagnostics(document, strict, path)
        elif field.name in document:
            # An optional key that is there has a value, so its null is a number that was not finite.
            kind = typing.get_args(field.type)[0] if field.default is None else field.type
            try:
                values[field.name] = _decode_value(kind, document[field.name], strict, place)
            except FieldError:
                if required or strict:
                    raise
        elif required:
            raise FieldError(place, "is missing")
    return cls(**values)


def _decode_value(kind: object, value: Json, strict: bool, path: str) -> object:
    if isinstance(kind, types.UnionType):
        kinds = typing.get_args(kind)
        if (value is None and (types.NoneType in kinds or not strict)) or type(value) in {str} & set(kinds):
            return value
        return _decode_value(kinds[0], value, strict, path)
    if isinstance(kind, type) and dataclasses.is_dataclass(kind):
        return decode_record(kind, value, strict, path)
    if typing.get_origin(kind) is dict:
        _require_type(value, dict, path)
        inner = typing.get_args(kind)[1]
        return {key: _decode_value(inner, each, strict, f"{path}.{key}") for key, each in value.items()}
    if typing.get_origin(kind) is list:
        _require_type(value, list, path)
        inner = typing.get_args(kind)[0]
        return [_decode_value(inner, each, strict, f"{path}[{place}]") for place, each in enumerate(value)]
    if kind is float and value is None:
        return math.nan
    if strict and isinstance(kind, type) and kind in TYPE_NAMES:
        _require_type(value, kind, path)
    return value


def _require_type(value: Json, kind: type, path: str) -> None:
    if kind is float:
        right = isinstance(value, int | float) and abs(value) <= sys.float_info.max
    else:
        right = isinstance(value, kind)
    if not right or (isinstance(value, bool) and kind is not bool):
        raise FieldError(
            path or "the document", f"is {json.dumps(value, default=str)[:40]}, where {TYPE_NAMES[kind]} must be"
        )


def check_version(path: Path, version: object) -> None:
    """Refuse a file whose `format_version` is not the one that this release reads."""
    if isinstance(version, bool) or version != FORMAT_VERSION:
        later = isinstance(version, int | float) and version > FORMAT_VERSION
        remedy = "Install a newer release." if later else f"Give it the number {FORMAT_VERSION}, with no quotes."
        raise InputError(
            f"{path} has format_version {version!r}, and this jaxpolio reads version {FORMAT_VERSION}. {remedy}"
        )


def require(condition: object, field: str, fault: str) -> None:
    if not condition:
        raise FieldError(field, fault)


def require_keys(field: str, present: Collection[str], wanted: Iterable[str]) -> None:
    for key in wanted:
        require(key in present, f"{field}.{key}".lstrip("."), "is missing")


def require_finite(field: str, numbers: Sequence[float | None], size: int | None = None) -> None:
    """Check that these are finite numbers, and that there are `size` of them if that is given."""
    require(size in (None, len(numbers)), field, f"has {len(numbers):,} values in place of {size or 0:,}")
    finite = all(isinstance(each, int | float) and math.isfinite(each) for each in numbers)
    require(finite, field, "has a value that is no finite number")


def require_periods(field: str, spans: Sequence[tuple[float | str, float | str]]) -> None:
    """Check that the starts and ends of one series' periods are all dates or all numbers, and are in order."""
    require(spans, field, "has none for one of the series")
    edges = [edge for span in spans for edge in span]
    if isinstance(edges[0], str):
        times = [_day_number(field, edge) for edge in edges]
    else:
        require_finite(f"{field}[].start or end", edges)  # type: ignore[arg-type]
        times = [float(edge) for edge in edges]
    ends = times[1::2]
    require(times == sorted(times) and len(set(ends)) == len(ends), field, "has a start or an end that is out of order")


def _day_number(field: str, date: float | str) -> float:
    try:
        return datetime.date.fromisoformat(date).toordinal()  # type: ignore[arg-type]
    except (TypeError, ValueError):
        raise FieldError(field, f"has the start or end {date!r:.40}, which is no date") from None
