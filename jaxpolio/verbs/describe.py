"""`models`: what is built in, or all about one model."""

import dataclasses
from typing import Any, Unpack

import pandas as pd

from jaxpolio.core.model import Model, definition_of
from jaxpolio.core.schedules import Schedule
from jaxpolio.core.values import network_of
from jaxpolio.models.loading import BUILT_IN
from jaxpolio.results.base import Result, Section, show
from jaxpolio.storage.study_files import built_in_studies, read_study
from jaxpolio.studies.configuring import Source
from jaxpolio.studies.fitted import setup_of
from jaxpolio.support.documents import plain
from jaxpolio.support.errors import InputError
from jaxpolio.verbs.calling import Common, verb


def values_table(model: Model) -> pd.DataFrame:
    rows = [
        (name, each.symbol, show(value), model.unit if name in model.compartments else each.unit, each.meaning)
        for name, value in (model.initial | model.parameters).items()
        for each in [definition_of(model).declared[name]]
    ]
    table = pd.DataFrame(rows, columns=["name", "symbol", "value", "unit", "meaning"])
    return table.loc[:, (table != "").any()]


def flows_table(model: Model) -> pd.DataFrame:
    def end(index: int | None) -> str:
        return "outside" if index is None else model.compartments[index]

    rows = [(link.name, end(link.source), end(link.target), link.infection) for link in network_of(model).links]
    return pd.DataFrame(rows, columns=["flow", "from", "to", "new infections"])


@dataclasses.dataclass(repr=False, eq=False)
class Catalogue(Result):
    models: dict[str, Model]
    warnings: list[str] = dataclasses.field(default_factory=list)

    def _sections(self) -> list[Section]:
        if len(self.models) == 1:
            (model,) = self.models.values()
            heading = ": ".join(filter(None, [model.name, model.description]))
            return [heading, *self._tables().values(), f"Presets: {', '.join(model.presets) or 'none'}."]
        studies = [(name, read_study(path)["title"]) for name, path in built_in_studies().items()]
        return [
            *self._tables().values(),
            pd.DataFrame(studies, columns=["study", "what it is"]),
            "`jaxpolio models NAME` shows a model's values, flows and presets.",
        ]

    def _document(self) -> dict[str, Any]:
        def described(model: Model) -> dict[str, Any]:
            parameters = {
                name: vars(definition_of(model).declared[name])
                | {"value": str(value) if isinstance(value, Schedule) else value}
                for name, value in model.parameters.items()
            }
            presets = {
                name: {key: str(value) if isinstance(value, Schedule) else value for key, value in values.items()}
                for name, values in model.presets.items()
            }
            about = {
                key: getattr(model, key) for key in ("description", "compartments", "infected", "initial", "flows")
            }
            return about | {
                "parameters": parameters,
                "presets": presets,
                "until": model.until,
                "time_unit": model.time_unit,
            }

        return {name: described(model) for name, model in self.models.items()}

    def to_dict(self) -> dict[str, Any]:
        return dict(plain(self._document()))

    def _tables(self) -> dict[str, pd.DataFrame]:
        if len(self.models) == 1:
            (model,) = self.models.values()
            return {"values": values_table(model), "flows": flows_table(model)}
        rows = [(name, model.description, len(model.presets)) for name, model in self.models.items()]
        return {"models": pd.DataFrame(rows, columns=["model", "what it is", "presets"])}

    def _figure(self) -> Any:
        from jaxpolio.plots.diagram import flow_diagram

        if len(self.models) > 1:
            raise InputError("A flow diagram shows one model. Name it, as in `jaxpolio models sir --plot sir.png`.")
        (model,) = self.models.values()
        return flow_diagram(model.compartments, model.infected, network_of(model).links)


@verb
def describe(model: Source | None = None, **common: Unpack[Common]) -> Catalogue:
    """List the built-in models and studies, or one model's values and flows. Its plot is the flow diagram."""
    models = [setup_of(source, common).model for source in (BUILT_IN if model is None else [model])]
    return Catalogue({each.name: each for each in models})
