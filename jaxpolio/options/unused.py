"""Which options were given, and which can have no effect on a call."""

from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

from jaxpolio.options.declaring import Option, is_default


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
