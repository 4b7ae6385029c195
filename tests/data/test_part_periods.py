"""Part of a period never counts as all of it, and a forecast goes on with the rest."""

import pandas as pd
import pytest
from case_files import counts, has, read, read_groups, rows, spans, write
from helpers import warns

import jaxpolio as jp

CODES = {"month": "%Y-%m", "iso_week": "%G-W%V", "year": "%Y", "onset": "%Y-%m-%d"}


def case_a_day(column, first, last):
    return {column: list(pd.date_range(first, last).strftime(CODES[column]))}


def ahead(periods, count=2):
    return spans(periods.continued(count)).split()[-count:]


@pytest.mark.parametrize("column", CODES)
@pytest.mark.parametrize(("first", "last"), [("2021-03-10", "2023-05-17"), ("2022-12-30", "2023-02-28")])
def test_a_case_a_day_is_a_case_a_day_in_every_period(column, first, last):
    periods = read(case_a_day(column, first, last), count="rows", from_=first, to=last)
    assert counts(periods) == list(periods.ends - periods.starts)
    assert (rows(periods)[0][0], rows(periods)[-1][1]) == (first, last)


def test_a_list_that_stops_at_the_limit_says_so():
    periods = read(case_a_day("month", "2023-03-01", "2023-05-15"), count="rows", to="2023-05-15")
    assert rows(periods)[-1] == ("2023-05-01", "2023-05-15", 15)
    assert len(periods.diagnostics) == 1
    assert has(periods.diagnostics, "period_cut_at_limit", option="to", start="2023-05-01")


def test_a_fit_finds_a_case_a_day():
    model = jp.Model(lambda t, y, p: {"case": jp.Inflow("A", p.rate)}, {"A": 0}, {"rate": 2}, time_unit="day")
    options = {"observe": "case", "free": ["rate"], "likelihood": "poisson", "starts": 2}
    with warns("period_cut_at_limit", option="to", start="2023-05-01"):
        fit = jp.fit(model, case_a_day("month", "2023-03-01", "2023-05-15"), count="rows", to="2023-05-15", **options)
    assert fit.estimates["value"]["rate"] == pytest.approx(1, rel=1e-5)


def test_the_rows_that_where_leaves_out_show_that_the_list_goes_on():
    months = case_a_day("month", "2023-03-01", "2023-05-31")["month"]
    cases = {"month": [*months, "2023-06"], "place": ["B"] * len(months) + ["A"]}
    periods = read(cases, count="rows", to="2023-05-15", where={"place": "B"})
    assert rows(periods)[-1] == ("2023-05-01", "2023-05-31", 31)
    assert has(periods.diagnostics, "period_kept_whole")


@pytest.mark.filterwarnings("ignore::jaxpolio.JaxpolioWarning")
def test_a_back_tests_baseline_allows_for_a_part_period():
    model = jp.Model(lambda t, y, p: {"case": jp.Inflow("A", p.rate)}, {"A": 0}, {"rate": 2}, time_unit="day")
    options = {"observe": "case", "free": ["rate"], "likelihood": "poisson", "draws": 400, "ahead": 1}
    cases = case_a_day("month", "2023-04-01", "2023-08-05")
    (row,) = jp.forecast(model, cases, count="rows", to="2023-08-05", backtest=True, **options).backtest.itertuples()
    # July's 31 cases make 5.2 in five days of a usual month. Unscaled, the baseline would miss by 26.
    assert (row.observed, row.baseline_score) == (5, pytest.approx(0.1, abs=0.1))


def test_running_totals_with_a_gap_in_one_series_name_its_time():
    model = jp.Model(lambda t, y, p: dict.fromkeys("ab", jp.Inflow("A", p.rate)), {"A": 0}, {"rate": 2})
    totals = {"day": [0, 10, 20, 30], "x": [0, 10, None, 30], "y": [0, 20, 40, 60]}
    with pytest.raises(jp.InputError, match="only one has a period that ends at 20.*leave that time out"):
        jp.fit(model, totals, cumulative=True, observe={"a": "x", "b": "y"}, free=["rate"])


def test_a_period_with_no_case_is_cut_without_a_warning():
    periods = read({"month": ["2023-03", "2023-03"]}, count="rows", from_="2023-02-20", to="2023-04-10")
    assert rows(periods) == [
        ("2023-02-20", "2023-02-28", 0),
        ("2023-03-01", "2023-03-31", 2),
        ("2023-04-01", "2023-04-10", 0),
    ]
    assert not periods.diagnostics


@pytest.mark.parametrize(
    ("table", "options"),
    [
        (case_a_day("month", "2023-03-01", "2023-06-30"), {"count": "rows"}),
        ({"month": ["2023-04", "2023-05"], "cases": [30, 31]}, {}),
        ({"month": ["2023-03", "2023-04", "2023-05"], "total": [0, 30, 61]}, {"cumulative": True}),
    ],
)
def test_a_count_that_cannot_be_split_keeps_its_whole_period(table, options):
    periods = read(table, from_="2023-04-10", to="2023-05-15", **options)
    assert rows(periods) == [("2023-04-01", "2023-04-30", 30), ("2023-05-01", "2023-05-31", 31)]
    first, last = periods.diagnostics
    assert has([first], "period_kept_whole", option="from", end="2023-04-30")
    assert has([last], "period_kept_whole", option="to", start="2023-05-01")
    # The limits to give instead are only in the messages.
    assert "--from 2023-05-01" in first.message and "--to 2023-04-30" in last.message


def test_a_limit_that_is_a_periods_own_date_means_that_period():
    mondays = ["2023-05-08", "2023-05-15"]
    table = read({"week_start": mondays, "cases": [7, 7]}, to="2023-05-15")
    listed = read({"week_start": mondays * 7}, count="rows", to="2023-05-15")
    assert rows(table)[-1] == rows(listed)[-1] == ("2023-05-15", "2023-05-21", 7)
    assert not table.diagnostics


def test_all_groups_are_cut_alike():
    table = {"place": ["A", "B", "A"], "month": ["2023-04", "2023-04", "2023-05"]}
    groups = read_groups(table, by="place", count="rows", to="2023-05-15")
    assert [rows(each)[-1] for each in groups.values()] == [("2023-05-01", "2023-05-15", count) for count in (1, 0)]


def test_a_list_that_may_stop_within_its_last_period_asks_for_its_last_day():
    cases = case_a_day("month", "2023-03-01", "2023-05-15")
    assert has(read(cases, count="rows").diagnostics, "last_period_may_be_incomplete", counts=[30, 15])
    assert not read(cases, count="rows", to="2023-05").diagnostics


@pytest.mark.parametrize(
    ("column", "first", "last", "expected"),
    [
        ("month", "2023-03-01", "2023-05-15", ["2023-05-16/2023-05-31", "2023-06-01/2023-06-30"]),
        ("month", "2023-04-01", "2023-05-10", ["2023-05-11/2023-05-31", "2023-06-01/2023-06-30"]),
        ("month", "2023-02-01", "2023-03-28", ["2023-03-29/2023-03-31", "2023-04-01/2023-04-30"]),
        ("month", "2023-03-20", "2023-05-15", ["2023-05-16/2023-05-31", "2023-06-01/2023-06-30"]),
        ("iso_week", "2023-05-08", "2023-05-17", ["2023-05-18/2023-05-21", "2023-05-22/2023-05-28"]),
        ("year", "2021-01-01", "2023-12-15", ["2023-12-16/2023-12-31", "2024-01-01/2024-12-31"]),
    ],
)
def test_the_periods_ahead_are_the_rest_and_then_whole_ones(column, first, last, expected):
    assert ahead(read(case_a_day(column, first, last), count="rows", from_=first, to=last)) == expected


def test_a_reading_at_time_0_is_no_guide_to_the_periods_ahead(tmp_path):
    assert ahead(read(write(tmp_path, "day,cases | 0,1 | 7,2"))) == ["7.0/14.0", "14.0/21.0"]
