"""Along the range of one value: where R0 crosses 1, and how the equilibria move."""

import re
from typing import TypedDict

import numpy as np
import pandas as pd

from jaxpolio.analysis.equilibria import VERDICTS, by_threshold, find_equilibria
from jaxpolio.analysis.field import field_of, totals_of
from jaxpolio.analysis.invasion import crossings, invasion
from jaxpolio.analysis.persistence import persistence
from jaxpolio.core.domains import within
from jaxpolio.core.model import Model
from jaxpolio.core.patches import FACTOR, Key
from jaxpolio.core.values import domain_of, levels_of, network_of, own_name, resolve, strata_of, system_of
from jaxpolio.engine.sizing import is_large
from jaxpolio.support.errors import InputError

SWEEP_POINTS = 81


class Threshold(TypedDict):
    name: str
    value: float | None  # the crossing that is nearest to the present value
    values: list[float]
    folds: list[float]
    persists: list[tuple[float | None, float | None]]  # the ranges in which infection can, with R0 below 1


def _key(model: Model, typed: str) -> str:
    """An array stands for its common factor."""
    name = own_name(model, typed)
    levels = levels_of(model, name) if strata_of(model) else ()
    return levels[0] if len(levels) == 1 and Key.of(levels[0]).part == FACTOR else resolve(model, name)


def threshold_of(model: Model, typed: str) -> Threshold:
    name = _key(model, typed)
    values = crossings(model, name)
    folds, ranges = ([], []) if is_large(system_of(model)) else persistence(model, name, values)
    return Threshold(name=name, value=next(iter(values), None), values=values, folds=folds, persists=ranges)


def parse_sweep(model: Model, text: str) -> tuple[str, np.ndarray]:
    match = re.fullmatch(r"\s*([\w. -]+?(?:@[^=]*)?)\s*=([^:]+):([^:]+)", text)
    if not match:
        raise InputError(f"sweep is {text!r}. Give NAME=A:B, such as transmission=0:4.")
    name = _key(model, match[1].strip())
    low, high = (within(f"An end of the sweep of {name}", end, domain_of(model, name)) for end in match.groups()[1:])
    if low >= high:
        raise InputError(f"sweep is {text!r}. Give the lower end first.")
    return name, np.linspace(low, high, SWEEP_POINTS)


def sweep_table(model: Model, name: str, points: np.ndarray) -> pd.DataFrame:
    found, rows = invasion(model, {name: points}), []
    guesses: list[np.ndarray] = []
    for value, r0, state in zip(points, found["r0"], found["state"], strict=True):
        if is_large(system_of(model)):
            equilibria = by_threshold(r0, state)
        else:
            equilibria = find_equilibria(field_of(model, {name: value}, by_cell=True), state, 96, guesses)
        guesses = [each.state for each in equilibria]
        for each in equilibria:
            totals = totals_of(network_of(model), each.state)
            infected = totals[list(network_of(model).invaders)].sum()
            rows.append((value, r0, each.kind, VERDICTS[each.stable], infected, *totals))
    first = f"initial_{name}" if name in model.compartments else name
    return pd.DataFrame(rows, columns=[first, "r0", "kind", "verdict", "infected", *model.compartments])
