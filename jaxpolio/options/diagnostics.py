"""The wording of the warning about options that were given, but have no effect on a call."""

from collections.abc import Iterable

from jaxpolio.options.declaring import Unused
from jaxpolio.support.diagnostics import Diagnostic, warning
from jaxpolio.support.errors import listing

PLURALS = ("scenarios", "derivatives", "campaigns", "outcomes")


def unused_warnings(unused: Iterable[Unused], in_call: set[str], in_study: set[str]) -> list[Diagnostic]:
    """A warning for each reason that applies to something given. An option is named once, with its first reason."""
    warnings, named = [], set[str]()
    for each in unused:
        owners = [] if each.only_in_study else [("", in_call)]
        owners += [("The study's ", in_study)] if each.also_in_study or each.only_in_study else []
        for owner, given in owners:
            if names := [name for name in each.keywords if name in given - named]:
                named.update(names)
                verb = "have" if len(names) > 1 or names[0] in PLURALS else "has"
                *others, last = (name.rstrip("_") for name in names)
                subject = owner + (f"{listing(others)} and {last}" if others else last)
                message = f"{subject} {verb} no effect, since {each.reason}"
                warnings.append(warning("unused_option", message, options=[*others, last], in_study=bool(owner)))
    return warnings
