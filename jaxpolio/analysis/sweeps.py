"""Along the range of one value: where R0 crosses 1, and how the equilibria move."""

import re
from typing import TypedDict

import numpy as np
import pandas as pd

from jaxpolio.analysis.equilibria import VERDICTS, by_periodic_r0, by_threshold, find_equilibria
from jaxpolio.analysis.field import field_of, totals_of
from jaxpolio.analysis.invasion import crossings, invasion
from jaxpolio.analysis.periodic import periodic_crossings, periodic_r0s
from jaxpolio.analysis.persistence import persistence
from jaxpolio.analysis.timing import is_forced
from jaxpolio.core.domains import within
from jaxpolio.core.model import Model
from jaxpolio.core.patches import FACTOR, Key
from jaxpolio.core.values import domain_of, levels_of, network_of, own_name, resolve, strata_of, system_of
from jaxpolio.engine.sizing import is_large
from jaxpolio.support.errors import InputError

SWEEP_POINTS = 81
UNKNOWN = "unknown"  # the verdict at a point of a sweep whose periodic R0 was not found


class Threshold(TypedDict):
    name: str
    value: float | None  # the crossing that is nearest to the present value
    values: list[float]
    folds: list[float]
    persists: list[tuple[float | None, float | None]]  # the ranges with a stable endemic equilibrium and R0 below 1


def _key(model: Model, typed: str) -> str:
    """An array stands for its common factor."""
    name = own_name(model, typed)
    levels = levels_of(model, name) if strata_of(model) else ()
    return levels[0] if len(levels) == 1 and Key.of(levels[0]).part == FACTOR else resolve(model, name)


def threshold_of(model: Model, typed: str, is_periodic: bool, period: float | None) -> Threshold:
    """Where R0 crosses 1, or the periodic R0 if `is_periodic`. `period` is that of the flows' own use of `t`."""
    name = _key(model, typed)
    values = periodic_crossings(model, period, name) if is_periodic else crossings(model, name)
    folds, ranges = ([], []) if is_large(system_of(model)) or is_forced(model) else persistence(model, name, values)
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


def sweep_table(model: Model, name: str, points: np.ndarray, is_periodic: bool, period: float | None) -> pd.DataFrame:
    """A row for each equilibrium at each of the `points`. If `is_periodic`, the last column is the periodic R0."""
    found, rows = invasion(model, {name: points}), []
    periodic = periodic_r0s(model, period, {name: points}) if is_periodic else np.full(len(points), np.nan)
    guesses: list[np.ndarray] = []
    for value, r0, state, periodic_r0 in zip(points, found["r0"], found["state"], periodic, strict=True):
        field = field_of(model, {name: value}, by_cell=True)
        is_searched = not is_large(system_of(model))
        equilibria = find_equilibria(field, state, 96, guesses) if is_searched else by_threshold(r0, state)
        guesses = [each.state for each in equilibria]
        for each in by_periodic_r0(field, equilibria, state, r0, periodic_r0):
            totals = totals_of(network_of(model), each.state)
            infected = totals[list(network_of(model).invaders)].sum()
            verdict = UNKNOWN if is_periodic and np.isnan(periodic_r0) else VERDICTS[each.stable]
            rows.append((value, r0, each.kind, verdict, infected, *totals, periodic_r0))
    first = f"initial_{name}" if name in model.compartments else name
    table = pd.DataFrame(rows, columns=[first, "r0", "kind", "verdict", "infected", *model.compartments, "periodic_r0"])
    return table if is_periodic else table.iloc[:, :-1]
