"""The results of `forecast`, alone or by group, with their scenarios, back-tests and chances of elimination."""

import dataclasses
from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING, TypeAlias

import pandas as pd

from jaxpolio.core.model import Model
from jaxpolio.fitting.inference_data import inference_data_bytes
from jaxpolio.fitting.posterior_result import Posterior, PosteriorData, extinction_findings, posterior_heading
from jaxpolio.fitting.result import (
    estimates_to_read,
    fit_panels,
    grouped_misfit_lead,
    is_misfit,
    misfit_lead,
    with_misfit_line,
)
from jaxpolio.forecasting.backtests import scores_of
from jaxpolio.observation.misfit import misfit_first
from jaxpolio.observation.problem import skipped_text
from jaxpolio.results.base import Attribute, Presentation, Result, ResultData, data_of
from jaxpolio.results.diagnostics import by_group, note_texts
from jaxpolio.results.display import Section, chance_text, count_text, largest_rows, show, thin_rows
from jaxpolio.results.rounding import round_to_interval, with_interval
from jaxpolio.storage.codec import encode_record
from jaxpolio.storage.forecast_records import ForecastPeriodRecord, ForecastRecord, ScoreRecord, TotalRecord
from jaxpolio.storage.result_folders import parquet_bytes
from jaxpolio.support.diagnostics import notes_in, warnings_in
from jaxpolio.support.documents import Document

if TYPE_CHECKING:
    from matplotlib.figure import Figure

SHOWN = {"q0.025": "2.5%", "q0.25": "25%", "q0.5": "median", "q0.75": "75%", "q0.975": "97.5%"}
ENDS, TO_COME = ["q0.025", "q0.5", "q0.975"], "to come (95% interval)"
When: TypeAlias = Callable[[float | str], str]  # words a period's end

SURE = 0.95
HEADINGS = {"extinct": "gone", "extinct_if_no_cases": "gone, if nothing is counted", "no_cases": "nothing is counted"}


@dataclasses.dataclass(frozen=True, eq=False)
class ForecastData(ResultData):
    """The record behind `Forecast`."""

    record: ForecastRecord  # as it is saved
    posterior: Posterior
    periods: pd.DataFrame
    total: pd.Series | None
    backtest: pd.DataFrame | None
    extinct: float | None
    elimination: pd.DataFrame | None
    scenarios: pd.DataFrame | None

    @property
    def fit(self) -> PosteriorData:
        return data_of(self.posterior)

    @property
    def model(self) -> Model:
        return self.fit.model

    @property
    def origin_text(self) -> str:
        """The end of the last counted period, in words."""
        return self.fit.problem.when(self.record.fit.periods[-1].end)

    @property
    def end_text(self) -> str:
        """The end of the last period ahead, in words."""
        return self.fit.problem.when(self.record.periods[-1].end)

    @property
    def until(self) -> float:
        """The end of the last period ahead, in model time."""
        return self.fit.problem.continued(self.record.periods[-1].horizon).until


def total_findings(data: ForecastData) -> list[str]:
    """A sentence for each total: the counts so far, those to come, and their sum."""
    record, sentences = data.record, []
    columns = record.fit.columns
    source = "the forecast of this model, which does not fit," if is_misfit(data.fit) else "the forecast"
    for name, total in ((name, total) for name, total in record.totals.items() if name in columns):
        median, low, high = (total.quantiles[level] for level in ("0.5", "0.025", "0.975"))
        more = with_interval(
            round_to_interval(median - total.seen, low - total.seen, high - total.seen, True), noun="more"
        )
        # With enough digits to show what is added to a large total.
        digits = max(2, len(f"{median:.0f}") - len(f"{median - total.seen:.0f}") + 2)
        in_all = with_interval((show(median, digits), show(low, digits), show(high, digits)), "")
        sentences.append(
            f"So far, {count_text(total.seen, columns[name])} were counted. By {data.end_text}, {source} is "
            f"{more}, for a total of {in_all}."
        )
    return sentences


def backtest_findings(data: ForecastData) -> list[str]:
    series = data.record.backtest.series if data.record.backtest else {}
    return [_backtest_text(scores, name if len(series) > 1 else "") for name, scores in series.items()]


def scenario_periods(data: ForecastData) -> dict[str, pd.DataFrame]:
    """Each scenario's periods ahead."""
    return {name: _periods_table(each.periods) for name, each in (data.record.scenarios or {}).items()}


def combined_periods(data: ForecastData) -> pd.DataFrame:
    """The periods ahead. In a joint fit, those of the sum of all labels."""
    return _periods_table(data.record.all_labels) if data.record.all_labels else data.periods


def _sections(data: ForecastData) -> list[Section]:
    counted = " and ".join(dict.fromkeys(data.record.fit.series.values()))
    table = combined_periods(data).filter(["series", "start", "end", *SHOWN]).rename(columns=SHOWN)
    sections: list[Section] = [
        *misfit_lead(data.fit),
        f"Forecast of {counted}, as they would be counted, after {data.origin_text}:",
        *thin_rows(table, 60),
        *total_findings(data),
        *backtest_findings(data),
        *label_sections(data),
    ]
    if data.elimination is not None:
        sections += [*extinction_findings(data.fit), *_elimination_sections(data.elimination, data.fit.problem.when)]
    if data.scenarios is not None:
        sections += _scenario_sections(data.scenarios, data.end_text)
    if data.backtest is not None:
        sections += thin_rows(_by_cut(data.backtest), 60)
    return [*sections, posterior_heading(data.fit), estimates_to_read(data.fit), *note_texts(data.diagnostics)]


def label_sections(data: ForecastData) -> list[Section]:
    """For a joint fit, a table of each label's counts so far and the quantiles of those to come."""
    record = data.record
    joint = {name: each for name, each in record.totals.items() if name in (record.fit.joint or {})}
    rows = {name: {"seen": each.seen} | _columns(each.quantiles, each.seen) for name, each in joint.items()}
    table = pd.DataFrame.from_dict(rows, orient="index").filter(["seen", *SHOWN]).rename(columns=SHOWN)
    table = table.rename(columns={"median": "median to come"}).rename_axis("series")
    return largest_rows(table, "median to come") if rows else []


def _document(data: ForecastData) -> Document:
    return encode_record(data.record)


def _tables(data: ForecastData) -> dict[str, pd.DataFrame]:
    tables = {"periods": data.periods, "elimination": data.elimination, "scenarios": data.scenarios}
    tables |= {"backtest": data.backtest, "estimates": data.fit.estimates, "draws": data.fit.draws}
    return {name: table for name, table in tables.items() if table is not None}


def _exports(data: ForecastData) -> dict[str, Callable[[], bytes]]:
    fit, problem, ahead = data.record.fit, data.fit.problem, data.record.periods[-1].horizon
    return {
        ".parquet": lambda: parquet_bytes(data.fit.draws),
        ".nc": lambda: inference_data_bytes(fit, problem, ahead),
    }


def fan_tables(
    data: ForecastData, heading: str = ""
) -> list[tuple[str, str, pd.DataFrame, pd.DataFrame, pd.DataFrame | None]]:
    """For each series: its heading, what was counted, the past, the future, and any back-test."""
    fans, size = [], len(data.periods) // len(data.record.fit.series)
    for place, (name, panel) in enumerate(zip(data.record.fit.series, fit_panels(data.fit, heading), strict=True)):
        tested = None if data.backtest is None else data.backtest[data.backtest["series"] == name]
        fans.append((*panel, data.periods[place * size :][:size], tested))
    return fans


def _figure(data: ForecastData) -> "Figure":
    from jaxpolio.forecasting.plots import Fan, forecast_figure

    title = with_misfit_line(f"{data.fit.configured.title}: forecast after {data.origin_text}", data.fit)
    fans = [Fan(*each, branches) for each, branches in zip(fan_tables(data), _branches_by_series(data), strict=True)]
    return forecast_figure(
        fans, data.fit.time_label, title, bool(data.record.fit.stochastic), elimination_curves(data.record)
    )


class Forecast(Result):
    """`periods` has a row for each period ahead, with its quantiles. `total` has those of all counts, seen and ahead.

    `posterior` is the fit behind it, and `backtest`, if it was asked for, has a row for each earlier forecast.
    `scenarios` has a row for each one. For the stochastic model, `extinct` is the chance that the infection is gone
    at the end of the data, and `elimination` has that chance for each period ahead. `save` also takes a .nc file for
    ArviZ, and a .parquet file for the draws.
    """

    posterior = Attribute[Posterior]()
    periods = Attribute[pd.DataFrame]()
    total = Attribute[pd.Series | None]()
    backtest = Attribute[pd.DataFrame | None]()
    extinct = Attribute[float | None]()
    elimination = Attribute[pd.DataFrame | None]()
    scenarios = Attribute[pd.DataFrame | None]()
    model = Attribute[Model]()

    _data: ForecastData
    _presentation = Presentation(_sections, _document, _tables, _figure, exports=_exports)

    def __init__(self, record: ForecastRecord, posterior: Posterior) -> None:
        total = record.total
        self._data = ForecastData(
            record=record,
            posterior=posterior,
            periods=_periods_table(record.periods),
            total=pd.Series({"seen": total.seen} | _columns(total.quantiles)) if total else None,
            backtest=pd.DataFrame(record.backtest.rows) if record.backtest else None,
            extinct=record.extinct,
            elimination=pd.DataFrame(map(vars, record.elimination)) if record.elimination else None,
            scenarios=_scenarios_table(record) if record.scenarios else None,
            diagnostics=warnings_in(record.diagnostics) + notes_in(record.fit.diagnostics),
        )


@dataclasses.dataclass(frozen=True, eq=False)
class ForecastsData(ResultData):
    """The record behind `Forecasts`."""

    forecasts: dict[str, Forecast]
    skipped: dict[str, str]  # the groups that were left out, each with the reason
    by: str  # the case file's column that names the groups

    @property
    def groups(self) -> dict[str, ForecastData]:
        return {name: data_of(each) for name, each in self.forecasts.items()}

    @property
    def summary(self) -> pd.DataFrame:
        rows = {}
        for name, each in self.groups.items():
            row = {"until": each.periods["end"].iloc[-1]}
            row |= {} if each.total is None else each.total[["seen", *ENDS]].to_dict()
            row |= {} if each.extinct is None else {"extinct": each.extinct}
            row |= dataclasses.asdict(each.record.backtest.scores) if each.record.backtest else {}
            row |= {"converged": each.fit.converged}
            if each.total is not None:
                row |= (each.total[ENDS] - each.total["seen"]).add_prefix("ahead_").to_dict()
            rows[name] = row
        return pd.DataFrame.from_dict(rows, orient="index").rename_axis(self.by)


def _summary_to_read(data: ForecastsData) -> pd.DataFrame:
    """The summary, with the counts to come, or else the last period's count, in place of the total's quantiles."""
    table = data.summary.drop(columns=[*ENDS, *(f"ahead_{end}" for end in ENDS)], errors="ignore")
    if "seen" in table:
        table.insert(2, TO_COME, [to_come_text(each.record.total) for each in data.groups.values()])
    else:
        lasts = [fan_tables(each)[0][3].iloc[-1] for each in data.groups.values()]
        texts = [
            with_interval(round_to_interval(last["q0.5"], last["q0.025"], last["q0.975"], True), "") for last in lasts
        ]
        table.insert(1, "count then (95% interval)", texts)
    return table


def _pooled_scores(data: ForecastsData) -> ScoreRecord | None:
    """The back-test scores of every group's first series together."""
    tables = [fan_tables(each)[0][-1] for each in data.groups.values() if each.backtest is not None]
    return scores_of(pd.concat(tables)) if tables else None


def _grouped_sections(data: ForecastsData) -> list[Section]:
    sections: list[Section] = [
        *grouped_misfit_lead({name: each.fit for name, each in data.groups.items()}),
        f"{len(data.forecasts)} of {len(data.forecasts) + len(data.skipped)} groups were forecast. --json and "
        "--out give each period, and each group's total.",
        _summary_to_read(data),
    ]
    if "extinct" in data.summary:
        sections.append(
            "extinct is the chance that the infection is gone at the end of a group's counts. --json has that "
            "chance for each period ahead."
        )
    for name, each in data.groups.items():
        sections += [] if each.scenarios is None else [f"{name}:", *_scenario_sections(each.scenarios, each.end_text)]
    return [*sections, *pooled_backtest_findings(data), *skipped_text(data.skipped)]


def pooled_backtest_findings(data: ForecastsData) -> list[str]:
    return [_backtest_text(scores, "all groups")] if (scores := _pooled_scores(data)) else []


def _grouped_document(data: ForecastsData) -> Document:
    groups = {name: each.to_dict() for name, each in data.forecasts.items()}
    scores = {"backtest": encode_record(pooled)} if (pooled := _pooled_scores(data)) else {}
    return {"by": data.by, "groups": groups, "skipped": data.skipped} | scores


def _grouped_tables(data: ForecastsData) -> dict[str, pd.DataFrame]:
    periods = pd.concat({name: each.periods for name, each in data.groups.items()}, names=["group"])
    tables = {"periods": periods.droplevel(1), "summary": data.summary}
    branches = {name: each.scenarios for name, each in data.groups.items() if each.scenarios is not None}
    return tables | ({"scenarios": pd.concat(branches, names=["group"])} if branches else {})


def _grouped_figure(data: ForecastsData) -> "Figure":
    from jaxpolio.forecasting.plots import Fan, forecast_figure

    first = next(iter(data.groups.values())).fit
    fans = [
        Fan(*fan[:-1], None, branches)
        for name, each in data.groups.items()
        for fan, branches in zip(
            fan_tables(each, name + " (does not fit)" * is_misfit(each)),
            _branches_by_series(each),
            strict=True,
        )
    ]
    return forecast_figure(
        fans, first.time_label, f"{first.configured.title}: forecasts", bool(first.record.stochastic)
    )


class Forecasts(Result):
    """`forecasts` has each group's own result, and `summary` a row for each.

    There, `seen` has the counts so far, `ahead_q…` the quantiles of those to come, and `q…` those of both together.
    """

    forecasts = Attribute[dict[str, Forecast]]()
    summary = Attribute[pd.DataFrame]()

    _data: ForecastsData
    _presentation = Presentation(_grouped_sections, _grouped_document, _grouped_tables, _grouped_figure)

    def __init__(self, forecasts: dict[str, Forecast], skipped: dict[str, str], by: str) -> None:
        self._data = ForecastsData(forecasts, skipped, by, diagnostics=misfit_first(by_group(forecasts)))


def _branches_by_series(forecast: ForecastData) -> list[dict[str, pd.DataFrame]]:
    """For each series, each scenario's periods ahead."""
    tables, size = scenario_periods(forecast), forecast.record.periods[-1].horizon
    places = range(len(forecast.record.fit.series))
    return [{name: table[place * size :][:size] for name, table in tables.items()} for place in places]


def _periods_table(periods: Sequence[ForecastPeriodRecord]) -> pd.DataFrame:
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
    return with_interval(round_to_interval(median, low, high, counted=True), "")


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


def _elimination_sections(table: pd.DataFrame, when: When) -> list[Section]:
    silent = table["no_cases"].notna().any()
    shown = table.set_index("end")[list(HEADINGS)[: 3 if silent else 1]].map(chance_text).rename(columns=HEADINGS)
    lead = "The chances by the end of each period ahead, given the counts so far:"
    return [lead, *thin_rows(shown), *([silence_text(table, when)] if silent else [])]


def silence_text(table: pd.DataFrame, when: When) -> str:
    """A sentence on how many periods with no counts would make it 95% sure that the infection is gone."""
    chances = table["extinct_if_no_cases"]
    if (sure := table[chances >= SURE]).size:
        periods = sure["horizon"].iloc[0]
        return (
            f"If nothing is counted for {periods} more period{'s' * int(periods > 1)}, until "
            f"{when(sure['end'].iloc[0])}, the chance that the infection is gone is at least {SURE:.0%}."
        )
    if chances.isna().any():
        return "Where there is a dash, too few draws stay silent for so long to say what that would mean."
    return f"Even with no more cases, the chance stays below {SURE:.0%} in these periods. Give a larger --ahead."


def _scenarios_table(record: ForecastRecord) -> pd.DataFrame:
    """A row a scenario: the counts to come, and how many fewer they are than in the first row.

    They are those of the first series that has a total. Where only compartments were counted, it has the quantiles of
    the first one's last count.
    """
    rows = {}
    for name, branch in (record.scenarios or {}).items():
        last = branch.periods[branch.periods[-1].horizon - 1]
        row = {f"q{level}": last.quantiles[level] for level in ("0.025", "0.5", "0.975")}
        for series in list(branch.mean)[:1]:
            quantiles = {f"q{level}": branch.ahead[series][level] for level in ("0.025", "0.5", "0.975")}
            row = quantiles | {"mean": branch.mean[series]}
        rows[name] = row | ({"extinct": branch.extinct[-1]} if branch.extinct else {})
    table = pd.DataFrame.from_dict(rows, orient="index").rename_axis("scenario")
    if "mean" in table:
        table.insert(4, "averted", table["mean"].iloc[0] - table["mean"])
    return table


def _scenario_sections(table: pd.DataFrame, end: str) -> list[Section]:
    shown = table.rename(columns={"q0.025": "2.5%", "q0.5": "median", "q0.975": "97.5%", "extinct": "gone"})
    for column in {"mean", "averted"} & set(shown):
        shown[column] = shown[column].map(lambda value: float(f"{value:.3g}"))
    if "gone" in shown:
        shown["gone"] = shown["gone"].map(chance_text)
    columns = [f"its counts to come until {end}", "how many fewer than the first one's they are on average"]
    columns = columns if "mean" in shown else [f"the quantiles of its count at {end}"]
    columns += ["the chance that the infection is then gone"] * ("gone" in shown)
    listed = ", ".join([*columns[:-1], "and " * (len(columns) > 1) + columns[-1]])
    return [f"Each scenario acts from the end of the data. These are {listed}:", shown]


def elimination_curves(record: ForecastRecord) -> pd.DataFrame | None:
    """The chances of elimination to draw: a column `end`, from the end of the data on, and one for each line."""
    if not (rows := record.elimination):
        return None
    curves = {"Given the counts so far": [row.extinct for row in rows]}
    curves |= {"If nothing more is counted": [row.extinct_if_no_cases for row in rows]}
    curves |= {f"Scenario: {name}": each.extinct or [] for name, each in (record.scenarios or {}).items()}
    ends = [record.fit.periods[-1].end, *(row.end for row in rows)]
    return pd.DataFrame({"end": ends} | {name: [record.extinct, *each] for name, each in curves.items()})
