"""What was counted: one or several series, each a flow or a compartment of the model, or a sum of them."""

import functools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jaxpolio.core.model import Model, definition_of
from jaxpolio.core.values import network_of, own_name
from jaxpolio.support.errors import InputError, choose, listing

MOST_SERIES = 20


class Observed(NamedTuple):
    name: str
    terms: tuple[str, ...]
    summed: bool  # over each period, as flows are. Compartments are read at its end.


def observed_of(model: Model, typed: str | None) -> Observed:
    infections = [link.name for link in network_of(model).links if link.infection]
    name = typed or definition_of(model).observe or (infections[0] if len(infections) == 1 else None)
    known = model.flows + model.compartments
    if name is None:
        raise InputError(f"Say what was counted with --observe: one of {', '.join(known)}.")
    # A flow's own name may hold a plus.
    parts = [name] if own_name(model, name, among=known) in known else [part.strip() for part in name.split("+")]
    terms = tuple(choose("flow or compartment to observe", own_name(model, part, among=known), known) for part in parts)
    if len({term in model.flows for term in terms}) > 1 or len(set(terms)) < len(terms):
        raise InputError(f"observe is {name!r}. Give a sum of different flows, or one of different compartments.")
    return Observed("+".join(terms), terms, terms[0] in model.flows)


def series_of(model: Model, entries: Sequence[str], count: str | None) -> dict[Observed, str | None]:
    """From entries NAME or NAME=COLUMN: each series, with its column. `count` is the column of a lone NAME."""
    if len(entries) > MOST_SERIES:
        raise InputError(f"There are {len(entries)} series to observe; the limit is {MOST_SERIES}. Give fewer.")
    pairs = [_split(model, entry) for entry in entries] or [(None, None)]
    if len(pairs) > 1 and not all(column for _, column in pairs):
        raise InputError(f"observe is {listing(entries)}. For several series, give each as NAME=COLUMN.")
    if count and any(column not in (None, count) for _, column in pairs):
        raise InputError(f"count is {count!r}, but observe names the columns. Leave count out.")
    series = {observed_of(model, name): column or count for name, column in pairs}
    if len(series) < len(pairs):
        raise InputError(f"observe names one thing twice: {listing(entries)}. Give each series a flow of its own.")
    return series


def _split(model: Model, entry: str) -> tuple[str | None, str | None]:
    """A flow's own name may hold an equals sign, and so may a column's."""
    if entry in model.flows or "=" not in entry:
        return entry, None
    whole = [flow for flow in model.flows if entry.startswith(f"{flow}=")]
    name = max(whole, key=len, default=entry.partition("=")[0])
    return name.strip(), entry[len(name) + 1 :].strip() or None


def saved_terms(series: Sequence[Observed]) -> tuple[str, ...]:
    return tuple(dict.fromkeys(term for each in series for term in each.terms))


def in_periods(
    series: Sequence[Observed], saved: Sequence[str], paths: np.ndarray, starts: np.ndarray, ends: np.ndarray
) -> np.ndarray:
    """From paths [time, saved value, ...] to what each series has in each period, [series, period, ...]."""
    rows = []
    for observed in series:
        total = functools.reduce(np.add, [paths[:, saved.index(term)] for term in observed.terms])
        rows.append(total[ends] - total[starts] if observed.summed else total[ends])
    return np.array(rows)
