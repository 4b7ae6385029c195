"""The wording of all the warnings and notes about an ensemble's distributions and its table of members."""

from collections.abc import Iterable, Mapping
from pathlib import Path

import numpy as np

from jaxpolio.core.patches import FACTOR, Key
from jaxpolio.sampling.distributions import Distribution
from jaxpolio.support.diagnostics import Diagnostic, note, warning
from jaxpolio.support.errors import listing

PAIRED_BY_ORDER = note(
    "member_series_paired_by_order", "The table's Series have different indexes, and were paired by their order."
)


def vary_notes(distributions: Mapping[str, Distribution]) -> list[Diagnostic]:
    """Return notes on what the text of `--vary` does not show: truncation, percentages of zero, and factors."""
    notes = [
        note(
            "distribution_truncated",
            f"{name} is cut to its domain ({each.domain.words}), "
            f"outside which {1 - each.domain_mass[1]:.1%} of it lay.",
            name=name,
            share_outside=1 - each.domain_mass[1],
        )
        for name, each in distributions.items()
        if each.domain_mass[1] < 0.999
    ]
    if still := [name for name, each in distributions.items() if each.arguments == (0, 0)]:
        message = f"A percentage of 0 is 0, so these do not vary: {listing(still)}."
        notes.append(note("percentage_of_zero", message, names=still))
    return notes + factor_notes(distributions)


def factor_warnings(distributions: Mapping[str, Distribution]) -> list[Diagnostic]:
    """Warn of up to three factors whose median is far from 1, as if it were meant for the cells' own numbers."""
    medians = {key: float(each.quantile(np, np.array(0.5))) for key, each in distributions.items()}
    return [
        warning(
            "factor_far_from_1",
            f"{key} is about {median:.3g}, and it multiplies the numbers that its cells have. If those numbers "
            "themselves were meant, name single cells, or first give them all one number with --set.",
            name=key,
            median=median,
        )
        for key, median in medians.items()
        if Key.of(key).part == FACTOR and not 0.2 <= median <= 5
    ][:3]


def factor_notes(keys: Iterable[str]) -> list[Diagnostic]:
    factors = [key for key in keys if Key.of(key).part == FACTOR]
    message = f"A factor multiplies all of its cells alike, and is 1 in the model as it stands: {listing(factors)}."
    return [note("factor_multiplies_cells", message, names=factors)] if factors else []


def skipped_column_notes(headers: list[str]) -> list[Diagnostic]:
    message = f"These columns of the table hold text or nothing, and were skipped: {listing(map(repr, headers))}."
    return [note("member_columns_skipped", message, columns=headers)] if headers else []


def skipped_index_notes(levels: list[object]) -> list[Diagnostic]:
    message = f"The table's index, {listing(map(repr, levels))}, was skipped."
    return [note("member_columns_skipped", message, columns=list(map(str, levels)))] if levels else []


def unnamed_column_skipped(path: Path) -> Diagnostic:
    message = f"The first column of {path.name} has no name, and was skipped."
    return note("member_columns_skipped", message, file=path.name)


def reading_notes(warnings: Iterable[Diagnostic]) -> list[Diagnostic]:
    """The warnings from reading a file of members, as notes. Each has its warning's code as its `cause`."""
    return [note("member_file_reading", each.message, cause=each.code, **each.data) for each in warnings]
