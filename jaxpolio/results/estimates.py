"""The result of a fit by maximum likelihood, and what a posterior shares with it."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, cast

import numpy as np
import pandas as pd

from jaxpolio.analysis.timing import r0_name
from jaxpolio.core.model import Model
from jaxpolio.inference.diagnostics import MISFIT
from jaxpolio.inference.misfit import with_residual_checks
from jaxpolio.inference.problems import Problem
from jaxpolio.results.base import Result
from jaxpolio.results.diagnostics import (
    note_texts,
)
from jaxpolio.results.display import Section, thinned
from jaxpolio.results.rounding import estimate_of, known, with_interval
from jaxpolio.storage.codec import encoded
from jaxpolio.storage.saved_fits import FitRecord
from jaxpolio.support.diagnostics import with_code
from jaxpolio.support.documents import Document
from jaxpolio.support.errors import listing
from jaxpolio.tables.timeline import Timeline

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from jaxpolio.plots.fits import Panel

INTERVAL = {"low": "2.5%", "high": "97.5%"}
FORESEEN = "expected, with the 95% band of a count, is what the model foresaw of each period from the counts before it."


class Fitted(Result):
    """What a maximum and a posterior share: a record, which holds all that the other verbs need."""

    def __init__(self, record: FitRecord, model: Model, problem: Problem) -> None:
        record = with_residual_checks(record, problem)  # here, so that a fit of an earlier release is checked too
        self.free, self.converged, self.diagnostics = record.free, record.converged, list(record.diagnostics)
        self.estimates = _estimates_table(record)
        self.periods = _periods_table(record, problem)
        self._record, self._model, self._problem = record, model, problem
        self._configured = problem.configured

    @property
    def model(self) -> Model:
        return self._model.replace()

    @property
    def _subject(self) -> str:
        return subject_text(self._problem, "fitted to")

    def _when(self, end: float | str) -> str:
        return self._problem.when(end)

    def _known(self, name: str) -> tuple[str, str, str]:
        """An estimate and its interval, as a reader is told them."""
        return (known if self._record.draws else estimate_of)(*self.estimates.loc[name, ["value", "low", "high"]])

    def _shown_estimates(self) -> pd.DataFrame:
        texts = pd.DataFrame(map(self._known, self.estimates.index), self.estimates.index, ["value", "2.5%", "97.5%"])
        return texts.join(self.estimates.filter(["method", "prior", "fixed_by"]))

    def _shown_periods(self) -> list[Section]:
        return thinned(periods_to_read(self.periods), 60)

    def _document(self) -> Document:
        return encoded(self._record)

    def _tables(self) -> dict[str, pd.DataFrame]:
        return {"estimates": self.estimates, "periods": self.periods}

    @property
    def _title(self) -> str:
        if "r0" not in self.estimates.index:
            return self._configured.title
        return f"{self._configured.title}: {r0_name(self._model)} = {with_interval(self._known('r0'))}"

    @property
    def _time_label(self) -> str:
        return time_label_of(self._problem)

    def _panels(self, heading: str = "") -> list["Panel"]:
        return series_panels(self._problem, self.periods, heading)


def is_misfit(result: Result) -> bool:
    return bool(with_code(result.diagnostics, "misfit"))


def misfit_lead(fit: Fitted) -> list[str]:
    """What must be said before anything else, if the model does not fit."""
    return [f"{MISFIT}, so do not rely on its estimates or on a forecast from it."] if is_misfit(fit) else []


def grouped_misfit_lead(fits: Mapping[str, Fitted]) -> list[str]:
    """The same, with the names of the groups that it does not fit."""
    names = listing(name for name, fit in fits.items() if is_misfit(fit))
    lead = f"The model does not fit the counts of {names}, so do not rely on its estimates or forecasts there."
    return [lead] if names else []


def with_misfit_line(title: str, fit: Fitted) -> str:
    """A figure's title, which says so if the model does not fit."""
    return f"{title}\n{MISFIT}" if is_misfit(fit) else title


def subject_text(problem: Problem, relation: str) -> str:
    columns = {each.family: data.name for each, data in zip(problem.series, problem.data, strict=True)}
    pairs = " and ".join(f"{name} {relation} {column}" for name, column in columns.items())
    periods = np.count_nonzero(~np.isnan(problem.counts).all(axis=0))
    return f"{problem.configured.title}: {pairs} in {periods} periods ({problem.likelihood})."


def periods_to_read(periods: pd.DataFrame) -> pd.DataFrame:
    """What the model expects is rounded as its band allows."""
    columns = ["expected", "low", "high"]
    rows = periods[columns].itertuples(index=False)
    whole = bool((periods["observed"].dropna() % 1 == 0).all())
    texts = pd.DataFrame([known(value, low, high, whole) for value, low, high in rows], periods.index, columns)
    band = [name for name in INTERVAL if (periods[name].dropna() % 1 != 0).any()]
    return periods.assign(**texts[["expected", *band]]).rename(columns=INTERVAL)


def time_label_of(problem: Problem) -> str:
    unit = problem.data[0].unit
    return (Timeline(None, unit) if unit else problem.configured.timeline).label


def series_panels(problem: Problem, periods: pd.DataFrame, heading: str = "") -> list["Panel"]:
    """One for each series."""
    several, size = len(problem.series) > 1, len(problem.data[0].counts)
    return [
        (", ".join(filter(None, [heading, each.name if several else ""])), data.name, periods[place * size :][:size])
        for place, (each, data) in enumerate(zip(problem.series, problem.data, strict=True))
    ]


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


class Fit(Fitted):
    """`estimates` and `periods` have 95% intervals, and `model` has the estimates."""

    def __init__(self, record: FitRecord, model: Model, problem: Problem) -> None:
        super().__init__(record, model, problem)
        self.log_likelihood, self.aic = cast(float, record.log_likelihood), cast(float, record.aic)

    def _sections(self) -> list[Section]:
        heading = (
            f"{self._subject} Log-likelihood {self.log_likelihood:.2f}, AIC {self.aic:.2f}. "
            f"{'Converged' if self.converged else 'NOT CONVERGED'}; "
            f"{self._record.starts_at_best} of {self._record.starts} starts reached this optimum."
        )
        return [
            *misfit_lead(self),
            heading,
            self._shown_estimates(),
            *self._shown_periods(),
            *note_texts(self.diagnostics),
        ]

    def _figure(self) -> "Figure":
        from jaxpolio.plots.fits import fits

        return fits(self._panels(), self._time_label, with_misfit_line(self._title, self))

    def _failure(self) -> str | None:
        return None if np.isfinite(self.log_likelihood) else "No values of the free parameters can give these counts."
