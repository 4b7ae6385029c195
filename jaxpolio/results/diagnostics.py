"""The warnings that arise as results are put together: of groups, of scenarios, and of a forecast hub's file."""

from collections.abc import Iterable, Mapping, Sequence

from jaxpolio.results.base import Result
from jaxpolio.support.diagnostics import Diagnostic, messages, notes_in, warning
from jaxpolio.support.errors import listing

HUB_VALUES_CHANGED = warning(
    "hub_values_rounded",
    "The likelihood gives values that the counts cannot have, so the hub file's are rounded or cut at 0.",
)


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


def hub_groups_end_early(groups: Sequence[str], last_day: str) -> Diagnostic:
    return warning(
        "hub_groups_end_early",
        f"The counts of {listing(groups)} end before {last_day}. They are forecast further ahead, so that the hub file "
        "has the same periods for every location.",
        groups=groups,
    )


def hub_uses_later_counts(last_day: str, reference_date: str) -> Diagnostic:
    return warning(
        "hub_uses_later_counts",
        f"The forecast rests on counts up to {last_day}, which the round of {reference_date} could not know. For a "
        "fair score, end the counts with --to.",
        last_day=last_day,
        reference_date=reference_date,
    )


def hub_location_warnings(columns: Sequence[str], targets: Sequence[str], lacks_place: bool) -> list[Diagnostic]:
    """For the `columns` of locations that may be no places, and the `targets` that are named after places."""
    found = []
    if columns:
        message = (
            f"The hub file's locations are the values of {listing(columns)}, which may be no places. A hub accepts "
            "only its own codes for them."
        )
        found.append(warning("hub_location", message, columns=columns))
    if targets:
        message = (
            f"The hub file's targets, {listing(targets, 4)}, are named after their places, but a hub has one target "
            "for all. Give a case file with a column of places and one of counts, and observe NAME@STRATUM."
        )
        found.append(warning("hub_target", message, targets=targets))
    if lacks_place:
        message = (
            "Some counts name no place, so the hub file has a location that no hub lists. Put the hub's code for the "
            "place in a column `location` of the case file, and choose it with --where."
        )
        found.append(warning("hub_location", message))
    return found
