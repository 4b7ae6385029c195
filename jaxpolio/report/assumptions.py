"""What a report's numbers take as given: the values that were not estimated, and the campaigns."""

import dataclasses
from collections.abc import Mapping

import pandas as pd

from jaxpolio.core.model import definition_of, redefined
from jaxpolio.inference.space import role
from jaxpolio.report.changes import changes_text, rounds_of, rounds_text
from jaxpolio.report.contents import Contents
from jaxpolio.report.page import Answer, Limit, Part
from jaxpolio.results.catalogue import values_table
from jaxpolio.results.display import show
from jaxpolio.sampling.distributions import Distribution
from jaxpolio.sampling.sources import Sampled
from jaxpolio.support.errors import listing

TABLED = "from the table"


def _range_text(distribution: Distribution) -> str:
    numbers = [show(float(each), 3) for each in distribution.arguments]
    if distribution.kind == "uniform":
        return " to ".join(dict.fromkeys(numbers))
    return f"{distribution.kind}({', '.join(numbers)})"


def _uncertain(contents: Contents) -> dict[str, str]:
    """What stands in the place of each value that is not one number."""
    source = contents.members and contents.members.source
    if isinstance(source, Sampled):
        ranges = {name: _range_text(each) for name, each in source.distributions.items()}
        return dict.fromkeys(source.names, "estimated") | ranges
    if source:
        return dict.fromkeys(source.names, TABLED)
    return dict.fromkeys(contents.free, "estimated")


def _value_text(name: str, stated: str, uncertain: Mapping[str, str]) -> str:
    parts = {key: text for key, text in uncertain.items() if key.startswith(f"{name}.")}
    if name in uncertain or not parts:
        return uncertain.get(name, stated)
    if all(text == "estimated" for text in parts.values()):
        return f"{stated}, times an estimated factor" if f"{name}.factor" in parts else "estimated over time"
    return f"{stated}, with {listing((f'{key}: {text}' for key, text in parts.items()), 4)}"


def _assumed(contents: Contents) -> pd.DataFrame:
    model, uncertain = contents.configured.model, _uncertain(contents)
    rows = {}
    for row in values_table(model).to_dict("records"):
        name, is_initial = row["name"], role(row["name"]) in model.compartments
        value = _value_text(name, row["value"], uncertain)
        if not (value.startswith("estimated") or (is_initial and value == "0") or name.endswith(".factor")):
            meaning = f"{row.get('meaning') or model.unit} at the start" if is_initial else row.get("meaning", "")
            rows[name] = {
                "meaning": meaning,
                "value": f"{value} {'' if is_initial or value == TABLED else row.get('unit', '')}".strip(),
            }
    if (fit := contents.fitted) and fit._record.fixed.get("reporting", 1) != 1:
        rows["reporting"] = {"meaning": "share that is counted", "value": show(fit._record.reporting, 3)}
    for name in (fit and fit._record.schedules) or {}:
        rows[name] = {"meaning": "share that is counted", "value": "changes in time"}
    table = pd.DataFrame.from_dict(rows, orient="index").rename_axis("assumed")
    return table.loc[:, (table != "").any()]


def assumptions_answer(contents: Contents) -> Answer:
    model, timeline = contents.configured.model, contents.configured.timeline
    about = f"The model is {model.name}" + (f": {model.description}" if model.description else "")
    more = (
        f" It has {rounds_text(rounds, timeline)}." if (rounds := rounds_of(model, contents.estimated_rounds)) else ""
    )
    definition = definition_of(model)
    more += f" Each one's share is multiplied by {definition.effect}." if rounds and definition.effect else ""
    unscaled = redefined(model, dataclasses.replace(definition, factors=()))
    more += f" It {changes_text(unscaled, model, timeline)}." if definition.factors else ""
    first = " All this is of the first scenario." * bool(contents.scenarios)
    table = _assumed(contents)
    below: list[Part] = [table] if table.size else []
    return Answer("What does this rest on?", [Limit(f"{about.rstrip('.')}.{more}{first}")], below=below)
