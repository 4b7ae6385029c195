"""What weakens an answer: changes to a fit, and some warnings. The others stay with their results."""

from collections.abc import Iterable

from jaxpolio.ensembles.diagnostics import FROM_THE_FIT
from jaxpolio.report.changes import changes_text, estimated_rounds
from jaxpolio.report.contents import Contents
from jaxpolio.report.page import Answer, Doubt, Limit, Part
from jaxpolio.results.base import Result
from jaxpolio.support.diagnostics import warnings_in, without_code


def doubts_of(*results: Result | None, of_peaks: bool = False, of_total: bool = False) -> list[Doubt]:
    """The flags say whether the answer tells of a peak, and of the total of all counts."""
    harmless = ["no_overdispersion"] + ["still_rising"] * (not of_peaks) + ["total_omits_periods"] * (not of_total)
    found = without_code((each for result in results if result for each in warnings_in(result.diagnostics)), *harmless)
    return list(dict.fromkeys(Doubt(each.message.removeprefix(FROM_THE_FIT), each.code) for each in found))


def said_once(answers: Iterable[Answer]) -> list[Answer]:
    """A caution stands at the first answer that it weakens, and later ones point to it. A limit stands once."""
    first: dict[Doubt | Limit, str] = {}
    kept = []
    for answer in answers:
        parts: list[Part] = []
        for part in answer.parts:
            if not isinstance(part, Doubt | Limit) or first.setdefault(part, answer.question) == answer.question:
                parts.append(part)
            elif isinstance(part, Doubt):
                pointer = Doubt(f"The cautions under “{first[part]}” apply here too.")
                parts += [pointer] * (pointer not in [each for each in parts if isinstance(each, Doubt)])
        kept.append(answer._replace(parts=parts))
    return kept


def hypothetical(contents: Contents) -> list[Doubt]:
    """For runs that go on from a fit, and are no longer what was fitted."""
    fit, configured = contents.fitted, contents.configured
    changes = fit and changes_text(fit.model, configured.model, configured.timeline, contents.estimated_rounds)
    subject = "the first scenario" if contents.scenarios else "the model here"
    text = (
        f"This is a what-if. Unlike the fit, {subject} {changes}. Nothing was fitted again, so it need not match the "
        "counts."
    )
    return [Doubt(text)] if changes else []


def taken_as_real(contents: Contents) -> list[Doubt]:
    """For a forecast from a saved fit, which must agree with the counts."""
    saved, fit = contents.evidence.saved, contents.fitted
    if not (saved and fit):
        return []
    estimated = contents.estimated_rounds + estimated_rounds(saved, fit.free)
    changes = changes_text(saved, fit.model, contents.configured.timeline, estimated, fit.free)
    text = (
        f"Unlike the saved fit, the model here {changes}. The forecast takes that as real, and was fitted with it. For "
        "a what-if, make it a scenario."
    )
    return [Doubt(text)] if changes else []


def scenario_limits(contents: Contents) -> list[Limit]:
    """What each scenario is."""
    if not contents.scenarios:  # those of a saved forecast are known only by name
        return []
    (baseline, first), *others = contents.scenarios.items()
    texts = {
        name: changes_text(first, model, contents.configured.timeline, contents.estimated_rounds)
        for name, model in others
    }
    return [Limit(f"Unlike “{baseline}”, “{name}” {text}.") for name, text in texts.items() if text]
