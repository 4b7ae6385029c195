"""Running totals, and what --from and --to keep."""

import numpy as np
import pandas as pd
import pytest
from case_files import counts, has, read, read_groups, rows, spans, write
from helpers import CLOSED_SIR, exact, warns

import jaxpolio as jp


def test_a_totals_date_ends_its_period(tmp_path):
    periods = read(write(tmp_path, "date,total | 2022-03-06,10 | 2022-03-13,30 | 2022-03-20,70"), cumulative=True)
    assert rows(periods) == [
        ("2022-02-28", "2022-03-06", None),
        ("2022-03-07", "2022-03-13", 20),
        ("2022-03-14", "2022-03-20", 40),
    ]
    assert not periods.diagnostics


@pytest.mark.parametrize(
    ("text", "last", "warned"),
    [
        ("week_start,total | 2022-03-07,10 | 2022-03-14,30", "2022-03-14/2022-03-20", False),
        ("month,total | 2022-03-01,10 | 2022-04-01,30", "2022-04-01/2022-04-30", False),
        ("date,total | 2022-03-31,10 | 2022-04-30,30", "2022-04-01/2022-04-30", False),
        ("date,total | 2022-03-01,10 | 2022-04-01,30", "2022-03-02/2022-04-01", True),
        ("month,total | 2022-01,10 | 2022-02,NA | 2022-04,30", "2022-02-01/2022-04-30", False),
        ("day,total | 1,5 | 2,10 | 3, | 5,30", "2.0/5.0", False),
    ],
)
def test_a_total_of_a_named_period_is_that_at_its_end(tmp_path, text, last, warned):
    periods = read(write(tmp_path, text), cumulative=True)
    assert (spans(periods).split()[-1], counts(periods)[-1], bool(periods.diagnostics)) == (last, 20, warned)


def test_the_column_named_for_totals_is_taken(tmp_path):
    text = "date,cases,cumulative | 2022-03-01,1,1 | 2022-03-02,2,3 | 2022-03-03,4,7 | 2022-03-04,8,15"
    assert counts(read(write(tmp_path, text), cumulative=True)) == [None, 2, 4, 8]
    assert counts(read(write(tmp_path, text))) == [1, 2, 4, 8]
    with pytest.raises(jp.InputError, match="cases, total. Choose one with --count"):
        read(write(tmp_path, text.replace("cumulative", "total")), cumulative=True)


@pytest.mark.parametrize(
    ("text", "start", "expected"),
    [
        ("mmwr_year,mmwr_week,cum_ytd | 2022,51,10 | 2022,52,14 | 2023,1,2 | 2023,2,5 | 2023,3,9", 2023, [2, 3, 4]),
        ("mmwr_year,mmwr_week,cum_ytd | 2020,52,10 | 2020,53,14 | 2021,1,20", None, [None, 4, 20]),
        ("week_ending,ytd | 2024-12-21,10 | 2024-12-28,14 | 2025-01-04,20", None, [None, 4, 20]),
        ("month,cum_ytd | 2022-11,2 | 2022-12,3 | 2023-01,5 | 2023-02,9", None, [None, 1, 5, 4]),
        ("month,year_to_date | 2022-01,2 | 2022-10,3 | 2023-02,9", None, [2, 1, None, 9]),
    ],
)
def test_totals_for_the_year_to_date_start_again_each_year(tmp_path, text, start, expected):
    assert counts(read(write(tmp_path, text), cumulative=True, from_=start)) == expected
    assert has(read(write(tmp_path, text)).diagnostics, "counts_may_be_cumulative")


def test_a_fall_at_a_new_year_names_the_remedy(tmp_path):
    with pytest.raises(jp.InputError, match="falls from 3 to 1.*add _ytd"):
        read(write(tmp_path, "month,cum | 2022-12,3 | 2023-01,1"), cumulative=True)


def test_a_series_with_no_name_may_hold_totals():
    totals = pd.Series([1, 3, 6], pd.date_range("2023-01-08", periods=3, freq="W"))
    assert rows(read(totals, cumulative=True))[1:] == [("2023-01-09", "2023-01-15", 2), ("2023-01-16", "2023-01-22", 3)]


def test_totals_with_gaps_lose_no_case(tmp_path):
    text = "date,total | 2022-03-01,10 | 2022-03-03,14 | 2022-03-13,114 | 2022-03-14,120 | 2022-03-19,150"
    assert rows(read(write(tmp_path, text), cumulative=True))[1:] == [
        ("2022-03-02", "2022-03-03", 4),
        ("2022-03-04", "2022-03-13", 100),
        ("2022-03-14", "2022-03-14", 6),
        ("2022-03-15", "2022-03-19", 30),
    ]


@pytest.mark.parametrize("seed", range(40))
def test_each_rise_is_the_sum_of_its_own_days(seed):
    random = np.random.default_rng(seed)
    daily = pd.Series(random.poisson(5, 200), pd.date_range("2022-01-01", periods=200))
    totals = daily.cumsum().iloc[:: random.choice([1, 3, 7])].sample(frac=random.uniform(0.3, 1), random_state=seed)
    totals = totals.mask(random.random(len(totals)) < 0.2)
    first, last = daily.index[random.integers(0, 80)], daily.index[random.integers(120, 200)]
    found = rows(read({"date": totals.index, "total": totals.to_numpy()}, cumulative=True, from_=first, to=last))
    known = [(pd.Timestamp(start), pd.Timestamp(end), count) for start, end, count in found if count is not None]
    assert all(count == daily[start:end].sum() and end >= first and start <= last for start, end, count in known)
    dated = totals.dropna().index
    assert known[0][0] <= max(first, dated.min() + pd.Timedelta(days=1))
    assert known[-1][1] >= min(last, dated.max())
    assert sum(count for *_, count in known) == daily[known[0][0] : known[-1][1]].sum()


def test_a_fit_to_uneven_totals_finds_the_true_rate_and_records_its_options():
    def slopes(y):
        return [-0.4 * y[0] * y[1] / 1000, 0.4 * y[0] * y[1] / 1000 - 0.1 * y[1]]

    days = np.array([0, 3, 4, 11, 12, 20, 22, 23, 35, 50])
    totals = 999 - exact(slopes, [999, 1], days).y[0]
    totals[4] = np.nan
    # Time 0 is the morning of 1 March, so the total at time t is that of the day before.
    data = {"date": pd.Timestamp("2022-02-28") + pd.to_timedelta(days, "D"), "total": totals}
    options = {"cumulative": True, "weeks": "CDC", "date_marks": "end", "start": "2022-03-01"}
    with warns("unused_option", options=["weeks"]):
        fit = jp.fit(
            CLOSED_SIR, data, free=["transmission"], likelihood="normal", set={"dispersion": 1}, starts=2, **options
        )
    assert fit.estimates["value"]["transmission"] == pytest.approx(0.4, rel=1e-5)
    assert fit.to_dict()["study"].items() >= (options | {"weeks": "cdc"}).items()


@pytest.mark.parametrize(
    "outside",
    [
        "1930-01-04,1 | 1930-01-04,2",
        "1930-01-01,1 | 1930-01-01,2",
        "1930-01-01,1 | 1930-01-02,2 | 1930-01-03,2 | 1930-01-04,2 | 1930-01-05,2",
        "1951-12-29,-3",
        "1951-12-29,<5",
        '1930-01-04,"1,5" | 1930-01-11,2.5',
        "1600-01-01,1 | 1600-01-02,1",
        "1960-01-02,x | 1960-01-02,-1",
        "1930-02-30,1",
    ],
)
def test_rows_outside_the_range_never_block_it(tmp_path, outside):
    path = write(tmp_path, f"week_ending,cases | 1952-01-05,7 | 1952-01-12,3 | 1952-01-19,5 | {outside}")
    periods = read(path, from_=1952, to="1952-01-19")
    assert rows(periods) == [
        ("1951-12-30", "1952-01-05", 7),
        ("1952-01-06", "1952-01-12", 3),
        ("1952-01-13", "1952-01-19", 5),
    ]
    assert not periods.diagnostics


def test_overlapping_and_plain_rows_outside_the_range_do_not_block_it(tmp_path):
    assert counts(read(write(tmp_path, "period,n | 1930,1 | 1930-02,1 | 1952-01,4 | 1952-02,3"), from_=1952)) == [4, 3]
    assert rows(read(write(tmp_path, "day,n | 1,1 | 1,x | 2,4 | 3,2 | 1e9,1"), from_=2, to=3)) == [(1, 2, 4), (2, 3, 2)]


@pytest.mark.parametrize(
    ("before", "first"),
    [
        ("2018,50 | 2019,5 | 2020,10", ("2021-01-01", "2021-12-31", 20)),
        ("2019,x | 2020,10 | 2020,10", ("2021-01-01", "2021-12-31", 20)),
        ("2019,5 | 2020,NA", ("2020-01-01", "2021-12-31", 25)),
        ("2019,5 | 2020,10 | 2020,12", ("2020-01-01", "2021-12-31", 25)),
    ],
)
def test_the_last_total_before_the_range_gives_the_first_rise(tmp_path, before, first):
    path = write(tmp_path, f"year,total | {before} | 2021,30 | 2022,70 | 2023,1")
    assert rows(read(path, cumulative=True, from_=2021, to=2022)) == [first, ("2022-01-01", "2022-12-31", 40)]


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        ("2020,1 | 2021,2 | 2021,3", {}, "row 4.*repeats"),
        ("2020,-1 | 2021,-2", {}, "row 3.*negative"),
        ("2020,x | 2021,y", {}, "row 3.*'y'"),
        ("2020,9 | 2021,2", {"cumulative": True}, "row 3.*falls from 9 to 2"),
        ("2020,9 | 2021,2 | 2O22,3", {}, "row 4.*2O22"),
    ],
)
def test_a_fault_within_the_range_is_still_refused(tmp_path, text, options, message):
    with pytest.raises(jp.InputError, match=message):
        read(write(tmp_path, f"year,cases | {text}"), from_=2021, **options)


@pytest.mark.parametrize(
    ("text", "limits", "expected"),
    [
        ("onset | 2023-05-01 | 2023-05-03", {"to": "2023-05-09"}, [1, 0, 1, 0, 0, 0, 0, 0, 0]),
        ("onset | 2023-05-01 | 2023-05-03", {"from_": "2023-04-29"}, [0, 0, 1, 0, 1]),
        ("onset | 2023-05-01 | 2023-05-03", {"from_": "2023-05-05", "to": "2023-05-06"}, [0, 0]),
        ("onset | 1023-05-01 | 2023-05-03", {"from_": "2023-05-02"}, [0, 1]),
        ("month | 2023-02 | 2023-02", {"from_": "2023-01-20", "to": "2023-Q2"}, [0, 2, 0, 0, 0, 0]),
        ("month | 2023-02-01 | 2023-04-01", {"to": "2023-05"}, [1, 0, 1, 0]),
        ("week_ending | 2023-01-14 | 2023-01-28", {"from_": "2023-W01", "to": "2023-W05"}, [0, 1, 0, 1, 0]),
        ("day | 2 | 2 | 4", {"from_": 0, "to": 6}, [0, 2, 0, 1, 0, 0]),
    ],
)
def test_a_line_list_has_zeros_out_to_both_limits(tmp_path, text, limits, expected):
    assert counts(read(write(tmp_path, text), count="rows", **limits)) == expected


def test_each_group_of_a_line_list_has_its_zeros(tmp_path):
    path = write(tmp_path, "place,onset | A,2023-05-02 | B,2023-05-03 | A,2023-05-02 | C,2022-01-01")
    groups = read_groups(path, count="rows", by="place", from_="2023-05-01", to="2023-05-04")
    assert {name: counts(each) for name, each in groups.items()} == {"A": [0, 2, 0, 0], "B": [0, 0, 1, 0], "C": [0] * 4}


def test_counts_are_never_padded_and_padding_keeps_the_limit(tmp_path):
    assert counts(read(write(tmp_path, "date,cases | 2023-05-01,1 | 2023-05-02,1"), from_=2022, to=2024)) == [1, 1]
    with pytest.raises(jp.InputError, match="limit of 100,000"):
        read(write(tmp_path, "onset | 2023-05-01"), count="rows", to="9999-01-01")
