"""Diagnostics as any result presents them: its notes as text, and those of several groups together."""

from collections.abc import Iterable, Mapping

from jaxpolio.results.base import Result
from jaxpolio.support.diagnostics import Diagnostic, messages, notes_in


def note_texts(diagnostics: Iterable[Diagnostic]) -> list[str]:
    return messages(notes_in(diagnostics))


def by_group(results: Mapping[str, Result]) -> list[Diagnostic]:
    """Each result's diagnostics under its name, but only once and with no name if all of several results have one."""
    first, *others = [result.diagnostics for result in results.values()] or [[]]
    shared = [each for each in first if others and all(each in other for other in others)]
    own = [(name, each) for name, result in results.items() for each in result.diagnostics if each not in shared]
    return shared + [each.reworded(f"{name}: {each}", group=name) for name, each in own]
