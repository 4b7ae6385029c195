"""The wording of the warning about saving a case file's periods. Those about reading it are in `data`."""

from jaxpolio.support.diagnostics import Diagnostic, warning


def saved_samples_warning(dates: str, values: str) -> Diagnostic:
    """`dates` and `values` are the names of a case file's columns."""
    message = (
        f"The dates in {dates!r} are saved as periods. If {values!r} has samples of a compartment, "
        "fit the original file, which reads each on its own day."
    )
    return warning("samples_saved_as_periods", message, dates=dates, column=values)
