"""The warnings that arise as results are put together: of groups and of scenarios."""

from collections.abc import Iterable, Mapping, Sequence

from jaxpolio.results.base import Result
from jaxpolio.support.diagnostics import Diagnostic, messages, notes_in, warning
from jaxpolio.support.errors import listing


def note_texts(diagnostics: Iterable[Diagnostic]) -> list[str]:
    return messages(notes_in(diagnostics))


def by_group(results: Mapping[str, Result]) -> list[Diagnostic]:
    """Each result's diagnostics under its name, but only once and with no name if all of several results have one."""
    first, *others = [result.diagnostics for result in results.values()] or [[]]
    shared = [each for each in first if others and all(each in other for other in others)]
    own = [(name, each) for name, result in results.items() for each in result.diagnostics if each not in shared]
    return shared + [each.reworded(f"{name}: {each}", group=name) for name, each in own]


def scenario_without_effect(name: str) -> Diagnostic:
    return warning(
        "scenario_equals_baseline",
        f"Scenario {name!r} equals its baseline in every member, so it shows nothing. Check that it changes something "
        "before the end. With a fit, a scenario's campaigns are added: keep_campaigns = false leaves out the fit's.",
        scenario=name,
    )


def cases_delayed(scenarios: Sequence[str]) -> Diagnostic:
    return warning(
        "cases_may_be_delayed",
        f"At the end, the cases of {listing(map(repr, scenarios))} are still rising, or catching up. So some that seem "
        "averted may only be put off. Give a later --until, and see what remains.",
        scenarios=scenarios,
    )
