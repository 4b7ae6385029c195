"""Warnings about options that were given, but have no effect on a call."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import NamedTuple

from jaxpolio.options.declaring import Option, is_default
from jaxpolio.support.errors import listing

PLURALS = ("scenarios", "derivatives", "campaigns", "outcomes")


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


def unused_warnings(unused: Iterable[Unused], in_call: set[str], in_study: set[str]) -> list[str]:
    """A warning for each reason that applies to something given. An option is named once, with its first reason."""
    messages, named = [], set[str]()
    for each in unused:
        owners = [] if each.only_in_study else [("", in_call)]
        owners += [("The study's ", in_study)] if each.also_in_study or each.only_in_study else []
        for owner, given in owners:
            if names := [name for name in each.keywords if name in given - named]:
                named.update(names)
                verb = "have" if len(names) > 1 or names[0] in PLURALS else "has"
                *others, last = (name.rstrip("_") for name in names)
                subject = owner + (f"{listing(others)} and {last}" if others else last)
                messages.append(f"{subject} {verb} no effect, since {each.reason}")
    return messages
