"""A pandas index states its own periods."""

import numpy as np
import pandas as pd
import pytest
from case_files import MONTHS, counts, has, read, rows, spans


@pytest.fixture
def daily():
    days = pd.date_range("2019-11-13", "2022-02-09")
    return pd.Series(np.random.default_rng(0).poisson(3, len(days)), days)


def assert_sums(periods, daily):
    """Each count is the sum of the days that its period claims."""
    assert counts(periods) == [daily[start:end].sum() for start, end, _ in rows(periods)]
    assert sum(counts(periods)) == daily.sum()


@pytest.mark.parametrize(
    "rule",
    ["W", "W-SAT", "W-WED", "2W", "7D", "10D", "ME", "MS", "2ME", "QE", "QS", "QE-NOV", "YE", "YS", "YE-JUN", "SMS"],
)
@pytest.mark.parametrize("zone", [None, "Asia/Karachi", "America/Sao_Paulo"])
def test_a_resampled_series_has_the_periods_that_were_summed(daily, rule, zone):
    summed = daily.tz_localize(zone).resample(rule).sum()
    for source in (summed, summed.to_frame("cases").iloc[::-1]):
        periods = read(source)
        assert_sums(periods, daily)
        guessed = [each.code for each in periods.diagnostics if "frequency" not in each.data]
        assert rule == "SMS" or not {"date_marks_assumed", "uneven_times"} & set(guessed)


def test_mondays_end_their_weeks_where_the_index_says_so(daily):
    periods = read(daily.resample("W-MON").sum())
    assert_sums(periods, daily)
    assert has(periods.diagnostics, "date_marks_assumed", frequency="W-MON")
    started = daily.resample("W-MON", closed="left", label="left").sum()
    assert_sums(read(started, date_marks="start"), daily)
    assert_sums(read(started.rename_axis("week_start")), daily)


@pytest.mark.parametrize("rule", ["W", "W-SAT", "M", "Q", "Q-MAR", "Y", "Y-JUN"])
def test_periods_of_pandas_keep_their_days(daily, rule, tmp_path):
    summed = daily.groupby(daily.index.to_period(rule)).sum()
    assert_sums(read(summed), daily)
    assert_sums(read({"when": summed.index, "cases": summed.to_numpy()}), daily)
    if rule not in ("Q-MAR", "Y-JUN"):  # whose text does not say that they are fiscal
        summed.to_csv(tmp_path / "cases.csv")
        assert_sums(read(tmp_path / "cases.csv"), daily)


@pytest.mark.parametrize("right", [True, False])
def test_intervals_keep_their_closed_side(daily, right, tmp_path):
    bins = pd.cut(daily.index, pd.date_range("2019-11-01", "2022-03-01", freq="MS"), right=right)
    summed = daily.groupby(bins, observed=True).sum()
    summed.to_csv(tmp_path / "cases.csv")
    for source in (summed, summed.set_axis(pd.IntervalIndex(summed.index)), tmp_path / "cases.csv"):
        assert_sums(read(source), daily)


def test_groups_of_a_frame_keep_their_weeks(daily):
    frame = pd.concat([daily.to_frame("cases").assign(place=place) for place in "AB"]).rename_axis("date")
    summed = frame.groupby(["place", pd.Grouper(level="date", freq="W")]).sum()
    assert_sums(read(summed, where={"place": "B"}), daily)
    onsets = pd.DataFrame({"onset": daily.index.repeat(daily)})
    assert_sums(read(onsets.resample("W", on="onset")["onset"].count()), daily)


def test_a_weekly_index_cannot_tell_which_end_it_gives(daily):
    started = daily.resample("W", label="left", closed="left").sum()
    assert has(read(started).diagnostics, "date_marks_assumed", frequency="W-SUN", date_marks="end")
    for periods in (read(started, date_marks="start"), read(daily.resample("W").sum().rename_axis("week_ending"))):
        assert_sums(periods, daily)
        assert not periods.diagnostics


def test_totals_every_seven_days_are_those_of_resample(daily):
    summed = read(daily.resample("7D").sum().cumsum(), cumulative=True)
    picked = read(daily.cumsum().iloc[::7], cumulative=True, date_marks="end")
    for periods in (summed, picked):
        assert all(count == daily[start:end].sum() for start, end, count in rows(periods)[1:])
    assert has(summed.diagnostics, "date_marks_assumed", frequency="7D", date_marks="start")


def test_the_months_of_pandas_stay_months_whatever_the_weeks():
    months = pd.period_range("2022-11", periods=3, freq="M")
    for source in (pd.Series([3, 2, 1], months), {"when": months, "cases": 1}):
        assert spans(read(source, weeks="iso")) == MONTHS
