"""The result of a fit, and of one fit for each group in a file."""

import dataclasses
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import pandas as pd

from jaxpolio.analysis.caveats import timing_notes
from jaxpolio.core.model import Model
from jaxpolio.data.periods import Periods
from jaxpolio.data.reading import reading_keywords
from jaxpolio.options.own import Fitting
from jaxpolio.results.base import Result
from jaxpolio.results.display import Section, show, thinned
from jaxpolio.storage.codec import encoded
from jaxpolio.storage.saved_fits import EstimateRecord, FitRecord, NormalRecord, PeriodRecord
from jaxpolio.storage.study_files import Study
from jaxpolio.studies.configuring import ConfiguredModel
from jaxpolio.support.documents import Document
from jaxpolio.support.errors import ComputationError

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from jaxpolio.inference.estimation import Estimate  # or else every report would wait for optax


class Problem(NamedTuple):
    """What was asked of a fit, apart from the counts."""

    configured: ConfiguredModel  # with the starting values
    observed: str
    until: float  # the last period's end
    options: Fitting
    by: str | None


class Fit(Result):
    """`estimates` and `periods` have 95% intervals, and `model` has the estimates. `ensemble` forecasts from it."""

    def __init__(self, estimate: "Estimate", data: Periods, problem: Problem, warnings: list[str]) -> None:
        self.estimates = estimate.table
        self.free = list(estimate.space.names)
        self.log_likelihood = estimate.log_likelihood
        self.aic = 2 * len(self.free) - 2 * self.log_likelihood
        self.converged = estimate.converged
        self.warnings = warnings
        columns = dict(zip(("expected", "low", "high"), estimate.bands, strict=True))
        self.periods = data.table().rename(columns={"count": "observed"}).assign(**columns)
        self._estimate, self._data, self._problem = estimate, data, problem
        self._configured = problem.configured
        self._notes = timing_notes(self._configured.model, "R0") if "r0" in self.estimates.index else []

    @property
    def model(self) -> Model:
        model = self._configured.model.replace(**self.estimates["value"][list(self._estimate.space.keys)])
        model.until = self._problem.until
        return model

    def _sections(self) -> list[Section]:
        options, names = self._problem.options, {"low": "2.5%", "high": "97.5%"}
        heading = (
            f"{self._configured.title}: {self._problem.observed} fitted to {self._data.name} in "
            f"{self.periods['observed'].count()} periods ({options.likelihood}). "
            f"Log-likelihood {show(self.log_likelihood)}, AIC {show(self.aic)}. "
            f"{'Converged' if self.converged else 'NOT CONVERGED'}; "
            f"{self._estimate.starts_at_best} of {options.starts} starts reached this optimum."
        )
        periods = thinned(self.periods.rename(columns=names), 60)
        return [heading, self.estimates.rename(columns=names), *periods, *self._notes]

    def _document(self) -> Document:
        return encoded(self._record())

    def _record(self) -> FitRecord:
        estimate, problem = self._estimate, self._problem
        point, size = estimate.optimum.point, len(estimate.space.keys)
        estimates = self.estimates.itertuples()
        periods = self.periods.astype({"observed": float}).itertuples()
        return FitRecord(
            observe=problem.observed,
            likelihood=problem.options.likelihood,
            starts=problem.options.starts,
            until=problem.until,
            estimates={row.Index: EstimateRecord(row.value, row.method, [row.low, row.high]) for row in estimates},
            free=self.free,
            log_likelihood=self.log_likelihood,
            aic=self.aic,
            converged=self.converged,
            notes=self._notes,
            reporting=float(estimate.space.values(point)["reporting"]),
            starts_at_best=estimate.starts_at_best,
            periods=[
                PeriodRecord(row.start, row.end, row.observed, row.expected, [row.low, row.high]) for row in periods
            ],
            study=self._study().document(),
            posterior=NormalRecord(
                list(estimate.space.keys), point[:size].tolist(), estimate.covariance[:size, :size].tolist()
            ),
            warnings=self.warnings,
        )

    def _study(self) -> Study:
        """The fitted model, and how the case file was read."""
        problem, start = self._problem, self._configured.calendar.start
        reading = reading_keywords(problem.options) | ({"by": problem.by} if problem.by else {})
        study = self._configured._replace(model=self.model).study()
        return study.with_keywords(start=start and start.isoformat(), until=problem.until, **reading)

    def _tables(self) -> dict[str, pd.DataFrame]:
        return {"estimates": self.estimates, "periods": self.periods}

    def _figure(self) -> "Figure":
        from jaxpolio.plots.fits import fits

        title = self._configured.title
        if "r0" in self.estimates.index:
            r0, low, high = self.estimates.loc["r0", ["value", "low", "high"]]
            when = " at the start" if self._notes else ""
            title += f": R0{when} = {r0:.2f} (95% interval {low:.2f} to {high:.2f})"
        return fits({"": self.periods}, self._time_label, self._data.name, title)

    @property
    def _time_label(self) -> str:
        return f"Time ({self._data.unit}s)" if self._data.unit else self._configured.time_label

    def _failure(self) -> str | None:
        return None if np.isfinite(self.log_likelihood) else "No values of the free parameters can give these counts."


@dataclasses.dataclass(repr=False, eq=False)
class Fits(Result):
    """`fits` has each group's own result, and `summary` a row for every group, fitted or not."""

    fits: dict[str, Fit]
    _groups: dict[str, Periods]
    _skipped: dict[str, str]
    _by: str

    def __post_init__(self) -> None:
        self.warnings = [f"{name}: {message}" for name, fit in self.fits.items() for message in fit.warnings]

    @property
    def summary(self) -> pd.DataFrame:
        rows = []
        for name, periods in self._groups.items():
            row = {"status": self._skipped.get(name, "fitted"), "cases": np.nansum(periods.counts)}
            if fit := self.fits.get(name):
                row |= fit.estimates["value"].to_dict() | {
                    "log_likelihood": fit.log_likelihood,
                    "converged": fit.converged,
                }
                row |= fit.estimates.loc["r0", ["low", "high"]].add_prefix("r0_").to_dict() if "r0" in row else {}
                row["warnings"] = len(fit.warnings)
            rows.append(row)
        return pd.DataFrame(rows, pd.Index(list(self._groups), name=self._by))

    def _sections(self) -> list[Section]:
        sections: list[Section] = [f"{len(self.fits)} of {len(self._groups)} groups were fitted."]
        fitted = self.summary.loc[list(self.fits)]
        wanted = ["cases", "r0", "r0_low", "r0_high", "log_likelihood", "converged", "warnings"]
        if self.fits:
            sections.append(fitted[wanted] if "r0" in fitted else fitted.drop(columns="status"))
        for reason in dict.fromkeys(self._skipped.values()):
            sections.append(
                f"{reason.capitalize()}: {', '.join(n for n, why in self._skipped.items() if why == reason)}."
            )
        return sections

    def _document(self) -> Document:
        rows = self.summary[["status", "cases"]].to_dict("index")
        return {
            "by": self._by,
            "groups": {n: row | (self.fits[n].to_dict() if n in self.fits else {}) for n, row in rows.items()},
        }

    def _tables(self) -> dict[str, pd.DataFrame]:
        return {"summary": self.summary}

    def _figure(self) -> "Figure":
        from jaxpolio.plots.fits import fits

        if not self.fits:
            raise ComputationError("No group could be fitted, so there is nothing to plot.")
        first = next(iter(self.fits.values()))
        return fits(
            {n: fit.periods for n, fit in self.fits.items()},
            first._time_label,
            first._data.name,
            first._configured.title,
        )

    def _failure(self) -> str | None:
        return None if self.fits else "No group has enough cases to fit."
