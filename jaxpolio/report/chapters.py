"""The details that are folded away: the model, and each result whole, with its warnings."""

from collections.abc import Sequence

from jaxpolio.report.contents import Contents
from jaxpolio.report.page import Chapter, Doubt
from jaxpolio.results.base import Result
from jaxpolio.results.catalogue import Catalogue, flows_table
from jaxpolio.results.grouped_fits import Fits
from jaxpolio.results.scenarios import Scenarios
from jaxpolio.support.diagnostics import warnings_in

HEADINGS = {
    "forecast": "The forecast",
    "fit": "The fit",
    "scenarios": "The scenarios",
    "ensemble": "The range of every outcome",
    "simulation": "The trajectory",
    "analysis": "R0, its sensitivities, and stability",
    "sensitivity": "Sensitivity over the whole ranges",
}
EXACT = ("analysis", "simulation")  # which have no sampling error


def _chapter(heading: str, result: Result, digits: int = 3, lead: Sequence[str] = ()) -> Chapter:
    figure = None if isinstance(result, Fits) and not result.fits else result._figure()
    doubts = map(Doubt.of, warnings_in(result.diagnostics))
    return Chapter(heading, [*lead, *result._sections(), *doubts], figure, digits=digits)


def _leads(contents: Contents, name: str) -> list[str]:
    """What a result is of, where that is less than the whole study."""
    leads = []
    if name in ("analysis", "sensitivity") and isinstance(contents.runs, Scenarios):
        leads.append("This is of the first scenario.")
    if name == "analysis" and (contents.free or contents.varied):
        leads.append("It is for one set of values, the fit's central one or else those stated, and has no uncertainty.")
    return [" ".join(leads)] if leads else []


def chapters_of(contents: Contents) -> list[Chapter]:
    model, results = contents.configured.model, contents.results
    chapters = []
    for name in (name for name in HEADINGS if name in results):
        digits = 4 if name in EXACT else 3
        chapters.append(_chapter(HEADINGS[name], results[name], digits, _leads(contents, name)))
        if isinstance(scenarios := results[name], Scenarios):
            chapters += [_chapter(f"Scenario: {label}", each) for label, each in scenarios.scenarios.items()]
    catalogue = Catalogue({model.name: model})
    return [*chapters, Chapter("The model", [catalogue._sections()[0], flows_table(model)], catalogue._figure())]
