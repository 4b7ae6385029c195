"""The result of `describe`: the built-in models, or one model with what its study or its saved fit adds."""

import dataclasses
import math
import os
from collections.abc import Iterator, Mapping
from typing import TYPE_CHECKING, cast

import numpy as np
import pandas as pd

from jaxpolio.core.labelled import is_array
from jaxpolio.core.model import Model, definition_of
from jaxpolio.core.patches import Key
from jaxpolio.core.schedules import Schedule
from jaxpolio.core.strata import CellArray
from jaxpolio.core.values import network_of, prior_of
from jaxpolio.options.groups import ReportHeading
from jaxpolio.results.base import Attribute, Presentation, Result, ResultData
from jaxpolio.results.display import Section, show, thin_rows
from jaxpolio.results.rounding import round_estimate, round_to_interval
from jaxpolio.storage.saved_fits import FitRecord
from jaxpolio.storage.study_files import built_in_studies, read_study
from jaxpolio.studies.configuration import ConfiguredModel
from jaxpolio.support.documents import Document, plain
from jaxpolio.support.errors import InputError, listing

if TYPE_CHECKING:
    from matplotlib.figure import Figure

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
    """What a study or a saved fit says beside its model's values and flows."""

    configured: ConfiguredModel
    keywords: Mapping[str, object]  # the options that are not at their defaults, as a study would have them
    fit: FitRecord | None


def _study_introduction(study: StudyDescription) -> list[Section]:
    texts = [str(study.keywords[key]) for key in ("title", "description") if study.keywords.get(key)]
    return [*texts, *([_fit_text(study.fit)] if study.fit else [])]


def _study_sections(study: StudyDescription) -> list[Section]:
    timeline, effect = study.configured.timeline, definition_of(study.configured.model).effect
    sections: list[Section] = [f"Time 0 is {timeline.start}."] if timeline.start else []
    for name, table in _study_tables(study).items():
        heading = HEADINGS[name]
        if name == "campaigns" and effect is not None:
            heading = f"Campaigns, with each share multiplied by {show(effect)}:"
        shown = _round_estimates(study, table) if name == "estimates" else table
        sections += [heading, *(thin_rows(shown, 60) if name == "campaigns" else [shown])]
    return sections


def _study_tables(study: StudyDescription) -> dict[str, pd.DataFrame]:
    """The tables of estimates, campaigns, scenarios and options that have any rows."""
    scenarios = cast(Mapping[str, Mapping[str, object]], study.keywords.get("scenarios", {}))
    changes = [(name, *row) for name, each in scenarios.items() for row in [*_entries(each)] or [("", "no change")]]
    options = {key: value for key, value in study.keywords.items() if key not in SHOWN_APART}
    tables = {
        "estimates": pd.DataFrame(_estimate_rows(study)),
        "campaigns": pd.DataFrame(_campaign_rows(study)).dropna(axis=1, how="all"),
        "scenarios": pd.DataFrame(changes, columns=["scenario", "key", "value"]),
        "options": pd.DataFrame(_entries(options), columns=["key", "value"]),
    }
    return {name: table for name, table in tables.items() if len(table)}


def _study_document(study: StudyDescription) -> Document:
    """The JSON keys that a study adds to those of its model."""
    start = study.configured.timeline.start
    parts = {"start": start and str(start), "campaigns": _campaign_rows(study), "estimates": _estimate_rows(study)}
    keywords = {key.rstrip("_"): value for key, value in study.keywords.items()}
    return {key: value for key, value in (parts | {"study": keywords}).items() if value}


def _campaign_rows(study: StudyDescription) -> list[Document]:
    definition, timeline = definition_of(study.configured.model), study.configured.timeline
    return [
        {
            "time": each.time,
            "date": str(date) if (date := timeline.date(each.time)) else None,
            "share": each.share,
            **({"cells": each.aim or "all"} if definition.strata else {}),
        }
        for each in sorted([*definition.campaigns, *definition.calendar], key=lambda each: each.time)
    ]


def _estimate_rows(study: StudyDescription) -> list[Document]:
    rows = []
    for name, each in (study.fit.estimates if study.fit else {}).items():
        low, high = each.interval or (math.nan, math.nan)
        rows.append({"name": name, "value": each.value, "low": low, "high": high, "prior": each.prior})
    return rows


def _round_estimates(study: StudyDescription, estimates: pd.DataFrame) -> pd.DataFrame:
    """Round the estimates to the digits that each interval allows."""
    rounded = round_to_interval if study.fit and study.fit.draws else round_estimate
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


@dataclasses.dataclass(frozen=True, eq=False)
class CatalogueData(ResultData):
    """The record behind `Catalogue`."""

    models: dict[str, Model]
    study: StudyDescription | None = None  # what a study, a saved fit or the keywords add to the one model


def _sections(data: CatalogueData) -> list[Section]:
    if len(data.models) == 1:
        (model,) = data.models.values()
        heading = ": ".join(filter(None, [model.name, model.description]))
        strata = [f"Stratum {axis}: {listing(labels, 16)}." for axis, labels in model.strata.items()]
        return [
            *(_study_introduction(data.study) if data.study else []),
            " ".join([f"{heading}." if strata else heading, *strata]),
            values_table(model),
            flows_table(model),
            f"Presets: {', '.join(model.presets) or 'none'}.",
            *(_study_sections(data.study) if data.study else []),
        ]
    studies = [(name, read_study(path).options(ReportHeading).title) for name, path in built_in_studies().items()]
    return [
        *_tables(data).values(),
        pd.DataFrame(studies, columns=["study", "what it is"]),
        "`jaxpolio models NAME` shows a model's values, flows and presets, and a study's options too.",
    ]


def _document(data: CatalogueData) -> Document:
    study = _study_document(data.study) if data.study else {}
    return {name: _model_document(model) | study for name, model in data.models.items()}


def _tables(data: CatalogueData) -> dict[str, pd.DataFrame]:
    if len(data.models) == 1:
        (model,) = data.models.values()
        return {"values": values_table(model), "flows": flows_table(model)} | (
            _study_tables(data.study) if data.study else {}
        )
    rows = [(name, model.description, len(model.presets)) for name, model in data.models.items()]
    return {"models": pd.DataFrame(rows, columns=["model", "what it is", "presets"])}


def _figure(data: CatalogueData) -> "Figure":
    from jaxpolio.catalogue.plots import flow_diagram

    if len(data.models) > 1:
        raise InputError("A flow diagram shows one model. Name it, as in `jaxpolio models sir --plot sir.png`.")
    (model,) = data.models.values()
    return flow_diagram(model.compartments, model.infected, network_of(model).links)


def values_table(model: Model) -> pd.DataFrame:
    rows = []
    definition = definition_of(model)
    for entry in (*model.compartments, *definition.parameter_names, *definition.patches):
        name, value = Key.of(entry).name, definition.current[entry]
        about = definition.declared[name]
        unit = model.unit if name in model.compartments else about.unit
        rows.append(
            (
                entry,
                about.symbol,
                _array_text(value) if isinstance(value, CellArray) else show(value),
                unit,
                about.meaning,
            )
        )
    table = pd.DataFrame(rows, columns=["name", "symbol", "value", "unit", "meaning"])
    return table.loc[:, (table != "").any()]


def _array_text(array: CellArray) -> str:
    shape = " × ".join(str(size) for size in array.numbers.shape if size > 1) or "1"
    return f"{shape} values from {show(float(array.numbers.min()), 3)} to {show(float(array.numbers.max()), 3)}"


def flows_table(model: Model) -> pd.DataFrame:
    def end(index: int | None) -> str:
        return "outside" if index is None else model.compartments[index]

    links = network_of(model).links
    shares = {index: f"a share of {' + '.join(links[i].name for i in of)}" for index, of in network_of(model).shares}
    rows = [
        (link.name, shares.get(i, end(link.source)), end(link.target), link.infection) for i, link in enumerate(links)
    ]
    for each in network_of(model).transports:
        axis = list(model.strata)[each.axis]
        rows.append((each.name, f"each {axis}", "the next" if each.ageing else "the others", False))
    return pd.DataFrame(rows, columns=["flow", "from", "to", "new infections"])


def _model_document(model: Model) -> Document:
    def written(value: object) -> object:
        if is_array(value) and not isinstance(value, np.ndarray):
            return str(value) if isinstance(value, os.PathLike) else "a table"
        return str(value) if isinstance(value, Schedule) else value

    about = definition_of(model).declared
    return {
        "description": model.description,
        "compartments": model.compartments,
        "infected": model.infected,
        **({"strata": model.strata} if model.strata else {}),
        "initial": model.initial,
        "flows": model.flows,
        "parameters": {
            name: vars(about[name]) | {"value": written(value), "prior": prior_of(model, name)}
            for name, value in model.parameters.items()
        },
        "presets": {name: {key: written(value) for key, value in each.items()} for name, each in model.presets.items()},
        "until": model.until,
        "time_unit": model.time_unit,
    }


class Catalogue(Result):
    """`models` has the models by name."""

    models = Attribute[dict[str, Model]]()

    _data: CatalogueData
    _presentation = Presentation(_sections, _document, _tables, _figure)

    def to_dict(self) -> Document:
        return dict(plain(_document(self._data)))
