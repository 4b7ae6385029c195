"""Checks of a stored record's fields. Each raises a FieldError that names the field."""

import datetime
import math
from collections.abc import Collection, Iterable, Sequence

from jaxpolio.storage.codec import FieldError


def require(condition: object, field: str, fault: str) -> None:
    if not condition:
        raise FieldError(field, fault)


def require_keys(field: str, present: Collection[str], wanted: Iterable[str]) -> None:
    for key in wanted:
        require(key in present, f"{field}.{key}".lstrip("."), "is missing")


def require_finite(field: str, numbers: Sequence[float | None], size: int | None = None) -> None:
    """That these are finite numbers, and `size` of them if that is given."""
    require(size in (None, len(numbers)), field, f"has {len(numbers):,} values in place of {size or 0:,}")
    finite = all(isinstance(each, int | float) and math.isfinite(each) for each in numbers)
    require(finite, field, "has a value that is no finite number")


def require_periods(field: str, spans: Sequence[tuple[float | str, float | str]]) -> None:
    """That the starts and ends of one series' periods are all dates or all numbers, and follow each other."""
    require(spans, field, "has none for one of the series")
    edges = [edge for span in spans for edge in span]
    if isinstance(edges[0], str):
        times = [_day(field, edge) for edge in edges]
    else:
        require_finite(f"{field}[].start or end", edges)  # type: ignore[arg-type]
        times = [float(edge) for edge in edges]
    ends = times[1::2]
    require(times == sorted(times) and len(set(ends)) == len(ends), field, "has a start or an end that is out of order")


def _day(field: str, date: float | str) -> float:
    try:
        return datetime.date.fromisoformat(date).toordinal()  # type: ignore[arg-type]
    except (TypeError, ValueError):
        raise FieldError(field, f"has the start or end {date!r:.40}, which is no date") from None
