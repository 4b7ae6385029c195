"""A case file as the fit would see it."""

import dataclasses
from collections.abc import Mapping
from typing import Any, Unpack

import pandas as pd

from jaxpolio.data.cases import read_periods
from jaxpolio.data.periods import Periods, whole_or_not
from jaxpolio.data.reading import Reading
from jaxpolio.results.base import Result, Section
from jaxpolio.verbs.calling import Output, verb

MOST_SHOWN = 60


@dataclasses.dataclass(repr=False, eq=False)
class Cases(Result):
    """`periods` has each period's start, end and count. Dates are inclusive, and a missing count is NaN."""

    periods: pd.DataFrame
    warnings: list[str]
    _series: Periods

    def _rows(self, chosen: slice | list[int] = slice(None)) -> list[dict[str, Any]]:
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

    def _document(self) -> dict[str, Any]:
        return {"unit": self._series.unit, "periods": self._rows()}

    def _tables(self) -> dict[str, pd.DataFrame]:
        # As text, whole counts stay whole beside a missing one.
        return {"periods": pd.DataFrame(self._rows(), dtype=object).map(lambda cell: "" if cell is None else str(cell))}

    def _figure(self) -> Any:
        from jaxpolio.plots.case_bars import counts_figure

        series = self._series
        return counts_figure(series.starts, series.ends, series.counts, series.first_day, series.unit, series.name)


@verb
def read_cases(
    file: Any,
    *,
    time: str | None = None,
    count: str | None = None,
    where: Mapping[str, Any] | None = None,
    from_: Any = None,
    to: Any = None,
    cumulative: bool = False,
    dates: str | None = None,
    weeks: str | None = None,
    date_marks: str | None = None,
    sheet: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    **output: Unpack[Output],
) -> Cases:
    """Read a case file, a DataFrame or a dict of columns into periods with counts."""
    reading = Reading(
        time=time,
        count=count,
        where=where,
        from_=from_,
        to=to,
        cumulative=cumulative,
        dates=dates,
        weeks=weeks,
        date_marks=date_marks,
        sheet=sheet,
        decimal=decimal,
        encoding=encoding,
    )
    series = read_periods(file, reading)[""]
    return Cases(series.table(), series.warnings, series)
