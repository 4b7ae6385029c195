"""What a study or a saved fit says beside its model's values and flows, for `describe`."""

import dataclasses
import math
from collections.abc import Iterator, Mapping
from typing import cast

import pandas as pd

from jaxpolio.core.model import definition_of
from jaxpolio.results.display import Section, show, thinned
from jaxpolio.results.rounding import estimate_of, known
from jaxpolio.storage.saved_fits import FitRecord
from jaxpolio.studies.configuring import ConfiguredModel
from jaxpolio.support.documents import Document

# Keys that have a place of their own in the description.
SHOWN_APART = ("title", "description", "campaign", "scenarios")
HEADINGS = {
    "estimates": "The fit's estimates, with 95% intervals:",
    "campaigns": "Campaigns:",
    "scenarios": "Scenarios, of which the first is the baseline:",
    "options": "Options:",
}


@dataclasses.dataclass(frozen=True)
class StudyDescription:
    configured: ConfiguredModel
    keywords: Mapping[str, object]  # the options that are not at their defaults, as a study would have them
    fit: FitRecord | None

    def introduction(self) -> list[Section]:
        texts = [str(self.keywords[key]) for key in ("title", "description") if self.keywords.get(key)]
        return [*texts, *([_fit_text(self.fit)] if self.fit else [])]

    def sections(self) -> list[Section]:
        timeline, effect = self.configured.timeline, definition_of(self.configured.model).effect
        sections: list[Section] = [f"Time 0 is {timeline.start}."] if timeline.start else []
        for name, table in self.tables().items():
            heading = HEADINGS[name]
            if name == "campaigns" and effect is not None:
                heading = f"Campaigns, with each share multiplied by {show(effect)}:"
            shown = self._rounded(table) if name == "estimates" else table
            sections += [heading, *(thinned(shown, 60) if name == "campaigns" else [shown])]
        return sections

    def tables(self) -> dict[str, pd.DataFrame]:
        """Those that have any rows."""
        scenarios = cast(Mapping[str, Mapping[str, object]], self.keywords.get("scenarios", {}))
        changes = [(name, *row) for name, each in scenarios.items() for row in [*_entries(each)] or [("", "no change")]]
        options = {key: value for key, value in self.keywords.items() if key not in SHOWN_APART}
        tables = {
            "estimates": pd.DataFrame(self._estimates()),
            "campaigns": pd.DataFrame(self._campaigns()).dropna(axis=1, how="all"),
            "scenarios": pd.DataFrame(changes, columns=["scenario", "key", "value"]),
            "options": pd.DataFrame(_entries(options), columns=["key", "value"]),
        }
        return {name: table for name, table in tables.items() if len(table)}

    def document(self) -> Document:
        """The keys that join those of the model."""
        start = self.configured.timeline.start
        parts = {"start": start and str(start), "campaigns": self._campaigns(), "estimates": self._estimates()}
        study = {key.rstrip("_"): value for key, value in self.keywords.items()}
        return {key: value for key, value in (parts | {"study": study}).items() if value}

    def _campaigns(self) -> list[Document]:
        definition, timeline = definition_of(self.configured.model), self.configured.timeline
        return [
            {
                "time": each.time,
                "date": str(date) if (date := timeline.date(each.time)) else None,
                "share": each.share,
                **({"cells": each.aim or "all"} if definition.strata else {}),
            }
            for each in sorted([*definition.campaigns, *definition.calendar], key=lambda each: each.time)
        ]

    def _estimates(self) -> list[Document]:
        rows = []
        for name, each in (self.fit.estimates if self.fit else {}).items():
            low, high = each.interval or (math.nan, math.nan)
            rows.append({"name": name, "value": each.value, "low": low, "high": high, "prior": each.prior})
        return rows

    def _rounded(self, estimates: pd.DataFrame) -> pd.DataFrame:
        """To the digits that each interval allows."""
        rounded = known if self.fit and self.fit.draws else estimate_of
        numbers = estimates[["value", "low", "high"]].astype(float)
        texts = pd.DataFrame([rounded(*row) for row in numbers.to_numpy()], columns=["value", "2.5%", "97.5%"])
        return estimates[["name"]].join(texts).join(estimates[["prior"]].dropna(axis=1, how="all"))


def _fit_text(fit: FitRecord) -> str:
    periods = len({row.end for row in fit.periods})
    counts = " and ".join(dict.fromkeys(fit.families)) + (f" in {periods} periods" if periods else "")
    if not fit.draws:
        return f"A saved maximum-likelihood fit to {counts}. The model has its estimates."
    draws, kind = len(fit.draws[fit.free[0]]), "stochastic model" if fit.stochastic else "ODE"
    return f"A saved posterior of the {kind}, fitted to {counts}, with {draws:,} draws. The model has a central one."


def _entries(table: Mapping[str, object], prefix: str = "") -> Iterator[tuple[str, str]]:
    """Each key with its value as text. One in a table is named as in set.recovery."""
    for key, value in table.items():
        if isinstance(value, Mapping):
            yield from _entries(value, f"{prefix}{key}.")
        elif isinstance(value, list):
            yield prefix + key.rstrip("_"), ", ".join(map(show, value)) or "none"
        else:
            yield prefix + key.rstrip("_"), str(value).lower() if isinstance(value, bool) else show(value)
