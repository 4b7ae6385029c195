"""How options are declared and checked, and how to tell which of them were given.

An option is a field of a frozen dataclass, its group. Its keyword, flag, study key and help all follow from that one
declaration.
"""

import dataclasses
import inspect
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple, TypeVar, dataclass_transform

from jaxpolio.options.kinds import Kind
from jaxpolio.support.errors import InputError, unknown_name

Group = TypeVar("Group", bound="Options")


class Option(NamedTuple):
    """One option's declaration, as `declared_options` reads it from a group."""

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
        """The option's name in a study, a flag or a message. Only Python needs the underscore of `from_`."""
        return self.keyword.rstrip("_")

    def checked(self, value: object) -> object:
        """Parse a value by the option's kind, or raise InputError."""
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
    """Make a class of `option` fields into a frozen, keyword-only dataclass."""
    return dataclasses.dataclass(frozen=True, kw_only=True, repr=False, eq=False)(cls)


@dataclasses.dataclass(frozen=True)
class Options:
    """A group of options. Groups join by inheritance, so a verb's options serve wherever one of their groups does."""

    def keywords(self, cls: type["Options"]) -> dict[str, object]:
        """The values, by keyword, of those options of the group `cls` that are not at their defaults."""
        changed = [name for name, each in declared_options(cls).items() if not is_default(getattr(self, name), each)]
        return {name: getattr(self, name) for name in changed}

    def narrowed(self, cls: type[Group], **changes: object) -> Group:
        """Build the group `cls` from the options that it shares with this one, and from `changes`."""
        shared = {name: getattr(self, name) for name in declared_options(cls) if hasattr(self, name)}
        return cls(**shared | changes)


def is_default(value: object, declaration: Option) -> bool:
    return type(value) is type(declaration.default) and value == declaration.default


def declared_options(cls: type[Options]) -> dict[str, Option]:
    """A group's options by keyword: the positional ones, then its own, then those of each group that it joins."""
    fields = {field.name: field for field in dataclasses.fields(cls)}
    positional = [name for name, field in fields.items() if not field.kw_only]
    names = [*positional, *(name for part in cls.__mro__ for name in inspect.get_annotations(part))]
    return {name: _option(fields[name]) for name in names}


def _option(field: dataclasses.Field[object]) -> Option:
    return Option(field.name, field.type, field.default, not field.kw_only, *field.metadata["option"])


def checked_keywords(cls: type[Options], given: Mapping[str, object]) -> dict[str, object]:
    """Parse the given keywords as options of `cls`, and drop those that are None.

    This is where options enter, and the only check of their form.
    """
    known, keywords = declared_options(cls), {}
    for name, value in given.items():
        keyword = "from_" if name == "from" else name
        if keyword not in known:
            raise InputError(f"{unknown_name('option', name, known)} A model's values go in set={{'name': value}}.")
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
    """Convert numeric text to a float, so that "5" and "5.0" compare equal. Anything else is unchanged."""
    try:
        return float(value) if isinstance(value, str) else value
    except ValueError:
        return value


class Unused(NamedTuple):
    """Options that can have no effect on a call, whether or not they were given."""

    keywords: Sequence[str]  # one entry of a table is named as in set.recovery
    reason: str  # completes "seed has no effect, since ...", for one option or several, with any remedy
    # A study serves several verbs. Its keys count only where ignoring them answers another question than it asks.
    also_in_study: bool = False
    only_in_study: bool = False  # the same options do take effect if the call gives them


def given_names(keywords: Mapping[str, object], options: Mapping[str, Option]) -> set[str]:
    """The keywords that are not at the default of their declaration in `options`, and the entries of their tables."""
    given = {name: value for name, value in keywords.items() if not is_default(value, options[name])}
    return set(_entry_names(given))


def _entry_names(table: Mapping[str, object]) -> Iterator[str]:
    for name, value in table.items():
        yield name
        if isinstance(value, Mapping):
            yield from (f"{name}.{entry}" for entry in _entry_names(value))
