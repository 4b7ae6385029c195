"""Between a record, which is a frozen dataclass, and the JSON object that has its fields as keys, in their order."""

import dataclasses
import math
import types
import typing
from typing import TYPE_CHECKING, TypeVar

from jaxpolio.support.documents import Document, Json, plain

if TYPE_CHECKING:
    from _typeshed import DataclassInstance

Record = TypeVar("Record", bound="DataclassInstance")

INLINE = {"inline": True}  # a field's metadata: the keys of its record stand among those of its owner


def encoded(record: "DataclassInstance") -> Document:
    """A field whose default is None is an optional key, which is left out while it is None."""
    document: Document = {}
    for field in dataclasses.fields(record):
        value = getattr(record, field.name)
        if field.metadata == INLINE:
            document |= encoded(value)
        elif value is not None or field.default is not None:
            document[field.name] = _encoded_value(value)
    return document


def _encoded_value(value: object) -> Json:
    if isinstance(value, dict):
        return {key: _encoded_value(each) for key, each in value.items()}
    if isinstance(value, list):
        return [_encoded_value(each) for each in value]
    return encoded(value) if dataclasses.is_dataclass(value) and not isinstance(value, type) else plain(value)


def decoded(cls: type[Record], document: Json) -> Record:
    """Raises TypeError if a field that has no default is missing from the document, or is of another shape."""
    _require(document, dict)
    values = {}
    for field in dataclasses.fields(cls):
        if field.metadata == INLINE:
            values[field.name] = _decoded_value(field.type, document)
        elif field.name in document:
            # An optional key that is there has a value, so its null is a number that was not finite.
            kind = _without_none(field.type) if field.default is None else field.type
            try:
                values[field.name] = _decoded_value(kind, document[field.name])
            except TypeError:
                if field.default is field.default_factory is dataclasses.MISSING:
                    raise
    return cls(**values)


def _decoded_value(kind: object, value: Json) -> object:
    if isinstance(kind, types.UnionType):
        return None if value is None else _decoded_value(_without_none(kind), value)
    if isinstance(kind, type) and dataclasses.is_dataclass(kind):
        return decoded(kind, value)
    if typing.get_origin(kind) is dict:
        _require(value, dict)
        return {key: _decoded_value(typing.get_args(kind)[1], each) for key, each in value.items()}
    if typing.get_origin(kind) is list:
        _require(value, list)
        return [_decoded_value(typing.get_args(kind)[0], each) for each in value]
    return math.nan if kind is float and value is None else value


def _without_none(kind: object) -> object:
    return typing.get_args(kind)[0]


def _require(value: Json, container: type) -> None:
    if not isinstance(value, container):
        raise TypeError(f"{str(value)[:40]} is no {container.__name__}")
