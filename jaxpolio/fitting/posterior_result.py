"""The result of a fit with priors."""

import dataclasses
from collections.abc import Callable
from typing import TYPE_CHECKING, cast

import pandas as pd

from jaxpolio.core.model import Model
from jaxpolio.fitting.inference_data import inference_data_bytes
from jaxpolio.fitting.result import (
    Fitted,
    FittedData,
    estimates_to_read,
    fit_document,
    fit_panels,
    fit_tables,
    fit_title,
    fitted_fields,
    misfit_lead,
    period_sections,
    with_misfit_line,
)
from jaxpolio.observation.problem import Problem
from jaxpolio.results.base import Attribute, Presentation
from jaxpolio.results.diagnostics import note_texts
from jaxpolio.results.display import Section, chance_text, show
from jaxpolio.results.periods import ONE_STEP_AHEAD, subject_text
from jaxpolio.sampling.distributions import parse_distribution
from jaxpolio.storage.result_folders import parquet_bytes
from jaxpolio.storage.saved_fits import FitRecord

if TYPE_CHECKING:
    from matplotlib.figure import Figure

EXPLANATION = (
    "value is the median. fixed_by says whether the data or the prior decides a value, or one end of its interval. "
    "Other verbs use the draws where they can, and else one central draw."
)


@dataclasses.dataclass(frozen=True, eq=False)
class PosteriorData(FittedData):
    """The record behind `Posterior`."""

    draws: pd.DataFrame
    log_evidence: float
    extinct: float | None


def posterior_heading(data: PosteriorData) -> str:
    """A paragraph on what was fitted, the draws, their convergence and the log evidence."""
    verdict = "Converged: its independent runs agree" if data.converged else "NOT CONVERGED"
    draws = f"The posterior has {len(data.draws):,} draws"
    if chance := data.record.stochastic:
        draws = (
            f"The model is stochastic, on steps of at most {chance.dt:.3g}. {draws}, worth about "
            f"{show(chance.effective_draws, 2)} independent ones, from filters of {chance.particles:,} particles"
        )
    evidence = f"Log evidence {data.log_evidence:.2f} ± {data.record.log_evidence_error:.2f}"
    return f"{subject_text(data.problem, 'fitted to')} {draws}. {verdict}. {evidence}."


def extinction_findings(data: PosteriorData) -> list[str]:
    """The sentence on the chance that the infection is gone after the last count, if the model is stochastic."""
    if data.extinct is None:
        return []
    end = data.periods.dropna(subset="observed")["end"].max()
    gone = f"the chance that the infection is gone by then is {chance_text(data.extinct)}"
    return [f"Given the counts up to {data.problem.when(end)}, {gone}."]


def _sections(data: PosteriorData) -> list[Section]:
    periods = period_sections(data) + [ONE_STEP_AHEAD] * bool(data.record.stochastic)
    lead = [*misfit_lead(data), posterior_heading(data), *extinction_findings(data)]
    return [*lead, estimates_to_read(data), EXPLANATION, *periods, *note_texts(data.diagnostics)]


def _tables(data: PosteriorData) -> dict[str, pd.DataFrame]:
    return fit_tables(data) | {"draws": data.draws}


def _exports(data: PosteriorData) -> dict[str, Callable[[], bytes]]:
    return {
        ".parquet": lambda: parquet_bytes(data.draws),
        ".nc": lambda: inference_data_bytes(data.record, data.problem),
    }


def _figure(data: PosteriorData) -> "Figure":
    from jaxpolio.fitting.plots import posterior_figure

    space, priors = data.problem.space, {}
    for name, domain in zip(space.names, space.domains, strict=True):
        distribution = parse_distribution(name, data.record.estimates[name].prior, 0, domain)
        priors[name] = distribution.truncated_cdf
    title = with_misfit_line(fit_title(data), data)
    return posterior_figure(data.draws[data.free], priors, fit_panels(data), data.time_label, title)


class Posterior(Fitted):
    """`estimates` has each value's median, 95% interval, mean, sd and prior. `draws` has a row a draw.

    For the stochastic model, `extinct` is the chance that the infection is gone after the last count.
    `model` has one central draw. `save` also takes a .parquet file for the draws, and a .nc file for ArviZ.
    """

    draws = Attribute[pd.DataFrame]()
    log_evidence = Attribute[float]()
    extinct = Attribute[float | None]()

    _data: PosteriorData
    _presentation = Presentation(_sections, fit_document, _tables, _figure, exports=_exports)

    def __init__(self, record: FitRecord, model: Model, problem: Problem) -> None:
        self._data = PosteriorData(
            **fitted_fields(record, model, problem),
            draws=pd.DataFrame(record.draws),
            log_evidence=cast(float, record.log_evidence),
            extinct=record.extinct,
        )
