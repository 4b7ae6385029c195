"""The result of `read_cases`."""

import dataclasses
import re
from typing import TYPE_CHECKING

import pandas as pd

from jaxpolio.data.clocks import MODEL_TIME, UNIT_COLUMN
from jaxpolio.data.periods import Periods, whole_or_not
from jaxpolio.results.base import Result
from jaxpolio.results.display import Section
from jaxpolio.support.diagnostics import Diagnostic
from jaxpolio.support.documents import Document

if TYPE_CHECKING:
    from matplotlib.figure import Figure

MOST_SHOWN = 60


def _cell_text(value: object) -> str:
    """2.125 is written 2.1250, which cannot be read back as two thousand."""
    text = "" if value is None else str(value)
    return text + "0" if re.fullmatch(r"[1-9]\d{0,2}\.\d{3}", text) else text


@dataclasses.dataclass(repr=False, eq=False)
class Cases(Result):
    """`periods` has each period's start, end and count. Dates are inclusive, and a missing count is NaN."""

    periods: pd.DataFrame
    diagnostics: list[Diagnostic]
    _series: Periods

    def _rows(self, chosen: slice | list[int] = slice(None)) -> list[Document]:
        columns = [map(whole_or_not, column.tolist()) for _, column in self.periods.iloc[chosen].items()]
        return [{"start": start, "end": end, "count": count} for start, end, count in zip(*columns, strict=True)]

    def _sections(self) -> list[Section]:
        counts, unit = self.periods["count"], self._series.unit
        first, peak, last = self._rows([0, int(counts.idxmax()), -1])
        scale = "" if self._series.first_day else f" {unit or 'time'}"
        sections: list[Section] = [
            f"{self._series.name}: {len(counts):,} periods from{scale} {first['start']} to {last['end']}, "
            f"{counts.isna().sum():,} of them missing. The sum is {counts.sum():,.12g}, "
            f"and the peak is {peak['count']:,.12g} in the period that ends at{scale} {peak['end']}."
        ]
        if len(counts) <= MOST_SHOWN:
            return [*sections, self.periods]
        ends = pd.concat([self.periods.head(10), self.periods.tail(10)])
        return [*sections, "These are the first and the last ten. --json and --out give all.", ends]

    def _document(self) -> Document:
        return {"unit": self._series.unit, "periods": self._rows()}

    def _tables(self) -> dict[str, pd.DataFrame]:
        # As text, whole counts stay whole beside a missing one.
        table = pd.DataFrame(self._rows(), dtype=object).map(_cell_text)
        if not self._series.first_day:
            table[UNIT_COLUMN] = self._series.unit or MODEL_TIME
        return {"periods": table}

    def _figure(self) -> "Figure":
        from jaxpolio.plots.case_bars import counts_figure

        series = self._series
        return counts_figure(series.starts, series.ends, series.counts, series.first_day, series.unit, series.name)
