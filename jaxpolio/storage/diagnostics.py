"""Diagnostics in a stored document, which has their texts as `warnings` and `notes`, and their records beside those."""

from collections.abc import Sequence
from typing import Literal

from jaxpolio.support.diagnostics import Diagnostic

# Releases before 0.3.0 stored only the texts. These words of theirs mark the conditions that are still acted on.
CODES_BY_WORDS = {
    "The model does not fit these counts": "misfit",
    "No overdispersion was found": "no_overdispersion",
    "Some compartments are still rising": "still_rising",
    "leaves out the past periods that have no count": "total_omits_periods",
    "come after the end": "late_campaign",
    "These are all cases": "all_cases",
}
FROM_THE_FIT = "From the fit: "


def restore_diagnostics(
    severity: Literal["warning", "note"], texts: Sequence[str], saved: Sequence[Diagnostic]
) -> list[Diagnostic]:
    """Return a record for each stored text.

    It is the one of `saved` with that message. Failing that, its code comes from `CODES_BY_WORDS`, or is "saved".
    """
    records = {each.message: each for each in saved if each.severity == severity}
    return [records.get(text) or _from_text(severity, text) for text in texts]


def _from_text(severity: Literal["warning", "note"], text: str) -> Diagnostic:
    code = next((code for words, code in CODES_BY_WORDS.items() if words in text), "saved")
    return Diagnostic(code, severity, text, {"from_fit": True} if text.startswith(FROM_THE_FIT) else {})
