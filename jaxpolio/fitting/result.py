"""The result of a fit by maximum likelihood, and what a posterior shares with it."""

import dataclasses
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any, cast

import numpy as np
import pandas as pd

from jaxpolio.analysis.timing import r0_name
from jaxpolio.core.model import Model
from jaxpolio.observation.diagnostics import MISFIT
from jaxpolio.observation.misfit import with_residual_checks
from jaxpolio.observation.problem import Problem
from jaxpolio.results.base import Attribute, Presentation, Result, ResultData
from jaxpolio.results.diagnostics import note_texts
from jaxpolio.results.display import Section, thin_rows
from jaxpolio.results.periods import periods_to_read, series_panels, subject_text, time_label_of
from jaxpolio.results.rounding import round_estimate, round_to_interval, with_interval
from jaxpolio.storage.codec import encode_record
from jaxpolio.storage.saved_fits import FitRecord
from jaxpolio.studies.configuration import ConfiguredModel
from jaxpolio.support.diagnostics import with_code
from jaxpolio.support.documents import Document
from jaxpolio.support.errors import listing

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from jaxpolio.plots.periods import Panel


@dataclasses.dataclass(frozen=True, eq=False)
class FittedData(ResultData):
    """The record behind a `Fit`, and the part of a `Posterior`'s that is the same."""

    record: FitRecord  # as it is saved
    problem: Problem
    fitted_model: Model  # at the estimates, or at a posterior's central draw
    free: list[str]
    converged: bool
    estimates: pd.DataFrame
    periods: pd.DataFrame

    @property
    def configured(self) -> ConfiguredModel:
        return self.problem.configured

    @property
    def model(self) -> Model:
        return self.fitted_model.replace()

    @property
    def time_label(self) -> str:
        return time_label_of(self.problem)


def estimate_texts(data: FittedData, name: str) -> tuple[str, str, str]:
    """An estimate and the ends of its 95% interval, rounded for a reader."""
    rounding = round_to_interval if data.record.draws else round_estimate
    return rounding(*data.estimates.loc[name, ["value", "low", "high"]])


def estimates_to_read(data: FittedData) -> pd.DataFrame:
    texts = pd.DataFrame(
        [estimate_texts(data, name) for name in data.estimates.index], data.estimates.index, ["value", "2.5%", "97.5%"]
    )
    return texts.join(data.estimates.filter(["method", "prior", "fixed_by"]))


def period_sections(data: FittedData) -> list[Section]:
    return thin_rows(periods_to_read(data.periods), 60)


def fit_document(data: FittedData) -> Document:
    return encode_record(data.record)


def fit_tables(data: FittedData) -> dict[str, pd.DataFrame]:
    return {"estimates": data.estimates, "periods": data.periods}


def fit_title(data: FittedData) -> str:
    if "r0" not in data.estimates.index:
        return data.configured.title
    return f"{data.configured.title}: {r0_name(data.fitted_model)} = {with_interval(estimate_texts(data, 'r0'))}"


def fit_panels(data: FittedData, heading: str = "") -> list["Panel"]:
    return series_panels(data.problem, data.periods, heading)


def is_misfit(result: ResultData) -> bool:
    return bool(with_code(result.diagnostics, "misfit"))


def misfit_lead(fit: FittedData) -> list[str]:
    """The sentence that goes before all others if the model does not fit, or else nothing."""
    return [f"{MISFIT}, so do not rely on its estimates or on a forecast from it."] if is_misfit(fit) else []


def grouped_misfit_lead(fits: Mapping[str, FittedData]) -> list[str]:
    """The sentence that names the groups that the model does not fit, if there are any."""
    names = listing(name for name, fit in fits.items() if is_misfit(fit))
    lead = f"The model does not fit the counts of {names}, so do not rely on its estimates or forecasts there."
    return [lead] if names else []


def with_misfit_line(title: str, fit: FittedData) -> str:
    """A figure's title, which says so if the model does not fit."""
    return f"{title}\n{MISFIT}" if is_misfit(fit) else title


def fitted_fields(record: FitRecord, model: Model, problem: Problem) -> dict[str, Any]:
    """The fields of a `FittedData`, by name."""
    record = with_residual_checks(record, problem)  # here, so that a fit of an earlier release is checked too
    return {
        "record": record,
        "problem": problem,
        "fitted_model": model,
        "free": record.free,
        "converged": record.converged,
        "estimates": _estimates_table(record),
        "periods": _periods_table(record, problem),
        "diagnostics": list(record.diagnostics),
    }


def _estimates_table(record: FitRecord) -> pd.DataFrame:
    rows = {}
    for name, each in record.estimates.items():
        low, high = each.interval
        more = {"mean": each.mean, "sd": each.sd, "prior": each.prior or "", "fixed_by": each.fixed_by or ""}
        rows[name] = {"value": each.value, "low": low, "high": high} | (
            more if record.draws else {"method": each.method}
        )
    return pd.DataFrame.from_dict(rows, orient="index").rename_axis("name")


def _periods_table(record: FitRecord, problem: Problem) -> pd.DataFrame:
    expected, low, high = np.array([[row.expected, *row.interval] for row in record.periods], float).T
    return problem.table().assign(expected=expected, low=low, high=high)


@dataclasses.dataclass(frozen=True, eq=False)
class FitData(FittedData):
    """The record behind `Fit`."""

    log_likelihood: float
    aic: float


def _sections(data: FitData) -> list[Section]:
    heading = (
        f"{subject_text(data.problem, 'fitted to')} Log-likelihood {data.log_likelihood:.2f}, AIC {data.aic:.2f}. "
        f"{'Converged' if data.converged else 'NOT CONVERGED'}; "
        f"{data.record.starts_at_best} of {data.record.starts} starts reached this optimum."
    )
    return [
        *misfit_lead(data),
        heading,
        estimates_to_read(data),
        *period_sections(data),
        *note_texts(data.diagnostics),
    ]


def _figure(data: FitData) -> "Figure":
    from jaxpolio.fitting.plots import fit_figure

    return fit_figure(fit_panels(data), data.time_label, with_misfit_line(fit_title(data), data))


def _failure(data: FitData) -> str | None:
    return None if np.isfinite(data.log_likelihood) else "No values of the free parameters can give these counts."


class Fitted(Result):
    """What a maximum and a posterior share as results."""

    free = Attribute[list[str]]()
    converged = Attribute[bool]()
    estimates = Attribute[pd.DataFrame]()
    periods = Attribute[pd.DataFrame]()
    model = Attribute[Model]()

    _data: FittedData


class Fit(Fitted):
    """`estimates` and `periods` have 95% intervals, and `model` has the estimates."""

    log_likelihood = Attribute[float]()
    aic = Attribute[float]()

    _data: FitData
    _presentation = Presentation(_sections, fit_document, fit_tables, _figure, failure=_failure)

    def __init__(self, record: FitRecord, model: Model, problem: Problem) -> None:
        self._data = FitData(
            **fitted_fields(record, model, problem),
            log_likelihood=cast(float, record.log_likelihood),
            aic=cast(float, record.aic),
        )
