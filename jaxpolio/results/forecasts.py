"""The result of `forecast`."""

import dataclasses
from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING

import pandas as pd

from jaxpolio.core.model import Model
from jaxpolio.inference.misfit import misfit_first
from jaxpolio.results.base import Result
from jaxpolio.results.diagnostics import (
    by_group,
    note_texts,
)
from jaxpolio.results.display import Section, count_text, largest, show, thinned
from jaxpolio.results.elimination import elimination_curves, elimination_sections, scenario_sections, scenarios_table
from jaxpolio.results.estimates import grouped_misfit_lead, is_misfit, misfit_lead, with_misfit_line
from jaxpolio.results.grouped_fits import skipped_text
from jaxpolio.results.inference_data import inference_data_bytes
from jaxpolio.results.posterior import Posterior
from jaxpolio.results.rounding import known, with_interval
from jaxpolio.storage.codec import encoded
from jaxpolio.storage.folder_layout import parquet_bytes
from jaxpolio.storage.forecast_records import ForecastRecord, FutureRecord, ScoreRecord, TotalRecord
from jaxpolio.support.diagnostics import notes_in, warnings_in
from jaxpolio.support.documents import Document

if TYPE_CHECKING:
    from matplotlib.figure import Figure

SHOWN = {"q0.025": "2.5%", "q0.25": "25%", "q0.5": "median", "q0.75": "75%", "q0.975": "97.5%"}
ENDS, TO_COME = ["q0.025", "q0.5", "q0.975"], "to come (95% interval)"


class Forecast(Result):
    """`periods` has a row for each period ahead, with its quantiles. `total` has those of all counts, seen and ahead.

    `posterior` is the fit behind it, and `backtest`, if it was asked for, has a row for each earlier forecast.
    `scenarios` has a row for each one. For the stochastic model, `extinct` is the chance that the infection is gone
    at the end of the data, and `elimination` has that chance for each period ahead. `save` also takes a .nc file for
    ArviZ, and a .parquet file for the draws.
    """

    def __init__(self, record: ForecastRecord, posterior: Posterior) -> None:
        self.posterior, self._record = posterior, record
        self.diagnostics = warnings_in(record.diagnostics) + notes_in(record.fit.diagnostics)
        self.periods = _periods_table(record.periods)
        self.total = pd.Series({"seen": record.total.seen} | _columns(record.total.quantiles)) if record.total else None
        self.backtest = pd.DataFrame(record.backtest.rows) if record.backtest else None
        self.extinct = record.extinct
        self.elimination = pd.DataFrame(map(vars, record.elimination)) if record.elimination else None
        self.scenarios = scenarios_table(record) if record.scenarios else None

    @property
    def model(self) -> Model:
        return self.posterior.model

    @property
    def _now(self) -> str:
        return self.posterior._when(self._record.fit.periods[-1].end)

    @property
    def _then(self) -> str:
        return self.posterior._when(self._record.periods[-1].end)

    @property
    def _until(self) -> float:
        """The end of the last period ahead, in model time."""
        return self.posterior._problem.continued(self._record.periods[-1].horizon).until

    def _findings(self) -> list[str]:
        """Of the totals."""
        record, sentences = self._record, []
        columns = record.fit.columns
        source = "the forecast of this model, which does not fit," if is_misfit(self.posterior) else "the forecast"
        for name, total in ((name, total) for name, total in record.totals.items() if name in columns):
            median, low, high = (total.quantiles[level] for level in ("0.5", "0.025", "0.975"))
            more = with_interval(known(median - total.seen, low - total.seen, high - total.seen, True), noun="more")
            # With enough digits to show what is added to a large total.
            digits = max(2, len(f"{median:.0f}") - len(f"{median - total.seen:.0f}") + 2)
            in_all = with_interval((show(median, digits), show(low, digits), show(high, digits)), "")
            sentences.append(
                f"So far, {count_text(total.seen, columns[name])} were counted. By {self._then}, {source} is "
                f"{more}, for a total of {in_all}."
            )
        return sentences

    def _backtest_findings(self) -> list[str]:
        series = self._record.backtest.series if self._record.backtest else {}
        return [_backtest_text(scores, name if len(series) > 1 else "") for name, scores in series.items()]

    def _branches(self) -> dict[str, pd.DataFrame]:
        """Each scenario's periods ahead."""
        return {name: _periods_table(each.periods) for name, each in (self._record.scenarios or {}).items()}

    def _together(self) -> pd.DataFrame:
        """The periods ahead. In a joint fit, those of the sum of all labels."""
        return _periods_table(self._record.all_labels) if self._record.all_labels else self.periods

    def _sections(self) -> list[Section]:
        counted = " and ".join(dict.fromkeys(self._record.fit.series.values()))
        table = self._together().filter(["series", "start", "end", *SHOWN]).rename(columns=SHOWN)
        sections: list[Section] = [
            *misfit_lead(self.posterior),
            f"Forecast of {counted}, as they would be counted, after {self._now}:",
            *thinned(table, 60),
            *self._findings(),
            *self._backtest_findings(),
            *self._by_label(),
        ]
        if self.elimination is not None:
            sections += [*self.posterior._findings(), *elimination_sections(self.elimination, self.posterior._when)]
        if self.scenarios is not None:
            sections += scenario_sections(self.scenarios, self._then)
        if self.backtest is not None:
            sections += thinned(_by_cut(self.backtest), 60)
        return [*sections, self.posterior._heading(), self.posterior._shown_estimates(), *note_texts(self.diagnostics)]

    def _by_label(self) -> list[Section]:
        """Each one's counts seen, and the quantiles of those to come. --json and --out have each one's periods."""
        record = self._record
        joint = {name: each for name, each in record.totals.items() if name in (record.fit.joint or {})}
        rows = {name: {"seen": each.seen} | _columns(each.quantiles, each.seen) for name, each in joint.items()}
        table = pd.DataFrame.from_dict(rows, orient="index").filter(["seen", *SHOWN]).rename(columns=SHOWN)
        table = table.rename(columns={"median": "median to come"}).rename_axis("series")
        return largest(table, "median to come") if rows else []

    def _document(self) -> Document:
        return encoded(self._record)

    def _tables(self) -> dict[str, pd.DataFrame]:
        tables = {"periods": self.periods, "elimination": self.elimination, "scenarios": self.scenarios}
        tables |= {"backtest": self.backtest, "estimates": self.posterior.estimates, "draws": self.posterior.draws}
        return {name: table for name, table in tables.items() if table is not None}

    def _exports(self) -> dict[str, Callable[[], bytes]]:
        fit, problem, ahead = self._record.fit, self.posterior._problem, self._record.periods[-1].horizon
        return {
            ".parquet": lambda: parquet_bytes(self.posterior.draws),
            ".nc": lambda: inference_data_bytes(fit, problem, ahead),
        }

    def _fans(self, heading: str = "") -> list[tuple[str, str, pd.DataFrame, pd.DataFrame, pd.DataFrame | None]]:
        """For each series: its heading, what was counted, the past, the future, and any back-test."""
        fans, size = [], len(self.periods) // len(self._record.fit.series)
        for place, (name, panel) in enumerate(
            zip(self._record.fit.series, self.posterior._panels(heading), strict=True)
        ):
            tested = None if self.backtest is None else self.backtest[self.backtest["series"] == name]
            fans.append((*panel, self.periods[place * size :][:size], tested))
        return fans

    def _figure(self) -> "Figure":
        from jaxpolio.plots.fans import Fan, forecast_figure

        title = with_misfit_line(f"{self.posterior._configured.title}: forecast after {self._now}", self.posterior)
        fans = [Fan(*each, branches) for each, branches in zip(self._fans(), branches_by_series(self), strict=True)]
        return forecast_figure(
            fans, self.posterior._time_label, title, bool(self._record.fit.stochastic), elimination_curves(self._record)
        )


class Forecasts(Result):
    """`forecasts` has each group's own result, and `summary` a row for each."""

    def __init__(self, forecasts: dict[str, Forecast], skipped: dict[str, str], by: str) -> None:
        self.forecasts, self._skipped, self._by = forecasts, skipped, by
        self.diagnostics = misfit_first(by_group(forecasts))

    @property
    def summary(self) -> pd.DataFrame:
        """`seen` has the counts so far, `ahead_q…` the quantiles of those to come, and `q…` those of both together."""
        rows = {}
        for name, each in self.forecasts.items():
            row = {"until": each.periods["end"].iloc[-1]}
            row |= {} if each.total is None else each.total[["seen", *ENDS]].to_dict()
            row |= {} if each.extinct is None else {"extinct": each.extinct}
            row |= dataclasses.asdict(each._record.backtest.scores) if each._record.backtest else {}
            row |= {"converged": each.posterior.converged}
            if each.total is not None:
                row |= (each.total[ENDS] - each.total["seen"]).add_prefix("ahead_").to_dict()
            rows[name] = row
        return pd.DataFrame.from_dict(rows, orient="index").rename_axis(self._by)

    def _shown_summary(self) -> pd.DataFrame:
        """With the counts to come, or else with the last period's count, in place of the quantiles of the total."""
        table = self.summary.drop(columns=[*ENDS, *(f"ahead_{end}" for end in ENDS)], errors="ignore")
        if "seen" in table:
            table.insert(2, TO_COME, [to_come_text(each._record.total) for each in self.forecasts.values()])
        else:
            lasts = [each._fans()[0][3].iloc[-1] for each in self.forecasts.values()]
            texts = [with_interval(known(last["q0.5"], last["q0.025"], last["q0.975"], True), "") for last in lasts]
            table.insert(1, "count then (95% interval)", texts)
        return table

    @property
    def _scores(self) -> ScoreRecord | None:
        """Of every group's first series together."""
        tables = [each._fans()[0][-1] for each in self.forecasts.values() if each.backtest is not None]
        return scores_of(pd.concat(tables)) if tables else None

    def _sections(self) -> list[Section]:
        sections: list[Section] = [
            *grouped_misfit_lead({name: each.posterior for name, each in self.forecasts.items()}),
            f"{len(self.forecasts)} of {len(self.forecasts) + len(self._skipped)} groups were forecast. --json and "
            "--out give each period, and each group's total.",
            self._shown_summary(),
        ]
        if "extinct" in self.summary:
            sections.append(
                "extinct is the chance that the infection is gone at the end of a group's counts. --json has that "
                "chance for each period ahead."
            )
        for name, each in self.forecasts.items():
            sections += [] if each.scenarios is None else [f"{name}:", *scenario_sections(each.scenarios, each._then)]
        return [*sections, *self._backtest_findings(), *skipped_text(self._skipped)]

    def _backtest_findings(self) -> list[str]:
        return [_backtest_text(self._scores, "all groups")] if self._scores else []

    def _document(self) -> Document:
        groups = {name: each.to_dict() for name, each in self.forecasts.items()}
        scores = {"backtest": encoded(self._scores)} if self._scores else {}
        return {"by": self._by, "groups": groups, "skipped": self._skipped} | scores

    def _tables(self) -> dict[str, pd.DataFrame]:
        periods = pd.concat({name: each.periods for name, each in self.forecasts.items()}, names=["group"])
        tables = {"periods": periods.droplevel(1), "summary": self.summary}
        branches = {name: each.scenarios for name, each in self.forecasts.items() if each.scenarios is not None}
        return tables | ({"scenarios": pd.concat(branches, names=["group"])} if branches else {})

    def _figure(self) -> "Figure":
        from jaxpolio.plots.fans import Fan, forecast_figure

        first = next(iter(self.forecasts.values())).posterior
        fans = [
            Fan(*fan[:-1], None, branches)
            for name, each in self.forecasts.items()
            for fan, branches in zip(
                each._fans(name + " (does not fit)" * is_misfit(each)),
                branches_by_series(each),
                strict=True,
            )
        ]
        return forecast_figure(
            fans, first._time_label, f"{first._configured.title}: forecasts", bool(first._record.stochastic)
        )


def branches_by_series(forecast: Forecast) -> list[dict[str, pd.DataFrame]]:
    """For each series, each scenario's periods ahead."""
    tables, size = forecast._branches(), forecast._record.periods[-1].horizon
    places = range(len(forecast._record.fit.series))
    return [{name: table[place * size :][:size] for name, table in tables.items()} for place in places]


def _periods_table(periods: Sequence[FutureRecord]) -> pd.DataFrame:
    return pd.DataFrame(
        ({"series": row.series} if row.series else {}) | {"start": row.start, "end": row.end} | _columns(row.quantiles)
        for row in periods
    )


def _columns(quantiles: Mapping[str, float], less: float = 0) -> dict[str, float]:
    return {f"q{level}": value - less for level, value in quantiles.items()}


def to_come_text(total: TotalRecord | None) -> str:
    """The median and the 95% interval of the counts that a total adds to those seen."""
    if total is None:
        return ""
    median, low, high = (total.quantiles[level] - total.seen for level in ("0.5", "0.025", "0.975"))
    return with_interval(known(median, low, high, counted=True), "")


def scores_of(rows: pd.DataFrame) -> ScoreRecord:
    return ScoreRecord(rows["score"].mean(), rows["baseline_score"].mean(), rows["covered"].mean(), len(rows))


def _by_cut(rows: pd.DataFrame) -> pd.DataFrame:
    keys = ["series", "cut"] if 1 < rows["series"].nunique() < 4 else ["cut"]
    table = rows.groupby(keys, sort=False).agg(
        forecasts=("score", "size"),
        covered=("covered", "sum"),
        score=("score", "mean"),
        baseline=("baseline_score", "mean"),
    )
    return table.map(lambda value: float(f"{value:.3g}"))


def _backtest_text(scores: ScoreRecord, subject: str = "") -> str:
    verdict = "better than" if scores.score < scores.baseline_score else "no better than"
    verdict = "WORSE than" if scores.score > scores.baseline_score else verdict
    return (
        f"Back-test{subject and f' of {subject}'}: in {scores.forecasts} forecasts from earlier periods, this did "
        f"{verdict} assuming no change. Its mean interval score was {show(scores.score, 3)}, against "
        f"{show(scores.baseline_score, 3)} (lower is better), and {scores.coverage:.0%} of its 95% intervals held."
    )
