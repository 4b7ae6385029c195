"""Which warnings weaken an answer. The others stay with their results, among the details."""

from collections.abc import Iterable

from jaxpolio.analysis.outcomes import STILL_RISING
from jaxpolio.bayes.forecast_doubts import UNCOUNTED
from jaxpolio.ensembles.remarks import FROM_THE_FIT
from jaxpolio.inference.misfit import NO_OVERDISPERSION
from jaxpolio.report.page import Answer, Doubt, Limit, Part
from jaxpolio.results.base import Result


def doubts_of(*results: Result | None, of_peaks: bool = False, of_total: bool = False) -> list[Doubt]:
    """The flags say whether the answer tells of a peak, and of the total of all counts."""
    harmless = [NO_OVERDISPERSION] + [STILL_RISING] * (not of_peaks) + [UNCOUNTED] * (not of_total)
    messages = (each.removeprefix(f"{FROM_THE_FIT}: ") for result in results if result for each in result.warnings)
    return [Doubt(each) for each in dict.fromkeys(messages) if not any(words in each for words in harmless)]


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
