"""The wording of a report's own warnings, which name what a study asks for and the report cannot give."""

from collections.abc import Sequence

from jaxpolio.forecasting.diagnostics import VARY_UNUSED_REASON
from jaxpolio.support.diagnostics import Diagnostic, warning
from jaxpolio.support.errors import listing

UNTIL_LEFT_OUT = warning(
    "report_omits_until",
    "until is left out, since a stochastic fit goes on only as far as its forecast. Give a larger --ahead.",
)
VARY_ONLY_IN_ENSEMBLE = warning("vary_only_in_ensemble", f"Only the ensemble uses vary, since {VARY_UNUSED_REASON}")


def grouped_report_warnings(unmet: Sequence[str]) -> list[Diagnostic]:
    """A warning if any options were given that a report with `by` leaves out."""
    message = f"With `by`, a report leaves out {listing(unmet)}. For those, choose one group with `where` in its place."
    return [warning("grouped_report_omits_options", message, options=unmet)] if unmet else []
