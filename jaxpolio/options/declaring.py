"""An option is a field of a frozen dataclass, its group. Its declaration is all that flags and study keys need."""

import dataclasses
import inspect
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple, TypeVar, dataclass_transform

from jaxpolio.options.kinds import Kind
from jaxpolio.support.errors import InputError, unknown

Group = TypeVar("Group", bound="Options")


class Option(NamedTuple):
    keyword: str
    annotation: object
    default: object  # dataclasses.MISSING if it is required
    positional: bool
    kind: Kind
    placeholder: str
    help: str
    has_flag: bool
    in_study: bool

    @property
    def key(self) -> str:
        """In a study, a flag or a message. Python alone needs the underscore of `from_`."""
        return self.keyword.rstrip("_")

    def checked(self, value: object) -> object:
        return self.kind.parse(self.key, value, self.placeholder)


def option(
    kind: Kind,
    placeholder: str,
    help: str,
    *,
    default: object = dataclasses.MISSING,
    kw_only: bool = True,
    has_flag: bool = True,
    in_study: bool = True,
) -> Any:
    """Declares an option. Like `dataclasses.field`, it stands where a value of the option's own type would."""
    return dataclasses.field(
        default=default, kw_only=kw_only, metadata={"option": (kind, placeholder, help, has_flag, in_study)}
    )


@dataclass_transform(frozen_default=True, kw_only_default=True, field_specifiers=(option,))
def group(cls: type[Group]) -> type[Group]:
    return dataclasses.dataclass(frozen=True, kw_only=True, repr=False, eq=False)(cls)


@dataclasses.dataclass(frozen=True)
class Options:
    """A group of options. Groups join by inheritance, so a verb's options serve wherever one of their groups does."""

    def keywords(self, cls: type["Options"]) -> dict[str, object]:
        """The options of one group that are not at their defaults."""
        changed = [name for name, each in declared(cls).items() if not is_default(getattr(self, name), each)]
        return {name: getattr(self, name) for name in changed}

    def narrowed(self, cls: type[Group], **changes: object) -> Group:
        """Another group, with the options that it shares with this one."""
        shared = {name: getattr(self, name) for name in declared(cls) if hasattr(self, name)}
        return cls(**shared | changes)


def is_default(value: object, declaration: Option) -> bool:
    return type(value) is type(declaration.default) and value == declaration.default


def declared(cls: type[Options]) -> dict[str, Option]:
    """A group's options by keyword: the positional ones, then its own, then those of each group that it joins."""
    fields = {field.name: field for field in dataclasses.fields(cls)}
    positional = [name for name, field in fields.items() if not field.kw_only]
    names = [*positional, *(name for part in cls.__mro__ for name in inspect.get_annotations(part))]
    return {name: _option(fields[name]) for name in names}


def _option(field: dataclasses.Field[object]) -> Option:
    return Option(field.name, field.type, field.default, not field.kw_only, *field.metadata["option"])


def checked_keywords(cls: type[Options], given: Mapping[str, object]) -> dict[str, object]:
    """This is where options enter, and the only check of their form. None stands for an option left out."""
    known, keywords = declared(cls), {}
    for name, value in given.items():
        keyword = "from_" if name == "from" else name
        if keyword not in known:
            raise InputError(f"{unknown('option', name, known)} A model's values go in set={{'name': value}}.")
        if value is not None:
            check_same(known[keyword], [value, given.get(keyword)] if name != keyword else [])
            keywords[keyword] = known[keyword].checked(value)
    return keywords


def check_same(declaration: Option, values: Sequence[object]) -> None:
    """Refuse an option that takes one value, and was given several that differ. None stands for one left out."""
    given = [value for value in values if value is not None]
    for other in given[1:]:
        ours, theirs = (_as_number(declaration.checked(each)) for each in (given[0], other))
        if ours is not theirs and not (isinstance(ours, str | float | int | Path) and ours == theirs):
            raise InputError(
                f"{declaration.key} is given twice, as {given[0]!r} and {other!r}. It takes one value, so keep one."
            )


def _as_number(value: object) -> object:
    """So that 5 and 5.0 are the same. Anything else stays as it is."""
    try:
        return float(value) if isinstance(value, str) else value
    except ValueError:
        return value
