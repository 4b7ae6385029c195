"""What was counted, and how its counts are read from a case file.

Each series is a flow or a compartment of the model, or a sum of them.
"""

import dataclasses
import itertools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, cast

from jaxpolio.core.model import Model, definition_of
from jaxpolio.core.strata import Strata
from jaxpolio.core.values import network_of, own_name, strata_of
from jaxpolio.data.cases import read_periods, read_stratified_periods
from jaxpolio.data.periods import Periods, align_samples
from jaxpolio.data.sources import source_table
from jaxpolio.numerics.arrays import sum_terms
from jaxpolio.options.groups import CaseFileSettings, FitSettings
from jaxpolio.support.errors import InputError, choose, listing, match_name

MOST_SERIES = 20


class Observed(NamedTuple):
    """One series: a flow or a compartment, or a sum of them."""

    name: str
    terms: tuple[str, ...]
    summed: bool  # over each period, as flows are. Compartments are read at its end, or on a sample's day.
    joint: str = ""  # for one label's series, the name with its stratum, such as infection@place

    @property
    def family(self) -> str:
        """The series of a family share their reporting and their dispersion."""
        return self.joint or self.name

    def total(self, value_of: Callable[[str], Any]) -> Any:
        """The sum of the series' terms, given a function from a term to its array. It is traceable."""
        return sum_terms([value_of(term) for term in self.terms])


def terms_of(model: Model, name: str) -> list[str]:
    """Split a sum into its terms. A flow's own name may hold a plus, and so may a label."""
    known, strata = model.flows + model.compartments, strata_of(model)
    if not strata.cut(name)[1] and own_name(model, name, among=known) in known:
        return [name]
    terms: list[str] = []
    for part in name.split("+"):
        in_label = terms and strata.cut(terms[-1])[1] and match_name(part.partition("@")[0].strip(), known) not in known
        terms += [terms.pop() + "+" + part] if in_label else [part]
    return [term.strip() for term in terms]


def observed_of(model: Model, typed: str | None, joint: str = "") -> Observed:
    """Parse the name of a series. With none, it is the model's default, or else its only infection."""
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


def _series_by_label(model: Model, observed: Observed) -> dict[tuple[str, ...], Observed]:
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
    pairs = [_split_entry(model, entry) for entry in entries] or [(None, None)]
    if len(pairs) > 1 and not all(column for _, column in pairs):
        raise InputError(f"observe is {listing(entries)}. For several series, give each as NAME=COLUMN.")
    if count and any(column not in (None, count) for _, column in pairs):
        raise InputError(f"count is {count!r}, but observe names the columns. Leave count out.")
    series = {observed_of(model, name): column or count for name, column in pairs}
    if len(series) < len(pairs):
        raise InputError(f"observe names one thing twice: {listing(entries)}. Give each series a flow of its own.")
    return series


def _split_entry(model: Model, entry: str) -> tuple[str | None, str | None]:
    """Split NAME=COLUMN. A flow's own name may hold an equals sign, and so may a column's."""
    if entry in model.flows or "=" not in entry:
        return entry, None
    whole = [flow for flow in model.flows if entry.startswith(f"{flow}=")]
    name = max(whole, key=len, default=entry.partition("=")[0])
    return name.strip(), entry[len(name) + 1 :].strip() or None


def read_groups(
    model: Model, file: object, options: FitSettings, by: str | None
) -> tuple[tuple[Observed, ...], dict[str, tuple[Periods, ...]]]:
    """What is observed, and each group's counts of it. Without `by`, the only group is ""."""
    series = series_of(model, cast(list[str], options.observe or []), options.count)
    found: dict[Observed, dict[str, Periods]] = {}
    for observed, column in series.items():
        found |= _read_series(model, observed, file, dataclasses.replace(options, count=column), by)
    columns = list(found.values())
    groups = {
        name: tuple(each[name] for each in columns) for name in columns[0] if all(name in each for each in columns)
    }
    if (flow := next((place for place, each in enumerate(found) if each.summed), None)) is not None:
        groups = {name: tuple(align_samples(data[flow], each) for each in data) for name, data in groups.items()}
    for first, *others in groups.values():
        for observed, other in zip(list(found)[1:], others, strict=True):
            if other.key != first.key:
                raise _period_mismatch_error({next(iter(found)): first, observed: other}, options.cumulative)
    return tuple(found), groups


def _period_mismatch_error(series: dict[Observed, Periods], cumulative: bool) -> InputError:
    """The error for two series whose periods differ."""
    first, second = series.values()
    names = [repr(periods.name if first.name != second.name else each.name) for each, periods in series.items()]
    unshared = sorted(set(first.table()["end"]) ^ set(second.table()["end"]))
    place = f": only one has a period that ends at {unshared[0]}" if unshared else ""
    remedy = "Choose with --from and --to a span that both have, and leave a cell empty where a count is missing."
    if cumulative:
        remedy = "A missing total joins two periods, so leave that time out of every series, or cut the span with --to."
    return InputError(f"The series {' and '.join(names)} give other periods{place}. {remedy}")


def _read_series(
    model: Model, observed: Observed, file: object, reading: CaseFileSettings, by: str | None
) -> dict[Observed, dict[str, Periods]]:
    """One series, or one for each label that has counts."""
    strata = strata_of(model)
    axes = strata.cells(observed.terms[0]).split
    samples = not observed.summed
    if not axes:
        return {observed: read_periods(file, _reading_for_label(strata, observed, file, reading, by), by, samples)}
    if by:
        raise InputError(
            f"{observed.name} fits the labels together, and --by each group alone. Choose one with --where."
        )
    counts = read_stratified_periods(file, reading, strata, axes, samples)
    return {
        each: {"": counts[labels]} for labels, each in _series_by_label(model, observed).items() if labels in counts
    }


def _reading_for_label(
    strata: Strata, observed: Observed, file: object, reading: CaseFileSettings, by: str | None
) -> CaseFileSettings:
    """The options that read only the observed label's rows, if the file has a column of labels."""
    if not strata:
        return reading
    table, _ = source_table(file, reading)
    where = {table.spelling(column): value for column, value in (reading.where or {}).items()}
    picks = {pick for term in observed.terms for pick in strata.cells(term).picks}
    for column in table.columns:
        if column not in where and strata.word(column) not in strata.axes and column != (by and table.spelling(by)):
            continue
        values = [str(where[column])] if column in where else table.distinct(column).values
        named = strata.word(column) in strata.axes
        rows = {place: value for value in values if (place := strata.place(value)) and (named or not value.isdecimal())}
        if not rows:
            continue
        axis = next(iter(rows))[0]
        chosen = [pick for pick in picks if pick[0] == axis]
        if len(chosen) == 1 and chosen[0] in rows and column != (by and table.spelling(by)):
            where[column] = rows[chosen[0]]
        elif strata.shape[axis] > 1:
            head = strata.cut(observed.terms[0])[0]
            raise InputError(
                f"The rows are of {listing(rows.values(), 5)} in the column {column!r}, which is not what "
                f"{observed.name} counts. Observe {head}@{strata.axes[axis]} to fit each label to its rows, or one "
                "label. To fit a sum, give a file that has it."
            )
    return dataclasses.replace(reading, where=where or None)
