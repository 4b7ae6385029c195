"""The result of `describe`."""

import dataclasses
import os
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from jaxpolio.core.cell_arrays import CellArray
from jaxpolio.core.labelled import is_array
from jaxpolio.core.model import Model, definition_of
from jaxpolio.core.patches import Key
from jaxpolio.core.schedules import Schedule
from jaxpolio.core.values import network_of, prior_of
from jaxpolio.options.own import About
from jaxpolio.results.base import Result
from jaxpolio.results.display import Section, show
from jaxpolio.results.study_description import StudyDescription
from jaxpolio.storage.study_files import built_in_studies, read_study
from jaxpolio.support.diagnostics import Diagnostic
from jaxpolio.support.documents import Document, plain
from jaxpolio.support.errors import InputError, listing

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclasses.dataclass(repr=False, eq=False)
class Catalogue(Result):
    models: dict[str, Model]
    diagnostics: list[Diagnostic] = dataclasses.field(default_factory=list)
    _study: StudyDescription | None = None  # what a study, a saved fit or the keywords add to the one model

    def _sections(self) -> list[Section]:
        if len(self.models) == 1:
            (model,) = self.models.values()
            heading = ": ".join(filter(None, [model.name, model.description]))
            strata = [f"Stratum {axis}: {listing(labels, 16)}." for axis, labels in model.strata.items()]
            return [
                *(self._study.introduction() if self._study else []),
                " ".join([f"{heading}." if strata else heading, *strata]),
                values_table(model),
                flows_table(model),
                f"Presets: {', '.join(model.presets) or 'none'}.",
                *(self._study.sections() if self._study else []),
            ]
        studies = [(name, read_study(path).options(About).title) for name, path in built_in_studies().items()]
        return [
            *self._tables().values(),
            pd.DataFrame(studies, columns=["study", "what it is"]),
            "`jaxpolio models NAME` shows a model's values, flows and presets, and a study's options too.",
        ]

    def _document(self) -> Document:
        study = self._study.document() if self._study else {}
        return {name: _described(model) | study for name, model in self.models.items()}

    def to_dict(self) -> Document:
        return dict(plain(self._document()))

    def _tables(self) -> dict[str, pd.DataFrame]:
        if len(self.models) == 1:
            (model,) = self.models.values()
            return {"values": values_table(model), "flows": flows_table(model)} | (
                self._study.tables() if self._study else {}
            )
        rows = [(name, model.description, len(model.presets)) for name, model in self.models.items()]
        return {"models": pd.DataFrame(rows, columns=["model", "what it is", "presets"])}

    def _figure(self) -> "Figure":
        from jaxpolio.plots.diagram import flow_diagram

        if len(self.models) > 1:
            raise InputError("A flow diagram shows one model. Name it, as in `jaxpolio models sir --plot sir.png`.")
        (model,) = self.models.values()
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


def _described(model: Model) -> Document:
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
