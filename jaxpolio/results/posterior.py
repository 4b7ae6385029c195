"""The result of a fit with priors."""

from collections.abc import Callable
from typing import TYPE_CHECKING, cast

import pandas as pd

from jaxpolio.core.model import Model
from jaxpolio.inference.problems import Problem
from jaxpolio.results.diagnostics import (
    note_texts,
)
from jaxpolio.results.display import Section, chance_text, show
from jaxpolio.results.estimates import FORESEEN, Fitted, misfit_lead, with_misfit_line
from jaxpolio.results.inference_data import inference_data_bytes
from jaxpolio.sampling.distributions import parse_distribution
from jaxpolio.storage.folder_layout import parquet_bytes
from jaxpolio.storage.saved_fits import FitRecord

if TYPE_CHECKING:
    from matplotlib.figure import Figure

EXPLANATION = (
    "value is the median. fixed_by says whether the data or the prior decides a value, or one end of its interval. "
    "Other verbs use the draws where they can, and else one central draw."
)


class Posterior(Fitted):
    """`estimates` has each value's median, 95% interval, mean, sd and prior. `draws` has a row a draw.

    For the stochastic model, `extinct` is the chance that the infection is gone after the last count.
    `model` has one central draw. `save` also takes a .parquet file for the draws, and a .nc file for ArviZ.
    """

    def __init__(self, record: FitRecord, model: Model, problem: Problem) -> None:
        super().__init__(record, model, problem)
        self.draws = pd.DataFrame(record.draws)
        self.log_evidence = cast(float, record.log_evidence)
        self.extinct = record.extinct

    def _heading(self) -> str:
        verdict = "Converged: its independent runs agree" if self.converged else "NOT CONVERGED"
        draws = f"The posterior has {len(self.draws):,} draws"
        if chance := self._record.stochastic:
            draws = (
                f"The model is stochastic, on steps of at most {chance.dt:.3g}. {draws}, worth about "
                f"{show(chance.effective_draws, 2)} independent ones, from filters of {chance.particles:,} particles"
            )
        evidence = f"Log evidence {self.log_evidence:.2f} ± {self._record.log_evidence_error:.2f}"
        return f"{self._subject} {draws}. {verdict}. {evidence}."

    def _findings(self) -> list[str]:
        if self.extinct is None:
            return []
        end = self.periods.dropna(subset="observed")["end"].max()
        gone = f"the chance that the infection is gone by then is {chance_text(self.extinct)}"
        return [f"Given the counts up to {self._when(end)}, {gone}."]

    def _sections(self) -> list[Section]:
        periods = self._shown_periods() + [FORESEEN] * bool(self._record.stochastic)
        lead = [*misfit_lead(self), self._heading(), *self._findings()]
        return [*lead, self._shown_estimates(), EXPLANATION, *periods, *note_texts(self.diagnostics)]

    def _tables(self) -> dict[str, pd.DataFrame]:
        return super()._tables() | {"draws": self.draws}

    def _exports(self) -> dict[str, Callable[[], bytes]]:
        return {
            ".parquet": lambda: parquet_bytes(self.draws),
            ".nc": lambda: inference_data_bytes(self._record, self._problem),
        }

    def _figure(self) -> "Figure":
        from jaxpolio.plots.posteriors import posterior_figure

        space, priors = self._problem.space, {}
        for name, domain in zip(space.names, space.domains, strict=True):
            distribution = parse_distribution(name, self._record.estimates[name].prior, 0, domain)
            priors[name] = distribution.below_cut
        title = with_misfit_line(self._title, self)
        return posterior_figure(self.draws[self.free], priors, self._panels(), self._time_label, title)
