"""A forecast's document. It holds its posterior, so it also serves wherever a saved fit does."""

import dataclasses

from jaxpolio.storage.codec import (
    FORMAT_VERSION,
    INLINE,
    WITH_WARNINGS,
    FieldError,
    decode_record,
    require,
    require_finite,
    require_keys,
    require_periods,
)
from jaxpolio.storage.saved_fits import FitRecord
from jaxpolio.support.diagnostics import Diagnostic
from jaxpolio.support.documents import Document
from jaxpolio.support.errors import InputError


@dataclasses.dataclass(frozen=True)
class ForecastPeriodRecord:
    """The predictive quantiles of one series' count in one period ahead."""

    start: float | str
    end: float | str
    horizon: int  # 1 for the period after the data
    quantiles: dict[str, float]
    series: str | None = None  # where there are several


@dataclasses.dataclass(frozen=True)
class TotalRecord:
    seen: float
    quantiles: dict[str, float]  # of what was seen and what is to come


@dataclasses.dataclass(frozen=True)
class EliminationRecord:
    """The probabilities of elimination at the end of a period ahead."""

    end: float | str
    horizon: int
    extinct: float  # that the infection is gone, given the counts so far
    extinct_if_no_cases: float  # the same, if nothing more is counted until then. NaN where that is too unlikely.
    no_cases: float  # that nothing is


@dataclasses.dataclass(frozen=True)
class ScenarioForecastRecord:
    """The forecast under a scenario, which acts from the end of the data."""

    periods: list[ForecastPeriodRecord]
    ahead: dict[str, dict[str, float]]  # by series: the quantiles of the counts to come, in all
    mean: dict[str, float]  # of those
    extinct: list[float] | None = None  # at each period's end


@dataclasses.dataclass(frozen=True)
class ScoreRecord:
    score: float  # the mean weighted interval score
    baseline_score: float
    coverage: float  # of the 95% intervals
    forecasts: int


@dataclasses.dataclass(frozen=True)
class BacktestRecord:
    scores: ScoreRecord = dataclasses.field(metadata=INLINE)  # of the first series
    series: dict[str, ScoreRecord]
    rows: list[Document]


@dataclasses.dataclass(frozen=True, kw_only=True)
class ForecastRecord:
    format_version: int = FORMAT_VERSION
    periods: list[ForecastPeriodRecord]
    all_labels: list[ForecastPeriodRecord] | None = None  # in a joint fit, the periods of their sum
    total: TotalRecord | None  # of the first series. A compartment has none, since its counts are not new each period.
    totals: dict[str, TotalRecord]  # by series
    targets: dict[str, str]  # each series' name in the hubs' file
    # These two are of the stochastic model.
    extinct: float | None = None  # the chance that the infection is gone at the end of the data
    elimination: list[EliminationRecord] | None = None
    scenarios: dict[str, ScenarioForecastRecord] | None = None
    backtest: BacktestRecord | None = None
    fit: FitRecord
    diagnostics: list[Diagnostic] = dataclasses.field(metadata=WITH_WARNINGS)


LEVELS_SHOWN = ("0.025", "0.1", "0.25", "0.5", "0.75", "0.9", "0.975")
BACKTEST_NUMBERS = ("horizon", "observed", "low", "median", "high", "covered", "score", "baseline_score")


def forecast_of_document(document: Document) -> ForecastRecord:
    """Decode a saved forecast, whose fit has been checked. Refuses one that an edit has left incomplete."""
    try:
        record = decode_record(ForecastRecord, document, strict=True)
        _check_forecast(record)
    except FieldError as error:
        raise InputError(f"The saved forecast is damaged: {error}. Give --ahead, to make it again.") from error
    return record


def _check_forecast(record: ForecastRecord) -> None:
    require(record.periods, "periods", "is empty")
    series, ahead = list(record.fit.series), len(record.periods) // len(record.fit.series)
    _check_periods_ahead("periods", record.periods, len(series), ahead, record)
    if record.all_labels is not None:
        _check_periods_ahead("all_labels", record.all_labels, len({*(record.fit.joint or {}).values()}), ahead, record)
    require_keys("targets", record.targets, series)
    require(bool(record.total) <= bool(record.totals), "totals", "is empty")
    totals = {f"totals.{name}": each for name, each in record.totals.items()} | {"total": record.total}
    for field, total in totals.items():
        if total:
            require_finite(f"{field}.seen", [total.seen])
            _check_quantiles(f"{field}.quantiles", total.quantiles)
    if record.elimination is not None:
        require(
            [row.end for row in record.elimination] == [row.end for row in record.periods[:ahead]],
            "elimination",
            "has other ends than `periods`",
        )
        require_finite("extinct", [record.extinct])
        require_finite("elimination[].extinct", [row.extinct for row in record.elimination])
    for name, branch in (record.scenarios or {}).items():
        _check_periods_ahead(f"scenarios.{name}.periods", branch.periods, len(series), ahead, record)
        require_keys(f"scenarios.{name}.mean", branch.mean, record.totals)
        require_finite(f"scenarios.{name}.mean", list(branch.mean.values()))
        require_keys(f"scenarios.{name}.ahead", branch.ahead, branch.mean)
        for each in branch.ahead.values():
            _check_quantiles(f"scenarios.{name}.ahead", each)
        require_finite(f"scenarios.{name}.extinct", branch.extinct or [], ahead if record.elimination else 0)
    if backtest := record.backtest:
        require(backtest.rows, "backtest.rows", "is empty")
        ends = [row.end for row in record.fit.periods]
        for place, row in enumerate(backtest.rows):
            field = f"backtest.rows[{place}]"
            require_keys(field, row, ["series", "cut", "end", *BACKTEST_NUMBERS])
            require(row["series"] in series, f"{field}.series", "is none of the fit's")
            for key in ("cut", "end"):
                require(row[key] in ends, f"{field}.{key}", "ends none of the fit's periods")
            for key in BACKTEST_NUMBERS:
                require_finite(f"{field}.{key}", [row[key]])


def _check_periods_ahead(
    field: str, rows: list[ForecastPeriodRecord], series: int, ahead: int, record: ForecastRecord
) -> None:
    horizons = [row.horizon for row in rows]
    require(rows and horizons == [*range(1, ahead + 1)] * series, field, "has not each horizon once for each series")
    last = record.fit.periods[-1]
    for first in range(0, len(rows), ahead):
        require_periods(field, [(last.start, last.end), *((row.start, row.end) for row in rows[first:][:ahead])])
    for place, row in enumerate(rows):
        _check_quantiles(f"{field}[{place}].quantiles", row.quantiles)


def _check_quantiles(field: str, quantiles: dict[str, float]) -> None:
    require_keys(field, quantiles, LEVELS_SHOWN)
    require_finite(field, list(quantiles.values()))
