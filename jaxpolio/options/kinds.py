"""The kinds of option. Each brings a value into one form, whether it came from a flag, a study or Python."""

import datetime
import os
import re
from collections.abc import Callable, Mapping
from typing import NamedTuple, TypeAlias

from jaxpolio.support.errors import InputError, positive, whole
from jaxpolio.support.files import user_path

MOST_MEMBERS = 4_000_000_000  # the Sobol sequence has 2^32 points
AIMED_PAIR = re.compile(r"([^=]*@(?:[^=]|(?<=[<>])=)*)(=)(.*)", re.DOTALL)  # a label may be <=15
SEPARATOR = re.compile(r",(?![^,@\[(]*[\])])")  # a comma, but not that of a label such as [0,5)

Campaign: TypeAlias = tuple[object, object]  # when and what share, as the user wrote them


class Kind(NamedTuple):
    """How an option's value is parsed, and whether its flag may be repeated."""

    parse: Callable[[str, object, str], object]  # takes the option's name, its value, and its placeholder
    repeatable: bool = False  # as a flag


def _as_list(value: object) -> list[object]:
    return list(value) if hasattr(value, "__iter__") and not isinstance(value, str) else [value]


def _flag(name: str, value: object, _: str) -> bool:
    if not isinstance(value, bool):
        raise InputError(f"{name} is {value!r}. Give true or false.")
    return value


def _object(name: str, value: object, placeholder: str) -> object:
    if isinstance(value, bool):
        raise InputError(f"{name} is {value!r}. Give {placeholder}.")
    return value


def _single(name: str, value: object, placeholder: str) -> object:
    if isinstance(value, bool | list | dict):
        raise InputError(f"{name} is {value!r}. Give {placeholder}.")
    return value


def _text(name: str, value: object, placeholder: str) -> str:
    return str(_single(name, value, placeholder)).strip()


def _choice(name: str, value: object, placeholder: str) -> str:
    """One of the package's own words, which are in lower case and joined by hyphens."""
    return re.sub(r"\b +\b|_", "-", _text(name, value, placeholder).lower())


def _choices(name: str, value: object, placeholder: str) -> str:
    """Several of the package's own words, each once, with commas between them."""
    words = [word for each in _as_list(value) for word in _choice(name, each, placeholder).split(",")]
    return ",".join(dict.fromkeys(word.strip() for word in words))


def _time(name: str, value: object, placeholder: str) -> object:
    return value.isoformat()[:10] if isinstance(value, datetime.date) else _single(name, value, placeholder)


def _path(_: str, value: object, __: str) -> object:
    """Convert text to a path. Anything else, such as a DataFrame, is left for its reader to check."""
    return user_path(value) if isinstance(value, str | os.PathLike) else value


def _names(_: str, value: object, __: str) -> list[str]:
    parts = [part.strip() for each in _as_list(value) for part in SEPARATOR.split(str(each))]
    return [part for part in parts if part]


def _observed(name: str, value: object, placeholder: str) -> list[str]:
    """Parse a list of NAME or NAME=COLUMN. Only the model can tell those apart, since a flow's name may be any text."""
    entries = [f"{key}={column}" for key, column in value.items()] if isinstance(value, Mapping) else _as_list(value)
    return [text for each in entries if (text := _text(name, each, placeholder))]


def parse_pairs(name: str, value: object, placeholder: str) -> dict[str, object]:
    """Parse a mapping, or one or more texts of the form NAME=VALUE, into a dict."""
    pairs: dict[str, object] = {}
    if isinstance(value, Mapping):
        for key, each in value.items():
            # TOML reads the bare key coverage.0 as a table.
            pairs |= {f"{key}.{i}": part for i, part in each.items()} if isinstance(each, Mapping) else {key: each}
        return pairs
    for each in _as_list(value):
        pair = AIMED_PAIR.fullmatch(str(each))
        key, equals, rest = (part.strip() for part in (pair.groups() if pair else str(each).partition("=")))
        if not equals or not key:
            raise InputError(f"{name} is {each!r}. Give {placeholder}.")
        if pairs.setdefault(key, rest) != rest:
            raise InputError(f"{name} gives {key} twice, as {pairs[key]!r} and {rest!r}. Keep one.")
    return pairs


def _when_and_share(text: str) -> list[object]:
    """Split WHEN:SHARE@LABEL at the colons before the @, since a label may hold a colon too."""
    head, mark, labels = text.strip().partition("@")
    *times, share = re.split(r"\s*:\s*", head)
    return [*times, share + mark + labels]


def _calendar(name: str, value: object, placeholder: str) -> object:
    """A table, a path to one, or its rows as WHEN:SHARE@LABEL."""
    if isinstance(value, list | tuple) and not any(isinstance(each, Mapping) for each in value):
        return [f"{when}:{share}" for when, share in parse_campaigns(value)]
    return _path(name, _object(name, value, placeholder), placeholder)


def parse_campaigns(value: object) -> list[Campaign]:
    """Parse a mapping from time to share, or pairs, or texts of the form WHEN:SHARE, into a list of pairs."""
    campaigns: list[Campaign] = []
    for each in value.items() if isinstance(value, Mapping) else _as_list(value):
        parts = _when_and_share(each) if isinstance(each, str) else _as_list(each)
        if len(parts) != 2 or isinstance(each, Mapping):
            raise InputError(f"campaign is {each!r}. Give WHEN:SHARE, such as 30:0.8.")
        campaigns.append((parts[0], parts[1]))
    return campaigns


FLAG = Kind(_flag)
TRUTH = Kind(lambda _, value, __: bool(value))  # a flag that takes 1 and 0 too
COUNT = Kind(lambda name, value, _: whole(name, value, 1, MOST_MEMBERS))
WHOLE = Kind(lambda name, value, _: whole(name, value, 0, 2**63 - 1))
POSITIVE = Kind(lambda name, value, _: positive(name, value))
TEXT = Kind(_text)
CHOICE = Kind(_choice)
CHOICES = Kind(_choices, repeatable=True)
MOMENT = Kind(_time)  # a model time or a date
PATH = Kind(_path)
OBJECT = Kind(_object)
OBSERVED = Kind(_observed, repeatable=True)
NAMES = Kind(_names, repeatable=True)
PAIRS = Kind(parse_pairs, repeatable=True)  # the pairs of a keyword are added to those of a study
CAMPAIGNS = Kind(lambda _, value, __: parse_campaigns(value), repeatable=True)
CALENDAR = Kind(_calendar)
AS_GIVEN = Kind(lambda _, value, __: value)
