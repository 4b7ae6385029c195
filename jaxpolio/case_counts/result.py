"""The result of `read_cases`."""

import dataclasses
import re
from typing import TYPE_CHECKING

import pandas as pd

from jaxpolio.data.periods import Periods, int_if_whole
from jaxpolio.data.times import MODEL_TIME, UNIT_COLUMN
from jaxpolio.results.base import Attribute, Presentation, Result, ResultData
from jaxpolio.results.display import Section
from jaxpolio.support.documents import Document

if TYPE_CHECKING:
    from matplotlib.figure import Figure

MOST_SHOWN = 60


def _cell_text(value: object) -> str:
    """2.125 is written 2.1250, which cannot be read back as two thousand."""
    text = "" if value is None else str(value)
    return text + "0" if re.fullmatch(r"[1-9]\d{0,2}\.\d{3}", text) else text


@dataclasses.dataclass(frozen=True, eq=False)
class CasesData(ResultData):
    """The record behind `Cases`."""

    periods: pd.DataFrame
    series: Periods  # the same counts, with their calendar and their column's name


def _rows(data: CasesData, chosen: slice | list[int] = slice(None)) -> list[Document]:
    columns = [map(int_if_whole, column.tolist()) for _, column in data.periods.iloc[chosen].items()]
    return [{"start": start, "end": end, "count": count} for start, end, count in zip(*columns, strict=True)]


def _sections(data: CasesData) -> list[Section]:
    counts, unit = data.periods["count"], data.series.unit
    first, peak, last = _rows(data, [0, int(counts.idxmax()), -1])
    scale = "" if data.series.first_day else f" {unit or 'time'}"
    sections: list[Section] = [
        f"{data.series.name}: {len(counts):,} periods from{scale} {first['start']} to {last['end']}, "
        f"{counts.isna().sum():,} of them missing. The sum is {counts.sum():,.12g}, "
        f"and the peak is {peak['count']:,.12g} in the period that ends at{scale} {peak['end']}."
    ]
    if len(counts) <= MOST_SHOWN:
        return [*sections, data.periods]
    ends = pd.concat([data.periods.head(10), data.periods.tail(10)])
    return [*sections, "These are the first and the last ten. --json and --out give all.", ends]


def _document(data: CasesData) -> Document:
    return {"unit": data.series.unit, "periods": _rows(data)}


def _tables(data: CasesData) -> dict[str, pd.DataFrame]:
    # As text, whole counts stay whole beside a missing one.
    table = pd.DataFrame(_rows(data), dtype=object).map(_cell_text)
    if not data.series.first_day:
        table[UNIT_COLUMN] = data.series.unit or MODEL_TIME
    return {"periods": table}


def _figure(data: CasesData) -> "Figure":
    from jaxpolio.case_counts.plots import counts_figure

    series = data.series
    return counts_figure(series.starts, series.ends, series.counts, series.first_day, series.unit, series.name)


class Cases(Result):
    """`periods` has each period's start, end and count. Dates are inclusive, and a missing count is NaN."""

    periods = Attribute[pd.DataFrame]()

    _data: CasesData
    _presentation = Presentation(_sections, _document, _tables, _figure)
