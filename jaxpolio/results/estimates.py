"""The result of a fit, and of one fit for each group in a file."""

import dataclasses
from typing import Any

import numpy as np
import pandas as pd

from jaxpolio.analysis.caveats import timing_notes
from jaxpolio.core.model import Model
from jaxpolio.data.periods import Periods
from jaxpolio.data.reading import Reading
from jaxpolio.inference.estimation import Estimate
from jaxpolio.inference.space import Space
from jaxpolio.results.base import Result, Section, show, thinned
from jaxpolio.storage.study_files import FORMAT_VERSION
from jaxpolio.studies.configuring import ConfiguredModel
from jaxpolio.support.errors import ComputationError


@dataclasses.dataclass(repr=False, eq=False)
class Fit(Result):
    """`estimates` and `periods` have 95% intervals, and `model` has the estimates. `ensemble` forecasts from it."""

    _estimate: Estimate
    _space: Space
    _data: Periods
    _configured: ConfiguredModel
    _about: dict[str, Any]
    _reading: Reading

    def __post_init__(self) -> None:
        self.estimates, self.free = self._estimate.table, list(self._space.names)
        self.log_likelihood, self.converged = self._estimate.log_likelihood, self._estimate.converged
        self._notes = timing_notes(self._configured.model, "R0") if "r0" in self.estimates.index else []
        self.aic = 2 * len(self.free) - 2 * self.log_likelihood
        self.warnings = self._data.warnings + self._estimate.warnings
        columns = dict(zip(("expected", "low", "high"), self._estimate.bands, strict=True))
        self.periods = self._data.table().rename(columns={"count": "observed"}).assign(**columns)

    @property
    def model(self) -> Model:
        model = self._configured.model.replace(**self.estimates["value"][list(self._space.keys)])
        model.until = self._about["until"]
        return model

    def _sections(self) -> list[Section]:
        about, names = self._about, {"low": "2.5%", "high": "97.5%"}
        heading = (
            f"{self._configured.title}: {about['observe']} fitted to {self._data.name} in "
            f"{self.periods['observed'].count()} "
            f"periods ({about['likelihood']}). Log-likelihood {show(self.log_likelihood)}, AIC {show(self.aic)}. "
            f"{'Converged' if self.converged else 'NOT CONVERGED'}; {self._estimate.starts_at_best} of "
            f"{about['starts']} "
            "starts reached this optimum."
        )
        return [
            heading,
            self.estimates.rename(columns=names),
            *thinned(self.periods.rename(columns=names), 60),
            *self._notes,
        ]

    def _document(self) -> dict[str, Any]:
        def with_interval(row: dict[str, Any]) -> dict[str, Any]:
            return {k: v for k, v in row.items() if k not in ("low", "high")} | {"interval": [row["low"], row["high"]]}

        keys, study = self._space.keys, self._configured._replace(model=self.model).study()
        span = {"start": study["start"] and study["start"].isoformat(), "until": self._about["until"]}
        return {
            "format_version": FORMAT_VERSION,
            **self._about,
            "estimates": {name: with_interval(row) for name, row in self.estimates.to_dict("index").items()},
            **{name: getattr(self, name) for name in ("free", "log_likelihood", "aic", "converged")},
            "notes": self._notes,
            "reporting": self._space.values(self._estimate.point)["reporting"],
            "starts_at_best": self._estimate.starts_at_best,
            "periods": [with_interval(row) for row in self.periods.astype({"observed": float}).to_dict("records")],
            "study": study | span | self._reading.study(),
            "posterior": {
                "names": keys,
                "mean": self._estimate.point[: len(keys)],
                "covariance": self._estimate.covariance[: len(keys), : len(keys)],
            },
        }

    def _tables(self) -> dict[str, pd.DataFrame]:
        return {"estimates": self.estimates, "periods": self.periods}

    def _figure(self) -> Any:
        from jaxpolio.plots.fits import fits

        title = self._configured.title
        if "r0" in self.estimates.index:
            title += f": R0{' at the start' * bool(self._notes)}" + " = {:.2f} (95% interval {:.2f} to {:.2f})".format(
                *self.estimates.loc["r0"]
            )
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

    def _document(self) -> dict[str, Any]:
        rows = self.summary[["status", "cases"]].to_dict("index")
        return {
            "by": self._by,
            "groups": {n: row | (self.fits[n].to_dict() if n in self.fits else {}) for n, row in rows.items()},
        }

    def _tables(self) -> dict[str, pd.DataFrame]:
        return {"summary": self.summary}

    def _figure(self) -> Any:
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
