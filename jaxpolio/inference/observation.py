"""What was counted: one or several series, each a flow or a compartment of the model, or a sum of them."""

import functools
import itertools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jaxpolio.core.model import Model, definition_of
from jaxpolio.core.values import network_of, own_name, strata_of
from jaxpolio.support.errors import InputError, choose, listing, respelled

MOST_SERIES = 20


class Observed(NamedTuple):
    name: str
    terms: tuple[str, ...]
    summed: bool  # over each period, as flows are. Compartments are read at its end, or on a sample's day.
    joint: str = ""  # for one label's series, the name with its stratum, such as infection@place

    @property
    def family(self) -> str:
        """The series of a family share their reporting and their dispersion."""
        return self.joint or self.name


def terms_of(model: Model, name: str) -> list[str]:
    """A flow's own name may hold a plus, and so may a label."""
    known, strata = model.flows + model.compartments, strata_of(model)
    if not strata.cut(name)[1] and own_name(model, name, among=known) in known:
        return [name]
    terms: list[str] = []
    for part in name.split("+"):
        in_label = terms and strata.cut(terms[-1])[1] and respelled(part.partition("@")[0].strip(), known) not in known
        terms += [terms.pop() + "+" + part] if in_label else [part]
    return [term.strip() for term in terms]


def observed_of(model: Model, typed: str | None, joint: str = "") -> Observed:
    infections = network_of(model).infections
    name = typed or definition_of(model).observe or (infections[0] if len(infections) == 1 else None)
    known, strata = model.flows + model.compartments, strata_of(model)
    if name is None:
        raise InputError(f"Say what was counted with --observe: one of {', '.join(known)}.")
    terms = tuple(own_name(model, part, among=known) for part in terms_of(model, name))
    heads = [choose("flow or compartment to observe", strata.cut(term)[0], known) for term in terms]
    if len({head in model.flows for head in heads}) > 1 or len(set(terms)) < len(terms):
        raise InputError(f"observe is {name!r}. Give a sum of different flows, or one of different compartments.")
    if len({strata.cells(term).split for term in terms}) > 1:
        raise InputError(f"observe is {name!r}. Give each term of the sum the same stratum after its @.")
    return Observed("+".join(terms), terms, heads[0] in model.flows, joint)


def by_label(model: Model, observed: Observed) -> dict[tuple[str, ...], Observed]:
    """For a name with strata: the series of each of their labels."""
    strata = strata_of(model)
    labels = itertools.product(*(strata.labels[axis] for axis in strata.cells(observed.terms[0]).split))
    rows = zip(*map(strata.expanded, observed.terms), strict=True)
    return {
        own: Observed("+".join(terms), terms, observed.summed, observed.name)
        for own, terms in zip(labels, rows, strict=True)
    }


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


def saved_terms(model: Model, series: Sequence[Observed]) -> tuple[str, ...]:
    """What a kernel must save."""
    families = dict.fromkeys(each.family for each in series)
    return tuple(dict.fromkeys(term for family in families for term in terms_of(model, family)))


def in_periods(series: Sequence[Observed], saved: Sequence[str], paths: np.ndarray, places: np.ndarray) -> np.ndarray:
    """From paths [time, saved row, ...] to what each series has in each period, [series, period, ...].

    The paths hold each flow's total since the time before. `places` is as `Problem.places` gives it.
    """
    rows, row_of = [], {name: row for row, name in enumerate(saved)}
    for observed, (starts, ends) in zip(series, places, strict=True):
        found = functools.reduce(np.add, [paths[ends, row_of[term]] for term in observed.terms])
        if observed.summed:
            found[starts == ends] = 0
        rows.append(found)
    return np.array(rows)


def positive_flags(
    series: Sequence[Observed], rows: Sequence[str], counts: np.ndarray, places: np.ndarray, times: int
) -> np.ndarray:
    """[row, time]: 1 where that observed row is compared with a count above 0. `counts` is [series, period].

    The likelihood of such a count depends on the logarithm of what is expected, so that needs relative accuracy.
    """
    flags, row_of = np.zeros((len(rows), times)), {name: row for row, name in enumerate(rows)}
    for observed, (_, ends), own in zip(series, places, counts, strict=True):
        flags[np.ix_([row_of[term] for term in observed.terms], ends[own > 0])] = 1
    return flags
